//! The keys that were removed lately, kept to say why a key fails and to tell its client.
//!
//! Start at [`RemovalHistory::add`].

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::{Cache, CacheBuilder};

use super::{EditStamp, KeyEntry, Ownership, Successors};
use crate::key::RemovalReason;
use crate::policy::Identity;
use crate::util::share::FairQueue;
use crate::util::sync::lock;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// How many removed keys are remembered. A key that has been forgotten is reported as unknown.
const CAPACITY: usize = 10_000;
/// How long a removed key is remembered.
const RETENTION: Duration = Duration::from_secs(24 * 3600);

/// What is left of a removed key, which is all but its secret.
pub struct RemovedKey {
    pub name: Name,
    pub algorithm: Name,
    pub inception: Timestamp,
    pub expiration: Timestamp,
    pub removal: RemovalReason,
    /// The ID in the key's [`KeyVersion`](super::KeyVersion).
    pub(super) id: u64,
    pub(super) edit: EditStamp,
    pub(super) successors: Option<Successors>,
    ownership: Ownership,
    /// The client that has to be told of the removal.
    client_to_tell: Option<KeyClient>,
    /// The digest of the TKEY query, if that carried the key's secret.
    query: Option<[u8; 20]>,
    removed_at: Timestamp,
}

/// The client that negotiated a key. Hosts may share an identity, so the address counts too.
type KeyClient = (Identity, IpAddr);
/// The removals that one client has yet to hear of, the oldest first.
type Announcements = Arc<Mutex<VecDeque<Arc<RemovedKey>>>>;

/// A bounded memory of removed keys.
pub(super) struct RemovalHistory {
    keys: Cache<Name, Arc<RemovedKey>>,
    /// Why each GSS context was removed, and whose it was. Contexts come and go fast enough to push
    /// out all other keys, so they are kept apart. An entry here is newer than one in `keys`.
    contexts: Cache<Name, (RemovalReason, Ownership)>,
    unannounced: Cache<KeyClient, Announcements>,
    /// This is true whenever `unannounced` has an entry. It spares most queries a look-up there.
    has_unannounced: AtomicBool,
    /// A lock that is held while `unannounced` gains an entry or `has_unannounced` is cleared.
    announcing: Mutex<()>,
    order: Mutex<RemovalOrder>,
}

impl RemovalHistory {
    pub(super) fn new() -> Self {
        Self {
            // `order` keeps these two within `CAPACITY`, but a cache learns of a removal late.
            keys: bounded_cache(2 * CAPACITY).build(),
            unannounced: bounded_cache(2 * CAPACITY).build(),
            contexts: bounded_cache(CAPACITY).build(),
            has_unannounced: AtomicBool::new(false),
            announcing: Mutex::default(),
            order: Mutex::new(RemovalOrder {
                keys: FairQueue::new(CAPACITY),
                secret_queries: Default::default(),
            }),
        }
    }

    pub(super) fn add(&self, entry: &KeyEntry, removal: RemovalReason, now: Timestamp) {
        if entry.is_context() {
            return self.contexts.insert(entry.key.name.clone(), (removal, entry.ownership()));
        }
        self.contexts.invalidate(&entry.key.name);
        let owner = &entry.key.owner;
        // A client knows what it has deleted, and when its keys expire. One that has used a token knows no TKEY.
        let client_to_tell = match (removal, entry.agreement()) {
            (RemovalReason::Evicted | RemovalReason::Revoked, Some(agreed))
                if !agreed.is_exchange() =>
            {
                Some((owner.identity.clone(), agreed.remote))
            }
            _ => None,
        };
        let removed = Arc::new(RemovedKey {
            name: entry.key.name.clone(),
            algorithm: entry.key.material.wire_name(),
            inception: entry.inception,
            expiration: entry.expiration,
            removal,
            id: entry.version.id,
            edit: entry.version.edit,
            successors: entry.successors(),
            ownership: entry.ownership(),
            client_to_tell,
            query: entry.query_with_secret(),
            removed_at: now,
        });

        let mut order = lock(&self.order);
        if let Some(oldest) = order.keys.push(owner.party(), removed.clone()) {
            self.drop_removal(&oldest, &mut order);
        }
        order.secret_queries.extend(removed.query);
        self.keys.insert(removed.name.clone(), removed.clone());
        if let Some(client) = removed.client_to_tell.clone() {
            let _announcing = lock(&self.announcing);
            lock(&self.unannounced.get_with(client, Announcements::default)).push_back(removed);
            self.has_unannounced.store(true, Ordering::Relaxed);
        }
    }

