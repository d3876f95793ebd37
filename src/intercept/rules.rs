//! The nftables rules and sets, as data. Start at [`input`] and [`output`]. `docs/interception.md`
//! follows a packet through them.

use std::ffi::CStr;
use std::net::{IpAddr, SocketAddr};

use crate::kernel::nftables::KeyPart;
use crate::kernel::rule::{Nat, NftRule, PacketField, RejectKind};
use crate::kernel::sockets::{Endpoint, Protocol, TcpConnection};
use crate::kernel::{Family, LOOPBACK};

/// The endpoints whose traffic is redirected to the proxy.
pub(super) const SERVED: SetNames = SetNames([c"served4", c"served6"]);

/// The addresses of the TCP endpoints in [`SERVED`].
pub(super) const TCP_ADDRESSES: SetNames = SetNames([c"tcp_addresses4", c"tcp_addresses6"]);

/// The endpoints whose new requests and connections go to the server, while the proxy starts or
/// stops.
pub(super) const HANDOVER: SetNames = SetNames([c"handover4", c"handover6"]);

/// The TCP connections that are between a client and the server itself.
pub(super) const DIRECT: SetNames = SetNames([c"direct4", c"direct6"]);

/// The endpoints that the server had until it exited. They answer as closed ports until the proxy
/// serves them again.
pub(super) const VACANT: SetNames = SetNames([c"vacant4", c"vacant6"]);

/// The endpoints of other programs, which `upstream.fail_closed` leaves open.
pub(super) const OTHERS: SetNames = SetNames([c"others4", c"others6"]);

/// The UDP ports from which the proxy sends to the server.
pub(super) const UPSTREAM_PORTS: &CStr = c"uplinks";

const SOURCE_PORT: PacketField = PacketField::Transport(0, 2);
const DESTINATION_PORT: PacketField = PacketField::Transport(2, 2);
/// The offset of the checksum in a UDP header. The next two are those of TCP and ICMP.
const UDP_CHECKSUM: usize = 6;
const TCP_CHECKSUM: usize = 16;
const ICMP_CHECKSUM: usize = 2;

