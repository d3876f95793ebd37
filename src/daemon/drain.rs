//! Stops serving without losing a request. Start at [`Drain::run`].

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::maybe_done;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use super::intercept::RunningInterception;
use super::listeners::ListenerTasks;
use crate::config::FailClosed;
use crate::service::Service;

const POLL: Duration = Duration::from_millis(20);

/// The parts of the proxy that end in a certain order.
pub(super) struct Drain {
    pub(super) service: Arc<Service>,
    pub(super) serving: ListenerTasks,
    pub(super) interception: Option<RunningInterception>,
    pub(super) side_port: JoinHandle<()>,
}

impl Drain {
    /// Returns once every request that the proxy has taken is answered.
    pub(super) async fn run(self) {
        let Self { service, serving, interception, side_port } = self;
        let Some(interception) = interception else {
            serving.begin_drain();
            return serving.wait().await;
        };
        // systemd starts the successor only when this process has exited. If a slow transfer held that
        // up after the handover, the server's ports would be closed for as long.
        if service.upstream.intercept.is_some_and(|it| it.fail_closed != FailClosed::No) {
            tokio::select! {
                biased;
                () = await_transfers(&service, &interception) => {}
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
        }
        side_port.abort();
        let _ = side_port.await;
        service.store.release().await;
        interception.make_way().await;
        finish.await;
    }
}

async fn await_transfers(service: &Service, interception: &RunningInterception) {
    while service.metrics.transfers_active.get() > 0 {
        sleep(POLL).await;
    }
    interception.flush().await;
}
