//! The nftables rules and sets, as data. `docs/in-place.md` follows a packet through them.

use std::ffi::CStr;
use std::net::{IpAddr, SocketAddr};

use crate::kernel::nftables::KeyPart;
use crate::kernel::rule::{Field, Nat, Rule};
use crate::kernel::sockets::{Connection, Endpoint, Protocol};
use crate::kernel::{Family, LOOPBACK};

/// The endpoints whose traffic comes to us.
pub(super) const SERVED: Set = Set([c"served4", c"served6"]);

/// The addresses of the TCP endpoints among those.
pub(super) const TCP_ADDRESSES: Set = Set([c"tcp_addresses4", c"tcp_addresses6"]);

/// The endpoints whose new requests and connections go to the server, while we start or stop.
pub(super) const HANDOVER: Set = Set([c"handover4", c"handover6"]);

/// The TCP connections that are between a client and the server itself.
pub(super) const DIRECT: Set = Set([c"direct4", c"direct6"]);

/// The endpoints of other programs, which `upstream.fail_closed` leaves open.
pub(super) const OTHERS: Set = Set([c"others4", c"others6"]);

/// The UDP ports from which we ask the server.
pub(super) const UPLINKS: &CStr = c"uplinks";

/// BIND drops datagrams from these ports, whose services echo. It would not see them from us.
const ECHOING_PORTS: [u16; 5] = [0, 7, 13, 19, 37];

const SOURCE_PORT: Field = Field::Transport(0, 2);
const DESTINATION_PORT: Field = Field::Transport(2, 2);
const UDP_CHECKSUM: usize = 6;
const TCP_CHECKSUM: usize = 16;
const ICMP_CHECKSUM: usize = 2;

