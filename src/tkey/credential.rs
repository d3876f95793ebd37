//! How a resolver authenticates its TKEY queries, and their replies (TKEY draft section 6).

use std::sync::Arc;

use crate::key::sig0::{self, Sig0};
use crate::key::tsig::{self, ReplyError, ReplyVerifier};
use crate::key::{Key, KeyOwner, PrivateKey, PublicKey, Secret, Sig0Signer};
use crate::util::time::Timestamp;
use crate::wire::{Message, MessageBuilder, Rcode, Tkey};

/// The credential that signs the proxy's TKEY queries.
#[derive(Clone)]
pub enum ClientCredential {
    Tsig(Arc<Key>),
    /// The proxy's private key, and the public keys that the server may sign with.
    Sig0(Arc<PrivateKey>, Arc<[Sig0Signer]>),
}

impl ClientCredential {
    pub(super) fn owner(&self) -> &KeyOwner {
        match self {
            Self::Tsig(key) => &key.owner,
            Self::Sig0(key, _) => &key.signer.owner,
        }
    }

    /// Makes a SIG(0) credential, or returns `None` if none of `server_keys` can verify a reply.
    /// Keys that serve other purposes are skipped.
    pub fn sig0(key: PrivateKey, server_keys: &[PublicKey]) -> Option<Self> {
        let servers: Arc<[_]> =
            server_keys.iter().filter_map(|key| Sig0Signer::new(key).ok()).collect();
        (!servers.is_empty()).then(|| Self::Sig0(Arc::new(key), servers))
    }

    pub(super) fn secret(&self) -> Option<&Secret> {
        match self {
            Self::Tsig(key) => key.material.secret(),
            Self::Sig0(..) => None,
        }
    }

    /// Signs a query, and returns the authenticator for its reply.
    pub fn sign(&self, builder: &mut MessageBuilder<'_>, now: Timestamp) -> ReplyAuthenticator {
        match self {
            Self::Tsig(key) => {
                ReplyAuthenticator::Tsig(Box::new(tsig::sign_request(builder, key, now)))
            }
            Self::Sig0(key, servers) => {
                sig0::sign_request(builder, key, now);
                let query = [&builder.header.to_bytes(), builder.body()].concat();
                ReplyAuthenticator::Sig0 { query, servers: servers.clone() }
            }
        }
    }
}

/// Checks that the reply to one signed TKEY query comes from the server.
pub enum ReplyAuthenticator {
    Tsig(Box<ReplyVerifier>),
    Sig0 { query: Vec<u8>, servers: Arc<[Sig0Signer]> },
}

impl ReplyAuthenticator {
    pub fn verify(&mut self, reply: &Message<'_>, now: Timestamp) -> Result<(), ReplyAuthError> {
        if reply.signature.is_none() {
            let error = Tkey::of(reply)
                .map(|(tkey, _)| tkey.error)
                .filter(|&error| error != Rcode::NOERROR);
            return Err(ReplyAuthError::Unsigned(error.unwrap_or(reply.header().flags.rcode())));
        }
        match self {
            Self::Tsig(verifier) => Ok(verifier.verify(reply, now).map(drop)?),
            Self::Sig0 { query, servers } => {
                let sig = Sig0::of(reply).ok().flatten().ok_or(ReplyAuthError::UnknownSigner)?;
                let server = servers.iter().find(|server| sig.is_by(server));
                sig.verify(server.ok_or(ReplyAuthError::UnknownSigner)?, query, reply)?;
                Ok(sig.check_time(tsig::FUDGE, now)?)
            }
        }
    }
}

/// Why a reply is not accepted as the server's. Each message is worded to follow the server's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReplyAuthError {
    #[error("answers {0} without a signature; it may not know our key, or have none to sign with")]
    Unsigned(Rcode),
    #[error(transparent)]
    Tsig(#[from] ReplyError),
    #[error("signs with a key that we were not given for it")]
    UnknownSigner,
    #[error("sent a reply that fails: {0}")]
    Sig0(#[from] sig0::Error),
}
