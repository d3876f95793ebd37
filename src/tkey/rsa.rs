//! Modes 1 and 4: a secret encrypted to an RSA key (RFC 2930 section 6).
//!
//! Start at [`encrypt`] and [`Decrypter::decrypt`].

use std::path::Path;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rsa::{
    self, KeyPair, KeySize, Pkcs1PrivateDecryptingKey, Pkcs1PublicEncryptingKey,
    PrivateDecryptingKey,
};
use aws_lc_rs::signature::KeyPair as _;
use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{PrivateKeyDer, SubjectPublicKeyInfoDer};
use zeroize::Zeroizing;

use super::{Error, LIBRARY};
use crate::key::file::pair;
use crate::key::{PublicKey, Secret};
use crate::util::text::{self, Diagnostics};
use crate::wire::{Name, Type};

/// The most RSA blocks in the Key Data. They hold the longest secret under the shortest modulus.
const MAX_BLOCKS: usize = 5;

/// Encrypts `secret` to `key`, in as many PKCS #1 v1.5 blocks as it needs.
pub(super) fn encrypt(key: &PublicKey, secret: &Secret) -> Result<Vec<u8>, Error> {
    let key = key.rsa().and_then(|key| Pkcs1PublicEncryptingKey::new(key.try_into().ok()?).ok());
    let key = key.ok_or(Error::Key("the KEY is not an RSA key of 2048 to 8192 bits"))?;
    let mut blocks = Vec::new();
    for part in secret.expose().chunks(key.max_plaintext_size()) {
        let mut block = vec![0; key.ciphertext_size()];
        blocks.extend_from_slice(key.encrypt(part, &mut block).map_err(|_| LIBRARY)?);
    }
    Ok(blocks)
}

/// Reads KEY records, or a `PUBLIC KEY` in PEM as `openssl pkey -pubout` writes it.
pub fn public_keys(path: &Path, diagnostics: &mut Diagnostics) -> Vec<PublicKey> {
    if let Some(key) = text::read(path, text::SMALL_FILE).ok().and_then(|text| from_pem(&text)) {
        return vec![key];
    }
    pair::public_keys(path, Type::KEY, diagnostics).into_iter().map(|(_, key)| key).collect()
}

fn from_pem(text: &str) -> Option<PublicKey> {
    let der = SubjectPublicKeyInfoDer::from_pem_slice(text.as_bytes()).ok()?;
    Some(PublicKey::from_rsa(Name::root(), &rsa::PublicKey::from_der(&der).ok()?))
}

/// An RSA key pair that decrypts assigned secrets.
pub struct Decrypter {
    private: Pkcs1PrivateDecryptingKey,
    pub(super) public: PublicKey,
}

impl Decrypter {
    pub fn from_pem(text: &str) -> Result<Self, &'static str> {
        const NOT_PEM: &str =
            "expected an RSA private key in PEM, as PKCS#8 or PKCS#1, without a password";
        let der = PrivateKeyDer::from_pem_slice(text.as_bytes()).map(Zeroizing::new);
        let pair = match der.as_deref() {
            Ok(PrivateKeyDer::Pkcs8(der)) => KeyPair::from_pkcs8(der.secret_pkcs8_der()),
            Ok(PrivateKeyDer::Pkcs1(der)) => KeyPair::from_der(der.secret_pkcs1_der()),
            _ => return Err(NOT_PEM),
        };
        pair.ok().and_then(Self::new).ok_or("the key is not an RSA key of 2048 to 8192 bits")
    }

    pub(super) fn generate() -> Result<Self, Error> {
        KeyPair::generate(KeySize::Rsa2048).ok().and_then(Self::new).ok_or(LIBRARY)
    }

    fn new(pair: KeyPair) -> Option<Self> {
        let private = PrivateDecryptingKey::from_pkcs8(pair.as_der().ok()?.as_ref()).ok()?;
        let private = Pkcs1PrivateDecryptingKey::new(private).ok()?;
        Some(Self { private, public: PublicKey::from_rsa(Name::root(), pair.public_key()) })
    }

    /// Whether `key` is the public half of this pair.
    pub(super) fn has(&self, key: &PublicKey) -> bool {
        key.rsa().map(|key| (key.n, key.e)) == self.public.rsa().map(|key| (key.n, key.e))
    }

    /// Decrypts a secret. The error depends only on the length of `data`.
    ///
    /// `None` stands for bad padding or a secret of an unusable length. It depends on the
    /// plaintext, so a server that lets the client see it is a padding oracle.
    pub(super) fn decrypt(&self, data: &[u8]) -> Result<Option<Secret>, Error> {
        let blocks = data.chunks_exact(self.private.key_size_bytes());
        if !blocks.remainder().is_empty() || !(1..=MAX_BLOCKS).contains(&blocks.len()) {
            return Err(Error::Key("the Key Data is not one to five whole RSA blocks"));
        }
        let mut secret = Zeroizing::new(Vec::with_capacity(data.len()));
        let mut valid = true;
        let mut buffer = Zeroizing::new(vec![0; self.private.min_output_size()]);
        for block in blocks {
            let part = self.private.decrypt(block, &mut buffer);
            // A block with few octets of the secret could be guessed, if the sender knows the
            // others.
            valid &= part.as_ref().is_ok_and(|part| part.len() >= Secret::MIN_LEN);
            secret.extend_from_slice(part.unwrap_or_default());
        }
        valid &= secret.len() <= Secret::MAX_LEN;
        Ok(valid.then_some(Secret::new(&secret)))
    }
}