/// The names of a set for each family.
#[derive(Clone, Copy)]
pub(super) struct Set([&'static CStr; 2]);

impl Set {
    pub(super) fn of(self, family: Family) -> &'static CStr {
        self.0[family as usize]
    }
}

/// A port of the server's, and the port of our listener that takes its place.
#[derive(Clone, Copy)]
pub(super) struct Redirect {
    pub(super) server: u16,
    pub(super) ours: u16,
}

/// The rules for packets that have passed the host's firewall.
pub(super) fn input(Redirect { server, ours }: Redirect) -> Vec<Rule> {
    // Our requests and the server's replies are two thirds of all packets, so they leave first.
    let mut rules =
        vec![over(Protocol::Udp).if_equal(Field::InputInterface, LOOPBACK.to_ne_bytes()).accept()];
    for family in Family::BOTH {
        rules.push(too_big(family, Redirect { server, ours }));
    }
    for protocol in [Protocol::Udp, Protocol::Tcp] {
        // Our own port has not passed the firewall as the server's.
        rules.push(
            over(protocol)
                .if_equal(DESTINATION_PORT, ours.to_be_bytes())
                .if_not(Field::InputInterface, LOOPBACK.to_ne_bytes())
                .drop(),
        );
    }
    rules.push(over(Protocol::Udp).if_in(UPLINKS, &[DESTINATION_PORT]).drop());
    rules.push(Rule::new().if_not(DESTINATION_PORT, server.to_be_bytes()).accept());
    for family in Family::BOTH {
        // An earlier connection between the same ports is over by now.
        rules.push(
            opening(family).remove_from(DIRECT.of(family), &Ends::inbound(family).connection()),
        );
    }
    rules.push(Rule::new().if_equal(Field::InputInterface, LOOPBACK.to_ne_bytes()).accept());
    rules.push(link_local(Ends::inbound(Family::V6).client).accept());
    // These answer what the server itself has sent from its port, such as NOTIFY.
    rules.push(datagram(true).accept());
    // No echoing port is over 255, so most datagrams need only the first test.
    let low_port = Rule::new()
        .if_equal(Field::Transport(0, 1), [0])
        .if_equal(Field::Protocol, [Protocol::Udp as u8]);
    rules.extend(
        ECHOING_PORTS
            .map(|port| low_port.clone().if_equal(SOURCE_PORT, port.to_be_bytes()).accept()),
    );
    for family in Family::BOTH {
        let ends = Ends::inbound(family);
        let (served, handover, direct) =
            (SERVED.of(family), HANDOVER.of(family), DIRECT.of(family));
        let udp = of(family, Protocol::Udp)
            .if_in(served, &ends.endpoint())
            .if_not_in(handover, &ends.endpoint());
        // A checksum of zero means that there is none, and must stay so.
        let unchecked =
            of(family, Protocol::Udp).if_equal(Field::Transport(UDP_CHECKSUM, 2), [0, 0]);
        let unchecked =
            unchecked.if_in(served, &ends.endpoint()).if_not_in(handover, &ends.endpoint());
        rules.push(unchecked.set_port(2, ours, None).accept());
        rules.push(udp.set_port(2, ours, Some(UDP_CHECKSUM)).accept());
        rules.push(
            opening(family)
                .if_in(handover, &ends.endpoint())
                .add_to(direct, &ends.connection())
                .accept(),
        );
        let tcp = of(family, Protocol::Tcp)
            .if_in(served, &ends.endpoint())
            .if_not_in(direct, &ends.connection());
        rules.push(tcp.set_port(2, ours, Some(TCP_CHECKSUM)).accept());
    }
    rules
}

/// The rules for packets from this host, before its connection tracking and firewall see them.
pub(super) fn output(Redirect { server, ours }: Redirect, mark: u32) -> Vec<Rule> {
    let mut rules =
        vec![Rule::new().if_equal(Field::OutputInterface, LOOPBACK.to_ne_bytes()).accept()];
    for (protocol, checksum) in [(Protocol::Udp, UDP_CHECKSUM), (Protocol::Tcp, TCP_CHECKSUM)] {
        rules.push(
            over(protocol)
                .if_equal(SOURCE_PORT, ours.to_be_bytes())
                .set_port(0, server, Some(checksum))
                .accept(),
        );
    }
    rules.push(Rule::new().if_not(SOURCE_PORT, server.to_be_bytes()).accept());
    rules.push(link_local(Ends::outbound(Family::V6).client).accept());
    for family in Family::BOTH {
        let (ends, served, direct) = (Ends::outbound(family), SERVED.of(family), DIRECT.of(family));
        let reply = datagram(true)
            .if_equal(Field::Family, [family.number()])
            .if_in(UPLINKS, &[DESTINATION_PORT]);
        rules.push(reply.if_in(served, &ends.endpoint()).set_mark(mark).accept());
        // The server may open a connection from its own port.
        rules.push(opening(family).add_to(direct, &ends.connection()).accept());
        let tcp = of(family, Protocol::Tcp)
            .if_in(served, &ends.endpoint())
            .if_not_in(direct, &ends.connection());
        rules.push(tcp.set_mark(mark).accept());
    }
    rules
}

/// The rules that keep the host's NAT off our requests to the server. A rule that masquerades a
/// container's network would otherwise make its clients look like the host itself.
pub(super) fn keep_addresses(nat: Nat, uid: u32) -> Vec<Rule> {
    let ours = |family: Family| {
        let rule = Rule::new()
            .if_equal(Field::Family, [family.number()])
            .if_equal(Field::User, uid.to_ne_bytes());
        let ends = Ends::inbound(family);
        let address = if matches!(nat, Nat::Source) { ends.client } else { ends.server };
        rule.if_in(SERVED.of(family), &ends.endpoint()).translate(nat, family, address)
    };
    Family::BOTH.map(ours).into()
}

/// The rules that drop requests which are still bound for one of `ports` after [`input`].
pub(super) fn closed(ports: &[u16]) -> Vec<Rule> {
    let mut rules =
        vec![Rule::new().if_equal(Field::InputInterface, LOOPBACK.to_ne_bytes()).accept()];
    for family in Family::BOTH {
        let rule = Rule::new().if_equal(Field::Family, [family.number()]);
        rules.push(rule.if_in(OTHERS.of(family), &Ends::inbound(family).endpoint()).accept());
    }
    for port in ports {
        let kinds = [datagram(false), syn(over(Protocol::Tcp))];
        rules.extend(kinds.map(|rule| rule.if_equal(DESTINATION_PORT, port.to_be_bytes()).drop()));
    }
    rules
}

/// Gives our port to the segment that a router quotes when it asks for smaller packets. The
/// kernel would otherwise not find our connection, and a transfer would stall.
///
/// No quoted field is looked up in a set, as `nft` could then not load a ruleset that it had saved.
fn too_big(family: Family, Redirect { server, ours }: Redirect) -> Rule {
    const QUOTE: usize = 8;
    let (icmp, kind, protocol_at, header_len): (u8, &[u8], _, _) = match family {
        Family::V4 => (1, &[3, 4], 9, 20),
        Family::V6 => (58, &[2, 0], 6, 40),
    };
    let port_at = QUOTE + header_len;
    Rule::new()
        .if_equal(Field::Protocol, [icmp])
        .if_equal(Field::Family, [family.number()])
        .if_equal(Field::Transport(0, 2), kind)
        .if_equal(Field::Transport(QUOTE + protocol_at, 1), [Protocol::Tcp as u8])
        .if_equal(Field::Transport(port_at, 2), server.to_be_bytes())
        .if_in(TCP_ADDRESSES.of(family), &[Ends::inbound(family).server])
        .set_port(port_at, ours, Some(ICMP_CHECKSUM))
}

fn over(protocol: Protocol) -> Rule {
    Rule::new().if_equal(Field::Protocol, [protocol as u8])
}

fn of(family: Family, protocol: Protocol) -> Rule {
    over(protocol).if_equal(Field::Family, [family.number()])
}

/// Matches a DNS message over UDP by whether it is a response.
fn datagram(is_response: bool) -> Rule {
    over(Protocol::Udp).if_bits(Field::Transport(10, 1), [0x80], [u8::from(is_response) << 7])
}

/// Matches the first segment of a TCP connection.
fn opening(family: Family) -> Rule {
    syn(of(family, Protocol::Tcp))
}

fn syn(tcp: Rule) -> Rule {
    const SYN: u8 = 0x02;
    const ACK: u8 = 0x10;
    tcp.if_bits(Field::Transport(13, 1), [SYN | ACK], [SYN])
}

fn link_local(address: Field) -> Rule {
    let prefix = |bits: u16| (u128::from(bits) << 112).to_be_bytes();
    Rule::new().if_equal(Field::Family, [Family::V6.number()]).if_bits(
        address,
        prefix(0xffc0),
        prefix(0xfe80),
    )
}

/// Where a packet has the addresses and ports of its client and its server.
struct Ends {
    client: Field,
    client_port: Field,
    server: Field,
    server_port: Field,
}

impl Ends {
    fn inbound(family: Family) -> Self {
        let (len, source) = (family.address_len(), if family == Family::V4 { 12 } else { 8 });
        Self {
            client: Field::Network(source, len),
            client_port: SOURCE_PORT,
            server: Field::Network(source + len, len),
            server_port: DESTINATION_PORT,
        }
    }

    fn outbound(family: Family) -> Self {
        let Self { client, client_port, server, server_port } = Self::inbound(family);
        Self { client: server, client_port: server_port, server: client, server_port: client_port }
    }

    fn endpoint(&self) -> [Field; 3] {
        [self.server, self.server_port, Field::Protocol]
    }

    fn connection(&self) -> [Field; 4] {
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

pub(super) fn endpoint_key(endpoint: &Endpoint) -> Vec<u8> {
    [address_key(endpoint.address), vec![endpoint.protocol as u8, 0, 0, 0]].concat()
}

pub(super) fn connection_key(connection: &Connection) -> Vec<u8> {
    [address_key(connection.local), address_key(connection.remote)].concat()
}

/// Each part of a key is padded to four octets.
fn address_key(address: SocketAddr) -> Vec<u8> {
    [&octets(address.ip())[..], &address.port().to_be_bytes(), &[0, 0]].concat()
}

pub(super) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}
