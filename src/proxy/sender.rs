//! Who has sent a request, as far as [`decide`](super::decision::decide) needs to know. Start at
//! [`Sender::of`].

use std::sync::Arc;

use super::Proxy;
use super::authentication::{Authentication, UnverifiedSignature};
use super::failure::Failure;
use super::peer::{Peer, Transport};
use super::rules::Rules;
use crate::key::table::{KeyEntry, KeyTable, ReplacedKey};
use crate::key::tsig::{RequestError, Tsig};
use crate::key::{Key, KeyMaterial, KeyOwner, Sig0Signer};
use crate::policy::{Grant, Identity, Operation};
use crate::wire::{self, Message, Name};

/// The kinds of sender, of which each has its own rows in the table of decisions.
pub enum Sender<'a> {
    /// A client whose address or port the server ignores.
    Ignored,
    /// The message cannot be read, so nothing shows who has sent it.
    Unreadable(wire::Error),
    Unsigned,
    Verified(VerifiedSender<'a>),
    Foreign(ForeignSender<'a>),
    /// The signature is under one of the proxy's keys, and is not acceptable.
    Failed(RequestError),
}

/// A sender whose signature the proxy has verified.
pub struct VerifiedSender<'a> {
    pub owner: &'a KeyOwner,
    /// The key that has signed, unless the signature is a SIG(0).
    pub tsig_key: Option<&'a Key>,
    /// The API key that the owner's rights come with, if there is one.
    pub api_key: Option<Arc<KeyEntry>>,
    /// The gateway that has negotiated the key on the owner's behalf, if one has.
    pub gateway: Option<Gateway>,
    /// Whether the proxy can sign its replies. Under SIG(0) that takes `sig0.key_file`.
    pub gets_signed_replies: bool,
}

/// The holder of a key that was made on behalf of a host.
pub struct Gateway {
    pub identity: Identity,
    pub api_key: Option<Arc<KeyEntry>>,
}

/// A sender whose signature only the server can judge. Nothing of its request can be changed.
pub struct ForeignSender<'a> {
    /// The name of the key or of the signer.
    pub name: &'a Name,
    pub signature: ForeignSignature,
    /// Why the proxy could not verify the signature.
    pub failure: Failure,
    /// Whether a probe has shown that the server rejects a bad TSIG.
    pub server_verifies: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ForeignSignature {
    Tsig {
        /// Whether the algorithm is GSS. The key's name is then that of a context, and no identity.
        is_gss: bool,
        /// Old servers have been fooled by an empty or oversized MAC, whatever the probe says.
        is_plausible: bool,
    },
    Sig0,
}

impl<'a> Sender<'a> {
    /// The sender of `message`, whose signature has been checked with the result `authentication`.
    pub(super) fn of(
        authentication: &'a Authentication,
        message: &Message<'_>,
        proxy: &Proxy,
        rules: &Rules,
    ) -> Self {
        match authentication {
            Authentication::None => Self::Unsigned,
            Authentication::Tsig(signer) => Self::with_key(signer.key(), &proxy.table),
            Authentication::Sig0(sig0) => {
                Self::with_signer(&sig0.signer, sig0.reply_signer.is_some())
            }
            Authentication::Rejected(rejection) => Self::Failed(rejection.error.clone()),
            Authentication::Unverified(unverified) => Self::Foreign(ForeignSender {
                name: unverified.name(),
                signature: ForeignSignature::of(unverified, message),
                failure: unverified.failure(),
                server_verifies: proxy.is_known_to_verify(rules),
            }),
        }
    }

    /// The holder of a TSIG key.
    pub fn with_key(key: &'a Key, table: &KeyTable) -> Self {
        let api_key = table.api_key_of(&key.owner);
        let gateway = Gateway::of(key, table);
        Self::Verified(VerifiedSender { api_key, gateway, ..VerifiedSender::with_file_key(key) })
    }

    pub(super) fn with_signer(signer: &'a Sig0Signer, gets_signed_replies: bool) -> Self {
        let owner = &signer.owner;
        Self::Verified(VerifiedSender {
            owner,
            tsig_key: None,
            api_key: None,
            gateway: None,
            gets_signed_replies,
        })
    }

    /// The holder of a TSIG key that the proxy lacks, and that makes good signatures.
    pub fn with_foreign_key(name: &'a Name, server_verifies: bool) -> Self {
        Self::Foreign(ForeignSender {
            name,
            signature: ForeignSignature::Tsig { is_gss: false, is_plausible: true },
            failure: Failure::Signature(RequestError::UnknownKey),
            server_verifies,
        })
    }
}

/// Whether a server that authorizes would ignore a request from `peer`. The proxy answers some requests
/// itself, so it must ignore those clients too. A query is left for the server to drop.
pub(super) fn is_ignored(peer: Peer, operation: Operation, rules: &Rules) -> bool {
    /// The UDP ports of services that answer anything. BIND drops requests from them.
    const ECHOING_PORTS: [u16; 4] = [7, 13, 19, 37];
    peer.transport == Transport::Udp && ECHOING_PORTS.contains(&peer.address.port())
        || operation != Operation::Query && rules.policy.server.ignores(peer.address.ip())
}

impl<'a> VerifiedSender<'a> {
    /// The holder of a key that is not in the key table.
    pub fn with_file_key(key: &'a Key) -> Self {
        Self {
            owner: &key.owner,
            tsig_key: Some(key),
            api_key: None,
            gateway: None,
            gets_signed_replies: true,
        }
    }

    /// The grants that came with the owner's API key.
    pub fn own_grants(&self) -> &[Grant] {
        self.api_key.as_deref().map_or(&[], KeyEntry::grants)
    }

    /// The key from a file that the owner's API key stands in for.
    pub fn replaced_key(&self) -> Option<&ReplacedKey> {
        self.api_key.as_deref()?.replaced_key()
    }
}

impl Gateway {
    fn of(key: &Key, table: &KeyTable) -> Option<Self> {
        if !key.owner.is_negotiated {
            return None;
        }
        let identity = table.get(&key.name)?.agreement()?.gateway.clone()?;
        let api_key = table.api_key_of(&KeyOwner { identity: identity.clone(), ..key.owner });
        Some(Self { identity, api_key })
    }

    pub fn own_grants(&self) -> &[Grant] {
        self.api_key.as_deref().map_or(&[], KeyEntry::grants)
    }
}

impl ForeignSender<'_> {
    pub fn is_tsig(&self) -> bool {
        self.signature != ForeignSignature::Sig0
    }

    pub fn is_gss(&self) -> bool {
        matches!(self.signature, ForeignSignature::Tsig { is_gss: true, .. })
    }
}

impl ForeignSignature {
    fn of(unverified: &UnverifiedSignature, message: &Message<'_>) -> Self {
        match Tsig::of(message) {
            Ok(Some(tsig)) if unverified.is_tsig() => Self::Tsig {
                is_gss: KeyMaterial::is_gss_name(&tsig.names.algorithm),
                is_plausible: tsig.is_plausible_request(),
            },
            _ => Self::Sig0,
        }
    }
}
