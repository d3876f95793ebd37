//! The slow steps of a request, as data.
//!
//! The `deferred` module does the work that a [`Task`] describes, and hands the result to the
//! task's `resume` method, which is in [`resume`](super::resume).

use std::sync::Arc;

use super::exchange::{Exchange, Route};
use super::failure::Failure;
use super::request::Request;
use crate::key::Sig0Signer;
use crate::key::table::TableChange;
use crate::proxy::replay::{ReplayKey, UpdateTarget};
use crate::tkey::TkeyAnswer;
use crate::tkey::server::KeyTerms;
use crate::wire::Name;

/// Work that a request waits for, and that would hold up other requests if it were done at once.
pub enum Task {
    Compute(Box<Computation>),
    Commit(Box<TableCommit>),
    Refresh(Box<TableRefresh>),
    CheckReplay(Box<ReplayCheck>),
    CheckKx(Box<KxCheck>),
    AwaitSession(Box<AwaitingSession>),
    /// An update waits briefly for a server that is down, so that it is not sent in vain.
    AwaitServer(Box<Exchange>),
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
            Self::AwaitServer(exchange) => &exchange.request,
        }
    }
}

/// A request that needs a public-key or Kerberos operation.
pub struct Computation {
    pub(super) request: Box<Request>,
    pub(super) job: ComputeJob,
}

pub(super) enum ComputeJob {
    VerifySig0(Arc<Sig0Signer>),
    AgreeOnKey(KeyTerms),
    AcceptGssToken,
    /// Puts a SIG(0) on the replies to a request that ended with this result.
    SignReplies(Result<(), Failure>),
}

/// A TKEY query whose change to the key table must be stored before the client hears of it.
pub struct TableCommit {
    pub change: TableChange,
    pub(super) request: Box<Request>,
    pub(super) answer: TkeyAnswer,
}

/// A request that names an unknown key, which another replica may have made a moment ago.
pub struct TableRefresh {
    pub(super) request: Box<Request>,
}

/// An update that may go to the server once it is known not to be a replay.
pub struct ReplayCheck {
    /// The key to look up, which is `first_key` until that proves to stand for another zone.
    pub key: ReplayKey,
    /// The key under which the update's first copy is entered, wherever it goes.
    pub(super) first_key: ReplayKey,
    pub(super) target: Option<UpdateTarget>,
    pub(super) request: Box<Request>,
    pub(super) route: Route,
}

/// A gateway's TKEY query on behalf of `host`, whose KX records must name the gateway.
pub struct KxCheck {
    pub host: Name,
    pub(super) request: Box<Request>,
    pub(super) terms: KeyTerms,
}

/// An egress request that waits for a remote server's address, and for a key that it knows.
pub struct AwaitingSession {
    pub(super) request: Box<Request>,
}
