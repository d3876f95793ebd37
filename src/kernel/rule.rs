//! An nftables rule, built from tests and actions in the order in which they run. Start at
//! [`NftRule`].

use std::ffi::CStr;

use netlink_bindings::nftables::{
    CmpOps, LookupFlags, MetaKeys, PayloadBase, PushExprListAttrs, Registers, VerdictCode,
};
use netlink_bindings::traits::Pusher;
use netlink_bindings::utils;

use super::Family;

/// The first of the registers, each of which holds four octets.
const REGISTER: u32 = Registers::Reg3200 as u32;

/// Something that a rule can read about a packet.
#[derive(Clone, Copy)]
pub enum PacketField {
    Family,
    Protocol,
    InputInterface,
    OutputInterface,
    /// The user whose socket sent the packet.
    User,
    /// The packet's class for traffic control.
    Priority,
    /// Octets of the IP header, given by offset and length.
    Network(usize, usize),
    /// Octets from the transport header on, given by offset and length.
    Transport(usize, usize),
}

impl PacketField {
    fn len(self) -> usize {
        match self {
            Self::Family | Self::Protocol => 1,
            Self::InputInterface | Self::OutputInterface | Self::User | Self::Priority => 4,
            Self::Network(_, len) | Self::Transport(_, len) => len,
        }
    }
}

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

/// A sequence of tests and actions. The kernel leaves a rule at the first test that fails.
#[derive(Clone, Default)]
pub struct NftRule(Vec<Expression>);

