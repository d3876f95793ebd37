//! Computes the HMACs of TSIG.
//!
//! These are RustCrypto's, not those of aws-lc-rs, with which a verified and re-signed query takes
//! 12 to 14% more CPU (docs/performance.md). AWS-LC copies and wipes 1.2 kB for each MAC, which on
//! a DNS message costs more than the hashing. It also has no MD5.

use std::sync::OnceLock;

use hmac::KeyInit;
use smallvec::SmallVec;

use super::{Algorithm, Hash, Secret};

/// The octets of a MAC, which stay off the heap for every HMAC.
pub type Mac = SmallVec<[u8; 64]>;

/// An HMAC secret with its algorithm.
pub struct Hmac {
    pub algorithm: Algorithm,
    pub(super) secret: Secret,
    /// The hash state after the secret, which saves two blocks for each MAC. It is made on first use.
    keyed: OnceLock<Box<dyn KeyedHmac>>,
}

impl Hmac {
    pub(super) fn new(algorithm: Algorithm, secret: Secret) -> Self {
        Self { algorithm, secret, keyed: OnceLock::new() }
    }

    pub(super) fn sign(&self, parts: &[&[u8]]) -> Mac {
        let keyed = self.keyed.get_or_init(|| match self.algorithm.hash {
            Hash::Md5 => self.key::<hmac::Hmac<md5::Md5>>(),
            Hash::Sha1 => self.key::<hmac::Hmac<sha1::Sha1>>(),
            Hash::Sha224 => self.key::<hmac::Hmac<sha2::Sha224>>(),
            Hash::Sha256 => self.key::<hmac::Hmac<sha2::Sha256>>(),
            Hash::Sha384 => self.key::<hmac::Hmac<sha2::Sha384>>(),
            Hash::Sha512 => self.key::<hmac::Hmac<sha2::Sha512>>(),
        });
        keyed.sign(parts)
    }

    fn key<M: KeyedHmac + KeyInit + 'static>(&self) -> Box<dyn KeyedHmac> {
        Box::new(M::new_from_slice(self.secret.expose()).expect("HMAC takes a key of any length"))
    }
}

impl Clone for Hmac {
    fn clone(&self) -> Self {
        Self::new(self.algorithm, self.secret.clone())
    }
}

impl PartialEq for Hmac {
    fn eq(&self, other: &Self) -> bool {
        self.algorithm == other.algorithm && self.secret == other.secret
    }
}

/// An HMAC of any hash that has taken its secret.
trait KeyedHmac: Send + Sync {
    fn sign(&self, parts: &[&[u8]]) -> Mac;
}

impl<M: hmac::Mac + Clone + Send + Sync> KeyedHmac for M {
    fn sign(&self, parts: &[&[u8]]) -> Mac {
        let mut state = self.clone();
        parts.iter().filter(|part| !part.is_empty()).for_each(|part| state.update(part));
        Mac::from_slice(&state.finalize().into_bytes())
    }
}
