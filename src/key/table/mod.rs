//! The key table: a [`Keyring`] from files, and a [`KeyTable`] of the keys made at run time.
//!
//! Finding a valid key takes no lock. Validity is checked at each use, so nothing depends on when
//! [`KeyTable::sweep`] reaches a key.
//!
//! Start at [`KeyTable::find`] for reading, and at [`TableEditor`] for changes.

mod editor;
mod entry;
mod history;
mod keyring;
mod lineage;
mod occupancy;
mod old_secrets;
mod revocations;
mod revoked_keys;
mod shared_use;
#[cfg(test)]
mod tests;
mod writes;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use foldhash::fast::RandomState;

use self::editor::EditorState;
pub use self::editor::TableEditor;
pub use self::entry::{
    Agreement, ApiKeyRights, EditStamp, KeyEntry, KeyOrigin, KeyVersion, Ownership, ReplacedKey,
};
use self::history::RemovalHistory;
pub use self::history::RemovedKey;
pub use self::keyring::Keyring;
pub use self::lineage::{Lineage, Successors};
pub use self::occupancy::TableLimits;
pub use self::old_secrets::OldSecret;
pub use self::revocations::{Revocation, RevocationId, RevocationScope};
pub use self::revoked_keys::{RevokedKey, RevokedKeys, RevokedSecrets};
use self::shared_use::SharedUse;
pub use self::writes::{Conflict, StoreWrites, TableChange};
use crate::key::{KeyOwner, RemovalReason, RootCredential, RootKind};
use crate::policy::Identity;
use crate::util::rate::LogLimiter;
use crate::util::sync::lock;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// The keys made at run time: negotiated keys, GSS contexts, and keys issued by the admin API.
pub struct KeyTable {
    /// The revoked keys of every kind, including those from files and the server's own.
    pub revoked: RevokedKeys,
    entries: papaya::HashMap<Name, Arc<KeyEntry>, RandomState>,
    /// An index of the API keys by root credential, with one root for each current or old secret.
    api_keys: papaya::HashMap<RootCredential, Arc<KeyEntry>, RandomState>,
    /// The successors of revoked keys, as the depth below which they begin for each ancestor.
    revoked_successors: papaya::HashMap<u64, u32, RandomState>,
    /// The editors' bookkeeping. Its lock is held for every change to the maps.
    state: Mutex<EditorState>,
    history: RemovalHistory,
    /// The rank that the next key to be used gets.
    next_rank: AtomicU64,
    store_kind: StoreKind,
    conflict_log: LogLimiter,
}

/// Which kind of store, if any, keeps the table's keys.
#[derive(Clone, Copy, PartialEq)]
pub enum StoreKind {
    None,
    /// The store is a file that only this process writes to.
    Embedded,
    /// The table is one replica's copy of a store that several write to.
    Shared,
}

impl KeyTable {
    pub fn new(limits: TableLimits, store_kind: StoreKind) -> Self {
        let mut state = EditorState::default();
        state.occupancy.limits = limits;
        Self {
            revoked: RevokedKeys::default(),
            entries: papaya::HashMap::default(),
            api_keys: papaya::HashMap::default(),
            revoked_successors: papaya::HashMap::default(),
            state: Mutex::new(state),
            history: RemovalHistory::new(),
            next_rank: AtomicU64::new(0),
            store_kind,
            conflict_log: LogLimiter::default(),
        }
    }

    pub fn is_shared(&self) -> bool {
        self.store_kind == StoreKind::Shared
    }

    /// Puts new limits in force. A table that is over one shrinks as keys are added or expire.
    pub fn set_limits(&self, limits: TableLimits) {
        lock(&self.state).occupancy.limits = limits;
    }

    /// Returns the valid entry of this name. The error says why the key was removed, if that is
    /// known.
    pub fn find(
        &self,
        name: &Name,
        keyring: &Keyring,
        now: Timestamp,
    ) -> Result<Arc<KeyEntry>, Option<RemovalReason>> {
        let Some(entry) = self.get(name) else {
            return Err(self.history.last_removal(name).map(|(reason, _)| reason));
        };
        match self.invalid_reason(&entry, keyring, now) {
            None => Ok(entry),
            reason => Err(reason),
        }
    }

    /// The entry of this name, valid or not.
    pub fn get(&self, name: &Name) -> Option<Arc<KeyEntry>> {
        self.entries.pin().get(name).cloned()
    }

