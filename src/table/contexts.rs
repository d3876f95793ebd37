//! The order in which GSS contexts make way. Many clients use one once and never delete it, and
//! all can make another, so at the bound the least recently used goes and no client is refused.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::KeyEntry;

#[derive(Default)]
pub(super) struct ContextLru {
    /// By the rank that each had when it was put here, and its ID.
    queue: BTreeMap<(u64, u64), Arc<KeyEntry>>,
    ranks: foldhash::HashMap<u64, u64>,
}

impl ContextLru {
    pub(super) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn add(&mut self, entry: Arc<KeyEntry>) {
        let (rank, id) = (entry.rank.load(Ordering::Relaxed), entry.version.id);
        self.ranks.insert(id, rank);
        self.queue.insert((rank, id), entry);
    }

    pub(super) fn remove(&mut self, KeyEntry { version, .. }: &KeyEntry) {
        if let Some(rank) = self.ranks.remove(&version.id) {
            self.queue.remove(&(rank, version.id));
        }
    }

    /// Using a context takes no lock, so it is here that those used since move back.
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
