//! Replicas that share a store.

use super::*;

fn pair() -> (Harness, TestKey) {
    (Harness::start(ConfigFolder::new(""), 2), client_key())
}

#[test]
fn a_replica_that_is_behind_accepts_and_deletes_a_new_key() {
    let (mut h, client) = pair();
    let first = h.negotiate(&TkeyRequest::ecdh(), &client);
    h.replica = 1;
    assert!(h.accepts(&first));
    let second = h.negotiate(&TkeyRequest::ecdh(), &first);
    h.replica = 0;
    assert_eq!(h.tkey_error(&TkeyRequest::deleting(&second), Some(&client)), NOERROR);
    assert!(!h.accepts(&second));
}

#[test]
fn a_retransmission_to_another_replica_gets_the_same_key_and_a_rival_gets_badname() {
    let (mut h, client) = pair();
    let query = TkeyRequest::ecdh().named("race");
    let key = h.negotiate(&query, &client);
    h.replica = 1;
    assert_eq!(h.negotiate(&query, &client), key);
    assert_eq!(h.tkey_error(&TkeyRequest::ecdh().named("race"), Some(&client)), BADNAME);
}

#[test]
fn while_the_store_is_down_no_key_is_made_but_known_keys_and_the_replay_guard_work() {
    let (mut h, client) = pair();
    let key = h.negotiate(&TkeyRequest::ecdh(), &client);
    h.store.is_down = true;
    assert_eq!(h.tkey_error(&TkeyRequest::ecdh(), Some(&client)), SERVFAIL);
    h.assert_failed(Cause::Store, "the store is down");
    assert_eq!(h.metric("keys", &[("source", "tkey")]), 1);
    assert_eq!([(); 2].map(|()| h.ask(&addition("a"), &key).rcode()), [NOERROR; 2]);
    assert_eq!(h.server.received.len(), 1);
}
