//! The keys that `keys revoke` has stopped, wherever they come from.
//!
//! Such a key stays where it is, in its file or in the table, and can be restored. The keys that were
//! negotiated from it end for good. Start at [`RevokedKeys::of_key`].

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use foldhash::fast::RandomState;

use super::{KeyEntry, OldSecret, Successors};
use crate::key::{Key, RootCredential, RootKind, Sig0Signer};
use crate::policy::Identity;
use crate::util::digest;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// An administrator's order that a key stop working.
#[derive(Clone, Debug, PartialEq)]
pub struct RevokedKey {
    /// A random number, so that a later order for the same key is another order.
    pub id: u64,
    /// The key's name, or the root for a Kerberos principal.
    pub name: Name,
    /// See [`KeyEntry::holder`].
    pub holder: Identity,
    /// Without secrets, the order stops every key of that name, and every key with the holder's identity.
    pub secrets: Option<RevokedSecrets>,
    pub at: Timestamp,
    pub reason: Option<Box<str>>,
    /// The name of the admin token that has given the order.
    pub token: Box<str>,
    /// Whether the order has been taken back, which is final.
    pub is_restored: bool,
}

/// The secrets that a name had when it was revoked, and what descends from them.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct RevokedSecrets {
    /// A digest of the name with each secret or public key. The current secret comes first.
    pub digests: Vec<[u8; 16]>,
    pub roots: Vec<RootCredential>,
    pub successors: Option<Successors>,
    /// Whether the key is from the table, and the order is also for any key of the server's with its name.
    pub covers_servers_key: bool,
}

impl RevokedSecrets {
    /// Adds a key from a file.
    pub fn add_key(&mut self, key: &Key, old_secrets: &[OldSecret]) {
        for key in [key].into_iter().chain(old_secrets.iter().map(|old| &*old.key)) {
            self.digests.push(secret_digest(key));
            self.roots.extend((!key.owner.is_negotiated).then_some(key.owner.root));
        }
    }

    pub fn add_entry(&mut self, entry: &KeyEntry) {
        self.add_key(&entry.key, entry.old_secrets());
        self.successors = entry.successors();
    }

    pub fn add_signer(&mut self, signer: &Sig0Signer) {
        self.digests.push(signer.owner.root.fingerprint);
        self.roots.push(signer.owner.root);
    }
}

/// A GSS context's secret never leaves the Kerberos library, so its principal stands in.
fn secret_digest(key: &Key) -> [u8; 16] {
    let principal = key.owner.identity.as_str().as_bytes();
    digest::of(&[key.name.as_wire(), key.material.secret().map_or(principal, |it| it.expose())])
}

impl RevokedKey {
    /// The key's name or the principal, as the administrator has given it.
    pub fn subject(&self) -> Identity {
        if self.secrets.is_some() { Identity::named(&self.name) } else { self.holder.clone() }
    }

    /// Whether this order stops all that `other`, for the same name, would.
    pub fn includes(&self, other: &Self) -> bool {
        let Some(secrets) = &other.secrets else { return self.secrets.is_none() };
        secrets.digests.iter().all(|&digest| self.binds(|| digest))
            && (self.may_be_servers() || !other.may_be_servers())
    }

    /// Whether this order stops any secret of the key that `other` is for, even an old one in its overlap.
    pub fn shares_secret_with(&self, other: &Self) -> bool {
        other.secrets.iter().flat_map(|it| &it.digests).any(|&digest| self.binds(|| digest))
    }

    /// Whether this order stops the current secret of the key that `other` is for.
    pub fn overlaps(&self, other: &Self) -> bool {
        let current = other.secrets.as_ref().and_then(|secrets| secrets.digests.first());
        current.is_none_or(|&digest| self.binds(|| digest))
    }

    fn binds(&self, digest: impl FnOnce() -> [u8; 16]) -> bool {
        self.secrets.as_ref().is_none_or(|secrets| secrets.digests.contains(&digest()))
    }

    /// Whether this order stops any secret of `entry`.
    pub fn stops(&self, entry: &KeyEntry) -> bool {
        let old = entry.old_secrets().iter().map(|old| &old.key);
        [&entry.key].into_iter().chain(old).any(|key| self.binds(|| secret_digest(key)))
    }

    /// Whether the server may hold a key that the order is for.
    pub fn may_be_servers(&self) -> bool {
        let is_from_file =
            |root: &RootCredential| matches!(root.kind, RootKind::File | RootKind::Signer);
        self.secrets
            .as_ref()
            .is_none_or(|it| it.covers_servers_key || it.roots.iter().any(is_from_file))
    }

