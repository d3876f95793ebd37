//! How full the key table is, and which key makes room for a new one.
//!
//! Start at [`Occupancy::has_room_for`] and [`Occupancy::next_to_evict`].

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use strum::VariantArray;

use super::{KeyEntry, StoreWrites};
use crate::key::RemovalReason;
use crate::policy::Identity;
use crate::util::share::Shares;
use crate::util::time::Timestamp;

/// How many keys of each kind the table may hold.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TableLimits {
    pub negotiated: usize,
    /// The limit for one identity's negotiated keys and GSS contexts together.
    pub per_identity: usize,
    pub api_keys: usize,
    pub contexts: usize,
}

impl Default for TableLimits {
    fn default() -> Self {
        Self { negotiated: 100_000, per_identity: 1000, api_keys: 100_000, contexts: 10_000 }
    }
}

/// How many keys the table holds and has removed, for the metrics.
#[derive(Clone, Copy, Default)]
pub struct KeyCounts {
    pub negotiated: usize,
    pub api_keys: usize,
    pub contexts: usize,
    /// The removals since the last time that the counts were taken, indexed by [`RemovalReason`].
    pub removed: [u64; RemovalReason::VARIANTS.len()],
}

/// The table's keys, counted in each way that a limit needs.
#[derive(Default)]
pub(super) struct Occupancy {
    pub(super) limits: TableLimits,
    /// How many negotiated keys each credential has.
    key_shares: Shares,
    /// How many GSS contexts each principal has.
    context_shares: Shares,
    /// Each group's negotiated keys and GSS contexts, by ID.
    by_group: foldhash::HashMap<LimitGroup, foldhash::HashMap<u64, Arc<KeyEntry>>>,
    contexts: ContextLru,
    counts: KeyCounts,
}

impl Occupancy {
    pub(super) fn add(&mut self, entry: &Arc<KeyEntry>) {
        if entry.agreement().is_none() {
            self.counts.api_keys += 1;
            return;
        }
        if entry.is_context() {
            self.counts.contexts += 1;
            self.context_shares.add(entry.key.owner.party(), 1);
            self.contexts.add(entry.clone());
        } else {
            self.counts.negotiated += 1;
            self.key_shares.add(entry.key.owner.party(), 1);
        }
        self.by_group.entry(group_of(entry)).or_default().insert(entry.version.id, entry.clone());
    }

    /// Takes another version of a negotiated key in place of the one that was added.
    pub(super) fn replace(&mut self, entry: &Arc<KeyEntry>) {
        self.by_group.entry(group_of(entry)).or_default().insert(entry.version.id, entry.clone());
    }

    pub(super) fn remove(&mut self, entry: &KeyEntry, reason: RemovalReason) {
        self.counts.removed[reason as usize] += 1;
        if entry.agreement().is_none() {
            self.counts.api_keys -= 1;
            return;
        }
        if entry.is_context() {
            self.counts.contexts -= 1;
            self.context_shares.release(entry.key.owner.party(), 1);
            self.contexts.remove(entry);
        } else {
            self.counts.negotiated -= 1;
            self.key_shares.release(entry.key.owner.party(), 1);
        }
        if let Entry::Occupied(mut group) = self.by_group.entry(group_of(entry)) {
            group.get_mut().remove(&entry.version.id);
            if group.get().is_empty() {
                group.remove();
            }
        }
    }

    /// Returns the counts, and sets those of removals back to zero.
    pub(super) fn take_counts(&mut self) -> KeyCounts {
        KeyCounts { removed: mem::take(&mut self.counts.removed), ..self.counts }
    }

    /// Whether `entry` fits in after the keys of `pending`, if need be by evicting another.
    pub(super) fn has_room_for(&self, entry: &KeyEntry, pending: &StoreWrites) -> bool {
        if entry.agreement().is_none() {
            return self.counts.api_keys + pending.added < self.limits.api_keys;
        }
        let capacity = self.limits.negotiated.saturating_sub(pending.added);
        entry.is_context()
            || self.key_shares.check(entry.key.owner.party(), 1, capacity).is_ok()
            || self.group_size(entry) >= self.limits.per_identity
    }

    /// Whether adding `entry` after the keys of `pending` would evict a key of its group.
    pub(super) fn would_evict(&self, entry: &KeyEntry, pending: &StoreWrites) -> bool {
        let group = group_of(entry);
        let pending = pending.keys.values().flatten().filter(|other| group_of(other) == group);
        entry.agreement().is_some()
            && self.group_size(entry) + pending.count() >= self.limits.per_identity
    }

    /// The key to evict now that `newest` has been added. A group that is over its own limit, or
    /// over its share of too many contexts, loses its own least recently used key and no other's.
    pub(super) fn next_to_evict(
        &mut self,
        newest: &KeyEntry,
        now: Timestamp,
    ) -> Option<Arc<KeyEntry>> {
        let TableLimits { per_identity, contexts, .. } = self.limits;
        let has_too_many_contexts = self.counts.contexts > contexts;
        let is_over_share = has_too_many_contexts
            && self.context_shares.over_share(newest.key.owner.party(), contexts).is_some();
        if let Some(group) = self.by_group.get(&group_of(newest))
            && (group.len() > per_identity || is_over_share)
        {
            let worth = |entry: &&Arc<KeyEntry>| {
                let is_needed =
                    entry.is_same_key(newest) || entry.shared_use.is_busy_elsewhere(now);
                (is_needed, entry.rank.load(Ordering::Relaxed))
            };
            return group.values().min_by_key(worth).cloned();
        }
        if has_too_many_contexts { self.contexts.least_used() } else { None }
    }

    fn group_size(&self, entry: &KeyEntry) -> usize {
        self.by_group.get(&group_of(entry)).map_or(0, |keys| keys.len())
    }
}

/// The identity and the holder of keys that count together towards [`TableLimits::per_identity`].
/// Those that a gateway holds for a host are apart from the host's own, so that a key named like
/// the host cannot evict them.
type LimitGroup = (Identity, Identity);

fn group_of(entry: &KeyEntry) -> LimitGroup {
    (entry.key.owner.identity.clone(), entry.holder().clone())
}

/// The GSS contexts, in order of last use.
///
/// Many clients use a context once and never delete it, and every client can make another. So at
/// the limit, the least recently used context is evicted and no client is refused.
#[derive(Default)]
struct ContextLru {
    /// The contexts, by the rank that each had when it was queued and then by its ID.
    queue: BTreeMap<(u64, u64), Arc<KeyEntry>>,
    /// The rank under which each context is queued, by its ID.
    ranks: foldhash::HashMap<u64, u64>,
}

impl ContextLru {
    fn add(&mut self, entry: Arc<KeyEntry>) {
        let rank = entry.rank.load(Ordering::Relaxed);
        let id = entry.version.id;
        self.ranks.insert(id, rank);
        self.queue.insert((rank, id), entry);
    }

    fn remove(&mut self, KeyEntry { version, .. }: &KeyEntry) {
        if let Some(rank) = self.ranks.remove(&version.id) {
            self.queue.remove(&(rank, version.id));
        }
    }

    /// Returns the least recently used context. Using a context takes no lock and so cannot reorder
    /// the queue. Contexts that were used since they were queued are moved back here instead.
    fn least_used(&mut self) -> Option<Arc<KeyEntry>> {
        for _ in 0..self.queue.len() {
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
