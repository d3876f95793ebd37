//! Each signed update is applied once.

use crypto_bigint::U256;

use super::*;
use crate::proxy::Verdict;

#[test]
fn a_replayed_update_is_not_applied_again() {
    for guard in [true, false] {
        let short = key("short").with_algorithm("hmac-sha256-128");
        let mut h = Harness::with_keys(&format!("tsig.replay_guard = {guard}"), &[&short]);
        let mut chain = h.chain(&key("short"));
        let request = chain.sign(&addition("a"));
        let first = chain.verify(&h.send(&request));
        assert!(first.rcode() == NOERROR && h.server.has("a"));

        let tsig = request.tsig();
        let shortened = TsigFields { mac: tsig.mac[..16].into(), key: "SHORT".into(), ..tsig };
        for replay in
            [request.clone(), request.with_id(7), addition("a").additional(shortened.record())]
        {
            for transport in [Udp, Tcp] {
                h.client.transport = transport;
                h.server.clear_zone();
                chain.macs = vec![replay.tsig().mac];
                assert_eq!(chain.verify(&h.send(&replay)), first.clone().with_id(replay.id()));
                assert_eq!(h.server.has("a"), !guard);
            }
        }
        assert_eq!(h.metric("failures_total", &[("cause", "replay")]), if guard { 6 } else { 0 });
        h.advance(1);
        assert!(h.ask(&addition("a"), &key("short")).rcode() == NOERROR && h.server.has("a"));
    }
}

#[test]
fn a_failed_prerequisite_stays_failed() {
    let mut h = Harness::new("");
    let update = request(UPDATE)
        .answers(&[meta_record("before.example.test", ANY, b"")])
        .authority(record("after.example.test", A, &[0; 4]));
    assert_eq!(h.ask(&update, &client_key()).rcode(), NXDOMAIN);
    h.ask(&addition("before"), &client_key());
    assert!(h.ask(&update, &client_key()).rcode() == NXDOMAIN && !h.server.has("after"));
    assert_eq!(h.report().outcome(), Outcome::Answered);
}

#[test]
fn a_negated_ecdsa_signature_is_the_same_update() {
    const P256_ORDER: &str = "ffffffff00000000ffffffffffffffffbce6faada7179e84f3b9cac2fc632551";

    let signer = TestPair::p256("signer");
    let folder = ConfigFolder::new(
        "keys.public_files = ['a.key']\n[[grant]]\nidentity = '*'\nallow = ['update']",
    );
    folder.file("a.key", &signer.public_file());
    let mut h = Harness::start(folder, 1);
    let request = signer.sign(&addition("a"), START - 300, START + 300);
    let (rest, s) = request.split_at(request.len() - 32);
    let negated = U256::from_be_hex(P256_ORDER).wrapping_sub(&U256::from_be_slice(s)).to_be_bytes();
    assert!(h.send(&request).rcode() == NOERROR && h.server.has("a"));
    h.server.clear_zone();
    assert!(
        h.send(&Packet([rest, &negated[..]].concat())).rcode() == NOERROR && !h.server.has("a")
    );
    h.assert_failed(Cause::Replay, "first answer");
}

#[test]
fn a_full_guard_refuses_rather_than_forgets() {
    let mut h = Harness::new("limits.replay_entries = 4");
    let [lasting, brief, third] =
        [("lasting", 300), ("brief", 2), ("third", 300)].map(|(label, fudge)| {
            h.chain(&client_key()).sign_with(&addition(label), |tsig| tsig.fudge = fudge)
        });
    assert_eq!(
        [&lasting, &brief, &third].map(|sent| h.send(sent).rcode()),
        [NOERROR, NOERROR, SERVFAIL]
    );
    h.assert_failed(Cause::Overloaded, "limits.replay_entries");
    assert!(!h.server.has("third") && h.ask(&query(), &client_key()).rcode() == NOERROR);
    h.server.clear_zone();
    h.advance(8);
    assert_eq!(
        [&third, &brief, &lasting].map(|sent| h.send(sent).rcode()),
        [NOERROR, NOTAUTH, NOERROR]
    );
    assert!(h.server.has("third") && !h.server.has("brief") && !h.server.has("lasting"));
}

