//! The chains that take the proxy's traffic with the server across the loopback device. Start at
//! [`chains`].
//!
//! That traffic has the client's address at one end, which causes two problems.
//!
//! - The server's reply would leave the host. So its addresses are swapped after the host's output
//!   rules, and the kernel routes it again, now to the server's own address.
//! - Other programs drop a packet that has some address and comes from the wrong interface. Docker
//!   does so for its containers, Tailscale for its network, and wg-quick for its own address. So the
//!   addresses are disguised while the packet crosses the host's prerouting and input rules. Those
//!   rules have already seen the client's own packet, unchanged.
//!
//! The packet keeps its route and its entry in connection tracking all the way. Each step changes
//! the tag, so it happens once even if several proxies have these chains.

use std::net::Ipv6Addr;

use super::kernel::{Family, Hook, NftChain, NftRule, PacketField};
use super::packet::{DnsRule, EndpointFields, Tag, of, source_offset};

/// The chain that gives a tagged packet its true addresses back, and returns.
pub(super) const RESTORE: &str = "restore";

/// Replies are turned round after the host's firewall, which could otherwise route them again.
const TURN_PRIORITY: i32 = 300;
const DISGUISE_PRIORITY: i32 = -500;

/// The first half of an IPv4 source address is kept in the header's ID while it reads 127.0. Nothing
/// needs the ID, as the loopback device takes any datagram whole.
const V4_NETWORK: PacketField = PacketField::Network(12, 2);
const V4_ID: PacketField = PacketField::Network(4, 2);
const V4_CHECKSUM: Option<usize> = Some(10);

/// An IPv6 header has no room to spare, and there is one loopback address. So one bit of both
/// addresses is inverted, which moves them to space that is not assigned.
const V6_BIT: [u8; 2] = [0x40, 0];

pub(super) fn chains() -> Vec<NftChain> {
    let mut turn = vec![NftRule::new().unless_tag(Tag::Reply).accept()];
    turn.extend(swap().map(|rule| rule.set_tag(Tag::ReplySwapped)));

    let v6_client = EndpointFields::inbound(Family::V6).client;
    let ingress = vec![
        of(Family::V6).if_equal(v6_client, Ipv6Addr::LOCALHOST.octets()).accept(),
        Tag::Own.test().set_tag(Tag::OwnDisguised).go_to("disguise"),
        Tag::ReplySwapped.test().set_tag(Tag::ReplyDisguised).go_to("disguise"),
    ];
    // With a test of the family in the same rule, `nft` would list these in a form that it cannot read.
    let keep_network = NftRule::new().copy(V4_NETWORK, V4_ID, V4_CHECKSUM);
    let disguise = keep_network.write(V4_NETWORK, [127, 0], V4_CHECKSUM);
    let reveal = NftRule::new().copy(V4_ID, V4_NETWORK, V4_CHECKSUM);
    let invert = [0, 16].into_iter().fold(NftRule::new(), |rule, offset| {
        rule.invert(PacketField::Network(source_offset(Family::V6) + offset, 2), V6_BIT)
    });
    let if_v6 = of(Family::V6).go_to("invert");

    let mut restore = vec![
        Tag::OwnDisguised.test().set_tag(Tag::Own).go_to("reveal"),
        Tag::ReplyDisguised.test().set_tag(Tag::ReplySwapped).jump("reveal"),
        NftRule::new().unless_tag(Tag::ReplySwapped).back(),
    ];
    restore.extend(swap().map(|rule| rule.set_tag(Tag::Own)));
    vec![
        NftChain::new("turn_replies", turn).at(Hook::OutputRoute, TURN_PRIORITY),
        NftChain::new("loopback", ingress).at(Hook::LoopbackIngress, DISGUISE_PRIORITY),
        NftChain::new("disguise", vec![if_v6.clone(), disguise]),
        NftChain::new("reveal", vec![if_v6, reveal]),
        NftChain::new("invert", vec![invert]),
        NftChain::new(RESTORE, restore),
    ]
}

fn swap() -> [NftRule; 2] {
    Family::BOTH.map(|family| {
        let fields = EndpointFields::inbound(family);
        of(family).swap(fields.client, fields.server)
    })
}
