//! Serves one client's TCP connection. Start at [`ClientConnection::run`].

use std::future::poll_fn;
use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::time::{sleep_until, timeout};

use super::TcpServer;
use super::forwarder::TcpForwarder;
use super::opening::Opening;
use super::pipeline::GaugeGuard;
use super::stream::{MessageStream, is_congested};
use crate::config::{ConnectionLimits, ListenerKind};
use crate::net::service::Now;
use crate::net::slots::{Activity, ConnectionState, SlotGuard};
use crate::proxy::{Failure, Peer, Report};

/// How long into a drain requests are still read, so that those on their way are answered.
const DRAIN_READ_TIME: Duration = Duration::from_millis(100);

/// How long the proxy waits for the client's FIN after sending its own.
const LINGER: Duration = Duration::from_millis(500);

/// A proxy that intercepts waits only this long while it stops, as its successor may await its exit.
const RESTART_LINGER: Duration = Duration::from_millis(100);

/// Reads one client's requests, writes its replies, and enforces its timeouts.
pub(super) struct ClientConnection {
    server: Arc<TcpServer>,
    state: Arc<ConnectionState>,
    /// The connection's place under `limits.tcp_connections`, and in the gauge.
    slot: (SlotGuard, GaugeGuard),
    peer: Peer,
    client: MessageStream,
    forwarder: TcpForwarder,
    /// True until the client half-closes, the server hangs up, or a drain stops the reading.
    reading: bool,
    /// When to stop reading requests. This is set once a drain has begun.
    read_until: Option<Instant>,
    /// When a whole request last came in or part of a reply went out. A trickle of request
    /// octets does not count.
    progress: Instant,
}

impl ClientConnection {
    /// Serves a connection that has just been accepted. It has its slot from this call on.
    pub(super) fn open(
        server: Arc<TcpServer>,
        mut opening: Opening,
        kind: ListenerKind,
    ) -> impl Future<Output = ()> {
        let gauge = GaugeGuard::new(&server.service.metrics.tcp_connections);
        let slot = (server.connections.enter(&opening.state, Instant::now()), gauge);
        async move {
            let evicted = opening.state.evicted.clone();
            let opened = evicted.run_until_cancelled(opening.complete(&server, kind)).await;
            let shed = Failure::Shed("others need its connection or its handshake");
            match opened.unwrap_or(Err(shed)) {
                Ok(true) => Self::new(server, opening, slot).run().await,
                Ok(false) => {}
                Err(failure) => server.service.record(&Report::of_unread(opening.peer, failure)),
            }
        }
    }

    fn new(server: Arc<TcpServer>, opening: Opening, slot: (SlotGuard, GaugeGuard)) -> Self {
        let Opening { socket, peer, ends, state } = opening;
        Self {
            slot,
            peer: Peer { asked: ends.local.ip(), ..peer },
            client: MessageStream::new(socket),
            forwarder: TcpForwarder::new(server.clone(), state.clone(), ends),
            state,
            reading: true,
            read_until: None,
            progress: Instant::now(),
            server,
        }
    }

    /// Serves until the connection ends or is evicted. It is reset if replies are outstanding then.
    async fn run(mut self) {
        let evicted = self.state.evicted.clone();
        let served = evicted.run_until_cancelled(self.serve()).await;
        if !matches!(served, Some(Ok(()))) && !self.is_idle() {
            self.client.abort();
        }
        let Self { server, state, client, slot, mut forwarder, .. } = self;
        drop((client, slot));
        if forwarder.link.pipeline.has_updates() {
            state.set_activity(Activity::Idle, Instant::now());
            let finished = server.draining.run_until_cancelled(forwarder.finish_updates());
            evicted.run_until_cancelled(finished).await;
        }
    }

