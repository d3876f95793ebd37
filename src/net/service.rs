//! Everything that a transport needs to serve requests. Start at [`Service::admit`].

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;

use super::deferred::{Direction, TaskQueue, TaskRunner};
use super::is_update;
use super::server_slots::ServerSlots;
use crate::config::{Config, ConnectionLimits, Deployment, Limits, Upstream};
use crate::egress::EgressSessions;
use crate::metrics::{Metrics, UpstreamMetrics};
use crate::policy::Operation;
use crate::proxy::replay::ReplayKey;
use crate::proxy::{
    Exchange, Failure, Peer, Proxy, Report, ServerPath, Transport, UpstreamError, Verdict,
};
use crate::store::{Store, UsageStore};
use crate::upstream::client_address::RequestEndpoints;
use crate::upstream::health::{Outage, OutageEffect, ServerHealth};
use crate::upstream::paths::{ClientPath, PathReports};
use crate::upstream::watched::WatchedServer;
use crate::util::share::{Party, SharePermit, SharePool};
use crate::util::time::Timestamp;
use crate::wire::{Flags, Frames};

/// How long a server that has paused gets to answer what was queued for it.
const WAIT_AFTER_PAUSE: Duration = Duration::from_secs(5);

/// The state that the workers and connections of one set of listeners share.
///
/// There is one service for the `listen` addresses, one for each intercepted port and one for each
/// egress entry.
#[derive(Clone)]
pub struct Service {
    pub proxy: Arc<Proxy>,
    pub metrics: Arc<Metrics>,
    /// The settings in force, which a reload replaces.
    pub config: Arc<ArcSwap<Config>>,
    /// How this service reaches its server. Each request brings its own timeout and, without
    /// interception, its own address.
    pub upstream: Upstream,
    pub paths: Arc<PathReports>,
    usage: Arc<UsageStore>,
    pub(super) tasks: Arc<TaskRunner>,
    pub(super) health: Arc<ServerHealth>,
    pub(super) upstream_metrics: UpstreamMetrics,
    pub(super) slots: Arc<ServerSlots>,
    /// Counts the verified updates that the server has.
    update_places: SharePool,
}

impl Service {
    /// The service for the `listen` addresses, from which the others are made.
    pub fn new(
        server: WatchedServer,
        store: Arc<Store>,
        usage: Arc<UsageStore>,
        queue: Arc<TaskQueue>,
    ) -> Self {
        let WatchedServer { proxy, config, health, metrics, upstream_metrics } = server;
        let upstream = config.load().upstream.clone();
        let tasks = TaskRunner {
            proxy: proxy.clone(),
            store,
            queue,
            health: health.clone(),
            kx_resolver: Arc::default(),
            direction: Direction::Inbound,
        };
        Self {
            tasks: Arc::new(tasks),
            slots: Arc::new(ServerSlots::new(metrics.tcp_evictions.clone())),
            paths: Arc::default(),
            update_places: SharePool::default(),
            usage,
            proxy,
            metrics,
            config,
            upstream,
            health,
            upstream_metrics,
        }
    }

    /// A service for the requests that the kernel redirects from one `port` of the server's.
    #[cfg_attr(not(target_os = "linux"), expect(dead_code))]
    pub fn for_intercepted_port(&self, port: u16) -> Self {
        let mut service = self.clone();
        if let Deployment::Intercepting { settings, is_redirected, .. } =
            &mut service.upstream.deployment
        {
            settings.address.set_port(port);
            *is_redirected = true;
        }
        service
    }

    /// A service for the egress entry at `listen`, and the entry's sessions. It shares this service's
    /// keys, store and queues, but not the limits of its server.
    pub fn for_egress(
        &self,
        listen: SocketAddr,
    ) -> prometheus::Result<(Self, Arc<EgressSessions>)> {
        let metrics = self.metrics.add_egress(listen)?;
        let resolver = self.tasks.kx_resolver.clone();
        let egress = Arc::new(EgressSessions::new(listen, self.proxy.clone(), resolver, metrics));
        let service = Self {
            upstream: Upstream::plain(self.upstream.timeout),
            health: egress.health.clone(),
            slots: Arc::new(ServerSlots::new(self.metrics.tcp_evictions.clone())),
            update_places: SharePool::default(),
            upstream_metrics: egress.metrics.remote.clone(),
            tasks: Arc::new(self.tasks.for_egress(egress.clone())),
            ..self.clone()
        };
        Ok((service, egress))
    }

    /// Decides what becomes of a request. The proxy's own reply, if any, is added to `replies`.
    pub fn admit(&self, request: &[u8], peer: Peer, now: Now, replies: &mut Frames) -> Verdict {
        if is_update(request)
            && let Err(failure) = self.check_lease()
        {
            return Verdict::Done(Report::of_unread(peer, failure));
        }
        let egress = match &self.tasks.direction {
            Direction::Inbound => None,
            Direction::Egress(egress) => Some(egress.listener_state()),
        };
        let verdict = self.proxy.admit(request, peer, egress, now.wall, replies);
        self.tasks.hold_if_down(verdict, now.instant)
    }

