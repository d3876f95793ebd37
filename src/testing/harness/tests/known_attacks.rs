//! Inputs that have broken other servers.

use super::*;

/// Runs `attack` over each transport. Nothing may reach the server, and the proxy must serve on.
fn withstands(attack: impl Fn(&mut Harness)) {
    for transport in [Udp, Tcp] {
        let mut h = guarded();
        h.client.transport = transport;
        attack(&mut h);
        assert_serves_on(h);
    }
}

fn guarded() -> Harness {
    Harness::new(
        r#"
        tkey.modes = ["ecdh", "dh", "server-assigned"]
        [[grant]]
        identity = "*"
        allow = ["update", "notify", "tkey"]
        names = ["*.apps.example.test"]
        "#,
    )
}

fn assert_serves_on(mut h: Harness) {
    assert_eq!(h.ask(&query(), &client_key()).rcode(), NOERROR);
    assert_eq!(h.server.received.len(), 1);
}

fn update_of(owner: Vec<u8>) -> Packet {
    request(UPDATE).authority(TestRecord { owner, ..record(".", A, &[0; 4]) })
}

#[test]
fn an_empty_short_or_long_mac_gets_no_mac_back() {
    withstands(|h| {
        for len in [0, 1, 15, 33, 5000] {
            let reply =
                h.send_signed(&addition("a.apps"), &client_key(), |tsig| tsig.mac_len = Some(len));
            assert_eq!((reply.rcode(), reply.tsig().mac), (FORMERR, vec![]), "{len}");
        }
    });
}

#[test]
fn a_bad_mac_with_a_bad_time_gets_no_signed_badtime() {
    withstands(|h| {
        let wrong = client_key().with_wrong_secret();
        let tsig = h.send_signed(&addition("a.apps"), &wrong, |tsig| tsig.time += 9999).tsig();
        assert_eq!((tsig.error, tsig.mac), (BADSIG, vec![]));
    });
}

#[test]
fn a_response_is_never_answered() {
    withstands(|h| {
        for response in [h.chain(&client_key()).sign(&request(QR)), request(QR), Packet(vec![0])] {
            assert_eq!(h.replies(&response), []);
            assert_eq!(
                (h.report().outcome(), h.cause()),
                (Outcome::Dropped, Some(Cause::NotARequest))
            );
        }
    });
}

#[test]
fn a_tsig_or_tkey_with_empty_data_is_formerr() {
    withstands(|h| {
        for (qtype, rtype) in [(SOA, TSIG), (TKEY, TKEY)] {
            let empty = meta_record("client.example.test", rtype, b"");
            let request = Packet::new(0).question("example.test", qtype, IN).additional(empty);
            assert_eq!(h.send(&request).rcode(), FORMERR);
        }
    });
}

#[test]
fn a_compression_pointer_that_leads_astray_is_formerr() {
    let owner_at = query().len() as u8;
    withstands(|h| {
        for (target, pointer) in [
            ("itself", vec![0xc0, owner_at]),
            ("its own label", vec![1, b'a', 0xc0, owner_at]),
            ("the header", vec![0xc0, 2]),
            ("the stripped TSIG", vec![0xc0, owner_at + 16]),
            ("beyond the end", vec![0xff, 0xff]),
        ] {
            let reply = h.send_signed(&update_of(pointer), &client_key(), |_| ());
            assert_eq!((reply.rcode(), h.cause()), (FORMERR, Some(Cause::Malformed)), "{target}");
        }
    });
}

#[test]
fn a_zone_of_class_any_or_none_is_malformed() {
    withstands(|h| {
        for (opcode, class) in [(NOTIFY, NONE), (NOTIFY, ANY), (UPDATE, NONE), (UPDATE, ANY)] {
            let request = Packet::new(opcode).question("example.test", SOA, class);
            assert_eq!(h.ask(&request, &client_key()).rcode(), FORMERR);
        }
    });
}

#[test]
fn a_grant_for_a_subdomain_reaches_no_sibling_or_parent() {
    withstands(|h| {
        for prefix in ["", "apps.", "myapps.", "a.myapps.", "a\\.apps.", "a.apps.other."] {
            let update = update_of(name(&format!("{prefix}example.test")));
            assert_eq!(h.ask(&update, &client_key()).rcode(), REFUSED, "{prefix}");
        }
    });
}

#[test]
fn a_signed_tkey_of_every_mode_gets_an_answer() {
    let mut h = guarded();
    let key = client_key();
    for mode in 0..=u16::MAX {
        let expected = match mode {
            1 | 2 | ECDH => FORMERR,
            DELETE => BADNAME,
            PING => NOERROR,
            _ => BADMODE,
        };
        let query = TkeyRequest::new(mode);
        let reply = h.send_signed(&query.head().additional(query.tkey.record()), &key, |_| ());
        // The mode follows the header, the question, and the TKEY's algorithm and times.
        let mut fields = FieldReader::new(&reply[12 + 5 + 11 + 13 + 8..]);
        assert_eq!((fields.u16(), fields.u16()), (mode, expected));
        h.reports.clear();
    }
    assert_serves_on(h);
}

#[test]
fn nothing_is_forwarded_while_our_own_probes_come_back() {
    let mut h = guarded();
    let detector = h.proxy().loop_detector.clone();
    let probe = detector.begin_probe();
    let other = detector.begin_probe();
    let marked = TestRecord { data: probe.option(), ..opt(1232) };
    assert_eq!(h.send(&query().additional(marked)).rcode(), SERVFAIL);
    assert!(probe.has_returned() && !other.has_returned());
    detector.set_looping(true);
    assert_eq!(h.ask(&query(), &client_key()).rcode(), SERVFAIL);
    h.assert_failed(Cause::UpstreamLoop, "leads back");
    detector.set_looping(false);
    assert_serves_on(h);
}
