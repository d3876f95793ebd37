//! What a decision says. Start at [`Decision`].

use std::sync::Arc;
use std::time::Duration;

use crate::key::Key;
use crate::policy::{GrantList, Narrowing};
use crate::proxy::failure::Failure;

pub enum Decision<'a> {
    Forward(Clearance<'a>),
    /// The proxy answers the TKEY query itself. Even a failure goes in a TKEY record.
    Negotiate(Result<Basis<'a>, Failure>),
    Refuse(Failure),
    /// The client gets no reply.
    Drop(Failure),
}

impl Decision<'_> {
    pub fn failure(&self) -> Option<&Failure> {
        match self {
            Self::Forward(_) | Self::Negotiate(Ok(_)) => None,
            Self::Negotiate(Err(failure)) | Self::Refuse(failure) | Self::Drop(failure) => {
                Some(failure)
            }
        }
    }
}

impl<'a> From<Result<Clearance<'a>, Failure>> for Decision<'a> {
    fn from(result: Result<Clearance<'a>, Failure>) -> Self {
        result.map_or_else(Self::Refuse, Self::Forward)
    }
}

/// The proof that a request may go to the server, with the terms. Only [`decide`](super::decide) makes one, and there
/// is no [`Exchange`](crate::proxy::Exchange) without one.
pub struct Clearance<'a> {
    pub(super) form: Form,
    pub(super) visibility: Visibility,
    pub(super) narrowing: Option<Box<Narrowing>>,
    pub(super) basis: Basis<'a>,
}

impl<'a> Clearance<'a> {
    pub fn form(&self) -> &Form {
        &self.form
    }

    pub fn visibility(&self) -> Visibility {
        self.visibility
    }

    /// What must change in an update before it goes to the server.
    pub fn narrowing(&self) -> Option<&Narrowing> {
        self.narrowing.as_deref()
    }

    pub fn basis(&self) -> &Basis<'a> {
        &self.basis
    }

    pub fn into_terms(self) -> (Form, Visibility, Option<Box<Narrowing>>) {
        (self.form, self.visibility, self.narrowing)
    }

    pub(super) fn as_it_came(basis: Basis<'a>) -> Self {
        Self { form: Form::AsItCame, visibility: Visibility::ALL, narrowing: None, basis }
    }
}

/// The proof that a request may be signed for an egress entry's remote server. It lasts while the request
/// waits for a key, and when it is sent again under another.
#[derive(Clone, Copy)]
pub struct EgressClearance {
    pub(super) timeout: Duration,
}

impl EgressClearance {
    /// How long the request waits for the remote server.
    pub fn timeout(self) -> Duration {
        self.timeout
    }
}

/// How a request is signed when it goes to the server.
pub enum Form {
    /// With whatever signature it has, which the proxy passes on.
    AsItCame,
    Unsigned,
    /// As it came, since the server holds this key, which the client has used. While the key has two secrets,
    /// the proxy may have to sign with the other.
    ClientsKey(Arc<Key>),
    /// Under `key`, in place of any signature of the client's.
    Signed {
        key: Arc<Key>,
        /// Whether a grant's `upstream_key` has chosen the key.
        is_chosen: bool,
    },
}

/// What a client may see of the reply to its query.
#[derive(Clone, Copy, PartialEq)]
pub struct Visibility {
    /// Whether it may use the server's resolver and cache, and not only the server's own zones.
    pub recursion: bool,
    /// Whether it gets the records of other names than the one that it has asked for.
    pub other_names: bool,
}

impl Visibility {
    pub const ALL: Self = Self { recursion: true, other_names: true };
}

/// The grant or rule that has allowed a request.
pub enum Basis<'a> {
    /// These grants cover the request, each by itself or all together.
    Grants(GrantList<'a>),
    /// A list in `[unsigned]` has the client's address.
    Listed,
    /// Any verified sender may query, ping, and delete its own keys.
    Verified,
    /// At a gate with no grants at all, a key from a file may do everything.
    NoGrants,
    /// The server holds the key, and no grant narrows it.
    ServersKey,
    /// The server is left to verify the sender.
    Passthrough,
    /// The sender has yet to prove who it is, by the GSS handshake that this is a part of.
    Handshake,
    /// No rule of the proxy's could refuse the request, whatever it says.
    Unrestricted,
}

impl<'a> Basis<'a> {
    pub(super) fn of(grants: GrantList<'a>, without_grants: Self) -> Self {
        if grants.is_empty() { without_grants } else { Self::Grants(grants) }
    }
}
