//! DNS messages as the client and the server see them. Start at [`Packet`].
//!
//! hickory reads them. They are put together a record at a time, because tests need exact octets
//! and malformed messages, which hickory would not write.

use std::fmt;
use std::ops::Deref;

use hickory_proto::op::{Message, Query};
use hickory_proto::rr::Name;
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder};

use self::codes::*;

/// The numbers of the IANA registries.
pub mod codes {
    pub const QR: u16 = 0x8000;
    pub const AA: u16 = 0x400;
    pub const TC: u16 = 0x200;
    pub const RD: u16 = 0x100;
    pub const RA: u16 = 0x80;
    pub const AD: u16 = 0x20;
    pub const OPCODE: u16 = 15 << 11;
    pub const NOTIFY: u16 = 4 << 11;
    pub const UPDATE: u16 = 5 << 11;

    pub const NOERROR: u16 = 0;
    pub const FORMERR: u16 = 1;
    pub const SERVFAIL: u16 = 2;
    pub const NXDOMAIN: u16 = 3;
    pub const REFUSED: u16 = 5;
    pub const YXDOMAIN: u16 = 6;
    pub const YXRRSET: u16 = 7;
    pub const NXRRSET: u16 = 8;
    pub const NOTAUTH: u16 = 9;
    pub const BADSIG: u16 = 16;
    pub const BADKEY: u16 = 17;
    pub const BADTIME: u16 = 18;
    pub const BADMODE: u16 = 19;
    pub const BADNAME: u16 = 20;
    pub const BADALG: u16 = 21;
    pub const BADTRUNC: u16 = 22;

    pub const A: u16 = 1;
    pub const NS: u16 = 2;
    pub const CNAME: u16 = 5;
    pub const SOA: u16 = 6;
    pub const NULL: u16 = 10;
    pub const PTR: u16 = 12;
    pub const MX: u16 = 15;
    pub const TXT: u16 = 16;
    pub const SIG: u16 = 24;
    pub const KEY: u16 = 25;
    pub const AAAA: u16 = 28;
    pub const SRV: u16 = 33;
    pub const KX: u16 = 36;
    pub const DNAME: u16 = 39;
    pub const OPT: u16 = 41;
    pub const DS: u16 = 43;
    pub const DHCID: u16 = 49;
    pub const TKEY: u16 = 249;
    pub const TSIG: u16 = 250;
    pub const IXFR: u16 = 251;
    pub const AXFR: u16 = 252;
    pub const PRIVATE: u16 = 65280;

    pub const IN: u16 = 1;
    pub const NONE: u16 = 254;
    /// This is both a class and a type.
    pub const ANY: u16 = 255;

    pub const ANSWER: usize = 1;
    pub const AUTHORITY: usize = 2;
    pub const ADDITIONAL: usize = 3;
}

/// The uncompressed wire form of a name, in the letter case of `text`.
pub fn name(text: &str) -> Vec<u8> {
    uncompressed(&Name::from_ascii(text).unwrap())
}

fn uncompressed(name: &Name) -> Vec<u8> {
    let labels = name.iter().flat_map(|label| [&[label.len() as u8], label].concat());
    labels.chain([0]).collect()
}

/// `data` after its length in two octets.
pub fn sized(data: &[u8]) -> Vec<u8> {
    [&(data.len() as u16).to_be_bytes(), data].concat()
}

/// Reads the fields of a message or of a record's data, and panics if one is missing.
pub struct FieldReader<'a>(BinDecoder<'a>);

impl<'a> FieldReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(BinDecoder::new(bytes))
    }

    /// Reads a name, as text without the final dot.
    pub fn name(&mut self) -> String {
        let text = Name::read(&mut self.0).unwrap().to_ascii();
        text.strip_suffix('.').filter(|rest| !rest.is_empty()).unwrap_or(".").into()
    }

    pub fn u16(&mut self) -> u16 {
        self.0.read_u16().unwrap().unverified()
    }

    pub fn u32(&mut self) -> u32 {
        self.0.read_u32().unwrap().unverified()
    }

    pub fn sized(&mut self) -> Vec<u8> {
        let len = self.u16();
        self.0.read_vec(len.into()).unwrap().unverified()
    }
}

/// A resource record whose owner and data are in wire form, so that they can be anything.
#[derive(Clone, Debug, PartialEq)]
pub struct TestRecord {
    pub owner: Vec<u8>,
    pub rtype: u16,
    pub class: u16,
    pub ttl: u32,
    pub data: Vec<u8>,
}

impl TestRecord {
    pub fn to_bytes(&self) -> Vec<u8> {
        let fixed = [self.rtype.to_be_bytes(), self.class.to_be_bytes()].concat();
        [&self.owner[..], &fixed, &self.ttl.to_be_bytes(), &sized(&self.data)].concat()
    }
}

/// A record of class IN.
pub fn record(owner: &str, rtype: u16, data: &[u8]) -> TestRecord {
    TestRecord { owner: name(owner), rtype, class: IN, ttl: 60, data: data.into() }
}