/// Runs `test` with one replica, and with two. It gets a signed update and the last replica's index.
fn alone_and_replicated(test: impl Fn(Harness, Packet, usize)) {
    for count in [1, 2] {
        let h = Harness::start(ConfigFolder::new(""), count);
        let update = h.chain(&client_key()).sign(&addition("a"));
        test(h, update, count - 1);
    }
}

#[test]
fn a_copy_waits_for_the_first_answer_and_fails_if_that_does_not_come() {
    alone_and_replicated(|mut h, update, other| {
        h.server.script(|request| vec![request.reply(YXDOMAIN)]);
        let original = h.begin(&update);
        h.replica = other;
        let copy = h.begin(&update);
        assert_eq!(h.send(&update).rcode(), SERVFAIL);
        h.assert_failed(Cause::Replay, "still unanswered");
        assert_eq!(rcodes(&[h.finish(original), h.finish(copy)].concat()), [YXDOMAIN; 2]);
        assert_eq!(h.server.received.len(), 1);
    });
}

#[test]
fn an_update_that_may_have_reached_the_server_is_never_sent_again() {
    let scripts: [fn(&mut ServerRequest) -> Vec<Packet>; 3] = [
        |_| Vec::new(),
        |request| vec![request.reply(SERVFAIL)],
        |request| vec![request.reply(NOERROR).cut(3)],
    ];
    for script in scripts {
        alone_and_replicated(|mut h, update, other| {
            h.server.script(script);
            for replica in [0, other, 0] {
                h.replica = replica;
                assert_eq!(h.send(&update).rcode(), SERVFAIL);
            }
            assert_eq!(h.server.received.len(), 1);
        });
    }
}

#[test]
fn an_update_that_never_left_may_be_sent_again() {
    alone_and_replicated(|mut h, update, other| {
        let (pending, Verdict::Forward(exchange)) = h.begin(&update) else { panic!("refused") };
        h.finish((pending, exchange.discard(UpstreamError::Closed.into())));
        h.replica = other;
        assert!(h.send(&update).rcode() == NOERROR && h.server.has("a"));
    });
}

#[test]
fn a_late_reply_gives_copies_the_true_answer() {
    for settings in ["", RESIGN] {
        for count in [1, 2] {
            let mut h = Harness::start(ConfigFolder::new(settings), count);
            let update = h.chain(&client_key()).sign(&addition("a"));
            let pending = h.begin(&update);
            let (replies, late) = h.time_out(pending);
            assert_eq!([replies[0].rcode(), h.send(&update).rcode()], [SERVFAIL; 2]);

            h.reply_late(late);
            assert_eq!(identity(&h), Some(client_key().name));
            h.server.clear_zone();
            h.replica = count - 1;
            assert!(h.send(&update).rcode() == NOERROR && !h.server.has("a"));
        }
    }
}

#[test]
fn a_client_that_hangs_up_earns_no_second_try() {
    alone_and_replicated(|mut h, update, other| {
        let pending = h.begin(&update);
        h.hang_up(pending);
        h.assert_failed(Cause::ClientGone, "");
        h.replica = other;
        assert!(h.send(&update).rcode() == SERVFAIL && h.server.received.len() == 1);
    });
}

#[test]
fn with_failover_an_unanswered_datagram_is_not_sent_again_even_if_it_is_unsigned() {
    for (address, sent) in [("'127.0.0.2'", 2), ("['127.0.0.2', '127.0.0.3']", 1)] {
        let mut h =
            Harness::new(&format!("upstream.address = {address}\nunsigned.update = ['any']"));
        h.server.script(|_| vec![]);
        assert_eq!(rcodes(&[h.send(&addition("a")), h.send(&addition("a"))]), [SERVFAIL; 2]);
        assert_eq!(h.server.received.len(), sent);
    }
}