    /// Whose the latest key of this name is or was, if any record of it is left. After a restart,
    /// only the keys that were deleted or revoked have such a record.
    pub fn ownership(&self, name: &Name) -> Option<Ownership> {
        if let Some(entry) = self.get(name) {
            return Some(entry.ownership());
        }
        if let Some((_, ownership)) = self.history.last_removal(name) {
            return Some(ownership);
        }
        let holder = lock(&self.state).revocations.key_holder(name)?.clone();
        Some(Ownership { holder, since: Timestamp::default() })
    }

    /// The entry of this name, unless it is a GSS context.
    fn get_storable(&self, name: &Name) -> Option<Arc<KeyEntry>> {
        self.get(name).filter(|entry| !entry.is_context())
    }

    /// Every revocation that is kept.
    pub fn revocations(&self) -> Vec<Arc<Revocation>> {
        lock(&self.state).revocations.iter().cloned().collect()
    }

    /// The revocations that end what is left of earlier negotiated keys of this name: their valid
    /// successors, and a key that is only waiting for this replica to get its root. Keys that fail
    /// `in_scope` are not looked at.
    pub fn revocations_for_earlier_keys(
        &self,
        name: &Name,
        in_scope: impl Fn(&KeyEntry) -> bool,
        keyring: &Keyring,
        now: Timestamp,
    ) -> Vec<Arc<Revocation>> {
        let is_valid = |entry: &KeyEntry| self.is_valid(entry, keyring, now);
        let present = self.get(name);
        // A lineage lists only a key's first ancestors, so a later ancestor cannot be found there by
        // name. The last key of this name is therefore also taken from the table or the history.
        let last = match &present {
            Some(entry) if is_valid(entry) => None,
            Some(entry) => entry.successors().map(|all| (entry.version.id, all)),
            None => self.history.get(name).and_then(|old| Some((old.id, old.successors?))),
        };
        let digest = lineage::name_digest(name);
        let mut ended = BTreeMap::new();
        for entry in self.entries.pin().values().filter(|entry| is_valid(entry)) {
            let Some(Agreement { lineage, .. }) = entry.agreement() else { continue };
            if !in_scope(entry) {
                continue;
            }
            ended.extend(lineage.successors_by_name(digest).map(|all| (all.ancestor, all)));
            ended.extend(last.filter(|(_, all)| all.includes(lineage)));
        }
        if let Some(entry) = present {
            if in_scope(&entry) && self.awaits_root(&entry, keyring, now) {
                ended.extend(last);
            }
            if is_valid(&entry) {
                ended.remove(&entry.version.id);
            }
        }
        let revocation = |(key_id, successors)| {
            let scope = RevocationScope::Permanent { successors: Some(successors) };
            let name = name.clone();
            Arc::new(Revocation { name, key_id, at: now, query: None, scope, key_holder: None })
        };
        ended.into_iter().map(revocation).collect()
    }

    /// Joins `entry` with the table's own version of that key, if it has one.
    pub fn merged(&self, entry: &Arc<KeyEntry>) -> Arc<KeyEntry> {
        let ours = self.get(&entry.key.name).filter(|ours| ours.is_same_key(entry));
        ours.map_or_else(|| entry.clone(), |ours| ours.merge(entry))
    }

    /// Every entry, valid or not, in no order.
    pub fn entries(&self) -> Vec<Arc<KeyEntry>> {
        self.entries.pin().values().cloned().collect()
    }

    /// How many secrets the API keys have, which is at least one each.
    pub fn api_secret_count(&self) -> usize {
        self.api_keys.len()
    }

    /// Returns up to `count` API keys that expire first among those that pass `is_meant`, in no order.
    pub fn expiring(
        &self,
        count: usize,
        is_meant: impl Fn(&KeyEntry) -> bool,
    ) -> Vec<Arc<KeyEntry>> {
        let api_keys = self.api_keys.pin();
        let current = api_keys.iter().filter(|(root, entry)| {
            **root == entry.key.owner.root
                && entry.expiration != Timestamp::NEVER
                && is_meant(entry)
        });
        let mut entries: Vec<_> = current.map(|(_, entry)| entry).collect();
        if entries.len() > count {
            entries.select_nth_unstable_by_key(count, |entry| entry.expiration);
        }
        entries.into_iter().take(count).cloned().collect()
    }

