//! One client's requests in flight, and the upstream connection that carries them.
//!
//! Start at [`TcpForwarder::handle_verdict`] and [`TcpForwarder::advance`].

use std::collections::hash_map::Entry;

use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Instant;
use std::{io, iter, mem};

use prometheus::IntGauge;
use tokio::sync::OwnedSemaphorePermit;

use super::TcpServer;
use super::deferred::DeferredRequests;
use super::pool::PoolKey;
use super::stream::MessageStream;
use crate::client_address::RequestEndpoints;
use crate::net::wakeups;
use crate::policy::Operation;
use crate::proxy::{
    Exchange, ExchangeOutputs, ExchangeProgress, Failure, Transport, UpstreamError, Verdict,
};
use crate::random;
use crate::service::Now;
use crate::wire::{Frames, Header};

/// With this many requests in flight, the proxy stops reading from the client until one ends.
const MAX_REQUESTS: usize = 128;
/// The proxy also stops reading while the requests in flight have this many bytes.
const MAX_REQUEST_BYTES: usize = 64 << 10;

/// Sends one client's requests to the server, and relays the replies.
pub(super) struct TcpForwarder {
    server: Arc<TcpServer>,
    /// The ends of the client's connection, if the server is told of them.
    origin: Option<RequestEndpoints>,
    connection: Option<UpstreamConnection>,
    deferred: DeferredRequests,
    pending: foldhash::HashMap<u16, TcpRequest>,
    /// A request that must keep an ID which is still in use, or is for another server.
    blocked: Option<TcpRequest>,
    request_bytes: usize,
    /// Set while the client is not reading. The proxy then reads no replies either, so the server's
    /// deadlines do not run.
    paused: bool,
    /// Whether the connection to the server lasts as long as the client's, and ends it. The
    /// server's own limits and timeouts then apply to the client.
    is_paired: bool,
    /// Set once the server has closed, or left a request unanswered. The client is to see the same.
    pub(super) hung_up: bool,
}

struct UpstreamConnection {
    pool_key: PoolKey,
    stream: MessageStream,
    /// Set once the connection has carried a reply. Its closing then says nothing about the
    /// requests that are still on it.
    has_replied: bool,
    /// Whether another client may have the connection, because nothing more can arrive for a
    /// request that has ended.
    reusable: bool,
    write_error: Option<io::ErrorKind>,
}

struct TcpRequest {
    exchange: Box<Exchange>,
    request: Box<[u8]>,
    sent: Instant,
    deadline: Instant,
    _in_flight: GaugeGuard,
    _transfer: Option<(OwnedSemaphorePermit, GaugeGuard)>,
}

impl TcpForwarder {
    pub(super) fn new(server: Arc<TcpServer>, origin: Option<RequestEndpoints>) -> Self {
        Self {
            deferred: DeferredRequests::new(server.service.clone()),
            is_paired: server.service.upstream.authorizes,
            server,
            origin,
            connection: None,
            pending: foldhash::HashMap::default(),
            blocked: None,
            request_bytes: 0,
            paused: false,
            hung_up: false,
        }
    }

    /// Whether any request is in flight, blocked or deferred.
    pub(super) fn is_busy(&self) -> bool {
        !self.pending.is_empty() || self.blocked.is_some() || self.deferred.count() > 0
    }

    pub(super) fn is_streaming(&self) -> bool {
        self.pending.values().any(|pending| pending.exchange.is_streaming())
    }

    /// Whether another request may be read from the client.
    pub(super) fn has_room(&self) -> bool {
        self.blocked.is_none()
            && self.pending.len() + self.deferred.count() < MAX_REQUESTS
            && self.request_bytes < MAX_REQUEST_BYTES
            && !self.connection.as_ref().is_some_and(|connection| connection.stream.is_congested())
    }

    /// When the next request times out, unless the deadlines are paused.
    pub(super) fn deadline(&self) -> Option<Instant> {
        self.pending.values().map(|pending| pending.deadline).min().filter(|_| !self.paused)
    }

