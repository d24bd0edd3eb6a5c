//! Decides how much memory the elastic levels may have together. It has no clock and reads no file.
//!
//! They leave the host a *floor* of available memory. The floor is at least a fixed reserve, from which other
//! processes can allocate until the next reading. It rises while the OS cache, which lives in that memory, loses
//! more hits for each page than the tier gains.

use std::time::Duration;

use mlcache_host::Memory;
use mlcache_protocol::PAGE_BYTES;

/// The reserve is this part of the host's memory.
const RESERVE_PART: u64 = 32;
/// Under strict overcommit a request that is too large fails at once, and causes no pressure that could be seen.
/// So this part of the commit limit is left for such requests.
const UNCOMMITTED_PART: u64 = 4;
/// A process can fill about 2GB of new memory in a second, so this lasts for the shortest pause.
const LEAST_RESERVE: u64 = 24 << 20;
const FASTEST_BYTES_PER_SECOND: f64 = 2e9;
const SHORTEST_PAUSE: Duration = Duration::from_millis(10);
/// A level that fills at a volume's 125MB/s uses up the half of its least step in about this time.
const LONGEST_PAUSE: Duration = Duration::from_millis(60);
/// After pressure, nothing grows for this long. Whoever allocated may not have finished.
const CALM: Duration = Duration::from_secs(1);
/// Fewer refaulted blocks in a second are noise.
const FEWEST_REFAULTS: f64 = 25.0;

#[derive(Default)]
pub struct Budget {
    /// The floor is this far above the reserve.
    for_os_cache: u64,
    until_calm: Duration,
    /// The least that has been seen in swap. Any more than that may be the cache's doing.
    least_swapped: Option<u64>,
    /// A moving average of the blocks that others than the instances read again in a second.
    refaults: f64,
}

fn reserve(memory: &Memory) -> u64 {
    (memory.total / RESERVE_PART).max(LEAST_RESERVE)
}

impl Budget {
    /// What levels that now have `held` may have. While they are not needed, they make way as the OS cache grows.
    pub fn allowance(
        &mut self,
        memory: &Memory,
        held: u64,
        is_needed: bool,
        elapsed: Duration,
    ) -> u64 {
        let least_swapped = self.least_swapped.unwrap_or(u64::MAX).min(memory.swapped);
        self.least_swapped = Some(least_swapped);
        // Swapping makes memory available, and the cache must not answer that by growing.
        let available = memory
            .available
            .saturating_sub(memory.swapped - least_swapped);
        let committable =
            (memory.uncommitted).map(|(left, limit)| left.saturating_sub(limit / UNCOMMITTED_PART));
        let available = available.min(committable.unwrap_or(u64::MAX));
        let (spare, floor) = match is_needed {
            true => (available, reserve(memory) + self.for_os_cache),
            false => (memory.free.min(available), reserve(memory)),
        };
        // Between the floor and this, the size stays, so that small swings evict nothing.
        let comfortable = floor + reserve(memory) / 4;
        self.until_calm = self.until_calm.saturating_sub(elapsed);
        if spare < floor {
            self.until_calm = CALM;
            // The deeper the reserve is used, the faster someone allocates, and the more is freed ahead.
            let ahead = reserve(memory).saturating_sub(spare);
            held.saturating_sub(comfortable - spare + ahead)
        } else if is_needed && self.until_calm.is_zero() {
            held + spare.saturating_sub(comfortable)
        } else {
            held
        }
    }

    /// Call it once a second. `refaults` are the blocks that others than the instances have had to read again, and
    /// `hits_per_block` is what one more block brings the tier in that time.
    pub fn weigh(&mut self, memory: &Memory, refaults: f64, hits_per_block: f64) {
        const NEWEST_WEIGHT: f64 = 0.25;
        self.refaults += NEWEST_WEIGHT * (refaults - self.refaults);
        let floor = reserve(memory) + self.for_os_cache;
        // An OS cache of twice the size is taken to save them all.
        let lost_per_block =
            self.refaults / (floor.max(memory.available) / PAGE_BYTES as u64) as f64;
        // While much of its memory is free, more would not help it.
        let is_full = memory.free < floor / 2 + reserve(memory) / 2;
        self.for_os_cache =
            match is_full && self.refaults > FEWEST_REFAULTS && lost_per_block > hits_per_block {
                true => (self.for_os_cache + floor / 4).min(memory.total),
                false => self.for_os_cache.saturating_sub(floor / 16),
            };
    }

    /// The next reading comes before the available memory can have been used up.
    pub fn pause(memory: &Memory) -> Duration {
        let lasts = Duration::from_secs_f64(memory.available as f64 / FASTEST_BYTES_PER_SECOND);
        lasts.clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MB: u64 = 1 << 20;
    const SECOND: Duration = Duration::from_secs(1);

    /// Its reserve is 32MB.
    fn host(free: u64, available: u64) -> Memory {
        Memory {
            total: 1024 * MB,
            free: free * MB,
            available: available * MB,
            ..Memory::default()
        }
    }

    #[test]
    fn it_takes_what_is_spare_and_gives_way_at_once_to_pressure() {
        let mut budget = Budget::default();
        let mut allowed = |available, elapsed| {
            budget.allowance(&host(0, available), 500 * MB, true, elapsed) / MB
        };
        assert_eq!(allowed(140, SECOND), 600);
        assert_eq!(allowed(35, SECOND), 500);
        assert_eq!(allowed(10, SECOND), 448);
        assert_eq!(allowed(140, SECOND / 2), 500);
        assert_eq!(allowed(140, SECOND / 2), 600);
    }

    #[test]
    fn memory_that_is_not_needed_takes_nothing_from_the_os_cache() {
        let allowed =
            |free| Budget::default().allowance(&host(free, 400), 500 * MB, false, SECOND) / MB;
        assert_eq!([allowed(300), allowed(30)], [500, 488]);
    }

    #[test]
    fn a_quarter_of_a_strict_commit_limit_is_left_to_others() {
        let strict = Memory {
            uncommitted: Some((340 * MB, 800 * MB)),
            ..host(0, 900)
        };
        assert_eq!(
            Budget::default().allowance(&strict, 0, true, SECOND),
            100 * MB
        );
    }

    #[test]
    fn swapping_is_no_room_to_grow() {
        let mut budget = Budget::default();
        budget.allowance(
            &Memory {
                swapped: 7 * MB,
                ..host(0, 40)
            },
            0,
            true,
            SECOND,
        );
        let swapping = Memory {
            swapped: 107 * MB,
            ..host(0, 140)
        };
        assert_eq!(
            budget.allowance(&swapping, 500 * MB, true, SECOND),
            500 * MB
        );
    }

    #[test]
    fn the_os_cache_gets_memory_while_it_loses_more_than_the_tier_gains() {
        let memory = host(0, 40);
        let after = |budget: &mut Budget, refaults, hits_per_block| {
            (0..60).for_each(|_| budget.weigh(&memory, refaults, hits_per_block));
            budget.allowance(&memory, 500 * MB, true, SECOND) / MB
        };
        let mut budget = Budget::default();
        assert_eq!(after(&mut budget, 1000.0, 1.0), 500);
        assert!((200..350).contains(&after(&mut budget, 1000.0, 0.03)));
        assert_eq!(after(&mut budget, 0.0, 0.03), 500);
    }
}
