//! Takes one client's requests to the server, and brings back the replies.
//!
//! Start at [`TcpForwarder::handle_verdict`] and [`TcpForwarder::advance`].

use std::collections::VecDeque;
use std::future::poll_fn;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::time::sleep_until;

use super::TcpServer;
use super::deferred::DeferredRequests;
use super::pipeline::{GaugeGuard, Pipeline, TcpRequest};
use super::pool::PoolKey;
use super::server_slots::TransferTurn;
use super::slots::{ConnectionState, SlotGuard};
use super::stream::is_congested;
use super::upstream::UpstreamConnection;
use crate::config::ConnectionLimits;
use crate::net::service::{Now, UpdateSource};
use crate::net::{LATE_REPLY_TIME, wakeups};
use crate::policy::Operation;
use crate::proxy::{
    Exchange, ExchangeOutputs, ExchangeProgress, Failure, Transport, UpstreamError, Verdict,
};
use crate::upstream::client_address::RequestEndpoints;
use crate::upstream::health::TIMEOUT_WHILE_DOWN;
use crate::upstream::paths::SUSPECT_AFTER;
use crate::wire::{Frames, Header};

/// With this many requests in flight, the proxy stops reading from the client until one ends.
const MAX_REQUESTS: usize = 128;
/// The proxy also stops reading while the requests in flight have this many bytes.
const MAX_REQUEST_BYTES: usize = 64 << 10;
/// A request that waits for another client's slot tries again after half of the time that it has
/// waited, but within these bounds.
const MIN_RETRY: Duration = Duration::from_millis(2);
const MAX_RETRY: Duration = Duration::from_millis(100);

/// Sends one client's requests to the server, and relays the replies.
pub(super) struct TcpForwarder {
    server: Arc<TcpServer>,
    client: Arc<ConnectionState>,
    /// Whether any request of this client has verified.
    has_verified: bool,
    /// The ends of the client's connection, if the server is told of them.
    origin: Option<RequestEndpoints>,
    connection: Option<UpstreamConnection>,
    /// The right to have a connection to the server.
    connection_slot: Option<SlotGuard>,
    deferred: DeferredRequests,
    pipeline: Pipeline,
    /// The requests that cannot be sent yet, in order. Nothing more is read while there is one.
    blocked: VecDeque<TcpRequest>,
    /// When the first blocked request tries again, unless it waits for this client's own requests.
    retry_at: Option<Instant>,
    /// When to look again whether the server is known to be down.
    next_health_check: Instant,
    /// Set while the client is not reading. The proxy then reads no replies either, so the server's
    /// deadlines do not run.
    paused: bool,
    /// Whether the connection to the server lasts as long as the client's, and ends it. The
    /// server's own limits and timeouts then apply to the client.
    is_paired: bool,
    /// Set once the server has closed, or left a request unanswered. The client is to see the same.
    pub(super) hung_up: bool,
    /// An exchange that came by UDP, and that no longer needs TCP.
    pub(super) back_to_udp: Option<Box<Exchange>>,
}

/// Why a request has not been sent.
enum NotSent {
    /// It waits for one of the same client's requests to end.
    OwnRequests,
    /// It waits for what other clients hold.
    OtherClients,
    Failed(Failure),
}

impl TcpForwarder {
    pub(super) fn new(
        server: Arc<TcpServer>,
        client: Arc<ConnectionState>,
        ends: RequestEndpoints,
    ) -> Self {
        Self {
            origin: server.service.upstream.client_address().is_passed().then_some(ends),
            deferred: DeferredRequests::new(server.service.clone()),
            is_paired: server.service.upstream.authorizes(),
            next_health_check: client.status().progress,
            server,
            client,
            has_verified: false,
            connection: None,
            connection_slot: None,
            pipeline: Pipeline::default(),
            blocked: VecDeque::new(),
            retry_at: None,
            paused: false,
            hung_up: false,
            back_to_udp: None,
        }
    }

    /// Whether the client waits for any request, be it in flight, blocked or deferred.
    pub(super) fn is_busy(&self) -> bool {
        self.pipeline.has_waiting_client() || !self.blocked.is_empty() || self.deferred.count() > 0
    }

    /// Whether the last call of [`Self::advance`] filled the client's buffer.
    pub(super) fn is_paused(&self) -> bool {
        self.paused
    }

    pub(super) fn is_streaming(&self) -> bool {
        self.pipeline.has_transfers()
            && self.pipeline.iter().any(|request| request.exchange.is_streaming())
    }

