//! What one client has at the server: a connection, the right to it, and the requests on it.
//!
//! Start at [`ServerLink::prepare`] and [`ServerLink::receive`].

use std::sync::Arc;
use std::time::Instant;

use super::TcpServer;
use super::pipeline::{GaugeGuard, Pipeline, TcpRequest};
use super::pool::PoolKey;
use super::upstream::UpstreamConnection;
use crate::config::ConnectionLimits;
use crate::net::server_slots::TransferTurn;
use crate::net::service::{Now, UpdateSource};
use crate::net::slots::{ConnectionState, SlotGuard};
use crate::net::{LATE_REPLY_TIME, wakeups};
use crate::policy::Operation;
use crate::proxy::{ExchangeOutputs, ExchangeProgress, Failure, Transport, UpstreamError, Verdict};
use crate::upstream::client_address::RequestEndpoints;
use crate::upstream::health::Outage;
use crate::upstream::paths::SUSPECT_AFTER;
use crate::wire::{Frames, Header};

/// One client's connection to the server, which is opened or borrowed when a request needs it.
pub(super) struct ServerLink {
    pub(super) server: Arc<TcpServer>,
    pub(super) client: Arc<ConnectionState>,
    /// The ends of the client's connection, if the server is told of them.
    origin: Option<RequestEndpoints>,
    pub(super) connection: Option<UpstreamConnection>,
    /// The right to have a connection to the server.
    slot: Option<SlotGuard>,
    pub(super) pipeline: Pipeline,
    /// Whether the connection to the server lasts as long as the client's, and ends it. The
    /// server's own limits and timeouts then apply to the client.
    pub(super) is_paired: bool,
}

/// Why a request has not been sent.
pub(super) enum NotSent {
    /// It waits for one of the same client's requests to end.
    OwnRequests,
    /// It waits for what other clients hold.
    OtherClients,
    Failed(Failure),
}

impl From<UpstreamError> for NotSent {
    fn from(error: UpstreamError) -> Self {
        Self::Failed(error.into())
    }
}

