//! The bound on client connections. Past it the least deserving one goes, so that idle
//! connections cannot lock out a working client.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use tokio_util::sync::CancellationToken;

use crate::sync::lock;

pub(super) struct Connections {
    seats: Mutex<Vec<Arc<Seat>>>,
    limit: usize,
    epoch: Instant,
}

impl Connections {
    pub(super) fn new(limit: usize) -> Self {
        Self { seats: Mutex::default(), limit, epoch: Instant::now() }
    }

    pub(super) fn is_full(&self) -> bool {
        lock(&self.seats).len() >= self.limit
    }

    pub(super) fn seat(&self) -> Arc<Seat> {
        let seat = Arc::new(Seat {
            rank: AtomicU64::new(0),
            evicted: CancellationToken::new(),
            epoch: self.epoch,
        });
        seat.touch(Instant::now(), false);
        lock(&self.seats).push(seat.clone());
        seat
    }

    pub(super) fn leave(&self, seat: &Arc<Seat>) {
        let mut seats = lock(&self.seats);
        if let Some(index) = seats.iter().rposition(|other| Arc::ptr_eq(other, seat)) {
            seats.swap_remove(index);
        }
    }

    /// Closes the connection that has been idle longest or, if all are busy, stalled longest.
    pub(super) fn evict(&self) -> bool {
        let mut seats = lock(&self.seats);
        let lowest =
            (0..seats.len()).min_by_key(|&index| seats[index].rank.load(Ordering::Relaxed));
        lowest.map(|index| seats.swap_remove(index).evicted.cancel()).is_some()
    }
}

pub(super) struct Seat {
    /// Whether the upstream is working for it, in the top bit, and when it last made progress.
    rank: AtomicU64,
    pub(super) evicted: CancellationToken,
    epoch: Instant,
}

impl Seat {
    pub(super) fn touch(&self, progress: Instant, busy: bool) {
        let micros = (progress - self.epoch).as_micros() as u64;
        self.rank.store(u64::from(busy) << 63 | micros, Ordering::Relaxed);
    }
}
