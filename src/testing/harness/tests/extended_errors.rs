//! A verified client is told why it was refused, and nobody else is.

use super::in_place::in_place;
use super::*;

const GRANT: &str = "[[grant]]\nidentity = 'client.example.test'\nallow = ['update']\n\
    zones = ['example.test']\nnames = ['a.example.test']\ntypes = ['A']\n";

/// The code and the text of the reply's Extended DNS Error.
fn extended_error(reply: &Packet) -> Option<(u16, String)> {
    let opt = reply.records().into_iter().find(|record| record.rtype == OPT)?;
    let mut options = FieldReader::new(Some(&opt.data).filter(|data| !data.is_empty())?);
    assert_eq!(options.u16(), 15);
    let data = options.sized();
    Some((FieldReader::new(&data).u16(), String::from_utf8(data[2..].into()).unwrap()))
}

#[test]
fn a_verified_client_is_told_the_record_and_the_rule_under_the_signature() {
    let txt = request(UPDATE).authority(record("a.example.test", TXT, b"\0"));
    let tkey = TkeyRequest::new(SERVER_ASSIGNED);
    let elsewhere = Packet::new(UPDATE).question("other.test", SOA, IN);
    for mut h in [Harness::new(GRANT), in_place(GRANT)] {
        for (request, text) in [
            (addition("b"), "name_not_granted: no grant covers name b.example.test (type A)"),
            (txt.clone(), "type_not_granted: no grant covers type TXT at a.example.test"),
            (elsewhere.clone(), "zone_not_granted: no grant allows update of zone other.test"),
            (axfr(), "no_grant: no grant allows transfer for this identity"),
            (
                tkey.head().additional(tkey.tkey.record()),
                "no_grant: no grant allows tkey for this identity",
            ),
        ] {
            assert_eq!(extended_error(&h.ask(&request, &client_key())), None);
            let request = request.additional(opt(1232));
            assert_eq!(extended_error(&h.ask(&request, &client_key())), Some((18, text.into())));
        }
    }
}

#[test]
fn a_client_that_did_not_verify_learns_nothing() {
    let mut h = Harness::new(GRANT);
    let update = addition("b").additional(opt(1232));
    let replies = [
        h.send(&update),
        h.send(&update.clone().additional(unknown_sig0())),
        h.send_signed(&update, &key("unknown"), |_| ()),
        h.send_signed(&update, &client_key().with_wrong_secret(), |_| ()),
        h.send_signed(&update, &client_key(), |tsig| tsig.time -= 4000),
    ];
    assert_eq!(rcodes(&replies), [REFUSED, REFUSED, NOTAUTH, NOTAUTH, NOTAUTH]);
    assert!(replies.iter().all(|reply| extended_error(reply).is_none()));
}

#[test]
fn a_fault_behind_the_proxy_is_named_but_not_described() {
    let mut h = Harness::new(RESIGN);
    h.server.script(|_| Vec::new());
    let reply = h.ask(&query().additional(opt(1232)), &client_key());
    let text = "upstream_timeout: the proxy's log has the details";
    assert_eq!((reply.rcode(), extended_error(&reply)), (SERVFAIL, Some((23, text.into()))));
}

#[test]
fn the_text_is_cut_to_fit_and_never_causes_truncation() {
    let long = |letter: &str| [letter.repeat(60).as_str(); 3].join(".");
    let signer = key(&long("k"));
    let zone = format!("{}.test", long("z"));
    let settings = "[[grant]]\nidentity = '*'\nallow = ['update']\nzones = ['example.test']";
    let mut h = Harness::with_keys(settings, &[&signer]);
    let whole = format!("zone_not_granted: no grant allows update of zone {zone}");
    for size in [512, 600, 1232] {
        let update = Packet::new(UPDATE).question(&zone, SOA, IN).additional(opt(size));
        let mut chain = h.chain(&signer);
        let reply = h.send(&chain.sign(&update));
        let (_, text) = extended_error(&chain.verify(&reply)).unwrap();
        assert_eq!((reply.rcode(), reply.flags() & TC), (REFUSED, 0));
        assert!(whole.starts_with(&text) && (text == whole || reply.len() == usize::from(size)));
    }
}

#[test]
fn a_repeated_update_gets_its_first_answer_and_no_more() {
    let mut h = Harness::new(GRANT);
    let update = h.chain(&client_key()).sign(&addition("a").additional(opt(1232)));
    h.send(&update);
    assert_eq!((extended_error(&h.send(&update)), h.cause()), (None, Some(Cause::Replay)));
}
