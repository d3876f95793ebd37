//! What the proxy demands of a client's TSIG, and the form of its own.

use super::*;

#[test]
fn each_bad_tsig_gets_its_error_and_only_a_right_mac_gets_a_mac_back() {
    use Cause::*;

    let good = client_key();
    let wrong = client_key().with_wrong_secret();
    let nobody = key("nobody");
    let md5 = client_key().with_algorithm("hmac-md5");
    let cases: [(&TestKey, Tamper, _, _, _); 10] = [
        (&nobody, |_| (), NOTAUTH, BADKEY, UnknownKey),
        (&md5, |_| (), NOTAUTH, BADKEY, WrongAlgorithm),
        (&good, |tsig| tsig.algorithm = "hmac-new".into(), NOTAUTH, BADKEY, WrongAlgorithm),
        (&good, |tsig| tsig.mac_len = Some(33), FORMERR, BADSIG, BadMacSize),
        (&good, |tsig| tsig.mac_len = Some(15), FORMERR, BADSIG, BadMacSize),
        (&wrong, |_| (), NOTAUTH, BADSIG, WrongSecret),
        (&good, |tsig| tsig.time -= 1000, NOTAUTH, BADTIME, ClockSkew),
        (&good, |tsig| tsig.time += 1000, NOTAUTH, BADTIME, ClockSkew),
        (&good, |tsig| tsig.mac_len = Some(16), NOTAUTH, BADTRUNC, TruncatedMac),
        (&good, |tsig| (tsig.mac_len, tsig.time) = (Some(16), 0), NOTAUTH, BADTIME, ClockSkew),
    ];
    let mut h = Harness::new("");
    for (key, tamper, rcode, error, cause) in cases {
        let mut chain = h.chain(key);
        let reply = h.send(&chain.sign_with(&addition("a"), tamper));
        assert_eq!((reply.rcode(), reply.tsig().error, h.cause()), (rcode, error, Some(cause)));
        match error {
            BADTIME | BADTRUNC => drop(chain.verify(&reply)),
            _ => assert_eq!(reply.tsig().mac, b""),
        }
    }
    assert!(h.server.received.is_empty());
}

#[test]
fn the_window_includes_its_edges() {
    let mut h = Harness::new("");
    for (time, accepted) in
        [(START - 301, false), (START - 300, true), (START + 300, true), (START + 301, false)]
    {
        h.send_signed(&addition("a"), &client_key(), |tsig| tsig.time = time);
        assert_eq!(h.cause(), (!accepted).then_some(Cause::ClockSkew), "{time}");
    }
}

#[test]
fn the_window_is_the_smaller_of_fudge_and_setting() {
    let mut h = Harness::new("");
    for (age, fudge, error) in [(500, 600, NOERROR), (700, 6000, BADTIME), (100, 50, BADTIME)] {
        let mut chain = h.chain(&client_key());
        let reply = h.send(
            &chain.sign_with(&query(), |tsig| (tsig.time, tsig.fudge) = (START - age, fudge)),
        );
        chain.verify(&reply);
        assert_eq!(reply.tsig().error, error);
    }
}

#[test]
fn badtime_carries_both_clocks() {
    let mut h = Harness::new("");
    let tsig = h.send_signed(&addition("a"), &client_key(), |tsig| tsig.time -= 1000).tsig();
    assert_eq!((tsig.time, &tsig.other[..]), (START - 1000, &START.to_be_bytes()[2..]));
    h.assert_failed(Cause::ClockSkew, "1000 s behind");
}

#[test]
fn earlier_times_are_refused_only_by_choice() {
    for (monotonic, error) in [(false, NOERROR), (true, BADTIME)] {
        let mut h = Harness::new(&format!("tsig.monotonic_time = {monotonic}"));
        h.ask(&query(), &client_key());
        let mut chain = h.chain(&client_key());
        let reply = h.send(&chain.sign_with(&query(), |tsig| tsig.time -= 60));
        chain.verify(&reply);
        assert_eq!(reply.tsig().error, error);
        if monotonic {
            h.assert_failed(Cause::TimeWentBack, "before an earlier request");
        }
    }
}

