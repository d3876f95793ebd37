//! Key material that is wiped after use and cannot be printed by accident.

use std::fmt;

use data_encoding::BASE64;
use zeroize::Zeroizing;

use crate::util::random;

/// Secret octets. They are wiped on drop, compared in constant time, and hidden from `Debug`.
#[derive(Clone)]
pub struct Secret(Zeroizing<Box<[u8]>>);

impl Secret {
    /// The longest secret in octets. It is far above any real key, since HMAC hashes down a secret
    /// of over 128 octets.
    pub const MAX_LEN: usize = 1024;

    /// The shortest safe secret in octets. Under 128 bits, one captured message may be enough to
    /// guess a secret offline.
    pub const MIN_LEN: usize = 16;

    pub fn new(bytes: &[u8]) -> Self {
        Self(Zeroizing::new(bytes.into()))
    }

    pub fn random(len: usize) -> Self {
        let mut secret = Self(Zeroizing::new(vec![0; len].into()));
        random::fill(&mut secret.0);
        secret
    }

    /// Reads base64, ignoring white space as BIND does.
    pub fn from_base64(text: &str) -> Result<Self, &'static str> {
        let mut compact = Zeroizing::new(text.as_bytes().to_vec());
        compact.retain(|octet| !octet.is_ascii_whitespace());
        let bytes = BASE64.decode(&compact).map_err(|_| match compact.len() % 4 {
            0 => "the secret is not base64",
            _ => "the secret is not base64: its length is no multiple of 4, so it may be cut short",
        })?;
        let secret = Self::from(bytes);
        match secret.0.len() {
            0 => Err("the secret is empty"),
            1..=Self::MAX_LEN => Ok(secret),
            _ => Err("the secret is over 1024 octets"),
        }
    }

    pub fn to_base64(&self) -> Zeroizing<String> {
        Zeroizing::new(BASE64.encode(&self.0))
    }

    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// Whether the octets are themselves the base64 of a plausible secret, as happens when one
    /// is encoded for a Kubernetes Secret's `data` but put under `stringData`.
    pub fn looks_encoded_twice(&self) -> bool {
        let inner = str::from_utf8(&self.0).ok().and_then(|text| Self::from_base64(text).ok());
        // `openssl rand -hex` also yields valid base64, by coincidence.
        let hex = self.0.trim_ascii().iter().all(u8::is_ascii_hexdigit);
        !hex && inner.is_some_and(|inner| inner.0.len() >= Self::MIN_LEN)
    }
}

impl From<Vec<u8>> for Secret {
    fn from(bytes: Vec<u8>) -> Self {
        Self::new(&Zeroizing::new(bytes))
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        equal(&self.0, &other.0)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}

/// Whether `a` and `b` are equal. The time taken depends only on their lengths.
pub(super) fn equal(a: &[u8], b: &[u8]) -> bool {
    aws_lc_rs::constant_time::verify_slices_are_equal(a, b).is_ok()
}
