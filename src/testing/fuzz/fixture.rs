//! What the targets that run the core share: its rules, and a second reading of its grants. Start at
//! [`rules`].

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;

use hickory_proto::op::{self, OpCode};
use hickory_proto::rr::{self, RData, RecordType};

use super::seeds::{NOW, key, name, negotiation, signer};
use crate::key::table::Keyring;
use crate::key::{Key, tsig};
use crate::policy::{GrantSpec, Grantee, Grants, Networks, Policy};
use crate::proxy::replay::ReplayStatus;
use crate::proxy::{
    EgressConfig, EgressSession, KeySource, Peer, Proxy, RemoteServer, Rules, Task, TlsUse,
    Transport, Verdict,
};
use crate::tkey::resolver::MethodParameters;
use crate::tkey::{self, Curve, KeyWrap, TkeyMethod, kx};
use crate::util::text::Place;
use crate::util::time::Timestamp;
use crate::wire::{Flags, Frames, Header, Type};

/// The host that `client` may act for.
const HOST: &str = "h.apps.example.test";

pub(super) const CLIENT: SocketAddr =
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(198, 51, 100, 1)), 4000);
pub(super) const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::new(192, 0, 2, 53)), 53);

/// The rules of a gate, with three grants for the key `client`, and one of those for [`HOST`].
pub(super) fn rules(resigns: bool) -> Rules {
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
    let over_tls =
        GrantSpec { allow: list(&["notify"]), require_tls: true, ..GrantSpec::default() };
    let mut grants = Grants::default();
    for (identity, grant) in
        [("client", &grant), ("client", &narrowing), ("client", &over_tls), (HOST, &grant)]
    {
        grants.add(
            Grantee::Identity(identity.parse().unwrap()),
            grant.parse().unwrap(),
            Place::Named("fuzz".into()),
        );
    }
    Rules {
        keyring: Keyring::new([key("client", 1)].into_iter().collect(), vec![Arc::new(signer())]),
        policy: Policy { grants, ..Policy::default() },
        upstream_key: resigns.then(|| Ok(key("upstream", 2))),
        replay_guard: true,
        offers_tls: true,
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
            local_key: None,
            listen: SERVER,
            from: Networks::any(),
            remote: RemoteServer::Address(SERVER),
            source: None,
            tls: None,
            key_source: KeySource::Fixed(key("upstream", 2)),
            timeout: Default::default(),
            setup_timeout: Default::default(),
        })],
        ..Rules::default()
    }
}

/// Adds a TSIG to `request`, unless its header is short or its length leaves no room.
pub(super) fn sign(request: &[u8], key: &Arc<Key>, time: Timestamp) -> Option<Frames> {
    let header = Header::read(request).ok().filter(|header| header.records[2] < u16::MAX)?;
    let mut signed = Frames::default();
    let mut builder = signed.builder(header);
    builder.put(&request[Header::LEN..]);
    tsig::sign_request(&mut builder, key, time);
    builder.commit();
    (signed.count() > 0).then_some(signed)
}

/// A client over UDP, TCP or TLS.
pub(super) fn peer(is_tcp: bool, is_tls: bool) -> Peer {
    let transport = if is_tcp { Transport::Tcp } else { Transport::Udp };
    Peer { tls: is_tls.then_some(TlsUse::Transfers), ..Peer::plain(CLIENT, transport) }
}

/// Has `client` negotiate a key on behalf of [`HOST`], and returns that key.
pub(super) fn delegated_key(proxy: &Proxy) -> Arc<Key> {
    let mut query = Frames::default();
    let replies = &mut Frames::default();
    let mut builder = query.builder(Header::new(0, Flags::NONE));
    negotiation(MethodParameters::Ecdh(Curve::P256), Some(name(HOST))).query.write(&mut builder);
    tsig::sign_request(&mut builder, &key("client", 1), NOW);
    builder.commit();
    let mut verdict = proxy.admit(query.first(), peer(true, false), None, NOW, replies);
    while let Verdict::Defer(task) = verdict {
        verdict = perform(task, proxy, query.first(), replies);
    }
    proxy.table.get(&verdict.request().tkey().unwrap().name).unwrap().key.clone()
}

/// Does a deferred task at once.
pub(super) fn perform(task: Task, proxy: &Proxy, request: &[u8], client: &mut Frames) -> Verdict {
    match task {
        Task::Compute(task) => task.run(proxy, request, NOW, client),
        Task::Commit(task) => {
            let result =
                proxy.table.edit(&proxy.rules().keyring, NOW).check_and_apply(&task.change);
            task.resume(result, NOW, client)
        }
        Task::Refresh(task) => task.resume(None, proxy, request, NOW, client),
        Task::CheckReplay(task) => task.resume(ReplayStatus::New, proxy, NOW, client),
        Task::CheckKx(task) => task.resume(
            Ok(kx::Exchangers { hosts: vec![(1, name("client"))], signed_until: NOW }),
            NOW,
            client,
        ),
        Task::AwaitServer(exchange) => Verdict::Forward(exchange),
        Task::AwaitSession(task) => {
            let session = EgressSession::new(SERVER.into(), key("upstream", 2), true);
            task.resume(Ok(Arc::new(session)), NOW, client)
        }
    }
}

/// Whether any question of `request` has this type.
pub(super) fn asks(request: &op::Message, rtype: Type) -> bool {
    request.queries.iter().any(|query| u16::from(query.query_type) == rtype.0)
}

/// Whether `request` has the opcode QUERY, and asks for no transfer.
pub(super) fn is_query(request: &op::Message) -> bool {
    request.op_code == OpCode::Query && !asks(request, Type::AXFR) && !asks(request, Type::IXFR)
}

/// Asserts that `request` is one that the grants of [`rules`] allow, and no query.
pub(super) fn assert_covered_by_grants(request: &op::Message, is_over_tls: bool) {
    if is_over_tls && request.op_code == OpCode::Notify {
        return;
    }
    assert!(matches!(request.op_code, OpCode::Query | OpCode::Update));
    assert!(
        request.queries.len() == 1 && request.queries[0].name == "example.test.".parse().unwrap()
    );
    if request.op_code == OpCode::Update {
        for record in request.authorities.iter().chain(&request.additionals) {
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
