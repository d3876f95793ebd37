//! Asks a Redis whether it is set up to keep the store. Start at [`RedisFitness::ask`].

use redis::aio::MultiplexedConnection;
use redis::{InfoDict, cmd};

use super::Error;

/// What a server's settings mean for the store. The messages are for an operator.
#[derive(Debug, thiserror::Error)]
pub enum RedisFitness {
    #[error("Redis has no eviction policy")]
    Fit,
    #[error(
        "Redis has the eviction policy {0}, so it can drop keys, revocations or replay entries \
         without notice; set maxmemory-policy noeviction"
    )]
    Evicts(String),
    #[error(
        "Redis is in cluster mode, where it refuses the store's changes, as each touches several \
         keys; use a Redis with cluster-enabled no, and sentinels for failover"
    )]
    Clustered,
}

impl RedisFitness {
    /// Uses `INFO`, since hosted servers often forbid `CONFIG`.
    pub(super) async fn ask(connection: &mut MultiplexedConnection) -> Result<Self, Error> {
        let info: InfoDict = cmd("INFO").query_async(connection).await?;
        if info.get("cluster_enabled") == Some(1) {
            return Ok(Self::Clustered);
        }
        match info.get::<String>("maxmemory_policy").as_deref() {
            Some("noeviction") => Ok(Self::Fit),
            Some(policy) => Ok(Self::Evicts(policy.escape_default().to_string())),
            None => Err(Error::transient("Redis does not report its maxmemory-policy")),
        }
    }
}
