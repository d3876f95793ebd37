//! Reduces wake-ups under load. Start at [`pause`].
//!
//! While requests queue at the server, it costs them little if a thread with nothing to do sleeps
//! through the next few replies. The thread then takes those replies in one batch.
//!
//! Many requests in flight are no sign of such a queue. A resolver has hundreds that wait for other
//! servers, and still answers the next one at once from its cache. So the thread goes by the quickest
//! replies, and by the rate at which replies come.

use std::cell::RefCell;
use std::time::{Duration, Instant};
use std::{mem, thread};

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

/// What a thread's last replies show of the server.
struct RecentReplies {
    last: Instant,
    /// The average time between two replies.
    gap: Duration,
    /// About how long the quickest replies take. It falls at once, and rises by at most a quarter with each
    /// reply, however slow that is.
    quickest: Duration,
    /// The pause that the last reply has called for, until it is taken.
    pause: Option<Duration>,
}

impl RecentReplies {
    fn new(now: Instant) -> Self {
        Self { last: now, gap: MAX_PAUSE, quickest: MIN_PAUSE, pause: None }
    }

    fn add(&mut self, latency: Duration, now: Instant) {
        self.gap = (self.gap * 63 + (now - mem::replace(&mut self.last, now))) / 64;
        self.quickest = latency.min(self.quickest * 5 / 4).clamp(MIN_PAUSE, MAX_PAUSE * 3);
        let pause = self.quickest / 3;
        self.pause = (pause >= MIN_PAUSE.max(self.gap * MIN_BATCH)).then_some(pause);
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
        let latencies = micros.iter().cycle().take(count).map(|&it| Duration::from_micros(it));
        let pause_after = |latency| {
            replies.add(latency, replies.last + Duration::from_secs(1) / rate);
            replies.pause.take()
        };
        latencies.filter_map(pause_after).collect()
    }

    fn busy() -> RecentReplies {
        let mut replies = RecentReplies::new(Instant::now());
        pauses(&mut replies, 500, 50_000, &[3000]);
        assert_eq!(pauses(&mut replies, 9, 50_000, &[3000]), [Duration::from_millis(1); 9]);
        replies
    }

    #[test]
    fn slow_answers_do_not_delay_quick_ones() {
        for (rate, slow) in [(500, 99), (5000, 9), (50_000, 9), (500_000, 1)] {
            let micros = [&[60][..], &vec![200_000; slow]].concat();
            assert_eq!(pauses(&mut busy(), 5000, rate, &micros), NONE, "{rate} {slow}");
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
