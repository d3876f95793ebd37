//! What a worker does with each datagram.
//!
//! Start at [`UdpForwarder::request`] and [`UdpForwarder::reply`].

use std::net::UdpSocket;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, iter};

use mio::Waker;
use prometheus::local::LocalHistogram;

use super::in_flight::{
    Copies, InFlight, SERVERS, UPSTREAM_SOCKETS, UdpClient, UdpRequest, UpstreamSlot,
};
use super::lost_updates::LostUpdates;
use super::send_queue::SendQueue;
use super::server_queues::ServerQueues;
use super::update_queue::{QueuedUpdate, UpdateQueue};
use super::upstream_sockets::{UpstreamSockets, is_update};
use super::{BatchOrder, DatagramAddresses, sys};
use crate::config::Listener;
use crate::net::deferred::FinishedRequest;
use crate::net::service::{Now, Service, UpdateSource};
use crate::net::tcp::DatagramRelay;
use crate::net::{LATE_REPLY_TIME, wakeups};
use crate::proxy::{
    Exchange, ExchangeOutputs, ExchangeProgress, Failure, Peer, Report, ServerPath, Transport,
    UpstreamError, Verdict,
};
use crate::upstream::client_address::RequestEndpoints;
use crate::upstream::paths::SUSPECT_AFTER;
use crate::util::share::SharePermit;
use crate::wire::{Frames, ProxyHeader};

/// How long a genuine reply still has after a TSIG error that anyone could have forged. Without
/// this limit, a wrong upstream key would look like a timeout to every impatient client.
const WAIT_AFTER_TSIG_ERROR: Duration = Duration::from_millis(500);
/// How long past its deadline a request may wait for a probe to show whether the server is up.
const WAIT_FOR_PROBE: Duration = Duration::from_secs(4);

/// How long a copy of a query waits, once the server has answered another.
const WAIT_FOR_COPY: Duration = Duration::from_secs(5);

/// Passes a worker's datagrams through the core, and queues what is to be sent.
pub(super) struct UdpForwarder {
    service: Arc<Service>,
    pub(super) in_flight: InFlight,
    pub(super) updates: UpdateQueue,
    lost_updates: LostUpdates,
    pub(super) upstream: ServerQueues,
    /// The datagrams that are to leave on each listener.
    replies: Vec<SendQueue<DatagramAddresses>>,
    listeners: Vec<Listener>,
    /// The value of `limits.udp_in_flight`.
    pub(super) limit: usize,
    /// This worker's share of the in-flight gauge.
    reported: i64,
    /// The server's latencies since the last flush.
    latencies: LocalHistogram,
    /// How many of this worker's requests wait for deferred work.
    pub(super) deferred: usize,
    last_path_check: Instant,
    finished_channel: ReturnChannel,
    relay: DatagramRelay,
}

/// A request that has been on another thread.
pub(super) enum ReturnedRequest {
    Deferred(FinishedRequest),
    /// The request has been to its server over TCP. This is its reply, or else what is left to do.
    Relayed(Frames, Option<Box<Exchange>>),
}

/// The way by which a request comes back to its worker.
#[derive(Clone)]
pub(super) struct ReturnChannel(
    pub(super) mpsc::Sender<(UdpClient, ReturnedRequest)>,
    pub(super) Arc<Waker>,
);

impl ReturnChannel {
    fn send(&self, client: UdpClient, request: ReturnedRequest) {
        // These fail only once the worker is gone, and the process with it.
        let _ = (self.0.send((client, request)), self.1.wake());
    }
}

