//! Bringing the traffic for the server's own addresses to the proxy. Start at
//! [`Interceptor::update`].
//!
//! `survey` finds the server's sockets, `rules` says what happens to a packet, and `table` puts the
//! rules in the kernel. `blocked` finds out where the host's own rules keep interception from working.

mod blocked;
mod closed;
mod error;
mod inspect;
mod instance;
pub mod kernel;
mod loopback;
mod ordinary;
mod packet;
mod path_test;
mod rules;
mod same_ports;
mod sets;
mod survey;
mod table;
mod tracking;

use std::collections::BTreeSet;
use std::time::Instant;
use std::{io, mem};

use socket2::Socket;

use self::blocked::PathReview;
use self::closed::{FailClosedTable, InstalledTable};
pub use self::error::Error;
use self::error::firewall_failed;
pub use self::inspect::{DirectQueryCounter, blocked_clients, blocked_endpoints, check_support};
use self::instance::Instance;
use self::kernel::{Endpoint, Netlink, Protocol, nftables, sockets};
pub use self::path_test::reserve;
use self::rules::{Layout, Redirect, RedirectPhase};
use self::sets::{DRAINING, SERVED, STOPPING, UPSTREAM_PORTS, endpoint_of};
pub use self::survey::{ServerFinder, SocketSurvey};
use self::table::{LEASE_TIME, RedirectTable};
use crate::config::{FailClosed, InterceptSettings};
use crate::named::ListenStatement;
use crate::upstream::paths::{BlockedPaths, ClientPath};

/// The proxy's ports that serve one port of the server's.
pub struct ProxyPorts {
    pub listener: u16,
    /// Keeps the listener's TCP port taken. A proxy that drains has closed its listener, but its rules
    /// still rewrite that port, and would break the connection of any program that was given it.
    pub reservation: Socket,
    /// The UDP ports from which the proxy sends to the server.
    pub upstream_ports: Vec<u16>,
}

/// What the rest of the proxy has to say to one [`Interceptor::update`].
pub struct InterceptInput<'a> {
    /// The listeners of `named.conf`. There are none if the proxy does not have that file.
    pub listeners: &'a [ListenStatement],
    pub direct_queries: bool,
    /// Whether the proxy may refuse an unsigned NOTIFY.
    pub guards_notify: bool,
    /// Whether every worker has just made progress.
    pub is_working: bool,
    /// The paths on which a request has gone unanswered.
    pub suspects: Vec<ClientPath>,
}

/// What one [`Interceptor::update`] found and did.
#[derive(Default)]
pub struct InterceptUpdate {
    pub survey: SocketSurvey,
    /// Whether the set of intercepted endpoints has changed.
    pub changed: bool,
    /// Whether the redirects had lapsed, and the proxy has taken over again.
    pub resumed: bool,
    /// Whether another program had removed or replaced the table of `upstream.fail_closed`.
    pub restored: bool,
}

/// Keeps the kernel's rules in step with the server's sockets. Dropping it ends interception.
pub struct Interceptor {
    /// The table is dropped first, so that its rules name no port that has been given up.
    table: RedirectTable,
    instance: Instance,
    reservations: Vec<Socket>,
    netlink: Netlink,
    pub finder: ServerFinder,
    paths: PathReview,
    /// The rules that are wanted. The table has them unless the kernel has refused.
    layout: Layout,
    /// The table of `upstream.fail_closed`, as it was last installed.
    closed_table: Option<InstalledTable>,
    /// The server's endpoints in the survey before this one.
    seen_before: BTreeSet<Endpoint>,
    /// The generation of the ruleset that was last looked at.
    generation: Option<u32>,
    /// When the lease ends at the earliest, unless it is renewed.
    lease_end: Option<Instant>,
    /// Whether the workers were already moving again when the lapsed lease was last looked at.
    is_recovering: bool,
}

impl Interceptor {
    /// Makes the proxy's nftables table, which redirects nothing yet. A proxy for the same server
    /// that is about to stop takes the table as the sign to make way.
    pub fn new(settings: InterceptSettings, listeners: &[ListenStatement]) -> Result<Self, Error> {
        let mut netlink = Netlink::new();
        let mut finder = ServerFinder::new(settings);
        check_support(&mut netlink)?;
        let survey = finder.survey(&mut netlink, listeners)?;
        let (instance, table) = claim_table(&mut netlink, &survey)?;
        let closed = instance.closed_table();
        let listed = FailClosedTable::read_server_endpoints(&mut netlink, &closed)
            .map_err(firewall_failed)?;
        // A table that lists only `upstream.address` is from a proxy that never found the server.
        if listed.iter().eq(&survey.upstream_address) {
            let exceptions = FailClosedTable::read_exceptions(&mut netlink, &closed);
            finder.resume_waiting(exceptions.map_err(firewall_failed)?);
        }
        Ok(Self {
            table,
            instance,
            reservations: Vec::new(),
            netlink,
            finder,
            paths: PathReview::default(),
            layout: Layout {
                takes_local: settings.takes_local,
                fail_closed: settings.fail_closed,
                ..Layout::default()
            },
            closed_table: None,
            seen_before: survey.endpoints,
            generation: None,
            lease_end: None,
            is_recovering: false,
        })
    }

