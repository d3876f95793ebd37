//! Takes one client's requests to the server, and brings back the replies.
//!
//! Start at [`TcpForwarder::handle_verdict`] and [`TcpForwarder::advance`].

use std::collections::VecDeque;
use std::future::poll_fn;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::time::sleep_until;

use super::TcpServer;
use super::deferred::DeferredRequests;
use super::link::{NotSent, ServerLink};
use super::pipeline::TcpRequest;
use super::stream::is_congested;
use super::upstream::UpstreamConnection;
use crate::net::service::Now;
use crate::net::slots::ConnectionState;
use crate::proxy::{Exchange, Failure, UpstreamError, Verdict};
use crate::upstream::client_address::RequestEndpoints;
use crate::upstream::health::TIMEOUT_WHILE_DOWN;
use crate::wire::Frames;

/// With this many requests in flight, the proxy stops reading from the client until one ends.
const MAX_REQUESTS: usize = 128;
/// The proxy also stops reading while the requests in flight have this many bytes.
const MAX_REQUEST_BYTES: usize = 64 << 10;
/// A request that waits for another client's slot tries again after half of the time that it has
/// waited, but within these bounds.
const MIN_RETRY: Duration = Duration::from_millis(2);
const MAX_RETRY: Duration = Duration::from_millis(100);

/// Sends one client's requests to the server, and relays the replies.
pub(super) struct TcpForwarder {
    pub(super) link: ServerLink,
    /// Whether any request of this client has verified.
    has_verified: bool,
    deferred: DeferredRequests,
    /// The requests that cannot be sent yet, in order. Nothing more is read while there is one.
    blocked: VecDeque<TcpRequest>,
    /// When the first blocked request tries again, unless it waits for this client's own requests.
    retry_at: Option<Instant>,
    /// When to look again whether the server is known to be down.
    next_health_check: Instant,
    /// Set while the client is not reading. The proxy then reads no replies either, so the server's
    /// deadlines do not run.
    pub(super) is_paused: bool,
    /// Set once the server has closed, or left a request unanswered. The client is to see the same.
    pub(super) hung_up: bool,
    /// An exchange that came by UDP, and that no longer needs TCP.
    pub(super) back_to_udp: Option<Box<Exchange>>,
}

impl TcpForwarder {
    pub(super) fn new(
        server: Arc<TcpServer>,
        client: Arc<ConnectionState>,
        ends: RequestEndpoints,
    ) -> Self {
        Self {
            deferred: DeferredRequests::new(server.service.clone()),
            next_health_check: client.status().progress,
            link: ServerLink::new(server, client, ends),
            has_verified: false,
            blocked: VecDeque::new(),
            retry_at: None,
            is_paused: false,
            hung_up: false,
            back_to_udp: None,
        }
    }

    /// Whether the client waits for any request, be it in flight, blocked or deferred.
    pub(super) fn is_busy(&self) -> bool {
        self.link.pipeline.has_waiting_client()
            || !self.blocked.is_empty()
            || self.deferred.count() > 0
    }

    /// Whether another request may be read from the client.
    pub(super) fn has_room(&self) -> bool {
        let ServerLink { pipeline, connection, .. } = &self.link;
        self.blocked.is_empty()
            && pipeline.len() + self.deferred.count() < MAX_REQUESTS
            && pipeline.bytes() < MAX_REQUEST_BYTES
            && !connection.as_ref().is_some_and(|it| is_congested(&it.stream.outgoing))
    }

    /// When [`Self::advance`] has to be called, even if no socket is ready.
    pub(super) fn deadline(&self) -> Option<Instant> {
        let earliest = if self.is_paused { None } else { self.link.pipeline.earliest_deadline() };
        let expiry = earliest.map(|time| time.min(self.next_health_check));
        expiry.into_iter().chain(self.retry_at).min()
    }

