//! The TSIG record (RFC 8945 section 4.2).
//!
//! Start at [`Tsig::of`].

use crate::key::{Algorithm, Key};
use crate::util::time::Timestamp;
use crate::wire::{self, Class, Message, MessageBuilder, Name, Rcode, Record, Section, Type};

/// A TSIG record that has been read from a message, but not verified.
pub struct Tsig<'a> {
    pub names: TsigNames,
    pub variables: TsigVariables<'a>,
    pub mac: &'a [u8],
    /// The message's ID when it was signed. A forwarder may have changed the ID since.
    pub original_id: u16,
}

impl<'a> Tsig<'a> {
    /// The TSIG that ends `message`, if one does.
    pub fn of(message: &Message<'a>) -> Result<Option<Self>, wire::Error> {
        let record = message.signature.filter(|record| record.rtype == Type::TSIG);
        record
            .map(|record| Self::read(&record).map_err(|_| wire::Error::BadRecord(Type::TSIG)))
            .transpose()
    }

    fn read(record: &Record<'a>) -> Result<Self, wire::Error> {
        let mut rdata = record.rdata();
        let names = TsigNames { key: record.owner()?, algorithm: rdata.plain_name()? };
        let time = Timestamp::from_be_bytes(rdata.array()?);
        let fudge = rdata.u16()?;
        let mac = rdata.sized()?;
        let original_id = rdata.u16()?;
        let variables =
            TsigVariables { time, fudge, error: Rcode(rdata.u16()?), other: rdata.sized()? };
        if record.class != Class::ANY || record.ttl != 0 || !rdata.rest().is_empty() {
            return Err(wire::Error::BadRecord(Type::TSIG));
        }
        Ok(Self { names, variables, mac, original_id })
    }

    /// Whether a client that has the key could have made this record for a request. The check does
    /// not need the key.
    pub fn is_plausible_request(&self) -> bool {
        let legal = |known: Algorithm| known.hash.mac_lengths().contains(&self.mac.len());
        self.variables.error == Rcode::NOERROR
            && Algorithm::from_wire(&self.names.algorithm).map_or(!self.mac.is_empty(), legal)
    }

    /// The sender's clock, which a BADTIME reply carries in Other Data.
    pub fn sender_time(&self) -> Timestamp {
        self.variables.other.try_into().map_or(self.variables.time, Timestamp::from_be_bytes)
    }
}

/// The names of the key and the algorithm, as the client spelled them.
#[derive(Clone)]
pub struct TsigNames {
    pub key: Name,
    pub algorithm: Name,
}

impl TsigNames {
    pub(super) fn as_wire(&self) -> WireNames<'_> {
        WireNames { key: self.key.as_wire(), algorithm: self.algorithm.as_wire() }
    }
}

/// The names of the key and the algorithm in wire form. Their spelling counts when they are compared.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct WireNames<'a> {
    pub(super) key: &'a [u8],
    pub(super) algorithm: &'a [u8],
}

impl<'a> WireNames<'a> {
    /// The names in requests that the proxy signs with `key`, which are in lower case.
    pub(super) fn of(key: &'a Key) -> Self {
        Self { key: key.name.as_wire(), algorithm: key.material.wire_octets() }
    }

    pub(super) fn eq_ignore_case(self, other: WireNames<'_>) -> bool {
        self == other
            || (self.key.eq_ignore_ascii_case(other.key)
                && self.algorithm.eq_ignore_ascii_case(other.algorithm))
    }

    /// The length of a record with no Other Data.
    pub(super) fn record_len(self, mac_len: usize) -> usize {
        /// The length of the time, fudge, MAC size, original ID, error and other length fields.
        const FIXED_FIELDS_LEN: usize = 16;
        self.key.len() + Record::FIXED_LEN + self.algorithm.len() + FIXED_FIELDS_LEN + mac_len
    }

    pub(super) fn write_record(
        self,
        builder: &mut MessageBuilder<'_>,
        variables: TsigVariables<'_>,
        mac: &[u8],
    ) {
        let before_mac: [u8; 10] = join(variables.timers(), (mac.len() as u16).to_be_bytes());
        let after_mac: [u8; 6] = join(builder.header.id.to_be_bytes(), variables.status());
        let len =
            self.record_len(mac.len()) + variables.other.len() - self.key.len() - Record::FIXED_LEN;
        builder.put(self.key);
        builder.fixed_fields(Section::Additional, (Type::TSIG, Class::ANY, 0), len);
        builder.put(self.algorithm);
        builder.put(&before_mac);
        builder.put(mac);
        builder.put(&after_mac);
        if !variables.other.is_empty() {
            builder.put(variables.other);
        }
    }
}

/// The signed fields that change from message to message.
#[derive(Clone, Copy)]
pub struct TsigVariables<'a> {
    pub time: Timestamp,
    pub fudge: u16,
    pub error: Rcode,
    pub other: &'a [u8],
}

impl TsigVariables<'_> {
    pub(super) fn new(time: Timestamp, fudge: u16) -> Self {
        Self { time, fudge, error: Rcode::NOERROR, other: &[] }
    }

    /// The Time Signed and Fudge fields in wire form.
    pub(super) fn timers(self) -> [u8; 8] {
        (self.time.0 << 16 | u64::from(self.fudge)).to_be_bytes()
    }

    /// The Error and Other Len fields in wire form.
    pub(super) fn status(self) -> [u8; 4] {
        (u32::from(self.error.0) << 16 | self.other.len() as u32).to_be_bytes()
    }
}

/// Puts two fields together, which is cheaper than writing or hashing each by itself.
pub(super) fn join<const A: usize, const B: usize, const N: usize>(
    first: [u8; A],
    second: [u8; B],
) -> [u8; N] {
    const { assert!(A + B == N) };
    std::array::from_fn(|index| if index < A { first[index] } else { second[index - A] })
}
