//! How far the writing of the log is behind.

use std::sync::atomic::{AtomicUsize, Ordering};

use prometheus::IntCounter;

/// Counts the lines that wait for standard error.
pub struct LogQueue {
    waiting: AtomicUsize,
    dropped: IntCounter,
}

impl LogQueue {
    /// Further lines are dropped, because a stalled reader of the log must not stall DNS.
    pub const CAPACITY: usize = 4096;

    pub(super) fn new(dropped: IntCounter) -> Self {
        Self { waiting: AtomicUsize::new(0), dropped }
    }

    /// Counts a line as waiting if there is room for it, and otherwise as dropped.
    pub fn try_enter(&self) -> bool {
        let add = |waiting| (waiting < Self::CAPACITY).then_some(waiting + 1);
        let has_room = self.waiting.fetch_update(Ordering::Relaxed, Ordering::Relaxed, add).is_ok();
        self.dropped.inc_by((!has_room).into());
        has_room
    }

    /// Counts a line that was not even offered, to leave room for others.
    pub(super) fn count_dropped(&self) {
        self.dropped.inc();
    }

    /// Counts a line as written.
    pub fn leave(&self) {
        self.waiting.fetch_sub(1, Ordering::Relaxed);
    }

    /// How many more lines fit, if the reader is so far behind that lines must be rationed.
    pub(super) fn room_if_behind(&self) -> Option<usize> {
        let free = Self::CAPACITY - self.waiting.load(Ordering::Relaxed);
        (free < Self::CAPACITY / 2).then_some(free)
    }
}
