//! Agreeing on TSIG keys in band (RFC 2930 and draft-rfc2930bis-tkey-02, "the draft").
//!
//! Each mode has a file with its mathematics, which is the same for both roles. Start at
//! [`server`], which turns a query into an answer and a change to the key table. [`resolver`] is
//! the client's side.

mod answer;
mod client_settings;
mod credential;
mod dh;
mod ecdh;
pub mod gss;
pub mod kx;
mod naming;
pub mod resolver;
mod rsa;
pub mod server;
#[cfg(test)]
mod tests;
mod wrap;

use std::sync::Arc;
use std::time::Duration;

pub use answer::{TkeyAnswer, announcement};
pub use client_settings::NegotiationSettings;
pub use credential::{ClientCredential, ReplyAuthError};
pub use dh::DhGroup;
pub use ecdh::Curve;
pub use naming::{MAX_DOMAIN_LEN, TAKEN, UNKNOWN, check_free, random_name};
pub use rsa::{Decrypter, public_keys};
pub use wrap::KeyWrap;

use crate::key::gss::Acceptor;
use crate::key::{Algorithm, Hash};
use crate::policy::Identity;
use crate::wire::{Mode, Name, Rcode};

/// The length in octets of the nonces that the proxy sends.
const NONCE_LEN: usize = 16;

/// What the proxy offers as a TKEY server. Deletion and ping are always on.
pub struct TkeySettings {
    /// The suffix of the key names that the proxy makes.
    pub domain: Name,
    pub methods: Vec<TkeyMethod>,
    pub max_lifetime: Duration,
    /// The key wrap ciphers. The proxy wraps with the first, and unwraps with any.
    pub key_wrap: Vec<KeyWrap>,
    /// The key to which clients encrypt a resolver-assigned secret.
    pub rsa_key: Option<Decrypter>,
    /// The Kerberos credential for GSS mode, if there is a keytab.
    pub acceptor: Option<Acceptor>,
    /// How KX records are looked up and validated, if that is set up.
    pub trust: Option<Arc<kx::KxTrust>>,
    /// Whether replies tell a client of its keys that the proxy has removed.
    pub announce_deletions: bool,
}

impl TkeySettings {
    /// Whether the proxy agrees on keys in this mode.
    pub fn offers(&self, mode: Mode) -> bool {
        self.methods.iter().any(|method| method.mode() == mode)
    }
}

impl Default for TkeySettings {
    fn default() -> Self {
        Self {
            domain: Name::root(),
            methods: vec![TkeyMethod::Ecdh, TkeyMethod::ServerAssigned],
            max_lifetime: Duration::from_secs(24 * 3600),
            key_wrap: Vec::new(),
            rsa_key: None,
            acceptor: None,
            trust: None,
            announce_deletions: true,
        }
    }
}

/// A TKEY mode that makes a key, unlike deletion and ping.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
#[repr(u16)]
pub enum TkeyMethod {
    Ecdh = Mode::ECDH.0,
    ServerAssigned = Mode::SERVER_ASSIGNED.0,
    ResolverAssigned = Mode::RESOLVER_ASSIGNED.0,
    Dh = Mode::DH.0,
    Gss = Mode::GSS.0,
}

impl TkeyMethod {
    pub fn mode(self) -> Mode {
        Mode(self as u16)
    }
}

/// The length of a secret that one side picks: at least 32 octets (draft section 5.1.2).
fn assigned_len(algorithm: Algorithm) -> usize {
    algorithm.hash.len().max(Hash::Sha256.len())
}

/// Why a TKEY query is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("a TKEY query must be signed, with a key that we hold")]
    Unauthenticated,
    #[error(
        "a TKEY query under SIG(0) needs sig0.key_file, or the client could not trust the reply"
    )]
    NoServerKey,
    #[error("TKEY mode {} ({}) is unknown or not in tkey.modes", .0.0, .0.label())]
    Mode(Mode),
    #[error("TKEY mode 3 (gss) needs tkey.keytab")]
    NoKeytab,
    #[error("Kerberos: {0}")]
    Gss(#[from] crate::key::gss::Error),
    #[error("principal {0} is revoked")]
    RevokedPrincipal(Identity),
    #[error("the KX of {0} {1}")]
    Kx(Name, kx::Error),
    #[error("no KX of {0} names this identity")]
    NotExchanger(Name),
    #[error("a key on behalf of a host negotiates no other; its gateway does")]
    Delegated,
    #[error("cannot agree on a key for algorithm {0}")]
    Algorithm(Name),
    #[error("{0}")]
    Time(&'static str),
    #[error("the query has no {0}")]
    Missing(&'static str),
    #[error("{0}")]
    Key(&'static str),
    #[error("key name {0} {1}")]
    Name(Name, &'static str),
    #[error("key {0} {1}")]
    Undeletable(Name, &'static str),
    #[error("the table holds limits.negotiated_keys keys")]
    Full,
}

impl Error {
    /// The Error field of the reply's TKEY.
    pub fn code(&self) -> Rcode {
        match self {
            Self::Unauthenticated => Rcode::NOTAUTH,
            Self::NoServerKey
            | Self::Delegated
            | Self::Kx(..)
            | Self::NotExchanger(_)
            | Self::Undeletable(..)
            | Self::Full => Rcode::REFUSED,
            Self::Mode(_) | Self::NoKeytab => Rcode::BADMODE,
            Self::Algorithm(_) => Rcode::BADALG,
            Self::Time(_) => Rcode::BADTIME,
            Self::Missing(_) => Rcode::FORMERR,
            Self::Key(_) | Self::Gss(_) | Self::RevokedPrincipal(_) => Rcode::BADKEY,
            Self::Name(..) => Rcode::BADNAME,
        }
    }
}

/// The error for any failure of AWS-LC, which gives no reason and does not fail on good input.
const LIBRARY: Error = Error::Key("the cryptographic library failed");
