//! Keys: what they are, whose they are, where they are kept, and how they sign.
//!
//! Start at [`Key`], which joins a name, its [`KeyMaterial`] and its [`KeyOwner`]. The [`file`](mod@file)
//! module reads key files, and [`table`] holds the keys that are in force. [`tsig`], [`sig0`] and [`gss`] sign
//! and verify.

mod algorithm;
pub mod file;
pub mod gss;
pub mod jwt;
mod keys;
mod last_use;
mod mac;
mod material;
mod owner;
mod public;
mod secret;
pub mod sig0;
mod signature;
pub mod table;
pub mod tsig;

use std::path::PathBuf;
use std::sync::Arc;

pub use algorithm::{Algorithm, AllowedAlgorithms, Hash};
pub use keys::Keys;
use last_use::LastUse;
pub use mac::Mac;
pub use material::KeyMaterial;
pub use owner::{KeyOwner, RemovalReason, RootCredential, RootKind};
pub use public::{DnssecAlgorithm, PublicKey};
pub use secret::Secret;
pub use signature::{PrivateKey, Sig0Signer};

use crate::wire::Name;

/// A TSIG key.
pub struct Key {
    pub name: Name,
    pub material: KeyMaterial,
    pub owner: KeyOwner,
    /// The file that defines the key, if one does. The thin pointer makes each key's allocation smaller.
    pub file: Option<Arc<PathBuf>>,
    /// The latest Time Signed of a request that verified.
    pub last_use: LastUse,
}

impl Key {
    /// Makes a key whose identity is its own name, as for a key from a file.
    pub fn new(name: &Name, algorithm: Algorithm, secret: Secret) -> Self {
        let owner = KeyOwner::original(RootKind::File, name, secret.expose());
        Self::with_owner(owner, name, KeyMaterial::hmac(algorithm, secret))
    }

    pub fn with_owner(owner: KeyOwner, name: &Name, material: KeyMaterial) -> Self {
        let name = name.to_lowercase();
        Self { name, material, owner, file: None, last_use: LastUse::default() }
    }
}
