//! Binds the DNS listeners. Start at [`Listeners::bind`].

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};

use socket2::{Domain, Socket, Type};

use super::udp;
use crate::config::{Listener, ListenerKind};

const BACKLOG: i32 = 1024;

/// The bound TCP and UDP sockets of a set of addresses.
pub struct Listeners {
    /// The addresses as bound, with any port that the kernel chose.
    pub bound: Vec<Listener>,
    pub tcp: Vec<(TcpListener, ListenerKind)>,
    /// For each worker, one socket for each address that is not for TLS.
    pub udp: Vec<Vec<(UdpSocket, Listener)>>,
}

impl Listeners {
    /// Binds each address for TCP, and for UDP once for each of the `workers`.
    pub fn bind(listeners: &[Listener], workers: usize) -> io::Result<Self> {
        let mut all = Self {
            bound: Vec::new(),
            tcp: Vec::new(),
            udp: (0..workers).map(|_| Vec::new()).collect(),
        };
        for &Listener { address, kind } in listeners {
            // `[::]` serves IPv4 as well, unless IPv4 has a listener of its own on that port.
            let only_v6 = listeners
                .iter()
                .any(|other| other.address.is_ipv4() && other.address.port() == address.port());
            let added = all
                .add(address, kind, only_v6)
                .or_else(|error| all.add(without_ipv6(address, error)?, kind, false));
            added.map_err(|error| {
                let owners = port_owners(address, &error);
                io::Error::new(error.kind(), format!("cannot listen on {address}: {error}{owners}"))
            })?;
        }
        Ok(all)
    }

    fn add(&mut self, address: SocketAddr, kind: ListenerKind, only_v6: bool) -> io::Result<()> {
        let open = |transport| {
            let socket = Socket::new(Domain::for_address(address), transport, None)?;
            socket.set_nonblocking(true)?;
            allow_absent(&socket, address)?;
            if address.is_ipv6() {
                socket.set_only_v6(only_v6)?;
            }
            io::Result::Ok(socket)
        };
        let tcp = open(Type::STREAM)?;
        tcp.set_reuse_address(true)?;
        tcp.bind(&address.into())?;
        tcp.listen(BACKLOG)?;
        let tcp = TcpListener::from(tcp);
        let address = tcp.local_addr()?;

        if !kind.is_tls {
            // A plain bind fails where SO_REUSEPORT would quietly share the port with another server.
            open(Type::DGRAM)?.bind(&address.into())?;
            for sockets in &mut self.udp {
                let socket = open(Type::DGRAM)?;
                socket.set_reuse_port(true)?;
                udp::prepare_listener(&socket, address)?;
                socket.bind(&address.into())?;
                sockets.push((socket.into(), Listener { address, kind }));
            }
        }
        warn_if_absent(address);
        self.tcp.push((tcp, kind));
        self.bound.push(Listener { address, kind });
        Ok(())
    }
}

/// Listens for TCP alone, on the terms of [`Listeners::bind`].
pub fn listen_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let listen = |address| {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_nonblocking(true)?;
        socket.set_reuse_address(true)?;
        allow_absent(&socket, address)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        warn_if_absent(address);
        io::Result::Ok(socket.into())
    };
    listen(address).or_else(|error| listen(without_ipv6(address, error)?))
}

/// Whether this host lacks `address` for now.
pub fn is_absent(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0))
        .is_err_and(|error| error.kind() == io::ErrorKind::AddrNotAvailable)
}

/// Lets `socket` be bound to an address that the host gets only later, as the backup of a pair does when it
/// takes over.
#[cfg(target_os = "linux")]
fn allow_absent(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    match address {
        _ if address.ip().is_unspecified() => Ok(()),
        SocketAddr::V4(_) => socket.set_freebind_v4(true),
        SocketAddr::V6(_) => socket.set_freebind_v6(true),
    }
}

#[cfg(not(target_os = "linux"))]
fn allow_absent(_: &Socket, _: SocketAddr) -> io::Result<()> {
    Ok(())
}

fn warn_if_absent(address: SocketAddr) {
    if is_absent(address.ip()) {
        tracing::warn!(%address, "this host does not have the address; it is served as soon as it does");
    }
}

/// Names the programs that hold the port, if that is what `error` is about.
#[cfg(target_os = "linux")]
fn port_owners(address: SocketAddr, error: &io::Error) -> String {
    use crate::intercept::kernel::{Netlink, SocketOwners, sockets};

    if error.kind() != io::ErrorKind::AddrInUse {
        return String::new();
    }
    let mut sockets = sockets::bound(&mut Netlink::new(), &[address.port()]).unwrap_or_default();
    sockets.retain(|socket| address.ip().is_unspecified() || socket.receives(address));
    let mut owners = SocketOwners::default();
    let held: std::collections::BTreeSet<_> = owners
        .of(&sockets)
        .into_iter()
        .map(|(socket, owner)| format!("; {owner} holds {}", socket.endpoint.address))
        .collect();
    let mut text: String = held.into_iter().take(4).collect();
    if !text.is_empty() && address.ip().is_unspecified() {
        text += "; list our own addresses in listen";
    }
    text
}

#[cfg(not(target_os = "linux"))]
fn port_owners(_: SocketAddr, _: &io::Error) -> String {
    String::new()
}

/// The IPv4 wildcard to try if `error` says that the kernel lacks IPv6, and otherwise `error`.
/// `[::]` means every address on such a kernel too.
fn without_ipv6(address: SocketAddr, error: io::Error) -> io::Result<SocketAddr> {
    if error.raw_os_error() == Some(libc::EAFNOSUPPORT) && address.ip().is_unspecified() {
        Ok((Ipv4Addr::UNSPECIFIED, address.port()).into())
    } else {
        Err(error)
    }
}
