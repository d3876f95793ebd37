//! The requests that one worker has sent upstream. Start at [`InFlight`].

use std::collections::hash_map::Entry;
use std::hash::BuildHasher;
use std::iter;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use slab::Slab;
use smallvec::SmallVec;

use super::eviction::{self, Unanswered};
use super::{BATCH, DatagramAddresses};
use crate::proxy::Exchange;
use crate::upstream::client_address::RequestEndpoints;
use crate::util::prefetch::prefetch;
use crate::util::random;
use crate::util::share::{Exhausted, Party, SharePermit, Shares};
use crate::util::time::Timestamp;
use crate::wire::{Flags, Header};

/// How many sockets a worker has toward the server. BIND spreads its load by source port, so one
/// socket would reach only one of its threads.
pub(super) const UPSTREAM_SOCKETS: usize = 8;
/// How many servers a worker has sockets for: the current one, and the one before it, whose replies
/// may still come.
pub(super) const SERVERS: usize = 2;

/// How many copies of one query share a slot. The next one takes another.
const MAX_COPIES: usize = 64;

/// A server that is not busy answers within this time, unless it is asked to recurse.
const AUTHORITATIVE_TIME: Duration = Duration::from_millis(200);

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
    /// The ends of the request itself. They differ from `path` if that leads to a load balancer.
    pub(super) origin: RequestEndpoints,
}

/// A request that awaits the server's reply.
pub(super) struct UdpRequest {
    pub(super) exchange: Box<Exchange>,
    pub(super) client: UdpClient,
    pub(super) slot: UpstreamSlot,
    pub(super) sent: Instant,
    /// The time in the proxy's signature, if the request has one.
    pub(super) signed: Timestamp,
    pub(super) deadline: Instant,
    /// The party that the request is charged to, as [`InFlight::admit`] returned it.
    pub(super) charged: Option<Party>,
    /// What tells a retransmission of this request, if the proxy looks out for those.
    pub(super) digest: Option<DatagramDigest>,
    pub(super) copies: Copies,
    /// The place that a verified update holds in the server's `update-quota`.
    pub(super) _place: Option<Box<SharePermit>>,
}

/// A hash of a datagram and both its ends.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct DatagramDigest(u64);

/// What has become of other copies of a request's datagram.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Copies {
    Unknown,
    /// The client has sent this update again, and the replay guard holds that copy back.
    Waiting,
    /// The server has answered another copy of this query, and has likely ignored this one.
    Answered,
}

/// A bounded table of the requests that await the server.
#[derive(Default)]
pub(super) struct InFlight {
    /// A new request takes the place that was freed last, which is likely still in the cache.
    requests: Slab<UdpRequest>,
    /// The places in `requests` of each slot's request and of its retransmissions, the oldest first.
    places: foldhash::HashMap<UpstreamSlot, SmallVec<[u32; 4]>>,
    slots: foldhash::HashMap<DatagramDigest, UpstreamSlot>,
    hasher: foldhash::quality::RandomState,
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

    pub(super) fn digest(&self, datagram: &[u8], ends: RequestEndpoints) -> DatagramDigest {
        DatagramDigest(self.hasher.hash_one((datagram, ends.client, ends.local)))
    }

