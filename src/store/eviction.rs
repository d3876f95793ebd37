//! Asks a Redis whether it drops data when it is full. Start at [`Eviction::ask`].

use redis::aio::MultiplexedConnection;
use redis::{InfoDict, cmd};

use super::Error;

/// What a server's `maxmemory-policy` means for the store. The messages are for an operator.
#[derive(Debug, thiserror::Error)]
pub enum Eviction {
    #[error("Redis has no eviction policy")]
    Never,
    #[error(
        "Redis has the eviction policy {0}, so it can drop keys, revocations or replay entries \
         without notice; set maxmemory-policy noeviction"
    )]
    Possible(String),
}

impl Eviction {
    /// Uses `INFO`, since hosted servers often forbid `CONFIG`.
    pub(super) async fn ask(connection: &mut MultiplexedConnection) -> Result<Self, Error> {
        let info: InfoDict = cmd("INFO").arg("memory").query_async(connection).await?;
        match info.get::<String>("maxmemory_policy").as_deref() {
            Some("noeviction") => Ok(Self::Never),
            Some(policy) => Ok(Self::Possible(policy.escape_default().to_string())),
            None => Err(Error::transient("Redis does not report its maxmemory-policy")),
        }
    }
}