    /// Checks that no other proxy intercepts for the server, but for those that have made way.
    pub fn check_alone(&mut self) -> Result<(), Error> {
        self.drop_taken(&mut self.seen_before.clone())
    }

    /// Whether an earlier proxy for the server is stopping, and has yet to make way.
    pub fn awaits_predecessor(&mut self) -> bool {
        let siblings = self.instance.siblings(&mut self.netlink, false).unwrap_or_default();
        siblings.iter().any(|it| it.has_announced(&mut self.netlink, STOPPING).unwrap_or(false))
    }

    /// Whether an earlier proxy for the server has made way, and has yet to exit.
    pub fn has_predecessor(&mut self) -> bool {
        self.instance.siblings(&mut self.netlink, true).is_ok_and(|all| !all.is_empty())
    }

    /// Whether a later proxy for the server waits for this one to make way.
    pub fn has_successor(&mut self) -> bool {
        self.instance.siblings(&mut self.netlink, false).is_ok_and(|all| !all.is_empty())
    }

    /// The endpoints that are being intercepted.
    pub fn served(&self) -> &BTreeSet<Endpoint> {
        &self.table.served
    }

    pub fn blocked_paths(&self) -> BlockedPaths {
        self.paths.blocked()
    }

    pub fn direct_query_counter(&self) -> DirectQueryCounter {
        DirectQueryCounter { netlink: Netlink::new(), table: self.table.nft.name.clone() }
    }

    /// Routes the server's replies to these UDP ports back to the proxy.
    pub fn add_upstream_ports(&mut self, ports: &[u16]) -> Result<(), Error> {
        self.table
            .nft
            .change(|batch| batch.add_ports(UPSTREAM_PORTS, ports))
            .map_err(firewall_failed)
    }

    /// Surveys the host again, and brings the rules up to date. `listen` opens the proxy's sockets
    /// for a port of the server's. It is an error if the traffic of any endpoint then bypasses the
    /// proxy. `progress` is filled in even after an error.
    pub fn update(
        &mut self,
        input: InterceptInput<'_>,
        listen: impl FnMut(u16) -> io::Result<ProxyPorts>,
        progress: &mut InterceptUpdate,
    ) -> Result<(), Error> {
        // After a lapse, the rules must still follow a reload, and the ports must still stay closed.
        let lease = self.keep_lease(input.is_working).map(|resumed| progress.resumed = resumed);
        progress.survey = self.finder.survey(&mut self.netlink, input.listeners)?;
        let survey = &progress.survey;
        let mut wanted = survey.wanted(&self.table.served, &self.seen_before);
        self.seen_before.clone_from(&survey.endpoints);
        self.layout.direct_queries = input.direct_queries;
        self.layout.guards_notify = input.guards_notify;
        self.layout.loopback_wildcards.clone_from(&survey.loopback_wildcards);
        self.table.set_others(survey.others.clone()).map_err(firewall_failed)?;
        let ports = wanted.iter().map(|it| it.address.port()).chain([survey.ports[0]]);
        self.add_redirects(ports, listen)?;
        self.follow_firewall().map_err(firewall_failed)?;

        // These two steps may fail for some endpoints. The other endpoints are still served.
        let taken = self.drop_taken(&mut wanted);
        let reachable = lease.and_then(|()| {
            let reachable = self.drop_blocked(&mut wanted, survey, input.suspects);
            progress.changed = wanted != self.table.served;
            self.serve(wanted, survey).map_err(firewall_failed)?;
            reachable
        });
        taken?;
        progress.restored = self.update_fail_closed_table(survey).map_err(firewall_failed)?;
        reachable?;
        survey.check_complete()?;
        self.check_not_diverted()
    }

    /// Keeps the redirects for a few more seconds, unless they have lapsed. This is all that a proxy
    /// which drains has to do.
    pub fn renew_lease(&mut self) -> Result<(), Error> {
        let end = Instant::now() + LEASE_TIME;
        self.paths.tester.renew_leases().map_err(firewall_failed)?;
        if !self.table.has_lapsed().map_err(firewall_failed)? {
            self.lease_end = Some(end);
        }
        Ok(())
    }

    pub fn lease_end(&self) -> Option<Instant> {
        self.lease_end
    }

