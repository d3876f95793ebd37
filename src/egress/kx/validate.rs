//! One look-up, validated from the proxy's own trust anchors. The resolver's AD bit is ignored.
//!
//! Start at [`look_up`].

use std::sync::Arc;
use std::time::Duration;

use hickory_net::dnssec::DnssecDnsHandle;
use hickory_net::xfer::{DnsHandle, FirstAnswer};
use hickory_net::{DnsError, NetError};
use hickory_proto::dnssec::rdata::{DNSKEY, DNSSECRData, RRSIG};
use hickory_proto::dnssec::{Proof, PublicKey as _, TrustAnchors, Verifier};
use hickory_proto::op::{DnsRequestOptions, Query};
use hickory_proto::rr::{self, DNSClass, RData, Record, RecordType};

use super::resolver_handle::ResolverHandle;
use crate::proxy;
use crate::tkey::kx::{Error, KxTrust};
use crate::upstream::dns_client::DnsClient;
use crate::util::time::{Serial, Timestamp};
use crate::wire::{Name, Type};

const TIMEOUT: Duration = Duration::from_secs(2);
const MAX_ALIASES: usize = 8;

const INSECURE: Error = Error::Unsigned("no chain of trust leads to its zone");

/// Records that validated. If there are none, their denial has validated.
#[derive(Clone)]
pub(super) struct ValidatedRecords {
    pub(super) data: Vec<RData>,
    /// The lowest TTL of the records and of every alias that led to them.
    pub(super) ttl: Duration,
    /// When the first signature over the records or those aliases expires.
    pub(super) signed_until: Timestamp,
}

/// Looks up and validates the records of `name`, following aliases.
pub(super) async fn look_up(
    trust: &KxTrust,
    name: &Name,
    rtype: Type,
) -> Result<ValidatedRecords, Error> {
    let mut name = hickory_name(name)?;
    let mut ttl = Duration::MAX;
    let mut signed_until = Timestamp::NEVER;
    for _ in 0..=MAX_ALIASES {
        // Aliases are followed one at a time, as hickory cannot validate a denial at the end of
        // one.
        let validator = validator(trust, &name).await?;
        let found = match step(&validator, &name, rtype.0.into()).await {
            Ok(found) if !found.data.is_empty() => found,
            direct => match step(&validator, &name, RecordType::CNAME).await {
                Ok(alias) if !alias.data.is_empty() => alias,
                _ => direct?,
            },
        };
        ttl = ttl.min(found.ttl);
        signed_until = signed_until.min(found.signed_until);
        match found.data.first() {
            Some(RData::CNAME(target)) => name = target.0.clone(),
            _ => return Ok(ValidatedRecords { ttl, signed_until, ..found }),
        }
    }
    Err(Error::Lookup("it leads through more than 8 aliases".into()))
}

/// Asks one question, and accepts only a secure answer or a secure denial.
async fn step(
    validator: &DnssecDnsHandle<ResolverHandle>,
    name: &rr::Name,
    rtype: RecordType,
) -> Result<ValidatedRecords, Error> {
    let asked = validator.lookup(Query::query(name.clone(), rtype), DnsRequestOptions::default());
    let reply = asked.first_answer().await.map_err(|error| match error {
        NetError::Dns(DnsError::Nsec { proof: Proof::Insecure, .. }) => INSECURE,
        NetError::Dns(DnsError::Nsec { .. }) => {
            Error::Bogus("no NSEC or NSEC3 record proves its absence, or its wildcard")
        }
        error => failed(error),
    })?;

    // hickory has checked that a secure NSEC or NSEC3 denies what was asked.
    let denied = reply.answers.is_empty();
    let wanted = |record: &&Record| {
        if denied {
            matches!(record.record_type(), RecordType::NSEC | RecordType::NSEC3 | RecordType::SOA)
        } else {
            record.name == *name && record.record_type() == rtype
        }
    };
    let section = if denied { &reply.authorities } else { &reply.answers };
    let records: Vec<_> = section.iter().filter(wanted).collect();
    let covers_any = |(signed, signature): &(&Record, &RRSIG)| {
        let covered = signature.input().type_covered;
        records.iter().any(|record| record.name == signed.name && record.record_type() == covered)
    };
    let signatures: Vec<_> = signatures(section).filter(covers_any).collect();
    let proven = records.iter().all(|record| record.proof == Proof::Secure)
        && records.iter().any(|record| record.record_type() != RecordType::SOA);
    let now = Timestamp::now();
    let secure = signatures.iter().filter(|(record, _)| record.proof == Proof::Secure);
    if proven && let Some(signed_until) = secure.map(|(_, it)| span(it, now)[1]).min() {
        let ttl = records.iter().map(|record| record.ttl).min().unwrap_or(0);
        let data =
            if denied { Vec::new() } else { records.iter().map(|it| it.data.clone()).collect() };
        Ok(ValidatedRecords { data, ttl: Duration::from_secs(ttl.into()), signed_until })
    } else if section.iter().any(|record| record.proof == Proof::Insecure) {
        Err(INSECURE)
    } else if signatures.is_empty() {
        Err(Error::Bogus("its zone is signed, but it has no signature"))
    } else if !signatures.iter().any(|(_, signature)| is_current(signature, now)) {
        Err(Error::Bogus("its signature has expired, or is not valid yet"))
    } else {
        Err(Error::Bogus("its signature does not verify"))
    }
}

