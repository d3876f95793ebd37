//! Lists UDP sockets from `/proc`, for a kernel that lacks `udp_diag`. Start at [`udp_sockets`].

use std::net::SocketAddr;
use std::{fs, io};

use super::Family;

/// What `/proc/net/udp` says of a socket that is not connected.
#[derive(Debug, PartialEq)]
pub(super) struct UdpSocketLine {
    pub(super) address: SocketAddr,
    pub(super) uid: u32,
    pub(super) inode: u32,
}

pub(super) fn udp_sockets() -> io::Result<Vec<UdpSocketLine>> {
    let mut sockets = Vec::new();
    for (family, file) in [(Family::V4, "udp"), (Family::V6, "udp6")] {
        match fs::read_to_string(format!("/proc/net/{file}")) {
            Ok(text) => sockets.extend(text.lines().filter_map(|line| parse(line, family))),
            Err(error) if error.kind() == io::ErrorKind::NotFound && family == Family::V6 => {}
            Err(error) => return Err(error),
        }
    }
    Ok(sockets)
}

fn parse(line: &str, family: Family) -> Option<UdpSocketLine> {
    const UNCONNECTED: &str = "07";
    let columns: Vec<_> = line.split_ascii_whitespace().collect();
    let [_, local, _, UNCONNECTED, _, _, _, uid, _, inode, ..] = columns[..] else { return None };
    let (address, port) = local.split_once(':')?;
    // The kernel prints each four octets of the address as a number in the host's byte order.
    let mut octets = Vec::new();
    for word in address.as_bytes().chunks(8) {
        octets.extend(u32::from_str_radix(str::from_utf8(word).ok()?, 16).ok()?.to_ne_bytes());
    }
    let port = u16::from_str_radix(port, 16).ok()?;
    let address = SocketAddr::new(family.address(&octets)?.to_canonical(), port);
    Some(UdpSocketLine { address, uid: uid.parse().ok()?, inode: inode.parse().ok()? })
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    #[test]
    fn a_socket_is_listed_until_it_connects() {
        let socket = UdpSocket::bind("127.0.0.7:0").unwrap();
        let address = socket.local_addr().unwrap();
        // The kernel may skip a socket while other tests open and close theirs.
        let find = || {
            (0..5).find_map(|_| udp_sockets().unwrap().into_iter().find(|it| it.address == address))
        };
        let inode = rustix::fs::fstat(&socket).unwrap().st_ino as u32;
        let uid = rustix::process::geteuid().as_raw();
        assert_eq!(find(), Some(UdpSocketLine { address, uid, inode }));
        socket.connect(address).unwrap();
        assert_eq!(find(), None);
    }
}
