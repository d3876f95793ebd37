//! Three replicas and their store, the faults that befall them, and who knows what.
//!
//! Start at [`World::inject_fault`] and [`World::check`].

use std::sync::{Arc, Mutex};
use std::time::Duration;

use prometheus::{IntCounter, IntGauge};
use tokio::time::Instant;

use super::model::{Fact, Knowledge, Model};
use super::seeded::{below, millis, pick};
use super::server::{REPLICAS, SimulatedConnection, SimulatedNetwork, StoreData};
use crate::key::table::{KeyEntry, Keyring, StoreKind};
use crate::key::{Algorithm, Key, Secret};
use crate::metrics::StoreMetrics;
use crate::proxy::{Proxy, Rules};
use crate::store::Store;
use crate::store::local::LocalState;
use crate::store::seal::Sealer;
use crate::util::sync::lock;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// A replica and a store that are in touch for this long know all that the other knew. It allows
/// for one command that times out, and one poll.
pub(super) const SYNC_TIME: Duration = Duration::from_millis(1500);

/// The replicas' clocks differ by less than this many seconds.
const MAX_SKEW: usize = 50;

pub(super) struct World {
    pub(super) network: Arc<Mutex<SimulatedNetwork>>,
    pub(super) replicas: [SimulatedReplica; REPLICAS],
    pub(super) model: Model,
    /// The file's key, which every replica has.
    pub(super) file_key: Arc<Key>,
    /// Another key from a file, which is only ever revoked and restored.
    pub(super) spare_key: Arc<Key>,
    /// When the store last stopped, started or lost anything.
    pub(super) store_disturbed_at: Instant,
    snapshots: Vec<StoreData>,
    began: Instant,
    pub(super) trace: Vec<String>,
    pub(super) failure: Option<String>,
}

pub(super) struct SimulatedReplica {
    /// The running process. There is none while it starts.
    pub(super) store: Option<Arc<Store>>,
    pub(super) knowledge: Knowledge,
    /// When the replica last started, or its way to the store last changed.
    pub(super) disturbed_at: Instant,
}

impl World {
    pub(super) fn new() -> Self {
        let began = Instant::now();
        let network = SimulatedNetwork {
            stores: vec![StoreData::default()],
            paths: Default::default(),
            is_down: false,
            is_full: false,
            loses_notices: false,
            clock_zero: began,
            log_len: if below(4) == 0 { 3 } else { 1024 },
        };
        let key = |name: &str| {
            Arc::new(Key::new(&name.parse().unwrap(), Algorithm::DEFAULT, Secret::random(32)))
        };
        let replica =
            |_| SimulatedReplica { store: None, knowledge: Knowledge::new(), disturbed_at: began };
        Self {
            network: Arc::new(Mutex::new(network)),
            replicas: std::array::from_fn(replica),
            model: Model { evicts: below(4) == 0, ..Model::default() },
            file_key: key("file"),
            spare_key: key("spare"),
            store_disturbed_at: began,
            snapshots: vec![StoreData::default()],
            began,
            trace: Vec::new(),
            failure: None,
        }
    }

    pub(super) fn note(&mut self, event: impl std::fmt::Display) {
        self.trace.push(format!("{:6} ms  {event}", self.began.elapsed().as_millis()));
    }

    pub(super) fn fail(&mut self, why: String) {
        self.note(&why);
        self.failure.get_or_insert(why);
    }

    /// Ends a replica's process, and returns the start of a new one with another clock.
    pub(super) fn restart(&mut self, index: usize) -> impl Future<Output = (u32, Store)> + use<> {
        self.note(format_args!("replica {index} starts"));
        self.replicas[index] = SimulatedReplica {
            store: None,
            knowledge: Knowledge::new(),
            disturbed_at: Instant::now(),
        };
        let path = &mut lock(&self.network).paths[index];
        path.break_connection();
        path.process += 1;
        let network = self.network.clone();
        let process = path.process;
        let connector =
            Box::new(SimulatedConnection { network, replica: index, process, breaks: None });

        let keys = [self.file_key.clone()].into_iter().collect();
        let mut rules = Rules { keyring: Keyring::new(keys, Vec::new()), ..Rules::default() };
        if self.model.evicts {
            rules.limits.table.per_identity = 3;
        }
        let began = self.began;
        let at_first = Timestamp(1_800_000_000 + below(MAX_SKEW) as u64);
        let proxy = Arc::new(Proxy::new(rules, StoreKind::Shared));
        let local = LocalState { proxy, clock: Arc::new(move || at_first + began.elapsed()) };
        let counter = || IntCounter::new("count", "help").unwrap();
        let metrics = StoreMetrics {
            up: IntGauge::new("up", "help").unwrap(),
            errors: counter(),
            rejected: counter(),
        };
        async move {
            (
                process,
                Store::open_shared(
                    connector,
                    Sealer::new(&Secret::new(&[7; 32])).unwrap().into(),
                    None,
                    local,
                    &metrics,
                )
                .await
                .unwrap(),
            )
        }
    }