/// One instruction for the kernel. All but `Load` work on the first register.
#[derive(Clone)]
enum Expression {
    Load { field: PacketField, register: u32 },
    Constant(Vec<u8>),
    Mask(Vec<u8>),
    Compare(CmpOps, Vec<u8>),
    Lookup { set: &'static CStr, flags: u32 },
    ChangeSet { set: &'static CStr, operation: u32 },
    Store { offset: usize, len: usize, checksum: Option<usize> },
    StoreMeta(MetaKeys),
    Reject(RejectKind),
    Translate(Nat, Family),
    Verdict(VerdictCode),
}

impl NftRule {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn if_equal(self, field: PacketField, value: impl AsRef<[u8]>) -> Self {
        self.load(&[field]).then(Expression::Compare(CmpOps::Eq, value.as_ref().into()))
    }

    pub fn if_not(self, field: PacketField, value: impl AsRef<[u8]>) -> Self {
        self.load(&[field]).then(Expression::Compare(CmpOps::Neq, value.as_ref().into()))
    }

    /// Tests only the bits of `field` that `mask` has.
    pub fn if_bits<const N: usize>(
        self,
        field: PacketField,
        mask: [u8; N],
        value: [u8; N],
    ) -> Self {
        self.load(&[field])
            .then(Expression::Mask(mask.into()))
            .then(Expression::Compare(CmpOps::Eq, value.into()))
    }

    pub fn if_in(self, set: &'static CStr, key: &[PacketField]) -> Self {
        self.load(key).then(Expression::Lookup { set, flags: 0 })
    }

    pub fn if_not_in(self, set: &'static CStr, key: &[PacketField]) -> Self {
        self.load(key).then(Expression::Lookup { set, flags: LookupFlags::Invert as u32 })
    }

    pub fn add_to(self, set: &'static CStr, key: &[PacketField]) -> Self {
        const UPDATE: u32 = 1;
        self.load(key).then(Expression::ChangeSet { set, operation: UPDATE })
    }

    pub fn remove_from(self, set: &'static CStr, key: &[PacketField]) -> Self {
        const DELETE: u32 = 2;
        self.load(key).then(Expression::ChangeSet { set, operation: DELETE })
    }

    /// Writes a port, and updates the checksum. Both offsets count from the transport header.
    pub fn set_port(self, offset: usize, port: u16, checksum: Option<usize>) -> Self {
        self.then(Expression::Constant(port.to_be_bytes().into())).then(Expression::Store {
            offset,
            len: 2,
            checksum,
        })
    }

    pub fn set_mark(self, mark: u32) -> Self {
        self.set_meta(MetaKeys::Mark, mark)
    }

    pub fn set_priority(self, priority: u32) -> Self {
        self.set_meta(MetaKeys::Priority, priority)
    }

    fn set_meta(self, key: MetaKeys, value: u32) -> Self {
        self.then(Expression::Constant(value.to_ne_bytes().into())).then(Expression::StoreMeta(key))
    }

    /// Drops the packet, and answers as a closed port does.
    pub fn reject(self, kind: RejectKind) -> Self {
        self.then(Expression::Reject(kind))
    }

    /// Translates one end of the connection to `address`. Later NAT chains then leave it alone.
    pub fn translate(self, nat: Nat, family: Family, address: PacketField) -> Self {
        self.load(&[address]).then(Expression::Translate(nat, family))
    }

    /// Ends this chain. The packet still goes through all other chains.
    pub fn accept(self) -> Self {
        self.then(Expression::Verdict(VerdictCode::Accept))
    }

    pub fn drop(self) -> Self {
        self.then(Expression::Verdict(VerdictCode::Drop))
    }

    /// Loads `fields` side by side, each padded to whole registers.
    fn load(mut self, fields: &[PacketField]) -> Self {
        let mut register = REGISTER;
        for &field in fields {
            self.0.push(Expression::Load { field, register });
            register += field.len().div_ceil(4) as u32;
        }
        self
    }

    fn then(mut self, expression: Expression) -> Self {
        self.0.push(expression);
        self
    }

    pub(super) fn encode<P: Pusher>(&self, list: PushExprListAttrs<P>) {
        self.0.iter().fold(list, |list, expression| expression.encode(list));
    }
}

impl Expression {
    fn encode<P: Pusher>(&self, list: PushExprListAttrs<P>) -> PushExprListAttrs<P> {
        let element = list.nested_elem();
        let element = match *self {
            Self::Load { field, register } => {
                let source = match field {
                    PacketField::Family => Err(MetaKeys::Nfproto),
                    PacketField::Protocol => Err(MetaKeys::L4Proto),
                    PacketField::InputInterface => Err(MetaKeys::Iif),
                    PacketField::OutputInterface => Err(MetaKeys::Oif),
                    PacketField::User => Err(MetaKeys::Skuid),
                    PacketField::Priority => Err(MetaKeys::Priority),
                    PacketField::Network(offset, _) => Ok((PayloadBase::NetworkHeader, offset)),
                    PacketField::Transport(offset, _) => Ok((PayloadBase::TransportHeader, offset)),
                };
                match source {
                    Err(key) => element
                        .nested_data_meta()
                        .push_dreg(register)
                        .push_key(key as u32)
                        .end_nested(),
                    Ok((base, offset)) => {
                        let payload = element
                            .nested_data_payload()
                            .push_dreg(register)
                            .push_base(base as u32);
                        payload.push_offset(offset as u32).push_len(field.len() as u32).end_nested()
                    }
                }
            }
            Self::Constant(ref value) => {
                let immediate = element.nested_data_immediate().push_dreg(REGISTER);
                immediate.nested_data().push_value(value).end_nested().end_nested()
            }
            Self::Mask(ref mask) => {
                let bitwise = element.nested_data_bitwise().push_sreg(REGISTER).push_dreg(REGISTER);
                let bitwise =
                    bitwise.push_len(mask.len() as u32).nested_mask().push_value(mask).end_nested();
                bitwise.nested_xor().push_value(&vec![0; mask.len()]).end_nested().end_nested()
            }
            Self::Compare(operation, ref value) => {
                let compare =
                    element.nested_data_cmp().push_sreg(REGISTER).push_op(operation as u32);
                compare.nested_data().push_value(value).end_nested().end_nested()
            }
            Self::Lookup { set, flags } => {
                const ATTRIBUTES: [u16; 3] = [1, 2, 5];
                let mut element = element.push_name(c"lookup");
                write_set_use(element.as_vec_mut(), ATTRIBUTES, set, flags);
                return element.end_nested();
            }
            Self::ChangeSet { set, operation } => {
                const ATTRIBUTES: [u16; 3] = [1, 4, 3];
                let mut element = element.push_name(c"dynset");
                write_set_use(element.as_vec_mut(), ATTRIBUTES, set, operation);
                return element.end_nested();
            }
            Self::Store { offset, len, checksum } => {
                let payload = element.nested_data_payload().push_sreg(REGISTER);
                let payload = payload.push_base(PayloadBase::TransportHeader as u32);
                let payload = payload.push_offset(offset as u32).push_len(len as u32);
                let payload = payload.push_csum_type(checksum.is_some().into());
                payload.push_csum_offset(checksum.unwrap_or(0) as u32).end_nested()
            }
            Self::StoreMeta(key) => {
                element.nested_data_meta().push_key(key as u32).push_sreg(REGISTER).end_nested()
            }
            Self::Translate(nat, family) => element
                .nested_data_nat()
                .push_type(nat as u32)
                .push_family(family.number().into())
                .push_reg_addr_min(REGISTER)
                .end_nested(),
            Self::Reject(kind) => {
                const PORT_UNREACHABLE: u8 = 1;
                let reject = element.nested_data_reject().push_type(kind as u32);
                reject.push_icmp_code(PORT_UNREACHABLE).end_nested()
            }
            Self::Verdict(code) => {
                let immediate =
                    element.nested_data_immediate().push_dreg(Registers::RegVerdict as u32);
                immediate
                    .nested_data()
                    .nested_verdict()
                    .push_code(code as u32)
                    .end_nested()
                    .end_nested()
                    .end_nested()
            }
        };
        element.end_nested()
    }
}

/// Writes the data of an expression that uses a set. `kinds` are the attribute numbers of the
/// set's name, the key's register and `mode`. The bindings lack `dynset`, and misnumber `lookup`.
fn write_set_use(buffer: &mut Vec<u8>, kinds: [u16; 3], set: &CStr, mode: u32) {
    const DATA: u16 = 2;
    let start = utils::push_nested_header(buffer, DATA);
    let values = [set.to_bytes_with_nul(), &REGISTER.to_be_bytes(), &mode.to_be_bytes()];
    for (kind, value) in kinds.into_iter().zip(values) {
        utils::push_header(buffer, kind, value.len() as u16);
        buffer.extend(value);
    }
    utils::finalize_nested_header(buffer, start);
}
