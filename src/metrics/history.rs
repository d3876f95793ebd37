//! The request counts of the last half hour, from which the status page draws its charts.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use serde::Serialize;

/// How often a sample is kept.
const INTERVAL: Duration = Duration::from_secs(5);
const MAX_SAMPLES: usize = 360;

/// The counts at one moment.
#[derive(Clone, Copy, Serialize, utoipa::ToSchema)]
pub struct Sample {
    /// Milliseconds since the proxy started.
    uptime_ms: u64,
    /// Requests that have ended since then.
    requests: u64,
    /// Those of them that were refused, failed or were dropped, by the proxy or by the server.
    failures: u64,
}

/// The latest samples, the oldest first.
pub(super) struct CountHistory {
    started: Instant,
    samples: VecDeque<Sample>,
}

impl CountHistory {
    pub(super) fn new(started: Instant) -> Self {
        Self { started, samples: [Sample { uptime_ms: 0, requests: 0, failures: 0 }].into() }
    }

    /// Returns the counts as a sample, and keeps that if one is due.
    pub(super) fn sample(&mut self, [requests, failures]: [u64; 2], now: Instant) -> Sample {
        let uptime = now.saturating_duration_since(self.started);
        let sample = Sample { uptime_ms: uptime.as_millis() as u64, requests, failures };
        let last_kept = self.samples.back().map(|last| Duration::from_millis(last.uptime_ms));
        if last_kept.is_none_or(|last| uptime >= last + INTERVAL) {
            if self.samples.len() == MAX_SAMPLES {
                self.samples.pop_front();
            }
            self.samples.push_back(sample);
        }
        sample
    }

    /// The samples that are kept, and then `current`.
    pub(super) fn up_to(&self, current: Sample) -> Vec<Sample> {
        let earlier = self.samples.iter().filter(|sample| sample.uptime_ms < current.uptime_ms);
        earlier.copied().chain([current]).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_an_hour_is_kept_however_often_it_is_asked_for() {
        let start = Instant::now();
        let mut history = CountHistory::new(start);
        let mut sample = |second| history.sample([second, 0], start + Duration::from_secs(second));
        let current = (1..=3602).map(&mut sample).collect::<Vec<_>>().pop().unwrap();
        let requests: Vec<_> =
            history.up_to(current).iter().map(|sample| sample.requests).collect();
        assert_eq!(requests, (1805..=3600).step_by(5).chain([3602]).collect::<Vec<_>>());
    }
}
