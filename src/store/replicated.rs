//! The store of several replicas, which is Redis or Valkey. Start at [`ReplicatedStore::pull`].
//!
//! Every replica holds all keys in memory, and follows a log of the names that have changed. No
//! look-up asks Redis for a name, so a flood of unknown names does not become a flood of commands.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use arc_swap::ArcSwapOption;
use data_encoding::HEXLOWER;
use prometheus::IntCounter;
use redis::aio::MultiplexedConnection;
use redis::{Script, cmd};
use tokio::sync::Notify;

use super::record::{self, FORMAT};
use super::seal::Sealer;
use super::{Error, RedisSettings, StoreChanges, StoreWrite};
use crate::key::RemovalReason;
use crate::metrics::Metrics;
use crate::random;
use crate::rate::LogLimiter;
use crate::wire::Name;

/// How many log entries one reply carries.
const LOG_PAGE: usize = 32;

/// The script that sets a store up if it is empty. It returns the store's format, its proof of the
/// encryption key, its epoch, which is new each time it was found empty, and the end of its log.
static OPEN: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "if redis.call('EXISTS', KEYS[1]) == 0 then
           redis.call('HSET', KEYS[1], 'format', ARGV[1], 'proof', ARGV[2], 'epoch', ARGV[3])
         end
         local meta = redis.call('HMGET', KEYS[1], 'format', 'proof', 'epoch')
         local last = redis.call('XREVRANGE', KEYS[2], '+', '-', 'COUNT', 1)[1]
         return {meta[1], meta[2], meta[3], last and last[1] or redis.call('XADD', KEYS[2], '*', '', '')}",
    )
});

/// The script that writes changes. It takes the end of the log as this replica knows it, and then
/// each name, value and reason for removal. It writes only if no other replica has written since,
/// so that what was checked in memory still holds.
static WRITE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local last = redis.call('XREVRANGE', KEYS[2], '+', '-', 'COUNT', 1)[1]
         if not last or last[1] ~= ARGV[1] then return false end
         local changes, only_removals = {}, true
         for i = 2, #ARGV, 3 do
           table.insert(changes, ARGV[i])
           table.insert(changes, ARGV[i + 2])
           only_removals = only_removals and ARGV[i + 1] == ''
         end
         -- A Redis that is out of memory lets a script go on once it has begun with a removal.
         if only_removals then redis.call('HDEL', KEYS[1], '') end
         local id = redis.call('XADD', KEYS[2], 'MAXLEN', '~', 1024, '*', unpack(changes))
         for i = 2, #ARGV, 3 do
           if ARGV[i + 1] == '' then redis.call('HDEL', KEYS[1], ARGV[i])
           else redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 1]) end
         end
         redis.pcall('PUBLISH', KEYS[2], id)
         return id",
    )
});

/// One replica's view of the shared store: its connection, and its place in the log.
pub(super) struct ReplicatedStore {
    settings: RedisSettings,
    sealer: Arc<Sealer>,
    /// The connection to Redis, while there is one.
    redis: Arc<ArcSwapOption<RedisConnection>>,
    pushed: Arc<Notify>,
    /// The store's epoch at the last full read. Another epoch means that Redis has lost its data.
    epoch: Option<Vec<u8>>,
    /// The last log entry that the key table reflects.
    cursor: Option<String>,
    rejected: IntCounter,
    errors: IntCounter,
    log_limiter: LogLimiter,
}

/// A connection to a store that has this replica's format and encryption key.
pub struct RedisConnection {
    pub(super) connection: MultiplexedConnection,
    pub(super) sealer: Arc<Sealer>,
    pub(super) errors: IntCounter,
    prefix: String,
}

impl ReplicatedStore {
    pub(super) fn new(
        settings: &RedisSettings,
        redis: Arc<ArcSwapOption<RedisConnection>>,
        pushed: Arc<Notify>,
        metrics: &Metrics,
    ) -> Result<Self, Error> {
        let (sealer, log_limiter) =
            (Arc::new(Sealer::new(&settings.encryption_key)?), LogLimiter::default());
        Ok(Self {
            settings: settings.clone(),
            sealer,
            redis,
            pushed,
            epoch: None,
            cursor: None,
            rejected: metrics.store_rejected.clone(),
            errors: metrics.store_errors.clone(),
            log_limiter,
        })
    }

    pub(super) fn disconnect(&mut self) {
        self.redis.store(None);
    }

    /// Returns the changes since the last pull, connecting first if need be. A replica whose place
    /// is no longer in the log reads everything.
    pub(super) async fn pull(&mut self) -> Result<StoreChanges, Error> {
        let redis = match self.redis.load_full() {
            Some(redis) => redis,
            None => self.connect().await?,
        };
        let changes = match self.follow(&redis).await? {
            Some(changes) => changes,
            None => self.read_all(&redis).await?,
        };
        self.redis.store(Some(redis));
        Ok(changes)
    }

    /// Saves `writes`. Returns false, having written nothing, if there are changes to pull first.
    pub(super) async fn push(&mut self, writes: Vec<StoreWrite>) -> Result<bool, Error> {
        let (Some(redis), Some(cursor)) = (self.redis.load_full(), &self.cursor) else {
            return Ok(false);
        };
        let mut script = WRITE.key(redis.key("keys"));
        script.key(redis.key("log")).arg(cursor);
        for write in &writes {
            let name = write.name().to_string();
            match write {
                StoreWrite::Put(entry) => script
                    .arg(&name)
                    .arg(self.sealer.seal(("key", &name), &record::encode(entry)))
                    .arg(""),
                StoreWrite::Delete(_, removal) => {
                    script.arg(&name).arg("").arg(<&str>::from(removal))
                }
            };
        }
        let Some(id) = script.invoke_async(&mut redis.connection.clone()).await? else {
            return Ok(false);
        };
        self.cursor = Some(id);
        Ok(true)
    }

