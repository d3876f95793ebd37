//! Looks up the store's host names, so that a slow resolver does not make the store seem down.

use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Duration;

use moka::sync::Cache;
use redis::RedisFuture;
use redis::io::AsyncDNSResolver;
use tokio::net::lookup_host;
use tokio::time::timeout;

/// How long a connection waits for a fresh answer, if there is an earlier one.
const PATIENCE: Duration = Duration::from_millis(300);

/// The last good answer for each host and port.
static ANSWERS: LazyLock<Cache<(String, u16), Vec<SocketAddr>>> = LazyLock::new(|| Cache::new(64));

/// The client's timeout for a connection includes the look-up, and is shorter than the time that the
/// system waits for a silent name server. Here a look-up outlives the attempt, and serves the next.
pub(super) struct RememberingResolver;

impl AsyncDNSResolver for RememberingResolver {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        let name = (host.to_owned(), port);
        Box::pin(async move {
            let earlier = ANSWERS.get(&name);
            let look_up = tokio::spawn(async move {
                let found = Vec::from_iter(lookup_host(name.clone()).await?);
                ANSWERS.insert(name, found.clone());
                std::io::Result::Ok(found)
            });
            let addresses = match earlier {
                None => look_up.await.map_err(std::io::Error::other)??,
                Some(earlier) => match timeout(PATIENCE, look_up).await {
                    Ok(Ok(Ok(found))) => found,
                    _ => earlier,
                },
            };
            Ok(Box::new(addresses.into_iter()) as Box<_>)
        })
    }
}
