//! An `f64` that processes can update together. All zeros is 0.0.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use zerocopy::FromZeros;

#[derive(FromZeros)]
pub struct AtomicF64(AtomicU64);

impl AtomicF64 {
    pub fn get(&self) -> f64 {
        f64::from_bits(self.0.load(Relaxed))
    }

    pub fn set(&self, value: f64) {
        self.update(|_| value);
    }

    pub fn add(&self, more: f64) {
        self.update(|value| value + more);
    }

    /// Writes only a change, so that a steady value stays in every core's cache.
    pub fn update(&self, change: impl Fn(f64) -> f64) {
        let changed =
            |old: u64| Some(change(f64::from_bits(old)).to_bits()).filter(|&new| new != old);
        let _unchanged = self.0.fetch_update(Relaxed, Relaxed, changed);
    }
}