    /// Tells a later proxy for the server that this one will make way for it.
    pub fn announce_stop(&mut self) -> Result<(), Error> {
        self.table.announce(STOPPING).map_err(firewall_failed)
    }

    /// Leaves new requests and connections to the server, so that the proxy can drain and exit.
    pub fn hand_over(&mut self) -> Result<(), Error> {
        self.table.hand_over().map_err(firewall_failed)
    }

    /// After [`Self::hand_over`], narrows the rules to the proxy's own connections.
    pub fn begin_draining(&mut self) -> Result<(), Error> {
        self.table.begin_draining().map_err(firewall_failed)
    }

    /// After [`Self::begin_draining`], lets a successor take over.
    pub fn make_way(&mut self) -> Result<(), Error> {
        self.table.announce(DRAINING).map_err(firewall_failed)
    }

    /// After [`Self::begin_draining`], takes the rules off the proxy's UDP ports, which it has closed.
    pub fn release_udp_ports(&mut self) -> Result<(), Error> {
        let layout = Layout { phase: RedirectPhase::DrainingTcp, ..self.table.layout.clone() };
        self.table.set_layout(layout).map_err(firewall_failed)
    }

    /// Whether the kernel still has data to send to a client, which needs the proxy's rules to
    /// arrive.
    pub fn is_sending(&mut self) -> bool {
        let ports: Vec<_> = self.layout.listeners().map(|(_, listener)| listener).collect();
        sockets::has_unsent_data(&mut self.netlink, &ports).unwrap_or(false)
    }

    /// Renews the lease while the proxy works. Returns whether it had lapsed and has been taken anew.
    fn keep_lease(&mut self, is_working: bool) -> Result<bool, Error> {
        if is_working {
            self.renew_lease()?;
        }
        let has_lapsed = self.table.has_lapsed().map_err(firewall_failed)?;
        let was_recovering = mem::replace(&mut self.is_recovering, has_lapsed && is_working);
        if !has_lapsed {
            return Ok(false);
        }
        // The workers first get the time until the next update to discard what was queued for them.
        if !(was_recovering && is_working) {
            return Err(Error::Lapsed);
        }
        self.table.start_again().map_err(firewall_failed)?;
        self.renew_lease().map(|()| true)
    }

    /// Opens the proxy's sockets for those of the server's `ports` that have none.
    fn add_redirects(
        &mut self,
        ports: impl Iterator<Item = u16>,
        mut listen: impl FnMut(u16) -> io::Result<ProxyPorts>,
    ) -> Result<(), Error> {
        for server in ports {
            if self.layout.redirects.iter().all(|redirect| redirect.server != server) {
                let test = self.paths.tester.test_port(server).map_err(Error::Listen)?;
                let ProxyPorts { listener, reservation, upstream_ports } =
                    listen(server).map_err(Error::Listen)?;
                self.reservations.push(reservation);
                self.add_upstream_ports(&upstream_ports)?;
                self.layout.redirects.push(Redirect { server, listener: Some(listener), test });
            }
        }
        Ok(())
    }

    /// Puts the layout in force, with the rules for tracking and NAT once the host has either.
    fn follow_firewall(&mut self) -> io::Result<()> {
        let generation = nftables::generation(&mut self.netlink)?;
        let layout = &mut self.layout;
        if self.generation != Some(generation) {
            self.paths.note_firewall_change();
            layout.host_has_nat = layout.host_has_nat || nftables::has_nat(&mut self.netlink)?;
            self.generation = Some(generation);
        }
        layout.host_has_nat = layout.host_has_nat || nftables::has_legacy_nat();
        layout.host_tracks = layout.host_tracks || nftables::tracks_connections();
        self.table.set_layout(layout.clone()).or_else(|_| {
            // A kernel can be built with connection tracking but without its zones, or without `fib`.
            self.table.set_layout(Layout { lacks_zones: true, ..layout.clone() })?;
            layout.lacks_zones = true;
            Ok(())
        })
    }

    /// Takes out of `wanted` what another proxy serves.
    fn drop_taken(&mut self, wanted: &mut BTreeSet<Endpoint>) -> Result<(), Error> {
        if wanted.is_subset(&self.table.served) {
            return Ok(());
        }
        let netlink = &mut self.netlink;
        let mut result = Ok(());
        for other in Instance::running(netlink).map_err(firewall_failed)? {
            if other == self.instance
                || other.has_announced(netlink, DRAINING).map_err(firewall_failed)?
            {
                continue;
            }
            for endpoint in SERVED.read(netlink, &other.to_string()).map_err(firewall_failed)? {
                if !self.table.served.contains(&endpoint) && wanted.remove(&endpoint) {
                    result = Err(Error::Taken(endpoint));
                }
            }
        }
        result
    }

