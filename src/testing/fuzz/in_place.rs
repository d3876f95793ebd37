//! The fuzz target for the core when the server authorizes. Start at [`check`].
//!
//! An input is one octet of switches, and then a request. The proxy passes on signatures that it
//! cannot verify, so the target assumes that the server accepts every one.

use std::cell::Cell;

use hickory_proto::op;

use super::fixture::{self, asks, assert_covered_by_grants, is_query, peer, perform, sign};
use super::seeds::{self, NOW, key, name};
use crate::key::table::{Keyring, StoreKind};
use crate::key::tsig::{self, Tsig};
use crate::policy::{Authority, Grants, Identity, Operation, ServerProfile, UnsignedAccess};
use crate::proxy::{Failure, Proxy, Task, UpstreamError, Verdict};
use crate::tkey::TkeyMethod;
use crate::util::time::Timestamp;
use crate::wire::{Frames, Message, Mode, Tkey, Type};

const TCP: u8 = 1;
const SIGN: u8 = 2;
const WRONG_SECRET: u8 = 4;
/// The signature is from the first second that the proxy does not accept yet.
const EARLY: u8 = 8;
/// The proxy does not hold the key `client`, and leaves it to the server.
const SERVER_ONLY: u8 = 16;
/// There is no grant, and `[unsigned]` is open.
const NO_RULES: u8 = 32;
const NO_NAMED_CONF: u8 = 64;
const TLS: u8 = 128;

thread_local! {
    /// A proxy that is as good as new, for each value of the three switches that make its rules.
    static UNCHANGED_PROXIES: [Cell<Option<Proxy>>; 8] = const { [const { Cell::new(None) }; 8] };
}

/// Runs one request, and checks what the server gets.
pub(super) fn check(input: &[u8]) {
    let Some((&switches, request)) = input.split_first() else { return };
    let has = |switch| switches & switch != 0;
    let key = key("client", if has(WRONG_SECRET) { 9 } else { 1 });
    let time = Timestamp(NOW.0 + if has(EARLY) { u64::from(tsig::FUDGE) + 1 } else { 0 });
    let signed = has(SIGN).then(|| sign(request, &key, time)).flatten();
    let request = signed.as_ref().map_or(request, Frames::first);

    let index = usize::from(switches / SERVER_ONLY % 8);
    let unchanged = UNCHANGED_PROXIES.with(|proxies| proxies[index].take());
    let proxy = unchanged.unwrap_or_else(|| new_proxy(has));
    let peer = peer(has(TCP), has(TLS));
    let client = &mut Frames::default();
    let mut sent = Frames::default();
    let mut has_computed = false;
    let mut verdict = proxy.admit(request, peer, None, NOW, client);
    let report = loop {
        verdict = match verdict {
            Verdict::Done(report) => break report,
            Verdict::Defer(task) => {
                has_computed |= matches!(task, Task::Compute(_));
                perform(task, &proxy, request, client)
            }
            Verdict::Forward(mut exchange) => {
                exchange.send(request, 7, NOW, &mut sent);
                exchange.fail(UpstreamError::Timeout.into(), NOW, client)
            }
        }
    };

    let is_verified = report.request.identity().is_some();
    assert!(
        !is_verified || has(SIGN) && !has(WRONG_SECRET | EARLY | SERVER_ONLY),
        "a forgery verified"
    );
    for sent in sent.iter() {
        if !is_verified || has(NO_RULES) {
            assert_unchanged(request, sent, has(NO_RULES) || report.request.key_name().is_some());
        }
        if !has(NO_RULES) {
            assert_allowed(sent, has(TLS));
        }
    }
    if has(NO_RULES) {
        let cause = report.result.as_ref().err().map(Failure::cause);
        let is_query = report.request.operation == Operation::Query;
        assert!(!is_query || !is_verified || sent.count() == 1, "a query was lost to {cause:?}");
    }
    // A request can leave a trace only in the quotas, the key table or the replay cache.
    if !has_computed && report.request.operation != Operation::Tkey && proxy.replay_cache.len() == 0
    {
        UNCHANGED_PROXIES.with(|proxies| proxies[index].set(Some(proxy)));
    }
}

/// Makes a proxy whose grants narrow the server's key `client`, and that lets unsigned clients only
/// query, unless it `has` [`NO_RULES`]. It offers one mode of TKEY, so that the others are the server's.
fn new_proxy(has: impl Fn(u8) -> bool) -> Proxy {
    let mut rules = fixture::rules(false);
    let client = name("client");
    rules.policy.authority = Authority::Server;
    if has(NO_RULES) {
        (rules.policy.grants, rules.policy.unsigned) = (Grants::default(), UnsignedAccess::open());
    }
    let mut server = ServerProfile {
        has_same_clock_and_keys: !has(NO_NAMED_CONF),
        has_unlisted_keys: has(NO_NAMED_CONF),
        ..ServerProfile::default()
    };
    if has(SERVER_ONLY) {
        rules.keyring = Keyring::default();
        server.server_only_keys.extend((!has(NO_NAMED_CONF)).then_some(client));
    } else {
        server.shared_keys.insert(Identity::named(&client), client);
    }
    rules.policy.server = server;
    rules.tkey.methods = vec![TkeyMethod::Ecdh];
    let proxy = Proxy::new(rules, StoreKind::None);
    proxy.set_upstream_verifies(None, true);
    proxy
}

/// Asserts that the server got `request` as it came, but for its ID. An unsigned request may also
/// lose RD, as `[unsigned]` does not allow recursion.
fn assert_unchanged(request: &[u8], sent: &[u8], is_signed: bool) {
    let ignored_rd = u8::from(!is_signed);
    assert_eq!(sent[2] | ignored_rd, request[2] | ignored_rd);
    assert_eq!(sent[3..], request[3..]);
}

/// Asserts that neither `[unsigned]` nor a grant forbids a request that has reached the server.
fn assert_allowed(sent: &[u8], is_over_tls: bool) {
    let ours = Message::scan(sent).unwrap();
    let Ok(theirs) = op::Message::from_vec(sent) else { return };
    match Tsig::of(&ours).unwrap().map(|tsig| tsig.names.key == name("client")) {
        None => assert!(is_query(&theirs), "an unsigned client did more than query"),
        Some(true) if !is_query(&theirs) => assert_covered_by_grants(&theirs, is_over_tls),
        Some(true) => assert!(
            !asks(&theirs, Type::TKEY)
                || Tkey::of(&ours).is_some_and(|(tkey, _)| tkey.mode == Mode::DELETE),
            "the server could make a key that no grant knows"
        ),
        // No grant names any other key, so the server alone decides.
        Some(false) => {}
    }
}

/// Each sample request under several sets of switches.
pub(super) fn seeds() -> Vec<Vec<u8>> {
    let switches = [
        0,
        SIGN,
        SIGN | TCP,
        SIGN | WRONG_SECRET,
        SIGN | EARLY,
        SIGN | SERVER_ONLY,
        NO_RULES,
        SIGN | NO_RULES,
        SIGN | NO_RULES | NO_NAMED_CONF,
        SIGN | SERVER_ONLY | NO_NAMED_CONF,
        SIGN | TCP | TLS,
    ];
    let with_switches = |request: Vec<u8>| switches.map(|octet| [&[octet], &request[..]].concat());
    seeds::requests().flat_map(with_switches).collect()
}
