//! Keeps the keys that are made at run time. Every change to such a key comes through here.
//!
//! Start at [`Store::open`] and [`Store::commit`].

mod backup;
mod commands;
mod connect;
mod connection;
mod embedded;
mod fitness;
mod local;
mod overlaps;
mod reading;
mod record;
mod replay;
mod replicated;
mod resolver;
mod revoked_copy;
mod seal;
#[cfg(test)]
mod simulation;
mod usage;
mod writer;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};

pub use self::backup::{Backup, ImportReport};
use self::commands::RedisConnector;
pub use self::connect::RedisSettings;
use self::connection::StoreConnector;
use self::embedded::EmbeddedStore;
pub use self::embedded::FILE;
pub use self::fitness::RedisFitness;
use self::local::LocalState;
use self::replay::SharedReplayCache;
use self::replicated::ReplicatedStore;
use self::revoked_copy::RevokedCopy;
use self::seal::Sealer;
pub use self::usage::{UsageRecords, UsageStore};
use self::writer::{Backend, SharedWriterState, StoreWriter, WriteRequest};
use crate::key::table::{Conflict, RevokedKey, TableChange};
use crate::metrics::StoreMetrics;
use crate::proxy::Proxy;
use crate::proxy::replay::{EarlierCopy, ReplayKey, ReplayStatus};
use crate::util::rate::TokenBucket;
use crate::util::time::Timestamp;
use crate::wire::Flags;

/// After a burst, requests can make the proxy read the store's changes only this often.
const REFRESH_INTERVAL: Duration = Duration::from_millis(20);
const REFRESH_BURST: u32 = 32;

/// Which store keeps the keys, if any.
#[derive(Clone, Debug, PartialEq)]
pub enum StoreSettings {
    /// Negotiated keys last as long as the process, and none can be issued.
    Memory,
    /// The keys are in a redb file in this folder.
    Embedded(PathBuf),
    /// The keys are in Redis or Valkey, which several replicas share. The folder has this
    /// replica's copy of what is revoked.
    Shared { redis: Box<RedisSettings>, state_dir: Option<PathBuf> },
}

impl StoreSettings {
    pub fn redis(&self) -> Option<&RedisSettings> {
        match self {
            Self::Memory | Self::Embedded(_) => None,
            Self::Shared { redis, .. } => Some(redis),
        }
    }

    pub fn state_dir(&self) -> Option<&Path> {
        match self {
            Self::Memory => None,
            Self::Embedded(folder) => Some(folder),
            Self::Shared { state_dir, .. } => state_dir.as_deref(),
        }
    }
}

/// The result of a commit. The outer error is the store's, and the inner one is the key table's.
pub type CommitResult = Result<Result<(), Conflict>, Error>;

/// The handle through which keys are changed. A background task does the reading and writing.
pub struct Store {
    local: LocalState,
    /// The queue of the [`StoreWriter`]. There is none if nothing is stored.
    jobs: Option<mpsc::Sender<WriteRequest>>,
    writer: Arc<SharedWriterState>,
    /// The replay cache of a shared store. No other store has one.
    replay_cache: Option<Arc<SharedReplayCache>>,
    refreshes: Mutex<RefreshState>,
}

/// Limits how often requests can make the proxy read the store.
struct RefreshState {
    last_began: Instant,
    rate: TokenBucket,
}

