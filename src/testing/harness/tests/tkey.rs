//! The checks of a TKEY query, and the names and times of its answer.

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::BASE32_NOPAD;

use super::*;
use crate::proxy::{AccessQuestion, RequestKind};
use crate::tkey::kx;
use crate::util::time::Timestamp;

const DOMAIN: &str = "ns1.example.test";

fn every_mode() -> (Harness, TestKey) {
    let settings = r#"
        upstream.key = "proxy-to-server"
        keys.passthrough = ["*.theirs.test"]
        [tkey]
        domain = "ns1.example.test"
        modes = ["ecdh", "server-assigned", "resolver-assigned", "dh"]
        max_lifetime = "2h"
        key_wrap = ["aes", "3des"]
    "#;
    (Harness::with_keys(settings, &[&key("other")]), client_key())
}

#[test]
fn the_upstream_never_learns_of_tkey_or_of_the_key() {
    let mut h = Harness::new(RESIGN);
    let client = client_key();
    let key = h.negotiate(&TkeyRequest::ecdh(), &client);
    for mode in 0..10 {
        h.tkey_error(&TkeyRequest::new(mode), None);
        h.tkey_error(&TkeyRequest::new(mode), Some(&client));
    }
    h.ask(&query(), &key);
    h.tkey_error(&TkeyRequest::deleting(&key), Some(&key));
    assert_eq!(h.send_signed(&query(), &key, |_| ()).tsig().error, BADKEY);
    h.assert_failed(Cause::RemovedKey, "deleted by its holder");
    assert_eq!(h.server.received.len(), 1);
    let (plain, tsig) = h.server.last_request().split_tsig();
    assert_eq!((plain, tsig.unwrap().key), (query().with_id(UPSTREAM_ID), upstream_key().name));
}

#[test]
fn the_server_names_keys_under_its_domain() {
    let (mut h, client) = every_mode();
    let mut negotiate = |name: &str| h.negotiate(&TkeyRequest::ecdh().named(name), &client);
    assert_eq!(negotiate("789.Resolv.example").name, format!("789.resolv.example.{DOMAIN}"));
    let made_up = [negotiate(".").name, negotiate(".").name];
    assert_ne!(made_up[0], made_up[1]);
    for name in made_up {
        assert_eq!(
            name.split_once('.').map(|(label, rest)| (label.len(), rest)),
            Some((32, DOMAIN))
        );
    }
    let left = "a".repeat(60);
    let right = ["b", "c", "d"].map(|letter| letter.repeat(60)).join(".");
    let label = BASE32_NOPAD.encode(&digest(&SHA256, &name(&left)).as_ref()[..30]).to_lowercase();
    let long = negotiate(&format!("{left}.{right}"));
    assert!(long.name == format!("{label}.{right}.{DOMAIN}") && h.accepts(&long));
}

#[test]
fn a_taken_name_is_badname_and_the_first_key_stands() {
    let (mut h, client) = every_mode();
    let first = TkeyRequest::ecdh().named("clash");
    let made = h.negotiate(&first, &client);
    assert_eq!(h.tkey_error(&TkeyRequest::ecdh().named("CLASH"), Some(&client)), BADNAME);
    assert_eq!(h.tkey_error(&first, Some(&key("other"))), BADNAME);
    for name in [&made.name, &client.name, &upstream_key().name, ".", "a.theirs.test"] {
        assert_eq!(
            h.tkey_error(&TkeyRequest::assigning(name, &client), Some(&client)),
            BADNAME,
            "{name}"
        );
    }
    h.assert_failed(Cause::TkeyName, "is in keys.passthrough");
    assert!(h.accepts(&made) && h.accepts(&client));
    assert_eq!(h.tkey_error(&TkeyRequest::deleting(&made), Some(&made)), NOERROR);
    let namesake = h.negotiate(&TkeyRequest::ecdh().named("clash"), &client);
    assert!(h.accepts(&namesake) && !h.accepts(&made));
}

#[test]
fn two_hosts_that_send_the_same_bare_query_get_two_keys() {
    let (mut h, client) = every_mode();
    let bare = TkeyRequest::new(SERVER_ASSIGNED);
    let first = h.negotiate(&bare, &client);
    assert_eq!(h.negotiate(&bare, &client), first);
    h.move_client("127.0.0.2");
    assert_ne!(h.negotiate(&bare, &client), first);
}

#[test]
fn the_resolvers_key_data_does_not_decide_a_server_assigned_secret() {
    let (mut h, client) = every_mode();
    let query = TkeyRequest::new(SERVER_ASSIGNED).with(|tkey| tkey.data = vec![1; 16]);
    let [first, second] =
        ["first", "second"].map(|name| h.negotiate(&query.clone().named(name), &client));
    assert_ne!(first.secret, second.secret);
}

