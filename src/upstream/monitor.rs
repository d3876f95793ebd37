//! Probes the server for readiness, for the upstream keys, and for whether passthrough is safe.
//!
//! Start at [`run`].

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::failover::Failover;
use super::health::{Outage, OutageEffect};
use super::paths::InterceptionStatus;
use super::probe::{BadSignature, Probe};
use super::watched::WatchedServer;
use crate::config::Upstream;
use crate::proxy::{Rules, Transport, UpstreamError};
use crate::wire::Name;

/// How long the server may be silent before it is probed, while a request waits for it or another
/// server could take its place.
const INTERVAL: Duration = Duration::from_secs(1);

/// Each probe is a line in the server's query log, so an idle server is probed less often. It may be
/// silent this long while someone asks for its health, and longer still while nobody does.
const INTERVAL_WHILE_ASKED: Duration = Duration::from_secs(5);
const INTERVAL_WHILE_IDLE: Duration = Duration::from_secs(60);

/// The interval while the server is down. It is short, so that a pod is ready soon after its
/// server.
const INTERVAL_WHILE_DOWN: Duration = Duration::from_millis(200);

/// The interval of the probes with a TSIG. It is longer while the server accepts every key, unless
/// requests depend on its rejecting a bad TSIG.
const TSIG_INTERVAL: Duration = Duration::from_secs(15);
const TSIG_INTERVAL_WHILE_WELL: Duration = Duration::from_secs(60);

/// What the probes have found out about the server, for `/readyz`.
#[derive(Clone, PartialEq)]
pub enum Readiness {
    Starting,
    Ready,
    UpstreamDown(UpstreamError),
    /// The server answers, but has not loaded this zone of `upstream.ready_zones`.
    AwaitingZone(Name),
}

/// Probes the server for ever, and publishes the result in `readiness`.
pub async fn run(
    watched: WatchedServer,
    failover: Arc<Failover>,
    readiness: watch::Sender<Readiness>,
    interception: watch::Receiver<InterceptionStatus>,
) {
    let monitor = UpstreamMonitor {
        watched: &watched,
        interception,
        server: None,
        keys: Vec::new(),
        key_errors: HashMap::new(),
        passthrough: None,
        has_answered: false,
        next_tsig_probe: Instant::now(),
    };
    // In one task, no failover can come between the end of a probe and the use of its result.
    tokio::join!(monitor.run(readiness), failover.run(&watched));
}

/// Remembers the last results, so that only changes are logged.
struct UpstreamMonitor<'a> {
    watched: &'a WatchedServer,
    interception: watch::Receiver<InterceptionStatus>,
    /// The address that the results are about.
    server: Option<SocketAddr>,
    keys: Vec<Name>,
    key_errors: HashMap<Name, UpstreamError>,
    passthrough: Option<bool>,
    /// Whether the server at this address has ever answered a probe.
    has_answered: bool,
    next_tsig_probe: Instant,
}

