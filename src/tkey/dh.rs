//! Mode 2: Diffie-Hellman (RFC 2930 section 4.1), with the KEY records of RFC 2539.
//!
//! Start at [`DhKeyPair::agree`].

use aws_lc_rs::digest::{SHA256, digest};
use crypto_bigint::modular::{BoxedMontyForm, BoxedMontyParams};
use crypto_bigint::{BoxedUint, Odd};
use data_encoding::{HEXLOWER, HEXUPPER};
use md5::{Digest, Md5};
use zeroize::Zeroizing;

use super::Error;
use crate::key::{DnssecAlgorithm, PublicKey, Secret};
use crate::wire::{Name, Reader};

/// Well-known group 2 of RFC 2539. Group 1 has 768 bits, which is too few.
const PRIME_1024: &str = "\
    FFFFFFFFFFFFFFFFC90FDAA22168C234C4C6628B80DC1CD129024E088A67CC74\
    020BBEA63B139B22514A08798E3404DDEF9519B3CD3A431B302B0A6DF25F1437\
    4FE1356D6D51C245E485B576625E7EC6F44C42E9A637ED6B0BFF5CB6F406B7ED\
    EE386BFB5A899FA5AE9F24117C4B1FE649286651ECE65381FFFFFFFFFFFFFFFF";

/// The 1536-bit prime of RFC 3526. BIND calls it well-known group 3.
const PRIME_1536: &str = "\
    FFFFFFFFFFFFFFFFC90FDAA22168C234C4C6628B80DC1CD129024E088A67CC74\
    020BBEA63B139B22514A08798E3404DDEF9519B3CD3A431B302B0A6DF25F1437\
    4FE1356D6D51C245E485B576625E7EC6F44C42E9A637ED6B0BFF5CB6F406B7ED\
    EE386BFB5A899FA5AE9F24117C4B1FE649286651ECE45B3DC2007CB8A163BF05\
    98DA48361C55D39A69163FA8FD24CF5F83655D23DCA3AD961C62F356208552BB\
    9ED529077096966D670C354E4ABC9804F1746C08CA237327FFFFFFFFFFFFFFFF";

/// The SHA-256 of each other prime that is accepted, from RFC 3526 and RFC 7919. Proving an unknown
/// prime safe would cost seconds.
const STANDARD_PRIMES: [&str; 6] = [
    "d66436f79bbd6b2e38c0ffbd079be904d2641415e2e67140e09448be9a60890e", // modp_2048
    "48cf8b092fbce4359d9871abf74f98e25b6163379eaa15cd9087e800c6d1c55c", // modp_3072
    "4ee95187682bcb230ad26a95205f6920e84708f6251b3894329b09ec23919e33", // modp_4096
    "9cd3b7f336872f46c09428d1bbc19877a4d440512cda8d1c1cf0cd6e33698966", // ffdhe2048
    "0eaf67db3a839156d5013494a5318a772b5697d270d721f37f092efc69ea5a17", // ffdhe3072
    "4648414224ac881b3d0dc59b466f96d06a558278776807797ecf1f66ff397b3e", // ffdhe4096
];

/// The length in octets of a private exponent. It is more than twice the strength of the largest
/// group (RFC 7919 section 5.2).
const EXPONENT_LEN: usize = 48;

const MALFORMED: Error = Error::Key("the Diffie-Hellman KEY is malformed");

/// A Diffie-Hellman group: a safe prime, with generator 2.
#[derive(Clone)]
pub struct DhGroup {
    prime: Odd<BoxedUint>,
    /// The prime and generator fields, as the peer wrote them.
    fields: Vec<u8>,
}

impl DhGroup {
    /// Well-known group 2 of RFC 2539, which has 1024 bits.
    pub fn well_known() -> Result<Self, Error> {
        Self::read(&mut Reader::new(&[0, 1, 2, 0, 0]))
    }