#[test]
fn unknown_and_disabled_modes_are_badmode() {
    let mut h = Harness::new("");
    for mode in [0, 2, 3, 4, 7, 9, 0xfff0, 0xffff] {
        let query = TkeyRequest::ecdh().with(|tkey| tkey.mode = mode);
        assert_eq!(h.tkey_error(&query, Some(&client_key())), BADMODE);
        h.assert_failed(Cause::TkeyMode, &format!("mode {mode} "));
    }
}

#[test]
fn an_unsigned_query_is_notauth() {
    let mut h = Harness::new("");
    for mode in 0..10 {
        let error = h.tkey_error(&TkeyRequest::ecdh().with(|tkey| tkey.mode = mode), None);
        assert_eq!(error, if mode == GSS { BADMODE } else { NOTAUTH }, "{mode}");
    }
}

#[test]
fn a_bad_tsig_is_reported_as_for_any_request() {
    let mut h = Harness::new("");
    for (key, error) in [(key("stranger"), BADKEY), (client_key().with_wrong_secret(), BADSIG)] {
        let reply = h.send_signed(&TkeyRequest::ecdh().packet(), &key, |_| ());
        assert_eq!((reply.rcode(), reply.tsig().error, reply.tkey(ANSWER)), (NOTAUTH, error, None));
    }
}

#[test]
fn an_unsigned_query_amplifies_nothing() {
    let mut h = Harness::new("");
    let ping = TkeyRequest::new(PING).named(&vec!["x".repeat(60); 3].join("."));
    let request = ping.head().additional(TestRecord { owner: QNAME.into(), ..ping.tkey.record() });
    let reply = h.send(&request);
    assert!(reply.len() <= request.len() && reply.flags() & TC != 0);
    h.client.transport = Tcp;
    assert_eq!(h.send(&request).tkey(ANSWER).unwrap().error, NOTAUTH);
}

#[test]
fn a_malformed_query_is_formerr_in_the_header() {
    let mut h = Harness::new("");
    let ping = TkeyRequest::new(PING);
    let head = || ping.head();
    let tkey = || ping.tkey.record();
    let data = ping.tkey.record().data;
    let with_data = |data| head().additional(TestRecord { data, ..tkey() });
    for (case, request) in [
        ("no TKEY", head()),
        ("two TKEYs", head().additional(tkey()).additional(tkey())),
        ("one in each section", head().answers(&[tkey()]).additional(tkey())),
        ("in the answer section", head().answers(&[tkey()])),
        ("a TTL", head().additional(TestRecord { ttl: 1, ..tkey() })),
        ("RDLEN too long", with_data([&data[..], &[0]].concat())),
        ("RDLEN too short", with_data(data[..data.len() - 1].into())),
        ("a compressed algorithm", with_data([&QNAME, &data[13..]].concat())),
        ("two questions", head().question(".", TKEY, ANY).additional(tkey())),
    ] {
        for signer in [Some(&client_key()), None] {
            let reply = h.ask_as(&request, signer);
            assert_eq!((reply.rcode(), reply.tkey(ANSWER)), (FORMERR, None), "{case}");
        }
    }
}

#[test]
fn rd_class_error_and_a_sig_of_the_key_do_not_matter_in_a_tkey_query() {
    let (mut h, client) = every_mode();
    let query = TkeyRequest::ecdh().with(|tkey| tkey.error = BADKEY);
    let sig = [KEY.to_be_bytes().into(), vec![0; 16], name("resolver.test"), vec![0; 64]].concat();
    let request = (query.head().with_flags(RD))
        .additional(TestRecord { class: IN, ..query.tkey.record() })
        .additional(record("resolver.test", KEY, query.public_key.as_ref().unwrap()))
        .additional(record("resolver.test", SIG, &sig));
    let key = query.key(&h.ask(&request, &client), None);
    assert!(h.accepts(&key));
}

#[test]
fn the_names_in_our_tkey_are_not_compressed() {
    let ping = TkeyRequest::new(PING).named("hmac-sha256");
    let reply = Harness::new("").ask(&ping.packet(), &client_key());
    assert!(reply[ping.head().len()..].starts_with(&name("hmac-sha256")));
    assert!(reply.records()[0].data.starts_with(&name("hmac-sha256")));
}

#[test]
fn unusable_algorithms_are_badalg() {
    let (mut h, client) = every_mode();
    let ecdh = ["hmac-sha3", "hmac-md5.sig-alg.reg.int", "gss-tsig", "."]
        .map(|name| (TkeyRequest::ecdh(), name));
    for (query, algorithm) in
        ecdh.into_iter().chain([(TkeyRequest::new(SERVER_ASSIGNED), "hmac-sha3")])
    {
        assert_eq!(
            h.tkey_error(&query.with(|tkey| tkey.algorithm = algorithm.into()), Some(&client)),
            BADALG
        );
        h.assert_failed(Cause::TkeyAlgorithm, algorithm);
    }
}

