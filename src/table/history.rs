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

use super::KeyEntry;
use crate::key::{Identity, RemovalReason};
use crate::sync::lock;
use crate::time::Timestamp;
use crate::wire::{Mode, Name};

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
}

/// The client that negotiated a key. Hosts may share an identity, so the address counts too.
type KeyClient = (Identity, IpAddr);
/// The removals that one client has yet to hear of, the oldest first.
type Announcements = Arc<Mutex<VecDeque<Arc<RemovedKey>>>>;

/// A bounded memory of removed keys.
pub(super) struct RemovalHistory {
    keys: Cache<Name, Arc<RemovedKey>>,
    /// Why each GSS context was removed. Contexts come and go fast enough to push out all other
    /// keys, so they are kept apart.
    contexts: Cache<Name, RemovalReason>,
    unannounced: Cache<KeyClient, Announcements>,
    /// True whenever `unannounced` has an entry. This spares most queries a look-up there.
    has_unannounced: AtomicBool,
    /// A lock that is held while `unannounced` gains an entry or `has_unannounced` is cleared.
    announcing: Mutex<()>,
    spent: Mutex<SpentQueries>,
}

impl RemovalHistory {
    pub(super) fn new() -> Self {
        let queue_len = |_: &KeyClient, queue: &Announcements| lock(queue).len() as u32;
        Self {
            keys: bounded_cache().build(),
            contexts: bounded_cache().build(),
            unannounced: bounded_cache().weigher(queue_len).build(),
            has_unannounced: AtomicBool::new(false),
            announcing: Mutex::default(),
            spent: Mutex::default(),
        }
    }

    pub(super) fn add(&self, entry: &KeyEntry, removal: RemovalReason, now: Timestamp) {
        if entry.is_context() {
            return self.contexts.insert(entry.key.name.clone(), removal);
        }
        let removed = Arc::new(RemovedKey {
            name: entry.key.name.clone(),
            algorithm: entry.key.material.wire_name(),
            inception: entry.inception,
            expiration: entry.expiration,
            removal,
            id: entry.version.id,
        });
        self.keys.insert(removed.name.clone(), removed.clone());

        let Some(agreement) = entry.agreement() else { return };
        if agreement.mode == Mode::RESOLVER_ASSIGNED {
            lock(&self.spent).add(agreement.request, now);
        }
        // A client knows what it has deleted, and when its keys expire.
        if matches!(removal, RemovalReason::Evicted | RemovalReason::Revoked) {
            self.announce((entry.key.owner.identity.clone(), agreement.remote), removed);
        }
    }

    /// The removed key of this name, unless it was a GSS context.
    pub(super) fn get(&self, name: &Name) -> Option<Arc<RemovedKey>> {
        self.keys.get(name)
    }

    /// Why the key or GSS context of this name was removed.
    pub(super) fn reason(&self, name: &Name) -> Option<RemovalReason> {
        self.get(name).map(|removed| removed.removal).or_else(|| self.contexts.get(name))
    }

    /// Forgets the removal of a key whose name is in use again.
    pub(super) fn forget(&self, name: &Name) {
        if self.keys.contains_key(name) {
            self.keys.invalidate(name);
        }
    }

    pub(super) fn is_spent(&self, request: &[u8; 20]) -> bool {
        lock(&self.spent).digests.contains(request)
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
        let _announcing = self.unannounced.contains_key(&client).then(|| lock(&self.announcing))?;
        let queue = self.unannounced.get(&client)?;
        let matters = |removed: &Arc<RemovedKey>| {
            now <= removed.expiration
                && self.get(&removed.name).is_some_and(|last| Arc::ptr_eq(&last, removed))
        };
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
        lock(&self.spent).sweep(now);

        let _announcing = lock(&self.announcing);
        self.unannounced.run_pending_tasks();
        self.has_unannounced.store(self.unannounced.entry_count() > 0, Ordering::Relaxed);
    }

    fn announce(&self, client: KeyClient, removed: Arc<RemovedKey>) {
        let _announcing = lock(&self.announcing);
        let queue = self.unannounced.get(&client).unwrap_or_default();
        {
            let mut queue = lock(&queue);
            if queue.len() == CAPACITY {
                queue.pop_front();
            }
            queue.push_back(removed);
        }
        // Inserting the queue again has the cache weigh it again.
        self.unannounced.insert(client, queue);
        self.has_unannounced.store(true, Ordering::Relaxed);
    }
}

/// A cache that always takes a new entry, and makes room by dropping the least recently used one.
fn bounded_cache<K, V>() -> CacheBuilder<K, V, Cache<K, V>>
where
    K: Eq + std::hash::Hash + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    CacheBuilder::new(CAPACITY as u64)
        .eviction_policy(EvictionPolicy::lru())
        .time_to_live(RETENTION)
}

/// The digests of TKEY queries that carried the secret of a key that has been removed since.
///
/// A replay of such a query would bring the key back, so a cache is not trusted with these.
#[derive(Default)]
struct SpentQueries {
    digests: foldhash::HashSet<[u8; 20]>,
    /// The same digests with the times of their removal, the oldest first.
    order: VecDeque<([u8; 20], Timestamp)>,
}

impl SpentQueries {
    fn add(&mut self, digest: [u8; 20], now: Timestamp) {
        self.digests.insert(digest);
        self.order.push_back((digest, now));
        self.sweep(now);
    }

    fn sweep(&mut self, now: Timestamp) {
        while let Some(&(digest, removed)) = self.order.front()
            && (self.order.len() > CAPACITY || now > removed + RETENTION)
        {
            self.order.pop_front();
            self.digests.remove(&digest);
        }
    }
}
