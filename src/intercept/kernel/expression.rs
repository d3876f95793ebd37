//! The instructions that make up an nftables rule, and their form on netlink. Start at
//! [`Expression`].
//!
//! The bindings lack some of these and misnumber the attributes of others, so all are written from
//! the numbers in the kernel's `nf_tables.h`.

use netlink_bindings::nftables::{CmpOps, MetaKeys, PayloadBase, Registers, VerdictCode};
use netlink_bindings::utils;

use super::Family;

/// The first of the registers, each of which holds four octets.
pub(super) const REGISTER: u32 = Registers::Reg3200 as u32;

/// The kernel replaces the `%d` to name a map that belongs to one rule.
pub(super) const ANONYMOUS_MAP: &str = "__map%d";

/// A map whose keys are one octet, and which belongs to one rule.
#[derive(Clone)]
pub(super) enum OctetMap {
    Priorities(Vec<(u8, u32)>),
    Verdicts(Vec<(u8, NftVerdict)>),
}

/// Something that a rule can read about a packet.
#[derive(Clone, Copy)]
pub enum PacketField {
    Family,
    Protocol,
    InputInterface,
    OutputInterface,
    /// The packet's class for traffic control.
    Priority,
    /// What the routing table says of the source address, such as that it is the host's own.
    SourceType,
    /// Octets of the IP header, given by offset and length.
    Network(usize, usize),
    /// Octets from the transport header on, given by offset and length.
    Transport(usize, usize),
    /// The state bits of connection tracking. A rule that reads this or one of the next three
    /// fields turns tracking on for the whole host.
    TrackingState,
    TrackingStatus,
    /// The address that the connection's first packet was sent to, before any NAT.
    OriginalAddress(Family),
    OriginalPort,
}

impl PacketField {
    pub(super) fn registers(self) -> u32 {
        match self {
            Self::Network(_, len) | Self::Transport(_, len) => len.div_ceil(4) as u32,
            Self::OriginalAddress(Family::V6) => 4,
            _ => 1,
        }
    }

    /// The header, the offset and the length of a field that is part of the packet.
    fn place(self) -> Option<[u32; 3]> {
        let (base, offset, len) = match self {
            Self::Network(offset, len) => (PayloadBase::NetworkHeader, offset, len),
            Self::Transport(offset, len) => (PayloadBase::TransportHeader, offset, len),
            _ => return None,
        };
        debug_assert!(offset <= 255, "kernels before 6.18 refuse this offset");
        Some([base as u32, offset as u32, len as u32])
    }
}

/// What becomes of a packet, with the chain that it goes to, if any.
#[derive(Clone)]
pub struct NftVerdict(pub(super) VerdictCode, pub(super) Option<String>);

impl NftVerdict {
    pub(super) const ACCEPT: Self = Self(VerdictCode::Accept, None);
    /// Returns to the rule after the last jump.
    pub const BACK: Self = Self(VerdictCode::Return, None);

    /// Goes to `chain`, and comes back if that has no verdict.
    pub fn jump(chain: impl Into<String>) -> Self {
        Self(VerdictCode::Jump, Some(chain.into()))
    }

    pub fn go_to(chain: impl Into<String>) -> Self {
        Self(VerdictCode::Goto, Some(chain.into()))
    }

    /// Writes the verdict as the data of attribute `kind`.
    pub(super) fn encode(&self, kind: u16, out: &mut Attributes<'_>) {
        out.nested(kind, |data| {
            data.nested(2, |verdict| {
                verdict.number(1, self.0 as u32);
                if let Some(chain) = &self.1 {
                    verdict.text(2, chain);
                }
            });
        });
    }
}

