//! Limits on how often something may happen, whoever causes it. Start at [`TokenBucket`].

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::util::sync::lock;

/// Allows a burst of events at once, and after that one event in each interval.
pub struct TokenBucket {
    burst: u32,
    interval: Duration,
    /// The time at which the bucket will be full again.
    full_at: Option<Instant>,
}

impl TokenBucket {
    pub fn new(burst: u32, interval: Duration) -> Self {
        Self { burst, interval, full_at: None }
    }

    /// Takes a token if there is one.
    pub fn try_take(&mut self, now: Instant) -> bool {
        let is_allowed = self.wait(now).is_zero();
        if is_allowed {
            self.take(now);
        }
        is_allowed
    }

    /// Takes the next token, and returns how long the caller must wait before it may use it.
    pub fn take(&mut self, now: Instant) -> Duration {
        let wait = self.wait(now);
        self.full_at = Some(now + self.time_to_fill(now) + self.interval);
        wait
    }

    fn wait(&self, now: Instant) -> Duration {
        (self.time_to_fill(now) + self.interval).saturating_sub(self.interval * self.burst)
    }

    fn time_to_fill(&self, now: Instant) -> Duration {
        self.full_at.map_or(Duration::ZERO, |full_at| full_at.saturating_duration_since(now))
    }
}

/// Bounds the rate of one kind of log line, and counts the lines that it holds back.
pub struct LogLimiter(Mutex<(TokenBucket, u64)>);

impl LogLimiter {
    pub fn new(burst: u32, interval: Duration) -> Self {
        Self(Mutex::new((TokenBucket::new(burst, interval), 0)))
    }

    /// If a line may be written, returns how many lines were held back since the last one.
    pub fn admit(&self, now: Instant) -> Option<u64> {
        self.admit_or(now, || false)
    }

    /// Like [`Self::admit`], where `is_exempt` can let a line through that is over the rate.
    pub fn admit_or(&self, now: Instant, is_exempt: impl FnOnce() -> bool) -> Option<u64> {
        let (bucket, suppressed) = &mut *lock(&self.0);
        if bucket.try_take(now) || is_exempt() {
            return Some(std::mem::take(suppressed));
        }
        *suppressed += 1;
        None
    }
}

impl Default for LogLimiter {
    fn default() -> Self {
        Self::new(20, Duration::from_secs(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_burst_of_lines_passes_and_the_next_line_counts_the_rest() {
        let limiter = LogLimiter::default();
        let start = Instant::now();
        assert_eq!((0..100).filter_map(|_| limiter.admit(start)).count(), 20);
        assert_eq!(limiter.admit(start + SECOND), Some(80));
        assert_eq!(limiter.admit(start + SECOND), None);
    }

    #[test]
    fn callers_after_a_burst_wait_one_interval_more_each() {
        let mut bucket = TokenBucket::new(2, SECOND);
        let start = Instant::now();
        assert_eq!([(); 4].map(|()| bucket.take(start).as_secs()), [0, 0, 1, 2]);
        assert_eq!(bucket.take(start + 4 * SECOND), Duration::ZERO);
    }
}
