//! What a worker does with each datagram.
//!
//! Start at [`UdpForwarder::request`] and [`UdpForwarder::reply`].

use std::iter;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use mio::Waker;

use super::in_flight::{InFlight, UPSTREAM_SOCKETS, UdpClient, UdpRequest, UpstreamSlot};
use super::upstream_sockets::UpstreamSockets;
use super::{BatchOrder, DatagramAddresses, sys};
use crate::client_address::RequestEndpoints;
use crate::deferred::FinishedRequest;
use crate::net::wakeups;
use crate::proxy::{
    Cause, Exchange, ExchangeOutputs, ExchangeProgress, Failure, Peer, Transport, UpstreamError,
    Verdict,
};
use crate::service::{Now, Service};
use crate::wire::{Frames, Header};

/// How long a genuine reply still has after a TSIG error that anyone could have forged. Without
/// this limit, a wrong upstream key would look like a timeout to every impatient client.
const WAIT_AFTER_TSIG_ERROR: Duration = Duration::from_millis(500);

/// How many bytes an idle send queue keeps of its buffer: a batch of full-sized EDNS replies.
const IDLE_CAPACITY: usize = 64 << 10;

/// Passes a worker's datagrams through the core, and queues what is to be sent.
pub(super) struct UdpForwarder {
    service: Arc<Service>,
    pub(super) in_flight: InFlight,
    /// The datagrams that are to leave on each upstream socket.
    upstream: Vec<SendQueue<UdpClient>>,
    /// The datagrams that are to leave on each listener.
    replies: Vec<SendQueue<DatagramAddresses>>,
    listeners: Vec<SocketAddr>,
    /// The upstream socket for the current batch. A whole batch leaves on one socket in one system
    /// call, and the next batch takes another socket.
    preferred: usize,
    /// The server of the last request. It changes only for an egress entry, after a failure.
    pub(super) destination: SocketAddr,
    /// This worker's share of the in-flight gauge.
    reported: i64,
    /// How many of this worker's requests wait for deferred work.
    pub(super) deferred: usize,
    finished_channel: (mpsc::Sender<(UdpClient, FinishedRequest)>, Arc<Waker>),
}

impl UdpForwarder {
    pub(super) fn new(
        service: Arc<Service>,
        listeners: Vec<SocketAddr>,
        finished_channel: (mpsc::Sender<(UdpClient, FinishedRequest)>, Arc<Waker>),
    ) -> Self {
        Self {
            in_flight: InFlight::new(service.limits.udp_in_flight),
            upstream: iter::repeat_with(SendQueue::new).take(UPSTREAM_SOCKETS).collect(),
            replies: iter::repeat_with(SendQueue::new).take(listeners.len()).collect(),
            listeners,
            preferred: 0,
            destination: service.upstream.address,
            reported: 0,
            deferred: 0,
            finished_channel,
            service,
        }
    }

    /// Returns to `destination`, and drops the requests queued for the new one, so that they time
    /// out.
    pub(super) fn fall_back(&mut self, destination: SocketAddr) {
        self.upstream.iter_mut().for_each(SendQueue::reset);
        self.destination = destination;
    }

    /// Handles a datagram from a client.
    pub(super) fn request(&mut self, datagram: &[u8], client: UdpClient, now: Now) {
        let peer = Peer { address: client.path.remote, transport: Transport::Udp };
        let admit = |frames: &mut _| self.service.admit(datagram, peer, now, frames);
        let verdict = self.replies[client.listener].write(client.path, admit);
        self.handle_verdict(verdict, datagram, client, now);
    }

    /// Goes on with a request whose deferred work has finished.
    pub(super) fn resume(&mut self, finished: FinishedRequest, client: UdpClient, now: Now) {
        self.deferred -= 1;
        self.replies[client.listener].write(client.path, |frames| frames.append(&finished.replies));
        self.handle_verdict(finished.verdict, &finished.request, client, now);
    }

    /// Does what `verdict` says. `datagram` is the request, and may be empty once it is forwarded.
    fn handle_verdict(&mut self, verdict: Verdict, datagram: &[u8], client: UdpClient, now: Now) {
        match verdict {
            Verdict::Done(report) => self.service.record(&report),
            Verdict::Forward(exchange) => self.forward(exchange, datagram, client, now),
            Verdict::Defer(task) => {
                self.deferred += 1;
                let (sender, waker) = self.finished_channel.clone();
                self.service.tasks.defer(task, datagram, move |finished| {
                    // Sending and waking fail only once the worker is gone, and the process with
                    // it.
                    let _ = (sender.send((client, finished)), waker.wake());
                });
            }
        }
    }