#[test]
fn a_point_off_its_curve_is_badkey() {
    let mut h = Harness::new("");
    let mut query = TkeyRequest::ecdh();
    query.public_key.as_mut().unwrap()[67] ^= 1;
    assert_eq!(h.tkey_error(&query, Some(&client_key())), BADKEY);
    h.assert_failed(Cause::TkeyMaterial, "not a point on its curve");
}

#[test]
fn a_keys_times_are_checked_and_cut_to_the_longest_lifetime() {
    let (mut h, client) = every_mode();
    for (inception, expiration) in [(0, -1), (-100, -50), (1000, 4600)] {
        assert_eq!(
            h.tkey_error(&TkeyRequest::ecdh().times(inception, expiration), Some(&client)),
            BADTIME
        );
    }
    h.assert_failed(Cause::TkeyTime, "in the future");
    // The second passes 2^31 seconds since 1970, and the third begins before 1970.
    for (asked, granted) in [
        ((-10, 590), (-10, 590)),
        ((0, (1 << 31) - 1000), (0, 7200)),
        ((1000 - (1 << 31), 1_001_000), (0, 7200)),
    ] {
        let query = TkeyRequest::ecdh().times(asked.0, asked.1);
        let reply = h.ask(&query.packet(), &client);
        let tkey = reply.tkey(ANSWER).unwrap();
        let offset = |time| i64::from(time) - START as i64;
        assert_eq!((offset(tkey.inception), offset(tkey.expiration)), granted);
        assert!(h.accepts(&query.key(&reply, None)));
    }
}

#[test]
fn a_ping_is_copied_with_our_clock() {
    let ping = TkeyRequest::new(PING).named("Any.name").with(|tkey| {
        (tkey.algorithm, tkey.data) = ("any.algorithm".into(), b"sequence 7".into());
        (tkey.inception, tkey.expiration, tkey.error) = (12345, 0, 5);
    });
    for (signer, error) in [(Some(&client_key()), NOERROR), (None, NOTAUTH)] {
        let reply = Harness::new("").ask_as(&ping.packet().with_flags(RD), signer);
        let expected = TkeyFields { expiration: START as u32, error, ..ping.tkey.clone() };
        assert_eq!(reply.tkey(ANSWER), Some(expected));
    }
}

#[test]
fn a_ping_from_a_wrong_clock_still_gets_ours() {
    let mut h = Harness::new("");
    let mut chain = h.chain(&client_key());
    let request = chain.sign_with(&TkeyRequest::new(PING).packet(), |tsig| tsig.time += 1000);
    let reply = chain.verify(&h.send(&request));
    let tkey = reply.tkey(ANSWER).unwrap();
    assert_eq!((reply.rcode(), tkey.error, tkey.expiration), (NOTAUTH, BADTIME, START as u32));
}

#[test]
fn deletion_needs_the_right_identity_and_times() {
    let (mut h, client) = every_mode();
    let other = key("other");
    let [made, sibling] = [(); 2].map(|()| h.negotiate(&TkeyRequest::ecdh(), &client));
    let delete = TkeyRequest::deleting;
    let timeless = |key| delete(key).with(|tkey| (tkey.inception, tkey.expiration) = (0, 0));
    for (query, signer, error) in [
        (delete(&made), None, NOTAUTH),
        (delete(&made), Some(&other), REFUSED),
        (delete(&client), Some(&client), REFUSED),
        (delete(&key("unknown")), Some(&client), BADNAME),
        (delete(&made).times(1, 3601), Some(&made), BADTIME),
        (delete(&made).times(0, 3599), Some(&made), BADTIME),
        (timeless(&made), Some(&client), BADTIME),
    ] {
        assert_eq!(h.tkey_error(&query, signer), error, "{:?}", query.tkey);
    }
    assert!(h.accepts(&made) && h.accepts(&client));
    assert_eq!(h.tkey_error(&delete(&made).times(0, 3600), Some(&sibling)), NOERROR);
    assert_eq!(h.tkey_error(&delete(&made), Some(&client)), BADNAME);
    assert_eq!(h.tkey_error(&timeless(&sibling), Some(&sibling)), NOERROR);
    assert!(!h.accepts(&made) && !h.accepts(&sibling));
}

