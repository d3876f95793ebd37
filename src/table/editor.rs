//! Changing the table.

use std::mem;
use std::sync::atomic::Ordering;
use std::sync::{Arc, MutexGuard};

use strum::VariantArray;

use super::contexts::ContextLru;
use super::{KeyEntry, KeyTable, Keyring, StoreKind};
use crate::key::{Identity, RemovalReason, RootCredential};
use crate::time::Timestamp;
use crate::wire::Name;

#[derive(Clone)]
pub enum TableChange {
    Insert(Arc<KeyEntry>),
    /// The old entry and the new.
    Replace(Arc<KeyEntry>, Arc<KeyEntry>),
    Remove(Arc<KeyEntry>, RemovalReason),
}

impl TableChange {
    pub fn entry(&self) -> &Arc<KeyEntry> {
        match self {
            Self::Insert(entry) | Self::Replace(_, entry) | Self::Remove(entry, _) => entry,
        }
    }
}

/// Why the table does not take a change.
pub enum Conflict {
    Taken(Arc<KeyEntry>),
    /// The entry to change has gone, or changed, since it was read.
    Missing,
    Full,
}

#[derive(Clone, Copy, Default)]
pub struct KeyCounts {
    pub negotiated: usize,
    pub issued: usize,
    pub contexts: usize,
    /// By [`RemovalReason`], since the last census.
    pub removed: [u64; RemovalReason::VARIANTS.len()],
}

#[derive(Default)]
pub(super) struct EditorState {
    /// Each identity's negotiated keys, by ID.
    shares: foldhash::HashMap<Identity, foldhash::HashMap<u64, Arc<KeyEntry>>>,
    contexts: ContextLru,
    counts: KeyCounts,
    /// No key lapses before this.
    next_lapse: Option<Timestamp>,
    /// Roots that have ended since the last sweep.
    ended: foldhash::HashSet<RootCredential>,
    /// The names for which a store is behind us, and why if we have no such key.
    unsaved: foldhash::HashMap<Name, RemovalReason>,
}

pub struct TableEditor<'a> {
    pub(super) table: &'a KeyTable,
    pub(super) state: MutexGuard<'a, EditorState>,
    pub(super) keyring: &'a Keyring,
    pub(super) now: Timestamp,
}