    fn forward(
        &mut self,
        mut exchange: Box<Exchange>,
        datagram: &[u8],
        client: UdpClient,
        now: Now,
    ) {
        for UdpRequest { exchange, client, .. } in self.in_flight.make_room() {
            self.fail(*exchange, UpstreamError::Timeout.into(), client, now);
        }
        match self.in_flight.free_slot(self.preferred, &exchange) {
            Ok(slot) => {
                self.destination = self.service.destination(&exchange);
                self.upstream[slot.socket]
                    .write(client, |frames| exchange.send(datagram, slot.id, now.wall, frames));
                let deadline = now.instant + self.service.upstream.timeout;
                self.in_flight
                    .insert(slot, UdpRequest { exchange, client, sent: now.instant, deadline });
            }
            Err(limit) => self.fail(*exchange, Failure::Overloaded(limit), client, now),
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
        let (upstream_metrics, in_flight) = (&self.service.upstream_metrics, self.in_flight.len());
        let slot = Header::read(datagram).map(|header| UpstreamSlot { socket, id: header.id });
        let entry = slot.ok().and_then(|slot| self.in_flight.get(slot));
        let Some(mut entry) =
            entry.filter(|entry| is_for(entry.get().client.origin(&self.listeners)))
        else {
            return upstream_metrics.ignored_reply(UpstreamError::Unexpected);
        };
        let client = entry.get().client;
        let requests = &mut self.upstream[socket];
        let ended = self.replies[client.listener].write(client.path, |client| {
            let pending = entry.get_mut();
            match pending.exchange.receive(
                datagram,
                now.wall,
                ExchangeOutputs { client, upstream: &mut requests.frames },
            ) {
                ExchangeProgress::Ignored(error) => {
                    upstream_metrics.ignored_reply(error);
                    if error.cause() == Cause::UpstreamRejectsKey {
                        pending.deadline =
                            pending.deadline.min(now.instant + WAIT_AFTER_TSIG_ERROR);
                    }
                    None
                }
                ExchangeProgress::Continuing => None,
                ExchangeProgress::Ended(end) => {
                    let latency = now.instant - pending.sent;
                    wakeups::answered(latency, in_flight);
                    upstream_metrics.answered(Transport::Udp, latency);
                    Some(entry.remove().exchange.finish(end, now.wall, client))
                }
            }
        });
        requests.write(client, |_| ());
        if let Some(verdict) = ended {
            self.handle_verdict(verdict, &[], client, now);
        }
    }

    /// Fails the requests whose deadline has passed.
    pub(super) fn expire(&mut self, now: Now) {
        for UdpRequest { exchange, client, .. } in
            self.in_flight.expired(now.instant).collect::<Vec<_>>()
        {
            self.service.upstream_metrics.timeouts.inc();
            self.fail(*exchange, UpstreamError::Timeout.into(), client, now);
        }
    }

    fn fail(&mut self, exchange: Exchange, failure: Failure, client: UdpClient, now: Now) {
        let fail = |frames: &mut _| exchange.fail(failure, now.wall, frames);
        let verdict = self.replies[client.listener].write(client.path, fail);
        self.handle_verdict(verdict, &[], client, now);
    }

    /// Sends all queued requests and replies, and updates the in-flight gauge.
    pub(super) fn flush(
        &mut self,
        sender: &mut sys::BatchSender,
        upstream_sockets: &UpstreamSockets,
        listeners: &[UdpSocket],
    ) {
        let metrics = &self.service.metrics;
        let in_flight = self.in_flight.len() as i64;
        self.service
            .upstream_metrics
            .in_flight(Transport::Udp)
            .add(in_flight - std::mem::replace(&mut self.reported, in_flight));

        let mut failed = 0;
        if !self.upstream[self.preferred].ends.is_empty() {
            self.preferred = (self.preferred + 1) % UPSTREAM_SOCKETS;
        }
        let origin = |client: &UdpClient| client.origin(&self.listeners);
        for (socket, requests) in
            self.upstream.iter_mut().enumerate().filter(|(_, requests)| !requests.ends.is_empty())
        {
            failed += upstream_sockets.send(
                sender,
                socket,
                &requests.frames,
                requests.ends.iter().map(origin),
            );
            requests.reset();
        }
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

/// Datagrams, each with the client that it is for or from.
struct SendQueue<End> {
    frames: Frames,
    ends: Vec<End>,
}

impl<End: Copy> SendQueue<End> {
    fn new() -> Self {
        Self { frames: Frames::default(), ends: Vec::new() }
    }

    /// Runs `write`, and assigns `end` to the datagrams that it adds and to any that lack one.
    fn write<T>(&mut self, end: End, write: impl FnOnce(&mut Frames) -> T) -> T {
        let result = write(&mut self.frames);
        self.ends.resize(self.frames.count(), end);
        result
    }

    fn reset(&mut self) {
        self.frames.reset(IDLE_CAPACITY);
        self.ends.clear();
    }
}
