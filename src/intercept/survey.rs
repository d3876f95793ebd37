//! Which addresses and ports are the server's, going by the sockets that are open on the host.
//! Start at [`ServerFinder::survey`].

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use indexmap::IndexMap;

use super::error::{Error, failed};
use super::kernel::{
    BoundSocket, Endpoint, Netlink, Protocol, SocketOwner, SocketOwners, routes, sockets,
};
use crate::config::InterceptSettings;
use crate::named::ListenStatement;

/// The most ports that are intercepted. Each has listeners and workers of its own.
const MAX_PORTS: usize = 16;

/// Past this many endpoints, those of an address that has gone are forgotten at once.
const MAX_REMEMBERED: usize = 4096;

/// Programs that often hold port 53 beside a server: local resolvers, and the relays of containers'
/// published ports. Such a program is taken for the server only if `upstream.address` says so.
const NOT_SERVERS: [&str; 9] = [
    "systemd-resolve",
    "dnsmasq",
    "libvirt",
    "aardvark",
    "unbound",
    "docker-proxy",
    "docker.service",
    "conmon",
    "rootlessport",
];

/// Who holds the server's ports at one time.
#[derive(Debug, Default)]
pub struct SocketSurvey {
    /// The ports that were surveyed. The first is that of `upstream.address`.
    pub ports: Vec<u16>,
    /// The server, if it runs.
    pub server: Option<SocketOwner>,
    /// The inode of the socket at `probe_address`, if `named.conf` is known and nothing shows that the
    /// server is BIND.
    pub unidentified: Option<u32>,
    /// Where the server takes plain DNS from the clients that are to be intercepted.
    pub endpoints: BTreeSet<Endpoint>,
    /// Where other programs listen on the same ports, and where the server wants TLS or PROXYv2.
    pub others: BTreeSet<Endpoint>,
    /// The listeners of `named.conf`. There are none if the proxy does not have that file.
    listeners: Vec<ListenStatement>,
    /// Those of `others` that may turn out to be the server's, once it listens at `upstream.address`.
    pub(super) undecided: BTreeSet<Endpoint>,
    /// The ports on which the server gets all of 127.0.0.0/8, if local clients are to be intercepted.
    pub loopback_wildcards: BTreeSet<(u16, Protocol)>,
    /// One of `others` that is the server's, with plain DNS on a socket that is bound to a device.
    on_device: Option<Endpoint>,
    /// The value of `upstream.address`, if it is set.
    pub(super) upstream_address: Option<Endpoint>,
    /// An address at which the proxy itself can reach the server.
    pub probe_address: Option<SocketAddr>,
    pub local_addresses: Vec<IpAddr>,
}

impl SocketSurvey {
    /// The endpoints to intercept: the server's, and those of `served` at an address that the host has
    /// lost. If that address returns, no request bypasses the proxy before the next survey.
    ///
    /// The kernel may skip a socket while it lists others that come and go, so an endpoint that was
    /// `seen_before`, in the last survey, stays for one more.
    pub(super) fn wanted(
        &self,
        served: &BTreeSet<Endpoint>,
        seen_before: &BTreeSet<Endpoint>,
    ) -> BTreeSet<Endpoint> {
        let may_return = |endpoint: &&Endpoint| {
            let is_gone = !self.local_addresses.contains(&endpoint.address.ip());
            self.server.is_some()
                && !self.others.contains(endpoint)
                && (seen_before.contains(endpoint) || is_gone && served.len() < MAX_REMEMBERED)
        };
        let kept = served.difference(&self.endpoints).filter(may_return);
        kept.chain(&self.endpoints).copied().collect()
    }

    /// The endpoints that are known to be the server's, even if it does not run.
    pub(super) fn known_endpoints(&self) -> BTreeSet<Endpoint> {
        self.endpoints.iter().chain(&self.upstream_address).copied().collect()
    }

    /// Whether the server that once had `endpoints` is another one than this, going by who has them now.
    pub(super) fn is_other_server(&self, endpoints: &BTreeSet<Endpoint>) -> bool {
        let taken = endpoints & &self.others;
        if taken.is_empty() {
            return false;
        }
        if self.listeners.is_empty() {
            return !self.lacks_server_and_address();
        }
        if self.lacks_server_and_address() {
            // A daemon may have been given one of the addresses, but `named.conf` then still has another.
            let mut remote = endpoints.iter().filter(|it| !it.address.ip().is_loopback());
            return !remote.any(|it| listener_at(&self.listeners, it.address).is_some());
        }
        !taken.is_subset(&self.undecided)
    }

