//! One line for each failure, at a bounded rate.

use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use strum::VariantArray;

use crate::proxy::{Cause, Failure, Request};

/// Each cause has its own allowance, so that a flood of one cannot hide another.
pub(super) struct FailureLog(Vec<Throttle>);

impl FailureLog {
    pub(super) fn new() -> Self {
        Self(Cause::VARIANTS.iter().map(|_| Throttle::default()).collect())
    }

    pub(super) fn write(&self, request: &Request, failure: &Failure) {
        let Some(suppressed) = self.0[failure.cause() as usize].admit(Instant::now()) else {
            return;
        };
        let address = request.peer.address;
        tracing::warn!(
            cause = %<&str>::from(failure.cause()),
            client = %std::net::SocketAddr::new(address.ip().to_canonical(), address.port()),
            transport = %<&str>::from(request.peer.transport),
            operation = %<&str>::from(request.operation),
            question = request.question.as_ref().map(display),
            key = request.key_name().map(display),
            identity = request.identity().map(display),
            suppressed = (suppressed > 0).then_some(suppressed),
            "{failure}"
        );
    }
}

/// Lets through a burst of 20 lines, and then one a second.
#[derive(Default)]
pub struct Throttle(Mutex<State>);

#[derive(Default)]
struct State {
    /// When the lines so far would have been spent at the steady rate.
    paid_until: Option<Instant>,
    suppressed: u64,
}

impl Throttle {
    const INTERVAL: Duration = Duration::from_secs(1);
    const BURST: u32 = 20;

    /// If a line may be written, returns how many were held back since the last.
    pub fn admit(&self, now: Instant) -> Option<u64> {
        let mut state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let paid_until = state.paid_until.map_or(now, |time| time.max(now)) + Self::INTERVAL;
        if paid_until > now + Self::INTERVAL * Self::BURST {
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
        let (throttle, start) = (Throttle::default(), Instant::now());
        assert_eq!((0..100).filter_map(|_| throttle.admit(start)).count(), 20);
        assert_eq!(throttle.admit(start + Duration::from_secs(1)), Some(80));
        assert_eq!(throttle.admit(start + Duration::from_secs(1)), None);
    }
}
