//! Bringing the traffic for the server's own addresses to the proxy. Start at
//! [`Interceptor::update`].
//!
//! `survey` finds the server's sockets, `rules` says what happens to a packet, and `table` puts the
//! rules in the kernel. `self_test` shows whether the host's own rules let interception work.

mod rules;
mod self_test;
mod survey;
mod table;

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};

use self::rules::{OTHERS, Redirect, SERVED};
use self::self_test::SelfTest;
pub use self::survey::{ServerFinder, SocketSurvey};
use self::table::{FailClosedTable, InstanceNumber, RedirectTable};
use crate::config::InterceptSettings;
use crate::kernel::routes::LocalRoute;
use crate::kernel::sockets::{self, Endpoint};
use crate::kernel::{Family, Netlink, nftables};
use crate::named::ListenStatement;

/// How many of the server's addresses in each family have their routing checked.
const MAX_CHECKED: usize = 16;

/// Past this many endpoints, those of an address that has gone are forgotten at once.
const MAX_REMEMBERED: usize = 4096;

/// Why some or all of the server's traffic cannot be intercepted.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("upstream.intercept needs the capability CAP_NET_ADMIN; run as root, or grant that")]
    NoCapability,
    #[error(
        "upstream.intercept has CAP_NET_ADMIN, but the kernel refuses its rules, as it may in a \
         user namespace such as a rootless container's; run it outside one"
    )]
    Forbidden,
    #[error(
        "upstream.intercept cannot {action}: {source}; it needs Linux 5.12 or later, with {feature}"
    )]
    Kernel { action: &'static str, feature: &'static str, source: io::Error },
    #[error("another tsig-proxy intercepts {0}")]
    Taken(Endpoint),
    #[error("8 proxies intercept on this host already, which is the most that can")]
    TooMany,
    #[error(
        "another routing rule comes before ours, so the server's {0} replies would not reach us"
    )]
    Misrouted(Family),
    #[error(
        "the firewall drops our {0} traffic with the server, which goes over loopback with the \
         clients' addresses; let it accept all loopback traffic, as `iif lo accept` does"
    )]
    Filtered(Family),
    #[error(
        "no DNS server was found on port {0}; if one runs, give an address of it as upstream.address"
    )]
    NoServer(u16),
    #[error(
        "{0} listens on no address that other hosts can reach, so there is nothing to intercept"
    )]
    OnlyLoopback(String),
    #[error("{0}")]
    Listen(io::Error),
}

fn failed(action: &'static str, feature: &'static str) -> impl FnOnce(io::Error) -> Error {
    move |source| Error::Kernel { action, feature, source }
}

fn firewall_failed(source: io::Error) -> Error {
    match source.kind() {
        io::ErrorKind::PermissionDenied => Error::Forbidden,
        _ => failed("set its rules", "nf_tables, its inet family and nft_reject")(source),
    }
}

/// The proxy's ports that serve one port of the server's.
pub struct ProxyPorts {
    pub listener: u16,
    /// The UDP ports from which the proxy sends to the server.
    pub upstream_ports: Vec<u16>,
}

/// What one [`Interceptor::update`] found and did.
#[derive(Default)]
pub struct InterceptUpdate {
    pub survey: SocketSurvey,
    /// Whether the set of intercepted endpoints has changed.
    pub changed: bool,
    /// What another program had removed or overridden, and the update has put back.
    pub restored: Vec<&'static str>,
}

/// Keeps the kernel's rules in step with the server's sockets. Dropping it ends interception.
pub struct Interceptor {
    /// The table is dropped first, so that no packet is marked once its route is gone.
    table: RedirectTable,
    routes: ReplyRoutes,
    netlink: Netlink,
    finder: ServerFinder,
    self_test: SelfTest,
    fail_closed: bool,
    /// The table of `upstream.fail_closed`, as it was last installed.
    closed_table: Option<FailClosedTable>,
    redirects: Vec<Redirect>,
    /// The server's endpoints in the survey before this one.
    seen_before: BTreeSet<Endpoint>,
    /// The last generation of the ruleset that had no NAT. It is `None` once NAT has been seen.
    without_nat: Option<u32>,
}

