//! Reading text files in whatever encoding an editor saved them, and reporting their errors.
//!
//! Start at [`read`] for the files, and at [`Diagnostics`] for the errors.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::{Path, PathBuf};
use std::{fmt, mem};

use zeroize::Zeroizing;

use crate::util::files::{self, FileSnapshot};

/// The size limit, in octets, for a file with a token, a password, a single key or certificates. A
/// bundle of every CA fits.
pub const SMALL_FILE: u64 = 4 << 20;

/// Reads at most `limit` octets of UTF-8 or UTF-16, with or without a byte-order mark, and returns
/// them with Unix line ends.
///
/// Every format that the proxy reads is ASCII outside its comments, so octets of a legacy code page
/// become U+FFFD: harmless in a comment, and an error anywhere else.
pub fn read(path: &Path, limit: u64) -> io::Result<Zeroizing<String>> {
    let file = File::open(path).map_err(|error| files::explain_denial(path, error))?;
    let mut bytes = files::read_whole(&file, || read_bytes(&file, limit))?;
    // Plain ASCII is taken as it is, so that a large file is in memory only once.
    let is_plain = bytes
        .iter()
        .fold(true, |is_plain, octet| is_plain & matches!(octet, b' '..=b'~' | b'\t' | b'\n'));
    let text = if is_plain {
        Zeroizing::new(String::from_utf8(mem::take(&mut *bytes)).unwrap_or_default())
    } else {
        decode(&bytes)
    };
    if text.contains('\0') {
        return Err(io::Error::other("the file is not UTF-8 or UTF-16 text"));
    }
    Ok(text)
}

/// Reads at most `limit` octets.
pub fn read_bytes(mut file: &File, limit: u64) -> io::Result<Zeroizing<Vec<u8>>> {
    let too_large =
        || io::Error::other(format!("the file is over the limit of {} KiB", limit >> 10));
    let meta = file.metadata()?;
    if meta.len() > limit {
        return Err(too_large());
    }
    if meta.is_file() {
        file.rewind()?;
    }
    let mut bytes = Zeroizing::new(Vec::new());
    bytes.try_reserve_exact(meta.len() as usize + 1)?;
    // A pipe or a device has no size to ask for.
    if file.take(limit + 1).read_to_end(&mut bytes)? as u64 > limit {
        return Err(too_large());
    }
    Ok(bytes)
}

fn decode(bytes: &[u8]) -> Zeroizing<String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units = bytes.as_chunks().0.iter().copied().map(unit);
        char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    };
    let raw: Zeroizing<String> = Zeroizing::new(match bytes {
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    });
    let mut text = Zeroizing::new(String::with_capacity(raw.len()));
    let mut chars = raw.chars().peekable();
    while let Some(c) = chars.next() {
        match c {
            // Files joined with `cat` have byte-order marks in the middle, and DOS ends a file with
            // ^Z.
            '\u{feff}' | '\u{1a}' => {}
            '\r' if chars.peek() == Some(&'\n') => {}
            '\r' => text.push('\n'),
            '\u{a0}' => text.push(' '),
            _ => text.push(c),
        }
    }
    text
}

/// The error for a list that some would read as "nothing" and others as "anything".
pub const EMPTY_LIST: &str = "the list is empty; fill it or leave it out";

/// Parses the name of one of an enum's variants. The error lists them all.
pub fn one_of<T: std::str::FromStr + strum::VariantNames>(text: &str) -> Result<T, String> {
    text.parse().map_err(|_| format!("expected one of {}", T::VARIANTS.join(", ")))
}

/// Where a setting or a key was written, for use in an error message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    File(PathBuf),
    Line(PathBuf, usize),
    /// A flag, an environment variable or a setting left at its default.
    Named(String),
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(f),
            Self::Line(path, line) => write!(f, "{}:{line}", path.display()),
            Self::Named(name) => name.fmt(f),
        }
    }
}

/// What is wrong with a set of files, gathered so that one run reports all of it.
#[derive(Debug, Default, thiserror::Error)]
#[error("{}", errors.join("\nerror: "))]
pub struct Diagnostics {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
    /// The files that were read or could not be read, for noticing when they change.
    pub files: FileSnapshot,
}

impl Diagnostics {
    /// How many errors, and how many warnings, are kept. A file that is wrong throughout must not
    /// flood the terminal.
    pub const LIMIT: usize = 100;

    pub fn error(&mut self, place: &Place, what: impl fmt::Display) {
        Self::add(&mut self.errors, place, what);
    }

    pub fn warn(&mut self, place: &Place, what: impl fmt::Display) {
        Self::add(&mut self.warnings, place, what);
    }

    fn add(list: &mut Vec<String>, place: &Place, what: impl fmt::Display) {
        match list.len() {
            ..Self::LIMIT => list.push(format!("{place}: {what}")),
            Self::LIMIT => list.push("and more, not shown".into()),
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_reads_alike() {
        let utf16 =
            |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
        let variants: [Vec<u8>; 6] = [
            "\u{feff}a\r\nb".into(),
            "a\rb".into(),
            utf16("\u{feff}a\r\nb", u16::to_le_bytes),
            utf16("\u{feff}a\nb", u16::to_be_bytes),
            utf16("a\nb", u16::to_le_bytes),
            utf16("a\nb", u16::to_be_bytes),
        ];
        for bytes in variants {
            assert_eq!(*decode(&bytes), "a\nb", "{bytes:?}");
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        let error = read(Path::new("/dev/zero"), 4096).unwrap_err();
        assert_eq!(error.to_string(), "the file is over the limit of 4 KiB");
    }
}
