//! A worker's event loop.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, iter};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use socket2::SockRef;

use super::in_flight::{Client, InFlight, Pending, Slot, UPSTREAM_SOCKETS};
use super::{BATCH, Path, sys};
use crate::net::lane::Settled;
use crate::net::{Now, Service, ephemeral};
use crate::proxy::{Cause, Exchange, Failure, Fault, Outputs, Peer, Progress, Transport, Verdict};
use crate::wire::{Frames, Header};

/// How often deadlines are checked while anything is in flight.
const SWEEP: Duration = Duration::from_millis(100);

/// How long a genuine reply still has after a TSIG error that anyone could have forged. Without
/// this, a wrong upstream key would look like a timeout to every impatient client.
const GRACE: Duration = Duration::from_millis(500);

/// What an idle outbox keeps of its buffer: a batch of full-sized EDNS replies.
const KEEP: usize = 64 << 10;

const WAKER: Token = Token(usize::MAX);

pub struct Worker {
    poll: Poll,
    inbox: sys::Inbox,
    /// The upstream sockets and then the listeners. A socket's index is its token.
    sockets: Vec<UdpSocket>,
    /// Polling is edge-triggered, so a socket stays ready until a read comes up short.
    ready: Vec<bool>,
    relay: Relay,
    /// Requests back from the slow lane, which bounds their number.
    settled: mpsc::Receiver<(Client, Settled)>,
    handle: Handle,
}

/// Controls a worker from another thread.
#[derive(Clone)]
pub struct Handle {
    waker: Arc<Waker>,
    draining: Arc<AtomicBool>,
}

impl Handle {
    /// Has the worker answer what it has received, and then return.
    pub fn drain(&self) {
        self.draining.store(true, Ordering::Relaxed);
        let _ = self.waker.wake();
    }
}

impl Worker {
    pub fn new(service: Arc<Service>, listeners: Vec<UdpSocket>) -> io::Result<Self> {
        let connect = || {
            let socket = UdpSocket::bind(ephemeral(service.upstream.address))?;
            socket.connect(service.upstream.address)?;
            socket.set_nonblocking(true)?;
            super::enlarge(&SockRef::from(&socket));
            Ok(socket)
        };
        let mut sockets =
            iter::repeat_with(connect).take(UPSTREAM_SOCKETS).collect::<io::Result<Vec<_>>>()?;
        sockets.extend(listeners);
        let poll = Poll::new()?;
        for (index, socket) in sockets.iter().enumerate() {
            poll.registry().register(
                &mut SourceFd(&socket.as_raw_fd()),
                Token(index),
                Interest::READABLE,
            )?;
        }
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        let (sender, settled) = mpsc::channel();
        Ok(Self {
            handle: Handle { waker: waker.clone(), draining: Arc::default() },
            settled,
            poll,
            inbox: sys::Inbox::new(),
            ready: vec![false; sockets.len()],
            relay: Relay {
                in_flight: InFlight::new(service.limits.udp_in_flight),
                upstream: iter::repeat_with(Frames::default).take(UPSTREAM_SOCKETS).collect(),
                replies: iter::repeat_with(Replies::default)
                    .take(sockets.len() - UPSTREAM_SOCKETS)
                    .collect(),
                preferred: 0,
                reported: 0,
                deferred: 0,
                way_back: (sender, waker),
                service,
            },
            sockets,
        })
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(self.sockets.len() + 1);
        let mut next_sweep = Instant::now();
        // A drain stops listening one sweep after it began, having read what was queued by then.
        let mut listen_until = None;
        loop {
            let timeout = match self.ready.contains(&true) {
                true => Some(Duration::ZERO),
                false => {
                    (self.relay.in_flight.len() > 0 || listen_until.is_some()).then_some(SWEEP)
                }
            };
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
            for event in events.iter().filter(|event| event.token() != WAKER) {
                self.ready[event.token().0] = true;
            }
            let now = Now::read();
            if self.handle.draining.load(Ordering::Relaxed)
                && *listen_until.get_or_insert(now.instant + SWEEP) <= now.instant
            {
                self.ready[UPSTREAM_SOCKETS..].fill(false);
                if self.relay.in_flight.len() + self.relay.deferred == 0 {
                    return Ok(());
                }
            }
            for index in 0..self.sockets.len() {
                if self.ready[index] {
                    self.ready[index] = self.read(index, now);
                }
            }
            while self.relay.deferred > 0
                && let Ok((client, settled)) = self.settled.try_recv()
            {
                self.relay.resume(settled, client, now);
            }
            if now.instant >= next_sweep {
                next_sweep = now.instant + SWEEP;
                self.relay.expire(now);
            }
            self.relay.flush(&self.sockets);
        }
    }

