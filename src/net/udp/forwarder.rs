//! What a worker does with each datagram.
//!
//! Start at [`UdpForwarder::request`] and [`UdpForwarder::reply`].

use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{iter, mem};

use prometheus::local::LocalHistogram;

use super::in_flight::{Copies, InFlight, UPSTREAM_SOCKETS, UdpClient, UdpRequest, UpstreamSlot};
use super::lost_updates::LostUpdates;
use super::returning::{ReturnChannel, ReturnedRequest};
use super::send_queue::SendQueue;
use super::server_queues::ServerQueues;
use super::update_queue::{QueuedUpdate, UpdateQueue};
use super::{DatagramAddresses, expiry};
use crate::config::ListenerKind;
use crate::net::deferred::FinishedRequest;
use crate::net::service::{Now, Service, UpdateSource};
use crate::net::tcp::DatagramRelay;
use crate::net::{LATE_REPLY_TIME, is_update, wakeups};
use crate::proxy::{
    Exchange, ExchangeOutputs, ExchangeProgress, Failure, Peer, Report, ServerPath, Transport,
    UpstreamError, Verdict,
};
use crate::upstream::client_address::RequestEndpoints;
use crate::util::share::SharePermit;
use crate::wire::ProxyHeader;

/// How long a genuine reply still has after a TSIG error that anyone could have forged. Without
/// this limit, a wrong upstream key would look like a timeout to every impatient client.
const WAIT_AFTER_TSIG_ERROR: Duration = Duration::from_millis(500);

/// Passes a worker's datagrams through the core, and queues what is to be sent.
pub(super) struct UdpForwarder {
    service: Arc<Service>,
    pub(super) in_flight: InFlight,
    pub(super) updates: UpdateQueue,
    lost_updates: LostUpdates,
    pub(super) upstream: ServerQueues,
    /// The datagrams that are to leave on each listener.
    pub(super) replies: Vec<SendQueue<DatagramAddresses>>,
    /// The value of `limits.udp_in_flight`.
    pub(super) limit: usize,
    /// This worker's share of the in-flight gauge.
    reported: i64,
    /// The server's latencies since the last flush.
    latencies: LocalHistogram,
    last_path_check: Instant,
    pub(super) returning: ReturnChannel,
    relay: DatagramRelay,
}

impl UdpForwarder {
    pub(super) fn new(
        service: Arc<Service>,
        listeners: usize,
        first_server: Option<ServerPath>,
        returning: ReturnChannel,
        relay: DatagramRelay,
    ) -> Self {
        Self {
            in_flight: InFlight::default(),
            updates: UpdateQueue::default(),
            lost_updates: LostUpdates::default(),
            upstream: ServerQueues::new(first_server),
            replies: iter::repeat_with(SendQueue::new).take(listeners).collect(),
            limit: service.limits().udp_in_flight,
            reported: 0,
            latencies: service.upstream_metrics.local_latency(Transport::Udp),
            last_path_check: Instant::now(),
            returning,
            relay,
            service,
        }
    }

    /// Handles a datagram that a client has sent to a listener of this `kind`.
    pub(super) fn request(
        &mut self,
        mut datagram: &[u8],
        mut client: UdpClient,
        kind: ListenerKind,
        now: Now,
    ) {
        let service = &*self.service;
        let mut peer = Peer::plain(client.path.remote, Transport::Udp);
        if kind.has_proxy_header {
            let header = match service.proxy.check_balancer(peer).and(ProxyHeader::read(datagram)) {
                Ok(header) => header,
                Err(error) => return service.record(&Report::of_unread(peer, error.into())),
            };
            client.origin =
                client.origin.behind_balancer(header, service.upstream.client_address());
            peer.address = client.origin.client;
            datagram = &datagram[header.len..];
        }
        if service.upstream.intercept().is_some() && is_update(datagram) {
            let digest = self.in_flight.digest(datagram, client.origin);
            if let Some(original) = self.in_flight.original(digest) {
                original.copies = Copies::Waiting;
            }
        }
        peer.asked = client.origin.local.ip();
        let admit = |frames: &mut _| service.admit(datagram, peer, now, frames);
        let verdict = self.replies[client.listener].write(client.path, admit);
        self.handle_verdict(verdict, datagram, client, now);
    }

