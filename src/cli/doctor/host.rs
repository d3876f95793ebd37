//! The checks of this host: whether its kernel will bring the proxy the traffic that the settings
//! count on.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::{Findings, Result};
use crate::config::{ClientAddress, Listener, LoadedSettings};
use crate::intercept::kernel::{Endpoint, Family, Netlink, routes};
use crate::intercept::{self, ServerFinder};
use crate::upstream::paths;

/// How many endpoints a line names.
const MAX_LISTED: usize = 16;

/// Checks this host. Returns the address at which interception finds the server, if it does.
pub(super) fn check(
    loaded: &LoadedSettings,
    findings: &mut Findings,
) -> Result<Option<SocketAddr>> {
    let upstream = &loaded.config.upstream;
    let netlink = &mut Netlink::new();
    let Some(settings) = upstream.intercept() else {
        if upstream.client_address() == ClientAddress::Transparent
            && let Some(server) = upstream.only_address()
        {
            check_reply_routes(netlink, server.ip(), &loaded.config.listen, findings)?;
        }
        return Ok(None);
    };
    let support = intercept::check_support(netlink);
    match &support {
        Ok(()) => findings.ok("this user may set firewall rules, and the kernel has nftables")?,
        Err(error) => findings.fail(error)?,
    }
    let mut address = None;
    let mut check_server = || -> Result {
        let listeners = &loaded.rules.policy.server.listeners;
        let survey = ServerFinder::new(settings).survey(netlink, listeners)?;
        address = survey.probe_address;
        let server = survey.reachable_server()?;
        let served = list(&survey.endpoints);
        findings.ok(format!("the server is {server}, to be intercepted at {served}"))?;
        if !survey.others.is_empty() {
            findings.ok(format!("these are left as they are: {}", list(&survey.others)))?;
        }
        if support.is_ok() {
            check_paths(netlink, &survey.endpoints, findings)?;
        }
        Ok(survey.check_complete()?)
    };
    if let Err(error) = check_server() {
        findings.fail(error)?;
    }
    Ok(address)
}

/// Tests the path to each of `served`, and reports what a running proxy has found of single clients.
fn check_paths(
    netlink: &mut Netlink,
    served: &BTreeSet<Endpoint>,
    findings: &mut Findings,
) -> Result {
    let blocked = intercept::blocked_endpoints(netlink, served)?.into_iter().take(MAX_LISTED);
    let mut faults: Vec<_> = blocked.map(|it| intercept::Error::Blocked(it).to_string()).collect();
    match intercept::blocked_clients(netlink)? {
        Some(clients) => faults.extend(paths::describe_blocked(&clients)),
        None => findings.skip(
            "this kernel hides the clients whose path the running proxy has found blocked; see its status page",
        )?,
    }
    if faults.is_empty() {
        findings.ok("the firewall drops no test of our traffic with the server, at any address")?;
    }
    Ok(faults.iter().try_for_each(|fault| findings.fail(fault))?)
}

/// Checks the routes of transparent mode. The server replies to the client's address, and a route
/// must bring that reply to the proxy.
fn check_reply_routes(
    netlink: &mut Netlink,
    server: IpAddr,
    listen: &[Listener],
    findings: &mut Findings,
) -> Result {
    let takes_clients = |address: &IpAddr| {
        let is_covered = |listen: &Listener| match listen.address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.is_ipv4(),
            bound => bound.is_unspecified() || bound == *address,
        };
        !address.is_loopback() && !routes::is_link_local(*address) && listen.iter().any(is_covered)
    };
    let addresses = routes::local_addresses(netlink).unwrap_or_default();
    let families = addresses.into_iter().filter(takes_clients).chain([server]).map(Family::of);
    for family in families.collect::<BTreeSet<_>>() {
        let (loopback, ip, all) = match family {
            Family::V4 => (IpAddr::from(Ipv4Addr::LOCALHOST), "ip", "0.0.0.0/0"),
            Family::V6 => (Ipv6Addr::LOCALHOST.into(), "ip -6", "::/0"),
        };
        let from = if Family::of(server) == family { server } else { loopback };
        if routes::is_delivered_here(netlink, from, routes::remote_example(family)) {
            findings.ok(format!("a route brings the server's {family} replies to the proxy"))?;
        } else {
            findings.fail(format!(
                "no route brings the server's {family} replies to the proxy, as transparent mode \
                 needs; run `{ip} rule add from {from} iif lo table 53` and \
                 `{ip} route add local {all} dev lo table 53`"
            ))?;
        }
    }
    Ok(())
}

fn list(endpoints: &BTreeSet<Endpoint>) -> String {
    let listed: Vec<_> = endpoints.iter().take(MAX_LISTED).map(ToString::to_string).collect();
    match endpoints.len().saturating_sub(MAX_LISTED) {
        0 => listed.join(", "),
        more => format!("{} and {more} more", listed.join(", ")),
    }
}
