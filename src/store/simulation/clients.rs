//! What administrators and DNS clients ask of the replicas. Start at [`SimulatedClient::act`].

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::TryFutureExt;
use tokio::time::{Instant, sleep};

use super::model::{Fact, ModelOrder, ModelSecret};
use super::seeded::{below, millis, pick};
use super::world::{SYNC_TIME, World, teach, valid_keys};
use crate::key::table::{Agreement, KeyEntry, KeyOrigin, RevokedKey, RevokedSecrets, TableChange};
use crate::key::{Algorithm, Key, KeyMaterial, KeyOwner, RemovalReason, Secret};
use crate::proxy::replay::{ReplayKey, ReplayStatus};
use crate::store::{CommitResult, Store};
use crate::util::random;
use crate::util::share::Party;
use crate::util::sync::lock;
use crate::util::time::Timestamp;
use crate::wire::{Flags, Mode, Name};

/// A signed update, and each process that has applied it.
pub(super) struct SignedUpdate {
    key: ReplayKey,
    applied_by: Vec<(usize, Arc<Store>)>,
}

/// One request to one replica.
pub(super) struct SimulatedClient {
    pub(super) world: Arc<Mutex<World>>,
    pub(super) updates: Arc<Mutex<Vec<SignedUpdate>>>,
    pub(super) replica: usize,
    pub(super) store: Arc<Store>,
    pub(super) began: Instant,
}

impl SimulatedClient {
    pub(super) async fn act(self) {
        let keys = valid_keys(&self.store);
        let (negotiated, api_keys): (Vec<_>, Vec<_>) =
            keys.iter().cloned().partition(|key| key.agreement().is_some());
        match (below(21), pick(&keys), pick(&api_keys), pick(&negotiated)) {
            (0..=2, Some(key), ..) => self.remove(key, RemovalReason::Revoked).await,
            (3..=5, _, Some(key), _) => self.rotate(key).await,
            (6, _, _, Some(key)) => self.remove(key, RemovalReason::Deleted).await,
            (7..=9, parent, ..) => self.negotiate(parent.filter(|_| below(4) > 0)).await,
            (10, ..) => self.refresh().await,
            (11..=13, ..) => self.update().await,
            (14 | 15, key, ..) => self.stop(key.filter(|_| below(3) > 0)).await,
            (17 | 18, _, Some(key), _) => self.edit(key).await,
            (16, ..) => self.restore().await,
            _ => self.create().await,
        }
    }

    async fn create(&self) {
        let name = any_name("api", 3);
        let key = Key::with_owner(KeyOwner::for_api_key(&name), &name, material());
        let origin = KeyOrigin::Api { rights: Default::default(), old_secrets: Vec::new() };
        let entry = KeyEntry::new(key, [self.store.local.now(), Timestamp::NEVER], origin);
        self.make(TableChange::Insert(entry.clone()), entry, None, None).await
    }

    async fn rotate(&self, old: Arc<KeyEntry>) {
        let overlap = Duration::from_secs(3600 * below(2) as u64);
        let new = old.rotate(overlap, self.store.local.now()).unwrap();
        let ended = overlap.is_zero().then(|| old.clone());
        self.make(TableChange::Replace(old, new.clone()), new, None, ended).await
    }

    async fn edit(&self, old: Arc<KeyEntry>) {
        let new = old.edit([].into(), Timestamp::NEVER).unwrap();
        let fact = Fact::Edited(new.version.id, new.version.edit.count);
        self.commit(TableChange::Replace(old, new), fact).await;
    }

    async fn negotiate(&self, parent: Option<Arc<KeyEntry>>) {
        let signer = parent
            .as_ref()
            .map_or_else(|| lock(&self.world).file_key.clone(), |parent| parent.key.clone());
        let key = Key::with_owner(signer.owner.derive_owner(), &any_name("n", 24), material());
        let agreement = Agreement {
            mode: Mode::ECDH,
            remote: Ipv4Addr::LOCALHOST.into(),
            gateway: None,
            lineage: parent
                .as_ref()
                .map(|parent| parent.lineage_of_successor())
                .unwrap_or_default(),
            made_at: self.store.local.now(),
            request: [0; 20],
            data: [].into(),
            server_key: [].into(),
            old_secrets: Vec::new(),
        };
        let now = self.store.local.now();
        let expiration = if below(8) == 0 { now + millis(30_000) } else { Timestamp::NEVER };
        let entry = KeyEntry::new(key, [now, expiration], KeyOrigin::Negotiated(agreement));
        self.make(TableChange::Insert(entry.clone()), entry, parent, None).await
    }

