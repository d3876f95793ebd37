//! Has the periodic tasks wake together, since an idle process spends most of its CPU on waking.

use std::sync::LazyLock;
use std::time::Duration;

use tokio::time::{Instant, Sleep, sleep_until};

/// The tasks wake only at multiples of this.
const STEP: Duration = Duration::from_millis(500);

/// Sleeps for `period`, give or take a quarter of a second. One under half a second is kept exactly.
pub fn sleep_about(period: Duration) -> Sleep {
    static START: LazyLock<Instant> = LazyLock::new(Instant::now);
    let end = Instant::now() + period;
    if period < STEP {
        return sleep_until(end);
    }
    let steps = (end - *START).div_duration_f64(STEP).round();
    sleep_until(*START + STEP.mul_f64(steps))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn tasks_that_began_apart_wake_whole_steps_apart_and_about_when_they_asked() {
        let first = sleep_about(STEP).deadline();
        for period in (500..3000).step_by(70).map(Duration::from_millis) {
            tokio::time::advance(Duration::from_millis(130)).await;
            let end = sleep_about(period).deadline();
            assert_eq!((end - first).as_nanos() % STEP.as_nanos(), 0);
            assert!((end - Instant::now()).abs_diff(period) <= STEP / 2);
        }
        assert_eq!(sleep_about(STEP / 5).deadline(), Instant::now() + STEP / 5);
    }
}
