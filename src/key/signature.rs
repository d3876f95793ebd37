//! Making and checking public-key signatures.
//!
//! [`Sig0Signer`] checks signatures, and [`PrivateKey`] makes them.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{self, KeyPairComponents};
use aws_lc_rs::signature::{self as lc, EcdsaKeyPair, Ed25519KeyPair, ParsedPublicKey};

use super::{DnssecAlgorithm, KeyOwner, LastUse, PublicKey, RootKind, Secret};
use crate::wire::Name;

const UNSUPPORTED: &str =
    "SIG(0) needs Ed25519, ECDSA P-256 or P-384, or RSA with SHA-256 or SHA-512";

/// The public key of a client or server whose SIG(0) signatures the proxy can check.
pub struct Sig0Signer {
    pub name: Name,
    pub algorithm: DnssecAlgorithm,
    pub tag: u16,
    pub owner: KeyOwner,
    pub last_use: LastUse,
    key: ParsedPublicKey,
}

impl Sig0Signer {
    pub fn new(public: &PublicKey) -> Result<Self, &'static str> {
        /// The KEY flag that forbids use for authentication (RFC 2535 section 3.1.2).
        const NO_AUTHENTICATION: u16 = 0x8000;

        let rsa = |parameters| {
            let components = public.rsa().filter(|key| (256..=1024).contains(&key.n.len()));
            let components = components.ok_or("an RSA key needs 2048 to 8192 bits")?;
            Ok::<_, &str>(components.to_parsed_public_key(parameters))
        };
        let key = match public.algorithm {
            _ if public.flags & NO_AUTHENTICATION != 0 => {
                return Err("the key's flags forbid its use for authentication");
            }
            DnssecAlgorithm::ED25519 => ParsedPublicKey::new(&lc::ED25519, &public.material),
            DnssecAlgorithm::P256 => {
                ParsedPublicKey::new(&lc::ECDSA_P256_SHA256_FIXED, public.point())
            }
            DnssecAlgorithm::P384 => {
                ParsedPublicKey::new(&lc::ECDSA_P384_SHA384_FIXED, public.point())
            }
            DnssecAlgorithm::RSA_SHA256 => rsa(&lc::RSA_PKCS1_2048_8192_SHA256)?,
            DnssecAlgorithm::RSA_SHA512 => rsa(&lc::RSA_PKCS1_2048_8192_SHA512)?,
            _ => return Err(UNSUPPORTED),
        };
        Ok(Self {
            name: public.owner.to_lowercase(),
            algorithm: public.algorithm,
            tag: public.tag(),
            last_use: LastUse::default(),
            owner: KeyOwner::original(RootKind::Signer, &public.owner, &public.rdata()),
            key: key.map_err(|_| "the public key is not valid for its algorithm")?,
        })
    }

    pub fn verify(&self, data: &[u8], signature: &[u8]) -> bool {
        self.key.verify_sig(data, signature).is_ok()
    }
}

/// A key pair with which the proxy makes SIG(0) signatures.
pub struct PrivateKey {
    /// The public half of the pair.
    pub signer: Sig0Signer,
    pair: SigningKeyPair,
}

enum SigningKeyPair {
    Ed25519(Ed25519KeyPair),
    Ecdsa(EcdsaKeyPair),
    Rsa(rsa::KeyPair, &'static dyn lc::RsaEncoding),
}

impl PrivateKey {
    /// Joins `public` with the private half, whose numbers `field` looks up by BIND's names.
    pub(super) fn new(
        public: &PublicKey,
        field: impl Fn(&'static str) -> Result<Secret, String>,
    ) -> Result<Self, String> {
        let signer = Sig0Signer::new(public)?;
        let ecdsa = |algorithm| {
            // BIND writes the scalar as a number, so now and then it is an octet short.
            let scalar = field("PrivateKey")?;
            let len = public.material.len() / 2;
            let padding = vec![0; len.saturating_sub(scalar.expose().len())];
            let scalar = Secret::from([&padding, scalar.expose()].concat());
            let point = public.point();
            let pair =
                EcdsaKeyPair::from_private_key_and_public_key(algorithm, scalar.expose(), &point);
            Ok::<_, String>(pair.map(SigningKeyPair::Ecdsa))
        };
        let rsa = |encoding| {
            let pair = rsa::KeyPair::from_components(&KeyPairComponents {
                public_key: public.rsa().ok_or(UNSUPPORTED)?,
                d: field("PrivateExponent")?.expose(),
                p: field("Prime1")?.expose(),
                q: field("Prime2")?.expose(),
                dP: field("Exponent1")?.expose(),
                dQ: field("Exponent2")?.expose(),
                qInv: field("Coefficient")?.expose(),
            });
            Ok::<_, String>(pair.map(|pair| SigningKeyPair::Rsa(pair, encoding)))
        };
        let pair = match public.algorithm {
            DnssecAlgorithm::P256 => ecdsa(&lc::ECDSA_P256_SHA256_FIXED_SIGNING)?,
            DnssecAlgorithm::P384 => ecdsa(&lc::ECDSA_P384_SHA384_FIXED_SIGNING)?,
            DnssecAlgorithm::RSA_SHA256 => rsa(&lc::RSA_PKCS1_SHA256)?,
            DnssecAlgorithm::RSA_SHA512 => rsa(&lc::RSA_PKCS1_SHA512)?,
            _ => {
                let seed = field("PrivateKey")?;
                Ed25519KeyPair::from_seed_and_public_key(seed.expose(), &public.material)
                    .map(SigningKeyPair::Ed25519)
            }
        };
        let pair = pair.map_err(|_| "the private key does not belong to its .key file")?;
        Ok(Self { signer, pair })
    }

    pub fn signature_len(&self) -> usize {
        match &self.pair {
            SigningKeyPair::Rsa(pair, _) => pair.public_modulus_len(),
            _ if self.signer.algorithm == DnssecAlgorithm::P384 => 96,
            _ => 64,
        }
    }

    /// Signs `data`. If the library fails, the signature is all zeros, which no peer accepts.
    pub fn sign(&self, data: &[u8]) -> Vec<u8> {
        let random = SystemRandom::new();
        let mut blank = vec![0; self.signature_len()];
        let signature = match &self.pair {
            SigningKeyPair::Ed25519(pair) => pair.try_sign(data),
            SigningKeyPair::Ecdsa(pair) => pair.sign(&random, data),
            SigningKeyPair::Rsa(pair, encoding) => {
                let _ = pair.sign(*encoding, &random, data, &mut blank);
                return blank;
            }
        };
        signature.map_or(blank, |signature| signature.as_ref().to_vec())
    }
}
