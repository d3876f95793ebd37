//! What replicas share: the changes to their keys, and the updates that they have seen.

use std::collections::BTreeMap;

use super::replica::Replica;
use super::tsig::TestKey;
use crate::key::table::{ApiKeyRights, Conflict, KeyEntry, KeyOrigin, StoreWrites, TableChange};
use crate::key::{Algorithm, Key, KeyMaterial, KeyOwner, Secret};
use crate::policy::GrantSpec;
use crate::proxy::ReplayCheck;
use crate::proxy::replay::{EarlierCopy, ReplayKey, ReplayStatus};
use crate::util::time::Timestamp;
use crate::wire::Flags;

/// A store in memory. It pushes nothing, so a replica is behind until it asks.
#[derive(Default)]
pub struct MemoryStore {
    pub is_down: bool,
    changes: Vec<TableChange>,
    /// Each update that a replica has forwarded.
    updates: BTreeMap<ReplayKey, EarlierCopy>,
}

impl MemoryStore {
    /// Gives `replica` the changes that it lacks.
    pub fn refresh(&self, replica: &mut Replica, now: Timestamp) {
        if self.is_down {
            return;
        }
        let rules = replica.proxy.rules();
        let mut editor = replica.proxy.table.edit(&rules.keyring, now);
        for change in &self.changes[replica.changes_seen..] {
            let mut writes = StoreWrites::default();
            writes.add(change, now);
            writes
                .revocations
                .into_iter()
                .for_each(|revocation| editor.merge_stored_revocation(revocation));
            writes.keys.values().flatten().for_each(|entry| editor.merge_stored(entry));
        }
        replica.changes_seen = self.changes.len();
    }

    /// Returns whether the store took the change, and within that whether the table did.
    pub fn commit(
        &mut self,
        replica: &mut Replica,
        change: &TableChange,
        now: Timestamp,
    ) -> Result<Result<(), Conflict>, &'static str> {
        if self.is_down {
            return Err("the store is down");
        }
        self.refresh(replica, now);
        let result =
            replica.proxy.table.edit(&replica.proxy.rules().keyring, now).check_and_apply(change);
        self.changes.extend(result.is_ok().then(|| change.clone()));
        replica.changes_seen = self.changes.len();
        Ok(result)
    }

    /// Asks the replica's own replay cache, and then the shared one.
    pub fn check_replay(
        &mut self,
        replica: &Replica,
        check: &mut ReplayCheck,
        now: Timestamp,
    ) -> ReplayStatus {
        let status = check.look_up(&replica.proxy, now);
        if status != ReplayStatus::New || !self.is_reached_by(replica) {
            return status;
        }
        let key = check.key;
        let own = &replica.proxy.replay_cache;
        let Some(&earlier) = self.updates.get(&key) else {
            self.updates.insert(key, own.get(key).unwrap());
            return ReplayStatus::New;
        };
        own.record_copy(key, earlier);
        ReplayStatus::Seen(earlier)
    }

    pub fn record_answer(&mut self, replica: &Replica, key: ReplayKey, answer: Option<Flags>) {
        replica.proxy.replay_cache.record_answer(key, answer);
        match replica.proxy.replay_cache.get(key) {
            _ if !self.is_reached_by(replica) => None,
            Some(copy) => self.updates.insert(key, copy),
            None => self.updates.remove(&key),
        };
    }

    fn is_reached_by(&self, replica: &Replica) -> bool {
        replica.proxy.table.is_shared() && !self.is_down
    }
}

/// The change that adds `key` as an API key that never expires.
pub fn new_api_key(key: &TestKey, grant: &GrantSpec, now: Timestamp) -> TableChange {
    let name = key.name.parse().unwrap();
    let material = KeyMaterial::hmac(Algorithm::DEFAULT, Secret::new(&key.secret));
    let key = Key::with_owner(KeyOwner::for_api_key(&name), &name, material);
    let grants = [grant.parse().unwrap()].into();
    let rights = ApiKeyRights { grants, ..ApiKeyRights::default() };
    let origin = KeyOrigin::Api { rights, old_secrets: Vec::new() };
    TableChange::Insert(KeyEntry::new(key, [now, Timestamp::NEVER], origin))
}