    /// Begins or ends one fault of the store or the network.
    pub(super) fn inject_fault(&mut self) {
        let network = self.network.clone();
        let network = &mut *lock(&network);
        let replica = below(REPLICAS);
        match below(12) {
            _ if network.is_down && below(3) > 0 => {
                self.note("the store is up");
                (network.is_down, self.store_disturbed_at) = (false, Instant::now());
            }
            0..=2 => {
                self.note("the store saves a snapshot");
                self.snapshots.extend(network.stores.last().cloned());
            }
            3 | 4 => {
                let choices = [
                    pick(&self.snapshots),
                    self.snapshots.last().cloned(),
                    network.stores.last().cloned(),
                    None,
                ];
                let kind = below(choices.len());
                network.is_down = below(2) == 0;
                let from =
                    ["an old snapshot", "its last snapshot", "all its data", "nothing"][kind];
                self.note(format_args!(
                    "the store restarts with {from}; down: {}",
                    network.is_down
                ));
                self.replace_store(network, choices[kind].clone().unwrap_or_default());
                network.paths.iter_mut().for_each(|path| path.break_connection());
            }
            5 if network.stores.len() == 1 => {
                self.note("the store is emptied, and keeps its connections");
                self.replace_store(network, StoreData::default());
            }
            5..=7 => self.fail_over(network, replica),
            8 | 9 => {
                let path = &mut network.paths[replica];
                path.is_cut = !path.is_cut && below(2) == 0;
                self.note(format_args!("replica {replica} is cut off: {}", path.is_cut));
                self.replicas[replica].disturbed_at = Instant::now();
            }
            10 => {
                network.is_full = !network.is_full;
                self.note(format_args!("the store is full: {}", network.is_full));
            }
            _ => {
                network.loses_notices = !network.loses_notices;
                self.note(format_args!("notices are lost: {}", network.loses_notices));
            }
        }
    }

    /// Ends every fault.
    pub(super) fn heal(&mut self) {
        self.note("all is healed");
        let network = self.network.clone();
        let network = &mut *lock(&network);
        if network.stores.len() > 1 {
            self.fail_over(network, 0);
        }
        (network.is_down, network.is_full, self.store_disturbed_at) =
            (false, false, Instant::now());
        network.paths.iter_mut().for_each(|path| path.is_cut = false);
    }

    /// Promotes a standby that is behind, and leaves `stays` with the former primary. If there is a
    /// former primary already, this ends it.
    fn fail_over(&mut self, network: &mut SimulatedNetwork, stays: usize) {
        let begins = network.stores.len() == 1;
        if begins {
            network.stores.extend(self.snapshots.last().cloned())
        } else {
            drop(network.stores.remove(0))
        }
        self.note(if begins {
            format!("a standby is promoted, and replica {stays} does not notice")
        } else {
            "the former primary is demoted".into()
        });
        for (index, path) in network.paths.iter_mut().enumerate() {
            if path.store == 0 && !(begins && index == stays) {
                path.break_connection();
                self.replicas[index].disturbed_at = Instant::now();
            }
            path.store = usize::from(begins && index != stays);
        }
        self.note_loss(network);
    }

    fn replace_store(&mut self, network: &mut SimulatedNetwork, data: StoreData) {
        network.stores = vec![data];
        network.paths.iter_mut().for_each(|path| path.store = 0);
        self.note_loss(network);
    }

    fn note_loss(&mut self, network: &mut SimulatedNetwork) {
        // The next server's clock can be behind, so that it uses the IDs of lost entries again.
        network.clock_zero =
            self.began + if below(2) == 0 { millis(60_000) } else { Duration::ZERO };
        self.model.may_have_missed_loss |= network.log_len < 1024;
        self.store_disturbed_at = Instant::now();
    }