    /// Checks that an update which has waited in the proxy may still go to the server.
    ///
    /// A client adds a record while the proxy hangs. After the lapse it tries again at the server, and later
    /// deletes the record. The copy in the proxy's queue must not bring the record back.
    pub fn check_lease(&self) -> Result<(), Failure> {
        if self.upstream.is_redirected() && self.paths.has_lapsed() {
            return Err(Failure::Shed("the update was queued while the proxy hung"));
        }
        Ok(())
    }

    /// Tells the replay cache, the record of use, the metrics and the logs of a request that has ended.
    pub fn record(&self, report: &Report) {
        record(report, &self.proxy, &self.metrics, |key, answer| {
            self.tasks.record_answer(key, answer)
        });
        if report.request.details.announces_key
            && let Some(name) = report.request.key_name()
        {
            self.usage.announce(name);
        }
        if let Direction::Egress(egress) = &self.tasks.direction
            && !report.request.details.is_late
        {
            egress.observe(report);
        }
    }

    /// The server that `exchange` goes to.
    pub fn destination(&self, exchange: &Exchange) -> Result<ServerPath, UpstreamError> {
        let intercepted = || Some(self.upstream.intercept()?.address.into());
        exchange.destination().server.clone().or_else(intercepted).ok_or(UpstreamError::NoAddress)
    }

    /// The path of a request between these ends, if the server's traffic is intercepted.
    pub fn path(&self, origin: RequestEndpoints, transport: Transport) -> Option<ClientPath> {
        let server = origin.server(self.upstream.intercept()?.address, &self.upstream);
        Some(ClientPath { client: origin.client.ip().to_canonical(), server, transport })
    }

    pub fn limits(&self) -> Limits {
        self.config.load().limits
    }

    /// The limits for a client's connection to the server.
    pub fn connection_limits(&self) -> ConnectionLimits {
        let limits = self.limits();
        if self.upstream.authorizes() { limits.paired } else { limits.pooled }
    }

    /// How long a request may wait while only the server can end the wait. Without this, each request's
    /// own timeout applies.
    pub fn patience(&self) -> Option<Duration> {
        if self.upstream.authorizes() { self.config.load().upstream.patience } else { None }
    }

    /// The patience that applies to datagrams too, because the server has paused. It answers what was queued
    /// for it when it goes on.
    pub fn patience_in_pause(&self) -> Option<Duration> {
        if self.health.has_paused_within(WAIT_AFTER_PAUSE) { self.patience() } else { None }
    }

    /// Takes a place in the server's `update-quota` for a verified update, if one is free.
    ///
    /// The last quarter of the quota is for unverified updates, and those that bypass the proxy.
    pub fn take_update_place(&self, source: UpdateSource) -> Option<SharePermit> {
        let quota = self.limits().server_updates;
        self.update_places.try_take(source.0, 1, quota - quota / 4)
    }

    /// Counts a request that has got no reply. One that is ended before its `deadline` is no new sign of
    /// an outage.
    pub fn note_timeout(&self, sent: Instant, deadline: Instant, now: Instant) {
        self.upstream_metrics.timeouts.inc();
        if deadline <= now {
            self.note_outage(UpstreamError::Timeout, sent, now);
        }
    }

    /// Takes note of a sign that the server is down. The upstream is probed at once, and an egress
    /// entry's server counts as down.
    pub fn note_outage(&self, error: UpstreamError, sent: Instant, now: Instant) {
        if self.health.has_replied_since(sent) {
            return;
        }
        let outage = Outage { error, seen: now, effect: OutageEffect::EndsQueries };
        match self.tasks.direction {
            Direction::Egress(_) => self.health.note_outage(outage),
            Direction::Inbound => self.health.probe_requests.notify_one(),
        }
    }
}

/// The part of [`Service::record`] that needs no runtime. `save_answer` gives the replay guard an update's answer.
pub fn record(
    report: &Report,
    proxy: &Proxy,
    metrics: &Metrics,
    save_answer: impl FnOnce(ReplayKey, Option<Flags>),
) {
    let is_late = report.request.details.is_late;
    if is_late && report.result.is_err() {
        return;
    }
    if let Some((key, answer)) = report.replay_answer() {
        save_answer(key, answer);
    }
    if is_late {
        return metrics.record_late_reply(report);
    }
    metrics.record(report);
    proxy.count_uses(report);
}

/// The updates of one sender to one zone. They keep their order, and have a part of the sender's share of the
/// server's quota. A zone whose updates are slow, as when its primary is down, then holds up no other.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct UpdateSource(Party);

impl UpdateSource {
    /// There is no result for a request that is not a verified update.
    pub fn of(exchange: &Exchange) -> Option<Self> {
        if exchange.operation() != Operation::Update || !exchange.party().is_verified() {
            return None;
        }
        let zone = exchange.request().question.as_ref().map(|zone| &zone.name);
        Some(Self(exchange.party().about(zone)))
    }
}

/// A reading of both clocks, taken once for a batch of work.
#[derive(Clone, Copy)]
pub struct Now {
    /// The wall clock, for signatures.
    pub wall: Timestamp,
    /// The monotonic clock, for deadlines.
    pub instant: Instant,
}

impl Now {
    pub fn read() -> Self {
        Self { wall: Timestamp::now(), instant: Instant::now() }
    }
}
