//! What the proxy has found out about a request's signature.

use std::sync::Arc;

use super::failure::Failure;
use crate::key::sig0::Sig0ReplySigner;
use crate::key::tsig::{Rejection, ReplySigner, RequestError};
use crate::key::{Key, KeyOwner, Sig0Signer};
use crate::wire::{Frames, Name};

/// The result of checking a request's signature, with the means to sign the replies.
#[derive(Clone, Default)]
pub(super) enum Authentication {
    /// The request is not signed.
    #[default]
    None,
    Tsig(ReplySigner),
    Sig0(Box<VerifiedSig0>),
    /// The request names one of the proxy's keys, but its TSIG is not acceptable.
    Rejected(Box<Rejection>),
    /// Only the server can judge the signature. The request is forwarded unchanged or not at all.
    Unverified(UnverifiedSignature),
}

impl Authentication {
    /// The key that the request names, whether or not it verified.
    pub(super) fn key_name(&self) -> Option<&Name> {
        match self {
            Self::None => None,
            Self::Tsig(signer) => Some(&signer.key().name),
            Self::Sig0(verified) => Some(&verified.signer.name),
            Self::Rejected(rejection) => Some(rejection.key_name()),
            Self::Unverified(signature) => Some(signature.name()),
        }
    }

    /// The owner of the key that verified.
    pub(super) fn owner(&self) -> Option<&KeyOwner> {
        match self {
            Self::Sig0(verified) => Some(&verified.signer.owner),
            _ => self.tsig_key().map(|key| &key.owner),
        }
    }

    /// The TSIG key that verified.
    pub(super) fn tsig_key(&self) -> Option<&Key> {
        match self {
            Self::Tsig(signer) => Some(signer.key()),
            _ => None,
        }
    }

    /// How many octets the proxy's signature adds to a reply.
    pub(super) fn reply_signature_len(&self) -> usize {
        match self {
            Self::Tsig(signer) => signer.overhead(),
            Self::Sig0(verified) => {
                verified.reply_signer.as_ref().map_or(0, Sig0ReplySigner::overhead)
            }
            _ => 0,
        }
    }
}

/// The state of a request whose SIG(0) has verified.
#[derive(Clone)]
pub(super) struct VerifiedSig0 {
    pub(super) signer: Arc<Sig0Signer>,
    /// Signs the replies. There is none without `sig0.key_file`.
    pub(super) reply_signer: Option<Sig0ReplySigner>,
    /// Replies that wait for their signature, which is too slow to make while forwarding.
    pub(super) unsigned_replies: Frames,
}

/// A signature that the proxy has not verified, and may leave to the server.
#[derive(Clone)]
pub(super) enum UnverifiedSignature {
    /// A TSIG, with the error to send if the request cannot be forwarded.
    Tsig(Box<Rejection>),
    Sig0 {
        signer: Name,
        algorithm: u8,
        tag: u16,
    },
}

impl UnverifiedSignature {
    pub(super) fn name(&self) -> &Name {
        match self {
            Self::Tsig(rejection) => rejection.key_name(),
            Self::Sig0 { signer, .. } => signer,
        }
    }

    pub(super) fn is_tsig(&self) -> bool {
        matches!(self, Self::Tsig(_))
    }

    /// Whether the proxy holds the key, and so knows what is wrong with the signature.
    pub(super) fn has_failed_here(&self) -> bool {
        matches!(self, Self::Tsig(rejection) if rejection.error != RequestError::UnknownKey)
    }

    /// Says why the proxy could not verify the signature.
    pub(super) fn failure(&self) -> Failure {
        match *self {
            Self::Tsig(ref rejection) => Failure::Signature(rejection.error.clone()),
            Self::Sig0 { algorithm, tag, .. } => Failure::UnknownSigner { algorithm, tag },
        }
    }
}
