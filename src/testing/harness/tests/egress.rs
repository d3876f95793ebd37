//! Unsigned requests in, signed requests out. The harness's server is the remote one here.

use super::*;

fn egress(entry: &str) -> Harness {
    let mut h = Harness::new(&format!(
        "[[egress]]\nlisten = '127.0.0.1:5401'\nserver = '192.0.2.53'\nkey = 'proxy-to-server'\n{entry}"
    ));
    h.egress = Some(([127, 0, 0, 1], 5401).into());
    h
}

#[test]
fn the_key_is_lent_only_to_plain_requests_of_listed_clients_of_a_present_entry() {
    let mut h = egress("");
    assert!(h.ask_as(&addition("a"), None).rcode() == NOERROR && h.server.has("a"));
    assert_eq!(h.server.last_request().tsig().key, upstream_key().name);
    for (source, request, words) in [
        ("192.0.2.1", query(), "egress.from"),
        ("127.0.0.1", h.chain(&client_key()).sign(&query()), "signed already"),
        ("127.0.0.1", TkeyRequest::ecdh().packet(), "no TKEY query"),
    ] {
        h.move_client(source);
        assert_eq!(h.send(&request).rcode(), REFUSED);
        h.assert_failed(Cause::EgressRefused, words);
    }
    h.folder.settings("");
    h.reload();
    assert_eq!(h.send(&query()).rcode(), REFUSED);
    h.assert_failed(Cause::EgressRefused, "left the configuration");
    assert_eq!(h.server.received.len(), 1);
}

#[test]
fn only_a_reply_that_verifies_comes_back() {
    type Reply = fn(&mut ServerRequest) -> Vec<Packet>;
    let altered: Reply = |request| {
        let tsig = request.signed(request.reply(AA).answers(&[soa(1)])).tsig();
        vec![request.reply(AA).answers(&[soa(2)]).additional(tsig.record())]
    };
    let late: Reply = |request| {
        vec![request.chain.clone().unwrap().sign_with(&request.reply(AA), |tsig| tsig.time += 4000)]
    };
    let cases: [(Reply, _); 5] = [
        (|request| vec![request.reply(AA).answers(&[soa(1)])], Cause::EgressBadReply),
        (altered, Cause::EgressBadReply),
        (late, Cause::EgressClockSkew),
        (|request| vec![request.rejection(BADKEY)], Cause::EgressRejectsKey),
        (|_| vec![], Cause::EgressUnreachable),
    ];
    for (script, cause) in cases {
        for transport in [Udp, Tcp] {
            let mut h = egress("");
            h.client.transport = transport;
            h.server.script(script);
            assert_eq!(h.send(&Packet([&query()[..], b"trailing"].concat())).rcode(), SERVFAIL);
            h.assert_failed(cause, "the remote server");
            assert!(matches!(&h.server.received[..], [seen] if seen.chain.is_some()));
        }
    }
}

#[test]
fn a_transfer_is_released_only_as_it_verifies() {
    let mut h = egress("");
    h.client.transport = Tcp;
    h.server.script(|request| {
        let mut stream = request.stream(&[soa(1), soa(1)], 1);
        stream.insert(1, request.more(&[record("planted.test", A, &[0; 4])]));
        stream
    });
    let replies = h.replies(&axfr());
    assert_eq!(rcodes(&replies), [NOERROR, SERVFAIL]);
    assert!(!replies.iter().any(|reply| reply.contains(b"planted")));
}

#[test]
fn a_repeated_datagram_is_sent_once() {
    let mut h = egress("");
    assert_eq!([(); 3].map(|()| h.send(&addition("a")).rcode()), [NOERROR; 3]);
    assert_eq!(h.server.received.len(), 1);
}

#[test]
fn a_forgotten_key_is_replaced_once_and_without_a_key_nothing_leaves() {
    let forgotten = || client_key().name;
    let known = || upstream_key().name;
    for (keys, sent, cause) in [
        (vec![forgotten(), known()], 2, None),
        (vec![forgotten(), forgotten(), known()], 2, Some(Cause::EgressRejectsKey)),
        (vec![], 0, Some(Cause::EgressNoKey)),
    ] {
        let mut h = egress("negotiate = 'ecdh'");
        h.egress_keys = keys.into();
        assert_eq!(h.send(&query()).rcode(), if cause.is_some() { SERVFAIL } else { NOERROR });
        assert_eq!((h.server.received.len(), h.cause()), (sent, cause));
    }
}
