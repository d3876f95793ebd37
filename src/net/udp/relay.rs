//! What a worker does with each datagram.

use std::iter;
use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use mio::Waker;

use super::in_flight::{Client, InFlight, Pending, Slot, UPSTREAM_SOCKETS};
use super::{Path, sys};
use crate::net::lane::Settled;
use crate::net::{Now, Service};
use crate::proxy::{Cause, Exchange, Failure, Fault, Outputs, Peer, Progress, Transport, Verdict};
use crate::wire::{Frames, Header};

/// How long a genuine reply still has after a TSIG error that anyone could have forged. Without
/// this, a wrong upstream key would look like a timeout to every impatient client.
const GRACE: Duration = Duration::from_millis(500);

/// What an idle outbox keeps of its buffer: a batch of full-sized EDNS replies.
const KEEP: usize = 64 << 10;

/// The worker's state between its sockets.
pub(super) struct Relay {
    service: Arc<Service>,
    pub(super) in_flight: InFlight,
    /// What is to leave on each upstream socket, and on each listener.
    upstream: Vec<Frames>,
    replies: Vec<Replies>,
    /// A whole batch leaves on one socket, in one system call; the next takes another.
    preferred: usize,
    /// Of the last request. Only that of an egress entry changes, and only after a failure.
    pub(super) destination: SocketAddr,
    /// Our share of the in-flight gauge.
    reported: i64,
    /// How many of our requests are in the slow lane.
    pub(super) deferred: usize,
    way_back: (mpsc::Sender<(Client, Settled)>, Arc<Waker>),
}

impl Relay {
    pub(super) fn new(
        service: Arc<Service>,
        listeners: usize,
        way_back: (mpsc::Sender<(Client, Settled)>, Arc<Waker>),
    ) -> Self {
        Self {
            in_flight: InFlight::new(service.limits.udp_in_flight),
            upstream: iter::repeat_with(Frames::default).take(UPSTREAM_SOCKETS).collect(),
            replies: iter::repeat_with(Replies::default).take(listeners).collect(),
            preferred: 0,
            destination: service.upstream.address,
            reported: 0,
            deferred: 0,
            way_back,
            service,
        }
    }

    /// Drops what was to leave for [`Self::destination`], so that it times out.
    pub(super) fn fall_back(&mut self, destination: SocketAddr) {
        self.upstream.iter_mut().for_each(|frames| frames.reset(KEEP));
        self.destination = destination;
    }

    pub(super) fn request(&mut self, datagram: &[u8], client: Client, now: Now) {
        let peer = Peer { address: client.path.remote, transport: Transport::Udp };
        let admit = |frames: &mut _| self.service.admit(datagram, peer, now, frames);
        let verdict = self.replies[client.listener].write(client.path, admit);
        self.follow(verdict, datagram, client, now);
    }

    pub(super) fn resume(&mut self, settled: Settled, client: Client, now: Now) {
        self.deferred -= 1;
        self.replies[client.listener].write(client.path, |frames| frames.append(&settled.replies));
        self.follow(settled.verdict, &settled.request, client, now);
    }

    /// `datagram` is the request, until it has been forwarded.
    fn follow(&mut self, verdict: Verdict, datagram: &[u8], client: Client, now: Now) {
        match verdict {
            Verdict::Done(report) => self.service.record(&report),
            Verdict::Forward(exchange) => self.forward(exchange, datagram, client, now),
            Verdict::Defer(task) => {
                self.deferred += 1;
                let (sender, waker) = self.way_back.clone();
                self.service.defer(task, datagram, move |settled| {
                    // These fail only once the worker is gone, and the process with it.
                    let _ = (sender.send((client, settled)), waker.wake());
                });
            }
        }
    }