    /// The request of which a datagram with `digest` is a retransmission.
    pub(super) fn original(&mut self, digest: DatagramDigest) -> Option<&mut UdpRequest> {
        let slot = *self.slots.get(&digest)?;
        if self.places.get(&slot)?.len() < MAX_COPIES { self.get_mut(slot) } else { None }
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

    /// Takes out some expendable requests of whoever has used up a share or, if the whole table is
    /// full, of unverified clients. `is_ignored` says whether the server ignores an address.
    pub(super) fn make_room(
        &mut self,
        exhausted: Exhausted,
        is_ignored: impl Fn(IpAddr) -> bool,
        now: Instant,
    ) -> Vec<UdpRequest> {
        /// Searching the whole table for fewer than this part of it, again and again, costs too much.
        const WORTHWHILE: usize = 64;
        if self.searched.contains(&exhausted) || self.searched.len() == WORTHWHILE {
            return Vec::new();
        }
        let pays = |party: Party| match exhausted {
            Exhausted::Share(account) => account.includes(party),
            Exhausted::Capacity => !party.is_verified(),
        };
        let expendable = self.with_places().filter(|(_, request)| {
            request.charged.is_some_and(pays) && request.exchange.is_expendable()
        });
        let candidates: Vec<_> = expendable
            .map(|(place, request)| {
                let received = request.exchange.request();
                let sent = request.sent;
                let client = received.peer.address.ip();
                let is_dropped = request.copies == Copies::Answered
                    || !received.header.flags.has(Flags::RD) && sent + AUTHORITATIVE_TIME < now
                    || is_ignored(client);
                Unanswered { place, client, sent, is_dropped }
            })
            .collect();
        if candidates.len() <= self.requests.len() / WORTHWHILE {
            self.searched.push(exhausted);
        }
        eviction::choose(candidates).into_iter().map(|place| self.take(place)).collect()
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

    /// A free slot on the same socket as `other`.
    pub(super) fn free_slot_beside(&self, other: UpstreamSlot) -> Option<UpstreamSlot> {
        let slots = iter::repeat_with(|| UpstreamSlot { id: random::id(), ..other });
        slots.take(UPSTREAM_SOCKETS).find(|slot| !self.places.contains_key(slot))
    }

    /// Adds `request` under its slot, which must be free or have only copies of it.
    pub(super) fn insert(&mut self, request: UdpRequest) {
        match request.charged {
            Some(party) => self.shares.add(party, 1),
            None => self.uncharged += 1,
        }
        if let Some(digest) = request.digest {
            self.slots.insert(digest, request.slot);
        }
        self.places.entry(request.slot).or_default().push(self.requests.insert(request) as u32);
    }

    /// The request that a reply in `slot` is for.
    pub(super) fn get_mut(&mut self, slot: UpstreamSlot) -> Option<&mut UdpRequest> {
        Some(&mut self.requests[*self.places.get(&slot)?.first()? as usize])
    }

    /// Starts to load the requests in `slots`, whose replies have come. They have often left the
    /// cache while the thread slept, and loading a batch at once takes little longer than loading one.
    pub(super) fn prefetch(&self, slots: impl Iterator<Item = UpstreamSlot>) {
        let mut requests = SmallVec::<[_; BATCH]>::new();
        for &place in slots.filter_map(|slot| self.places.get(&slot)?.first()) {
            let request = &self.requests[place as usize];
            prefetch(request);
            requests.push(request);
        }
        requests.iter().for_each(|it| prefetch(&*it.exchange));
        requests.iter().for_each(|it| prefetch(it.exchange.request()));
    }

    /// Takes out the request that a reply in `slot` has ended.
    pub(super) fn remove(&mut self, slot: UpstreamSlot) -> Option<UdpRequest> {
        let (&first, copies) = self.places.get(&slot)?.split_first()?;
        copies.iter().for_each(|&place| self.requests[place as usize].copies = Copies::Answered);
        Some(self.take(first))
    }

    /// Takes out the requests that `is_over` picks.
    pub(super) fn sweep(&mut self, is_over: impl Fn(&UdpRequest) -> bool) -> Vec<UdpRequest> {
        self.searched.clear();
        let over = self.with_places().filter(|(_, request)| is_over(request));
        let places: Vec<_> = over.map(|(place, _)| place).collect();
        places.into_iter().map(|place| self.take(place)).collect()
    }

    /// The requests whose clients still wait for a reply.
    pub(super) fn awaited(&self) -> impl Iterator<Item = &Exchange> {
        let unanswered = self.iter().filter(|request| request.copies != Copies::Answered);
        unanswered.map(|request| &*request.exchange).filter(|exchange| !exchange.is_late())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &UdpRequest> {
        self.with_places().map(|(_, request)| request)
    }

    /// This goes by the map, since the slab would visit every place that a burst has ever filled.
    fn with_places(&self) -> impl Iterator<Item = (u32, &UdpRequest)> {
        self.places.values().flatten().map(|&place| (place, &self.requests[place as usize]))
    }

    fn take(&mut self, place: u32) -> UdpRequest {
        let request = self.requests.remove(place as usize);
        match request.charged {
            Some(party) => self.shares.release(party, 1),
            None => self.uncharged -= 1,
        }
        if let Entry::Occupied(mut places) = self.places.entry(request.slot) {
            if places.get().len() > 1 {
                places.get_mut().retain(|other| *other != place);
                return request;
            }
            places.remove();
        }
        if let Some(digest) = request.digest
            && self.slots.get(&digest) == Some(&request.slot)
        {
            self.slots.remove(&digest);
        }
        request
    }
}
