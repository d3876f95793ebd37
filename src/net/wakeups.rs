//! Reduces wake-ups under load. Start at [`pause`].
//!
//! While requests queue at the server, it costs them little if a thread with nothing to do sleeps
//! through the next few replies. The thread then takes those replies in one batch.

use std::cell::Cell;
use std::thread;
use std::time::Duration;

/// With this many requests in flight, the server counts as busy.
const BUSY: usize = 32;
/// The shortest pause worth taking, as the kernel oversleeps by about this much.
const MIN_PAUSE: Duration = Duration::from_micros(50);
const MAX_PAUSE: Duration = Duration::from_millis(2);

thread_local! {
    /// About how long the quickest replies take. The estimate falls at once, and rises slowly.
    static QUICKEST: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static IS_BUSY: Cell<bool> = const { Cell::new(false) };
}

/// Takes note of a reply that this thread has received.
pub(super) fn answered(latency: Duration, in_flight: usize) {
    QUICKEST.set(latency.min((QUICKEST.get() * 7 + latency) / 8));
    IS_BUSY.set(in_flight >= BUSY);
}

/// Sleeps briefly if the server is busy. A thread calls this before it waits for its sockets.
pub fn pause() {
    let pause = (QUICKEST.get() / 3).min(MAX_PAUSE);
    if IS_BUSY.take() && pause >= MIN_PAUSE {
        thread::sleep(pause);
    }
}
