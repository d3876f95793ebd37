//! The datagrams that are to leave on one socket at the end of a turn.

use crate::wire::Frames;

/// How many bytes an idle send queue keeps of its buffer: a turn's worth of large replies.
const IDLE_CAPACITY: usize = 128 << 10;

/// Datagrams, each with the client that it is for or from.
pub(super) struct SendQueue<End> {
    pub(super) frames: Frames,
    pub(super) ends: Vec<End>,
}

impl<End: Copy> SendQueue<End> {
    pub(super) fn new() -> Self {
        Self { frames: Frames::default(), ends: Vec::new() }
    }

    /// Runs `write`, and assigns `end` to the datagrams that it adds and to any that lack one.
    pub(super) fn write<T>(&mut self, end: End, write: impl FnOnce(&mut Frames) -> T) -> T {
        let result = write(&mut self.frames);
        self.ends.resize(self.frames.count(), end);
        result
    }

    pub(super) fn reset(&mut self) {
        self.frames.reset(IDLE_CAPACITY);
        self.ends.clear();
    }
}
