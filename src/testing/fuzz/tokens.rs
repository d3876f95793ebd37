//! The fuzz target for workloads' tokens and their issuers' key sets. Start at [`check`].
//!
//! An input has three parts, with a form feed between them: a key set, a token's header and its claims.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use data_encoding::BASE64URL_NOPAD;
use serde_json::{Value, json};

use super::seeds::NOW;
use crate::key::jwt::{KeySet, UnverifiedToken, VerifiedToken};
use crate::policy::Identity;

const AUDIENCE: &str = "tsig-proxy";
const ISSUERS_SEED: [u8; 32] = [5; 32];
const STRANGERS_SEED: [u8; 32] = [6; 32];

/// Checks that only the issuer's own signature verifies, and then only for claims that hold now.
pub(super) fn check(input: &[u8]) {
    let _ = UnverifiedToken::read(input);
    let parts: Vec<_> = input.splitn(3, |&octet| octet == b'\x0c').collect();
    let [keys, header, claims] = parts[..] else { return };
    let signed = [header, claims].map(|part| BASE64URL_NOPAD.encode(part)).join(".");
    let signed_by = |seed| {
        let signature = key_pair(seed).sign(signed.as_bytes());
        format!("{signed}.{}", BASE64URL_NOPAD.encode(signature.as_ref()))
    };
    if let Ok(keys) = KeySet::parse(keys) {
        verify(&signed_by(ISSUERS_SEED), &keys);
    }

    let keys = KeySet::parse(json!({"keys": [issuers_key()]}).to_string().as_bytes()).unwrap();
    for forged in [signed_by(STRANGERS_SEED), format!("{signed}."), signed.clone()] {
        assert!(verify(&forged, &keys).is_none(), "a forgery verified");
    }
    let Some(token) = verify(&signed_by(ISSUERS_SEED), &keys) else { return };
    // The proxy skips a claim that it does not know, even one that is not JSON in every detail.
    let Ok(claims) = serde_json::from_slice::<Value>(claims) else { return };
    let audiences =
        claims["aud"].as_array().map_or(std::slice::from_ref(&claims["aud"]), Vec::as_slice);
    assert!(audiences.contains(&AUDIENCE.into()) && claims["sub"] == token.subject);
    assert!(NOW < token.expiration && token.expiration.0 as f64 <= claims["exp"].as_f64().unwrap());
    assert!(claims["nbf"].as_f64().is_none_or(|start| start < (NOW.0 + 61) as f64));

    let identity = Identity::subject("ci", &token.subject);
    assert!(identity.key_name().is_none() && !identity.is_principal());
    assert!(!identity.as_str().contains(|it: char| it.is_control() || it == '*'));
}

fn verify(token: &str, keys: &KeySet) -> Option<VerifiedToken> {
    UnverifiedToken::read(token.as_bytes()).ok()?.verify(keys, AUDIENCE, NOW).ok()
}

fn key_pair(seed: [u8; 32]) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&seed).unwrap()
}

fn issuers_key() -> Value {
    let public = BASE64URL_NOPAD.encode(key_pair(ISSUERS_SEED).public_key().as_ref());
    json!({"kty": "OKP", "crv": "Ed25519", "x": public, "kid": "1", "use": "sig"})
}

pub(super) fn seeds() -> Vec<Vec<u8>> {
    let number = |len| BASE64URL_NOPAD.encode(&vec![0xc5; len]);
    let keys = [
        ("EdDSA", issuers_key()),
        ("RS256", json!({"kty": "RSA", "n": number(256), "e": "AQAB", "alg": "RS256"})),
        ("PS384", json!({"kty": "RSA", "n": number(64), "e": "AQAB", "use": "jwt-svid"})),
        ("ES256", json!({"kty": "EC", "crv": "P-256", "x": number(32), "y": number(32)})),
        ("HS256", json!({"kty": "oct", "k": number(32)})),
    ];
    let claims = [
        json!({"iss": "i", "sub": "repo:a/b@c:*", "aud": AUDIENCE, "exp": NOW.0 + 9, "nbf": NOW.0}),
        json!({"iss": "i", "sub": "s", "aud": ["a", AUDIENCE], "exp": 1.9e9, "iat": 1, "k": {"n": [1]}}),
    ];
    let with_claims = |(algorithm, key): &(&str, Value)| {
        let start =
            format!("{}\x0c{}", json!({"keys": [key]}), json!({"alg": algorithm, "kid": "1"}));
        claims.each_ref().map(|claims| format!("{start}\x0c{claims}").into_bytes())
    };
    keys.iter().flat_map(with_claims).collect()
}
