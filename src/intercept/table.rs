//! The nftables table that lives as long as the process. Start at [`RedirectTable`].

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::ordinary;
use super::rules::{Layout, RedirectPhase};
use super::sets::{
    ADDRESSES, ASKED, BLOCKED, DIVERTED, DRAINING, Element, FOREIGN, HANDOVER, LEASE,
    MAX_ADDRESSES, OTHERS, OWN, REACHED, SERVED, SHARING_PORT, STOPPING, Set, TRACKED, UNTRACKED,
    UPSTREAM_PORTS, VACANT, port_keys,
};
use crate::config::FailClosed;
use crate::intercept::kernel::batch::{KeyPart, MAX_DYNAMIC, NftBatch, NftSocket, SetKind};
use crate::intercept::kernel::sockets::{self, Endpoint, Protocol, TcpConnection};
use crate::intercept::kernel::{Netlink, routes};
use crate::upstream::paths::ClientPath;

/// How long the redirects last after their last renewal. A worker that stops is noticed up to 1.25 s
/// later, and the server must have its clients back within 5 s.
pub(super) const LEASE_TIME: Duration = Duration::from_millis(3500);

/// How many open connections a set of them starts with at most. The rest of its room is for the rules.
const MAX_LISTED: usize = MAX_DYNAMIC / 2;

/// The table that redirects traffic to the proxy, and what the proxy has put in it. The kernel
/// deletes the table when the process ends, even by a crash.
pub(super) struct RedirectTable {
    /// This socket owns the table.
    socket: NftSocket,
    netlink: Netlink,
    pub(super) name: String,
    pub(super) layout: Layout,
    chains: BTreeSet<String>,
    pub(super) served: BTreeSet<Endpoint>,
    pub(super) vacant: BTreeSet<Endpoint>,
    others: BTreeSet<Endpoint>,
    blocked: BTreeSet<ClientPath>,
}

impl RedirectTable {
    /// Makes a table that has no chains yet.
    pub(super) fn create(name: String) -> io::Result<Self> {
        let mut table = Self {
            socket: NftSocket::open()?,
            netlink: Netlink::new(),
            name,
            layout: Layout::default(),
            chains: BTreeSet::new(),
            served: BTreeSet::new(),
            vacant: BTreeSet::new(),
            others: BTreeSet::new(),
            blocked: BTreeSet::new(),
        };
        table.change(|batch| {
            batch.add_owned_table();
            batch.add_set(LEASE, &[KeyPart::Port], SetKind::Dynamic(LEASE_TIME));
            for set in [UPSTREAM_PORTS, STOPPING, DRAINING] {
                batch.add_set(set, &[KeyPart::Port], SetKind::Growing);
            }
            for set in [SERVED, OTHERS, HANDOVER, VACANT, TRACKED, UNTRACKED] {
                set.declare(batch);
            }
            [DIVERTED, REACHED].iter().for_each(|set| set.declare(batch));
            [FOREIGN, OWN, ASKED].iter().for_each(|set| set.declare(batch));
            SHARING_PORT.declare(batch);
            ADDRESSES.declare(batch);
            BLOCKED.declare(batch);
        })?;
        Ok(table)
    }

    /// Replaces the rules in one step, if `layout` is not the one in force.
    pub(super) fn set_layout(&mut self, layout: Layout) -> io::Result<()> {
        if layout == self.layout {
            return Ok(());
        }
        let chains = layout.chains();
        let mut names = self.chains.clone();
        let new_ports = layout.listeners().skip(self.layout.listeners().count());
        let new_ports = port_keys(new_ports.map(|(port, _)| port));
        self.change(|batch| {
            if layout.direct_queries && names.insert(ordinary::ENTRY.into()) {
                ordinary::add_chains(batch, layout.fail_closed != FailClosed::No);
            }
            for chain in chains.iter().filter(|chain| names.insert(chain.name.clone())) {
                batch.add_chain(chain);
            }
            chains.iter().for_each(|chain| batch.set_rules(chain));
            batch.add_elements(LEASE, &new_ports);
            if layout.phase == RedirectPhase::DrainingTcp {
                batch.clear_set(UPSTREAM_PORTS);
            }
        })?;
        (self.layout, self.chains) = (layout, names);
        Ok(())
    }

