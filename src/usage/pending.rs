//! The use that this process has seen and not yet saved. Start at [`PendingUsage::add`].

use std::hash::BuildHasher;
use std::mem;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use super::record::{KeyUsage, KeyUse};
use super::watch::WatchedSpan;
use crate::policy::Identity;
use crate::util::sync::lock;
use crate::util::time::Timestamp;

const SHARDS: usize = 256;

/// In how many shards an identity can have a part of its use. Workers that meet at one go on to the next, so
/// that one busy key does not make them wait for each other.
const PLACES: usize = 4;

/// How many identities one shard holds, which makes about 450,000 in all. More than that can come only
/// while the store is down, and the time then counts as not watched.
const SHARD_CAPACITY: usize = 1792;

/// If two signs of life are further apart than this, the process has hung in between.
const MAX_SILENCE: Duration = Duration::from_secs(5);

/// How many spans wait for the store. Beyond that, the oldest count as not watched.
const MAX_SPANS: usize = 200;

pub struct PendingUsage {
    shards: Box<[Shard]>,
    hasher: foldhash::fast::RandomState,
    /// Whether a use was left out since the last sign of life.
    has_overflowed: AtomicBool,
    spans: Mutex<PendingSpans>,
}

/// Each has a cache line of its own.
#[derive(Default)]
#[repr(align(64))]
struct Shard(Mutex<UsageByIdentity>);

type UsageByIdentity = foldhash::HashMap<Identity, KeyUsage>;

#[derive(Default)]
struct PendingSpans {
    ended: Vec<WatchedSpan>,
    current: Option<WatchedSpan>,
}

impl Default for PendingUsage {
    fn default() -> Self {
        Self {
            shards: (0..SHARDS).map(|_| Shard::default()).collect(),
            hasher: Default::default(),
            has_overflowed: AtomicBool::new(false),
            spans: Mutex::default(),
        }
    }
}

impl PendingUsage {
    #[inline]
    pub fn add(&self, identity: &Identity, key_use: &KeyUse<'_>) {
        if !self.update(identity, |usage| usage.add(key_use)) {
            self.has_overflowed.store(true, Ordering::Relaxed);
        }
    }

    /// Notes that a reload has brought the key of `identity`, which therefore has not been unused before `now`.
    pub fn note_added(&self, identity: &Identity, now: Timestamp) {
        self.update(identity, |usage| usage.added = now);
    }

    /// Returns `usage` after the store has failed to take it.
    pub fn put_back(&self, identity: &Identity, usage: &KeyUsage) {
        lock(self.first_place(identity)).entry(identity.clone()).or_default().merge(usage);
    }

    /// Returns whether there was room for the change.
    #[inline]
    fn update(&self, identity: &Identity, change: impl FnOnce(&mut KeyUsage)) -> bool {
        let free = self.places(identity).find_map(|shard| shard.try_lock().ok());
        let mut shard = free.unwrap_or_else(|| lock(self.first_place(identity)));
        let has_room = shard.len() < SHARD_CAPACITY;
        match shard.get_mut(identity) {
            Some(usage) => change(usage),
            None if has_room => change(shard.entry(identity.clone()).or_default()),
            None => return false,
        }
        true
    }

    /// The identities that have anything to save, in order.
    pub fn identities(&self) -> Vec<Identity> {
        let mut all = Vec::new();
        self.shards.iter().for_each(|shard| all.extend(lock(&shard.0).keys().cloned()));
        all.sort_unstable();
        all.dedup();
        all
    }

    pub fn is_empty(&self) -> bool {
        self.shards.iter().all(|shard| lock(&shard.0).is_empty())
    }

    pub fn last_used(&self, identity: &Identity) -> Option<Timestamp> {
        self.places(identity).filter_map(|shard| lock(shard).get(identity)?.last_used()).max()
    }

    /// Takes out all that there is for `identity`.
    pub fn take(&self, identity: &Identity) -> KeyUsage {
        let take = |shard| {
            let mut shard = lock::<UsageByIdentity>(shard);
            let usage = shard.remove(identity);
            if shard.is_empty() {
                shard.shrink_to_fit();
            }
            usage
        };
        let join = |mut all: KeyUsage, part| {
            all.merge(&part);
            all
        };
        self.places(identity).filter_map(take).reduce(join).unwrap_or_default()
    }

    fn places(&self, identity: &Identity) -> impl Iterator<Item = &Mutex<UsageByIdentity>> {
        let first = self.hasher.hash_one(identity) as usize % SHARDS;
        (first..first + PLACES).map(|index| &self.shards[index % SHARDS].0)
    }

    fn first_place(&self, identity: &Identity) -> &Mutex<UsageByIdentity> {
        &self.shards[self.hasher.hash_one(identity) as usize % SHARDS].0
    }

    /// Takes the sign of life that the process gives each second. `is_watching` says whether the server's
    /// clients come through the proxy.
    pub fn note_alive(&self, is_watching: bool, now: Timestamp) {
        let is_watching = !self.has_overflowed.swap(false, Ordering::Relaxed) && is_watching;
        let PendingSpans { ended, current } = &mut *lock(&self.spans);
        ended.extend(current.take_if(|span| !is_watching || now > span.to + MAX_SILENCE));
        ended.drain(..ended.len().saturating_sub(MAX_SPANS));
        if is_watching {
            let span =
                current.get_or_insert(WatchedSpan { from: now, to: now, is_continuation: false });
            span.to = span.to.max(now);
        }
    }

    /// Takes out the time that was watched since the last call.
    pub fn take_spans(&self) -> Vec<WatchedSpan> {
        let PendingSpans { ended, current } = &mut *lock(&self.spans);
        ended.extend(*current);
        *current =
            current.map(|span| WatchedSpan { from: span.to, to: span.to, is_continuation: true });
        mem::take(ended)
    }

    /// Returns `spans` after the store has failed to take them.
    pub fn put_back_spans(&self, mut spans: Vec<WatchedSpan>) {
        let PendingSpans { ended, current } = &mut *lock(&self.spans);
        if let Some(next) =
            ended.first_mut().or(current.as_mut()).filter(|next| next.is_continuation)
            && let Some(last) = spans.pop()
        {
            *next = WatchedSpan { to: next.to, ..last };
        }
        ended.splice(..0, spans);
    }
}
