//! The requests that one worker has sent upstream. Start at [`InFlight`].

use std::iter;
use std::time::Instant;

use slab::Slab;
use smallvec::SmallVec;

use super::{BATCH, DatagramAddresses};
use crate::client_address::RequestEndpoints;
use crate::config::Listener;
use crate::prefetch::prefetch;
use crate::proxy::Exchange;
use crate::random;
use crate::share::{Exhausted, Party, SharePermit, Shares};
use crate::wire::Header;

/// How many sockets a worker has toward the server. BIND spreads its load by source port, so one
/// socket would reach only one of its threads.
pub(super) const UPSTREAM_SOCKETS: usize = 8;
/// How many servers a worker has sockets for: the current one, and the one before it, whose replies
/// may still come.
pub(super) const SERVERS: usize = 2;

/// The upstream socket and the message ID with which a reply will arrive.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct UpstreamSlot {
    /// The index among the sockets of all servers.
    pub(super) socket: usize,
    pub(super) id: u16,
}

impl UpstreamSlot {
    /// The slot of `datagram`, which has arrived on `socket`.
    pub(super) fn of_reply(socket: usize, datagram: &[u8]) -> Option<Self> {
        Header::read(datagram).ok().map(|header| Self { socket, id: header.id })
    }
}

/// The listener and the addresses by which a reply goes back to its client.
#[derive(Clone, Copy)]
pub(super) struct UdpClient {
    pub(super) listener: usize,
    pub(super) path: DatagramAddresses,
    /// The ends of the request itself, if `path` leads to a load balancer.
    pub(super) proxied: Option<RequestEndpoints>,
}

impl UdpClient {
    /// Both ends of the client's request. `listeners` are the addresses of the worker's listeners.
    pub(super) fn origin(&self, listeners: &[Listener]) -> RequestEndpoints {
        let listener = listeners[self.listener].address;
        let local = (self.path.local.unwrap_or(listener.ip()), listener.port()).into();
        self.proxied.unwrap_or(RequestEndpoints { client: self.path.remote, local })
    }
}

/// A request that awaits the server's reply.
pub(super) struct UdpRequest {
    pub(super) exchange: Box<Exchange>,
    pub(super) client: UdpClient,
    pub(super) sent: Instant,
    pub(super) deadline: Instant,
    /// The party that the request is charged to, as [`InFlight::admit`] returned it.
    pub(super) charged: Option<Party>,
    /// The place that a verified update holds in the server's `update-quota`.
    pub(super) _place: Option<Box<SharePermit>>,
}

/// A bounded table of the requests that await the server.
#[derive(Default)]
pub(super) struct InFlight {
    /// A new request takes the place that was freed last, which is likely still in the cache.
    requests: Slab<UdpRequest>,
    /// The place of each slot's request in `requests`.
    places: foldhash::HashMap<UpstreamSlot, u32>,
    shares: Shares,
    /// How many requests are charged to nobody.
    uncharged: usize,
    /// The shares that had too few expendable requests to give up. The next sweep clears these.
    searched: Vec<Exhausted>,
}

impl InFlight {
    pub(super) fn len(&self) -> usize {
        self.requests.len()
    }

    /// Checks that a table of `limit` requests has room for `exchange`, and returns whom to charge.
    ///
    /// An eighth of the table is not shared out, so that no query pays for the counting until
    /// requests pile up.
    pub(super) fn admit(
        &self,
        exchange: &Exchange,
        limit: usize,
    ) -> Result<Option<Party>, Exhausted> {
        if self.uncharged < limit / 8 && self.requests.len() < limit {
            return Ok(None);
        }
        let party = exchange.party();
        self.shares.check(party, 1, limit.saturating_sub(self.uncharged)).map(|()| Some(party))
    }