    /// Goes on with the requests that have come back from other threads.
    pub(super) fn resume(&mut self, now: Now) {
        while let Some((client, returned)) = self.returning.next() {
            let (ReturnedRequest::Deferred(FinishedRequest { replies, .. })
            | ReturnedRequest::Relayed(replies, _)) = &returned;
            self.replies[client.listener].write(client.path, |frames| frames.append(replies));
            match returned {
                ReturnedRequest::Deferred(finished) => {
                    self.handle_verdict(finished.verdict, &finished.request, client, now)
                }
                ReturnedRequest::Relayed(_, Some(exchange)) => {
                    self.handle_verdict(Verdict::Forward(exchange), &[], client, now)
                }
                ReturnedRequest::Relayed(_, None) => {}
            }
        }
    }

    /// Does what `verdict` says. `datagram` is the request, and may be empty once it is forwarded.
    fn handle_verdict(&mut self, verdict: Verdict, datagram: &[u8], client: UdpClient, now: Now) {
        match verdict {
            Verdict::Done(report) => self.service.record(&report),
            Verdict::Forward(exchange) if exchange.needs_tcp() => {
                self.relay(exchange, datagram, client, now)
            }
            Verdict::Forward(exchange) if let Some(source) = UpdateSource::of(&exchange) => {
                let deadline = now.instant + exchange.destination().timeout;
                let update = QueuedUpdate { exchange, datagram: datagram.into(), client, deadline };
                if let Some(update) = self.updates.push(source, update) {
                    let why = "this client's share of the queue of updates is full";
                    self.drop_update(update, why, now);
                }
            }
            Verdict::Forward(exchange) => self.forward(exchange, datagram, client, None, now),
            Verdict::Defer(task) => {
                let bring_back = self.returning.expect(client);
                let deliver = |finished| bring_back(ReturnedRequest::Deferred(finished));
                self.service.tasks.defer(task, datagram, deliver);
            }
        }
    }

    /// Hands a request to the TCP transport.
    fn relay(&mut self, exchange: Box<Exchange>, datagram: &[u8], client: UdpClient, now: Now) {
        if self.returning.awaited >= self.limit {
            let why = "limits.udp_in_flight requests await the server";
            return self.shed(*exchange, why, client, now);
        }
        let bring_back = self.returning.expect(client);
        let deliver = |reply, rest| bring_back(ReturnedRequest::Relayed(reply, rest));
        self.relay.forward(exchange, datagram, client.origin, deliver);
    }

    /// Forwards the queued updates for which the server has room.
    pub(super) fn forward_updates(&mut self, now: Now) {
        if self.updates.is_empty() {
            return;
        }
        for (mut update, place) in self.updates.take_due(&self.service, now.instant) {
            let Some(place) = place else {
                self.drop_update(update, "the update has waited too long for its turn", now);
                continue;
            };
            update.exchange.follow_failover(&self.service.proxy.rules());
            self.forward(update.exchange, &update.datagram, update.client, Some(place.into()), now);
        }
    }

    /// Drops an update in silence, as BIND would. Its next copy is then new to the replay guard.
    fn drop_update(&mut self, update: QueuedUpdate, why: &'static str, now: Now) {
        self.discard(*update.exchange, Failure::Shed(why), update.client, now);
    }

