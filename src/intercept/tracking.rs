//! The rules for a host that has connection tracking or NAT. They would turn tracking on, so no other
//! host gets them.

use super::kernel::{Family, Hook, Nat, NftChain, NftRule, PacketField, Protocol};
use super::packet::{DnsRule, EndpointFields, Tag, from_loopback, of};
use super::sets::{ADDRESSES, DIVERTED, REACHED, SERVED, TRACKED, UNTRACKED};

/// The earliest priority that a NAT chain may have.
const FIRST_NAT_PRIORITY: i32 = -199;

/// The priority right after that at which the kernel translates destinations.
const AFTER_NAT_PRIORITY: i32 = -99;

/// The state of a packet that a `notrack` rule has matched.
pub(super) const UNTRACKED_BIT: u32 = 1 << 6;

/// The rules that note whether the host tracks the requests which the proxy gets.
pub(super) fn note_tracking(family: Family) -> [NftRule; 2] {
    let endpoint = EndpointFields::inbound(family).endpoint();
    [(UNTRACKED, UNTRACKED_BIT), (TRACKED, !UNTRACKED_BIT)].map(|(set, bits)| {
        NftRule::new()
            .if_remote()
            .if_family(family)
            .if_any_bit(PacketField::TrackingState, bits.to_ne_bytes())
            .if_in(SERVED.of(family), &endpoint)
            .add_to(set.of(family), &endpoint)
    })
}

/// The rule that keeps tracking off the proxy's requests where it is off the clients'.
///
/// A busy server has `notrack` for port 53 in prerouting, which the proxy's requests pass too late.
/// Each would take an entry, and a flood would fill the table. But where clients are tracked, the
/// firewall may let a reply out only if it has tracked the request.
pub(super) fn follow_tracking(family: Family) -> NftRule {
    let endpoint = EndpointFields::inbound(family).endpoint();
    let untracked = of(family).if_in(UNTRACKED.of(family), &endpoint);
    untracked.if_not_in(TRACKED.of(family), &endpoint).no_track()
}

pub(super) fn nat_chains(ports: &[u16]) -> Vec<NftChain> {
    let mut chains = vec![
        NftChain::new("keep_destination", keep_addresses(Nat::Destination))
            .at(Hook::OutputNat, FIRST_NAT_PRIORITY),
        NftChain::new("keep_source", keep_addresses(Nat::Source))
            .at(Hook::PostroutingNat, FIRST_NAT_PRIORITY),
    ];
    chains.extend(note_diverted(ports));
    chains
}

/// The rules that exempt the proxy's requests from NAT. A rule that masquerades a container's network
/// would otherwise make its clients look like the host itself.
fn keep_addresses(nat: Nat) -> Vec<NftRule> {
    let for_family = |family| {
        let fields = EndpointFields::inbound(family);
        let address = match nat {
            Nat::Source => fields.client,
            Nat::Destination => fields.server,
        };
        Tag::Own.test().if_family(family).translate(nat, family, address)
    };
    Family::BOTH.map(for_family).into()
}

/// The rules that note where NAT takes the requests for the server elsewhere, as it does for a
/// published port of a container. The proxy would otherwise report health, and get nothing.
///
/// The original port has rules of its own, as `nft` could otherwise not load a ruleset that it had saved.
fn note_diverted(ports: &[u16]) -> [NftChain; 2] {
    const DESTINATION_TRANSLATED: u32 = 1 << 5;
    let mut rules = vec![from_loopback().accept()];
    let mut translated = Vec::new();
    for port in ports {
        rules.extend(Protocol::BOTH.map(|protocol| {
            NftRule::new()
                .if_any_bit(PacketField::TrackingStatus, DESTINATION_TRANSLATED.to_ne_bytes())
                .if_protocol(protocol)
                .if_equal(PacketField::OriginalPort, port.to_be_bytes())
                .jump("translated")
        }));
    }
    for family in Family::BOTH {
        let fields = EndpointFields::inbound(family);
        let original = [PacketField::OriginalAddress(family), PacketField::Protocol];
        let diverted = of(family)
            .if_in(ADDRESSES.of(family), &original[..1])
            .if_not_in(SERVED.of(family), &fields.endpoint());
        translated.push(diverted.add_to(DIVERTED.of(family), &original));
        let current = [fields.server, PacketField::Protocol];
        let reached = of(family)
            .if_in(DIVERTED.of(family), &current)
            .if_in(SERVED.of(family), &fields.endpoint());
        rules.push(reached.add_to(REACHED.of(family), &current));
    }
    [
        NftChain::new("note_diverted", rules).at(Hook::Prerouting, AFTER_NAT_PRIORITY),
        NftChain::new("translated", translated),
    ]
}