impl Interceptor {
    /// Checks that the proxy has the privilege and the kernel support to change the firewall.
    /// Nothing is changed.
    pub fn check_support(netlink: &mut Netlink) -> Result<(), Error> {
        let capabilities = rustix::thread::capabilities(None).map(|sets| sets.effective);
        if capabilities.is_ok_and(|set| !set.contains(rustix::thread::CapabilitySet::NET_ADMIN)) {
            return Err(Error::NoCapability);
        }
        nftables::generation(netlink)
            .map(drop)
            .map_err(failed("open a netlink socket", "nf_tables, and AF_NETLINK allowed"))
    }

    /// Makes the proxy's nftables table, which redirects nothing yet.
    pub fn new(settings: InterceptSettings, listeners: &[ListenStatement]) -> Result<Self, Error> {
        let (mut netlink, mut finder) = (Netlink::new(), ServerFinder::new(settings));
        Self::check_support(&mut netlink)?;
        let endpoints = Vec::from_iter(finder.survey(&mut netlink, listeners)?.endpoints);
        let mut table = first_free_table(&mut netlink, &endpoints)?;
        let self_test = SelfTest::new().map_err(Error::Listen)?;
        table.add_upstream_ports(&[self_test.port]).map_err(firewall_failed)?;
        Ok(Self {
            routes: ReplyRoutes { instance: table.instance, added: Vec::new() },
            table,
            netlink,
            finder,
            self_test,
            fail_closed: settings.fail_closed,
            closed_table: None,
            redirects: Vec::new(),
            seen_before: BTreeSet::new(),
            without_nat: Some(0),
        })
    }

    /// The endpoints that are being intercepted.
    pub fn served(&self) -> &BTreeSet<Endpoint> {
        &self.table.served
    }

    /// Routes the server's replies to these UDP ports back to the proxy.
    pub fn add_upstream_ports(&mut self, ports: &[u16]) -> Result<(), Error> {
        self.table.add_upstream_ports(ports).map_err(firewall_failed)
    }

    /// Surveys the host again, and brings the rules up to date. `listen` opens the proxy's sockets
    /// for a port of the server's. It is an error if any of the server's traffic then bypasses the
    /// proxy. `progress` is filled in even after an error.
    pub fn update(
        &mut self,
        listeners: &[ListenStatement],
        mut listen: impl FnMut(u16) -> io::Result<ProxyPorts>,
        progress: &mut InterceptUpdate,
    ) -> Result<(), Error> {
        progress.survey = self.finder.survey(&mut self.netlink, listeners)?;
        let mut wanted = self.wanted(&progress.survey);
        self.exempt_from_nat()?;
        let ports = wanted.iter().map(|endpoint| endpoint.address.port());
        for server in ports.chain([progress.survey.ports[0]]) {
            if self.redirects.iter().all(|redirect| redirect.server != server) {
                self.add_redirect(server, listen(server).map_err(Error::Listen)?)?;
            }
        }
        // These two steps may fail for some endpoints. The other endpoints are still served.
        let taken = self.drop_taken(&mut wanted);
        let reachable = self.drop_unreachable(&mut wanted, progress);
        progress.changed = wanted != self.table.served;
        self.serve(&wanted, &progress.survey).map_err(firewall_failed)?;
        taken?;
        self.update_fail_closed_table(progress).map_err(firewall_failed)?;
        reachable?;
        progress.survey.reachable_server().map(drop)
    }

    /// Leaves new requests and connections to the server, so that the proxy can drain and exit.
    pub fn hand_over(&mut self) -> Result<(), Error> {
        self.table.hand_over().map_err(firewall_failed)
    }

    /// Whether the kernel still has data to send to a client, which needs the proxy's rules to
    /// arrive.
    pub fn is_sending(&mut self) -> bool {
        let ports = Vec::from_iter(self.redirects.iter().map(|redirect| redirect.proxy));
        sockets::has_unsent_data(&mut self.netlink, &ports).unwrap_or(false)
    }

