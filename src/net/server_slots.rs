//! Shares out what the server has only so many of: its TCP connections and its transfers.

use std::cmp::Ordering;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use prometheus::IntCounter;

use super::slots::{Activity, ConnectionState, EvictionCandidate, SlotGuard, SlotTable};
use crate::util::share::{Party, SharePermit, SharePool};
use crate::util::sync::lock;

/// How long a client has a connection to the server before it can be closed for another client.
const CONNECTION_GRACE: Duration = Duration::from_millis(500);
/// How long a client can leave its transfer unread before that can be ended for another client.
const TRANSFER_GRACE: Duration = Duration::from_secs(1);
/// How long the server gets to notice that a transfer has been ended.
const TIME_TO_NOTICE: Duration = Duration::from_millis(100);

/// The connections and transfers that the clients of one server hold.
pub(super) struct ServerSlots {
    connections: SlotTable,
    transfers: SlotTable,
    transfer_shares: SharePool,
    /// Until this time, the room that an eviction has made is for the transfer that caused it.
    reserved_until: Mutex<Option<Instant>>,
    evictions: IntCounter,
}

/// Holds a transfer's slot until it is dropped.
pub(super) struct TransferSlot {
    _slot: SlotGuard,
    _share: SharePermit,
}

/// What a transfer does before it goes to the server.
#[derive(Debug, PartialEq)]
pub(super) enum TransferTurn {
    Go,
    Wait,
    /// Another client's transfer has been ended, which the server needs a moment to notice.
    GoAt(Instant),
}

impl ServerSlots {
    pub(super) fn new(evictions: IntCounter) -> Self {
        Self {
            connections: SlotTable::default(),
            transfers: SlotTable::default(),
            transfer_shares: SharePool::default(),
            reserved_until: Mutex::default(),
            evictions,
        }
    }

    /// Takes one of the `limit` slots for a connection to the server. Without one, the client has to wait.
    pub(super) fn take_connection(
        &self,
        client: &Arc<ConnectionState>,
        limit: usize,
        now: Instant,
    ) -> Option<SlotGuard> {
        if self.connections.len() >= limit {
            let is_verified = client.status().party.is_verified();
            let may_close =
                |other: &EvictionCandidate| match (other.rank, other.status.party.is_verified()) {
                    (Ordering::Equal | Ordering::Greater, false) if is_verified => true,
                    (Ordering::Greater, _) => other.held_for >= CONNECTION_GRACE,
                    (Ordering::Equal, true) if !is_verified => false,
                    (Ordering::Equal, _) => {
                        other.status.activity != Activity::AwaitingServer
                            && other.quiet_for >= CONNECTION_GRACE
                    }
                    (Ordering::Less, _) => false,
                };
            if self.connections.evict(limit, 1, client, now, may_close) == 0 {
                return None;
            }
            self.evictions.inc();
        }
        Some(self.connections.enter(client, now))
    }

    /// Makes room if the server has its `limit` of transfers, and a client is not reading one.
    /// The proxy may be wrong about the server's limit, so a transfer that has `waited` for a while
    /// goes ahead anyway.
    pub(super) fn make_room_for_transfer(
        &self,
        client: &Arc<ConnectionState>,
        limit: usize,
        waited: Duration,
        now: Instant,
    ) -> TransferTurn {
        let mut reserved_until = lock(&self.reserved_until);
        if reserved_until.is_some_and(|until| now < until) {
            return TransferTurn::Wait;
        }
        if self.transfers.len() < limit || !self.transfers.has_stalled_or_new(now - TRANSFER_GRACE)
        {
            return TransferTurn::Go;
        }
        let is_verified = client.status().party.is_verified();
        let may_close = |other: &EvictionCandidate| {
            let grace = match other.rank {
                // The server may well refuse a request that the proxy has not verified.
                _ if other.status.party.is_verified() && !is_verified => return false,
                Ordering::Greater => TRANSFER_GRACE / 2,
                Ordering::Equal => TRANSFER_GRACE,
                Ordering::Less => return false,
            };
            other.status.activity == Activity::Stalled && other.quiet_for >= grace
        };
        match self.transfers.evict(limit, 1, client, now, may_close) {
            0 if waited < 2 * TRANSFER_GRACE => TransferTurn::Wait,
            0 => TransferTurn::Go,
            _ => {
                self.evictions.inc();
                *reserved_until = Some(now + 2 * TIME_TO_NOTICE);
                TransferTurn::GoAt(now + TIME_TO_NOTICE)
            }
        }
    }

