//! Judges how an instance's data fares in the OS cache, for `mlcache.os_cache = auto`.

use std::time::Duration;

use mlcache_protocol::OsCacheUse;

/// Fewer blocks in a second than this are a trickle, such as new pages and catalogs, and no sign of a shortage.
const OFTEN_PER_SECOND: f64 = 50.0;
/// Misses also have to be one in this many of the reads.
const READS_PER_MISS: u64 = 200;
/// The data is all in RAM after this long with accesses and next to no read that waited.
const QUIET_FOR: Duration = Duration::from_secs(2);
/// Next to none is a trickle, and fewer than one block for this many accesses.
const ACCESSES_PER_MISS: u64 = 1000;
const FEWEST_ACCESSES: u64 = 100;
/// Reading again is forgiven after this long without any.
const FORGIVEN_AFTER: Duration = Duration::from_secs(600);

/// What has happened since the last sample, and the sizes now. All counts are blocks.
#[derive(Clone, Copy, Debug, Default)]
pub struct OsCacheSample {
    pub elapsed: Duration,
    pub buffer_hits: u64,
    /// Read from files, whether the OS cache had them or not.
    pub file_reads: u64,
    /// Read from the volume, with the kernel's read-ahead.
    pub volume_reads: u64,
    pub tier_hits: u64,
    /// Evicted from the OS cache and read again, by anyone who shares it. `None` if the kernel does not tell.
    pub refaults: Option<u64>,
    /// The ranges that are read more than once.
    pub data: u64,
    pub room: u64,
}

#[derive(Default)]
pub struct OsCacheJudge {
    verdict: OsCacheUse,
    quiet: Duration,
    /// Blocks that have been read again while the data seemed to fit, and the time since the last of them.
    reread: (u64, Duration),
}

impl OsCacheJudge {
    pub fn verdict(&self) -> OsCacheUse {
        self.verdict
    }

    /// Whether the OS cache can hold the instance's data, if no other instance needs it.
    pub fn suffices(&self) -> bool {
        let OsCacheUse {
            data_blocks,
            room_blocks,
            is_rereading,
            ..
        } = self.verdict;
        !is_rereading && data_blocks <= room_blocks - room_blocks / 10
    }

    /// Whether `shared_buffers` and the OS cache have served everything for a while.
    pub fn is_all_in_ram(&self) -> bool {
        self.quiet >= QUIET_FOR
    }

    pub fn add(&mut self, sample: &OsCacheSample) {
        let per_second = |blocks: u64| blocks as f64 / sample.elapsed.as_secs_f64();
        let reads = sample.file_reads + sample.tier_hits;
        let is_often = |blocks: u64| {
            per_second(blocks) >= OFTEN_PER_SECOND && blocks * READS_PER_MISS >= reads
        };
        // A cold start reads much too, but only a cache that is too small reads the same pages again.
        let again = sample.volume_reads.min(sample.refaults.unwrap_or(u64::MAX));
        self.reread = match self.reread {
            (blocks, _) if is_often(again) && sample.refaults.is_some() => {
                (blocks + again, Duration::ZERO)
            }
            (blocks, _) if is_often(sample.tier_hits) && self.verdict.is_rereading => {
                (blocks, Duration::ZERO)
            }
            (_, since) if since >= FORGIVEN_AFTER => (0, since),
            (blocks, since) => (blocks, since + sample.elapsed),
        };
        self.verdict = OsCacheUse {
            data_blocks: sample.data,
            room_blocks: sample.room,
            volume_blocks: 0,
            is_missing: is_often(again) || is_often(sample.tier_hits),
            is_rereading: sample.data > 0 && self.reread.0 > 2 * sample.data,
        };
        if !self.verdict.is_rereading && !self.suffices() || sample.data == 0 {
            self.reread.0 = 0;
        }
        let (misses, accesses) = (
            sample.volume_reads + sample.tier_hits,
            sample.buffer_hits + reads,
        );
        if per_second(misses) >= OFTEN_PER_SECOND || misses * ACCESSES_PER_MISS > accesses {
            self.quiet = Duration::ZERO;
        } else if accesses >= FEWEST_ACCESSES {
            self.quiet += sample.elapsed;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After so many seconds, each with 10,000 reads of files.
    fn judge(seconds: u32, data: u64, volume_reads: u64, refaults: u64) -> OsCacheJudge {
        let mut judge = OsCacheJudge::default();
        let sample = OsCacheSample {
            elapsed: Duration::from_secs(1),
            file_reads: 10_000,
            volume_reads,
            refaults: Some(refaults),
            data,
            room: 100_000,
            ..OsCacheSample::default()
        };
        (0..seconds).for_each(|_| judge.add(&sample));
        judge
    }

    #[test]
    fn a_cold_start_and_the_refaults_of_other_programs_are_no_shortage() {
        assert!(!judge(100, 500_000, 3000, 0).verdict().is_missing);
        assert!(!judge(100, 500_000, 0, 3000).verdict().is_missing);
        assert!(judge(1, 500_000, 3000, 3000).verdict().is_missing);
    }

    #[test]
    fn data_that_should_fit_does_not_once_it_has_been_read_twice_over() {
        assert!(judge(33, 50_000, 3000, 3000).suffices());
        assert!(!judge(34, 50_000, 3000, 3000).suffices());
        assert!(!judge(1, 95_000, 0, 0).suffices());
    }

    #[test]
    fn all_is_in_ram_only_after_two_seconds_without_waits() {
        assert!(!judge(1, 500_000, 0, 0).is_all_in_ram());
        assert!(judge(2, 500_000, 1, 0).is_all_in_ram());
        assert!(!judge(9, 500, 20, 0).is_all_in_ram());
    }
}
