//! How a socket is described, wherever it has been found. Start at [`Endpoint`].

use std::fmt;
use std::net::SocketAddr;

/// A transport protocol, with its number in the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
#[strum(serialize_all = "lowercase")]
#[repr(u8)]
pub enum Protocol {
    Tcp = 6,
    Udp = 17,
}

impl Protocol {
    pub const BOTH: [Self; 2] = [Self::Udp, Self::Tcp];
}

/// An address and a port of one protocol.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Endpoint {
    pub address: SocketAddr,
    pub protocol: Protocol,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.address, self.protocol)
    }
}

/// A TCP socket that listens, or a UDP socket that is not connected.
#[derive(Clone, Copy, Debug)]
pub struct BoundSocket {
    pub endpoint: Endpoint,
    /// Whether the socket is an IPv6 one that takes IPv4 too.
    pub dual_stack: bool,
    /// Whether the socket takes only what arrives on one interface.
    pub on_device: bool,
    pub inode: u32,
    pub uid: u32,
    /// The ID of the control group that the socket was made in, if the kernel reports it.
    pub cgroup: Option<u64>,
}

impl BoundSocket {
    /// Whether the socket takes what is sent to `target`, unless another has a more specific
    /// address.
    pub fn receives(&self, target: SocketAddr) -> bool {
        let bound = self.endpoint.address;
        let wildcard =
            bound.ip().is_unspecified() && (self.dual_stack || bound.is_ipv4() == target.is_ipv4());
        bound.port() == target.port() && (wildcard || bound.ip() == target.ip())
    }
}

/// The two ends of a TCP connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct TcpConnection {
    pub local: SocketAddr,
    pub remote: SocketAddr,
}
