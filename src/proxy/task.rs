//! The slow steps of a request. Whoever runs one gets the next [`Verdict`].

use std::sync::Arc;

use super::replay_check::ReplayCheck;
use super::{AwaitingSession, Failure, Peer, Proxy, Request, RequestContext, Verdict};
use crate::key::Sig0Signer;
use crate::table::{Conflict, TableChange};
use crate::time::Timestamp;
use crate::tkey::server::KeyTerms;
use crate::tkey::{TkeyAnswer, kx};
use crate::wire::{Frames, Message, Name};

pub enum Task {
    /// Public-key operations, to be kept off the threads that forward.
    Compute(Box<Computation>),
    /// A change to the key table, to be made before the client hears of it.
    Commit(Box<TableCommit>),
    /// Catching up with the other replicas, before a key is called unknown.
    Refresh(Box<TableRefresh>),
    /// Learning whether an UPDATE has been seen, or how its first copy ended.
    CheckReplay(Box<ReplayCheck>),
    /// Looking up the exchangers of the host that a gateway would act for.
    CheckKx(Box<KxCheck>),
    /// Finding the remote server of an egress entry, and agreeing on a key with it.
    AwaitSession(Box<AwaitingSession>),
}

impl Task {
    pub fn request(&self) -> &Request {
        match self {
            Self::Compute(task) => &task.request,
            Self::Commit(task) => &task.request,
            Self::Refresh(task) => &task.request,
            Self::CheckReplay(task) => &task.request,
            Self::CheckKx(task) => &task.request,
            Self::AwaitSession(task) => &task.request,
        }
    }

    /// Goes on without the task, for want of room to wait.
    pub fn shed(
        self,
        proxy: &Proxy,
        bytes: &[u8],
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let request = match self {
            Self::Refresh(task) => return task.resume(proxy, bytes, now, replies),
            Self::Commit(task) => task.request,
            Self::CheckReplay(task) => task.request,
            Self::CheckKx(task) => task.request,
            Self::AwaitSession(task) => task.request,
            Self::Compute(task) => match *task {
                // The upstream may have acted already, so the client must have its answer.
                Computation { request, job: ComputeJob::Sign(result) } => {
                    return sign(request, result, now, replies);
                }
                Computation { request, .. } => request,
            },
        };
        request.refuse(Failure::Overloaded("too many requests wait for slow work"), now, replies)
    }
}

pub struct Computation {
    request: Request,
    job: ComputeJob,
}

pub(super) enum ComputeJob {
    Verify(Arc<Sig0Signer>),
    Agree(KeyTerms),
    /// Takes a GSS token.
    Accept,
    /// Puts a SIG(0) on the reply to a request that ended so.
    Sign(Result<(), Failure>),
}

impl ComputeJob {
    pub(super) fn defer(self, request: Request) -> Verdict {
        Verdict::Defer(Task::Compute(Box::new(Computation { request, job: self })))
    }
}

impl Computation {
    /// Whom to [charge](Proxy::charge_token) for the time that this takes.
    pub fn token_sender(&self) -> Option<Peer> {
        matches!(self.job, ComputeJob::Accept).then_some(self.request.peer)
    }

    /// `bytes` are what [`Proxy::admit`] was given. They are not needed once it was forwarded.
    pub fn run(self, proxy: &Proxy, bytes: &[u8], now: Timestamp, replies: &mut Frames) -> Verdict {
        let (Self { request, job }, rules) = (self, &proxy.rules());
        match (job, Message::scan(bytes)) {
            (ComputeJob::Sign(result), _) => sign(request, result, now, replies),
            (ComputeJob::Verify(signer), Ok(message)) => {
                RequestContext { proxy, rules, message, now, replies }.verify_sig0(request, signer)
            }
            (ComputeJob::Agree(terms), Ok(message)) => {
                RequestContext { proxy, rules, message, now, replies }.agree(request, terms)
            }
            (ComputeJob::Accept, Ok(message)) => {
                RequestContext { proxy, rules, message, now, replies }.accept_token(request)
            }
            (_, Err(error)) => request.refuse(error.into(), now, replies),
        }
    }
}

fn sign(
    mut request: Request,
    result: Result<(), Failure>,
    now: Timestamp,
    replies: &mut Frames,
) -> Verdict {
    request.release(now, replies);
    request.conclude(result)
}

pub struct TableCommit {
    pub change: TableChange,
    pub(super) request: Request,
    pub(super) answer: TkeyAnswer,
}

impl TableCommit {
    pub fn resume(
        self,
        result: Result<(), Conflict>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let answer = match result {
            Ok(()) => Ok(self.answer),
            Err(conflict) => self.answer.after(&self.change, conflict),
        };
        match answer {
            Ok(answer) => self.request.answer(&answer, now, replies),
            Err(error) => self.request.refuse(error.into(), now, replies),
        }
    }

    pub fn fail(self, why: impl ToString, now: Timestamp, replies: &mut Frames) -> Verdict {
        self.request.refuse(Failure::Store(why.to_string().into()), now, replies)
    }
}

pub struct TableRefresh {
    pub(super) request: Request,
}

impl TableRefresh {
    /// Decides again from the start.
    pub fn resume(
        self,
        proxy: &Proxy,
        bytes: &[u8],
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let mut request = self.request;
        request.refreshed = true;
        match Message::scan(bytes) {
            Ok(message) => {
                RequestContext { proxy, rules: &proxy.rules(), message, now, replies }.open(request)
            }
            Err(error) => request.refuse(error.into(), now, replies),
        }
    }
}

pub struct KxCheck {
    pub host: Name,
    pub(super) request: Request,
    pub(super) terms: KeyTerms,
}

impl KxCheck {
    pub fn resume(
        self,
        exchangers: Result<kx::Exchangers, kx::Error>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        match self.terms.on_behalf_of(self.host, exchangers) {
            Ok(terms) => ComputeJob::Agree(terms).defer(self.request),
            Err(error) => self.request.refuse(error.into(), now, replies),
        }
    }
}
