//! The fuzz target for the core, from a request to its last reply. Start at [`check`].
//!
//! An input is one octet of switches, and then the request and the replies, each after its length.
//! Switches can have the request or the replies signed, so that the fuzzer gets past the MAC.

use std::cell::Cell;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use hickory_proto::op::{self, OpCode};
use hickory_proto::rr::{self, RData, RecordType};

use super::seeds::{EGRESS, NOW, RESIGN, SIGN_REPLIES, SIGN_REQUEST, TCP, key, name, signer};
use crate::policy::{GrantSpec, Grantee, Grants, Networks, Operation, Policy};
use crate::proxy::{
    Cause, EgressConfig, EgressListenerState, EgressSession, Exchange, ExchangeOutputs,
    ExchangeProgress, KeySource, Peer, Proxy, RemoteServer, Rules, Task, Transport, UpstreamError,
    Verdict,
};
use crate::replay::ReplayStatus;
use crate::table::{Keyring, StoreKind};
use crate::text::Place;
use crate::tkey::{self, KeyWrap, TkeyMethod, kx};
use crate::tsig::{self, TimeWindow, Tsig};
use crate::wire::{Flags, Frames, Header, Message, Reader, Type};

/// Runs one input, and checks that UDP, TCP and egress listeners agree about it.
pub(super) fn check(input: &[u8]) {
    let Some((&switches, rest)) = input.split_first() else { return };
    let mut reader = Reader::new(rest);
    let request = reader.sized().unwrap_or(rest);
    let replies: Vec<_> = std::iter::from_fn(|| reader.sized().ok()).collect();

    let decision = ProxyRun::new(switches).handle(request, &replies);
    if input.len() < 1000 {
        assert_eq!(
            decision,
            ProxyRun::new(switches ^ TCP).handle(request, &[]),
            "UDP and TCP differ"
        );
        // A malformed request is malformed at an egress listener and at an ordinary one alike.
        let unsigned = [0, EGRESS].map(|listener| ProxyRun::new(listener).handle(request, &[]));
        if Message::scan(request).is_err() || unsigned[1] == Err(Cause::Malformed) {
            assert_eq!(unsigned[0], unsigned[1], "egress differs");
        }
    }
}

thread_local! {
    /// A proxy that is as good as new, without and with an upstream key. Making one takes far longer
    /// than a request does.
    static UNCHANGED_PROXIES: [Cell<Option<Proxy>>; 2] = const { [Cell::new(None), Cell::new(None)] };
}

/// One request, at a proxy on which no earlier request has left a trace.
struct ProxyRun {
    switches: u8,
    proxy: Proxy,
    session: Arc<EgressSession>,
    /// The replies that the client has been sent.
    client: Frames,
}

