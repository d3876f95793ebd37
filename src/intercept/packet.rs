//! Where the rules find things in a packet, and the tests that many of them begin with.

use super::kernel::{Family, LOOPBACK, NftRule, PacketField, Protocol};
use crate::upstream::client_address::OWN_REQUEST;

pub(super) const SOURCE_PORT: PacketField = PacketField::Transport(0, 2);
pub(super) const DESTINATION_PORT: PacketField = PacketField::Transport(2, 2);

/// The length of a UDP header, after which a DNS message begins.
pub(super) const UDP_HEADER: usize = 8;

/// What one chain has found out about a packet, for the chains after it.
///
/// A tag is kept in the packet's priority. Firewalls and VPNs often overwrite the mark, and IPsec
/// goes by it, but the priority means nothing on loopback or on the way in. Only a process with
/// `CAP_NET_ADMIN` or `CAP_NET_RAW` can send a packet with a priority over 6, and a tag of a proxy's
/// counts only on loopback.
#[derive(Clone, Copy)]
#[repr(u32)]
pub(super) enum Tag {
    /// Traffic between a proxy and its server, with its true addresses.
    Own = OWN_REQUEST,
    /// Traffic between a proxy and its server, with its source address disguised.
    OwnDisguised,
    /// A reply of the server's to a proxy, which is still on its way to the client's address.
    Reply,
    /// A reply of the server's to a proxy, with its addresses swapped.
    ReplySwapped,
    /// A reply of the server's to a proxy, with its addresses swapped and its source disguised.
    ReplyDisguised,
    /// A datagram that renews a proxy's lease.
    Renewal,
    /// A client's TCP segment, with its destination port inverted.
    PortHidden = 0x5354_fffe,
    /// A query that goes straight to the server.
    Ordinary = 0x5354_ffff,
}

impl Tag {
    pub(super) fn test(self) -> NftRule {
        NftRule::new().if_tag(self)
    }

    /// Matches traffic between a proxy and its server, whatever has been done to its addresses.
    pub(super) fn test_any_own() -> NftRule {
        let mask = 0xffff_0000_u32;
        let prefix = OWN_REQUEST & 0xffff_0000;
        from_loopback().if_bits(PacketField::Priority, mask.to_ne_bytes(), prefix.to_ne_bytes())
    }
}

/// Where a packet has the addresses and ports of its client and its server.
#[derive(Clone, Copy)]
pub(super) struct EndpointFields {
    pub(super) client: PacketField,
    client_port: PacketField,
    pub(super) server: PacketField,
    server_port: PacketField,
}

impl EndpointFields {
    /// The fields of a packet from a client to the server.
    pub(super) fn inbound(family: Family) -> Self {
        let len = family.address_len();
        let source = source_offset(family);
        Self {
            client: PacketField::Network(source, len),
            client_port: SOURCE_PORT,
            server: PacketField::Network(source + len, len),
            server_port: DESTINATION_PORT,
        }
    }

    /// The fields of a packet from the server to a client.
    pub(super) fn outbound(family: Family) -> Self {
        let Self { client, client_port, server, server_port } = Self::inbound(family);
        Self { client: server, client_port: server_port, server: client, server_port: client_port }
    }

    pub(super) fn endpoint(self) -> [PacketField; 3] {
        [self.server, self.server_port, PacketField::Protocol]
    }

    pub(super) fn client_end(self) -> [PacketField; 2] {
        [self.client, self.client_port]
    }

    pub(super) fn path(self) -> [PacketField; 4] {
        [self.server, self.server_port, PacketField::Protocol, self.client]
    }

    pub(super) fn connection(self) -> [PacketField; 4] {
        [self.server, self.server_port, self.client, self.client_port]
    }
}

/// Where the IP header has the source address. The destination follows it.
pub(super) fn source_offset(family: Family) -> usize {
    match family {
        Family::V4 => 12,
        Family::V6 => 8,
    }
}

