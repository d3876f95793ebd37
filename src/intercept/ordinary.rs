//! The chains that recognize an ordinary query, which the proxy would pass on unchanged. Start at
//! [`candidate`].
//!
//! An ordinary query is a UDP datagram with QR 0, opcode 0 and one question. The question's name has
//! no pointer, and its type is not TKEY, TSIG, IXFR or AXFR. There is no other record but an OPT.
//! Whatever these chains cannot show to be one goes to the proxy.
//!
//! A rule reads only at fixed offsets and cannot add. So there is a chain for each offset in the name,
//! which reads the length of the label that begins there and looks up where the next one does.
//!
//! - Over the first labels, each such chain goes straight to the next. That is quickest, but jumps
//!   nest only 16 deep, and older kernels check every route through them.
//! - From there on, a chain leaves the next offset in the packet's priority, and returns. The chain
//!   `ordinary` has one rule for each further label, which jumps by that state.
//!
//! Every instruction here is run for nearly every packet of the host, and costs about 0.1% of a query.

use super::kernel::{Family, NftBatch, NftChain, NftRule, NftVerdict, PacketField, Protocol};
use super::packet::{DnsRule, Tag, UDP_HEADER};
use crate::wire::{Header, Type};

/// The chain that accepts an ordinary query, and that otherwise returns.
pub(super) const ENTRY: &str = "ordinary";

/// The chain that counts the ordinary queries.
pub(super) const COUNTER: &str = "ordinary_count";

const WELL_FORMED: &str = "ordinary_well_formed";
const SINGLE: &str = "ordinary_single";
const STATES: &str = "ordinary_states";

/// The longest name in octets, by which the rules grow. A name under `ip6.arpa` has 74.
const MAX_NAME: usize = 128;
const MAX_LABEL: usize = 63;

/// How many labels are read without the state, for as long as they begin before this offset.
const QUICK_LABELS: usize = 3;
const QUICK_OFFSETS: usize = 48;

/// The longest query. Most kernels let a rule read no further into a datagram.
const MAX_QUERY: usize = 255 - UDP_HEADER;

/// The shortest request, and the shortest that has a record. Both are about the root.
const MIN_REQUEST: usize = Header::LEN + 5;
const MIN_WITH_RECORD: usize = MIN_REQUEST + 11;

const UDP_LENGTH: PacketField = PacketField::Transport(4, 2);

/// The state after a failed check. The others are those of [`at_label`].
const NOT_ORDINARY: u32 = 0;

/// The headers of an ordinary query from the UDP length on, and the bits of them that count: a length
/// under 256, any checksum and ID, QR 0 and opcode 0, and the four counts.
const HEADERS: [u8; 16] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0];
const HEADER_BITS: [u8; 16] =
    [0xff, 0, 0, 0, 0, 0, 0xf8, 0, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xfe];

/// Adds to `rule` the tests for the headers of an ordinary query. It must then jump to [`ENTRY`].
pub(super) fn candidate(rule: NftRule, family: Family) -> NftRule {
    if_whole_datagram(rule.if_bits(PacketField::Transport(4, 16), HEADER_BITS, HEADERS), family)
}

/// Like [`candidate`], but slower, for a table that `nft` may save. nft 1.1 lists the one test of
/// 16 octets wrongly, and the saved table would then drop every query.
pub(super) fn candidate_to_save(family: Family) -> NftRule {
    let words = HEADER_BITS.as_chunks::<4>().0.iter().zip(HEADERS.as_chunks().0);
    let rule = words.enumerate().fold(NftRule::new(), |rule, (index, (&mask, &bits))| {
        rule.if_bits(PacketField::Transport(4 + 4 * index, 4), mask, bits)
    });
    if_whole_datagram(rule, family)
}

fn if_whole_datagram(rule: NftRule, family: Family) -> NftRule {
    const NEXT_HEADER: PacketField = PacketField::Network(6, 1);
    let rule = rule.if_family(family);
    match family {
        // The kernel has joined any fragments by now.
        Family::V4 => rule.if_protocol(Protocol::Udp),
        // An extension header could make this a first fragment.
        Family::V6 => rule.if_equal(NEXT_HEADER, [Protocol::Udp as u8]),
    }
}

/// Adds the chains to a table that does not have them. They accept nothing until [`last_checks`] has
/// given two of them their rules. `tags` says whether a later table needs to know the verdict.
pub(super) fn add_chains(batch: &mut NftBatch<'_>, tags: bool) {
    let mut accept = NftRule::new().count();
    if tags {
        accept = accept.set_tag(Tag::Ordinary);
    }
    let mut chains = vec![NftChain::new(COUNTER, vec![accept.accept()])];
    chains.extend([WELL_FORMED, SINGLE].map(|name| NftChain::new(name, Vec::new())));
    chains.extend((0..MAX_NAME).map(label));
    for labels in (1..QUICK_LABELS).rev() {
        let chain = |offset| NftChain::new(after(labels, offset), vec![quick_step(labels, offset)]);
        chains.extend((2 * labels..QUICK_OFFSETS).map(chain));
    }
    chains.iter().for_each(|chain| batch.add_whole_chain(chain));

    let mut states =
        vec![(NOT_ORDINARY, NftVerdict::BACK), (at_label(MAX_NAME), NftVerdict::go_to(SINGLE))];
    states.extend(
        (1..MAX_NAME).map(|offset| (at_label(offset), NftVerdict::jump(label_chain(offset)))),
    );
    batch.add_verdict_map(STATES, &states);

    // After the first label come the others, the root label, and the step to the last check.
    let mut steps = vec![quick_step(0, 0)];
    steps.resize(MAX_NAME / 2 + 1, NftRule::new().follow(STATES, PacketField::Priority));
    batch.add_whole_chain(&NftChain::new(ENTRY, steps));
}

