//! Looks up the host names in `upstream.address`, and keeps the last good answer for each.
//!
//! Start at [`ServerNames::refresh`].

use std::net::SocketAddr;
use std::sync::Mutex;

use futures_util::future::join_all;

use crate::proxy::{HostPort, RemoteServer};
use crate::util::sync::lock;

/// The most addresses of one server that are tried.
pub const MAX_CANDIDATES: usize = 16;

/// The addresses that the system's resolver has for `host`. The first is the one to try first.
pub async fn look_up_host(host: &HostPort) -> Result<Vec<SocketAddr>, String> {
    let name = format!("{}{}", host.name, if host.is_absolute { "." } else { "" });
    let found = tokio::net::lookup_host((&*name, host.port)).await;
    let found = found.map_err(|error| format!("cannot find server {name}: {error}"))?;
    Ok(found.take(MAX_CANDIDATES).collect())
}

/// The addresses of the upstream's host names. A failed look-up leaves them as they are, since the
/// resolver may itself depend on the proxy.
#[derive(Default)]
pub(super) struct ServerNames(Mutex<foldhash::HashMap<RemoteServer, HostAddresses>>);

#[derive(Default)]
struct HostAddresses {
    addresses: Vec<SocketAddr>,
    /// Whether the last look-up failed. Only the first failure in a row is logged.
    is_failing: bool,
}

impl ServerNames {
    /// The known addresses of `servers`, each once, with the most preferred first.
    pub(super) fn addresses(&self, servers: &[RemoteServer]) -> Vec<SocketAddr> {
        let hosts = lock(&self.0);
        let mut all = Vec::new();
        for server in servers {
            let found = hosts.get(server).into_iter().flat_map(|host| &host.addresses);
            add_new(&mut all, found.copied().chain(server.address()));
        }
        all
    }

    /// Looks up each host name among `servers`.
    pub(super) async fn refresh(&self, servers: &[RemoteServer]) {
        let look_ups = servers.iter().map(async |server| {
            if let RemoteServer::Host(host) = server {
                let found = look_up_host(host).await;
                lock(&self.0).entry(server.clone()).or_default().update(found);
            }
        });
        join_all(look_ups).await;
    }

    /// Forgets the host names that are not among `servers`.
    pub(super) fn retain(&self, servers: &[RemoteServer]) {
        lock(&self.0).retain(|server, _| servers.contains(server));
    }
}

impl HostAddresses {
    fn update(&mut self, found: Result<Vec<SocketAddr>, String>) {
        let was_failing = std::mem::replace(&mut self.is_failing, found.is_err());
        match found {
            // Resolvers rotate their answers, which must not move the traffic.
            Ok(found) => {
                self.addresses.retain(|address| found.contains(address));
                add_new(&mut self.addresses, found);
            }
            Err(_) if was_failing => {}
            Err(error) if self.addresses.is_empty() => tracing::warn!("{error}"),
            Err(error) => tracing::warn!("{error}; its last addresses stay in use"),
        }
    }
}

fn add_new(list: &mut Vec<SocketAddr>, addresses: impl IntoIterator<Item = SocketAddr>) {
    for address in addresses {
        if !list.contains(&address) {
            list.push(address);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn known_addresses_keep_their_order_and_outlast_a_failure() {
        let addresses = |ports: &[u16]| {
            ports.iter().map(|&port| ([127, 0, 0, 1], port).into()).collect::<Vec<_>>()
        };
        let mut host = HostAddresses::default();
        host.update(Ok(addresses(&[1, 2, 3])));
        host.update(Ok(addresses(&[4, 3, 2, 2])));
        host.update(Err("no answer".into()));
        assert_eq!(host.addresses, addresses(&[2, 3, 4]));
    }
}
