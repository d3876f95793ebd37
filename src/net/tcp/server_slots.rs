//! Shares out what the server has only so many of: its TCP connections and its transfers.

use std::cmp::Ordering;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::slots::{Activity, ConnectionState, EvictionCandidate, SlotGuard, SlotTable};
use crate::net::service::Service;
use crate::util::share::{Party, SharePermit, SharePool};
use crate::util::sync::lock;

/// How long a client has a connection to the server before it can be closed for another client.
const CONNECTION_GRACE: Duration = Duration::from_millis(500);
/// How long a client can leave its transfer unread before that can be ended for another client.
const TRANSFER_GRACE: Duration = Duration::from_secs(1);
/// How long the server gets to notice that a transfer has been ended.
const TIME_TO_NOTICE: Duration = Duration::from_millis(100);

/// The connections and transfers that the clients of one server hold.
#[derive(Default)]
pub struct ServerSlots {
    connections: SlotTable,
    transfers: SlotTable,
    transfer_shares: SharePool,
    /// Until this time, the room that an eviction has made is for the transfer that caused it.
    reserved_until: Mutex<Option<Instant>>,
}

/// Holds a transfer's slot until it is dropped.
pub(super) struct TransferSlot {
    _slot: SlotGuard,
    _share: SharePermit,
}

/// What a transfer does before it goes to the server.
pub(super) enum TransferTurn {
    Go,
    Wait,
    /// Another client's transfer has been ended, which the server needs a moment to notice.
    GoAt(Instant),
}

impl ServerSlots {
    /// Takes a slot for a connection to the server. Without one, the client has to wait.
    pub(super) fn take_connection(
        &self,
        service: &Service,
        client: &Arc<ConnectionState>,
        now: Instant,
    ) -> Option<SlotGuard> {
        let limit = service.connection_limits().upstream_connections;
        self.connections.try_enter(client, limit, now).or_else(|| {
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
            let evicted = self.connections.evict(limit, 1, client, now, may_close);
            service.metrics.tcp_evictions.inc_by(evicted as u64);
            (evicted > 0).then(|| self.connections.enter(client, now))
        })
    }

    /// Makes room if the server has all the transfers that it allows, and a client is not reading one.
    /// The proxy may be wrong about the server's limit, so a transfer that has `waited` for a while
    /// goes ahead anyway. A server that authorizes is left to apply its limit by itself.
    pub(super) fn make_room_for_transfer(
        &self,
        service: &Service,
        client: &Arc<ConnectionState>,
        waited: Duration,
        now: Instant,
    ) -> TransferTurn {
        if service.upstream.authorizes() {
            return TransferTurn::Go;
        }
        let mut reserved_until = lock(&self.reserved_until);
        if reserved_until.is_some_and(|until| now < until) {
            return TransferTurn::Wait;
        }
        let limit = service.limits().server_transfers;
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
                service.metrics.tcp_evictions.inc();
                *reserved_until = Some(now + 2 * TIME_TO_NOTICE);
                TransferTurn::GoAt(now + TIME_TO_NOTICE)
            }
        }
    }

    /// Takes a slot for a transfer, if `party` is within its share of `limits.transfers`.
    pub(super) fn take_transfer(
        &self,
        service: &Service,
        client: &Arc<ConnectionState>,
        party: Party,
        now: Instant,
    ) -> Option<TransferSlot> {
        let share = self.transfer_shares.try_take(party, 1, service.limits().transfers)?;
        Some(TransferSlot { _slot: self.transfers.enter(client, now), _share: share })
    }
}
