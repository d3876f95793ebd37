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
const LOOKUP_TIMEOUT: Duration = Duration::from_millis(300);

/// The last good answer for each host and port.
static ANSWERS: LazyLock<Cache<(String, u16), Vec<SocketAddr>>> = LazyLock::new(|| Cache::new(64));

/// The client's timeout for a connection includes the look-up, and is shorter than the time that the
/// system waits for a silent name server. Here a look-up outlives the attempt, and serves the next.
pub(super) struct FallbackResolver;

impl AsyncDNSResolver for FallbackResolver {
    fn resolve<'a, 'b: 'a>(
        &'a self,
        host: &'b str,
        port: u16,
    ) -> RedisFuture<'a, Box<dyn Iterator<Item = SocketAddr> + Send + 'a>> {
        let name = (host.to_owned(), port);
        Box::pin(async move {
            let earlier = ANSWERS.get(&name);
            let look_up = tokio::spawn(async move {
                let found: Vec<_> = lookup_host(name.clone()).await?.collect();
                ANSWERS.insert(name, found.clone());
                std::io::Result::Ok(found)
            });
            let addresses = match earlier {
                None => look_up.await.map_err(std::io::Error::other)??,
                Some(earlier) => match timeout(LOOKUP_TIMEOUT, look_up).await {
                    Ok(Ok(Ok(found))) => found,
                    _ => earlier,
                },
            };
            Ok(Box::new(addresses.into_iter()) as Box<_>)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn the_last_answer_serves_when_a_look_up_fails() {
        let resolve = async |host| FallbackResolver.resolve(host, 1).await.map(Vec::from_iter);
        let found = resolve("127.0.0.9").await.unwrap();
        assert_eq!(ANSWERS.get(&("127.0.0.9".into(), 1)), Some(vec![([127, 0, 0, 9], 1).into()]));
        // No resolver is asked for a name with a NUL.
        assert!(resolve("a\0").await.is_err());
        ANSWERS.insert(("a\0".into(), 1), found.clone());
        assert_eq!(resolve("a\0").await.unwrap(), found);
    }
}
