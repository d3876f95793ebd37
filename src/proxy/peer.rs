//! The sender of a request, and the transport that it came by.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use crate::util::share::Party;
use crate::wire;

/// The client at the other end of a request.
#[derive(Clone, Copy, Debug)]
pub struct Peer {
    pub address: SocketAddr,
    /// The address that the client asked, by which the server may choose a view.
    pub asked: IpAddr,
    pub transport: Transport,
    /// Present if the client's TCP connection is encrypted.
    pub tls: Option<TlsUse>,
}

/// What a TLS session is fit for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TlsUse {
    /// Everything but transfers.
    Queries,
    /// Transfers too, as it has TLS 1.3 and the ALPN token `dot` (RFC 9103 sections 7.1 and 7.2).
    Transfers,
}

impl Peer {
    pub fn plain(address: SocketAddr, transport: Transport) -> Self {
        Self { address, asked: Ipv4Addr::UNSPECIFIED.into(), transport, tls: None }
    }

    /// The transport as logs name it.
    pub fn transport_name(self) -> &'static str {
        if self.tls.is_some() { "tls" } else { self.transport.into() }
    }

    /// Who is charged for this peer's requests while they are unverified.
    pub fn party(self) -> Party {
        match self.transport {
            Transport::Udp => Party::unverified_udp(self.address),
            Transport::Tcp => Party::unverified_tcp(self.address),
        }
    }
}

/// An IPv4 client of a dual-stack socket prints as IPv4.
impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        SocketAddr::new(self.address.ip().to_canonical(), self.address.port()).fmt(f)
    }
}

/// How a request reached the proxy, and how it goes on to the server.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr, strum::VariantArray,
)]
#[strum(serialize_all = "lowercase")]
pub enum Transport {
    Udp,
    Tcp,
}

impl Transport {
    pub(super) fn max_message(self) -> usize {
        match self {
            Self::Udp => wire::MAX_DATAGRAM,
            Self::Tcp => wire::MAX_MESSAGE,
        }
    }
}
