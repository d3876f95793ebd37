//! Tests whether the host lets the proxy's traffic with the server through. Start at
//! [`PathTester::failing`].
//!
//! The host's firewall sees a test as a request from a client's address and the server's reply. The
//! proxy's own rules, which come before and after the firewall, hand both to the sockets of the test,
//! so the server gets nothing.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::mem::MaybeUninit;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::{Duration, Instant};
use std::{io, thread};

use socket2::{Domain, Socket, Type};

use super::packet::Tag;
use crate::proxy::Transport;
use crate::upstream::client_address::transparent_socket;
use crate::upstream::paths::ClientPath;

/// How long to wait for a reply. Loopback delivers at once unless the host is very busy.
const WAIT: Duration = Duration::from_millis(40);
const POLL: Duration = Duration::from_millis(5);

/// How many paths are tested at once, each with up to two sockets.
const BATCH: usize = 256;

const BIND_ATTEMPTS: usize = 8;

/// This header marks a response, so a server that does get it will ignore it.
const MESSAGE: [u8; 12] = [0xff; 12];

/// Tells which paths the host's firewall blocks.
pub(super) trait PathTester {
    /// Returns the `paths` that fail in each of so many `attempts`.
    fn failing(&self, paths: Vec<ClientPath>, attempts: usize) -> Vec<ClientPath>;
}

/// The test port for each port of the server's.
#[derive(Default)]
pub(super) struct TestPorts(BTreeMap<u16, TestPort>);

impl TestPorts {
    /// The port from which `server_port` is tested. The rules must know it before a test.
    pub(super) fn test_port(&mut self, server_port: u16) -> io::Result<u16> {
        Ok(match self.0.entry(server_port) {
            Entry::Occupied(known) => known.get().port,
            Entry::Vacant(place) => place.insert(TestPort::new()?).port,
        })
    }

    pub(super) fn renew_leases(&self) -> io::Result<()> {
        self.0.iter().try_for_each(|(&server_port, test)| test.renew_lease(server_port))
    }
}

impl PathTester for TestPorts {
    fn failing(&self, paths: Vec<ClientPath>, attempts: usize) -> Vec<ClientPath> {
        let mut failing = Vec::new();
        for (&port, test) in &self.0 {
            let mut left: Vec<_> =
                paths.iter().filter(|path| path.server.port() == port).copied().collect();
            for _ in 0..attempts {
                left = left.chunks(BATCH).flat_map(|paths| test.attempt(paths)).collect();
            }
            failing.extend(left);
        }
        failing
    }
}

/// The port from which one port of the server's is tested, and its lease is renewed.
struct TestPort {
    /// These sockets keep other programs from taking the port between tests.
    _reservations: [Socket; 2],
    port: u16,
}

impl TestPort {
    fn new() -> io::Result<Self> {
        // The kernel picks a port that is free for TCP, but it may be taken for UDP.
        let reserve = || {
            let (tcp, port) = reserve(Type::STREAM, 0)?;
            Ok(Self { _reservations: [tcp, reserve(Type::DGRAM, port)?.0], port })
        };
        (1..BIND_ATTEMPTS).fold(reserve(), |result: io::Result<_>, _| result.or_else(|_| reserve()))
    }

    /// Renews the lease of `server_port`, unless it has lapsed.
    ///
    /// A rule does that as it drops this datagram. A change by netlink would make every program that
    /// reads the ruleset at that moment start again, and one with a large ruleset might never finish.
    fn renew_lease(&self, server_port: u16) -> io::Result<()> {
        let socket = self.socket(Ipv4Addr::LOCALHOST.into(), Transport::Udp)?;
        socket.set_priority(Tag::Renewal as u32)?;
        let to = SocketAddr::from((Ipv4Addr::LOCALHOST, server_port));
        match socket.send_to(&MESSAGE, &to.into()) {
            Err(error) if error.kind() != io::ErrorKind::PermissionDenied => Err(error),
            _ => Ok(()),
        }
    }

