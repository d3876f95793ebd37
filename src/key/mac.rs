//! Computes the HMACs of TSIG.
//!
//! These are RustCrypto's, not those of aws-lc-rs, with which a verified and re-signed query takes
//! 12 to 14% more CPU (docs/performance.md). AWS-LC copies and wipes 1.2 kB for each MAC, which on
//! a DNS message costs more than the hashing. It also has no MD5.

use std::sync::OnceLock;

use hmac::KeyInit;
use hmac::block_api::HmacCore;
use hmac::digest::Output;
use hmac::digest::block_api::{Buffer, EagerHash, FixedOutputCore, UpdateCore};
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
            Hash::Md5 => self.key::<md5::Md5>(),
            Hash::Sha1 => self.key::<sha1::Sha1>(),
            Hash::Sha224 => self.key::<sha2::Sha224>(),
            Hash::Sha256 => self.key::<sha2::Sha256>(),
            Hash::Sha384 => self.key::<sha2::Sha384>(),
            Hash::Sha512 => self.key::<sha2::Sha512>(),
        });
        keyed.sign(parts)
    }

    fn key<H: EagerHash<Core: Send + Sync> + 'static>(&self) -> Box<dyn KeyedHmac> {
        let keyed = HmacCore::<H>::new_from_slice(self.secret.expose());
        Box::new(keyed.expect("HMAC takes a key of any length"))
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

/// This drives the crate's block-level type, as the wrapper around it copies the state twice more.
impl<H: EagerHash<Core: Send + Sync>> KeyedHmac for HmacCore<H> {
    fn sign(&self, parts: &[&[u8]]) -> Mac {
        let mut state = self.clone();
        let mut partial_block = Buffer::<Self>::default();
        for part in parts.iter().filter(|part| !part.is_empty()) {
            partial_block.digest_blocks(part, |blocks| state.update_blocks(blocks));
        }
        let mut mac = Output::<Self>::default();
        state.finalize_fixed_core(&mut partial_block, &mut mac);
        Mac::from_slice(&mac)
    }
}
