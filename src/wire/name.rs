//! Domain names, in wire form and as text. Start at [`Name`].

use std::fmt::{self, Write};
use std::hash::{Hash, Hasher};
use std::str::FromStr;
use std::sync::LazyLock;
use std::{iter, mem};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Error;
use super::name_octets::NameOctets;

/// An absolute name in uncompressed wire form. It keeps its spelling and compares without case.
///
/// Length octets stay below `b'A'`, so folding the case of the whole encoding is safe.
#[derive(Clone)]
pub struct Name(NameOctets);

impl Name {
    pub const MAX_LEN: usize = 255;

    pub fn root() -> Self {
        Self(NameOctets::new(&[]))
    }

    /// The root, for where a name is borrowed.
    pub fn root_ref() -> &'static Self {
        static ROOT: LazyLock<Name> = LazyLock::new(Name::root);
        &ROOT
    }

    /// Makes a name from `labels`, which must be well formed and lack the root label.
    pub(super) fn from_labels(labels: &[u8]) -> Result<Self, Error> {
        if labels.len() < Self::MAX_LEN {
            Ok(Self(NameOctets::new(labels)))
        } else {
            Err(Error::BadName)
        }
    }

    /// Makes a name from the first `len` octets of `bytes`, which must be a well-formed name with
    /// its root label.
    #[inline(always)]
    pub(super) fn from_prefix(bytes: &[u8], len: usize) -> Result<Self, Error> {
        match NameOctets::from_prefix(bytes, len) {
            Some(octets) => Ok(Self(octets)),
            None => Self::from_labels(&bytes[..len - 1]),
        }
    }

    pub(super) fn append_labels(&mut self, labels: &[u8]) -> Result<(), Error> {
        if self.0.len() + labels.len() > Self::MAX_LEN {
            return Err(Error::BadName);
        }
        self.0.append(labels);
        Ok(())
    }

    pub fn as_wire(&self) -> &[u8] {
        &self.0
    }

    /// Returns this name's labels followed by those of `suffix`, unless the result is too long.
    pub fn under(&self, suffix: &Self) -> Option<Self> {
        let mut name = self.clone();
        name.append_labels(&suffix.0[..suffix.0.len() - 1]).ok().map(|()| name)
    }

    /// Cuts off the first `count` labels, and returns them and the rest.
    pub fn split(&self, count: usize) -> (Self, Self) {
        let rest = self.suffixes().nth(count).unwrap_or(&[0]);
        (Self(NameOctets::new(&self.0[..self.0.len() - rest.len()])), Self::from_trusted_wire(rest))
    }

    /// Makes a name from `wire`, which must be well formed and end with the root label.
    pub fn from_trusted_wire(wire: &[u8]) -> Self {
        Self(NameOctets::new(&wire[..wire.len() - 1]))
    }

    pub fn is_root(&self) -> bool {
        self.0.len() == 1
    }

    pub fn to_lowercase(&self) -> Self {
        let mut name = self.clone();
        name.0.fold_case();
        name
    }

    pub fn parent(&self) -> Option<Self> {
        self.suffixes().nth(1).map(Self::from_trusted_wire)
    }

    /// Whether this is `ancestor` or a name below it.
    pub fn is_within(&self, ancestor: &Self) -> bool {
        self.suffixes().any(|suffix| suffix.eq_ignore_ascii_case(&ancestor.0))
    }

    /// The encodings of this name and of each ancestor, down to the root.
    fn suffixes(&self) -> impl Iterator<Item = &[u8]> {
        iter::successors(Some(&self.0[..]), |wire| match wire[0] {
            0 => None,
            len => Some(&wire[1 + usize::from(len)..]),
        })
    }

    pub fn labels(&self) -> impl Iterator<Item = &[u8]> {
        let labels = self.suffixes().map(|wire| &wire[1..=wire[0].into()]);
        labels.take_while(|label| !label.is_empty())
    }
}

