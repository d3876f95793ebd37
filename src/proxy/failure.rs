//! Everything that can go wrong with a request, in words for the log and as a label to count.
//!
//! Start at [`Failure`]. Its methods give the [`Cause`], the [`Outcome`] and the result code.

use std::io;

use super::cause::Cause;
use crate::key::gss::GssErrorKind;
use crate::key::tsig::{ReplyError, RequestError};
use crate::key::{RemovalReason, jwt, sig0};
use crate::policy::Denial;
use crate::tkey;
use crate::tkey::kx;
use crate::wire::{self, ExtendedError, Flags, Name, ProxyHeaderError, Rcode};

/// Why a request was refused, failed or was dropped. Its `Display` text goes in the log.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error("not a request: a response, or shorter than a header")]
    NotARequest,
    #[error("malformed message: {0}")]
    Malformed(#[from] wire::Error),
    #[error(transparent)]
    Signature(RequestError),
    #[error(
        "unknown SIG(0) signer: keys.public_files has no key of this name, algorithm {algorithm} and tag {tag}"
    )]
    UnknownSigner { algorithm: u8, tag: u16 },
    #[error(transparent)]
    Sig0(sig0::Error),
    #[error(transparent)]
    Tkey(#[from] tkey::Error),
    #[error(transparent)]
    Token(#[from] jwt::Error),
    #[error("no grant of the token's issuer names its subject")]
    SubjectNotGranted,
    #[error("over {0}, or over this client's share of it")]
    RateLimited(&'static str),
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error(
        "the answer is not from the upstream's own zones, and this client may not use recursion"
    )]
    Recursion,
    #[error("the key is left to the upstream, which has not shown that it rejects a bad TSIG")]
    PassthroughSuspended,
    #[error("upstream answers {0} to a signature that we passed on")]
    PassedOnRejected(Rcode),
    #[error("the server itself answers {rcode}")]
    ServerAnswered { rcode: Rcode, is_signed: bool },
    #[error("the request has no room for the upstream key's signature, or for what its grants add")]
    RequestTooLarge,
    #[error("a record of the transfer leaves no room for a signature")]
    RecordTooLarge,
    #[error("a replay or retransmission of a request; it gets the first answer, {}", .0.rcode())]
    Replayed(Flags),
    #[error("a replay or retransmission of an update that is still unanswered")]
    ReplayPending,
    #[error(
        "a copy of an update that went to another address or server; it is not sent again, and may not hold here"
    )]
    ReplayedElsewhere,
    #[error("upstream key {0} is no longer in keys.files, or in what can be read of named.conf")]
    UpstreamKeyGone(Name),
    #[error(
        "the server does not know this identity, and neither its grant's upstream_key nor upstream.key is set"
    )]
    NoUpstreamKey,
    #[error("upstream {0}, so the client got no answer either")]
    Unanswered(UpstreamError),
    #[error("the server ignores this client's address or port, so it got no answer")]
    Blackholed,
    #[error(
        "this host's firewall drops our traffic with the server for this client, so it got no answer"
    )]
    PathBlocked,
    #[error("the body of the exchange's request is faulty")]
    ExchangeBody,
    #[error("the change was not saved: {0}")]
    Store(Box<str>),
    #[error("this replica does not know the key, and cannot ask the store for it: {0}")]
    StoreUnread(Box<str>),
    #[error("too busy: {0}")]
    Overloaded(&'static str),
    #[error("too busy, so the request got no answer: {0}")]
    Shed(&'static str),
    #[error("the query is of EDNS version {0}, and only version 0 is known")]
    EdnsVersion(u8),
    #[error("the client's connection ended before the reply did")]
    ClientGone,
    #[error(transparent)]
    ProxyHeader(#[from] ProxyHeaderError),
    #[error("the TLS handshake failed: {0}")]
    TlsHandshake(Box<str>),
    #[error("the TLS handshake failed over a certificate: {0}")]
    TlsCertificate(Box<str>),
    #[error("a transfer over TLS needs TLS 1.3 and the ALPN token dot (RFC 9103)")]
    TlsUnfitForTransfer,
    #[error("upstream {0}")]
    Upstream(#[from] UpstreamError),
    #[error("the egress listener refuses: {0}")]
    EgressRefused(&'static str),
    #[error("no key for the remote server: {0}")]
    EgressNoKey(Box<str>),
    #[error("the remote server {0}")]
    Remote(UpstreamError),
}

impl Failure {
    pub fn cause(&self) -> Cause {
        match self {
            Self::NotARequest => Cause::NotARequest,
            Self::Malformed(_) => Cause::Malformed,
            Self::Signature(error) => match error {
                RequestError::UnknownKey => Cause::UnknownKey,
                RequestError::Removed(RemovalReason::Expired) => Cause::ExpiredKey,
                RequestError::Removed(_) => Cause::RemovedKey,
                RequestError::Revoked => Cause::RevokedKey,
                RequestError::WrongAlgorithm { .. } | RequestError::Md5Off => Cause::WrongAlgorithm,
                RequestError::MacSize { .. } => Cause::BadMacSize,
                RequestError::UnknownContext => Cause::UnknownContext,
                RequestError::WrongSecret | RequestError::WrongMic => Cause::WrongSecret,
                RequestError::Clock { .. } => Cause::ClockSkew,
                RequestError::Earlier(_) => Cause::TimeWentBack,
                RequestError::Truncated { .. } => Cause::TruncatedMac,
            },
            Self::UnknownSigner { .. } => Cause::UnknownSigner,
            Self::Sig0(sig0::Error::WrongSignature) => Cause::WrongSignature,
            Self::Sig0(sig0::Error::Early(_) | sig0::Error::Late(_)) => Cause::ClockSkew,
            Self::Tkey(error) => match error {
                tkey::Error::Unauthenticated => Cause::Unsigned,
                tkey::Error::NoServerKey => Cause::NoServerKey,
                tkey::Error::Mode(_) | tkey::Error::NoKeytab => Cause::TkeyMode,
                tkey::Error::Gss(error) => match error.reason() {
                    GssErrorKind::Service => Cause::GssService,
                    GssErrorKind::KeyVersion => Cause::GssKeyVersion,
                    GssErrorKind::Clock => Cause::ClockSkew,
                    GssErrorKind::Expired => Cause::GssTicketExpired,
                    GssErrorKind::Other => Cause::GssToken,
                },
                tkey::Error::Algorithm(_) => Cause::TkeyAlgorithm,
                tkey::Error::Time(_) => Cause::TkeyTime,
                tkey::Error::Missing(_) | tkey::Error::Key(_) => Cause::TkeyMaterial,
                tkey::Error::Name(..) | tkey::Error::Undeletable(..) => Cause::TkeyName,
                tkey::Error::Kx(_, kx::Error::Unsigned(_)) => Cause::KxUnsigned,
                tkey::Error::Kx(_, kx::Error::Bogus(_)) => Cause::KxBogus,
                tkey::Error::Kx(..) => Cause::KxLookup,
                tkey::Error::NotExchanger(_) => Cause::KxNotNamed,
                tkey::Error::Delegated => Cause::NoGrant,
                tkey::Error::Full => Cause::TableFull,
                tkey::Error::RevokedPrincipal(_) => Cause::RevokedKey,
            },
            Self::Token(error) => match error {
                jwt::Error::Malformed(_) => Cause::TokenMalformed,
                jwt::Error::UnknownIssuer => Cause::TokenIssuer,
                jwt::Error::NoKeys(_) => Cause::IssuerUnreachable,
                jwt::Error::UnknownKey | jwt::Error::WrongSignature => Cause::TokenSignature,
                jwt::Error::WrongAudience => Cause::TokenAudience,
                jwt::Error::Expired(_) | jwt::Error::NotYetValid(_) => Cause::TokenTime,
            },
            Self::ExchangeBody => Cause::ExchangeBody,
            Self::SubjectNotGranted => Cause::NoGrant,
            Self::RateLimited(_) => Cause::RateLimited,
            Self::Denied(denial) => match denial {
                Denial::Unsigned(_) => Cause::Unsigned,
                Denial::Operation(_)
                | Denial::KeyAndAddress(_)
                | Denial::Delegation(_)
                | Denial::MixedUpstreamKeys => Cause::NoGrant,
                Denial::Plaintext(_) => Cause::TlsRequired,
                Denial::NotRenewable => Cause::NotRenewable,
                Denial::Address(_) => Cause::AddressNotGranted,
                Denial::Zone(..) => Cause::ZoneNotGranted,
                Denial::Name(..)
                | Denial::Prerequisite(_)
                | Denial::OutsideZone(_)
                | Denial::HidesException(..) => Cause::NameNotGranted,
                Denial::Faulty(..) => Cause::Malformed,
                Denial::Target(..) | Denial::ForeignTarget(..) => Cause::TargetNotGranted,
                Denial::Type(..)
                | Denial::AllTypes(_)
                | Denial::SignedDelegation(_)
                | Denial::StaysInTheWay(_) => Cause::TypeNotGranted,
            },
            Self::Recursion => Cause::Recursion,
            Self::PassthroughSuspended => Cause::PassthroughSuspended,
            Self::PassedOnRejected(_) => Cause::PassedOnRejected,
            Self::ServerAnswered { rcode: Rcode::SERVFAIL, .. } => Cause::ServerFailed,
            Self::ServerAnswered { is_signed: true, .. } => Cause::ServerRefused,
            Self::ServerAnswered { is_signed: false, .. } => Cause::ServerRefusedUnsigned,
            Self::RequestTooLarge | Self::RecordTooLarge => Cause::TooLarge,
            Self::Replayed(_) | Self::ReplayPending | Self::ReplayedElsewhere => Cause::Replay,
            Self::UpstreamKeyGone(_) => Cause::UpstreamKeyGone,
            Self::NoUpstreamKey => Cause::NoUpstreamKey,
            Self::Unanswered(UpstreamError::Unreachable(_)) => Cause::UpstreamUnreachable,
            Self::Unanswered(_) | Self::Blackholed => Cause::Unanswered,
            Self::PathBlocked => Cause::PathBlocked,
            Self::Store(_) | Self::StoreUnread(_) => Cause::Store,
            Self::Overloaded(_) | Self::Shed(_) => Cause::Overloaded,
            Self::EdnsVersion(_) => Cause::EdnsVersion,
            Self::ClientGone => Cause::ClientGone,
            Self::ProxyHeader(ProxyHeaderError::Untrusted) => Cause::ProxyUntrusted,
            Self::ProxyHeader(_) => Cause::ProxyHeader,
            Self::TlsHandshake(_) => Cause::TlsHandshake,
            Self::TlsCertificate(_) => Cause::TlsCertificate,
            Self::TlsUnfitForTransfer => Cause::TlsTransfer,
            Self::Remote(UpstreamError::Tls(_)) => Cause::EgressTls,
            Self::Upstream(error) => error.cause(),
            Self::EgressRefused(_) => Cause::EgressRefused,
            Self::EgressNoKey(_) => Cause::EgressNoKey,
            Self::Remote(error) => match error.cause() {
                Cause::UpstreamTimeout | Cause::UpstreamUnreachable => Cause::EgressUnreachable,
                Cause::UpstreamRejectsKey => Cause::EgressRejectsKey,
                Cause::UpstreamClockSkew => Cause::EgressClockSkew,
                Cause::Malformed => Cause::Malformed,
                _ => Cause::EgressBadReply,
            },
        }
    }

    /// What a verified client is told beside the result code. If the fault is the proxy's or the
    /// server's, that is only the cause, as the rest may name the operator's hosts, files and keys.
    pub(super) fn extended_error(&self) -> Option<ExtendedError> {
        let code = match self {
            // The client gets the server's own answer again, which the proxy has nothing to add to.
            Self::Replayed(_) => return None,
            _ if self.cause() == Cause::Malformed => ExtendedError::OTHER,
            Self::Denied(_)
            | Self::Recursion
            | Self::NoUpstreamKey
            | Self::TlsUnfitForTransfer
            | Self::Tkey(
                tkey::Error::Delegated
                | tkey::Error::NotExchanger(_)
                | tkey::Error::Undeletable(..),
            ) => ExtendedError::PROHIBITED,
            Self::Tkey(
                tkey::Error::Mode(_) | tkey::Error::NoKeytab | tkey::Error::Algorithm(_),
            ) => ExtendedError::NOT_SUPPORTED,
            Self::Upstream(_) => ExtendedError::NETWORK_ERROR,
            _ => ExtendedError::OTHER,
        };
        let cause: &str = self.cause().into();
        let is_private = self.outcome() == Outcome::Failed && self.cause() != Cause::TooLarge
            || matches!(self, Self::Tkey(tkey::Error::Gss(_) | tkey::Error::Kx(..)));
        let text = if is_private {
            format!("{cause}: the proxy's log has the details")
        } else {
            format!("{cause}: {self}")
        };
        Some(ExtendedError { code, text })
    }

    /// Whether the failure tells a client that there is no key of a name.
    pub(super) fn denies_key(&self) -> bool {
        matches!(
            self,
            Self::Signature(RequestError::UnknownKey)
                | Self::Tkey(tkey::Error::Name(_, tkey::UNKNOWN))
        )
    }

    /// The result code that reports this failure to the client.
    pub fn rcode(&self) -> Rcode {
        match self {
            Self::NotARequest | Self::Malformed(_) | Self::EdnsVersion(_) | Self::ExchangeBody => {
                Rcode::FORMERR
            }
            Self::Upstream(UpstreamError::Unparsed)
            | Self::Remote(UpstreamError::Unparsed)
            | Self::Denied(Denial::Faulty(..)) => Rcode::FORMERR,
            Self::Denied(Denial::OutsideZone(_)) => Rcode::NOTZONE,
            Self::Signature(error) => error.rcode(),
            Self::Sig0(_) | Self::PassthroughSuspended | Self::PassedOnRejected(_) => {
                Rcode::NOTAUTH
            }
            Self::UnknownSigner { .. }
            | Self::Tkey(_)
            | Self::Token(_)
            | Self::SubjectNotGranted
            | Self::RateLimited(_)
            | Self::Denied(_)
            | Self::EgressRefused(_)
            | Self::NoUpstreamKey
            | Self::ProxyHeader(_)
            | Self::TlsHandshake(_)
            | Self::TlsCertificate(_)
            | Self::TlsUnfitForTransfer
            | Self::Recursion => Rcode::REFUSED,
            Self::Replayed(first) => first.rcode(),
            Self::ServerAnswered { rcode, .. } => *rcode,
            Self::RequestTooLarge
            | Self::RecordTooLarge
            | Self::ReplayPending
            | Self::ReplayedElsewhere
            | Self::UpstreamKeyGone(_)
            | Self::Store(_)
            | Self::StoreUnread(_)
            | Self::Overloaded(_)
            | Self::Shed(_)
            | Self::ClientGone
            | Self::Unanswered(_)
            | Self::Blackholed
            | Self::PathBlocked
            | Self::EgressNoKey(_)
            | Self::Remote(_)
            | Self::Upstream(_) => Rcode::SERVFAIL,
        }
    }

    /// The Error field of the TKEY that reports this failure, unless the header or the TSIG does.
    pub(super) fn tkey_error(&self) -> Option<Rcode> {
        match self {
            Self::Malformed(_) | Self::Signature(_) => None,
            Self::Tkey(error) => Some(error.code()),
            Self::UnknownSigner { .. } => Some(Rcode::NOTAUTH),
            _ => Some(self.rcode()),
        }
    }

    /// The error that the client of a TKEY query sees, in the TKEY record or in the header.
    pub fn tkey_result(&self) -> Rcode {
        self.tkey_error().unwrap_or(self.rcode())
    }

    pub(super) fn outcome(&self) -> Outcome {
        match self {
            Self::NotARequest
            | Self::ProxyHeader(_)
            | Self::TlsHandshake(_)
            | Self::TlsCertificate(_)
            | Self::Shed(_)
            | Self::ClientGone
            | Self::Unanswered(_)
            | Self::PathBlocked
            | Self::Blackholed => Outcome::Dropped,
            Self::Replayed(_) => Outcome::Answered,
            _ if self.rcode() == Rcode::SERVFAIL => Outcome::Failed,
            _ => Outcome::Refused,
        }
    }
}

/// What a server did wrong. Each message is worded to follow the server's name.
#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum UpstreamError {
    #[error("did not answer in time")]
    Timeout,
    #[error("cannot be reached: {0}")]
    Unreachable(io::ErrorKind),
    #[error("closed the connection before it had answered in full")]
    Closed,
    #[error("cannot be reached over TLS: {0}")]
    Tls(&'static str),
    #[error("has no known address")]
    NoAddress,
    #[error("leads back to this proxy")]
    Loop,
    #[error("sent a reply that matches no request")]
    Unexpected,
    #[error("sent a malformed reply: {0}")]
    Malformed(#[from] wire::Error),
    #[error("answers FORMERR without a signature: it cannot parse the request, or knows no TSIG")]
    Unparsed,
    #[error("ended a transfer with an unsigned message")]
    UnsignedEnd,
    #[error(transparent)]
    Signature(#[from] ReplyError),
}

impl UpstreamError {
    /// Whether this is how some server turns down the proxy's key or the request, with no MAC to prove it.
    pub fn may_be_rejection(self) -> bool {
        matches!(
            self,
            Self::Unparsed
                | Self::Signature(
                    ReplyError::Rejected { .. } | ReplyError::Unsigned(wire::Rcode::NOTAUTH)
                )
        )
    }

    /// Whether this is what a server says that holds another secret or algorithm for the key.
    pub(super) fn may_be_wrong_secret(self) -> bool {
        matches!(
            self,
            Self::Signature(
                ReplyError::Rejected { error: Rcode::BADSIG | Rcode::BADKEY, mac_verified: false }
                    | ReplyError::Unsigned(Rcode::NOTAUTH)
            )
        )
    }

    pub fn cause(&self) -> Cause {
        match self {
            Self::Timeout => Cause::UpstreamTimeout,
            Self::Unreachable(_) | Self::Tls(_) | Self::NoAddress | Self::Closed => {
                Cause::UpstreamUnreachable
            }
            Self::Loop => Cause::UpstreamLoop,
            Self::Unparsed => Cause::Malformed,
            Self::Unexpected | Self::Malformed(_) => Cause::UpstreamBadReply,
            Self::Signature(ReplyError::Rejected { .. }) => Cause::UpstreamRejectsKey,
            Self::Signature(ReplyError::Clock(_)) => Cause::UpstreamClockSkew,
            Self::Signature(ReplyError::WrongMac) => Cause::UpstreamBadSignature,
            Self::Signature(ReplyError::Unsigned(_) | ReplyError::TooManyUnsigned)
            | Self::UnsignedEnd => Cause::UpstreamUnsigned,
        }
    }
}

/// What the client got.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::IntoStaticStr, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Outcome {
    /// The client got the server's reply, whatever its result.
    Forwarded,
    /// The proxy itself answered a TKEY query or a repeated update.
    Answered,
    /// The client got an error that is its own to mend.
    Refused,
    /// The client got SERVFAIL, for an error of the proxy's or the server's.
    Failed,
    /// The client got no reply.
    Dropped,
}
