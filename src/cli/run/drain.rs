//! Stops serving without losing a request. Start at [`Drain::run`].

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::maybe_done;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

use super::intercept::RunningInterception;
use super::listeners::ListenerTasks;
use crate::config::FailClosed;
use crate::proxy::Transport;
use crate::store::{Store, UsageStore};
use crate::upstream::watched::WatchedServer;

const POLL: Duration = Duration::from_millis(20);

/// How long the proxy may take to exit while `upstream.fail_closed` keeps the server's ports closed.
const MAX_CLOSED: Duration = Duration::from_millis(500);

/// How long the proxy waits for its last record of the keys' use to be saved.
pub(super) const MAX_USAGE_SAVE: Duration = Duration::from_secs(3);

/// The parts of the proxy that end in a certain order.
pub(super) struct Drain {
    pub(super) server: WatchedServer,
    pub(super) store: Arc<Store>,
    pub(super) usage: Arc<UsageStore>,
    pub(super) serving: ListenerTasks,
    pub(super) interception: Option<RunningInterception>,
    pub(super) side_port: JoinHandle<()>,
}

impl Drain {
    /// Lets a later proxy for the same server know that it can be the successor.
    pub(super) async fn announce(&self) {
        if let Some(interception) = &self.interception {
            interception.announce_stop().await;
        }
    }

    /// Serves on until a load balancer has seen that the proxy is not ready, or a successor is there.
    pub(super) async fn delay(&self) {
        let delay = self.server.config.load().limits.drain_delay;
        match &self.interception {
            Some(interception) => drop(timeout(delay, interception.await_successor()).await),
            None => sleep(delay).await,
        }
    }

    /// Returns once every request that the proxy has taken is answered.
    pub(super) async fn run(self) {
        let Self { server, store, usage, serving, interception, side_port } = self;
        let Some(interception) = interception else {
            serving.begin_drain();
            return serving.wait().await;
        };
        // systemd starts the successor only when this process has exited. If a slow request held that
        // up after the handover, the server's ports would be closed for as long.
        let intercept = server.config.load().upstream.intercept();
        let closes = intercept.is_some_and(|it| it.fail_closed != FailClosed::No);
        if closes {
            tokio::select! {
                biased;
                () = await_quiet(&server, &interception) => {}
                () = interception.await_successor() => {}
            }
        }
        interception.hand_over().await;
        serving.begin_drain();
        let finish = async {
            serving.udp_tasks.wait().await;
            interception.release_udp_ports().await;
            serving.wait().await;
            interception.flush().await;
        };
        let mut finish = pin!(maybe_done(finish));
        tokio::select! {
            () = &mut finish => {}
            () = interception.await_successor() => {}
            () = sleep(MAX_CLOSED), if closes => return,
        }
        side_port.abort();
        let _ = side_port.await;
        let _ = tokio::join!(store.release(), timeout(MAX_USAGE_SAVE, usage.close()));
        interception.make_way().await;
        finish.await;
    }
}

/// Waits for a moment at which nothing is under way over TCP.
async fn await_quiet(server: &WatchedServer, interception: &RunningInterception) {
    let in_flight = server.upstream_metrics.in_flight(Transport::Tcp);
    while server.metrics.transfers_active.get() > 0 || in_flight.get() > 0 {
        sleep(POLL).await;
    }
    interception.flush().await;
}
