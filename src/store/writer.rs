//! The one task that talks to the store. It saves changes in batches, and only then applies them to
//! the key table. Start at [`StoreWriter::start`].

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::connection::WriteRefusal;
use super::embedded::EmbeddedStore;
use super::local::{LocalState, ReadExtent};
use super::overlaps::OverlapSync;
use super::replicated::ReplicatedStore;
use super::revoked_copy::RevokedCopy;
use super::{CommitResult, Error};
use crate::key::table::{StoreWrites, TableChange};
use crate::metrics::StoreMetrics;
use crate::util::random;
use crate::util::rate::LogLimiter;

/// How many requests the writer's queue holds. Senders wait for room, and their number is bounded.
const QUEUE: usize = 256;

/// How many changes can share one write.
pub(super) const BATCH: usize = 128;

/// How often the writer looks for changes that were not pushed to it, or retries a failed store.
const POLL: Duration = Duration::from_millis(250);

/// The least time between attempts to reach a store that is down, however many updates wait for it.
const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// How often to try a write that another replica's write gets ahead of.
const ATTEMPTS: usize = 32;

/// The kind of store that the writer talks to.
pub(super) enum Backend {
    Embedded(EmbeddedStore),
    Replicated(Box<ReplicatedStore>),
}

/// A job for the writer. One without a change asks only that the key table catch up with the store.
pub(super) struct WriteRequest {
    pub(super) change: Option<TableChange>,
    pub(super) done: oneshot::Sender<CommitResult>,
}

/// What the writer has found out about the store, and what wakes the writer when it has no job.
#[derive(Default)]
pub(super) struct SharedWriterState {
    pub(super) outage: ArcSwapOption<Error>,
    pub(super) has_been_read: AtomicBool,
    /// Notified when another replica has written.
    pub(super) pushed: Arc<Notify>,
    /// Notified when an update is waiting for a new connection.
    pub(super) reconnect: Arc<Notify>,
    /// Notified when the process that replaces this one needs the store's file.
    pub(super) release: Notify,
}

/// Owns the store, and keeps the key table in step with it.
pub(super) struct StoreWriter {
    local: LocalState,
    backend: Backend,
    copy: Option<RevokedCopy>,
    overlaps: OverlapSync,
    shared: Arc<SharedWriterState>,
    metrics: StoreMetrics,
    log_limiter: LogLimiter,
    full_log_limiter: LogLimiter,
}

impl StoreWriter {
    /// Fills the key table from the store, starts the task, and returns its queue.
    pub(super) async fn start(
        local: LocalState,
        backend: Backend,
        copy: Option<RevokedCopy>,
        shared: Arc<SharedWriterState>,
        metrics: StoreMetrics,
    ) -> Result<mpsc::Sender<WriteRequest>, Error> {
        let mut writer = Self {
            local,
            backend,
            copy,
            overlaps: OverlapSync::default(),
            shared,
            metrics,
            log_limiter: LogLimiter::default(),
            full_log_limiter: LogLimiter::new(1, Duration::from_secs(10)),
        };
        match writer.catch_up().await {
            Err(error) if error.permanent => return Err(error),
            result => writer.report(result.err()),
        };
        let (jobs, queue) = mpsc::channel(QUEUE);
        tokio::spawn(writer.run(queue));
        Ok(jobs)
    }

