//! Where the keys that are made while we run are kept. Every change to them comes through here.

mod claims;
mod connect;
mod embedded;
mod keeper;
mod record;
mod replicated;
mod seal;

use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{Mutex, Notify, mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

pub use self::connect::Shared;
use self::embedded::Embedded;
pub use self::embedded::FILE;
use self::keeper::{Backend, Job, Keeper, edit};
use self::replicated::{Link, Replicated};
use crate::key::Removal;
use crate::metrics::Metrics;
use crate::proxy::Proxy;
use crate::table::{Change, Conflict, Entry};
use crate::wire::Name;

/// Senders wait for room, and are bounded in number themselves.
const QUEUE: usize = 256;

/// After a burst, requests can make us ask the store for news only this often.
const REFRESH_INTERVAL: Duration = Duration::from_millis(20);
const REFRESH_BURST: u32 = 32;

#[derive(Clone, Debug, PartialEq)]
pub enum Settings {
    /// Negotiated keys last as long as the process, and none can be issued.
    Memory,
    Embedded(PathBuf),
    Shared(Box<Shared>),
}

/// Whether the store took a change, and whether the table could.
pub type Committed = Result<Result<(), Conflict>, Error>;

pub struct Store {
    proxy: Arc<Proxy>,
    /// Absent if nothing is stored.
    jobs: Option<mpsc::Sender<Job>>,
    outage: Arc<ArcSwapOption<Error>>,
    link: Arc<ArcSwapOption<Link>>,
    refreshes: Mutex<Refreshes>,
}

struct Refreshes {
    last_began: Instant,
    /// When those so far would have been made at the steady rate.
    paid_until: Instant,
}

impl Store {
    /// Fills the table. A Redis that cannot be reached yet is no reason to serve nothing.
    pub async fn open(
        settings: &Settings,
        proxy: Arc<Proxy>,
        metrics: &Metrics,
    ) -> Result<Self, Error> {
        let refreshes =
            Mutex::new(Refreshes { last_began: Instant::now(), paid_until: Instant::now() });
        let mut store =
            Self { proxy, jobs: None, outage: Arc::default(), link: Arc::default(), refreshes };
        let pushed = Arc::new(Notify::new());
        let backend = match settings {
            Settings::Memory => {
                metrics.store_up.set(1);
                return Ok(store);
            }
            Settings::Embedded(folder) => Backend::Embedded(Embedded::create(folder)?),
            Settings::Shared(shared) => Backend::Replicated(Box::new(Replicated::new(
                shared,
                store.link.clone(),
                pushed.clone(),
                metrics,
            )?)),
        };
        let mut keeper = Keeper {
            proxy: store.proxy.clone(),
            backend,
            outage: store.outage.clone(),
            up: metrics.store_up.clone(),
            errors: metrics.store_errors.clone(),
        };
        match keeper.catch_up().await {
            Err(error) if error.lasting => return Err(error),
            result => keeper.report(result.err()),
        }
        let (jobs, queue) = mpsc::channel(QUEUE);
        store.jobs = Some(jobs);
        tokio::spawn(keeper.run(queue, pushed));
        Ok(store)
    }

    pub fn is_durable(&self) -> bool {
        self.jobs.is_some()
    }

    pub fn outage(&self) -> Option<Error> {
        self.outage.load().as_deref().cloned()
    }

    /// Makes `change`, and returns once it would survive a crash. GSS contexts never do.
    pub async fn commit(&self, change: Change) -> Committed {
        match self.jobs.as_ref().filter(|_| !change.entry().is_context()) {
            Some(jobs) => self.submit(jobs, Some(change)).await,
            None => Ok(edit(&self.proxy, |editor| editor.make(&change))),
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
        // All who wait here share one question.
        if refreshes.last_began > asked {
            return;
        }
        refreshes.paid_until = refreshes.paid_until.max(asked) + REFRESH_INTERVAL;
        if refreshes.paid_until > asked + REFRESH_INTERVAL * REFRESH_BURST {
            sleep_until(refreshes.paid_until - REFRESH_INTERVAL * REFRESH_BURST).await;
        }
        let began = Instant::now();
        let _ = self.submit(jobs, None).await;
        refreshes.last_began = began;
    }

    /// The replay guard that replicas share, while it can be reached.
    pub fn claims(&self) -> Option<Arc<Link>> {
        self.link.load_full()
    }

    async fn submit(&self, jobs: &mpsc::Sender<Job>, change: Option<Change>) -> Committed {
        if let Some(error) = self.outage() {
            return Err(error);
        }
        let (done, result) = oneshot::channel();
        let _ = jobs.send(Job { change, done }).await;
        result.await.unwrap_or_else(|_| Err(Error::lasting("the store has stopped")))
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{why}")]
pub struct Error {
    why: Arc<str>,
    /// Waiting will not mend it, so it stops the start.
    lasting: bool,
}

impl Error {
    fn lasting(why: impl Display) -> Self {
        Self { why: why.to_string().into(), lasting: true }
    }
}

/// What a store has that the table may lack.
#[derive(Default)]
struct News {
    entries: Vec<Arc<Entry>>,
    removed: Vec<(Name, Removal)>,
    /// `entries` is all that it has.
    complete: bool,
    /// It has lost everything since we last read it.
    wiped: bool,
}

enum Write {
    Put(Arc<Entry>),
    Delete(Name, Removal),
}

impl Write {
    fn name(&self) -> &Name {
        match self {
            Self::Put(entry) => &entry.key.name,
            Self::Delete(name, _) => name,
        }
    }
}
