//! Runs interception: opens a listener for each of the server's ports, and checks the host twice a
//! second. Start at [`InterceptionClaim::acquire`].

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use socket2::Type;
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::listeners::ListenerTasks;
use super::watchdog;
use crate::config::InterceptSettings;
use crate::intercept::{Error, InterceptInput, InterceptUpdate, Interceptor, ProxyPorts, reserve};
use crate::metrics::InterceptMetrics;
use crate::net::Listeners;
use crate::net::service::Service;
use crate::proxy::{Cause, Rules};
use crate::upstream::paths::{self, InterceptionStatus};
use crate::upstream::probe::{BadSignature, Probe};
use crate::util::sync::lock;

const INTERVAL: Duration = Duration::from_millis(500);

/// The interval while no server is found. It is shorter, because a server that has restarted serves
/// nobody until the proxy has seen it.
const INTERVAL_WITHOUT_SERVER: Duration = Duration::from_millis(100);

/// The lease is renewed only if the workers were seen to move this lately.
const RECENT_PROGRESS: Duration = watchdog::INTERVAL.saturating_add(Duration::from_millis(250));

/// The time for a TCP handshake with the proxy to finish before the proxy's listeners close.
const HANDOVER: Duration = Duration::from_millis(100);

/// How long a proxy waits for its predecessor to make way, and how often each looks at the other.
const PATIENCE: Duration = Duration::from_secs(2);
const SUCCESSION_POLL: Duration = Duration::from_millis(10);

const BIND_ATTEMPTS: usize = 8;

/// How many endpoints a log line names.
const MAX_LISTED: usize = 32;

/// The right to intercept for a server, before the proxy is able to.
pub(super) struct InterceptionClaim(Interceptor);

impl InterceptionClaim {
    /// Returns once no other proxy intercepts for the server. One that was stopping has by then let go
    /// of the store and the side port.
    pub(super) async fn acquire(settings: InterceptSettings, rules: &Rules) -> io::Result<Self> {
        let mut interceptor =
            Interceptor::new(settings, &rules.policy.server.listeners).map_err(io::Error::other)?;
        let deadline = Instant::now() + PATIENCE;
        loop {
            let may_wait = Instant::now() < deadline;
            match interceptor.check_alone() {
                // A predecessor serves no endpoint while the server is down.
                Ok(()) if may_wait && interceptor.awaits_predecessor() => {}
                Ok(()) => return Ok(Self(interceptor)),
                Err(Error::Taken(_)) if may_wait => {}
                Err(error) => return Err(io::Error::other(error)),
            }
            sleep(SUCCESSION_POLL).await;
        }
    }

    /// Calls `bind` until it works, for as long as a predecessor may need to close its listeners.
    pub(super) async fn retry<T>(&mut self, bind: impl Fn() -> io::Result<T>) -> io::Result<T> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let may_retry = self.0.has_predecessor() && Instant::now() < deadline;
            match bind() {
                Err(_) if may_retry => sleep(SUCCESSION_POLL).await,
                result => return result,
            }
        }
    }

    /// Begins to intercept. `upstream_ports` are the ports from which the workers of the `listen`
    /// addresses ask the server.
    pub(super) fn start(
        self,
        service: Arc<Service>,
        serving: ListenerTasks,
        upstream_ports: &[u16],
        status: watch::Sender<InterceptionStatus>,
    ) -> io::Result<RunningInterception> {
        let Self(mut interceptor) = self;
        interceptor.add_upstream_ports(upstream_ports).map_err(io::Error::other)?;
        let mut counter = interceptor.direct_query_counter();
        let metrics = service.metrics.add_interception(move || counter.read().ok());
        let changes = status.subscribe();
        let mut state = InterceptionState {
            interceptor,
            metrics: metrics.map_err(io::Error::other)?,
            service: service.clone(),
            serving,
            status,
            unidentified: None,
            is_stopping: false,
        };
        match state.update() {
            // The server may well start after the proxy.
            result @ Err(Error::NoServer(_) | Error::OnlyLoopback(_)) => state.report(result),
            Err(error) if state.interceptor.served().is_empty() => {
                return Err(io::Error::other(error));
            }
            result => state.report(result),
        }
        let shared = InterceptionHandle(Arc::new(Mutex::new(Some(state))));
        tokio::spawn(shared.clone().keep_updating());
        tokio::spawn(shared.clone().keep_identifying(service, changes));
        Ok(RunningInterception(shared))
    }
}

