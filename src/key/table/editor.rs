//! Changing the key table, and keeping it within its limits.
//!
//! Start at [`TableEditor::check`] and [`TableEditor::apply`]. A store saves a change between the
//! two.

use std::mem;
use std::sync::atomic::Ordering;
use std::sync::{Arc, MutexGuard};

use strum::VariantArray;

use super::contexts::ContextLru;
use super::entry::LimitGroup;
use super::revocations::RevocationSet;
use super::writes::{StoreWrites, TableChange, Unsaved};
use super::{KeyEntry, KeyTable, Keyring, Revocation, Successors, TableLimits};
use crate::key::{RemovalReason, RootCredential, RootKind};
use crate::util::share::Shares;
use crate::util::time::Timestamp;

/// Why the table does not take a change.
pub enum Conflict {
    /// This entry already has the name.
    Taken(Arc<KeyEntry>),
    /// The entry to change has gone, or changed, since it was read.
    Missing,
    /// The table is at its limit for this kind of key.
    Full,
    /// The key to add has been revoked, or one that it descends from has.
    Revoked,
}

/// How many keys the table holds and has removed, for the metrics.
#[derive(Clone, Copy, Default)]
pub struct KeyCounts {
    pub negotiated: usize,
    pub api_keys: usize,
    pub contexts: usize,
    /// The removals since the last [`TableEditor::take_counts`], indexed by [`RemovalReason`].
    pub removed: [u64; RemovalReason::VARIANTS.len()],
}

/// The bookkeeping that only editors need, which the table's lock protects.
#[derive(Default)]
pub(super) struct EditorState {
    pub(super) limits: TableLimits,
    /// How many negotiated keys each credential has.
    key_shares: Shares,
    /// How many GSS contexts each principal has.
    context_shares: Shares,

    /// Each group's negotiated keys and GSS contexts, by ID.
    by_group: foldhash::HashMap<LimitGroup, foldhash::HashMap<u64, Arc<KeyEntry>>>,
    contexts: ContextLru,
    counts: KeyCounts,
    /// The time before which no key becomes invalid, so that no sweep is needed.
    next_sweep: Option<Timestamp>,
    /// The root credentials that have ended since the last sweep.
    ended: foldhash::HashSet<RootCredential>,
    pub(super) revocations: RevocationSet,
    pub(super) unsaved: Unsaved,
}

/// Exclusive access for changing a [`KeyTable`], from [`KeyTable::edit`].
pub struct TableEditor<'a> {
    pub(super) table: &'a KeyTable,
    pub(super) state: MutexGuard<'a, EditorState>,
    pub(super) keyring: &'a Keyring,
    pub(super) now: Timestamp,
}

