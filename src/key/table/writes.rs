//! The changes that the key table takes, and the writes that a store makes for them.
//!
//! Start at [`TableChange`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{KeyEntry, Revocation, RevocationId};
use crate::key::RemovalReason;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// A change to one entry of the key table.
#[derive(Clone)]
pub enum TableChange {
    Insert(Arc<KeyEntry>),
    /// Replaces the first entry with the second, as in a rotation or an edit.
    Replace(Arc<KeyEntry>, Arc<KeyEntry>),
    Remove(Arc<KeyEntry>, RemovalReason),
    /// Adds a key from a backup, or puts it in place of an earlier version of itself.
    Restore(Arc<KeyEntry>),
    /// Revokes a key that the table need not have.
    Revoke(Arc<Revocation>),
}

impl TableChange {
    pub fn name(&self) -> &Name {
        match self {
            Self::Insert(entry)
            | Self::Restore(entry)
            | Self::Replace(_, entry)
            | Self::Remove(entry, _) => &entry.key.name,
            Self::Revoke(revocation) => &revocation.name,
        }
    }

    /// Whether the change makes the table larger.
    pub fn adds_key(&self) -> bool {
        matches!(self, Self::Insert(_) | Self::Restore(_))
    }

    /// The revocation that the change makes, if any.
    pub fn revocation(&self, now: Timestamp) -> Option<Arc<Revocation>> {
        match self {
            Self::Remove(entry, reason) => Revocation::new(entry, *reason, now),
            Self::Revoke(revocation) => Some(revocation.clone()),
            _ => None,
        }
    }
}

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

/// The changes that a store makes in one step.
#[derive(Clone, Default)]
pub struct StoreWrites {
    /// What to hold under each name: a key, or else the reason why there is none.
    pub keys: BTreeMap<Name, Result<Arc<KeyEntry>, RemovalReason>>,
    pub revocations: Vec<Arc<Revocation>>,
    /// The revocations that are no longer kept.
    pub dropped: Vec<RevocationId>,
    /// How many keys are new. A store that is full may refuse the writes only if there are any.
    pub added: usize,
    /// Whether an administrator is ending a secret.
    pub ends_secret: bool,
}

impl StoreWrites {
    /// Adds the writes for a change that has passed the editor's check.
    pub fn add(&mut self, change: &TableChange, now: Timestamp) {
        let state = match change {
            TableChange::Insert(entry) | TableChange::Restore(entry) => {
                self.added += 1;
                Some(Ok(entry.clone()))
            }
            TableChange::Replace(_, entry) => Some(Ok(entry.clone())),
            TableChange::Remove(entry, reason) => (!entry.is_context()).then_some(Err(*reason)),
            TableChange::Revoke(_) => None,
        };
        self.keys.extend(state.map(|state| (change.name().clone(), state)));
        self.revocations.extend(change.revocation(now));
        self.ends_secret |= match change {
            TableChange::Replace(old, new) => old.key.owner.root != new.key.owner.root,
            TableChange::Remove(_, reason) => *reason == RemovalReason::Revoked,
            _ => false,
        };
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.revocations.is_empty() && self.dropped.is_empty()
    }
}

/// The changes that the table has and the store lacks.
#[derive(Default)]
pub(super) struct Unsaved {
    /// The reason applies if the table has no key of the name.
    pub(super) names: BTreeMap<Name, RemovalReason>,
    pub(super) revocations: BTreeSet<RevocationId>,
    pub(super) dropped: BTreeSet<RevocationId>,
}
