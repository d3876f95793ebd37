//! The one task that talks to the store. It saves changes in batches, and only then applies them to
//! the key table. Start at [`StoreWriter::run`].

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use prometheus::{IntCounter, IntGauge};
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::embedded::EmbeddedStore;
use super::replicated::ReplicatedStore;
use super::{CommitResult, Error, StoreChanges, StoreWrite};
use crate::key::RemovalReason;
use crate::proxy::Proxy;
use crate::random;
use crate::table::{TableChange, TableEditor};
use crate::time::Timestamp;

/// How many changes can share one write.
const BATCH: usize = 128;

/// How often the writer looks for changes that were not pushed to it, or retries a failed store.
const POLL: Duration = Duration::from_millis(250);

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

/// Owns the store, and keeps the key table in step with it.
pub(super) struct StoreWriter {
    pub(super) proxy: Arc<Proxy>,
    pub(super) backend: Backend,
    pub(super) outage: Arc<ArcSwapOption<Error>>,
    pub(super) up: IntGauge,
    pub(super) errors: IntCounter,
}

impl StoreWriter {
    /// Handles jobs until their channel closes. `pushed` signals another replica's write.
    pub(super) async fn run(mut self, mut jobs: mpsc::Receiver<WriteRequest>, pushed: Arc<Notify>) {
        let (mut waiting, mut busy) = (VecDeque::new(), false);
        loop {
            if waiting.is_empty() && !busy {
                tokio::select! {
                    job = jobs.recv() => match job {
                        Some(job) => waiting.push_back(job),
                        None => return,
                    },
                    () = pushed.notified(), if self.outage.load().is_none() => {}
                    () = sleep(POLL) => {}
                }
            }
            waiting.extend(std::iter::from_fn(|| jobs.try_recv().ok()).take(BATCH - waiting.len()));
            let mut batch = take_distinct(&mut waiting);
            let result = self.write_batch(&mut batch).await;
            busy = result == Ok(true);
            if let Err(error) = &result {
                // The jobs behind this batch have waited for the failure too, so they share it.
                let queued = std::iter::from_fn(|| jobs.try_recv().ok());
                for job in batch.into_iter().chain(waiting.drain(..)).chain(queued) {
                    let _ = job.done.send(Err(error.clone()));
                }
            }
            self.report(result.err());
        }
    }

    /// Applies to the key table what has changed in the store.
    pub(super) async fn catch_up(&mut self) -> Result<(), Error> {
        let changes = match &mut self.backend {
            Backend::Embedded(store) => store.pull().await?,
            Backend::Replicated(store) => store.pull().await?,
        };
        if changes.wiped {
            tracing::error!(
                "Redis has lost its data; writing back the keys that this replica holds"
            );
        }
        let proxy = self.proxy.clone();
        match changes.complete || changes.entries.len() + changes.removed.len() > BATCH {
            true => spawn_blocking(move || apply_changes(&proxy, changes))
                .await
                .map_err(Error::permanent)?,
            false => apply_changes(&proxy, changes),
        }
        Ok(())
    }

    /// Publishes whether the store is up, and logs each change of that state once.
    pub(super) fn report(&mut self, error: Option<Error>) {
        if let (Some(_), Backend::Replicated(store)) = (&error, &mut self.backend) {
            store.disconnect();
        }
        self.up.set(error.is_none().into());
        self.errors.inc_by(error.is_some().into());
        match (self.outage.swap(error.clone().map(Arc::new)), error) {
            (None, Some(error)) => {
                tracing::error!("the store is down, so keys cannot change: {error}")
            }
            (Some(_), None) => tracing::info!("the store is up"),
            _ => {}
        }
    }