    /// Does what `verdict` says. `request` is what the client sent, and may be empty once that has
    /// been forwarded.
    pub(super) fn handle_verdict(
        &mut self,
        verdict: Verdict,
        request: &[u8],
        now: Now,
        replies: &mut Frames,
    ) {
        match verdict {
            Verdict::Done(report) => {
                self.hung_up |= match report.result {
                    Err(Failure::Unanswered(_) | Failure::Blackholed) => true,
                    Err(Failure::NotARequest) => self.is_paired,
                    _ => false,
                };
                self.server.service.record(&report);
            }
            Verdict::Forward(exchange) => self.forward(exchange, request, now, replies),
            Verdict::Defer(task) => self.deferred.start(task, request),
        }
    }

    fn forward(&mut self, exchange: Box<Exchange>, request: &[u8], now: Now, replies: &mut Frames) {
        let service = &self.server.service;
        let metrics = &service.metrics;
        let transfer = (exchange.operation() == Operation::Transfer)
            .then(|| self.server.transfers.clone().try_acquire_owned());
        let Ok(permit) = transfer.transpose() else {
            let failure = Failure::Overloaded("limits.transfers transfers are under way");
            return self.handle_verdict(
                exchange.fail(failure, now.wall, replies),
                &[],
                now,
                replies,
            );
        };
        let pending = TcpRequest {
            exchange,
            request: request.into(),
            sent: now.instant,
            deadline: now.instant + service.upstream.timeout,
            _in_flight: GaugeGuard::new(service.upstream_metrics.in_flight(Transport::Tcp)),
            _transfer: permit.map(|permit| (permit, GaugeGuard::new(&metrics.transfers_active))),
        };
        self.send(pending, now, replies);
    }

    /// Writes requests and relays replies. Returns whether anything happened.
    pub(super) fn advance(
        &mut self,
        cx: &mut Context<'_>,
        now: Now,
        client: &mut MessageStream,
    ) -> bool {
        if mem::replace(&mut self.paused, false) {
            self.extend_deadlines(now);
        }
        let resumed = self.resume(cx, now, &mut client.outgoing);
        let in_flight = self.pending.len();
        let moved = self.poll_upstream(cx, now, client).unwrap_or_else(|error| {
            self.hung_up |= self.is_paired && self.pending.is_empty();
            self.reconnect(error, now, &mut client.outgoing);
            true
        });
        self.paused = client.is_congested();
        if !self.paused {
            self.expire(now, &mut client.outgoing);
        }
        let progressed = resumed || moved || self.pending.len() != in_flight;
        if let Some(blocked) = self.blocked.take_if(|_| progressed) {
            let deadline = now.instant + self.server.service.upstream.timeout;
            self.send(TcpRequest { deadline, ..blocked }, now, &mut client.outgoing);
        }
        if self.is_paired && self.pending.is_empty() {
            self.connection.iter_mut().for_each(|connection| connection.stream.shrink());
        } else if let Some(mut connection) = self.connection.take_if(|_| self.pending.is_empty())
            && connection.reusable
            && connection.stream.incoming.is_empty()
            && !connection.stream.has_unsent()
        {
            connection.stream.shrink();
            self.server.pool.put(connection.pool_key, connection.stream, now.instant);
        }
        progressed
    }

    /// Handles the deferred requests that have finished, and returns whether there were any.
    fn resume(&mut self, cx: &mut Context<'_>, now: Now, replies: &mut Frames) -> bool {
        let mut resumed = false;
        // There is only one place for a blocked request.
        while self.blocked.is_none()
            && let Some(finished) = self.deferred.next(cx)
        {
            replies.append(&finished.replies);
            self.handle_verdict(finished.verdict, &finished.request, now, replies);
            resumed = true;
        }
        resumed
    }

