//! Lists UDP sockets from `/proc`, for a kernel that lacks `udp_diag`. Start at [`udp_sockets`].

use std::net::SocketAddr;
use std::{fs, io};

use super::Family;
use super::endpoint::{BoundSocket, Endpoint, Protocol};

/// Lists the sockets that are not connected, with only their address, user and inode.
pub(super) fn udp_sockets() -> io::Result<Vec<BoundSocket>> {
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

fn parse(line: &str, family: Family) -> Option<BoundSocket> {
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
    let endpoint = Endpoint { address, protocol: Protocol::Udp };
    let uid = uid.parse().ok()?;
    let inode = inode.parse().ok()?;
    Some(BoundSocket { endpoint, dual_stack: false, on_device: false, inode, uid, cgroup: None })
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
            (0..5).find_map(|_| {
                udp_sockets().unwrap().into_iter().find(|it| it.endpoint.address == address)
            })
        };
        let inode = rustix::fs::fstat(&socket).unwrap().st_ino as u32;
        let uid = rustix::process::geteuid().as_raw();
        assert_eq!(find().map(|it| (it.uid, it.inode)), Some((uid, inode)));
        socket.connect(address).unwrap();
        assert!(find().is_none());
    }
}