    /// Does what `verdict` says. `bytes` are what the client sent, and may be empty once they have
    /// been forwarded.
    pub(super) fn handle_verdict(
        &mut self,
        verdict: Verdict,
        bytes: &[u8],
        now: Now,
        replies: &mut Frames,
    ) {
        if !self.has_verified && verdict.request().party().is_verified() {
            self.link.client.set_party(verdict.request().party());
            self.has_verified = true;
        }
        match verdict {
            Verdict::Done(report) => {
                self.hung_up |= match report.result {
                    Err(Failure::Unanswered(_) | Failure::Blackholed) => true,
                    Err(Failure::PathBlocked | Failure::Shed(_)) => true,
                    Err(Failure::NotARequest) => self.link.is_paired,
                    _ => false,
                };
                self.link.server.service.record(&report);
            }
            Verdict::Forward(exchange) if !exchange.needs_tcp() => {
                self.back_to_udp = Some(exchange)
            }
            Verdict::Forward(exchange) => {
                let request =
                    TcpRequest::new(exchange, bytes, &self.link.server.service, now.instant);
                self.blocked.push_back(request);
                self.send_blocked(now, replies);
            }
            Verdict::Defer(task) => self.deferred.start(task, bytes),
        }
    }

    /// Writes requests and relays replies. Returns whether anything happened.
    pub(super) fn advance(&mut self, cx: &mut Context<'_>, now: Now, replies: &mut Frames) -> bool {
        if mem::replace(&mut self.is_paused, false) {
            self.link.restart_clocks(now.instant);
        }
        let resumed = self.resume(cx, now, replies);
        let moved = self.poll_upstream(cx, now, replies).unwrap_or_else(|error| {
            self.hung_up |= self.link.is_paired && !self.link.pipeline.has_waiting_client();
            self.reconnect(error, now, replies);
            true
        });
        self.is_paused = is_congested(replies);
        if self.is_paused {
            self.link.pipeline.release_update_places(|_| true);
        }
        let expired = !self.is_paused && self.expire(now, replies);
        let sent = self.send_blocked(now, replies);
        if self.link.pipeline.is_empty() {
            self.link.release(now.instant);
        }
        resumed || moved || expired || sent
    }

    /// Waits for the server's replies to the updates of a client that has gone. A client that sends one
    /// again then hears what the server did.
    pub(super) async fn finish_updates(&mut self) {
        self.abandon(|request| request.exchange.operation().can_repeat());
        self.deferred = DeferredRequests::new(self.link.server.service.clone());
        let has_updates = |forwarder: &Self| forwarder.link.pipeline.has_updates();
        while has_updates(self) {
            self.run_while(has_updates, &mut Frames::default()).await;
        }
    }

    /// Goes on forwarding for as long as `is_needed` says and `replies` has room.
    pub(super) async fn run_while(&mut self, is_needed: fn(&Self) -> bool, replies: &mut Frames) {
        let mut timer = pin!(sleep_until(Instant::now().into()));
        poll_fn(|cx| {
            loop {
                while self.advance(cx, Now::read(), replies) {}
                if !is_needed(self) || self.is_paused {
                    return Poll::Ready(());
                }
                let Some(deadline) = self.deadline() else { return Poll::Pending };
                timer.as_mut().reset(deadline.into());
                std::task::ready!(timer.as_mut().poll(cx));
            }
        })
        .await;
    }

    /// Gives up the blocked requests, and those in flight that `pick` is true of, because the client has gone.
    fn abandon(&mut self, pick: fn(&TcpRequest) -> bool) {
        let sent = self.link.pipeline.extract(pick);
        if let Some(connection) = &mut self.link.connection {
            connection.reusable &= sent.is_empty();
        }
        for request in sent.into_iter().map(|(_, request)| request).chain(self.blocked.drain(..)) {
            self.link.server.service.record(&request.exchange.abandon());
        }
        self.retry_at = None;
    }

    /// Handles the deferred requests that have finished, and returns whether there were any.
    fn resume(&mut self, cx: &mut Context<'_>, now: Now, replies: &mut Frames) -> bool {
        let mut resumed = false;
        while let Some(finished) = self.deferred.next(cx) {
            replies.append(&finished.replies);
            self.handle_verdict(finished.verdict, &finished.request, now, replies);
            resumed = true;
        }
        resumed
    }

