//! The replay guard's table, by which each signed UPDATE is applied only once. TSIG itself lets a
//! captured update through for minutes.
//!
//! The table is one replica's memory. `proxy::replay_check` acts on it, `deferred` waits for the
//! answer to a first copy, and `store::replay` shares entries between replicas. Start at
//! [`ReplayCache::check`].

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::Duration;

use crate::digest;
use crate::key::Key;
use crate::sig0::Sig0;
use crate::sync::lock;
use crate::time::Timestamp;
use crate::tsig::Tsig;
use crate::wire::{Flags, Header, Message};

/// How long an entry outlasts its signature's time window, for the sake of a request that was
/// admitted just inside that window.
const MARGIN: Duration = Duration::from_secs(5);

/// Identifies one signed request by what its signature covers, never by the signature: a MAC can be
/// shortened and an ECDSA signature negated, and both still verify.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReplayKey {
    /// When the entry expires. After that, the signature's own time check refuses a replay.
    pub until: Timestamp,
    /// A digest of the request.
    pub id: [u8; 16],
}

impl ReplayKey {
    pub fn of_tsig(message: &Message<'_>, tsig: &Tsig<'_>, key: &Key, max_fudge: u16) -> Self {
        let (time, fudge) = (tsig.variables.time, tsig.variables.fudge);
        let header = Header { id: tsig.original_id, ..message.unsigned_header() }.to_bytes();
        let root = &key.owner.root.fingerprint;
        Self {
            until: time + Duration::from_secs(fudge.min(max_fudge).into()) + MARGIN,
            id: digest::of(&[
                key.name.as_wire(),
                root,
                &time.to_be_bytes(),
                &fudge.to_be_bytes(),
                &header,
                message.body(),
            ]),
        }
    }

    pub fn of_sig0(message: &Message<'_>, sig: &Sig0<'_>, max_fudge: u16, now: Timestamp) -> Self {
        Self {
            until: sig.valid_until(max_fudge, now) + MARGIN,
            id: digest::of(&[&sig.covered(&[], message)]),
        }
    }
}

/// What the replay cache knows of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplayStatus {
    /// The request is new, and has now been entered. The caller must forward it and then call
    /// [`ReplayCache::record_answer`].
    New,
    /// An earlier copy of the request is waiting for the server's answer.
    Pending,
    /// An earlier copy of the request was answered with these flags.
    Answered(Flags),
    /// The request is new, but there is no room to remember it.
    Full,
}

/// The updates that were seen lately, and their answers. A full cache refuses new updates rather
/// than forget one that could still be replayed.
pub struct ReplayCache {
    /// The requests in order of expiry, each with the flags of its answer once it has one.
    entries: Mutex<BTreeMap<ReplayKey, Option<Flags>>>,
    capacity: usize,
}

impl ReplayCache {
    pub fn new(capacity: usize) -> Self {
        Self { entries: Mutex::default(), capacity }
    }

    /// Looks a request up, and enters it as pending if it is new and there is room.
    pub fn check(&self, key: ReplayKey, now: Timestamp) -> ReplayStatus {
        let mut entries = lock(&self.entries);
        // Expiring two entries for each one added makes room when it is needed, with no long pause.
        Self::expire(&mut entries, 2, now);
        match entries.get(&key) {
            Some(answer) => answer.map_or(ReplayStatus::Pending, ReplayStatus::Answered),
            None if entries.len() >= self.capacity => ReplayStatus::Full,
            None => {
                entries.insert(key, None);
                ReplayStatus::New
            }
        }
    }

    /// The replay key of an unsigned datagram between the addresses `ends`. Copies of the datagram
    /// get the same key for one to two minutes.
    pub fn datagram_key(&self, ends: [SocketAddr; 2], bytes: &[u8], now: Timestamp) -> ReplayKey {
        let id = digest::of(&[format!("{ends:?}").as_bytes(), bytes]);
        let [earlier, current] =
            [1, 2].map(|minutes| ReplayKey { until: Timestamp((now.0 / 60 + minutes) * 60), id });
        if lock(&self.entries).contains_key(&earlier) { earlier } else { current }
    }

    /// Records the answer to a request. `None` forgets the request, so that it may be tried again.
    pub fn record_answer(&self, key: ReplayKey, answer: Option<Flags>) {
        match answer {
            Some(_) => lock(&self.entries).insert(key, answer),
            None => lock(&self.entries).remove(&key),
        };
    }

    /// Removes all expired entries, in batches so that the lock is never held for long.
    pub fn sweep(&self, now: Timestamp) {
        while Self::expire(&mut lock(&self.entries), 256, now) {}
    }

    pub fn len(&self) -> usize {
        lock(&self.entries).len()
    }

    /// Removes up to `count` expired entries, and returns whether more may be left.
    fn expire(
        entries: &mut BTreeMap<ReplayKey, Option<Flags>>,
        count: usize,
        now: Timestamp,
    ) -> bool {
        (0..count).all(|_| {
            entries
                .first_entry()
                .filter(|first| now > first.key().until)
                .map(|first| first.remove())
                .is_some()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_cache_refuses_until_a_window_has_closed() {
        let (replay_cache, key) =
            (ReplayCache::new(2), |until| ReplayKey { until: Timestamp(until), id: [0; 16] });
        assert_eq!(
            [20, 10, 30, 10].map(|until| replay_cache.check(key(until), Timestamp(10))),
            [ReplayStatus::New, ReplayStatus::New, ReplayStatus::Full, ReplayStatus::Pending]
        );
        assert_eq!(
            [30, 20].map(|until| replay_cache.check(key(until), Timestamp(11))),
            [ReplayStatus::New, ReplayStatus::Pending]
        );
    }
}
