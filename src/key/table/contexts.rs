//! The order in which GSS contexts are evicted.
//!
//! Many clients use a context once and never delete it, and every client can make another. So at
//! the limit, the least recently used context is evicted and no client is refused.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::KeyEntry;

/// The GSS contexts, in order of last use.
#[derive(Default)]
pub(super) struct ContextLru {
    /// The contexts, by the rank that each had when it was queued and then by its ID.
    queue: BTreeMap<(u64, u64), Arc<KeyEntry>>,
    /// The rank under which each context is queued, by its ID.
    ranks: foldhash::HashMap<u64, u64>,
}

impl ContextLru {
    pub(super) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn add(&mut self, entry: Arc<KeyEntry>) {
        let rank = entry.rank.load(Ordering::Relaxed);
        let id = entry.version.id;
        self.ranks.insert(id, rank);
        self.queue.insert((rank, id), entry);
    }

    pub(super) fn remove(&mut self, KeyEntry { version, .. }: &KeyEntry) {
        if let Some(rank) = self.ranks.remove(&version.id) {
            self.queue.remove(&(rank, version.id));
        }
    }

    /// Returns the least recently used context. Using a context takes no lock and so cannot reorder
    /// the queue. Contexts that were used since they were queued are moved back here instead.
    pub(super) fn least_used(&mut self) -> Option<Arc<KeyEntry>> {
        for _ in 0..self.len() {
            let first = self.queue.first_entry()?;
            if first.key().0 == first.get().rank.load(Ordering::Relaxed) {
                break;
            }
            let used = first.remove();
            self.add(used);
        }
        self.queue.values().next().cloned()
    }
}
