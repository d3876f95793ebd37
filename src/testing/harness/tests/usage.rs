//! Only verified use counts, and a suggestion covers all of it.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::in_place::in_place;
use super::*;
use crate::policy::{GrantSpec, Identity};
use crate::testing::seeded;
use crate::usage::suggest::{GrantContext, Suggestion, Suggestions};
use crate::usage::{KeyUsage, UseKind};

fn take_usage(h: &Harness, key: &TestKey) -> KeyUsage {
    h.proxy().usage.take(&key.name.parse().unwrap())
}

fn counts(usage: &KeyUsage) -> Vec<(UseKind, bool, u64)> {
    usage.activities.iter().map(|it| (it.kind, it.is_refused, it.requests)).collect()
}

fn update(zone: &str, changes: &[(&str, u16)]) -> Packet {
    let change = |packet: Packet, &(owner, rtype): &(&str, u16)| {
        packet.authority(match rtype {
            ANY => meta_record(owner, ANY, &[]),
            NS | PTR => record(owner, rtype, &name("target.test")),
            _ => record(owner, rtype, &[3, 0, 2, 1]),
        })
    };
    changes.iter().fold(Packet::new(UPDATE).question(zone, SOA, IN), change)
}

/// Has `h` answer every request with NOERROR.
fn accept_all(h: &mut Harness) {
    h.server.script(|request| vec![request.signed(request.reply(AA))]);
}

/// The suggestions for keys that have each sent their `requests` through a gate.
fn suggest(clients: &[(&str, Vec<Packet>)]) -> Vec<Suggestion> {
    let keys: Vec<_> = clients.iter().map(|(name, _)| key(name)).collect();
    let mut h = Harness::with_keys(RESIGN, &Vec::from_iter(&keys));
    accept_all(&mut h);
    let mut suggestions = Suggestions::default();
    for (key, (_, requests)) in keys.iter().zip(clients) {
        requests.iter().for_each(|request| drop(h.ask(request, key)));
        suggestions.add(&key.name.parse().unwrap(), &take_usage(&h, key), GrantContext::default());
    }
    suggestions.finish()
}

/// Each grant's names and types, on one line.
fn summary(suggestion: &Suggestion) -> Vec<String> {
    let line = |GrantSpec { names, types, .. }: &GrantSpec| {
        let join =
            |list: &Option<Vec<String>>| list.as_ref().map_or("any".into(), |it| it.join(" "));
        format!("{}: {}", join(names), join(types))
    };
    suggestion.grants.iter().map(|grant| line(&grant.spec)).collect()
}

#[test]
fn a_request_counts_only_if_the_proxy_or_the_server_has_verified_it() {
    let mut h = in_place("");
    h.server.keys.push(key("theirs"));
    for key in [client_key(), key("theirs")] {
        h.send(&h.chain(&key.clone().with_wrong_secret()).sign(&addition("a")));
        assert_eq!(take_usage(&h, &key), KeyUsage::default());
        h.ask(&query(), &key);
        h.ask(&addition("a"), &key);
        let usage = take_usage(&h, &key);
        assert_eq!(counts(&usage), [(UseKind::Query, false, 1), (UseKind::Update, false, 1)]);
        assert_eq!(usage.last_used(), Some(h.clock.now()));
    }
    // This server does not look at the signature.
    h.server.script(|request| vec![request.reply(AA)]);
    h.send(&h.chain(&key("theirs")).sign(&query()));
    assert!(h.proxy().usage.is_empty());
}

