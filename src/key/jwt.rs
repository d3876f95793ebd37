//! Checking a workload's token, which is a JWT (RFC 7519), against its issuer's public keys.
//!
//! Start at [`UnverifiedToken::read`]. Nothing in a token says where its key comes from: `jku`, `jwk` and `x5u`
//! are ignored.

use std::time::Duration;

use data_encoding::BASE64URL_NOPAD;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{AlgorithmParameters, Jwk};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey, Header, Validation, dangerous};
use serde::Deserialize;

use crate::util::time::Timestamp;

/// How many keys an issuer can have.
const MAX_KEYS: usize = 100;

/// How many of them are tried for a token that names none. Anyone can send such a token, and the quota counts it once.
const MAX_TRIED: usize = 16;

/// The longest subject, in octets. OpenID Connect allows 255, which Kubernetes can exceed.
const MAX_SUBJECT: usize = 512;

/// By how much the issuer's clock may be ahead of the proxy's.
const MAX_SKEW: Duration = Duration::from_secs(60);

/// Why a token is not accepted. No message quotes the token.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("the token {0}")]
    Malformed(&'static str),
    #[error("no [[issuer]] has the token's iss as its url")]
    UnknownIssuer,
    #[error("the proxy has no keys of the token's issuer: {0}")]
    NoKeys(Box<str>),
    #[error("the issuer has no key with the token's kid and alg")]
    UnknownKey,
    #[error("the token's signature is wrong")]
    WrongSignature,
    #[error("the token's aud does not have the issuer's audience")]
    WrongAudience,
    #[error("the token expired at {0}")]
    Expired(Timestamp),
    #[error("the token is not valid until {0}")]
    NotYetValid(Timestamp),
}

/// An issuer's public keys for signatures (RFC 7517).
#[derive(Default)]
pub struct KeySet(Vec<IssuerKey>);

struct IssuerKey {
    id: Option<String>,
    /// The one algorithm that the key is for, if it says so.
    algorithm: Option<Algorithm>,
    key: DecodingKey,
}

impl KeySet {
    /// Reads a JWK set. A key of an unknown kind is left out (section 5), and so is a shared secret.
    pub fn parse(json: &[u8]) -> Result<Self, &'static str> {
        #[derive(Deserialize)]
        struct Document {
            keys: Vec<serde_json::Value>,
        }
        let document: Document =
            serde_json::from_slice(json).map_err(|_| "expected JSON with a list of keys")?;
        let keys: Vec<_> = document.keys.into_iter().filter_map(IssuerKey::read).collect();
        if keys.len() > MAX_KEYS { Err("there are over 100 keys") } else { Ok(Self(keys)) }
    }

    /// Checks that the set can verify any token at all.
    pub fn check_usable(&self) -> Result<(), &'static str> {
        if self.0.is_empty() {
            return Err("it has no public key for RSA, ECDSA or EdDSA signatures");
        }
        Ok(())
    }
}

impl IssuerKey {
    fn read(json: serde_json::Value) -> Option<Self> {
        let algorithm = json["alg"].as_str().map(str::parse).transpose().ok()?;
        // SPIFFE has a word of its own for the keys that sign tokens.
        let signs = json["use"].as_str().is_none_or(|it| ["sig", "jwt-svid"].contains(&it));
        let jwk: Jwk = serde_json::from_value(json).ok()?;
        let key = match &jwk.algorithm {
            AlgorithmParameters::RSA(rsa) => {
                DecodingKey::from_rsa_raw_components(&integer(&rsa.n)?, &integer(&rsa.e)?)
            }
            _ => DecodingKey::from_jwk(&jwk).ok()?,
        };
        (signs && key.family() != AlgorithmFamily::Hmac).then_some(Self {
            id: jwk.common.key_id,
            algorithm,
            key,
        })
    }

