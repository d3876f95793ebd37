//! The chains that keep a client's TCP connection apart from one of the proxy's with the same
//! addresses and ports. Start at [`chains`].
//!
//! The proxy connects to the server from a client's address and a port of the kernel's choice. A NAT
//! gateway knows nothing of that connection, and may give the same port to its next one. The host
//! would then confuse the two in two places.
//!
//! - The kernel picks a segment's socket before the input hook, where the proxy's port is put in. It
//!   would pick the server's end of the proxy's connection. So the port is hidden at that moment.
//! - Connection tracking would keep one entry for both, and take the segments of one for invalid. So
//!   the proxy's connections have a zone of their own.

use super::kernel::{Family, Hook, NftChain, NftRule, PacketField, Protocol};
use super::packet::{DESTINATION_PORT, DnsRule, EndpointFields, Tag, over};
use super::sets::SERVED;
use super::tracking::UNTRACKED_BIT;

/// The port is hidden after all of the host's prerouting rules, and shown before all its input rules.
const HIDE_PRIORITY: i32 = 10_000;
const SHOW_PRIORITY: i32 = -10_000;

/// The zone is set after the host's `notrack` rules, which would have no effect on a packet that has one.
const ZONE_PRIORITY: i32 = -250;
const ZONE: u16 = 0x5353;

pub(super) fn chains(uses_zone: bool) -> Vec<NftChain> {
    let invert = |rule: NftRule| rule.invert(DESTINATION_PORT, [0xff; 2]);
    let hide = Family::BOTH.map(|family| {
        let served = NftRule::new()
            .if_remote()
            .if_family(family)
            .unless_tag(Tag::PortHidden)
            .if_in(SERVED.of(family), &EndpointFields::inbound(family).endpoint());
        invert(served.set_tag(Tag::PortHidden))
    });
    let show = invert(Tag::PortHidden.test().set_priority(0));
    let mut chains = vec![
        NftChain::new("prerouting", vec![over(Protocol::Tcp).go_to("hide_port")])
            .at(Hook::Prerouting, HIDE_PRIORITY),
        NftChain::new("hide_port", hide.into()),
        NftChain::new("show_port", vec![show.clone()]).at(Hook::Input, SHOW_PRIORITY),
        // An address that has moved to another host is still served, in case it comes back.
        NftChain::new("show_forwarded_port", vec![show]).at(Hook::Forward, SHOW_PRIORITY),
    ];
    if uses_zone {
        // The server's replies to a client on its own host have no tag, and so could not join the zone.
        let local = u32::from(libc::RTN_LOCAL).to_ne_bytes();
        let to_server = Tag::Own.test().if_not(PacketField::SourceType, local);
        let set_zone = [to_server, Tag::Reply.test()].map(|start| {
            let tcp = start.if_protocol(Protocol::Tcp);
            tcp.if_any_bit(PacketField::TrackingState, (!UNTRACKED_BIT).to_ne_bytes())
                .set_zone(ZONE)
        });
        chains.push(NftChain::new("zone", set_zone.into()).at(Hook::Output, ZONE_PRIORITY));
    }
    chains
}