/// Tests and actions that know about DNS over UDP and TCP.
pub(super) trait DnsRule {
    fn if_family(self, family: Family) -> Self;
    fn if_protocol(self, protocol: Protocol) -> Self;
    /// Matches a packet that has not come over the loopback device.
    fn if_remote(self) -> Self;
    fn if_tag(self, tag: Tag) -> Self;
    fn unless_tag(self, tag: Tag) -> Self;
    /// Matches a DNS message over UDP by whether it is a response.
    fn if_datagram(self, is_response: bool) -> Self;
    /// Matches the first segment of a TCP connection.
    fn if_opening(self) -> Self;
    fn set_port(self, field: PacketField, port: u16, protocol: Protocol) -> Self;
    fn set_tag(self, tag: Tag) -> Self;
}

impl DnsRule for NftRule {
    fn if_family(self, family: Family) -> Self {
        self.if_equal(PacketField::Family, [family.number()])
    }

    fn if_protocol(self, protocol: Protocol) -> Self {
        self.if_equal(PacketField::Protocol, [protocol as u8])
    }

    fn if_remote(self) -> Self {
        self.if_not(PacketField::InputInterface, LOOPBACK.to_ne_bytes())
    }

    fn if_tag(self, tag: Tag) -> Self {
        self.if_equal(PacketField::Priority, (tag as u32).to_ne_bytes())
    }

    fn unless_tag(self, tag: Tag) -> Self {
        self.if_not(PacketField::Priority, (tag as u32).to_ne_bytes())
    }

    fn if_datagram(self, is_response: bool) -> Self {
        // The kernel is quickest with four octets.
        let id_and_flags = PacketField::Transport(UDP_HEADER, 4);
        let qr = [0, 0, u8::from(is_response) << 7, 0];
        self.if_protocol(Protocol::Udp).if_bits(id_and_flags, [0, 0, 0x80, 0], qr)
    }

    fn if_opening(self) -> Self {
        const SYN: u8 = 0x02;
        const ACK: u8 = 0x10;
        self.if_protocol(Protocol::Tcp).if_bits(PacketField::Transport(13, 1), [SYN | ACK], [SYN])
    }

    fn set_port(self, field: PacketField, port: u16, protocol: Protocol) -> Self {
        self.write(field, port.to_be_bytes(), Some(checksum_offset(protocol)))
    }

    fn set_tag(self, tag: Tag) -> Self {
        self.set_priority(tag as u32)
    }
}

pub(super) fn checksum_offset(protocol: Protocol) -> usize {
    match protocol {
        Protocol::Udp => 6,
        Protocol::Tcp => 16,
    }
}

pub(super) fn of(family: Family) -> NftRule {
    NftRule::new().if_family(family)
}

pub(super) fn over(protocol: Protocol) -> NftRule {
    NftRule::new().if_protocol(protocol)
}

pub(super) fn from_port(port: u16) -> NftRule {
    NftRule::new().if_equal(SOURCE_PORT, port.to_be_bytes())
}

pub(super) fn to_port(port: u16) -> NftRule {
    NftRule::new().if_equal(DESTINATION_PORT, port.to_be_bytes())
}

pub(super) fn from_loopback() -> NftRule {
    NftRule::new().if_equal(PacketField::InputInterface, LOOPBACK.to_ne_bytes())
}

pub(super) fn link_local(address: PacketField) -> NftRule {
    let prefix = |bits: u16| (u128::from(bits) << 112).to_be_bytes();
    of(Family::V6).if_bits(address, prefix(0xffc0), prefix(0xfe80))
}

/// The rule that drops an IPv6 packet whose transport header is in a later fragment (RFC 7112). The
/// kernel joins IPv6 fragments after the input hook, so no rule could tell that it is for the server.
pub(super) fn drop_hidden_headers() -> [NftRule; 2] {
    const HOP_BY_HOP: u8 = 0;
    [NftRule::new().if_not(PacketField::Protocol, [HOP_BY_HOP]).accept(), of(Family::V6).drop()]
}
