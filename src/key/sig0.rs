//! SIG(0): messages that are signed with a private key and verified with its public key (RFC 2931).
//!
//! Start at [`Sig0`] for verifying, and at [`sign_request`] and [`Sig0ReplySigner`] for signing.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use crate::key::{DnssecAlgorithm, PrivateKey, Sig0Signer};
use crate::util::time::{Serial, Skew, Timestamp};
use crate::wire::{self, Class, Message, MessageBuilder, Name, Record, Section, Type};

/// How long before and after the time of signing the proxy's signatures are valid (section 3.3).
const VALIDITY_MARGIN: Duration = Duration::from_secs(300);

/// A SIG record that covers a whole message.
pub struct Sig0<'a> {
    pub signer: Name,
    pub algorithm: DnssecAlgorithm,
    /// The key tag, which tells a signer's keys apart.
    pub tag: u16,
    inception: Serial,
    expiration: Serial,
    /// The record's data before the signer's name.
    fixed: &'a [u8],
    signature: &'a [u8],
}

impl<'a> Sig0<'a> {
    /// The SIG(0) that ends `message`, if one does.
    pub fn of(message: &Message<'a>) -> Result<Option<Self>, wire::Error> {
        let record = message.signature.filter(|record| record.rtype == Type::SIG);
        record
            .map(|record| Self::read(&record).map_err(|_| wire::Error::BadRecord(Type::SIG)))
            .transpose()
    }

    fn read(record: &Record<'a>) -> Result<Self, wire::Error> {
        let fixed = record.rdata().take(Record::SIG_FIXED_LEN)?;
        let mut rdata = record.rdata();
        let [_, _, algorithm, ..] = rdata.array::<8>()?;
        Ok(Self {
            algorithm: DnssecAlgorithm(algorithm),
            expiration: Serial(rdata.u32()?),
            inception: Serial(rdata.u32()?),
            tag: rdata.u16()?,
            signer: rdata.name()?,
            fixed,
            signature: rdata.rest(),
        })
    }

    /// Whether the record names `signer`'s key. This does not verify the signature.
    pub fn is_by(&self, signer: &Sig0Signer) -> bool {
        (self.algorithm, self.tag) == (signer.algorithm, signer.tag) && self.signer == signer.name
    }

    /// When the signature stops being accepted.
    ///
    /// That is also how long a captured request stays valid, so the signer's own choice is cut
    /// to the width that `max_fudge` gives a TSIG.
    pub fn valid_until(&self, max_fudge: u16, now: Timestamp) -> Timestamp {
        let longest = 2 * Duration::from_secs(max_fudge.into()).max(VALIDITY_MARGIN);
        self.expiration.near(now).min(self.inception.near(now) + longest)
    }

    pub fn check_time(&self, max_fudge: u16, now: Timestamp) -> Result<(), Error> {
        let from = self.inception.near(now);
        let until = self.valid_until(max_fudge, now);
        if now < from {
            Err(Error::Early(from.skew(now)))
        } else if now > until {
            Err(Error::Late(until.skew(now)))
        } else {
            Ok(())
        }
    }

    /// Checks the signature of a request or, given all of its `query`, of a reply.
    pub fn verify(
        &self,
        signer: &Sig0Signer,
        query: &[u8],
        message: &Message<'_>,
    ) -> Result<(), Error> {
        if signer.verify(&self.covered(query, message), self.signature) {
            Ok(())
        } else {
            Err(Error::WrongSignature)
        }
    }

    /// Returns the octets that the signature covers (section 3.1). For a request, `query` is empty.
    pub fn covered(&self, query: &[u8], message: &Message<'_>) -> Vec<u8> {
        let header = message.unsigned_header().to_bytes();
        [self.fixed, self.signer.as_wire(), query, &header, message.body()].concat()
    }
}

/// Appends a SIG(0) record to the request.
pub fn sign_request(builder: &mut MessageBuilder<'_>, key: &PrivateKey, now: Timestamp) {
    sign(builder, key, [&[], &[]], now);
}

/// Signs the replies to one verified request, in order.
#[derive(Clone)]
pub struct Sig0ReplySigner {
    key: Arc<PrivateKey>,
    /// The query until the first reply is signed, and from then on the last reply.
    previous: Vec<u8>,
    /// Whether the next reply is the first.
    first: bool,
}

impl Sig0ReplySigner {
    pub fn new(key: Arc<PrivateKey>, query: &[u8]) -> Self {
        Self { key, previous: query.to_vec(), first: true }
    }

    /// The number of octets that [`Self::sign`] adds.
    pub fn overhead(&self) -> usize {
        let rdata =
            Record::SIG_FIXED_LEN + self.key.signer.name.as_wire().len() + self.key.signature_len();
        1 + Record::FIXED_LEN + rdata
    }

    /// Appends a SIG(0) record to the next reply.
    pub fn sign(&mut self, builder: &mut MessageBuilder<'_>, now: Timestamp) {
        if mem::take(&mut self.first) {
            sign(builder, &self.key, [&self.previous, &[]], now);
        } else {
            sign(builder, &self.key, [&[], &self.previous], now);
        }
        self.previous = [&builder.header.to_bytes(), builder.body()].concat();
    }
}

/// Appends a SIG(0) that also covers the two parts of `around`, before and after the message.
fn sign(builder: &mut MessageBuilder<'_>, key: &PrivateKey, around: [&[u8]; 2], now: Timestamp) {
    let [before, after] = around;
    let Sig0Signer { name, algorithm, tag, .. } = &key.signer;
    let rdata = [
        // These are the type covered, the algorithm, the labels and the original TTL.
        &[0, 0, algorithm.0, 0, 0, 0, 0, 0][..],
        &(now + VALIDITY_MARGIN).serial().0.to_be_bytes(),
        &(now - VALIDITY_MARGIN).serial().0.to_be_bytes(),
        &tag.to_be_bytes(),
        name.as_wire(),
    ]
    .concat();
    let signature =
        key.sign(&[&rdata, before, &builder.header.to_bytes(), builder.body(), after].concat());
    let kind = (Type::SIG, Class::ANY, 0);
    builder.record(Section::Additional, &Name::root(), kind, &[&rdata, &signature]);
}

/// Why a SIG(0) is not accepted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the SIG(0) is not valid yet: its inception is {0} of our clock")]
    Early(Skew),
    #[error("the SIG(0) is no longer valid: it ended {0} our clock")]
    Late(Skew),
    #[error(
        "the SIG(0) does not verify: another private key, or the message was changed on its way"
    )]
    WrongSignature,
}
