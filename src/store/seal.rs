//! Encrypts the values in a shared store, and binds each to the name that it is filed under.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use zeroize::Zeroizing;

use super::Error;
use crate::key::Secret;
use crate::util::random;

/// The first octet of a sealed value. The nonce, the ciphertext and the tag follow.
const FORMAT: u8 = 1;

/// Encrypts and decrypts values with AES-256-GCM under the store's encryption key.
pub(super) struct Sealer(LessSafeKey);

/// The kind of a value and its name. A sealed value opens only in the context that it was sealed
/// in.
pub(super) type SealContext<'a> = (&'static str, &'a str);

impl Sealer {
    pub(super) fn new(key: &Secret) -> Result<Self, Error> {
        let key = UnboundKey::new(&AES_256_GCM, key.expose());
        let key = key.map_err(|_| Error::permanent("the encryption key is not 32 octets"))?;
        Ok(Self(LessSafeKey::new(key)))
    }

    pub(super) fn seal(&self, context: SealContext<'_>, plain: &[u8]) -> Vec<u8> {
        let nonce = random::bytes();
        let mut data = plain.to_vec();
        let unique = Nonce::assume_unique_for_key(nonce);
        let tag = self.0.seal_in_place_separate_tag(unique, aad(context), &mut data);
        [&[FORMAT][..], &nonce, &data, tag.expect("GCM takes up to 64 GiB").as_ref()].concat()
    }

    /// Decrypts a value. Returns `None` if it is damaged, or is for another key or context.
    pub(super) fn open(
        &self,
        context: SealContext<'_>,
        sealed: &[u8],
    ) -> Option<Zeroizing<Vec<u8>>> {
        let (nonce, data) = sealed.strip_prefix(&[FORMAT])?.split_first_chunk::<NONCE_LEN>()?;
        let mut data = Zeroizing::new(data.to_vec());
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let len = self.0.open_in_place(nonce, aad(context), &mut data).ok()?.len();
        data.truncate(len);
        Some(data)
    }
}

fn aad((kind, name): SealContext<'_>) -> Aad<String> {
    Aad::from(format!("tsig-proxy {kind} {name}"))
}
