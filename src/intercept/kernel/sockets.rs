//! The sockets of all processes in the proxy's network namespace, as `ss` lists them. Start at
//! [`bound`].

use std::io;
use std::net::SocketAddr;

use netlink_bindings::inet_diag::{self, IterableReplyAttrs, Msg, ReqV2, TcpState};
use netlink_bindings::utils;

use super::endpoint::{BoundSocket, Endpoint, Protocol, TcpConnection};
use super::{Family, Netlink, for_each_reply, proc_net};

/// The attribute that says whether an IPv6 socket refuses IPv4.
const ONLY_V6: u16 = 11;

/// Lists the sockets that wait for clients on one of `ports`.
pub fn bound(netlink: &mut Netlink, ports: &[u16]) -> io::Result<Vec<BoundSocket>> {
    let mut sockets = list_bound(netlink, Protocol::Tcp, TcpState::Listen, ports)?;
    let udp = list_bound(netlink, Protocol::Udp, TcpState::Close, ports);
    sockets.extend(udp.or_else(|_| udp_without_diag(&sockets, ports))?);
    Ok(sockets)
}

fn list_bound(
    netlink: &mut Netlink,
    protocol: Protocol,
    state: TcpState,
    ports: &[u16],
) -> io::Result<Vec<BoundSocket>> {
    let mut sockets = Vec::new();
    dump(netlink, protocol, 1 << state as u32, |ends, message, attributes| {
        sockets.extend(ports.contains(&ends.local.port()).then(|| BoundSocket {
            endpoint: Endpoint { address: ends.local, protocol },
            dual_stack: utils::find_attr(attributes.get_buf(), ONLY_V6) == Some(&[0]),
            on_device: message.sockid.r#if != 0,
            inode: message.inode,
            uid: message.uid,
            cgroup: attributes.get_cgroup_id().ok(),
        }));
    })?;
    Ok(sockets)
}

/// Lists the UDP sockets on a kernel without `udp_diag`, such as that of Raspberry Pi OS. What `/proc`
/// does not say of a socket is taken from the same user's TCP listener at the same address.
fn udp_without_diag(tcp: &[BoundSocket], ports: &[u16]) -> io::Result<Vec<BoundSocket>> {
    let mut sockets = proc_net::udp_sockets()?;
    sockets.retain(|socket| ports.contains(&socket.endpoint.address.port()));
    for socket in &mut sockets {
        let BoundSocket { endpoint, inode, uid, .. } = *socket;
        let is_twin = |it: &&BoundSocket| it.endpoint.address == endpoint.address && it.uid == uid;
        if let Some(twin) = tcp.iter().find(is_twin) {
            *socket = BoundSocket { endpoint, inode, ..*twin };
        }
    }
    Ok(sockets)
}

/// Lists what `pick` makes of the TCP connections, from those being opened to those being closed.
pub fn connections(
    netlink: &mut Netlink,
    pick: impl Fn(TcpConnection) -> Option<TcpConnection>,
) -> io::Result<Vec<TcpConnection>> {
    let idle = [TcpState::Listen, TcpState::Close, TcpState::TimeWait, TcpState::BoundInactive];
    let states = idle.into_iter().fold(u32::MAX, |states, state| states & !(1 << state as u32));
    let mut connections = Vec::new();
    dump(netlink, Protocol::Tcp, states, |ends, _, _| connections.extend(pick(ends)))?;
    Ok(connections)
}

/// Whether a TCP connection on one of `ports` has data that its peer has not acknowledged. The
/// kernel goes on sending that after the socket is closed.
pub fn has_unsent_data(netlink: &mut Netlink, ports: &[u16]) -> io::Result<bool> {
    let states = !(1 << TcpState::Listen as u32);
    let mut found = false;
    dump(netlink, Protocol::Tcp, states, |ends, message, _| {
        // A FIN counts as one octet, and a client that has vanished never acknowledges it.
        found |= message.wqueue > 1 && ports.contains(&ends.local.port());
    })?;
    Ok(found)
}

/// Calls `found` for each socket whose state has its bit set in `states`.
fn dump(
    netlink: &mut Netlink,
    protocol: Protocol,
    states: u32,
    mut found: impl FnMut(TcpConnection, &Msg, IterableReplyAttrs<'_>),
) -> io::Result<()> {
    for family in Family::BOTH {
        let header =
            ReqV2 { family: family.number(), protocol: protocol as u8, states, ..ReqV2::default() };
        // The protocol in the header decides, so the request for TCP serves for UDP too.
        let mut request = inet_diag::Request::new().op_tcp_diag_dump(&header);
        request.header_mut().protocol = protocol as u8;
        let end = |octets: &[u8], port| {
            Some(SocketAddr::new(family.address(octets)?.to_canonical(), port))
        };
        for_each_reply(netlink, &request, |(message, attributes)| {
            let id = &message.sockid;
            if let Some(local) = end(&id.src, id.sport())
                && let Some(remote) = end(&id.dst, id.dport())
            {
                found(TcpConnection { local, remote }, &message, attributes);
            }
        })?;
    }
    Ok(())
}