impl PartialEq for Name {
    fn eq(&self, other: &Self) -> bool {
        self.as_wire() == other.as_wire() || self.0.eq_ignore_ascii_case(&other.0)
    }
}

impl Eq for Name {}

/// An order for sorted collections. It is not the canonical order of DNSSEC.
impl Ord for Name {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        let fold = u8::to_ascii_lowercase;
        self.0.iter().map(fold).cmp(other.0.iter().map(fold))
    }
}

impl PartialOrd for Name {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Name {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(&self.to_lowercase().0);
    }
}

/// Prints without the final dot, which `{:#}` adds. Any octet that could mean something to a terminal,
/// a log parser or a key file becomes `\DDD`, so the text is safe wherever it goes.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_root() {
            return f.write_char('.');
        }
        for (index, label) in self.labels().enumerate() {
            if index > 0 {
                f.write_char('.')?;
            }
            for &octet in label {
                if octet.is_ascii_alphanumeric() || b"-_*/+".contains(&octet) {
                    f.write_char(octet.into())?;
                } else {
                    write!(f, "\\{octet:03}")?;
                }
            }
        }
        if f.alternate() {
            f.write_char('.')?;
        }
        Ok(())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// Reads zone-file syntax (RFC 1035 section 5.1), with or without the final dot.
impl FromStr for Name {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut name = Self::root();
        if text == "." {
            return Ok(name);
        }
        let mut octets = text.bytes();
        let mut label = Vec::new();
        while let Some(octet) = octets.next() {
            match octet {
                b'.' => append_label(&mut name, &mem::take(&mut label))?,
                b'\\' => label.push(unescape(&mut octets).ok_or("the name has a broken escape")?),
                b'!'..=b'~' => label.push(octet),
                _ => return Err("the name has a space or a character outside printable ASCII"),
            }
        }
        if !label.is_empty() || name.is_root() {
            append_label(&mut name, &label)?;
        }
        Ok(name)
    }
}

fn append_label(name: &mut Name, label: &[u8]) -> Result<(), &'static str> {
    match label.len() {
        0 => Err("the name has an empty label"),
        len @ 1..=63 => name
            .append_labels(&[&[len as u8], label].concat())
            .map_err(|_| "the name is over 255 octets"),
        _ => Err("the name has a label over 63 octets"),
    }
}

/// Reads what follows a backslash: one character, or three decimal digits.
fn unescape(octets: &mut impl Iterator<Item = u8>) -> Option<u8> {
    let first = octets.next()?;
    if !first.is_ascii_digit() {
        return Some(first);
    }
    let digits = [first, octets.next()?, octets.next()?];
    str::from_utf8(&digits).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::name;

    #[test]
    fn case_and_the_final_dot_do_not_matter() {
        assert_eq!(name("Key.Example."), name("key.example"));
        assert_eq!(name("Key.Example.").to_string(), "Key.Example");
    }

    #[test]
    fn ancestry_stops_at_label_boundaries() {
        assert!(name("a.apps.test").is_within(&name("APPS.test")));
        assert!(name("apps.test").is_within(&Name::root()));
        assert!(!name("myapps.test").is_within(&name("apps.test")));
        assert!(!name(r"a\004apps.test").is_within(&name("apps.test")));
        assert!(!name("test").is_within(&name("apps.test")));
    }

    #[test]
    fn hostile_octets_print_as_digits_and_read_back() {
        let hostile = Name::from_labels(b"\x06a.\n\"\x1b\xff").unwrap();
        assert_eq!(hostile.to_string(), r"a\046\010\034\027\255");
        assert_eq!(name(&hostile.to_string()), hostile);
    }

    #[test]
    fn refuses_what_is_not_a_name() {
        let long_label = "a".repeat(64);
        let long_name = "a.".repeat(128);
        for text in ["", "a..b", ".a", "a b", "é", r"a\", r"\256", &long_label, &long_name] {
            assert!(text.parse::<Name>().is_err(), "{text}");
        }
    }
}