    /// Saves, answers and removes every job of `batch`, unless the store fails. Returns whether
    /// anything was written.
    async fn write_batch(&mut self, batch: &mut Vec<WriteRequest>) -> Result<bool, Error> {
        for attempt in 0..ATTEMPTS {
            self.catch_up().await?;
            let mut writes = self.check(batch);
            let mut unsaved = edit(&self.proxy, |editor| editor.take_unsaved(BATCH));
            unsaved.retain(|(name, _)| writes.iter().all(|write| write.name() != name));
            writes.extend(unsaved.iter().map(|(name, removal)| {
                match self.proxy.table.get(name).filter(|entry| !entry.is_context()) {
                    Some(entry) => StoreWrite::Put(entry),
                    None => StoreWrite::Delete(name.clone(), *removal),
                }
            }));
            if writes.is_empty() {
                return Ok(false);
            }
            let written = match &mut self.backend {
                Backend::Embedded(store) => store.push(writes).await.map(|()| true),
                Backend::Replicated(store) => store.push(writes).await,
            };
            if written == Ok(true) {
                for WriteRequest { change, done } in batch.drain(..) {
                    change.inspect(|change| edit(&self.proxy, |editor| editor.apply(change)));
                    let _ = done.send(Ok(Ok(())));
                }
                return written;
            }
            edit(&self.proxy, |editor| {
                unsaved.iter().for_each(|(name, removal)| editor.mark_unsaved(name, *removal))
            });
            written?;
            sleep(Duration::from_micros(u64::from(random::id()) * attempt as u64 / 64)).await;
        }
        Err(Error::permanent("other replicas keep writing first"))
    }

    /// Answers the jobs that need no write, and returns the writes of the rest.
    fn check(&self, batch: &mut Vec<WriteRequest>) -> Vec<StoreWrite> {
        let (mut writes, mut inserts) = (Vec::new(), 0);
        for job in std::mem::take(batch) {
            let checked = job
                .change
                .as_ref()
                .map(|change| edit(&self.proxy, |editor| editor.check(change, inserts)));
            let (Some(change), Some(Ok(()))) = (&job.change, &checked) else {
                let _ = job.done.send(Ok(checked.unwrap_or(Ok(()))));
                continue;
            };
            inserts += usize::from(matches!(change, TableChange::Insert(_)));
            writes.push(match change {
                TableChange::Insert(entry) | TableChange::Replace(_, entry) => {
                    StoreWrite::Put(entry.clone())
                }
                TableChange::Remove(entry, removal) => {
                    StoreWrite::Delete(entry.key.name.clone(), *removal)
                }
            });
            batch.push(job);
        }
        writes
    }
}

/// Takes the jobs that can share a write: no two of them are about the same name.
fn take_distinct(waiting: &mut VecDeque<WriteRequest>) -> Vec<WriteRequest> {
    let mut names = foldhash::HashSet::default();
    let first = |job: &WriteRequest| {
        job.change.as_ref().is_none_or(|change| names.insert(change.entry().key.name.clone()))
    };
    let (batch, rest): (Vec<_>, Vec<_>) = waiting.drain(..).partition(first);
    waiting.extend(rest);
    batch
}

/// Makes the key table match the store. Keys that the store has lost are marked to be written back.
fn apply_changes(proxy: &Proxy, mut changes: StoreChanges) {
    if changes.complete {
        let stored: foldhash::HashSet<_> =
            changes.entries.iter().map(|entry| &entry.key.name).collect();
        for entry in proxy
            .table
            .entries()
            .iter()
            .filter(|entry| !entry.is_context() && !stored.contains(&entry.key.name))
        {
            edit(proxy, |editor| match changes.wiped || editor.is_unsaved(&entry.key.name) {
                true => editor.mark_unsaved(&entry.key.name, RemovalReason::Revoked),
                false => editor.forget(&entry.key.name, RemovalReason::Revoked),
            });
        }
    }
    for (name, removal) in &changes.removed {
        edit(proxy, |editor| editor.forget(name, *removal));
    }
    // Root keys must enter the table before the keys that descend from them.
    changes.entries.sort_by_key(|entry| entry.key.owner.is_derived);
    for entry in &changes.entries {
        edit(proxy, |editor| editor.insert_from_store(entry));
    }
    if changes.complete {
        edit(proxy, |editor| editor.end_roots([]));
    }
}

/// Runs `edit` with the key table locked, under the current rules and time.
pub(super) fn edit<T>(proxy: &Proxy, edit: impl FnOnce(&mut TableEditor<'_>) -> T) -> T {
    edit(&mut proxy.table.edit(&proxy.rules().keyring, Timestamp::now()))
}
