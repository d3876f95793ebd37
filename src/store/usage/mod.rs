//! Keeps the record of what each key is used for. Start at [`UsageStore::start`].
//!
//! A thread of its own does all reading and writing, so that neither a slow disk nor a long listing holds up a
//! request.

mod embedded;
mod memory;
mod records;
mod shared;
mod table;

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use tokio::runtime::{self, Runtime};
use tokio::sync::{Mutex, mpsc};
use tokio::time::sleep;

use self::embedded::EmbeddedRecords;
use self::memory::MemoryRecords;
pub use self::records::UsageRecords;
use self::shared::UsageConnection;
use self::table::RecordTable;
use super::{Error, StoreSettings};
use crate::proxy::Proxy;
use crate::util::rate::LogLimiter;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// The least and the most time between two saves. The most is what a crash can lose.
const MIN_INTERVAL: Duration = Duration::from_secs(5);
const MAX_INTERVAL: Duration = Duration::from_secs(45);

/// Within those bounds, saving takes one part in this many of the time.
const SAVE_SHARE: u32 = 200;

const PRUNE_INTERVAL: Duration = Duration::from_secs(3600);

/// How many names of busy keys can wait to be announced. Further ones are dropped.
const MAX_ANNOUNCEMENTS: usize = 4096;

pub struct UsageStore {
    /// This is `None` only while the store is dropped.
    runtime: Option<Runtime>,
    /// There are no records once the store is closed.
    records: Arc<Mutex<Option<UsageRecords>>>,
    announcements: mpsc::Sender<Name>,
}

impl UsageStore {
    /// Begins to save the use that `proxy` sees. `server` names its server, if other replicas have others.
    pub fn start(
        settings: &StoreSettings,
        proxy: Arc<Proxy>,
        server: Option<String>,
    ) -> Result<Self, Error> {
        let mut builder = runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).thread_name("usage").enable_all().build();
        let runtime = runtime.map_err(Error::permanent)?;
        let (announcements, names) = mpsc::channel(MAX_ANNOUNCEMENTS);
        let table: Box<dyn RecordTable> = match settings {
            StoreSettings::Memory => Box::new(MemoryRecords::default()),
            StoreSettings::Embedded(folder) => Box::new(EmbeddedRecords::new(folder)),
            StoreSettings::Shared { redis, .. } => {
                let connection = UsageConnection::new(redis, proxy.clone())?;
                runtime.spawn(connection.clone().announce(names));
                Box::new(connection)
            }
        };
        let started_at = (!matches!(settings, StoreSettings::Memory)).then(Timestamp::now);
        let records = Arc::new(Mutex::new(Some(UsageRecords { table, proxy, server, started_at })));
        runtime.spawn(save_regularly(records.clone()));
        Ok(Self { runtime: Some(runtime), records, announcements })
    }

    /// Tells the other replicas that the negotiated key of this name is in use.
    pub fn announce(&self, name: &Name) {
        let _ = self.announcements.try_send(name.clone());
    }

    /// Runs `work` on the store's thread, with the records to itself.
    pub async fn with_records<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut UsageRecords) -> BoxFuture<'_, Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        // A caller that gives up while it waits here leaves no work behind.
        let mut records = self.records.clone().lock_owned().await;
        self.run(async move { work(records.as_mut().ok_or_else(closed)?).await }).await
    }

    /// Saves what is pending, and closes the file so that another process can open it.
    pub async fn close(&self) {
        let mut records = self.records.clone().lock_owned().await;
        let save = async move {
            match records.take() {
                Some(mut records) => records.save().await.map(drop),
                None => Ok(()),
            }
        };
        if let Err(error) = self.run(save).await {
            tracing::warn!("the latest use of keys is lost: {error}");
        }
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Result<T, Error> {
        self.runtime.as_ref().ok_or_else(closed)?.spawn(work).await.map_err(Error::transient)?
    }
}

impl Drop for UsageStore {
    fn drop(&mut self) {
        // A plain drop would block, which is not allowed on the main runtime's threads.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

fn closed() -> Error {
    Error::transient("the proxy is stopping")
}

async fn save_regularly(records: Arc<Mutex<Option<UsageRecords>>>) {
    let log_limiter = LogLimiter::new(1, Duration::from_secs(600));
    let mut last_save = Instant::now();
    let mut last_prune = Instant::now();
    let mut pause = MIN_INTERVAL;
    loop {
        sleep(pause).await;
        let Some(records) = &mut *records.lock().await else { return };
        let began = Instant::now();
        if records.proxy.usage.is_empty() && began - last_save < MAX_INTERVAL - MIN_INTERVAL {
            pause = MIN_INTERVAL;
            continue;
        }
        last_save = began;
        let mut result = records.save().await.map(drop);
        pause = match result {
            Ok(()) => (began.elapsed() * SAVE_SHARE).clamp(MIN_INTERVAL, MAX_INTERVAL),
            Err(_) => MIN_INTERVAL,
        };
        if result.is_ok() && began - last_prune >= PRUNE_INTERVAL {
            last_prune = began;
            result = records.prune().await;
        }
        if let Err(error) = result
            && log_limiter.admit(began).is_some()
        {
            tracing::warn!("the use of keys cannot be saved, and waits in memory: {error}");
        }
    }
}
