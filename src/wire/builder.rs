//! Writing messages straight into the buffer that a socket will send from.
//!
//! Start at [`Frames::builder`], which returns a [`MessageBuilder`].

use std::iter;

use super::{
    Class, Edns, Error, Header, MAX_MESSAGE, Message, Name, Question, Reader, Record, Section, Type,
};

/// Messages end to end, each after its 16-bit length: a TCP stream, or a batch of datagrams.
#[derive(Clone, Default)]
pub struct Frames {
    bytes: Vec<u8>,
    count: usize,
}

impl Frames {
    /// A copy of `message` without any signature, in which `ours` takes the place of the hop-by-hop options.
    pub fn with_hop_options(message: &Message<'_>, ours: &[u8]) -> Result<Self, Error> {
        let mut copy = Self::default();
        let mut builder = copy.builder(Header::new(message.header().id, message.header().flags));
        builder.copy_filtered(message, |record| record.rtype != Type::OPT)?;
        if let Some(opt) = message.opt {
            let rdata: Vec<_> = iter::once(ours).chain(message.end_to_end_options()).collect();
            let kind = (Type::OPT, opt.class, opt.ttl);
            builder.record(Section::Additional, &Name::root(), kind, &rdata);
        }
        builder.commit();
        Ok(copy)
    }

    /// Makes a stream that opens with the octets that `preface` writes, which are not a message.
    /// Only [`Self::as_stream`] can read such a stream.
    pub fn with_preface(preface: impl FnOnce(&mut Vec<u8>)) -> Self {
        let mut frames = Self::default();
        preface(&mut frames.bytes);
        frames
    }

    /// Starts a message, which is discarded unless it is [committed](MessageBuilder::commit).
    pub fn builder(&mut self, header: Header) -> MessageBuilder<'_> {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(&[0; PREFIX + Header::LEN]);
        MessageBuilder { header, frames: self, start }
    }

    /// Adds a copy of a whole `message`, with `header` in place of its own.
    pub fn copy(&mut self, header: Header, message: &[u8]) {
        let mut builder = self.builder(header);
        builder.put(&message[Header::LEN..]);
        builder.commit();
    }

    pub fn append(&mut self, other: &Self) {
        self.bytes.extend_from_slice(&other.bytes);
        self.count += other.count;
    }

    pub fn iter(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let mut reader = Reader::new(&self.bytes);
        iter::from_fn(move || reader.sized().ok())
    }

    /// The first message, or an empty slice if there is none.
    pub fn first(&self) -> &[u8] {
        self.iter().next().unwrap_or_default()
    }

    /// All messages end to end, without their length prefixes.
    pub fn concat(&self) -> Vec<u8> {
        self.iter().fold(Vec::new(), |mut all, message| {
            all.extend_from_slice(message);
            all
        })
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// All messages with their length prefixes, as TCP carries them.
    pub fn as_stream(&self) -> &[u8] {
        &self.bytes
    }

    /// Empties the buffer, keeping at most `capacity` octets of it for reuse.
    pub fn reset(&mut self, capacity: usize) {
        self.bytes.clear();
        self.bytes.shrink_to(capacity);
        self.count = 0;
    }
}

/// The size of the length prefix before each message.
const PREFIX: usize = 2;
/// The first offset that a compression pointer cannot reach.
const MAX_POINTER: u16 = 0x4000;

/// A message that is being written. The caller must add its sections in order.
pub struct MessageBuilder<'a> {
    /// The header, which can change until [`Self::commit`] writes it out.
    pub header: Header,
    frames: &'a mut Frames,
    /// The offset of this message's length prefix in `frames`.
    start: usize,
}