impl UpstreamMonitor<'_> {
    async fn run(mut self, readiness: watch::Sender<Readiness>) {
        let mut version = 0;
        let mut is_requested = true;
        loop {
            let rules = self.watched.proxy.rules();
            let server = self.server_in_use();
            let has_moved = std::mem::replace(&mut self.server, server) != server;
            // A reload may bring other upstream or passthrough keys.
            if std::mem::replace(&mut version, rules.version) != rules.version || has_moved {
                self.next_tsig_probe = Instant::now();
            }
            self.has_answered &= !has_moved;
            let checks_liveness = is_requested || has_moved || self.has_been_silent(&rules);
            if self.probe(rules, checks_liveness, &readiness).await.is_none() {
                is_requested = true;
                continue;
            }
            sleep(INTERVAL_WHILE_DOWN).await;
            let is_ready = *readiness.borrow() == Readiness::Ready;
            let requested = self.watched.health.probe_requests.notified();
            is_requested =
                !is_ready || timeout(INTERVAL - INTERVAL_WHILE_DOWN, requested).await.is_ok();
        }
    }

    /// Whether no reply has shown for too long that the server is up.
    fn has_been_silent(&self, rules: &Rules) -> bool {
        let WatchedServer { health, upstream_metrics, .. } = self.watched;
        let is_waiting = |transport| upstream_metrics.in_flight(transport).get() > 0;
        let is_awaited = is_waiting(Transport::Udp) || is_waiting(Transport::Tcp);
        let interval = if is_awaited || !rules.upstream.servers().is_empty() {
            INTERVAL - INTERVAL_WHILE_DOWN
        } else if health.was_asked_within(2 * INTERVAL) {
            INTERVAL_WHILE_ASKED
        } else {
            INTERVAL_WHILE_IDLE
        };
        !health.has_replied_within(interval)
    }

    /// The address at which interception has found the server, or else the one that requests go to.
    fn server_in_use(&self) -> Option<SocketAddr> {
        self.interception.borrow().server.or_else(|| self.watched.proxy.rules().upstream.address())
    }

    /// Returns `result`, unless it is about an address that is no longer in use.
    fn if_current<T>(&self, result: T) -> Option<T> {
        (self.server_in_use() == self.server).then_some(result)
    }

    /// Makes the probes that are due. Returns `None` if the address has changed meanwhile.
    async fn probe(
        &mut self,
        rules: Arc<Rules>,
        checks_liveness: bool,
        readiness: &watch::Sender<Readiness>,
    ) -> Option<()> {
        let config = self.watched.config.load_full();
        let probe = self.server.map(|server| Probe::new(&config.upstream, server.into(), &rules));
        let state =
            if checks_liveness { self.check_liveness(&config.upstream).await? } else { Ok(()) };
        self.watched.upstream_metrics.up.set(state.is_ok().into());
        if let Err(error) = state {
            // What comes back up may be another server.
            if !self.is_pause(error) {
                self.set_passthrough(false);
            }
            self.next_tsig_probe = Instant::now();
        }
        let is_due = state.is_ok() && Instant::now() >= self.next_tsig_probe;
        let due = if is_due { probe.as_ref() } else { None };
        if let Some(probe) = &due {
            self.check_passthrough(probe, &rules).await?;
        }
        let was_ready = *readiness.borrow() == Readiness::Ready;
        let state = match (state, &probe) {
            (Err(error), _) => Readiness::UpstreamDown(error),
            (Ok(()), Some(probe)) if !was_ready => check_zones(probe).await,
            (Ok(()), _) => Readiness::Ready,
        };
        match (readiness.send_replace(state.clone()), state) {
            (before, state) if before == state => {}
            (_, Readiness::AwaitingZone(zone)) => {
                tracing::warn!(%zone, "waiting: upstream has not loaded a zone")
            }
            (Readiness::Ready, Readiness::UpstreamDown(error)) => {
                tracing::error!("upstream {error}")
            }
            (_, Readiness::UpstreamDown(error)) => tracing::warn!("waiting: upstream {error}"),
            _ => tracing::info!("upstream answers"),
        }
        if let Some(probe) = &due {
            self.check_keys(probe, &rules).await;
            let is_well = self.key_errors.is_empty() && !rules.policy.has_passthrough();
            let interval = if is_well { TSIG_INTERVAL_WHILE_WELL } else { TSIG_INTERVAL };
            self.next_tsig_probe = Instant::now() + interval;
        }
        Some(())
    }

    /// Whether `error` is only the silence of a server that authorizes. BIND answers nobody while it
    /// reloads many zones, and then answers all that it has been sent.
    fn is_pause(&self, error: UpstreamError) -> bool {
        self.watched.config.load().upstream.authorizes() && error == UpstreamError::Timeout
    }

    /// Probes the server, and tells the transports the result. A reply to a client counts too, so
    /// clients who keep the probes from the server cannot make it look down.
    async fn check_liveness(&mut self, upstream: &Upstream) -> Option<Result<(), UpstreamError>> {
        let loop_detector = &self.watched.proxy.loop_detector;
        let health = &self.watched.health;
        let probe = self.server.map(|server| Probe { upstream, server: server.into(), zone: None });
        let began = Instant::now();
        let result = match probe {
            Some(probe) => self.if_current(probe.is_alive_elsewhere(loop_detector).await)?,
            None => Err(UpstreamError::NoAddress),
        };
        loop_detector.set_looping(result == Err(UpstreamError::Loop));
        let Err(error) = result else {
            self.has_answered = true;
            health.note_reply(Instant::now());
            return Some(Ok(()));
        };
        if error != UpstreamError::Loop && health.has_replied_since(began) {
            return Some(Ok(()));
        }
        // A server that has never answered a probe may just ignore its question.
        let is_sure = self.has_answered || matches!(error, UpstreamError::Unreachable(_));
        let effect = if self.has_answered && self.is_pause(error) {
            OutageEffect::ExtendsWaits
        } else if upstream.authorizes() {
            OutageEffect::None
        } else if is_sure {
            OutageEffect::HoldsUpdates
        } else if upstream.only_address().is_none() {
            OutageEffect::EndsQueries
        } else {
            OutageEffect::None
        };
        health.note_outage(Outage { error, seen: Instant::now(), effect });
        Some(Err(error))
    }

    async fn check_keys(&mut self, probe: &Probe<'_>, rules: &Rules) {
        let keys = rules.upstream_keys();
        let gauges = &self.watched.metrics.upstream_key_accepted;
        // A reload may have dropped a key, whose last result must not stand for ever.
        let names: Vec<_> = keys.iter().map(|key| key.name.clone()).collect();
        for old in self.keys.iter().filter(|old| !names.contains(old)) {
            self.key_errors.remove(old);
            let _ = gauges.remove_label_values(&[old.to_string()]);
        }
        self.keys = names;
        for key in keys {
            let result = probe.accepts(&key).await;
            if let Err(error) = result
                && probe.is_inconclusive(error)
            {
                if self.key_errors.insert(key.name.clone(), error).is_none() {
                    tracing::warn!(key = %key.name, "upstream {error}, or need upstream.probe_zone");
                }
                continue;
            }
            let accepted = gauges.with_label_values(&[key.owner.identity.as_str()]);
            accepted.set(result.is_ok().into());
            match result {
                Ok(_) if self.key_errors.remove(&key.name).is_some() => {
                    tracing::info!(key = %key.name, "upstream accepts our key")
                }
                Err(error) if self.key_errors.insert(key.name.clone(), error) != Some(error) => {
                    tracing::error!(key = %key.name, "upstream {error}");
                }
                _ => {}
            }
        }
    }

    async fn check_passthrough(&mut self, probe: &Probe<'_>, rules: &Rules) -> Option<()> {
        if !rules.policy.has_passthrough() {
            self.set_passthrough(false);
            return Some(());
        }
        let result =
            self.if_current(probe.bad_signature(rules.policy.passthrough_sample()).await)?;
        if self.passthrough == Some(true) && result.as_ref().is_err_and(|&it| self.is_pause(it)) {
            return Some(());
        }
        let verifies = matches!(result, Ok(BadSignature::Rejected { .. }));
        self.set_passthrough(verifies);
        let has_changed = self.passthrough.replace(verifies) != Some(verifies);
        if has_changed && verifies {
            tracing::info!("upstream rejects a bad TSIG, so passthrough is in force");
        } else if has_changed {
            tracing::error!("upstream does not reject a bad TSIG, so passthrough is suspended");
        }
        Some(())
    }

    fn set_passthrough(&self, active: bool) {
        let intercepts = self.watched.config.load().upstream.intercept().is_some();
        let address = if intercepts { None } else { self.server };
        self.watched.proxy.set_upstream_verifies(address, active);
        self.watched.metrics.passthrough_active.set(active.into());
    }
}

/// Finds the first of `upstream.ready_zones` that the server has not loaded.
async fn check_zones(probe: &Probe<'_>) -> Readiness {
    for zone in &probe.upstream.ready_zones {
        if !probe.has_loaded(zone).await {
            return Readiness::AwaitingZone(zone.clone());
        }
    }
    Readiness::Ready
}
