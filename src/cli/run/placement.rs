//! Finds out where this proxy runs. Start at [`find`].

use std::fs;

use crate::config::Config;
use crate::proxy::{Placement, Rules};
use crate::util::digest;
use crate::util::time::Timestamp;

/// Proxies that share a loopback interface get the same location, unless they intercept for different
/// servers.
pub(super) fn find(config: &Config, rules: &Rules) -> Placement {
    // A sandbox may hide `/proc/sys`.
    let host = fs::read("/proc/sys/kernel/random/boot_id").or_else(|_| fs::read("/etc/machine-id"));
    let namespace = fs::read_link("/proc/self/ns/net").ok();
    let server = config.upstream.intercept().map(|it| (it.address, &rules.policy.server.listeners));
    let within_host = format!("{namespace:?} {server:?}");
    let location = digest::of(&[&host.unwrap_or_default(), within_host.as_bytes()]);
    Placement { location, started: Timestamp::now() }
}

/// A name for this replica's server that outlasts a restart of its host, if other replicas have other servers.
pub(super) fn own_server(config: &Config) -> Option<String> {
    let server = config.upstream.intercept()?.address;
    let host = rustix::system::uname();
    let is_shared = config.store.redis().is_some();
    is_shared.then(|| format!("{} {server}", host.nodename().to_string_lossy()))
}