    /// Takes a slot for a transfer, if `party` is within its share of `limit`.
    pub(super) fn take_transfer(
        &self,
        client: &Arc<ConnectionState>,
        party: Party,
        limit: usize,
        now: Instant,
    ) -> Option<TransferSlot> {
        let share = self.transfer_shares.try_take(party, 1, limit)?;
        Some(TransferSlot { _slot: self.transfers.enter(client, now), _share: share })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MOMENT: Duration = Duration::from_millis(1);

    fn slots() -> ServerSlots {
        ServerSlots::new(IntCounter::new("evictions", "closed connections").unwrap())
    }

    fn client(party: Party, activity: Activity, progress: Instant) -> Arc<ConnectionState> {
        let state = ConnectionState::new(party, progress);
        state.set_activity(activity, progress);
        state
    }

    fn verified(key: &str, activity: Activity, progress: Instant) -> Arc<ConnectionState> {
        client(Party::verified(key), activity, progress)
    }

    fn unverified(activity: Activity, progress: Instant) -> Arc<ConnectionState> {
        client(Party::unverified_tcp(([192, 0, 2, 1], 4000).into()), activity, progress)
    }

    fn transfer(slots: &ServerSlots, client: &Arc<ConnectionState>, now: Instant) -> TransferSlot {
        slots.take_transfer(client, client.status().party, 64, now).unwrap()
    }

    #[test]
    fn an_equal_gives_up_its_connection_only_when_idle_past_the_grace() {
        let slots = slots();
        let start = Instant::now();
        let holder = verified("a", Activity::AwaitingServer, start);
        let _slot = slots.take_connection(&holder, 1, start).unwrap();
        let newcomer = verified("b", Activity::Idle, start);
        let gets_slot = |now| slots.take_connection(&newcomer, 1, now).is_some();
        assert!(!gets_slot(start + 10 * CONNECTION_GRACE));
        holder.set_activity(Activity::Idle, start);
        assert!(!gets_slot(start + CONNECTION_GRACE - MOMENT));
        assert!(!holder.evicted.is_cancelled());
        assert!(gets_slot(start + CONNECTION_GRACE));
        assert!(holder.evicted.is_cancelled());
        assert_eq!(slots.evictions.get(), 1);
    }

    #[test]
    fn a_verified_client_takes_an_unverified_ones_connection_at_once_and_keeps_it() {
        let slots = slots();
        let start = Instant::now();
        let stranger = unverified(Activity::AwaitingServer, start);
        let _first = slots.take_connection(&stranger, 1, start).unwrap();
        let known = verified("a", Activity::Idle, start);
        let _second = slots.take_connection(&known, 1, start).unwrap();
        assert!(stranger.evicted.is_cancelled());
        let later = start + 10 * CONNECTION_GRACE;
        assert!(slots.take_connection(&unverified(Activity::Idle, later), 1, later).is_none());
    }

    #[test]
    fn a_party_over_its_share_gives_up_a_busy_connection_after_the_grace() {
        let slots = slots();
        let start = Instant::now();
        let greedy = || verified("greedy", Activity::AwaitingServer, start);
        let _held = [(); 8].map(|()| slots.take_connection(&greedy(), 8, start).unwrap());
        let newcomer = verified("new", Activity::Idle, start);
        assert!(slots.take_connection(&newcomer, 8, start + CONNECTION_GRACE - MOMENT).is_none());
        assert!(slots.take_connection(&newcomer, 8, start + CONNECTION_GRACE).is_some());
    }

    #[test]
    fn an_unread_transfer_is_ended_and_its_room_is_kept_for_the_next() {
        let slots = slots();
        let start = Instant::now();
        let holder = verified("a", Activity::Stalled, start);
        let _slot = transfer(&slots, &holder, start);
        let newcomer = verified("b", Activity::Idle, start);
        let turn = |limit, now| slots.make_room_for_transfer(&newcomer, limit, Duration::ZERO, now);
        let ended = start + TRANSFER_GRACE;
        assert_eq!(turn(2, ended), TransferTurn::Go);
        assert_eq!(turn(1, ended - MOMENT), TransferTurn::Wait);
        assert_eq!(turn(1, ended), TransferTurn::GoAt(ended + TIME_TO_NOTICE));
        assert!(holder.evicted.is_cancelled());
        assert_eq!(turn(1, ended + TIME_TO_NOTICE), TransferTurn::Wait);
        assert_eq!(turn(1, ended + 2 * TIME_TO_NOTICE), TransferTurn::Go);
        assert_eq!(slots.evictions.get(), 1);
    }

    #[test]
    fn an_unverified_transfer_ends_no_verified_one_and_goes_ahead_in_the_end() {
        let slots = slots();
        let start = Instant::now();
        let holder = verified("a", Activity::Stalled, start);
        let _slot = transfer(&slots, &holder, start);
        let stranger = unverified(Activity::Idle, start);
        let turn = |waited| slots.make_room_for_transfer(&stranger, 1, waited, start + waited);
        assert_eq!(turn(2 * TRANSFER_GRACE - MOMENT), TransferTurn::Wait);
        assert_eq!(turn(2 * TRANSFER_GRACE), TransferTurn::Go);
        assert!(!holder.evicted.is_cancelled());
    }

    #[test]
    fn a_party_gets_only_its_share_of_the_transfers() {
        let slots = slots();
        let now = Instant::now();
        let take = |key| {
            let client = verified(key, Activity::Idle, now);
            slots.take_transfer(&client, Party::verified(key), 4, now)
        };
        let held = [(); 3].map(|()| take("a").unwrap());
        assert!(take("a").is_none() && take("b").is_some());
        drop(held);
        assert!(take("a").is_some());
    }
}
