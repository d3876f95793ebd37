//! Keeps an egress entry supplied with a remote server's address and a key.
//!
//! Start at [`EgressSessions::session_for`] and [`EgressSessions::maintain`].

pub mod kx;
mod lifetime;
pub mod negotiation;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{Mutex, Notify, watch};
use tokio::time::{Instant, sleep, sleep_until, timeout, timeout_at};

pub use self::lifetime::SessionLifetime;
use crate::egress::kx::KxResolver;
use crate::metrics::EgressMetrics;
use crate::proxy::{
    AwaitingSession, Cause, EgressListenerState, EgressSession, Failure, Proxy, RemoteServer,
    Report, Rules,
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
        EgressListenerState {
            listen: self.listen,
            session: self.usable(&self.proxy.rules()).map(|lifetime| lifetime.session.clone()),
        }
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
            if timeout(self.setup_timeout(), forgotten.wait_for(|name| *name == rejected))
                .await
                .is_err()
            {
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
                let same = |lifetime: &Arc<SessionLifetime>| {
                    egress
                        .session
                        .as_ref()
                        .is_some_and(|session| Arc::ptr_eq(session, &lifetime.session))
                };
                if let Some(lifetime) = self.current.load_full().filter(same)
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
            let lifetime = self.usable(&self.proxy.rules());
            let due = lifetime.as_ref().and_then(|lifetime| lifetime.renew_at);
            match (lifetime, due) {
                (Some(lifetime), _) if due.is_some_and(|due| due <= Instant::now()) => {
                    drop(self.renew(Some(&lifetime)).await)
                }
                (Some(lifetime), _) if lifetime.may_have_moved.swap(false, Ordering::Relaxed) => {
                    if !lifetime
                        .is_server_reachable(
                            &self.proxy.rules(),
                            &self.kx_resolver,
                            self.setup_timeout(),
                        )
                        .await
                    {
                        let _ = self.renew(Some(&lifetime)).await;
                    }
                    sleep(ATTEMPT_INTERVAL).await;
                }
                (Some(lifetime), _)
                    if matches!(lifetime.egress_config.remote, RemoteServer::Host(_)) =>
                {
                    let next = Instant::now() + LOOK_UP_INTERVAL;
                    let woken =
                        timeout_at(due.map_or(next, |due| due.min(next)), self.changed.notified());
                    if woken.await.is_err()
                        && lifetime.is_address_current(&self.proxy.rules(), &self.kx_resolver).await
                            == Some(false)
                    {
                        let _ = self.renew(Some(&lifetime)).await;
                    }
                }
                (_, Some(due)) => drop(timeout_at(due, self.changed.notified()).await),
                (_, None) => self.changed.notified().await,
            }
        }
    }

    /// The current session, unless it is rejected, too old, or made for other settings.
    fn usable(&self, rules: &Rules) -> Option<Arc<SessionLifetime>> {
        self.current.load_full().filter(|lifetime| {
            !lifetime.session.rejected.load(Ordering::Relaxed)
                && lifetime.is_in_time()
                && rules.egress_config(self.listen).is_some_and(|egress_config| {
                    egress_config.can_reuse_session_of(&lifetime.egress_config)
                })
        })
    }

    /// Marks the current session as rejected, if `key` is its negotiated key.
    fn reject(&self, key: &Name) {
        if let Some(lifetime) = self
            .current
            .load()
            .as_ref()
            .filter(|lifetime| lifetime.session.renewable && lifetime.session.key.name == *key)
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
        if let Some(lifetime) = self
            .usable(&self.proxy.rules())
            .filter(|lifetime| stale.is_none_or(|stale| !Arc::ptr_eq(stale, lifetime)))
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
        match SessionLifetime::begin(egress_config, &rules, &self.kx_resolver, self.setup_timeout())
            .await
        {
            Ok(lifetime) => Ok(self.install(lifetime)),
            Err(why) => {
                self.metrics.failed_renewals.inc();
                self.metrics.remote.up.set(0);
                if let Some(suppressed) =
                    stale.and_then(|_| self.log_limiter.admit(Instant::now().into()))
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
            let signer = if old.session.server == session.server { &session } else { &old.session }
                .key
                .clone();
            let forgotten = self.forgotten.clone();
            let timeout = self.setup_timeout();
            tokio::spawn(async move {
                while Arc::strong_count(&old.session) > 1 && old.is_in_time() {
                    sleep(Duration::from_millis(20)).await;
                }
                if old.session.rejected.load(Ordering::Relaxed)
                    && old.is_forgotten(signer.clone(), timeout).await
                {
                    forgotten.send_replace(Some(old.session.key.name.clone()));
                } else {
                    old.delete(signer, timeout).await;
                }
            });
        }
        self.changed.notify_one();
        session
    }
}
