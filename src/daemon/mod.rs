//! The running process: start, serve, drain.

mod logging;
mod watch;

use std::sync::Arc;
use std::time::Duration;
use std::{io, thread};

use tokio::runtime;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin::{Admin, Readiness};
use crate::config::Config;
use crate::metrics::Metrics;
use crate::net::{Lane, Listeners, Service, tcp, udp};
use crate::proxy::{Proxy, Rules};
use crate::time::Timestamp;

/// Serves until SIGTERM or SIGINT.
pub fn run(config: Config, rules: Rules, warnings: &[String]) -> io::Result<()> {
    let _flush = logging::start(config.log);
    warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
    let mut builder = match config.workers {
        1 => runtime::Builder::new_current_thread(),
        _ => runtime::Builder::new_multi_thread(),
    };
    builder
        .worker_threads(config.workers)
        .thread_name("tcp")
        .enable_all()
        .build()?
        .block_on(serve(config, rules))
}

async fn serve(config: Config, rules: Rules) -> io::Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop =
        async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };

    let metrics = Metrics::new().map_err(io::Error::other)?;
    let summary = crate::config::describe(&config, &rules);
    let service = Arc::new(Service {
        proxy: Proxy::new(rules, config.limits.table, config.limits.rates),
        lane: Lane::new(config.workers.div_ceil(2))?,
        metrics,
        upstream: config.upstream,
        limits: config.limits,
    });
    let listeners = Listeners::bind(&config.listen, config.workers)?;
    let (tasks, draining) = (TaskTracker::new(), CancellationToken::new());
    let (readiness, ready) = tokio::sync::watch::channel(Readiness::Starting);

    let admin = Admin { service: service.clone(), readiness: ready, draining: draining.clone() };
    let http = admin.spawn(&config.http).await?;
    tcp::Server::spawn(service.clone(), listeners.tcp, &tasks, draining.clone())?;
    let (failed, mut failure) = mpsc::channel(1);
    for sockets in listeners.udp {
        spawn_worker(
            udp::Worker::new(service.clone(), sockets)?,
            &tasks,
            draining.clone(),
            failed.clone(),
        )?;
    }
    tokio::spawn(sweep(service.clone()));
    tokio::spawn(watch::run(service, readiness));
    summary.iter().for_each(|line| tracing::info!("{line}"));
    let dns: Vec<_> = listeners.addresses.iter().map(ToString::to_string).collect();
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

/// Frees what expired keys hold. They have stopped working by then.
async fn sweep(service: Arc<Service>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        if service.proxy.table.needs_sweep(Timestamp::now()) {
            let shared = service.clone();
            service
                .lane
                .compute(move || {
                    shared.proxy.table.sweep(&shared.proxy.rules().keyring, Timestamp::now())
                })
                .await;
        }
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
