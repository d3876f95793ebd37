//! Applying each signed UPDATE once. TSIG itself lets a captured one through for minutes.
//!
//! This is one replica's memory. `proxy::guard` acts on it, `net::lane` waits for a first copy to
//! end, and `store::entries` shares it between replicas.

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

/// Kept this long past the window, for a request that was admitted just inside it.
const MARGIN: Duration = Duration::from_secs(5);

/// Names one signed request by what its signature covers, never by the signature: a MAC can be
/// shortened and an ECDSA signature negated, and both still verify.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReplayKey {
    /// After this, the signature's own time check turns a replay away.
    pub until: Timestamp,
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

/// What is known of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplayStatus {
    /// Nothing. It is now the caller's to forward, and to [settle](Guard::settle).
    New,
    /// It awaits the upstream.
    Pending,
    Answered(Flags),
    /// Nothing, and there is no room to remember it.
    Full,
}

pub struct ReplayCache {
    /// In order of their ends, each with the flags of its answer.
    entries: Mutex<BTreeMap<ReplayKey, Option<Flags>>>,
    capacity: usize,
}

impl ReplayCache {
    pub fn new(capacity: usize) -> Self {
        Self { entries: Mutex::default(), capacity }
    }

    pub fn check(&self, key: ReplayKey, now: Timestamp) -> ReplayStatus {
        let mut entries = lock(&self.entries);
        // Two out for each one in: room is made when it is needed, with no long pause.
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

    /// The claim of an unsigned datagram between `ends`, which its copies share for a minute or two.
    pub fn datagram_key(&self, ends: [SocketAddr; 2], bytes: &[u8], now: Timestamp) -> ReplayKey {
        let id = digest::of(&[format!("{ends:?}").as_bytes(), bytes]);
        let [earlier, current] =
            [1, 2].map(|minutes| ReplayKey { until: Timestamp((now.0 / 60 + minutes) * 60), id });
        if lock(&self.entries).contains_key(&earlier) { earlier } else { current }
    }

    /// Without an answer, the request may be tried again.
    pub fn record_answer(&self, key: ReplayKey, answer: Option<Flags>) {
        match answer {
            Some(_) => lock(&self.entries).insert(key, answer),
            None => lock(&self.entries).remove(&key),
        };
    }

    pub fn sweep(&self, now: Timestamp) {
        while Self::expire(&mut lock(&self.entries), 256, now) {}
    }

    pub fn len(&self) -> usize {
        lock(&self.entries).len()
    }

    /// Returns whether more may be left to expire.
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
    fn a_full_guard_refuses_until_a_window_has_closed() {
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
