//! The requests that are on one connection to the server, and their deadlines.

use std::iter;
use std::time::{Duration, Instant};

use prometheus::IntGauge;

use crate::net::server_slots::TransferSlot;
use crate::net::service::Service;
use crate::policy::Operation;
use crate::proxy::{Exchange, Transport};
use crate::util::random;
use crate::util::share::SharePermit;

/// BIND 9.20 reads this many requests of a connection at a time. An update that waited behind them
/// could be applied long after its client had been told of a timeout.
const SERVER_WINDOW: usize = 23;
/// How many transfers one connection has at once, as many as a BIND secondary asks of one primary.
const MAX_TRANSFERS: usize = 2;

/// A request on its way to the server, or waiting for its reply.
pub(super) struct TcpRequest {
    pub(super) exchange: Box<Exchange>,
    pub(super) bytes: Box<[u8]>,
    /// When the request was sent or, until then, when it began to wait.
    pub(super) since: Instant,
    pub(super) deadline: Instant,
    /// How long the server has for its first reply.
    pub(super) timeout: Duration,
    /// The request is not sent before this time.
    pub(super) not_before: Instant,
    /// How often a reply to another request can still put the deadline off.
    extensions: usize,
    pub(super) transfer: Option<(TransferSlot, GaugeGuard)>,
    /// The place that a verified update holds in the server's `update-quota`.
    pub(super) update_place: Option<SharePermit>,
    _in_flight: GaugeGuard,
}

impl TcpRequest {
    pub(super) fn new(
        exchange: Box<Exchange>,
        bytes: &[u8],
        service: &Service,
        now: Instant,
    ) -> Self {
        let timeout = service.patience().unwrap_or(exchange.destination().timeout);
        Self {
            deadline: now + timeout,
            timeout,
            exchange,
            bytes: bytes.into(),
            since: now,
            not_before: now,
            extensions: 0,
            transfer: None,
            update_place: None,
            _in_flight: GaugeGuard::new(service.upstream_metrics.in_flight(Transport::Tcp)),
        }
    }
}

/// The requests that have been written to one upstream connection, by ID.
#[derive(Default)]
pub(super) struct Pipeline {
    requests: foldhash::HashMap<u16, TcpRequest>,
    bytes: usize,
    /// How many of the requests must not be sent twice.
    updates: usize,
    transfers: usize,
    /// How many of the requests only wait for a late reply.
    late: usize,
    last_reply: Option<Instant>,
    /// No deadline is earlier than this. A reply leaves it as it is, which spares a search.
    earliest_deadline: Option<Instant>,
}

