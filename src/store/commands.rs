//! The commands and scripts that the proxy sends to Redis or Valkey. Start at [`RedisConnection`].
//!
//! A Redis that is out of memory lets a script go on once it has begun with a deletion. Scripts
//! that must get through therefore begin by deleting something that is not there.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, PushInfo, PushKind, Script, ScriptInvocation, Value, cmd};
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::Error;
use super::connect::{Primary, RedisSettings};
use super::connection::{
    Field, LogEntry, LogId, NoticeHandler, OpenedStore, ReplayValue, SealedReplay, SealedWrite,
    StoreConnection, StoreConnector, StoreHeader, StoreNotice, Values, WriteRefusal,
};
use super::fitness::RedisFitness;
use super::record::Collection;
use crate::util::rate::LogLimiter;

/// How often to ask whether the server is still the primary.
const WATCH_INTERVAL: Duration = Duration::from_millis(500);

/// The keys are `meta` and `log`, and the arguments are a fresh header.
static OPEN: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "if redis.call('EXISTS', KEYS[1], KEYS[2]) < 2 then
           redis.call('HDEL', KEYS[1], '')
           if redis.call('EXISTS', KEYS[1]) == 0 then
             redis.call('HSET', KEYS[1], 'format', ARGV[1], 'proof', ARGV[2])
           end
           redis.call('HSET', KEYS[1], 'epoch', ARGV[3])
         end
         if not redis.call('XRANGE', KEYS[2], '-', '+', 'COUNT', 1)[1] then
           redis.call('XADD', KEYS[2], '*', '', ARGV[3])
         end
         local meta = redis.call('HMGET', KEYS[1], 'format', 'proof', 'epoch')
         local first = redis.call('XRANGE', KEYS[2], '-', '+', 'COUNT', 1)[1]
         local last = redis.call('XREVRANGE', KEYS[2], '+', '-', 'COUNT', 1)[1]
         return {meta[1], meta[2], meta[3], first[1], last[1], last[2]}",
    )
});

/// The keys are `log`, `keys`, `revocations` and `overlaps`. The arguments are the ID to follow, whether the
/// write may be refused, the length of the log entry, the entry, and then for each value the index
/// of its key, its field and the value.
static WRITE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local last = redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1]
         if not last or (ARGV[1] ~= '' and last[1] ~= ARGV[1]) then return false end
         if ARGV[2] == '0' then redis.call('HDEL', KEYS[2], '') end
         local entry_end = 3 + ARGV[3]
         local id = redis.call('XADD', KEYS[1], 'MAXLEN', '~', 1024, '*', unpack(ARGV, 4, entry_end))
         for i = entry_end + 1, #ARGV, 3 do
           local key = KEYS[tonumber(ARGV[i])]
           if ARGV[i + 2] == '' then redis.call('HDEL', key, ARGV[i + 1])
           else redis.call('HSET', key, ARGV[i + 1], ARGV[i + 2]) end
         end
         redis.pcall('PUBLISH', KEYS[1], id)
         return id",
    )
});

/// The keys are `meta` and two for each entry. The arguments are the epoch, the channel, and then
/// for each entry its answer, its target, its seconds, whether it overwrites, and its announcement.
static PUT_REPLAYS: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "if redis.call('HMGET', KEYS[1], 'epoch')[1] ~= ARGV[1] then
           return redis.error_reply('ERR the data has been lost')
         end
         redis.call('HDEL', KEYS[1], '')
         local earlier = {}
         for i = 1, (#KEYS - 1) / 2 do
           local answer_key, target_key = KEYS[2 * i], KEYS[2 * i + 1]
           local answer, target, seconds, overwrites, announcement = unpack(ARGV, 5 * i - 2, 5 * i + 2)
           local found = redis.call('GET', answer_key)
           earlier[i] = found and {found, redis.call('GET', target_key) or ''}
           if overwrites == '1' or not found then
             redis.call('SET', answer_key, answer, 'EX', seconds)
             if target ~= '' then redis.call('SET', target_key, target, 'EX', seconds) end
           end
           if announcement ~= '' then redis.pcall('PUBLISH', ARGV[2], announcement) end
         end
         return earlier",
    )
});