    /// Handles one batch, so that no socket starves another. Returns whether more may wait.
    fn read(&mut self, index: usize, now: Now) -> bool {
        let datagrams = match self.inbox.receive(&self.sockets[index]) {
            Ok(datagrams) => datagrams,
            // An ICMP error does not say which request it is about, so the deadline decides.
            Err(error) => return error.kind() != io::ErrorKind::WouldBlock,
        };
        let full = datagrams.len() == BATCH;
        for (datagram, path) in datagrams {
            match index.checked_sub(UPSTREAM_SOCKETS) {
                Some(listener) => self.relay.request(datagram, Client { listener, path }, now),
                None => self.relay.reply(datagram, index, now),
            }
        }
        full
    }
}

/// The worker's state between its sockets.
struct Relay {
    service: Arc<Service>,
    in_flight: InFlight,
    /// What is to leave on each upstream socket, and on each listener.
    upstream: Vec<Frames>,
    replies: Vec<Replies>,
    /// A whole batch leaves on one socket, in one system call; the next takes another.
    preferred: usize,
    /// Our share of the in-flight gauge.
    reported: i64,
    /// How many of our requests are in the slow lane.
    deferred: usize,
    way_back: (mpsc::Sender<(Client, Settled)>, Arc<Waker>),
}

impl Relay {
    fn request(&mut self, datagram: &[u8], client: Client, now: Now) {
        let peer = Peer { address: client.path.remote, transport: Transport::Udp };
        let admit = |frames: &mut _| self.service.proxy.admit(datagram, peer, now.wall, frames);
        let verdict = self.replies[client.listener].write(client.path, admit);
        self.follow(verdict, datagram, client, now);
    }

    fn resume(&mut self, settled: Settled, client: Client, now: Now) {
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
                exchange.send(datagram, slot.id, now.wall, &mut self.upstream[slot.socket]);
                let deadline = now.instant + self.service.upstream.timeout;
                self.in_flight
                    .insert(slot, Pending { exchange, client, sent: now.instant, deadline });
            }
            Err(limit) => self.fail(*exchange, Failure::Overloaded(limit), client, now),
        }
    }

    fn reply(&mut self, datagram: &[u8], socket: usize, now: Now) {
        let metrics = &self.service.metrics;
        let slot = Header::read(datagram).map(|header| Slot { socket, id: header.id });
        let Some(mut entry) = slot.ok().and_then(|slot| self.in_flight.get(slot)) else {
            return metrics.ignored_reply(Fault::Unexpected);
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
                    metrics.ignored_reply(fault);
                    if fault.cause() == Cause::UpstreamRejectsKey {
                        pending.deadline = pending.deadline.min(now.instant + GRACE);
                    }
                    None
                }
                Progress::Continuing => None,
                Progress::Ended(ending) => {
                    metrics.answered(Transport::Udp, now.instant - pending.sent);
                    Some(entry.remove().exchange.finish(ending, now.wall, client))
                }
            }
        });
        if let Some(verdict) = ended {
            self.follow(verdict, &[], client, now);
        }
    }

    fn expire(&mut self, now: Now) {
        for Pending { exchange, client, .. } in
            self.in_flight.expired(now.instant).collect::<Vec<_>>()
        {
            self.service.metrics.timed_out();
            self.fail(*exchange, Fault::Timeout.into(), client, now);
        }
    }

    fn fail(&mut self, exchange: Exchange, failure: Failure, client: Client, now: Now) {
        let fail = |frames: &mut _| exchange.fail(failure, now.wall, frames);
        let verdict = self.replies[client.listener].write(client.path, fail);
        self.follow(verdict, &[], client, now);
    }

    fn flush(&mut self, sockets: &[UdpSocket]) {
        let metrics = &self.service.metrics;
        let in_flight = self.in_flight.len() as i64;
        metrics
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
