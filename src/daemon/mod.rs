//! The running process: start, serve, drain.

mod logging;
mod reload;
mod watch;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use arc_swap::ArcSwap;
use rustix::process::{Resource, Rlimit};
use tokio::runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing_appender::non_blocking::ErrorCounter;

use self::reload::Reloader;
use crate::admin::{Admin, Readiness};
use crate::config::{Config, Loaded, Sources, Upstream};
use crate::files::Snapshot;
use crate::metrics::Metrics;
use crate::net::egress::Egress;
use crate::net::{Lane, Listeners, Service, pace, tcp, udp};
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
    findings.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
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
    let Loaded { config, rules, access } = loaded;
    let hangup = signal(SignalKind::hangup())?;
    // Past a limit on file size, a write should fail as on a full disk, not end the process.
    let _ = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop =
        async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };

    let summary = crate::config::describe(&config, &rules);
    let (service, access) =
        (assemble(&config, rules).await?, Arc::new(ArcSwap::from_pointee(access)));
    let listeners = Listeners::bind(&config.listen, config.workers)?;
    let (tasks, draining) = (TaskTracker::new(), CancellationToken::new());
    let (readiness, ready) = tokio::sync::watch::channel(Readiness::Starting);

    let admin = Admin {
        service: service.clone(),
        access: access.clone(),
        readiness: ready,
        draining: draining.clone(),
    };
    let http = admin.spawn(&config.http).await?;
    let (failed, mut failure) = mpsc::channel(1);
    let dns: Vec<_> = listeners.addresses.iter().map(ToString::to_string).collect();
    let mut doors = vec![(service.clone(), listeners)];
    for entry in &config.egress {
        doors.push((
            add_egress(&service, entry.listen, entry.timeout)?,
            Listeners::bind(&[entry.listen], 1)?,
        ));
    }
    for (service, listeners) in doors {
        tcp::Server::spawn(service.clone(), listeners.tcp, &tasks, draining.clone())?;
        for sockets in listeners.udp {
            spawn_worker(
                udp::Worker::new(service.clone(), sockets)?,
                &tasks,
                draining.clone(),
                failed.clone(),
            )?;
        }
    }
    tokio::spawn(tidy(service.clone(), dropped));
    tokio::spawn(
        Reloader::new(sources, config.clone(), service.clone(), access).run(files, hangup),
    );
    tokio::spawn(watch::run(service, readiness));
    summary.iter().for_each(|line| tracing::info!("{line}"));
    tracing::info!(dns = %dns.join(","), %http, workers = config.workers, version = %env!("CARGO_PKG_VERSION"), "listening");

    tokio::select! {
        () = stop() => tracing::info!("draining"),
        // Without one worker, its share of the clients would go unanswered. Better to restart.
        Some(error) = failure.recv() => return Err(error),
    }
    draining.cancel();
    tasks.close();
    tokio::select! {
        () = tasks.wait() => tracing::info!("stopped"),
        () = tokio::time::sleep(config.limits.drain) => tracing::warn!("stopped with requests unfinished: limits.drain has passed"),
        () = stop() => tracing::warn!("stopped at once by a second signal"),
    }
    Ok(())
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
    let service = Arc::new(Service {
        proxy: main.proxy.clone(),
        store: main.store.clone(),
        metrics: main.metrics.clone(),
        lane: main.lane.clone(),
        finder: main.finder.clone(),
        limits: main.limits,
        // Each request brings its own address.
        upstream: Upstream::at(main.upstream.address, timeout),
        leg,
        egress: Some(Egress::new(listen, metrics)),
    });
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

fn spawn_worker(
    worker: udp::Worker,
    tasks: &TaskTracker,
    draining: CancellationToken,
    failed: mpsc::Sender<io::Error>,
) -> io::Result<()> {
    let handle = worker.handle();
    let (done, mut result) = tokio::sync::oneshot::channel();
    thread::Builder::new().name("udp".into()).spawn(move || done.send(worker.run()))?;
    tasks.spawn(async move {
        let result = match draining.run_until_cancelled(&mut result).await {
            Some(result) => result,
            None => {
                handle.drain();
                result.await
            }
        };
        if let Err(error) = result.unwrap_or_else(|_| Err(io::Error::other("it panicked"))) {
            let _ = failed.try_send(io::Error::other(format!("a UDP worker failed: {error}")));
        }
    });
    Ok(())
}