    /// Whether no server is found and `upstream.address` is not set. Any program may then have taken its addresses.
    pub(super) fn lacks_server_and_address(&self) -> bool {
        self.server.is_none() && self.upstream_address.is_none()
    }

    /// The server, if it runs and other hosts can reach it.
    pub fn reachable_server(&self) -> Result<&SocketOwner, Error> {
        match &self.server {
            None => Err(Error::NoServer(self.ports[0])),
            Some(server) if self.endpoints.is_empty() => {
                Err(Error::OnlyLoopback(server.to_string()))
            }
            Some(server) => Ok(server),
        }
    }

    /// Checks that there is a server, and that each of its addresses can be intercepted.
    pub fn check_complete(&self) -> Result<(), Error> {
        match self.on_device {
            Some(endpoint) => Err(Error::OnDevice(endpoint)),
            None => self.reachable_server().map(drop),
        }
    }
}

/// Takes surveys, and remembers from one to the next which program the server is.
pub struct ServerFinder {
    settings: InterceptSettings,
    /// The inode of a socket whose owner has turned out not to be the server.
    ruled_out: Option<u32>,
    owners: SocketOwners,
    ports: Vec<u16>,
    last_server: Option<SocketOwner>,
    /// What a standby leaves open: where other BINDs listened when the server was last found, or
    /// else what an earlier proxy left open.
    neighbours: BTreeSet<Endpoint>,
    /// Whether no server has been found since the host lacked `upstream.address`, or since
    /// [`Self::resume_waiting`].
    is_standby: bool,
}

impl ServerFinder {
    pub fn new(settings: InterceptSettings) -> Self {
        let ports = vec![settings.address.port()];
        Self {
            settings,
            ruled_out: None,
            owners: SocketOwners::default(),
            ports,
            last_server: None,
            neighbours: BTreeSet::new(),
            is_standby: false,
        }
    }

    /// Takes note that the socket of [`SocketSurvey::unidentified`] is not the server's.
    pub fn rule_out(&mut self, inode: u32) {
        self.ruled_out = Some(inode);
    }

    /// Goes on from an earlier proxy that never found the server, and that left `exceptions` open.
    ///
    /// A failover script restarts the proxy once the floating address has arrived, and before BIND listens there.
    /// The host no longer looks like a standby, but BIND must stay closed.
    pub(super) fn resume_waiting(&mut self, exceptions: BTreeSet<Endpoint>) {
        if self.address_may_float() && self.last_server.is_none() && !self.is_standby {
            self.is_standby = true;
            self.neighbours = exceptions;
        }
    }

    fn address_may_float(&self) -> bool {
        self.settings.is_address_set && !self.settings.address.ip().is_loopback()
    }

    /// Lists the sockets on the server's ports, and finds which are the server's. `listeners` are
    /// those of `named.conf`, and are empty if the proxy does not have that file.
    pub fn survey(
        &mut self,
        netlink: &mut Netlink,
        listeners: &[ListenStatement],
    ) -> Result<SocketSurvey, Error> {
        // A port is never forgotten, because the server may not have read the file that drops it.
        for listener in listeners.iter().filter(|listener| listener.is_plain) {
            if !self.ports.contains(&listener.port) && self.ports.len() < MAX_PORTS {
                self.ports.push(listener.port);
            }
        }
        let cannot_list = failed("list the server's sockets", "tcp_diag");
        let mut sockets = sockets::bound(netlink, &self.ports).map_err(&cannot_list)?;
        sockets.sort_by_key(|socket| socket.endpoint);
        let local_addresses = routes::local_addresses(netlink).map_err(cannot_list)?;
        let mut owners = std::mem::take(&mut self.owners);
        let survey = self.interpret(&owners.of(&sockets), listeners, local_addresses);
        self.owners = owners;
        self.last_server = survey.server.clone().or(self.last_server.take());
        Ok(survey)
    }

