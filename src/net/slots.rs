//! Which client connections hold something scarce, and which one is closed when it runs out.
//!
//! A [`SlotTable`] lets anyone fill it. Once it is full, those who are over their share make way.

use std::cmp::{Ordering, Reverse};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio_util::sync::CancellationToken;

use crate::util::share::{Party, Shares};
use crate::util::sync::lock;

/// What the tables know of one client connection.
pub(super) struct ConnectionState {
    status: Mutex<ConnectionStatus>,
    /// Cancelled when the connection has to close.
    pub(super) evicted: CancellationToken,
}

#[derive(Clone, Copy)]
pub(super) struct ConnectionStatus {
    /// The party of the connection's first verified request, or its unverified peer.
    pub(super) party: Party,
    pub(super) activity: Activity,
    /// When a whole request last came in or part of a reply went out.
    pub(super) progress: Instant,
}

/// What a connection is doing, in the order in which connections are closed.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Activity {
    Idle,
    /// The client is not reading its replies.
    Stalled,
    AwaitingServer,
}

impl ConnectionState {
    pub(super) fn new(party: Party, now: Instant) -> Arc<Self> {
        let status = ConnectionStatus { party, activity: Activity::Idle, progress: now };
        Arc::new(Self { status: Mutex::new(status), evicted: CancellationToken::new() })
    }

    pub(super) fn status(&self) -> ConnectionStatus {
        *lock(&self.status)
    }

    pub(super) fn set_party(&self, party: Party) {
        lock(&self.status).party = party;
    }

    pub(super) fn set_activity(&self, activity: Activity, progress: Instant) {
        let mut status = lock(&self.status);
        status.activity = activity;
        status.progress = progress;
    }
}

/// The connections that hold one kind of thing, each with the time since when.
#[derive(Clone, Default)]
pub(super) struct SlotTable(Arc<Mutex<Vec<SlotHolder>>>);

type SlotHolder = (Arc<ConnectionState>, Instant);

/// A connection that could be closed for a newcomer's sake.
pub(super) struct EvictionCandidate {
    pub(super) status: ConnectionStatus,
    /// `Greater` if its party has taken more than the newcomer's.
    pub(super) rank: Ordering,
    pub(super) held_for: Duration,
    pub(super) quiet_for: Duration,
}

impl SlotTable {
    /// Gives `connection` a slot, however many are taken.
    pub(super) fn enter(&self, connection: &Arc<ConnectionState>, now: Instant) -> SlotGuard {
        lock(&self.0).push((connection.clone(), now));
        SlotGuard { table: self.clone(), connection: connection.clone() }
    }

    pub(super) fn len(&self) -> usize {
        lock(&self.0).len()
    }

    /// Whether any holder is not reading, or has had its slot only since `recently`.
    pub(super) fn has_stalled_or_new(&self, recently: Instant) -> bool {
        let slots = lock(&self.0);
        slots.iter().any(|(holder, since)| {
            *since > recently || holder.status().activity == Activity::Stalled
        })
    }

    /// Closes up to `count` of the connections that `may_close` allows, and returns how many. The
    /// parties that have taken most of `limit` go first, and their idlest connections.
    pub(super) fn evict(
        &self,
        limit: usize,
        count: usize,
        newcomer: &Arc<ConnectionState>,
        now: Instant,
        may_close: impl Fn(&EvictionCandidate) -> bool,
    ) -> usize {
        let mut slots = lock(&self.0);
        let holders: Vec<_> =
            slots.iter().map(|(holder, since)| (holder, holder.status(), *since)).collect();
        let own_party = newcomer.status().party.without_connection();
        let parties = holders.iter().map(|(_, status, _)| status.party.without_connection());
        let shares = Shares::from_iter(parties.chain([own_party]));
        let own_rank = shares.eviction_rank(own_party, limit);

        let mut candidates = Vec::new();
        for (holder, status, since) in holders {
            let rank = shares.eviction_rank(status.party.without_connection(), limit);
            let candidate = EvictionCandidate {
                status,
                rank: rank.cmp(&own_rank),
                held_for: now.saturating_duration_since(since),
                quiet_for: now.saturating_duration_since(status.progress),
            };
            if !Arc::ptr_eq(holder, newcomer) && may_close(&candidate) {
                candidates.push(((Reverse(rank), status.activity, status.progress), holder));
            }
        }
        candidates.sort_unstable_by_key(|(order, _)| *order);
        candidates.truncate(count);
        candidates.iter().for_each(|(_, holder)| holder.evicted.cancel());
        let evicted = candidates.len();
        if evicted > 0 {
            slots.retain(|(holder, _)| !holder.evicted.is_cancelled());
        }
        evicted
    }
}

