//! What the core tells a transport to do next, and the ways in which a request can end.

use super::exchange::{Exchange, ExchangeEnd};
use super::failure::{Failure, UpstreamError};
use super::peer::Transport;
use super::report::Report;
use super::request::Request;
use super::task::{AwaitingSession, Computation, ComputeJob, Task};
use crate::tkey::TkeyAnswer;
use crate::util::time::Timestamp;
use crate::wire::{Flags, Frames};

/// The next thing to do with a request.
pub enum Verdict {
    /// The request has ended, and any reply has been written.
    Done(Report),
    /// The request is to go to the server. There is no other way to forward one.
    Forward(Box<Exchange>),
    /// The request waits for slow work, which yields the next verdict.
    Defer(Task),
}

impl Verdict {
    pub fn request(&self) -> &Request {
        match self {
            Self::Done(report) => &report.request,
            Self::Forward(exchange) => &exchange.request,
            Self::Defer(task) => task.request(),
        }
    }
}

impl Request {
    /// Ends a TKEY query that succeeded.
    pub(super) fn answer(
        mut self: Box<Self>,
        answer: &TkeyAnswer,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let (responder, received) = self.respond();
        responder.send_tkey_answer(received, answer, Flags::NONE, now, replies);
        self.details.tkey_answer = Some(Box::new(answer.tkey.clone()));
        self.conclude(Ok(()))
    }

    /// Ends the request with the error reply that `failure` calls for.
    pub(super) fn refuse(
        mut self: Box<Self>,
        failure: Failure,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let instead = self.refresh_failure.take_if(|_| failure.denies_key());
        let failure = instead.map_or(failure, |instead| *instead);
        let (responder, received) = self.respond();
        responder.send_error(received, &failure, now, replies);
        self.conclude(Err(failure))
    }

    /// Ends the request, as soon as the replies that have been written are signed.
    pub(super) fn conclude(self: Box<Self>, result: Result<(), Failure>) -> Verdict {
        if self.responder.has_waiting_replies() {
            self.defer(ComputeJob::SignReplies(result))
        } else {
            Verdict::Done(Report { request: self, result })
        }
    }

    pub(super) fn defer(self: Box<Self>, job: ComputeJob) -> Verdict {
        Verdict::Defer(Task::Compute(Box::new(Computation { request: self, job })))
    }
}

impl Exchange {
    /// Ends an exchange for which [`Self::receive`] has returned `end`.
    pub fn finish(
        self: Box<Self>,
        end: ExchangeEnd,
        now: Timestamp,
        client: &mut Frames,
    ) -> Verdict {
        match end {
            ExchangeEnd::Relayed(result) => self.request.conclude(result),
            ExchangeEnd::Failed(failure) => self.fail(failure, now, client),
            ExchangeEnd::OtherTransport => Verdict::Forward(self),
        }
    }

    /// Ends the exchange with an error reply. In the middle of a transfer, that reply tells the
    /// client to discard what it has.
    pub fn fail(self, failure: Failure, now: Timestamp, client: &mut Frames) -> Verdict {
        if self.is_late() {
            return self.request.conclude(Err(failure));
        }
        let Failure::Upstream(error) = failure else {
            return self.request.refuse(failure, now, client);
        };
        let error = self.explain(error);
        let is_streaming = self.is_streaming();
        let is_signed_by_us = self.route.key.is_some();
        let mut request = self.request;
        if let Some(egress) = &mut request.egress {
            return if !is_streaming && egress.take_retry(error) {
                Verdict::Defer(Task::AwaitSession(Box::new(AwaitingSession { request })))
            } else {
                request.refuse(Failure::Remote(error), now, client)
            };
        }
        match error {
            // In place, the server's silence may be a decision of its `blackhole` or `rate-limit`.
            UpstreamError::Timeout | UpstreamError::Closed | UpstreamError::Unreachable(_)
                if request.server_authorizes && !is_signed_by_us =>
            {
                request.conclude(Err(Failure::Unanswered(error)))
            }
            _ => request.refuse(error.into(), now, client),
        }
    }

    /// Whether silence is the right answer when a live server leaves this request unanswered. An error
    /// would go to an address that may be forged, and undo the server's `rate-limit` and `blackhole`.
    pub fn prefers_silence(&self) -> bool {
        self.request.peer.transport == Transport::Udp
            && !self.party().is_verified()
            && self.explain(UpstreamError::Timeout) == UpstreamError::Timeout
    }

    /// Ends the exchange without a reply.
    pub fn discard(self, failure: Failure) -> Verdict {
        self.request.conclude(Err(failure))
    }

    /// Ends an exchange whose client has gone.
    pub fn abandon(self) -> Report {
        Report { request: self.request, result: Err(Failure::ClientGone) }
    }
}