    /// The client's limits. The server's own apply only once it knows of the client.
    pub(super) fn limits(&self) -> ConnectionLimits {
        let service = &self.server.service;
        if self.connection.is_some() {
            service.connection_limits()
        } else {
            service.limits().pooled
        }
    }

    /// Whether another request may be read from the client.
    pub(super) fn has_room(&self) -> bool {
        self.blocked.is_empty()
            && self.pipeline.len() + self.deferred.count() < MAX_REQUESTS
            && self.pipeline.bytes() < MAX_REQUEST_BYTES
            && !self.connection.as_ref().is_some_and(|connection| connection.stream.is_congested())
    }

    /// When [`Self::advance`] has to be called, even if no socket is ready.
    pub(super) fn deadline(&self) -> Option<Instant> {
        let earliest = self.pipeline.earliest_deadline();
        let expiry =
            if self.paused { None } else { earliest.map(|time| time.min(self.next_health_check)) };
        expiry.into_iter().chain(self.retry_at).min()
    }

    /// Does what `verdict` says. `bytes` are what the client sent, and may be empty once they have
    /// been forwarded.
    pub(super) fn handle_verdict(
        &mut self,
        verdict: Verdict,
        bytes: &[u8],
        now: Now,
        replies: &mut Frames,
    ) {
        if !self.has_verified && verdict.request().party().is_verified() {
            self.client.set_party(verdict.request().party());
            self.has_verified = true;
        }
        match verdict {
            Verdict::Done(report) => {
                self.hung_up |= match report.result {
                    Err(Failure::Unanswered(_) | Failure::Blackholed) => true,
                    Err(Failure::PathBlocked | Failure::Shed(_)) => true,
                    Err(Failure::NotARequest) => self.is_paired,
                    _ => false,
                };
                self.server.service.record(&report);
            }
            Verdict::Forward(exchange) if !exchange.needs_tcp() => {
                self.back_to_udp = Some(exchange)
            }
            Verdict::Forward(exchange) => {
                let request = TcpRequest::new(exchange, bytes, &self.server.service, now.instant);
                self.blocked.push_back(request);
                self.send_blocked(now, replies);
            }
            Verdict::Defer(task) => self.deferred.start(task, bytes),
        }
    }

    /// Writes requests and relays replies. Returns whether anything happened.
    pub(super) fn advance(&mut self, cx: &mut Context<'_>, now: Now, replies: &mut Frames) -> bool {
        if mem::replace(&mut self.paused, false) {
            self.restart_clocks(now);
        }
        let resumed = self.resume(cx, now, replies);
        let moved = self.poll_upstream(cx, now, replies).unwrap_or_else(|error| {
            self.hung_up |= self.is_paired && !self.pipeline.has_waiting_client();
            self.reconnect(error, now, replies);
            true
        });
        self.paused = is_congested(replies);
        if self.paused {
            self.pipeline.release_update_places(|_| true);
        }
        let expired = !self.paused && self.expire(now, replies);
        let sent = self.send_blocked(now, replies);
        if self.pipeline.is_empty() {
            self.release_connection(now);
        }
        resumed || moved || expired || sent
    }

    /// Waits for the server's replies to the updates of a client that has gone. A client that sends one
    /// again then hears what the server did.
    pub(super) async fn finish_updates(&mut self) {
        self.abandon_all_but_updates();
        while self.has_updates() {
            self.run_while(Self::has_updates, &mut Frames::default()).await;
        }
    }

    /// Goes on forwarding for as long as `is_needed` says and `replies` has room.
    pub(super) async fn run_while(&mut self, is_needed: fn(&Self) -> bool, replies: &mut Frames) {
        let mut timer = pin!(sleep_until(Instant::now().into()));
        poll_fn(|cx| {
            loop {
                while self.advance(cx, Now::read(), replies) {}
                if !is_needed(self) || self.paused {
                    return Poll::Ready(());
                }
                let Some(deadline) = self.deadline() else { return Poll::Pending };
                timer.as_mut().reset(deadline.into());
                std::task::ready!(timer.as_mut().poll(cx));
            }
        })
        .await;
    }

    /// Gives up all but the updates that the server may have, because the client has gone.
    fn abandon_all_but_updates(&mut self) {
        let others = self.pipeline.extract(|request| request.exchange.operation().can_repeat());
        if let Some(connection) = &mut self.connection
            && !others.is_empty()
        {
            connection.reusable = false;
        }
        for request in others.into_iter().map(|(_, request)| request).chain(self.blocked.drain(..))
        {
            self.server.service.record(&request.exchange.abandon());
        }
        self.deferred = DeferredRequests::new(self.server.service.clone());
        self.retry_at = None;
    }