#[test]
fn a_negotiated_key_and_an_upstream_key_count_and_a_replay_does_not() {
    let grant = "[[grant]]\nidentity = '*'\nallow = ['update', 'tkey']\nnames = ['a.*']";
    let mut h = Harness::new(&format!("{RESIGN}{grant}"));
    let negotiated = h.negotiate(&TkeyRequest::ecdh(), &client_key());
    let signed = h.chain(&negotiated).sign(&addition("a"));
    h.send(&signed);
    h.send(&signed);
    assert_eq!(h.ask(&addition("b"), &negotiated).rcode(), REFUSED);
    let usage = take_usage(&h, &client_key());
    assert_eq!(
        counts(&usage),
        [(UseKind::Tkey, false, 1), (UseKind::Update, false, 1), (UseKind::Update, true, 1)]
    );
    assert_eq!(usage.activities.iter().map(|it| it.changes.iter().len()).sum::<usize>(), 1);
    assert_eq!(counts(&take_usage(&h, &upstream_key())), [(UseKind::Upstream, false, 1)]);
    assert!(h.proxy().usage.is_empty());
}

#[test]
fn a_suggestion_is_what_a_person_would_write_for_each_usual_client() {
    let zone = "example.test";
    let reverse = "2.0.192.in-addr.arpa";
    let pool: Vec<_> = (0..500).map(|n| format!("app{n}.apps.example.test")).collect();
    for (requests, expected) in [
        (
            vec![update(
                zone,
                &[("_acme-challenge.www.example.test", TXT), ("_acme-challenge.example.test", TXT)],
            )],
            &["_acme-challenge.*.example.test _acme-challenge.example.test: TXT"][..],
        ),
        (
            vec![update(zone, &[("_acme-challenge.www.example.test", TXT)])],
            &["_acme-challenge.www.example.test: TXT"],
        ),
        (
            vec![
                update(zone, &[("pc.dhcp.example.test", A), ("pc.dhcp.example.test", DHCID)]),
                update(
                    reverse,
                    &[("7.2.0.192.in-addr.arpa", PTR), ("7.2.0.192.in-addr.arpa", ANY)],
                ),
            ],
            &["*.2.0.192.in-addr.arpa *.dhcp.example.test: A PTR AAAA DHCID"],
        ),
        (
            vec![update(
                zone,
                &[("www.example.test", A), ("mail.example.test", A), ("example.test", MX)],
            )],
            &["mail.example.test www.example.test: A", "example.test: MX"],
        ),
        (
            vec![update(zone, &Vec::from_iter(pool.iter().map(|it| (&it[..], A))))],
            &["*.apps.example.test: A"],
        ),
        (vec![update("self", &[("*.self", A), ("self", A)])], &[r"\042.self. self.: A"]),
        (vec![query()], &["any: any"]),
    ] {
        assert_eq!(summary(&suggest(&[("client", requests)])[0]), expected);
    }
}

#[test]
fn a_suggestion_says_that_it_refuses_glue_from_outside_the_zone() {
    for (glue, is_refused) in [("ns.sub.example.test", false), ("ns.other.test", true)] {
        let delegation = update("example.test", &[("sub.example.test", NS)]);
        let request = delegation.additional(record(glue, A, &[192, 0, 2, 1]));
        let text = suggest(&[("client", vec![request])])[0].to_string();
        assert_eq!(text.contains("outside their zone"), is_refused, "{text}");
    }
}

#[test]
fn hosts_that_update_their_own_names_share_one_grant_and_a_key_named_like_a_glob_gets_none() {
    let own = |host: &'static str, rtype| (host, vec![update("example.test", &[(host, rtype)])]);
    let hosts = [own("a.example.test", A), own("b.example.test", AAAA), own("c.example.test", A)];
    let [fleet] = &suggest(&hosts)[..] else { panic!("the hosts have several suggestions") };
    assert_eq!((&*fleet.identity, summary(fleet)), ("*.example.test", vec!["self: A AAAA".into()]));
    assert_eq!(
        Vec::from_iter(suggest(&hosts[..2]).iter().map(summary)),
        [["self: A"], ["self: AAAA"]]
    );
    assert!(suggest(&[own("*.example.test", A)])[0].grants.is_empty());
}

