//! This replica's side of a store: its key table, and how what was read gets into it.
//!
//! Start at [`LocalState::apply`].

use std::collections::BTreeMap;
use std::sync::Arc;

use crate::key::RemovalReason;
use crate::key::table::{KeyEntry, Revocation, RevocationId, TableEditor};
use crate::proxy::Proxy;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// The core and the wall clock of one replica.
#[derive(Clone)]
pub(super) struct LocalState {
    pub(super) proxy: Arc<Proxy>,
    pub(super) clock: Arc<dyn Fn() -> Timestamp + Send + Sync>,
}

/// What one read of a store has found.
#[derive(Default)]
pub(super) struct StoreChanges {
    pub(super) extent: ReadExtent,
    pub(super) names: BTreeMap<Name, StoredName>,
    pub(super) revocations: BTreeMap<RevocationId, Arc<Revocation>>,
}

/// How much of a store was read, which decides what it means that a key is missing.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum ReadExtent {
    /// Only some names were read.
    #[default]
    Part,
    /// All was read, from a store that has lost nothing. A key that it lacks has been removed.
    Whole,
    /// All was read, from a store that has lost writes. A key that it lacks must be written back.
    WholeAfterLoss,
}

#[derive(Default)]
pub(super) struct StoredName {
    pub(super) entry: Option<Arc<KeyEntry>>,
    /// The first removal of a key of this name since the last read.
    pub(super) removal: Option<LoggedRemoval>,
}

#[derive(Clone, Copy)]
pub(super) struct LoggedRemoval {
    pub(super) reason: RemovalReason,
    /// Whether the writer was release 0.1, which stores no revocations.
    pub(super) lacks_revocation: bool,
}

impl LocalState {
    pub(super) fn now(&self) -> Timestamp {
        (self.clock)()
    }

    /// Runs `edit` with the key table locked, under the current rules and time.
    pub(super) fn edit<T>(&self, edit: impl FnOnce(&mut TableEditor<'_>) -> T) -> T {
        edit(&mut self.proxy.table.edit(&self.proxy.rules().keyring, self.now()))
    }

    /// Merges `changes` into the key table, and marks what the store lacks as unsaved.
    pub(super) fn apply(&self, changes: StoreChanges) {
        let StoreChanges { extent, mut names, revocations } = changes;
        let table = &self.proxy.table;
        if extent != ReadExtent::Part {
            self.edit(|editor| editor.mark_revocations_unsaved(|id| revocations.contains_key(&id)));
            for entry in table.entries().iter().filter(|entry| !entry.is_context()) {
                names.entry(entry.key.name.clone()).or_default();
            }
        }
        let mut revocations: Vec<_> = revocations.into_values().collect();
        revocations.sort_by_key(|revocation| revocation.at);
        for revocation in revocations {
            self.edit(|editor| editor.merge_stored_revocation(revocation));
        }
        // Roots go first, because a key's validity depends on the key that it descends from.
        let (derived, roots): (Vec<_>, Vec<_>) = names.iter().partition(|(name, stored)| {
            let entry = stored.entry.clone().or_else(|| table.get(name));
            entry.is_some_and(|entry| entry.key.owner.is_negotiated)
        });
        for (name, stored) in roots.into_iter().chain(derived) {
            self.edit(|editor| self.apply_name(editor, name, stored, extent));
        }
        if extent != ReadExtent::Part {
            self.edit(|editor| editor.request_sweep());
        }
    }

    fn apply_name(
        &self,
        editor: &mut TableEditor<'_>,
        name: &Name,
        stored: &StoredName,
        extent: ReadExtent,
    ) {
        let ours = self.proxy.table.get(name).filter(|ours| !ours.is_context());
        let id = |entry: &Arc<KeyEntry>| entry.version.id;
        if stored.entry.is_none() || ours.as_ref().map(id) != stored.entry.as_ref().map(id) {
            match (stored.removal, extent) {
                (Some(removal), _) if removal.lacks_revocation => {
                    editor.apply_legacy_removal(name, removal.reason)
                }
                (_, ReadExtent::WholeAfterLoss) if ours.is_some() => {
                    editor.mark_unsaved(name, RemovalReason::Revoked)
                }
                (Some(removal), _) => editor.forget(name, removal.reason),
                (None, ReadExtent::Part) => {}
                (None, _) => editor.forget(name, RemovalReason::Revoked),
            }
        }
        if let Some(entry) = &stored.entry {
            editor.merge_stored(entry);
        }
    }
}
