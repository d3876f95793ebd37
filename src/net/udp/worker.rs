//! A UDP worker's event loop. Start at [`UdpWorker::run`].

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};

use super::forwarder::{ReturnChannel, ReturnedRequest, UdpForwarder};
use super::in_flight::{SERVERS, UPSTREAM_SOCKETS, UdpClient, UpstreamSlot};
use super::upstream_sockets::UpstreamSockets;
use super::{BATCH, sys};
use crate::config::{Listener, ListenerKind};
use crate::net::service::{Now, Service};
use crate::net::tcp::DatagramRelay;
use crate::net::wakeups;
use crate::proxy::ServerPath;

/// How often deadlines are checked while anything is in flight.
const SWEEP: Duration = Duration::from_millis(100);

/// How often a queued update looks for a place at the server, which another worker may free.
const UPDATE_POLL: Duration = Duration::from_millis(5);

/// How long a drain waits for the replies to queries, when the proxy intercepts. The server may have
/// dropped a query, and the client's next copy of it reaches the server or the proxy's successor.
const QUERY_DRAIN: Duration = Duration::from_millis(250);

/// How many batches a worker reads from one socket before it sends what it has queued. More
/// datagrams make longer segmented sends, and the limit keeps one socket from starving another.
const READS_PER_TURN: usize = 2;

/// The poll token of the first listener. The tokens below it are those of the upstream sockets.
const FIRST_LISTENER: usize = SERVERS * UPSTREAM_SOCKETS;
const WAKER: Token = Token(usize::MAX);

/// Serves one socket of each listening address, on a thread of its own.
pub struct UdpWorker {
    service: Arc<Service>,
    poll: Poll,
    receiver: sys::BatchReceiver,
    sender: sys::BatchSender,
    /// The sockets that clients send to.
    listeners: Vec<UdpSocket>,
    servers: [Option<UpstreamSockets>; SERVERS],
    /// Whether each socket may have more to read, by token. Polling is edge-triggered, so a socket
    /// stays ready until a read comes up short.
    ready: Vec<bool>,
    forwarder: UdpForwarder,
    /// The requests whose deferred work has finished. The task queue bounds their number.
    finished: mpsc::Receiver<(UdpClient, ReturnedRequest)>,
    handle: WorkerHandle,
}

/// Controls a worker from another thread.
#[derive(Clone)]
pub struct WorkerHandle {
    waker: Arc<Waker>,
    draining: Arc<AtomicBool>,
    /// Set by [`Self::ping`], and cleared by the worker's next turn.
    is_pinged: Arc<AtomicBool>,
}

impl WorkerHandle {
    /// Has the worker answer what it has received, and then return.
    pub fn drain(&self) {
        self.draining.store(true, Ordering::Relaxed);
        let _ = self.waker.wake();
    }

    /// Has the worker take a turn. Returns whether it has taken one since the last call.
    pub fn ping(&self) -> bool {
        let was_pinged = self.is_pinged.swap(true, Ordering::Relaxed);
        let _ = self.waker.wake();
        !was_pinged
    }
}

impl UdpWorker {
    pub fn new(
        service: Arc<Service>,
        listeners: Vec<(UdpSocket, ListenerKind)>,
        relay: DatagramRelay,
    ) -> io::Result<Self> {
        let describe = |(socket, kind): &(UdpSocket, _)| {
            Ok(Listener { address: socket.local_addr()?, kind: *kind })
        };
        let addresses = listeners.iter().map(describe).collect::<io::Result<_>>()?;
        let listeners: Vec<_> = listeners.into_iter().map(|(socket, _)| socket).collect();
        let upstream = &service.upstream;
        let poll = Poll::new()?;
        // Where the address is known, sockets that cannot be opened stop the start.
        let address =
            upstream.intercept().map(|intercept| intercept.address).or(upstream.only_address());
        let server = address.map(ServerPath::from);
        let open =
            server.clone().map(|server| UpstreamSockets::open(server, upstream)).transpose()?;
        open.iter().try_for_each(|open| register(&poll, 0, &open.sockets))?;
        register(&poll, FIRST_LISTENER, &listeners)?;

        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        let (sender, finished) = mpsc::channel();
        Ok(Self {
            handle: WorkerHandle {
                waker: waker.clone(),
                draining: Arc::default(),
                is_pinged: Arc::default(),
            },
            finished,
            poll,
            receiver: sys::BatchReceiver::new(),
            sender: sys::BatchSender::new(&listeners[0]),
            ready: vec![false; FIRST_LISTENER + listeners.len()],
            forwarder: UdpForwarder::new(
                service.clone(),
                addresses,
                server,
                ReturnChannel(sender, waker),
                relay,
            ),
            service,
            listeners,
            servers: [open, None],
        })
    }

    /// The ports on which the worker hears from the server.
    pub fn upstream_ports(&self) -> io::Result<Vec<u16>> {
        self.servers
            .iter()
            .flatten()
            .flat_map(|server| &server.sockets)
            .map(|socket| Ok(socket.local_addr()?.port()))
            .collect()
    }