    /// The API key whose current or old secret is `root`.
    fn api_key(&self, root: RootCredential) -> Option<Arc<KeyEntry>> {
        if root.kind == RootKind::Api { self.api_keys.pin().get(&root).cloned() } else { None }
    }

    /// The API key whose grants `owner` has. A key that a gateway got with a host's identity does
    /// not have the gateway's grants.
    pub fn api_key_of(&self, owner: &KeyOwner) -> Option<Arc<KeyEntry>> {
        self.api_key(owner.root).filter(|api_key| api_key.key.owner.identity == owner.identity)
    }

    /// When `root` and all keys that descend from it stop being valid, or `None` if it is unknown.
    pub fn root_expiration(&self, root: RootCredential, keyring: &Keyring) -> Option<Timestamp> {
        match root.kind {
            RootKind::File | RootKind::Signer | RootKind::Keytab | RootKind::Issuer => {
                keyring.root_expiration(root)
            }
            RootKind::Api => {
                self.api_key(root)?.roots().find(|(own, _)| *own == root).map(|(_, end)| end)
            }
        }
    }

    fn is_valid(&self, entry: &KeyEntry, keyring: &Keyring, now: Timestamp) -> bool {
        self.invalid_reason(entry, keyring, now).is_none()
    }

    /// Why `entry` is no longer valid, or `None` if it still is.
    pub fn invalid_reason(
        &self,
        entry: &KeyEntry,
        keyring: &Keyring,
        now: Timestamp,
    ) -> Option<RemovalReason> {
        let owner = &entry.key.owner;
        let orphaned =
            || owner.is_negotiated && self.root_expiration(owner.root, keyring) < Some(now);
        if now > entry.expiration {
            return Some(RemovalReason::Expired);
        }
        (orphaned() || self.has_revoked_ancestor(entry) || self.revoked.has_ancestor_of(entry))
            .then_some(RemovalReason::Revoked)
    }

    /// Whether `entry` descends from a credential that this replica lacks, and that another replica's
    /// files may have.
    fn awaits_root(&self, entry: &KeyEntry, keyring: &Keyring, now: Timestamp) -> bool {
        let root = entry.key.owner.root;
        self.is_shared()
            && root.kind != RootKind::Api
            && now <= entry.expiration
            && keyring.root_expiration(root).is_none()
    }

    fn has_revoked_ancestor(&self, entry: &KeyEntry) -> bool {
        let depth_for = |ancestor| self.revoked_successors.pin().get(&ancestor).copied();
        entry.agreement().is_some_and(|agreed| agreed.lineage.is_among(depth_for))
    }

    /// Whether the TKEY query with this digest has set a secret that was removed since.
    pub fn has_removed_key_from(&self, request: &[u8; 20]) -> bool {
        self.history.has_removed_key_from(request)
    }

    /// Makes `entry` the most recently used.
    pub fn touch(&self, entry: &KeyEntry) {
        entry.rank.store(self.next_rank.fetch_add(1, Ordering::Relaxed), Ordering::Relaxed);
    }

    /// Notes that another replica has just seen the key of this name in use.
    pub fn touch_from_elsewhere(&self, name: &Name, now: Timestamp) {
        if let Some(entry) = self.get(name) {
            self.touch(&entry);
            entry.shared_use.note_heard(now);
        }
    }

    /// Takes one evicted or revoked key of this client that the client has not been told of yet.
    pub fn take_unannounced(
        &self,
        identity: &Identity,
        address: IpAddr,
        now: Timestamp,
    ) -> Option<Arc<RemovedKey>> {
        self.history.take_unannounced(identity, address, now)
    }

    /// Locks the table for changes. Other editors wait until this one is dropped, but readers never
    /// do.
    pub fn edit<'a>(&'a self, keyring: &'a Keyring, now: Timestamp) -> TableEditor<'a> {
        TableEditor { table: self, state: lock(&self.state), keyring, now }
    }

    /// Removes the keys that have expired or lost their root, if any may have.
    pub fn sweep(&self, keyring: &Keyring, now: Timestamp) {
        self.history.sweep(now);
        let Some(ended) = self.edit(keyring, now).begin_sweep() else { return };
        for entries in self.entries().chunks(256) {
            self.edit(keyring, now).sweep(entries, &ended);
        }
    }
}