    /// Takes out the oldest quarter of the expendable requests of whoever has used up a share or, if
    /// the whole table is full, of unverified clients. Those requests are most likely ones that the
    /// server has dropped.
    pub(super) fn make_room(&mut self, exhausted: Exhausted) -> Vec<UdpRequest> {
        /// Searching the whole table for fewer than this part of it, again and again, costs too much.
        const WORTHWHILE: usize = 64;
        if self.searched.contains(&exhausted) || self.searched.len() == WORTHWHILE {
            return Vec::new();
        }
        let pays = |party: Party| match exhausted {
            Exhausted::Share(account) => account.includes(party),
            Exhausted::Capacity => !party.is_verified(),
        };
        let expendable = self.iter().filter(|(_, request)| {
            request.charged.is_some_and(pays) && request.exchange.is_expendable()
        });
        let mut slots: Vec<_> = expendable.map(|(slot, request)| (request.sent, *slot)).collect();
        if slots.len() <= self.requests.len() / WORTHWHILE {
            self.searched.push(exhausted);
        }
        slots.sort_unstable_by_key(|(sent, _)| *sent);
        slots.truncate(slots.len().div_ceil(4));
        slots.iter().filter_map(|&(_, slot)| self.remove(slot)).collect()
    }

    /// A free slot on one of the sockets toward `server`, under an ID that suits `exchange`. The
    /// `preferred` socket is tried first.
    pub(super) fn free_slot(
        &self,
        server: usize,
        preferred: usize,
        exchange: &Exchange,
    ) -> Option<UpstreamSlot> {
        /// How many slots to try. Even at the highest limit, under half of all slots are taken.
        const TRIES: usize = 4 * UPSTREAM_SOCKETS;
        let fixed_id = exchange.fixed_id();
        let first = exchange.preferred_id().into_iter().cycle().take(UPSTREAM_SOCKETS);
        let ids = first.chain(iter::repeat_with(|| fixed_id.unwrap_or_else(random::id)));
        let slots = (preferred..).zip(ids).map(|(socket, id)| UpstreamSlot {
            socket: server * UPSTREAM_SOCKETS + socket % UPSTREAM_SOCKETS,
            id,
        });
        slots.take(TRIES).find(|slot| !self.places.contains_key(slot))
    }

    /// Adds `request` under `slot`, which must be free.
    pub(super) fn insert(&mut self, slot: UpstreamSlot, request: UdpRequest) {
        match request.charged {
            Some(party) => self.shares.add(party, 1),
            None => self.uncharged += 1,
        }
        let replaced = self.places.insert(slot, self.requests.insert(request) as u32);
        debug_assert!(replaced.is_none());
    }

    pub(super) fn get_mut(&mut self, slot: UpstreamSlot) -> Option<&mut UdpRequest> {
        Some(&mut self.requests[*self.places.get(&slot)? as usize])
    }

    /// Starts to load the requests in `slots`, whose replies have come. They have often left the
    /// cache while the thread slept, and loading a batch at once takes little longer than loading one.
    pub(super) fn prefetch(&self, slots: impl Iterator<Item = UpstreamSlot>) {
        let mut requests = SmallVec::<[_; BATCH]>::new();
        for &place in slots.filter_map(|slot| self.places.get(&slot)) {
            let request = &self.requests[place as usize];
            prefetch(request);
            requests.push(request);
        }
        requests.iter().for_each(|it| prefetch(&*it.exchange));
        requests.iter().for_each(|it| prefetch(it.exchange.request()));
    }

    pub(super) fn remove(&mut self, slot: UpstreamSlot) -> Option<UdpRequest> {
        let request = self.requests.remove(self.places.remove(&slot)? as usize);
        match request.charged {
            Some(party) => self.shares.release(party, 1),
            None => self.uncharged -= 1,
        }
        Some(request)
    }

    /// Takes out the requests that `is_over` picks, each with its slot.
    pub(super) fn sweep(
        &mut self,
        is_over: impl Fn(&UdpRequest) -> bool,
    ) -> Vec<(UpstreamSlot, UdpRequest)> {
        self.searched.clear();
        let over = self.iter().filter(|(_, request)| is_over(request));
        let slots: Vec<_> = over.map(|(slot, _)| *slot).collect();
        slots.into_iter().filter_map(|slot| Some((slot, self.remove(slot)?))).collect()
    }

    /// The requests whose clients still wait for a reply.
    pub(super) fn awaited(&self) -> impl Iterator<Item = &Exchange> {
        self.iter().map(|(_, request)| &*request.exchange).filter(|exchange| !exchange.is_late())
    }

    /// This goes by the map, since the slab would visit every place that a burst has ever filled.
    pub(super) fn iter(&self) -> impl Iterator<Item = (&UpstreamSlot, &UdpRequest)> {
        self.places.iter().map(|(slot, &place)| (slot, &self.requests[place as usize]))
    }
}