    /// Since when a replica has been in touch with an undisturbed store, if it is.
    pub(super) fn calm_since(&self, index: usize) -> Option<Instant> {
        let network = lock(&self.network);
        let replica = &self.replicas[index];
        let is_in_touch =
            !network.is_down && !network.paths[index].is_cut && replica.store.is_some();
        is_in_touch.then(|| replica.disturbed_at.max(self.store_disturbed_at))
    }

    /// Runs `with` on what the model holds a replica's store to know.
    pub(super) fn store_knowledge<T>(
        &self,
        index: usize,
        with: impl FnOnce(&mut Knowledge) -> T,
    ) -> T {
        let network = &mut *lock(&self.network);
        with(&mut network.stores[network.paths[index].store].knowledge)
    }

    /// Passes on the facts that have had time to spread, and checks each replica by what it knows.
    pub(super) fn check(&mut self) {
        let now = Instant::now();
        for index in 0..REPLICAS {
            if self.calm_since(index).is_some_and(|since| since + SYNC_TIME <= now) {
                let mut own = std::mem::take(&mut self.replicas[index].knowledge);
                self.store_knowledge(index, |stored| {
                    teach(stored, &own, now - SYNC_TIME);
                    teach(&mut own, stored, now - SYNC_TIME);
                });
                self.replicas[index].knowledge = own;
            }
            let SimulatedReplica { store: Some(store), knowledge, .. } = &self.replicas[index]
            else {
                continue;
            };
            let revoked = &store.local.proxy.table.revoked;
            let is_refused = |entry: Option<&KeyEntry>| match entry {
                Some(entry) => {
                    find(store, &entry.key.name).is_none_or(|it| it.version.id != entry.version.id)
                        || revoked.of_key(&entry.key).is_some()
                }
                None => revoked.of_key(&self.spare_key).is_some(),
            };
            let keys = self.model.check(knowledge, |entry| find(store, &entry.key.name));
            if let Err(why) =
                keys.and(self.model.check_orders(knowledge, &orders(store), is_refused))
            {
                self.fail(format!("at replica {index}, {why}"));
            }
        }
    }

    /// Checks that all replicas accept the same secrets, of those that do not expire.
    pub(super) fn check_convergence(&mut self) {
        let accepted = |replica: &SimulatedReplica| {
            let entries = replica.store.iter().flat_map(|store| valid_keys(store));
            let lasting = entries.filter(|entry| entry.expiration == Timestamp::NEVER);
            lasting.flat_map(|entry| self.model.accepted_by(&entry)).collect::<Vec<_>>()
        };
        let accepted = self.replicas.each_ref().map(accepted);
        if accepted.iter().any(|secrets| *secrets != accepted[0]) {
            self.fail(format!("the replicas differ: they accept the secrets {accepted:?}"));
        }
        let orders = self.replicas.each_ref().map(|replica| replica.store.as_deref().map(orders));
        if orders.iter().any(|ids| *ids != orders[0]) {
            self.fail(format!("the replicas differ: they apply the orders {orders:x?}"));
        }
    }
}

/// Adds the facts about keys that `from` has known since `time`.
pub(super) fn teach(to: &mut Knowledge, from: &Knowledge, time: Instant) {
    for (&fact, _) in
        from.iter().filter(|&(fact, &since)| since <= time && !matches!(fact, Fact::Applied(_)))
    {
        to.entry(fact).or_insert_with(Instant::now);
    }
}

fn find(store: &Store, name: &Name) -> Option<Arc<KeyEntry>> {
    let proxy = &store.local.proxy;
    proxy.table.find(name, &proxy.rules().keyring, store.local.now()).ok()
}

/// A replica's valid keys, in the order of their names.
pub(super) fn valid_keys(store: &Store) -> Vec<Arc<KeyEntry>> {
    let mut entries = store.local.proxy.table.entries();
    entries.retain(|entry| find(store, &entry.key.name).is_some());
    entries.sort_by(|a, b| a.key.name.cmp(&b.key.name));
    entries
}

/// The IDs of the orders that are in force at a replica.
fn orders(store: &Store) -> Vec<u64> {
    store.local.proxy.table.revoked.all().iter().map(|order| order.id).collect()
}
