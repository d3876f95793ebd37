//! When a key or a signer was last used.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::util::time::Timestamp;

/// The time of the latest request that verified.
#[derive(Default)]
pub struct LastUse(AtomicU64);

impl LastUse {
    pub fn get(&self) -> Option<Timestamp> {
        Some(self.0.load(Ordering::Relaxed)).filter(|&time| time != 0).map(Timestamp)
    }

    pub fn advance_to(&self, time: Timestamp) {
        // Reading first keeps the cache line shared between workers for most of each second.
        if self.get() < Some(time) {
            self.0.fetch_max(time.0, Ordering::Relaxed);
        }
    }
}
