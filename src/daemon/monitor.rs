//! Probes the server for readiness, for the upstream keys, and for whether passthrough is safe.
//!
//! Start at [`run`].

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::time::sleep;

use crate::admin::{InterceptionStatus, Readiness};
use crate::config::Upstream;
use crate::health::Outage;
use crate::probe::{BadSignature, Probe};
use crate::proxy::UpstreamError;
use crate::service::Service;
use crate::wire::Name;

const INTERVAL: Duration = Duration::from_secs(1);

/// The interval while the server is down. It is short, so that a pod is ready soon after its
/// server.
const INTERVAL_WHILE_DOWN: Duration = Duration::from_millis(200);

/// The interval of the probes with a TSIG. They are rarer, as they leave a line in the server's
/// log.
const TSIG_INTERVAL: Duration = Duration::from_secs(15);

/// Probes the server for ever, and publishes the result in `readiness`.
pub(super) async fn run(
    service: Arc<Service>,
    readiness: watch::Sender<Readiness>,
    interception: watch::Receiver<InterceptionStatus>,
) {
    let mut monitor = UpstreamMonitor {
        service: &service,
        upstream: service.upstream.clone(),
        keys: Vec::new(),
        key_errors: HashMap::new(),
        passthrough: None,
        has_answered: false,
    };
    let mut next_tsig_probe = Instant::now();
    let mut probed = Arc::downgrade(&service.proxy.rules());
    loop {
        // A reload may bring other upstream or passthrough keys.
        let rules = Arc::downgrade(&service.proxy.rules());
        if !std::mem::replace(&mut probed, rules).ptr_eq(&probed) {
            next_tsig_probe = Instant::now();
        }
        monitor.follow_settings(interception.borrow().server);
        let state = monitor.check_liveness().await;
        service.upstream_metrics.up.set(state.is_ok().into());
        let was_up = *readiness.borrow() == Readiness::Ready;
        if state.is_err() {
            // What comes back up may be another server.
            monitor.set_passthrough(false);
            next_tsig_probe = Instant::now();
        } else if Instant::now() >= next_tsig_probe {
            monitor.check_passthrough().await;
        }
        let state = state.map_or_else(Readiness::UpstreamDown, |_| Readiness::Ready);
        if readiness.send_replace(state) != state {
            match state {
                Readiness::UpstreamDown(error) if was_up => tracing::error!("upstream {error}"),
                Readiness::UpstreamDown(error) => tracing::warn!("waiting: upstream {error}"),
                _ => tracing::info!("upstream answers"),
            }
        }
        if state == Readiness::Ready && Instant::now() >= next_tsig_probe {
            monitor.check_keys().await;
            next_tsig_probe = Instant::now() + TSIG_INTERVAL;
        }
        sleep(if state == Readiness::Ready { INTERVAL } else { INTERVAL_WHILE_DOWN }).await;
    }
}

/// Remembers the last results, so that only changes are logged.
struct UpstreamMonitor<'a> {
    service: &'a Service,
    /// The service's upstream, with the address at which interception has found the server.
    upstream: Upstream,
    keys: Vec<Name>,
    key_errors: HashMap<Name, UpstreamError>,
    passthrough: Option<bool>,
    /// Whether the server at this address has ever answered a probe.
    has_answered: bool,
}

impl UpstreamMonitor<'_> {
    /// Takes up a reload, and the address at which interception has found the server.
    fn follow_settings(&mut self, intercepted: SocketAddr) {
        let mut upstream = self.service.config.load().upstream.clone();
        if upstream.intercept.is_some() {
            upstream.address = intercepted;
        }
        self.has_answered &= upstream.address == self.upstream.address;
        self.upstream = upstream;
    }

    /// Probes the server, and tells the transports the result. A reply to a client counts too, so
    /// clients who keep the probes from the server cannot make it look down.
    async fn check_liveness(&mut self) -> Result<(), UpstreamError> {
        let (loop_detector, health) = (&self.service.proxy.loop_detector, &self.service.health);
        let (probe, began) = (Probe { upstream: &self.upstream, zone: None }, Instant::now());
        let result = probe.is_alive(&loop_detector.next_probe_option()).await;
        if loop_detector.finish_probe() {
            return Err(UpstreamError::Loop);
        }
        match result {
            Ok(()) => {
                self.has_answered = true;
                health.note_reply(Instant::now());
            }
            Err(_) if health.has_replied_since(began) => {}
            Err(error) => {
                // A server that has never answered a probe may just ignore its question.
                let is_sure = self.has_answered || matches!(error, UpstreamError::Unreachable(_));
                let holds_updates = is_sure && !self.upstream.authorizes;
                health.note_outage(Outage { error, seen: Instant::now(), holds_updates });
                return Err(error);
            }
        }
        Ok(())
    }

    async fn check_keys(&mut self) {
        let rules = self.service.proxy.rules();
        let probe = Probe::new(&self.upstream, &rules);
        let keys = rules.upstream_keys();
        // A reload may have dropped a key, whose last result must not stand for ever.
        for old in
            std::mem::replace(&mut self.keys, keys.iter().map(|key| key.name.clone()).collect())
        {
            if !self.keys.contains(&old) {
                self.key_errors.remove(&old);
                let _ = self
                    .service
                    .metrics
                    .upstream_key_accepted
                    .remove_label_values(&[old.to_string()]);
            }
        }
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
            let accepted = self
                .service
                .metrics
                .upstream_key_accepted
                .with_label_values(&[key.owner.identity.as_str()]);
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

    async fn check_passthrough(&mut self) {
        let rules = self.service.proxy.rules();
        let probe = Probe::new(&self.upstream, &rules);
        if !rules.policy.has_passthrough() {
            return self.set_passthrough(false);
        }
        let verifies = matches!(
            probe.bad_signature(rules.policy.passthrough_sample()).await,
            Ok(BadSignature::Rejected { .. })
        );
        self.set_passthrough(verifies);
        match (self.passthrough.replace(verifies) != Some(verifies), verifies) {
            (true, true) => {
                tracing::info!("upstream rejects a bad TSIG, so passthrough is in force")
            }
            (true, false) => {
                tracing::error!("upstream does not reject a bad TSIG, so passthrough is suspended")
            }
            (false, _) => {}
        }
    }

    fn set_passthrough(&self, active: bool) {
        self.service.proxy.set_upstream_verifies(active);
        self.service.metrics.passthrough_active.set(active.into());
    }
}
