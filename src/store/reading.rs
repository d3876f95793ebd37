//! One read of a shared store, which ends with its values as they were at one entry of its log.
//!
//! Start at [`StoreReader::follow`] and [`StoreReader::read_all`].

use std::collections::BTreeSet;
use std::time::Instant;

use prometheus::IntCounter;

use super::connection::{LogEntry, StoreConnection, scan_all};
use super::local::{LoggedRemoval, ReadExtent, StoreChanges};
use super::record::Collection;
use super::seal::Sealer;
use super::{Error, record};
use crate::key::RemovalReason;
use crate::util::rate::LogLimiter;
use crate::wire::Name;

/// In the log, this text alone names the field that makes an entry unique, and it begins the name
/// of a revocation. No key's name begins so, and release 0.1 skips such fields.
pub(super) const RESERVED_PREFIX: &str = "..";

/// How many log entries one reply carries.
const LOG_PAGE: usize = 32;

/// How many values one reply carries.
const VALUE_PAGE: usize = 512;

/// How often to read again the values that have changed while they were read.
const ROUNDS: usize = 8;

type Fields = BTreeSet<(Collection, Vec<u8>)>;

/// The entries of the log that come after a cursor.
pub(super) struct LogTail {
    /// Whether the log still holds the cursor, so that no entry is missing.
    pub(super) is_continuous: bool,
    pub(super) entries: Vec<LogEntry>,
}

impl LogTail {
    pub(super) async fn read(
        connection: &dyn StoreConnection,
        cursor: &LogEntry,
    ) -> Result<Self, Error> {
        let mut tail = Self { is_continuous: true, entries: Vec::new() };
        let mut from = cursor.clone();
        loop {
            let page = connection.read_log(from.id, LOG_PAGE).await?;
            let is_last = page.len() < LOG_PAGE;
            // A store that has lost an entry can give its ID to another, so the content counts too.
            tail.is_continuous &= page.first() == Some(&from);
            tail.entries.extend(page.into_iter().filter(|entry| entry.id > from.id));
            match tail.entries.last() {
                Some(last) if !is_last => from = last.clone(),
                _ => return Ok(tail),
            }
        }
    }

    /// The fields whose values the entries have changed.
    fn fields(&self) -> Fields {
        let names = self.entries.iter().flat_map(|entry| &entry.fields).map(|(name, _)| name);
        let field = |name: &Vec<u8>| match name.strip_prefix(RESERVED_PREFIX.as_bytes()) {
            Some(id) => (Collection::Revocations, id.to_vec()),
            None => (Collection::Keys, name.clone()),
        };
        names.map(field).filter(|(_, name)| !name.is_empty()).collect()
    }
}

/// Collects the result of one read.
pub(super) struct StoreReader<'a> {
    pub(super) connection: &'a dyn StoreConnection,
    pub(super) sealer: &'a Sealer,
    pub(super) rejected: &'a IntCounter,
    pub(super) log_limiter: &'a LogLimiter,
    pub(super) changes: StoreChanges,
    /// The last log entry that `changes` reflects.
    pub(super) cursor: LogEntry,
}

