//! The proxy's nftables tables. Start at [`RedirectTable`], which lives as long as the process.
//! [`FailClosedTable`] may outlive it.

use std::collections::BTreeSet;
use std::ffi::{CStr, CString};
use std::io;
use std::net::IpAddr;
use std::ops::Range;
use std::time::Duration;

use super::rules::{
    self, DIRECT, HANDOVER, OTHERS, Redirect, SERVED, SetNames, TCP_ADDRESSES, UPSTREAM_PORTS,
    VACANT,
};
use crate::kernel::nftables::{
    self, DynamicSetLimits, ELEMENTS_PER_MESSAGE, Hook, KeyPart, NftBatch,
};
use crate::kernel::routes::LocalRoute;
use crate::kernel::rule::Nat;
use crate::kernel::sockets::{self, Endpoint, Protocol};
use crate::kernel::{Family, Netlink};

/// The input chain runs after the host's firewall and connection tracking, so that they see packets
/// unchanged.
const INPUT_PRIORITY: i32 = 300;
const CLOSED_PRIORITY: i32 = INPUT_PRIORITY + 10;

/// The output chain runs before the host's firewall and connection tracking, so that they see
/// replies as coming from the server's port.
const OUTPUT_PRIORITY: i32 = -350;

/// The chain that marks replies again runs after the host's firewall.
const LATE_OUTPUT_PRIORITY: i32 = 300;

/// The earliest priority that a NAT chain may have.
const NAT_PRIORITY: i32 = -199;

const DIRECT_LIMITS: DynamicSetLimits =
    DynamicSetLimits { size: 65_535, timeout: Duration::from_secs(24 * 3600) };

/// The number of a proxy among those on its host. It determines the proxy's table names, packet
/// mark and routing table.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct InstanceNumber(u32);

impl InstanceNumber {
    const COUNT: u32 = 8;
    pub(super) const ROUTING_TABLES: Range<u32> = 53_530..53_530 + Self::COUNT;

    pub(super) fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT).map(Self)
    }

    pub(super) fn table(self) -> CString {
        name(format!("tsig_proxy_{}", self.0))
    }

    pub(super) fn closed_table(self) -> CString {
        name(format!("tsig_proxy_{}_closed", self.0))
    }

    /// The packet mark, which keeps to the lowest octet since container networks give meaning to
    /// higher bits.
    fn mark(self) -> u32 {
        53 + self.0
    }

    pub(super) fn route(self, family: Family) -> LocalRoute {
        LocalRoute { family, mark: self.mark(), table: Self::ROUTING_TABLES.start + self.0 }
    }
}

/// The table that redirects traffic to the proxy. The kernel deletes it when the process ends, even
/// by a crash.
pub(super) struct RedirectTable {
    /// This socket owns the table.
    netlink: Netlink,
    name: CString,
    pub(super) instance: InstanceNumber,
    pub(super) served: BTreeSet<Endpoint>,
    pub(super) vacant: BTreeSet<Endpoint>,
    tcp_addresses: BTreeSet<IpAddr>,
    /// Whether [`Self::mark_again`] has added its chain.
    marks_again: bool,
}

impl RedirectTable {
    pub(super) fn create(instance: InstanceNumber) -> io::Result<Self> {
        let (mut netlink, name) = (Netlink::new(), instance.table());
        let mut batch = NftBatch::new(&mut netlink, &name);
        batch.add_owned_table();
        batch.add_set(UPSTREAM_PORTS, &[KeyPart::Port], None);
        for family in Family::BOTH {
            batch.add_set(SERVED.of(family), &rules::endpoint_type(family), None);
            batch.add_set(TCP_ADDRESSES.of(family), &[rules::address_type(family)], None);
            batch.add_set(VACANT.of(family), &rules::endpoint_type(family), None);
            batch.add_set(HANDOVER.of(family), &rules::endpoint_type(family), None);
            batch.add_set(DIRECT.of(family), &rules::connection_type(family), Some(DIRECT_LIMITS));
        }
        batch.commit()?;
        Ok(Self {
            netlink,
            name,
            instance,
            served: BTreeSet::new(),
            vacant: BTreeSet::new(),
            tcp_addresses: BTreeSet::new(),
            marks_again: false,
        })
    }