impl Store {
    /// Opens the store, and fills the key table from it. A Redis that cannot be reached yet is not
    /// an error, so that the proxy can serve the other keys meanwhile.
    pub async fn open(
        settings: &StoreSettings,
        proxy: Arc<Proxy>,
        metrics: &StoreMetrics,
    ) -> Result<Self, Error> {
        let local = LocalState { proxy, clock: Arc::new(Timestamp::now) };
        match settings {
            StoreSettings::Memory => {
                metrics.up.set(1);
                Ok(Self::in_memory(local))
            }
            StoreSettings::Embedded(folder) => {
                let backend = Backend::Embedded(EmbeddedStore::create(folder)?);
                Self::in_memory(local).start(backend, None, metrics).await
            }
            StoreSettings::Shared { redis, state_dir } => {
                let connector = Box::new(RedisConnector::new(redis));
                let sealer = Arc::new(Sealer::new(&redis.encryption_key)?);
                let load =
                    |folder| RevokedCopy::load(folder, &redis.prefix, sealer.clone(), &local);
                let copy = state_dir.as_deref().map(load);
                Self::open_shared(connector, sealer, copy, local, metrics).await
            }
        }
    }

    fn in_memory(local: LocalState) -> Self {
        let rate = TokenBucket::new(REFRESH_BURST, REFRESH_INTERVAL);
        let refreshes = Mutex::new(RefreshState { last_began: Instant::now(), rate });
        Self { local, jobs: None, writer: Arc::default(), replay_cache: None, refreshes }
    }

    async fn open_shared(
        connector: Box<dyn StoreConnector>,
        sealer: Arc<Sealer>,
        copy: Option<RevokedCopy>,
        local: LocalState,
        metrics: &StoreMetrics,
    ) -> Result<Self, Error> {
        let mut store = Self::in_memory(local.clone());
        let reconnect = store.writer.reconnect.clone();
        let errors = metrics.errors.clone();
        let cache = Arc::new(SharedReplayCache::new(local, sealer.clone(), reconnect, errors));
        store.replay_cache = Some(cache.clone());
        let pushed = store.writer.pushed.clone();
        let rejected = metrics.rejected.clone();
        let replicated = ReplicatedStore::new(connector, sealer, cache, pushed, rejected);
        store.start(Backend::Replicated(replicated.into()), copy, metrics).await
    }

    async fn start(
        self,
        backend: Backend,
        copy: Option<RevokedCopy>,
        metrics: &StoreMetrics,
    ) -> Result<Self, Error> {
        let jobs = StoreWriter::start(
            self.local.clone(),
            backend,
            copy,
            self.writer.clone(),
            metrics.clone(),
        );
        Ok(Self { jobs: Some(jobs.await?), ..self })
    }

    /// Closes an embedded store's file, so that another process can open it. Later changes fail.
    pub async fn release(&self) {
        if let (Some(jobs), None) = (&self.jobs, &self.replay_cache) {
            self.writer.release.notify_one();
            jobs.closed().await;
        }
    }

    /// Whether keys survive a restart.
    pub fn is_durable(&self) -> bool {
        self.jobs.is_some()
    }

    /// Whether the key table has had the store's keys at any time.
    pub fn has_been_read(&self) -> bool {
        !self.is_durable() || self.writer.has_been_read.load(Ordering::Relaxed)
    }

    /// The error that keeps the store down, if it is down.
    pub fn outage(&self) -> Option<Error> {
        self.writer.outage.load().as_deref().cloned()
    }

    /// Makes `change`, and returns once it would survive a crash.
    pub async fn commit(&self, change: TableChange) -> CommitResult {
        let is_of_context = matches!(&change, TableChange::Remove(entry, _) if entry.is_context());
        if self.is_durable() && !is_of_context {
            return self.submit(Some(change)).await;
        }
        let result = self.local.edit(|editor| editor.check_and_apply(&change));
        // A GSS context is never stored, but its revocation is, for the keys that descend from it.
        // If the store is down, the writer saves that later.
        if result.is_ok()
            && let Some(revocation) = change.revocation(self.local.now())
        {
            let _ = self.submit(Some(TableChange::Revoke(revocation))).await;
        }
        Ok(result)
    }

    /// Puts `revoked` in force here at once, and returns once it would survive a crash. After an error, it
    /// is saved when the store is back.
    pub async fn revoke(&self, revoked: RevokedKey) -> Result<(), Error> {
        let change = TableChange::Revoke(Arc::new(revoked.into()));
        self.local.edit(|editor| editor.apply(&change));
        self.submit(Some(change)).await.map(drop)
    }