    fn interpret(
        &mut self,
        sockets: &[(BoundSocket, &SocketOwner)],
        listeners: &[ListenStatement],
        local_addresses: Vec<IpAddr>,
    ) -> SocketSurvey {
        let server = self.identify(sockets, listeners, &local_addresses);
        let mut survey = SocketSurvey {
            ports: self.ports.clone(),
            listeners: listeners.to_vec(),
            server: server.cloned(),
            upstream_address: self
                .settings
                .is_address_set
                .then_some(Endpoint { address: self.settings.address, protocol: Protocol::Udp }),
            ..SocketSurvey::default()
        };
        let is_plain = |address| listener_at(listeners, address).is_none_or(|it| it.is_plain);
        let is_listed = |address| listeners.is_empty() || listener_at(listeners, address).is_some();
        let mut other_binds = BTreeSet::new();
        let mut reachable = Vec::new();
        for (socket, owner) in sockets {
            let Endpoint { address: bound, protocol } = socket.endpoint;
            let unlisted = SocketAddr::from(([127, 255, 255, 254], bound.port()));
            let takes_all = socket.receives(unlisted) && !socket.on_device && is_plain(unlisted);
            if self.settings.takes_local && takes_all && Some(*owner) == server {
                survey.loopback_wildcards.insert((bound.port(), protocol));
            }
            let is_wildcard = bound.ip().is_unspecified();
            let addresses = if is_wildcard { &local_addresses[..] } else { &[bound.ip()] };
            let addresses = addresses.iter().map(|&ip| SocketAddr::new(ip, bound.port()));
            for address in addresses.filter(|&address| socket.receives(address)) {
                let endpoint = Endpoint { address, protocol };
                let Some((socket, owner)) = receiver(sockets, endpoint) else { continue };
                let is_servers = Some(owner) == server;
                if is_servers && routes::is_link_local(address.ip()) {
                    continue;
                }
                // The proxy sends over loopback, which a socket on another device does not receive.
                let is_reachable = is_servers && !socket.on_device && is_plain(address);
                reachable.extend((is_reachable && protocol == Protocol::Udp).then_some(address));
                if self.settings.takes_local || !address.ip().is_loopback() {
                    if is_servers && socket.on_device && is_plain(address) {
                        survey.on_device = Some(endpoint);
                    }
                    let set = if is_reachable { &mut survey.endpoints } else { &mut survey.others };
                    set.insert(endpoint);
                    if !is_servers && is_listed(address) && resemblance_to_bind(owner) > 0 {
                        other_binds.insert(endpoint);
                    }
                }
            }
        }
        if server.is_some() {
            self.neighbours = other_binds;
            self.is_standby = false;
        } else {
            // A standby host lacks its floating `upstream.address`, and BIND listens there only some time after
            // it arrives. Until then, BIND must not be left open as another program would be.
            self.is_standby |=
                self.address_may_float() && !local_addresses.contains(&self.settings.address.ip());
            if self.is_standby {
                survey.undecided = &other_binds - &self.neighbours;
            }
        }
        let rank = |it: &SocketAddr| (*it != self.settings.address, !it.ip().is_loopback());
        survey.probe_address = reachable.into_iter().min_by_key(rank);
        if !self.settings.is_address_set
            && !listeners.is_empty()
            && server.map(resemblance_to_bind) == Some(0)
            && let Some(address) = survey.probe_address
        {
            let probed = receiver(sockets, Endpoint { address, protocol: Protocol::Udp });
            survey.unidentified = probed.map(|(socket, _)| socket.inode);
        }
        SocketSurvey { local_addresses, ..survey }
    }

