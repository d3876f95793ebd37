//! The running process, which starts, serves, reloads and drains. Start at [`run`].

mod allocator;
mod drain;
mod egress;
#[cfg_attr(not(target_os = "linux"), path = "no_intercept.rs")]
mod intercept;
mod listeners;
mod logging;
mod notifications;
mod placement;
mod reload;
mod watch;
mod watchdog;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustix::process::{Resource, Rlimit};
use sd_notify::NotifyState;
use tokio::runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::Mutex;
use tokio::sync::watch::Receiver;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;

use self::drain::Drain;
use self::egress::EgressListeners;
use self::intercept::{InterceptionClaim, RunningInterception};
use self::listeners::ListenerTasks;
use self::logging::LogHandle;
use self::reload::Reloader;
use self::watch::SettingsWatcher;
use crate::admin::{Admin, IssuerKeys};
use crate::config::{Config, ListenerKind, LoadedSettings, SettingsSources};
use crate::key::table::StoreKind;
use crate::metrics::Metrics;
use crate::net::deferred::TaskQueue;
use crate::net::service::Service;
use crate::net::{Listeners, wakeups};
use crate::proxy::{Proxy, Rules};
use crate::store::{self, Store, UsageStore};
use crate::upstream::failover::Failover;
use crate::upstream::monitor::{self, Readiness};
use crate::upstream::paths::InterceptionStatus;
use crate::upstream::watched::WatchedServer;
use crate::util::files::FileSnapshot;
use crate::util::text::Diagnostics;
use crate::util::time::Timestamp;

/// Serves until SIGTERM or SIGINT.
pub fn run(
    sources: SettingsSources,
    loaded: LoadedSettings,
    diagnostics: Diagnostics,
) -> io::Result<()> {
    allocator::configure();
    let config = &loaded.config;
    let metrics = Metrics::new().map_err(io::Error::other)?;
    let (log, _flush) = LogHandle::start(config.log, metrics.log_queue.clone());
    log_warnings(Some(&loaded), &diagnostics);
    // The usual soft limit of 1,024 is less than the default connections need.
    let files = rustix::process::getrlimit(Resource::Nofile);
    let _ =
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });

    let mut builder = match config.workers {
        1 => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    let runtime = builder
        .worker_threads(config.workers)
        .thread_name("tcp")
        .on_thread_park(wakeups::pause)
        .enable_all()
        .build()?;
    let result = runtime.block_on(serve(sources, loaded, diagnostics.files, metrics, log));
    // A plain drop would wait for a disk that hangs.
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}