    /// Whether the server has yet to say what it did with an update.
    pub(super) fn has_updates(&self) -> bool {
        self.pipeline.has_updates()
    }

    /// Handles the deferred requests that have finished, and returns whether there were any.
    fn resume(&mut self, cx: &mut Context<'_>, now: Now, replies: &mut Frames) -> bool {
        let mut resumed = false;
        while let Some(finished) = self.deferred.next(cx) {
            replies.append(&finished.replies);
            self.handle_verdict(finished.verdict, &finished.request, now, replies);
            resumed = true;
        }
        resumed
    }

    /// Sends or fails the blocked requests in order, until one has to wait. Returns whether any went.
    fn send_blocked(&mut self, now: Now, replies: &mut Frames) -> bool {
        if self.retry_at.is_some_and(|time| now.instant < time) {
            return false;
        }
        self.retry_at = None;
        let mut progressed = false;
        while let Some(mut request) = self.blocked.pop_front() {
            let failure = match self.prepare(&mut request, now) {
                Ok(id) => {
                    self.send(id, request, now);
                    progressed = true;
                    continue;
                }
                Err(NotSent::OwnRequests) => {
                    request.deadline = now.instant + request.timeout;
                    self.blocked.push_front(request);
                    break;
                }
                Err(NotSent::OtherClients) if now.instant < request.deadline => {
                    let pause = ((now.instant - request.since) / 2).clamp(MIN_RETRY, MAX_RETRY);
                    self.retry_at = Some(request.not_before.max(now.instant + pause));
                    self.blocked.push_front(request);
                    break;
                }
                Err(NotSent::OtherClients) => Failure::Overloaded(
                    "others hold the server's connections, transfers or updates",
                ),
                Err(NotSent::Failed(failure)) => failure,
            };
            self.fail(request, failure, now, replies);
            progressed = true;
        }
        progressed
    }

    /// Gets all that `request` needs: an ID, a slot if it is a transfer, and a connection.
    fn prepare(&mut self, request: &mut TcpRequest, now: Now) -> Result<u16, NotSent> {
        let service = &self.server.service;
        let pool_key = PoolKey {
            server: service
                .destination(&request.exchange)
                .map_err(|error| NotSent::Failed(error.into()))?,
            origin: self
                .origin
                .map(|origin| origin.as_seen_by_server(service.upstream.client_address())),
        };
        if self.connection.as_ref().is_some_and(|connection| connection.pool_key != pool_key) {
            if self.pipeline.has_waiting_client() {
                return Err(NotSent::OwnRequests);
            }
            (self.connection, self.pipeline) = (None, Pipeline::default());
        }
        let Some(id) = self.pipeline.id_for(&request.exchange) else {
            return Err(if self.pipeline.has_waiting_client() {
                NotSent::OwnRequests
            } else {
                // The server is still stuck on updates that have timed out.
                NotSent::Failed(UpstreamError::Timeout.into())
            });
        };
        if request.exchange.operation() == Operation::Transfer && request.transfer.is_none() {
            self.take_transfer_slot(request, now)?;
        }
        if self.connection_slot.is_none() {
            let slot = self.server.slots.take_connection(service, &self.client, now.instant);
            self.connection_slot = Some(slot.ok_or(NotSent::OtherClients)?);
        }
        if let Some(source) = UpdateSource::of(&request.exchange) {
            request.update_place =
                Some(service.take_update_place(source).ok_or(NotSent::OtherClients)?);
        }
        if self.connection.is_none() {
            let client_port = self.origin.map_or(0, |origin| origin.client.port());
            let opened =
                UpstreamConnection::open(service, &self.server.pool, pool_key, client_port);
            let unreachable = |error: std::io::Error| {
                NotSent::Failed(UpstreamError::Unreachable(error.kind()).into())
            };
            self.connection = Some(opened.map_err(unreachable)?);
        }
        Ok(id)
    }

