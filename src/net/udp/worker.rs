//! A UDP worker's event loop. Start at [`UdpWorker::run`].

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};

use super::forwarder::UdpForwarder;
use super::in_flight::{UPSTREAM_SOCKETS, UdpClient};
use super::upstream_sockets::UpstreamSockets;
use super::{BATCH, sys};
use crate::config::Upstream;
use crate::deferred::FinishedRequest;
use crate::net::wakeups;
use crate::service::{Now, Service};

/// How often deadlines are checked while anything is in flight.
const SWEEP: Duration = Duration::from_millis(100);

const WAKER: Token = Token(usize::MAX);

/// Serves one socket of each listening address, on a thread of its own.
pub struct UdpWorker {
    poll: Poll,
    receiver: sys::BatchReceiver,
    sender: sys::BatchSender,
    /// The sockets that clients send to. Their poll tokens follow those of the upstream sockets.
    listeners: Vec<UdpSocket>,
    upstream_sockets: UpstreamSockets,
    /// Whether each socket may have more to read, by token. Polling is edge-triggered, so a socket
    /// stays ready until a read comes up short.
    ready: Vec<bool>,
    forwarder: UdpForwarder,
    /// The requests whose deferred work has finished. The task queue bounds their number.
    finished: mpsc::Receiver<(UdpClient, FinishedRequest)>,
    handle: WorkerHandle,
}

/// Controls a worker from another thread.
#[derive(Clone)]
pub struct WorkerHandle {
    waker: Arc<Waker>,
    draining: Arc<AtomicBool>,
}

impl WorkerHandle {
    /// Has the worker answer what it has received, and then return.
    pub fn drain(&self) {
        self.draining.store(true, Ordering::Relaxed);
        let _ = self.waker.wake();
    }
}

impl UdpWorker {
    pub fn new(service: Arc<Service>, listeners: Vec<UdpSocket>) -> io::Result<Self> {
        let upstream_sockets = UpstreamSockets::open(&service.upstream)?;
        let poll = Poll::new()?;
        register(&poll, upstream_sockets.sockets.iter().chain(&listeners))?;
        let addresses = listeners.iter().map(UdpSocket::local_addr).collect::<io::Result<_>>()?;
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        let (sender, finished) = mpsc::channel();
        Ok(Self {
            handle: WorkerHandle { waker: waker.clone(), draining: Arc::default() },
            finished,
            poll,
            receiver: sys::BatchReceiver::new(),
            sender: sys::BatchSender::new(&upstream_sockets.sockets[0]),
            ready: vec![false; UPSTREAM_SOCKETS + listeners.len()],
            forwarder: UdpForwarder::new(service, addresses, (sender, waker)),
            listeners,
            upstream_sockets,
        })
    }

    /// The ports on which the worker hears from the server.
    pub fn upstream_ports(&self) -> io::Result<Vec<u16>> {
        self.upstream_sockets.sockets.iter().map(|socket| Ok(socket.local_addr()?.port())).collect()
    }

    pub fn handle(&self) -> WorkerHandle {
        self.handle.clone()
    }

    /// Serves until a drain has finished.
    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(self.ready.len() + 1);
        let mut next_sweep = Instant::now();
        // A drain stops listening one sweep after it began, having read what was queued by then.
        let mut listen_until = None;
        loop {
            if !self.ready.contains(&true) {
                wakeups::pause();
            }
            let timeout = match self.ready.contains(&true) {
                true => Some(Duration::ZERO),
                false => {
                    (self.forwarder.in_flight.len() > 0 || listen_until.is_some()).then_some(SWEEP)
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
                if self.forwarder.in_flight.len() + self.forwarder.deferred == 0 {
                    return Ok(());
                }
            }
            for index in 0..self.ready.len() {
                if self.ready[index] {
                    self.ready[index] = self.read(index, now);
                }
            }
            while self.forwarder.deferred > 0
                && let Ok((client, finished)) = self.finished.try_recv()
            {
                self.forwarder.resume(finished, client, now);
            }
            if now.instant >= next_sweep {
                next_sweep = now.instant + SWEEP;
                self.forwarder.expire(now);
            }
            if self.upstream_sockets.address != self.forwarder.destination {
                self.reconnect();
            }
            self.forwarder.flush(&mut self.sender, &self.upstream_sockets, &self.listeners);
        }
    }

    /// Opens sockets toward an egress entry's new address. If that fails, the old ones stay.
    fn reconnect(&mut self) {
        let upstream_sockets =
            UpstreamSockets::open(&Upstream::at(self.forwarder.destination, Duration::ZERO));
        match upstream_sockets.and_then(|upstream_sockets| {
            register(&self.poll, &upstream_sockets.sockets).map(|()| upstream_sockets)
        }) {
            Ok(upstream_sockets) => self.upstream_sockets = upstream_sockets,
            Err(_) => self.forwarder.fall_back(self.upstream_sockets.address),
        }
    }

    /// Handles one batch, so that no socket starves another. Returns whether more may wait.
    fn read(&mut self, index: usize, now: Now) -> bool {
        let socket = self
            .upstream_sockets
            .sockets
            .get(index)
            .unwrap_or_else(|| &self.listeners[index - UPSTREAM_SOCKETS]);
        let datagrams = match self.receiver.receive(socket) {
            Ok(datagrams) => datagrams,
            // An ICMP error does not say which request it is about, so the deadline decides.
            Err(error) => return error.kind() != io::ErrorKind::WouldBlock,
        };
        let full = datagrams.len() == BATCH;
        for (datagram, path) in datagrams {
            match index.checked_sub(UPSTREAM_SOCKETS) {
                Some(listener) => {
                    self.forwarder.request(datagram, UdpClient { listener, path }, now)
                }
                None => self.forwarder.reply(
                    datagram,
                    index,
                    |origin| self.upstream_sockets.is_reply(path, origin),
                    now,
                ),
            }
        }
        full
    }
}

fn register<'a>(poll: &Poll, sockets: impl IntoIterator<Item = &'a UdpSocket>) -> io::Result<()> {
    sockets.into_iter().enumerate().try_for_each(|(index, socket)| {
        poll.registry().register(
            &mut SourceFd(&socket.as_raw_fd()),
            Token(index),
            Interest::READABLE,
        )
    })
}