/// Interception lasts until this is dropped.
pub(super) struct RunningInterception(InterceptionHandle);

impl RunningInterception {
    pub(super) fn handle(&self) -> InterceptionHandle {
        self.0.clone()
    }

    pub(super) async fn announce_stop(&self) {
        self.change(|state| state.interceptor.announce_stop()).await;
    }

    /// Waits until a later proxy for the same server is ready to take over.
    pub(super) async fn await_successor(&self) {
        while self.0.with(|state| state.interceptor.has_successor()).await == Some(false) {
            sleep(SUCCESSION_POLL).await;
        }
    }

    /// Leaves new requests and connections to the server.
    pub(super) async fn hand_over(&self) {
        self.change(|state| {
            state.is_stopping = true;
            state.publish(Some("shutting down".into()));
            state.interceptor.hand_over()
        })
        .await;
        sleep(HANDOVER).await;
        self.change(|state| state.interceptor.begin_draining()).await;
    }

    /// Lets a successor take over, while this proxy finishes its own connections.
    pub(super) async fn make_way(&self) {
        self.change(|state| state.interceptor.make_way()).await;
    }

    /// Takes the rules off the ports of the UDP workers, once those have ended.
    pub(super) async fn release_udp_ports(&self) {
        self.change(|state| state.interceptor.release_udp_ports()).await;
    }

    /// Waits until the kernel has delivered what the proxy wrote to its clients.
    pub(super) async fn flush(&self) {
        while self.0.with(|state| state.interceptor.is_sending()).await == Some(true) {
            sleep(HANDOVER).await;
        }
    }

    async fn change(&self, change: fn(&mut InterceptionState) -> Result<(), Error>) {
        if let Some(Err(error)) = self.0.with(change).await {
            tracing::error!("{error}");
        }
    }
}

impl Drop for RunningInterception {
    fn drop(&mut self) {
        lock(&self.0.0).take();
    }
}

/// Gives access to the state of interception, for as long as that runs.
#[derive(Clone)]
pub(super) struct InterceptionHandle(Arc<Mutex<Option<InterceptionState>>>);

impl InterceptionHandle {
    /// Brings the kernel's rules up to date, and returns when that should next be done.
    pub(super) async fn update(&self) -> Option<Duration> {
        self.with(|state| {
            if state.is_stopping {
                if state.is_working() {
                    let _ = state.interceptor.renew_lease();
                    state.service.paths.set_lease_end(state.interceptor.lease_end());
                }
                return INTERVAL;
            }
            let result = state.update();
            let has_server = !matches!(result, Err(Error::NoServer(_)));
            state.report(result);
            if has_server { INTERVAL } else { INTERVAL_WITHOUT_SERVER }
        })
        .await
    }

    async fn keep_updating(self) {
        while let Some(interval) = self.update().await {
            sleep(interval).await;
        }
    }

    /// Asks each program that is only guessed to be the BIND of `named.conf` whether it is.
    ///
    /// BIND is down, dnsmasq has its addresses, and the proxy may not see who owns a socket. BIND
    /// always rejects a bad TSIG, which other daemons on port 53 overlook.
    async fn keep_identifying(
        self,
        service: Arc<Service>,
        mut status: watch::Receiver<InterceptionStatus>,
    ) {
        let mut asked = None;
        while let Some(unidentified) = self.with(|state| state.unidentified).await {
            if let Some((inode, address)) = unidentified.filter(|&it| asked != Some(it)) {
                asked = unidentified;
                let probe = Probe::new(&service.upstream, address.into(), &service.proxy.rules());
                if let Ok(BadSignature::Overlooked(_)) = probe.bad_signature(None).await {
                    self.with(move |state| state.interceptor.finder.rule_out(inode)).await;
                    self.update().await;
                }
            }
            let _ = status.changed().await;
        }
    }

    /// Runs `work`, which may block, on another thread. There is no result once interception has ended.
    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut InterceptionState) -> T + Send + 'static,
    ) -> Option<T> {
        let state = self.0.clone();
        spawn_blocking(move || lock(&state).as_mut().map(work)).await.ok()?
    }
}

struct InterceptionState {
    interceptor: Interceptor,
    service: Arc<Service>,
    serving: ListenerTasks,
    metrics: InterceptMetrics,
    status: watch::Sender<InterceptionStatus>,
    /// The inode and the address of a socket of the server's, if the proxy cannot see that it is BIND's.
    unidentified: Option<(u32, SocketAddr)>,
    is_stopping: bool,
}