    fn forward(
        &mut self,
        mut exchange: Box<Exchange>,
        datagram: &[u8],
        client: UdpClient,
        place: Option<Box<SharePermit>>,
        now: Now,
    ) {
        const FULL: &str = "this client's share of limits.udp_in_flight awaits the upstream";
        let admitted = self.in_flight.admit(&exchange, self.limit).or_else(|exhausted| {
            let rules = self.service.proxy.rules();
            let is_ignored = |client| rules.policy.server.ignores(client);
            for request in self.in_flight.make_room(exhausted, is_ignored, now.instant) {
                self.shed(*request.exchange, FULL, request.client, now);
            }
            self.in_flight.admit(&exchange, self.limit)
        });
        let Ok(charged) = admitted else { return self.shed(*exchange, FULL, client, now) };
        let server = match self.service.destination(&exchange) {
            Ok(server) => self.upstream.server_index(server),
            Err(error) => return self.fail(*exchange, error.into(), client, now),
        };
        let awaits_copies = self.service.upstream.authorizes()
            && !datagram.is_empty()
            && (exchange.can_repeat() || place.is_some());
        let digest = awaits_copies.then(|| self.in_flight.digest(datagram, client.origin));
        // BIND knows a retransmitted query by its port and ID. It would count any other as one more
        // client, and has room for only ten that ask the same.
        let original = digest.and_then(|digest| self.in_flight.original(digest)).filter(|it| {
            exchange.can_repeat()
                && it.slot.socket / UPSTREAM_SOCKETS == server
                && now.wall <= it.signed + exchange.destination().timeout
        });
        let signed = original.as_ref().map_or(now.wall, |original| original.signed);
        let slot = match original {
            Some(original) => Some(original.slot),
            None => self.in_flight.free_slot(server, self.upstream.preferred, &exchange),
        };
        let Some(slot) = slot else {
            let why = "other requests that must keep this ID await the upstream";
            return self.fail(*exchange, Failure::Overloaded(why), client, now);
        };
        self.upstream.queues[slot.socket]
            .write(client, |frames| exchange.send(datagram, slot.id, signed, frames));
        self.in_flight.insert(UdpRequest {
            sent: now.instant,
            deadline: now.instant + exchange.destination().timeout,
            copies: Copies::Unknown,
            exchange,
            client,
            slot,
            signed,
            charged,
            digest,
            _place: place,
        });
    }

    /// Gives up a request for want of room.
    fn shed(&mut self, exchange: Exchange, why: &'static str, client: UdpClient, now: Now) {
        if exchange.prefers_silence() {
            self.discard(exchange, Failure::Shed(why), client, now)
        } else {
            self.fail(exchange, Failure::Overloaded(why), client, now)
        }
    }

    /// Handles a datagram that arrived on the upstream socket with the index `socket`. `is_for`
    /// says whether its addresses fit a reply to a request with the given ends.
    pub(super) fn reply(
        &mut self,
        datagram: &[u8],
        socket: usize,
        is_for: impl FnOnce(RequestEndpoints) -> bool,
        now: Now,
    ) {
        let service = &*self.service;
        let ignore = || service.upstream_metrics.ignored_reply(UpstreamError::Unexpected);
        let Some(slot) = UpstreamSlot::of_reply(socket, datagram) else { return ignore() };
        if self.lost_updates.awaits(slot) {
            return self.take_empty_update_reply(slot, datagram, now);
        }
        let request = self.in_flight.get_mut(slot).filter(|it| is_for(it.client.origin));
        let Some(request) = request else { return ignore() };
        service.health.note_reply(now.instant);
        let client = request.client;
        // The recursion filter may add a question of its own for the server.
        let progress = self.upstream.queues[socket].write(client, |upstream| {
            self.replies[client.listener].write(client.path, |replies| {
                let outputs = ExchangeOutputs { client: replies, upstream };
                request.exchange.receive(datagram, now.wall, outputs)
            })
        });
        match progress {
            ExchangeProgress::Ignored(error) => {
                service.upstream_metrics.ignored_reply(error);
                if error.may_be_rejection() {
                    request.deadline = request.deadline.min(now.instant + WAIT_AFTER_TSIG_ERROR);
                }
            }
            ExchangeProgress::Continuing => {}
            ExchangeProgress::Ended(end) => {
                let latency = now.instant - request.sent;
                wakeups::answered(latency, now.instant);
                self.latencies.observe(latency.as_secs_f64());
                let Some(request) = self.in_flight.remove(slot) else { return };
                let finish = |replies: &mut _| request.exchange.finish(end, now.wall, replies);
                let verdict = self.replies[client.listener].write(client.path, finish);
                self.handle_verdict(verdict, &[], client, now);
            }
        }
    }

