//! The replay guard's table, by which each signed UPDATE is applied only once. TSIG itself lets a
//! captured update through for minutes.
//!
//! The table is one replica's memory. `proxy::replay_check` acts on it, `deferred` waits for the
//! answer to a first copy, and `store::replay` shares entries between replicas. Start at
//! [`ReplayCache::check`].

mod target;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::Duration;

pub use self::target::{Independence, ServerRole, TargetTag, UpdateTarget, ViewTag};
use crate::key::Key;
use crate::key::sig0::Sig0;
use crate::key::tsig::Tsig;
use crate::util::digest;
use crate::util::share::{Party, Shares};
use crate::util::sync::lock;
use crate::util::time::Timestamp;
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
    /// Without `key`, the request is one that only the server can verify.
    pub fn of_tsig(
        message: &Message<'_>,
        tsig: &Tsig<'_>,
        key: Option<&Key>,
        max_fudge: u16,
    ) -> Self {
        let time = tsig.variables.time;
        let fudge = tsig.variables.fudge;
        let header = Header { id: tsig.original_id, ..message.unsigned_header() }.to_bytes();
        let name = key.map_or(&[][..], |key| key.name.as_wire());
        let root = key.map_or(&[][..], |key| &key.owner.root.fingerprint);
        Self {
            until: time + Duration::from_secs(fudge.min(max_fudge).into()) + MARGIN,
            id: digest::of(&[
                name,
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

    /// The key of the same update at one server or in one view, if its first copy went elsewhere.
    pub fn at(self, target: &UpdateTarget, independence: Independence) -> Self {
        let view = match (independence, &target.view) {
            (Independence::OtherView, Some(view)) => &view.name[..],
            _ => &[],
        };
        Self { id: digest::of(&[&self.id, &target.server, view]), ..self }
    }
}

/// What the replay cache knows of a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplayStatus {
    /// The request is new, and has now been entered. The caller must forward it and then call
    /// [`ReplayCache::record_answer`].
    New,
    Seen(EarlierCopy),
    /// The request is new, but there is no room to remember it.
    Full,
}

/// The copy of an update that has an entry in the replay cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EarlierCopy {
    /// The flags of the answer, once there is one.
    pub answer: Option<Flags>,
    /// This is absent if the copy went to no server, to an egress entry's, or through a replica of a
    /// release that records no target.
    pub target: Option<UpdateTarget>,
}

/// The updates that could still be replayed, each with its answer.
#[derive(Default)]
pub struct ReplayCache(Mutex<ReplayEntries>);

#[derive(Default)]
struct ReplayEntries {
    /// The entries in the order in which they expire.
    by_key: BTreeMap<ReplayKey, ReplayEntry>,
    shares: Shares,
}

struct ReplayEntry {
    party: Party,
    copy: EarlierCopy,
    /// Whether this replica has won the update from the others, and sends it to the server.
    is_forwarded: bool,
}

impl ReplayCache {
    /// Looks an update up. A new one is entered as pending, if `party` is within its share of
    /// `capacity` entries.
    pub fn check(
        &self,
        key: ReplayKey,
        target: Option<UpdateTarget>,
        party: Party,
        capacity: usize,
        now: Timestamp,
    ) -> ReplayStatus {
        let mut entries = lock(&self.0);
        // Expiring two entries for each new one makes room as it is needed, with no long pause.
        entries.expire(2, now);
        if let Some(entry) = entries.by_key.get(&key) {
            return ReplayStatus::Seen(entry.copy);
        }
        let party = party.without_connection();
        if entries.shares.try_take(party, 1, capacity).is_err() {
            return ReplayStatus::Full;
        }
        let copy = EarlierCopy { answer: None, target };
        entries.by_key.insert(key, ReplayEntry { party, copy, is_forwarded: false });
        ReplayStatus::New
    }

    pub fn contains(&self, key: ReplayKey) -> bool {
        lock(&self.0).by_key.contains_key(&key)
    }

    pub fn answer(&self, key: ReplayKey) -> Option<Flags> {
        self.get(key)?.answer
    }

    pub fn get(&self, key: ReplayKey) -> Option<EarlierCopy> {
        Some(lock(&self.0).by_key.get(&key)?.copy)
    }

    /// Who is charged for the entry.
    pub fn party(&self, key: ReplayKey) -> Option<Party> {
        Some(lock(&self.0).by_key.get(&key)?.party)
    }

    /// Notes that no other replica has seen a pending update, so that it goes to the server.
    pub fn mark_forwarded(&self, key: ReplayKey) {
        if let Some(entry) = lock(&self.0).by_key.get_mut(&key) {
            entry.is_forwarded = true;
        }
    }

    /// The updates that are known to have gone to the server.
    pub fn forwarded(&self) -> Vec<(ReplayKey, EarlierCopy)> {
        let entries = lock(&self.0);
        let sent = entries
            .by_key
            .iter()
            .filter(|(_, entry)| entry.is_forwarded || entry.copy.answer.is_some());
        sent.map(|(key, entry)| (*key, entry.copy)).collect()
    }

    /// The key of an unsigned datagram between `ends`, which its copies share for a minute or two.
    pub fn datagram_key(&self, ends: &[SocketAddr], bytes: &[u8], now: Timestamp) -> ReplayKey {
        let id = digest::of(&[format!("{ends:?}").as_bytes(), bytes]);
        let [earlier, current] =
            [1, 2].map(|minutes| ReplayKey { until: Timestamp((now.0 / 60 + minutes) * 60), id });
        if self.contains(earlier) { earlier } else { current }
    }

    /// Sets the answer that copies of an update get. Without an answer, the next copy is forwarded.
    pub fn record_answer(&self, key: ReplayKey, answer: Option<Flags>) {
        let mut entries = lock(&self.0);
        match entries.by_key.get_mut(&key) {
            Some(entry) if answer.is_some() => entry.copy.answer = answer,
            _ => entries.remove(key),
        }
    }

    /// Gives an entry over to a copy that another replica has had. Without an answer, it is removed.
    pub fn record_copy(&self, key: ReplayKey, copy: EarlierCopy) {
        let mut entries = lock(&self.0);
        match entries.by_key.get_mut(&key) {
            Some(entry) if copy.answer.is_some() => entry.copy = copy,
            _ => entries.remove(key),
        }
    }

    /// Frees the entries that have expired, a few at a time so that no update waits long.
    pub fn sweep(&self, now: Timestamp) {
        while lock(&self.0).expire(256, now) {}
    }

    pub fn len(&self) -> usize {
        lock(&self.0).by_key.len()
    }
}

impl ReplayEntries {
    /// Removes up to `count` expired entries, and returns whether more may be left.
    fn expire(&mut self, count: usize, now: Timestamp) -> bool {
        (0..count).all(|_| {
            let first = self.by_key.keys().next().copied();
            first.filter(|key| now > key.until).map(|key| self.remove(key)).is_some()
        })
    }

    fn remove(&mut self, key: ReplayKey) {
        if let Some(entry) = self.by_key.remove(&key) {
            self.shares.release(entry.party, 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_cache_refuses_until_a_window_has_closed() {
        use ReplayStatus::{Full, New, Seen};

        let cache = ReplayCache::default();
        let pending = Seen(EarlierCopy::default());
        let check = |until, now| {
            let key = ReplayKey { until: Timestamp(until), id: [0; 16] };
            cache.check(key, None, Party::verified(until), 2, Timestamp(now))
        };
        assert_eq!([20, 10, 30, 10].map(|until| check(until, 10)), [New, New, Full, pending]);
        assert_eq!([30, 20].map(|until| check(until, 11)), [New, pending]);
    }
}
