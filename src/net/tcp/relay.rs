//! Takes requests that came by UDP to the server over TCP: all to a server that is reached only over
//! TLS, and the look-ups whose answers are too long for a datagram.
//!
//! Start at [`DatagramRelay::forward`].

use std::sync::Arc;
use std::time::Instant;

use tokio::runtime::Handle;

use super::TcpServer;
use super::forwarder::TcpForwarder;
use crate::net::service::Now;
use crate::net::slots::{Activity, ConnectionState};
use crate::proxy::{Exchange, Verdict};
use crate::upstream::client_address::RequestEndpoints;
use crate::wire::Frames;

/// Lets the UDP workers borrow the connections of a [`TcpServer`].
#[derive(Clone)]
pub struct DatagramRelay {
    pub(super) server: Arc<TcpServer>,
    pub(super) runtime: Handle,
}

impl DatagramRelay {
    /// Runs `exchange` for as long as it needs TCP. Then calls `deliver` with the client's reply, or
    /// with the exchange if that is to go on over UDP.
    pub fn forward(
        &self,
        exchange: Box<Exchange>,
        request: &[u8],
        ends: RequestEndpoints,
        deliver: impl FnOnce(Frames, Option<Box<Exchange>>) + Send + 'static,
    ) {
        let server = self.server.clone();
        let request = request.to_vec();
        self.runtime.spawn(async move {
            let state = ConnectionState::new(exchange.party(), Instant::now());
            state.set_activity(Activity::AwaitingServer, Instant::now());
            let mut forwarder = TcpForwarder::new(server, state.clone(), ends);
            let mut replies = Frames::default();
            let verdict = Verdict::Forward(exchange);
            forwarder.handle_verdict(verdict, &request, Now::read(), &mut replies);
            let answered = forwarder.run_while(TcpForwarder::is_busy, &mut replies);
            state.evicted.run_until_cancelled(answered).await;
            deliver(replies, forwarder.back_to_udp.take());
            state.set_activity(Activity::Idle, Instant::now());
            state.evicted.run_until_cancelled(forwarder.finish_updates()).await;
        });
    }
}