    fn add_redirect(&mut self, server: u16, ports: ProxyPorts) -> Result<(), Error> {
        let test = self.redirects.is_empty().then_some(self.self_test.port);
        let redirect = Redirect { server, proxy: ports.listener, test };
        self.add_upstream_ports(&ports.upstream_ports)?;
        self.table.add_redirect(redirect).map_err(firewall_failed)?;
        self.redirects.push(redirect);
        Ok(())
    }

    /// The endpoints to intercept: the server's, and those at an address that the host has lost. If
    /// that address returns, no request bypasses the proxy before the next survey.
    fn wanted(&mut self, survey: &SocketSurvey) -> BTreeSet<Endpoint> {
        // The kernel may skip a socket while it lists others that come and go.
        let seen_before = std::mem::replace(&mut self.seen_before, survey.endpoints.clone());
        let may_return = |endpoint: &&Endpoint| {
            let is_gone = !survey.local_addresses.contains(&endpoint.address.ip());
            survey.server.is_some()
                && !survey.others.contains(endpoint)
                && (seen_before.contains(endpoint)
                    || is_gone && self.table.served.len() < MAX_REMEMBERED)
        };
        self.table.served.iter().filter(may_return).chain(&survey.endpoints).copied().collect()
    }

    /// Intercepts exactly `wanted`. While there is no server, its last endpoints answer as closed
    /// ports.
    fn serve(&mut self, wanted: &BTreeSet<Endpoint>, survey: &SocketSurvey) -> io::Result<()> {
        let table = &mut self.table;
        if survey.server.is_none() {
            table.set_vacant(&(&table.vacant | &table.served) - &survey.others)?;
        }
        table.release(&Vec::from_iter(&table.served - wanted))?;
        table.serve(&Vec::from_iter(wanted - &table.served))?;
        match survey.server {
            Some(_) => table.set_vacant(BTreeSet::new()),
            None => Ok(()),
        }
    }

    /// Takes out of `wanted` what another proxy serves.
    fn drop_taken(&mut self, wanted: &mut BTreeSet<Endpoint>) -> Result<(), Error> {
        let (new, mut result) =
            (Vec::from_iter(wanted.difference(&self.table.served).copied()), Ok(()));
        for other in
            InstanceNumber::all().filter(|&other| other != self.table.instance && !new.is_empty())
        {
            for endpoint in table::found_in(&mut self.netlink, &other.table(), SERVED, &new)
                .map_err(firewall_failed)?
            {
                wanted.remove(&endpoint);
                result = Err(Error::Taken(endpoint));
            }
        }
        result
    }

    /// Takes out of `wanted` each family in which the proxy cannot reach the server from a client's
    /// address. The server then answers directly in that family.
    fn drop_unreachable(
        &mut self,
        wanted: &mut BTreeSet<Endpoint>,
        progress: &mut InterceptUpdate,
    ) -> Result<(), Error> {
        let mut result = Ok(());
        for family in Family::BOTH {
            let mut addresses = Vec::from_iter(wanted.iter().map(|endpoint| endpoint.address.ip()));
            addresses.retain(|address| Family::of(*address) == family);
            addresses.dedup();
            if !addresses.is_empty()
                && let Err(error) = self.ensure_path(family, addresses, progress)
            {
                wanted.retain(|endpoint| Family::of(endpoint.address.ip()) != family);
                result = Err(error);
            }
        }
        result
    }

    /// Sets up the route for replies from the server's `addresses`, and tests it.
    fn ensure_path(
        &mut self,
        family: Family,
        mut addresses: Vec<IpAddr>,
        progress: &mut InterceptUpdate,
    ) -> Result<(), Error> {
        let route = self.routes.ensure(&mut self.netlink, family, progress)?;
        addresses.retain(|address| progress.survey.local_addresses.contains(address));
        if !addresses.iter().take(MAX_CHECKED).all(|&from| route.works(&mut self.netlink, from)) {
            return Err(Error::Misrouted(family));
        }
        let Some(&address) = addresses.first() else { return Ok(()) };
        let server = SocketAddr::new(address, self.redirects[0].server);
        if self.self_test.fails(server) {
            self.table.mark_again().map_err(firewall_failed)?;
            if self.self_test.fails(server) {
                return Err(Error::Filtered(family));
            }
        }
        Ok(())
    }

