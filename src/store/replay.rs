//! The replay cache that replicas share in Redis. If Redis fails, each replica still has its own.

use std::sync::Arc;

use data_encoding::HEXLOWER;
use redis::{Cmd, cmd, pipe};

use super::replicated::RedisConnection;
use crate::replay::{ReplayKey, ReplayStatus};
use crate::time::Timestamp;
use crate::wire::Flags;

impl RedisConnection {
    /// Enters `key` as pending unless it is known, and returns its earlier status. An update counts
    /// as new if Redis fails.
    pub async fn check(&self, key: ReplayKey) -> ReplayStatus {
        let (id, mut set) = self.set(key, &[]);
        let mut both = pipe();
        both.atomic().get(self.replay_key(&id)).add_command(set.arg("NX").clone()).ignore();
        let earlier = both.query_async::<(Option<Vec<u8>>,)>(&mut self.connection.clone()).await;
        let Ok((Some(sealed),)) = earlier.inspect_err(|_| self.errors.inc()) else {
            return ReplayStatus::New;
        };
        let answer =
            self.sealer.open(("replay", &id), &sealed).and_then(|plain| plain[..].try_into().ok());
        answer.map_or(ReplayStatus::Pending, |flags| {
            ReplayStatus::Answered(Flags(u16::from_be_bytes(flags)))
        })
    }

    /// Saves the answer that copies of the update are to get. Without one, `key` is forgotten.
    pub async fn record_answer(self: Arc<Self>, key: ReplayKey, answer: Option<Flags>) {
        let (id, mut command) = self.set(key, &answer.unwrap_or_default().0.to_be_bytes());
        if answer.is_none() {
            command = cmd("DEL").arg(self.replay_key(&id)).clone();
        }
        if command.exec_async(&mut self.connection.clone()).await.is_err() {
            self.errors.inc();
        }
    }

    /// Returns the ID of `key` as text, and the command that files `value` under it.
    fn set(&self, key: ReplayKey, value: &[u8]) -> (String, Cmd) {
        let (id, mut set) = (HEXLOWER.encode(&key.id), cmd("SET"));
        let seconds = key.until.0.saturating_sub(Timestamp::now().0) + 1;
        set.arg(self.replay_key(&id))
            .arg(self.sealer.seal(("replay", &id), value))
            .arg("EX")
            .arg(seconds);
        (id, set)
    }

    fn replay_key(&self, id: &str) -> String {
        self.key(&format!("replay:{id}"))
    }
}
