//! An nftables rule, built from tests and actions in the order in which they run. Start at
//! [`NftRule`].

use std::ops::RangeInclusive;

use netlink_bindings::nftables::{CmpOps, MetaKeys, VerdictCode};

use super::Family;
use super::expression::{Expression, NftVerdict, OctetMap, PacketField, REGISTER};

/// Which end of a connection NAT would change.
#[derive(Clone, Copy)]
pub enum Nat {
    Source = 0,
    Destination = 1,
}

/// How a closed port answers.
#[derive(Clone, Copy)]
pub enum RejectKind {
    TcpReset = 1,
    PortUnreachable = 2,
}

/// A sequence of tests and actions. The kernel leaves a rule at the first test that fails, and at a
/// field that the packet is too short to have.
#[derive(Clone, Default)]
pub struct NftRule(pub(super) Vec<Expression>);

impl NftRule {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn if_equal(self, field: PacketField, value: impl AsRef<[u8]>) -> Self {
        self.compare(field, CmpOps::Eq, value.as_ref())
    }

    pub fn if_not(self, field: PacketField, value: impl AsRef<[u8]>) -> Self {
        self.compare(field, CmpOps::Neq, value.as_ref())
    }

    /// Compares `field` as a big-endian number.
    pub fn if_below(self, field: PacketField, value: impl AsRef<[u8]>) -> Self {
        self.compare(field, CmpOps::Lt, value.as_ref())
    }

    /// Compares `field` as a big-endian number.
    pub fn if_at_least(self, field: PacketField, value: impl AsRef<[u8]>) -> Self {
        self.compare(field, CmpOps::Gte, value.as_ref())
    }

    /// Compares `field` as a big-endian number.
    pub fn if_within<const N: usize>(
        self,
        field: PacketField,
        range: RangeInclusive<[u8; N]>,
    ) -> Self {
        let ends = [range.start().into(), range.end().into()];
        self.load(&[field]).then(Expression::Range { ends, is_inverted: false })
    }

    /// Compares `field` as a big-endian number.
    pub fn if_outside<const N: usize>(
        self,
        field: PacketField,
        range: RangeInclusive<[u8; N]>,
    ) -> Self {
        let ends = [range.start().into(), range.end().into()];
        self.load(&[field]).then(Expression::Range { ends, is_inverted: true })
    }

    /// Tests only the bits of `field` that `mask` has.
    pub fn if_bits<const N: usize>(
        self,
        field: PacketField,
        mask: [u8; N],
        value: [u8; N],
    ) -> Self {
        self.load(&[field])
            .then(Expression::Bitwise { and: mask.into(), xor: vec![0; N] })
            .then(Expression::Compare(CmpOps::Eq, value.into()))
    }

    /// Tests whether `field` has any of the bits of `mask`.
    pub fn if_any_bit<const N: usize>(self, field: PacketField, mask: [u8; N]) -> Self {
        self.load(&[field])
            .then(Expression::Bitwise { and: mask.into(), xor: vec![0; N] })
            .then(Expression::Compare(CmpOps::Neq, vec![0; N]))
    }

    pub fn if_in(self, set: &'static str, key: &[PacketField]) -> Self {
        self.load(key).then(Expression::Lookup { set, is_inverted: false })
    }

    pub fn if_not_in(self, set: &'static str, key: &[PacketField]) -> Self {
        self.load(key).then(Expression::Lookup { set, is_inverted: true })
    }

    /// Adds an element to a set, or starts its timeout anew.
    pub fn add_to(self, set: &'static str, key: &[PacketField]) -> Self {
        const UPDATE: u32 = 1;
        self.load(key).then(Expression::ChangeSet { set, operation: UPDATE })
    }

    pub fn remove_from(self, set: &'static str, key: &[PacketField]) -> Self {
        const DELETE: u32 = 2;
        self.load(key).then(Expression::ChangeSet { set, operation: DELETE })
    }

    /// Writes `value` into a header, and updates the checksum at that offset of the same header.
    pub fn write(self, to: PacketField, value: impl AsRef<[u8]>, checksum: Option<usize>) -> Self {
        self.then(Expression::Constant(value.as_ref().into())).store(to, REGISTER, checksum)
    }