impl Pipeline {
    pub(super) fn len(&self) -> usize {
        self.requests.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// The length of all the requests together.
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Whether the client still waits for any of the requests.
    pub(super) fn has_waiting_client(&self) -> bool {
        self.len() > self.late
    }

    pub(super) fn has_updates(&self) -> bool {
        self.updates > 0
    }

    pub(super) fn has_transfers(&self) -> bool {
        self.transfers > 0
    }

    pub(super) fn is_streaming(&self) -> bool {
        self.has_transfers() && self.iter().any(|request| request.exchange.is_streaming())
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &TcpRequest> {
        self.requests.values()
    }

    /// An ID under which `exchange` can be sent now. There is none until another request has ended,
    /// if the server would not get to it or if it must keep an ID that is in use.
    pub(super) fn id_for(&self, exchange: &Exchange) -> Option<u16> {
        let is_full = match exchange.operation() {
            Operation::Transfer => self.transfers >= MAX_TRANSFERS,
            operation if operation.can_repeat() => false,
            // An update with look-ups must neither be overtaken nor miss the updates before it.
            _ if exchange.is_looking_up() && self.updates > self.late => true,
            _ => {
                self.len() >= SERVER_WINDOW
                    || self.iter().any(|request| request.exchange.is_looking_up())
            }
        };
        let is_free = |id: &u16| !self.requests.contains_key(id);
        let random_ids = iter::repeat_with(random::id);
        match exchange.fixed_id() {
            _ if is_full => None,
            Some(id) => Some(id).filter(is_free),
            None => exchange.preferred_id().into_iter().chain(random_ids).find(is_free),
        }
    }

    pub(super) fn insert(&mut self, id: u16, mut request: TcpRequest) {
        // The server applies updates one at a time, and reads only so many requests ahead.
        let is_queued = self.updates > 0 || self.len() >= SERVER_WINDOW;
        request.extensions = if is_queued { self.len() } else { 0 };
        self.count(&request, usize::saturating_add);
        self.earliest_deadline = self.earliest_deadline.into_iter().chain([request.deadline]).min();
        self.requests.insert(id, request);
    }

    /// The request that a reply with `id` is for. The reply shows that the server is making progress.
    pub(super) fn replied(&mut self, id: u16, now: Instant) -> Option<&mut TcpRequest> {
        self.requests.get_mut(&id).inspect(|_| self.last_reply = Some(now))
    }

    pub(super) fn remove(&mut self, id: u16) -> Option<TcpRequest> {
        self.requests.remove(&id).inspect(|request| self.count(request, usize::saturating_sub))
    }

    /// Takes out the requests that `pick` is true of, each with its ID.
    pub(super) fn extract(&mut self, pick: impl Fn(&TcpRequest) -> bool) -> Vec<(u16, TcpRequest)> {
        let picked: Vec<_> = self.requests.extract_if(|_, request| pick(request)).collect();
        picked.iter().for_each(|(_, request)| self.count(request, usize::saturating_sub));
        self.find_earliest_deadline();
        picked
    }

    /// Gives up the places in `update-quota` of the updates that `pick` is true of. The server may have dropped
    /// them, or answered where the proxy is not reading, and other clients must not wait for that.
    pub(super) fn release_update_places(&mut self, pick: impl Fn(&TcpRequest) -> bool) {
        if self.has_updates() {
            self.requests.values_mut().filter(|it| pick(it)).for_each(|it| it.update_place = None);
        }
    }

    /// Starts the clock again for each request that has run out of time while it was queued at the
    /// server. Its time counts from the last reply, when the server could first have turned to it.
    pub(super) fn extend_queued(&mut self, now: Instant) {
        let Some(last_reply) = self.last_reply else { return };
        for request in self.requests.values_mut() {
            if request.deadline <= now && request.extensions > 0 {
                request.extensions -= 1;
                request.deadline = last_reply + request.timeout;
            }
        }
    }

    /// Gives every request its full time again, after a wait that was not the server's fault.
    pub(super) fn restart_clocks(&mut self, transfer_idle: Duration, now: Instant) {
        for request in self.requests.values_mut().filter(|request| !request.exchange.is_late()) {
            let wait =
                if request.exchange.is_streaming() { transfer_idle } else { request.timeout };
            request.deadline = now + wait;
        }
        self.find_earliest_deadline();
    }

    /// A time before which no request runs out of time.
    pub(super) fn earliest_deadline(&self) -> Option<Instant> {
        if self.is_empty() { None } else { self.earliest_deadline }
    }

    fn find_earliest_deadline(&mut self) {
        self.earliest_deadline = self.iter().map(|request| request.deadline).min();
    }

    fn count(&mut self, request: &TcpRequest, change: fn(usize, usize) -> usize) {
        let operation = request.exchange.operation();
        self.bytes = change(self.bytes, request.bytes.len());
        self.updates = change(self.updates, (!operation.can_repeat()).into());
        self.transfers = change(self.transfers, (operation == Operation::Transfer).into());
        self.late = change(self.late, request.exchange.is_late().into());
    }
}

/// Adds one to a gauge until it is dropped.
pub(super) struct GaugeGuard(IntGauge);

impl GaugeGuard {
    pub(super) fn new(gauge: &IntGauge) -> Self {
        gauge.inc();
        Self(gauge.clone())
    }
}

impl Drop for GaugeGuard {
    fn drop(&mut self) {
        self.0.dec();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::key::table::StoreKind;
    use crate::policy::UnsignedAccess;
    use crate::proxy::{Peer, Proxy, Rules, Verdict};
    use crate::util::share::{Party, SharePool};
    use crate::util::time::Timestamp;
    use crate::wire::Frames;

    const TIMEOUT: Duration = Duration::from_secs(10);
    const SECOND: Duration = Duration::from_secs(1);

    /// An unsigned request about the zone `test`, which is sent at `now`.
    fn request(operation: Operation, now: Instant) -> TcpRequest {
        let flags = if operation == Operation::Update { 5 << 3 } else { 0 };
        let qtype = if operation == Operation::Transfer { 252 } else { 6 };
        let bytes =
            [&[0, 1, flags, 0, 0, 1, 0, 0, 0, 0, 0, 0][..], b"\x04test\0", &[0, qtype, 0, 1]]
                .concat();
        let mut rules = Rules::default();
        rules.policy.unsigned = UnsignedAccess::open();
        let peer = Peer::plain(([127, 0, 0, 1], 4000).into(), Transport::Tcp);
        let proxy = Proxy::new(rules, StoreKind::None);
        let verdict = proxy.admit(&bytes, peer, None, Timestamp(0), &mut Frames::default());
        let Verdict::Forward(exchange) = verdict else { panic!("the request is not forwarded") };
        TcpRequest {
            exchange,
            bytes: bytes.into(),
            since: now,
            deadline: now + TIMEOUT,
            timeout: TIMEOUT,
            not_before: now,
            extensions: 0,
            transfer: None,
            update_place: None,
            _in_flight: GaugeGuard::new(&IntGauge::new("in_flight", "requests").unwrap()),
        }
    }

    /// A pipeline with `count` such requests, whose IDs begin at zero.
    fn filled(operation: Operation, count: u16, now: Instant) -> Pipeline {
        let mut pipeline = Pipeline::default();
        (0..count).for_each(|id| pipeline.insert(id, request(operation, now)));
        pipeline
    }

    fn has_room(pipeline: &Pipeline, operation: Operation) -> bool {
        pipeline.id_for(&request(operation, Instant::now()).exchange).is_some()
    }

    fn expired(pipeline: &mut Pipeline, now: Instant) -> Vec<u16> {
        pipeline.extend_queued(now);
        pipeline.extract(|request| request.deadline <= now).iter().map(|(id, _)| *id).collect()
    }

    #[test]
    fn only_an_update_waits_for_the_servers_window() {
        let mut pipeline = filled(Operation::Query, 23, Instant::now());
        assert!(has_room(&pipeline, Operation::Query) && !has_room(&pipeline, Operation::Update));
        pipeline.remove(0);
        assert!(has_room(&pipeline, Operation::Update));
        assert_eq!((pipeline.len(), pipeline.bytes()), (22, 22 * 22));
    }

    #[test]
    fn a_third_transfer_waits_for_one_of_the_others() {
        let mut pipeline = filled(Operation::Transfer, 2, Instant::now());
        assert!(has_room(&pipeline, Operation::Query) && !has_room(&pipeline, Operation::Transfer));
        pipeline.remove(1);
        assert!(has_room(&pipeline, Operation::Transfer) && pipeline.has_transfers());
    }

    #[test]
    fn the_time_of_a_queued_update_counts_from_the_last_reply() {
        let start = Instant::now();
        let mut pipeline = filled(Operation::Update, 2, start);
        pipeline.replied(0, start + 9 * SECOND).unwrap();
        pipeline.remove(0);
        assert_eq!(expired(&mut pipeline, start + TIMEOUT), [0; 0]);
        assert_eq!(pipeline.earliest_deadline(), Some(start + 19 * SECOND));
        assert_eq!(expired(&mut pipeline, start + 19 * SECOND), [1]);
        assert_eq!(pipeline.earliest_deadline(), None);
        assert!(!pipeline.has_updates());
    }

    #[test]
    fn a_query_within_the_window_gains_no_time_from_other_replies() {
        let start = Instant::now();
        let mut pipeline = filled(Operation::Query, 2, start);
        pipeline.replied(0, start + 9 * SECOND).unwrap();
        pipeline.remove(0);
        assert_eq!(expired(&mut pipeline, start + TIMEOUT), [1]);
    }

    #[test]
    fn an_update_can_give_up_its_place_and_go_on_waiting() {
        let start = Instant::now();
        let places = SharePool::default();
        let party = Party::verified("key");
        let mut pipeline = Pipeline::default();
        let update_place = places.try_take(party, 1, 1);
        pipeline.insert(0, TcpRequest { update_place, ..request(Operation::Update, start) });
        pipeline.release_update_places(|request| request.since < start);
        assert!(places.try_take(party, 1, 1).is_none());
        pipeline.release_update_places(|request| request.since == start);
        assert!(places.try_take(party, 1, 1).is_some() && pipeline.has_updates());
    }

    #[test]
    fn a_restarted_clock_gives_the_full_time_again() {
        let start = Instant::now();
        let mut pipeline = filled(Operation::Query, 1, start);
        pipeline.restart_clocks(60 * SECOND, start + 5 * SECOND);
        assert_eq!(pipeline.earliest_deadline(), Some(start + 15 * SECOND));
    }
}
