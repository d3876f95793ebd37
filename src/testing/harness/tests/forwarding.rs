//! What crosses the proxy, octet for octet, and what a hostile server can make it do.

use super::*;

fn odd_opt() -> TestRecord {
    TestRecord { ttl: 0x4001, data: b"\xfd\xe9\0\x03odd".into(), ..opt(4096) }
}

fn odd_query() -> Packet {
    Packet::new(0x130).question("MiXed.eXample.TEST", KX, IN).additional(odd_opt())
}

/// A reply that any decoding and encoding would change.
fn odd_reply(request: &ServerRequest) -> Packet {
    let answers = [
        at_qname(KX, &[vec![0, 1], name("Gate.Example.Test")].concat()),
        record("mixed.EXAMPLE.test", PRIVATE, b"\xc0\x0c\xff"),
        TestRecord { ttl: u32::MAX, ..at_qname(MX, b"\0\x01\x02Mx\xc0\x12") },
    ];
    request.reply(AA | RA | AD).answers(&answers).additional(odd_opt())
}

fn text_reply(request: &ServerRequest, text: &[u8; 4]) -> Packet {
    request.reply(AA).answers(&[at_qname(TXT, &[b"\x04", &text[..]].concat())])
}

#[test]
fn with_our_key_only_id_tsig_and_an_unprotected_ad_change() {
    for (transport, resign) in [(Udp, false), (Udp, true), (Tcp, false), (Tcp, true)] {
        let mut h = Harness::new(if resign { RESIGN } else { "" });
        h.client.transport = transport;
        h.server.script(|request| vec![request.signed(odd_reply(request))]);
        let reply = h.ask(&odd_query(), &client_key());
        let [seen] = &h.server.received[..] else { panic!("there is not exactly one request") };
        let (plain, tsig) = seen.packet.split_tsig();
        assert_eq!((plain, seen.transport), (odd_query().with_id(UPSTREAM_ID), transport));
        assert_eq!(tsig.map(|tsig| tsig.key), resign.then(|| upstream_key().name));
        let flags = odd_reply(seen).flags() & if resign { !0 } else { !AD };
        assert_eq!(reply, odd_reply(seen).with_id(odd_query().id()).with_flags(flags));
    }
}

#[test]
fn what_we_did_not_verify_is_neither_signed_nor_changed() {
    let mut h = Harness::new(RESIGN);
    h.server.script(|request| vec![odd_reply(request)]);
    let foreign = h.chain(&key("theirs")).sign(&odd_query());
    let sig0 = odd_query().additional(unknown_sig0());
    for (request, id) in [(odd_query(), UPSTREAM_ID), (foreign, 0x1234), (sig0, 0x1234)] {
        assert_eq!(h.send(&request), odd_reply(h.server.received.last().unwrap()).with_id(0x1234));
        assert_eq!(*h.server.last_request(), request.with_id(id));
    }
}

#[test]
fn no_forged_reply_ends_the_wait() {
    for (transport, forgeries) in [(Udp, 10), (Tcp, 9)] {
        let mut h = Harness::new(RESIGN);
        h.client.transport = transport;
        let mut unchained = h.chain(&upstream_key());
        h.server.script(move |request| {
            let evil = text_reply(request, b"evil");
            let chain = request.chain.clone().unwrap();
            let elsewhere =
                Packet::new(QR | AA).with_id(UPSTREAM_ID).question("another.test", SOA, IN);
            let mut replies = vec![
                evil.clone(),
                Packet(evil[..20].into()),
                chain.under(&upstream_key().with_wrong_secret()).sign(&evil),
                chain.under(&client_key()).sign(&evil),
                chain.clone().sign_with(&evil, |tsig| tsig.mac_len = Some(0)),
                chain.clone().sign_with(&evil, |tsig| tsig.mac_len = Some(32)),
                unchained.sign(&evil),
                chain.clone().sign(&elsewhere),
                request.packet.clone(),
            ];
            replies.extend((request.transport == Udp).then(|| request.rejection(BADSIG)));
            replies.push(request.signed(text_reply(request, b"good")));
            replies
        });
        assert!(h.ask(&query(), &client_key()).ends_with(b"good"));
        assert_eq!((h.ignored_replies, h.cause()), (forgeries, None));
    }
}

