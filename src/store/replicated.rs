//! The store of several replicas, which is Redis or Valkey. Start at [`ReplicatedStore::pull`].
//!
//! Every replica holds all keys in memory, and follows a log of the names that have changed. No
//! look-up asks Redis for a name, so a flood of unknown names does not become a flood of commands.

use std::sync::Arc;

use data_encoding::HEXLOWER;
use prometheus::IntCounter;
use tokio::sync::Notify;

use super::Error;
use super::connection::{
    Field, LogEntry, OpenedStore, SealedWrite, StoreConnection, StoreConnector, StoreHeader,
    StoreNotice, WriteRefusal, scan_all,
};
use super::local::{ReadExtent, StoreChanges};
use super::overlaps::Overlaps;
use super::reading::{LogTail, RESERVED_PREFIX, StoreReader, parse};
use super::record::{self, Collection, FORMAT, Row};
use super::replay::SharedReplayCache;
use super::seal::Sealer;
use crate::key::table::StoreWrites;
use crate::util::random;
use crate::util::rate::LogLimiter;
use crate::wire::Name;

/// How many overlaps one command writes.
const OVERLAP_PAGE: usize = 512;

/// One replica's view of the shared store: its connection, and its place in the log.
pub(super) struct ReplicatedStore {
    connector: Box<dyn StoreConnector>,
    sealer: Arc<Sealer>,
    replay_cache: Arc<SharedReplayCache>,
    pushed: Arc<Notify>,
    connection: Option<Arc<dyn StoreConnection>>,
    /// Why the connection is good only for reading, if it is.
    refusal: Option<Error>,
    /// The store's epoch, as the connection last showed it.
    epoch: Vec<u8>,
    /// The epoch and the last log entry that the key table reflects.
    position: Option<(Vec<u8>, LogEntry)>,
    rejected: IntCounter,
    log_limiter: LogLimiter,
}

impl ReplicatedStore {
    /// `pushed` is notified when there may be something to pull.
    pub(super) fn new(
        connector: Box<dyn StoreConnector>,
        sealer: Arc<Sealer>,
        replay_cache: Arc<SharedReplayCache>,
        pushed: Arc<Notify>,
        rejected: IntCounter,
    ) -> Self {
        Self {
            connector,
            sealer,
            replay_cache,
            pushed,
            connection: None,
            refusal: None,
            epoch: Vec::new(),
            position: None,
            rejected,
            log_limiter: LogLimiter::default(),
        }
    }

    pub(super) fn disconnect(&mut self) {
        self.connection = None;
        self.replay_cache.detach();
    }

    /// Fails if the store that was last read takes no writes.
    pub(super) fn check_writable(&self) -> Result<(), Error> {
        self.refusal.clone().map_or(Ok(()), Err)
    }

    /// Returns the changes since the last pull, connecting first if need be. A replica whose place
    /// is no longer in the log reads everything.
    pub(super) async fn pull(&mut self) -> Result<StoreChanges, Error> {
        let connection = match &self.connection {
            Some(connection) if self.replay_cache.is_attached() => connection.clone(),
            _ => self.connect().await.inspect_err(|_| self.replay_cache.report_unreachable())?,
        };
        if let Some((_, cursor)) = self.position.clone().filter(|(epoch, _)| *epoch == self.epoch) {
            let tail = LogTail::read(&*connection, &cursor).await?;
            if tail.is_continuous {
                let mut reader = self.reader(&*connection, cursor, ReadExtent::Part);
                if tail.entries.is_empty() || reader.follow(tail).await? {
                    let StoreReader { changes, cursor, .. } = reader;
                    self.position = Some((self.epoch.clone(), cursor));
                    return Ok(changes);
                }
            }
        }
        self.read_all(&connection).await
    }

    /// Saves `writes`, unless there are changes to pull first.
    pub(super) async fn push(
        &mut self,
        writes: &StoreWrites,
    ) -> Result<Result<(), WriteRefusal>, Error> {
        let (Some(connection), Some((_, cursor))) = (&self.connection, &self.position) else {
            return Ok(Err(WriteRefusal::Behind));
        };
        let write = SealedWrite { after: Some(cursor.id), ..self.seal(writes) };
        Ok(connection.write(&write).await?.map(|id| {
            self.position = Some((self.epoch.clone(), LogEntry { id, fields: write.log_fields }));
        }))
    }

    /// Saves revocations alone, which hold whatever other replicas have written meanwhile. Returns
    /// whether it did.
    pub(super) async fn push_revocations(&self, writes: StoreWrites) -> Result<bool, Error> {
        let Some(connection) = &self.connection else { return Ok(false) };
        let writes = StoreWrites { revocations: writes.revocations, ..StoreWrites::default() };
        Ok(connection.write(&self.seal(&writes)).await?.is_ok())
    }

    /// Reads every overlap. One that no replica wrote counts as absent.
    pub(super) async fn read_overlaps(&self) -> Result<Overlaps, Error> {
        let open = |(field, sealed): Field| {
            let name: Name = parse(&field)?;
            let plain = self.sealer.open(("overlap", &name.to_string()), &sealed)?;
            record::decode_overlap(&name, &plain).map(|overlap| (name, overlap))
        };
        let mut overlaps = Overlaps::new();
        scan_all(self.connected()?, Collection::Overlaps, |it| overlaps.extend(open(it))).await?;
        Ok(overlaps)
    }

