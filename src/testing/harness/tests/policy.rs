//! A gate is closed by default: unsigned requests, keys that the proxy lacks, and grants.

use super::*;
use crate::policy::GrantSpec;

fn privileged() -> [(&'static str, Packet); 7] {
    [
        ("update", addition("intruder")),
        ("axfr", axfr()),
        ("ixfr", ixfr(0)),
        ("notify", request(NOTIFY)),
        ("unknown opcode", request(9 << 11)),
        ("two questions", query().question("example.test", AXFR, IN)),
        ("update without a zone", Packet::new(UPDATE)),
    ]
}

#[test]
fn nothing_privileged_reaches_the_upstream_without_our_key() {
    let mut h = Harness::new(RESIGN);
    for transport in [Udp, Tcp] {
        h.client.transport = transport;
        for (kind, request) in privileged() {
            assert_eq!(h.send(&request).rcode(), REFUSED, "{kind}");
            h.assert_failed(Cause::Unsigned, "[unsigned] does not allow");
            assert_eq!(h.send(&request.clone().additional(unknown_sig0())).rcode(), REFUSED);
            let reply = h.send_signed(&request, &key("theirs.legacy"), |_| ());
            let tsig = reply.tsig();
            assert_eq!((reply.rcode(), tsig.error, tsig.mac.len()), (NOTAUTH, BADKEY, 0), "{kind}");
        }
    }
    assert!(h.server.received.is_empty());
}

#[test]
fn each_unsigned_list_opens_one_thing_to_its_networks_and_never_lends_our_key() {
    let lists: [(_, &[_]); 3] =
        [("update", &["update"]), ("transfer", &["axfr", "ixfr"]), ("notify", &["notify"])];
    for (list, opened) in lists {
        let mut h = Harness::new(&format!("{RESIGN}unsigned.{list} = ['127.0.1.0/24']"));
        h.client.transport = Tcp;
        for (source, expected) in [("127.0.1.5", opened), ("127.0.2.5", &[])] {
            h.move_client(source);
            let passed =
                privileged().into_iter().filter(|(_, sent)| h.send(sent).rcode() == NOERROR);
            assert_eq!(passed.map(|(kind, _)| kind).collect::<Vec<_>>(), expected);
        }
        assert_eq!(h.server.received.len(), opened.len());
        assert!(h.server.received.iter().all(|seen| seen.packet.split_tsig().1.is_none()));
    }
}

#[test]
fn passthrough_holds_only_while_the_upstream_rejects_a_bad_tsig() {
    let mut h = Harness::new("keys.passthrough = ['*.legacy']");
    let theirs = key("theirs.legacy");
    h.server.keys.push(theirs.clone());
    assert_eq!(h.send_signed(&addition("a"), &theirs, |_| ()).tsig().error, BADKEY);
    h.assert_failed(Cause::PassthroughSuspended, "has not shown");

    h.proxy().set_upstream_verifies("127.0.0.2:53".parse().ok(), true);
    assert_eq!(h.send_signed(&addition("a"), &theirs, |_| ()).tsig().error, BADKEY);
    h.proxy().set_upstream_verifies(h.proxy().rules().upstream.address(), true);
    let empty_mac = h.send_signed(&addition("a"), &theirs, |tsig| tsig.mac_len = Some(0));
    assert!(empty_mac.tsig().error == BADKEY && h.server.received.is_empty());
    let guess = theirs.clone().with_wrong_secret();
    assert_eq!(h.send_signed(&addition("a"), &guess, |_| ()).tsig().error, BADSIG);
    h.assert_failed(Cause::PassedOnRejected, "BADSIG");
    assert!(h.ask(&addition("a"), &theirs).rcode() == NOERROR && h.server.has("a"));
}

const GRANTS: &str = r#"
    [[grant]]
    identity = "Apps."
    allow = ["update"]
    zones = ["example.test"]
    names = ["*.apps.example.test"]
    types = ["A", "txt"]

    [[grant]]
    identity = "apps"
    allow = ["update"]
    names = ["exact.example.test"]

    [[grant]]
    identity = "*.hosts.example.test"
    allow = ["update"]
    names = ["self"]

    [[grant]]
    identity = "secondary"
    allow = ["transfer"]
    zones = ["example.test"]

    [[grant]]
    identity = "remote"
    allow = ["update"]
    from = ["127.0.1.0/24"]
"#;
const HOST: &str = "pc1.hosts.example.test";

fn granted(settings: &str) -> Harness {
    let keys = ["apps", HOST, "secondary", "remote", "idle"].map(key);
    Harness::with_keys(&format!("{settings}\n{GRANTS}"), &keys.each_ref())
}

#[test]
fn an_update_needs_a_grant_that_covers_it() {
    use Cause::*;

    let mut h = granted("");
    for (signer, label, rtype, refusal) in [
        ("apps", "a.b.APPS", A, None),
        ("apps", "exact", MX, None),
        (HOST, "pc1.hosts", AAAA, None),
        ("apps", "apps", A, Some((NameNotGranted, "no grant covers name apps.example.test"))),
        ("apps", "a.myapps", A, Some((NameNotGranted, "a.myapps"))),
        ("apps", "below.exact", A, Some((NameNotGranted, "below.exact"))),
        (
            "apps",
            "c.apps",
            MX,
            Some((TypeNotGranted, "no grant covers type MX at c.apps.example.test")),
        ),
        (HOST, "pc2.hosts", AAAA, Some((NameNotGranted, "pc2.hosts"))),
        ("secondary", "d", A, Some((NoGrant, "no grant allows update"))),
        ("idle", "d", A, Some((NoGrant, "no grant allows update"))),
        ("remote", "d", A, Some((AddressNotGranted, "from this address"))),
    ] {
        let data = vec![
            0;
            if rtype == A {
                4
            } else if rtype == MX {
                3
            } else {
                16
            }
        ];
        let change = record(&format!("{label}.example.test"), rtype, &data);
        let rcode = h.ask(&request(UPDATE).authority(change), &key(signer)).rcode();
        let expected = if refusal.is_some() { (REFUSED, false) } else { (NOERROR, true) };
        assert_eq!((rcode, h.server.has(label)), expected, "{signer} {label}");
        assert_eq!(identity(&h).as_deref(), Some(signer));
        if let Some((cause, words)) = refusal {
            h.assert_failed(cause, words);
        }
    }
}

#[test]
fn glue_in_the_additional_section_needs_a_grant_too() {
    let mut h = granted("");
    let update = addition("g.apps").additional(record("ns1.example.test", A, &[0; 4]));
    assert_eq!(h.ask(&update, &key("apps")).rcode(), REFUSED);
    h.assert_failed(Cause::NameNotGranted, "ns1");
}

#[test]
fn a_grant_holds_for_its_zones_addresses_and_operations() {
    let mut h = granted("");
    let secondary = key("secondary");
    h.move_client("127.0.1.1");
    assert_eq!(h.ask(&addition("h"), &key("remote")).rcode(), NOERROR);
    assert_eq!(h.ask(&query(), &key("idle")).section(ANSWER), [soa(2)]);
    h.client.transport = Tcp;
    assert_eq!(rcodes(&h.transfer(&axfr(), &secondary)), [NOERROR; 2]);
    assert_eq!(h.ask(&axfr(), &key("apps")).rcode(), REFUSED);
    let child = Packet::new(0).question("sub.example.test", AXFR, IN);
    assert_eq!(h.ask(&child, &secondary).rcode(), REFUSED);
    h.assert_failed(Cause::ZoneNotGranted, "no grant allows transfer of zone sub.example.test");
    for (kind, request) in &privileged()[3..] {
        assert_eq!(h.ask(request, &secondary).rcode(), REFUSED, "{kind}");
    }
}

#[test]
fn an_unsigned_list_gives_a_key_nothing() {
    let mut h = granted("unsigned.update = ['any']");
    assert_eq!(h.ask(&addition("a"), &key("idle")).rcode(), REFUSED);
    assert_eq!(h.send(&addition("a")).rcode(), NOERROR);
}

#[test]
fn a_grant_can_name_its_own_upstream_key_but_one_update_goes_under_one_key() {
    let settings = r#"
        upstream.key = "proxy-to-server"
        [[grant]]
        identity = "client.example.test"
        allow = ["update"]
        names = ["a.example.test"]
        upstream_key = "inner"
        [[grant]]
        identity = "client.example.test"
        allow = ["update"]
        names = ["b.example.test"]
    "#;
    let mut h = Harness::with_keys(settings, &[&key("inner")]);
    h.server.keys.push(key("inner"));
    for (label, upstream) in [("a", "inner"), ("b", "proxy-to-server")] {
        assert_eq!(h.ask(&addition(label), &client_key()).rcode(), NOERROR);
        assert_eq!(h.server.last_request().tsig().key, upstream);
    }
    let mixed = addition("a").authority(record("b.example.test", A, &[0; 4]));
    assert_eq!(h.ask(&mixed, &client_key()).rcode(), REFUSED);
    h.assert_failed(Cause::NoGrant, "different upstream keys");
}

#[test]
fn an_identity_with_its_own_upstream_key_gets_the_default_only_by_a_grant_for_the_query() {
    let here = "from = ['0.0.0.0/0']";
    let elsewhere = "from = ['203.0.113.9']";
    for (first, from, expected) in [
        ("allow = ['tkey']", elsewhere, None),
        ("allow = ['tkey']", here, Some("guest")),
        ("allow = ['update']\nzones = ['other.test']", elsewhere, None),
        ("allow = ['update']\nzones = ['other.test']", here, Some("guest")),
        (&format!("allow = ['update']\n{elsewhere}"), elsewhere, None),
        ("allow = ['update']\nzones = ['example.test']", elsewhere, Some("proxy-to-server")),
        ("allow = []", elsewhere, None),
        ("allow = ['notify']", elsewhere, None),
        ("allow = ['update']\nnames = ['a.other.test']", elsewhere, None),
        ("allow = ['update']\nnames = ['a.example.test']", elsewhere, Some("proxy-to-server")),
    ] {
        let grant = "[[grant]]\nidentity = 'client.example.test'";
        let guest =
            format!("allow = ['update']\nzones = ['guest.test']\nupstream_key = 'guest'\n{from}");
        let settings = format!("{RESIGN}\n{grant}\n{first}\n{grant}\n{guest}");
        let mut h = Harness::with_keys(&settings, &[&key("guest")]);
        h.server.keys.push(key("guest"));
        let is_refused = h.ask(&query(), &client_key()).rcode() == REFUSED;
        let sent_under = (!is_refused).then(|| h.server.last_request().tsig().key);
        assert_eq!(sent_under.as_deref(), expected, "{settings}");
        if first.contains("names") {
            let inside = Packet::new(0).question("inside.example.test", TXT, IN);
            assert_eq!(h.ask(&inside, &client_key()).rcode(), REFUSED);
        }
    }
}

#[test]
fn a_stored_grant_whose_upstream_key_is_gone_borrows_no_other() {
    let mut h = Harness::with_keys(RESIGN, &[&key("inner")]);
    let issued = key("issued");
    h.server.keys.push(key("inner"));
    let grant = GrantSpec {
        allow: vec!["update".into()],
        upstream_key: Some("inner".into()),
        ..GrantSpec::default()
    };
    h.create_api_key(&issued, &grant);
    assert_eq!(h.ask(&addition("a"), &issued).rcode(), NOERROR);
    assert_eq!(h.server.last_request().tsig().key, "inner");
    h.folder.keys(&[]);
    h.reload();
    assert!(h.ask(&addition("b"), &issued).rcode() == SERVFAIL && !h.server.has("b"));
    h.assert_failed(Cause::UpstreamKeyGone, "inner");
}
