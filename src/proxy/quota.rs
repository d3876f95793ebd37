//! How much public-key work clients can ask for in a second.

use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{Failure, Peer};
use crate::key::Identity;
use crate::time::Timestamp;

/// Clients are counted in this many buckets, so that a forged address takes no memory.
const BUCKETS: usize = 1024;

/// One client gets at most this part of a quota.
const CLIENT_SHARE: u32 = 4;

/// Each a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Rates {
    pub negotiations: u32,
    pub signatures: u32,
    pub tokens: u32,
}

pub(super) struct Quotas {
    negotiations: Quota,
    /// By transport, so that a flood from forged addresses leaves TCP open.
    signatures: [Quota; 2],
    tokens: [Quota; 2],
}

impl Quotas {
    pub(super) fn new(rates: Rates) -> Self {
        Self {
            negotiations: Quota::new(rates.negotiations),
            signatures: [rates.signatures; 2].map(Quota::new),
            tokens: [rates.tokens; 2].map(Quota::new),
        }
    }

    pub(super) fn negotiate(&self, identity: &Identity, now: Timestamp) -> Result<(), Failure> {
        self.negotiations.take(identity, now).ok_or(Failure::RateLimited("limits.negotiation_rate"))
    }

    pub(super) fn accept_token(&self, peer: Peer, now: Timestamp) -> Result<(), Failure> {
        let quota = &self.tokens[peer.transport as usize];
        quota.take(peer.network(), now).ok_or(Failure::RateLimited("limits.gss_rate"))
    }

    pub(super) fn check_signature(&self, peer: Peer, now: Timestamp) -> Result<(), Failure> {
        let quota = &self.signatures[peer.transport as usize];
        quota.take(peer.network(), now).ok_or(Failure::RateLimited("limits.signature_rate"))
    }
}

impl Peer {
    /// The address, less the part of it that an IPv6 host can pick at will.
    pub fn network(self) -> IpAddr {
        match self.address.ip().to_canonical() {
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
            address => address,
        }
    }
}

struct Quota {
    rate: u32,
    total: Counter,
    clients: Box<[Counter]>,
    hasher: foldhash::quality::RandomState,
}

impl Quota {
    fn new(rate: u32) -> Self {
        let clients = (0..BUCKETS).map(|_| Counter::default()).collect();
        Self { rate, total: Counter::default(), clients, hasher: Default::default() }
    }

    fn take(&self, client: impl Hash, now: Timestamp) -> Option<()> {
        let bucket = &self.clients[self.hasher.hash_one(client) as usize % BUCKETS];
        bucket.take(self.rate.div_ceil(CLIENT_SHARE), now)?;
        self.total.take(self.rate, now)
    }
}

/// A second in the high half, and how much was taken in it in the low half.
#[derive(Default)]
struct Counter(AtomicU64);

impl Counter {
    fn take(&self, limit: u32, now: Timestamp) -> Option<()> {
        let next = |state: u64| match (state >> 32) as u32 == now.serial().0 {
            true => ((state as u32) < limit).then_some(state + 1),
            false => Some(u64::from(now.serial().0) << 32 | 1),
        };
        self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, next).ok().map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_client_cannot_use_up_a_quota_and_all_together_cannot_exceed_it() {
        let quota = Quota::new(100);
        for now in [Timestamp(1000), Timestamp(1001), Timestamp(5)] {
            assert_eq!((0..1000).filter_map(|_| quota.take(0, now)).count(), 25);
            assert_eq!((1..1000).filter_map(|client| quota.take(client, now)).count(), 75);
        }
    }
}