    /// Takes the order `revoked` back.
    pub async fn restore(&self, revoked: &RevokedKey) -> Result<(), Error> {
        let restored = RevokedKey { is_restored: true, ..revoked.clone() };
        self.commit(TableChange::Revoke(Arc::new(restored.into()))).await.map(drop)
    }

    /// Whether the order `revoked` is in the store, as far as this replica knows.
    pub fn has_saved(&self, revoked: &RevokedKey) -> bool {
        self.local.edit(|editor| editor.is_saved(&revoked.clone().into()))
    }

    /// Adds what `backup` has and the table lacks. If the store fails part of the way, the same
    /// import can be run again.
    pub async fn import(&self, backup: Backup) -> Result<ImportReport, Error> {
        backup::import(self, backup).await
    }

    /// Returns once the table has all that other replicas wrote before the call, or cannot get it.
    pub async fn refresh(&self) -> Result<(), Error> {
        if !self.local.proxy.table.is_shared() {
            return Ok(());
        }
        self.check_up()?;
        let asked = Instant::now();
        let mut refreshes = self.refreshes.lock().await;
        // All callers that wait here share one read of the store.
        if refreshes.last_began > asked {
            return self.check_up();
        }
        let wait = refreshes.rate.take(asked.into());
        if !wait.is_zero() {
            sleep_until(asked + wait).await;
        }
        let began = Instant::now();
        let result = self.submit(None).await;
        refreshes.last_began = began;
        result.map(drop)
    }

    /// Saves the overlaps that a reload has begun, but does not wait long for a store that is slow.
    pub async fn save_overlaps(&self) {
        if self.local.proxy.rules().keyring.rotated_names().next().is_some() {
            let _ = timeout(Duration::from_secs(1), self.submit(None)).await;
        }
    }

    /// Asks whether an update that is new to this replica is new to the others too.
    pub async fn claim_update(&self, key: ReplayKey) -> ReplayStatus {
        match &self.replay_cache {
            Some(shared) => shared.claim(key).await,
            None => ReplayStatus::New,
        }
    }

    /// Gives an update's answer to this replica's replay cache. The future, if there is one, gives
    /// it to the other replicas.
    pub fn record_answer(
        &self,
        key: ReplayKey,
        answer: Option<Flags>,
    ) -> Option<impl Future<Output = ()> + use<>> {
        let own = &self.local.proxy.replay_cache;
        own.record_answer(key, answer);
        let shared = self.replay_cache.clone()?;
        let target = own.get(key).and_then(|copy| copy.target);
        Some(shared.record_answer(key, EarlierCopy { answer, target }))
    }

    /// Frees the keys and the replay entries that have expired. This can take long.
    pub fn sweep(&self) {
        self.local.proxy.sweep(self.local.now());
        if let Some(shared) = &self.replay_cache {
            shared.sweep();
        }
    }

    fn check_up(&self) -> Result<(), Error> {
        self.outage().map_or(Ok(()), Err)
    }

    async fn submit(&self, change: Option<TableChange>) -> CommitResult {
        let Some(jobs) = &self.jobs else { return Ok(Ok(())) };
        self.check_up()?;
        let (done, result) = oneshot::channel();
        let _ = jobs.send(WriteRequest { change, done }).await;
        result.await.unwrap_or_else(|_| Err(Error::permanent("the store has stopped")))
    }
}

/// Why the store could not be read or written.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{why}")]
pub struct Error {
    why: Arc<str>,
    /// Whether waiting will not mend the error. Such an error stops the proxy from starting.
    permanent: bool,
}

impl Error {
    fn permanent(why: impl Display) -> Self {
        Self { why: why.to_string().into(), permanent: true }
    }

    fn transient(why: impl Display) -> Self {
        Self { why: why.to_string().into(), permanent: false }
    }
}
