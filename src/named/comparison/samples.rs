//! Sample requests that between them match each element of an ACL, and some that match none. Start
//! at [`Sampler::samples`].

use std::collections::HashSet;
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::gate::{Gate, SampleRequest};
use crate::named::{
    AccessCheck, Action, Locality, NamedConf, ReceivedAs, Requester, UpdatePolicy, UpdateRule,
};
use crate::wire::Name;

/// How many networks are sampled from one list. The next two limits do the same for keys and for
/// the server's addresses.
const MAX_NETWORKS: usize = 24;
const MAX_KEYS: usize = 12;
const MAX_DESTINATIONS: usize = 4;

/// Networks that supply the sample clients that no list names. The last is private.
const OUTSIDE: [&str; 4] =
    ["203.0.113.0/24", "198.51.100.0/24", "2001:db8:ffff::/112", "172.31.255.0/24"];

/// Makes the sample requests for one configuration.
pub(super) struct Sampler<'a> {
    gate: &'a Gate<'a>,
    /// The server's keys that a client may hold, in the order of the server's files.
    keys: Vec<&'a Name>,
    key_set: HashSet<&'a Name>,
    /// What the views and the proxy's own settings name. Every comparison depends on these.
    common: AclMembers,
    /// The ports at which other hosts ask in plain DNS. There is at least one.
    ports: Vec<u16>,
}

/// The networks and keys that some ACLs name.
#[derive(Default)]
struct AclMembers {
    clients: Vec<IpNet>,
    destinations: Vec<IpNet>,
    keys: Vec<Name>,
}

impl AclMembers {
    fn add(&mut self, check: &AccessCheck<'_>) {
        let is_on_destination = check.clause.is_on_destination();
        let networks = if is_on_destination { &mut self.destinations } else { &mut self.clients };
        for acl in check.acls() {
            networks.extend(acl.networks().into_iter().filter(is_usable).take(MAX_NETWORKS));
            self.keys.extend(acl.keys().into_iter().take(MAX_KEYS));
        }
    }
}

impl<'a> Sampler<'a> {
    pub(super) fn new(named: &'a NamedConf, gate: &'a Gate<'a>) -> Self {
        let is_client_key =
            |name: &&Name| !named.is_control_key(name) && !gate.upstream_keys.contains(name);
        let keys = distinct(named.keys.iter().map(|key| &key.name).filter(is_client_key));
        let mut common = AclMembers::default();
        for view in named.views.iter().take(MAX_NETWORKS) {
            view.match_checks().iter().for_each(|check| common.add(check));
        }
        let listening = named.listeners.iter().flat_map(|listener| listener.named_addresses());
        common.destinations.extend(listening.map(IpNet::from).filter(is_usable));
        let own = gate.networks.iter().copied().filter(is_usable);
        common.clients.extend(distinct(own).into_iter().take(MAX_NETWORKS));
        let public = named.listeners.iter().filter(|it| it.is_plain && it.is_for_other_hosts());
        let mut ports = distinct(public.map(|listener| listener.port));
        // The server has been moved to loopback already.
        if ports.is_empty() {
            ports.push(53);
        }
        Self { gate, key_set: keys.iter().copied().collect(), keys, common, ports }
    }