/// A record of class ANY and TTL 0, as signatures, prerequisites and deletions have.
pub fn meta_record(owner: &str, rtype: u16, data: &[u8]) -> TestRecord {
    TestRecord { class: ANY, ttl: 0, ..record(owner, rtype, data) }
}

pub fn soa(serial: u32) -> TestRecord {
    record("example.test", SOA, &[&[0, 0][..], &serial.to_be_bytes(), &[1; 16]].concat())
}

pub fn opt(udp_size: u16) -> TestRecord {
    TestRecord { class: udp_size, ..meta_record(".", OPT, b"") }
}

/// A message. The methods that add to it append, so they must be called in section order.
#[derive(Clone, PartialEq)]
pub struct Packet(pub Vec<u8>);

impl Packet {
    pub fn new(flags: u16) -> Self {
        Self([&[0x12, 0x34][..], &flags.to_be_bytes(), &[0; 8]].concat())
    }

    pub fn with_id(self, id: u16) -> Self {
        self.set(0, id)
    }

    pub fn with_flags(self, flags: u16) -> Self {
        self.set(2, flags)
    }

    pub fn question(self, qname: &str, qtype: u16, class: u16) -> Self {
        self.add(0, &[&name(qname)[..], &qtype.to_be_bytes(), &class.to_be_bytes()].concat())
    }

    pub fn answers(self, records: &[TestRecord]) -> Self {
        records.iter().fold(self, |packet, record| packet.add(ANSWER, &record.to_bytes()))
    }

    pub fn authority(self, record: TestRecord) -> Self {
        self.add(AUTHORITY, &record.to_bytes())
    }

    pub fn additional(self, record: TestRecord) -> Self {
        self.add(ADDITIONAL, &record.to_bytes())
    }

    /// The same octets without the last `count`.
    pub fn cut(&self, count: usize) -> Self {
        Self(self[..self.len() - count].into())
    }

    /// The same octets with the lowest bit changed in the one that is `from_end` before the end.
    pub fn flipped(mut self, from_end: usize) -> Self {
        let index = self.len() - from_end;
        self.0[index] ^= 1;
        self
    }

    pub fn id(&self) -> u16 {
        self.get(0)
    }

    pub fn flags(&self) -> u16 {
        self.get(2)
    }

    pub fn rcode(&self) -> u16 {
        self.flags() & 15
    }

    pub fn contains(&self, part: &[u8]) -> bool {
        self.windows(part.len()).any(|window| window == part)
    }

    pub fn decode(&self) -> Message {
        Message::from_vec(self).unwrap()
    }

    /// The name and the type of the first question.
    pub fn asked(&self) -> (Vec<u8>, u16) {
        let query = Query::read(&mut BinDecoder::new(self).clone(12)).unwrap();
        (uncompressed(&query.name), query.query_type.into())
    }

    /// The header and the questions alone.
    pub fn head(&self) -> Self {
        let end = self.locate().first().map_or(self.len(), |(_, start, _)| *start);
        Self(self[..end].into()).set(6, 0).set(8, 0).set(10, 0)
    }

    pub fn records(&self) -> Vec<TestRecord> {
        self.locate().into_iter().map(|(.., record)| record).collect()
    }

    pub fn section(&self, wanted: usize) -> Vec<TestRecord> {
        let records = self.locate().into_iter().filter(|(section, ..)| *section == wanted);
        records.map(|(.., record)| record).collect()
    }

    /// Splits off the last record, if it is an additional one of type `rtype`.
    pub fn split_last(&self, rtype: u16) -> Option<(Self, TestRecord)> {
        let (section, start, record) = self.locate().pop()?;
        ((section, record.rtype) == (ADDITIONAL, rtype))
            .then(|| (Self(self[..start].into()).set(10, self.get(10) - 1), record))
    }

    /// Every record, after its section and its offset.
    fn locate(&self) -> Vec<(usize, usize, TestRecord)> {
        let mut reader = FieldReader(BinDecoder::new(self).clone(12));
        Message::read_queries(&mut reader.0, self.get(4).into()).unwrap();
        let mut found = Vec::new();
        for section in [ANSWER, AUTHORITY, ADDITIONAL] {
            for _ in 0..self.get(4 + 2 * section) {
                let start = reader.0.index();
                let owner = uncompressed(&Name::read(&mut reader.0).unwrap());
                let rtype = reader.u16();
                let class = reader.u16();
                let ttl = reader.u32();
                let record = TestRecord { owner, rtype, class, ttl, data: reader.sized() };
                found.push((section, start, record));
            }
        }
        assert!(reader.0.is_empty(), "octets follow the last record");
        found
    }

    fn add(mut self, section: usize, entry: &[u8]) -> Self {
        let count = self.get(4 + 2 * section);
        self.0.extend(entry);
        self.set(4 + 2 * section, count + 1)
    }

    fn get(&self, offset: usize) -> u16 {
        u16::from_be_bytes([self[offset], self[offset + 1]])
    }

    fn set(mut self, offset: usize, value: u16) -> Self {
        self.0[offset..][..2].copy_from_slice(&value.to_be_bytes());
        self
    }
}

impl Deref for Packet {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.escape_ascii().to_string().fmt(f)
    }
}