async fn serve(
    sources: SettingsSources,
    loaded: LoadedSettings,
    files: FileSnapshot,
    metrics: Metrics,
    log: LogHandle,
) -> io::Result<()> {
    let summary = crate::config::describe(&loaded);
    let LoadedSettings { config, rules, credentials, file_content, named, unread, kept_files } =
        loaded;
    metrics.named_conf_unread.set(unread.len() as i64);
    drop(named);
    allocator::release_free_memory();
    let hangup = signal(SignalKind::hangup())?;
    // Past a limit on file size, a write should fail as on a full disk, not end the process.
    let _ = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut stop =
        async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };

    let failover = Arc::new(Failover::default());
    failover.prepare(&rules, None).await;
    let mut claim = match config.upstream.intercept() {
        Some(settings) => Some(InterceptionClaim::acquire(settings, &rules).await?),
        None => None,
    };
    let proxy = Arc::new(new_proxy(&config, rules));
    let store = Store::open(&config.store, proxy.clone(), &metrics.store).await;
    let store = Arc::new(store.map_err(io::Error::other)?);
    let usage = UsageStore::start(&config.store, proxy.clone(), placement::own_server(&config));
    let usage = Arc::new(usage.map_err(io::Error::other)?);
    let queue = Arc::new(TaskQueue::new(config.workers.div_ceil(2))?);
    let server = WatchedServer {
        proxy,
        config: Arc::new(ArcSwap::from_pointee(config.clone())),
        health: Arc::default(),
        upstream_metrics: metrics.add_upstream().map_err(io::Error::other)?,
        metrics: Arc::new(metrics),
    };
    let service =
        Arc::new(Service::new(server.clone(), store.clone(), usage.clone(), queue.clone()));
    let credentials = Arc::new(ArcSwap::from_pointee(credentials));
    let listeners = bind(&mut claim, || Listeners::bind(&config.listen, config.workers)).await?;
    let (serving, mut failure) = ListenerTasks::new();
    let (readiness, ready) = tokio::sync::watch::channel(Readiness::Starting);
    let (status, interception) = tokio::sync::watch::channel(InterceptionStatus {
        server: config.upstream.intercept().map(|intercept| intercept.address),
        inactive_reason: config.upstream.intercept().map(|_| "interception has not begun".into()),
    });

    let stopping = CancellationToken::new();
    let admin = Admin {
        proxy: server.proxy.clone(),
        store: store.clone(),
        usage: usage.clone(),
        queue,
        metrics: server.metrics.clone(),
        config: server.config.clone(),
        health: server.health.clone(),
        paths: service.paths.clone(),
        credentials: credentials.clone(),
        issuer_keys: Arc::new(IssuerKeys::new(server.metrics.issuer_up.clone())),
        readiness: ready,
        interception: interception.clone(),
        last_progress: serving.watchdog.last_progress(),
        draining: stopping.clone(),
        backup_lock: Mutex::default(),
    };
    let (http, side_port) = admin.spawn(&config.http).await?;
    let listed = |is_meant: fn(ListenerKind) -> bool| {
        let meant = listeners.bound.iter().filter(|listener| is_meant(listener.kind));
        meant.map(|listener| listener.address.to_string()).collect::<Vec<_>>().join(",")
    };
    let dns = listed(|kind| kind == ListenerKind::default());
    let [tls, proxy_protocol] = [listed(|kind| kind.is_tls), listed(|kind| kind.has_proxy_header)]
        .map(|list| (!list.is_empty()).then(|| tracing::field::display(list)));
    let mut egress = EgressListeners::new(service.clone(), serving.clone());
    let bound = bind(&mut claim, || egress.bind(&config.egress)).await?;
    let upstream_ports = serving.serve(service.clone(), listeners)?;
    egress.serve(bound)?;
    let intercepting = claim
        .map(|claim| claim.start(service.clone(), serving.clone(), &upstream_ports, status))
        .transpose()?;
    tokio::spawn(serving.watchdog.clone().run());
    tokio::spawn(sweep_each_second(server.metrics.clone(), store.clone()));
    tokio::spawn(note_watching(service.clone(), interception.clone()));
    let reloader = Reloader {
        server: server.clone(),
        store: store.clone(),
        credentials,
        egress,
        failover: failover.clone(),
        interception: intercepting.as_ref().map(RunningInterception::handle),
        log,
        file_content,
    };
    tokio::spawn(reloader.run(SettingsWatcher::new(sources, files, kept_files, hangup)));
    tokio::spawn(monitor::run(server.clone(), failover, readiness, interception));
    summary.iter().for_each(|line| tracing::info!("{line}"));
    tracing::info!(%dns, tls, proxy_protocol, %http, workers = config.workers, version = %env!("CARGO_PKG_VERSION"), "listening");
    notify_systemd(NotifyState::Ready);

    tokio::select! {
        () = stop() => tracing::info!("draining"),
        // Without one worker, its share of the clients would go unanswered, so a restart is better.
        Some(error) = failure.recv() => return Err(error),
    }
    notify_systemd(NotifyState::Stopping);
    stopping.cancel();
    let drain = Drain {
        server,
        store,
        usage: usage.clone(),
        serving,
        interception: intercepting,
        side_port,
    };
    drain.announce().await;
    tokio::select! { () = drain.delay() => {}, () = stop() => {} }
    tokio::select! {
        () = drain.run() => tracing::info!("stopped"),
        () = tokio::time::sleep(service.limits().drain) => tracing::warn!("stopped with requests unfinished: limits.drain has passed"),
        () = stop() => tracing::warn!("stopped at once by a second signal"),
    }
    let _ = tokio::time::timeout(drain::MAX_USAGE_SAVE, usage.close()).await;
    Ok(())
}

/// Binds listeners, whose ports the proxy's predecessor may still hold for a moment.
async fn bind<T>(
    claim: &mut Option<InterceptionClaim>,
    bind: impl Fn() -> io::Result<T>,
) -> io::Result<T> {
    match claim {
        Some(claim) => claim.retry(bind).await,
        None => bind(),
    }
}

/// Logs what `check` would say. A difference that a gate makes does not stop the proxy.
fn log_warnings(loaded: Option<&LoadedSettings>, diagnostics: &Diagnostics) {
    for part in loaded.iter().flat_map(|loaded| &loaded.unread) {
        tracing::error!("named.conf cannot be read in full: {part}");
    }
    let differences = loaded.map(crate::config::differences).unwrap_or_default();
    for warning in
        [&diagnostics.warnings, &differences.warnings, &differences.errors].into_iter().flatten()
    {
        tracing::warn!("{warning}");
    }
}

/// Tells systemd the proxy's state, if the proxy runs as a unit of `Type=notify`.
fn notify_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

/// Builds the core.
fn new_proxy(config: &Config, rules: Rules) -> Proxy {
    let store_kind = match config.store {
        store::StoreSettings::Memory => StoreKind::None,
        store::StoreSettings::Embedded(_) => StoreKind::Embedded,
        store::StoreSettings::Shared { .. } => StoreKind::Shared,
    };
    let mut proxy = Proxy::new(rules, store_kind);
    proxy.placement = placement::find(config, &proxy.rules());
    proxy
}

/// Frees expired keys and replay entries, and keeps the history of the status page.
async fn sweep_each_second(metrics: Arc<Metrics>, store: Arc<Store>) {
    loop {
        metrics.sample();
        let store = store.clone();
        let _ = spawn_blocking(move || store.sweep()).await;
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

/// Notes for which times the record of use is whole. It is not while clients go past the proxy.
async fn note_watching(service: Arc<Service>, mut interception: Receiver<InterceptionStatus>) {
    loop {
        let is_active = interception.borrow_and_update().inactive_reason.is_none();
        service.proxy.usage.note_alive(is_active && !service.paths.has_lapsed(), Timestamp::now());
        tokio::select! {
            Ok(()) = interception.changed() => {}
            () = tokio::time::sleep(Duration::from_secs(1)) => {}
        }
    }
}
