//! Bringing the traffic for the server's own addresses to us. Start at [`Interceptor::update`].
//!
//! `survey` finds the server's sockets, `rules` says what happens to a packet, and `table` puts
//! that in the kernel.

mod rules;
mod survey;
mod table;

use std::collections::BTreeSet;
use std::io;

use self::rules::{OTHERS, Redirect, SERVED};
pub use self::survey::{Survey, Surveyor};
use self::table::{Closure, Instance, Table};
use crate::config::Upstream;
use crate::kernel::sockets::{self, Endpoint};
use crate::kernel::{Family, Netlink, nftables};
use crate::named::Listener;

/// Past this many endpoints, those of an address that has gone are forgotten at once.
const MAX_REMEMBERED: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("upstream.intercept needs the capability CAP_NET_ADMIN; run as root, or grant that")]
    NoCapability,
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
    failed("set its rules", "nf_tables and its inet family")(source)
}

/// Our sockets for one port of the server's.
pub struct Ports {
    pub listener: u16,
    /// The UDP ports from which we ask the server.
    pub uplinks: Vec<u16>,
}

/// What one [`Interceptor::update`] found and did.
#[derive(Default)]
pub struct Progress {
    pub survey: Survey,
    /// Whether the endpoints that we serve are other than before.
    pub changed: bool,
    /// What somebody had removed, and we have put back.
    pub restored: Vec<&'static str>,
}

/// Keeps the kernel's rules in step with the server's sockets. Dropping it ends interception.
pub struct Interceptor {
    /// This is dropped first, so that no packet is marked once its route is gone.
    table: Table,
    routes: Routes,
    netlink: Netlink,
    surveyor: Surveyor,
    fail_closed: bool,
    closure: Option<Closure>,
    redirects: Vec<Redirect>,
    /// The generation of the ruleset in which we last saw no NAT. It is `None` once we have.
    without_nat: Option<u32>,
}

impl Interceptor {
    /// Checks that we may and can change the firewall, without changing it.
    pub fn check_support(netlink: &mut Netlink) -> Result<(), Error> {
        let capabilities = rustix::thread::capabilities(None).map(|sets| sets.effective);
        if capabilities.is_ok_and(|set| !set.contains(rustix::thread::CapabilitySet::NET_ADMIN)) {
            return Err(Error::NoCapability);
        }
        nftables::generation(netlink)
            .map(drop)
            .map_err(failed("open a netlink socket", "nf_tables, and AF_NETLINK allowed"))
    }

    /// Makes our table, which redirects nothing yet.
    pub fn new(upstream: &Upstream, listeners: &[Listener]) -> Result<Self, Error> {
        let (mut netlink, mut surveyor) = (Netlink::new(), Surveyor::new(upstream));
        Self::check_support(&mut netlink)?;
        let endpoints = Vec::from_iter(surveyor.survey(&mut netlink, listeners)?.endpoints);
        let table = first_free_table(&mut netlink, &endpoints)?;
        Ok(Self {
            routes: Routes { instance: table.instance, added: Vec::new() },
            table,
            netlink,
            surveyor,
            fail_closed: upstream.intercept.is_some_and(|intercept| intercept.fail_closed),
            closure: None,
            redirects: Vec::new(),
            without_nat: Some(0),
        })
    }

    pub fn served(&self) -> &BTreeSet<Endpoint> {
        &self.table.served
    }

    /// Has the server's replies to these UDP ports of ours come back to us.
    pub fn add_uplinks(&mut self, ports: &[u16]) -> Result<(), Error> {
        self.table.add_uplinks(ports).map_err(firewall_failed)
    }

    /// Looks at the host again, and mends what differs. `listen` opens our sockets for a port of
    /// the server's. It is an error if any of the server's traffic does not pass through us then.
    pub fn update(
        &mut self,
        listeners: &[Listener],
        mut listen: impl FnMut(u16) -> io::Result<Ports>,
        progress: &mut Progress,
    ) -> Result<(), Error> {
        progress.survey = self.surveyor.survey(&mut self.netlink, listeners)?;
        let mut wanted = self.wanted(&progress.survey);
        let taken = self.drop_taken(&mut wanted);
        let routed = self.drop_unrouted(&mut wanted, progress);
        self.guard_against_nat()?;
        let ports = wanted.iter().map(|endpoint| endpoint.address.port());
        for server in ports.chain([progress.survey.ports[0]]) {
            if self.redirects.iter().all(|redirect| redirect.server != server) {
                let Ports { listener: ours, uplinks } = listen(server).map_err(Error::Listen)?;
                self.add_uplinks(&uplinks)?;
                self.table.add_redirect(Redirect { server, ours }).map_err(firewall_failed)?;
                self.redirects.push(Redirect { server, ours });
            }
        }
        let added = Vec::from_iter(wanted.difference(&self.table.served).copied());
        let removed = Vec::from_iter(self.table.served.difference(&wanted).copied());
        progress.changed = !added.is_empty() || !removed.is_empty();
        self.table
            .release(&removed)
            .and_then(|()| self.table.serve(&added))
            .map_err(firewall_failed)?;
        taken?;
        self.update_closure(progress).map_err(firewall_failed)?;
        routed?;
        progress.survey.reachable_server().map(drop)
    }

    /// Leaves new requests and connections to the server, so that we can finish ours and end.
    pub fn hand_over(&mut self) -> Result<(), Error> {
        self.table.hand_over().map_err(firewall_failed)
    }