fn any_name() -> impl Strategy<Value = String> {
    let labels = ["a", "b", "c", "d", "e", "_acme-challenge", "_tcp", "*", "self", "x-y", "client"];
    vec(select(labels.to_vec()), 0..4)
        .prop_map(|labels| labels.iter().map(|it| format!("{it}.")).collect())
}

fn any_request() -> impl Strategy<Value = Packet> {
    let zone = select(vec!["test", "a.test", "self", "*.test", "10.in-addr.arpa"]);
    let rtype = prop_oneof![9 => select(vec![A, TXT, PTR, DHCID, NS, ANY]), 1 => 300..330_u16];
    let changes = prop_oneof![9 => vec((any_name(), rtype.clone()), 0..4), 1 => vec((any_name(), rtype), 150)];
    (0..8, zone, any_name(), changes).prop_map(|(kind, zone, below, changes)| match kind {
        0 => Packet::new(0).question(&(below + zone), A, IN),
        1 => Packet::new(0).question(&(below + zone), IXFR, IN).authority(soa(1)),
        2 => Packet::new(NOTIFY).question(zone, SOA, IN),
        _ => {
            let changes: Vec<_> =
                changes.into_iter().map(|(name, rtype)| (name + zone, rtype)).collect();
            update(zone, &Vec::from_iter(changes.iter().map(|(name, rtype)| (&name[..], *rtype))))
        }
    })
}

proptest! {
    #![proptest_config(proptest::test_runner::Config { cases: 96, ..seeded() })]

    #[test]
    fn every_request_that_was_seen_passes_the_suggestion(
        mode in 0..4,
        requests in vec((any_request(), 0..3_u8, any::<u8>(), any::<bool>()), 1..60),
    ) {
        let key = key("client.test");
        let everything = "[[grant]]\nidentity = 'client.test'\nallow = ['update', 'transfer', 'notify']\n";
        // The key is the proxy's at a gate, the server's too, the server's alone, and the proxy's alone.
        let start = |grants: &str| {
            let in_place = "upstream.authorizes = true\nupstream.client_address = 'transparent'\n";
            let named = "upstream.named_conf = 'named.conf'\n";
            let settings = ["", in_place, in_place, &format!("{in_place}{named}")][mode as usize].to_owned();
            let before = if mode == 3 { everything } else { "" };
            let folder = ConfigFolder::new(&format!("{RESIGN}{settings}{before}{grants}"));
            folder.file("named.conf", &upstream_key().statement());
            folder.keys(&[&key][..usize::from(mode != 2)]);
            let mut h = Harness::start(folder, 1);
            h.server.keys = vec![key.clone(), upstream_key()];
            accept_all(&mut h);
            h
        };
        let send = |h: &mut Harness, (request, network, host, _): &(Packet, u8, u8, bool)| {
            h.move_client(&[format!("10.0.0.{host}"), format!("10.{host}.0.1"), format!("fd00::{host}")][*network as usize]);
            h.advance(1);
            h.ask(request, &key);
        };

        let mut h = start("");
        let mut usage = KeyUsage::default();
        for request in &requests {
            send(&mut h, request);
            prop_assert_eq!(h.cause(), None);
            if request.3 {
                usage.merge(&take_usage(&h, &key));
                usage = serde_json::from_value(serde_json::json!(usage)).unwrap();
            }
        }
        usage.merge(&take_usage(&h, &key));
        let identity: Identity = key.name.parse().unwrap();
        let mut suggestions = Suggestions::default();
        suggestions.add(&identity, &usage, GrantContext { queries_need_grant: mode == 3, ..GrantContext::default() });
        let toml = suggestions.finish()[0].to_string();

        let mut h = start(&toml);
        for request in &requests {
            send(&mut h, request);
            prop_assert!(h.report().trial_refusal().is_none(), "{}\n{toml}", h.report().trial_refusal().unwrap());
        }
        h.move_client("192.0.2.1");
        h.ask(&update("other", &[("other", A)]), &key);
        prop_assert!(h.report().trial_refusal().is_some(), "{toml}");
    }
}