impl TableEditor<'_> {
    /// Checks that `change` can be made once the keys of `pending` have been added.
    pub fn check(&self, change: &TableChange, pending: &StoreWrites) -> Result<(), Conflict> {
        let present = self.table.find(change.name(), self.keyring, self.now).ok();
        match (change, present) {
            (TableChange::Revoke(_), _) => Ok(()),
            (TableChange::Restore(entry), Some(present))
                if present.version.id == entry.version.id
                    && present.merge(entry).is_same(entry)
                    && !present.is_same(entry) =>
            {
                Ok(())
            }
            (TableChange::Insert(entry) | TableChange::Restore(entry), _)
                if self.is_revoked(entry) =>
            {
                Err(Conflict::Revoked)
            }
            (TableChange::Insert(_) | TableChange::Restore(_), Some(present)) => {
                Err(Conflict::Taken(present))
            }
            // A GSS context must not replace a stored key that is invalid here, because that key may
            // be valid on a replica that has newer key files.
            (TableChange::Insert(entry), None) if entry.is_context() => {
                self.table.get_storable(&entry.key.name).map(Conflict::Taken).map_or(Ok(()), Err)
            }
            (TableChange::Insert(entry) | TableChange::Restore(entry), None)
                if let Some(waiting) = self.other_holders_key_awaiting_root(entry) =>
            {
                Err(Conflict::Taken(waiting))
            }
            // A key from a backup must not evict one that is in use.
            (TableChange::Restore(entry), None)
                if entry.agreement().is_some()
                    && self.group_size(entry) + pending.group_size(entry)
                        >= self.state.limits.per_identity =>
            {
                Err(Conflict::Full)
            }
            (TableChange::Insert(entry) | TableChange::Restore(entry), None) => {
                if self.has_room_for(entry, pending.added) { Ok(()) } else { Err(Conflict::Full) }
            }
            (TableChange::Replace(old, _), Some(present)) if present.is_same(old) => Ok(()),
            // A deletion goes ahead even if the key has been rotated since it was read.
            (TableChange::Remove(old, _), Some(present))
                if present.version.id == old.version.id =>
            {
                Ok(())
            }
            _ => Err(Conflict::Missing),
        }
    }

    /// Another holder's key that has the name of `entry`, and whose root this replica lacks.
    ///
    /// A client negotiates a key on a replica that already has a new key file. Here that key is
    /// invalid until the file arrives, and another client must not take its name meanwhile. Its own
    /// holder may, as it does after a change of secret.
    fn other_holders_key_awaiting_root(&self, entry: &KeyEntry) -> Option<Arc<KeyEntry>> {
        self.table.get_storable(&entry.key.name).filter(|other| {
            other.holder() != entry.holder()
                && self.table.awaits_root(other, self.keyring, self.now)
        })
    }

    fn is_revoked(&self, entry: &KeyEntry) -> bool {
        self.state.revocations.refusal_reason(entry).is_some()
            || self.table.has_revoked_ancestor(entry)
    }

    fn has_room_for(&self, entry: &KeyEntry, pending: usize) -> bool {
        let limits = self.state.limits;
        let counts = self.state.counts;
        if entry.agreement().is_none() {
            return counts.api_keys + pending < limits.api_keys;
        }
        let capacity = limits.negotiated.saturating_sub(pending);
        self.state.key_shares.check(entry.key.owner.party(), 1, capacity).is_ok()
            || self.group_size(entry) >= limits.per_identity
    }

    /// Checks and applies a change that no store needs to have.
    pub fn check_and_apply(&mut self, change: &TableChange) -> Result<(), Conflict> {
        self.check(change, &StoreWrites::default()).map(|()| self.apply(change))
    }

    /// Makes a change that has passed [`Self::check`], and that the store, if any, has saved.
    pub fn apply(&mut self, change: &TableChange) {
        if let Some(revocation) = change.revocation(self.now) {
            self.revoke(revocation);
        }
        match change {
            TableChange::Revoke(_) => {}
            TableChange::Remove(entry, removal) => self.remove(entry, *removal),
            TableChange::Insert(entry)
            | TableChange::Restore(entry)
            | TableChange::Replace(_, entry) => {
                self.put(entry);
                self.evict_over_limits(entry);
            }
        }
    }

    /// Ends a key for good, whether or not the table has it yet.
    pub(super) fn revoke(&mut self, revocation: Arc<Revocation>) {
        if self.state.revocations.get(revocation.id()).is_some() {
            return;
        }
        if let Some(Successors { ancestor, depth }) = revocation.successors() {
            self.table.revoked_successors.pin().update_or_insert(
                ancestor,
                |&old| old.min(depth),
                depth,
            );
            self.request_sweep();
        }
        let entry = self.table.get(&revocation.name);
        if let Some(entry) = entry.filter(|entry| revocation.covers(entry)) {
            self.remove(&entry, revocation.reason());
        }
        let id = revocation.id();
        if let Some(oldest) = self.state.revocations.add(revocation) {
            self.drop_revocation(&oldest);
        }
        self.mark_revocation_changed(id);
    }

    /// Removes a revocation that is no longer kept from the table's index and from the store.
    fn drop_revocation(&mut self, revocation: &Revocation) {
        if let Some(successors) = revocation.successors() {
            self.table.revoked_successors.pin().remove(&successors.ancestor);
        }
        self.mark_revocation_changed(revocation.id());
    }

    /// Has the next sweep remove what descends from `roots`, and look at every other key again.
    pub fn invalidate_roots(&mut self, roots: impl IntoIterator<Item = RootCredential>) {
        self.state.ended.extend(roots);
        self.request_sweep();
    }

    /// Makes a sweep due at once.
    pub fn request_sweep(&mut self) {
        self.schedule_sweep(Timestamp::default());
    }

    /// Returns the counts, and sets those of removals back to zero.
    pub fn take_counts(&mut self) -> KeyCounts {
        KeyCounts {
            contexts: self.state.contexts.len(),
            removed: mem::take(&mut self.state.counts.removed),
            ..self.state.counts
        }
    }

    /// If a sweep is due, takes the roots that have ended since the last one.
    pub(super) fn begin_sweep(&mut self) -> Option<foldhash::HashSet<RootCredential>> {
        while let Some(expired) = self.state.revocations.pop_expired(self.now) {
            self.drop_revocation(&expired);
        }
        self.state.next_sweep.take_if(|due| self.now > *due)?;
        Some(mem::take(&mut self.state.ended))
    }

    /// Removes those of `entries` that are no longer valid, and schedules a sweep for the rest.
    pub(super) fn sweep(
        &mut self,
        entries: &[Arc<KeyEntry>],
        ended: &foldhash::HashSet<RootCredential>,
    ) {
        for entry in entries {
            let root = entry.key.owner.root;
            let root_end = self.table.root_expiration(root, self.keyring);
            // Another replica may have a newer key file, which this one may get soon.
            let root_may_arrive =
                self.table.is_shared() && root_end.is_none() && !ended.contains(&root);
            match self.table.invalid_reason(entry, self.keyring, self.now) {
                Some(RemovalReason::Revoked) if root_may_arrive => {
                    self.schedule_sweep(entry.expiration)
                }
                // An operator can remove a key from its file and later put it back. Without a
                // revocation, a store or a backup could then bring back the keys negotiated with it.
                Some(RemovalReason::Revoked)
                    if root.kind != RootKind::Api
                        && !entry.is_context()
                        && !self.is_revoked(entry) =>
                {
                    self.revoke(Revocation::of_key_alone(entry, self.now).into())
                }
                Some(removal) => self.remove(entry, removal),
                None => {
                    self.drop_ended_secrets(entry);
                    self.schedule_sweep(
                        root_end.map_or(entry.expiration, |end| end.min(entry.expiration)),
                    );
                }
            }
        }
    }

    /// Takes the old secrets whose overlap is over out of `entry`, and so out of the store.
    fn drop_ended_secrets(&mut self, entry: &Arc<KeyEntry>) {
        let Some(oldest) = entry.old_secrets().last() else { return };
        let is_present =
            self.table.get(&entry.key.name).is_some_and(|present| Arc::ptr_eq(&present, entry));
        if oldest.is_valid(self.now) || !is_present {
            return self.schedule_sweep(oldest.until);
        }
        let valid = entry.old_secrets().iter().filter(|old| old.is_valid(self.now));
        self.put(&entry.with_old_secrets(valid.cloned().collect()));
    }

    /// Adds `entry` in place of any entry of its name, without checking the limits.
    pub(super) fn put(&mut self, entry: &Arc<KeyEntry>) {
        let name = &entry.key.name;
        let old = self.table.get(name);
        if let Some(old) = old.as_ref().filter(|old| old.version.id != entry.version.id) {
            let removal = self.table.invalid_reason(old, self.keyring, self.now);
            self.remove(old, removal.unwrap_or(RemovalReason::Revoked));
        }
        // In a rotation, the new entry goes in before the old one comes out, so readers see no gap.
        self.table.touch(entry);
        for (root, _) in entry.roots() {
            self.table.api_keys.pin().insert(root, entry.clone());
        }
        self.table.entries.pin().insert(name.clone(), entry.clone());
        self.schedule_sweep(entry.roots().map(|(_, end)| end).min().unwrap_or(entry.expiration));
        if self.table.has_revoked_ancestor(entry) {
            self.request_sweep();
        }
        if !entry.is_context() {
            self.table.history.forget(name);
            self.mark_unsaved(name, RemovalReason::Revoked);
        }
        match old.filter(|old| old.version.id == entry.version.id) {
            Some(old) => self.drop_roots(&old),
            None if entry.agreement().is_none() => self.state.counts.api_keys += 1,
            None => {
                let keys = self.state.by_group.entry(entry.limit_group()).or_default();
                keys.insert(entry.version.id, entry.clone());
                if entry.is_context() {
                    self.state.contexts.add(entry.clone());
                } else {
                    self.state.counts.negotiated += 1;
                }
                self.shares_for(entry).add(entry.key.owner.party(), 1);
            }
        }
    }

    /// Evicts the least recently used keys of `newest`'s group while it is over its limit, and
    /// never another group's for that. Then evicts GSS contexts that are over the table's limit.
    fn evict_over_limits(&mut self, newest: &KeyEntry) {
        let group = newest.limit_group();
        while self.is_over_own_limit(newest)
            && let Some(oldest) = self.state.by_group[&group]
                .values()
                .min_by_key(|entry| entry.rank.load(Ordering::Relaxed))
                .cloned()
        {
            self.remove(&oldest, RemovalReason::Evicted);
        }
        while self.state.contexts.len() > self.state.limits.contexts
            && let Some(oldest) = self.state.contexts.least_used()
        {
            self.remove(&oldest, RemovalReason::Evicted);
        }
    }

    /// Removes `entry` and records why, unless another entry has taken its name.
    pub(super) fn remove(&mut self, entry: &Arc<KeyEntry>, removal: RemovalReason) {
        let name = &entry.key.name;
        if self.table.get(name).is_none_or(|present| present.version.id != entry.version.id) {
            return;
        }
        self.table.history.add(entry, removal, self.now);
        if !entry.is_context() {
            self.mark_unsaved(name, removal);
        }
        let Some(entry) = self.table.entries.pin().remove(name).cloned() else { return };
        self.state.counts.removed[removal as usize] += 1;
        if entry.agreement().is_none() {
            self.state.counts.api_keys -= 1;
            return self.drop_roots(&entry);
        }
        if entry.is_context() {
            self.state.contexts.remove(&entry);
        } else {
            self.state.counts.negotiated -= 1;
        }
        self.shares_for(&entry).release(entry.key.owner.party(), 1);
        let group = entry.limit_group();
        if let Some(keys) = self.state.by_group.get_mut(&group) {
            keys.remove(&entry.version.id);
            if keys.is_empty() {
                self.state.by_group.remove(&group);
            }
        }
    }

    /// Ends those roots of `old` that no newer entry has taken over.
    fn drop_roots(&mut self, old: &Arc<KeyEntry>) {
        let api_keys = self.table.api_keys.pin();
        let dropped = |root: &RootCredential| {
            matches!(api_keys.remove_if(root, |_, entry| Arc::ptr_eq(entry, old)), Ok(Some(_)))
        };
        self.invalidate_roots(old.roots().map(|(root, _)| root).filter(dropped));
    }

    /// Whether the group of `entry` has too many keys, or too many of a full table's contexts.
    fn is_over_own_limit(&self, entry: &KeyEntry) -> bool {
        let EditorState { limits, contexts, context_shares, .. } = &*self.state;
        self.group_size(entry) > limits.per_identity
            || contexts.len() > limits.contexts
                && context_shares.over_share(entry.key.owner.party(), limits.contexts).is_some()
    }

    fn shares_for(&mut self, entry: &KeyEntry) -> &mut Shares {
        if entry.is_context() { &mut self.state.context_shares } else { &mut self.state.key_shares }
    }

    /// How many negotiated keys and GSS contexts the limit group of `entry` has.
    fn group_size(&self, entry: &KeyEntry) -> usize {
        self.state.by_group.get(&entry.limit_group()).map_or(0, |keys| keys.len())
    }

    /// Makes a sweep due once `time` has passed, unless one is due earlier.
    fn schedule_sweep(&mut self, time: Timestamp) {
        self.state.next_sweep = Some(self.state.next_sweep.map_or(time, |next| next.min(time)));
    }
}