    /// Sends or fails the blocked requests in order, until one has to wait. Returns whether any went.
    fn send_blocked(&mut self, now: Now, replies: &mut Frames) -> bool {
        if self.retry_at.is_some_and(|time| now.instant < time) {
            return false;
        }
        self.retry_at = None;
        let mut progressed = false;
        while let Some(mut request) = self.blocked.pop_front() {
            let failure = match self.link.prepare(&mut request, now.instant) {
                Ok(id) => {
                    self.link.send(id, request, now);
                    progressed = true;
                    continue;
                }
                Err(NotSent::OwnRequests) => {
                    request.deadline = now.instant + request.timeout;
                    self.blocked.push_front(request);
                    break;
                }
                Err(NotSent::OtherClients) if now.instant < request.deadline => {
                    let pause = ((now.instant - request.since) / 2).clamp(MIN_RETRY, MAX_RETRY);
                    self.retry_at = Some(request.not_before.max(now.instant + pause));
                    self.blocked.push_front(request);
                    break;
                }
                Err(NotSent::OtherClients) => Failure::Overloaded(
                    "others hold the server's connections, transfers or updates",
                ),
                Err(NotSent::Failed(failure)) => failure,
            };
            self.fail(request, failure, now, replies);
            progressed = true;
        }
        progressed
    }

    /// Writes to and reads from the server, and returns whether anything moved. An error means that
    /// the connection has failed.
    fn poll_upstream(
        &mut self,
        cx: &mut Context<'_>,
        now: Now,
        replies: &mut Frames,
    ) -> Result<bool, UpstreamError> {
        let mut progressed = false;
        let mut has_polled = false;
        while let Some(connection) = &mut self.link.connection
            && !is_congested(replies)
            && (self.link.is_paired || !self.link.pipeline.is_empty())
        {
            if connection.stream.incoming.has_next() {
                if let Some(verdict) = self.link.receive(now, replies) {
                    self.handle_verdict(verdict, &[], now, replies);
                }
                progressed = true;
            } else if !progressed && !has_polled {
                progressed = connection.poll(cx)?;
                has_polled = true;
            } else {
                break;
            }
        }
        Ok(progressed)
    }

    /// Drops a failed connection, and sends again the requests that can safely be repeated, since
    /// servers close connections when idle or after so many queries. Each attempt needs a reply on
    /// the connection before it, which bounds the attempts.
    fn reconnect(&mut self, error: UpstreamError, now: Now, replies: &mut Frames) {
        let Some(UpstreamConnection { has_replied, has_written, .. }) = self.link.connection.take()
        else {
            return;
        };
        if let UpstreamError::Unreachable(_) = error {
            self.link.server.service.health.probe_requests.notify_one();
        }
        for (_, mut request) in self.link.pipeline.extract(|_| true) {
            if has_replied && request.exchange.can_repeat() && now.instant < request.deadline {
                self.blocked.push_front(request);
                continue;
            }
            if !has_written {
                request.exchange.mark_unsent();
            }
            self.fail(request, error.into(), now, replies);
        }
    }

    /// Ends the requests whose deadline has passed, or whose server is known to be down. Returns
    /// whether there were any.
    fn expire(&mut self, now: Now, replies: &mut Frames) -> bool {
        let mut outage = None;
        if self.next_health_check <= now.instant {
            self.next_health_check = now.instant + TIMEOUT_WHILE_DOWN / 4;
            outage = self.link.server.service.health.outage(now.instant);
            self.link.pipeline.release_update_places(|request| {
                request.since + request.exchange.destination().timeout <= now.instant
            });
            if self.link.is_path_blocked(now.instant) {
                self.link.connection = None;
                for (_, request) in self.link.pipeline.extract(|_| true) {
                    let verdict = request.exchange.discard(Failure::PathBlocked);
                    self.handle_verdict(verdict, &[], now, replies);
                }
                return true;
            }
        } else if self.link.pipeline.earliest_deadline().is_none_or(|time| now.instant < time) {
            return false;
        }
        let expired = self.link.take_expired(outage, now.instant);
        let any = !expired.is_empty();
        for (id, request) in expired {
            if let Some(verdict) = self.link.time_out(id, request, now, replies) {
                self.handle_verdict(verdict, &[], now, replies);
            }
        }
        any
    }

    fn fail(&mut self, request: TcpRequest, failure: Failure, now: Now, replies: &mut Frames) {
        self.handle_verdict(request.exchange.fail(failure, now.wall, replies), &[], now, replies);
    }
}

impl Drop for TcpForwarder {
    fn drop(&mut self) {
        self.abandon(|_| true);
        // In TIME_WAIT, the connections of one busy client would use up the ports for its address.
        if let Some(connection) = &self.link.connection
            && self.link.is_paired
        {
            connection.stream.abort();
        }
    }
}