impl ServerLink {
    pub(super) fn new(
        server: Arc<TcpServer>,
        client: Arc<ConnectionState>,
        ends: RequestEndpoints,
    ) -> Self {
        Self {
            origin: server.service.upstream.client_address().is_passed().then_some(ends),
            is_paired: server.service.upstream.authorizes(),
            server,
            client,
            connection: None,
            slot: None,
            pipeline: Pipeline::default(),
        }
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

    /// Gets all that `request` needs: an ID, a slot if it is a transfer, and a connection.
    pub(super) fn prepare(
        &mut self,
        request: &mut TcpRequest,
        now: Instant,
    ) -> Result<u16, NotSent> {
        let service = &self.server.service;
        if request.exchange.operation() == Operation::Update {
            service.check_lease().map_err(NotSent::Failed)?;
        }
        let client_address = service.upstream.client_address();
        let origin = self.origin.map(|origin| origin.as_seen_by_server(client_address));
        let pool_key = PoolKey { server: service.destination(&request.exchange)?, origin };
        if self.connection.as_ref().is_some_and(|connection| connection.pool_key != pool_key) {
            if self.pipeline.has_waiting_client() {
                return Err(NotSent::OwnRequests);
            }
            self.connection = None;
            self.pipeline = Pipeline::default();
        }
        let id = match self.pipeline.id_for(&request.exchange) {
            Some(id) => id,
            None if self.pipeline.has_waiting_client() => return Err(NotSent::OwnRequests),
            // The server is still stuck on updates that have timed out.
            None => return Err(UpstreamError::Timeout.into()),
        };
        if request.exchange.operation() == Operation::Transfer && request.transfer.is_none() {
            self.take_transfer_slot(request, now)?;
        }
        if self.slot.is_none() {
            let limit = service.connection_limits().upstream_connections;
            let slot = service.slots.take_connection(&self.client, limit, now);
            self.slot = Some(slot.ok_or(NotSent::OtherClients)?);
        }
        if let Some(source) = UpdateSource::of(&request.exchange) {
            let place = service.take_update_place(source);
            request.update_place = Some(place.ok_or(NotSent::OtherClients)?);
        }
        if self.connection.is_none() {
            self.connection = Some(self.connect(pool_key)?);
        }
        Ok(id)
    }

    fn take_transfer_slot(&self, request: &mut TcpRequest, now: Instant) -> Result<(), NotSent> {
        let service = &self.server.service;
        let limits = service.limits();
        // A server that authorizes applies its limit by itself, and a transfer that has had another one
        // ended for it does not look for a second.
        if !service.upstream.authorizes() && request.not_before == request.since {
            let waited = now - request.since;
            let limit = limits.server_transfers;
            let turn = service.slots.make_room_for_transfer(&self.client, limit, waited, now);
            if let TransferTurn::GoAt(time) = turn {
                request.not_before = time;
            }
            if turn != TransferTurn::Go && now < request.deadline {
                return Err(NotSent::OtherClients);
            }
        }
        let party = request.exchange.party();
        let Some(slot) = service.slots.take_transfer(&self.client, party, limits.transfers, now)
        else {
            if self.pipeline.has_transfers() {
                return Err(NotSent::OwnRequests);
            }
            let why = "this client's share of limits.transfers is under way";
            return Err(NotSent::Failed(Failure::Overloaded(why)));
        };
        request.transfer = Some((slot, GaugeGuard::new(&service.metrics.transfers_active)));
        Ok(())
    }

    /// Takes an idle connection from the pool, or starts a new one.
    fn connect(&self, pool_key: PoolKey) -> Result<UpstreamConnection, UpstreamError> {
        let TcpServer { service, pool, .. } = &*self.server;
        if let Some(stream) = pool.take(&pool_key) {
            return Ok(UpstreamConnection::new(pool_key, stream, true));
        }
        let client_port = self.origin.map_or(0, |origin| origin.client.port());
        let stream = pool_key.connect(&service.upstream, client_port);
        let stream = stream.map_err(|error| UpstreamError::Unreachable(error.kind()))?;
        service.upstream_metrics.connects.inc();
        Ok(UpstreamConnection::new(pool_key, stream, false))
    }

    /// Queues a request that has been prepared on the connection.
    pub(super) fn send(&mut self, id: u16, mut request: TcpRequest, now: Now) {
        let Some(connection) = &mut self.connection else { return };
        // Only for these operations can the proxy be wrong about which reply is the last.
        connection.reusable &=
            !matches!(request.exchange.operation(), Operation::Transfer | Operation::Other);
        request.exchange.send(&request.bytes, id, now.wall, &mut connection.stream.outgoing);
        request.since = now.instant;
        request.deadline = now.instant + request.timeout;
        self.pipeline.insert(id, request);
    }

    /// Takes one reply from the connection's buffer. There is a verdict if the reply ends its exchange.
    pub(super) fn receive(&mut self, now: Now, replies: &mut Frames) -> Option<Verdict> {
        let service = &self.server.service;
        let metrics = &service.upstream_metrics;
        let UpstreamConnection { stream, has_replied, reusable, .. } = self.connection.as_mut()?;
        let reply = stream.incoming.next().unwrap_or_default();
        let id = Header::read(reply).ok().map(|header| header.id);
        let Some(request) = id.and_then(|id| self.pipeline.replied(id, now.instant)) else {
            *reusable = false;
            metrics.ignored_reply(UpstreamError::Unexpected);
            return None;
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
            let latency = now.instant - request.since;
            wakeups::answered(latency, now.instant);
            metrics.answered(Transport::Tcp, latency);
        }
        let mut verdict = None;
        match progress {
            ExchangeProgress::Ignored(error) => {
                *reusable = false;
                metrics.ignored_reply(error);
            }
            ExchangeProgress::Continuing => {}
            ExchangeProgress::Ended(end) => {
                verdict = Some(self.pipeline.remove(id?)?.exchange.finish(end, now.wall, replies));
            }
        }
        // A server may finish a transfer before it looks at the requests behind it.
        if is_streaming {
            self.restart_clocks(now.instant);
        }
        verdict
    }

    pub(super) fn restart_clocks(&mut self, now: Instant) {
        self.pipeline.restart_clocks(self.limits().transfer_idle, now);
    }

    /// Whether a request is overdue because the host drops this client's traffic with the server. Until
    /// that is known, the path is to be tested.
    pub(super) fn is_path_blocked(&self, now: Instant) -> bool {
        let service = &self.server.service;
        let Some(path) = self.origin.and_then(|origin| service.path(origin, Transport::Tcp)) else {
            return false;
        };
        if !self.pipeline.iter().any(|request| request.since + SUSPECT_AFTER <= now) {
            return false;
        }
        service.paths.suspect(path);
        service.paths.blocked().contains(&path)
    }

    /// Takes out the requests whose deadline has passed, or whose wait the server's `outage` ends.
    pub(super) fn take_expired(
        &mut self,
        outage: Option<Outage>,
        now: Instant,
    ) -> Vec<(u16, TcpRequest)> {
        self.pipeline.extend_queued(now);
        self.pipeline.extract(|TcpRequest { exchange, since, deadline, .. }| {
            // A server that has exited closes its connections, so an update is never cut short here.
            let is_hopeless = exchange.can_repeat()
                && outage.is_some_and(|outage| outage.ends_wait_for(exchange, *since, now));
            *deadline <= now || is_hopeless
        })
    }

    /// Ends a request that had `id`, and has run out of time. The reply to an update is still awaited.
    /// There is no verdict if the client has been told of a timeout before.
    pub(super) fn time_out(
        &mut self,
        id: u16,
        mut request: TcpRequest,
        now: Now,
        replies: &mut Frames,
    ) -> Option<Verdict> {
        let service = &self.server.service;
        self.connection.as_mut()?.reusable = false;
        if request.exchange.is_late() {
            return None;
        }
        service.note_timeout(request.since, request.deadline, now.instant);
        if let Some(late) = request.exchange.split_off_late_wait() {
            let mut late = TcpRequest::new(late, &[], service, request.since);
            late.deadline = now.instant + LATE_REPLY_TIME;
            self.pipeline.insert(id, late);
        }
        Some(request.exchange.fail(UpstreamError::Timeout.into(), now.wall, replies))
    }

    /// Lets go of the connection, which has nothing in flight, unless it is paired.
    pub(super) fn release(&mut self, now: Instant) {
        if let Some(connection) = &mut self.connection {
            connection.stream.shrink();
            if self.is_paired {
                return;
            }
        }
        if let Some(connection) = self.connection.take().filter(UpstreamConnection::is_clean) {
            self.server.pool.put(connection.pool_key, connection.stream, now);
        }
        self.slot = None;
    }
}
