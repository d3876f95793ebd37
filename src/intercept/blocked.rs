//! Which of the server's endpoints, and which of their clients, the host keeps the proxy from serving.
//! Start at [`PathReview::review_endpoints`].

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use super::kernel::{Endpoint, Family, Protocol, routes};
use super::path_test::{PathTester, TestPorts};
use super::sets::{endpoint_of, path_to, transport_of};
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
pub(super) struct PathReview<T = TestPorts> {
    pub(super) tester: T,
    /// Whether each endpoint that has been tested is blocked.
    endpoints: BTreeMap<Endpoint, bool>,
    /// The endpoints that have yet to be tested in the current pass over all.
    due: Vec<Endpoint>,
    /// Whether that pass follows a change to the firewall.
    is_urgent: bool,
    /// The clients whose own path is blocked, the one that was tested longest ago first.
    clients: VecDeque<ClientPath>,
}

impl<T: PathTester> PathReview<T> {
    /// Has the next reviews test every endpoint, without delay.
    pub(super) fn note_firewall_change(&mut self) {
        self.due = self.endpoints.keys().copied().collect();
        self.is_urgent = true;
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
            failed =
                self.tester.failing(paths.collect(), ATTEMPTS).iter().map(endpoint_of).collect();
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
        self.clients.extend(self.tester.failing(again, 1));

        // A client that cannot use one transport should not lose a request on the other to find out.
        let both = |path: &ClientPath| {
            Protocol::BOTH
                .map(|protocol| path_to(Endpoint { protocol, ..endpoint_of(path) }, path.client))
        };
        let failed: BTreeSet<_> = self.tester.failing(suspects, 1).iter().flat_map(both).collect();
        let new = failed.into_iter().filter(|path| !self.clients.contains(path)).collect();
        let new = self.tester.failing(new, ATTEMPTS);
        if !new.is_empty() {
            self.note_firewall_change();
        }
        self.clients.extend(new);
        self.clients.drain(..self.clients.len().saturating_sub(MAX_CLIENTS));
    }
}

fn private_example(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(10, 255, 255, 251).into(),
        Family::V6 => Ipv6Addr::new(0xfdff, 0xffff, 0xffff, 0, 0, 0, 0, 0xfb).into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A firewall that drops what comes from these clients.
    impl PathTester for Vec<IpAddr> {
        fn failing(&self, mut paths: Vec<ClientPath>, _: usize) -> Vec<ClientPath> {
            paths.retain(|path| self.contains(&path.client));
            paths
        }
    }

    fn endpoints() -> [Endpoint; 2] {
        Protocol::BOTH.map(|protocol| Endpoint { address: ([192, 0, 2, 1], 53).into(), protocol })
    }

    #[test]
    fn an_endpoint_is_blocked_only_while_both_example_clients_are() {
        let examples = [routes::remote_example(Family::V4), private_example(Family::V4)];
        let mut review = PathReview::<Vec<IpAddr>>::default();
        for (dropped, blocked) in
            [(&examples[..1], 0), (&examples[1..], 0), (&examples[..], 2), (&[], 0)]
        {
            review.tester = dropped.to_vec();
            review.note_firewall_change();
            review.review_endpoints(&endpoints().into());
            assert_eq!(review.blocked().servers.len(), blocked, "{dropped:?}");
        }
    }

    #[test]
    fn a_blocked_client_is_left_to_the_server_on_both_transports_until_it_passes() {
        let [dropped, slow] = [[100, 64, 0, 1], [198, 51, 100, 7]].map(IpAddr::from);
        let mut review = PathReview { tester: vec![dropped], ..PathReview::default() };
        review.review_endpoints(&endpoints().into());
        review.review_clients([dropped, slow].map(|client| path_to(endpoints()[0], client)).into());
        assert_eq!(review.clients(), endpoints().map(|it| path_to(it, dropped)).into());
        review.review_clients(Vec::new());
        assert_eq!(review.clients().len(), 2);
        review.tester.clear();
        review.review_clients(Vec::new());
        assert!(review.blocked().is_empty());
    }
}