    /// Handles jobs until their channel closes, or the store is released.
    async fn run(mut self, mut jobs: mpsc::Receiver<WriteRequest>) {
        let shared = self.shared.clone();
        let mut waiting = VecDeque::new();
        let mut busy = false;
        loop {
            if let Some(copy) = &mut self.copy {
                copy.save(&self.local).await;
            }
            if waiting.is_empty() && !busy {
                tokio::select! {
                    biased;
                    job = jobs.recv() => match job {
                        Some(job) => waiting.push_back(job),
                        None => return,
                    },
                    // `Store::release` waits for `jobs` to close, so the file must be closed first.
                    () = shared.release.notified() => return drop(self),
                    () = shared.reconnect.notified() => {}
                    () = shared.pushed.notified(), if shared.outage.load().is_none() => {}
                    () = sleep(POLL) => {}
                }
            }
            waiting.extend(std::iter::from_fn(|| jobs.try_recv().ok()).take(BATCH - waiting.len()));
            let mut batch = take_distinct(&mut waiting);
            let result = self.write_batch(&mut batch).await;
            busy = result == Ok(true);
            let is_new_outage = self.report(result.clone().err());
            if let Err(error) = result {
                // The jobs behind this batch have waited for the failure too, so they share it.
                let queued = std::iter::from_fn(|| jobs.try_recv().ok());
                fail(batch.into_iter().chain(waiting.drain(..)).chain(queued), &error);
                // After a restart or a failover, the very next connection works.
                busy = is_new_outage && matches!(self.backend, Backend::Replicated(_));
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    /// Applies to the key table what has changed in the store.
    async fn catch_up(&mut self) -> Result<(), Error> {
        let changes = match &mut self.backend {
            Backend::Embedded(store) => store.pull().await?,
            Backend::Replicated(store) => store.pull().await?,
        };
        // A stored key may descend from an old secret, and would be revoked if that came later.
        let overlaps = self.sync_overlaps(changes.extent).await;
        let local = self.local.clone();
        if changes.names.len() + changes.revocations.len() > BATCH {
            spawn_blocking(move || local.apply(changes)).await.map_err(Error::permanent)?;
        } else {
            local.apply(changes);
        }
        self.shared.has_been_read.store(true, Ordering::Relaxed);
        match &self.backend {
            Backend::Embedded(_) => overlaps,
            Backend::Replicated(store) => store.check_writable().and(overlaps),
        }
    }

    /// Brings the old secrets of keys from files into step with the store, if that is due.
    async fn sync_overlaps(&mut self, extent: ReadExtent) -> Result<(), Error> {
        if extent == ReadExtent::Part && !self.overlaps.is_due(&self.local.proxy.rules()) {
            return Ok(());
        }
        self.overlaps.make_due();
        let stored = match &mut self.backend {
            Backend::Embedded(store) => store.read_overlaps().await?,
            Backend::Replicated(store) => store.read_overlaps().await?,
        };
        let rules = self.local.proxy.rules();
        let is_shared = self.local.proxy.table.is_shared();
        let writes = self.overlaps.merge(stored, &rules, is_shared, self.local.now());
        if writes.is_empty() {
            return Ok(());
        }
        let result = match &mut self.backend {
            Backend::Embedded(store) => store.write(writes).await,
            Backend::Replicated(store) => store.write_overlaps(&writes).await,
        };
        result.inspect_err(|_| self.overlaps.make_due())
    }

    /// Publishes whether the store is up, and logs each change of that state once. Returns whether
    /// the store has just gone down.
    fn report(&mut self, error: Option<Error>) -> bool {
        if let (Some(_), Backend::Replicated(store)) = (&error, &mut self.backend) {
            store.disconnect();
        }
        self.metrics.up.set(error.is_none().into());
        self.metrics.errors.inc_by(error.is_some().into());
        let earlier = self.shared.outage.swap(error.clone().map(Arc::new));
        if earlier.is_some() != error.is_some()
            && let Some(suppressed) = self.log_limiter.admit(Instant::now().into())
        {
            let suppressed = Some(suppressed).filter(|&count| count > 0);
            match &error {
                Some(error) => {
                    tracing::error!(suppressed, "the store is down, so keys cannot change: {error}")
                }
                None => tracing::info!(suppressed, "the store is up"),
            }
        }
        earlier.is_none() && error.is_some()
    }

    /// Answers and removes every job of `batch`, unless the store fails. Returns whether there may
    /// be more to write.
    async fn write_batch(&mut self, batch: &mut Vec<WriteRequest>) -> Result<bool, Error> {
        for attempt in 0..ATTEMPTS {
            self.catch_up().await?;
            let mut writes = self.check(batch);
            self.local.edit(|editor| editor.add_unsaved(&mut writes, BATCH));
            if writes.is_empty() {
                return Ok(false);
            }
            let outcome = match &mut self.backend {
                Backend::Embedded(store) => Ok(store.push(&writes).await?),
                Backend::Replicated(store) => store.push(&writes).await?,
            };
            match outcome {
                Ok(()) => {
                    self.finish(batch.drain(..), &writes);
                    return Ok(true);
                }
                Err(WriteRefusal::Full) => self.refuse_new_keys(batch),
                Err(WriteRefusal::Behind) => {
                    self.push_revocations(batch).await?;
                    let pause = u64::from(random::id()) * attempt as u64 / 64;
                    sleep(Duration::from_micros(pause)).await;
                }
            }
        }
        self.metrics.errors.inc();
        fail(batch.drain(..), &Error::transient("other replicas keep writing first"));
        Ok(true)
    }

    /// Answers the jobs that need no write, and returns the writes of the rest.
    fn check(&self, batch: &mut Vec<WriteRequest>) -> StoreWrites {
        let mut writes = StoreWrites::default();
        for job in std::mem::take(batch) {
            let check = |change| self.local.edit(|editor| editor.check(change, &writes));
            let checked = job.change.as_ref().map(check);
            let (Some(change), Some(Ok(()))) = (&job.change, &checked) else {
                let _ = job.done.send(Ok(checked.unwrap_or(Ok(()))));
                continue;
            };
            writes.add(change, self.local.now());
            batch.push(job);
        }
        writes
    }

    /// Applies the changes of `jobs`, which the store has taken with `writes`, and answers them.
    fn finish(&self, jobs: impl Iterator<Item = WriteRequest>, writes: &StoreWrites) {
        for WriteRequest { change, done } in jobs {
            if let Some(change) = change {
                self.local.edit(|editor| editor.apply(&change));
            }
            let _ = done.send(Ok(Ok(())));
        }
        self.local.edit(|editor| editor.mark_saved(writes));
    }

    /// Fails the jobs that add a key, so that a full store takes the others.
    fn refuse_new_keys(&self, batch: &mut Vec<WriteRequest>) {
        let error = Error::transient("Redis is at its maxmemory (OOM), so it takes no new key");
        self.metrics.errors.inc();
        if let Some(suppressed) = self.full_log_limiter.admit(Instant::now().into()) {
            tracing::error!(suppressed, "{error}");
        }
        let adds_key =
            |job: &mut WriteRequest| job.change.as_ref().is_some_and(TableChange::adds_key);
        fail(batch.extract_if(.., adds_key), &error);
    }

    /// Finishes the jobs that revoke a key, so that other replicas' writes cannot hold them up. The
    /// keys themselves leave the store with a later write.
    ///
    /// So does all that is written back. This replica may hold an order that another has just restored, and a
    /// write that follows no log entry would put it in force again.
    async fn push_revocations(&self, batch: &mut Vec<WriteRequest>) -> Result<(), Error> {
        let now = self.local.now();
        let revokes = |job: &WriteRequest| {
            job.change.as_ref().is_some_and(|change| change.revocation(now).is_some())
        };
        let mut writes = StoreWrites::default();
        for change in batch.iter().filter(|job| revokes(job)).flat_map(|job| &job.change) {
            writes.add(change, now);
        }
        if let Backend::Replicated(store) = &self.backend
            && !writes.is_empty()
            && store.push_revocations(writes).await?
        {
            self.finish(batch.extract_if(.., |job| revokes(job)), &StoreWrites::default());
        }
        Ok(())
    }
}

fn fail(jobs: impl Iterator<Item = WriteRequest>, error: &Error) {
    for job in jobs {
        let _ = job.done.send(Err(error.clone()));
    }
}

/// Takes the jobs that can share a write: no two of them are about the same name.
fn take_distinct(waiting: &mut VecDeque<WriteRequest>) -> Vec<WriteRequest> {
    let mut names = foldhash::HashSet::default();
    let first = |job: &WriteRequest| {
        job.change.as_ref().is_none_or(|change| names.insert(change.name().clone()))
    };
    let (batch, rest): (Vec<_>, Vec<_>) = waiting.drain(..).partition(first);
    waiting.extend(rest);
    batch
}
