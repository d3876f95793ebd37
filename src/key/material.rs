//! Making and checking MACs, with either an HMAC secret or a GSS context.
//!
//! Start at [`KeyMaterial::sign`] and [`KeyMaterial::verify`].

use std::fmt;
use std::ops::RangeInclusive;

use zeroize::Zeroizing;

use super::mac::{Hmac, Mac};
use super::{Algorithm, Secret, gss, secret};
use crate::wire::Name;

/// The algorithm names of GSS-TSIG: that of RFC 3645, and that of Windows 2000.
const GSS_NAMES: [&[u8]; 2] = [b"\x08gss-tsig\0", b"\x03gss\x09microsoft\x03com\0"];

/// What a key makes its MACs with.
#[derive(Clone, PartialEq)]
pub enum KeyMaterial {
    Hmac(Hmac),
    Gss(gss::SecurityContext),
}

impl KeyMaterial {
    pub fn hmac(algorithm: Algorithm, secret: Secret) -> Self {
        Self::Hmac(Hmac::new(algorithm, secret))
    }

    /// The HMAC algorithm. A GSS context has none.
    pub fn algorithm(&self) -> Option<Algorithm> {
        match self {
            Self::Hmac(hmac) => Some(hmac.algorithm),
            Self::Gss(_) => None,
        }
    }

    /// The algorithm name `gss-tsig`.
    pub fn gss_name() -> Name {
        Name::from_trusted_wire(GSS_NAMES[0])
    }

    pub fn is_gss_name(name: &Name) -> bool {
        GSS_NAMES.iter().any(|known| name.as_wire().eq_ignore_ascii_case(known))
    }

    /// Returns the same algorithm with a new random secret, or `None` for a GSS context.
    pub fn with_new_secret(&self) -> Option<Self> {
        let algorithm = self.algorithm()?;
        Some(Self::hmac(algorithm, Secret::random(algorithm.hash.len())))
    }

    pub fn secret(&self) -> Option<&Secret> {
        match self {
            Self::Hmac(hmac) => Some(&hmac.secret),
            Self::Gss(_) => None,
        }
    }

    /// The secret in base64. It is empty for a GSS context, whose secret never leaves the library.
    pub fn to_base64(&self) -> Zeroizing<String> {
        self.secret().map(Secret::to_base64).unwrap_or_default()
    }

    /// The algorithm name in requests that the proxy signs.
    pub fn wire_name(&self) -> Name {
        Name::from_trusted_wire(self.wire_octets())
    }

    /// The octets of [`Self::wire_name`].
    pub fn wire_octets(&self) -> &'static [u8] {
        match self {
            Self::Hmac(hmac) => hmac.algorithm.wire_octets(),
            Self::Gss(_) => GSS_NAMES[0],
        }
    }

    /// Whether the key may be used under the algorithm name `algorithm`.
    pub fn accepts_algorithm_name(&self, algorithm: &Name) -> bool {
        match self {
            Self::Hmac(hmac) => hmac.algorithm.accepts_algorithm_name(algorithm),
            Self::Gss(_) => Self::is_gss_name(algorithm),
        }
    }

    /// The MAC lengths, in octets, that this key accepts.
    pub fn mac_lengths(&self) -> RangeInclusive<usize> {
        match self {
            Self::Hmac(hmac) => hmac.algorithm.min_mac()..=hmac.algorithm.hash.len(),
            Self::Gss(_) => 1..=gss::SecurityContext::MAX_MIC,
        }
    }

    /// The full MAC of the concatenation of `parts`.
    pub fn sign(&self, parts: &[&[u8]]) -> Mac {
        match self {
            Self::Hmac(hmac) => hmac.sign(parts),
            Self::Gss(context) => context.sign(&parts.concat()).into(),
        }
    }

    /// Whether `mac` is the MAC of `parts`, or a prefix of it that RFC 8945 allows.
    pub fn verify(&self, parts: &[&[u8]], mac: &[u8]) -> bool {
        match self {
            Self::Hmac(hmac) => {
                hmac.algorithm.hash.mac_lengths().contains(&mac.len())
                    && secret::equal(&hmac.sign(parts)[..mac.len()], mac)
            }
            Self::Gss(context) => {
                self.mac_lengths().contains(&mac.len()) && context.verify(&parts.concat(), mac)
            }
        }
    }
}

/// Prints the algorithm as key files spell it, and never the secret.
impl fmt::Display for KeyMaterial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hmac(hmac) => hmac.algorithm.fmt(f),
            Self::Gss(_) => Self::gss_name().fmt(f),
        }
    }
}