    fn take_transfer_slot(&self, request: &mut TcpRequest, now: Now) -> Result<(), NotSent> {
        let TcpServer { service, slots, .. } = &*self.server;
        // A transfer that has had another one ended for it does not look for a second.
        if request.not_before == request.since {
            let waited = now.instant - request.since;
            let turn = slots.make_room_for_transfer(service, &self.client, waited, now.instant);
            if let TransferTurn::GoAt(time) = turn {
                request.not_before = time;
            }
            if !matches!(turn, TransferTurn::Go) && now.instant < request.deadline {
                return Err(NotSent::OtherClients);
            }
        }
        match slots.take_transfer(service, &self.client, request.exchange.party(), now.instant) {
            Some(slot) => {
                request.transfer = Some((slot, GaugeGuard::new(&service.metrics.transfers_active)))
            }
            None if self.pipeline.has_transfers() => return Err(NotSent::OwnRequests),
            None => {
                return Err(NotSent::Failed(Failure::Overloaded(
                    "this client's share of limits.transfers is under way",
                )));
            }
        }
        Ok(())
    }

    /// Queues a request that has been prepared on the connection.
    fn send(&mut self, id: u16, mut request: TcpRequest, now: Now) {
        let Some(connection) = &mut self.connection else { return };
        // Only for these operations can the proxy be wrong about which reply is the last.
        connection.reusable &=
            !matches!(request.exchange.operation(), Operation::Transfer | Operation::Other);
        request.exchange.send(&request.bytes, id, now.wall, &mut connection.stream.outgoing);
        request.since = now.instant;
        request.deadline = now.instant + request.timeout;
        self.pipeline.insert(id, request);
    }

    /// Writes to and reads from the server, and returns whether anything moved. An error means that
    /// the connection has failed.
    fn poll_upstream(
        &mut self,
        cx: &mut Context<'_>,
        now: Now,
        replies: &mut Frames,
    ) -> Result<bool, UpstreamError> {
        let mut progressed = false;
        let mut has_polled = false;
        while let Some(connection) = &mut self.connection
            && !is_congested(replies)
            && (self.is_paired || !self.pipeline.is_empty())
        {
            if connection.stream.incoming.has_next() {
                self.receive(now, replies);
                progressed = true;
            } else if !progressed && !has_polled {
                (progressed, has_polled) = (connection.poll(cx)?, true);
            } else {
                break;
            }
        }
        Ok(progressed)
    }

    /// Takes one reply from the connection's buffer.
    fn receive(&mut self, now: Now, replies: &mut Frames) {
        let service = &self.server.service;
        let Some(UpstreamConnection { stream, has_replied, reusable, .. }) = &mut self.connection
        else {
            return;
        };
        let reply = stream.incoming.next().unwrap_or_default();
        let id = Header::read(reply).ok().map(|header| header.id);
        let Some(request) = id.and_then(|id| self.pipeline.replied(id, now.instant)) else {
            *reusable = false;
            return service.upstream_metrics.ignored_reply(UpstreamError::Unexpected);
        };
        service.health.note_reply(now.instant);
        let is_first = !request.exchange.is_streaming();
        let outputs = ExchangeOutputs { client: replies, upstream: &mut stream.outgoing };
        let progress = request.exchange.receive(reply, now.wall, outputs);
        let is_streaming = request.exchange.is_streaming();
        if is_streaming {
            service.metrics.transfer_bytes.inc_by(reply.len() as u64);
        }
        if is_first && (is_streaming || matches!(progress, ExchangeProgress::Ended(_))) {
            *has_replied = true;
            let metrics = &service.upstream_metrics;
            let latency = now.instant - request.since;
            wakeups::answered(latency, metrics.in_flight(Transport::Tcp).get() as usize);
            metrics.answered(Transport::Tcp, latency);
        }
        match progress {
            ExchangeProgress::Ignored(error) => {
                *reusable = false;
                service.upstream_metrics.ignored_reply(error);
            }
            ExchangeProgress::Continuing => {}
            ExchangeProgress::Ended(end) => {
                let Some(request) = id.and_then(|id| self.pipeline.remove(id)) else { return };
                self.handle_verdict(
                    request.exchange.finish(end, now.wall, replies),
                    &[],
                    now,
                    replies,
                );
            }
        }
        // A server may finish a transfer before it looks at the requests behind it.
        if is_streaming {
            self.restart_clocks(now);
        }
    }

    /// Drops a failed connection, and sends again the requests that can safely be repeated, since
    /// servers close connections when idle or after so many queries. Each attempt needs a reply on
    /// the connection before it, which bounds the attempts.
    fn reconnect(&mut self, error: UpstreamError, now: Now, replies: &mut Frames) {
        let Some(UpstreamConnection { has_replied, has_written, .. }) = self.connection.take()
        else {
            return;
        };
        if let UpstreamError::Unreachable(_) = error {
            self.server.service.health.probe_requests.notify_one();
        }
        for (_, mut request) in self.pipeline.extract(|_| true) {
            if has_replied && request.exchange.can_repeat() && now.instant < request.deadline {
                self.blocked.push_front(request);
                continue;
            }
            if !has_written {
                request.exchange.mark_unsent();
            }
            self.fail(request, error.into(), now, replies);
        }
    }