    /// Queues a request for the server, or holds it as the blocked request if it cannot go yet.
    fn send(&mut self, mut pending: TcpRequest, now: Now, replies: &mut Frames) {
        let free = |id: &u16| !self.pending.contains_key(id);
        let id = match pending.exchange.fixed_id() {
            Some(id) => Some(id).filter(free),
            None => pending
                .exchange
                .preferred_id()
                .into_iter()
                .chain(iter::repeat_with(random::id))
                .find(free),
        };
        let pool_key = PoolKey {
            address: self.server.service.destination(&pending.exchange),
            origin: self.origin.map(|origin| {
                origin.as_seen_by_server(self.server.service.upstream.client_address)
            }),
        };
        let moved =
            self.connection.as_ref().is_some_and(|connection| connection.pool_key != pool_key);
        let Some(id) = id.filter(|_| !moved || self.pending.is_empty()) else {
            self.blocked = Some(pending);
            return;
        };
        let connection = match self
            .connection
            .take()
            .filter(|_| !moved)
            .map_or_else(|| self.open(pool_key), Ok)
        {
            Ok(connection) => self.connection.insert(connection),
            Err(error) => {
                return self.fail(pending, UpstreamError::Unreachable(error.kind()), now, replies);
            }
        };
        // Only for these operations can the proxy be wrong about which reply is the last.
        connection.reusable &=
            !matches!(pending.exchange.operation(), Operation::Transfer | Operation::Other);
        pending.exchange.send(&pending.request, id, now.wall, &mut connection.stream.outgoing);
        self.request_bytes += pending.request.len();
        self.pending.insert(id, pending);
    }

    fn open(&self, pool_key: PoolKey) -> io::Result<UpstreamConnection> {
        let pooled = self.server.pool.take(pool_key);
        let has_replied = pooled.is_some();
        let client_port = self.origin.map_or(0, |origin| origin.client.port());
        let stream = pooled
            .map_or_else(|| pool_key.connect(&self.server.service.upstream, client_port), Ok)?;
        self.server.service.upstream_metrics.connects.inc_by(u64::from(!has_replied));
        Ok(UpstreamConnection { pool_key, stream, has_replied, reusable: true, write_error: None })
    }

    /// Writes to and reads from the server, and returns whether anything moved. An error means that
    /// the connection has failed.
    fn poll_upstream(
        &mut self,
        cx: &mut Context<'_>,
        now: Now,
        client: &mut MessageStream,
    ) -> Result<bool, UpstreamError> {
        let mut progressed = false;
        while let Some(connection) = self
            .connection
            .as_mut()
            .filter(|_| !client.is_congested() && (self.is_paired || !self.pending.is_empty()))
        {
            if connection.stream.incoming.has_next() {
                self.receive(now, &mut client.outgoing);
                progressed = true;
                continue;
            }
            if progressed {
                break;
            }
            // After a failed write, replies that were already sent can still be read.
            if connection.write_error.is_none() {
                match connection.stream.flush(cx) {
                    Ok(written) => progressed = written,
                    Err(error) => connection.write_error = Some(error.kind()),
                }
            }
            let error = match connection.stream.poll_fill(cx) {
                Poll::Pending => break,
                Poll::Ready(Ok(1..)) => {
                    progressed = true;
                    continue;
                }
                Poll::Ready(ended) => {
                    connection.write_error.or(ended.err().map(|error| error.kind()))
                }
            };
            return Err(match error {
                None | Some(io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe) => {
                    UpstreamError::Closed
                }
                Some(kind) => UpstreamError::Unreachable(kind),
            });
        }
        Ok(progressed)
    }

