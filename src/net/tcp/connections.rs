//! Bounds the number of client connections. At the bound, the one that has been idle longest is
//! closed, so that idle connections cannot lock out a working client.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio_util::sync::CancellationToken;

use crate::sync::lock;

/// The open client connections, from which one can be picked for eviction.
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

    /// Enters a new connection, even if the table is full.
    pub(super) fn add(&self) -> Arc<ConnectionSlot> {
        let slot = Arc::new(ConnectionSlot {
            rank: AtomicU64::new(0),
            evicted: CancellationToken::new(),
            epoch: self.epoch,
        });
        slot.touch(Instant::now(), false);
        lock(&self.slots).push(slot.clone());
        slot
    }

    pub(super) fn remove(&self, slot: &Arc<ConnectionSlot>) {
        let mut slots = lock(&self.slots);
        if let Some(index) = slots.iter().rposition(|other| Arc::ptr_eq(other, slot)) {
            slots.swap_remove(index);
        }
    }

    /// Closes the connection that has been idle longest or, if all are busy, stalled longest.
    /// Returns whether there was one.
    pub(super) fn evict(&self) -> bool {
        let mut slots = lock(&self.slots);
        let lowest =
            (0..slots.len()).min_by_key(|&index| slots[index].rank.load(Ordering::Relaxed));
        lowest.map(|index| slots.swap_remove(index).evicted.cancel()).is_some()
    }
}

/// One connection's entry in the [`ConnectionTable`].
pub(super) struct ConnectionSlot {
    /// The order of eviction, lowest first. The top bit is set while the connection has requests in
    /// flight, and the rest is the time of its last progress, in microseconds since `epoch`.
    rank: AtomicU64,
    pub(super) evicted: CancellationToken,
    epoch: Instant,
}

impl ConnectionSlot {
    /// Records when the connection last made progress, and whether it has requests in flight.
    pub(super) fn touch(&self, progress: Instant, busy: bool) {
        let micros = (progress - self.epoch).as_micros() as u64;
        self.rank.store(u64::from(busy) << 63 | micros, Ordering::Relaxed);
    }
}
