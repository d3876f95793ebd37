//! A grant with `enforce = false` changes nothing on the wire, and counts what it would refuse.

use super::in_place::in_place;
use super::*;

fn trial(identity: &str, rest: &str) -> String {
    format!("[[grant]]\nidentity = '{identity}'\nenforce = false\nallow = ['update']\n{rest}\n")
}

fn would_refuse(h: &Harness) -> Option<Cause> {
    h.report().trial_refusal().map(|failure| failure.cause())
}

#[test]
fn a_trial_grant_refuses_nothing_and_counts_only_for_its_own_identity() {
    let grant = trial(&client_key().name, "names = ['a.*']");
    let mut gate = Harness::with_keys(&format!("{RESIGN}{grant}"), &[&key("other")]);
    assert_eq!(gate.ask(&addition("b"), &key("other")).rcode(), NOERROR);
    assert_eq!(would_refuse(&gate), None);
    for mut h in [gate, in_place(&grant)] {
        for (request, cause) in [
            (addition("a"), None),
            (query(), None),
            (addition("c"), Some(Cause::NameNotGranted)),
            (ixfr(1), Some(Cause::NoGrant)),
        ] {
            assert_eq!(h.ask(&request, &client_key()).rcode(), NOERROR);
            assert_eq!((h.cause(), would_refuse(&h)), (None, cause));
        }
        assert!(h.server.has("c"));
        assert_eq!(h.metric("would_refuse_total", &[]), 2);
        assert_eq!(h.metric("would_refuse_total", &[("cause", "name_not_granted")]), 1);
        assert_eq!(h.metric("failures_total", &[]), 0);
    }
}

#[test]
fn a_trial_grant_allows_nothing_and_is_tried_without_the_enforced_ones() {
    let name = client_key().name;
    let enforced = format!("[[grant]]\nidentity = '{name}'\nallow = ['update']\nnames = ['a.*']\n");
    let grants = enforced + &trial(&name, "names = ['b.*']");
    for mut h in [Harness::new(&grants), in_place(&grants)] {
        assert_eq!(h.ask(&addition("a"), &client_key()).rcode(), NOERROR);
        assert_eq!(would_refuse(&h), Some(Cause::NameNotGranted));
        assert_eq!(h.ask(&addition("b"), &client_key()).rcode(), REFUSED);
        assert_eq!(would_refuse(&h), None);
    }
}

#[test]
fn a_key_that_is_left_to_the_server_is_tried_only_once_the_server_has_accepted_it() {
    let mut h = in_place(&trial("theirs", "names = ['a.*']"));
    h.server.keys.push(key("theirs"));
    h.ask(&addition("b"), &key("theirs"));
    assert!(would_refuse(&h).is_some() && h.server.has("b"));
    h.send(&h.chain(&key("theirs").with_wrong_secret()).sign(&addition("c")));
    assert_eq!(would_refuse(&h), None);
}

#[test]
fn a_trial_grant_for_an_address_is_tried_on_its_unsigned_requests() {
    let mut h = in_place(
        "[[grant]]\nunsigned = true\nfrom = ['127.0.0.1']\nenforce = false\nallow = ['update']\nnames = ['a.*']",
    );
    for (label, cause) in [("a", None), ("b", Some(Cause::NameNotGranted))] {
        assert_eq!((h.send(&addition(label)).rcode(), would_refuse(&h)), (NOERROR, cause));
    }
    h.move_client("192.0.2.1");
    assert_eq!((h.send(&addition("c")).rcode(), would_refuse(&h)), (NOERROR, None));
}
