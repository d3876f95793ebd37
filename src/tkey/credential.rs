//! How a resolver authenticates its TKEY queries, and their replies (draft section 6).

use std::sync::Arc;

use crate::key::{Holder, Key, PrivateKey, PublicKey, Secret, Signer};
use crate::sig0::{self, Sig};
use crate::time::Timestamp;
use crate::tsig::{self, ReplyError, ReplyVerifier};
use crate::wire::{Draft, Message, Rcode, Tkey};

#[derive(Clone)]
pub enum Credential {
    Tsig(Arc<Key>),
    /// Our key, and those that the server may sign with.
    Sig0(Arc<PrivateKey>, Arc<[Signer]>),
}

impl Credential {
    pub(super) fn holder(&self) -> &Holder {
        match self {
            Self::Tsig(key) => &key.holder,
            Self::Sig0(key, _) => &key.signer.holder,
        }
    }

    /// `server_keys` may hold others than those to check replies with.
    pub fn sig0(key: PrivateKey, server_keys: &[PublicKey]) -> Option<Self> {
        let servers: Arc<[_]> =
            server_keys.iter().filter_map(|key| Signer::new(key).ok()).collect();
        (!servers.is_empty()).then(|| Self::Sig0(Arc::new(key), servers))
    }

    pub(super) fn secret(&self) -> Option<&Secret> {
        match self {
            Self::Tsig(key) => key.material.secret(),
            Self::Sig0(..) => None,
        }
    }

    pub fn sign(&self, draft: &mut Draft<'_>, now: Timestamp) -> Verifier {
        match self {
            Self::Tsig(key) => Verifier::Tsig(Box::new(tsig::sign_request(draft, key, now))),
            Self::Sig0(key, servers) => {
                sig0::sign_request(draft, key, now);
                let query = [&draft.header.to_bytes(), draft.body()].concat();
                Verifier::Sig0 { query, servers: servers.clone() }
            }
        }
    }
}

pub enum Verifier {
    Tsig(Box<ReplyVerifier>),
    Sig0 { query: Vec<u8>, servers: Arc<[Signer]> },
}

impl Verifier {
    pub fn verify(&mut self, reply: &Message<'_>, now: Timestamp) -> Result<(), Objection> {
        if reply.signature.is_none() {
            let error = Tkey::of(reply)
                .map(|(tkey, _)| tkey.error)
                .filter(|&error| error != Rcode::NOERROR);
            return Err(Objection::Unsigned(error.unwrap_or(reply.header().flags.rcode())));
        }
        match self {
            Self::Tsig(verifier) => Ok(verifier.verify(reply, now).map(drop)?),
            Self::Sig0 { query, servers } => {
                let sig = Sig::of(reply).ok().flatten().ok_or(Objection::UnknownSigner)?;
                let server = servers.iter().find(|server| sig.is_by(server));
                sig.verify(server.ok_or(Objection::UnknownSigner)?, query, reply)?;
                Ok(sig.check_time(tsig::FUDGE, now)?)
            }
        }
    }
}

/// Why a reply is not taken as the server's. Each reads on from its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Objection {
    #[error("answers {0} without a signature; it may not know our key, or have none to sign with")]
    Unsigned(Rcode),
    #[error(transparent)]
    Tsig(#[from] ReplyError),
    #[error("signs with a key that we were not given for it")]
    UnknownSigner,
    #[error("sent a reply that fails: {0}")]
    Sig0(#[from] sig0::Error),
}