    pub(super) fn add_upstream_ports(&mut self, ports: &[u16]) -> io::Result<()> {
        let keys: Vec<_> = ports.iter().map(|port| port.to_be_bytes().to_vec()).collect();
        self.add_keys(UPSTREAM_PORTS, &keys)
    }

    /// Adds the chains for one port. They redirect nothing until its endpoints are served.
    pub(super) fn add_redirect(&mut self, redirect: Redirect) -> io::Result<()> {
        let (input, output) =
            (rules::input(redirect), rules::output(redirect, self.instance.mark()));
        let mut batch = NftBatch::new(&mut self.netlink, &self.name);
        for (prefix, hook, priority, rules) in [
            ("input", Hook::Input, INPUT_PRIORITY, input),
            ("output", Hook::Output, OUTPUT_PRIORITY, output),
        ] {
            let chain = name(format!("{prefix}_{}", redirect.server));
            batch.add_chain(&chain, hook, priority);
            batch.add_rules(&chain, &rules);
        }
        batch.commit()
    }

    /// Adds the chains that exempt the proxy's requests from NAT. They turn on connection tracking,
    /// so only a host with NAT gets them.
    pub(super) fn keep_addresses(&mut self, test_port: u16) -> io::Result<()> {
        let uid = rustix::process::geteuid().as_raw();
        let mut batch = NftBatch::new(&mut self.netlink, &self.name);
        for (chain, hook, nat) in [
            (c"keep_destination", Hook::OutputNat, Nat::Destination),
            (c"keep_source", Hook::PostroutingNat, Nat::Source),
        ] {
            batch.add_chain(chain, hook, NAT_PRIORITY);
            batch.add_rules(chain, &rules::keep_addresses(nat, uid, test_port));
        }
        batch.commit()
    }

    /// Adds the chain that marks replies a second time, unless it is there. Every packet from this
    /// host then passes it, so only a host that needs it gets it.
    pub(super) fn mark_again(&mut self) -> io::Result<()> {
        if !std::mem::replace(&mut self.marks_again, true) {
            let mut batch = NftBatch::new(&mut self.netlink, &self.name);
            batch.add_chain(c"mark_again", Hook::Output, LATE_OUTPUT_PRIORITY);
            batch.add_rules(c"mark_again", &[rules::mark_again(self.instance.mark())]);
            batch.commit()?;
        }
        Ok(())
    }

    /// Makes `wanted` the endpoints that answer as closed ports, unless the proxy serves them.
    pub(super) fn set_vacant(&mut self, wanted: BTreeSet<Endpoint>) -> io::Result<()> {
        for (endpoints, add) in [(&wanted - &self.vacant, true), (&self.vacant - &wanted, false)] {
            let endpoints = Vec::from_iter(endpoints);
            endpoints
                .chunks(ELEMENTS_PER_MESSAGE)
                .try_for_each(|chunk| self.change(chunk, &[(VACANT, add)]))?;
        }
        self.vacant = wanted;
        Ok(())
    }

    /// Starts to redirect `endpoints`, but not the connections that the server has there already.
    pub(super) fn serve(&mut self, endpoints: &[Endpoint]) -> io::Result<()> {
        for endpoints in endpoints.chunks(ELEMENTS_PER_MESSAGE) {
            // From here on the rules note new connections, so that none falls between the steps.
            self.change(endpoints, &[(HANDOVER, true)])?;
            let open = sockets::connections(&mut self.netlink, |connection| {
                endpoints.contains(&Endpoint { address: connection.local, protocol: Protocol::Tcp })
            })?;
            for family in Family::BOTH {
                let open =
                    open.iter().filter(|connection| Family::of(connection.local.ip()) == family);
                let keys: Vec<_> =
                    open.take(DIRECT_LIMITS.size as usize / 2).map(rules::connection_key).collect();
                self.add_keys(DIRECT.of(family), &keys)?;
            }
            self.change(endpoints, &[(SERVED, true), (HANDOVER, false)])?;
            self.served.extend(endpoints);
        }
        self.update_tcp_addresses()
    }

    /// Stops redirecting `endpoints`.
    pub(super) fn release(&mut self, endpoints: &[Endpoint]) -> io::Result<()> {
        for endpoints in endpoints.chunks(ELEMENTS_PER_MESSAGE) {
            self.change(endpoints, &[(SERVED, false)])?;
            self.served.retain(|endpoint| !endpoints.contains(endpoint));
        }
        self.update_tcp_addresses()
    }

