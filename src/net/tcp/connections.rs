//! The bound on client connections. Past it the least deserving one goes, so that idle
//! connections cannot lock out a working client.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio_util::sync::CancellationToken;

use crate::sync::lock;

pub(super) struct ConnectionTable {
    slots: Mutex<Vec<Arc<ConnectionSlot>>>,
    limit: usize,
    epoch: Instant,
}

impl ConnectionTable {
    pub(super) fn new(limit: usize) -> Self {
        Self { slots: Mutex::default(), limit, epoch: Instant::now() }
    }

    pub(super) fn is_full(&self) -> bool {
        lock(&self.slots).len() >= self.limit
    }

    pub(super) fn slot(&self) -> Arc<ConnectionSlot> {
        let slot = Arc::new(ConnectionSlot {
            rank: AtomicU64::new(0),
            evicted: CancellationToken::new(),
            epoch: self.epoch,
        });
        slot.touch(Instant::now(), false);
        lock(&self.slots).push(slot.clone());
        slot
    }

    pub(super) fn leave(&self, slot: &Arc<ConnectionSlot>) {
        let mut slots = lock(&self.slots);
        if let Some(index) = slots.iter().rposition(|other| Arc::ptr_eq(other, slot)) {
            slots.swap_remove(index);
        }
    }

    /// Closes the connection that has been idle longest or, if all are busy, stalled longest.
    pub(super) fn evict(&self) -> bool {
        let mut slots = lock(&self.slots);
        let lowest =
            (0..slots.len()).min_by_key(|&index| slots[index].rank.load(Ordering::Relaxed));
        lowest.map(|index| slots.swap_remove(index).evicted.cancel()).is_some()
    }
}

pub(super) struct ConnectionSlot {
    /// Whether the upstream is working for it, in the top bit, and when it last made progress.
    rank: AtomicU64,
    pub(super) evicted: CancellationToken,
    epoch: Instant,
}

impl ConnectionSlot {
    pub(super) fn touch(&self, progress: Instant, busy: bool) {
        let micros = (progress - self.epoch).as_micros() as u64;
        self.rank.store(u64::from(busy) << 63 | micros, Ordering::Relaxed);
    }
}
