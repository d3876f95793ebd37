//! A bound on how often a line is logged.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::sync::lock;

/// Lets through a burst of lines, and then one each interval.
pub struct LogLimiter {
    burst: u32,
    interval: Duration,
    state: Mutex<State>,
}

impl Default for LogLimiter {
    fn default() -> Self {
        Self::new(20, Duration::from_secs(1))
    }
}

#[derive(Default)]
struct State {
    /// When the lines so far would have been spent at the steady rate.
    paid_until: Option<Instant>,
    suppressed: u64,
}

impl LogLimiter {
    pub(super) fn new(burst: u32, interval: Duration) -> Self {
        Self { burst, interval, state: Mutex::default() }
    }

    /// If a line may be written, returns how many were held back since the last.
    pub fn admit(&self, now: Instant) -> Option<u64> {
        let mut state = lock(&self.state);
        let paid_until = state.paid_until.map_or(now, |time| time.max(now)) + self.interval;
        if paid_until > now + self.interval * self.burst {
            state.suppressed += 1;
            return None;
        }
        state.paid_until = Some(paid_until);
        Some(std::mem::take(&mut state.suppressed))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_passes_and_the_next_line_counts_the_rest() {
        let (throttle, start) = (LogLimiter::default(), Instant::now());
        assert_eq!((0..100).filter_map(|_| throttle.admit(start)).count(), 20);
        assert_eq!(throttle.admit(start + Duration::from_secs(1)), Some(80));
        assert_eq!(throttle.admit(start + Duration::from_secs(1)), None);
    }
}
