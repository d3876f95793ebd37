//! Keeps the keys that are made at run time. Every change to such a key comes through here.
//!
//! Start at [`Store::open`] and [`Store::commit`].

mod connect;
mod embedded;
mod record;
mod replay;
mod replicated;
mod seal;
mod writer;

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{Mutex, Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

pub use self::connect::RedisSettings;
use self::embedded::EmbeddedStore;
pub use self::embedded::FILE;
use self::replicated::{RedisConnection, ReplicatedStore};
use self::writer::{Backend, StoreWriter, WriteRequest, edit};
use crate::key::RemovalReason;
use crate::metrics::Metrics;
use crate::proxy::Proxy;
use crate::rate::TokenBucket;
use crate::table::{Conflict, KeyEntry, TableChange};
use crate::wire::Name;

/// How many requests the writer's queue holds. Senders wait for room, and their number is bounded.
const QUEUE: usize = 256;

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
    /// The keys are in Redis or Valkey, which several replicas share.
    Shared(Box<RedisSettings>),
}

/// The result of a commit. The outer error is the store's, and the inner one is the key table's.
pub type CommitResult = Result<Result<(), Conflict>, Error>;

/// The handle through which keys are changed. A background task does the reading and writing.
pub struct Store {
    proxy: Arc<Proxy>,
    /// The queue of the [`StoreWriter`]. There is none if nothing is stored.
    jobs: Option<mpsc::Sender<WriteRequest>>,
    outage: Arc<ArcSwapOption<Error>>,
    /// The connection to a shared store, while there is one.
    redis: Arc<ArcSwapOption<RedisConnection>>,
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
        metrics: &Metrics,
    ) -> Result<Self, Error> {
        let refreshes = Mutex::new(RefreshState {
            last_began: Instant::now(),
            rate: TokenBucket::new(REFRESH_BURST, REFRESH_INTERVAL),
        });
        let mut store =
            Self { proxy, jobs: None, outage: Arc::default(), redis: Arc::default(), refreshes };
        let pushed = Arc::new(Notify::new());
        let backend = match settings {
            StoreSettings::Memory => {
                metrics.store_up.set(1);
                return Ok(store);
            }
            StoreSettings::Embedded(folder) => Backend::Embedded(EmbeddedStore::create(folder)?),
            StoreSettings::Shared(shared) => Backend::Replicated(Box::new(ReplicatedStore::new(
                shared,
                store.redis.clone(),
                pushed.clone(),
                metrics,
            )?)),
        };
        let mut writer = StoreWriter {
            proxy: store.proxy.clone(),
            backend,
            outage: store.outage.clone(),
            up: metrics.store_up.clone(),
            errors: metrics.store_errors.clone(),
        };
        match writer.catch_up().await {
            Err(error) if error.permanent => return Err(error),
            result => writer.report(result.err()),
        }
        let (jobs, queue) = mpsc::channel(QUEUE);
        store.jobs = Some(jobs);
        tokio::spawn(writer.run(queue, pushed));
        Ok(store)
    }

    /// Whether keys survive a restart.
    pub fn is_durable(&self) -> bool {
        self.jobs.is_some()
    }

    /// The error that keeps the store down, if it is down.
    pub fn outage(&self) -> Option<Error> {
        self.outage.load().as_deref().cloned()
    }

    /// Makes `change`, and returns once it would survive a crash. GSS contexts are never stored.
    pub async fn commit(&self, change: TableChange) -> CommitResult {
        match self.jobs.as_ref().filter(|_| !change.entry().is_context()) {
            Some(jobs) => self.submit(jobs, Some(change)).await,
            None => Ok(edit(&self.proxy, |editor| editor.check_and_apply(&change))),
        }
    }

    /// Returns once the table has all that other replicas wrote before the call, or cannot get it.
    pub async fn refresh(&self) {
        let Some(jobs) = self
            .jobs
            .as_ref()
            .filter(|_| self.proxy.table.is_shared() && self.outage.load().is_none())
        else {
            return;
        };
        let asked = Instant::now();
        let mut refreshes = self.refreshes.lock().await;
        // All callers that wait here share one read of the store.
        if refreshes.last_began > asked {
            return;
        }
        let wait = refreshes.rate.take(asked.into());
        if !wait.is_zero() {
            sleep_until(asked + wait).await;
        }
        let began = Instant::now();
        let _ = self.submit(jobs, None).await;
        refreshes.last_began = began;
    }

    /// The replay cache that replicas share, while it can be reached.
    pub fn shared_replay_cache(&self) -> Option<Arc<RedisConnection>> {
        self.redis.load_full()
    }

    async fn submit(
        &self,
        jobs: &mpsc::Sender<WriteRequest>,
        change: Option<TableChange>,
    ) -> CommitResult {
        if let Some(error) = self.outage() {
            return Err(error);
        }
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
}

/// What a store has that the table may lack.
#[derive(Default)]
struct StoreChanges {
    entries: Vec<Arc<KeyEntry>>,
    removed: Vec<(Name, RemovalReason)>,
    /// Set if `entries` is all that the store has.
    complete: bool,
    /// Set if the store has lost everything since it was last read.
    wiped: bool,
}

enum StoreWrite {
    Put(Arc<KeyEntry>),
    Delete(Name, RemovalReason),
}

impl StoreWrite {
    fn name(&self) -> &Name {
        match self {
            Self::Put(entry) => &entry.key.name,
            Self::Delete(name, _) => name,
        }
    }
}