impl InterceptionState {
    fn is_working(&self) -> bool {
        self.serving.watchdog.last_progress().borrow().elapsed() < RECENT_PROGRESS
    }

    fn update(&mut self) -> Result<(), Error> {
        let rules = self.service.proxy.rules();
        let config = self.service.config.load_full();
        let input = InterceptInput {
            listeners: &rules.policy.server.listeners,
            direct_queries: config.upstream.direct_queries,
            guards_notify: rules.policy.may_refuse_unsigned_notify(),
            is_working: self.is_working(),
            suspects: self.service.paths.take_suspects(),
        };
        let listen = |port| listen(&self.service, &self.serving, config.workers, port);
        let mut progress = InterceptUpdate::default();
        let result = self.interceptor.update(input, listen, &mut progress);
        self.service.paths.set_lease_end(self.interceptor.lease_end());
        self.report_progress(&progress);
        self.report_blocked_paths();
        result
    }

    fn report_progress(&mut self, progress: &InterceptUpdate) {
        let InterceptUpdate { survey, changed, resumed, restored } = progress;
        if *resumed {
            tracing::warn!("taking over again: interception had lapsed while the proxy hung");
            self.metrics.lapses.inc();
        }
        if *restored {
            tracing::warn!(
                "restored the table of upstream.fail_closed, which had been removed or replaced"
            );
            self.metrics.restored.inc();
        }
        let served = self.interceptor.served();
        self.metrics.endpoints.set(served.len() as i64);
        if *changed {
            let listed: Vec<_> = served.iter().take(MAX_LISTED).map(ToString::to_string).collect();
            let server = survey.server.as_ref().map(tracing::field::display);
            tracing::info!(server, count = served.len(), endpoints = %listed.join(","), "intercepting");
        }
        self.unidentified = survey.unidentified.zip(survey.probe_address);
        self.status.send_if_modified(|status| {
            status.server = survey.probe_address.or(status.server);
            *changed
        });
    }

    /// Tells the transports which paths are blocked, and logs those that are new.
    fn report_blocked_paths(&self) {
        let before = self.service.paths.blocked();
        let now = self.interceptor.blocked_paths();
        if *before == now {
            return;
        }
        if let Some(text) = paths::describe_blocked(now.clients.difference(&before.clients)) {
            tracing::warn!(cause = <&str>::from(Cause::PathBlocked), "{text}");
        }
        self.metrics.blocked_paths.set(now.clients.len() as i64);
        self.service.paths.set_blocked(now);
    }

    /// Logs a change in whether all the server's traffic passes through the proxy.
    fn report(&self, result: Result<(), Error>) {
        let inactive_reason = result.err().map(|error| format!("not intercepting: {error}"));
        match &inactive_reason {
            _ if self.status.borrow().inactive_reason == inactive_reason => return,
            Some(inactive_reason) => tracing::error!("{inactive_reason}"),
            None => tracing::info!("the server's traffic passes through us"),
        }
        self.publish(inactive_reason);
    }

    fn publish(&self, inactive_reason: Option<String>) {
        self.metrics.active.set(inactive_reason.is_none().into());
        self.status.send_modify(|status| status.inactive_reason = inactive_reason);
    }
}

/// Serves on a port that the kernel picks, and forwards to `port` at the address that was asked.
fn listen(
    main: &Service,
    serving: &ListenerTasks,
    workers: usize,
    port: u16,
) -> io::Result<ProxyPorts> {
    // A socket for IPv4 alone takes less CPU than one for both families.
    let mut wildcards = vec![IpAddr::from(Ipv4Addr::UNSPECIFIED), Ipv6Addr::UNSPECIFIED.into()];
    wildcards.retain(|&any| any.is_ipv4() || TcpListener::bind((any, 0)).is_ok());
    let bind = || {
        let (reservation, port) = reserve(Type::STREAM, 0)?;
        let addresses: Vec<_> =
            wildcards.iter().map(|&any| SocketAddr::new(any, port).into()).collect();
        io::Result::Ok((reservation, Listeners::bind(&addresses, workers)?))
    };
    // The kernel picks a port that is free for TCP, but it may be taken for UDP.
    let mut bound = bind();
    for _ in 1..BIND_ATTEMPTS {
        bound = bound.or_else(|_| bind());
    }
    let (reservation, listeners) = bound?;
    let listener = listeners.bound[0].address.port();
    let upstream_ports = serving.serve(Arc::new(main.for_intercepted_port(port)), listeners)?;
    Ok(ProxyPorts { listener, reservation, upstream_ports })
}