    /// Takes one reply from the connection's buffer.
    fn receive(&mut self, now: Now, client: &mut Frames) {
        let service = &self.server.service;
        let metrics = &service.metrics;
        let Some(UpstreamConnection { stream, has_replied, reusable, .. }) = &mut self.connection
        else {
            return;
        };
        let reply = stream.incoming.next().unwrap_or_default();
        let Ok(Entry::Occupied(mut entry)) =
            Header::read(reply).map(|header| self.pending.entry(header.id))
        else {
            *reusable = false;
            return service.upstream_metrics.ignored_reply(UpstreamError::Unexpected);
        };
        let pending = entry.get_mut();
        let first = !pending.exchange.is_streaming();
        let progress = pending.exchange.receive(
            reply,
            now.wall,
            ExchangeOutputs { client, upstream: &mut stream.outgoing },
        );
        let streaming = pending.exchange.is_streaming();
        if streaming {
            metrics.transfer_bytes.inc_by(reply.len() as u64);
        }
        if first && (streaming || matches!(progress, ExchangeProgress::Ended(_))) {
            *has_replied = true;
            wakeups::answered(
                now.instant - pending.sent,
                service.upstream_metrics.in_flight(Transport::Tcp).get() as usize,
            );
            service.upstream_metrics.answered(Transport::Tcp, now.instant - pending.sent);
        }
        match progress {
            ExchangeProgress::Ignored(error) => {
                *reusable = false;
                service.upstream_metrics.ignored_reply(error);
            }
            ExchangeProgress::Continuing => {}
            ExchangeProgress::Ended(end) => {
                let pending = entry.remove();
                self.request_bytes -= pending.request.len();
                self.handle_verdict(
                    pending.exchange.finish(end, now.wall, client),
                    &[],
                    now,
                    client,
                );
            }
        }
        // A server may finish a transfer before it looks at the requests behind it.
        if streaming {
            self.extend_deadlines(now);
        }
    }

    /// Drops a failed connection, and sends again the requests that can safely be repeated, since
    /// servers close connections when idle or after so many queries. Each attempt needs a reply on
    /// the connection before it, which bounds the attempts.
    fn reconnect(&mut self, error: UpstreamError, now: Now, replies: &mut Frames) {
        let has_replied = self.connection.take().is_some_and(|connection| connection.has_replied);
        self.request_bytes = 0;
        // Fixed IDs go first, so that no random one takes their place.
        let mut unanswered: Vec<_> = self.pending.drain().map(|(_, pending)| pending).collect();
        unanswered.sort_by_key(|pending| pending.exchange.fixed_id().is_none());
        for pending in unanswered {
            match has_replied && pending.exchange.can_repeat() && now.instant < pending.deadline {
                true => self.send(pending, now, replies),
                false => self.fail(pending, error, now, replies),
            }
        }
    }

    fn expire(&mut self, now: Now, replies: &mut Frames) {
        let expired: Vec<_> =
            self.pending.extract_if(|_, pending| pending.deadline <= now.instant).collect();
        for (_, pending) in expired {
            if let Some(connection) = &mut self.connection {
                connection.reusable = false;
            }
            self.request_bytes -= pending.request.len();
            self.server.service.upstream_metrics.timeouts.inc();
            self.fail(pending, UpstreamError::Timeout, now, replies);
        }
    }

    fn extend_deadlines(&mut self, now: Now) {
        let service = &self.server.service;
        for pending in self.pending.values_mut() {
            let wait = if pending.exchange.is_streaming() {
                service.limits.transfer_idle
            } else {
                service.upstream.timeout
            };
            pending.deadline = now.instant + wait;
        }
    }

    fn fail(&mut self, pending: TcpRequest, error: UpstreamError, now: Now, replies: &mut Frames) {
        self.handle_verdict(
            pending.exchange.fail(error.into(), now.wall, replies),
            &[],
            now,
            replies,
        );
    }
}

impl Drop for TcpForwarder {
    fn drop(&mut self) {
        for pending in self.pending.drain().map(|(_, pending)| pending).chain(self.blocked.take()) {
            self.server.service.record(&pending.exchange.abandon());
        }
        // In TIME_WAIT, the connections of one busy client would use up the ports for its address.
        if let Some(connection) = self.connection.as_ref().filter(|_| self.is_paired) {
            connection.stream.abort();
        }
    }
}

/// Adds one to a gauge until it is dropped.
struct GaugeGuard(IntGauge);

impl GaugeGuard {
    fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.0.dec();
    }
}
