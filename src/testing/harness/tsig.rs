//! TSIG for the client and the server, written from RFC 8945. Start at [`TestChain`].

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac as aws;
use data_encoding::BASE64;
use hmac::{KeyInit, Mac};

use super::clock::Clock;
use super::packet::codes::*;
use super::packet::{FieldReader, Packet, TestRecord, meta_record, name, sized};

#[derive(Clone, Debug, PartialEq)]
pub struct TestKey {
    pub name: String,
    /// The algorithm as a key file spells it.
    pub algorithm: String,
    pub secret: Vec<u8>,
}

/// An hmac-sha256 key whose secret follows from its name.
pub fn key(name: &str) -> TestKey {
    let secret = digest(&SHA256, name.to_lowercase().as_bytes()).as_ref().into();
    TestKey { name: name.into(), algorithm: "hmac-sha256".into(), secret }
}

/// The key that the proxy always has for a client.
pub fn client_key() -> TestKey {
    key("client.example.test")
}

/// The key that the proxy and the server always share.
pub fn upstream_key() -> TestKey {
    key("proxy-to-server").with_algorithm("hmac-sha512")
}

impl TestKey {
    pub fn with_algorithm(self, algorithm: &str) -> Self {
        Self { algorithm: algorithm.into(), ..self }
    }

    pub fn with_wrong_secret(self) -> Self {
        Self { secret: vec![7; 32], ..self }
    }

    /// The key in the syntax of `named.conf`.
    pub fn statement(&self) -> String {
        let Self { name, algorithm, secret } = self;
        let secret = BASE64.encode(secret);
        format!("key \"{name}\" {{ algorithm {algorithm}; secret \"{secret}\"; }};\n")
    }

    fn mac(&self, data: &[u8]) -> Vec<u8> {
        let algorithm = match self.algorithm.split('-').nth(1).unwrap() {
            "md5" => {
                let md5 = hmac::Hmac::<md5::Md5>::new_from_slice(&self.secret).unwrap();
                return md5.chain_update(data).finalize().into_bytes().to_vec();
            }
            "sha1" => aws::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            "sha256" => aws::HMAC_SHA256,
            "sha512" => aws::HMAC_SHA512,
            other => panic!("the harness has no {other}"),
        };
        aws::sign(&aws::Key::new(algorithm, &self.secret), data).as_ref().into()
    }
}

/// The content of a TSIG record (RFC 8945 section 4.2).
#[derive(Clone, Debug, Default, PartialEq)]
pub struct TsigFields {
    pub key: String,
    pub algorithm: String,
    pub time: u64,
    pub fudge: u16,
    pub mac: Vec<u8>,
    pub original_id: u16,
    pub error: u16,
    pub other: Vec<u8>,
    /// The length to which signing cuts or pads the MAC.
    pub mac_len: Option<usize>,
    /// The octets that are written in place of the key's name.
    pub owner: Option<Vec<u8>>,
}

impl TsigFields {
    pub fn record(&self) -> TestRecord {
        let mac = sized(&self.mac);
        let id = self.original_id.to_be_bytes().into();
        let data = [name(&self.algorithm), self.timers(), mac, id, self.status()].concat();
        let record = meta_record(&self.key, TSIG, &data);
        TestRecord { owner: self.owner.clone().unwrap_or(record.owner), ..record }
    }

    fn timers(&self) -> Vec<u8> {
        [&self.time.to_be_bytes()[2..], &self.fudge.to_be_bytes()].concat()
    }

    fn status(&self) -> Vec<u8> {
        [self.error.to_be_bytes().into(), sized(&self.other)].concat()
    }

    /// The TSIG variables of RFC 8945 section 4.3.3.
    fn variables(&self) -> Vec<u8> {
        let [key, algorithm] = [&self.key, &self.algorithm].map(|text| name(&text.to_lowercase()));
        [key, vec![0, 255, 0, 0, 0, 0], algorithm, self.timers(), self.status()].concat()
    }
}

impl Packet {
    /// The message as it was before it was signed, and its TSIG if it has one.
    pub fn split_tsig(&self) -> (Self, Option<TsigFields>) {
        let Some((plain, record)) = self.split_last(TSIG) else { return (self.clone(), None) };
        let mut data = FieldReader::new(&record.data);
        let tsig = TsigFields {
            key: FieldReader::new(&record.owner).name(),
            algorithm: data.name(),
            time: u64::from(data.u16()) << 32 | u64::from(data.u32()),
            fudge: data.u16(),
            mac: data.sized(),
            original_id: data.u16(),
            error: data.u16(),
            other: data.sized(),
            ..TsigFields::default()
        };
        (plain, Some(tsig))
    }

    pub fn tsig(&self) -> TsigFields {
        self.split_tsig().1.expect("the message has no TSIG")
    }
}

/// The MACs of one request and its replies, from either side.
#[derive(Clone)]
pub struct TestChain {
    key: TestKey,
    clock: Clock,
    pub macs: Vec<Vec<u8>>,
    /// The messages that have gone unsigned since the last MAC.
    skipped: Vec<u8>,
}

impl TestChain {
    pub fn new(key: &TestKey, clock: &Clock) -> Self {
        Self { key: key.clone(), clock: clock.clone(), macs: Vec::new(), skipped: Vec::new() }
    }

    /// The same chain, continued under another key.
    pub fn under(&self, key: &TestKey) -> Self {
        Self { key: key.clone(), ..self.clone() }
    }

    pub fn sign(&mut self, plain: &Packet) -> Packet {
        self.sign_with(plain, |_| ())
    }

    /// Signs with the fields as `change` leaves them.
    pub fn sign_with(&mut self, plain: &Packet, change: impl FnOnce(&mut TsigFields)) -> Packet {
        let mut tsig = TsigFields {
            key: self.key.name.clone(),
            algorithm: self.key.algorithm.replace("md5", "md5.sig-alg.reg.int"),
            time: self.clock.now().0,
            fudge: 300,
            original_id: plain.id(),
            ..TsigFields::default()
        };
        change(&mut tsig);
        tsig.mac = self.next_mac(plain, &tsig);
        tsig.mac.resize(tsig.mac_len.unwrap_or(tsig.mac.len()), b'x');
        self.macs.push(tsig.mac.clone());
        plain.clone().additional(tsig.record())
    }

    /// Leaves a message of a stream unsigned, for the next MAC to cover.
    pub fn skip(&mut self, plain: Packet) -> Packet {
        self.skipped.extend(plain.iter());
        plain
    }

    /// Returns the message without its TSIG, if the MAC is right.
    pub fn try_verify(&mut self, signed: &Packet) -> Option<Packet> {
        let (plain, tsig) = signed.split_tsig();
        let tsig = tsig.filter(|tsig| tsig.mac.len() >= 10)?;
        let is_right = self.next_mac(&plain, &tsig).starts_with(&tsig.mac);
        self.macs.push(tsig.mac);
        is_right.then_some(plain)
    }

    #[track_caller]
    pub fn verify(&mut self, signed: &Packet) -> Packet {
        self.try_verify(signed).expect("the MAC is missing or wrong")
    }

    /// Computes the digest of RFC 8945 sections 4.3 and 5.3.1.
    fn next_mac(&mut self, plain: &Packet, tsig: &TsigFields) -> Vec<u8> {
        let data = [
            self.macs.last().map(|mac| sized(mac)).unwrap_or_default(),
            std::mem::take(&mut self.skipped),
            plain.clone().with_id(tsig.original_id).0,
            if self.macs.len() > 1 { tsig.timers() } else { tsig.variables() },
        ];
        self.key.mac(&data.concat())
    }
}
