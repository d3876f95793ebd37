//! One row of the key table (draft-rfc2930bis-tkey-02 section 4).

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use super::Retiring;
use crate::key::{Holder, Identity, Key, Material, Root};
use crate::policy::Grant;
use crate::random;
use crate::time::Timestamp;
use crate::wire::Mode;

pub struct Entry {
    /// Its name, algorithm, secret, holder and last use.
    pub key: Arc<Key>,
    pub inception: Timestamp,
    pub expiration: Timestamp,
    pub origin: Origin,
    pub version: Version,
    /// Its place in the order of use. Seconds are too coarse for that.
    pub(super) rank: AtomicU64,
}

pub enum Origin {
    Negotiated(Agreement),
    /// Made through the admin API.
    Issued {
        grants: Arc<[Grant]>,
        retiring: Vec<Retiring>,
    },
}

/// Tells an entry from others of its name, in every process.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Version {
    pub id: u64,
    pub rotations: u32,
}

impl Entry {
    pub fn new(key: Key, [inception, expiration]: [Timestamp; 2], origin: Origin) -> Arc<Self> {
        let version = Version { id: u64::from_ne_bytes(random::bytes()), rotations: 0 };
        Self::restore(key, [inception, expiration], origin, version)
    }

    pub fn restore(
        key: Key,
        [inception, expiration]: [Timestamp; 2],
        origin: Origin,
        version: Version,
    ) -> Arc<Self> {
        Arc::new(Self {
            key: Arc::new(key),
            inception,
            expiration,
            origin,
            version,
            rank: AtomicU64::new(0),
        })
    }

    /// The same key with a new secret. Only an issued key has one to rotate.
    pub fn rotate(&self, overlap: Duration, now: Timestamp) -> Option<Arc<Self>> {
        let Origin::Issued { grants, retiring } = &self.origin else { return None };
        let Key { name, material, .. } = &*self.key;
        let retiring = Retiring::after_rotation(&self.key, retiring, overlap, now);
        Some(Self::restore(
            Key::held_by(Holder::issued(name), name, material.renewed()?),
            [self.inception, self.expiration],
            Origin::Issued { grants: grants.clone(), retiring },
            Version { rotations: self.version.rotations.saturating_add(1), ..self.version },
        ))
    }

    /// A GSS context, which cannot leave this process and so is never stored.
    pub fn is_context(&self) -> bool {
        matches!(self.key.material, Material::Gss(_))
    }

    pub fn agreement(&self) -> Option<&Agreement> {
        match &self.origin {
            Origin::Negotiated(agreement) => Some(agreement),
            Origin::Issued { .. } => None,
        }
    }

    pub fn grants(&self) -> &[Grant] {
        match &self.origin {
            Origin::Issued { grants, .. } => grants,
            Origin::Negotiated(_) => &[],
        }
    }

    pub fn retiring(&self) -> &[Retiring] {
        match &self.origin {
            Origin::Issued { retiring, .. } => retiring,
            Origin::Negotiated(_) => &[],
        }
    }

    /// The roots that other keys can descend from, each with its end.
    pub(super) fn roots(&self) -> impl Iterator<Item = (Root, Timestamp)> {
        let own = self.agreement().is_none().then_some((self.key.holder.root, self.expiration));
        let old =
            self.retiring().iter().map(|old| (old.key.holder.root, old.until.min(self.expiration)));
        own.into_iter().chain(old)
    }
}

/// How a key was negotiated.
///
/// Our answer stays with the key, so a retransmission gets it again for as long as the key lives.
pub struct Agreement {
    pub mode: Mode,
    pub remote: IpAddr,
    /// Who asked, if the key has the identity of a host whose KX names them.
    pub gateway: Option<Identity>,
    /// A digest of who asked and for what.
    pub request: [u8; 20],
    /// The Key Data of our TKEY.
    pub data: Box<[u8]>,
    /// The data of our KEY record, in the modes that have one.
    pub server_key: Box<[u8]>,
}
