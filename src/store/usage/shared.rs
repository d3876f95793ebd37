//! The records of use that replicas share in Redis or Valkey, and their news of which keys are busy.
//!
//! Start at [`UsageConnection`]. It is apart from the keys' connection, so that a long read holds up no update.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use async_trait::async_trait;
use redis::aio::MultiplexedConnection;
use redis::{PushInfo, PushKind, RedisError, Script, Value, cmd};
use tokio::sync::{Mutex, mpsc};

use super::table::{PAGE, RecordChange, RecordTable, ScanCursor, StoredRecord};
use crate::proxy::Proxy;
use crate::store::connect::Primary;
use crate::store::seal::Sealer;
use crate::store::{Error, RedisSettings};
use crate::util::random;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// A sealed value begins with its format and a random nonce, which serve as its version.
const VERSION_LEN: usize = 13;

/// How often an idle replica makes sure that it can still hear the others.
const CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// The key is `usage`. The arguments are a field, its expected version and its new value, for each change.
static REPLACE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local done = {}
         for i = 1, #ARGV, 3 do
           local present = redis.call('HMGET', KEYS[1], ARGV[i])[1] or ''
           local is_same = string.sub(present, 1, 13) == ARGV[i + 1]
           if is_same and ARGV[i + 2] == '' then redis.call('HDEL', KEYS[1], ARGV[i])
           elseif is_same then redis.call('HSET', KEYS[1], ARGV[i], ARGV[i + 2]) end
           done[#done + 1] = is_same and 1 or 0
         end
         return done",
    )
});

/// A connection that is made on first use, and again after each error.
pub(super) struct UsageConnection {
    settings: RedisSettings,
    sealer: Arc<Sealer>,
    proxy: Arc<Proxy>,
    /// The name of the hash, and of the channel.
    key: String,
    /// The first line of this process's announcements, by which it knows its own.
    sender: String,
    primary: Mutex<Option<Primary>>,
}

impl UsageConnection {
    pub(super) fn new(settings: &RedisSettings, proxy: Arc<Proxy>) -> Result<Arc<Self>, Error> {
        Ok(Arc::new(Self {
            sealer: Arc::new(Sealer::new(&settings.encryption_key)?),
            key: format!("{}usage", settings.prefix),
            sender: u64::from_ne_bytes(random::bytes()).to_string(),
            settings: settings.clone(),
            primary: Mutex::default(),
            proxy,
        }))
    }

    /// Tells the other replicas of each key that comes from `names`. What cannot be sent is dropped.
    pub(super) async fn announce(self: Arc<Self>, mut names: mpsc::Receiver<Name>) {
        let mut batch = Vec::new();
        loop {
            self.check().await;
            tokio::select! {
                count = names.recv_many(&mut batch, PAGE) => if count == 0 { return },
                () = tokio::time::sleep(CHECK_INTERVAL) => continue,
            }
            let lines =
                [self.sender.clone()].into_iter().chain(batch.drain(..).map(|it| it.to_string()));
            let sealed =
                self.sealer.seal(("use", ""), lines.collect::<Vec<_>>().join("\n").as_bytes());
            let publish = cmd("PUBLISH").arg(&self.key).arg(sealed).take();
            let _ = self.run(async |mut redis| publish.query_async::<()>(&mut redis).await).await;
        }
    }

    /// Replaces a connection that has ended, or whose server is no longer the primary.
    async fn check(&self) {
        let mut primary = self.primary.lock().await;
        if let Some(present) = &mut *primary
            && self.settings.has_moved(present).await
        {
            *primary = None;
        }
        drop(primary);
        let ping = cmd("EXISTS").arg(&self.key).take();
        let _ = self.run(async |mut redis| ping.query_async::<()>(&mut redis).await).await;
    }

    async fn run<T>(
        &self,
        command: impl AsyncFnOnce(MultiplexedConnection) -> Result<T, RedisError>,
    ) -> Result<T, Error> {
        let connection = match &mut *self.primary.lock().await {
            Some(primary) => primary.connection.clone(),
            vacant => vacant.insert(self.connect().await?).connection.clone(),
        };
        let result = command(connection).await;
        if result.is_err() {
            *self.primary.lock().await = None;
        }
        Ok(result?)
    }

    async fn connect(&self) -> Result<Primary, Error> {
        let sealer = self.sealer.clone();
        let proxy = self.proxy.clone();
        let own = self.sender.clone();
        let on_push = move |push: PushInfo| {
            let (PushKind::Message, [_, Value::BulkString(sealed)]) = (push.kind, &push.data[..])
            else {
                return;
            };
            let plain = sealer.open(("use", ""), sealed).unwrap_or_default();
            let mut lines = str::from_utf8(&plain).unwrap_or_default().lines();
            if lines.next() != Some(&own) {
                let now = Timestamp::now();
                lines
                    .flat_map(str::parse)
                    .for_each(|name| proxy.table.touch_from_elsewhere(&name, now));
            }
        };
        let mut primary = self.settings.connect(Arc::new(on_push)).await?;
        // If an ACL forbids the subscription, each replica knows only of its own use of a key.
        let _ = primary.connection.subscribe(&self.key).await;
        Ok(primary)
    }

    fn open(&self, name: &str, sealed: &[u8]) -> StoredRecord {
        StoredRecord {
            json: self
                .sealer
                .open(("usage", name), sealed)
                .map(|it| it.to_vec())
                .unwrap_or_default(),
            version: sealed[..sealed.len().min(VERSION_LEN)].into(),
        }
    }
}

#[async_trait]
impl RecordTable for Arc<UsageConnection> {
    async fn fetch(&mut self, names: &[&str]) -> Result<Vec<Option<StoredRecord>>, Error> {
        let get = cmd("HMGET").arg(&self.key).arg(names).take();
        let values: Vec<Option<Vec<u8>>> =
            self.run(async |mut redis| get.query_async(&mut redis).await).await?;
        Ok(names.iter().zip(values).map(|(name, sealed)| Some(self.open(name, &sealed?))).collect())
    }

    async fn write(&mut self, changes: &[RecordChange<'_>], _: bool) -> Result<Vec<bool>, Error> {
        let mut script = REPLACE.key(&self.key);
        for RecordChange { name, version, json } in changes {
            let sealed = json.as_ref().map(|json| self.sealer.seal(("usage", name), json));
            script.arg(name).arg(&version[..]).arg(sealed.as_deref().unwrap_or_default());
        }
        self.run(async |mut redis| script.invoke_async(&mut redis).await).await
    }

    async fn scan(
        &mut self,
        cursor: &mut Option<ScanCursor>,
    ) -> Result<Vec<(String, StoredRecord)>, Error> {
        let from = cursor.take().unwrap_or("0".into());
        let scan = cmd("HSCAN").arg(&self.key).arg(from).arg("COUNT").arg(PAGE).take();
        let (next, items): (String, Vec<Vec<u8>>) =
            self.run(async |mut redis| scan.query_async(&mut redis).await).await?;
        *cursor = (next != "0").then_some(next);
        let open = |[name, sealed]: &[Vec<u8>; 2]| {
            let name = str::from_utf8(name).ok()?;
            Some((name.to_owned(), self.open(name, sealed)))
        };
        Ok(items.as_chunks().0.iter().filter_map(open).collect())
    }
}
