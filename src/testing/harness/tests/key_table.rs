//! What a negotiated key may do, how long it lasts, and the bounds on how many there are.

use super::*;

fn with_admin(settings: &str) -> (Harness, TestKey, TestKey) {
    (Harness::with_keys(settings, &[&key("admin")]), client_key(), key("admin"))
}

#[test]
fn a_key_has_the_grants_of_its_maker_and_none_from_its_name() {
    let (mut h, client, admin) = with_admin(
        r#"
        tkey.modes = ["ecdh", "resolver-assigned"]
        tkey.key_wrap = ["aes"]
        [[grant]]
        identity = "client.example.test"
        allow = ["update", "tkey"]
        names = ["self"]
        [[grant]]
        identity = "admin*"
        allow = ["update"]
        "#,
    );
    let key = h.negotiate(&TkeyRequest::assigning("admin.example.test", &client), &client);
    let successor = h.negotiate(&TkeyRequest::ecdh(), &key);
    for signer in [key, successor] {
        assert_eq!(h.ask(&addition("admin"), &signer).rcode(), REFUSED);
        h.assert_failed(Cause::NameNotGranted, "admin");
        assert_eq!(identity(&h).unwrap(), client.name);
        assert_eq!(h.ask(&addition("client"), &signer).rcode(), NOERROR);
    }
    assert!(h.server.has("client") && !h.server.has("admin"));
    assert_eq!(h.tkey_error(&TkeyRequest::ecdh(), Some(&admin)), REFUSED);
    h.assert_failed(Cause::NoGrant, "tkey");
    assert!(h.accepts(&admin), "a ping needs no grant");
}

#[test]
fn a_key_expires_and_its_successor_lives_on() {
    let mut h = Harness::new("");
    let first = h.negotiate(&TkeyRequest::ecdh().times(0, 2), &client_key());
    let second = h.negotiate(&TkeyRequest::ecdh(), &first);
    let third = h.negotiate(&TkeyRequest::ecdh(), &second);
    assert_eq!(h.tkey_error(&TkeyRequest::deleting(&second), Some(&third)), NOERROR);
    h.advance(3);
    assert_eq!(h.metric("keys", &[("source", "tkey")]), 1);
    assert_eq!([&third, &second, &first].map(|key| h.accepts(key)), [true, false, false]);
    h.assert_failed(Cause::ExpiredKey, "has expired");
    assert_eq!(h.ask(&request(RD), &third).tkey(ADDITIONAL), None, "the client knows of both");
    for reason in ["expired", "deleted"] {
        assert_eq!(h.metric("keys_removed_total", &[("reason", reason)]), 1);
    }
    assert_eq!(h.metric("tkey_requests_total", &[("mode", "ecdh"), ("result", "noerror")]), 3);
    assert_eq!(h.metric("tkey_requests_total", &[("mode", "ping"), ("result", "notauth")]), 2);
}

#[test]
fn a_key_ends_when_its_maker_leaves_the_key_file() {
    let (mut h, _, admin) = with_admin("");
    let key = h.negotiate(&TkeyRequest::ecdh(), &admin);
    h.folder.keys(&[]);
    h.reload();
    assert!(!h.accepts(&admin) && !h.accepts(&key));
    assert_eq!(h.cause(), Some(Cause::RemovedKey));
}

#[test]
fn an_identity_over_its_share_loses_its_own_least_recently_used_key() {
    let (mut h, client, admin) =
        with_admin("limits.keys_per_identity = 3\nlimits.negotiated_keys = 5");
    let [others, first, second, third] =
        [&admin, &client, &client, &client].map(|signer| h.negotiate(&TkeyRequest::ecdh(), signer));
    assert!(h.accepts(&first));
    let fourth = h.negotiate(&TkeyRequest::ecdh(), &client);
    assert_eq!(
        [others, first, third, fourth, second].map(|key| h.accepts(&key)),
        [true, true, true, true, false]
    );
    h.assert_failed(Cause::RemovedKey, "limits.keys_per_identity");
    assert_eq!(h.tkey_error(&TkeyRequest::ecdh(), Some(&admin)), REFUSED);
    h.assert_failed(Cause::TableFull, "limits.negotiated_keys");
}

#[test]
fn a_removed_key_is_announced_once_to_the_client_that_made_it() {
    for announce in [true, false] {
        let (mut h, client, admin) = with_admin(&format!(
            "limits.keys_per_identity = 1\ntkey.announce_deletions = {announce}"
        ));
        let [lost, kept, others] =
            [&client, &client, &admin].map(|signer| h.negotiate(&TkeyRequest::ecdh(), signer));
        for (source, request, signer) in [
            ("127.0.0.2", request(RD), Some(&kept)),
            ("127.0.0.1", request(RD), Some(&client)),
            ("127.0.0.1", request(RD), None),
            ("127.0.0.1", request(RD), Some(&others)),
            ("127.0.0.1", addition("a"), Some(&kept)),
        ] {
            h.move_client(source);
            assert_eq!(h.ask_as(&request, signer).tkey(ADDITIONAL), None);
        }
        let told = h.ask(&request(RD), &kept);
        assert_eq!(told.records()[0].rtype, SOA);
        let told =
            told.tkey(ADDITIONAL).map(|tkey| (tkey.name, tkey.mode, tkey.error, tkey.expiration));
        assert_eq!(told, announce.then_some((lost.name, DELETE, NOERROR, START as u32 + 3600)));
        assert_eq!(h.ask(&request(RD), &kept).tkey(ADDITIONAL), None);
    }
}

#[test]
fn negotiations_are_rate_limited_by_identity() {
    let other = key("other");
    let mut h = Harness::with_keys("limits.negotiation_rate = 4", &[&other]);
    let client = client_key();
    let errors = [(); 3].map(|()| h.tkey_error(&TkeyRequest::ecdh(), Some(&client)));
    assert_eq!(errors, [NOERROR, NOERROR, REFUSED]);
    h.assert_failed(Cause::RateLimited, "limits.negotiation_rate");
    assert_eq!(h.tkey_error(&TkeyRequest::ecdh(), Some(&other)), NOERROR);
    assert!(h.accepts(&client));
    h.advance(1);
    assert_eq!(h.tkey_error(&TkeyRequest::ecdh(), Some(&client)), NOERROR);
}

#[test]
fn a_full_task_queue_fails_negotiations_but_no_other_request() {
    let mut h = Harness::new("");
    h.is_queue_full = true;
    assert_eq!(h.tkey_error(&TkeyRequest::ecdh(), Some(&client_key())), SERVFAIL);
    h.assert_failed(Cause::Overloaded, "slow work");
    assert!(h.ask(&addition("a"), &client_key()).rcode() == NOERROR && h.server.has("a"));
}
