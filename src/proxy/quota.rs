//! Limits how much public-key work clients can ask for in a second. Start at [`Quotas`].

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use super::failure::Failure;
use super::peer::Peer;
use crate::key::Identity;
use crate::time::Timestamp;

/// Clients are counted in this many buckets, so that a forged address takes no memory.
const BUCKETS: usize = 1024;

/// One client gets at most a quota divided by this number.
const CLIENT_SHARE: u32 = 4;
/// A GSS token that takes longer than this is charged by its time.
const SLOW_TOKEN: Duration = Duration::from_millis(2);

/// How many of each costly operation clients may ask for per second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateLimits {
    /// TKEY key agreements.
    pub negotiations: u32,
    /// SIG(0) verifications.
    pub signatures: u32,
    /// GSS tokens.
    pub tokens: u32,
}

/// Counts the costly operations of the current second against the [`RateLimits`].
pub struct Quotas {
    negotiations: Quota,
    /// Each transport has its own quota, so that a flood from forged addresses leaves TCP open.
    signatures: [Quota; 2],
    tokens: [Quota; 2],
}

impl Quotas {
    pub(super) fn new(rates: RateLimits) -> Self {
        Self {
            negotiations: Quota::new(rates.negotiations),
            signatures: [rates.signatures; 2].map(Quota::new),
            tokens: [rates.tokens; 2].map(Quota::new),
        }
    }

    /// Counts one key agreement, unless the quota is used up.
    pub(super) fn negotiate(&self, identity: &Identity, now: Timestamp) -> Result<(), Failure> {
        self.negotiations.take(identity, now).ok_or(Failure::RateLimited("limits.negotiation_rate"))
    }

    /// Counts one GSS token, unless the quota is used up.
    pub(super) fn accept_token(&self, peer: Peer, now: Timestamp) -> Result<(), Failure> {
        let quota = &self.tokens[peer.transport as usize];
        quota.take(peer.network(), now).ok_or(Failure::RateLimited("limits.gss_rate"))
    }

    /// Fails if slow tokens have used up the quota while an admitted token waited in the queue.
    pub(super) fn recheck_token_quota(&self, peer: Peer, now: Timestamp) -> Result<(), Failure> {
        let mut counters =
            self.tokens[peer.transport as usize].counters(peer.network()).into_iter();
        counters
            .all(|(counter, limit)| counter.taken(now) <= limit)
            .then_some(())
            .ok_or(Failure::RateLimited("limits.gss_rate"))
    }

    /// Counts one SIG(0) verification, unless the quota is used up.
    pub(super) fn check_signature(&self, peer: Peer, now: Timestamp) -> Result<(), Failure> {
        let quota = &self.signatures[peer.transport as usize];
        quota.take(peer.network(), now).ok_or(Failure::RateLimited("limits.signature_rate"))
    }
}

impl Quotas {
    /// Counts a slow GSS token as many tokens. A token can be made to cost the library half a
    /// second, while an honest one of any size takes under a millisecond.
    pub fn charge_token(&self, peer: Peer, took: Duration, now: Timestamp) {
        if took > SLOW_TOKEN {
            for (counter, _) in self.tokens[peer.transport as usize].counters(peer.network()) {
                counter.add(4 * took.as_millis().min(10_000) as u32, u32::MAX / 2, now);
            }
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
        self.counters(client)
            .into_iter()
            .try_for_each(|(counter, limit)| counter.add(1, limit, now))
    }

    /// The client's counter and the total counter, each with its limit.
    fn counters(&self, client: impl Hash) -> [(&Counter, u32); 2] {
        let bucket = &self.clients[self.hasher.hash_one(client) as usize % BUCKETS];
        [(bucket, self.rate.div_ceil(CLIENT_SHARE)), (&self.total, self.rate)]
    }
}

/// A count for one second. The high 32 bits hold the second, and the low 32 bits the count.
#[derive(Default)]
struct Counter(AtomicU64);

impl Counter {
    fn taken(&self, now: Timestamp) -> u32 {
        let state = self.0.load(Ordering::Relaxed);
        if (state >> 32) as u32 == now.serial().0 { state as u32 } else { 0 }
    }

    /// Adds `count`, or returns `None` if this second's count has reached `limit` already.
    fn add(&self, count: u32, limit: u32, now: Timestamp) -> Option<()> {
        let next = |state: u64| match (state >> 32) as u32 == now.serial().0 {
            true => ((state as u32) < limit).then_some(state + u64::from(count)),
            false => Some(u64::from(now.serial().0) << 32 | u64::from(count)),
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
