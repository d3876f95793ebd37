//! The running process: start, serve, drain.

#[cfg_attr(not(target_os = "linux"), path = "no_intercept.rs")]
mod intercept;
mod logging;
mod reload;
mod serving;
mod watch;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustix::process::{Resource, Rlimit};
use sd_notify::NotifyState;
use tokio::runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;
use tracing_appender::non_blocking::ErrorCounter;

use self::intercept::Intercepting;
use self::reload::Reloader;
use self::serving::Serving;
use crate::admin::{Admin, Interception, Readiness};
use crate::config::{Config, Loaded, Sources, Upstream};
use crate::files::Snapshot;
use crate::gate;
use crate::metrics::Metrics;
use crate::net::egress::Egress;
use crate::net::{Lane, Listeners, Service, pace};
use crate::proxy::{Proxy, Rules};
use crate::replay::Guard;
use crate::store::{self, Store};
use crate::table::{Backing, Table};
use crate::text::Findings;
use crate::time::Timestamp;

/// Serves until SIGTERM or SIGINT.
pub fn run(sources: Sources, loaded: Loaded, findings: Findings) -> io::Result<()> {
    let config = &loaded.config;
    let (_flush, dropped) = logging::start(config.log);
    log_warnings(Some(&loaded), &findings);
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
        .on_thread_park(pace::pause)
        .enable_all()
        .build()?;
    let result = runtime.block_on(serve(sources, loaded, findings.files, dropped));
    // A plain drop would wait for a disk that hangs.
    runtime.shutdown_timeout(Duration::from_secs(1));
    result
}

async fn serve(
    sources: Sources,
    loaded: Loaded,
    files: Snapshot,
    dropped: ErrorCounter,
) -> io::Result<()> {
    let summary = crate::config::describe(&loaded);
    let Loaded { config, rules, access, .. } = loaded;
    let hangup = signal(SignalKind::hangup())?;
    // Past a limit on file size, a write should fail as on a full disk, not end the process.
    let _ = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop =
        async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };

    let (service, access) =
        (assemble(&config, rules).await?, Arc::new(ArcSwap::from_pointee(access)));
    let listeners = Listeners::bind(&config.listen, config.workers)?;
    let (serving, mut failure) = Serving::new();
    let (readiness, ready) = tokio::sync::watch::channel(Readiness::Starting);
    let (status, interception) = tokio::sync::watch::channel(Interception {
        server: config.upstream.address,
        obstacle: config.upstream.intercept.map(|_| "interception has not begun".into()),
    });

    let admin = Admin {
        service: service.clone(),
        access: access.clone(),
        readiness: ready,
        interception: interception.clone(),
        draining: serving.draining.clone(),
    };
    let http = admin.spawn(&config.http).await?;
    let dns: Vec<_> = listeners.addresses.iter().map(ToString::to_string).collect();
    let mut egress = Vec::new();
    for entry in &config.egress {
        egress.push((
            add_egress(&service, entry.listen, entry.timeout)?,
            Listeners::bind(&[entry.listen], 1)?,
        ));
    }
    let uplinks = serving.serve(service.clone(), listeners)?;
    for (service, listeners) in egress {
        serving.serve(service, listeners)?;
    }
    let start =
        |_| Intercepting::start(service.clone(), serving.clone(), config.workers, &uplinks, status);
    let intercepting = config.upstream.intercept.map(start).transpose()?;
    tokio::spawn(tidy(service.clone(), dropped));
    tokio::spawn(
        Reloader::new(sources, config.clone(), service.clone(), access).run(files, hangup),
    );
    tokio::spawn(watch::run(service, readiness, interception));
    summary.iter().for_each(|line| tracing::info!("{line}"));
    tracing::info!(dns = %dns.join(","), %http, workers = config.workers, version = %env!("CARGO_PKG_VERSION"), "listening");
    notify_systemd(NotifyState::Ready);

    tokio::select! {
        () = stop() => tracing::info!("draining"),
        // Without one worker, its share of the clients would go unanswered. Better to restart.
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

/// Logs what `check` would say. A difference that a gate makes does not stop us from serving.
fn log_warnings(loaded: Option<&Loaded>, findings: &Findings) {
    let differences = loaded.map(gate::differences).unwrap_or_default();
    for warning in
        [&findings.warnings, &differences.warnings, &differences.errors].into_iter().flatten()
    {
        tracing::warn!("{warning}");
    }
}

/// Tells systemd how we are, if it started us as a unit of `Type=notify`.
fn notify_systemd(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!("cannot notify systemd: {error}");
    }
}

async fn assemble(config: &Config, rules: Rules) -> io::Result<Arc<Service>> {
    let (limits, metrics) = (config.limits, Metrics::new().map_err(io::Error::other)?);
    let backing = match config.store {
        store::Settings::Memory => Backing::None,
        store::Settings::Embedded(_) => Backing::Own,
        store::Settings::Shared(_) => Backing::Shared,
    };
    let (table, guard) = (Table::new(limits.table, backing), Guard::new(limits.replay_entries));
    let proxy = Arc::new(Proxy::new(rules, table, guard, limits.rates));
    let store =
        Store::open(&config.store, proxy.clone(), &metrics).await.map_err(io::Error::other)?;
    let lane = Lane::new(config.workers.div_ceil(2))?;
    Ok(Arc::new(Service {
        proxy,
        leg: metrics.add_upstream().map_err(io::Error::other)?,
        store: store.into(),
        metrics: metrics.into(),
        lane: lane.into(),
        finder: Arc::default(),
        limits,
        upstream: config.upstream.clone(),
        egress: None,
    }))
}

fn add_egress(main: &Service, listen: SocketAddr, timeout: Duration) -> io::Result<Arc<Service>> {
    let (leg, metrics) = main.metrics.add_egress(listen).map_err(io::Error::other)?;
    // Each request brings its own address.
    let upstream = Upstream::at(main.upstream.address, timeout);
    let service = Arc::new(main.toward(upstream, leg, Some(Egress::new(listen, metrics))));
    let maintained = service.clone();
    tokio::spawn(async move {
        if let Some(egress) = &maintained.egress {
            egress.maintain(&maintained).await;
        }
    });
    Ok(service)
}

/// The chores of each second.
async fn tidy(service: Arc<Service>, dropped: ErrorCounter) {
    loop {
        let proxy = service.proxy.clone();
        let _ = spawn_blocking(move || proxy.sweep(Timestamp::now())).await;
        let counted = &service.metrics.log_lines_dropped;
        counted.inc_by((dropped.dropped_lines() as u64).saturating_sub(counted.get()));
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}