    fn fits(&self, header: &Header) -> bool {
        (header.kid.is_none() || self.id.is_none() || self.id == header.kid)
            && self.key.family() == header.alg.family()
            && self.algorithm.is_none_or(|own| own == header.alg)
    }
}

/// Decodes a number of an RSA key. Issuers written in Java put a zero before it, against RFC 7518 section 2.
fn integer(text: &str) -> Option<Vec<u8>> {
    let octets = BASE64URL_NOPAD.decode(text.trim_end_matches('=').as_bytes()).ok()?;
    Some(octets.into_iter().skip_while(|&octet| octet == 0).collect())
}

#[derive(Deserialize)]
struct Claims {
    iss: String,
    sub: String,
    #[serde(default)]
    aud: serde_json::Value,
    exp: f64,
    nbf: Option<f64>,
    iat: Option<f64>,
}

/// A token that is well formed, and that anyone may have written.
pub struct UnverifiedToken<'a> {
    text: &'a [u8],
    header: Header,
    claims: Claims,
}

/// What an issuer has vouched for.
pub struct VerifiedToken {
    pub subject: String,
    pub expiration: Timestamp,
}

impl<'a> UnverifiedToken<'a> {
    pub fn read(text: &'a [u8]) -> Result<Self, Error> {
        let unreadable = "is no signed JWT with iss, sub and exp";
        let token =
            dangerous::insecure_decode::<Claims>(text).map_err(|_| Error::Malformed(unreadable))?;
        // Whoever can check a token that has a MAC can also make one.
        if token.header.alg.family() == AlgorithmFamily::Hmac {
            return Err(Error::Malformed("has a symmetric algorithm"));
        }
        if token.header.crit.is_some() {
            return Err(Error::Malformed("has a critical header that the proxy does not know"));
        }
        if !(1..=MAX_SUBJECT).contains(&token.claims.sub.len()) {
            return Err(Error::Malformed("has a sub that is empty, or over 512 octets"));
        }
        Ok(Self { text, header: token.header, claims: token.claims })
    }

    /// The issuer that the token claims.
    pub fn issuer(&self) -> &str {
        &self.claims.iss
    }

    /// Whether the token claims to be for `audience`.
    pub fn is_for(&self, audience: &str) -> bool {
        let claim = &self.claims.aud;
        claim == audience || claim.as_array().is_some_and(|all| all.iter().any(|it| it == audience))
    }

    /// Checks the token against `keys`, which must be those of its [`Self::issuer`].
    pub fn verify(
        &self,
        keys: &KeySet,
        audience: &str,
        now: Timestamp,
    ) -> Result<VerifiedToken, Error> {
        let mut validation = Validation::new(self.header.alg);
        validation.set_audience(&[audience]);
        validation.set_required_spec_claims(&["aud"]);
        // The library would read the system's clock.
        validation.validate_exp = false;
        let mut error = Error::UnknownKey;
        for IssuerKey { key, .. } in
            keys.0.iter().filter(|key| key.fits(&self.header)).take(MAX_TRIED)
        {
            match jsonwebtoken::decode::<Claims>(self.text, key, &validation)
                .map_err(|it| it.into_kind())
            {
                Ok(token) => return token.claims.check_times(now),
                Err(ErrorKind::InvalidAudience | ErrorKind::MissingRequiredClaim(_)) => {
                    return Err(Error::WrongAudience);
                }
                Err(_) => error = Error::WrongSignature,
            }
        }
        Err(error)
    }
}

impl Claims {
    fn check_times(self, now: Timestamp) -> Result<VerifiedToken, Error> {
        let time = |seconds: f64| Timestamp(seconds as u64);
        let expiration = time(self.exp);
        match self.nbf.into_iter().chain(self.iat).map(time).max() {
            _ if expiration <= now => Err(Error::Expired(expiration)),
            Some(start) if start > now + MAX_SKEW => Err(Error::NotYetValid(start)),
            _ => Ok(VerifiedToken { subject: self.sub, expiration }),
        }
    }
}
