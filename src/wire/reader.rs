//! Reading the fields of a message, compressed names included.
//!
//! Reading a name is always inlined, because returning it through memory costs more than reading it.

use super::{Error, Header, Name};

/// A name has at most 127 labels, so a well-formed name needs no more pointers than that.
const MAX_POINTERS: usize = 127;

/// A cursor over a message that cannot read out of bounds.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    /// The message from its start, where pointers count from, to the end of what may be read.
    bytes: &'a [u8],
    position: usize,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self::at(bytes, 0)
    }

    pub(super) fn at(bytes: &'a [u8], position: usize) -> Self {
        Self { bytes, position }
    }

    pub(super) fn position(&self) -> usize {
        self.position
    }

    /// The octets that have not been read yet.
    pub fn rest(&self) -> &'a [u8] {
        self.bytes.get(self.position..).unwrap_or_default()
    }

    pub fn take(&mut self, len: usize) -> Result<&'a [u8], Error> {
        let taken = self.rest().get(..len).ok_or(Error::Short)?;
        self.position += len;
        Ok(taken)
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Error> {
        self.take(N)?.try_into().map_err(|_| Error::Short)
    }

    pub fn u8(&mut self) -> Result<u8, Error> {
        self.array().map(u8::from_be_bytes)
    }

    pub fn u16(&mut self) -> Result<u16, Error> {
        self.array().map(u16::from_be_bytes)
    }

    pub fn u32(&mut self) -> Result<u32, Error> {
        self.array().map(u32::from_be_bytes)
    }

    /// Reads a field that follows its own 16-bit length.
    pub fn sized(&mut self) -> Result<&'a [u8], Error> {
        let len = self.u16()?;
        self.take(len.into())
    }

    /// Reads a name, following compression pointers.
    ///
    /// What a pointer leads to must lie wholly between the header and that pointer. That rules out
    /// loops, and names that would change when the proxy replaces the ID or the signature.
    #[inline(always)]
    pub fn name(&mut self) -> Result<Name, Error> {
        let rest = self.rest();
        match self.labels()? {
            (labels, None) => Name::from_prefix(rest, labels.len() + 1),
            (labels, pointer) => self.follow(labels, pointer),
        }
    }

    /// Completes a name whose first `labels` and first `pointer` have just been read.
    fn follow(self, labels: &[u8], mut pointer: Option<usize>) -> Result<Name, Error> {
        let mut name = Name::from_labels(labels)?;
        let mut cursor = self;
        for _ in 0..=MAX_POINTERS {
            let Some(target) = pointer else {
                return Ok(name);
            };
            cursor = Self::at(&self.bytes[..cursor.position - 2], target);
            let (labels, next) = cursor.labels().map_err(|_| Error::BadPointer)?;
            name.append_labels(labels)?;
            pointer = next;
        }
        Err(Error::BadPointer)
    }

    /// Reads a name in a field that must not be compressed.
    #[inline(always)]
    pub fn plain_name(&mut self) -> Result<Name, Error> {
        let rest = self.rest();
        match self.labels()? {
            (labels, None) => Name::from_prefix(rest, labels.len() + 1),
            (_, Some(_)) => Err(Error::BadPointer),
        }
    }

    pub fn skip_name(&mut self) -> Result<(), Error> {
        self.labels().map(drop)
    }

    /// Reads labels up to the root, or up to a pointer, whose target is returned.
    #[inline(always)]
    fn labels(&mut self) -> Result<(&'a [u8], Option<usize>), Error> {
        let start = self.position;
        let mut end = self.position;
        let last = loop {
            match *self.bytes.get(end).ok_or(Error::Short)? {
                len @ 1..=63 => end += 1 + usize::from(len),
                last => break last,
            }
        };
        self.position = end + 1;
        let labels = &self.bytes[start..end];
        match last {
            0 => Ok((labels, None)),
            0xc0.. => {
                let target = u16::from_be_bytes([last & 0x3f, self.u8()?]).into();
                if (Header::LEN..start).contains(&target) {
                    Ok((labels, Some(target)))
                } else {
                    Err(Error::BadPointer)
                }
            }
            _ => Err(Error::BadName),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn name_at(offset: usize, body: &[u8]) -> Result<String, Error> {
        let message = [&[0; Header::LEN], body].concat();
        let name = Reader::at(&message, Header::LEN + offset).name()?;
        Ok(name.to_string())
    }

    #[test]
    fn follows_a_chain_of_pointers() {
        assert_eq!(name_at(7, b"\x01c\0\x01B\xc0\x0c\x01a\xc0\x0f").unwrap(), "a.B.c");
    }

    #[test]
    fn what_follows_a_name_never_becomes_part_of_it() {
        let suffix: Name = "Z".parse().unwrap();
        for (len, following) in (1..=63).flat_map(|len| [0, 1, 44, 300].map(|more| (len, more))) {
            let label = [vec![len], vec![b'A'; len.into()]].concat();
            let bytes = [&label[..], b"\0", &vec![b'X'; following]].concat();
            for read in [Reader::name, Reader::plain_name] {
                let mut reader = Reader::new(&bytes);
                let name = read(&mut reader).unwrap();
                assert_eq!(reader.rest().len(), following);
                assert_eq!(name.as_wire(), [&label[..], b"\0"].concat());
                assert_eq!(
                    name.under(&suffix).unwrap().as_wire(),
                    [&label[..], b"\x01Z\0"].concat()
                );
            }
        }
    }

    #[test]
    fn refuses_pointers_that_loop_or_lead_into_the_header() {
        assert_eq!(name_at(0, b"\xc0\x0c"), Err(Error::BadPointer));
        assert_eq!(name_at(0, b"\x01a\xc0\x0c"), Err(Error::BadPointer));
        assert_eq!(name_at(0, b"\xc0\x00"), Err(Error::BadPointer));
        assert_eq!(name_at(2, b"\xc0\x00\xc0\x0c"), Err(Error::BadPointer));
    }

    #[test]
    fn refuses_a_label_that_runs_over_the_pointer_to_it() {
        assert_eq!(name_at(1, b"\x03\xc0\x0cx\0"), Err(Error::BadPointer));
    }

    #[test]
    fn refuses_a_name_that_outgrows_255_octets_through_a_pointer() {
        let half = b"\x01a".repeat(64);
        let body = [&half[..], b"\0", &half, b"\xc0\x0c"].concat();
        assert_eq!(name_at(129, &body), Err(Error::BadName));
    }
}
