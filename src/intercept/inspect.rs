//! What a process other than the proxy's main task can find out about interception.

use std::collections::BTreeSet;
use std::io;

use super::blocked::PathReview;
use super::error::{Error, failed, firewall_failed};
use super::instance::Instance;
use super::kernel::{Endpoint, Netlink, nftables};
use super::ordinary;
use super::rules::{Layout, Redirect};
use super::sets::BLOCKED;
use super::table::RedirectTable;
use crate::upstream::paths::ClientPath;

/// Checks that the process has the privilege and the kernel support to change the firewall. Nothing
/// is changed.
pub fn check_support(netlink: &mut Netlink) -> Result<(), Error> {
    let capabilities = rustix::thread::capabilities(None).map(|sets| sets.effective);
    if capabilities.is_ok_and(|set| !set.contains(rustix::thread::CapabilitySet::NET_ADMIN)) {
        return Err(Error::NoCapability);
    }
    let failed = failed("open a netlink socket", "nf_tables, and AF_NETLINK allowed");
    nftables::generation(netlink).map(drop).map_err(failed)
}

/// Tests the path to each of `endpoints`, and returns those that the host blocks. For as long as this
/// takes, there is a table that touches nothing but the tests.
pub fn blocked_endpoints(
    netlink: &mut Netlink,
    endpoints: &BTreeSet<Endpoint>,
) -> Result<Vec<Endpoint>, Error> {
    let mut paths: PathReview = PathReview::default();
    let host_has_nat = nftables::has_nat(netlink).map_err(firewall_failed)?;
    let mut layout = Layout {
        host_has_nat: host_has_nat || nftables::has_legacy_nat(),
        // No packet reaches these chains, but a kernel that cannot load them shows here.
        direct_queries: true,
        ..Layout::default()
    };
    let ports: BTreeSet<_> = endpoints.iter().map(|endpoint| endpoint.address.port()).collect();
    for server in ports {
        let test = paths.tester.test_port(server).map_err(Error::Listen)?;
        layout.redirects.push(Redirect { server, listener: None, test });
    }
    let name = format!("tsig_proxy_test_{}", std::process::id());
    let mut table = RedirectTable::create(name).map_err(firewall_failed)?;
    table.set_layout(layout).map_err(firewall_failed)?;
    paths.review_endpoints(endpoints);
    Ok(endpoints.iter().filter(|endpoint| paths.is_blocked(endpoint)).copied().collect())
}

/// The clients for which a running proxy has found the path blocked. There is no answer from an older
/// kernel, which shows the sets of a table only to its owner.
pub fn blocked_clients(netlink: &mut Netlink) -> Result<Option<Vec<ClientPath>>, Error> {
    let mut clients = Vec::new();
    for instance in Instance::running(netlink).map_err(firewall_failed)? {
        match BLOCKED.read(netlink, &instance.to_string()) {
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => return Ok(None),
            blocked => clients.extend(blocked.map_err(firewall_failed)?),
        }
    }
    Ok(Some(clients))
}

/// Reads how many queries the kernel has left to the server for one proxy.
pub struct DirectQueryCounter {
    pub(super) netlink: Netlink,
    pub(super) table: String,
}

impl DirectQueryCounter {
    pub fn read(&mut self) -> io::Result<u64> {
        Ok(nftables::rule_counters(&mut self.netlink, &self.table, ordinary::COUNTER)?.iter().sum())
    }
}
