//! Requests that are signed with a public key.

use super::*;

const SIGNER: &str = "pc.example.test";
const SERVER_KEY: &str = "sig0.key_file = 'server.private'\n";
const GRANT: &str = r#"
    [[grant]]
    identity = "*.example.test"
    allow = ["update", "transfer", "tkey"]
    names = ["self"]
"#;

fn server_pair() -> TestPair {
    TestPair::ed25519("ns1.example.test", 1)
}

fn knowing(signer: &TestPair, settings: &[&str]) -> Harness {
    let folder =
        ConfigFolder::new(&format!("keys.public_files = ['pc.key']\n{}", settings.concat()));
    folder.file("pc.key", &signer.public_file());
    folder.file("server.key", &server_pair().public_file());
    folder.file("server.private", &server_pair().private_file());
    Harness::start(folder, 1)
}

fn signed(signer: &TestPair, request: &Packet) -> Packet {
    signer.sign(request, START - 300, START + 300)
}

/// Signs a request, verifies the reply under the server's key, and returns it without the SIG.
fn ask(h: &mut Harness, request: &Packet, signer: &TestPair) -> Packet {
    let request = signed(signer, request);
    server_pair().verify(&request, &h.send(&request), START)
}

fn tkey_error(reply: Packet) -> u16 {
    assert_eq!(reply.rcode(), NOERROR);
    reply.tkey(ANSWER).unwrap().error
}

#[test]
fn a_signer_has_no_rights_by_default() {
    let signer = TestPair::ed25519(SIGNER, 2);
    let mut h = knowing(&signer, &[SERVER_KEY]);
    assert!(ask(&mut h, &addition("pc"), &signer).rcode() == REFUSED && !h.server.has("pc"));
    assert_eq!(tkey_error(ask(&mut h, &TkeyRequest::ecdh().packet(), &signer)), REFUSED);
}

#[test]
fn each_bad_signature_is_refused_and_explained() {
    use Cause::*;

    let signer = TestPair::ed25519(SIGNER, 2);
    let update = addition("pc");
    let mut h = knowing(&signer, &[SERVER_KEY, GRANT]);
    let good = signed(&signer, &update);
    for (request, rcode, cause, words) in [
        (good.clone().flipped(1), NOTAUTH, WrongSignature, "does not verify"),
        (good.clone().flipped(good.len() - update.len() + 1), NOTAUTH, WrongSignature, ""),
        (signer.sign(&update, START + 100, START + 700), NOTAUTH, ClockSkew, "not valid yet"),
        (signer.sign(&update, START - 700, START - 100), NOTAUTH, ClockSkew, "no longer valid"),
        (
            signer.sign(&update, START - 1300, START + 1_000_000),
            NOTAUTH,
            ClockSkew,
            "no longer valid",
        ),
        (
            signed(&TestPair::ed25519(SIGNER, 3), &update),
            REFUSED,
            UnknownSigner,
            "algorithm 15 and tag",
        ),
    ] {
        let reply = h.send(&request);
        assert_eq!((reply.rcode(), reply.records()), (rcode, vec![]));
        h.assert_failed(cause, words);
    }
    assert!(!h.server.has("pc"));
    assert!(h.send(&good).rcode() == NOERROR && h.server.has("pc"));
}

#[test]
fn sig0_authenticates_tkey() {
    let signer = TestPair::p256(SIGNER);
    let ecdh = TkeyRequest::ecdh();
    let mut h = knowing(&signer, &[SERVER_KEY, RESIGN, "tkey.key_wrap = ['aes']", GRANT]);
    let key = ecdh.key(&ask(&mut h, &ecdh.packet(), &signer), None);
    assert!(h.ask(&addition("pc"), &key).rcode() == NOERROR && h.server.has("pc"));
    let wrapped = ask(&mut h, &TkeyRequest::new(SERVER_ASSIGNED).packet(), &signer);
    assert_eq!(tkey_error(wrapped), FORMERR, "there is no secret to wrap with");
    assert_eq!(tkey_error(ask(&mut h, &TkeyRequest::deleting(&key).packet(), &signer)), NOERROR);
    assert!(!h.accepts(&key));
    let forged = signed(&signer, &ecdh.packet()).flipped(2);
    for request in [forged, signed(&TestPair::ed25519("x", 3), &ecdh.packet())] {
        assert_eq!(tkey_error(h.ask_as(&request, None)), NOTAUTH);
    }
}

#[test]
fn tkey_under_sig0_needs_a_server_key() {
    let signer = TestPair::ed25519(SIGNER, 2);
    let mut h = knowing(&signer, &[GRANT]);
    assert_eq!(
        tkey_error(h.ask_as(&signed(&signer, &TkeyRequest::ecdh().packet()), None)),
        REFUSED
    );
    h.assert_failed(Cause::NoServerKey, "sig0.key_file");
}

#[test]
fn checks_are_rate_limited_and_a_udp_flood_leaves_tcp_open() {
    let signer = TestPair::ed25519(SIGNER, 2);
    let mut h = knowing(&signer, &[SERVER_KEY, "limits.signature_rate = 2", GRANT]);
    assert_eq!(ask(&mut h, &query(), &signer).rcode(), NOERROR);
    assert_eq!(h.send(&signed(&signer, &query())).flags(), QR | TC | REFUSED);
    h.assert_failed(Cause::RateLimited, "limits.signature_rate");
    h.client.transport = Tcp;
    assert_eq!(ask(&mut h, &query(), &signer).rcode(), NOERROR);
}