/// Connects as the settings say.
pub(super) struct RedisConnector {
    settings: Arc<RedisSettings>,
    fitness_log: LogLimiter,
}

impl RedisConnector {
    pub(super) fn new(settings: &RedisSettings) -> Self {
        let fitness_log = LogLimiter::new(1, Duration::from_secs(3600));
        Self { settings: settings.clone().into(), fitness_log }
    }
}

#[async_trait]
impl StoreConnector for RedisConnector {
    async fn connect(&self, on_notice: NoticeHandler) -> Result<Arc<dyn StoreConnection>, Error> {
        let prefix = self.settings.prefix.clone();
        let [log, answers] = ["log", "answers"].map(|name| format!("{prefix}{name}"));
        let on_push = on_notice.clone();
        let channel = answers.clone().into_bytes();
        let on_push = move |push: PushInfo| {
            on_push(match (push.kind, <[Value; 2]>::try_from(push.data)) {
                (PushKind::Message, Ok([Value::BulkString(from), Value::BulkString(message)]))
                    if from == channel =>
                {
                    StoreNotice::Announced(message)
                }
                _ => StoreNotice::Changed,
            })
        };
        let primary = self.settings.connect(Arc::new(on_push)).await?;
        let mut connection = primary.connection.clone();
        for channel in [log, answers] {
            // If an ACL forbids a subscription, polling and the store's own data make up for it.
            let _ = connection.subscribe(channel).await;
        }
        if let Ok(fitness) = RedisFitness::ask(&mut connection).await
            && !matches!(fitness, RedisFitness::Fit)
            && self.fitness_log.admit(std::time::Instant::now()).is_some()
        {
            tracing::warn!("{fitness}");
        }
        let has_moved = Arc::new(AtomicBool::new(false));
        let watch = watch(self.settings.clone(), primary, has_moved.clone(), on_notice);
        let _watch = AbortOnDropHandle::new(tokio::spawn(watch));
        Ok(Arc::new(RedisConnection { connection, prefix, has_moved, _watch }))
    }
}

/// Sets `has_moved` once another server is the primary. A former primary keeps its connections open.
async fn watch(
    settings: Arc<RedisSettings>,
    mut primary: Primary,
    has_moved: Arc<AtomicBool>,
    on_notice: NoticeHandler,
) {
    loop {
        sleep(WATCH_INTERVAL).await;
        if settings.has_moved(&mut primary).await {
            has_moved.store(true, Ordering::Relaxed);
            return on_notice(StoreNotice::Changed);
        }
    }
}

struct RedisConnection {
    connection: MultiplexedConnection,
    prefix: String,
    has_moved: Arc<AtomicBool>,
    _watch: AbortOnDropHandle<()>,
}

impl RedisConnection {
    /// The Redis key for `name`, with the configured prefix.
    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// The Redis keys for the two parts of a [`ReplayValue`].
    fn replay_keys(&self, id: &str) -> [String; 2] {
        ["replay", "target"].map(|part| self.key(&format!("{part}:{id}")))
    }

    fn handle(&self) -> Result<MultiplexedConnection, Error> {
        if self.has_moved.load(Ordering::Relaxed) {
            return Err(Error::transient("Redis: another server has become the primary"));
        }
        Ok(self.connection.clone())
    }

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        Ok(command.query_async(&mut self.handle()?).await?)
    }

    async fn invoke<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, Error> {
        Ok(script.invoke_async(&mut self.handle()?).await?)
    }
}

