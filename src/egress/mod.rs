//! Keeps an egress entry supplied with a remote server's address and a key.
//!
//! Start at [`EgressSessions::session_for`] and [`EgressSessions::maintain`].

pub mod kx;
pub mod lease;
mod lifetime;
pub mod negotiation;
pub mod token_exchange;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{Mutex, Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

pub use self::lifetime::SessionLifetime;
use self::lifetime::{is_alive, locate};
use crate::egress::kx::KxResolver;
use crate::metrics::EgressMetrics;
use crate::proxy::{
    AwaitingSession, Cause, EgressListenerState, EgressSession, Failure, Proxy, RemoteServer,
    Report,
};
use crate::upstream::health::ServerHealth;
use crate::util::rate::LogLimiter;
use crate::wire::Name;

/// The least time between two attempts to make a session. It bounds the work of forged BADKEYs.
const ATTEMPT_INTERVAL: Duration = Duration::from_millis(500);

/// How often a host name is looked up again. A request to an address that is gone would be lost.
const LOOK_UP_INTERVAL: Duration = Duration::from_secs(5);

/// Holds the current session of one egress entry, and replaces it when need be.
pub struct EgressSessions {
    listen: SocketAddr,
    pub health: Arc<ServerHealth>,
    pub metrics: EgressMetrics,
    proxy: Arc<Proxy>,
    kx_resolver: Arc<KxResolver>,
    current: ArcSwapOption<SessionLifetime>,
    /// This lock is held for the length of an attempt, so that all who wait share its result.
    attempts: Mutex<LastAttempt>,
    /// Wakes [`Self::maintain`].
    changed: Notify,
    /// The last key that the server has said, under its signature, that it did not have.
    forgotten: watch::Sender<Option<Name>>,
    log_limiter: LogLimiter,
}

#[derive(Default)]
struct LastAttempt {
    began: Option<Instant>,
    failure: Option<Failure>,
}

impl EgressSessions {
    pub fn new(
        listen: SocketAddr,
        proxy: Arc<Proxy>,
        kx_resolver: Arc<KxResolver>,
        metrics: EgressMetrics,
    ) -> Self {
        Self {
            listen,
            health: Arc::default(),
            metrics,
            proxy,
            kx_resolver,
            current: ArcSwapOption::empty(),
            attempts: Mutex::default(),
            changed: Notify::new(),
            forgotten: watch::Sender::new(None),
            log_limiter: LogLimiter::default(),
        }
    }

    /// How long each step of finding the server and a key waits.
    fn setup_timeout(&self) -> Duration {
        let rules = self.proxy.rules();
        rules.egress_config(self.listen).map_or(ATTEMPT_INTERVAL, |config| config.setup_timeout)
    }

    pub fn listener_state(&self) -> EgressListenerState {
        let session = self.usable().map(|lifetime| lifetime.session.clone());
        EgressListenerState { listen: self.listen, session }
    }

    /// Returns a session for a request that found none, or whose own was answered with BADKEY.
    pub async fn session_for(
        &self,
        waiting: &mut AwaitingSession,
    ) -> Result<Arc<EgressSession>, Failure> {
        let rejected = waiting.take_rejected().map(|session| {
            session.rejected.store(true, Ordering::Relaxed);
            session.key.name.clone()
        });
        let session = self.renew(None).await?;

        // Anyone can forge a BADKEY, and then the update may well have been applied.
        if rejected.is_some() && !waiting.can_repeat() {
            let mut forgotten = self.forgotten.subscribe();
            let confirmed = forgotten.wait_for(|name| *name == rejected);
            if timeout(self.setup_timeout(), confirmed).await.is_err() {
                let why = "a BADKEY that the server does not confirm; the update is not sent again";
                return Err(Failure::EgressNoKey(why.into()));
            }
        }
        Ok(session)
    }

    /// Counts a request that has ended, and takes note of what it shows about the session.
    pub fn observe(&self, report: &Report) {
        self.metrics.requests[report.outcome() as usize].inc();
        let Some(egress) = &report.request.egress else { return };
        egress.deleted.iter().for_each(|name| self.reject(name));
        match &report.result {
            Ok(()) => self.metrics.remote.up.set(1),
            Err(failure @ Failure::Remote(_)) => {
                self.metrics.remote.up.set(0);
                if let Some(lifetime) = self.current.load_full()
                    && egress.session.as_ref().is_some_and(|it| Arc::ptr_eq(it, &lifetime.session))
                    && matches!(failure.cause(), Cause::EgressUnreachable | Cause::EgressTls)
                    && !matches!(lifetime.egress_config.remote, RemoteServer::Address(_))
                {
                    lifetime.may_have_moved.store(true, Ordering::Relaxed);
                    self.changed.notify_one();
                }
            }
            Err(_) => {}
        }
    }

    /// Replaces a session whose key is half spent or whose server has moved, while requests go on
    /// using it. This never returns.
    pub async fn maintain(&self) {
        // The server counts as up until a request shows otherwise.
        self.metrics.remote.up.set(1);
        loop {
            match self.usable() {
                Some(lifetime) => self.maintain_once(&lifetime).await,
                None => self.changed.notified().await,
            }
        }
    }

