//! Starts the tasks and threads that serve a set of listeners.

use std::sync::Arc;
use std::{io, thread};

use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::watchdog::Watchdog;
use crate::net::service::Service;
use crate::net::{Listeners, tcp, udp};

/// What the tasks and threads of all listeners share, so that they end together.
#[derive(Clone)]
pub(super) struct ListenerTasks {
    tcp_tasks: TaskTracker,
    pub(super) udp_tasks: TaskTracker,
    pub(super) watchdog: Arc<Watchdog>,
    draining: CancellationToken,
    failed: mpsc::Sender<io::Error>,
}

impl ListenerTasks {
    /// Returns an empty set of tasks, and the channel on which a UDP worker's failure is reported.
    pub(super) fn new() -> (Self, mpsc::Receiver<io::Error>) {
        let (failed, failure) = mpsc::channel(1);
        let tasks = Self {
            tcp_tasks: TaskTracker::new(),
            udp_tasks: TaskTracker::new(),
            watchdog: Arc::new(Watchdog::new()),
            draining: CancellationToken::new(),
            failed,
        };
        (tasks, failure)
    }

    /// Has every listener answer what it has received, and then end.
    pub(super) fn begin_drain(&self) {
        self.draining.cancel();
        self.tcp_tasks.close();
        self.udp_tasks.close();
    }

    /// Waits until a drain has finished.
    pub(super) async fn wait(&self) {
        tokio::join!(self.tcp_tasks.wait(), self.udp_tasks.wait());
    }

    /// Starts to serve `listeners`. Returns the ports from which the UDP workers ask the server.
    pub(super) fn serve(
        &self,
        service: Arc<Service>,
        listeners: Listeners,
    ) -> io::Result<Vec<u16>> {
        let draining = self.draining.clone();
        let relay =
            tcp::TcpServer::spawn(service.clone(), listeners.tcp, &self.tcp_tasks, draining)?;
        let mut upstream_ports = Vec::new();
        for sockets in listeners.udp.into_iter().filter(|sockets| !sockets.is_empty()) {
            let worker = udp::UdpWorker::new(service.clone(), sockets, relay.clone())?;
            upstream_ports.extend(worker.upstream_ports()?);
            self.spawn_worker(worker)?;
        }
        Ok(upstream_ports)
    }

    fn spawn_worker(&self, worker: udp::UdpWorker) -> io::Result<()> {
        let Self { draining, failed, .. } = self.clone();
        let handle = worker.handle.clone();
        self.watchdog.add(&handle);
        let (done, mut result) = oneshot::channel();
        thread::Builder::new().name("udp".into()).spawn(move || done.send(worker.run()))?;
        self.udp_tasks.spawn(async move {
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
}
