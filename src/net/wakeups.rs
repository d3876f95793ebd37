//! Reduces wake-ups under load. Start at [`pause`].
//!
//! While requests queue at the server, it costs them little if a thread with nothing to do sleeps
//! through the next few replies. The thread then takes those replies in one batch.
//!
//! Many requests in flight are no sign of such a queue. A resolver has hundreds that wait for other
//! servers, and still answers the next one at once from its cache. So the thread goes by the quickest
//! replies, and by the rate at which replies come.

use std::cell::RefCell;
use std::mem;
use std::thread;
use std::time::{Duration, Instant};

/// How many replies are judged together.
const SAMPLE: u32 = 64;
/// The fewest replies that a pause must be likely to gather.
const MIN_BATCH: u32 = 16;
/// The shortest pause worth taking, as the kernel oversleeps by about this much.
const MIN_PAUSE: Duration = Duration::from_micros(50);
const MAX_PAUSE: Duration = Duration::from_millis(2);

thread_local! {
    static REPLIES: RefCell<RecentReplies> = RefCell::new(RecentReplies::new(Instant::now()));
}

/// Takes note of a reply that this thread has received.
pub(super) fn answered(latency: Duration, now: Instant) {
    REPLIES.with_borrow_mut(|replies| replies.add(latency, now));
}

/// Sleeps briefly if replies queue at the server. A thread calls this before it waits for its sockets.
pub fn pause() {
    if let Some(pause) = REPLIES.with_borrow_mut(|replies| replies.pause.take()) {
        thread::sleep(pause);
    }
}

/// The sample of replies that is being taken, and what the one before it has shown.
struct RecentReplies {
    began: Instant,
    count: u32,
    quickest: Duration,
    quickest_before: Duration,
    /// How long [`MIN_BATCH`] replies took to come in the sample before.
    batch_time: Duration,
    /// The pause that the last reply has called for, until it is taken.
    pause: Option<Duration>,
}

impl RecentReplies {
    fn new(now: Instant) -> Self {
        Self {
            began: now,
            count: 0,
            quickest: Duration::MAX,
            quickest_before: Duration::ZERO,
            batch_time: Duration::MAX,
            pause: None,
        }
    }

    fn add(&mut self, latency: Duration, now: Instant) {
        self.count += 1;
        self.quickest = self.quickest.min(latency);
        let elapsed = now - self.began;
        let pause = (self.quickest.min(self.quickest_before) / 3).min(MAX_PAUSE);
        // A sample that takes this long shows that the load has ended.
        let is_steady = elapsed <= MAX_PAUSE * (2 * SAMPLE / MIN_BATCH);
        self.pause = (is_steady && pause >= self.batch_time.max(MIN_PAUSE)).then_some(pause);
        if self.count == SAMPLE {
            self.began = now;
            self.count = 0;
            self.quickest_before = mem::replace(&mut self.quickest, Duration::MAX);
            self.batch_time = elapsed / (SAMPLE / MIN_BATCH);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NONE: [Duration; 0] = [];

    /// The pauses that follow each of `count` replies, which come at `rate` a second. Their latencies
    /// in microseconds take turns.
    fn pauses(
        replies: &mut RecentReplies,
        count: usize,
        rate: u32,
        micros: &[u64],
    ) -> Vec<Duration> {
        let mut now = replies.began;
        let latencies = micros.iter().cycle().take(count).map(|&it| Duration::from_micros(it));
        let pause_after = |latency| {
            now += Duration::from_secs(1) / rate;
            replies.add(latency, now);
            replies.pause.take()
        };
        latencies.filter_map(pause_after).collect()
    }

    fn busy() -> RecentReplies {
        let mut replies = RecentReplies::new(Instant::now());
        let taken = pauses(&mut replies, 640, 50_000, &[3000, 4000]);
        assert_eq!(taken, [Duration::from_millis(1); 640 - SAMPLE as usize]);
        replies
    }

    #[test]
    fn slow_answers_do_not_delay_quick_ones_at_any_rate() {
        for rate in [500, 5000, 50_000, 500_000] {
            for slow in [1, 9, 49] {
                let micros = [&[60][..], &vec![200_000; slow]].concat();
                assert_eq!(pauses(&mut busy(), 5000, rate, &micros), NONE, "{rate} {slow}");
            }
        }
    }

    #[test]
    fn a_distant_server_brings_no_pause_at_a_rate_that_forms_no_batch() {
        assert_eq!(pauses(&mut RecentReplies::new(Instant::now()), 5000, 5000, &[20_000]), NONE);
    }

    #[test]
    fn pauses_end_with_the_load() {
        assert_eq!(pauses(&mut busy(), 100, 10, &[20_000]), NONE);
    }
}