/// The rule that goes from a label at `offset`, which has so many `labels` before it, to the next.
fn quick_step(labels: usize, offset: usize) -> NftRule {
    let verdict =
        |chain| if labels == 0 { NftVerdict::jump(chain) } else { NftVerdict::go_to(chain) };
    let mut next = vec![(0, verdict(label_chain(offset)))];
    next.extend(next_labels(offset).map(|(len, offset)| (len, verdict(after(labels + 1, offset)))));
    NftRule::new().follow_by(message(Header::LEN + offset, 1), next)
}

/// The chain for a label that begins at `offset` in the name. It always sets the state.
fn label(offset: usize) -> NftChain {
    let start = Header::LEN + offset;
    let length = message(start, 1);

    // The range takes in the class too, so that a question which is cut short fails.
    let special = [0, Type::TKEY.0 as u8, 0, 0]..=[0, Type::AXFR.0 as u8, 0xff, 0xff];
    let without_record = NftRule::new().if_equal(message(11, 1), [0]).if_equal(length, [0]);
    let with_opt = NftRule::new()
        .if_equal(length, [0])
        .if_equal(message(start + 5, 3), [0, 0, Type::OPT.0 as u8]);
    let mut rules: Vec<_> = [without_record, with_opt]
        .map(|rule| rule.if_outside(message(start + 1, 4), special.clone()).go_to(WELL_FORMED))
        .into();

    let next: Vec<_> = next_labels(offset).map(|(len, offset)| (len, at_label(offset))).collect();
    if !next.is_empty() {
        rules.push(NftRule::new().set_priority_by(length, next).back());
    }
    rules.push(NftRule::new().set_priority(NOT_ORDINARY));
    NftChain::new(label_chain(offset), rules)
}

/// The chains that make sure that a packet is one datagram, and not several.
///
/// A container sends a query and an update in one call with `UDP_SEGMENT`. They cross its veth link
/// as one packet, with one UDP header, and the kernel cuts them apart only after the firewall. No
/// rule can see where, and the update may lie inside the query's name or padding. So the packet must
/// have nothing that looks like the header of a second request, at any offset where one has room. No
/// datagram of such a packet is longer than the first.
///
/// The only request without a record that does anything is an unsigned NOTIFY. Unless `guards_notify`
/// is set, the proxy would pass that too, and most queries are then too short to need the search.
pub(super) fn last_checks(guards_notify: bool) -> [NftChain; 2] {
    /// How many offsets are searched before the datagram's length is looked at again.
    const STRIDE: usize = 8;
    let shortest = if guards_notify { MIN_REQUEST } else { MIN_WITH_RECORD };
    let too_short_for_two = udp_length(MIN_REQUEST)..=udp_length(2 * shortest - 1);
    let well_formed = vec![
        NftRule::new().if_within(UDP_LENGTH, too_short_for_two).go_to(COUNTER),
        NftRule::new().set_priority(at_label(MAX_NAME)),
    ];

    // A request has one question, and here has no room for 256 records in a section.
    let mask = [0xff, 0xff, 0xff, 0, 0xff, 0, 0xff];
    let counts = [0, 1, 0, 0, 0, 0, 0];
    // Over IPv6, a length of zero stands for any.
    let mut single = vec![NftRule::new().if_equal(UDP_LENGTH, [0, 0]).back()];
    for (index, start) in (shortest..=MAX_QUERY - shortest).enumerate() {
        let room = udp_length(start + shortest);
        if index > 0 && index % STRIDE == 0 {
            single.push(NftRule::new().if_below(UDP_LENGTH, room).go_to(COUNTER));
        }
        // The kernel tests a single octet several times as fast as seven.
        let may_match = NftRule::new().if_equal(message(start + 5, 1), [1]);
        let has_room = may_match.if_at_least(UDP_LENGTH, room);
        single.push(has_room.if_bits(message(start + 4, 7), mask, counts).back());
    }
    single.push(NftRule::new().go_to(COUNTER));
    [NftChain::new(WELL_FORMED, well_formed), NftChain::new(SINGLE, single)]
}

/// Each length that a label at `offset` can have, with the offset of the label after it.
fn next_labels(offset: usize) -> impl Iterator<Item = (u8, usize)> {
    (1..=MAX_LABEL)
        .map(move |len| (len as u8, offset + 1 + len))
        .filter(|&(_, next)| next < MAX_NAME)
}

/// The state in which a label begins at `offset` in the name. At [`MAX_NAME`], the name has ended.
fn at_label(offset: usize) -> u32 {
    Tag::Ordinary as u32 & 0xffff_0000 | offset as u32
}

/// The chain for a label at `offset` that has so many `labels` before it.
fn after(labels: usize, offset: usize) -> String {
    if labels < QUICK_LABELS && offset < QUICK_OFFSETS {
        return format!("ordinary_label_{offset}_after_{labels}");
    }
    label_chain(offset)
}

fn label_chain(offset: usize) -> String {
    format!("ordinary_label_{offset}")
}

/// Octets of the DNS message.
fn message(offset: usize, len: usize) -> PacketField {
    PacketField::Transport(UDP_HEADER + offset, len)
}

fn udp_length(message_len: usize) -> [u8; 2] {
    ((UDP_HEADER + message_len) as u16).to_be_bytes()
}