/// One instruction for the kernel. Those without a `register` work on the first.
#[derive(Clone)]
pub(super) enum Expression {
    Load { field: PacketField, register: u32 },
    Constant(Vec<u8>),
    Bitwise { and: Vec<u8>, xor: Vec<u8> },
    Compare(CmpOps, Vec<u8>),
    Range { ends: [Vec<u8>; 2], is_inverted: bool },
    Lookup { set: &'static str, is_inverted: bool },
    Map(OctetMap),
    VerdictMap(&'static str),
    ChangeSet { set: &'static str, operation: u32 },
    Store { field: PacketField, register: u32, checksum: Option<usize> },
    StoreMeta(MetaKeys),
    Count,
    NoTrack,
    StoreZone,
    Reject(u32),
    Translate(u32, Family),
    NftVerdict(NftVerdict),
}

impl Expression {
    /// Adds the expression to a rule's `list`. `map_id` is the batch's number for the rule's own map.
    pub(super) fn encode(&self, map_id: u32, list: &mut Attributes<'_>) {
        const VERDICT: u32 = Registers::RegVerdict as u32;
        match self {
            Self::Load { field, register } => load(*field, *register, list),
            Self::Constant(value) => list.expression("immediate", |out| {
                out.number(1, REGISTER).value(2, value);
            }),
            Self::Bitwise { and, xor } => list.expression("bitwise", |out| {
                out.number(1, REGISTER).number(2, REGISTER).number(3, and.len() as u32);
                out.value(4, and).value(5, xor);
            }),
            Self::Compare(operation, value) => list.expression("cmp", |out| {
                out.number(1, REGISTER).number(2, *operation as u32).value(3, value);
            }),
            Self::Range { ends: [first, last], is_inverted } => list.expression("range", |out| {
                out.number(1, REGISTER).number(2, u32::from(*is_inverted));
                out.value(3, first).value(4, last);
            }),
            Self::Lookup { set, is_inverted } => list.expression("lookup", |out| {
                out.text(1, set).number(2, REGISTER).number(5, u32::from(*is_inverted));
            }),
            Self::Map(map) => list.expression("lookup", |out| {
                let result = if matches!(map, OctetMap::Verdicts(_)) { VERDICT } else { REGISTER };
                out.text(1, ANONYMOUS_MAP).number(2, REGISTER).number(3, result).number(4, map_id);
            }),
            Self::VerdictMap(map) => list.expression("lookup", |out| {
                out.text(1, map).number(2, REGISTER).number(3, VERDICT);
            }),
            Self::ChangeSet { set, operation } => list.expression("dynset", |out| {
                out.text(1, set).number(3, *operation).number(4, REGISTER);
            }),
            Self::Store { field, register, checksum } => list.expression("payload", |out| {
                let [base, offset, len] = field.place().expect("only headers are written to");
                out.number(2, base).number(3, offset).number(4, len).number(5, *register);
                out.number(6, checksum.is_some().into()).number(7, checksum.unwrap_or(0) as u32);
            }),
            Self::StoreMeta(key) => list.expression("meta", |out| {
                out.number(2, *key as u32).number(3, REGISTER);
            }),
            Self::Count => list.expression("counter", |_| ()),
            Self::NoTrack => list.expression("notrack", |_| ()),
            Self::StoreZone => list.expression("ct", |out| {
                const ZONE: u32 = 17;
                out.number(2, ZONE).number(4, REGISTER);
            }),
            Self::Reject(kind) => list.expression("reject", |out| {
                const PORT_UNREACHABLE: u8 = 1;
                out.number(1, *kind).octets(2, &[PORT_UNREACHABLE]);
            }),
            Self::Translate(nat, family) => list.expression("nat", |out| {
                out.number(1, *nat).number(2, family.number().into()).number(3, REGISTER);
            }),
            Self::NftVerdict(verdict) => list.expression("immediate", |out| {
                verdict.encode(2, out.number(1, VERDICT));
            }),
        }
    }
}

fn load(field: PacketField, register: u32, list: &mut Attributes<'_>) {
    const ORIGINAL: u8 = 0;
    let (name, key, direction) = match field {
        PacketField::Family => ("meta", MetaKeys::Nfproto as u32, None),
        PacketField::Protocol => ("meta", MetaKeys::L4Proto as u32, None),
        PacketField::InputInterface => ("meta", MetaKeys::Iif as u32, None),
        PacketField::OutputInterface => ("meta", MetaKeys::Oif as u32, None),
        PacketField::Priority => ("meta", MetaKeys::Priority as u32, None),
        PacketField::TrackingState => ("ct", 0, None),
        PacketField::TrackingStatus => ("ct", 2, None),
        PacketField::OriginalPort => ("ct", 12, Some(ORIGINAL)),
        PacketField::OriginalAddress(Family::V4) => ("ct", 20, Some(ORIGINAL)),
        PacketField::OriginalAddress(Family::V6) => ("ct", 22, Some(ORIGINAL)),
        PacketField::SourceType => {
            const ADDRESS_TYPE: u32 = 3;
            const OF_SOURCE: u32 = 1;
            return list.expression("fib", |out| {
                out.number(1, register).number(2, ADDRESS_TYPE).number(3, OF_SOURCE);
            });
        }
        PacketField::Network(..) | PacketField::Transport(..) => {
            let [base, offset, len] = field.place().unwrap_or_default();
            return list.expression("payload", |out| {
                out.number(1, register).number(2, base).number(3, offset).number(4, len);
            });
        }
    };
    list.expression(name, |out| {
        out.number(1, register).number(2, key);
        if let Some(direction) = direction {
            out.octets(3, &[direction]);
        }
    });
}

/// Appends netlink attributes to a message. Each method takes the attribute's number first.
pub(super) struct Attributes<'a>(pub(super) &'a mut Vec<u8>);

impl Attributes<'_> {
    pub(super) fn octets(&mut self, kind: u16, octets: &[u8]) -> &mut Self {
        utils::push_header(self.0, kind, octets.len() as u16);
        self.0.extend(octets);
        self
    }

    pub(super) fn number(&mut self, kind: u16, number: u32) -> &mut Self {
        self.octets(kind, &number.to_be_bytes())
    }

    pub(super) fn text(&mut self, kind: u16, text: &str) -> &mut Self {
        self.octets(kind, &[text.as_bytes(), &[0]].concat())
    }

    /// Writes a constant, such as a key or the operand of a comparison.
    pub(super) fn value(&mut self, kind: u16, value: &[u8]) -> &mut Self {
        self.nested(kind, |data| {
            data.octets(1, value);
        })
    }

    pub(super) fn nested(&mut self, kind: u16, fill: impl FnOnce(&mut Self)) -> &mut Self {
        let start = utils::push_nested_header(self.0, kind);
        fill(self);
        utils::finalize_nested_header(self.0, start);
        self
    }

    fn expression(&mut self, name: &str, fill: impl FnOnce(&mut Self)) {
        self.nested(1, |element| {
            element.text(1, name).nested(2, fill);
        });
    }
}
