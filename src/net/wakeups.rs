//! Fewer wake-ups under load.
//!
//! While requests queue at the server, it costs them little if a thread with nothing to do sleeps
//! through the next few replies. It then takes them in one batch.

use std::cell::Cell;
use std::thread;
use std::time::Duration;

/// Requests in flight.
const BUSY: usize = 32;
/// The kernel oversleeps by about this much.
const MIN_PAUSE: Duration = Duration::from_micros(50);
const MAX_PAUSE: Duration = Duration::from_millis(1);

thread_local! {
    /// About how long the quickest replies take. It falls at once, and rises slowly.
    static QUICKEST: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static IS_BUSY: Cell<bool> = const { Cell::new(false) };
}

pub(super) fn answered(latency: Duration, in_flight: usize) {
    QUICKEST.set(latency.min((QUICKEST.get() * 7 + latency) / 8));
    IS_BUSY.set(in_flight >= BUSY);
}

/// For a thread that is about to wait for its sockets.
pub fn pause() {
    let pause = (QUICKEST.get() / 8).min(MAX_PAUSE);
    if IS_BUSY.take() && pause >= MIN_PAUSE {
        thread::sleep(pause);
    }
}
