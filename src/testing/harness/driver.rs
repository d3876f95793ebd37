//! Follows the core's verdicts, as the transports and the task runner do. Start at [`Harness`].

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;

use super::clock::Clock;
use super::packet::Packet;
use super::replica::{ConfigFolder, Replica};
use super::server::TestServer;
use super::store::{MemoryStore, new_api_key};
use super::tsig::TestKey;
use crate::key::table::{StoreKind, TableChange};
use crate::net::service;
use crate::policy::GrantSpec;
use crate::proxy::{
    Cause, EgressListenerState, EgressSession, Exchange, ExchangeOutputs, ExchangeProgress,
    Failure, KeySource, Peer, Placement, Proxy, Report, Task, Transport, UpstreamError, Verdict,
};
use crate::tkey::kx;
use crate::wire::Frames;

/// The ID under which a request is forwarded, unless it must keep its own.
pub const UPSTREAM_ID: u16 = 0x7777;

/// The proxy and all that surrounds it. A test sets the public fields, and then sends requests.
pub struct Harness {
    pub clock: Clock,
    pub folder: ConfigFolder,
    pub server: TestServer,
    pub store: MemoryStore,
    /// Where requests come from.
    pub client: Peer,
    /// The index of the replica that requests go to.
    pub replica: usize,
    /// The egress listener that requests go to, if they go to one.
    pub egress: Option<SocketAddr>,
    /// The keys, named from the key file, that an egress entry's next negotiations yield.
    pub egress_keys: VecDeque<String>,
    /// The result of every KX look-up.
    pub exchangers: Result<kx::Exchangers, kx::Error>,
    /// Whether the task queue turns every task away.
    pub is_queue_full: bool,
    /// The report of each request that has ended, in order.
    pub reports: Vec<Report>,
    /// How many of the server's replies the proxy has ignored.
    pub ignored_replies: usize,
    replicas: Vec<Replica>,
}

/// A request that the proxy has taken, and that has not ended yet.
pub struct PendingRequest {
    request: Packet,
    transport: Transport,
    replica: usize,
    replies: Frames,
}

/// The server's reply to an update whose client has been told of a timeout.
pub struct LateReply {
    exchange: Box<Exchange>,
    replies: Vec<Packet>,
    replica: usize,
}

impl Harness {
    pub fn new(settings: &str) -> Self {
        Self::with_keys(settings, &[])
    }

    pub fn with_keys(settings: &str, keys: &[&TestKey]) -> Self {
        let folder = ConfigFolder::new(settings);
        folder.keys(keys);
        Self::start(folder, 1)
    }

    /// Starts `count` replicas on the same files.
    pub fn start(folder: ConfigFolder, count: usize) -> Self {
        let clock = Clock::default();
        let store_kind = if count > 1 { StoreKind::Shared } else { StoreKind::None };
        Self {
            replicas: (0..count).map(|_| Replica::start(&folder, store_kind)).collect(),
            server: TestServer::new(&clock),
            store: MemoryStore::default(),
            client: Peer::plain(([127, 0, 0, 1], 4000).into(), Transport::Udp),
            replica: 0,
            egress: None,
            egress_keys: VecDeque::new(),
            exchangers: Err(kx::Error::Off),
            is_queue_full: false,
            reports: Vec::new(),
            ignored_replies: 0,
            clock,
            folder,
        }
    }

    pub fn proxy(&self) -> &Proxy {
        &self.replicas[self.replica].proxy
    }

    /// Has the current replica run at `location` from now on, as if it had just started there.
    pub fn place(&mut self, location: u8) {
        self.replicas[self.replica].proxy.placement =
            Placement { location: [location; 8], started: self.clock.now() };
    }

    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> u64 {
        self.replicas[self.replica].metric(name, labels)
    }

    /// Lets time pass, and then sweeps each replica.
    pub fn advance(&mut self, seconds: u64) {
        self.clock.advance(seconds);
        self.replicas.iter().for_each(|replica| replica.proxy.sweep(self.clock.now()));
    }

    /// Has each replica read its files again.
    pub fn reload(&mut self) {
        for replica in &self.replicas {
            replica.proxy.replace_rules(self.folder.load().rules, self.clock.now());
        }
    }