impl UdpForwarder {
    pub(super) fn new(
        service: Arc<Service>,
        listeners: Vec<Listener>,
        first_server: Option<ServerPath>,
        finished_channel: ReturnChannel,
        relay: DatagramRelay,
    ) -> Self {
        Self {
            in_flight: InFlight::default(),
            updates: UpdateQueue::default(),
            lost_updates: LostUpdates::default(),
            upstream: ServerQueues::new(first_server),
            replies: iter::repeat_with(SendQueue::new).take(listeners.len()).collect(),
            listeners,
            limit: service.limits().udp_in_flight,
            reported: 0,
            latencies: service.upstream_metrics.local_latency(Transport::Udp),
            deferred: 0,
            last_path_check: Instant::now(),
            finished_channel,
            relay,
            service,
        }
    }

    /// Handles a datagram from a client.
    pub(super) fn request(&mut self, mut datagram: &[u8], mut client: UdpClient, now: Now) {
        let mut peer = Peer::plain(client.path.remote, Transport::Udp);
        if self.listeners[client.listener].kind.has_proxy_header {
            let header =
                match self.service.proxy.check_balancer(peer).and(ProxyHeader::read(datagram)) {
                    Ok(header) => header,
                    Err(error) => {
                        return self.service.record(&Report::of_unread(peer, error.into()));
                    }
                };
            let ends = client
                .origin(&self.listeners)
                .behind_balancer(header, self.service.upstream.client_address());
            (peer.address, client.proxied, datagram) =
                (ends.client, Some(ends), &datagram[header.len..]);
        }
        if self.service.upstream.intercept().is_some() && is_update(datagram) {
            let digest = self.in_flight.digest(datagram, client.origin(&self.listeners));
            if let Some(original) = self.in_flight.original(digest) {
                original.copies = Copies::Waiting;
            }
        }
        peer.asked = client.origin(&self.listeners).local.ip();
        let admit = |frames: &mut _| self.service.admit(datagram, peer, now, frames);
        let verdict = self.replies[client.listener].write(client.path, admit);
        self.handle_verdict(verdict, datagram, client, now);
    }

