//! The twelve octets that open every message.

use std::ops::BitOr;

use super::{Error, Opcode, Rcode};

/// A message's ID, flags and section counts (RFC 1035 section 4.1.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    pub id: u16,
    pub flags: Flags,
    pub questions: u16,
    /// Record counts, indexed by [`Section`].
    pub records: [u16; 3],
}

impl Header {
    pub const LEN: usize = 12;

    /// The header of a message that has no content yet.
    pub fn new(id: u16, flags: Flags) -> Self {
        Self { id, flags, ..Self::default() }
    }

    pub fn read(bytes: &[u8]) -> Result<Self, Error> {
        let words = bytes.as_chunks().0.first_chunk().ok_or(Error::Short)?;
        let [id, flags, questions, records @ ..]: [u16; 6] = words.map(u16::from_be_bytes);
        Ok(Self { id, flags: Flags(flags), questions, records })
    }

    pub fn to_bytes(self) -> [u8; Self::LEN] {
        let [answers, authorities, additionals] = self.records;
        let fields = [self.id, self.flags.0, self.questions, answers, authorities, additionals];
        let mut bytes = [0; Self::LEN];
        bytes.copy_from_slice(fields.map(u16::to_be_bytes).as_flattened());
        bytes
    }

    pub fn count(self, section: Section) -> u16 {
        self.records[section as usize]
    }
}

/// The section that a record is in. UPDATE calls the first two "prerequisite" and "update".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Section {
    Answer,
    Authority,
    Additional,
}

/// The header's second word: flag bits, opcode and result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags(pub u16);

impl Flags {
    pub const NONE: Self = Self(0);
    pub const QR: Self = Self(0x8000);
    pub const AA: Self = Self(0x0400);
    pub const TC: Self = Self(0x0200);
    pub const RD: Self = Self(0x0100);
    pub const RA: Self = Self(0x0080);
    pub const AD: Self = Self(0x0020);
    pub const CD: Self = Self(0x0010);
    const OPCODE: Self = Self(0x7800);
    const RCODE: Self = Self(0x000f);

    pub fn has(self, flag: Self) -> bool {
        self.0 & flag.0 != 0
    }

    pub fn only(self, flags: Self) -> Self {
        Self(self.0 & flags.0)
    }

    pub fn without(self, flags: Self) -> Self {
        Self(self.0 & !flags.0)
    }

    pub fn opcode(self) -> Opcode {
        Opcode((self.only(Self::OPCODE).0 >> 11) as u8)
    }

    pub fn rcode(self) -> Rcode {
        Rcode(self.only(Self::RCODE).0)
    }

    pub fn with_rcode(self, rcode: Rcode) -> Self {
        self.without(Self::RCODE) | Self(rcode.0).only(Self::RCODE)
    }

    /// Returns the flags for a reply, given that `self` holds the flags of the request.
    pub fn reply(self, rcode: Rcode) -> Self {
        let copied = match self.opcode() {
            Opcode::QUERY => Self::RD | Self::CD,
            _ => Self::OPCODE,
        };
        (self.only(copied) | Self::QR).with_rcode(rcode)
    }
}

impl From<Opcode> for Flags {
    fn from(opcode: Opcode) -> Self {
        Self(u16::from(opcode.0) << 11).only(Self::OPCODE)
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
