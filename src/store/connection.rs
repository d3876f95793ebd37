//! What replication needs of a shared store. `commands` supplies it for Redis and Valkey, and the
//! simulation supplies it in memory.
//!
//! Start at [`StoreConnection`]. Each of its methods is one atomic step in the store.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use async_trait::async_trait;

use super::Error;
use super::record::Collection;

/// Makes connections to the store's current primary.
#[async_trait]
pub(super) trait StoreConnector: Send + Sync {
    async fn connect(&self, on_notice: NoticeHandler) -> Result<Arc<dyn StoreConnection>, Error>;
}

/// One connection. After an error it is of no further use.
#[async_trait]
pub(super) trait StoreConnection: Send + Sync {
    /// Returns the store's header and the ends of its log. A store that lacks either gets `fresh`.
    /// The first entry of a new log holds the epoch, so that it differs from that of any earlier log.
    async fn open(&self, fresh: &StoreHeader) -> Result<OpenedStore, Error>;

    /// Returns up to `count` entries of the log, beginning at `from`.
    async fn read_log(&self, from: LogId, count: usize) -> Result<Vec<LogEntry>, Error>;

    /// Returns the value of each of `fields`.
    async fn fetch(&self, from: Collection, fields: &[&[u8]]) -> Result<Values, Error>;

    /// Returns some fields with their values, and the next position. The first and last are 0.
    async fn scan(&self, from: Collection, position: u64) -> Result<(u64, Vec<Field>), Error>;

    /// Changes values and appends an entry to the log, and tells the other replicas.
    async fn write(&self, write: &SealedWrite) -> Result<Result<LogId, WriteRefusal>, Error>;

    /// Sets entries of the replay cache, even in a store that is full, and returns their earlier
    /// values. This fails if the store is read-only, or no longer has `epoch`.
    async fn put_replays(
        &self,
        epoch: &[u8],
        entries: &[SealedReplay],
    ) -> Result<Vec<Option<ReplayValue>>, Error>;

    async fn delete_replay(&self, id: &str) -> Result<(), Error>;
}

/// Calls `visit` with every field of a collection.
pub(super) async fn scan_all(
    connection: &dyn StoreConnection,
    from: Collection,
    mut visit: impl FnMut(Field),
) -> Result<(), Error> {
    let mut position = 0;
    loop {
        let (next, fields) = connection.scan(from, position).await?;
        fields.into_iter().for_each(&mut visit);
        if next == 0 {
            return Ok(());
        }
        position = next;
    }
}

pub(super) type NoticeHandler = Arc<dyn Fn(StoreNotice) + Send + Sync>;

/// What a store sends unasked. Any notice can be lost.
pub(super) enum StoreNotice {
    /// The log has grown, or the connection has ended.
    Changed,
    /// The `announcement` of a [`SealedReplay`].
    Announced(Vec<u8>),
}

/// The values of some fields, where those have one.
pub(super) type Values = Vec<Option<Vec<u8>>>;

/// A name and a value.
pub(super) type Field = (Vec<u8>, Vec<u8>);

#[derive(Clone)]
pub(super) struct StoreHeader {
    pub(super) format: u64,
    /// A sealed value that shows whether a replica has the right encryption key.
    pub(super) proof: Vec<u8>,
    /// A random value that is new each time the store is found without its data.
    pub(super) epoch: Vec<u8>,
}

pub(super) struct OpenedStore {
    pub(super) header: StoreHeader,
    pub(super) first: LogId,
    pub(super) last: LogEntry,
}

#[derive(Clone, PartialEq)]
pub(super) struct LogEntry {
    pub(super) id: LogId,
    pub(super) fields: Vec<Field>,
}

/// The store's time in milliseconds, and a sequence number. IDs grow along the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct LogId(pub(super) u64, pub(super) u64);

impl fmt::Display for LogId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

impl FromStr for LogId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let parse = || {
            let (time, sequence) = text.split_once('-')?;
            Some(Self(time.parse().ok()?, sequence.parse().ok()?))
        };
        parse().ok_or_else(|| Error::transient("the log has a malformed ID"))
    }
}

pub(super) struct SealedWrite {
    /// The entry that must be the last of the log, so that what was checked in memory still holds.
    pub(super) after: Option<LogId>,
    /// Whether a store that is full may refuse the write.
    pub(super) may_be_refused: bool,
    pub(super) log_fields: Vec<Field>,
    /// The fields to set or, without a value, to delete.
    pub(super) values: Vec<(Collection, String, Option<Vec<u8>>)>,
}

/// Why a store that works has changed nothing.
pub(super) enum WriteRefusal {
    /// Another replica has written first.
    Behind,
    /// The store is out of memory.
    Full,
}

/// An entry of the replay cache, in two sealed parts that are written and removed together.
#[derive(Clone, PartialEq)]
pub(super) struct ReplayValue {
    /// The only part that earlier releases write and read.
    pub(super) answer: Vec<u8>,
    /// Where the update went. This is empty if that is not recorded.
    pub(super) target: Vec<u8>,
}

pub(super) struct SealedReplay {
    pub(super) id: String,
    pub(super) value: ReplayValue,
    /// How long the store keeps the entry.
    pub(super) seconds: u64,
    /// Whether the value takes the place of an earlier one.
    pub(super) overwrites: bool,
    /// A message for all replicas.
    pub(super) announcement: Option<Vec<u8>>,
}
