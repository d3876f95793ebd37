//! SIG(0) for the client, written from RFC 2931. Start at [`TestPair`].

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, ED25519, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
    UnparsedPublicKey,
};
use data_encoding::BASE64;

use super::packet::codes::*;
use super::packet::{FieldReader, Packet, meta_record, name};

/// A SIG(0) key pair.
pub struct TestPair {
    pub name: String,
    private: TestPrivateKey,
}

enum TestPrivateKey {
    Ed25519([u8; 32], Ed25519KeyPair),
    P256(EcdsaKeyPair),
}

impl TestPair {
    pub fn ed25519(name: &str, seed: u8) -> Self {
        let pair = Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap();
        Self { name: name.into(), private: TestPrivateKey::Ed25519([seed; 32], pair) }
    }

    pub fn p256(name: &str) -> Self {
        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
        Self { name: name.into(), private: TestPrivateKey::P256(pair) }
    }

    /// The text of the `.key` file.
    pub fn public_file(&self) -> String {
        let (algorithm, public) = self.public();
        format!("{}. IN KEY 512 3 {algorithm} {}\n", self.name, BASE64.encode(public))
    }

    /// The text of the `.private` file of an Ed25519 pair.
    pub fn private_file(&self) -> String {
        let TestPrivateKey::Ed25519(seed, _) = &self.private else { panic!("not Ed25519") };
        format!("Private-key-format: v1.3\nAlgorithm: 15\nPrivateKey: {}\n", BASE64.encode(seed))
    }

    /// Signs a request, for the time from `inception` to `expiration`.
    pub fn sign(&self, plain: &Packet, inception: u64, expiration: u64) -> Packet {
        let data = self.fields(inception as u32, expiration as u32);
        let covered = [&data[..], plain].concat();
        let signature = match &self.private {
            TestPrivateKey::Ed25519(_, pair) => pair.sign(&covered),
            TestPrivateKey::P256(pair) => pair.sign(&SystemRandom::new(), &covered).unwrap(),
        };
        plain.clone().additional(meta_record(".", SIG, &[&data, signature.as_ref()].concat()))
    }

    /// Checks that this Ed25519 pair signed `reply` at `now`, and returns it without the SIG.
    pub fn verify(&self, request: &Packet, reply: &Packet, now: u64) -> Packet {
        let (plain, record) = reply.split_last(SIG).expect("the reply has no SIG");
        assert_eq!(record, meta_record(".", SIG, &record.data));
        let mut times = FieldReader::new(&record.data[8..]);
        let expiration = times.u32();
        let inception = times.u32();
        let now = now as u32;
        assert!(inception < now && now < expiration && expiration <= inception + 600);
        let data = self.fields(inception, expiration);
        let signature = record.data.strip_prefix(&data[..]).expect("another key signed");
        let public = UnparsedPublicKey::new(&ED25519, self.public().1);
        public.verify(&[&data[..], request, &plain].concat(), signature).unwrap();
        plain
    }

    /// The algorithm's number and the public key.
    fn public(&self) -> (u8, &[u8]) {
        match &self.private {
            TestPrivateKey::Ed25519(_, pair) => (15, pair.public_key().as_ref()),
            TestPrivateKey::P256(pair) => (13, &pair.public_key().as_ref()[1..]),
        }
    }

    /// The data of a SIG record up to the signature. The tag is that of RFC 4034 appendix B.
    fn fields(&self, inception: u32, expiration: u32) -> Vec<u8> {
        let (algorithm, public) = self.public();
        let key = [&[2, 0, 3, algorithm], public].concat();
        let sum: u32 = key.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(pair[1])).sum();
        let tag = ((sum + (sum >> 16)) as u16).to_be_bytes();
        let times = [expiration.to_be_bytes(), inception.to_be_bytes()].concat();
        [&[0, 0, algorithm, 0, 0, 0, 0, 0][..], &times, &tag, &name(&self.name)].concat()
    }
}