    /// Returns the requests with which to try `checks` or `policy`. Unsigned ones come first, so
    /// that a report takes its example from them.
    pub(super) fn samples(
        &self,
        checks: &[AccessCheck<'_>],
        policy: Option<&UpdatePolicy>,
        action: Action,
    ) -> Vec<SampleRequest> {
        let mut named = AclMembers::default();
        checks.iter().for_each(|check| named.add(check));
        let rules = policy.iter().flat_map(|policy| &*policy.rules);
        named.keys.extend(rules.take(MAX_KEYS).filter_map(|rule| self.key_for(rule)));
        named.clients.extend(&self.common.clients);
        named.destinations.extend(&self.common.destinations);
        named.keys.extend(self.common.keys.iter().cloned());

        let clients = clients(&named.clients);
        let is_by_port = checks.iter().any(|it| it.setting.is_some_and(|it| it.port.is_some()));
        let ports = self.ports.iter().take(if is_by_port { MAX_DESTINATIONS } else { 1 });
        let addresses = destinations(&named.destinations);
        let destinations: Vec<_> =
            ports.flat_map(|&port| addresses.iter().map(move |&address| (address, port))).collect();
        let mut samples = Vec::new();
        for (key, is_proxy_key) in self.signers(&named.keys, action) {
            for &(address, locality) in &clients {
                samples.extend(destinations.iter().map(|&(destination, port)| {
                    let client = Requester { address, locality, key: key.clone() };
                    SampleRequest {
                        received: ReceivedAs { client, destination, port },
                        is_proxy_key,
                    }
                }));
            }
        }
        samples
    }

    fn key_for(&self, rule: &UpdateRule) -> Option<Name> {
        match rule {
            UpdateRule::Key(name) if self.key_set.contains(name) => Some(name.clone()),
            _ => self.keys.iter().take(1000).find(|key| rule.is_for(key)).map(|&key| key.clone()),
        }
    }

    /// The keys to sign samples with: none, those in `named`, another of the server's, and one that
    /// only the proxy holds. The flag is true for that last one.
    fn signers(&self, named: &[Name], action: Action) -> Vec<(Option<Name>, bool)> {
        let mut keys = distinct(named.iter().filter(|key| self.key_set.contains(key)));
        keys.truncate(2 * MAX_KEYS);
        keys.extend(self.keys.iter().find(|key| !keys.contains(key)));
        let mut signers = vec![(None, false)];
        signers.extend(keys.into_iter().map(|key| (Some(key.clone()), false)));
        // Once there are grants, a key that only the proxy holds has just the rights that the
        // operator gave it.
        if !self.gate.has_grants && matches!(action, Action::Transfer | Action::Update) {
            signers.push((Some(Name::root()), true));
        }
        signers
    }
}

/// Client addresses: one in each network, a few in none, and one on the server's own link.
fn clients(networks: &[IpNet]) -> Vec<(IpAddr, Locality)> {
    let outside = OUTSIDE.iter().filter_map(|network| address_in(&network.parse().ok()?, networks));
    let outside: Vec<_> = outside.collect();
    let inside =
        networks.iter().take(3 * MAX_NETWORKS).filter_map(|network| address_in(network, networks));
    let remote = distinct(inside.chain(outside.iter().copied()));
    let remote = remote.into_iter().map(|address| (address, Locality::Remote));
    remote.chain(outside.first().map(|&address| (address, Locality::SameNetwork))).collect()
}

/// Server addresses: one in each network, and one in none.
fn destinations(networks: &[IpNet]) -> Vec<IpAddr> {
    let other = "192.0.2.0/24".parse().ok().and_then(|network| address_in(&network, networks));
    let named =
        networks.iter().take(MAX_DESTINATIONS).filter_map(|network| address_in(network, networks));
    distinct(named.chain(other))
}

/// An address in `network` that is, if possible, outside every smaller network of `others`.
fn address_in(network: &IpNet, others: &[IpNet]) -> Option<IpAddr> {
    let smaller = || others.iter().filter(|other| *other != network && network.contains(*other));
    let after = |address: IpAddr| match address {
        IpAddr::V4(address) => IpAddr::from(Ipv4Addr::from_bits(address.to_bits().wrapping_add(1))),
        IpAddr::V6(address) => IpAddr::from(Ipv6Addr::from_bits(address.to_bits().wrapping_add(1))),
    };
    let ends = smaller().map(IpNet::broadcast);
    let candidates =
        [network.network()].into_iter().chain(ends).map(after).chain([network.network()]);
    let mut candidates = candidates.filter(|address| network.contains(address));
    let is_outside = |address: &IpAddr| !smaller().any(|other| other.contains(address));
    candidates.clone().find(is_outside).or(candidates.next())
}

/// Whether `network` is worth a sample: it is not all of its family, and another host can have an
/// address in it.
fn is_usable(network: &IpNet) -> bool {
    network.prefix_len() > 0 && !network.addr().is_loopback() && !network.addr().is_unspecified()
}

fn distinct<T: Copy + Eq + Hash>(items: impl Iterator<Item = T>) -> Vec<T> {
    let mut seen = HashSet::new();
    items.filter(|&item| seen.insert(item)).collect()
}
