//! The KEY record (RFC 2535 section 3.1).

use aws_lc_rs::rsa::PublicKeyComponents;

use crate::wire::{Class, Message, MessageBuilder, Name, Reader, Section, Type};

/// A public key, as a KEY or DNSKEY record holds it.
#[derive(Clone, Debug, PartialEq)]
pub struct PublicKey {
    pub owner: Name,
    pub class: Class,
    pub ttl: u32,
    pub flags: u16,
    pub protocol: u8,
    pub algorithm: DnssecAlgorithm,
    /// The Public Key field, whose format depends on the algorithm.
    pub material: Vec<u8>,
}

impl PublicKey {
    /// Makes a host's key with DNSSEC's protocol number, as `dnssec-keygen -n HOST` does.
    pub fn host(owner: Name, algorithm: DnssecAlgorithm, material: Vec<u8>) -> Self {
        Self { owner, class: Class::ANY, ttl: 0, flags: 0x0200, protocol: 3, algorithm, material }
    }

    /// The readable KEY records in one section.
    pub fn all<'a>(
        message: &Message<'a>,
        section: Section,
    ) -> impl Iterator<Item = Self> + use<'a> {
        message.section(section).filter(|record| record.rtype == Type::KEY).filter_map(|record| {
            let key = Self::from_rdata(record.owner().ok()?, record.rdata().rest())?;
            Some(Self { class: record.class, ttl: record.ttl, ..key })
        })
    }

    pub fn from_rdata(owner: Name, rdata: &[u8]) -> Option<Self> {
        let (&[high, low, protocol, algorithm], material) = rdata.split_first_chunk()?;
        let key = Self::host(owner, DnssecAlgorithm(algorithm), material.to_vec());
        Some(Self { flags: u16::from_be_bytes([high, low]), protocol, ..key })
    }

    pub fn rdata(&self) -> Vec<u8> {
        [&self.flags.to_be_bytes()[..], &[self.protocol, self.algorithm.0], &self.material].concat()
    }

    pub fn write(&self, builder: &mut MessageBuilder<'_>, section: Section) {
        builder.record(section, &self.owner, (Type::KEY, self.class, self.ttl), &[&self.rdata()]);
    }

    /// The key tag, by which a signature names its key (RFC 4034 appendix B).
    pub fn tag(&self) -> u16 {
        let weighted = self.rdata().into_iter().zip([256, 1].into_iter().cycle());
        let sum: u64 = weighted.map(|(octet, weight)| u64::from(octet) * weight).sum();
        (sum + (sum >> 16)) as u16
    }

    /// The key as an elliptic-curve point in SEC 1's form, which is RFC 6605's with one octet in
    /// front.
    pub fn point(&self) -> Vec<u8> {
        [&[4], &self.material[..]].concat()
    }

    /// The exponent and modulus, if this is an RSA key (RFC 3110 section 2).
    pub fn rsa(&self) -> Option<PublicKeyComponents<&[u8]>> {
        if !self.algorithm.is_rsa() {
            return None;
        }
        let mut reader = Reader::new(&self.material);
        let e = match reader.u8().ok()? {
            0 => reader.sized(),
            len => reader.take(len.into()),
        };
        Some(PublicKeyComponents { e: e.ok()?, n: reader.rest() })
    }

    pub fn from_rsa(owner: Name, key: &aws_lc_rs::rsa::PublicKey) -> Self {
        let PublicKeyComponents { n, e } = PublicKeyComponents::<Vec<u8>>::from(key);
        Self::host(owner, DnssecAlgorithm::RSA_SHA256, [vec![e.len() as u8], e, n].concat())
    }
}

/// A DNSSEC algorithm number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DnssecAlgorithm(pub u8);

impl DnssecAlgorithm {
    pub const DH: Self = Self(2);
    pub const RSA_SHA256: Self = Self(8);
    pub const RSA_SHA512: Self = Self(10);
    pub const P256: Self = Self(13);
    pub const P384: Self = Self(14);
    pub const ED25519: Self = Self(15);

    /// The algorithm's mnemonic in lower case, if SIG(0) can use it here.
    pub fn mnemonic(self) -> Option<&'static str> {
        Some(match self {
            Self::RSA_SHA256 => "rsasha256",
            Self::RSA_SHA512 => "rsasha512",
            Self::P256 => "ecdsap256sha256",
            Self::P384 => "ecdsap384sha384",
            Self::ED25519 => "ed25519",
            _ => return None,
        })
    }

    pub fn is_rsa(self) -> bool {
        matches!(self.0, 1 | 5 | 7 | 8 | 10)
    }

    pub fn is_elliptic(self) -> bool {
        matches!(self.0, 4 | 12..=17 | 23)
    }
}