    /// Ends the update that `reply` shows to be lost. Its next copy is then new to the replay guard.
    fn take_empty_update_reply(&mut self, slot: UpstreamSlot, reply: &[u8], now: Now) {
        let lost = self.lost_updates.take_reply(slot, reply, &mut self.in_flight, now);
        if let Some(UdpRequest { mut exchange, client, .. }) = lost {
            exchange.mark_unsent();
            let why = "the server has dropped the update, as at its update-quota";
            self.discard(*exchange, Failure::Shed(why), client, now);
        }
    }

    /// Ends the requests whose deadline has passed, or whose server is known to be down.
    pub(super) fn expire(&mut self, now: Now) {
        if self.service.upstream.intercept().is_some() {
            let period = mem::replace(&mut self.last_path_check, now.instant)..now.instant;
            // These clients will ask again, and then reach the server without the proxy.
            for request in expiry::take_blocked(&mut self.in_flight, &self.service, period) {
                self.discard(*request.exchange, Failure::PathBlocked, request.client, now);
            }
            let rules = self.service.proxy.rules();
            let queues = &mut self.upstream.queues;
            self.lost_updates.check(&rules.policy.server, &mut self.in_flight, queues, now);
        }
        let outage = self.service.health.outage(now.instant);
        for request in expiry::take_expired(&mut self.in_flight, &self.service, outage, now.instant)
        {
            self.time_out(request, outage.is_none(), now);
        }
    }

    fn time_out(&mut self, request: UdpRequest, is_server_up: bool, now: Now) {
        const UNANSWERED: Failure = Failure::Unanswered(UpstreamError::Timeout);
        let UdpRequest { mut exchange, client, sent, deadline, .. } = request;
        if exchange.is_late() {
            return;
        }
        if request.copies == Copies::Answered {
            return self.discard(*exchange, UNANSWERED, client, now);
        }
        self.service.note_timeout(sent, deadline, now.instant);
        if let Some(late) = exchange.split_off_late_wait() {
            let deadline = now.instant + LATE_REPLY_TIME;
            self.in_flight.insert(UdpRequest { exchange: late, deadline, _place: None, ..request });
        }
        if is_server_up && exchange.prefers_silence() {
            return self.discard(*exchange, UNANSWERED, client, now);
        }
        self.fail(*exchange, UpstreamError::Timeout.into(), client, now);
    }

    /// Ends a request without a reply.
    fn discard(&mut self, exchange: Exchange, failure: Failure, client: UdpClient, now: Now) {
        self.handle_verdict(exchange.discard(failure), &[], client, now);
    }

    /// Ends a request with an error reply.
    fn fail(&mut self, exchange: Exchange, failure: Failure, client: UdpClient, now: Now) {
        let fail = |frames: &mut _| exchange.fail(failure, now.wall, frames);
        let verdict = self.replies[client.listener].write(client.path, fail);
        self.handle_verdict(verdict, &[], client, now);
    }

    /// Brings the metrics up to date, which is cheaper once for a turn than for each request.
    pub(super) fn flush_metrics(&mut self) {
        let in_flight = self.in_flight.len() as i64;
        let change = in_flight - mem::replace(&mut self.reported, in_flight);
        self.service.upstream_metrics.in_flight(Transport::Udp).add(change);
        self.latencies.flush();
    }
}