    /// Picks the program that is the server, if any is.
    fn identify<'a>(
        &self,
        sockets: &[(BoundSocket, &'a SocketOwner)],
        listeners: &[ListenStatement],
        local_addresses: &[IpAddr],
    ) -> Option<&'a SocketOwner> {
        let owner_at = |address| {
            let on = |protocol| receiver(sockets, Endpoint { address, protocol });
            Some(on(Protocol::Udp).or_else(|| on(Protocol::Tcp))?.1)
        };
        if self.settings.is_address_set {
            // The address may be a floating one. The server is still the server once the host has lost it.
            let is_last = |owner: &&SocketOwner| Some(*owner) == self.last_server.as_ref();
            let last = || sockets.iter().map(|(_, owner)| *owner).find(is_last);
            return owner_at(self.settings.address).or_else(last);
        }
        let may_be_up = is_first_listener_held(sockets, listeners, local_addresses);
        let is_at_servers_address = |socket: &BoundSocket| {
            let address = socket.endpoint.address.ip();
            match listeners {
                [] => self.settings.takes_local || !address.is_loopback(),
                _ => address.is_unspecified() || listeners.iter().any(|it| it.covers(address)),
            }
        };
        let is_candidate = |owner: &SocketOwner| {
            let fits = match listeners {
                // While the server restarts, no other program may be taken for it.
                [] => (self.last_server.as_ref())
                    .is_none_or(|last| (&last.name, &last.user) == (&owner.name, &owner.user)),
                _ => {
                    resemblance_to_bind(owner) > 0 || may_be_up && self.may_be_bind(owner, sockets)
                }
            };
            fits && !is_known_not_to_serve(owner) && owner.pid != Some(std::process::id())
        };
        let mut counts = IndexMap::<&SocketOwner, usize>::new();
        for (_, owner) in sockets.iter().filter(|(socket, _)| is_at_servers_address(socket)) {
            *counts.entry(owner).or_default() += 1;
        }
        counts.retain(|owner, _| is_candidate(owner));
        let loopbacks = [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()];
        let expected =
            loopbacks.map(|address| owner_at((address, self.settings.address.port()).into()));
        let best = counts.into_iter().max_by_key(|&(owner, count)| {
            let resemblance = resemblance_to_bind(owner);
            ServerEvidence {
                may_own_named_conf: !listeners.is_empty() && resemblance > 0,
                holds_upstream_address: owner_at(self.settings.address) == Some(owner),
                holds_loopback: expected.contains(&Some(owner)),
                resemblance,
                sockets: count,
            }
        });
        best.map(|(owner, _)| owner)
    }

    /// Whether a program that the proxy may not look at could be the BIND of `named.conf`. BIND binds
    /// each address by itself, where the relay of a published port binds all at once.
    fn may_be_bind(&self, owner: &SocketOwner, sockets: &[(BoundSocket, &SocketOwner)]) -> bool {
        let is_unlike_bind = |socket: &BoundSocket| {
            self.ruled_out == Some(socket.inode)
                || socket.endpoint.address.ip() == Ipv4Addr::UNSPECIFIED
                || socket.dual_stack && socket.endpoint.address.ip().is_unspecified()
        };
        owner.pid.is_none()
            && !sockets.iter().any(|(it, holder)| *holder == owner && is_unlike_bind(it))
    }
}

fn listener_at(listeners: &[ListenStatement], address: SocketAddr) -> Option<&ListenStatement> {
    listeners.iter().find(|it| it.port == address.port() && it.covers(address.ip()))
}

/// Whether any program listens at the first address of the host's that `named.conf` has BIND listen
/// at. If none does, BIND is down, whoever holds the other addresses.
fn is_first_listener_held(
    sockets: &[(BoundSocket, &SocketOwner)],
    listeners: &[ListenStatement],
    local_addresses: &[IpAddr],
) -> bool {
    let listener_at = |&address: &IpAddr| {
        let listener = listeners.iter().find(|it| it.is_plain && it.covers(address))?;
        Some(Endpoint { address: (address, listener.port).into(), protocol: Protocol::Udp })
    };
    local_addresses.iter().find_map(listener_at).is_none_or(|it| receiver(sockets, it).is_some())
}

/// The signs that a program is the server, the strongest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct ServerEvidence {
    may_own_named_conf: bool,
    holds_upstream_address: bool,
    holds_loopback: bool,
    resemblance: u8,
    sockets: usize,
}

