//! TKEY for the client, written from RFC 2930 and draft-rfc2930bis-tkey-02. Start at [`TkeyRequest`].
//!
//! It has ECDH and AES wrapping. The Python tests check the mathematics of every mode.

use std::rc::Rc;

use aws_lc_rs::agreement::{ECDH_P256, PrivateKey, UnparsedPublicKey, agree};
use aws_lc_rs::hkdf::{HKDF_SHA256, Salt};
use aws_lc_rs::key_wrap::{AES_256, AesKek, KeyWrapPadded};

use super::clock::START;
use super::packet::codes::*;
use super::packet::{FieldReader, Packet, TestRecord, meta_record, name, opt, sized};
use super::tsig::{TestKey, key};

pub const SERVER_ASSIGNED: u16 = 1;
pub const GSS: u16 = 3;
pub const RESOLVER_ASSIGNED: u16 = 4;
pub const DELETE: u16 = 5;
pub const ECDH: u16 = 6;
pub const PING: u16 = 8;

/// The first octet of Key Data that is wrapped with AES.
const AES: u8 = 2;

/// The content of a TKEY record.
#[derive(Clone, Debug, PartialEq)]
pub struct TkeyFields {
    pub name: String,
    pub algorithm: String,
    pub inception: u32,
    pub expiration: u32,
    pub mode: u16,
    pub error: u16,
    pub data: Vec<u8>,
}

impl TkeyFields {
    pub fn record(&self) -> TestRecord {
        let times = [self.inception, self.expiration].map(u32::to_be_bytes).concat();
        let codes = [self.mode, self.error].map(u16::to_be_bytes).concat();
        let data = [name(&self.algorithm), times, codes, sized(&self.data), sized(b"")];
        meta_record(&self.name, TKEY, &data.concat())
    }
}

impl Packet {
    /// The message's only TKEY, which must be in `section`.
    pub fn tkey(&self, section: usize) -> Option<TkeyFields> {
        let mut found = self.records().into_iter().filter(|record| record.rtype == TKEY);
        let record = found.next()?;
        assert!(found.next().is_none() && self.section(section).contains(&record));
        assert_eq!((record.class, record.ttl), (ANY, 0));
        let mut data = FieldReader::new(&record.data);
        Some(TkeyFields {
            name: FieldReader::new(&record.owner).name(),
            algorithm: data.name(),
            inception: data.u32(),
            expiration: data.u32(),
            mode: data.u16(),
            error: data.u16(),
            data: data.sized(),
        })
    }

    fn public_keys(&self, section: usize) -> Vec<Vec<u8>> {
        let keys = self.section(section).into_iter().filter(|record| record.rtype == KEY);
        keys.map(|record| record.data).collect()
    }
}

/// A TKEY query, and the means to derive a key from its answer.
#[derive(Clone)]
pub struct TkeyRequest {
    pub tkey: TkeyFields,
    /// The data of the KEY record.
    pub public_key: Option<Vec<u8>>,
    private_key: Option<Rc<PrivateKey>>,
}

impl TkeyRequest {
    /// A query for the first hour of the test, with no key material.
    pub fn new(mode: u16) -> Self {
        let name = ".".into();
        let algorithm = "hmac-sha256".into();
        let inception = START as u32;
        let expiration = inception + 3600;
        let tkey =
            TkeyFields { name, algorithm, inception, expiration, mode, error: 0, data: Vec::new() };
        Self { tkey, public_key: None, private_key: None }
    }

    /// A query with a new P-256 key.
    pub fn ecdh() -> Self {
        let private = PrivateKey::generate(&ECDH_P256).unwrap();
        let point = private.compute_public_key().unwrap();
        let public_key = Some([&[2, 0, 3, 13], &point.as_ref()[1..]].concat());
        Self { public_key, private_key: Some(private.into()), ..Self::new(ECDH) }
            .with(|tkey| tkey.data = b"the client's nonce".into())
    }

    /// A query that assigns the secret of `key(name)`, wrapped with that of `signer`.
    pub fn assigning(name: &str, signer: &TestKey) -> Self {
        let kek = AesKek::new(&AES_256, &signer.secret).unwrap();
        let mut buffer = [0; 64];
        let wrapped = kek.wrap_with_padding(&key(name).secret, &mut buffer).unwrap();
        let query = Self::new(RESOLVER_ASSIGNED).named(name);
        query.with(|tkey| tkey.data = [&[AES][..], wrapped].concat())
    }

    /// A deletion whose times cover those of any key.
    pub fn deleting(key: &TestKey) -> Self {
        Self::new(DELETE).named(&key.name).times(-600, 1_000_000)
    }

    pub fn named(self, name: &str) -> Self {
        self.with(|tkey| tkey.name = name.into())
    }

    /// Sets the inception and the expiration, in seconds from the start of the test.
    pub fn times(self, inception: i64, expiration: i64) -> Self {
        let at = |offset| (START as i64 + offset) as u32;
        self.with(|tkey| (tkey.inception, tkey.expiration) = (at(inception), at(expiration)))
    }

    pub fn with(mut self, change: impl FnOnce(&mut TkeyFields)) -> Self {
        change(&mut self.tkey);
        self
    }

    /// The header and the question.
    pub fn head(&self) -> Packet {
        Packet::new(0).question(&self.tkey.name, TKEY, ANY)
    }

    pub fn packet(&self) -> Packet {
        let key = self.public_key.iter().map(|data| meta_record("resolver.test", KEY, data));
        key.chain([opt(4096)]).fold(self.head().additional(self.tkey.record()), Packet::additional)
    }

    /// The key that `reply` agrees on, if `signer` signed the query.
    #[track_caller]
    pub fn key(&self, reply: &Packet, signer: Option<&TestKey>) -> TestKey {
        let tkey = reply.tkey(ANSWER).unwrap();
        assert_eq!((reply.rcode(), tkey.error, tkey.mode), (NOERROR, NOERROR, self.tkey.mode));
        assert_eq!(reply.public_keys(ADDITIONAL), Vec::from_iter(self.public_key.clone()));
        let secret = match tkey.mode {
            ECDH => self.derive(&reply.public_keys(ANSWER)[0], &tkey.data),
            SERVER_ASSIGNED => {
                assert_eq!(tkey.data[0], AES);
                let kek = AesKek::new(&AES_256, &signer.unwrap().secret).unwrap();
                kek.unwrap_with_padding(&tkey.data[1..], &mut [0; 128]).unwrap().to_vec()
            }
            _ => {
                assert!(tkey.name == self.tkey.name && tkey.data.is_empty());
                key(&tkey.name).secret
            }
        };
        TestKey { name: tkey.name, algorithm: tkey.algorithm, secret }
    }

    /// Derives an hmac-sha256 secret as the draft's section 5.1.1 says.
    fn derive(&self, server_key: &[u8], server_nonce: &[u8]) -> Vec<u8> {
        assert_eq!(server_key[3], 13);
        let point = UnparsedPublicKey::new(&ECDH_P256, [&[4], &server_key[4..]].concat());
        let private = self.private_key.as_ref().unwrap();
        let shared = agree(private, &point, (), |shared| Ok(shared.to_vec())).unwrap();
        let salt = Salt::new(HKDF_SHA256, &[&self.tkey.data, server_nonce].concat());
        let extracted = salt.extract(&shared);
        let mut secret = vec![0; 32];
        extracted.expand(&[b"IETF-TKEY-ECDH"], HKDF_SHA256).unwrap().fill(&mut secret).unwrap();
        secret
    }
}