#[test]
fn the_upstreams_tsig_trouble_is_our_servfail() {
    use Cause::*;

    let cases: [(Option<Tamper>, _, _); 5] = [
        (
            Some(|tsig| (tsig.mac_len, tsig.error) = (Some(0), BADKEY)),
            UpstreamRejectsKey,
            "upstream rejects our key with BADKEY",
        ),
        (
            Some(|tsig| (tsig.error, tsig.other) = (BADTIME, vec![0; 6])),
            UpstreamClockSkew,
            "s behind",
        ),
        (Some(|tsig| tsig.time += 4000), UpstreamClockSkew, "4000 s ahead"),
        (
            Some(|tsig| (tsig.mac_len, tsig.algorithm) = (Some(40), "hmac-sha1".into())),
            UpstreamBadSignature,
            "does not verify",
        ),
        (None, UpstreamUnsigned, "may not support TSIG"),
    ];
    let mut h = Harness::new(RESIGN);
    for (tamper, cause, words) in cases {
        h.server.script(move |request| {
            let reply = text_reply(request, b"evil");
            let chain = request.chain.as_mut().unwrap();
            vec![tamper.map_or(reply.clone(), |tamper| chain.sign_with(&reply, tamper))]
        });
        for transport in [Udp, Tcp] {
            h.client.transport = transport;
            let reply = h.ask(&query(), &client_key());
            assert!(reply.rcode() == SERVFAIL && !reply.contains(b"evil"));
            h.assert_failed(cause, words);
        }
    }
}

#[test]
fn the_upstreams_badtrunc_is_reported() {
    let mut h = Harness::new(RESIGN);
    h.server.script(|request| {
        let reply = request.reply(NOTAUTH);
        vec![request.chain.as_mut().unwrap().sign_with(&reply, |tsig| tsig.error = BADTRUNC)]
    });
    assert_eq!(h.ask(&query(), &client_key()).rcode(), SERVFAIL);
    h.assert_failed(Cause::UpstreamRejectsKey, "BADTRUNC");
}

#[test]
fn a_reply_is_truncated_exactly_when_its_signature_would_not_fit() {
    for (udp_size, limit) in [(None, 512), (Some(100), 512), (Some(1232), 1232)] {
        let mut h = Harness::new("");
        let with_edns = move |packet, size| {
            udp_size.into_iter().fold(packet, |packet: Packet, _| packet.additional(opt(size)))
        };
        let room = limit - (h.chain(&client_key()).sign(&query()).len() - query().len());
        let mut lengths = room..;
        h.server.script(move |request| {
            let filled = |len| {
                with_edns(
                    request.reply(AA | NXDOMAIN).answers(&[at_qname(NULL, &vec![0; len])]),
                    1232,
                )
            };
            vec![filled(lengths.next().unwrap() - filled(0).len())]
        });
        let sent = with_edns(query(), udp_size.unwrap_or_default());
        assert_eq!(h.ask(&sent, &client_key()).len(), room);
        assert_eq!(h.ask(&sent, &client_key()), with_edns(request(QR | AA | TC), 1232));
    }
}

#[test]
fn a_truncated_reply_to_anything_but_a_query_keeps_its_rcode() {
    let mut h = Harness::new("");
    h.server.script(|request| vec![request.reply(YXDOMAIN).answers(&[at_qname(NULL, &[0; 460])])]);
    for opcode in [UPDATE, NOTIFY] {
        assert_eq!(h.ask(&request(opcode), &client_key()), request(QR | opcode | TC | YXDOMAIN));
    }
}

#[test]
fn a_reply_cut_in_mid_record_still_sends_the_client_to_tcp() {
    let mut h = Harness::new("");
    h.server.script(|request| vec![text_reply(request, b"good").with_flags(QR | AA | TC).cut(2)]);
    assert_eq!(h.ask(&query(), &client_key()), request(QR | AA | TC));
}

#[test]
fn a_request_with_no_room_for_our_signature_fails_cleanly() {
    let mut h = Harness::new(RESIGN);
    h.client.transport = Tcp;
    let padded = |len| query().additional(at_qname(NULL, &vec![0; len]));
    let room = 65535 - h.chain(&client_key()).sign(&padded(0)).len();
    assert_eq!(h.ask(&padded(room - 100), &client_key()).rcode(), NOERROR);
    assert_eq!(h.ask(&padded(room), &client_key()).rcode(), SERVFAIL);
    h.assert_failed(Cause::TooLarge, "no room");
}
