//! Which of the server's endpoints, and which of their clients, the host keeps the proxy from serving.
//! Start at [`PathReview::review_endpoints`].

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::{io, mem};

use super::path_test::TestPort;
use super::sets::{endpoint_of, path_to, transport_of};
use crate::intercept::kernel::sockets::{Endpoint, Protocol};
use crate::intercept::kernel::{Family, routes};
use crate::upstream::paths::{BlockedPaths, ClientPath};

/// A path that is blocked is left to the server, where no grant applies. A packet that a busy host
/// happens to drop must not bring that about, so a path has to fail this many times.
const ATTEMPTS: usize = 3;

/// How many paths that are blocked, or that follow a change to the firewall, one review tests again.
const RETESTS: usize = 128;

/// The most clients that are left to the server. The one that was tested longest ago makes room, and
/// is noticed again with its next request.
const MAX_CLIENTS: usize = 4096;

/// The results of the path tests, and what is due for the next.
#[derive(Default)]
pub(super) struct PathReview {
    /// The port from which each port of the server's is tested.
    ports: BTreeMap<u16, TestPort>,
    /// Whether each endpoint that has been tested is blocked.
    endpoints: BTreeMap<Endpoint, bool>,
    /// The endpoints that have yet to be tested in the current pass over all.
    due: Vec<Endpoint>,
    /// Whether that pass follows a change to the firewall.
    is_urgent: bool,
    /// The clients whose own path is blocked, the one that was tested longest ago first.
    clients: VecDeque<ClientPath>,
}

impl PathReview {
    /// The port from which `server_port` is tested. The rules must know it before a test.
    pub(super) fn test_port(&mut self, server_port: u16) -> io::Result<u16> {
        Ok(match self.ports.entry(server_port) {
            Entry::Occupied(known) => known.get().port,
            Entry::Vacant(place) => place.insert(TestPort::new()?).port,
        })
    }

    pub(super) fn renew_leases(&self) -> io::Result<()> {
        self.ports.iter().try_for_each(|(&server_port, test)| test.renew_lease(server_port))
    }

    /// Has the next reviews test every endpoint, without delay.
    pub(super) fn note_firewall_change(&mut self) {
        (self.due, self.is_urgent) = (self.endpoints.keys().copied().collect(), true);
    }

    pub(super) fn is_blocked(&self, endpoint: &Endpoint) -> bool {
        self.endpoints.get(endpoint) == Some(&true)
    }

    pub(super) fn blocked(&self) -> BlockedPaths {
        let endpoints = self.endpoints.keys().filter(|endpoint| self.is_blocked(endpoint));
        let servers = endpoints.map(|it| (it.address, transport_of(it.protocol))).collect();
        BlockedPaths { clients: self.clients(), servers }
    }

    pub(super) fn clients(&self) -> BTreeSet<ClientPath> {
        self.clients.iter().copied().collect()
    }

    /// Tests those of the server's `endpoints` that are new, and some of the others in turn.
    pub(super) fn review_endpoints(&mut self, endpoints: &BTreeSet<Endpoint>) {
        // A local client's own packets take the path that the proxy's would.
        let endpoints = endpoints.iter().filter(|it| !it.address.ip().is_loopback()).copied();
        let before = mem::take(&mut self.endpoints);
        let mut chosen = BTreeSet::new();
        for endpoint in endpoints {
            self.endpoints.insert(endpoint, before.get(&endpoint) == Some(&true));
            if !before.contains_key(&endpoint) {
                chosen.insert(endpoint);
            }
        }
        if self.due.is_empty() {
            self.due = self.endpoints.keys().copied().collect();
            self.is_urgent = self.endpoints.values().any(|&is_blocked| is_blocked);
        }
        let count = if self.is_urgent { RETESTS } else { 1 };
        let due = self.due.drain(self.due.len().saturating_sub(count)..);
        chosen.extend(due.filter(|endpoint| self.endpoints.contains_key(endpoint)));

        // A firewall may drop all that is from a documentation address, or from a private one.
        let mut failed: Vec<_> = chosen.iter().copied().collect();
        for client in [routes::remote_example, private_example] {
            let paths = failed.iter().map(|&it| path_to(it, client(Family::of(it.address.ip()))));
            failed = self.failing(paths.collect(), ATTEMPTS).iter().map(endpoint_of).collect();
        }
        self.endpoints.extend(chosen.into_iter().map(|endpoint| (endpoint, false)));
        self.endpoints.extend(failed.into_iter().map(|endpoint| (endpoint, true)));
    }

    /// Tests the `suspects`, whose requests have gone unanswered, and some blocked clients in turn.
    pub(super) fn review_clients(&mut self, mut suspects: Vec<ClientPath>) {
        let is_open = |path: &ClientPath| self.endpoints.get(&endpoint_of(path)) == Some(&false);
        self.clients.retain(is_open);
        suspects.retain(|path| is_open(path) && !self.clients.contains(path));
        let again = self.clients.drain(..self.clients.len().min(RETESTS)).collect();
        self.clients.extend(self.failing(again, 1));

        // A client that cannot use one transport should not lose a request on the other to find out.
        let both = |path: &ClientPath| {
            Protocol::BOTH
                .map(|protocol| path_to(Endpoint { protocol, ..endpoint_of(path) }, path.client))
        };
        let failed: BTreeSet<_> = self.failing(suspects, 1).iter().flat_map(both).collect();
        let new = failed.into_iter().filter(|path| !self.clients.contains(path)).collect();
        let new = self.failing(new, ATTEMPTS);
        if !new.is_empty() {
            self.note_firewall_change();
        }
        self.clients.extend(new);
        self.clients.drain(..self.clients.len().saturating_sub(MAX_CLIENTS));
    }

    fn failing(&self, paths: Vec<ClientPath>, attempts: usize) -> Vec<ClientPath> {
        let of_port = |(&port, test): (&u16, &TestPort)| {
            let paths = paths.iter().filter(|path| path.server.port() == port);
            test.blocked(paths.copied().collect(), attempts)
        };
        self.ports.iter().flat_map(of_port).collect()
    }
}

fn private_example(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(10, 255, 255, 251).into(),
        Family::V6 => Ipv6Addr::new(0xfdff, 0xffff, 0xffff, 0, 0, 0, 0, 0xfb).into(),
    }
}