    fn update_tcp_addresses(&mut self) -> io::Result<()> {
        let over_tcp = self.served.iter().filter(|endpoint| endpoint.protocol == Protocol::Tcp);
        let wanted = BTreeSet::from_iter(over_tcp.map(|endpoint| endpoint.address.ip()));
        for address in &wanted ^ &self.tcp_addresses {
            let (set, add) = (TCP_ADDRESSES.of(Family::of(address)), wanted.contains(&address));
            let mut batch = NftBatch::new(&mut self.netlink, &self.name);
            batch.change_elements(set, &[rules::octets(address)], add);
            batch.commit()?;
            match add {
                true => self.tcp_addresses.insert(address),
                false => self.tcp_addresses.remove(&address),
            };
        }
        Ok(())
    }

    /// Leaves new requests and connections to the server. Open connections stay with the proxy.
    pub(super) fn hand_over(&mut self) -> io::Result<()> {
        let served = Vec::from_iter(self.served.iter().copied());
        served
            .chunks(ELEMENTS_PER_MESSAGE)
            .try_for_each(|served| self.change(served, &[(HANDOVER, true)]))
    }

    /// Adds `endpoints` to each set that is paired with `true`, and deletes them from the others.
    fn change(&mut self, endpoints: &[Endpoint], sets: &[(SetNames, bool)]) -> io::Result<()> {
        let mut batch = NftBatch::new(&mut self.netlink, &self.name);
        for family in Family::BOTH {
            let keys = keys(endpoints, family);
            sets.iter().for_each(|&(set, add)| batch.change_elements(set.of(family), &keys, add));
        }
        batch.commit()
    }

    fn add_keys(&mut self, set: &CStr, keys: &[Vec<u8>]) -> io::Result<()> {
        keys.chunks(ELEMENTS_PER_MESSAGE).try_for_each(|keys| {
            let mut batch = NftBatch::new(&mut self.netlink, &self.name);
            batch.change_elements(set, keys, true);
            batch.commit()
        })
    }
}

/// What `upstream.fail_closed` keeps closed, in a table that stays when the proxy exits.
#[derive(PartialEq)]
pub(super) struct FailClosedTable {
    pub(super) ports: Vec<u16>,
    /// The endpoints on those ports that stay open, such as those of other programs.
    pub(super) exceptions: Vec<Endpoint>,
}

impl FailClosedTable {
    /// Replaces the table in one step.
    pub(super) fn install(&self, netlink: &mut Netlink, table: &CStr) -> io::Result<()> {
        let mut batch = NftBatch::new(netlink, table);
        batch.delete_table();
        batch.add_table();
        for family in Family::BOTH {
            batch.add_set(OTHERS.of(family), &rules::endpoint_type(family), None);
            batch.change_elements(OTHERS.of(family), &keys(&self.exceptions, family), true);
        }
        batch.add_chain(c"input", Hook::Input, CLOSED_PRIORITY);
        batch.add_rules(c"input", &rules::closed(&self.ports));
        batch.commit()
    }

    pub(super) fn is_installed(&self, netlink: &mut Netlink, table: &CStr) -> io::Result<bool> {
        Ok(nftables::count_rules(netlink, table)? == rules::closed(&self.ports).len())
    }

    pub(super) fn remove(netlink: &mut Netlink, table: &CStr) -> io::Result<()> {
        let mut batch = NftBatch::new(netlink, table);
        batch.delete_table();
        batch.commit()
    }
}

/// Returns the `endpoints` that are in a set of another table.
pub(super) fn found_in(
    netlink: &mut Netlink,
    table: &CStr,
    set: SetNames,
    endpoints: &[Endpoint],
) -> io::Result<Vec<Endpoint>> {
    let mut keys = BTreeSet::new();
    for family in Family::BOTH {
        keys.extend(nftables::elements(netlink, table, set.of(family))?);
    }
    Ok(endpoints
        .iter()
        .filter(|endpoint| keys.contains(&rules::endpoint_key(endpoint)))
        .copied()
        .collect())
}

fn keys(endpoints: &[Endpoint], family: Family) -> Vec<Vec<u8>> {
    let endpoints = endpoints.iter().filter(|endpoint| Family::of(endpoint.address.ip()) == family);
    endpoints.map(rules::endpoint_key).collect()
}

fn name(text: String) -> CString {
    CString::new(text).unwrap_or_default()
}