    fn forward(&mut self, mut exchange: Box<Exchange>, datagram: &[u8], client: Client, now: Now) {
        match self.in_flight.vacancy(self.preferred, exchange.fixed_id()) {
            Ok(slot) => {
                self.destination = self.service.destination(&exchange);
                exchange.send(datagram, slot.id, now.wall, &mut self.upstream[slot.socket]);
                let deadline = now.instant + self.service.upstream.timeout;
                self.in_flight
                    .insert(slot, Pending { exchange, client, sent: now.instant, deadline });
            }
            Err(limit) => self.fail(*exchange, Failure::Overloaded(limit), client, now),
        }
    }

    pub(super) fn reply(&mut self, datagram: &[u8], socket: usize, now: Now) {
        let leg = &self.service.leg;
        let slot = Header::read(datagram).map(|header| Slot { socket, id: header.id });
        let Some(mut entry) = slot.ok().and_then(|slot| self.in_flight.get(slot)) else {
            return leg.ignored_reply(Fault::Unexpected);
        };
        let client = entry.get().client;
        let ended = self.replies[client.listener].write(client.path, |client| {
            let pending = entry.get_mut();
            match pending.exchange.receive(
                datagram,
                now.wall,
                Outputs { client, upstream: &mut self.upstream[socket] },
            ) {
                Progress::Ignored(fault) => {
                    leg.ignored_reply(fault);
                    if fault.cause() == Cause::UpstreamRejectsKey {
                        pending.deadline = pending.deadline.min(now.instant + GRACE);
                    }
                    None
                }
                Progress::Continuing => None,
                Progress::Ended(ending) => {
                    leg.answered(Transport::Udp, now.instant - pending.sent);
                    Some(entry.remove().exchange.finish(ending, now.wall, client))
                }
            }
        });
        if let Some(verdict) = ended {
            self.follow(verdict, &[], client, now);
        }
    }

    pub(super) fn expire(&mut self, now: Now) {
        for Pending { exchange, client, .. } in
            self.in_flight.expired(now.instant).collect::<Vec<_>>()
        {
            self.service.leg.timeouts.inc();
            self.fail(*exchange, Fault::Timeout.into(), client, now);
        }
    }

    fn fail(&mut self, exchange: Exchange, failure: Failure, client: Client, now: Now) {
        let fail = |frames: &mut _| exchange.fail(failure, now.wall, frames);
        let verdict = self.replies[client.listener].write(client.path, fail);
        self.follow(verdict, &[], client, now);
    }

    pub(super) fn flush(&mut self, sockets: &[UdpSocket]) {
        let metrics = &self.service.metrics;
        let in_flight = self.in_flight.len() as i64;
        self.service
            .leg
            .in_flight(Transport::Udp)
            .add(in_flight - std::mem::replace(&mut self.reported, in_flight));

        let (upstream, listeners) = sockets.split_at(UPSTREAM_SOCKETS);
        let mut failed = 0;
        if self.upstream[self.preferred].count() > 0 {
            self.preferred = (self.preferred + 1) % UPSTREAM_SOCKETS;
        }
        for (socket, frames) in
            upstream.iter().zip(&mut self.upstream).filter(|(_, frames)| frames.count() > 0)
        {
            failed += sys::send(socket, frames.iter().zip(iter::repeat(None)));
            frames.reset(KEEP);
        }
        for (socket, replies) in
            listeners.iter().zip(&mut self.replies).filter(|(_, replies)| !replies.paths.is_empty())
        {
            failed +=
                sys::send(socket, replies.frames.iter().zip(replies.paths.drain(..).map(Some)));
            replies.frames.reset(KEEP);
        }
        if failed > 0 {
            metrics.send_errors.inc_by(failed);
        }
    }
}

/// Datagrams for clients, each with its path.
#[derive(Default)]
struct Replies {
    frames: Frames,
    paths: Vec<Path>,
}

impl Replies {
    /// Addresses to `path` whatever `write` adds.
    fn write<T>(&mut self, path: Path, write: impl FnOnce(&mut Frames) -> T) -> T {
        let result = write(&mut self.frames);
        self.paths.resize(self.frames.count(), path);
        result
    }
}