    /// The group that `key` uses, if it is one of the accepted groups.
    pub fn of(key: &PublicKey) -> Result<Self, Error> {
        Self::read(&mut Reader::new(&key.material))
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let all = reader.rest();
        let (Ok(prime), Ok(generator)) = (reader.sized(), reader.sized()) else {
            return Err(MALFORMED);
        };
        let spelled = HEXUPPER.encode(prime);
        let prime = match (prime, generator) {
            ([2] | [0, 2], [] | [2]) => Some(PRIME_1024),
            ([3] | [0, 3], [] | [2]) => Some(PRIME_1536),
            (_, [2]) => {
                let known = [PRIME_1024, PRIME_1536].contains(&&*spelled)
                    || STANDARD_PRIMES
                        .contains(&&*HEXLOWER.encode(digest(&SHA256, prime).as_ref()));
                known.then_some(&*spelled)
            }
            _ => None,
        };
        let prime = prime
            .and_then(|hex| BoxedUint::from_be_hex(hex, 4 * hex.len() as u32).into_option())
            .and_then(|prime| prime.to_odd().into_option())
            .ok_or(Error::Key(
                "the Diffie-Hellman group is not a standard one of 1024 to 4096 bits",
            ))?;
        Ok(Self { prime, fields: all[..all.len() - reader.rest().len()].to_vec() })
    }

    /// Returns `base` to the power `exponent` modulo the prime, without leading zeros as in BIND.
    fn power(&self, base: &[u8], exponent: &Secret) -> Result<Secret, Error> {
        const RANGE: Error = Error::Key("the Diffie-Hellman public value is out of range");

        let prime = self.prime.as_ref();
        let one = BoxedUint::one();
        let base = BoxedUint::from_be_slice(base, prime.bits_precision()).map_err(|_| RANGE)?;
        // With a safe prime, only 1 and p - 1 are in a small subgroup.
        if base <= one || base >= prime.wrapping_sub(&one) {
            return Err(RANGE);
        }
        let bits = 8 * exponent.expose().len() as u32;
        let exponent = Zeroizing::new(BoxedUint::from_be_slice_truncated(exponent.expose(), bits));
        let base = BoxedMontyForm::new(base, &BoxedMontyParams::new_vartime(self.prime.clone()));
        let power = Zeroizing::new(base.pow(&exponent).retrieve());
        Ok(power.to_be_bytes_trimmed_vartime().into_vec().into())
    }
}

/// One side's Diffie-Hellman key pair, made for one exchange.
pub(super) struct DhKeyPair {
    pub(super) group: DhGroup,
    pub(super) exponent: Secret,
}

impl DhKeyPair {
    pub(super) fn generate(group: DhGroup) -> Self {
        Self { group, exponent: Secret::random(EXPONENT_LEN) }
    }

    pub(super) fn public(&self, owner: Name) -> Result<PublicKey, Error> {
        let value = self.group.power(&[2], &self.exponent)?;
        let len = (value.expose().len() as u16).to_be_bytes();
        let material = [&self.group.fields, &len[..], value.expose()].concat();
        Ok(PublicKey::host(owner, DnssecAlgorithm::DH, material))
    }

    /// Derives the shared secret. `nonces` are the resolver's Key Data and then the server's.
    pub(super) fn agree(&self, theirs: &PublicKey, nonces: [&[u8]; 2]) -> Result<Secret, Error> {
        let mut reader = Reader::new(&theirs.material);
        if DhGroup::read(&mut reader)?.prime != self.group.prime {
            return Err(Error::Key("the two Diffie-Hellman groups differ"));
        }
        let (Ok(public), []) = (reader.sized(), reader.rest()) else { return Err(MALFORMED) };
        let value = self.group.power(public, &self.exponent)?;
        let digests = nonces
            .map(|nonce| Md5::new().chain_update(nonce).chain_update(value.expose()).finalize());
        let mut secret = value.expose().to_vec();
        secret.resize(secret.len().max(2 * Md5::output_size()), 0);
        secret.iter_mut().zip(digests.iter().flatten()).for_each(|(octet, mask)| *octet ^= mask);
        Ok(secret.into())
    }
}
