//! What a worker does with each datagram.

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
/// this, a wrong upstream key would look like a timeout to every impatient client.
const GRACE: Duration = Duration::from_millis(500);

/// What an idle outbox keeps of its buffer: a batch of full-sized EDNS replies.
const KEEP: usize = 64 << 10;

/// The worker's state between its sockets.
pub(super) struct UdpForwarder {
    service: Arc<Service>,
    pub(super) in_flight: InFlight,
    /// What is to leave on each upstream socket, and on each listener.
    upstream: Vec<SendQueue<UdpClient>>,
    replies: Vec<SendQueue<DatagramAddresses>>,
    listeners: Vec<SocketAddr>,
    /// A whole batch leaves on one socket, in one system call; the next takes another.
    preferred: usize,
    /// Of the last request. Only that of an egress entry changes, and only after a failure.
    pub(super) destination: SocketAddr,
    /// Our share of the in-flight gauge.
    reported: i64,
    /// How many of our requests are in the slow lane.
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

    /// Drops what was to leave for [`Self::destination`], so that it times out.
    pub(super) fn fall_back(&mut self, destination: SocketAddr) {
        self.upstream.iter_mut().for_each(SendQueue::reset);
        self.destination = destination;
    }

    pub(super) fn request(&mut self, datagram: &[u8], client: UdpClient, now: Now) {
        let peer = Peer { address: client.path.remote, transport: Transport::Udp };
        let admit = |frames: &mut _| self.service.admit(datagram, peer, now, frames);
        let verdict = self.replies[client.listener].write(client.path, admit);
        self.handle_verdict(verdict, datagram, client, now);
    }

    pub(super) fn resume(&mut self, finished: FinishedRequest, client: UdpClient, now: Now) {
        self.deferred -= 1;
        self.replies[client.listener].write(client.path, |frames| frames.append(&finished.replies));
        self.handle_verdict(finished.verdict, &finished.request, client, now);
    }

    /// `datagram` is the request, until it has been forwarded.
    fn handle_verdict(&mut self, verdict: Verdict, datagram: &[u8], client: UdpClient, now: Now) {
        match verdict {
            Verdict::Done(report) => self.service.record(&report),
            Verdict::Forward(exchange) => self.forward(exchange, datagram, client, now),
            Verdict::Defer(task) => {
                self.deferred += 1;
                let (sender, waker) = self.finished_channel.clone();
                self.service.tasks.defer(task, datagram, move |finished| {
                    // These fail only once the worker is gone, and the process with it.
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
        match self.in_flight.vacancy(self.preferred, &exchange) {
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

    /// `is_for` says whether the datagram came the way that a reply to a client's request would.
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
                ExchangeProgress::Ignored(fault) => {
                    upstream_metrics.ignored_reply(fault);
                    if fault.cause() == Cause::UpstreamRejectsKey {
                        pending.deadline = pending.deadline.min(now.instant + GRACE);
                    }
                    None
                }
                ExchangeProgress::Continuing => None,
                ExchangeProgress::Ended(ending) => {
                    let latency = now.instant - pending.sent;
                    wakeups::answered(latency, in_flight);
                    upstream_metrics.answered(Transport::Udp, latency);
                    Some(entry.remove().exchange.finish(ending, now.wall, client))
                }
            }
        });
        requests.write(client, |_| ());
        if let Some(verdict) = ended {
            self.handle_verdict(verdict, &[], client, now);
        }
    }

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

    /// Gives `end` to whatever `write` adds, and to any before that lack one.
    fn write<T>(&mut self, end: End, write: impl FnOnce(&mut Frames) -> T) -> T {
        let result = write(&mut self.frames);
        self.ends.resize(self.frames.count(), end);
        result
    }

    fn reset(&mut self) {
        self.frames.reset(KEEP);
        self.ends.clear();
    }
}