/// Holds a slot until it is dropped.
pub(super) struct SlotGuard {
    table: SlotTable,
    connection: Arc<ConnectionState>,
}

impl Drop for SlotGuard {
    fn drop(&mut self) {
        let mut slots = lock(&self.table.0);
        if let Some(index) =
            slots.iter().rposition(|(holder, _)| Arc::ptr_eq(holder, &self.connection))
        {
            slots.swap_remove(index);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn connection(key: &str, activity: Activity, progress: Instant) -> Arc<ConnectionState> {
        let state = ConnectionState::new(Party::verified(key), progress);
        state.set_activity(activity, progress);
        state
    }

    #[test]
    fn a_slot_is_free_again_when_its_guard_is_dropped() {
        let table = SlotTable::default();
        let now = Instant::now();
        let [first, second] = ["a", "b"].map(|key| connection(key, Activity::Idle, now));
        let slot = table.enter(&first, now);
        let _other = table.enter(&second, now);
        assert_eq!(table.len(), 2);
        drop(slot);
        assert_eq!(table.len(), 1);
        assert_eq!(table.evict(1, 1, &first, now, |_| true), 1);
        assert!(second.evicted.is_cancelled());
    }

    #[test]
    fn the_idle_go_first_and_those_who_await_the_server_last() {
        let table = SlotTable::default();
        let start = Instant::now();
        let holders = [
            (Activity::AwaitingServer, 0),
            (Activity::Idle, 2),
            (Activity::Stalled, 0),
            (Activity::Idle, 1),
        ]
        .map(|(activity, seconds)| connection("a", activity, start + SECOND * seconds));
        let _slots = holders.each_ref().map(|holder| table.enter(holder, start));
        let newcomer = connection("b", Activity::Idle, start);
        for (closed, next) in [3, 1, 2, 0].into_iter().enumerate() {
            assert_eq!(table.evict(4, 1, &newcomer, start + 3 * SECOND, |_| true), 1);
            assert!(holders[next].evicted.is_cancelled());
            assert_eq!(table.len(), 3 - closed);
        }
    }

    #[test]
    fn a_party_over_its_share_makes_way_before_an_idler_one() {
        let table = SlotTable::default();
        let now = Instant::now();
        let modest = connection("modest", Activity::Idle, now);
        let mut slots = vec![table.enter(&modest, now)];
        slots.extend(
            (0..63).map(|_| table.enter(&connection("greedy", Activity::AwaitingServer, now), now)),
        );
        let newcomer = connection("new", Activity::Idle, now);
        assert_eq!(table.evict(64, 2, &newcomer, now, |_| true), 2);
        assert!(!modest.evicted.is_cancelled());
    }

    #[test]
    fn eviction_spares_the_newcomer_and_whoever_is_within_the_grace() {
        let table = SlotTable::default();
        let start = Instant::now();
        let [holder, newcomer] = ["a", "b"].map(|key| connection(key, Activity::Idle, start));
        let _slots = [table.enter(&holder, start + SECOND), table.enter(&newcomer, start)];
        let evict = |now| table.evict(2, 2, &newcomer, now, |other| other.held_for >= 2 * SECOND);
        assert_eq!(evict(start + 2 * SECOND), 0);
        assert_eq!(evict(start + 3 * SECOND), 1);
        assert!(holder.evicted.is_cancelled() && !newcomer.evicted.is_cancelled());
    }
}
