//! One window's statistics of the most frequent hint sets, which Space-Saving picks (section 5).

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use foldhash::HashMap;

use super::HintSet;

#[derive(Default)]
struct Counts {
    /// N(H), since the hint set was last taken up.
    requests: u64,
    /// The estimate of the hint set that it displaced.
    error: u64,
    /// Nr(H).
    rereads: u64,
    /// The sum of those rereads' distances.
    distance: u64,
}

pub struct TopK {
    k: usize,
    tracked: HashMap<HintSet, Counts>,
    /// Each tracked hint set, under an estimate that it had once and may have outgrown.
    by_estimate: BinaryHeap<Reverse<(u64, HintSet)>>,
}

impl TopK {
    pub fn new(k: u32) -> Self {
        Self {
            k: k as usize,
            tracked: HashMap::default(),
            by_estimate: BinaryHeap::new(),
        }
    }

    pub fn count_request(&mut self, hints: HintSet) {
        if let Some(counts) = self.tracked.get_mut(&hints) {
            counts.requests += 1;
            return;
        }
        let error = match self.tracked.len() < self.k {
            true => 0,
            false => self.drop_rarest(),
        };
        let counts = Counts {
            requests: 1,
            error,
            ..Counts::default()
        };
        self.tracked.insert(hints, counts);
        self.by_estimate.push(Reverse((error + 1, hints)));
    }

    /// A block that was last requested with these hints has been read, `distance` requests later.
    pub fn count_reread(&mut self, hints: HintSet, distance: u64) {
        if let Some(counts) = self.tracked.get_mut(&hints) {
            counts.rereads += 1;
            counts.distance = counts.distance.saturating_add(distance);
        }
    }

    /// Returns the priorities by equation 2, and starts from nothing again.
    pub fn finish_window(&mut self) -> Vec<(HintSet, f64)> {
        self.by_estimate.clear();
        let reread = self
            .tracked
            .drain()
            .filter(|(_, counts)| counts.rereads > 0);
        let priority = |(hints, counts): (HintSet, Counts)| {
            let hit_rate = counts.rereads as f64 / counts.requests as f64;
            let mean_distance = counts.distance as f64 / counts.rereads as f64;
            (hints, hit_rate / mean_distance)
        };
        reread.map(priority).collect()
    }

    /// Returns its estimate.
    fn drop_rarest(&mut self) -> u64 {
        while let Some(Reverse((listed, hints))) = self.by_estimate.pop() {
            let counts = &self.tracked[&hints];
            let estimate = counts.requests + counts.error;
            if estimate == listed {
                self.tracked.remove(&hints);
                return estimate;
            }
            self.by_estimate.push(Reverse((estimate, hints)));
        }
        0
    }
}
