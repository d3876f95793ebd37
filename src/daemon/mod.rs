//! The running process, which starts, serves, reloads and drains. Start at [`run`].

#[cfg_attr(not(target_os = "linux"), path = "no_intercept.rs")]
mod intercept;
mod listeners;
mod logging;
mod monitor;
mod reload;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustix::process::{Resource, Rlimit};
use sd_notify::NotifyState;
use tokio::runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tracing_appender::non_blocking::ErrorCounter;

use self::intercept::RunningInterception;
use self::listeners::ListenerTasks;
use self::reload::Reloader;
use crate::admin::{Admin, InterceptionStatus, Readiness};
use crate::config::{Config, EgressListener, LoadedSettings, SettingsSources};
use crate::deferred::{TaskQueue, TaskRunner};
use crate::egress::EgressSessions;
use crate::files::FileSnapshot;
use crate::gate;
use crate::metrics::Metrics;
use crate::net::{Listeners, wakeups};
use crate::proxy::{Proxy, Rules};
use crate::replay::ReplayCache;
use crate::service::Service;
use crate::store::{self, Store};
use crate::table::{KeyTable, StoreKind};
use crate::text::Diagnostics;
use crate::time::Timestamp;

/// Serves until SIGTERM or SIGINT.
pub fn run(
    sources: SettingsSources,
    loaded: LoadedSettings,
    diagnostics: Diagnostics,
) -> io::Result<()> {
    let config = &loaded.config;
    let (_flush, dropped) = logging::start(config.log);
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
    let result = runtime.block_on(serve(sources, loaded, diagnostics.files, dropped));
    // A plain drop would wait for a disk that hangs.
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}

async fn serve(
    sources: SettingsSources,
    loaded: LoadedSettings,
    files: FileSnapshot,
    dropped: ErrorCounter,
) -> io::Result<()> {
    let summary = crate::config::describe(&loaded);
    let LoadedSettings { config, rules, credentials, is_file_empty, .. } = loaded;
    let hangup = signal(SignalKind::hangup())?;
    // Past a limit on file size, a write should fail as on a full disk, not end the process.
    let _ = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop =
        async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };

    let (service, credentials) =
        (assemble(&config, rules).await?, Arc::new(ArcSwap::from_pointee(credentials)));
    let listeners = Listeners::bind(&config.listen, config.workers)?;
    let (serving, mut failure) = ListenerTasks::new();
    let (readiness, ready) = tokio::sync::watch::channel(Readiness::Starting);
    let (status, interception) = tokio::sync::watch::channel(InterceptionStatus {
        server: config.upstream.address,
        inactive_reason: config.upstream.intercept.map(|_| "interception has not begun".into()),
    });

    let admin = Admin {
        service: service.clone(),
        credentials: credentials.clone(),
        readiness: ready,
        interception: interception.clone(),
        draining: serving.draining.clone(),
    };
    let http = admin.spawn(&config.http).await?;
    let dns: Vec<_> = listeners.addresses.iter().map(ToString::to_string).collect();
    let mut egress = Vec::new();
    for entry in &config.egress {
        egress.push((add_egress(&service, *entry)?, Listeners::bind(&[entry.listen], 1)?));
    }
    let upstream_ports = serving.serve(service.clone(), listeners)?;
    for (service, listeners) in egress {
        serving.serve(service, listeners)?;
    }
    let start = |_| {
        RunningInterception::start(
            service.clone(),
            serving.clone(),
            config.workers,
            &upstream_ports,
            status,
        )
    };
    let intercepting = config.upstream.intercept.map(start).transpose()?;
    tokio::spawn(sweep_each_second(service.clone(), dropped));
    tokio::spawn(
        Reloader::new(sources, config.clone(), service.clone(), credentials, is_file_empty)
            .run(files, hangup),
    );
    tokio::spawn(monitor::run(service, readiness, interception));
    summary.iter().for_each(|line| tracing::info!("{line}"));
    tracing::info!(dns = %dns.join(","), %http, workers = config.workers, version = %env!("CARGO_PKG_VERSION"), "listening");
    notify_systemd(NotifyState::Ready);

    tokio::select! {
        () = stop() => tracing::info!("draining"),
        // Without one worker, its share of the clients would go unanswered, so a restart is better.
        Some(error) = failure.recv() => return Err(error),
    }
    notify_systemd(NotifyState::Stopping);
    if let Some(intercepting) = &intercepting {
        intercepting.hand_over().await;
    }
    serving.draining.cancel();
    serving.tasks.close();
    let finished = async {
        serving.tasks.wait().await;
        if let Some(intercepting) = &intercepting {
            intercepting.flush().await;
        }
    };
    tokio::select! {
        () = finished => tracing::info!("stopped"),
        () = tokio::time::sleep(config.limits.drain) => tracing::warn!("stopped with requests unfinished: limits.drain has passed"),
        () = stop() => tracing::warn!("stopped at once by a second signal"),
    }
    Ok(())
}

/// Logs what `check` would say. A difference that a gate makes does not stop the proxy.
fn log_warnings(loaded: Option<&LoadedSettings>, diagnostics: &Diagnostics) {
    let differences = loaded.map(gate::differences).unwrap_or_default();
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

/// Builds the service of the `listen` addresses, with the core, the store and the task runner.
async fn assemble(config: &Config, rules: Rules) -> io::Result<Arc<Service>> {
    let (limits, metrics) = (config.limits, Metrics::new().map_err(io::Error::other)?);
    let store_kind = match config.store {
        store::StoreSettings::Memory => StoreKind::None,
        store::StoreSettings::Embedded(_) => StoreKind::Embedded,
        store::StoreSettings::Shared(_) => StoreKind::Shared,
    };
    let (table, replay_cache) =
        (KeyTable::new(limits.table, store_kind), ReplayCache::new(limits.replay_entries));
    let proxy = Arc::new(Proxy::new(rules, table, replay_cache, limits.rates));
    let store =
        Store::open(&config.store, proxy.clone(), &metrics).await.map_err(io::Error::other)?;
    let store = Arc::new(store);
    let tasks = TaskRunner {
        proxy: proxy.clone(),
        store: store.clone(),
        queue: Arc::new(TaskQueue::new(config.workers.div_ceil(2))?),
        kx_resolver: Arc::default(),
        egress: None,
        timeout: config.upstream.timeout,
    };
    Ok(Arc::new(Service {
        proxy,
        store,
        tasks: tasks.into(),
        limits,
        upstream: config.upstream.clone(),
        upstream_metrics: metrics.add_upstream().map_err(io::Error::other)?,
        metrics: metrics.into(),
    }))
}

/// Builds the service of one egress entry, and starts the task that renews its session.
fn add_egress(main: &Service, listener: EgressListener) -> io::Result<Arc<Service>> {
    let metrics = main.metrics.add_egress(listener.listen).map_err(io::Error::other)?;
    let kx_resolver = main.tasks.kx_resolver.clone();
    let egress = Arc::new(EgressSessions::new(listener, main.proxy.clone(), kx_resolver, metrics));
    let service = Arc::new(main.for_egress(egress.clone()));
    tokio::spawn(async move { egress.maintain().await });
    Ok(service)
}

/// Once a second, frees what has expired and counts the log lines that were dropped.
async fn sweep_each_second(service: Arc<Service>, dropped: ErrorCounter) {
    loop {
        let proxy = service.proxy.clone();
        let _ = spawn_blocking(move || proxy.sweep(Timestamp::now())).await;
        let counted = &service.metrics.log_lines_dropped;
        counted.inc_by((dropped.dropped_lines() as u64).saturating_sub(counted.get()));
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