    pub(super) fn add_upstream_ports(&mut self, ports: &[u16]) -> io::Result<()> {
        let keys = port_keys(ports.iter().copied());
        self.change(|batch| batch.add_elements(UPSTREAM_PORTS, &keys))
    }

    /// Whether the redirects of any port have lapsed.
    pub(super) fn has_lapsed(&mut self) -> io::Result<bool> {
        let leased = self.socket.elements(&self.name, LEASE)?;
        Ok(leased.len() < self.layout.listeners().count())
    }

    /// Takes a new lease after a lapse. Nothing is served then, since the server has meanwhile got
    /// connections that [`Self::serve`] must find.
    pub(super) fn start_again(&mut self) -> io::Result<()> {
        let ports = port_keys(self.layout.listeners().map(|(port, _)| port));
        self.change(|batch| {
            SERVED.clear(batch);
            FOREIGN.clear(batch);
            batch.add_elements(LEASE, &ports);
        })?;
        self.served.clear();
        Ok(())
    }

    /// Redirects exactly `wanted`, but not the connections that the server has there already, nor
    /// those that the proxies with the tables `draining` have yet to finish.
    pub(super) fn serve(
        &mut self,
        wanted: BTreeSet<Endpoint>,
        draining: &[String],
    ) -> io::Result<()> {
        let new = &wanted - &self.served;
        let gone = &self.served - &wanted;
        let mut open = Vec::new();
        if !new.is_empty() {
            // From here on the rules note new connections, so that none falls between the steps.
            self.change(|batch| HANDOVER.add(batch, &new))?;
            for table in draining {
                open.extend(OWN.read(&mut self.netlink, table)?);
            }
            let connections = self.connections(&new)?;
            open.extend(connections.at_server.difference(&connections.from_proxies));
            open.truncate(MAX_LISTED);
        }
        let addresses: BTreeSet<_> = wanted.iter().map(|endpoint| endpoint.address.ip()).collect();
        // A set that the rules have filled costs some connections, which is better than serving none.
        let _ = self.change(|batch| FOREIGN.add(batch, &open));
        self.change(|batch| {
            SERVED.delete(batch, &gone);
            SERVED.add(batch, &new);
            HANDOVER.clear(batch);
            ADDRESSES.clear(batch);
            ADDRESSES.add(batch, addresses.iter().take(MAX_ADDRESSES));
        })?;
        self.served = wanted;
        Ok(())
    }

    /// Makes `wanted` the endpoints that answer as closed ports, unless the proxy serves them.
    pub(super) fn set_vacant(&mut self, wanted: BTreeSet<Endpoint>) -> io::Result<()> {
        if wanted != self.vacant {
            self.replace(&VACANT, &wanted)?;
            self.vacant = wanted;
        }
        Ok(())
    }

    /// Makes `wanted` the endpoints that are known not to be the server's.
    pub(super) fn set_others(&mut self, wanted: &BTreeSet<Endpoint>) -> io::Result<()> {
        if *wanted != self.others {
            self.replace(&OTHERS, wanted)?;
            self.others.clone_from(wanted);
        }
        Ok(())
    }

    /// Makes `wanted` the clients that are left to the server.
    pub(super) fn set_blocked(&mut self, wanted: BTreeSet<ClientPath>) -> io::Result<()> {
        if wanted != self.blocked {
            self.replace(&BLOCKED, &wanted)?;
            self.blocked = wanted;
        }
        Ok(())
    }