    /// Goes on with a request whose deferred work has finished.
    pub(super) fn resume(&mut self, returned: ReturnedRequest, client: UdpClient, now: Now) {
        self.deferred -= 1;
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
                    self.drop_update(
                        update,
                        "this client's share of the queue of updates is full",
                        now,
                    );
                }
            }
            Verdict::Forward(exchange) => self.forward(exchange, datagram, client, None, now),
            Verdict::Defer(task) => {
                self.deferred += 1;
                let channel = self.finished_channel.clone();
                let deliver =
                    move |finished| channel.send(client, ReturnedRequest::Deferred(finished));
                self.service.tasks.defer(task, datagram, deliver);
            }
        }
    }

    /// Hands a request to the TCP transport.
    fn relay(&mut self, exchange: Box<Exchange>, datagram: &[u8], client: UdpClient, now: Now) {
        if self.deferred >= self.limit {
            return self.shed(
                *exchange,
                "limits.udp_in_flight requests await the server",
                client,
                now,
            );
        }
        self.deferred += 1;
        let channel = self.finished_channel.clone();
        self.relay.forward(
            exchange,
            datagram,
            client.origin(&self.listeners),
            move |reply, rest| channel.send(client, ReturnedRequest::Relayed(reply, rest)),
        );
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
        self.handle_verdict(update.exchange.discard(Failure::Shed(why)), &[], update.client, now);
    }

    fn forward(
        &mut self,
        mut exchange: Box<Exchange>,
        datagram: &[u8],
        client: UdpClient,
        _place: Option<Box<SharePermit>>,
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
        let is_watched = self.service.upstream.authorizes()
            && !datagram.is_empty()
            && (exchange.can_repeat() || _place.is_some());
        let digest =
            is_watched.then(|| self.in_flight.digest(datagram, client.origin(&self.listeners)));
        // BIND knows a retransmitted query by its port and ID. It would count any other as one more
        // client, and has room for only ten that ask the same.
        let original = digest.and_then(|digest| self.in_flight.original(digest)).filter(|it| {
            exchange.can_repeat()
                && it.slot.socket / UPSTREAM_SOCKETS == server
                && now.wall <= it.signed + exchange.destination().timeout
        });
        let (slot, signed) = match original {
            Some(original) => (Some(original.slot), original.signed),
            None => {
                (self.in_flight.free_slot(server, self.upstream.preferred, &exchange), now.wall)
            }
        };
        let Some(slot) = slot else {
            let failure =
                Failure::Overloaded("other requests that must keep this ID await the upstream");
            return self.fail(*exchange, failure, client, now);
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
            _place,
        });
    }

    /// Gives up a request for want of room.
    fn shed(&mut self, exchange: Exchange, why: &'static str, client: UdpClient, now: Now) {
        if exchange.prefers_silence() {
            self.handle_verdict(exchange.discard(Failure::Shed(why)), &[], client, now)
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
        let slot = UpstreamSlot::of_reply(socket, datagram);
        if let Some(slot) = slot.filter(|&slot| self.lost_updates.awaits(slot)) {
            return self.take_empty_update_reply(slot, datagram, now);
        }
        let service = &*self.service;
        let in_flight = self.in_flight.len();
        let request = slot.and_then(|slot| self.in_flight.get_mut(slot));
        let Some(request) =
            request.filter(|request| is_for(request.client.origin(&self.listeners)))
        else {
            return service.upstream_metrics.ignored_reply(UpstreamError::Unexpected);
        };
        service.health.note_reply(now.instant);
        let client = request.client;
        // The recursion filter may add a question of its own for the server.
        let progress = self.upstream.queues[socket].write(client, |upstream| {
            self.replies[client.listener].write(client.path, |replies| {
                request.exchange.receive(
                    datagram,
                    now.wall,
                    ExchangeOutputs { client: replies, upstream },
                )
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
                wakeups::answered(latency, in_flight);
                self.latencies.observe(latency.as_secs_f64());
                let Some(request) = slot.and_then(|slot| self.in_flight.remove(slot)) else {
                    return;
                };
                let finish = |replies: &mut _| request.exchange.finish(end, now.wall, replies);
                let verdict = self.replies[client.listener].write(client.path, finish);
                self.handle_verdict(verdict, &[], client, now);
            }
        }
    }

    /// Ends the update that `reply` shows to be lost. Its next copy is then new to the replay guard.
    fn take_empty_update_reply(&mut self, slot: UpstreamSlot, reply: &[u8], now: Now) {
        if let Some(mut lost) = self.lost_updates.take_reply(slot, reply, &mut self.in_flight, now)
        {
            lost.exchange.mark_unsent();
            let failure =
                Failure::Shed("the server has dropped the update, as at its update-quota");
            self.handle_verdict(lost.exchange.discard(failure), &[], lost.client, now);
        }
    }

    /// Takes note of an ICMP error, which does not say which request it is about.
    pub(super) fn note_unreachable(&self, kind: io::ErrorKind, now: Now) {
        self.service.note_outage(UpstreamError::Unreachable(kind), now.instant, now.instant);
    }

    /// Ends the requests whose deadline has passed, or whose server is known to be down.
    pub(super) fn expire(&mut self, now: Now) {
        if self.service.upstream.intercept().is_some() {
            self.check_paths(now);
            let (rules, queues) = (self.service.proxy.rules(), &mut self.upstream.queues);
            self.lost_updates.check(&rules.policy.server, &mut self.in_flight, queues, now);
        }
        let health = &self.service.health;
        let outage = health.outage(now.instant);
        let patience = self.service.patience_in_pause();
        let is_over = |UdpRequest { exchange, sent, deadline, copies, .. }: &UdpRequest| {
            if outage.is_some_and(|outage| outage.ends_wait_for(exchange, *sent, now.instant)) {
                true
            } else if *copies == Copies::Answered {
                *sent + WAIT_FOR_COPY <= now.instant
            } else if now.instant < *deadline {
                false
            } else if let Some(patience) = patience {
                *sent + patience <= now.instant
            } else if outage.is_none() && exchange.prefers_silence() {
                // Silence is only right if the server is alive, which the next probe will show.
                health.has_replied_since(*sent) || *deadline + WAIT_FOR_PROBE <= now.instant
            } else {
                true
            }
        };
        for request in self.in_flight.sweep(is_over) {
            self.time_out(request, outage.is_none(), now);
        }
    }

    /// Has the path tested of each request that has begun to be overdue, and ends the requests whose
    /// path is blocked. Their clients will ask again, and then reach the server without the proxy.
    fn check_paths(&mut self, now: Now) {
        let service = &self.service;
        let listeners = &self.listeners;
        let path =
            |request: &UdpRequest| service.path(request.client.origin(listeners), Transport::Udp);
        let last_check = std::mem::replace(&mut self.last_path_check, now.instant);
        for request in self.in_flight.iter() {
            if (last_check..now.instant).contains(&(request.sent + SUSPECT_AFTER)) {
                path(request).into_iter().for_each(|path| service.paths.suspect(path));
            }
        }
        let blocked = service.paths.blocked();
        if blocked.is_empty() {
            return;
        }
        let is_blocked =
            |request: &UdpRequest| path(request).is_some_and(|it| blocked.contains(&it));
        for UdpRequest { exchange, client, .. } in self.in_flight.sweep(is_blocked) {
            self.handle_verdict(exchange.discard(Failure::PathBlocked), &[], client, now);
        }
    }

    fn time_out(&mut self, request: UdpRequest, is_server_up: bool, now: Now) {
        let UdpRequest { mut exchange, client, sent, deadline, .. } = request;
        if exchange.is_late() {
            return;
        }
        if request.copies == Copies::Answered {
            let verdict = exchange.discard(Failure::Unanswered(UpstreamError::Timeout));
            return self.handle_verdict(verdict, &[], client, now);
        }
        self.service.upstream_metrics.timeouts.inc();
        if deadline <= now.instant {
            self.service.note_outage(UpstreamError::Timeout, sent, now.instant);
        }
        if let Some(late) = exchange.split_off_late_wait() {
            let deadline = now.instant + LATE_REPLY_TIME;
            self.in_flight.insert(UdpRequest { exchange: late, deadline, _place: None, ..request });
        }
        if is_server_up && exchange.prefers_silence() {
            let verdict = exchange.discard(Failure::Unanswered(UpstreamError::Timeout));
            return self.handle_verdict(verdict, &[], client, now);
        }
        self.fail(*exchange, UpstreamError::Timeout.into(), client, now);
    }

    fn fail(&mut self, exchange: Exchange, failure: Failure, client: UdpClient, now: Now) {
        let fail = |frames: &mut _| exchange.fail(failure, now.wall, frames);
        let verdict = self.replies[client.listener].write(client.path, fail);
        self.handle_verdict(verdict, &[], client, now);
    }

    /// Sends all queued requests and replies, and updates the metrics.
    pub(super) fn flush(
        &mut self,
        sender: &mut sys::BatchSender,
        servers: &[Option<UpstreamSockets>; SERVERS],
        listeners: &[UdpSocket],
    ) {
        let metrics = &self.service.metrics;
        let in_flight = self.in_flight.len() as i64;
        self.service
            .upstream_metrics
            .in_flight(Transport::Udp)
            .add(in_flight - std::mem::replace(&mut self.reported, in_flight));
        self.latencies.flush();

        let mut failed = self.upstream.flush(sender, servers, &self.listeners);
        for (socket, replies) in
            listeners.iter().zip(&mut self.replies).filter(|(_, replies)| !replies.ends.is_empty())
        {
            failed += sender.send(
                socket,
                BatchOrder::Any,
                replies.frames.iter().zip(replies.ends.iter().copied().map(Some)),
            );
            replies.reset();
        }
        if failed > 0 {
            metrics.send_errors.inc_by(failed);
        }
    }
}