    /// Takes out of `wanted` the endpoints that the proxy cannot reach from a client's address, and
    /// leaves to the server each client from whose address it cannot reach the others.
    fn drop_blocked(
        &mut self,
        wanted: &mut BTreeSet<Endpoint>,
        survey: &SocketSurvey,
        mut suspects: Vec<ClientPath>,
    ) -> Result<(), Error> {
        suspects.retain(|path| {
            let is_local =
                path.client.is_loopback() || survey.local_addresses.contains(&path.client);
            !is_local && self.table.served.contains(&endpoint_of(path))
        });
        self.paths.review_clients(suspects);
        self.paths.review_endpoints(&(&*wanted & &survey.endpoints));
        self.table.set_blocked(self.paths.clients()).map_err(firewall_failed)?;
        let blocked = wanted.iter().find(|endpoint| self.paths.is_blocked(endpoint)).copied();
        wanted.retain(|endpoint| !self.paths.is_blocked(endpoint));
        blocked.map_or(Ok(()), |endpoint| Err(Error::Blocked(endpoint)))
    }

    /// Intercepts exactly `wanted`. While there is no server, its last endpoints answer as closed
    /// ports.
    fn serve(&mut self, wanted: BTreeSet<Endpoint>, survey: &SocketSurvey) -> io::Result<()> {
        let table = &mut self.table;
        if survey.server.is_none() {
            table.set_vacant(&(&table.vacant | &table.served) - &survey.others)?;
        }
        if wanted != table.served {
            let draining = self.instance.siblings(&mut self.netlink, true)?;
            table.serve(wanted, &draining.iter().map(Instance::to_string).collect::<Vec<_>>())?;
        }
        if survey.server.is_some() {
            table.set_vacant(BTreeSet::new())?;
        }
        Ok(())
    }

    /// Installs, repairs or removes the table of `upstream.fail_closed`. Returns whether it needed
    /// repair.
    fn update_fail_closed_table(&mut self, survey: &SocketSurvey) -> io::Result<bool> {
        let name = self.instance.closed_table();
        if self.layout.fail_closed == FailClosed::No {
            return FailClosedTable::remove(&mut self.netlink, &name).map(|()| false);
        }
        let mut server_endpoints = match (&survey.server, &self.closed_table) {
            (Some(_), _) => self.table.served.clone(),
            (None, Some(installed)) => installed.content.server_endpoints.clone(),
            (None, None) => FailClosedTable::read_server_endpoints(&mut self.netlink, &name)?,
        };
        server_endpoints.extend(survey.known_endpoints());
        // While the server has no socket at `upstream.address`, its other sockets look like another program's.
        // They must stay closed.
        let mut exceptions = &survey.others - &survey.undecided;
        if !survey.lacks_server_and_address() {
            exceptions.retain(|endpoint| !server_endpoints.contains(endpoint));
        }
        let wanted = FailClosedTable {
            ports: survey.ports.clone(),
            exceptions,
            server_endpoints,
            closes_local: self.layout.takes_local,
            passes_ordinary: self.layout.fail_closed == FailClosed::Signed
                && self.layout.direct_queries,
        };
        let installed = self.closed_table.as_ref().filter(|it| it.content == wanted);
        let was_installed = installed.is_some();
        if installed.map_or(Ok(false), |it| it.is_intact(&mut self.netlink, &name))? {
            return Ok(false);
        }
        self.closed_table = Some(wanted.install(&mut self.netlink, &name)?);
        Ok(was_installed)
    }

    fn check_not_diverted(&mut self) -> Result<(), Error> {
        let diverted = self.table.diverted().map_err(firewall_failed)?;
        // A service mesh diverts TCP to its own proxy, which then comes as a local client.
        let is_lost = |it: &Endpoint| !self.layout.takes_local || it.protocol == Protocol::Udp;
        diverted.into_iter().find(is_lost).map_or(Ok(()), |endpoint| Err(Error::Diverted(endpoint)))
    }
}

/// Makes a table under the first name that is free for a proxy of the server of `survey`.
fn claim_table(
    netlink: &mut Netlink,
    survey: &SocketSurvey,
) -> Result<(Instance, RedirectTable), Error> {
    loop {
        let running = Instance::running(netlink).map_err(firewall_failed)?;
        let candidates = Instance::candidates(netlink, survey).map_err(firewall_failed)?;
        let instance =
            candidates.into_iter().find(|it| !running.contains(it)).ok_or(Error::TooMany)?;
        match RedirectTable::create(instance.to_string()) {
            // Another proxy has started at the same moment.
            Err(_) if Instance::running(netlink).is_ok_and(|now| now.contains(&instance)) => {}
            created => return Ok((instance, created.map_err(firewall_failed)?)),
        }
    }
}
