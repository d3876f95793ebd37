//! The host's addresses and routes.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use netlink_bindings::rt_route::Rtmsg;
use netlink_bindings::{rt_addr, rt_route};

use super::{Family, Netlink, for_each_reply};

/// An address for documentation, to stand for a host that is not this one. Nothing is sent to it.
pub fn remote_example(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(203, 0, 113, 251).into(),
        Family::V6 => Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 0xfb).into(),
    }
}

/// Whether a packet with this source and destination would stay on this host.
pub fn is_delivered_here(netlink: &mut Netlink, from: IpAddr, to: IpAddr) -> bool {
    let family = Family::of(to);
    let bits = family.address_len() as u8 * 8;
    let header = Rtmsg {
        rtm_family: family.number(),
        rtm_dst_len: bits,
        rtm_src_len: bits,
        ..Rtmsg::default()
    };
    let mut request = rt_route::Request::new().op_getroute_do(&header);
    request.encode().push_dst(to).push_src(from);
    let Ok(mut replies) = netlink.request(&request) else { return false };
    replies.recv_one().is_ok_and(|(route, _)| route.rtm_type == libc::RTN_LOCAL)
}

/// The addresses of all interfaces.
pub fn local_addresses(netlink: &mut Netlink) -> io::Result<Vec<IpAddr>> {
    let request = rt_addr::Request::new().op_getaddr_dump(&Default::default());
    let mut addresses = Vec::new();
    for_each_reply(netlink, &request, |(_, attributes)| {
        // On a point-to-point link, the plain address is that of the other end.
        addresses.extend(attributes.get_local().or_else(|_| attributes.get_address()));
    })?;
    Ok(addresses)
}

/// Whether `address` is an IPv6 link-local one, which means something only with an interface.
pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