    /// Returns the `paths` that fail. A path that cannot be tested, as when there is no route to its
    /// client, does not fail.
    fn attempt(&self, paths: &[ClientPath]) -> Vec<ClientPath> {
        let mut servers = BTreeMap::new();
        let mut waiting = Vec::new();
        for &path in paths {
            if let Entry::Vacant(place) = servers.entry((path.server.ip(), path.transport)) {
                let Ok(server) = self.stand_in_for_server(path) else { continue };
                place.insert(server);
            }
            waiting.extend(self.ask(path).map(|client| (path, client)));
        }
        let deadline = Instant::now() + WAIT;
        loop {
            let over_udp =
                servers.iter().filter(|((_, transport), _)| *transport == Transport::Udp);
            over_udp.for_each(|(_, server)| answer(server));
            waiting.retain(|(path, client)| !is_answered(client, path.transport));
            if waiting.is_empty() || Instant::now() >= deadline {
                return waiting.into_iter().map(|(path, _)| path).collect();
            }
            thread::sleep(POLL);
        }
    }

    fn stand_in_for_server(&self, path: ClientPath) -> io::Result<Socket> {
        let socket = self.socket(path.server.ip(), path.transport)?;
        if path.transport == Transport::Tcp {
            socket.listen(BATCH as i32)?;
        }
        Ok(socket)
    }

    /// Sends a datagram, or opens a connection, from the client's address.
    fn ask(&self, ClientPath { client, server, transport }: ClientPath) -> io::Result<Socket> {
        // Connecting a UDP socket looks up the route that the server's reply will need.
        let route = transparent_socket(Domain::for_address(server), Type::DGRAM)?;
        route.bind(&SocketAddr::new(server.ip(), 0).into())?;
        route.connect(&SocketAddr::new(client, self.port).into())?;

        let socket = self.socket(client, transport)?;
        socket.set_priority(Tag::Own as u32)?;
        let sent = socket.connect(&server.into()).and_then(|()| socket.send(&MESSAGE));
        match sent.map_err(|error| (error.raw_os_error(), error)) {
            // A rule that drops a datagram on its way out makes the call fail.
            Ok(_) | Err((Some(libc::EINPROGRESS | libc::EPERM), _)) => Ok(socket),
            Err((_, error)) => Err(error),
        }
    }

    fn socket(&self, address: IpAddr, transport: Transport) -> io::Result<Socket> {
        let address = SocketAddr::new(address, self.port);
        let kind = match transport {
            Transport::Udp => Type::DGRAM,
            Transport::Tcp => Type::STREAM,
        };
        let socket = transparent_socket(Domain::for_address(address), kind)?;
        socket.set_reuse_address(true)?;
        // The next test uses the same ports, so nothing may stay in TIME_WAIT.
        socket.set_linger(Some(Duration::ZERO))?;
        socket.bind(&address.into())?;
        Ok(socket)
    }
}

/// Binds `port` on every address, and returns it. A socket that shares its port could be given one
/// that is in use, so sharing is turned on only after the bind.
pub fn reserve(kind: Type, port: u16) -> io::Result<(Socket, u16)> {
    let (socket, any) = match Socket::new(Domain::IPV6, kind, None) {
        Ok(socket) => {
            socket.set_only_v6(false)?;
            (socket, IpAddr::from(Ipv6Addr::UNSPECIFIED))
        }
        Err(_) => (Socket::new(Domain::IPV4, kind, None)?, Ipv4Addr::UNSPECIFIED.into()),
    };
    socket.bind(&SocketAddr::new(any, port).into())?;
    socket.set_reuse_address(true)?;
    let port = socket.local_addr()?.as_socket().map_or(port, |address| address.port());
    Ok((socket, port))
}

/// Answers the datagrams that have reached `server`. Another host can send to it too, so their number
/// is bounded.
fn answer(server: &Socket) {
    for _ in 0..BATCH {
        let Ok((_, client)) = server.recv_from(&mut [MaybeUninit::uninit()]) else { return };
        let _ = server.send_to(&MESSAGE, &client);
    }
}

fn is_answered(client: &Socket, transport: Transport) -> bool {
    match transport {
        Transport::Udp => client.recv(&mut [MaybeUninit::uninit()]).is_ok(),
        Transport::Tcp => client.peer_addr().is_ok(),
    }
}
