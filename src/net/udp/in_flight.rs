//! The requests that one worker has sent upstream. Start at [`InFlight`].

use std::collections::hash_map::{Entry, OccupiedEntry};
use std::iter;
use std::net::SocketAddr;
use std::time::Instant;

use super::DatagramAddresses;
use crate::client_address::RequestEndpoints;
use crate::proxy::Exchange;
use crate::random;

/// How many sockets a worker has toward the server. BIND spreads its load by source port, so one
/// socket would reach only one of its threads.
pub(super) const UPSTREAM_SOCKETS: usize = 8;

/// The upstream socket and the message ID with which a reply will arrive.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct UpstreamSlot {
    pub(super) socket: usize,
    pub(super) id: u16,
}

/// The listener and the addresses by which a reply goes back to its client.
#[derive(Clone, Copy)]
pub(super) struct UdpClient {
    pub(super) listener: usize,
    pub(super) path: DatagramAddresses,
}

impl UdpClient {
    /// Both ends of the client's request. `listeners` are the addresses of the worker's listeners.
    pub(super) fn origin(&self, listeners: &[SocketAddr]) -> RequestEndpoints {
        let listener = listeners[self.listener];
        let local = (self.path.local.unwrap_or(listener.ip()), listener.port()).into();
        RequestEndpoints { client: self.path.remote, local }
    }
}

/// A request that awaits the server's reply.
pub(super) struct UdpRequest {
    pub(super) exchange: Box<Exchange>,
    pub(super) client: UdpClient,
    pub(super) sent: Instant,
    pub(super) deadline: Instant,
}

/// A bounded table of the requests that await the server.
pub(super) struct InFlight {
    pending: foldhash::HashMap<UpstreamSlot, UdpRequest>,
    limit: usize,
    /// Set when a full table had too few expendable requests. The next sweep clears it.
    exhausted: bool,
}

impl InFlight {
    pub(super) fn new(limit: usize) -> Self {
        Self { pending: foldhash::HashMap::default(), limit, exhausted: false }
    }

    pub(super) fn len(&self) -> usize {
        self.pending.len()
    }

    /// If the table is full, takes out the oldest quarter of the requests that are expendable.
    /// Those that a server has dropped on purpose would otherwise crowd out all others.
    pub(super) fn make_room(&mut self) -> Vec<UdpRequest> {
        if self.pending.len() < self.limit || self.exhausted {
            return Vec::new();
        }
        let expendable =
            self.pending.iter().filter(|(_, pending)| pending.exchange.is_expendable());
        let mut slots: Vec<_> = expendable.map(|(slot, pending)| (pending.sent, *slot)).collect();
        slots.sort_unstable_by_key(|(sent, _)| *sent);
        // Searching the whole table for a few slots at a time would cost too much.
        self.exhausted = slots.len() <= self.limit / 16;
        slots.truncate(slots.len().div_ceil(4));
        slots.iter().filter_map(|(_, slot)| self.pending.remove(slot)).collect()
    }

    /// A free slot, on the `preferred` socket if possible, under an ID that suits `exchange`. The
    /// error says which limit has been reached.
    pub(super) fn free_slot(
        &self,
        preferred: usize,
        exchange: &Exchange,
    ) -> Result<UpstreamSlot, &'static str> {
        /// How many slots to try. Even at the highest limit, under half of all slots are taken.
        const TRIES: usize = 4 * UPSTREAM_SOCKETS;

        if self.pending.len() >= self.limit {
            return Err("limits.udp_in_flight requests await the upstream");
        }
        let fixed_id = exchange.fixed_id();
        let first = exchange.preferred_id().into_iter().cycle().take(UPSTREAM_SOCKETS);
        let ids = first.chain(iter::repeat_with(|| fixed_id.unwrap_or_else(random::id)));
        let slots = (preferred..)
            .zip(ids)
            .map(|(socket, id)| UpstreamSlot { socket: socket % UPSTREAM_SOCKETS, id });
        let free = slots.take(TRIES).find(|slot| !self.pending.contains_key(slot));
        free.ok_or("other requests that must keep this ID await the upstream")
    }

    pub(super) fn insert(&mut self, slot: UpstreamSlot, pending: UdpRequest) {
        self.pending.insert(slot, pending);
    }

    pub(super) fn get(
        &mut self,
        slot: UpstreamSlot,
    ) -> Option<OccupiedEntry<'_, UpstreamSlot, UdpRequest>> {
        match self.pending.entry(slot) {
            Entry::Occupied(entry) => Some(entry),
            Entry::Vacant(_) => None,
        }
    }

    /// Takes out the requests whose deadline has passed.
    pub(super) fn expired(&mut self, now: Instant) -> impl Iterator<Item = UdpRequest> {
        self.exhausted = false;
        self.pending
            .extract_if(move |_, pending| pending.deadline <= now)
            .map(|(_, pending)| pending)
    }
}