#[test]
fn a_gateway_gets_a_hosts_key_only_if_a_valid_kx_names_it() {
    let mut h = Harness::new("[[grant]]\nidentity = 'client.example.test'\nallow = ['delegate']");
    let naming = |gateway: &str| {
        Ok(kx::Exchangers {
            hosts: vec![(1, gateway.parse().unwrap())],
            signed_until: Timestamp(START + 60),
        })
    };
    let query = TkeyRequest::ecdh();
    let request = query.packet().additional(record("host.test", KX, &[0; 3]));
    for (exchangers, cause) in [
        (Err(kx::Error::Unsigned("no DS")), Cause::KxUnsigned),
        (Err(kx::Error::Bogus("expired")), Cause::KxBogus),
        (Err(kx::Error::Off), Cause::KxLookup),
        (naming("another.test"), Cause::KxNotNamed),
    ] {
        h.exchangers = exchangers;
        assert_ne!(h.ask(&request, &client_key()).tkey(ANSWER).unwrap().error, NOERROR);
        h.assert_failed(cause, "host.test");
    }
    h.exchangers = naming("client.example.test");
    let key = query.key(&h.ask(&request, &client_key()), None);
    assert!(h.accepts(&key) && identity(&h).unwrap() == "host.test");

    let identity = key.name.parse().ok();
    let question = AccessQuestion { identity, action: RequestKind::Tkey, ..Default::default() };
    let explanation =
        h.proxy().explain(question, crate::proxy::TableKnowledge::Live, h.clock.now());
    assert_eq!(explanation.key_holder, "client.example.test".parse().ok());
    assert_ne!(h.tkey_error(&TkeyRequest::ecdh(), Some(&key)), NOERROR);
    assert_eq!(explanation.outcome.result.err().map(|failure| failure.cause()), h.cause());

    let namesake = super::key("host.test");
    h.create_api_key(&namesake, &Default::default());
    assert_eq!(h.tkey_error(&TkeyRequest::deleting(&key), Some(&namesake)), REFUSED);
    assert!(h.accepts(&key));

    h.advance(61);
    assert!(!h.accepts(&key));
}

#[test]
fn an_api_key_named_like_a_host_does_not_evict_the_gateways_key_for_it() {
    let mut h = Harness::new(
        "limits.keys_per_identity = 1\n[[grant]]\nidentity = '*'\nallow = ['delegate', 'tkey']",
    );
    let hosts = vec![(1, "client.example.test".parse().unwrap())];
    h.exchangers = Ok(kx::Exchangers { hosts, signed_until: Timestamp(START + 60) });
    let delegate = |h: &mut Harness| {
        let query = TkeyRequest::ecdh();
        let request = query.packet().additional(record("host.test", KX, &[0; 3]));
        query.key(&h.ask(&request, &client_key()), None)
    };
    let delegated = delegate(&mut h);

    let namesake = key("host.test");
    h.create_api_key(&namesake, &Default::default());
    let [first, second] = [(); 2].map(|()| h.negotiate(&TkeyRequest::ecdh(), &namesake));
    assert!(h.accepts(&delegated) && !h.accepts(&first) && h.accepts(&second));

    delegate(&mut h);
    assert!(!h.accepts(&delegated) && h.accepts(&second));
}

#[test]
fn a_gateway_with_its_own_upstream_key_does_not_get_the_default_by_way_of_a_host() {
    let grant = "identity = 'client.example.test'\nallow = ['delegate']\nupstream_key = 'guest'";
    let mut h = Harness::with_keys(&format!("{RESIGN}[[grant]]\n{grant}"), &[&key("guest")]);
    let hosts = vec![(1, "client.example.test".parse().unwrap())];
    h.exchangers = Ok(kx::Exchangers { hosts, signed_until: Timestamp(START + 60) });
    let negotiation = TkeyRequest::ecdh();
    let request = negotiation.packet().additional(record("host.test", KX, &[0; 3]));
    let hosts_key = negotiation.key(&h.ask(&request, &client_key()), None);
    assert_eq!(h.ask(&query(), &hosts_key).rcode(), REFUSED);
    assert!(h.server.received.is_empty());
}

#[test]
fn a_key_may_begin_no_further_ahead_than_the_allowed_clock_difference() {
    for (settings, allowed) in [("", 300), ("tsig.max_fudge = '10s'", 10)] {
        let mut h = Harness::new(settings);
        for (inception, error) in [(allowed, NOERROR), (allowed + 1, BADTIME)] {
            let query = TkeyRequest::ecdh().times(inception, 3600);
            assert_eq!(h.tkey_error(&query, Some(&client_key())), error, "{settings}");
        }
    }
}

#[test]
fn a_mode_that_is_not_offered_is_badmode_whatever_the_grants_say() {
    let mut h = Harness::new("[[grant]]\nidentity = '*'\nallow = ['update']");
    assert_eq!(h.tkey_error(&TkeyRequest::ecdh(), Some(&client_key())), REFUSED);
    for mode in [0, 2, 7, 9] {
        assert_eq!(h.tkey_error(&TkeyRequest::new(mode), Some(&client_key())), BADMODE);
    }
}
