//! Tells the server who the client is, in a PROXYv2 header or as the source address.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use socket2::{Domain, Socket, Type};

use crate::config::{ClientAddress, Upstream};
use crate::proxy::Transport;
use crate::wire::ProxyHeader;

/// The priority by which the rules of interception know the proxy's own requests to the server.
pub const OWN_REQUEST: u32 = 0x5353_0001;

/// Both ends of a client's request.
#[derive(Clone, Copy, PartialEq)]
pub struct RequestEndpoints {
    pub client: SocketAddr,
    /// The address that the client asked.
    pub local: SocketAddr,
}

impl RequestEndpoints {
    /// Leaves out the client's port where the server does not learn it, so that one connection
    /// to the server can serve the client's next connection too.
    pub fn as_seen_by_server(mut self, client_address: ClientAddress) -> Self {
        if client_address == ClientAddress::Transparent {
            self.client.set_port(0);
        }
        self
    }

    /// The ends of the request that a load balancer has passed on with `header`. Only a header of
    /// the proxy's own can name an address that is not this host's as the one that was asked.
    pub fn behind_balancer(self, header: ProxyHeader, client_address: ClientAddress) -> Self {
        match header.ends {
            None => self,
            Some([client, _]) if client_address == ClientAddress::Transparent => {
                Self { client, ..self }
            }
            Some([client, local]) => Self { client, local },
        }
    }

    /// Appends a PROXYv2 header to `out` (section 2.2 of HAProxy's "The PROXY protocol").
    pub fn write_proxy_v2(self, transport: Transport, out: &mut Vec<u8>) {
        const VERSION_2_PROXY: u8 = 0x21;
        let protocol = match transport {
            Transport::Tcp => 1,
            Transport::Udp => 2,
        };
        out.extend(ProxyHeader::SIGNATURE);
        out.push(VERSION_2_PROXY);
        match [self.client, self.local].map(|end| end.ip().to_canonical()) {
            [IpAddr::V4(client), IpAddr::V4(local)] => {
                out.extend([0x10 | protocol, 0, 12]);
                out.extend([client, local].iter().flat_map(Ipv4Addr::octets));
            }
            ends => {
                out.extend([0x20 | protocol, 0, 36]);
                out.extend(ends.map(mapped).iter().flat_map(Ipv6Addr::octets));
            }
        }
        out.extend([self.client, self.local].iter().flat_map(|end| end.port().to_be_bytes()));
    }

    /// The server's address for a request that is sent from the client's address. An intercepted
    /// server gets the request at the address that was asked. Any other server is on loopback,
    /// whose address must be of the client's family.
    pub fn server(self, upstream: SocketAddr, settings: &Upstream) -> SocketAddr {
        let asked = self.local.ip().to_canonical();
        // Behind a load balancer, the client may be of the other family.
        let is_same_family = asked.is_ipv4() == self.client.ip().to_canonical().is_ipv4();
        let is_servers = settings.intercept().is_some() && !asked.is_loopback() && is_same_family;
        if settings.is_redirected() || is_servers {
            return (asked, upstream.port()).into();
        }
        match (self.client.ip().to_canonical(), upstream) {
            (IpAddr::V4(_), SocketAddr::V6(_)) => (Ipv4Addr::LOCALHOST, upstream.port()).into(),
            (IpAddr::V6(_), SocketAddr::V4(_)) => (Ipv6Addr::LOCALHOST, upstream.port()).into(),
            _ => upstream,
        }
    }
}

/// Returns `address` as a dual-stack socket spells it, with IPv4 mapped into IPv6.
pub fn mapped(address: IpAddr) -> Ipv6Addr {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    }
}

/// Keeps interception from taking what `socket` sends for a client's request. This needs `NET_ADMIN`.
pub fn tag_as_own(socket: &Socket) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    socket.set_priority(OWN_REQUEST)?;
    Ok(())
}

/// A socket that may send from any address.
pub fn transparent_socket(domain: Domain, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(domain, kind, None)?;
    socket.set_nonblocking(true)?;
    // The option is one flag for both families.
    #[cfg(target_os = "linux")]
    let allowed = socket.set_ip_transparent_v4(true);
    #[cfg(not(target_os = "linux"))]
    let allowed = io::Result::<()>::Err(io::ErrorKind::Unsupported.into());
    allowed.map(|()| socket).map_err(|error| {
        io::Error::other(format!(
            "upstream.client_address \"transparent\" needs Linux and NET_ADMIN: {error}"
        ))
    })
}