impl TableEditor<'_> {
    /// Whether `change` can be made, once `ahead` other keys have been added.
    pub fn check(&self, change: &TableChange, ahead: usize) -> Result<(), Conflict> {
        let present = self.table.find(&change.entry().key.name, self.keyring, self.now).ok();
        match (change, present) {
            (TableChange::Insert(_), Some(present)) => Err(Conflict::Taken(present)),
            // A key that is not valid here may be on another replica.
            (TableChange::Insert(entry), None) if entry.is_context() => {
                let stored = self.table.get(&entry.key.name).filter(|other| !other.is_context());
                stored.map_or(Ok(()), |stored| Err(Conflict::Taken(stored)))
            }
            (TableChange::Insert(entry), None) => {
                let (limits, counts) = (self.table.limits, self.state.counts);
                let fits = match entry.agreement() {
                    None => counts.issued + ahead < limits.issued,
                    Some(_) => {
                        counts.negotiated + ahead < limits.negotiated
                            || self.share(entry) >= limits.per_identity
                    }
                };
                fits.then_some(()).ok_or(Conflict::Full)
            }
            (TableChange::Replace(old, _), Some(present)) if present.version == old.version => {
                Ok(())
            }
            // A rotation does not save a key from its deletion.
            (TableChange::Remove(old, _), Some(present))
                if present.version.id == old.version.id =>
            {
                Ok(())
            }
            _ => Err(Conflict::Missing),
        }
    }

    /// Makes a change that no store needs to have.
    pub fn make(&mut self, change: &TableChange) -> Result<(), Conflict> {
        self.check(change, 0).map(|()| self.apply(change))
    }

    /// Makes a change that passed [`Self::vet`], and that any store has by now.
    pub fn apply(&mut self, change: &TableChange) {
        match change {
            TableChange::Remove(entry, removal) if entry.is_context() => {
                self.remove(entry, *removal)
            }
            TableChange::Remove(entry, removal) => self.forget(&entry.key.name, *removal),
            TableChange::Insert(entry) | TableChange::Replace(_, entry) => {
                self.put(entry);
                self.trim(entry);
            }
        }
    }

    /// Takes an entry from a store, unless we know better: a store can lose its latest writes,
    /// and a revocation or rotation must not be among them.
    pub fn adopt(&mut self, entry: &Arc<KeyEntry>) {
        let (name, theirs) = (&entry.key.name, entry.version);
        let ours =
            self.table.get(name).map(|ours| ours.version).filter(|ours| ours.id == theirs.id);
        match (ours, self.table.history.get(name).filter(|gone| gone.id == theirs.id)) {
            (_, Some(gone)) => self.mark_unsaved(name, gone.removal),
            (Some(ours), _) if ours.rotations > theirs.rotations => {
                self.mark_unsaved(name, RemovalReason::Revoked)
            }
            (Some(ours), _) if ours == theirs => drop(self.state.unsaved.remove(name)),
            _ => self.put(entry),
        }
    }

    /// Removes a key that a store no longer has.
    pub fn forget(&mut self, name: &Name, removal: RemovalReason) {
        if let Some(entry) = self.table.get(name).filter(|entry| !entry.is_context()) {
            self.remove(&entry, removal);
        }
        self.state.unsaved.remove(name);
    }

    /// Has the next sweep remove what descends from `roots`, and look at every other key again.
    pub fn end_roots(&mut self, roots: impl IntoIterator<Item = RootCredential>) {
        self.state.ended.extend(roots);
        self.expect_lapse(Timestamp::default());
    }

    pub fn mark_unsaved(&mut self, name: &Name, removal: RemovalReason) {
        if self.table.store_kind != StoreKind::None {
            self.state.unsaved.insert(name.clone(), removal);
        }
    }

    pub fn is_unsaved(&self, name: &Name) -> bool {
        self.state.unsaved.contains_key(name)
    }

    pub fn take_unsaved(&mut self, count: usize) -> Vec<(Name, RemovalReason)> {
        let unsaved = self.state.unsaved.extract_if(|_, _| true).take(count).collect();
        if self.state.unsaved.is_empty() {
            self.state.unsaved.shrink_to_fit();
        }
        unsaved
    }

    pub fn take_counts(&mut self) -> KeyCounts {
        KeyCounts {
            contexts: self.state.contexts.len(),
            removed: mem::take(&mut self.state.counts.removed),
            ..self.state.counts
        }
    }

    /// The roots that have ended, if a sweep is due.
    pub(super) fn begin_sweep(&mut self) -> Option<foldhash::HashSet<RootCredential>> {
        self.state.next_lapse.take_if(|lapse| self.now > *lapse)?;
        Some(mem::take(&mut self.state.ended))
    }

    pub(super) fn sweep(
        &mut self,
        entries: &[Arc<KeyEntry>],
        ended: &foldhash::HashSet<RootCredential>,
    ) {
        for entry in entries {
            let root = entry.key.owner.root;
            let root_end = self.table.end_of(root, self.keyring);
            // Another replica may have a newer key file than ours, and we may get it soon.
            let dormant = self.table.is_shared() && root_end.is_none() && !ended.contains(&root);
            match self.table.invalid_reason(entry, self.keyring, self.now) {
                Some(RemovalReason::Revoked) if dormant => self.expect_lapse(entry.expiration),
                Some(removal) => self.remove(entry, removal),
                None => self.expect_lapse(
                    root_end.map_or(entry.expiration, |end| end.min(entry.expiration)),
                ),
            }
        }
    }

    fn put(&mut self, entry: &Arc<KeyEntry>) {
        let name = &entry.key.name;
        let old = self.table.get(name);
        if let Some(old) = old.as_ref().filter(|old| old.version.id != entry.version.id) {
            let removal = self.table.invalid_reason(old, self.keyring, self.now);
            self.remove(old, removal.unwrap_or(RemovalReason::Revoked));
        }
        // In a rotation, the new goes in before the old comes out: readers never see a gap.
        self.table.touch(entry);
        for (root, _) in entry.roots() {
            self.table.issued.pin().insert(root, entry.clone());
        }
        self.table.entries.pin().insert(name.clone(), entry.clone());
        self.expect_lapse(entry.expiration);
        if !entry.is_context() {
            self.table.history.forget(name);
            self.state.unsaved.remove(name);
        }
        match old.filter(|old| old.version.id == entry.version.id) {
            Some(old) => self.drop_roots(&old),
            None if entry.agreement().is_none() => self.state.counts.issued += 1,
            None => {
                let share = self.state.shares.entry(entry.key.owner.identity.clone()).or_default();
                share.insert(entry.version.id, entry.clone());
                match entry.is_context() {
                    true => self.state.contexts.add(entry.clone()),
                    false => self.state.counts.negotiated += 1,
                }
            }
        }
    }

    /// An identity over its share loses its own least recently used keys, and never another's.
    fn trim(&mut self, newest: &KeyEntry) {
        let identity = &newest.key.owner.identity;
        while self.share(newest) > self.table.limits.per_identity
            && let Some(oldest) = self.state.shares[identity]
                .values()
                .min_by_key(|entry| entry.rank.load(Ordering::Relaxed))
                .cloned()
        {
            self.remove(&oldest, RemovalReason::Evicted);
        }
        while self.state.contexts.len() > self.table.limits.contexts
            && let Some(oldest) = self.state.contexts.least_used()
        {
            self.remove(&oldest, RemovalReason::Evicted);
        }
    }

    /// Does nothing if another entry has taken the name.
    fn remove(&mut self, entry: &Arc<KeyEntry>, removal: RemovalReason) {
        let (name, identity) = (&entry.key.name, &entry.key.owner.identity);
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
            self.state.counts.issued -= 1;
            return self.drop_roots(&entry);
        }
        match entry.is_context() {
            true => self.state.contexts.remove(&entry),
            false => self.state.counts.negotiated -= 1,
        }
        if let Some(share) = self.state.shares.get_mut(identity) {
            share.remove(&entry.version.id);
            if share.is_empty() {
                self.state.shares.remove(identity);
            }
        }
    }

    /// Ends those roots of `old` that no newer entry has taken over.
    fn drop_roots(&mut self, old: &Arc<KeyEntry>) {
        let issued = self.table.issued.pin();
        let dropped = |root: &RootCredential| {
            matches!(issued.remove_if(root, |_, entry| Arc::ptr_eq(entry, old)), Ok(Some(_)))
        };
        self.end_roots(old.roots().map(|(root, _)| root).filter(dropped));
    }

    fn share(&self, entry: &KeyEntry) -> usize {
        self.state.shares.get(&entry.key.owner.identity).map_or(0, |share| share.len())
    }

    fn expect_lapse(&mut self, time: Timestamp) {
        self.state.next_lapse = Some(self.state.next_lapse.map_or(time, |next| next.min(time)));
    }
}
