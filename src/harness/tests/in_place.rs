//! In place, the server decides, so it must see what it would see without the proxy.

use super::*;

fn folder(settings: &str) -> ConfigFolder {
    let folder = ConfigFolder::new(&format!(
        "upstream.named_conf = 'named.conf'\nupstream.authorizes = true\n\
         upstream.client_address = 'transparent'\n{settings}"
    ));
    let options = "options { blackhole { 192.0.2.66; 0.0.0.0/8; }; };";
    folder.file("named.conf", &(client_key().statement() + options));
    folder
}

pub(super) fn in_place(settings: &str) -> Harness {
    let mut h = Harness::start(folder(settings), 1);
    h.server.keys = vec![client_key()];
    h
}

#[test]
fn the_server_gets_each_request_as_the_client_signed_it() {
    let mut h = in_place("");
    let [good, wrong, unknown] = [client_key(), client_key().with_wrong_secret(), key("unknown")]
        .map(|key| h.chain(&key).sign(&addition("a")));
    for (request, rcode, cause) in [
        (good, NOERROR, None),
        (wrong, NOTAUTH, Some(Cause::WrongSecret)),
        (unknown, NOTAUTH, Some(Cause::UnknownKey)),
        (addition("a").with_id(UPSTREAM_ID), NOERROR, None),
    ] {
        assert_eq!((h.send(&request).rcode(), h.cause()), (rcode, cause));
        assert_eq!(*h.server.last_request(), request);
    }
}

#[test]
fn a_negotiated_key_reaches_the_server_as_its_maker() {
    let mut h = in_place("");
    let key = h.negotiate(&TkeyRequest::ecdh(), &client_key());
    assert!(h.ask(&addition("a"), &key).rcode() == NOERROR && h.server.has("a"));
    assert_eq!(h.server.last_request().tsig().key, client_key().name);
}

#[test]
fn grants_only_narrow_and_an_identity_that_the_server_lacks_needs_an_upstream_key() {
    let mut h =
        in_place("[[grant]]\nidentity = '*'\nallow = ['update']\nnames = ['a.example.test']");
    assert_eq!(h.ask(&addition("b"), &client_key()).rcode(), REFUSED);
    h.assert_failed(Cause::NameNotGranted, "b.example.test");
    assert_eq!(h.ask(&addition("a"), &upstream_key()).rcode(), REFUSED);
    h.assert_failed(Cause::NoUpstreamKey, "upstream_key");
    assert!(h.server.received.is_empty());
}

#[test]
fn the_client_gets_no_answer_where_the_server_would_give_none() {
    let mut h = in_place("");
    h.server.script(|_| vec![]);
    for (source, request, sent) in [
        ("192.0.2.66:4000", addition("a"), 0),
        ("192.0.2.1:7", query(), 0),
        ("192.0.2.1:4000", query(), 1),
    ] {
        h.client.address = source.parse().unwrap();
        assert_eq!((h.replies(&request), h.server.received.len()), (vec![], sent), "{source}");
        h.assert_failed(Cause::Unanswered, "no answer");
    }
}

#[test]
fn an_unreadable_request_is_left_to_the_server_unless_it_is_an_update() {
    let mut h = in_place("");
    h.server.script(|request| vec![Packet::new(QR | REFUSED).with_id(request.packet.id())]);
    assert_eq!(h.send(&query().additional(opt(512)).cut(1)).rcode(), REFUSED);
    assert_eq!(h.send(&addition("a").cut(1)).rcode(), FORMERR);
    assert_eq!(h.server.received.len(), 1);
}

#[test]
fn a_copy_that_the_server_refuses_does_not_decide_for_the_real_update() {
    let (mut h, mut results) = (in_place(""), [REFUSED, NOERROR].into_iter());
    h.server.script(move |request| vec![request.signed(request.reply(results.next().unwrap()))]);
    assert_eq!(
        [(); 3].map(|()| h.ask(&addition("a"), &client_key()).rcode()),
        [REFUSED, NOERROR, NOERROR]
    );
    assert_eq!(h.server.received.len(), 2);
}

const NARROWING: &str = "[[grant]]\nidentity = '*'\nallow = ['update', 'tkey']\ntypes = ['TXT']";

#[test]
fn the_server_makes_no_key_for_one_that_a_grant_narrows() {
    const DIFFIE_HELLMAN: u16 = 2;
    let mut h = in_place(NARROWING);
    assert_eq!(h.tkey_error(&TkeyRequest::new(DIFFIE_HELLMAN), Some(&client_key())), BADMODE);
    assert!(h.server.received.is_empty());

    let mut h = in_place("");
    h.ask(&TkeyRequest::new(DIFFIE_HELLMAN).packet(), &client_key());
    assert_eq!(h.server.received.len(), 1);
}

#[test]
fn a_glob_does_not_take_the_name_of_a_gss_context_for_an_identity() {
    let mut h = in_place(NARROWING);
    for (signer, reaches_server) in [(key("1.sig-ns.example.test"), true), (client_key(), false)] {
        h.server.received.clear();
        h.send_signed(&addition("a"), &signer, |tsig| tsig.algorithm = "gss-tsig".into());
        assert_eq!(h.server.received.len(), usize::from(reaches_server), "{}", signer.name);
    }
}

#[test]
fn a_tkey_question_hides_no_other() {
    let mut h = in_place("unsigned.transfer = []");
    let two = Packet::new(0).question("k", TKEY, ANY).question("example.test", AXFR, IN);
    assert_eq!((h.send(&two).rcode(), h.server.received.len()), (REFUSED, 0));
}
