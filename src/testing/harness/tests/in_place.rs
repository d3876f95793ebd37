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
fn a_key_in_the_table_does_not_hide_a_key_of_the_servers_that_the_proxy_lacks() {
    let mut h = Harness::new(
        "upstream.authorizes = true\nupstream.client_address = 'transparent'\n\
         tkey.modes = ['resolver-assigned']\ntkey.key_wrap = ['aes']",
    );
    let ours = key("xfer");
    let theirs = key("xfer").with_wrong_secret();
    h.server.keys = vec![client_key(), theirs.clone()];
    let assignment = TkeyRequest::assigning("xfer", &client_key());
    assert_eq!(h.tkey_error(&assignment, Some(&client_key())), NOERROR);

    assert_eq!(h.ask(&addition("a"), &ours).rcode(), NOERROR);
    assert_eq!(h.server.last_request().tsig().key, client_key().name);
    assert_eq!(h.ask(&addition("b"), &theirs).rcode(), NOERROR);
    assert_eq!(h.server.last_request().tsig().key, theirs.name);

    assert_eq!(h.tkey_error(&TkeyRequest::deleting(&ours), Some(&ours)), NOERROR);
    assert_eq!(h.ask(&addition("c"), &theirs).rcode(), NOERROR);
    let removed = h.chain(&ours).sign(&addition("d"));
    assert_eq!((h.send(&removed).rcode(), h.cause()), (NOTAUTH, Some(Cause::RemovedKey)));
    assert_eq!(["a", "b", "c", "d"].map(|name| h.server.has(name)), [true, true, true, false]);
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
    let mut h = in_place("");
    let mut results = [REFUSED, NOERROR].into_iter();
    h.server.script(move |request| vec![request.signed(request.reply(results.next().unwrap()))]);
    assert_eq!(
        [(); 3].map(|()| h.ask(&addition("a"), &client_key()).rcode()),
        [REFUSED, NOERROR, NOERROR]
    );
    assert_eq!(h.server.received.len(), 2);
}

const NARROWING: &str = "[[grant]]\nidentity = '*'\nallow = ['update', 'tkey']\ntypes = ['TXT']";
const DIFFIE_HELLMAN: u16 = 2;

#[test]
fn the_server_makes_no_key_for_one_that_a_grant_narrows() {
    let mut h = in_place(NARROWING);
    assert_eq!(h.tkey_error(&TkeyRequest::new(DIFFIE_HELLMAN), Some(&client_key())), BADMODE);
    assert!(h.server.received.is_empty());

    let mut h = in_place("");
    h.ask(&TkeyRequest::new(DIFFIE_HELLMAN).packet(), &client_key());
    assert_eq!(h.server.received.len(), 1);
}

/// The server may accept a signature that fails at the proxy, such as one from the next second.
#[test]
fn a_signature_that_fails_at_the_proxy_gets_a_narrowed_key_no_key_from_the_server() {
    let query = TkeyRequest::new(DIFFIE_HELLMAN).packet();
    let cases: [(_, Tamper, _); 3] = [
        (client_key(), |tsig| tsig.time += 301, BADTIME),
        (client_key().with_wrong_secret(), |_| (), BADSIG),
        (key("unknown"), |_| (), BADKEY),
    ];
    for (signer, tamper, error) in cases {
        let mut h = in_place(NARROWING);
        let request = h.chain(&signer).sign_with(&query, tamper);
        let reply = h.send(&request);
        assert_eq!((reply.rcode(), reply.tsig().error), (NOTAUTH, error));
        assert!(h.server.received.is_empty());

        let mut h = in_place("");
        h.send(&request);
        assert_eq!(*h.server.last_request(), request);
    }

    let mut h = in_place(NARROWING);
    h.send(&query.additional(unknown_sig0()));
    assert!(h.server.received.is_empty());
}

#[test]
fn a_sig0_counts_as_unsigned_unless_its_signer_is_listed() {
    for (listed, sent) in [("", 0), ("keys.passthrough = ['signer']", 1)] {
        let folder = folder(&format!("unsigned.update = []\n{listed}"));
        // The proxy leaves this TSIG key to the server, which says nothing of a SIG(0) by its name.
        folder.file("named.conf", &key("signer").with_algorithm("hmac-md5").statement());
        let mut h = Harness::start(folder, 1);
        h.proxy().set_upstream_verifies(h.proxy().rules().upstream.address(), true);
        h.send(&addition("a").additional(unknown_sig0()));
        assert_eq!(h.server.received.len(), sent, "{listed}");
    }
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
