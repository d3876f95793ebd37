//! The host's addresses, and the routing that delivers marked packets to the host itself. Start at
//! [`LocalRoute`].

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;

use netlink_bindings::rt_route::Rtmsg;
use netlink_bindings::rt_rule::FibRuleHdr;
use netlink_bindings::{rt_addr, rt_route, rt_rule};

use super::{Family, LOOPBACK, Netlink, os_error, tolerate};

/// The priority of the proxy's routing rule, unless it must be lower to come before another rule.
const RULE_PRIORITY: u32 = 100;

/// The action of a routing rule that looks in a table.
const TO_TABLE: u8 = 1;

/// The errors which say that there was nothing to remove.
const ABSENT: &[i32] = &[libc::ENOENT, libc::ESRCH, libc::EAFNOSUPPORT, libc::EOPNOTSUPP];

/// A routing rule and a table that bring every packet with one mark to the loopback device.
#[derive(Clone, Copy)]
pub struct LocalRoute {
    pub family: Family,
    pub mark: u32,
    pub table: u32,
}

impl LocalRoute {
    /// Adds the rule and the route if they are missing, and moves the rule ahead of all others but
    /// those for the tables in `siblings`. Returns whether it changed anything.
    pub fn ensure(self, netlink: &mut Netlink, siblings: Range<u32>) -> io::Result<bool> {
        let rules = self.rules(netlink)?;
        let others =
            rules.iter().filter(|(priority, table)| *priority > 0 && !siblings.contains(table));
        // No fixed priority would do, as a rule that is added without one always goes first.
        let ahead = others.map(|(priority, _)| priority - 1).fold(RULE_PRIORITY, u32::min).max(1);
        let own = rules.iter().filter(|(_, table)| *table == self.table);
        let own = Vec::from_iter(own.map(|(priority, _)| *priority));
        let is_ahead = own.iter().any(|&priority| priority <= ahead);
        if !is_ahead {
            let mut rule =
                rt_rule::Request::new().set_create().set_excl().op_newrule_do(&self.rule());
            rule.encode().push_priority(ahead).push_fwmark(self.mark).push_table(self.table);
            netlink.request(&rule)?.recv_ack().map_err(os_error)?;
            own.into_iter().try_for_each(|priority| self.remove_rule(netlink, priority))?;
        }
        let mut route =
            rt_route::Request::new().set_create().set_excl().op_newroute_do(&self.route());
        route.encode().push_table(self.table).push_oif(LOOPBACK);
        match netlink.request(&route)?.recv_ack().map_err(os_error) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(!is_ahead),
            added => added.map(|()| true),
        }
    }

    pub fn remove(self, netlink: &mut Netlink) -> io::Result<()> {
        for (priority, table) in self.rules(netlink).unwrap_or_default() {
            if table == self.table {
                self.remove_rule(netlink, priority)?;
            }
        }
        let mut route = rt_route::Request::new().op_delroute_do(&self.route());
        route.encode().push_table(self.table).push_oif(LOOPBACK);
        tolerate(netlink.request(&route)?.recv_ack().map_err(os_error), ABSENT)
    }

    /// Whether the kernel would keep on this host a marked packet from `source` to another host.
    pub fn works(self, netlink: &mut Netlink, source: IpAddr) -> bool {
        is_delivered_here(netlink, Some(source), remote_example(self.family), self.mark)
    }

    /// The priority and the table of each rule of the family.
    fn rules(self, netlink: &mut Netlink) -> io::Result<Vec<(u32, u32)>> {
        let header = FibRuleHdr { family: self.family.number(), ..FibRuleHdr::default() };
        let request = rt_rule::Request::new().op_getrule_dump(&header);
        let (mut replies, mut rules) = (netlink.request(&request)?, Vec::new());
        while let Some(reply) = replies.recv() {
            let (_, rule) = reply.map_err(os_error)?;
            rules.push((rule.get_priority().unwrap_or(0), rule.get_table().unwrap_or(0)));
        }
        Ok(rules)
    }

    fn remove_rule(self, netlink: &mut Netlink, priority: u32) -> io::Result<()> {
        let mut rule = rt_rule::Request::new().op_delrule_do(&self.rule());
        rule.encode().push_priority(priority).push_fwmark(self.mark).push_table(self.table);
        tolerate(netlink.request(&rule)?.recv_ack().map_err(os_error), ABSENT)
    }

    fn route(self) -> Rtmsg {
        Rtmsg {
            rtm_family: self.family.number(),
            rtm_protocol: libc::RTPROT_STATIC,
            rtm_scope: libc::RT_SCOPE_HOST,
            rtm_type: libc::RTN_LOCAL,
            ..Rtmsg::default()
        }
    }

    fn rule(self) -> FibRuleHdr {
        FibRuleHdr { family: self.family.number(), action: TO_TABLE, ..FibRuleHdr::default() }
    }
}

/// An address for documentation, to stand for a host that is not this one. Nothing is sent to it.
pub fn remote_example(family: Family) -> IpAddr {
    match family {
        Family::V4 => Ipv4Addr::new(203, 0, 113, 251).into(),
        Family::V6 => Ipv6Addr::new(0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 0xfb).into(),
    }
}

/// Whether a packet with this source, destination and mark would stay on this host.
pub fn is_delivered_here(
    netlink: &mut Netlink,
    from: Option<IpAddr>,
    to: IpAddr,
    mark: u32,
) -> bool {
    let family = Family::of(to);
    let bits = family.address_len() as u8 * 8;
    let rtm_src_len = from.map_or(0, |_| bits);
    let header =
        Rtmsg { rtm_family: family.number(), rtm_dst_len: bits, rtm_src_len, ..Rtmsg::default() };
    let mut request = rt_route::Request::new().op_getroute_do(&header);
    request.encode().push_dst(to).push_mark(mark);
    if let Some(from) = from {
        request.encode().push_src(from);
    }
    let Ok(mut replies) = netlink.request(&request) else { return false };
    replies.recv_one().is_ok_and(|(route, _)| route.rtm_type == libc::RTN_LOCAL)
}

/// The addresses of all interfaces.
pub fn local_addresses(netlink: &mut Netlink) -> io::Result<Vec<IpAddr>> {
    let request = rt_addr::Request::new().op_getaddr_dump(&Default::default());
    let (mut replies, mut addresses) = (netlink.request(&request)?, Vec::new());
    while let Some(reply) = replies.recv() {
        let (_, attributes) = reply.map_err(os_error)?;
        // On a point-to-point link, the plain address is that of the other end.
        addresses.extend(attributes.get_local().or_else(|_| attributes.get_address()));
    }
    Ok(addresses)
}

/// Whether `address` is an IPv6 link-local one, which means something only with an interface.
pub fn is_link_local(address: IpAddr) -> bool {
    matches!(address, IpAddr::V6(address) if address.is_unicast_link_local())
}
