//! Finding the parts of a borrowed message.
//!
//! Start at [`Message::scan`].

use std::fmt;

use super::edns::{Edns, KEEPALIVE, PADDING, is_hop_option, options};
use super::{Class, Error, Header, Name, Opcode, Reader, Record, Section, Type};

/// A message whose records have all been located.
pub struct Message<'a> {
    pub head: Head,
    pub opt: Option<Record<'a>>,
    /// The TSIG or SIG(0) record, which the scan has checked to be the last thing in the message.
    pub signature: Option<Record<'a>>,
    bytes: &'a [u8],
    /// The offset at which the last record before the signature ends.
    body_end: usize,
}

impl<'a> Message<'a> {
    /// Locates every record of `bytes`, and checks where the OPT record and the signature stand.
    pub fn scan(bytes: &'a [u8]) -> Result<Self, Error> {
        Self::scan_after(Head::read(bytes)?, bytes)
    }

    /// Finishes the scan of `bytes`, which `head` was read from.
    pub fn scan_after(head: Head, bytes: &'a [u8]) -> Result<Self, Error> {
        let mut opt = None;
        let mut signature = None;
        let mut body_end = head.end;
        for record in head.records(bytes) {
            let record = record?;
            let additional = record.section == Section::Additional;
            if signature.is_some() || (record.is_signature() && !additional) {
                return Err(Error::MisplacedSignature);
            }
            if record.is_signature() {
                signature = Some(record);
                continue;
            }
            if record.rtype == Type::OPT {
                let at_root = record.as_bytes()[0] == 0;
                if !additional || !at_root || opt.replace(record).is_some() {
                    return Err(Error::BadRecord(Type::OPT));
                }
            }
            body_end = record.end();
        }
        if signature.is_some_and(|signature| signature.end() != bytes.len()) {
            return Err(Error::AfterSignature);
        }
        Ok(Self { head, opt, signature, bytes, body_end })
    }

    pub fn header(&self) -> Header {
        self.head.header
    }

    pub fn as_bytes(&self) -> &'a [u8] {
        self.bytes
    }

    /// The header as it was before the signature was added.
    pub fn unsigned_header(&self) -> Header {
        let mut header = self.header();
        header.records[Section::Additional as usize] -= u16::from(self.signature.is_some());
        header
    }

    /// The octets between the header and the signature.
    pub fn body(&self) -> &'a [u8] {
        &self.bytes[Header::LEN..self.body_end]
    }

    /// The octets of the question section.
    pub fn questions(&self) -> &'a [u8] {
        &self.bytes[Header::LEN..self.head.end]
    }

    /// Every record but the signature.
    pub fn records(&self) -> impl Iterator<Item = Record<'a>> + use<'a> {
        self.head.records(&self.bytes[..self.body_end]).map_while(Result::ok)
    }

    pub fn section(&self, section: Section) -> impl Iterator<Item = Record<'a>> + use<'a> {
        self.records().filter(move |record| record.section == section)
    }

    pub fn edns(&self) -> Option<Edns> {
        self.opt.map(|opt| Edns {
            udp_size: opt.class.0,
            version: (opt.ttl >> 16) as u8,
            dnssec_ok: opt.ttl & Edns::DO != 0,
        })
    }

    pub fn has_padding_option(&self) -> bool {
        options(self.opt).any(|(code, _)| code == Some(PADDING))
    }

    pub fn has_keepalive_option(&self) -> bool {
        options(self.opt).any(|(code, _)| code == Some(KEEPALIVE))
    }

    pub fn has_hop_options(&self) -> bool {
        options(self.opt).any(|(code, _)| is_hop_option(code))
    }

    /// The EDNS options that are not hop-by-hop, each with its code and length.
    pub(super) fn end_to_end_options(&self) -> impl Iterator<Item = &[u8]> {
        options(self.opt).filter(|&(code, _)| !is_hop_option(code)).map(|(_, option)| option)
    }
}

/// A message's header and question, which are enough to match a reply or to answer a damaged
/// request.
#[derive(Clone, Default)]
pub struct Head {
    pub header: Header,
    /// The first question, which UPDATE calls the zone.
    pub question: Option<Question>,
    /// The offset at which the question section ends.
    end: usize,
}

impl Head {
    pub fn read(bytes: &[u8]) -> Result<Self, Error> {
        let header = Header::read(bytes)?;
        let mut reader = Reader::at(bytes, Header::LEN);
        let mut question = None;
        if header.questions > 0 {
            let name = reader.name()?;
            let qtype = Type(reader.u16()?);
            question = Some(Question { name, qtype, class: Class(reader.u16()?) });
        }
        for _ in 1..header.questions {
            reader.skip_name()?;
            reader.take(4)?;
        }
        Ok(Self { header, question, end: reader.position() })
    }

    /// Refuses an UPDATE or NOTIFY whose zone has class ANY or NONE, on which servers have crashed.
    pub fn check_zone_class(&self) -> Result<(), Error> {
        let class = self.question.as_ref().map(|question| question.class);
        match (self.header.flags.opcode(), class) {
            (Opcode::UPDATE | Opcode::NOTIFY, Some(Class::ANY | Class::NONE)) => {
                Err(Error::MetaClass)
            }
            _ => Ok(()),
        }
    }

    fn records<'a>(
        &self,
        bytes: &'a [u8],
    ) -> impl Iterator<Item = Result<Record<'a>, Error>> + use<'a> {
        let [answers, authority, additional] = self.header.records.map(u32::from);
        let mut position = self.end;
        (0..answers + authority + additional).map(
            #[inline(always)]
            move |index| {
                let section = if index < answers {
                    Section::Answer
                } else if index < answers + authority {
                    Section::Authority
                } else {
                    Section::Additional
                };
                Record::read(bytes, position, section).inspect(|record| position = record.end())
            },
        )
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Question {
    pub name: Name,
    pub qtype: Type,
    pub class: Class,
}

impl Question {
    pub fn new(name: Name, qtype: Type) -> Self {
        Self { name, qtype, class: Class::IN }
    }
}

impl fmt::Display for Question {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.name, self.qtype)
    }
}
