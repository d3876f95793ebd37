//! Starts the tasks and threads that serve a set of listeners.

use std::sync::Arc;
use std::{io, thread};

use tokio::sync::{mpsc, oneshot};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::watchdog::Watchdog;
use crate::net::deferred::Direction;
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
    server_slots: Arc<tcp::ServerSlots>,
}

impl ListenerTasks {
    /// Returns an empty set of tasks, and the channel on which a UDP worker's failure is reported.
    pub(super) fn new() -> (Self, mpsc::Receiver<io::Error>) {
        let (failed, failure) = mpsc::channel(1);
        let (tcp_tasks, udp_tasks, draining, server_slots) = Default::default();
        let watchdog = Arc::new(Watchdog::new());
        (Self { tcp_tasks, udp_tasks, watchdog, draining, failed, server_slots }, failure)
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
        // Every listener but an egress entry's draws on the limits of the same server.
        let slots = match service.tasks.direction {
            Direction::Egress(_) => Arc::default(),
            Direction::Inbound => self.server_slots.clone(),
        };
        let relay = tcp::TcpServer::spawn(
            service.clone(),
            slots,
            listeners.tcp,
            &self.tcp_tasks,
            self.draining.clone(),
        )?;
        let mut upstream_ports = Vec::new();
        for sockets in listeners.udp.into_iter().filter(|sockets| !sockets.is_empty()) {
            let worker = udp::UdpWorker::new(service.clone(), sockets, relay.clone())?;
            upstream_ports.extend(worker.upstream_ports()?);
            self.spawn_worker(worker)?;
        }
        Ok(upstream_ports)
    }

    fn spawn_worker(&self, worker: udp::UdpWorker) -> io::Result<()> {
        let (handle, Self { draining, failed, .. }) = (Arc::new(worker.handle()), self.clone());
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
