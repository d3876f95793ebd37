//! Modes 1 and 4: a secret wrapped with the one that signs the exchange (TKEY draft section 7.1).
//!
//! Start at [`KeyWrap::wrap`] and [`KeyWrap::unwrap`].

use aes_kw::{KeyInit, KwpAes128, KwpAes192, KwpAes256};
use aws_lc_rs::constant_time::verify_slices_are_equal;
use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use cbc::cipher::{Array, BlockModeDecrypt, BlockModeEncrypt, KeyIvInit};
use des::TdesEde3;
use zeroize::Zeroizing;

use super::{Error, LIBRARY};
use crate::key::Secret;
use crate::util::random;

/// A cipher that wraps a secret. Its number is the first octet of the Key Data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::VariantNames)]
#[strum(ascii_case_insensitive)]
pub enum KeyWrap {
    /// AES key wrap with padding (RFC 5649).
    #[strum(serialize = "aes")]
    Aes = 2,
    /// Triple-DES key wrap (RFC 3217), for a secret of any whole number of blocks.
    #[strum(serialize = "3des")]
    TripleDes = 1,
}

/// The size in octets of the blocks that both wraps work on.
const BLOCK: usize = 8;

/// The fixed IV of the second Triple-DES pass (RFC 3217 section 3.1).
const OUTER_IV: [u8; BLOCK] = 0x4add_a22c_79e8_2105_u64.to_be_bytes();

/// Runs `$body` with the shortest AES key that holds `$signing`.
macro_rules! with_aes {
    ($signing:expr, |$aes:ident| $body:expr) => {
        match $signing.expose().len() {
            ..=16 => {
                let $aes = KwpAes128::new(&(*kek::<16>($signing)).into());
                $body
            }
            17..=24 => {
                let $aes = KwpAes192::new(&(*kek::<24>($signing)).into());
                $body
            }
            _ => {
                let $aes = KwpAes256::new(&(*kek::<32>($signing)).into());
                $body
            }
        }
    };
}

impl KeyWrap {
    pub(super) const ALL: [Self; 2] = [Self::Aes, Self::TripleDes];

    /// Returns the Key Data that carries `secret`, wrapped with the `signing` secret.
    pub(super) fn wrap(self, signing: &Secret, secret: &Secret) -> Result<Vec<u8>, Error> {
        let secret = secret.expose();
        let wrapped = match self {
            Self::Aes => {
                let mut buffer = vec![0; secret.len() + 2 * BLOCK];
                with_aes!(signing, |aes| aes.wrap_key(secret, &mut buffer)).ok().map(<[u8]>::to_vec)
            }
            Self::TripleDes => wrap_3des(&kek(signing), secret),
        };
        Ok([vec![self as u8], wrapped.ok_or(LIBRARY)?].concat())
    }

    /// Unwraps with whichever of `allowed` the first octet of `data` names.
    pub(super) fn unwrap(allowed: &[Self], signing: &Secret, data: &[u8]) -> Result<Secret, Error> {
        let wrap = allowed.iter().find(|&&wrap| data.first() == Some(&(wrap as u8)));
        let secret = match wrap
            .ok_or(Error::Key("the secret is not wrapped with a cipher of tkey.key_wrap"))?
        {
            _ if data.len() > Secret::MAX_LEN + 3 * BLOCK => None,
            Self::Aes => {
                let mut buffer = Zeroizing::new(vec![0; data.len()]);
                let secret = with_aes!(signing, |aes| aes.unwrap_key(&data[1..], &mut buffer));
                secret.ok().map(Secret::new)
            }
            Self::TripleDes => unwrap_3des(&kek(signing), &data[1..]),
        };
        let secret = secret
            .ok_or(Error::Key("the secret does not unwrap with the key that signed the message"))?;
        match secret.expose().len() {
            Secret::MIN_LEN..=Secret::MAX_LEN => Ok(secret),
            _ => Err(Error::Key("the secret is not 16 to 1024 octets long")),
        }
    }
}

/// The key-encryption key: the signing secret, cut or repeated to `N` octets (draft section 7).
fn kek<const N: usize>(signing: &Secret) -> Zeroizing<[u8; N]> {
    let mut octets = signing.expose().iter().cycle();
    Zeroizing::new(std::array::from_fn(|_| octets.next().copied().unwrap_or_default()))
}

fn wrap_3des(kek: &[u8; 24], secret: &[u8]) -> Option<Vec<u8>> {
    let encrypt = |iv: [u8; BLOCK], data: &mut [u8]| {
        let blocks = Array::slice_as_chunks_mut(data).0;
        cbc::Encryptor::<TdesEde3>::new(kek.into(), &iv.into()).encrypt_blocks(blocks);
    };
    if !secret.len().is_multiple_of(BLOCK) {
        return None;
    }
    let iv = random::bytes();
    let mut data = [&iv, secret, &checksum(secret)].concat();
    encrypt(iv, &mut data[BLOCK..]);
    data.reverse();
    encrypt(OUTER_IV, &mut data);
    Some(data)
}

fn unwrap_3des(kek: &[u8; 24], wrapped: &[u8]) -> Option<Secret> {
    let decrypt = |iv: [u8; BLOCK], data: &mut [u8]| {
        let blocks = Array::slice_as_chunks_mut(data).0;
        cbc::Decryptor::<TdesEde3>::new(kek.into(), &iv.into()).decrypt_blocks(blocks);
    };
    if !wrapped.len().is_multiple_of(BLOCK) {
        return None;
    }
    let mut data = Zeroizing::new(wrapped.to_vec());
    decrypt(OUTER_IV, &mut data);
    data.reverse();
    let (iv, inner) = data.split_first_chunk_mut()?;
    decrypt(*iv, inner);
    let (secret, sum) = inner.split_last_chunk::<BLOCK>()?;
    verify_slices_are_equal(sum, &checksum(secret)).ok().map(|()| Secret::new(secret))
}

/// The key checksum of RFC 3217 section 2.
fn checksum(secret: &[u8]) -> [u8; BLOCK] {
    let digest = digest(&SHA1_FOR_LEGACY_USE_ONLY, secret);
    std::array::from_fn(|index| digest.as_ref()[index])
}