    /// The removed key of this name, unless it was a GSS context.
    pub(super) fn get(&self, name: &Name) -> Option<Arc<RemovedKey>> {
        self.keys.get(name)
    }

    /// Why the last key or GSS context of this name was removed, and whose it was.
    pub(super) fn last_removal(&self, name: &Name) -> Option<(RemovalReason, Ownership)> {
        let of_key = || self.get(name).map(|key| (key.removal, key.ownership.clone()));
        self.contexts.get(name).or_else(of_key)
    }

    /// Forgets the removal of a key whose name is in use again.
    pub(super) fn forget(&self, name: &Name) {
        if self.keys.contains_key(name) {
            self.keys.invalidate(name);
        }
    }

    pub(super) fn has_removed_key_from(&self, request: &[u8; 20]) -> bool {
        lock(&self.order).secret_queries.contains(request)
    }

    /// Takes the oldest removal that a client has not heard of, and that still matters to it.
    pub(super) fn take_unannounced(
        &self,
        identity: &Identity,
        address: IpAddr,
        now: Timestamp,
    ) -> Option<Arc<RemovedKey>> {
        if !self.has_unannounced.load(Ordering::Relaxed) {
            return None;
        }
        let client = (identity.clone(), address.to_canonical());
        if !self.unannounced.contains_key(&client) {
            return None;
        }
        let _announcing = lock(&self.announcing);
        let queue = self.unannounced.get(&client)?;
        let matters =
            |removed: &Arc<RemovedKey>| now <= removed.expiration && self.is_latest(removed);
        let removed = std::iter::from_fn(|| lock(&queue).pop_front()).find(matters);
        if lock(&queue).is_empty() {
            self.unannounced.invalidate(&client);
        }
        removed
    }

    /// Frees what is too old or over the bound. The caches only do that while they are in use.
    pub(super) fn sweep(&self, now: Timestamp) {
        self.keys.run_pending_tasks();
        self.contexts.run_pending_tasks();
        let mut order = lock(&self.order);
        while let Some(old) = order.keys.pop_expired(|old| now > old.removed_at + RETENTION) {
            self.drop_removal(&old, &mut order);
        }
        drop(order);

        let _announcing = lock(&self.announcing);
        self.unannounced.run_pending_tasks();
        self.has_unannounced.store(self.unannounced.entry_count() > 0, Ordering::Relaxed);
    }

    /// Forgets a removal that has left `order`.
    fn drop_removal(&self, removed: &Arc<RemovedKey>, order: &mut RemovalOrder) {
        if let Some(query) = &removed.query {
            order.secret_queries.remove(query);
        }
        if self.is_latest(removed) {
            self.keys.invalidate(&removed.name);
        }
        let Some(client) = &removed.client_to_tell else { return };
        let _announcing = lock(&self.announcing);
        let Some(queue) = self.unannounced.get(client) else { return };
        let mut queue = lock(&queue);
        if let Some(index) = queue.iter().position(|other| Arc::ptr_eq(other, removed)) {
            queue.remove(index);
        }
        if queue.is_empty() {
            self.unannounced.invalidate(client);
        }
    }

    /// Whether `removed` is the last thing that has happened to a key of its name.
    fn is_latest(&self, removed: &Arc<RemovedKey>) -> bool {
        self.get(&removed.name).is_some_and(|last| Arc::ptr_eq(&last, removed))
    }
}

/// A cache that always takes a new entry, and makes room by dropping the least recently used one.
fn bounded_cache<K, V>(capacity: usize) -> CacheBuilder<K, V, Cache<K, V>>
where
    K: Eq + std::hash::Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    CacheBuilder::new(capacity as u64)
        .eviction_policy(EvictionPolicy::lru())
        .time_to_live(RETENTION)
}

/// Decides which removals are forgotten first, so that one client's keys do not push out all others.
struct RemovalOrder {
    keys: FairQueue<Arc<RemovedKey>>,
    /// The digests of the queries that carried the secrets of those keys. A replay of such a query
    /// would bring its key back, so a cache is not trusted with them.
    secret_queries: foldhash::HashSet<[u8; 20]>,
}
