//! One resource record, in place in its message.
//!
//! Only the fixed fields are read at once. The owner name and the data are read on demand.

use super::{Class, Error, Name, Reader, Section, Type};
use crate::util::time::Serial;

/// A resource record that borrows its message, so that its compression pointers can be followed.
#[derive(Clone, Copy)]
pub struct Record<'a> {
    pub section: Section,
    pub rtype: Type,
    pub class: Class,
    pub ttl: u32,
    /// The message up to the end of this record.
    message: &'a [u8],
    /// The offset of the owner name in the message.
    start: usize,
    /// The offset of the record's data in the message.
    rdata: usize,
}

impl<'a> Record<'a> {
    /// The length of the type, class, TTL and data length fields together.
    pub const FIXED_LEN: usize = 10;
    /// The length of the fields before the signer's name in SIG and RRSIG data.
    pub const SIG_FIXED_LEN: usize = 18;

    #[inline(always)]
    pub(super) fn read(message: &'a [u8], start: usize, section: Section) -> Result<Self, Error> {
        let mut reader = Reader::at(message, start);
        reader.skip_name()?;
        let fixed = u64::from_be_bytes(reader.array()?);
        let rtype = Type((fixed >> 48) as u16);
        let class = Class((fixed >> 32) as u16);
        let ttl = fixed as u32;
        let len = reader.sized()?.len();
        let end = reader.position();
        Ok(Self { section, rtype, class, ttl, message: &message[..end], start, rdata: end - len })
    }

    /// The offset in the message at which the record starts.
    pub fn start(&self) -> usize {
        self.start
    }

    /// The offset in the message just after the record.
    pub fn end(&self) -> usize {
        self.message.len()
    }

    pub fn as_bytes(&self) -> &'a [u8] {
        &self.message[self.start..]
    }

    #[inline]
    pub fn owner(&self) -> Result<Name, Error> {
        Reader::at(self.message, self.start).name()
    }

    pub fn rdata(&self) -> Reader<'a> {
        Reader::at(self.message, self.rdata)
    }

    /// Whether this is a TSIG or a SIG(0): a signature of the message, not of zone data.
    pub fn is_signature(&self) -> bool {
        self.rtype == Type::TSIG || (self.rtype == Type::SIG && self.rdata().u16() == Ok(0))
    }

    /// The serial number, for an SOA record.
    pub fn serial(&self) -> Result<Serial, Error> {
        let mut rdata = self.rdata();
        rdata.skip_name()?;
        rdata.skip_name()?;
        rdata.u32().map(Serial)
    }

    /// The signer's name, for a SIG or RRSIG record.
    pub fn signer(&self) -> Result<Name, Error> {
        let mut rdata = self.rdata();
        rdata.take(Record::SIG_FIXED_LEN)?;
        rdata.name()
    }

    /// The name that a PTR or SRV record points at.
    pub fn target(&self) -> Option<Name> {
        let mut rdata = self.rdata();
        match self.rtype {
            Type::PTR => rdata.name().ok(),
            Type::SRV => rdata.take(6).and_then(|_| rdata.name()).ok(),
            _ => None,
        }
    }

    /// The data with its names written out, so that it can move to another message.
    ///
    /// RFC 3597 section 4 lists the only types whose data may be compressed; KX and DNAME are
    /// here because old servers compress them anyway.
    pub fn expanded_rdata(&self) -> Result<Vec<u8>, Error> {
        let mut rdata = self.rdata();
        let (prefix, names) = match self.rtype {
            _ if rdata.rest().is_empty() => (0, 0),
            Type::NS | Type::MD | Type::MF | Type::CNAME | Type::MB | Type::MG | Type::MR => (0, 1),
            Type::PTR | Type::NXT | Type::DNAME => (0, 1),
            Type::SOA | Type::MINFO | Type::RP => (0, 2),
            Type::MX | Type::AFSDB | Type::RT | Type::KX => (2, 1),
            Type::PX => (2, 2),
            Type::SRV => (6, 1),
            Type::SIG => (Record::SIG_FIXED_LEN, 1),
            Type::NAPTR => (naptr_prefix(rdata)?, 1),
            _ => (0, 0),
        };
        let mut expanded = rdata.take(prefix)?.to_vec();
        for _ in 0..names {
            expanded.extend_from_slice(rdata.name()?.as_wire());
        }
        expanded.extend_from_slice(rdata.rest());
        Ok(expanded)
    }
}

/// The length of the two numbers and three strings before a NAPTR's replacement name.
fn naptr_prefix(mut rdata: Reader<'_>) -> Result<usize, Error> {
    let start = rdata.position();
    rdata.take(4)?;
    for _ in 0..3 {
        let len = rdata.u8()?;
        rdata.take(len.into())?;
    }
    Ok(rdata.position() - start)
}