#[async_trait]
impl StoreConnection for RedisConnection {
    async fn open(&self, fresh: &StoreHeader) -> Result<OpenedStore, Error> {
        let mut script = OPEN.key(self.key("meta"));
        script.key(self.key("log")).arg(fresh.format).arg(&fresh.proof).arg(&fresh.epoch);
        let (format, proof, epoch, first, last, fields): (_, _, _, String, _, _) =
            self.invoke(&script).await?;
        let header = StoreHeader { format, proof, epoch };
        Ok(OpenedStore { header, first: first.parse()?, last: log_entry((last, fields))? })
    }

    async fn read_log(&self, from: LogId, count: usize) -> Result<Vec<LogEntry>, Error> {
        let mut range = cmd("XRANGE");
        range.arg(self.key("log")).arg(from.to_string()).arg("+").arg("COUNT").arg(count);
        self.query::<Vec<_>>(&range).await?.into_iter().map(log_entry).collect()
    }

    async fn fetch(&self, from: Collection, fields: &[&[u8]]) -> Result<Values, Error> {
        self.query(cmd("HMGET").arg(self.key(from.into())).arg(fields)).await
    }

    async fn scan(&self, from: Collection, position: u64) -> Result<(u64, Vec<Field>), Error> {
        let mut scan = cmd("HSCAN");
        scan.arg(self.key(from.into())).arg(position).arg("COUNT").arg(512);
        let (next, fields) = self.query(&scan).await?;
        Ok((next, pairs(fields)))
    }

    async fn write(&self, write: &SealedWrite) -> Result<Result<LogId, WriteRefusal>, Error> {
        let mut script = WRITE.key(self.key("log"));
        script.key(&Collection::ALL.map(|collection| self.key(collection.into())));
        script.arg(write.after.map(|id| id.to_string()).unwrap_or_default());
        script.arg(write.may_be_refused).arg(2 * write.log_fields.len());
        for (field, value) in &write.log_fields {
            script.arg(field).arg(value);
        }
        for (collection, field, value) in &write.values {
            // Lua counts from 1, and the log is the first key.
            let index = 2 + *collection as usize;
            script.arg(index).arg(field).arg(value.as_deref().unwrap_or_default());
        }
        match self.invoke::<Option<String>>(&script).await {
            Ok(Some(id)) => Ok(Ok(id.parse()?)),
            Ok(None) => Ok(Err(WriteRefusal::Behind)),
            // Redis 6 gives an error in a script no code of its own.
            Err(error) if write.may_be_refused && error.why.contains("'maxmemory'") => {
                Ok(Err(WriteRefusal::Full))
            }
            Err(error) => Err(error),
        }
    }

    async fn put_replays(
        &self,
        epoch: &[u8],
        entries: &[SealedReplay],
    ) -> Result<Vec<Option<ReplayValue>>, Error> {
        let mut script = PUT_REPLAYS.key(self.key("meta"));
        script.arg(epoch).arg(self.key("answers"));
        for SealedReplay { id, value, seconds, overwrites, announcement } in entries {
            script.key(&self.replay_keys(id)).arg(&value.answer).arg(&value.target);
            script.arg(seconds).arg(overwrites);
            script.arg(announcement.as_deref().unwrap_or_default());
        }
        let earlier: Vec<Option<Vec<Vec<u8>>>> = self.invoke(&script).await?;
        let value = |parts: Vec<_>| {
            let [answer, target] = parts.try_into().ok()?;
            Some(ReplayValue { answer, target })
        };
        Ok(earlier.into_iter().map(|parts| parts.and_then(value)).collect())
    }

    async fn delete_replay(&self, id: &str) -> Result<(), Error> {
        self.query(cmd("DEL").arg(&self.replay_keys(id))).await
    }
}

fn log_entry((id, fields): (String, Vec<Vec<u8>>)) -> Result<LogEntry, Error> {
    Ok(LogEntry { id: id.parse()?, fields: pairs(fields) })
}

fn pairs(items: Vec<Vec<u8>>) -> Vec<Field> {
    let mut items = items.into_iter();
    std::iter::from_fn(|| items.next().zip(items.next())).collect()
}