    /// Leaves new requests and connections to the server. Open connections stay with the proxy.
    pub(super) fn hand_over(&mut self) -> io::Result<()> {
        let served = self.served.clone();
        self.change(|batch| {
            OWN.clear(batch);
            HANDOVER.add(batch, &served);
        })
    }

    /// After [`Self::hand_over`], narrows the rules to the connections that the proxy has now. They
    /// then touch nothing of a successor's.
    pub(super) fn begin_draining(&mut self) -> io::Result<()> {
        let listeners: Vec<_> = self.layout.listeners().collect();
        let as_asked = |TcpConnection { local, remote }| {
            let (port, _) = listeners.iter().find(|(_, listener)| *listener == local.port())?;
            Some(TcpConnection { local: SocketAddr::new(local.ip(), *port), remote })
        };
        let mut own = sockets::connections(&mut self.netlink, as_asked)?;
        own.extend(self.connections(&self.served.clone())?.from_proxies);
        own.truncate(MAX_LISTED);
        self.change(|batch| OWN.add(batch, &own))?;
        self.set_layout(Layout { phase: RedirectPhase::Draining, ..self.layout.clone() })
    }

    /// Fills [`STOPPING`] or [`DRAINING`], for a successor to see.
    pub(super) fn announce(&mut self, set: &str) -> io::Result<()> {
        let ports = port_keys(self.layout.listeners().map(|(port, _)| port));
        self.change(|batch| batch.add_elements(set, &ports))
    }

    /// The served endpoints whose requests have all been sent elsewhere by NAT.
    pub(super) fn diverted(&mut self) -> io::Result<Vec<Endpoint>> {
        if !self.layout.host_has_nat {
            return Ok(Vec::new());
        }
        let mut diverted = DIVERTED.read_with(|set| self.socket.elements(&self.name, set))?;
        if !diverted.is_empty() {
            let reached = REACHED.read_with(|set| self.socket.elements(&self.name, set))?;
            diverted.retain(|it| !reached.contains(it));
        }
        let is_diverted = |it: &&Endpoint| diverted.contains(&(it.address.ip(), it.protocol));
        Ok(self.served.iter().filter(is_diverted).copied().collect())
    }

    fn connections(&mut self, endpoints: &BTreeSet<Endpoint>) -> io::Result<ServerConnections> {
        let is_servers =
            |address| endpoints.contains(&Endpoint { address, protocol: Protocol::Tcp });
        let own_addresses = routes::local_addresses(&mut self.netlink)?;
        let is_own = |address: IpAddr| address.is_loopback() || own_addresses.contains(&address);
        let all = sockets::connections(&mut self.netlink, |connection| {
            (is_servers(connection.local) || is_servers(connection.remote)).then_some(connection)
        })?;
        let (at_server, others): (BTreeSet<_>, _) =
            all.into_iter().partition(|connection| is_servers(connection.local));
        let from_proxies = others
            .into_iter()
            .filter(|connection| !is_own(connection.local.ip()))
            .map(|TcpConnection { local, remote }| TcpConnection { local: remote, remote: local });
        Ok(ServerConnections { at_server, from_proxies: from_proxies.collect() })
    }

    fn replace<T: Element>(&mut self, set: &Set<T>, elements: &BTreeSet<T>) -> io::Result<()> {
        self.change(|batch| {
            set.clear(batch);
            set.add(batch, elements);
        })
    }

    fn change(&mut self, fill: impl FnOnce(&mut NftBatch<'_>)) -> io::Result<()> {
        let mut batch = NftBatch::new(&self.name);
        fill(&mut batch);
        self.socket.commit(batch)
    }
}

/// The TCP connections to some endpoints of the server's, each as the server sees it.
struct ServerConnections {
    at_server: BTreeSet<TcpConnection>,
    /// The connections whose other end is a socket on this host, with another host's address.
    from_proxies: BTreeSet<TcpConnection>,
}