impl MessageBuilder<'_> {
    /// The length of the message so far, with its header and without the length prefix.
    pub fn len(&self) -> usize {
        self.frames.bytes.len() - self.start - PREFIX
    }

    /// The octets written so far after the header.
    pub fn body(&self) -> &[u8] {
        &self.frames.bytes[self.start + PREFIX + Header::LEN..]
    }

    /// Appends octets that the header already counts.
    pub fn put(&mut self, bytes: &[u8]) {
        self.frames.bytes.extend_from_slice(bytes);
    }

    pub fn question(&mut self, question: &Question) {
        self.put(question.name.as_wire());
        self.put(&question.qtype.0.to_be_bytes());
        self.put(&question.class.0.to_be_bytes());
        self.header.questions += 1;
    }

    /// Appends a record whose data is the concatenation of `rdata`.
    pub fn record(
        &mut self,
        section: Section,
        owner: &Name,
        kind: (Type, Class, u32),
        rdata: &[&[u8]],
    ) {
        self.put(owner.as_wire());
        self.fixed_fields(section, kind, rdata.iter().map(|part| part.len()).sum());
        rdata.iter().for_each(|part| self.put(part));
    }

    /// Appends a record without data for each of `types`. Their owner is spelled out only once.
    pub fn empty_records(&mut self, section: Section, owner: &Name, class: Class, types: &[Type]) {
        let offset = u16::try_from(self.len()).ok().filter(|&offset| offset < MAX_POINTER);
        for (index, &rtype) in types.iter().enumerate() {
            match offset {
                Some(offset) if index > 0 => self.put(&(0xc000 | offset).to_be_bytes()),
                _ => self.put(owner.as_wire()),
            }
            self.fixed_fields(section, (rtype, class, 0), 0);
        }
    }

    /// Appends the fields of a record that stand between its owner and `len` octets of data, and
    /// counts the record in the header.
    pub fn fixed_fields(&mut self, section: Section, kind: (Type, Class, u32), len: usize) {
        let (rtype, class, ttl) = kind;
        // Longer data makes the message too long, and then it is never committed.
        let fields = [rtype.0, class.0, (ttl >> 16) as u16, ttl as u16, len as u16];
        self.put(fields.map(u16::to_be_bytes).as_flattened());
        let count = &mut self.header.records[section as usize];
        *count = count.saturating_add(1);
    }

    /// Appends the proxy's OPT record, in answer to one that said `theirs`.
    pub fn opt(&mut self, theirs: Edns, options: &[u8]) {
        self.opt_with_rcode(theirs, 0, options);
    }

    /// Appends the OPT record that makes a reply with NOERROR in its header a BADVERS (RFC 6891
    /// section 6.1.3).
    pub fn bad_version_opt(&mut self, theirs: Edns) {
        self.opt_with_rcode(theirs, 1, &[]);
    }

    fn opt_with_rcode(&mut self, theirs: Edns, upper_rcode: u32, options: &[u8]) {
        let flags = if theirs.dnssec_ok { Edns::DO } else { 0 };
        let kind = (Type::OPT, Class(Edns::OWN_UDP_SIZE), upper_rcode << 24 | flags);
        self.record(Section::Additional, &Name::root(), kind, &[options]);
    }

    /// Appends a record of another message, free of pointers into that message.
    pub fn copy_record(&mut self, record: &Record<'_>) -> Result<(), Error> {
        let kind = (record.rtype, record.class, record.ttl);
        self.record(record.section, &record.owner()?, kind, &[&record.expanded_rdata()?]);
        Ok(())
    }

    /// Fills an empty message with the questions of `message` and the records that `keep` picks.
    ///
    /// Octets stay as they were up to the first record left out. Later pointers could lead into the
    /// gap, so later records are written out in full.
    pub fn copy_filtered(
        &mut self,
        message: &Message<'_>,
        mut keep: impl FnMut(&Record<'_>) -> bool,
    ) -> Result<(), Error> {
        self.header.questions = message.header().questions;
        self.put(message.questions());
        let mut intact = true;
        for record in message.records() {
            if !keep(&record) {
                intact = false;
            } else if intact {
                self.put(record.as_bytes());
                self.header.records[record.section as usize] += 1;
            } else {
                self.copy_record(&record)?;
            }
        }
        Ok(())
    }

    /// Adds the message to its [`Frames`]. A message that is too long for any transport is
    /// discarded instead, so callers that can come near the limit check [`Self::len`] first.
    pub fn commit(mut self) {
        let len = self.len();
        if len > MAX_MESSAGE {
            return;
        }
        let frame = &mut self.frames.bytes[self.start..];
        frame[..PREFIX].copy_from_slice(&(len as u16).to_be_bytes());
        frame[PREFIX..][..Header::LEN].copy_from_slice(&self.header.to_bytes());
        self.frames.count += 1;
        self.start = self.frames.bytes.len();
    }
}

impl Drop for MessageBuilder<'_> {
    fn drop(&mut self) {
        self.frames.bytes.truncate(self.start);
    }
}