impl ProxyRun {
    const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 53)), 53);

    fn new(switches: u8) -> Self {
        let resigns = switches & RESIGN != 0;
        let unchanged = UNCHANGED_PROXIES.with(|proxies| proxies[usize::from(resigns)].take());
        Self {
            switches,
            proxy: unchanged.unwrap_or_else(|| Self::new_proxy(resigns)),
            session: Arc::new(EgressSession::new(Self::SERVER.into(), key("upstream", 2), true)),
            client: Frames::default(),
        }
    }

    fn new_proxy(resigns: bool) -> Proxy {
        let list = |items: &[&str]| items.iter().map(ToString::to_string).collect::<Vec<_>>();
        let grant = GrantSpec {
            allow: list(&["update", "transfer", "tkey", "delegate"]),
            zones: Some(list(&["example.test"])),
            names: Some(list(&["*.apps.example.test"])),
            types: Some(list(&["TXT"])),
            ..GrantSpec::default()
        };
        let narrowing = GrantSpec {
            allow: list(&["update"]),
            zones: Some(list(&["example.test"])),
            names: Some(list(&["*.hosts.example.test"])),
            except_names: Some(list(&["_a.*.hosts.example.test"])),
            except_types: Some(list(&["MX"])),
            targets: Some(list(&["self"])),
            ..GrantSpec::default()
        };
        let mut grants = Grants::default();
        for grant in [grant, narrowing] {
            let client = Grantee::Identity("client".parse().unwrap());
            grants.add(client, grant.parse().unwrap(), Place::Named("fuzz".into()));
        }
        let rules = Rules {
            keyring: Keyring::new(
                [key("client", 1)].into_iter().collect(),
                vec![Arc::new(signer())],
            ),
            policy: Policy { grants, ..Policy::default() },
            upstream_key: resigns.then(|| key("upstream", 2)),
            replay_guard: true,
            tkey: tkey::TkeySettings {
                methods: vec![
                    TkeyMethod::Ecdh,
                    TkeyMethod::Dh,
                    TkeyMethod::ServerAssigned,
                    TkeyMethod::ResolverAssigned,
                ],
                key_wrap: vec![KeyWrap::Aes, KeyWrap::TripleDes],
                ..tkey::TkeySettings::default()
            },
            egress_configs: vec![Arc::new(EgressConfig {
                listen: Self::SERVER,
                from: Networks::any(),
                remote: RemoteServer::Address(Self::SERVER),
                source: None,
                tls: None,
                key_source: KeySource::Fixed(key("upstream", 2)),
                timeout: Default::default(),
                setup_timeout: Default::default(),
            })],
            ..Rules::default()
        };
        Proxy::new(rules, StoreKind::None)
    }

    fn has(&self, switch: u8) -> bool {
        self.switches & switch != 0
    }

    /// Handles `request`, and returns whether it was forwarded, or why it failed before that.
    fn handle(mut self, request: &[u8], replies: &[&[u8]]) -> Result<bool, Cause> {
        let mut signed = Frames::default();
        if let Some(header) = Header::read(request)
            .ok()
            .filter(|header| header.records[2] < u16::MAX && self.has(SIGN_REQUEST))
        {
            let mut builder = signed.builder(header);
            builder.put(&request[Header::LEN..]);
            tsig::sign_request(&mut builder, &key("client", 1), NOW);
            builder.commit();
        }
        let request = signed.iter().next().unwrap_or(request);
        let transport = if self.has(TCP) { Transport::Tcp } else { Transport::Udp };
        let listener_state = self
            .has(EGRESS)
            .then(|| EgressListenerState { listen: self.session.server.address, session: None });
        let peer = Peer::plain(([198, 51, 100, 1], 4000).into(), transport);

        let (mut verdict, mut forwarded) =
            (self.proxy.admit(request, peer, listener_state, NOW, &mut self.client), false);
        let mut has_computed = false;
        let report = loop {
            verdict = match verdict {
                Verdict::Done(report) => break report,
                Verdict::Defer(task) => {
                    has_computed |= matches!(task, Task::Compute(_));
                    self.perform(task, request)
                }
                Verdict::Forward(exchange) => {
                    forwarded = true;
                    self.forward(exchange, request, replies)
                }
            }
        };

        let verified = report.request.identity().is_some();
        assert!(!verified || self.has(SIGN_REQUEST), "a forgery verified");
        assert!(
            !report
                .result
                .as_ref()
                .is_err_and(|failure| failure.to_string().contains(char::is_control))
        );
        assert_eq!(
            self.client.count() == 0,
            report.result.as_ref().is_err_and(|failure| failure.cause() == Cause::NotARequest)
        );
        assert!(self.has(TCP) || self.client.count() <= 1);
        for reply in self.client.iter() {
            assert!(
                Header::read(reply).unwrap().flags.has(Flags::QR) && reply[..2] == request[..2]
            );
            if verified {
                assert!(
                    Tsig::of(&Message::scan(reply).unwrap()).unwrap().is_some(),
                    "a reply is unsigned"
                );
            } else if !forwarded && !self.has(TCP) {
                assert!(reply.len() <= request.len() + 48, "an error amplifies");
            }
        }
        // A request can leave a trace only in the quotas, the key table or the replay cache.
        let has_changed = has_computed
            || report.request.operation == Operation::Tkey
            || self.proxy.replay_cache.len() > 0;
        if !has_changed {
            let index = usize::from(self.has(RESIGN));
            UNCHANGED_PROXIES.with(|proxies| proxies[index].set(Some(self.proxy)));
        }
        match report.result {
            Err(failure) if !forwarded => Err(failure.cause()),
            _ => Ok(forwarded),
        }
    }

    /// Does a deferred task at once.
    fn perform(&mut self, task: Task, request: &[u8]) -> Verdict {
        let Self { proxy, client, .. } = self;
        match task {
            Task::Compute(task) => task.run(proxy, request, NOW, client),
            Task::Commit(task) => {
                let result =
                    proxy.table.edit(&proxy.rules().keyring, NOW).check_and_apply(&task.change);
                task.resume(result, NOW, client)
            }
            Task::Refresh(task) => task.resume(None, proxy, request, NOW, client),
            Task::CheckReplay(task) => task.resume(ReplayStatus::New, NOW, client),
            Task::CheckKx(task) => task.resume(
                Ok(kx::Exchangers { hosts: vec![(1, name("client"))], signed_until: NOW }),
                NOW,
                client,
            ),
            Task::AwaitServer(exchange) => Verdict::Forward(exchange),
            Task::AwaitSession(task) => task.resume(Ok(self.session.clone()), NOW, client),
        }
    }

    /// Acts as the server: checks the forwarded request, and answers it with `replies`.
    fn forward(
        &mut self,
        mut exchange: Box<Exchange>,
        request: &[u8],
        replies: &[&[u8]],
    ) -> Verdict {
        let mut upstream = Frames::default();
        exchange.send(request, 7, NOW, &mut upstream);
        let sent = Message::scan(upstream.first()).unwrap();
        let mut signer = Tsig::of(&sent).unwrap().and_then(|tsig| {
            tsig::verify_request(&sent, &tsig, key("upstream", 2), TimeWindow::default(), NOW).ok()
        });
        assert_eq!(
            signer.is_some(),
            self.has(EGRESS)
                || exchange.fixed_id().is_none()
                    && self.has(SIGN_REQUEST)
                    && self.has(RESIGN)
                    && Message::scan(request).unwrap().signature.is_some()
        );
        if !self.has(EGRESS) {
            self.assert_granted(upstream.first());
        }

        for reply in replies.iter().filter(|reply| reply.len() >= Header::LEN) {
            let mut frames = Frames::default();
            let mut builder = frames.builder(Header::read(reply).unwrap());
            builder.put(&reply[Header::LEN..]);
            if let Some(signer) = signer
                .as_mut()
                .filter(|_| self.has(SIGN_REPLIES) && builder.header.records[2] < u16::MAX)
            {
                signer.sign(&mut builder, NOW);
            }
            builder.commit();
            let mut upstream = Frames::default();
            let outputs = ExchangeOutputs { client: &mut self.client, upstream: &mut upstream };
            if let ExchangeProgress::Ended(ending) = exchange.receive(frames.first(), NOW, outputs)
            {
                return exchange.finish(ending, NOW, &mut self.client);
            }
            upstream.iter().for_each(|sent| self.assert_granted(sent));
        }
        exchange.fail(UpstreamError::Timeout.into(), NOW, &mut self.client)
    }

    /// Asserts that the grant covers a forwarded request. Hickory parses it, since the server will
    /// not use the proxy's parser either.
    fn assert_granted(&self, sent: &[u8]) {
        let Ok(sent) = op::Message::from_vec(sent) else { return };
        let asks =
            |rtype: Type| sent.queries.iter().any(|query| u16::from(query.query_type) == rtype.0);
        if sent.op_code == OpCode::Query && !asks(Type::AXFR) && !asks(Type::IXFR) {
            return assert!(!asks(Type::TKEY) && !sent.recursion_desired);
        }
        assert!(self.has(SIGN_REQUEST) && matches!(sent.op_code, OpCode::Query | OpCode::Update));
        assert!(
            sent.queries.len() == 1 && sent.queries[0].name == "example.test.".parse().unwrap()
        );
        let changes = sent.authorities.iter().chain(&sent.additionals);
        for record in changes.filter(|_| sent.op_code == OpCode::Update) {
            assert!(is_granted(record), "{record:?}");
        }
    }
}

fn is_granted(record: &rr::Record) -> bool {
    let is_below = |parent: &str| {
        let parent: rr::Name = parent.parse().unwrap();
        parent.zone_of(&record.name) && parent != record.name
    };
    let is_excepted = record.name.iter().count() > 4
        && record.name.iter().next().is_some_and(|label| label.eq_ignore_ascii_case(b"_a"));
    let is_hosts = is_below("hosts.example.test.") && !is_excepted;
    match (record.record_type(), &record.data) {
        (RecordType::TXT, _) => is_hosts || is_below("apps.example.test."),
        (RecordType::MX | RecordType::ANY | RecordType::CNAME | RecordType::NS, _) => false,
        (_, RData::PTR(target)) => is_hosts && target.0 == "client.".parse().unwrap(),
        (_, RData::SRV(service)) => is_hosts && service.target == "client.".parse().unwrap(),
        _ => is_hosts,
    }
}
