//! When the agent renews its key, and what it does while that fails. Start at [`Agent::run`].
//!
//! | share of the key's life | what happens |
//! |---|---|
//! | up to a half | The agent asks the server now and then whether the key still works, and renews it if not. |
//! | from a half | It tries to get a new key, to write it and to run the hook, until all three have worked. |
//! | at three quarters | It warns that the key is about to lapse. |
//! | at the end | It logs an error, and goes on trying. |
//!
//! A key that has been replaced is left to expire, because a client may be in the middle of a run with it.

use std::convert::Infallible;
use std::future::pending;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::hook::ExecHook;
use super::output::AgentOutput;
use super::source::AgentSource;
use crate::cli::Result;
use crate::egress::lease::Lease;
use crate::util::rate::LogLimiter;

/// The least time between two attempts or checks. It bounds the work that forged rejections can cause.
const MIN_PAUSE: Duration = Duration::from_millis(500);

/// Keeps one client supplied with keys.
pub(super) struct Agent {
    source: AgentSource,
    output: AgentOutput,
    hook: Option<ExecHook>,
    /// The longest time between two attempts or checks.
    interval: Duration,
    failure_lines: LogLimiter,
}

impl Agent {
    pub(super) fn new(
        source: AgentSource,
        output: AgentOutput,
        hook: Option<ExecHook>,
        interval: Duration,
    ) -> Self {
        let failure_lines = LogLimiter::new(5, Duration::from_secs(30));
        Self { source, output, hook, interval, failure_lines }
    }

    /// Gives the client one key, and stops at the first error.
    pub(super) async fn run_once(&mut self) -> Result {
        let lease = self.source.new_key().await?;
        self.deliver(&lease).await
    }

    /// Gives the client a new key at once, and then one after another.
    pub(super) async fn run(&mut self) -> Infallible {
        if self.source.server().is_none() {
            tracing::info!("without --server, a key that the proxy loses is not replaced early");
        }
        let mut lease = tokio::select! {
            first = self.renew(self.interval) => first,
            never = announce_late_start() => match never {},
        };
        loop {
            // However short the key's life, it has room for several checks and several attempts.
            let pause = (lease.life / 8).clamp(MIN_PAUSE, self.interval);
            self.wait_until_due(&lease, pause).await;
            lease = tokio::select! {
                next = self.renew(pause) => next,
                never = announce_lapse(&lease, pause) => match never {},
            };
        }
    }

    /// Returns when half of the key's life is over, or when the server rejects the key, as it does after a restart
    /// without a store.
    async fn wait_until_due(&self, lease: &Lease, pause: Duration) {
        loop {
            sleep(pause.min(lease.time_until(lease.life / 2))).await;
            if !self.is_fresh(lease).await {
                return;
            }
        }
    }

    /// Returns once the client has a new key. The pauses between attempts double, up to `max_pause`.
    async fn renew(&mut self, max_pause: Duration) -> Lease {
        let mut undelivered = None;
        let mut pause = MIN_PAUSE;
        loop {
            match self.attempt(&mut undelivered).await {
                Ok(lease) => return lease,
                Err(error) => self.log_failure(format_args!("cannot renew the key: {error}")),
            }
            sleep(pause).await;
            pause = max_pause.min(pause * 2);
        }
    }

    /// A key that cannot be delivered is kept in `undelivered` while it is fresh, so that a full disk or a failing
    /// hook does not fill the server with keys.
    async fn attempt(&mut self, undelivered: &mut Option<Lease>) -> Result<Lease> {
        let lease = match undelivered.take() {
            Some(lease) if self.is_fresh(&lease).await => lease,
            _ => self.source.new_key().await?,
        };
        match self.deliver(&lease).await {
            Ok(()) => Ok(lease),
            Err(error) => {
                *undelivered = Some(lease);
                Err(error)
            }
        }
    }

    async fn is_fresh(&self, lease: &Lease) -> bool {
        let time_left = lease.time_until(lease.life / 2);
        !time_left.is_zero() && !self.is_rejected(lease, time_left).await
    }

    async fn is_rejected(&self, lease: &Lease, within: Duration) -> bool {
        let Some(server) = self.source.server() else { return false };
        let is_rejected = timeout(within, server.rejects(lease)).await == Ok(true);
        if is_rejected {
            self.log_failure(format_args!("{} rejects key {}", server.remote, lease.key.name));
        }
        is_rejected
    }

    async fn deliver(&mut self, lease: &Lease) -> Result {
        self.output.write(lease).await?;
        if let Some(hook) = &self.hook {
            hook.run().await?;
        }
        let Lease { key, expiration, .. } = lease;
        tracing::info!("{} has key {}, which is valid until {expiration}", self.output, key.name);
        Ok(())
    }

    fn log_failure(&self, what: std::fmt::Arguments<'_>) {
        if let Some(suppressed) = self.failure_lines.admit(Instant::now()) {
            tracing::warn!(suppressed, "{what}");
        }
    }
}

/// A client's file does not say when its key ends, so an agent that starts in an outage can only say that it may.
async fn announce_late_start() -> Infallible {
    sleep(Duration::from_secs(3)).await;
    tracing::error!(
        "no renewal has succeeded since the start, so the client's key may lapse, or have lapsed"
    );
    pending().await
}

/// Says once that the client's key is about to lapse, and once that it has. It looks at the clocks every `pause`.
async fn announce_lapse(lease: &Lease, pause: Duration) -> Infallible {
    let Lease { key, expiration, life, .. } = lease;
    let reach = async |age| {
        while !lease.time_until(age).is_zero() {
            sleep(pause.min(lease.time_until(age))).await;
        }
    };
    reach(*life * 3 / 4).await;
    tracing::warn!(
        "key {} is about to lapse, at {expiration}, and its renewal has not succeeded",
        key.name
    );
    reach(*life).await;
    tracing::error!("key {} has lapsed, and its renewal has not succeeded", key.name);
    pending().await
}