impl StoreReader<'_> {
    /// Reads the values that `tail` has changed. Returns what [`Self::reread_changed`] does.
    pub(super) async fn follow(&mut self, tail: LogTail) -> Result<bool, Error> {
        let fields = self.fetch(tail).await?;
        self.reread_changed(Some(fields)).await
    }

    /// Reads every value. Returns what [`Self::reread_changed`] does.
    pub(super) async fn read_all(&mut self) -> Result<bool, Error> {
        for collection in [Collection::Keys, Collection::Revocations] {
            scan_all(self.connection, collection, |(field, sealed)| {
                self.take_value(collection, &field, Some(&sealed));
            })
            .await?;
        }
        self.reread_changed(None).await
    }

    /// Notes which keys the entries of `tail` have removed, and why.
    pub(super) fn note_removals(&mut self, tail: &LogTail) {
        for entry in &tail.entries {
            let lacks_revocation =
                entry.fields.iter().all(|(name, _)| name != RESERVED_PREFIX.as_bytes());
            // After a loss, a removal can be of another key than the one that this replica holds.
            let counts = lacks_revocation || self.changes.extent != ReadExtent::WholeAfterLoss;
            for (name, reason) in &entry.fields {
                if counts && let (Some(name), Some(reason)) = (parse::<Name>(name), parse(reason)) {
                    let removal = &mut self.changes.names.entry(name).or_default().removal;
                    removal.get_or_insert(LoggedRemoval { reason, lacks_revocation });
                }
            }
        }
    }

    /// Reads again the values that changed while `fields` were read. `None` stands for all fields.
    /// Returns false if the log no longer holds the cursor.
    ///
    /// A value can be written just after the log is read, and then be lost in a failover. The cursor
    /// would still be in the log, so this replica would hold the value and never write it back.
    async fn reread_changed(&mut self, mut fields: Option<Fields>) -> Result<bool, Error> {
        for _ in 0..ROUNDS {
            let tail = LogTail::read(self.connection, &self.cursor).await?;
            let is_unrelated = fields.is_some_and(|fields| fields.is_disjoint(&tail.fields()));
            if !tail.is_continuous || tail.entries.is_empty() || is_unrelated {
                return Ok(tail.is_continuous);
            }
            fields = Some(self.fetch(tail).await?);
        }
        Ok(true)
    }

    /// Moves the cursor past `tail`, which must follow it, and reads the values that it has changed.
    async fn fetch(&mut self, mut tail: LogTail) -> Result<Fields, Error> {
        let fields = tail.fields();
        self.note_removals(&tail);
        if let Some(last) = tail.entries.pop() {
            self.cursor = last;
        }
        for collection in [Collection::Keys, Collection::Revocations] {
            let names = fields.iter().filter(|(from, _)| *from == collection);
            let names: Vec<_> = names.map(|(_, name)| &name[..]).collect();
            for page in names.chunks(VALUE_PAGE) {
                let values = self.connection.fetch(collection, page).await?;
                for (name, sealed) in page.iter().zip(values) {
                    self.take_value(collection, name, sealed.as_deref());
                }
            }
        }
        Ok(fields)
    }

    /// Decrypts a value into `changes`. One that no replica wrote counts as absent.
    fn take_value(&mut self, collection: Collection, field: &[u8], sealed: Option<&[u8]>) {
        let is_readable = match collection {
            Collection::Keys => self.take_key(field, sealed),
            Collection::Revocations => sealed.and_then(|it| self.take_revocation(field, it)),
            Collection::Overlaps => return,
        };
        if sealed.is_some() && is_readable.is_none() {
            self.rejected.inc();
            if let Some(suppressed) = self.log_limiter.admit(Instant::now()) {
                let key = field[..field.len().min(Name::MAX_LEN)].escape_ascii();
                tracing::error!(%key, suppressed, "ignoring an entry in Redis that no replica wrote under this name");
            }
        }
    }

    fn take_key(&mut self, field: &[u8], sealed: Option<&[u8]>) -> Option<()> {
        let name = parse::<Name>(field)?;
        let plain = sealed.and_then(|sealed| self.sealer.open(("key", &name.to_string()), sealed));
        let entry = plain.and_then(|plain| record::decode(&name, &plain));
        let stored = self.changes.names.entry(name).or_default();
        if entry.is_none() {
            let reason = RemovalReason::Revoked;
            stored.removal.get_or_insert(LoggedRemoval { reason, lacks_revocation: false });
        }
        stored.entry = entry;
        stored.entry.as_ref().map(drop)
    }

    fn take_revocation(&mut self, field: &[u8], sealed: &[u8]) -> Option<()> {
        let plain = self.sealer.open(("revocation", str::from_utf8(field).ok()?), sealed)?;
        let revocation = record::decode_revocation(&plain)?;
        self.changes.revocations.insert(revocation.id(), revocation);
        Some(())
    }
}

pub(super) fn parse<T: std::str::FromStr>(bytes: &[u8]) -> Option<T> {
    str::from_utf8(bytes).ok()?.parse().ok()
}