/// Makes a validator for `name`. Below the root, hickory trusts a zone's keys only if all of them
/// are anchors. So this checks the key set against the nearest anchor, and hands over the whole
/// set.
async fn validator(
    trust: &KxTrust,
    name: &rr::Name,
) -> Result<DnssecDnsHandle<ResolverHandle>, Error> {
    let owners = trust.anchors.iter().map(|anchor| &anchor.owner);
    let zones = owners.filter_map(|owner| Some((hickory_name(owner).ok()?, owner)));
    let nearest =
        zones.filter(|(zone, _)| zone.zone_of(name)).max_by_key(|(zone, _)| zone.num_labels());
    let (zone, owner) = nearest.ok_or(Error::Unsigned("no trust anchor covers it"))?;
    let transport = ResolverHandle(DnsClient::new(trust.resolver, proxy::Transport::Tcp, TIMEOUT));
    let reply =
        transport.ask(Query::query(zone.clone(), RecordType::DNSKEY)).await.map_err(failed)?;

    let set = reply.answers.iter().filter_map(|record| match &record.data {
        RData::DNSSEC(DNSSECRData::DNSKEY(key)) if record.name == zone => Some((record, key)),
        _ => None,
    });
    let (records, keys): (Vec<_>, Vec<_>) = set.unzip();
    let is_anchor = |key: &DNSKEY| {
        let public = key.public_key();
        let wanted = (owner, u8::from(public.algorithm()), public.public_bytes());
        trust.anchors.iter().any(|it| (&it.owner, it.algorithm.0, &it.material[..]) == wanted)
    };
    let signs_set = |key: &DNSKEY| {
        signatures(&reply.answers).take(8).any(|(_, signature)| {
            signature.input().type_covered == RecordType::DNSKEY
                && is_current(signature, Timestamp::now())
                && key.verify_rrsig(&zone, DNSClass::IN, signature, records.iter().copied()).is_ok()
        })
    };
    if !keys.iter().filter(|key| !key.revoke() && is_anchor(key)).take(8).any(|key| signs_set(key))
    {
        return Err(Error::Bogus(
            "no current signature by the trust anchor covers its zone's keys",
        ));
    }

    let mut anchors = TrustAnchors::empty();
    for key in keys {
        if zone.is_root() {
            anchors.insert(key.public_key())
        } else {
            anchors.insert_with_name(key.public_key(), (&zone).into())
        };
    }
    Ok(DnssecDnsHandle::with_trust_anchor(transport, Arc::new(anchors)))
}

fn signatures(records: &[Record]) -> impl Iterator<Item = (&Record, &RRSIG)> {
    records.iter().filter_map(|record| match &record.data {
        RData::DNSSEC(DNSSECRData::RRSIG(signature)) => Some((record, signature)),
        _ => None,
    })
}

/// The inception and the expiration of `signature`.
fn span(signature: &RRSIG, now: Timestamp) -> [Timestamp; 2] {
    [signature.input().sig_inception, signature.input().sig_expiration]
        .map(|time| Serial(time.get()).near(now))
}

fn is_current(signature: &RRSIG, now: Timestamp) -> bool {
    let [from, until] = span(signature, now);
    (from..=until).contains(&now)
}

fn hickory_name(name: &Name) -> Result<rr::Name, Error> {
    rr::Name::from_labels(name.labels()).map_err(|error| failed(error.into()))
}

/// Converts a hickory error to short, printable text, because hickory's words can quote the wire.
fn failed(error: NetError) -> Error {
    Error::Lookup(error.to_string().chars().take(200).filter(|c| matches!(c, ' '..='~')).collect())
}
