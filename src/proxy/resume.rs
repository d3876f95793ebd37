//! How a request goes on once its [`Task`] is done. Each method returns the next [`Verdict`].
//!
//! Where a method takes `bytes`, they are the request as [`Proxy::admit`] got it.

use std::sync::Arc;

use super::context::RequestContext;
use super::egress::EgressSession;
use super::exchange::{Exchange, Route};
use super::failure::Failure;
use super::peer::{Peer, Transport};
use super::request::Request;
use super::task::{
    AwaitingSession, Computation, ComputeJob, KxCheck, ReplayCheck, TableCommit, TableRefresh, Task,
};
use super::verdict::Verdict;
use super::{Proxy, authenticate, negotiate};
use crate::key::table::Conflict;
use crate::tkey::kx;
use crate::util::share::Party;
use crate::util::time::Timestamp;
use crate::wire::{Frames, Message};

impl Task {
    /// Goes on without the task, because its queue is full.
    pub fn skip(
        self,
        proxy: &Proxy,
        bytes: &[u8],
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        const BUSY: &str = "too many requests wait for slow work";
        let failure = Failure::Overloaded(BUSY);
        let request = match self {
            Self::Refresh(task) => return task.resume(Some(failure), proxy, bytes, now, replies),
            // The server may have acted already, so the client must get its answer.
            Self::Compute(task) if matches!(task.job, ComputeJob::SignReplies(_)) => {
                return task.run(proxy, bytes, now, replies);
            }
            // An earlier copy may yet be applied, and its client must not have heard an error by then.
            Self::CheckReplay(task) if task.request.peer.transport == Transport::Udp => {
                return task.request.conclude(Err(Failure::Shed(BUSY)));
            }
            Self::Compute(task) => task.request,
            Self::Commit(task) => task.request,
            Self::CheckReplay(task) => task.request,
            Self::CheckKx(task) => task.request,
            Self::AwaitSession(task) => task.request,
            Self::AwaitServer(exchange) => exchange.request,
        };
        request.refuse(failure, now, replies)
    }
}

impl Computation {
    pub fn party(&self) -> Party {
        self.request.party()
    }

    /// The sender of a GSS token, who is charged for the time that it takes.
    pub fn token_sender(&self) -> Option<Peer> {
        matches!(self.job, ComputeJob::AcceptGssToken).then_some(self.request.peer)
    }

    /// Does the work. `bytes` may be empty once the request has been forwarded.
    pub fn run(self, proxy: &Proxy, bytes: &[u8], now: Timestamp, replies: &mut Frames) -> Verdict {
        let Self { mut request, job } = self;
        match job {
            ComputeJob::VerifySig0(signer) => {
                reenter(proxy, request, bytes, now, replies, |context, request| {
                    authenticate::verify_sig0(context, request, signer)
                })
            }
            ComputeJob::AgreeOnKey(terms) => {
                reenter(proxy, request, bytes, now, replies, |context, request| {
                    negotiate::agree(context, request, terms)
                })
            }
            ComputeJob::AcceptGssToken => {
                reenter(proxy, request, bytes, now, replies, negotiate::accept_token)
            }
            ComputeJob::SignReplies(result) => {
                request.responder.sign_waiting_replies(now, replies);
                request.conclude(result)
            }
        }
    }
}

impl TableCommit {
    /// Answers the query. `result` says whether the table took the change.
    pub fn resume(
        self,
        result: Result<(), Conflict>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let answer = match result {
            Ok(()) => Ok(self.answer),
            Err(conflict) => self.answer.after_conflict(&self.change, conflict),
        };
        match answer {
            Ok(answer) => self.request.answer(&answer, now, replies),
            Err(error) => self.request.refuse(error.into(), now, replies),
        }
    }

    /// Tells the client that the store has failed.
    pub fn fail(self, why: impl ToString, now: Timestamp, replies: &mut Frames) -> Verdict {
        self.request.refuse(Failure::Store(why.to_string().into()), now, replies)
    }
}

impl TableRefresh {
    /// Handles the request again from the start, with the keys that the table has now. `failure`
    /// says why those may not be all.
    pub fn resume(
        mut self,
        failure: Option<Failure>,
        proxy: &Proxy,
        bytes: &[u8],
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        self.request.table_refreshed = true;
        self.request.refresh_failure = failure.map(Box::new);
        reenter(proxy, self.request, bytes, now, replies, authenticate::handle_inbound)
    }
}

impl KxCheck {
    pub fn party(&self) -> Party {
        self.request.party()
    }

    /// Goes on to the key agreement if `exchangers` name the gateway, and refuses otherwise.
    pub fn resume(
        self,
        exchangers: Result<kx::Exchangers, kx::Error>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        match self.terms.on_behalf_of(self.host, exchangers) {
            Ok(terms) => self.request.defer(ComputeJob::AgreeOnKey(terms)),
            Err(error) => self.request.refuse(error.into(), now, replies),
        }
    }
}

impl AwaitingSession {
    /// The session under which the server answered BADKEY, if that is why the request waits.
    pub fn take_rejected(&mut self) -> Option<Arc<EgressSession>> {
        self.request.egress.as_mut()?.session.take()
    }

    /// Whether sending the request again does no harm if the server has already acted on it.
    pub fn can_repeat(&self) -> bool {
        self.request.operation.can_repeat()
    }

    /// Signs the request under `session`, after a replay check if the request needs one.
    pub fn resume(
        mut self,
        session: Result<Arc<EgressSession>, Failure>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let route = session.and_then(|session| self.route(session));
        let mut request = self.request;
        match (route, request.egress.as_mut().and_then(|egress| egress.replay_key.take())) {
            (Ok(route), Some(key)) => {
                Verdict::Defer(Task::CheckReplay(ReplayCheck::new(key, None, request, route)))
            }
            (Ok(route), None) => Verdict::Forward(Exchange::new(request, route)),
            (Err(failure), _) => request.refuse(failure, now, replies),
        }
    }

    fn route(&mut self, session: Arc<EgressSession>) -> Result<Route, Failure> {
        let egress = self.request.egress.as_deref();
        let cleared = egress.and_then(|egress| Some((egress.clearance?, &egress.bytes)));
        let (clearance, bytes) =
            cleared.ok_or(Failure::EgressRefused("this is no egress listener"))?;
        let route = Route::to_remote(clearance, &self.request, &Message::scan(bytes)?, &session)?;
        if let Some(egress) = &mut self.request.egress {
            egress.session = Some(session);
        }
        Ok(route)
    }
}

/// Runs `step` with a new context, under the rules that are in force now.
fn reenter(
    proxy: &Proxy,
    request: Box<Request>,
    bytes: &[u8],
    now: Timestamp,
    replies: &mut Frames,
    step: impl FnOnce(RequestContext<'_>, Box<Request>) -> Verdict,
) -> Verdict {
    match Message::scan(bytes) {
        Ok(message) => {
            step(RequestContext { proxy, rules: &proxy.rules(), message, now, replies }, request)
        }
        Err(error) => request.refuse(error.into(), now, replies),
    }
}
