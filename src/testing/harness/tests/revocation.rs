//! A revoked key gets BADKEY whatever the grants say, and nothing under it reaches the server.

use std::sync::Arc;

use super::in_place::in_place;
use super::*;
use crate::key::table::{RevokedKey, RevokedSecrets, TableChange};
use crate::policy::Identity;

/// Gives the order that the admin API would for `key`.
fn revoke(h: &mut Harness, key: &TestKey) -> RevokedKey {
    let name = key.name.parse().unwrap();
    let rules = h.proxy().rules();
    let mut secrets = RevokedSecrets::default();
    match (rules.keyring.key(&name), h.proxy().table.get(&name)) {
        (Some(key), _) => secrets.add_key(key, rules.keyring.old_secrets(&name)),
        (None, Some(entry)) => secrets.add_entry(&entry),
        (None, None) => {}
    }
    let order = RevokedKey {
        id: h.reports.len() as u64,
        holder: Identity::named(&name),
        name,
        secrets: (!secrets.digests.is_empty()).then_some(secrets),
        at: h.clock.now(),
        reason: None,
        token: "token".into(),
        is_restored: false,
    };
    give(h, order.clone());
    order
}

fn give(h: &mut Harness, order: RevokedKey) {
    h.commit(&TableChange::Revoke(Arc::new(order.into())));
    h.advance(1);
}

#[track_caller]
fn assert_stopped(h: &mut Harness, key: &TestKey, cause: Cause) {
    for request in [query(), addition("a")] {
        let seen = h.server.received.len();
        let reply = h.send(&h.chain(key).sign(&request));
        assert_eq!((reply.rcode(), reply.tsig().error, h.cause()), (NOTAUTH, BADKEY, Some(cause)));
        assert!(reply.tsig().mac.is_empty());
        assert_eq!(h.server.received.len(), seen);
    }
}

#[test]
fn a_revoked_key_is_stopped_in_both_modes_until_it_is_restored() {
    for mut h in [Harness::new(RESIGN), in_place("")] {
        let order = revoke(&mut h, &client_key());
        assert_stopped(&mut h, &client_key(), Cause::RevokedKey);
        assert_stopped(&mut h, &client_key().with_wrong_secret(), Cause::RevokedKey);
        give(&mut h, RevokedKey { is_restored: true, ..order.clone() });
        // An old backup has the order still in force.
        give(&mut h, order);
        assert_eq!(h.ask(&addition("a"), &client_key()).rcode(), NOERROR);
    }
}

#[test]
fn a_key_that_only_the_server_has_is_revoked_by_its_name() {
    let mut h = in_place("");
    h.server.keys.push(key("theirs"));
    assert_eq!(h.ask(&query(), &key("theirs")).rcode(), NOERROR);
    revoke(&mut h, &key("theirs"));
    assert_stopped(&mut h, &key("theirs"), Cause::RevokedKey);
    assert_stopped(&mut h, &TestKey { name: "THEIRS".into(), ..key("theirs") }, Cause::RevokedKey);
}

#[test]
fn a_new_secret_works_and_the_revoked_one_reaches_no_server_that_still_has_it() {
    for overlap in ["0s", "1h"] {
        let settings = "upstream.authorizes = true\nupstream.client_address = 'transparent'";
        let leaked = key("leaked");
        let mut h =
            Harness::with_keys(&format!("keys.overlap = '{overlap}'\n{settings}"), &[&leaked]);
        h.server.keys = vec![leaked.clone()];
        revoke(&mut h, &leaked);
        let new = key("leaked").with_wrong_secret();
        h.folder.keys(&[&new]);
        h.reload();
        assert_eq!(h.send(&h.chain(&leaked).sign(&addition("a"))).rcode(), NOTAUTH);
        assert!(h.server.received.is_empty());
        h.server.keys = vec![new.clone()];
        assert_eq!(h.ask(&addition("b"), &new).rcode(), NOERROR);

        h.folder.keys(&[]);
        h.reload();
        assert_stopped(&mut h, &leaked, Cause::RevokedKey);
    }
}

#[test]
fn negotiated_keys_end_with_the_key_that_they_descend_from_and_stay_ended() {
    let mut h = in_place("");
    let child = h.negotiate(&TkeyRequest::ecdh(), &client_key());
    let grandchild = h.negotiate(&TkeyRequest::ecdh(), &child);
    let cousin = h.negotiate(&TkeyRequest::ecdh(), &client_key());
    let order = revoke(&mut h, &child);
    assert_stopped(&mut h, &child, Cause::RevokedKey);
    give(&mut h, RevokedKey { is_restored: true, ..order });
    assert_stopped(&mut h, &grandchild, Cause::RemovedKey);
    for key in [&child, &cousin] {
        assert_eq!(h.ask(&query(), key).rcode(), NOERROR);
    }

    let order = revoke(&mut h, &client_key());
    give(&mut h, RevokedKey { is_restored: true, ..order });
    assert_stopped(&mut h, &cousin, Cause::RemovedKey);
    let fresh = h.negotiate(&TkeyRequest::ecdh(), &client_key());
    assert_eq!(h.ask(&query(), &fresh).rcode(), NOERROR);
}

#[test]
fn a_request_that_cannot_be_read_cannot_hide_a_revoked_key() {
    let mut h = in_place("");
    let signed = h.chain(&client_key()).sign(&query());
    let unreadable = Packet([&signed.0[..], &[0]].concat());
    revoke(&mut h, &client_key());
    assert_eq!(h.send(&unreadable).rcode(), FORMERR);
    assert!(h.server.received.is_empty());
}
