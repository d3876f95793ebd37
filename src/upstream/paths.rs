//! What the transports and interception tell each other about the paths to the server. Start at
//! [`PathReports`].

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use std::{fmt, mem};

use arc_swap::ArcSwap;

use crate::proxy::{Cause, Transport};
use crate::util::sync::lock;

/// How long a request waits for the server before its path is tested.
pub const SUSPECT_AFTER: Duration = Duration::from_millis(200);

/// How many paths can await their test. A client that finds no room is tested at a later request.
const MAX_SUSPECTS: usize = 256;

/// The way from the proxy to one of the server's sockets, under one client's address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClientPath {
    pub client: IpAddr,
    pub server: SocketAddr,
    pub transport: Transport,
}

impl fmt::Display for ClientPath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}/{}", self.client, self.server, <&str>::from(self.transport))
    }
}

/// The paths on which the host's firewall drops the proxy's traffic.
#[derive(Default, PartialEq)]
pub struct BlockedPaths {
    pub clients: BTreeSet<ClientPath>,
    /// The server's sockets to which the path is blocked for any client.
    pub servers: BTreeSet<(SocketAddr, Transport)>,
}

impl BlockedPaths {
    pub fn is_empty(&self) -> bool {
        self.clients.is_empty() && self.servers.is_empty()
    }

    pub fn contains(&self, path: &ClientPath) -> bool {
        self.clients.contains(path) || self.servers.contains(&(path.server, path.transport))
    }
}

/// Says which clients are not intercepted, and what to do about it. There is no text without any.
pub fn describe_blocked<'a>(clients: impl IntoIterator<Item = &'a ClientPath>) -> Option<String> {
    const MAX_LISTED: usize = 4;
    let mut clients = clients.into_iter();
    let listed: Vec<_> = clients.by_ref().take(MAX_LISTED).map(ToString::to_string).collect();
    let more = match clients.count() {
        0 => String::new(),
        more => format!(" and {more} more"),
    };
    if listed.is_empty() {
        return None;
    }
    Some(format!(
        "path_blocked: not intercepting {}{more}, as the firewall drops our traffic with the server. {}",
        listed.join(", "),
        Cause::PathBlocked.cure()
    ))
}

/// The transports report here where the server seems silent. Interception tests whether the host's
/// firewall is the cause, and reports back.
#[derive(Default)]
pub struct PathReports {
    suspects: Mutex<BTreeSet<ClientPath>>,
    lease_end: Mutex<Option<Instant>>,
    blocked: ArcSwap<BlockedPaths>,
}

impl PathReports {
    pub fn set_lease_end(&self, end: Option<Instant>) {
        *lock(&self.lease_end) = end;
    }

    /// Whether interception has lapsed, so that clients reach the server without the proxy.
    pub fn has_lapsed(&self) -> bool {
        lock(&self.lease_end).is_some_and(|end| end < Instant::now())
    }

    pub fn suspect(&self, path: ClientPath) {
        let mut suspects = lock(&self.suspects);
        if suspects.len() < MAX_SUSPECTS {
            suspects.insert(path);
        }
    }

    pub fn take_suspects(&self) -> Vec<ClientPath> {
        mem::take(&mut *lock(&self.suspects)).into_iter().collect()
    }

    pub fn blocked(&self) -> Arc<BlockedPaths> {
        self.blocked.load_full()
    }

    pub fn set_blocked(&self, paths: BlockedPaths) {
        self.blocked.store(Arc::new(paths));
    }
}

/// What interception has found. Without `upstream.intercept`, it never changes.
pub struct InterceptionStatus {
    /// Where probes reach the server.
    pub server: Option<SocketAddr>,
    /// Why the server's traffic does not all pass through the proxy, if it does not.
    pub inactive_reason: Option<String>,
}
