//! Encrypting what goes to a shared store, bound to the place where it is filed.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use zeroize::Zeroizing;

use super::Error;
use crate::key::Secret;
use crate::random;

/// The first octet of a sealed value. The nonce, the ciphertext and the tag follow.
const FORMAT: u8 = 1;

pub(super) struct Sealer(LessSafeKey);

/// What a value is and whose, so that it opens nowhere else.
pub(super) type SealContext<'a> = (&'static str, &'a str);

impl Sealer {
    pub(super) fn new(key: &Secret) -> Result<Self, Error> {
        let key = UnboundKey::new(&AES_256_GCM, key.expose());
        Ok(Self(LessSafeKey::new(
            key.map_err(|_| Error::lasting("the encryption key is not 32 octets"))?,
        )))
    }

    pub(super) fn seal(&self, place: SealContext<'_>, plain: &[u8]) -> Vec<u8> {
        let (nonce, mut data) = (random::bytes(), plain.to_vec());
        let tag = self.0.seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            aad(place),
            &mut data,
        );
        [&[FORMAT][..], &nonce, &data, tag.expect("GCM takes up to 64 GiB").as_ref()].concat()
    }

    pub(super) fn open(&self, place: SealContext<'_>, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (nonce, data) = sealed.strip_prefix(&[FORMAT])?.split_first_chunk::<NONCE_LEN>()?;
        let mut data = Zeroizing::new(data.to_vec());
        let len = self
            .0
            .open_in_place(Nonce::assume_unique_for_key(*nonce), aad(place), &mut data)
            .ok()?
            .len();
        data.truncate(len);
        Some(data)
    }
}

fn aad((kind, name): SealContext<'_>) -> Aad<String> {
    Aad::from(format!("tsig-proxy {kind} {name}"))
}