#[test]
fn spelling_compression_and_a_changed_id_are_accepted() {
    let cases: [Tamper; 3] = [
        |tsig| (tsig.key, tsig.algorithm) = ("Client.EXAMPLE.test".into(), "HMAC-SHA256".into()),
        |tsig| tsig.owner = Some(b"\x06client\xc0\x0c".into()),
        |tsig| tsig.original_id = 7,
    ];
    let mut h = Harness::new("");
    for tamper in cases {
        let mut chain = h.chain(&client_key());
        let request = chain.sign_with(&query(), tamper);
        let reply = h.send(&request);
        let sent = request.tsig();
        assert_eq!(chain.verify(&reply).rcode(), NOERROR);
        assert!(reply.contains(&[name(&sent.key), vec![0, 250]].concat()));
        assert!(reply.contains(&name(&sent.algorithm)));
    }
}

#[test]
fn an_error_reply_amplifies_nothing() {
    let mut h = Harness::new("unsigned.query = []");
    let long = vec!["a".repeat(60); 4].join(".");
    let request =
        h.chain(&key(&long)).sign_with(&Packet::new(0).question(&long, SOA, IN), |tsig| {
            (tsig.owner, tsig.mac_len) = (Some(QNAME.into()), Some(0));
        });
    let reply = h.send(&request);
    assert!(reply.len() <= request.len() && reply.flags() & TC != 0);
    h.client.transport = Tcp;
    assert_eq!(h.send(&request).tsig().error, BADKEY);
}

#[test]
fn our_tsig_records_have_the_prescribed_fields() {
    let mut h = Harness::new(RESIGN);
    let reply = h.send_signed(&query(), &client_key(), |_| ());
    for (message, key, mac_len) in
        [(h.server.last_request(), upstream_key(), 64), (&reply, client_key(), 32)]
    {
        let ([record], tsig) = (&message.section(ADDITIONAL)[..], message.tsig()) else {
            panic!("{message:?}")
        };
        assert_eq!((record.rtype, record.class, record.ttl), (TSIG, ANY, 0));
        assert!(record.data.starts_with(&name(&key.algorithm)));
        assert_eq!((tsig.key, tsig.fudge, tsig.error, tsig.other), (key.name, 300, 0, vec![]));
        assert_eq!(tsig.mac.len(), mac_len);
    }
}

#[test]
fn a_tsig_with_another_class_a_ttl_or_a_compressed_algorithm_is_formerr() {
    let mut h = Harness::new("");
    let plain = Packet::new(0).question("hmac-sha256", SOA, IN);
    h.server.script(|request| vec![request.reply(AA)]);
    let good = h.chain(&client_key()).sign(&plain).tsig().record();
    for (record, rcode) in [
        (good.clone(), NOERROR),
        (TestRecord { class: IN, ..good.clone() }, FORMERR),
        (TestRecord { ttl: 1, ..good.clone() }, FORMERR),
        (TestRecord { data: [&QNAME, &good.data[13..]].concat(), ..good.clone() }, FORMERR),
    ] {
        assert_eq!(h.send(&plain.clone().additional(record)).rcode(), rcode);
    }
}

#[test]
fn any_mac_from_the_minimum_up_is_accepted_and_answered_at_its_length() {
    let mut h = Harness::with_keys(RESIGN, &[&key("sha1-96").with_algorithm("hmac-sha1-96")]);
    let full = key("sha1-96").with_algorithm("hmac-sha1");
    for len in 12..=20 {
        let mut chain = h.chain(&full);
        let reply = h.send(&chain.sign_with(&query(), |tsig| tsig.mac_len = Some(len)));
        assert_eq!((chain.verify(&reply).rcode(), reply.tsig().mac.len()), (NOERROR, len));
    }
    assert_eq!(
        h.send_signed(&query(), &full, |tsig| tsig.mac_len = Some(11)).tsig().error,
        BADTRUNC
    );
    h.assert_failed(Cause::TruncatedMac, "cut to 88 bits");
}

#[test]
fn a_replaced_secret_works_until_the_overlap_ends() {
    let old = key("rotated");
    let new = key("rotated").with_wrong_secret();
    let mut h = Harness::with_keys("keys.overlap = '1m'", &[&old]);
    h.folder.keys(&[&new]);
    h.reload();
    assert!(h.accepts(&new) && h.accepts(&old));
    assert_eq!(h.metric("old_secret_requests_total", &[("key", "rotated")]), 1);
    h.advance(61);
    assert!(h.accepts(&new) && !h.accepts(&old));
}
