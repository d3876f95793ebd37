//! Keeps the key table and a store in step, though either can lose what it had.
//!
//! Neither side overrules the other. What the store has is merged into the table, and whatever the
//! table then has beyond that is unsaved, and is written back. Start at
//! [`TableEditor::merge_stored`] and [`TableEditor::add_unsaved`].

use std::sync::Arc;

use super::writes::{StoreWrites, Unsaved};
use super::{KeyEntry, Revocation, RevocationId, StoreKind, TableEditor};
use crate::key::RemovalReason;
use crate::wire::Name;

impl TableEditor<'_> {
    /// Merges a key from the store into the table. If the table has revoked the key or has a later
    /// one, the name is marked as unsaved instead.
    pub fn merge_stored(&mut self, theirs: &Arc<KeyEntry>) {
        let name = &theirs.key.name;
        if let Some(reason) = self.refusal_reason(theirs) {
            return self.mark_unsaved(name, reason);
        }
        let merged = match self.table.get_storable(name) {
            None => theirs.clone(),
            Some(ours) if ours.version.id == theirs.version.id => {
                if ours.competes_with(theirs) {
                    self.warn_of_conflict(name, "secrets");
                }
                ours.merge(theirs)
            }
            Some(ours) if self.table.invalid_reason(&ours, self.keyring, self.now).is_some() => {
                theirs.clone()
            }
            Some(ours)
                if self.now > theirs.expiration || self.table.has_revoked_ancestor(theirs) =>
            {
                ours
            }
            Some(ours) => {
                let (winner, loser) =
                    if ours.wins_over(theirs) { (&ours, theirs) } else { (theirs, &ours) };
                self.warn_of_conflict(name, "keys");
                // Both keys can come from one query, which must stay good for the winner.
                self.revoke(
                    Revocation { query: None, ..Revocation::of_key_alone(loser, self.now) }.into(),
                );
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
        let id = revocation.id();
        self.revoke(revocation);
        self.state.unsaved.revocations.remove(&id);
    }

    /// Removes the key of this name, as the store has. A key that the store never had stays.
    pub fn forget(&mut self, name: &Name, reason: RemovalReason) {
        let entry = self.table.get_storable(name);
        if entry.is_none() || !self.state.unsaved.names.contains_key(name) {
            if let Some(entry) = entry {
                self.remove(&entry, reason);
            }
            self.state.unsaved.names.remove(name);
        }
    }

    /// Removes a key that a replica of release 0.1 has removed. That release stores no revocations,
    /// so this replica records one.
    pub fn apply_legacy_removal(&mut self, name: &Name, reason: RemovalReason) {
        let valid = self.table.find(name, self.keyring, self.now).ok();
        let valid = valid.filter(|entry| !entry.is_context());
        if let Some(revocation) = valid.and_then(|entry| Revocation::new(&entry, reason, self.now))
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
    pub(super) fn mark_revocation_changed(&mut self, id: RevocationId) {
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
        let known = revocations.iter().filter_map(|&id| self.state.revocations.get(id));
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
            self.state.unsaved.revocations.remove(&revocation.id());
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
            let is_unsaved = self.state.unsaved.names.contains_key(name);
            (is_unsaved || removed.removal == RemovalReason::Evicted).then_some(removed.removal)
        })
    }

    fn warn_of_conflict(&self, name: &Name, things: &str) {
        if let Some(suppressed) = self.table.conflict_log.admit(std::time::Instant::now()) {
            tracing::warn!(
                key = %name,
                suppressed,
                "two {things} were made for this name while the store lost writes; only the later one works"
            );
        }
    }
}