    async fn connect(&self) -> Result<Arc<RedisConnection>, Error> {
        let connection = self.settings.connect(self.pushed.clone()).await?;
        let mut redis = RedisConnection {
            connection,
            sealer: self.sealer.clone(),
            prefix: self.settings.prefix.clone(),
            errors: self.errors.clone(),
        };
        // If a Redis ACL forbids the subscription, polling alone is still soon enough.
        let _ = redis.connection.subscribe(redis.key("log")).await;
        Ok(Arc::new(redis))
    }

    /// Returns what has changed since the cursor, or `None` if the log no longer holds the cursor.
    async fn follow(&mut self, redis: &RedisConnection) -> Result<Option<StoreChanges>, Error> {
        let Some(mut cursor) = self.cursor.clone() else { return Ok(None) };
        let (mut connection, mut changes) = (redis.connection.clone(), StoreChanges::default());
        let mut changed = HashMap::new();
        loop {
            let mut range = cmd("XRANGE");
            range.arg(redis.key("log")).arg(&cursor).arg("+").arg("COUNT").arg(LOG_PAGE);
            let page: Vec<(String, Vec<Vec<u8>>)> = range.query_async(&mut connection).await?;
            let Some((_, rest)) = page.split_first().filter(|((first, _), _)| *first == cursor)
            else {
                return Ok(None);
            };
            for (id, fields) in rest {
                changed.extend(
                    fields
                        .as_chunks()
                        .0
                        .iter()
                        .map(|[name, removal]| (name.clone(), parse(removal))),
                );
                cursor.clone_from(id);
            }
            if page.len() < LOG_PAGE {
                break;
            }
        }
        for chunk in changed.into_iter().collect::<Vec<_>>().chunks(512) {
            let names: Vec<_> = chunk.iter().map(|(name, _)| name).collect();
            let values: Vec<Option<Vec<u8>>> =
                cmd("HMGET").arg(redis.key("keys")).arg(names).query_async(&mut connection).await?;
            for ((name, removal), value) in chunk.iter().zip(values) {
                match value {
                    Some(sealed) => self.unseal(name, &sealed, &mut changes),
                    None => changes.removed.extend(
                        parse(name).map(|name| (name, removal.unwrap_or(RemovalReason::Revoked))),
                    ),
                }
            }
        }
        self.cursor = Some(cursor);
        Ok(Some(changes))
    }

    /// Reads every key. The cursor is taken first, so what changes during the scan follows it in
    /// the log.
    async fn read_all(&mut self, redis: &RedisConnection) -> Result<StoreChanges, Error> {
        let mut connection = redis.connection.clone();
        let mut open = OPEN.key(redis.key("meta"));
        open.key(redis.key("log"))
            .arg(FORMAT)
            .arg(self.sealer.seal(("proof", ""), &[]))
            .arg(HEXLOWER.encode(&random::bytes::<16>()));
        let (format, proof, epoch, cursor): (u64, Vec<u8>, Vec<u8>, String) =
            open.invoke_async(&mut connection).await?;
        if format != FORMAT {
            return Err(Error::permanent(format_args!(
                "Redis holds format {format}, and this version reads {FORMAT}"
            )));
        }
        if self.sealer.open(("proof", ""), &proof).is_none() {
            return Err(Error::permanent(
                "Redis holds keys under another store.encryption_key_file",
            ));
        }
        let wiped = self.epoch.as_ref().is_some_and(|known| *known != epoch);
        let (mut changes, mut position) =
            (StoreChanges { complete: true, wiped, ..StoreChanges::default() }, 0);
        loop {
            let mut scan = cmd("HSCAN");
            scan.arg(redis.key("keys")).arg(position).arg("COUNT").arg(512);
            let (next, fields): (u64, Vec<Vec<u8>>) = scan.query_async(&mut connection).await?;
            fields
                .as_chunks()
                .0
                .iter()
                .for_each(|[name, sealed]| self.unseal(name, sealed, &mut changes));
            position = next;
            if position == 0 {
                (self.epoch, self.cursor) = (Some(epoch), Some(cursor));
                return Ok(changes);
            }
        }
    }

    /// Decrypts a stored key into `changes`. A value that no replica wrote counts as absent.
    fn unseal(&self, name: &[u8], sealed: &[u8], changes: &mut StoreChanges) {
        let Some(name) = parse::<Name>(name) else { return self.rejected.inc() };
        let plain = self.sealer.open(("key", &name.to_string()), sealed);
        if let Some(entry) = plain.and_then(|plain| record::decode(&name, &plain)) {
            return changes.entries.push(entry);
        }
        self.rejected.inc();
        if let Some(suppressed) = self.log_limiter.admit(Instant::now()) {
            tracing::error!(key = %name, suppressed, "ignoring an entry in Redis that no replica wrote under this name");
        }
        changes.removed.push((name, RemovalReason::Revoked));
    }
}

impl RedisConnection {
    /// The Redis key for `name`, with the configured prefix.
    pub(super) fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }
}

fn parse<T: std::str::FromStr>(bytes: &[u8]) -> Option<T> {
    str::from_utf8(bytes).ok()?.parse().ok()
}