    async fn serve(&mut self) -> io::Result<()> {
        let mut draining = pin!(self.server.draining.clone().cancelled_owned());
        let mut timer = pin!(sleep_until(self.deadline().into()));
        poll_fn(|cx| {
            loop {
                let now = Now::read();
                if self.read_until.is_none() && draining.as_mut().poll(cx).is_ready() {
                    self.read_until = Some(now.instant + DRAIN_READ_TIME);
                }
                if self.advance(cx, now)? {
                    if !self.forwarder.is_paused {
                        continue;
                    }
                    // A connection that moves whole buffers takes turns with the others.
                    cx.waker().wake_by_ref();
                    return Poll::Pending;
                }
                if self.is_idle() && (!self.reading || self.client_deadline() <= Some(now.instant))
                {
                    return Poll::Ready(io::Result::Ok(()));
                }
                if self.client_deadline().is_some_and(|deadline| deadline <= now.instant) {
                    return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
                }
                self.state.set_activity(self.activity(), self.progress);
                // A timer that fires early costs less than one moved for every request.
                let deadline = self.deadline().into();
                if timer.is_elapsed() || deadline < timer.deadline() {
                    timer.as_mut().reset(deadline);
                }
                std::task::ready!(timer.as_mut().poll(cx));
            }
        })
        .await?;
        let is_restarting =
            self.read_until.is_some() && self.server.service.upstream.intercept().is_some();
        let linger = if is_restarting { RESTART_LINGER } else { LINGER };
        Ok(timeout(linger, self.client.close()).await?)
    }

    /// Moves what can be moved in each direction, and returns whether anything did.
    fn advance(&mut self, cx: &mut Context<'_>, now: Now) -> io::Result<bool> {
        if self.read_until.is_some_and(|read_until| read_until <= now.instant) {
            self.reading = false;
        }
        let read = self.read_requests(cx, now)?;
        let relayed = self.forwarder.advance(cx, now, &mut self.client.outgoing);
        self.reading &= !self.forwarder.hung_up;
        let written = self.client.flush(cx)?;
        if written {
            self.progress = now.instant;
        }
        if self.is_idle() {
            self.client.shrink();
        }
        Ok(read || relayed || written)
    }

    fn read_requests(&mut self, cx: &mut Context<'_>, now: Now) -> io::Result<bool> {
        let service = &self.server.service;
        let mut progressed = false;
        while self.forwarder.has_room() && !is_congested(&self.client.outgoing) {
            let Some(request) = self.client.incoming.next() else {
                if progressed || !self.reading {
                    break;
                }
                let Poll::Ready(read) = self.client.poll_fill(cx)? else { break };
                self.reading = read > 0;
                progressed = true;
                continue;
            };
            self.progress = now.instant;
            progressed = true;
            let replies = &mut self.client.outgoing;
            let verdict = service.admit(request, self.peer, now, replies);
            self.forwarder.handle_verdict(verdict, request, now, replies);
        }
        Ok(progressed)
    }

    fn activity(&self) -> Activity {
        match (self.client.has_unsent(), self.forwarder.is_busy()) {
            (true, _) => Activity::Stalled,
            (false, true) => Activity::AwaitingServer,
            (false, false) => Activity::Idle,
        }
    }

    fn is_idle(&self) -> bool {
        !self.forwarder.is_busy() && !self.client.has_unsent()
    }

    /// When the client times out. There is no such deadline while only the server is awaited.
    fn client_deadline(&self) -> Option<Instant> {
        let link = &self.forwarder.link;
        let limit = time_allowed(self.activity(), link.pipeline.is_streaming(), link.limits())?;
        Some(self.progress + limit)
    }

    fn deadline(&self) -> Instant {
        let read_until = if self.reading { self.read_until } else { None };
        let deadlines = [self.client_deadline(), self.forwarder.deadline(), read_until];
        let earliest = deadlines.into_iter().flatten().min();
        earliest.unwrap_or_else(|| self.progress + self.forwarder.link.limits().tcp_idle)
    }
}

/// How long a client may go without progress.
fn time_allowed(
    activity: Activity,
    is_streaming: bool,
    limits: ConnectionLimits,
) -> Option<Duration> {
    match activity {
        Activity::AwaitingServer => None,
        Activity::Stalled if is_streaming => Some(limits.transfer_idle),
        Activity::Stalled => Some(limits.unread_reply),
        Activity::Idle => Some(limits.tcp_idle),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_timed_only_while_the_next_move_is_its_own() {
        let [tcp_idle, unread_reply, transfer_idle] = [30, 20, 600].map(Duration::from_secs);
        let limits =
            ConnectionLimits { tcp_idle, unread_reply, transfer_idle, upstream_connections: 1 };
        assert_eq!(time_allowed(Activity::Idle, false, limits), Some(tcp_idle));
        assert_eq!(time_allowed(Activity::Stalled, false, limits), Some(unread_reply));
        assert_eq!(time_allowed(Activity::Stalled, true, limits), Some(transfer_idle));
        assert_eq!(time_allowed(Activity::AwaitingServer, false, limits), None);
        assert_eq!(time_allowed(Activity::AwaitingServer, true, limits), None);
    }
}
