//! Runs interception: opens a listener for each of the server's ports, and checks the host twice a
//! second. Start at [`RunningInterception::start`].

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::listeners::ListenerTasks;
use crate::admin::InterceptionStatus;
use crate::config::InterceptSettings;
use crate::intercept::{Error, InterceptUpdate, Interceptor, ProxyPorts};
use crate::metrics::InterceptMetrics;
use crate::net::Listeners;
use crate::service::Service;
use crate::sync::lock;

const INTERVAL: Duration = Duration::from_millis(500);

/// The interval while no server is found. It is shorter, because a server that has restarted serves
/// nobody until the proxy has seen it.
const INTERVAL_WITHOUT_SERVER: Duration = Duration::from_millis(100);

/// The time for a TCP handshake with the proxy to finish before the proxy's listeners close.
const HANDOVER: Duration = Duration::from_millis(100);

const BIND_ATTEMPTS: usize = 8;

/// How many endpoints a log line names.
const MAX_LISTED: usize = 32;

/// The handle of the task that keeps interception up. Interception lasts until this is dropped.
pub(super) struct RunningInterception(Arc<Mutex<Option<InterceptionState>>>);

struct InterceptionState {
    interceptor: Interceptor,
    service: Arc<Service>,
    serving: ListenerTasks,
    workers: usize,
    metrics: InterceptMetrics,
    status: watch::Sender<InterceptionStatus>,
    stopping: bool,
}

impl RunningInterception {
    /// Begins to intercept. `upstream_ports` are the ports from which the workers of the `listen`
    /// addresses ask the server.
    pub(super) fn start(
        settings: InterceptSettings,
        service: Arc<Service>,
        serving: ListenerTasks,
        workers: usize,
        upstream_ports: &[u16],
        status: watch::Sender<InterceptionStatus>,
    ) -> io::Result<Self> {
        let rules = service.proxy.rules();
        let mut interceptor =
            Interceptor::new(settings, &rules.policy.server.listeners).map_err(io::Error::other)?;
        interceptor.add_upstream_ports(upstream_ports).map_err(io::Error::other)?;
        let metrics = service.metrics.add_interception().map_err(io::Error::other)?;
        let mut state = InterceptionState {
            interceptor,
            service,
            serving,
            workers,
            metrics,
            status,
            stopping: false,
        };
        match state.update() {
            // The server may well start after the proxy.
            result @ (Ok(()) | Err(Error::NoServer(_) | Error::OnlyLoopback(_))) => {
                state.report(result)
            }
            Err(error) => return Err(io::Error::other(error)),
        }
        let state = Arc::new(Mutex::new(Some(state)));
        tokio::spawn(keep_updating(state.clone()));
        Ok(Self(state))
    }

    /// Leaves new requests and connections to the server.
    pub(super) async fn hand_over(&self) {
        if let Some(state) = &mut *lock(&self.0) {
            state.stopping = true;
            state.publish(Some("shutting down".into()));
            if let Err(error) = state.interceptor.hand_over() {
                tracing::error!("{error}");
            }
        }
        sleep(HANDOVER).await;
    }

    /// Waits until the kernel has delivered what the proxy wrote to its clients.
    pub(super) async fn flush(&self) {
        while lock(&self.0).as_mut().is_some_and(|state| state.interceptor.is_sending()) {
            sleep(HANDOVER).await;
        }
    }
}

impl Drop for RunningInterception {
    fn drop(&mut self) {
        lock(&self.0).take();
    }
}

async fn keep_updating(state: Arc<Mutex<Option<InterceptionState>>>) {
    let update = move || {
        let mut state = lock(&state);
        let state = state.as_mut().filter(|state| !state.stopping)?;
        let result = state.update();
        let has_server = !matches!(result, Err(Error::NoServer(_)));
        state.report(result);
        Some(if has_server { INTERVAL } else { INTERVAL_WITHOUT_SERVER })
    };
    while let Ok(Some(interval)) = spawn_blocking(update.clone()).await {
        sleep(interval).await;
    }
}

impl InterceptionState {
    fn update(&mut self) -> Result<(), Error> {
        let (rules, mut progress) = (self.service.proxy.rules(), InterceptUpdate::default());
        let listen = |port| listen(&self.service, &self.serving, self.workers, port);
        let result = self.interceptor.update(&rules.policy.server.listeners, listen, &mut progress);
        for what in progress.restored {
            tracing::warn!("restored {what}, which had been removed or overridden");
            self.metrics.restored.inc();
        }
        let served = self.interceptor.served();
        self.metrics.endpoints.set(served.len() as i64);
        if progress.changed {
            let listed: Vec<_> = served.iter().take(MAX_LISTED).map(ToString::to_string).collect();
            let server = progress.survey.server.as_ref().map(tracing::field::display);
            tracing::info!(server, count = served.len(), endpoints = %listed.join(","), "intercepting");
        }
        if let Some(address) = progress.survey.probe_address {
            self.status.send_modify(|status| status.server = Some(address));
        }
        result
    }

    /// Logs a change in whether all the server's traffic passes through the proxy.
    fn report(&self, result: Result<(), Error>) {
        let inactive_reason = result.err().map(|error| format!("not intercepting: {error}"));
        match &inactive_reason {
            _ if self.status.borrow().inactive_reason == inactive_reason => {}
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
        let port = TcpListener::bind((wildcards[0], 0))?.local_addr()?.port();
        Listeners::bind(
            &Vec::from_iter(wildcards.iter().map(|&any| SocketAddr::new(any, port).into())),
            workers,
        )
    };
    // The kernel picks a port that is free for TCP over IPv4, but it may be taken for UDP or IPv6.
    let mut bound = bind();
    for _ in 1..BIND_ATTEMPTS {
        bound = bound.or_else(|_| bind());
    }
    let listeners = bound?;
    let mut upstream = main.upstream.clone();
    upstream.intercept.iter_mut().for_each(|intercept| intercept.address.set_port(port));
    let listener = listeners.bound[0].address.port();
    let upstream_ports =
        serving.serve(Arc::new(Service { upstream, ..main.clone() }), listeners)?;
    Ok(ProxyPorts { listener, upstream_ports })
}
