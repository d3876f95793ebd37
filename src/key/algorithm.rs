//! HMAC algorithms and their names.
//!
//! Start at [`Algorithm`].

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use strum::VariantArray;

use crate::wire::Name;

/// A hash, and the shortest MAC that a key accepts.
///
/// `hmac-sha256-128` means two things. To BIND it is `hmac-sha256` on the wire with MACs cut to
/// 128 bits; to RFC 8945 it is a wire name of its own. A key declared so accepts both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Algorithm {
    pub hash: Hash,
    min_mac: u8,
}

impl Algorithm {
    pub const DEFAULT: Self = Self::full(Hash::Sha256);

    /// The algorithm that accepts only untruncated MACs of `hash`.
    pub const fn full(hash: Hash) -> Self {
        Self { hash, min_mac: hash.len() as u8 }
    }

    pub fn from_wire(name: &Name) -> Option<Self> {
        let is = |wire: &[u8]| name.as_wire().eq_ignore_ascii_case(wire);
        Hash::VARIANTS.iter().find_map(|&hash| match hash.wire_names() {
            (full, _) if is(full) => Some(Self::full(hash)),
            (_, Some(half)) if is(half) => Some(Self { hash, min_mac: hash.len() as u8 / 2 }),
            _ => None,
        })
    }

    /// The algorithm name in requests that the proxy signs. It has no length suffix, so that every
    /// server knows it.
    pub fn wire_name(self) -> Name {
        Name::from_trusted_wire(self.wire_octets())
    }

    /// The octets of [`Self::wire_name`].
    pub(super) fn wire_octets(self) -> &'static [u8] {
        self.hash.wire_names().0
    }

    /// The name that gives both the hash and the shortest MAC, for use in a TKEY record. Not every
    /// algorithm has such a name.
    pub fn exact_wire_name(self) -> Option<Name> {
        let (full, half) = self.hash.wire_names();
        let mut names = [Some(full), half].into_iter().flatten().map(Name::from_trusted_wire);
        names.find(|name| Self::from_wire(name) == Some(self))
    }

    /// Whether a key of this algorithm may be used under `name`.
    pub fn accepts_algorithm_name(self, name: &Name) -> bool {
        let given = name.as_wire();
        let own = self.hash.wire_names().0;
        given == own || given.eq_ignore_ascii_case(own) || Self::from_wire(name) == Some(self)
    }

    /// The length in octets of the shortest MAC that is accepted.
    pub fn min_mac(self) -> usize {
        self.min_mac.into()
    }
}

/// The algorithms that keys may have, wherever the keys come from.
#[derive(Clone, Copy, Debug, Default)]
pub struct AllowedAlgorithms {
    /// The value of `keys.allow_md5`. Every other algorithm is always allowed.
    pub md5: bool,
}

impl AllowedAlgorithms {
    pub const ALL: Self = Self { md5: true };

    pub fn contains(self, algorithm: Algorithm) -> bool {
        self.md5 || algorithm.hash != Hash::Md5
    }
}

impl fmt::Display for Algorithm {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "hmac-{}", self.hash)?;
        if self.min_mac() != self.hash.len() {
            write!(f, "-{}", self.min_mac() * 8)?;
        }
        Ok(())
    }
}

/// The error never repeats the text, which in a key file could be a misplaced secret.
impl FromStr for Algorithm {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.to_ascii_lowercase();
        let text = text.trim_end_matches('.').trim_end_matches(".sig-alg.reg.int");
        let text = text.strip_prefix("hmac-").unwrap_or_default();
        let (hash, bits) =
            text.split_once('-').map_or((text, None), |(hash, bits)| (hash, Some(bits)));
        let hash: Hash = hash.parse().map_err(
            |_| "unknown algorithm; use hmac-sha256, -sha384, -sha512, -sha224, -sha1 or -md5",
        )?;
        let Some(bits) = bits else {
            return Ok(Self::full(hash));
        };
        let legal = hash.mac_lengths();
        match bits.parse::<usize>() {
            Ok(bits) if bits % 8 == 0 && legal.contains(&(bits / 8)) => {
                Ok(Self { hash, min_mac: (bits / 8) as u8 })
            }
            _ => Err(format!(
                "hmac-{hash} can be cut to a multiple of 8 bits from {} to {}",
                legal.start() * 8,
                legal.end() * 8
            )),
        }
    }
}

/// The hash function of an HMAC algorithm.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString, VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum Hash {
    Sha256,
    Sha512,
    Sha384,
    Sha224,
    Sha1,
    Md5,
}

impl Hash {
    /// The length of the hash's output in octets.
    pub const fn len(self) -> usize {
        match self {
            Self::Md5 => 16,
            Self::Sha1 => 20,
            Self::Sha224 => 28,
            Self::Sha256 => 32,
            Self::Sha384 => 48,
            Self::Sha512 => 64,
        }
    }

    /// The lengths in octets that a MAC may have, truncated or not (RFC 8945 section 5.2.2.1).
    pub fn mac_lengths(self) -> RangeInclusive<usize> {
        (self.len() / 2).max(10)..=self.len()
    }

    /// The algorithm's plain name in wire form, and the name that RFC 8945 section 6 gives to it
    /// with MACs of half the length.
    fn wire_names(self) -> (&'static [u8], Option<&'static [u8]>) {
        match self {
            Self::Md5 => (b"\x08hmac-md5\x07sig-alg\x03reg\x03int\0", None),
            Self::Sha1 => (b"\x09hmac-sha1\0", None),
            Self::Sha224 => (b"\x0bhmac-sha224\0", None),
            Self::Sha256 => (b"\x0bhmac-sha256\0", Some(b"\x0fhmac-sha256-128\0")),
            Self::Sha384 => (b"\x0bhmac-sha384\0", Some(b"\x0fhmac-sha384-192\0")),
            Self::Sha512 => (b"\x0bhmac-sha512\0", Some(b"\x0fhmac-sha512-256\0")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::name;

    #[test]
    fn reads_the_spellings_in_use() {
        for (text, printed) in [
            ("HMAC-SHA256.", "hmac-sha256"),
            ("hmac-sha256-256", "hmac-sha256"),
            ("HMAC-MD5.SIG-ALG.REG.INT", "hmac-md5"),
            ("hmac-sha1-80", "hmac-sha1-80"),
        ] {
            assert_eq!(text.parse::<Algorithm>().unwrap().to_string(), printed);
        }
    }

    #[test]
    fn refuses_a_minimum_that_rfc_8945_forbids() {
        for text in ["hmac-sha1-72", "hmac-sha256-120", "hmac-sha256-129", "hmac-sha256-264"] {
            assert!(text.parse::<Algorithm>().unwrap_err().contains("can be cut"), "{text}");
        }
    }

    #[test]
    fn only_a_halved_key_answers_to_the_halved_name() {
        let halved: Algorithm = "hmac-sha256-128".parse().unwrap();
        assert!(halved.accepts_algorithm_name(&name("hmac-sha256")));
        assert!(halved.accepts_algorithm_name(&name("HMAC-SHA256-128")));
        assert!(!Algorithm::DEFAULT.accepts_algorithm_name(&name("hmac-sha256-128")));
    }
}