    pub fn handle(&self) -> WorkerHandle {
        self.handle.clone()
    }

    /// Serves until a drain has finished.
    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(self.ready.len() + 1);
        let mut next_sweep = Instant::now();
        let mut drain_began = None;
        loop {
            if !self.ready.contains(&true) {
                wakeups::pause();
            }
            let timeout = if self.ready.contains(&true) {
                Some(Duration::ZERO)
            } else if !self.forwarder.updates.is_empty() {
                Some(UPDATE_POLL)
            } else {
                (self.forwarder.in_flight.len() > 0 || drain_began.is_some()).then_some(SWEEP)
            };
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
            for event in events.iter().filter(|event| event.token() != WAKER) {
                self.ready[event.token().0] = true;
            }
            let now = Now::read();
            self.handle.is_pinged.store(false, Ordering::Relaxed);
            if self.handle.draining.load(Ordering::Relaxed) {
                let elapsed = now.instant - *drain_began.get_or_insert(now.instant);
                // A drain stops listening one sweep after it began, having read what was queued by then.
                if elapsed >= SWEEP {
                    self.ready[FIRST_LISTENER..].fill(false);
                    if self.is_drained(elapsed) {
                        return Ok(());
                    }
                }
            }
            let is_sweep_due = now.instant >= next_sweep;
            if is_sweep_due {
                next_sweep = now.instant + SWEEP;
                self.follow_settings();
            }
            for index in 0..self.ready.len() {
                if self.ready[index] {
                    self.ready[index] = (0..READS_PER_TURN).all(|_| self.read(index, now));
                }
            }
            while self.forwarder.deferred > 0
                && let Ok((client, finished)) = self.finished.try_recv()
            {
                self.forwarder.resume(finished, client, now);
            }
            if is_sweep_due {
                self.forwarder.expire(now);
            }
            self.forwarder.forward_updates(now);
            self.follow_servers();
            self.forwarder.flush(&mut self.sender, &self.servers, &self.listeners);
        }
    }

    /// Whether a drain that has lasted for `elapsed` has nothing more to wait for.
    fn is_drained(&self, elapsed: Duration) -> bool {
        let intercepts = self.service.config.load().upstream.intercept().is_some();
        let awaits_queries = !intercepts || elapsed < QUERY_DRAIN;
        let mut awaited = self.forwarder.in_flight.awaited();
        self.forwarder.deferred == 0
            && self.forwarder.updates.is_empty()
            && !awaited.any(|exchange| awaits_queries || !exchange.can_repeat())
    }

    /// Opens sockets toward each address that the forwarder has turned to. If that fails, the
    /// requests for that address time out, and the next turn tries again.
    fn follow_servers(&mut self) {
        for (index, (open, wanted)) in
            self.servers.iter_mut().zip(&self.forwarder.upstream.servers).enumerate()
        {
            let Some(server) = wanted
                .as_ref()
                .filter(|&wanted| open.as_ref().is_none_or(|open| open.server != *wanted))
            else {
                continue;
            };
            *open = UpstreamSockets::open(server.clone(), &self.service.upstream)
                .ok()
                .filter(|new| register(&self.poll, index * UPSTREAM_SOCKETS, &new.sockets).is_ok());
        }
    }

    /// Takes up what a reload has changed.
    fn follow_settings(&mut self) {
        let config = self.service.config.load();
        self.forwarder.limit = config.limits.udp_in_flight;
        self.sender.allow_segments(config.udp_segment);
    }

    /// Handles one batch. Returns whether more may wait.
    fn read(&mut self, token: usize, now: Now) -> bool {
        let server = self.servers.get(token / UPSTREAM_SOCKETS).map(Option::as_ref);
        let socket = match server {
            None => &self.listeners[token - FIRST_LISTENER],
            Some(Some(server)) => &server.sockets[token % UPSTREAM_SOCKETS],
            Some(None) => return false,
        };
        let datagrams = match self.receiver.receive(socket) {
            Ok(datagrams) => datagrams,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return false,
            Err(error) => {
                if server.is_some() {
                    self.forwarder.note_unreachable(error.kind(), now);
                }
                return true;
            }
        };
        let full = datagrams.len() == BATCH;
        if server.is_some() {
            let slots =
                datagrams.clone().filter_map(|(reply, _)| UpstreamSlot::of_reply(token, reply));
            self.forwarder.in_flight.prefetch(slots);
        }
        for (datagram, path) in datagrams {
            match server.flatten() {
                Some(server) => self.forwarder.reply(
                    datagram,
                    token,
                    |origin| server.is_reply(path, origin),
                    now,
                ),
                None => self.forwarder.request(
                    datagram,
                    UdpClient { listener: token - FIRST_LISTENER, path, proxied: None },
                    now,
                ),
            }
        }
        full
    }
}

fn register(poll: &Poll, first_token: usize, sockets: &[UdpSocket]) -> io::Result<()> {
    (first_token..).zip(sockets).try_for_each(|(token, socket)| {
        poll.registry().register(
            &mut SourceFd(&socket.as_raw_fd()),
            Token(token),
            Interest::READABLE,
        )
    })
}
