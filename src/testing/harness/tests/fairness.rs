//! One party uses up a bound of the core, and another is served all the same.

use super::*;

fn harness(settings: &str) -> Harness {
    Harness::with_keys(settings, &[&key("greedy")])
}

/// Sends 50 different updates under `signer`, and returns how many were applied.
fn flood_with_updates(h: &mut Harness, signer: &TestKey, tag: &str) -> usize {
    (0..50)
        .filter(|index| h.ask(&addition(&format!("{tag}{index}")), signer).rcode() == NOERROR)
        .count()
}

#[test]
fn one_key_fills_only_its_share_of_the_replay_guard() {
    let mut h = harness("limits.replay_entries = 40");
    assert_eq!(flood_with_updates(&mut h, &key("greedy"), "a"), 20);
    h.assert_failed(Cause::Overloaded, "share of limits.replay_entries");

    // Neither other addresses nor a negotiated key take it past three quarters.
    let negotiated = h.negotiate(&TkeyRequest::ecdh(), &key("greedy"));
    let applied = (1..9).map(|host| {
        h.move_client(&format!("192.0.2.{host}"));
        flood_with_updates(&mut h, &negotiated, &format!("b{host}-"))
    });
    assert_eq!(applied.sum::<usize>(), 10);
    assert!(
        h.ask(&addition("bystander"), &client_key()).rcode() == NOERROR
            && h.server.has("bystander")
    );
}

#[test]
fn one_key_fills_only_its_share_of_the_table_and_of_the_negotiation_rate() {
    for (settings, made, cause) in [
        ("limits.negotiated_keys = 8", 6, Cause::TableFull),
        ("limits.negotiation_rate = 8", 4, Cause::RateLimited),
    ] {
        let mut h = harness(settings);
        let succeeded =
            (0..10).filter(|_| h.tkey_error(&TkeyRequest::ecdh(), Some(&key("greedy"))) == NOERROR);
        assert_eq!(succeeded.count(), made);
        assert_eq!(h.cause(), Some(cause));
        let negotiated = h.negotiate(&TkeyRequest::ecdh(), &client_key());
        assert!(h.accepts(&negotiated));
    }
}

#[test]
fn a_reload_changes_the_limits_at_once() {
    let mut h = harness("limits.replay_entries = 4");
    assert_eq!(flood_with_updates(&mut h, &key("greedy"), "a"), 2);
    h.folder.settings("limits.replay_entries = 40");
    h.reload();
    assert_eq!(flood_with_updates(&mut h, &key("greedy"), "b"), 18);
}
