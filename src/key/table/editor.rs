//! Changing the key table, and keeping it in step with a store.
//!
//! Start at [`TableEditor::check`] and [`TableEditor::apply`]. A store saves a change between the
//! two.
//!
//! The table or the store can lose what it had, so neither overrules the other. What the store has
//! goes through [`TableEditor::merge_stored`]. Whatever the table then has beyond that is unsaved,
//! and [`TableEditor::add_unsaved`] writes it back.

use std::mem;
use std::sync::{Arc, MutexGuard};
use std::time::Instant;

use super::TableChange::{self, Insert, Remove, Replace, Restore, Revoke};
use super::occupancy::{KeyCounts, Occupancy};
use super::revocations::RevocationSet;
use super::writes::{Conflict, StoreWrites, Unsaved};
use super::{KeyEntry, KeyTable, Keyring, Revocation, RevocationId, StoreKind, Successors};
use crate::key::{RemovalReason, RootCredential, RootKind};
use crate::util::time::Timestamp;
use crate::wire::Name;

/// The bookkeeping that only editors need, which the table's lock protects.
#[derive(Default)]
pub(super) struct EditorState {
    pub(super) occupancy: Occupancy,
    /// The time before which no key becomes invalid, so that no sweep is needed.
    next_sweep: Option<Timestamp>,
    /// The root credentials that have ended since the last sweep.
    ended: foldhash::HashSet<RootCredential>,
    pub(super) revocations: RevocationSet,
    unsaved: Unsaved,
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
        let occupancy = &self.state.occupancy;
        // A sweep may have dropped an old secret since the key was read, which changes nothing.
        let swept = |entry: &Arc<KeyEntry>| entry.without_ended_secrets(self.now);
        match (change, present) {
            (Revoke(_), _) => Ok(()),
            (Restore(entry), Some(present))
                if swept(entry).is_later_version_of(&swept(&present)) =>
            {
                Ok(())
            }
            (Insert(entry) | Restore(entry), _)
                if self.is_revoked(entry) || self.table.revoked.has_ancestor_of(entry) =>
            {
                Err(Conflict::Revoked)
            }
            (Insert(entry) | Restore(entry), present) => {
                if let Some(other) = present.or_else(|| self.invalid_key_keeping_name(entry)) {
                    return Err(Conflict::Taken(other));
                }
                // A key from a backup must not evict one that is in use.
                if matches!(change, Restore(_)) && occupancy.would_evict(entry, pending) {
                    return Err(Conflict::Full);
                }
                if occupancy.has_room_for(entry, pending) { Ok(()) } else { Err(Conflict::Full) }
            }
            (Replace(old, _), Some(present)) if swept(old).is_same(&swept(&present)) => Ok(()),
            // A deletion goes ahead even if the key has been rotated since it was read.
            (Remove(old, _), Some(present)) if present.is_same_key(old) => Ok(()),
            (Replace(..) | Remove(..), _) => Err(Conflict::Missing),
        }
    }

    /// The stored key that is invalid here, and whose name `entry` still may not take.
    ///
    /// A client negotiates a key on a replica that already has a new key file. Here that key is
    /// invalid until the file arrives, and another client must not take its name meanwhile. Its own
    /// holder may, as it does after a change of secret. A GSS context replaces no stored key.
    fn invalid_key_keeping_name(&self, entry: &KeyEntry) -> Option<Arc<KeyEntry>> {
        let other = self.table.get_storable(&entry.key.name)?;
        let is_awaited = other.holder() != entry.holder()
            && self.table.awaits_root(&other, self.keyring, self.now);
        (entry.is_context() || is_awaited).then_some(other)
    }

    fn is_revoked(&self, entry: &KeyEntry) -> bool {
        self.state.revocations.refusal_reason(entry).is_some()
            || self.table.has_revoked_ancestor(entry)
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
            Revoke(_) => {}
            Remove(entry, removal) => self.remove(entry, *removal),
            Insert(entry) | Restore(entry) | Replace(_, entry) => {
                self.put(entry);
                while let Some(oldest) = self.state.occupancy.next_to_evict(entry, self.now) {
                    self.remove(&oldest, RemovalReason::Evicted);
                }
            }
        }
    }

    /// Ends a key for good, whether or not the table has it yet.
    fn revoke(&mut self, revocation: Arc<Revocation>) {
        if self.has_revocation(&revocation) {
            return;
        }
        if let Some(revoked) = revocation.revoked_key() {
            self.table.revoked.update(revoked);
            self.request_sweep();
        }
        if let Some(Successors { ancestor, depth }) = revocation.successors() {
            let revoked = self.table.revoked_successors.pin();
            revoked.update_or_insert(ancestor, |&old| old.min(depth), depth);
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

    /// Whether the table has `revocation`, in this state or a later one.
    pub fn has_revocation(&self, revocation: &Revocation) -> bool {
        self.state.revocations.get(revocation.id()).is_some_and(|ours| !revocation.supersedes(ours))
    }

    /// Whether the store, if there is one, had `revocation` when it was last read or written.
    pub fn is_saved(&self, revocation: &Revocation) -> bool {
        !self.state.unsaved.revocations.contains(&revocation.id())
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
        self.state.occupancy.take_counts()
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
        for listed in entries {
            // The key may have been extended since it was listed. Another key that has taken its name waits for
            // the next sweep, as its root may be newer than this sweep's keyring.
            let present = self.table.get(&listed.key.name);
            let Some(entry) = &present.filter(|it| it.is_same_key(listed)) else { continue };
            let root = entry.key.owner.root;
            let root_end = self.table.root_expiration(root, self.keyring);
            // Another replica may have a newer key file, which this one may get soon.
            let root_may_arrive =
                self.table.is_shared() && root_end.is_none() && !ended.contains(&root);
            match self.table.invalid_reason(entry, self.keyring, self.now) {
                Some(RemovalReason::Revoked) if root_may_arrive => {
                    self.schedule_sweep(entry.expiration)
                }
                // An operator can put a key back into its file, or restore it. Without a revocation, a
                // store or a backup could then bring back the keys negotiated with it.
                Some(RemovalReason::Revoked)
                    if (root.kind != RootKind::Api
                        || self.table.revoked.has_ancestor_of(entry))
                        && !entry.is_context()
                        && !self.is_revoked(entry) =>
                {
                    self.revoke(Revocation::of_key_alone(entry, self.now).into())
                }
                Some(removal) => self.remove(entry, removal),
                None => {
                    self.drop_ended_secrets(entry);
                    self.schedule_sweep(entry.expiration.min(root_end.unwrap_or(Timestamp::NEVER)));
                }
            }
        }
    }

    /// Takes the old secrets whose overlap is over out of `entry`, and so out of the store.
    fn drop_ended_secrets(&mut self, entry: &Arc<KeyEntry>) {
        let Some(oldest) = entry.old_secrets().last() else { return };
        if oldest.is_valid(self.now) {
            return self.schedule_sweep(oldest.until);
        }
        self.put(&entry.without_ended_secrets(self.now));
    }

    /// Adds `entry` in place of any entry of its name, without checking the limits.
    fn put(&mut self, entry: &Arc<KeyEntry>) {
        let name = &entry.key.name;
        let old = self.table.get(name);
        if let Some(old) = old.as_ref().filter(|old| !old.is_same_key(entry)) {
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
        if self.table.has_revoked_ancestor(entry) || self.table.revoked.has_ancestor_of(entry) {
            self.request_sweep();
        }
        if !entry.is_context() {
            self.table.history.forget(name);
            self.mark_unsaved(name, RemovalReason::Revoked);
        }
        match old.filter(|old| old.is_same_key(entry)) {
            Some(_) if entry.agreement().is_some() => self.state.occupancy.replace(entry),
            Some(old) => self.drop_roots(&old),
            None => self.state.occupancy.add(entry),
        }
    }

    /// Removes `entry` and records why, unless another entry has taken its name.
    fn remove(&mut self, entry: &Arc<KeyEntry>, removal: RemovalReason) {
        let name = &entry.key.name;
        if self.table.get(name).is_none_or(|present| !present.is_same_key(entry)) {
            return;
        }
        self.table.history.add(entry, removal, self.now);
        if !entry.is_context() {
            self.mark_unsaved(name, removal);
        }
        let Some(entry) = self.table.entries.pin().remove(name).cloned() else { return };
        self.state.occupancy.remove(&entry, removal);
        if entry.agreement().is_none() {
            self.drop_roots(&entry);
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

    /// Makes a sweep due once `time` has passed, unless one is due earlier.
    fn schedule_sweep(&mut self, time: Timestamp) {
        self.state.next_sweep = Some(self.state.next_sweep.map_or(time, |next| next.min(time)));
    }

    /// Merges a key from the store into the table. If the table has revoked the key or has a later
    /// one, the name is marked as unsaved instead.
    pub fn merge_stored(&mut self, theirs: &Arc<KeyEntry>) {
        let name = &theirs.key.name;
        if let Some(reason) = self.refusal_reason(theirs) {
            return self.mark_unsaved(name, reason);
        }
        let has_ended = self.now > theirs.expiration || self.table.has_revoked_ancestor(theirs);
        let merged = match self.table.get_storable(name) {
            None => theirs.clone(),
            Some(ours) if ours.is_same_key(theirs) => {
                if ours.competes_with(theirs) {
                    self.warn_of_conflict(name, "secrets");
                }
                ours.merge(theirs)
            }
            Some(ours) if !self.table.is_valid(&ours, self.keyring, self.now) => theirs.clone(),
            Some(ours) if has_ended => ours,
            Some(ours) => {
                let (winner, loser) =
                    if ours.wins_over(theirs) { (&ours, theirs) } else { (theirs, &ours) };
                self.warn_of_conflict(name, "keys");
                // Both keys can come from one query, which must stay good for the winner.
                let revocation = Revocation::of_key_alone(loser, self.now);
                self.revoke(Revocation { query: None, ..revocation }.into());
                winner.clone()
            }
        };
        if self.table.get(name).is_none_or(|ours| !ours.is_same(&merged)) {
            self.put(&merged);
        }
        if merged.is_same(theirs) {
            self.state.unsaved.names.remove(name);
        } else {
            self.mark_unsaved(name, RemovalReason::Revoked);
        }
    }

    /// Takes in a revocation that the store has.
    pub fn merge_stored_revocation(&mut self, revocation: Arc<Revocation>) {
        self.revoke(revocation.clone());
        self.note_stored(&revocation);
    }

    /// Notes that the store has `revocation`, which leaves any later state of it unsaved.
    fn note_stored(&mut self, revocation: &Revocation) {
        let id = revocation.id();
        if self.state.revocations.get(id).is_some_and(|ours| ours.supersedes(revocation)) {
            self.mark_revocation_changed(id);
        } else {
            self.state.unsaved.revocations.remove(&id);
        }
    }

    /// Removes the key of this name, as the store has. A key that the store never had stays.
    pub fn forget(&mut self, name: &Name, reason: RemovalReason) {
        if let Some(entry) = self.table.get_storable(name) {
            if self.state.unsaved.names.contains_key(name) {
                return;
            }
            self.remove(&entry, reason);
        }
        self.state.unsaved.names.remove(name);
    }

    /// Removes a key that a replica of release 0.1 has removed. That release stores no revocations,
    /// so this replica records one.
    pub fn apply_legacy_removal(&mut self, name: &Name, reason: RemovalReason) {
        if let Ok(entry) = self.table.find(name, self.keyring, self.now)
            && !entry.is_context()
            && let Some(revocation) = Revocation::new(&entry, reason, self.now)
        {
            self.revoke(revocation);
        }
        self.forget(name, reason);
    }

    /// Notes that the store is behind the table for `name`.
    pub fn mark_unsaved(&mut self, name: &Name, reason: RemovalReason) {
        if self.table.store_kind != StoreKind::None {
            self.state.unsaved.names.insert(name.clone(), reason);
        }
    }

    /// Notes that the store lacks every revocation but those that `is_stored`.
    pub fn mark_revocations_unsaved(&mut self, is_stored: impl Fn(RevocationId) -> bool) {
        let state = &mut *self.state;
        let ids = state.revocations.iter().map(|revocation| revocation.id());
        state.unsaved.revocations.extend(ids.filter(|&id| !is_stored(id)));
    }

    /// Notes that the store lacks a new revocation, or has one that is no longer kept.
    fn mark_revocation_changed(&mut self, id: RevocationId) {
        if self.table.store_kind == StoreKind::None {
            return;
        }
        let is_kept = self.state.revocations.get(id).is_some();
        let Unsaved { revocations, dropped, .. } = &mut self.state.unsaved;
        let (to, from) = if is_kept { (revocations, dropped) } else { (dropped, revocations) };
        to.insert(id);
        from.remove(&id);
    }

    /// Adds to `writes` up to `count` of each kind of thing that is unsaved.
    pub fn add_unsaved(&self, writes: &mut StoreWrites, count: usize) {
        let Unsaved { names, revocations, dropped } = &self.state.unsaved;
        // A restoration has the ID of its order, which must not be written over it.
        let taken: Vec<_> = writes.revocations.iter().map(|it| it.id()).collect();
        let others = revocations.iter().filter(|id| !taken.contains(id));
        let known = others.filter_map(|&id| self.state.revocations.get(id));
        writes.revocations.extend(known.take(count).cloned());
        // Revocations are written first. A replica that read a new key before the revocation of the
        // old key of that name would see a conflict, and might revoke the new one.
        if revocations.len() <= count {
            for (name, &reason) in names.iter().take(count) {
                let state = self.table.get_storable(name).ok_or(reason);
                writes.keys.entry(name.clone()).or_insert(state);
            }
        }
        // Every replica drops the same revocations, so that alone is seldom worth a write.
        if !writes.is_empty() || dropped.len() >= count {
            writes.dropped.extend(dropped.iter().take(count));
        }
    }

    /// Notes that the store has made `writes`. What has changed again meanwhile stays unsaved.
    pub fn mark_saved(&mut self, writes: &StoreWrites) {
        for (name, written) in &writes.keys {
            match (written, self.table.get_storable(name)) {
                (Ok(written), Some(ours)) if ours.is_same(written) => {}
                (Err(_), None) => {}
                _ => continue,
            }
            self.state.unsaved.names.remove(name);
        }
        for revocation in &writes.revocations {
            self.note_stored(revocation);
        }
        for id in &writes.dropped {
            self.state.unsaved.dropped.remove(id);
        }
    }

    /// Why `entry` may not come back from a store, if it may not.
    fn refusal_reason(&self, entry: &KeyEntry) -> Option<RemovalReason> {
        let name = &entry.key.name;
        self.state.revocations.refusal_reason(entry).or_else(|| {
            let removed = self.table.history.get(name).filter(|old| old.id == entry.version.id)?;
            // Another replica may have moved the expiration, and the later edit is right about it.
            if removed.removal == RemovalReason::Expired && removed.edit != entry.version.edit {
                return (removed.edit > entry.version.edit).then_some(removed.removal);
            }
            let is_unsaved = self.state.unsaved.names.contains_key(name);
            (is_unsaved || removed.removal == RemovalReason::Evicted).then_some(removed.removal)
        })
    }

    fn warn_of_conflict(&self, name: &Name, things: &str) {
        if let Some(suppressed) = self.table.conflict_log.admit(Instant::now()) {
            tracing::warn!(
                key = %name,
                suppressed,
                "two {things} were made for this name while the store lost writes; only the later one works"
            );
        }
    }
}
