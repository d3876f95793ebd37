//! A UDP worker's event loop. Start at [`UdpWorker::run`].

use std::io;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token, Waker};

use super::forwarder::UdpForwarder;
use super::in_flight::{SERVERS, UPSTREAM_SOCKETS, UdpClient, UpstreamSlot};
use super::returning::ReturnChannel;
use super::upstream_sockets::UpstreamSockets;
use super::{BATCH, BatchOrder, sys};
use crate::config::Listener;
use crate::net::service::{Now, Service};
use crate::net::tcp::DatagramRelay;
use crate::net::wakeups;
use crate::proxy::{ServerPath, UpstreamError};
use crate::upstream::client_address::RequestEndpoints;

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
const SWEEP_TIMER: Token = Token(usize::MAX - 1);

/// Serves one socket of each listening address, on a thread of its own.
pub struct UdpWorker {
    service: Arc<Service>,
    poll: Poll,
    sweep_timer: sys::PollTimer,
    receiver: sys::BatchReceiver,
    sender: sys::BatchSender,
    /// The sockets that clients send to.
    listeners: Vec<(UdpSocket, Listener)>,
    servers: [Option<UpstreamSockets>; SERVERS],
    /// Whether each socket may have more to read, by token. Polling is edge-triggered, so a socket
    /// stays ready until a read comes up short.
    ready: Vec<bool>,
    forwarder: UdpForwarder,
    pub handle: Arc<WorkerHandle>,
}