    /// Commits a change that makes the secret of `entry`, and ends all secrets of `ended`.
    async fn make(
        &self,
        change: TableChange,
        entry: Arc<KeyEntry>,
        parent: Option<Arc<KeyEntry>>,
        ended: Option<Arc<KeyEntry>>,
    ) {
        let id = {
            let world = &mut *lock(&self.world);
            let gone = |fact: &Fact| match *fact {
                Fact::Revoked(id) | Fact::Deleted(id) => Some(id),
                _ => None,
            };
            world.model.secrets.push(ModelSecret {
                entry,
                parent: parent.map(|parent| world.model.id_of(&parent).unwrap()),
                ends: ended.map(|ended| world.model.accepted_by(&ended)).unwrap_or_default(),
                follows: world.replicas[self.replica].knowledge.keys().filter_map(gone).collect(),
                is_refused: false,
            });
            world.model.secrets.len() - 1
        };
        let is_refused = self.commit(change, Fact::Made(id)).await;
        lock(&self.world).model.secrets[id].is_refused = is_refused;
    }

    async fn remove(&self, entry: Arc<KeyEntry>, reason: RemovalReason) {
        let id = entry.version.id;
        let fact =
            if reason == RemovalReason::Revoked { Fact::Revoked(id) } else { Fact::Deleted(id) };
        lock(&self.world).model.attempts.push(fact);
        self.commit(TableChange::Remove(entry, reason), fact).await;
    }

    /// Revokes `entry` as `keys revoke` does or, without one, a key from a file.
    async fn stop(&self, entry: Option<Arc<KeyEntry>>) {
        let mut secrets = RevokedSecrets::default();
        let key =
            entry.as_ref().map_or_else(|| lock(&self.world).spare_key.clone(), |it| it.key.clone());
        match &entry {
            Some(entry) => secrets.add_entry(entry),
            None => secrets.add_key(&key, &[]),
        }
        let order = RevokedKey {
            id: u64::from_ne_bytes(random::bytes()),
            name: key.name.clone(),
            holder: key.owner.identity.clone(),
            secrets: Some(secrets),
            at: self.store.local.now(),
            reason: None,
            token: "token".into(),
            is_restored: false,
        };
        let fact = {
            let model = &mut lock(&self.world).model;
            let secrets = entry.as_ref().map(|entry| model.accepted_by(entry)).unwrap_or_default();
            model.orders.push(ModelOrder { id: order.id, secrets, is_for_file: entry.is_none() });
            Fact::Stopped(model.orders.len() - 1)
        };
        let revoke = self.store.revoke(order).map_ok(Ok);
        self.ask(&key.name, fact, false, revoke).await;
    }

    async fn restore(&self) {
        let Some(order) = pick(&self.store.local.proxy.table.revoked.all()) else { return };
        let fact = {
            let model = &mut lock(&self.world).model;
            let index = model.orders.iter().position(|it| it.id == order.id).unwrap();
            model.attempts.push(Fact::Restored(index));
            Fact::Restored(index)
        };
        self.ask(&order.name, fact, false, self.store.restore(&order).map_ok(Ok)).await;
    }

    /// Returns whether the table refused the change.
    async fn commit(&self, change: TableChange, fact: Fact) -> bool {
        self.ask(&change.name().clone(), fact, change.adds_key(), self.store.commit(change)).await
    }

    /// Awaits `request`, which makes `fact` true of the key `name`. Returns whether the table refused it.
    async fn ask(
        &self,
        name: &Name,
        fact: Fact,
        may_fail: bool,
        request: impl Future<Output = CommitResult>,
    ) -> bool {
        let what = format!("replica {}: {name} {fact:x?}", self.replica);
        lock(&self.world).note(format_args!("{what} is asked for"));
        let result = request.await;
        let world = &mut *lock(&self.world);
        match &result {
            _ if !self.is_running(world) => return false,
            Ok(Ok(())) => self.acknowledge(world, fact),
            Err(error) if !may_fail && self.was_calm(world, SYNC_TIME) => {
                world.fail(format!("a revocation does not get through: {error}"))
            }
            _ => {}
        }
        world.note(format_args!("{what} ends with {:?}", result.as_ref().map(Result::is_ok)));
        matches!(result, Ok(Err(_)))
    }