    /// Ends the requests whose deadline has passed, or whose server is known to be down. Returns
    /// whether there were any.
    fn expire(&mut self, now: Now, replies: &mut Frames) -> bool {
        let mut outage = None;
        if self.next_health_check <= now.instant {
            self.next_health_check = now.instant + TIMEOUT_WHILE_DOWN / 4;
            outage = self.server.service.health.outage(now.instant);
            self.pipeline.release_update_places(|request| {
                request.since + request.exchange.destination().timeout <= now.instant
            });
            if self.is_path_blocked(now) {
                self.connection = None;
                for (_, request) in self.pipeline.extract(|_| true) {
                    let verdict = request.exchange.discard(Failure::PathBlocked);
                    self.handle_verdict(verdict, &[], now, replies);
                }
                return true;
            }
        } else if self.pipeline.earliest_deadline().is_none_or(|deadline| now.instant < deadline) {
            return false;
        }
        self.pipeline.extend_queued(now.instant);
        let is_over = |TcpRequest { exchange, since, deadline, .. }: &TcpRequest| {
            // A server that has exited closes its connections, so an update is never cut short here.
            let is_hopeless = exchange.can_repeat()
                && outage.is_some_and(|outage| outage.ends_wait_for(exchange, *since, now.instant));
            *deadline <= now.instant || is_hopeless
        };
        let expired = self.pipeline.extract(is_over);
        let any = !expired.is_empty();
        expired.into_iter().for_each(|(id, request)| self.time_out(id, request, now, replies));
        any
    }

    /// Whether a request is overdue because the host drops this client's traffic with the server. Until
    /// that is known, the path is to be tested.
    fn is_path_blocked(&self, now: Now) -> bool {
        let service = &self.server.service;
        let Some(path) = self.origin.and_then(|origin| service.path(origin, Transport::Tcp)) else {
            return false;
        };
        if !self.pipeline.iter().any(|request| request.since + SUSPECT_AFTER <= now.instant) {
            return false;
        }
        service.paths.suspect(path);
        service.paths.blocked().contains(&path)
    }

    fn time_out(&mut self, id: u16, mut request: TcpRequest, now: Now, replies: &mut Frames) {
        let service = &self.server.service;
        let Some(connection) = &mut self.connection else { return };
        connection.reusable = false;
        if request.exchange.is_late() {
            return;
        }
        service.upstream_metrics.timeouts.inc();
        if request.deadline <= now.instant {
            service.note_outage(UpstreamError::Timeout, request.since, now.instant);
        }
        if let Some(late) = request.exchange.split_off_late_wait() {
            let mut late = TcpRequest::new(late, &[], service, request.since);
            late.deadline = now.instant + LATE_REPLY_TIME;
            self.pipeline.insert(id, late);
        }
        self.fail(request, UpstreamError::Timeout.into(), now, replies);
    }

    /// Lets go of the connection to the server, which has nothing in flight, unless it is paired.
    fn release_connection(&mut self, now: Now) {
        if let Some(connection) = &mut self.connection {
            connection.stream.shrink();
            if self.is_paired {
                return;
            }
        }
        if let Some(connection) = self.connection.take().filter(UpstreamConnection::is_clean) {
            self.server.pool.put(connection.pool_key, connection.stream, now.instant);
        }
        self.connection_slot = None;
    }

    fn restart_clocks(&mut self, now: Now) {
        self.pipeline.restart_clocks(self.limits().transfer_idle, now.instant);
    }

    fn fail(&mut self, request: TcpRequest, failure: Failure, now: Now, replies: &mut Frames) {
        self.handle_verdict(request.exchange.fail(failure, now.wall, replies), &[], now, replies);
    }
}

impl Drop for TcpForwarder {
    fn drop(&mut self) {
        let in_flight = self.pipeline.extract(|_| true).into_iter().map(|(_, request)| request);
        for request in in_flight.chain(self.blocked.drain(..)) {
            self.server.service.record(&request.exchange.abandon());
        }
        // In TIME_WAIT, the connections of one busy client would use up the ports for its address.
        if let Some(connection) = &self.connection
            && self.is_paired
        {
            connection.stream.abort();
        }
    }
}
