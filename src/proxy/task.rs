//! The slow steps of a request. Whoever runs one gets the next [`Verdict`].

use std::sync::Arc;

use super::guard::Claiming;
use super::{Case, Failure, Leasing, Peer, Proxy, Request, Verdict};
use crate::key::Signer;
use crate::table::{Change, Conflict};
use crate::time::Timestamp;
use crate::tkey::server::Terms;
use crate::tkey::{Answer, kx};
use crate::wire::{Frames, Message, Name};

pub enum Task {
    /// Public-key operations, to be kept off the threads that forward.
    Compute(Box<Computation>),
    /// A change to the key table, to be made before the client hears of it.
    Commit(Box<Commit>),
    /// Catching up with the other replicas, before a key is called unknown.
    Refresh(Box<Refresh>),
    /// Learning whether an UPDATE has been seen, or how its first copy ended.
    Claim(Box<Claiming>),
    /// Looking up the exchangers of the host that a gateway would act for.
    Vouch(Box<Vouching>),
    /// Finding the remote server of an egress entry, and agreeing on a key with it.
    Lease(Box<Leasing>),
}

impl Task {
    pub fn request(&self) -> &Request {
        match self {
            Self::Compute(task) => &task.request,
            Self::Commit(task) => &task.request,
            Self::Refresh(task) => &task.request,
            Self::Claim(task) => &task.request,
            Self::Vouch(task) => &task.request,
            Self::Lease(task) => &task.request,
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
            Self::Claim(task) => task.request,
            Self::Vouch(task) => task.request,
            Self::Lease(task) => task.request,
            Self::Compute(task) => match *task {
                // The upstream may have acted already, so the client must have its answer.
                Computation { request, job: Job::Sign(result) } => {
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
    job: Job,
}

pub(super) enum Job {
    Verify(Arc<Signer>),
    Agree(Terms),
    /// Takes a GSS token.
    Accept,
    /// Puts a SIG(0) on the reply to a request that ended so.
    Sign(Result<(), Failure>),
}

impl Job {
    pub(super) fn defer(self, request: Request) -> Verdict {
        Verdict::Defer(Task::Compute(Box::new(Computation { request, job: self })))
    }
}

impl Computation {
    /// Whom to [charge](Proxy::charge_token) for the time that this takes.
    pub fn token_sender(&self) -> Option<Peer> {
        matches!(self.job, Job::Accept).then_some(self.request.peer)
    }

    /// `bytes` are what [`Proxy::admit`] was given. They are not needed once it was forwarded.
    pub fn run(self, proxy: &Proxy, bytes: &[u8], now: Timestamp, replies: &mut Frames) -> Verdict {
        let (Self { request, job }, rules) = (self, &proxy.rules());
        match (job, Message::scan(bytes)) {
            (Job::Sign(result), _) => sign(request, result, now, replies),
            (Job::Verify(signer), Ok(message)) => {
                Case { proxy, rules, message, now, replies }.verify_sig0(request, signer)
            }
            (Job::Agree(terms), Ok(message)) => {
                Case { proxy, rules, message, now, replies }.agree(request, terms)
            }
            (Job::Accept, Ok(message)) => {
                Case { proxy, rules, message, now, replies }.accept_token(request)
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

pub struct Commit {
    pub change: Change,
    pub(super) request: Request,
    pub(super) answer: Answer,
}

impl Commit {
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

pub struct Refresh {
    pub(super) request: Request,
}

impl Refresh {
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
                Case { proxy, rules: &proxy.rules(), message, now, replies }.open(request)
            }
            Err(error) => request.refuse(error.into(), now, replies),
        }
    }
}

pub struct Vouching {
    pub host: Name,
    pub(super) request: Request,
    pub(super) terms: Terms,
}

impl Vouching {
    pub fn resume(
        self,
        exchangers: Result<kx::Exchangers, kx::Error>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        match self.terms.on_behalf_of(self.host, exchangers) {
            Ok(terms) => Job::Agree(terms).defer(self.request),
            Err(error) => self.request.refuse(error.into(), now, replies),
        }
    }
}
