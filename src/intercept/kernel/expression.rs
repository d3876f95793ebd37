//! The parts of an nftables rule: its instructions, the fields that they read, and its verdict.

use netlink_bindings::nftables::{MetaKeys, PayloadBase, VerdictCode};

use super::Family;
use super::attributes::Attributes;

/// A part of a set's key. Its number tells `nft list` how to print it.
#[derive(Clone, Copy)]
pub enum KeyPart {
    Octet = 4,
    Ipv4 = 7,
    Ipv6 = 8,
    Protocol = 12,
    Port = 13,
    Priority = 23,
}

/// The kernel replaces the `%d` to name a map that belongs to one rule.
pub(super) const ANONYMOUS_MAP: &str = "__map%d";

/// One instruction for the kernel.
#[derive(Clone)]
pub(super) struct Expression {
    pub(super) name: &'static str,
    pub(super) attributes: Attributes,
    /// The map that this instruction looks in, if it has one of its own.
    pub(super) map: Option<OctetMap>,
}

/// A map whose keys are one octet, and which belongs to one rule.
#[derive(Clone)]
pub(super) struct OctetMap {
    /// The kernel's number for the type of the values.
    pub(super) value_type: u32,
    pub(super) elements: Vec<Attributes>,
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

    /// The name and the attributes of the instruction that reads the field into `register`.
    pub(super) fn load(self, register: u32) -> (&'static str, Attributes) {
        const ORIGINAL: u8 = 0;
        const ADDRESS_TYPE: u32 = 3;
        const OF_SOURCE: u32 = 1;
        let load = Attributes::new().number(1, register);
        match self {
            Self::Family => ("meta", load.number(2, MetaKeys::Nfproto as u32)),
            Self::Protocol => ("meta", load.number(2, MetaKeys::L4Proto as u32)),
            Self::InputInterface => ("meta", load.number(2, MetaKeys::Iif as u32)),
            Self::OutputInterface => ("meta", load.number(2, MetaKeys::Oif as u32)),
            Self::Priority => ("meta", load.number(2, MetaKeys::Priority as u32)),
            Self::SourceType => ("fib", load.number(2, ADDRESS_TYPE).number(3, OF_SOURCE)),
            Self::Network(..) | Self::Transport(..) => ("payload", self.add_place(load)),
            Self::TrackingState => ("ct", load.number(2, 0)),
            Self::TrackingStatus => ("ct", load.number(2, 2)),
            Self::OriginalPort => ("ct", load.number(2, 12).octets(3, &[ORIGINAL])),
            Self::OriginalAddress(Family::V4) => ("ct", load.number(2, 20).octets(3, &[ORIGINAL])),
            Self::OriginalAddress(Family::V6) => ("ct", load.number(2, 22).octets(3, &[ORIGINAL])),
        }
    }

    /// Adds to `payload` the header, the offset and the length of a field that is part of the packet.
    pub(super) fn add_place(self, payload: Attributes) -> Attributes {
        let (base, offset, len) = match self {
            Self::Network(offset, len) => (PayloadBase::NetworkHeader, offset, len),
            Self::Transport(offset, len) => (PayloadBase::TransportHeader, offset, len),
            _ => unreachable!("only headers are written to"),
        };
        debug_assert!(offset <= 255, "kernels before 6.18 refuse this offset");
        payload.number(2, base as u32).number(3, offset as u32).number(4, len as u32)
    }
}

/// What becomes of a packet, with the chain that it goes to, if any.
#[derive(Clone)]
pub struct NftVerdict(pub(super) VerdictCode, pub(super) Option<String>);

impl NftVerdict {
    /// Returns to the rule after the last jump.
    pub const BACK: Self = Self(VerdictCode::Return, None);

    /// Goes to `chain`, and comes back if that has no verdict.
    pub fn jump(chain: impl Into<String>) -> Self {
        Self(VerdictCode::Jump, Some(chain.into()))
    }

    pub fn go_to(chain: impl Into<String>) -> Self {
        Self(VerdictCode::Goto, Some(chain.into()))
    }

    /// The verdict as an instruction or a map holds it.
    pub(super) fn data(&self) -> Attributes {
        let mut verdict = Attributes::new().number(1, self.0 as u32);
        if let Some(chain) = &self.1 {
            verdict = verdict.text(2, chain);
        }
        Attributes::new().nested(2, &verdict)
    }

    /// The element that has this verdict for `key` in a map.
    pub(super) fn element(&self, key: &[u8]) -> Attributes {
        Attributes::new().value(1, key).nested(2, &self.data())
    }
}
