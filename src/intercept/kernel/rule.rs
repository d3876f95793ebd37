//! An nftables rule, built from tests and actions in the order in which they run. Start at
//! [`NftRule`].

use std::ops::RangeInclusive;

use netlink_bindings::nftables::{CmpOps, MetaKeys, Registers, VerdictCode};

use super::Family;
use super::attributes::Attributes;
use super::expression::{ANONYMOUS_MAP, Expression, KeyPart, NftVerdict, OctetMap, PacketField};

/// The first of the registers, each of which holds four octets. An instruction works on this one
/// unless it is given another.
const REGISTER: u32 = Registers::Reg3200 as u32;
const VERDICT_REGISTER: u32 = Registers::RegVerdict as u32;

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
        self.load(&[field]).compare(CmpOps::Eq, value.as_ref())
    }

    pub fn if_not(self, field: PacketField, value: impl AsRef<[u8]>) -> Self {
        self.load(&[field]).compare(CmpOps::Neq, value.as_ref())
    }

    /// Compares `field` as a big-endian number.
    pub fn if_below(self, field: PacketField, value: impl AsRef<[u8]>) -> Self {
        self.load(&[field]).compare(CmpOps::Lt, value.as_ref())
    }

    /// Compares `field` as a big-endian number.
    pub fn if_at_least(self, field: PacketField, value: impl AsRef<[u8]>) -> Self {
        self.load(&[field]).compare(CmpOps::Gte, value.as_ref())
    }

    /// Compares `field` as a big-endian number.
    pub fn if_within(self, field: PacketField, range: RangeInclusive<impl AsRef<[u8]>>) -> Self {
        self.load(&[field]).range(CmpOps::Eq, range)
    }

    /// Compares `field` as a big-endian number.
    pub fn if_outside(self, field: PacketField, range: RangeInclusive<impl AsRef<[u8]>>) -> Self {
        self.load(&[field]).range(CmpOps::Neq, range)
    }

    /// Tests only the bits of `field` that `mask` has.
    pub fn if_bits<const N: usize>(self, field: PacketField, mask: [u8; N], bits: [u8; N]) -> Self {
        self.load(&[field]).bitwise(mask, [0; N]).compare(CmpOps::Eq, &bits)
    }

    /// Tests whether `field` has any of the bits of `mask`.
    pub fn if_any_bit<const N: usize>(self, field: PacketField, mask: [u8; N]) -> Self {
        self.load(&[field]).bitwise(mask, [0; N]).compare(CmpOps::Neq, &[0; N])
    }

    pub fn if_in(self, set: &str, key: &[PacketField]) -> Self {
        self.load(key).then("lookup", lookup(set).number(5, 0))
    }

    pub fn if_not_in(self, set: &str, key: &[PacketField]) -> Self {
        const INVERTED: u32 = 1;
        self.load(key).then("lookup", lookup(set).number(5, INVERTED))
    }

    /// Adds an element to a set, or starts its timeout anew.
    pub fn add_to(self, set: &str, key: &[PacketField]) -> Self {
        const UPDATE: u32 = 1;
        self.load(key).change_set(set, UPDATE)
    }

    pub fn remove_from(self, set: &str, key: &[PacketField]) -> Self {
        const DELETE: u32 = 2;
        self.load(key).change_set(set, DELETE)
    }

    /// Writes `value` into a header, and updates the checksum at that offset of the same header.
    pub fn write(self, to: PacketField, value: impl AsRef<[u8]>, checksum: Option<usize>) -> Self {
        self.constant(value.as_ref()).store(to, REGISTER, checksum)
    }

    /// Like [`Self::write`], with the value of another field.
    pub fn copy(self, from: PacketField, to: PacketField, checksum: Option<usize>) -> Self {
        self.load(&[from]).store(to, REGISTER, checksum)
    }

    /// Inverts the `bits` of `field`. No checksum is updated.
    pub fn invert<const N: usize>(self, field: PacketField, bits: [u8; N]) -> Self {
        self.load(&[field]).bitwise([0xff; N], bits).store(field, REGISTER, None)
    }

    /// Exchanges two fields, which changes no checksum that covers both.
    pub fn swap(self, first: PacketField, second: PacketField) -> Self {
        let loaded = self.load(&[first, second]);
        loaded.store(second, REGISTER, None).store(first, REGISTER + first.registers(), None)
    }

    pub fn set_priority(self, priority: u32) -> Self {
        self.constant(&priority.to_ne_bytes()).store_priority()
    }

    /// Sets the priority that `map` has for the octet `key`. This fails like a test if it has none.
    pub fn set_priority_by(self, key: PacketField, map: Vec<(u8, u32)>) -> Self {
        let element = |&(key, priority): &(u8, u32)| {
            Attributes::new().value(1, &[key]).value(2, &priority.to_ne_bytes())
        };
        let elements = map.iter().map(element).collect();
        let map = OctetMap { value_type: KeyPart::Priority as u32, elements };
        self.load(&[key]).look_up(map, REGISTER).store_priority()
    }

    pub fn count(self) -> Self {
        self.then("counter", Attributes::new())
    }

    /// Keeps connection tracking off the packet.
    pub fn no_track(self) -> Self {
        self.then("notrack", Attributes::new())
    }

    /// Has connection tracking keep the packet's connection apart from those of other zones.
    pub fn set_zone(self, zone: u16) -> Self {
        const ZONE: u32 = 17;
        let store = Attributes::new().number(2, ZONE).number(4, REGISTER);
        self.constant(&zone.to_ne_bytes()).then("ct", store)
    }

    /// Drops the packet, and answers as a closed port does.
    pub fn reject(self, kind: RejectKind) -> Self {
        const PORT_UNREACHABLE: u8 = 1;
        self.then("reject", Attributes::new().number(1, kind as u32).octets(2, &[PORT_UNREACHABLE]))
    }

    /// Translates one end of the connection to `address`. Later NAT chains then leave it alone.
    pub fn translate(self, nat: Nat, family: Family, address: PacketField) -> Self {
        let nat = Attributes::new().number(1, nat as u32).number(2, family.number().into());
        self.load(&[address]).then("nat", nat.number(3, REGISTER))
    }

    /// Ends this table's work at this hook. The packet still goes through all other base chains.
    pub fn accept(self) -> Self {
        self.verdict(NftVerdict(VerdictCode::Accept, None))
    }

    pub fn drop(self) -> Self {
        self.verdict(NftVerdict(VerdictCode::Drop, None))
    }

    pub fn jump(self, chain: impl Into<String>) -> Self {
        self.verdict(NftVerdict::jump(chain))
    }

    pub fn go_to(self, chain: impl Into<String>) -> Self {
        self.verdict(NftVerdict::go_to(chain))
    }

    /// Returns to the rule after the last jump.
    pub fn back(self) -> Self {
        self.verdict(NftVerdict::BACK)
    }

    /// Follows the verdict that `map` has for `key`, if it has one.
    pub fn follow(self, map: &str, key: PacketField) -> Self {
        self.load(&[key]).then("lookup", lookup(map).number(3, VERDICT_REGISTER))
    }

    /// Like [`Self::follow`], with a map of the rule's own for the octet `key`.
    pub fn follow_by(self, key: PacketField, map: Vec<(u8, NftVerdict)>) -> Self {
        let elements = map.iter().map(|(key, verdict)| verdict.element(&[*key])).collect();
        let map = OctetMap { value_type: libc::NFT_DATA_VERDICT, elements };
        self.load(&[key]).look_up(map, VERDICT_REGISTER)
    }

    /// Loads `fields` side by side, each padded to whole registers.
    fn load(mut self, fields: &[PacketField]) -> Self {
        let mut register = REGISTER;
        for field in fields {
            let (name, attributes) = field.load(register);
            self = self.then(name, attributes);
            register += field.registers();
        }
        self
    }

    fn constant(self, value: &[u8]) -> Self {
        self.then("immediate", register().value(2, value))
    }

    fn compare(self, operation: CmpOps, value: &[u8]) -> Self {
        self.then("cmp", register().number(2, operation as u32).value(3, value))
    }

    fn range(self, operation: CmpOps, range: RangeInclusive<impl AsRef<[u8]>>) -> Self {
        let test = register().number(2, operation as u32);
        self.then("range", test.value(3, range.start().as_ref()).value(4, range.end().as_ref()))
    }

    fn bitwise<const N: usize>(self, and: [u8; N], xor: [u8; N]) -> Self {
        let in_place = register().number(2, REGISTER).number(3, N as u32);
        self.then("bitwise", in_place.value(4, &and).value(5, &xor))
    }

    fn change_set(self, set: &str, operation: u32) -> Self {
        self.then("dynset", Attributes::new().text(1, set).number(3, operation).number(4, REGISTER))
    }

    /// Puts the value that `map` has for the loaded octet into the register `result`.
    fn look_up(mut self, map: OctetMap, result: u32) -> Self {
        let attributes = lookup(ANONYMOUS_MAP).number(3, result);
        self.0.push(Expression { name: "lookup", attributes, map: Some(map) });
        self
    }

    fn store(self, field: PacketField, register: u32, checksum: Option<usize>) -> Self {
        let store = field.add_place(Attributes::new()).number(5, register);
        let checksum_offset = checksum.unwrap_or(0) as u32;
        self.then("payload", store.number(6, checksum.is_some().into()).number(7, checksum_offset))
    }

    fn store_priority(self) -> Self {
        let store = Attributes::new().number(2, MetaKeys::Priority as u32).number(3, REGISTER);
        self.then("meta", store)
    }

    fn verdict(self, verdict: NftVerdict) -> Self {
        let attributes = Attributes::new().number(1, VERDICT_REGISTER).nested(2, &verdict.data());
        self.then("immediate", attributes)
    }

    fn then(mut self, name: &'static str, attributes: Attributes) -> Self {
        self.0.push(Expression { name, attributes, map: None });
        self
    }
}

/// The attribute with which most instructions name their register.
fn register() -> Attributes {
    Attributes::new().number(1, REGISTER)
}

/// The attributes with which a look-up in `set` begins.
fn lookup(set: &str) -> Attributes {
    Attributes::new().text(1, set).number(2, REGISTER)
}