    /// Stores an hmac-sha256 key with one grant, as the admin API does.
    pub fn create_api_key(&mut self, key: &TestKey, grant: &GrantSpec) {
        self.commit(&new_api_key(key, grant, self.clock.now()));
    }

    /// Makes a change to the key table, as the admin API does.
    pub fn commit(&mut self, change: &TableChange) {
        let result = self.store.commit(&mut self.replicas[self.replica], change, self.clock.now());
        assert!(matches!(result, Ok(Ok(()))));
    }

    pub fn report(&self) -> &Report {
        self.reports.last().expect("no request has ended")
    }

    /// Why the last request failed, if it did.
    pub fn cause(&self) -> Option<Cause> {
        self.report().result.as_ref().err().map(Failure::cause)
    }

    /// Checks that the last request failed for `cause`, with `words` in its message, and was counted.
    #[track_caller]
    pub fn assert_failed(&self, cause: Cause, words: &str) {
        let failure = self.report().result.as_ref().expect_err("the request succeeded");
        assert_eq!(failure.cause(), cause, "{failure}");
        assert!(failure.to_string().contains(words), "{failure}");
        assert!(self.metric("failures_total", &[("cause", cause.into())]) > 0);
    }

    /// Sends a request, and stops where it would have to wait for the server or for an earlier copy.
    /// Passing the result to [`Self::finish`] later makes the server slow.
    pub fn begin(&mut self, request: &Packet) -> (PendingRequest, Verdict) {
        let mut replies = Frames::default();
        let now = self.clock.now();
        let egress = self.egress.map(|listen| EgressListenerState { listen, session: None });
        let mut verdict = self.proxy().admit(request, self.client, egress, now, &mut replies);
        let transport = self.client.transport;
        let replica = self.replica;
        let mut pending = PendingRequest { request: request.clone(), transport, replica, replies };
        loop {
            verdict = match verdict {
                Verdict::Defer(Task::CheckReplay(mut check)) if !self.is_queue_full => {
                    let replica = &self.replicas[replica];
                    let status = self.store.check_replay(replica, &mut check, now);
                    if check.must_wait(status, &replica.proxy) {
                        return (pending, Verdict::Defer(Task::CheckReplay(check)));
                    }
                    check.resume(status, &replica.proxy, now, &mut pending.replies)
                }
                Verdict::Defer(task) => self.run(task, &mut pending),
                verdict => return (pending, verdict),
            };
        }
    }

    /// Takes a request to its end, and returns the replies to the client.
    pub fn finish(&mut self, (mut pending, mut verdict): (PendingRequest, Verdict)) -> Vec<Packet> {
        loop {
            verdict = match verdict {
                Verdict::Defer(task) => self.run(task, &mut pending),
                Verdict::Forward(exchange) => self.forward(exchange, &mut pending),
                Verdict::Done(report) => {
                    self.record(report, pending.replica);
                    return pending.replies.iter().map(|reply| Packet(reply.into())).collect();
                }
            };
        }
    }

    /// Has the client go away once the server has its request.
    pub fn hang_up(&mut self, (pending, verdict): (PendingRequest, Verdict)) {
        let Verdict::Forward(mut exchange) = verdict else { panic!("nothing was forwarded") };
        let mut upstream = Frames::default();
        exchange.send(&pending.request, UPSTREAM_ID, self.clock.now(), &mut upstream);
        self.server.handle(Packet(upstream.first().into()), pending.transport);
        self.record(exchange.abandon(), pending.replica);
    }

    /// Has the server's reply to an update come after the timeout. Returns what the client got then,
    /// and the rest of the exchange for [`Self::reply_late`].
    pub fn time_out(
        &mut self,
        (mut pending, verdict): (PendingRequest, Verdict),
    ) -> (Vec<Packet>, LateReply) {
        let Verdict::Forward(mut exchange) = verdict else { panic!("nothing was forwarded") };
        let mut upstream = Frames::default();
        let now = self.clock.now();
        exchange.send(&pending.request, UPSTREAM_ID, now, &mut upstream);
        let replies = self.server.handle(Packet(upstream.first().into()), pending.transport);
        let late = LateReply {
            exchange: exchange.split_off_late_wait().unwrap(),
            replies,
            replica: pending.replica,
        };
        let verdict = exchange.fail(UpstreamError::Timeout.into(), now, &mut pending.replies);
        (self.finish((pending, verdict)), late)
    }