    pub(super) async fn write_overlaps(&self, rows: &[Row]) -> Result<(), Error> {
        for page in rows.chunks(OVERLAP_PAGE) {
            let values = self.seal_rows(page);
            let write = SealedWrite { values, ..self.seal(&StoreWrites::default()) };
            // A store refuses only a write that adds a key or must follow some log entry.
            let _ = self.connected()?.write(&write).await?;
        }
        Ok(())
    }

    fn connected(&self) -> Result<&dyn StoreConnection, Error> {
        self.connection.as_deref().ok_or_else(|| Error::transient("Redis is not connected"))
    }

    async fn connect(&mut self) -> Result<Arc<dyn StoreConnection>, Error> {
        self.disconnect();
        let pushed = self.pushed.clone();
        let replay_cache = Arc::downgrade(&self.replay_cache);
        let on_notice = move |notice| match (notice, replay_cache.upgrade()) {
            (StoreNotice::Announced(message), Some(cache)) => cache.take_announcement(&message),
            _ => pushed.notify_one(),
        };
        let connection = self.connector.connect(Arc::new(on_notice)).await?;
        self.open(&connection).await?;
        self.connection = Some(connection.clone());
        Ok(connection)
    }

    /// Checks that the store is this replica's, and has the replay cache use it.
    async fn open(&mut self, connection: &Arc<dyn StoreConnection>) -> Result<OpenedStore, Error> {
        let fresh = StoreHeader {
            format: FORMAT,
            proof: self.sealer.seal(("proof", ""), &[]),
            epoch: HEXLOWER.encode(&random::bytes::<16>()).into(),
        };
        let opened = connection.open(&fresh).await?;
        let StoreHeader { format, proof, epoch } = &opened.header;
        if *format != FORMAT {
            return Err(Error::permanent(format_args!(
                "Redis holds format {format}, and this version reads {FORMAT}"
            )));
        }
        if self.sealer.open(("proof", ""), proof).is_none() {
            return Err(Error::permanent(
                "Redis holds keys under another store.encryption_key_file",
            ));
        }
        if *epoch != self.epoch || !self.replay_cache.is_attached() {
            self.epoch.clone_from(epoch);
            self.refusal = self.replay_cache.attach(connection.clone(), epoch.clone()).await.err();
        }
        Ok(opened)
    }

    async fn read_all(
        &mut self,
        connection: &Arc<dyn StoreConnection>,
    ) -> Result<StoreChanges, Error> {
        let OpenedStore { first, last, .. } = self.open(connection).await?;
        // The log is trimmed at its start. A cursor that is missing from any later place was lost.
        let has_lost = |(epoch, cursor): &(_, LogEntry)| *epoch != self.epoch || first <= cursor.id;
        let extent = if self.position.as_ref().is_some_and(has_lost) {
            ReadExtent::WholeAfterLoss
        } else {
            ReadExtent::Whole
        };
        let mut reader = self.reader(&**connection, last, extent);
        // The reader's cursor stays at `last`. If the store loses its data once more meanwhile, that
        // entry goes missing, and so shows the loss.
        if let Some((_, cursor)) = &self.position {
            reader.note_removals(&LogTail::read(&**connection, cursor).await?);
        }
        let is_settled = reader.read_all().await?;
        let StoreReader { mut changes, cursor, .. } = reader;
        // The store has changed too much meanwhile to show what it lacks. The next pull reads it again.
        if !is_settled {
            changes.names.retain(|_, stored| stored.entry.is_some());
            return Ok(StoreChanges { extent: ReadExtent::Part, ..changes });
        }
        if extent == ReadExtent::WholeAfterLoss {
            tracing::error!(
                "Redis has lost its data, or some of it; writing back what this replica holds"
            );
        }
        self.position = Some((self.epoch.clone(), cursor));
        Ok(changes)
    }

    fn reader<'a>(
        &'a self,
        connection: &'a dyn StoreConnection,
        cursor: LogEntry,
        extent: ReadExtent,
    ) -> StoreReader<'a> {
        let Self { sealer, rejected, log_limiter, .. } = self;
        let changes = StoreChanges { extent, ..StoreChanges::default() };
        StoreReader { connection, sealer, rejected, log_limiter, changes, cursor }
    }

    fn seal(&self, writes: &StoreWrites) -> SealedWrite {
        let mut log_fields =
            vec![(RESERVED_PREFIX.into(), HEXLOWER.encode(&random::bytes::<8>()).into())];
        for (name, state) in &writes.keys {
            let reason = state.as_ref().err().map_or("", <&str>::from);
            log_fields.push((name.to_string().into(), reason.into()));
        }
        for revocation in &writes.revocations {
            log_fields.push((format!("{RESERVED_PREFIX}{}", revocation.id()).into(), Vec::new()));
        }
        let values = self.seal_rows(&Row::all_of(writes));
        SealedWrite { after: None, may_be_refused: writes.added > 0, log_fields, values }
    }

    fn seal_rows(&self, rows: &[Row]) -> Vec<(Collection, String, Option<Vec<u8>>)> {
        let seal = |Row { collection, name, json }: &Row| {
            let sealed = json.as_ref().map(|it| self.sealer.seal((collection.kind(), name), it));
            (*collection, name.clone(), sealed)
        };
        rows.iter().map(seal).collect()
    }
}
