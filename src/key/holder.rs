//! Whose a key is, and on whose authority.

use super::Identity;
use crate::digest;
use crate::wire::Name;

/// A negotiated key has the holder of the key that signed the exchange. Its name gives it nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Holder {
    /// Whose grants apply.
    pub identity: Identity,
    pub root: Root,
    /// Whether the key descends from the root, rather than being it.
    pub heir: bool,
}

impl Holder {
    /// The holder of a credential that the operator gave us.
    pub fn original(kind: RootKind, name: &Name, material: &[u8]) -> Self {
        let fingerprint = digest::of(&[name.to_lowercase().as_wire(), material]);
        Self { identity: Identity::named(name), root: Root { kind, fingerprint }, heir: false }
    }

    pub fn bequeath(&self) -> Self {
        Self { heir: true, ..self.clone() }
    }
}

/// The credential that a line of negotiated keys began with. They are valid only while it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Root {
    pub kind: RootKind,
    /// Of its name and secret, so that a new secret is a new root.
    pub fingerprint: [u8; 16],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum RootKind {
    File,
    Signer,
}

/// Why a key is no longer valid. Each reads on from "the key".
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, thiserror::Error, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "lowercase")]
pub enum Removal {
    #[error("has expired")]
    Expired,
    #[error("was deleted by its holder")]
    Deleted,
    #[error("made way for a newer one, as its identity has limits.keys_per_identity keys")]
    Evicted,
    #[error("was revoked, itself or with the key that it descends from")]
    Revoked,
}