/// The names of a set for each family.
#[derive(Clone, Copy)]
pub(super) struct SetNames([&'static CStr; 2]);

impl SetNames {
    pub(super) fn of(self, family: Family) -> &'static CStr {
        self.0[family as usize]
    }
}

/// A port of the server's, and the port of the proxy's listener that takes its place.
#[derive(Clone, Copy)]
pub(super) struct Redirect {
    pub(super) server: u16,
    pub(super) proxy: u16,
    /// The port of the self-test, which only one redirect has.
    pub(super) test: Option<u16>,
}

/// The rules for packets that have passed the host's firewall. The first verdict ends them.
pub(super) fn input(redirect: Redirect) -> Vec<NftRule> {
    let Redirect { server, proxy, test } = redirect;
    let test_request = test.map(|test| {
        let rule = NftRule::new().if_equal(SOURCE_PORT, test.to_be_bytes());
        let rule = from_loopback(rule).if_equal(PacketField::Protocol, [Protocol::Udp as u8]);
        rule.if_equal(DESTINATION_PORT, server.to_be_bytes()).set_port(2, test, Some(UDP_CHECKSUM))
    });
    let mut rules = Vec::from_iter(test_request);
    // The proxy's requests and the server's replies are two thirds of all packets, so they leave
    // the chain first.
    rules.push(from_loopback(over(Protocol::Udp)).accept());
    rules.extend(Family::BOTH.map(|family| too_big(family, redirect)));
    rules.extend(drop_direct_access(proxy));
    rules.push(NftRule::new().if_not(DESTINATION_PORT, server.to_be_bytes()).accept());
    // An earlier connection between the same ports is over when a new one opens.
    rules.extend(Family::BOTH.map(|family| {
        opening(family)
            .remove_from(DIRECT.of(family), &EndpointFields::inbound(family).connection())
    }));
    rules.extend(left_to_server());
    rules.extend(Family::BOTH.into_iter().flat_map(|family| redirect_to_proxy(family, proxy)));
    rules.extend(Family::BOTH.into_iter().flat_map(refuse_vacant));
    rules.extend(drop_hidden_headers());
    rules
}

/// The rules that drop an IPv6 packet whose transport header is in a later fragment (RFC 7112). The
/// kernel joins IPv6 fragments after the input hook, so no rule could tell that it is for the server.
fn drop_hidden_headers() -> [NftRule; 2] {
    const HOP_BY_HOP: u8 = 0;
    [
        NftRule::new().if_not(PacketField::Protocol, [HOP_BY_HOP]).accept(),
        NftRule::new().if_equal(PacketField::Family, [Family::V6.number()]).drop(),
    ]
}

/// The rules that drop packets which are addressed directly to a port of the proxy's. The firewall
/// has not checked those as traffic for the server.
fn drop_direct_access(listener: u16) -> [NftRule; 3] {
    let to_listener = |protocol| over(protocol).if_equal(DESTINATION_PORT, listener.to_be_bytes());
    [
        to_listener(Protocol::Udp).drop(),
        to_listener(Protocol::Tcp)
            .if_not(PacketField::InputInterface, LOOPBACK.to_ne_bytes())
            .drop(),
        over(Protocol::Udp).if_in(UPSTREAM_PORTS, &[DESTINATION_PORT]).drop(),
    ]
}

/// The rules for traffic that is not intercepted, and so meets no grant and no replay guard: local
/// clients, link-local clients, and the responses to what the server has sent from its own port.
fn left_to_server() -> [NftRule; 3] {
    [
        from_loopback(NftRule::new()),
        link_local(EndpointFields::inbound(Family::V6).client),
        datagram(true),
    ]
    .map(NftRule::accept)
}

/// The rules that redirect requests for served endpoints to the proxy's port. During a handover,
/// they note new connections as direct instead.
fn redirect_to_proxy(family: Family, proxy: u16) -> [NftRule; 4] {
    let (endpoint, connection) =
        (EndpointFields::inbound(family).endpoint(), EndpointFields::inbound(family).connection());
    let (served, handover, direct) = (SERVED.of(family), HANDOVER.of(family), DIRECT.of(family));
    let if_served = |udp: NftRule| udp.if_in(served, &endpoint).if_not_in(handover, &endpoint);
    // A checksum of zero means that there is none, and must stay so.
    let unchecked =
        of(family, Protocol::Udp).if_equal(PacketField::Transport(UDP_CHECKSUM, 2), [0, 0]);
    let tcp = of(family, Protocol::Tcp).if_in(served, &endpoint).if_not_in(direct, &connection);
    [
        if_served(unchecked).set_port(2, proxy, None),
        if_served(of(family, Protocol::Udp)).set_port(2, proxy, Some(UDP_CHECKSUM)),
        opening(family).if_in(handover, &endpoint).add_to(direct, &connection),
        tcp.set_port(2, proxy, Some(TCP_CHECKSUM)),
    ]
    .map(NftRule::accept)
}

/// The rules that refuse requests while the server is gone. Clients then try another server at
/// once, and none reaches this one before the proxy has seen it return.
fn refuse_vacant(family: Family) -> [NftRule; 2] {
    [(Protocol::Udp, RejectKind::PortUnreachable), (Protocol::Tcp, RejectKind::TcpReset)].map(
        |(protocol, kind)| {
            of(family, protocol)
                .if_in(VACANT.of(family), &EndpointFields::inbound(family).endpoint())
                .reject(kind)
        },
    )
}

/// The rules for packets from this host, before its connection tracking and firewall see them.
pub(super) fn output(Redirect { server, proxy, test }: Redirect, mark: u32) -> Vec<NftRule> {
    let bring_back = |rule: NftRule| rule.set_mark(mark).set_priority(priority(mark)).accept();
    let mut rules = vec![
        NftRule::new().if_equal(PacketField::OutputInterface, LOOPBACK.to_ne_bytes()).accept(),
    ];
    for (protocol, checksum) in [(Protocol::Udp, UDP_CHECKSUM), (Protocol::Tcp, TCP_CHECKSUM)] {
        let reply = over(protocol).if_equal(SOURCE_PORT, proxy.to_be_bytes());
        rules.push(reply.set_port(0, server, Some(checksum)).accept());
    }
    rules.extend(test.map(|test| {
        let reply = over(Protocol::Udp).if_equal(SOURCE_PORT, test.to_be_bytes());
        let reply = reply.if_equal(DESTINATION_PORT, test.to_be_bytes());
        bring_back(reply.set_port(0, server, Some(UDP_CHECKSUM)))
    }));
    rules.push(NftRule::new().if_not(SOURCE_PORT, server.to_be_bytes()).accept());
    rules.push(link_local(EndpointFields::outbound(Family::V6).client).accept());
    for family in Family::BOTH {
        let (ends, served, direct) =
            (EndpointFields::outbound(family), SERVED.of(family), DIRECT.of(family));
        let reply = datagram(true).if_equal(PacketField::Family, [family.number()]);
        rules.push(bring_back(
            reply.if_in(UPSTREAM_PORTS, &[DESTINATION_PORT]).if_in(served, &ends.endpoint()),
        ));
        // The server may open a connection from its own port.
        rules.push(opening(family).add_to(direct, &ends.connection()).accept());
        let tcp = of(family, Protocol::Tcp).if_in(served, &ends.endpoint());
        rules.push(bring_back(tcp.if_not_in(direct, &ends.connection())));
    }
    rules
}

/// The rule that marks the server's replies again, after a firewall that overwrites marks.
pub(super) fn mark_again(mark: u32) -> NftRule {
    NftRule::new().if_equal(PacketField::Priority, priority(mark).to_ne_bytes()).set_mark(mark)
}

/// The traffic class by which [`mark_again`] knows a reply. It has no effect on the loopback
/// device.
fn priority(mark: u32) -> u32 {
    0x5353_0000 | mark
}

/// The rules that exempt the proxy's requests to the server from the host's NAT. A rule that
/// masquerades a container's network would otherwise make its clients look like the host itself.
pub(super) fn keep_addresses(nat: Nat, uid: u32, test_port: u16) -> Vec<NftRule> {
    let for_family = |family: Family| {
        let ends = EndpointFields::inbound(family);
        let address = if matches!(nat, Nat::Source) { ends.client } else { ends.server };
        let any = NftRule::new().if_equal(PacketField::Family, [family.number()]);
        let request = any
            .if_equal(PacketField::User, uid.to_ne_bytes())
            .if_in(SERVED.of(family), &ends.endpoint());
        let test = of(family, Protocol::Udp).if_equal(SOURCE_PORT, test_port.to_be_bytes());
        [request, test].map(|rule| rule.translate(nat, family, address))
    };
    Family::BOTH.map(for_family).concat()
}

/// The rules that drop requests which are still bound for one of `ports` after [`input`].
pub(super) fn closed(ports: &[u16]) -> Vec<NftRule> {
    let mut rules = vec![from_loopback(NftRule::new()).accept()];
    for family in Family::BOTH {
        let rule = NftRule::new().if_equal(PacketField::Family, [family.number()]);
        rules.push(
            rule.if_in(OTHERS.of(family), &EndpointFields::inbound(family).endpoint()).accept(),
        );
    }
    // A first fragment may end before the flags, so all that is not plainly a response is dropped.
    rules.push(datagram(true).accept());
    for port in ports {
        let kinds = [over(Protocol::Udp), syn(over(Protocol::Tcp))];
        rules.extend(kinds.map(|rule| rule.if_equal(DESTINATION_PORT, port.to_be_bytes()).drop()));
    }
    rules.extend(drop_hidden_headers());
    rules
}

/// The rule that writes the proxy's port into the segment that a router quotes when it asks for
/// smaller packets. The kernel would otherwise not find the connection, and a transfer would stall.
///
/// No quoted field is looked up in a set, as `nft` could then not load a ruleset that it had saved.
fn too_big(family: Family, Redirect { server, proxy, .. }: Redirect) -> NftRule {
    const QUOTE: usize = 8;
    let (icmp, kind, protocol_at, header_len): (u8, &[u8], _, _) = match family {
        Family::V4 => (1, &[3, 4], 9, 20),
        Family::V6 => (58, &[2, 0], 6, 40),
    };
    let port_at = QUOTE + header_len;
    NftRule::new()
        .if_equal(PacketField::Protocol, [icmp])
        .if_equal(PacketField::Family, [family.number()])
        .if_equal(PacketField::Transport(0, 2), kind)
        .if_equal(PacketField::Transport(QUOTE + protocol_at, 1), [Protocol::Tcp as u8])
        .if_equal(PacketField::Transport(port_at, 2), server.to_be_bytes())
        .if_in(TCP_ADDRESSES.of(family), &[EndpointFields::inbound(family).server])
        .set_port(port_at, proxy, Some(ICMP_CHECKSUM))
}

fn from_loopback(rule: NftRule) -> NftRule {
    rule.if_equal(PacketField::InputInterface, LOOPBACK.to_ne_bytes())
}

fn over(protocol: Protocol) -> NftRule {
    NftRule::new().if_equal(PacketField::Protocol, [protocol as u8])
}

fn of(family: Family, protocol: Protocol) -> NftRule {
    over(protocol).if_equal(PacketField::Family, [family.number()])
}

/// Matches a DNS message over UDP by whether it is a response.
fn datagram(is_response: bool) -> NftRule {
    over(Protocol::Udp).if_bits(PacketField::Transport(10, 1), [0x80], [u8::from(is_response) << 7])
}

/// Matches the first segment of a TCP connection.
fn opening(family: Family) -> NftRule {
    syn(of(family, Protocol::Tcp))
}

fn syn(tcp: NftRule) -> NftRule {
    const SYN: u8 = 0x02;
    const ACK: u8 = 0x10;
    tcp.if_bits(PacketField::Transport(13, 1), [SYN | ACK], [SYN])
}

fn link_local(address: PacketField) -> NftRule {
    let prefix = |bits: u16| (u128::from(bits) << 112).to_be_bytes();
    NftRule::new().if_equal(PacketField::Family, [Family::V6.number()]).if_bits(
        address,
        prefix(0xffc0),
        prefix(0xfe80),
    )
}

/// Where a packet has the addresses and ports of its client and its server.
struct EndpointFields {
    client: PacketField,
    client_port: PacketField,
    server: PacketField,
    server_port: PacketField,
}

impl EndpointFields {
    /// The fields of a packet from a client to the server.
    fn inbound(family: Family) -> Self {
        let (len, source) = (family.address_len(), if family == Family::V4 { 12 } else { 8 });
        Self {
            client: PacketField::Network(source, len),
            client_port: SOURCE_PORT,
            server: PacketField::Network(source + len, len),
            server_port: DESTINATION_PORT,
        }
    }

    /// The fields of a packet from the server to a client.
    fn outbound(family: Family) -> Self {
        let Self { client, client_port, server, server_port } = Self::inbound(family);
        Self { client: server, client_port: server_port, server: client, server_port: client_port }
    }

    fn endpoint(&self) -> [PacketField; 3] {
        [self.server, self.server_port, PacketField::Protocol]
    }

    fn connection(&self) -> [PacketField; 4] {
        [self.server, self.server_port, self.client, self.client_port]
    }
}

pub(super) fn endpoint_type(family: Family) -> [KeyPart; 3] {
    [address_type(family), KeyPart::Port, KeyPart::Protocol]
}

pub(super) fn connection_type(family: Family) -> [KeyPart; 4] {
    [address_type(family), KeyPart::Port, address_type(family), KeyPart::Port]
}

pub(super) fn address_type(family: Family) -> KeyPart {
    if family == Family::V4 { KeyPart::Ipv4 } else { KeyPart::Ipv6 }
}

/// Encodes an endpoint as an element of a set of [`endpoint_type`].
pub(super) fn endpoint_key(endpoint: &Endpoint) -> Vec<u8> {
    [address_key(endpoint.address), vec![endpoint.protocol as u8, 0, 0, 0]].concat()
}

/// Encodes a connection as an element of a set of [`connection_type`].
pub(super) fn connection_key(connection: &TcpConnection) -> Vec<u8> {
    [address_key(connection.local), address_key(connection.remote)].concat()
}

/// Encodes an address and a port. Each part of a set's key is padded to four octets.
fn address_key(address: SocketAddr) -> Vec<u8> {
    [&octets(address.ip())[..], &address.port().to_be_bytes(), &[0, 0]].concat()
}

pub(super) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
