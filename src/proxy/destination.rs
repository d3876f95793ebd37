//! Where a request goes, and for how long its reply is awaited. Start at [`Destination`].

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;

use super::tls::TlsPeer;
use crate::wire::Name;

/// The server of one request. It is fixed together with the request's key, so that a reload cannot
/// pair a new key with an old address.
#[derive(Clone)]
pub struct Destination {
    /// There is no server while none has an address, nor with interception, where each listener has
    /// its own.
    pub server: Option<ServerPath>,
    pub timeout: Duration,
    /// The version of the rules that chose the server, if failover may still choose another.
    pub(super) failover: Option<u32>,
}

/// A server's address, and how to reach it.
#[derive(Clone, PartialEq)]
pub struct ServerPath {
    pub address: SocketAddr,
    /// Without a source, the kernel picks one.
    pub source: Option<IpAddr>,
    /// Present if everything goes over TLS, even a request that came by UDP.
    pub tls: Option<Arc<TlsPeer>>,
}

impl ServerPath {
    /// The address to bind a socket to. The kernel picks its port.
    pub fn local(&self) -> SocketAddr {
        let any = match self.address {
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        SocketAddr::new(self.source.unwrap_or(any), 0)
    }
}

impl From<SocketAddr> for ServerPath {
    fn from(address: SocketAddr) -> Self {
        Self { address, source: None, tls: None }
    }
}

/// How inbound requests find their server.
#[derive(Default)]
pub enum UpstreamChoice {
    /// Each intercepting listener has its own server.
    #[default]
    PerListener,
    Fixed(SocketAddr),
    /// One address of these servers is in use, as look-ups and probes decide.
    Failover {
        servers: Vec<RemoteServer>,
        current: ArcSwapOption<SocketAddr>,
    },
}

impl UpstreamChoice {
    pub fn among(servers: &[RemoteServer]) -> Self {
        match servers {
            &[RemoteServer::Address(address)] => Self::Fixed(address),
            _ => Self::Failover { servers: servers.to_vec(), current: ArcSwapOption::empty() },
        }
    }

    /// The servers to fail over between, with the most preferred first.
    pub fn servers(&self) -> &[RemoteServer] {
        match self {
            Self::Failover { servers, .. } => servers,
            _ => &[],
        }
    }

    /// The address that requests go to now.
    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::PerListener => None,
            Self::Fixed(address) => Some(*address),
            Self::Failover { current, .. } => current.load().as_deref().copied(),
        }
    }

    /// Has later requests go to `address`, if there is a choice.
    pub fn switch_to(&self, address: SocketAddr) {
        if let Self::Failover { current, .. } = self {
            current.store(Some(Arc::new(address)));
        }
    }
}

/// A remote server, in one of the ways that it can be named.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum RemoteServer {
    Address(SocketAddr),
    Host(HostPort),
    /// A host and a port. The server is whichever key exchanger of the host answers.
    Kx(Name, u16),
}

/// A host name for the system's resolver, and a port.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct HostPort {
    pub name: Name,
    /// Whether the name has a final dot, which keeps the resolver from trying its search list.
    pub is_absolute: bool,
    pub port: u16,
}

impl RemoteServer {
    /// The server's address, if it is given as one.
    pub fn address(&self) -> Option<SocketAddr> {
        match self {
            Self::Address(address) => Some(*address),
            _ => None,
        }
    }
}

impl fmt::Display for RemoteServer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Host(HostPort { name, port, .. }) => write!(f, "{name}:{port}"),
            Self::Kx(host, port) => write!(f, "the key exchanger of {host}, port {port}"),
        }
    }
}
