//! Who owns a key, and which credential its validity depends on.

use strum::{EnumString, IntoStaticStr, VariantArray};
use thiserror::Error;

use crate::policy::{Identity, IdentityKind};
use crate::util::share::Party;
use crate::util::time::Timestamp;
use crate::util::{digest, random};
use crate::wire::Name;

/// The owner of a key. A negotiated key inherits the owner of the key that signed the exchange, so
/// its own name gives it no rights.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyOwner {
    /// The identity whose grants apply.
    pub identity: Identity,
    pub root: RootCredential,
    /// Whether the key was negotiated with the proxy, as every GSS context is. Such a key is not
    /// itself the root.
    pub is_negotiated: bool,
    /// Whether a negotiated key may negotiate another, as far as the grants said when it was made.
    pub is_renewable: bool,
    /// The end of the Kerberos ticket, token or KX delegation that the key came from. Neither the key nor
    /// any key negotiated with it is valid for longer.
    pub until: Timestamp,
}

impl KeyOwner {
    /// Who is charged for what this owner's requests take. Keys count against their root credential,
    /// so a gateway gains no shares by acting for many hosts.
    pub fn party(&self) -> Party {
        self.account().map_or_else(|| Party::verified(self.root), Party::verified)
    }

    /// Who is charged in place of a root credential that many share. Each Kerberos principal has its own share.
    /// A team can make up the last part of a subject at will, as by adding a ServiceAccount or a branch, so the
    /// subjects that differ only there have one share. That takes three parts, which a URL does not have.
    fn account(&self) -> Option<&str> {
        let identity = self.identity.as_str();
        match self.root.kind {
            RootKind::Keytab => Some(identity),
            RootKind::Issuer => {
                let group = identity.rsplit_once(':').map(|(group, _)| group);
                group.filter(|group| group.matches(':').count() >= 2).or(Some(identity))
            }
            RootKind::File | RootKind::Signer | RootKind::Api => None,
        }
    }

    /// Tells parties apart as [`Self::party`] does, with a number that is the same in every process.
    pub fn stable_party_id(&self) -> u64 {
        u64::from_be_bytes(digest::of(&[self
            .account()
            .map_or(&self.root.fingerprint, str::as_bytes)]))
    }

    /// The owner of a credential that the operator gave to the proxy.
    pub fn original(kind: RootKind, name: &Name, material: &[u8]) -> Self {
        let fingerprint = digest::of(&[name.to_lowercase().as_wire(), material]);
        Self {
            identity: Identity::named(name),
            root: RootCredential { kind, fingerprint },
            is_negotiated: false,
            is_renewable: true,
            until: Timestamp::NEVER,
        }
    }

    /// The owner of a key from the admin API. Its root is new even if its secret is not, so a key
    /// that is made again does not bring back the old one's descendants.
    pub fn for_api_key(name: &Name) -> Self {
        Self::original(RootKind::Api, name, &random::bytes::<16>())
    }

    /// The owner of a GSS context, whose ticket ends at `until`.
    pub fn principal(principal: &[u8], until: Timestamp) -> Self {
        Self {
            identity: Identity::principal(principal),
            root: RootCredential::KEYTAB,
            is_negotiated: true,
            is_renewable: true,
            until,
        }
    }

    /// Whether a gateway got the key on behalf of a host. Of all that sets `until`, only a KX delegation
    /// gives a name as the identity.
    pub fn is_delegated(&self) -> bool {
        self.until != Timestamp::NEVER && self.identity.kind() == IdentityKind::Name
    }

    /// The owner of a key that is negotiated with this owner's key.
    pub fn derive_owner(&self) -> Self {
        Self { is_negotiated: true, ..self.clone() }
    }
}

/// The credential that a chain of negotiated keys began with. Those keys are valid only while the
/// credential is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RootCredential {
    pub kind: RootKind,
    /// A digest of the credential's name and secret, so that a new secret is a new root.
    pub fingerprint: [u8; 16],
}

impl RootCredential {
    /// The root of every Kerberos principal. It stays the same when the keytab's keys change.
    pub const KEYTAB: Self = Self { kind: RootKind::Keytab, fingerprint: [0; 16] };
}

/// Where a root credential comes from. The store holds these names, so they must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RootKind {
    File,
    Signer,
    Api,
    Keytab,
    /// This is stored as a signer that earlier releases do not have, so that they refuse the key.
    #[serde(skip)]
    Issuer,
}

/// Why a key is no longer valid. Each message is worded to follow "the key".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Error, EnumString, IntoStaticStr, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum RemovalReason {
    #[error("has expired")]
    Expired,
    #[error("was deleted by its holder")]
    Deleted,
    #[error("made way for a newer one, at limits.keys_per_identity or limits.gss_contexts")]
    Evicted,
    #[error("was revoked, itself or with the key that it descends from")]
    Revoked,
}
