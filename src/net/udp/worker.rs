//! A worker's event loop.

use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, iter};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};
use socket2::SockRef;

use super::in_flight::{Client, UPSTREAM_SOCKETS};
use super::relay::Relay;
use super::{BATCH, sys};
use crate::net::lane::Settled;
use crate::net::{Now, Service, ephemeral};

/// How often deadlines are checked while anything is in flight.
const SWEEP: Duration = Duration::from_millis(100);

const WAKER: Token = Token(usize::MAX);

pub struct Worker {
    poll: Poll,
    inbox: sys::Inbox,
    /// The upstream sockets and then the listeners. A socket's index is its token.
    sockets: Vec<UdpSocket>,
    connected: SocketAddr,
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
        let mut sockets = connect(service.upstream.address)?;
        sockets.extend(listeners);
        let poll = Poll::new()?;
        register(&poll, &sockets)?;
        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        let (sender, settled) = mpsc::channel();
        Ok(Self {
            connected: service.upstream.address,
            handle: Handle { waker: waker.clone(), draining: Arc::default() },
            settled,
            poll,
            inbox: sys::Inbox::new(),
            ready: vec![false; sockets.len()],
            relay: Relay::new(service, sockets.len() - UPSTREAM_SOCKETS, (sender, waker)),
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
            if self.connected != self.relay.destination {
                self.reconnect();
            }
            self.relay.flush(&self.sockets);
        }
    }

    fn reconnect(&mut self) {
        let destination = self.relay.destination;
        match connect(destination)
            .and_then(|sockets| register(&self.poll, &sockets).map(|()| sockets))
        {
            Ok(sockets) => {
                self.sockets.splice(..UPSTREAM_SOCKETS, sockets);
                self.connected = destination;
            }
            Err(_) => self.relay.fall_back(self.connected),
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

fn connect(address: SocketAddr) -> io::Result<Vec<UdpSocket>> {
    let connect = || {
        let socket = UdpSocket::bind(ephemeral(address))?;
        socket.connect(address)?;
        socket.set_nonblocking(true)?;
        super::enlarge(&SockRef::from(&socket));
        Ok(socket)
    };
    iter::repeat_with(connect).take(UPSTREAM_SOCKETS).collect()
}

fn register(poll: &Poll, sockets: &[UdpSocket]) -> io::Result<()> {
    sockets.iter().enumerate().try_for_each(|(index, socket)| {
        poll.registry().register(
            &mut SourceFd(&socket.as_raw_fd()),
            Token(index),
            Interest::READABLE,
        )
    })
}
