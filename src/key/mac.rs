//! Computing HMACs.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use ::hmac::{KeyInit, Mac as _};
use aws_lc_rs::hmac;
use smallvec::SmallVec;

use super::{Algorithm, Hash, Secret};

pub type Mac = SmallVec<[u8; 64]>;

/// A keyed HMAC state saves two hash blocks a MAC but holds 1.2 kB, so only this many keys get
/// one, in order of first use. The rest derive it each time.
const MAX_PREPARED: usize = 2048;
static PREPARED: AtomicUsize = AtomicUsize::new(0);

pub struct Hmac {
    pub algorithm: Algorithm,
    pub(super) secret: Secret,
    prepared: OnceLock<Option<Box<hmac::Key>>>,
}

impl Hmac {
    pub(super) fn new(algorithm: Algorithm, secret: Secret) -> Self {
        Self { algorithm, secret, prepared: OnceLock::new() }
    }

    pub(super) fn sign<'a>(&self, parts: impl Iterator<Item = &'a [u8]>) -> Mac {
        let algorithm = match self.algorithm.hash {
            Hash::Md5 => return self.sign_md5(parts),
            Hash::Sha1 => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            Hash::Sha224 => hmac::HMAC_SHA224,
            Hash::Sha256 => hmac::HMAC_SHA256,
            Hash::Sha384 => hmac::HMAC_SHA384,
            Hash::Sha512 => hmac::HMAC_SHA512,
        };
        let derive = || hmac::Key::new(algorithm, self.secret.expose());
        let prepared = self.prepared.get_or_init(|| {
            let claim = |count| (count < MAX_PREPARED).then_some(count + 1);
            let claimed = PREPARED.fetch_update(Ordering::Relaxed, Ordering::Relaxed, claim);
            claimed.is_ok().then(|| Box::new(derive()))
        });
        let mut context = match prepared {
            Some(key) => hmac::Context::with_key(key),
            None => hmac::Context::with_key(&derive()),
        };
        parts.filter(|part| !part.is_empty()).for_each(|part| context.update(part));
        Mac::from_slice(context.sign().as_ref())
    }

    /// AWS-LC's Rust interface has no MD5.
    fn sign_md5<'a>(&self, parts: impl Iterator<Item = &'a [u8]>) -> Mac {
        let context = ::hmac::Hmac::<md5::Md5>::new_from_slice(self.secret.expose());
        let mut context = context.expect("HMAC takes a key of any length");
        parts.for_each(|part| context.update(part));
        Mac::from_slice(&context.finalize().into_bytes())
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

impl Drop for Hmac {
    fn drop(&mut self) {
        if let Some(Some(_)) = self.prepared.get() {
            PREPARED.fetch_sub(1, Ordering::Relaxed);
        }
    }
}
