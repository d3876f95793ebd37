//! Whether a server answers, as far as the probes and the clients' own requests show.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tokio::sync::{Notify, watch};

use crate::proxy::{Exchange, UpstreamError};

/// How long a request waits for a server that is known to be down.
pub const TIMEOUT_WHILE_DOWN: Duration = Duration::from_secs(1);
/// How long one sign that the server is down counts, unless another follows.
const OUTAGE_MEMORY: Duration = Duration::from_secs(10);

/// What is known of one server's health. Any reply to anyone shows that it is up.
pub struct ServerHealth {
    epoch: Instant,
    /// When the server last replied, in milliseconds since `epoch`.
    last_reply: AtomicU64,
    /// When the server was last seen to pause, in milliseconds since `epoch`.
    last_pause: AtomicU64,
    /// When someone last asked for the server's health, in milliseconds since `epoch`.
    last_asked: AtomicU64,
    /// Whether `outage` holds one, which spares each reply a lock.
    is_down: AtomicBool,
    outage: watch::Sender<Option<Outage>>,
    /// Wakes the task that probes the server, when a request suggests that it is down.
    pub probe_requests: Notify,
}

/// The latest sign that a server is down.
#[derive(Clone, Copy)]
pub struct Outage {
    pub error: UpstreamError,
    pub seen: Instant,
    pub effect: OutageEffect,
}

/// What an outage means for the clients' requests.
#[derive(Clone, Copy, PartialEq)]
pub enum OutageEffect {
    /// Requests wait as usual. The server may only be busy, or may ignore the probe.
    None,
    /// Requests wait longer than usual, as the server is taken to have paused.
    ExtendsWaits,
    /// Requests that can be repeated fail early, so that their clients can try another server.
    EndsQueries,
    /// Besides that, updates are not sent at all.
    HoldsUpdates,
}

impl Outage {
    /// Whether there is no point in waiting longer for `exchange`, which went out at `sent`.
    ///
    /// A server that is merely silent may still apply an update, so its client has to wait.
    pub fn ends_wait_for(&self, exchange: &Exchange, sent: Instant, now: Instant) -> bool {
        let has_exited = matches!(self.error, UpstreamError::Unreachable(_)) && self.seen >= sent;
        let is_hopeless =
            matches!(self.effect, OutageEffect::EndsQueries | OutageEffect::HoldsUpdates)
                && exchange.can_repeat();
        (has_exited || is_hopeless) && sent + TIMEOUT_WHILE_DOWN <= now
    }
}

impl ServerHealth {
    pub fn note_reply(&self, now: Instant) {
        // Reading first keeps the cache line shared between workers.
        if self.last_reply.load(Ordering::Relaxed) < self.millis(now) {
            self.last_reply.fetch_max(self.millis(now), Ordering::Relaxed);
        }
        if self.is_down.load(Ordering::Relaxed) {
            self.clear_outage();
        }
    }

    pub fn has_replied_since(&self, time: Instant) -> bool {
        self.last_reply.load(Ordering::Relaxed) > self.millis(time)
    }

    pub fn has_replied_within(&self, time: Duration) -> bool {
        self.is_within(&self.last_reply, time)
    }

    /// Whether the server has seemed to pause at any moment in the last `time`.
    pub fn has_paused_within(&self, time: Duration) -> bool {
        self.is_within(&self.last_pause, time)
    }

    /// Has an idle server probed more often for a while, because someone wants to know if it is up.
    pub fn note_asked(&self, now: Instant) {
        self.last_asked.store(self.millis(now), Ordering::Relaxed);
    }

    pub fn was_asked_within(&self, time: Duration) -> bool {
        self.is_within(&self.last_asked, time)
    }

    pub fn note_outage(&self, outage: Outage) {
        if outage.effect == OutageEffect::ExtendsWaits {
            self.last_pause.store(self.millis(outage.seen), Ordering::Relaxed);
        }
        self.set_outage(Some(outage));
    }

    pub fn clear_outage(&self) {
        self.set_outage(None);
    }

    pub fn outage(&self, now: Instant) -> Option<Outage> {
        let outage = self.is_down.load(Ordering::Relaxed).then(|| *self.outage.borrow())?;
        outage.filter(|outage| now < outage.seen + OUTAGE_MEMORY)
    }

    /// Waits up to `limit` for the server to be up, or returns why it is still down.
    pub async fn wait_until_up(&self, limit: Duration) -> Result<(), UpstreamError> {
        let mut outage = self.outage.subscribe();
        let _ = tokio::time::timeout(limit, outage.wait_for(Option::is_none)).await;
        self.outage(Instant::now()).map_or(Ok(()), |outage| Err(outage.error))
    }

    pub async fn wait_until_down(&self) {
        let _ = self.outage.subscribe().wait_for(Option::is_some).await;
    }

    fn set_outage(&self, outage: Option<Outage>) {
        self.outage.send_modify(|current| {
            *current = outage;
            self.is_down.store(outage.is_some(), Ordering::Relaxed);
        });
    }

    fn is_within(&self, event: &AtomicU64, time: Duration) -> bool {
        let since = self.millis(Instant::now()).saturating_sub(time.as_millis() as u64);
        event.load(Ordering::Relaxed) > since
    }

    fn millis(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.epoch).as_millis() as u64
    }
}

impl Default for ServerHealth {
    fn default() -> Self {
        Self {
            epoch: Instant::now(),
            last_reply: 0.into(),
            last_pause: 0.into(),
            last_asked: 0.into(),
            is_down: false.into(),
            outage: watch::Sender::default(),
            probe_requests: Notify::new(),
        }
    }
}
