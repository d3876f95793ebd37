//! The TKEY record (RFC 2930 section 2).

use super::{Class, Message, MessageBuilder, Name, Rcode, Record, Section, Type};
use crate::util::time::{Serial, Timestamp};

/// The owner name and data of a TKEY record.
#[derive(Clone, Debug, PartialEq)]
pub struct Tkey {
    /// The key's name, which is the record's owner.
    pub name: Name,
    pub algorithm: Name,
    pub inception: Serial,
    pub expiration: Serial,
    pub mode: Mode,
    pub error: Rcode,
    /// The Key Data field. Depending on the mode, it is a nonce, an encrypted secret or a GSS
    /// token.
    pub data: Vec<u8>,
    /// The Other Data field.
    pub other: Vec<u8>,
}

impl Tkey {
    /// A record with these times of inception and expiration, and no error or data.
    pub fn new(mode: Mode, name: Name, algorithm: Name, times: [Timestamp; 2]) -> Self {
        Self {
            name,
            algorithm,
            inception: times[0].serial(),
            expiration: times[1].serial(),
            mode,
            error: Rcode::NOERROR,
            data: Vec::new(),
            other: Vec::new(),
        }
    }

    /// The TKEY of `message` and its section, if it has exactly one and that is well formed.
    pub fn of(message: &Message<'_>) -> Option<(Self, Section)> {
        let mut records = message.records().filter(|record| record.rtype == Type::TKEY);
        let (Some(record), None) = (records.next(), records.next()) else { return None };
        Some((Self::read(&record)?, record.section))
    }

    fn read(record: &Record<'_>) -> Option<Self> {
        let mut rdata = record.rdata();
        let tkey = Self {
            name: record.owner().ok()?,
            algorithm: rdata.plain_name().ok()?,
            inception: Serial(rdata.u32().ok()?),
            expiration: Serial(rdata.u32().ok()?),
            mode: Mode(rdata.u16().ok()?),
            error: Rcode(rdata.u16().ok()?),
            data: rdata.sized().ok()?.to_vec(),
            other: rdata.sized().ok()?.to_vec(),
        };
        (record.ttl == 0 && rdata.rest().is_empty()).then_some(tkey)
    }

    pub fn rdata(&self) -> Vec<u8> {
        [
            self.algorithm.as_wire(),
            &self.inception.0.to_be_bytes(),
            &self.expiration.0.to_be_bytes(),
            &self.mode.0.to_be_bytes(),
            &self.error.0.to_be_bytes(),
            &(self.data.len() as u16).to_be_bytes(),
            &self.data,
            &(self.other.len() as u16).to_be_bytes(),
            &self.other,
        ]
        .concat()
    }

    /// The length of the whole record.
    pub fn len(&self) -> usize {
        self.name.as_wire().len() + Record::FIXED_LEN + self.rdata().len()
    }

    pub fn write(&self, builder: &mut MessageBuilder<'_>, section: Section) {
        builder.record(section, &self.name, (Type::TKEY, Class::ANY, 0), &[&self.rdata()]);
    }
}

/// What a TKEY is for. ECDH and ping are from draft-rfc2930bis-tkey-02.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode(pub u16);

impl Mode {
    pub const SERVER_ASSIGNED: Self = Self(1);
    pub const DH: Self = Self(2);
    pub const GSS: Self = Self(3);
    pub const RESOLVER_ASSIGNED: Self = Self(4);
    pub const DELETE: Self = Self(5);
    pub const ECDH: Self = Self(6);
    pub const PING: Self = Self(8);

    /// The mode's name in settings, logs and metrics.
    pub fn label(self) -> &'static str {
        match self {
            Self::SERVER_ASSIGNED => "server-assigned",
            Self::DH => "dh",
            Self::GSS => "gss",
            Self::RESOLVER_ASSIGNED => "resolver-assigned",
            Self::DELETE => "delete",
            Self::ECDH => "ecdh",
            Self::PING => "ping",
            _ => "other",
        }
    }
}