/// Controls a worker from another thread.
pub struct WorkerHandle {
    waker: Arc<Waker>,
    draining: AtomicBool,
    /// Set by [`Self::ping`], and cleared by the worker's next turn.
    is_pinged: AtomicBool,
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
        listeners: Vec<(UdpSocket, Listener)>,
        relay: DatagramRelay,
    ) -> io::Result<Self> {
        let upstream = &service.upstream;
        let poll = Poll::new()?;
        // Where the address is known, sockets that cannot be opened stop the start.
        let address =
            upstream.intercept().map(|intercept| intercept.address).or(upstream.only_address());
        let server = address.map(ServerPath::from);
        let open =
            server.clone().map(|server| UpstreamSockets::open(server, upstream)).transpose()?;
        open.iter().try_for_each(|open| register(&poll, 0, &open.sockets))?;
        register(&poll, FIRST_LISTENER, listeners.iter().map(|(socket, _)| socket))?;

        let waker = Arc::new(Waker::new(poll.registry(), WAKER)?);
        let returning = ReturnChannel::new(waker.clone());
        let handle = WorkerHandle { waker, draining: false.into(), is_pinged: false.into() };
        Ok(Self {
            handle: Arc::new(handle),
            sweep_timer: sys::PollTimer::new(poll.registry(), SWEEP_TIMER)?,
            poll,
            receiver: sys::BatchReceiver::new(),
            sender: sys::BatchSender::new(&listeners[0].0),
            ready: vec![false; FIRST_LISTENER + listeners.len()],
            forwarder: UdpForwarder::new(
                service.clone(),
                listeners.len(),
                server,
                returning,
                relay,
            ),
            service,
            listeners,
            servers: [open, None],
        })
    }

    /// The ports on which the worker hears from the server.
    pub fn upstream_ports(&self) -> io::Result<Vec<u16>> {
        let sockets = self.servers.iter().flatten().flat_map(|server| &server.sockets);
        sockets.map(|socket| Ok(socket.local_addr()?.port())).collect()
    }

    /// Serves until a drain has finished.
    pub fn run(mut self) -> io::Result<()> {
        let mut events = Events::with_capacity(self.ready.len() + 2);
        let mut next_sweep = Instant::now();
        let mut drain_began = None;
        loop {
            let is_ready = self.ready.contains(&true);
            if !is_ready {
                wakeups::pause();
            }
            let timeout = if is_ready {
                Some(Duration::ZERO)
            } else if !self.forwarder.updates.is_empty() {
                Some(UPDATE_POLL)
            } else if self.forwarder.in_flight.len() > 0 || drain_began.is_some() {
                self.sweep_timer.wake_within(SWEEP)
            } else {
                None
            };
            match self.poll.poll(&mut events, timeout) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
                _ => {}
            }
            for event in &events {
                match event.token() {
                    WAKER => {}
                    SWEEP_TIMER => self.sweep_timer.note_fired(),
                    Token(socket) => self.ready[socket] = true,
                }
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
                    let read = if index < FIRST_LISTENER {
                        Self::read_replies
                    } else {
                        Self::read_requests
                    };
                    self.ready[index] = (0..READS_PER_TURN).all(|_| read(&mut self, index, now));
                }
            }
            self.forwarder.resume(now);
            if is_sweep_due {
                self.forwarder.expire(now);
            }
            self.forwarder.forward_updates(now);
            self.follow_servers();
            self.forwarder.flush_metrics();
            self.send_queued();
        }
    }

    fn send_queued(&mut self) {
        let mut failed = self.forwarder.upstream.flush(&mut self.sender, &self.servers);
        for ((socket, _), replies) in self.listeners.iter().zip(&mut self.forwarder.replies) {
            if !replies.ends.is_empty() {
                let datagrams = replies.frames.iter().zip(replies.ends.iter().copied().map(Some));
                failed += self.sender.send(socket, BatchOrder::Any, datagrams);
                replies.reset();
            }
        }
        if failed > 0 {
            self.service.metrics.send_errors.inc_by(failed);
        }
    }

    /// Whether a drain that has lasted for `elapsed` has nothing more to wait for.
    fn is_drained(&self, elapsed: Duration) -> bool {
        let intercepts = self.service.config.load().upstream.intercept().is_some();
        let awaits_queries = !intercepts || elapsed < QUERY_DRAIN;
        let mut awaited = self.forwarder.in_flight.awaited();
        self.forwarder.returning.awaited == 0
            && self.forwarder.updates.is_empty()
            && !awaited.any(|exchange| awaits_queries || !exchange.can_repeat())
    }

    /// Opens sockets toward each address that the forwarder has turned to. If that fails, the
    /// requests for that address time out, and the next turn tries again.
    fn follow_servers(&mut self) {
        for (index, open) in self.servers.iter_mut().enumerate() {
            if let Some(wanted) = &self.forwarder.upstream.servers[index]
                && open.as_ref().is_none_or(|open| open.server != *wanted)
            {
                let first_token = index * UPSTREAM_SOCKETS;
                let opened = UpstreamSockets::open(wanted.clone(), &self.service.upstream).ok();
                *open =
                    opened.filter(|new| register(&self.poll, first_token, &new.sockets).is_ok());
            }
        }
    }

    /// Takes up what a reload has changed.
    fn follow_settings(&mut self) {
        let config = self.service.config.load();
        self.forwarder.limit = config.limits.udp_in_flight;
        self.sender.allow_segments(config.udp_segment);
    }

    /// Handles one batch from a listener. Returns whether more may wait.
    fn read_requests(&mut self, token: usize, now: Now) -> bool {
        let listener = token - FIRST_LISTENER;
        let (socket, Listener { address, kind }) = &self.listeners[listener];
        let datagrams = match self.receiver.receive(socket) {
            Ok(datagrams) => datagrams,
            Err(error) => return error.kind() != io::ErrorKind::WouldBlock,
        };
        let is_full = datagrams.len() == BATCH;
        for (datagram, path) in datagrams {
            let local = (path.local.unwrap_or(address.ip()), address.port()).into();
            let origin = RequestEndpoints { client: path.remote, local };
            self.forwarder.request(datagram, UdpClient { listener, path, origin }, *kind, now);
        }
        is_full
    }

    /// Handles one batch from an upstream socket. Returns whether more may wait.
    fn read_replies(&mut self, token: usize, now: Now) -> bool {
        let Some(server) = &self.servers[token / UPSTREAM_SOCKETS] else { return false };
        let datagrams = match self.receiver.receive(&server.sockets[token % UPSTREAM_SOCKETS]) {
            Ok(datagrams) => datagrams,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return false,
            // An ICMP error does not say which request it is about.
            Err(error) => {
                let error = UpstreamError::Unreachable(error.kind());
                self.service.note_outage(error, now.instant, now.instant);
                return true;
            }
        };
        let is_full = datagrams.len() == BATCH;
        let slots = datagrams.clone().filter_map(|(reply, _)| UpstreamSlot::of_reply(token, reply));
        self.forwarder.in_flight.prefetch(slots);
        for (datagram, path) in datagrams {
            self.forwarder.reply(datagram, token, |origin| server.is_reply(path, origin), now);
        }
        is_full
    }
}

fn register<'a>(
    poll: &Poll,
    first_token: usize,
    sockets: impl IntoIterator<Item = &'a UdpSocket>,
) -> io::Result<()> {
    (first_token..).zip(sockets).try_for_each(|(token, socket)| {
        let mut source = SourceFd(&socket.as_raw_fd());
        poll.registry().register(&mut source, Token(token), Interest::READABLE)
    })
}
