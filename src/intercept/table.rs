//! The nftables table that lives as long as the process. Start at [`RedirectTable`].

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use super::kernel::{
    Endpoint, KeyPart, MAX_DYNAMIC, Netlink, NftTable, Protocol, SetKind, TcpConnection, routes,
    sockets,
};
use super::ordinary;
use super::rules::{Layout, RedirectPhase};
use super::sets::{
    ADDRESSES, ASKED, BLOCKED, DIVERTED, DRAINING, FOREIGN, HANDOVER, LEASE, MAX_ADDRESSES, OTHERS,
    OWN, REACHED, SERVED, SHARING_PORT, STOPPING, TRACKED, UNTRACKED, UPSTREAM_PORTS, VACANT,
};
use crate::config::FailClosed;
use crate::upstream::paths::ClientPath;

/// How long the redirects last after their last renewal. A worker that stops is noticed up to 1.25 s
/// later, and the server must have its clients back within 5 s.
pub(super) const LEASE_TIME: Duration = Duration::from_millis(3500);

/// How many open connections a set of them starts with at most. The rest of its room is for the rules.
const MAX_LISTED: usize = MAX_DYNAMIC / 2;

/// The table that redirects traffic to the proxy, and what the proxy has put in it. The kernel
/// deletes the table when the process ends, even by a crash.
pub(super) struct RedirectTable {
    pub(super) nft: NftTable,
    netlink: Netlink,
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
            nft: NftTable::open(name)?,
            netlink: Netlink::new(),
            layout: Layout::default(),
            chains: BTreeSet::new(),
            served: BTreeSet::new(),
            vacant: BTreeSet::new(),
            others: BTreeSet::new(),
            blocked: BTreeSet::new(),
        };
        table.nft.change(|batch| {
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
        let new_ports: Vec<_> =
            layout.ports().into_iter().skip(self.layout.ports().len()).collect();
        self.nft.change(|batch| {
            if layout.direct_queries && names.insert(ordinary::ENTRY.into()) {
                ordinary::add_chains(batch, layout.fail_closed != FailClosed::No);
            }
            for chain in chains.iter().filter(|chain| names.insert(chain.name.clone())) {
                batch.add_chain(chain);
            }
            chains.iter().for_each(|chain| batch.set_rules(chain));
            batch.add_ports(LEASE, &new_ports);
            if layout.phase == RedirectPhase::DrainingTcp {
                batch.clear_set(UPSTREAM_PORTS);
            }
        })?;
        self.layout = layout;
        self.chains = names;
        Ok(())
    }

    /// Whether the redirects of any port have lapsed.
    pub(super) fn has_lapsed(&mut self) -> io::Result<bool> {
        Ok(self.nft.elements(LEASE)?.len() < self.layout.listeners().count())
    }

    /// Takes a new lease after a lapse. Nothing is served then, since the server has meanwhile got
    /// connections that [`Self::serve`] must find.
    pub(super) fn start_again(&mut self) -> io::Result<()> {
        self.nft.change(|batch| {
            SERVED.clear(batch);
            FOREIGN.clear(batch);
            batch.add_ports(LEASE, &self.layout.ports());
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
            self.nft.change(|batch| HANDOVER.add(batch, &new))?;
            for table in draining {
                open.extend(OWN.read(&mut self.netlink, table)?);
            }
            let connections = self.connections(&new)?;
            open.extend(connections.at_server.difference(&connections.from_proxies));
            open.truncate(MAX_LISTED);
        }
        let addresses: BTreeSet<_> = wanted.iter().map(|endpoint| endpoint.address.ip()).collect();
        // A set that the rules have filled costs some connections, which is better than serving none.
        let _ = self.nft.change(|batch| FOREIGN.add(batch, &open));
        self.nft.change(|batch| {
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
        VACANT.replace(&mut self.nft, &mut self.vacant, wanted)
    }

    /// Makes `wanted` the endpoints that are known not to be the server's.
    pub(super) fn set_others(&mut self, wanted: BTreeSet<Endpoint>) -> io::Result<()> {
        OTHERS.replace(&mut self.nft, &mut self.others, wanted)
    }

    /// Makes `wanted` the clients that are left to the server.
    pub(super) fn set_blocked(&mut self, wanted: BTreeSet<ClientPath>) -> io::Result<()> {
        BLOCKED.replace(&mut self.nft, &mut self.blocked, wanted)
    }

    /// Leaves new requests and connections to the server. Open connections stay with the proxy.
    pub(super) fn hand_over(&mut self) -> io::Result<()> {
        self.nft.change(|batch| {
            OWN.clear(batch);
            HANDOVER.add(batch, &self.served);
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
        self.nft.change(|batch| OWN.add(batch, &own))?;
        self.set_layout(Layout { phase: RedirectPhase::Draining, ..self.layout.clone() })
    }

    /// Fills [`STOPPING`] or [`DRAINING`], for a successor to see.
    pub(super) fn announce(&mut self, set: &str) -> io::Result<()> {
        self.nft.change(|batch| batch.add_ports(set, &self.layout.ports()))
    }

    /// The served endpoints whose requests have all been sent elsewhere by NAT.
    pub(super) fn diverted(&mut self) -> io::Result<Vec<Endpoint>> {
        if !self.layout.host_has_nat {
            return Ok(Vec::new());
        }
        let mut diverted = DIVERTED.read_with(|set| self.nft.elements(set))?;
        if !diverted.is_empty() {
            let reached = REACHED.read_with(|set| self.nft.elements(set))?;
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
}

/// The TCP connections to some endpoints of the server's, each as the server sees it.
struct ServerConnections {
    at_server: BTreeSet<TcpConnection>,
    /// The connections whose other end is a socket on this host, with another host's address.
    from_proxies: BTreeSet<TcpConnection>,
}
