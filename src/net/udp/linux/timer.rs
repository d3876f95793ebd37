//! Ends a poll's wait without a timeout. Start at [`PollTimer::wake_within`].

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use rustix::time::{
    Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec, timerfd_create,
    timerfd_settime,
};

/// A timer that runs on through many polls. For a poll's own timeout, the kernel starts and stops a
/// timer each time, which is a few percent of a query's CPU at a low rate.
pub(in crate::net::udp) struct PollTimer {
    timer: OwnedFd,
    is_running: bool,
}

impl PollTimer {
    pub(in crate::net::udp) fn new(registry: &Registry, token: Token) -> io::Result<Self> {
        let timer = timerfd_create(TimerfdClockId::Monotonic, TimerfdFlags::CLOEXEC)?;
        registry.register(&mut SourceFd(&timer.as_raw_fd()), token, Interest::READABLE)?;
        Ok(Self { timer, is_running: false })
    }

    /// Starts the timer unless it runs. Returns the timeout that the next poll needs besides.
    pub(in crate::net::udp) fn wake_within(&mut self, delay: Duration) -> Option<Duration> {
        if !self.is_running {
            let it_value = Timespec::try_from(delay).unwrap_or_default();
            let once = Itimerspec { it_value, it_interval: Timespec::default() };
            self.is_running =
                timerfd_settime(&self.timer, TimerfdTimerFlags::empty(), &once).is_ok();
        }
        (!self.is_running).then_some(delay)
    }

    /// Takes note of the timer's event.
    pub(in crate::net::udp) fn note_fired(&mut self) {
        self.is_running = false;
    }
}