    /// Like [`Self::write`], with the value of another field.
    pub fn copy(self, from: PacketField, to: PacketField, checksum: Option<usize>) -> Self {
        self.load(&[from]).store(to, REGISTER, checksum)
    }

    /// Inverts the `bits` of `field`. No checksum is updated.
    pub fn invert<const N: usize>(self, field: PacketField, bits: [u8; N]) -> Self {
        let invert = Expression::Bitwise { and: vec![0xff; N], xor: bits.into() };
        self.load(&[field]).then(invert).store(field, REGISTER, None)
    }

    /// Exchanges two fields, which changes no checksum that covers both.
    pub fn swap(self, first: PacketField, second: PacketField) -> Self {
        let loaded = self.load(&[first, second]);
        loaded.store(second, REGISTER, None).store(first, REGISTER + first.registers(), None)
    }

    pub fn set_priority(self, priority: u32) -> Self {
        self.then(Expression::Constant(priority.to_ne_bytes().into()))
            .then(Expression::StoreMeta(MetaKeys::Priority))
    }

    /// Sets the priority that `map` has for the octet `key`. This fails like a test if it has none.
    pub fn set_priority_by(self, key: PacketField, map: Vec<(u8, u32)>) -> Self {
        self.load(&[key])
            .then(Expression::Map(OctetMap::Priorities(map)))
            .then(Expression::StoreMeta(MetaKeys::Priority))
    }

    pub fn count(self) -> Self {
        self.then(Expression::Count)
    }

    /// Keeps connection tracking off the packet.
    pub fn no_track(self) -> Self {
        self.then(Expression::NoTrack)
    }

    /// Has connection tracking keep the packet's connection apart from those of other zones.
    pub fn set_zone(self, zone: u16) -> Self {
        self.then(Expression::Constant(zone.to_ne_bytes().into())).then(Expression::StoreZone)
    }

    /// Drops the packet, and answers as a closed port does.
    pub fn reject(self, kind: RejectKind) -> Self {
        self.then(Expression::Reject(kind as u32))
    }

    /// Translates one end of the connection to `address`. Later NAT chains then leave it alone.
    pub fn translate(self, nat: Nat, family: Family, address: PacketField) -> Self {
        self.load(&[address]).then(Expression::Translate(nat as u32, family))
    }

    /// Ends this table's work at this hook. The packet still goes through all other base chains.
    pub fn accept(self) -> Self {
        self.then(Expression::NftVerdict(NftVerdict::ACCEPT))
    }

    pub fn drop(self) -> Self {
        self.then(Expression::NftVerdict(NftVerdict(VerdictCode::Drop, None)))
    }

    pub fn jump(self, chain: impl Into<String>) -> Self {
        self.then(Expression::NftVerdict(NftVerdict::jump(chain)))
    }

    pub fn go_to(self, chain: impl Into<String>) -> Self {
        self.then(Expression::NftVerdict(NftVerdict::go_to(chain)))
    }

    /// Returns to the rule after the last jump.
    pub fn back(self) -> Self {
        self.then(Expression::NftVerdict(NftVerdict::BACK))
    }

    /// Follows the verdict that `map` has for `key`, if it has one.
    pub fn follow(self, map: &'static str, key: PacketField) -> Self {
        self.load(&[key]).then(Expression::VerdictMap(map))
    }

    /// Like [`Self::follow`], with a map of the rule's own for the octet `key`.
    pub fn follow_by(self, key: PacketField, map: Vec<(u8, NftVerdict)>) -> Self {
        self.load(&[key]).then(Expression::Map(OctetMap::Verdicts(map)))
    }

    fn compare(self, field: PacketField, operation: CmpOps, value: &[u8]) -> Self {
        self.load(&[field]).then(Expression::Compare(operation, value.into()))
    }

    /// Loads `fields` side by side, each padded to whole registers.
    fn load(mut self, fields: &[PacketField]) -> Self {
        let mut register = REGISTER;
        for &field in fields {
            self.0.push(Expression::Load { field, register });
            register += field.registers();
        }
        self
    }

    fn store(self, field: PacketField, register: u32, checksum: Option<usize>) -> Self {
        self.then(Expression::Store { field, register, checksum })
    }

    fn then(mut self, expression: Expression) -> Self {
        self.0.push(expression);
        self
    }
}
