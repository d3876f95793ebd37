//! The requests that one worker has sent upstream.

use std::collections::hash_map::{Entry, OccupiedEntry};
use std::iter;
use std::time::Instant;

use super::Path;
use crate::proxy::Exchange;
use crate::random;

/// BIND spreads its load by source port, so one socket would reach only one of its threads.
pub(super) const UPSTREAM_SOCKETS: usize = 8;

/// Where a reply will arrive.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Slot {
    pub(super) socket: usize,
    pub(super) id: u16,
}

/// Where a reply must go.
#[derive(Clone, Copy)]
pub(super) struct Client {
    pub(super) listener: usize,
    pub(super) path: Path,
}

pub(super) struct Pending {
    pub(super) exchange: Box<Exchange>,
    pub(super) client: Client,
    pub(super) sent: Instant,
    pub(super) deadline: Instant,
}

pub(super) struct InFlight {
    pending: foldhash::HashMap<Slot, Pending>,
    limit: usize,
}

impl InFlight {
    pub(super) fn new(limit: usize) -> Self {
        Self { pending: foldhash::HashMap::default(), limit }
    }

    pub(super) fn len(&self) -> usize {
        self.pending.len()
    }

    /// A free slot on the `preferred` socket if possible, under `fixed_id` or a random one.
    pub(super) fn vacancy(
        &self,
        preferred: usize,
        fixed_id: Option<u16>,
    ) -> Result<Slot, &'static str> {
        /// At the highest limit, under half of all slots are taken.
        const TRIES: usize = 4 * UPSTREAM_SOCKETS;

        if self.pending.len() >= self.limit {
            return Err("limits.udp_in_flight requests await the upstream");
        }
        let ids = iter::repeat_with(|| fixed_id.unwrap_or_else(random::id));
        let slots = (preferred..)
            .zip(ids)
            .map(|(socket, id)| Slot { socket: socket % UPSTREAM_SOCKETS, id });
        let free = slots.take(TRIES).find(|slot| !self.pending.contains_key(slot));
        free.ok_or("other requests that must keep this ID await the upstream")
    }

    pub(super) fn insert(&mut self, slot: Slot, pending: Pending) {
        self.pending.insert(slot, pending);
    }

    pub(super) fn get(&mut self, slot: Slot) -> Option<OccupiedEntry<'_, Slot, Pending>> {
        match self.pending.entry(slot) {
            Entry::Occupied(entry) => Some(entry),
            Entry::Vacant(_) => None,
        }
    }

    pub(super) fn expired(&mut self, now: Instant) -> impl Iterator<Item = Pending> {
        self.pending
            .extract_if(move |_, pending| pending.deadline <= now)
            .map(|(_, pending)| pending)
    }
}
