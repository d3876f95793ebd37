//! The checks of this host: whether its kernel will bring the proxy the traffic that the settings
//! count on.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use super::CheckStatus;
use crate::config::{ClientAddress, InterceptSettings, Listener, LoadedSettings};
use crate::intercept::kernel::sockets::Endpoint;
use crate::intercept::kernel::{Family, Netlink, routes};
use crate::intercept::{self, ServerFinder};
use crate::upstream::paths;

/// How many endpoints a line names.
const MAX_LISTED: usize = 16;

/// The results of checking this host.
pub(super) struct HostChecks {
    pub(super) lines: Vec<(CheckStatus, String)>,
    /// The address at which interception has found the server.
    pub(super) server: Option<SocketAddr>,
}

pub(super) fn check(loaded: &LoadedSettings) -> HostChecks {
    let upstream = &loaded.config.upstream;
    let mut checks = HostChecks { lines: Vec::new(), server: None };
    if let Some(settings) = upstream.intercept() {
        if let Err(error) = checks.interception(settings, loaded) {
            checks.lines.push((CheckStatus::Fail, error.to_string()));
        }
    } else if upstream.client_address() == ClientAddress::Transparent
        && let Some(server) = upstream.only_address()
    {
        checks.reply_routes(server.ip(), &loaded.config.listen);
    }
    checks
}

impl HostChecks {
    fn interception(
        &mut self,
        settings: InterceptSettings,
        loaded: &LoadedSettings,
    ) -> Result<(), intercept::Error> {
        let mut netlink = Netlink::new();
        let listeners = &loaded.rules.policy.server.listeners;
        let support = intercept::check_support(&mut netlink);
        self.lines.push(match &support {
            Ok(()) => (
                CheckStatus::Ok,
                "this user may set firewall rules, and the kernel has nftables".into(),
            ),
            Err(error) => (CheckStatus::Fail, error.to_string()),
        });
        let survey = ServerFinder::new(settings).survey(&mut netlink, listeners)?;
        self.server = survey.probe_address;
        let server = survey.reachable_server()?;
        let served = list(&survey.endpoints);
        let others = list(&survey.others);
        self.lines.push((
            CheckStatus::Ok,
            format!("the server is {server}, to be intercepted at {served}"),
        ));
        if !survey.others.is_empty() {
            self.lines.push((CheckStatus::Ok, format!("these are left as they are: {others}")));
        }
        if support.is_ok() {
            self.paths(&mut netlink, &survey.endpoints)?;
        }
        survey.check_complete()
    }

    /// Tests the path to each of `endpoints`, and reports what a running proxy has found of single
    /// clients.
    fn paths(
        &mut self,
        netlink: &mut Netlink,
        endpoints: &BTreeSet<Endpoint>,
    ) -> Result<(), intercept::Error> {
        let blocked = intercept::blocked_endpoints(netlink, endpoints)?;
        let mut faults: Vec<_> = blocked
            .into_iter()
            .take(MAX_LISTED)
            .map(|it| intercept::Error::Blocked(it).to_string())
            .collect();
        faults.extend(paths::describe_blocked(&intercept::blocked_clients(netlink)?));
        if faults.is_empty() {
            let line = "the firewall drops no test of our traffic with the server, at any address";
            self.lines.push((CheckStatus::Ok, line.into()));
        }
        self.lines.extend(faults.into_iter().map(|fault| (CheckStatus::Fail, fault)));
        Ok(())
    }

    /// Checks the routes of transparent mode. The server replies to the client's address, and a
    /// route must bring that reply to the proxy.
    fn reply_routes(&mut self, server: IpAddr, listen: &[Listener]) {
        let mut netlink = Netlink::new();
        let takes_clients = |address: &IpAddr| {
            let is_covered = |listen: &Listener| match listen.address.ip() {
                IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.is_ipv4(),
                bound => bound.is_unspecified() || bound == *address,
            };
            !address.is_loopback()
                && !routes::is_link_local(*address)
                && listen.iter().any(is_covered)
        };
        let addresses = routes::local_addresses(&mut netlink).unwrap_or_default();
        let families = addresses.into_iter().filter(takes_clients).chain([server]).map(Family::of);
        for family in families.collect::<BTreeSet<_>>() {
            let (loopback, ip, all) = match family {
                Family::V4 => (IpAddr::from(Ipv4Addr::LOCALHOST), "ip", "0.0.0.0/0"),
                Family::V6 => (Ipv6Addr::LOCALHOST.into(), "ip -6", "::/0"),
            };
            let from = if Family::of(server) == family { server } else { loopback };
            let works =
                routes::is_delivered_here(&mut netlink, from, routes::remote_example(family));
            self.lines.push(if works {
(CheckStatus::Ok, format!("a route brings the server's {family} replies to the proxy"))
} else {
(
                    CheckStatus::Fail,
                    format!(
                        "no route brings the server's {family} replies to the proxy, as transparent \
                         mode needs; run `{ip} rule add from {from} iif lo table 53` and \
                         `{ip} route add local {all} dev lo table 53`"
                    ),
                )
});
        }
    }
}

fn list(endpoints: &BTreeSet<Endpoint>) -> String {
    let listed =
        endpoints.iter().take(MAX_LISTED).map(ToString::to_string).collect::<Vec<_>>().join(", ");
    match endpoints.len().saturating_sub(MAX_LISTED) {
        0 => listed,
        more => format!("{listed} and {more} more"),
    }
}
