//! Mode 6: elliptic-curve Diffie-Hellman (TKEY draft section 5.1.1).

use aws_lc_rs::agreement::{self, PrivateKey, UnparsedPublicKey};
use aws_lc_rs::hkdf;

use super::{Error, LIBRARY};
use crate::key::{DnssecAlgorithm, PublicKey, Secret};
use crate::wire::Name;

/// An elliptic curve that the ECDH mode can use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Curve {
    P256,
    P384,
}

impl Curve {
    pub(super) fn of(key: &PublicKey) -> Option<Self> {
        [Self::P256, Self::P384].into_iter().find(|curve| curve.key_algorithm() == key.algorithm)
    }

    fn key_algorithm(self) -> DnssecAlgorithm {
        match self {
            Self::P256 => DnssecAlgorithm::P256,
            Self::P384 => DnssecAlgorithm::P384,
        }
    }

    pub(super) fn algorithm(self) -> &'static agreement::Algorithm {
        match self {
            Self::P256 => &agreement::ECDH_P256,
            Self::P384 => &agreement::ECDH_P384,
        }
    }
}

/// One side's ECDH key pair, made for one exchange.
pub(super) struct EcdhKeyPair {
    pub(super) curve: Curve,
    pub(super) private: PrivateKey,
}

impl EcdhKeyPair {
    pub(super) fn generate(curve: Curve) -> Result<Self, Error> {
        Ok(Self { curve, private: PrivateKey::generate(curve.algorithm()).map_err(|_| LIBRARY)? })
    }

    pub(super) fn public(&self, owner: Name) -> Result<PublicKey, Error> {
        let point = self.private.compute_public_key().map_err(|_| LIBRARY)?;
        Ok(PublicKey::host(owner, self.curve.key_algorithm(), point.as_ref()[1..].to_vec()))
    }

    /// Derives a shared secret of `len` octets. `nonces` are the resolver's Key Data and then the
    /// server's.
    pub(super) fn agree(
        &self,
        theirs: &PublicKey,
        nonces: [&[u8]; 2],
        len: usize,
    ) -> Result<Secret, Error> {
        struct Len(usize);
        impl hkdf::KeyType for Len {
            fn len(&self) -> usize {
                self.0
            }
        }

        let point = UnparsedPublicKey::new(self.curve.algorithm(), theirs.point());
        let off_curve = Error::Key("the KEY is not a point on its curve");
        agreement::agree(&self.private, point, off_curve, |x| {
            let prk = hkdf::Salt::new(hkdf::HKDF_SHA256, &nonces.concat()).extract(x);
            let mut secret = vec![0; len];
            let okm = prk.expand(&[b"IETF-TKEY-ECDH"], Len(len));
            okm.and_then(|okm| okm.fill(&mut secret)).map_err(|_| LIBRARY)?;
            Ok(secret.into())
        })
    }
}
