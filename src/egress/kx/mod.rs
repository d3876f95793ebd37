//! Finds a host's key exchangers and their addresses, validated by DNSSEC.
//!
//! Start at [`KxResolver::exchangers`].

mod resolver_handle;
mod validate;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hickory_proto::rr::{self, RData};
use moka::Expiry;
use moka::sync::Cache;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use self::validate::ValidatedRecords;
use crate::tkey::kx::{Error, Exchangers, KxTrust};
use crate::util::share::{Party, SharePool};
use crate::util::time::Timestamp;
use crate::wire::{Name, Reader, Type};

/// How many look-ups are cached. A full cache keeps those that are used most.
const CACHE_LEN: u64 = 4096;
const MAX_RECORDS: usize = 16;
const MAX_TTL: Duration = Duration::from_secs(3600);
const FAILURE_TTL: Duration = Duration::from_secs(1);
/// How many look-ups can run at once.
const MAX_LOOKUPS: usize = 16;
/// How often a look-up that waits for its client's share tries again.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);
/// The time limit of one look-up, including its wait for a permit.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Makes validated look-ups, and caches their results.
pub struct KxResolver {
    cache: Cache<(Name, Type), CachedLookup>,
    lookup_permits: Semaphore,
    /// The look-ups under way for gateways.
    gateway_shares: SharePool,
}

/// The result of one look-up, which may be a failure.
#[derive(Clone)]
struct CachedLookup {
    found: Result<ValidatedRecords, Error>,
    ttl: Duration,
    /// The anchors that validated the result. A reload may withdraw them.
    trust: Arc<KxTrust>,
}

/// Expires each cached look-up after its own TTL.
struct ExpireByTtl;

impl<K> Expiry<K, CachedLookup> for ExpireByTtl {
    fn expire_after_create(&self, _: &K, lookup: &CachedLookup, _: Instant) -> Option<Duration> {
        Some(lookup.ttl)
    }

    fn expire_after_update(
        &self,
        _: &K,
        lookup: &CachedLookup,
        _: Instant,
        _: Option<Duration>,
    ) -> Option<Duration> {
        Some(lookup.ttl)
    }
}

impl Default for KxResolver {
    fn default() -> Self {
        let cache = Cache::builder().max_capacity(CACHE_LEN).expire_after(ExpireByTtl).build();
        let lookup_permits = Semaphore::new(MAX_LOOKUPS);
        Self { cache, lookup_permits, gateway_shares: SharePool::default() }
    }
}

impl KxResolver {
    /// Like [`Self::exchangers`], for a client, who waits while it has its share of the look-ups.
    pub async fn exchangers_for(
        &self,
        party: Party,
        trust: Option<&Arc<KxTrust>>,
        host: &Name,
    ) -> Result<Exchangers, Error> {
        let deadline = Instant::now() + TIMEOUT;
        while Instant::now() < deadline {
            if let Some(_share) = self.gateway_shares.try_take(party, 1, MAX_LOOKUPS) {
                return self.exchangers(trust, host).await;
            }
            sleep(RETRY_INTERVAL).await;
        }
        Err(Error::Lookup("this client's other look-ups take too long".into()))
    }

    /// The KX records of `host`, with the most preferred first. This fails without `trust`.
    pub async fn exchangers(
        &self,
        trust: Option<&Arc<KxTrust>>,
        host: &Name,
    ) -> Result<Exchangers, Error> {
        let ValidatedRecords { data, signed_until, .. } = self.find(trust, host, Type::KX).await?;
        let read = |data: &RData| {
            let RData::Unknown { rdata, .. } = data else { return None };
            let mut reader = Reader::new(&rdata.anything);
            Some((reader.u16().ok()?, reader.plain_name().ok()?))
        };
        let hosts: Option<Vec<_>> = data.iter().map(read).collect();
        let mut hosts = hosts.ok_or(Error::Bogus("a record is malformed"))?;
        hosts.sort_by_key(|&(preference, _)| preference);
        Ok(Exchangers { hosts, signed_until })
    }

    /// The names that the reverse tree gives `address` (RFC 2230 section 2.1.1). There is at least one.
    pub async fn names_of(
        &self,
        trust: Option<&Arc<KxTrust>>,
        address: IpAddr,
    ) -> Result<Vec<Name>, Error> {
        let reverse = from_hickory(&address.to_canonical().into())?;
        let found = self.find(trust, &reverse, Type::PTR).await?.data;
        let targets = found.iter().filter_map(|data| match data {
            RData::PTR(target) => Some(from_hickory(&target.0.to_lowercase())),
            _ => None,
        });
        let mut names = targets.collect::<Result<Vec<Name>, _>>()?;
        names.sort();
        if names.is_empty() { Err(Error::Lookup("there is none".into())) } else { Ok(names) }
    }

    /// The IPv4 and IPv6 addresses of `host`. There is at least one.
    pub async fn addresses(
        &self,
        trust: Option<&Arc<KxTrust>>,
        host: &Name,
    ) -> Result<Vec<IpAddr>, Error> {
        let (v4, v6) =
            tokio::join!(self.find(trust, host, Type::A), self.find(trust, host, Type::AAAA));
        let found = v4.iter().chain(&v6).flat_map(|found| &found.data);
        let addresses: Vec<_> = found.filter_map(RData::ip_addr).collect();
        if addresses.is_empty() {
            return v4.and(v6).and(Err(Error::Lookup("there is none".into())));
        }
        Ok(addresses)
    }

    async fn find(
        &self,
        trust: Option<&Arc<KxTrust>>,
        name: &Name,
        rtype: Type,
    ) -> Result<ValidatedRecords, Error> {
        let trust = trust.ok_or(Error::Off)?;
        let key = (name.clone(), rtype);
        if let Some(cached) = self.cache.get(&key).filter(|cached| cached.trust == *trust) {
            return cached.found;
        }
        let look_up = async {
            let _permit = self.lookup_permits.acquire().await;
            let found = validate::look_up(trust, name, rtype).await?;
            if found.data.len() > MAX_RECORDS {
                return Err(Error::Lookup("it has more than 16 records".into()));
            }
            Ok(found)
        };
        let found = timeout(TIMEOUT, look_up).await;
        let found = found.unwrap_or_else(|_| Err(Error::Lookup("it takes too long".into())));
        let ttl = found.as_ref().map_or(FAILURE_TTL, |found| {
            let signed_for = found.signed_until.0.saturating_sub(Timestamp::now().0);
            found.ttl.min(Duration::from_secs(signed_for)).min(MAX_TTL)
        });
        self.cache.insert(key, CachedLookup { found: found.clone(), ttl, trust: trust.clone() });
        found
    }
}

fn from_hickory(name: &rr::Name) -> Result<Name, Error> {
    let escape = |label: &[u8]| label.iter().map(|octet| format!("\\{octet:03}")).collect();
    let labels: Vec<String> = name.iter().map(escape).collect();
    labels.join(".").parse().map_err(|_| Error::Lookup("it names no host".into()))
}