    /// Adds the chains that exempt the proxy's requests from NAT, once the host has any NAT.
    fn exempt_from_nat(&mut self) -> Result<(), Error> {
        let Some(seen) = self.without_nat else { return Ok(()) };
        let generation = nftables::generation(&mut self.netlink).map_err(firewall_failed)?;
        let has_nat =
            generation != seen && nftables::has_nat(&mut self.netlink).map_err(firewall_failed)?;
        self.without_nat = match has_nat || nftables::has_legacy_nat() {
            true => self
                .table
                .keep_addresses(self.self_test.port)
                .map(|()| None)
                .map_err(failed("keep NAT off its requests", "nft_nat"))?,
            false => Some(generation),
        };
        Ok(())
    }

    /// Installs, repairs or removes the table of `upstream.fail_closed`.
    fn update_fail_closed_table(&mut self, progress: &mut InterceptUpdate) -> io::Result<()> {
        let (table, survey) = (self.table.instance.closed_table(), &progress.survey);
        if !self.fail_closed {
            // An earlier run with the setting on has left its table.
            return match nftables::count_rules(&mut self.netlink, &table)? {
                0 => Ok(()),
                _ => FailClosedTable::remove(&mut self.netlink, &table),
            };
        }
        let exceptions =
            survey.others.iter().take(nftables::ELEMENTS_PER_MESSAGE).copied().collect();
        let closed_table = FailClosedTable { ports: survey.ports.clone(), exceptions };
        if self.closed_table.as_ref() == Some(&closed_table) {
            if closed_table.is_installed(&mut self.netlink, &table)? {
                return Ok(());
            }
            progress.restored.push("the table of upstream.fail_closed");
        }
        closed_table.install(&mut self.netlink, &table)?;
        self.closed_table = Some(closed_table);
        Ok(())
    }
}

/// Makes the table of the first instance that is not running, and whose fail-closed table does not
/// belong to another server.
fn first_free_table(netlink: &mut Netlink, endpoints: &[Endpoint]) -> Result<RedirectTable, Error> {
    for instance in InstanceNumber::all() {
        let is_running = |netlink: &mut Netlink| {
            Ok(nftables::tables(netlink).map_err(firewall_failed)?.contains(&instance.table()))
        };
        let excepted = table::found_in(netlink, &instance.closed_table(), OTHERS, endpoints)
            .map_err(firewall_failed)?;
        if !excepted.is_empty() || is_running(netlink)? {
            continue;
        }
        match RedirectTable::create(instance) {
            Err(_) if is_running(netlink)? => {}
            created => return created.map_err(firewall_failed),
        }
    }
    Err(Error::TooMany)
}

/// The routes that bring the server's replies back to the proxy. After SIGKILL they stay, do
/// nothing without the table, and are taken over by the next start.
struct ReplyRoutes {
    instance: InstanceNumber,
    added: Vec<Family>,
}

impl ReplyRoutes {
    fn ensure(
        &mut self,
        netlink: &mut Netlink,
        family: Family,
        progress: &mut InterceptUpdate,
    ) -> Result<LocalRoute, Error> {
        let route = self.instance.route(family);
        let changed = route.ensure(netlink, InstanceNumber::ROUTING_TABLES);
        let changed = changed.map_err(failed("add its routes", "policy routing"))?;
        match self.added.contains(&family) {
            true => {
                progress.restored.extend(changed.then_some("the route for the server's replies"))
            }
            false => self.added.push(family),
        }
        Ok(route)
    }
}

impl Drop for ReplyRoutes {
    fn drop(&mut self) {
        // A proxy that is starting may have this instance number by now. It then restores the
        // routes.
        let mut netlink = Netlink::new();
        for family in Family::BOTH {
            if let Err(error) = self.instance.route(family).remove(&mut netlink) {
                tracing::warn!("cannot remove our {family} routing rule: {error}");
            }
        }
    }
}