    /// Replaces `lifetime` if there is a reason to, or else waits until there may be one.
    async fn maintain_once(&self, lifetime: &Arc<SessionLifetime>) {
        let due = lifetime.renew_at;
        if due.is_some_and(|due| due <= Instant::now()) {
            let _ = self.renew(Some(lifetime)).await;
        } else if lifetime.may_have_moved.swap(false, Ordering::Relaxed) {
            let server = &lifetime.session.server;
            if let Some(is_current) = self.is_address_current(lifetime).await
                && !(is_current && is_alive(server, self.setup_timeout()).await)
            {
                let _ = self.renew(Some(lifetime)).await;
            }
            sleep(ATTEMPT_INTERVAL).await;
        } else if matches!(lifetime.egress_config.remote, RemoteServer::Host(_)) {
            let next = Instant::now() + LOOK_UP_INTERVAL;
            let woken = timeout_at(due.map_or(next, |due| due.min(next)), self.changed.notified());
            if woken.await.is_err() && self.is_address_current(lifetime).await == Some(false) {
                let _ = self.renew(Some(lifetime)).await;
            }
        } else if let Some(due) = due {
            let _ = timeout_at(due, self.changed.notified()).await;
        } else {
            self.changed.notified().await;
        }
    }

    /// Whether the server's name still has the session's address, if it can be looked up.
    async fn is_address_current(&self, lifetime: &SessionLifetime) -> Option<bool> {
        let rules = self.proxy.rules();
        let candidates = locate(&lifetime.egress_config, &rules, &self.kx_resolver).await.ok()?;
        Some(candidates.iter().any(|candidate| candidate.path == lifetime.session.server))
    }

    /// The current session, unless it is rejected, too old, or made for other settings.
    fn usable(&self) -> Option<Arc<SessionLifetime>> {
        let lifetime = self.current.load_full()?;
        let rules = self.proxy.rules();
        let is_usable = !lifetime.session.rejected.load(Ordering::Relaxed)
            && lifetime.is_in_time()
            && rules.egress_config(self.listen)?.can_reuse_session_of(&lifetime.egress_config);
        is_usable.then_some(lifetime)
    }

    /// Marks the current session as rejected, if `key` is its negotiated key.
    fn reject(&self, key: &Name) {
        if let Some(lifetime) = &*self.current.load()
            && lifetime.session.renewable
            && lifetime.session.key.name == *key
        {
            lifetime.session.rejected.store(true, Ordering::Relaxed);
        }
    }

    /// Returns a usable session other than `stale`, and makes one if need be. An error comes only
    /// from an attempt that began after this call.
    async fn renew(
        &self,
        stale: Option<&Arc<SessionLifetime>>,
    ) -> Result<Arc<EgressSession>, Failure> {
        let asked = Instant::now();
        let mut last = self.attempts.lock().await;
        if let Some(lifetime) = self.usable()
            && stale.is_none_or(|stale| !Arc::ptr_eq(stale, &lifetime))
        {
            return Ok(lifetime.session.clone());
        }
        match (last.began, &last.failure) {
            (Some(began), Some(failure)) if began > asked => return Err(failure.clone()),
            (Some(began), _) => sleep_until(began + ATTEMPT_INTERVAL).await,
            (None, _) => {}
        }

        *last = LastAttempt { began: Some(Instant::now()), failure: None };
        let rules = self.proxy.rules();
        let egress_config = rules
            .egress_config(self.listen)
            .ok_or(Failure::EgressRefused("its entry has left the configuration"))?;
        let timeout = self.setup_timeout();
        match SessionLifetime::begin(egress_config, &rules, &self.kx_resolver, timeout).await {
            Ok(lifetime) => Ok(self.install(lifetime)),
            Err(why) => {
                self.metrics.failed_renewals.inc();
                self.metrics.remote.up.set(0);
                if stale.is_some()
                    && let Some(suppressed) = self.log_limiter.admit(Instant::now().into())
                {
                    tracing::warn!(egress = %self.listen, suppressed, "cannot renew the key or the address: {why}");
                }
                Err(last.failure.insert(Failure::EgressNoKey(why.into())).clone())
            }
        }
    }

    /// Makes `lifetime` current. An old negotiated key is deleted once no request uses it.
    fn install(&self, lifetime: SessionLifetime) -> Arc<EgressSession> {
        let session = lifetime.session.clone();
        tracing::info!(egress = %self.listen, server = %session.server.address, key = %session.key.name, "signing with a new key or toward a new address");
        self.metrics.renewals.inc();
        self.health.clear_outage();
        self.metrics.remote.up.set(1);
        // A key from before a change of the TLS settings is left to expire, as its path is no longer trusted.
        let tls = lifetime.egress_config.tls.clone();
        if let Some(old) = self.current.swap(Some(Arc::new(lifetime)))
            && old.session.renewable
            && old.egress_config.tls == tls
        {
            let signer = if old.session.server == session.server { &session } else { &old.session };
            let signer = signer.key.clone();
            tokio::spawn(old.end(signer, self.setup_timeout(), self.forgotten.clone()));
        }
        self.changed.notify_one();
        session
    }
}
