//! Whose a key is, and on whose authority.

use super::Identity;
use crate::time::Timestamp;
use crate::wire::Name;
use crate::{digest, random};

/// A negotiated key has the holder of the key that signed the exchange. Its name gives it nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyOwner {
    /// Whose grants apply.
    pub identity: Identity,
    pub root: RootCredential,
    /// Whether the key descends from the root, rather than being it.
    pub is_derived: bool,
    /// No key of this line outlives the ticket or the delegation that it began with.
    pub until: Timestamp,
}

impl KeyOwner {
    /// The holder of a credential that the operator gave us.
    pub fn original(kind: RootKind, name: &Name, material: &[u8]) -> Self {
        let fingerprint = digest::of(&[name.to_lowercase().as_wire(), material]);
        Self {
            identity: Identity::named(name),
            root: RootCredential { kind, fingerprint },
            is_derived: false,
            until: Timestamp::NEVER,
        }
    }

    /// The holder of a key from the admin API. Its root is new even if its secret is not, so a
    /// key that is made again does not bring back the old one's descendants.
    pub fn issued(name: &Name) -> Self {
        Self::original(RootKind::Api, name, &random::bytes::<16>())
    }

    /// The holder of a GSS context.
    pub fn principal(principal: &[u8], until: Timestamp) -> Self {
        Self {
            identity: Identity::principal(principal),
            root: RootCredential::KEYTAB,
            is_derived: true,
            until,
        }
    }

    pub fn derive_owner(&self) -> Self {
        Self { is_derived: true, ..self.clone() }
    }
}

/// The credential that a line of negotiated keys began with. They are valid only while it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct RootCredential {
    pub kind: RootKind,
    /// Of its name and secret, so that a new secret is a new root.
    pub fingerprint: [u8; 16],
}

impl RootCredential {
    /// Vouches for every principal, whichever keys it holds.
    pub const KEYTAB: Self = Self { kind: RootKind::Keytab, fingerprint: [0; 16] };
}

/// The names are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum RootKind {
    File,
    Signer,
    Api,
    Keytab,
}

/// Why a key is no longer valid. Each reads on from "the key".
#[derive(
    Clone,
    Copy,
    Debug,
    PartialEq,
    Eq,
    thiserror::Error,
    strum::EnumString,
    strum::IntoStaticStr,
    strum::VariantArray,
)]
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