/// The socket that gets what is sent to `endpoint`, among `sockets` in the order of their endpoints.
/// A socket that is bound to that very address beats a wildcard.
fn receiver<'a>(
    sockets: &[(BoundSocket, &'a SocketOwner)],
    endpoint: Endpoint,
) -> Option<(BoundSocket, &'a SocketOwner)> {
    let Endpoint { address: target, protocol } = endpoint;
    let bound_to = |ip: IpAddr| {
        let endpoint = Endpoint { address: (ip, target.port()).into(), protocol };
        let first = sockets.partition_point(|(socket, _)| socket.endpoint < endpoint);
        sockets[first..].iter().take_while(move |(socket, _)| socket.endpoint == endpoint)
    };
    let addresses = [target.ip(), Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
    addresses.into_iter().flat_map(bound_to).find(|(socket, _)| socket.receives(target)).copied()
}

/// How much `owner` looks like BIND: 2 for a process, service or user with BIND's name, 1 if only a
/// path in the command has that name, and 0 otherwise.
fn resemblance_to_bind(owner: &SocketOwner) -> u8 {
    let is_binds = |name: &String| name.starts_with("named") || name.starts_with("bind");
    if owner.name.iter().chain([&owner.user]).any(is_binds) {
        2
    } else {
        owner.arguments.iter().any(is_binds).into()
    }
}

fn is_known_not_to_serve(owner: &SocketOwner) -> bool {
    let mut names = owner.name.iter().chain([&owner.user]);
    names.any(|name| NOT_SERVERS.iter().any(|other| name.starts_with(other)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::FailClosed;

    fn udp(host: &str) -> Endpoint {
        Endpoint { address: (host.parse::<IpAddr>().unwrap(), 53).into(), protocol: Protocol::Udp }
    }

    fn set(hosts: &[&str]) -> BTreeSet<Endpoint> {
        hosts.iter().map(|host| udp(host)).collect()
    }

    /// Surveys a host with 192.0.2.1 and 192.0.2.2, on which each program holds port 53 of an address.
    fn survey(holders: &[(&str, &str)], takes_local: bool) -> SocketSurvey {
        let mut owned = Vec::new();
        for &(program, host) in holders {
            let socket = BoundSocket {
                endpoint: udp(host),
                dual_stack: false,
                on_device: false,
                inode: 1,
                uid: 0,
                cgroup: None,
            };
            let mut owner = SocketOwner::default();
            owner.name = Some(program.into());
            owned.push((socket, owner));
        }
        owned.sort_by_key(|(socket, _)| socket.endpoint);
        let sockets: Vec<_> = owned.iter().map(|(socket, owner)| (*socket, owner)).collect();
        let mut finder = ServerFinder::new(InterceptSettings {
            fail_closed: FailClosed::No,
            takes_local,
            address: udp("127.0.0.1").address,
            is_address_set: false,
        });
        let local = ["127.0.0.1", "192.0.2.1", "192.0.2.2"].map(|host| host.parse().unwrap());
        finder.interpret(&sockets, &[], local.into())
    }

    #[test]
    fn a_wildcard_has_every_address_that_no_other_program_has() {
        let found = survey(&[("named", "0.0.0.0"), ("dnsmasq", "192.0.2.2")], false);
        assert_eq!(found.endpoints, set(&["192.0.2.1"]));
        assert_eq!(found.others, set(&["192.0.2.2"]));
        assert_eq!(found.probe_address, Some(udp("127.0.0.1").address));
    }

    #[test]
    fn loopback_is_intercepted_only_for_local_clients() {
        let found = survey(&[("named", "0.0.0.0")], true);
        assert_eq!(found.endpoints, set(&["127.0.0.1", "192.0.2.1", "192.0.2.2"]));
        assert_eq!(found.loopback_wildcards, [(53, Protocol::Udp)].into());
        assert!(survey(&[("named", "0.0.0.0")], false).loopback_wildcards.is_empty());
    }

    #[test]
    fn a_local_resolver_is_not_the_server_and_bind_beats_a_stranger() {
        let found = survey(&[("unbound", "192.0.2.1")], false);
        assert!(matches!(found.check_complete(), Err(Error::NoServer(53))));
        let found = survey(&[("named", "192.0.2.1"), ("other", "192.0.2.2")], false);
        assert_eq!(found.endpoints, set(&["192.0.2.1"]));
    }

    #[test]
    fn a_closed_socket_is_wanted_once_more_and_a_lost_address_for_good() {
        let served = set(&["192.0.2.1", "192.0.2.2", "192.0.2.99"]);
        let found = survey(&[("named", "192.0.2.1")], false);
        assert_eq!(found.wanted(&served, &served), served);
        assert_eq!(found.wanted(&served, &found.endpoints), set(&["192.0.2.1", "192.0.2.99"]));
    }

    #[test]
    fn nothing_is_wanted_of_another_program_or_without_a_server() {
        let served = set(&["192.0.2.1", "192.0.2.2"]);
        let found = survey(&[("named", "192.0.2.1"), ("dnsmasq", "192.0.2.2")], false);
        assert_eq!(found.wanted(&served, &served), set(&["192.0.2.1"]));
        assert_eq!(survey(&[], false).wanted(&served, &served), set(&[]));
    }
}