    pub fn reply_late(&mut self, LateReply { mut exchange, replies, replica }: LateReply) {
        let mut client = Frames::default();
        let now = self.clock.now();
        let outputs = ExchangeOutputs { client: &mut client, upstream: &mut Frames::default() };
        let ExchangeProgress::Ended(end) = exchange.receive(&replies[0], now, outputs) else {
            panic!("the reply was ignored")
        };
        let Verdict::Done(report) = exchange.finish(end, now, &mut client) else {
            panic!("the exchange goes on")
        };
        assert_eq!(client.count(), 0, "the client got a second reply");
        self.record(report, replica);
    }

    fn record(&mut self, report: Report, replica: usize) {
        let replica = &self.replicas[replica];
        service::record(&report, &replica.proxy, &replica.metrics, |key, answer| {
            self.store.record_answer(replica, key, answer)
        });
        self.reports.push(report);
    }

    fn forward(&mut self, mut exchange: Box<Exchange>, pending: &mut PendingRequest) -> Verdict {
        let mut upstream = Frames::default();
        let now = self.clock.now();
        let client = &mut pending.replies;
        let id = exchange.fixed_id().or(exchange.preferred_id()).unwrap_or(UPSTREAM_ID);
        exchange.send(&pending.request, id, now, &mut upstream);
        // A reply can make the proxy ask the server a question of its own.
        while upstream.count() > 0 {
            let request = Packet(std::mem::take(&mut upstream).first().into());
            let transport = if exchange.needs_tcp() { Transport::Tcp } else { Transport::Udp };
            for reply in self.server.handle(request, transport) {
                let outputs = ExchangeOutputs { client, upstream: &mut upstream };
                match exchange.receive(&reply, now, outputs) {
                    ExchangeProgress::Ignored(_) => self.ignored_replies += 1,
                    ExchangeProgress::Continuing => {}
                    ExchangeProgress::Ended(end) => return exchange.finish(end, now, client),
                }
            }
        }
        exchange.fail(self.server.silence.into(), now, client)
    }

    fn run(&mut self, task: Task, pending: &mut PendingRequest) -> Verdict {
        let PendingRequest { request, replies, replica, .. } = pending;
        let replica = &mut self.replicas[*replica];
        let now = self.clock.now();
        match task {
            task if self.is_queue_full => task.skip(&replica.proxy, request, now, replies),
            Task::Compute(task) => task.run(&replica.proxy, request, now, replies),
            Task::Commit(task) => match self.store.commit(replica, &task.change, now) {
                Ok(result) => task.resume(result, now, replies),
                Err(why) => task.fail(why, now, replies),
            },
            Task::Refresh(task) => {
                self.store.refresh(replica, now);
                let failure = self
                    .store
                    .is_down
                    .then(|| crate::proxy::Failure::StoreUnread("it is down".into()));
                task.resume(failure, &replica.proxy, request, now, replies)
            }
            Task::CheckReplay(mut task) => {
                let status = self.store.check_replay(replica, &mut task, now);
                task.resume(status, &replica.proxy, now, replies)
            }
            Task::CheckKx(task) => task.resume(self.exchangers.clone(), now, replies),
            Task::AwaitServer(exchange) => Verdict::Forward(exchange),
            Task::AwaitSession(task) => task.resume(self.egress_session(), now, replies),
        }
    }

    fn egress_session(&mut self) -> Result<Arc<EgressSession>, Failure> {
        let rules = self.proxy().rules();
        let listen = self.egress.unwrap();
        let (key, renewable) = match &rules.egress_config(listen).unwrap().key_source {
            KeySource::Fixed(key) => (key, false),
            KeySource::Exchanged(_) => panic!("the harness has no side port"),
            KeySource::Negotiated(_) => {
                let name = self.egress_keys.pop_front();
                let name = name.ok_or(Failure::EgressNoKey("the negotiation failed".into()))?;
                (rules.keyring.key(&name.parse().unwrap()).unwrap(), true)
            }
        };
        Ok(Arc::new(EgressSession::new(
            SocketAddr::from(([192, 0, 2, 53], 53)).into(),
            key.clone(),
            renewable,
        )))
    }
}