    /// A replica that says that it has caught up must know all that its store knew.
    async fn refresh(&self) {
        let result = self.store.refresh().await;
        let world = &mut *lock(&self.world);
        let disturbed_at = world.replicas[self.replica].disturbed_at.max(world.store_disturbed_at);
        if result.is_ok() && self.is_running(world) && disturbed_at < self.began {
            let stored = world.store_knowledge(self.replica, |stored| stored.clone());
            teach(
                &mut world.replicas[self.replica].knowledge,
                &stored,
                self.began - Duration::from_millis(1),
            );
            world.note(format_args!("replica {} has caught up", self.replica));
            world.check();
        }
    }

    /// Sends a new update, or a copy of an earlier one.
    async fn update(&self) {
        let (index, key) = {
            let mut updates = lock(&self.updates);
            if updates.is_empty() || below(4) == 0 {
                let until = self.store.local.now() + Duration::from_secs([8, 305][below(2)]);
                updates.push(SignedUpdate {
                    key: ReplayKey { until, id: random::bytes() },
                    applied_by: Vec::new(),
                });
            }
            let index = updates.len() - 1 - below(updates.len().min(2));
            (index, updates[index].key)
        };
        let local = &self.store.local;
        // The last seconds of an entry are its margin, in which the signature is already too old.
        if local.now() > key.until - Duration::from_secs(5)
            || local.proxy.replay_cache.check(key, None, Party::verified(0), 1000, local.now())
                != ReplayStatus::New
            || self.store.claim_update(key).await != ReplayStatus::New
            || !self.is_running(&lock(&self.world))
        {
            return;
        }
        self.apply_update(index);
        sleep(millis([20, 3000][below(2)])).await;
        self.store.record_answer(key, Some(Flags::QR)).unwrap().await;
    }

    fn apply_update(&self, index: usize) {
        let world = &mut *lock(&self.world);
        let updates = &mut *lock(&self.updates);
        let update = &mut updates[index];
        let fact = Fact::Applied(index);
        world.note(format_args!("replica {} applies update {index}", self.replica));
        let is_in_touch = |replica: usize| {
            world.calm_since(replica).is_some()
                && world.replicas[replica].disturbed_at + SYNC_TIME <= self.began
        };
        let remembers = |(replica, store): &(usize, Arc<Store>)| {
            let paths = lock(&world.network).paths.each_ref().map(|path| path.store);
            world.replicas[*replica]
                .store
                .as_ref()
                .is_some_and(|running| Arc::ptr_eq(running, store))
                && is_in_touch(*replica)
                && paths[*replica] == paths[self.replica]
                && store.local.now() <= update.key.until
        };
        let reaches_store =
            is_in_touch(self.replica) && self.was_calm(world, Duration::from_millis(20));
        let is_known = world.store_knowledge(self.replica, |stored| stored.contains_key(&fact))
            || update.applied_by.iter().any(remembers);
        if reaches_store && is_known {
            world.fail(format!("update {index} is applied twice"));
        }
        if reaches_store {
            self.acknowledge(world, fact);
        }
        update.applied_by.push((self.replica, self.store.clone()));
    }

    fn acknowledge(&self, world: &mut World, fact: Fact) {
        world.replicas[self.replica].knowledge.insert(fact, Instant::now());
        if self.was_calm(world, Duration::ZERO) {
            world.store_knowledge(self.replica, |stored| stored.insert(fact, Instant::now()));
        }
    }

    /// Whether nothing has disturbed this request, or the time of `before` up to it.
    fn was_calm(&self, world: &World, before: Duration) -> bool {
        world.calm_since(self.replica).is_some_and(|since| since + before < self.began)
    }

    fn is_running(&self, world: &World) -> bool {
        world.replicas[self.replica]
            .store
            .as_ref()
            .is_some_and(|store| Arc::ptr_eq(store, &self.store))
    }
}

fn material() -> KeyMaterial {
    KeyMaterial::hmac(Algorithm::DEFAULT, Secret::random(32))
}

/// One of `count` names. There are few, so that keys often meet under one.
fn any_name(prefix: &str, count: usize) -> Name {
    format!("{prefix}{}", below(count)).parse().unwrap()
}
