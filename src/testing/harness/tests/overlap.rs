//! During an overlap, both secrets of a key work, whichever one the server holds.

use super::*;

const OVERLAP: &str = "keys.overlap = '1h'\n";
const IN_PLACE: &str = "upstream.intercept = true\n";
const AUTHORIZES: &str = "upstream.authorizes = true\nupstream.client_address = 'transparent'\n";
const GATE: &str = "upstream.key = 'rotated'\n";
const NARROWING: &str =
    "[[grant]]\nidentity = '*'\nallow = ['update', 'transfer', 'tkey']\nexcept_types = ['MX']";

fn secrets() -> [TestKey; 2] {
    [key("rotated"), key("rotated").with_wrong_secret()]
}

/// A proxy that has read the new secret before a server that has the old one, and a key that was
/// negotiated with the old one.
fn rotated(settings: &str) -> (Harness, TestKey) {
    let [old, new] = secrets();
    let mut h = Harness::with_keys(&format!("{OVERLAP}{settings}"), &[&old]);
    let negotiated = h.negotiate(&TkeyRequest::ecdh(), &old);
    h.folder.keys(&[&new]);
    h.reload();
    h.server.keys = vec![old];
    (h, negotiated)
}

/// How many updates with a change the server has verified.
fn applied(h: &Harness) -> usize {
    let changes = |it: &&ServerRequest| !it.packet.section(AUTHORITY).is_empty();
    h.server.received.iter().filter(|it| it.chain.is_some()).filter(changes).count()
}

#[test]
fn every_request_works_just_after_the_server_has_changed_its_secret() {
    let deletion = request(UPDATE).authority(meta_record("a.example.test", ANY, b""));
    for mode in [IN_PLACE, AUTHORIZES, GATE] {
        for grants in ["", NARROWING] {
            let (mut h, negotiated) = rotated(&format!("{mode}{grants}"));
            for signer in secrets().into_iter().chain([negotiated]) {
                for (transport, request) in [
                    (Udp, query()),
                    (Tcp, query()),
                    (Tcp, axfr()),
                    (Udp, addition("a")),
                    (Udp, deletion.clone()),
                    (Tcp, addition("a")),
                    (Tcp, deletion.clone()),
                ] {
                    for held in secrets() {
                        h.advance(1);
                        (h.server.keys, h.client.transport) = (vec![held], transport);
                        h.server.received.clear();
                        let replies = h.transfer(&request, &signer);
                        assert_eq!((replies[0].rcode(), h.cause()), (NOERROR, None), "{mode}");
                        assert_eq!(applied(&h), usize::from(request.flags() == UPDATE));
                    }
                }
            }
        }
    }
}

#[test]
fn the_proxy_remembers_the_servers_secret_and_then_leaves_its_signatures_alone() {
    let (mut h, _) = rotated(IN_PLACE);
    for held in secrets() {
        h.server.keys = vec![held.clone()];
        h.ask(&query(), &held);
        h.server.received.clear();
        let request = h.chain(&held).sign_with(&query(), |tsig| tsig.fudge = 77);
        assert_eq!(h.send(&request).rcode(), NOERROR);
        assert_eq!((h.server.received.len(), h.server.last_request()), (1, &request));
    }
}

#[test]
fn a_forged_rejection_does_not_hide_the_genuine_reply() {
    let (mut h, _) = rotated(GATE);
    h.server.script(|request| {
        let mut replies = vec![request.rejection(BADSIG); 2];
        replies.extend(request.chain.is_some().then(|| request.signed(request.reply(NOERROR))));
        replies
    });
    h.server.keys = vec![secrets()[1].clone()];
    assert_eq!(h.ask(&query(), &client_key()).rcode(), NOERROR);
}

/// The server applies the update and changes its secret, and a forger hides its reply.
#[test]
fn a_forged_rejection_does_not_have_an_update_sent_again() {
    for mode in [GATE, AUTHORIZES] {
        let (mut h, _) = rotated(mode);
        h.server.keys = vec![secrets()[1].clone()];
        h.server.script(|request| {
            if request.packet.section(AUTHORITY).is_empty() {
                vec![request.signed(request.reply(NOERROR))]
            } else {
                vec![request.rejection(BADSIG)]
            }
        });
        assert_eq!(h.ask(&addition("a"), &secrets()[1]).rcode(), SERVFAIL);
        assert_eq!((h.server.received.len(), applied(&h)), (2, 1));
    }
}

#[test]
fn each_secret_is_tried_once_and_an_old_one_only_during_its_overlap() {
    let (mut h, _) = rotated(GATE);
    h.server.keys.clear();
    assert_eq!(h.ask(&query(), &client_key()).rcode(), SERVFAIL);
    assert_eq!(h.server.received.len(), 2);
    h.server.keys = vec![secrets()[0].clone()];
    assert_eq!(h.ask(&query(), &client_key()).rcode(), NOERROR);
    h.advance(3601);
    assert_eq!(h.ask(&query(), &client_key()).rcode(), SERVFAIL);
    h.assert_failed(Cause::UpstreamRejectsKey, "another secret");
}
