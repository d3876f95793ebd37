//! Simulated time.

use std::cell::Cell;
use std::rc::Rc;

use crate::util::time::Timestamp;

/// The time at which every test starts, in seconds since 1970.
pub const START: u64 = 1_800_000_000;

/// A clock that moves only when it is told to. Its clones show the same time.
#[derive(Clone, Default)]
pub struct Clock {
    elapsed: Rc<Cell<u64>>,
}

impl Clock {
    pub fn now(&self) -> Timestamp {
        Timestamp(START + self.elapsed.get())
    }

    pub fn advance(&self, seconds: u64) {
        self.elapsed.set(self.elapsed.get() + seconds);
    }
}