    /// Whether a client is still to get data from us, which it could not without our rules.
    pub fn is_sending(&mut self) -> bool {
        let ports = Vec::from_iter(self.redirects.iter().map(|redirect| redirect.ours));
        sockets::has_unsent_data(&mut self.netlink, &ports).unwrap_or(false)
    }

    /// The server's endpoints, and those that it may have again in a moment: after a restart, or
    /// when an address comes back. No request then reaches it before we have looked again.
    fn wanted(&self, survey: &Survey) -> BTreeSet<Endpoint> {
        let may_return = |endpoint: &&Endpoint| {
            let is_gone = !survey.local_addresses.contains(&endpoint.address.ip());
            !survey.others.contains(endpoint)
                && (survey.server.is_none() || is_gone && self.table.served.len() < MAX_REMEMBERED)
        };
        self.table.served.iter().filter(may_return).chain(&survey.endpoints).copied().collect()
    }

    /// Takes out of `wanted` what another proxy serves.
    fn drop_taken(&mut self, wanted: &mut BTreeSet<Endpoint>) -> Result<(), Error> {
        let (new, mut result) =
            (Vec::from_iter(wanted.difference(&self.table.served).copied()), Ok(()));
        for other in
            Instance::all().filter(|&other| other != self.table.instance && !new.is_empty())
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

    /// Sets up the routes that `wanted` needs, and takes out of it what they fail for. The server
    /// then answers there by itself.
    fn drop_unrouted(
        &mut self,
        wanted: &mut BTreeSet<Endpoint>,
        progress: &mut Progress,
    ) -> Result<(), Error> {
        let mut result = Ok(());
        for family in Family::BOTH {
            let is_of_family = |endpoint: &Endpoint| Family::of(endpoint.address.ip()) == family;
            if wanted.iter().any(is_of_family)
                && let Err(error) = self.routes.ensure(&mut self.netlink, family, progress)
            {
                wanted.retain(|endpoint| !is_of_family(endpoint));
                result = Err(error);
            }
        }
        result
    }

    fn guard_against_nat(&mut self) -> Result<(), Error> {
        let Some(seen) = self.without_nat else { return Ok(()) };
        let generation = nftables::generation(&mut self.netlink).map_err(firewall_failed)?;
        let has_nat =
            generation != seen && nftables::has_nat(&mut self.netlink).map_err(firewall_failed)?;
        self.without_nat = match has_nat || nftables::has_legacy_nat() {
            true => self
                .table
                .keep_addresses()
                .map(|()| None)
                .map_err(failed("keep NAT off its requests", "nft_nat"))?,
            false => Some(generation),
        };
        Ok(())
    }

    fn update_closure(&mut self, progress: &mut Progress) -> io::Result<()> {
        let (table, survey) = (self.table.instance.closed_table(), &progress.survey);
        if !self.fail_closed {
            // An earlier run with the setting on has left its table.
            return match nftables::count_rules(&mut self.netlink, &table)? {
                0 => Ok(()),
                _ => Closure::remove(&mut self.netlink, &table),
            };
        }
        let exceptions =
            survey.others.iter().take(nftables::ELEMENTS_PER_MESSAGE).copied().collect();
        let closure = Closure { ports: survey.ports.clone(), exceptions };
        if self.closure.as_ref() == Some(&closure) {
            if closure.is_installed(&mut self.netlink, &table)? {
                return Ok(());
            }
            progress.restored.push("the table of upstream.fail_closed");
        }
        closure.install(&mut self.netlink, &table)?;
        self.closure = Some(closure);
        Ok(())
    }
}

/// Makes the table of the first instance that is not running, and that keeps no other server closed.
fn first_free_table(netlink: &mut Netlink, endpoints: &[Endpoint]) -> Result<Table, Error> {
    for instance in Instance::all() {
        let is_running = |netlink: &mut Netlink| {
            Ok(nftables::tables(netlink).map_err(firewall_failed)?.contains(&instance.table()))
        };
        let excepted = table::found_in(netlink, &instance.closed_table(), OTHERS, endpoints)
            .map_err(firewall_failed)?;
        if !excepted.is_empty() || is_running(netlink)? {
            continue;
        }
        match Table::create(instance) {
            Err(_) if is_running(netlink)? => {}
            created => return created.map_err(firewall_failed),
        }
    }
    Err(Error::TooMany)
}

/// The routes that bring the server's replies back to us. After SIGKILL they stay, do nothing
/// without the table, and are taken over by the next start.
struct Routes {
    instance: Instance,
    added: Vec<Family>,
}

impl Routes {
    fn ensure(
        &mut self,
        netlink: &mut Netlink,
        family: Family,
        progress: &mut Progress,
    ) -> Result<(), Error> {
        let (route, was_added) = (self.instance.route(family), self.added.contains(&family));
        if was_added && route.works(netlink) {
            return Ok(());
        }
        route.add(netlink).map_err(failed("add its routes", "policy routing"))?;
        if !route.works(netlink) {
            return Err(Error::Misrouted(family));
        }
        match was_added {
            true => progress.restored.push("the route for the server's replies"),
            false => self.added.push(family),
        }
        Ok(())
    }
}

impl Drop for Routes {
    fn drop(&mut self) {
        // A second proxy that is starting may have our instance by now, and then restores them.
        let mut netlink = Netlink::new();
        for family in Family::BOTH {
            if let Err(error) = self.instance.route(family).remove(&mut netlink) {
                tracing::warn!("cannot remove our {family} routing rule: {error}");
            }
        }
    }
}