    fn index_keys(&self) -> Vec<IndexKey> {
        let mut keys = vec![IndexKey::Name(self.name.clone())];
        match &self.secrets {
            None => keys.push(IndexKey::Identity(self.holder.clone())),
            Some(RevokedSecrets { roots, successors, .. }) => {
                keys.extend(roots.iter().copied().map(IndexKey::Root));
                keys.extend(successors.map(|all| IndexKey::Ancestor(all.ancestor)));
            }
        }
        keys
    }
}

/// The orders that are in force. A look-up takes no lock, and costs one load while there is none.
#[derive(Default)]
pub struct RevokedKeys {
    index: papaya::HashMap<IndexKey, Vec<Arc<RevokedKey>>, RandomState>,
    has_any: AtomicBool,
    changes: AtomicU64,
}

/// One way to find an order.
#[derive(PartialEq, Eq, Hash)]
enum IndexKey {
    Name(Name),
    Identity(Identity),
    Root(RootCredential),
    Ancestor(u64),
}

impl RevokedKeys {
    pub fn is_empty(&self) -> bool {
        !self.has_any.load(Ordering::Acquire)
    }

    /// How often an order has come or gone.
    pub fn changes(&self) -> u64 {
        self.changes.load(Ordering::Acquire)
    }

    /// The order that stops this secret under this name.
    pub fn of_key(&self, key: &Key) -> Option<Arc<RevokedKey>> {
        self.find(|| IndexKey::Name(key.name.clone()), |it| it.binds(|| secret_digest(key)))
    }

    pub fn of_signer(&self, signer: &Sig0Signer) -> Option<Arc<RevokedKey>> {
        let digest = signer.owner.root.fingerprint;
        self.find(|| IndexKey::Name(signer.name.clone()), |it| it.binds(|| digest))
    }

    /// The order that keeps a signature under `name` from the server unless the proxy has verified it.
    ///
    /// An operator revokes a key, and gives it a new secret in `named.conf`. Until BIND reads that file, it
    /// still accepts the thief's requests, which the proxy can no longer tell from any other wrong MAC.
    pub fn of_unverified(&self, name: &Name) -> Option<Arc<RevokedKey>> {
        self.find(|| IndexKey::Name(name.clone()), RevokedKey::may_be_servers)
    }

    /// The order that stops every key of `identity`.
    pub fn of_identity(&self, identity: &Identity) -> Option<Arc<RevokedKey>> {
        self.find(|| IndexKey::Identity(identity.clone()), |_| true)
    }

    /// Whether `entry` was negotiated from a key, or by a principal, that is revoked.
    pub(super) fn has_ancestor_of(&self, entry: &KeyEntry) -> bool {
        let Some(agreement) = entry.agreement().filter(|_| !self.is_empty()) else { return false };
        let lineage = &agreement.lineage;
        let is_ancestor = |revoked: &RevokedKey| {
            let successors = revoked.secrets.as_ref().and_then(|secrets| secrets.successors);
            successors.is_some_and(|all| all.includes(lineage))
        };
        self.find(|| IndexKey::Root(entry.key.owner.root), |_| true).is_some()
            || self.of_identity(&entry.key.owner.identity).is_some()
            || agreement.gateway.as_ref().is_some_and(|it| self.of_identity(it).is_some())
            || lineage
                .ancestors()
                .any(|id| self.find(|| IndexKey::Ancestor(id), is_ancestor).is_some())
    }

    /// Every order, the oldest first.
    pub fn all(&self) -> Vec<Arc<RevokedKey>> {
        let index = self.index.pin();
        let by_name = index.iter().filter(|(key, _)| matches!(key, IndexKey::Name(_)));
        let mut all: Vec<_> = by_name.flat_map(|(_, orders)| orders).cloned().collect();
        all.sort_by_key(|revoked| (revoked.at, revoked.id));
        all
    }

    fn find(
        &self,
        key: impl FnOnce() -> IndexKey,
        is_meant: impl Fn(&RevokedKey) -> bool,
    ) -> Option<Arc<RevokedKey>> {
        if self.is_empty() {
            return None;
        }
        self.index.pin().get(&key())?.iter().find(|revoked| is_meant(revoked)).cloned()
    }

    /// Puts an order in force or, if it is restored, takes it out. The caller holds the table's lock.
    pub(super) fn update(&self, revoked: &Arc<RevokedKey>) {
        let index = self.index.pin();
        for key in revoked.index_keys() {
            let mut orders = index.get(&key).cloned().unwrap_or_default();
            orders.retain(|other| other.id != revoked.id);
            orders.extend((!revoked.is_restored).then(|| revoked.clone()));
            if orders.is_empty() {
                index.remove(&key);
            } else {
                index.insert(key, orders);
            }
        }
        self.has_any.store(!index.is_empty(), Ordering::Release);
        self.changes.fetch_add(1, Ordering::Release);
    }
}
