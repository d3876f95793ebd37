//! The size of UDP replies, EDNS versions, and the options that describe one hop.

use super::*;

const KEEPALIVE_ASKED: [u8; 4] = [0, 11, 0, 0];
const PADDING: [u8; 7] = [0, 12, 0, 3, 0, 0, 0];
const COOKIE: [u8; 12] = [0, 10, 0, 8, 1, 2, 3, 4, 5, 6, 7, 8];

fn with_options(options: &[&[u8]]) -> TestRecord {
    TestRecord { data: options.concat(), ..opt(1232) }
}

fn opt_of(packet: &Packet) -> TestRecord {
    packet.records().into_iter().find(|record| record.rtype == OPT).expect("there is no OPT record")
}

#[test]
fn a_signed_reply_stays_within_the_size_that_the_server_advertises() {
    for (server_size, is_truncated) in [(1232, true), (1400, false), (4096, false)] {
        let mut h = Harness::new("");
        h.server.script(move |request| {
            vec![
                request
                    .reply(AA)
                    .answers(&[at_qname(PRIVATE, &[0; 1150])])
                    .additional(opt(server_size)),
            ]
        });
        let reply = h.ask(&query().additional(opt(4096)), &client_key());
        assert_eq!(reply.flags() & TC != 0, is_truncated, "{server_size}");

        h.client.transport = Tcp;
        assert_eq!(h.ask(&query().additional(opt(4096)), &client_key()).section(ANSWER).len(), 1);
    }
}

#[test]
fn a_signed_reply_stays_within_the_max_udp_size_of_named_conf() {
    for (conf, is_truncated) in [
        ("options { };", false),
        ("options { max-udp-size 600; };", true),
        ("options { max-udp-size 600; }; view a { max-udp-size 900; };", false),
        ("view a { }; view b { max-udp-size 600; };", true),
    ] {
        let folder = ConfigFolder::new("upstream.named_conf = 'named.conf'");
        folder.file("named.conf", conf);
        let mut h = Harness::start(folder, 1);
        h.server.script(|request| {
            vec![request.reply(AA).answers(&[at_qname(PRIVATE, &[0; 520])]).additional(opt(1232))]
        });
        let reply = h.ask(&query().additional(opt(4096)), &client_key());
        assert_eq!(reply.flags() & TC != 0, is_truncated, "{conf}");
    }
}

#[test]
fn every_reply_of_our_own_is_badvers_to_an_unknown_version() {
    let version_1 = || TestRecord { ttl: 1 << 16, ..opt(1232) };
    let assert_badvers = |reply: Packet| {
        assert_eq!(
            (reply.rcode(), opt_of(&reply).ttl, reply.records().len()),
            (NOERROR, 1 << 24, 1)
        );
    };
    let mut h = Harness::new("");
    assert_badvers(h.send(&addition("a").additional(version_1())));
    let forged = h.chain(&client_key().with_wrong_secret()).sign(&query().additional(version_1()));
    assert_badvers(h.send(&forged));
    h.assert_failed(Cause::WrongSecret, "");

    assert_badvers(
        h.ask(
            &TkeyRequest::new(PING)
                .head()
                .additional(TkeyRequest::new(PING).tkey.record())
                .additional(version_1()),
            &client_key(),
        ),
    );
    h.assert_failed(Cause::EdnsVersion, "version 1");
    assert!(h.server.received.is_empty());

    // The server may know the version, so it gets what is permitted.
    h.server.script(|_| Vec::new());
    assert_badvers(h.ask(&query().additional(version_1()), &client_key()));
    assert_eq!(opt_of(h.server.last_request()).ttl, 1 << 16);
}

#[test]
fn keepalive_and_padding_end_at_the_proxy() {
    let ours: &[u8] = &[0, 11, 0, 2, 0, 70];
    for settings in ["", RESIGN] {
        for signer in [None, Some(&client_key())] {
            for (transport, asked, expected) in
                [(Tcp, &KEEPALIVE_ASKED[..], ours), (Tcp, &[], &[]), (Udp, &KEEPALIVE_ASKED, &[])]
            {
                let mut h = Harness::new(&format!("{settings}limits.tcp_idle = '7s'"));
                h.client.transport = transport;
                h.server.script(|request| {
                    let theirs = [&[0, 11, 0, 2, 1, 44][..], &PADDING].concat();
                    let theirs = if request.transport == Tcp { &theirs[..] } else { &[] };
                    let reply = request
                        .reply(AA)
                        .answers(&[soa(1)])
                        .additional(with_options(&[theirs, &COOKIE]));
                    vec![request.signed(reply.additional(record("ns.example.test", A, &[1; 4])))]
                });
                let reply = h
                    .ask_as(&query().additional(with_options(&[asked, &COOKIE, &PADDING])), signer);
                assert_eq!(opt_of(h.server.last_request()).data, COOKIE);
                assert_eq!(opt_of(&reply).data, [expected, &COOKIE].concat());
                assert_eq!(reply.records().len(), 3);
            }
        }
    }
}

#[test]
fn our_own_reply_over_tcp_gives_our_idle_timeout() {
    let mut h = Harness::new("");
    h.client.transport = Tcp;
    let reply = h.send(&addition("a").additional(with_options(&[&KEEPALIVE_ASKED])));
    assert_eq!((reply.rcode(), opt_of(&reply).data), (REFUSED, vec![0, 11, 0, 2, 1, 44]));
}

#[test]
fn options_under_a_signature_that_is_passed_on_stay_as_they_are() {
    let mut h = Harness::new("");
    h.client.transport = Tcp;
    let request =
        query().additional(with_options(&[&KEEPALIVE_ASKED, &PADDING])).additional(unknown_sig0());
    h.server.script(|request| vec![request.reply(AA).additional(with_options(&[&PADDING]))]);
    assert_eq!(opt_of(&h.send(&request)).data, PADDING);
    assert_eq!(*h.server.last_request(), request);
}
