//! A test that sends a datagram and its reply along the path of an intercepted request. The server
//! gets neither.
//!
//! The host's firewall and routing see them as a client's request and the server's reply. The
//! proxy's own rules, which come before and after those, hand both to the sockets of this test.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::kernel::{Family, routes};

/// How long to wait for each datagram. Loopback delivers at once unless the host is very busy, when
/// it may also drop one, so the test is repeated.
const WAIT: Duration = Duration::from_millis(50);
const ATTEMPTS: usize = 3;

/// The test of the path to the server, with the UDP port that is reserved for it.
pub(super) struct SelfTest {
    /// This socket keeps other programs from taking the port between tests.
    _reservation: UdpSocket,
    pub(super) port: u16,
}

impl SelfTest {
    pub(super) fn new() -> io::Result<Self> {
        // A socket that shares its port could be given one that is in use, so sharing is turned on
        // only after the bind.
        let reservation = UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))
            .or_else(|_| UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0)))?;
        socket2::SockRef::from(&reservation).set_reuse_address(true)?;
        Ok(Self { port: reservation.local_addr()?.port(), _reservation: reservation })
    }

    /// Whether the host drops one of the two datagrams, for each of two made-up clients. It is no
    /// failure if the test cannot be run, as when there is no route to such a client.
    pub(super) fn fails(&self, server: SocketAddr) -> bool {
        // A firewall may drop all that is from a documentation address, or from a private one.
        let family = Family::of(server.ip());
        let private = match family {
            Family::V4 => IpAddr::from(Ipv4Addr::new(10, 255, 255, 251)),
            Family::V6 => Ipv6Addr::new(0xfdff, 0xffff, 0xffff, 0, 0, 0, 0, 0xfb).into(),
        };
        let mut clients = [routes::remote_example(family), private].repeat(ATTEMPTS).into_iter();
        clients.all(|client| {
            self.exchange(client, server).is_err_and(|error| {
                matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::PermissionDenied)
            })
        })
    }

    fn exchange(&self, client: IpAddr, server: SocketAddr) -> io::Result<()> {
        let (as_client, as_server) = (self.socket(client)?, self.socket(server.ip())?);
        // This header marks a response, so a server that does get it will ignore it.
        let mut message = [0xff; 12];
        as_client.send_to(&message, server)?;
        as_server.recv(&mut message)?;
        as_server.send_to(&message, (client, self.port))?;
        as_client.recv(&mut message).map(drop)
    }

    fn socket(&self, address: IpAddr) -> io::Result<UdpSocket> {
        let address = SocketAddr::new(address, self.port);
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
        socket.set_ip_transparent_v4(true)?;
        socket.set_reuse_address(true)?;
        socket.set_read_timeout(Some(WAIT))?;
        // A reply that the rules fail to bring back then ends at the first router.
        match address {
            SocketAddr::V4(_) => socket.set_ttl_v4(1)?,
            SocketAddr::V6(_) => socket.set_unicast_hops_v6(1)?,
        }
        socket.bind(&address.into())?;
        Ok(socket.into())
    }
}
