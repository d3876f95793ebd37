//! Grants for clients that do not sign.

use super::in_place::in_place;
use super::*;

const SECONDARY: &str = "[[grant]]\nunsigned = true\nfrom = ['192.0.2.1']\n\
    allow = ['transfer']\nzones = ['example.test']\n";

#[test]
fn a_secondary_transfers_one_zone_and_no_other() {
    let other_zone = Packet::new(0).question("other.test", AXFR, IN);
    for mut h in [Harness::new(&format!("{RESIGN}{SECONDARY}")), in_place(SECONDARY)] {
        h.client.transport = Tcp;
        h.move_client("192.0.2.1");
        assert_eq!(h.send(&axfr()).section(ANSWER), [soa(1), soa(1)]);
        assert_eq!(h.server.last_request().split_tsig().1, None);
        assert_eq!(h.send(&query()).rcode(), NOERROR);
        assert_eq!(h.send(&other_zone).rcode(), REFUSED);
        h.assert_failed(Cause::ZoneNotGranted, "other.test");
        assert_eq!(h.send(&addition("a")).rcode(), REFUSED);
        // A signature that nobody can verify gets no further than none.
        h.send_signed(&other_zone, &key("unknown"), |_| ());
        assert_eq!(h.server.received.len(), 2);
    }
}

#[test]
fn another_address_is_refused_by_a_gate_and_left_to_the_server_in_place() {
    for (mut h, rcode) in [(Harness::new(SECONDARY), REFUSED), (in_place(SECONDARY), NOERROR)] {
        h.client.transport = Tcp;
        h.move_client("192.0.2.2");
        assert_eq!(h.send(&axfr()).rcode(), rcode);
    }
}

#[test]
fn only_a_key_that_the_grant_names_is_lent_and_only_for_what_it_allows() {
    let mut h = Harness::new(&format!("{SECONDARY}upstream_key = 'proxy-to-server'"));
    h.client.transport = Tcp;
    h.move_client("192.0.2.1");
    let elsewhere = Packet::new(0).question("other.test", SOA, IN);
    for (request, is_signed) in [(axfr(), true), (query(), true), (elsewhere, false)] {
        h.ask_as(&request, None);
        assert_eq!(h.server.received.last().unwrap().chain.is_some(), is_signed);
    }
    assert_eq!(h.send_signed(&axfr(), &key("unknown"), |_| ()).tsig().error, BADKEY);
    assert_eq!(h.server.received.len(), 3);
}

#[test]
fn an_unsigned_update_is_narrowed_like_a_signed_one() {
    let grant =
        "[[grant]]\nunsigned = true\nfrom = ['127.0.0.1']\nallow = ['update']\ntypes = ['A']";
    let mut h = Harness::new(grant);
    let mail = record("pc.example.test", MX, &[0; 3]);
    h.server.zone = vec![mail.clone()];
    assert_eq!(h.send(&addition("pc")).rcode(), NOERROR);
    let deletion = request(UPDATE).authority(meta_record("pc.example.test", ANY, b""));
    assert_eq!(h.send(&deletion.clone().additional(unknown_sig0())).rcode(), REFUSED);
    assert_eq!(h.send(&deletion).rcode(), NOERROR);
    assert_eq!(h.server.zone, [mail]);
}

#[test]
fn a_grant_takes_nothing_from_an_address_that_a_list_has() {
    let settings = "unsigned.update = ['127.0.0.1']\n\
        [[grant]]\nunsigned = true\nfrom = ['127.0.0.0/8']\nallow = ['update']\ntypes = ['A']";
    let deletion = request(UPDATE).authority(meta_record("pc.example.test", ANY, b""));
    let mail = record("pc.example.test", MX, &[0; 3]);
    for mut h in [Harness::new(settings), in_place(settings)] {
        for (address, left) in [("127.0.0.2", vec![mail.clone()]), ("127.0.0.1", vec![])] {
            h.server.zone = vec![mail.clone()];
            h.move_client(address);
            assert_eq!((h.send(&deletion).rcode(), &h.server.zone), (NOERROR, &left));
        }
        let foreign = deletion.clone().additional(unknown_sig0());
        assert_eq!(h.send(&foreign).rcode(), NOERROR);
    }
}

#[test]
fn in_place_an_address_escapes_its_grant_only_by_a_key_with_a_right_of_its_own() {
    let grant = "[[grant]]\nunsigned = true\nfrom = ['192.0.2.7']\nallow = ['update']\nnames = ['pc.example.test']";
    let zone = |lists: &str| format!("zone example.test {{ type primary; {lists} }};");
    let view = |name: &str, clients: &str| {
        format!(
            "view {name} {{ match-clients {{ {clients} }}; {} }};",
            zone("allow-update { 192.0.2.7; };")
        )
    };
    let named = "key client.example.test;";
    for (statements, is_free) in [
        (zone("allow-update { 192.0.2.7; };"), false),
        (zone("allow-update { any; };"), false),
        (zone(&format!("allow-update {{ 192.0.2.7; }}; allow-transfer {{ {named} }};")), false),
        (zone("update-policy { grant other zonesub any; grant * tcp-self .; };"), false),
        (view("a", &format!("{named} 192.0.2.7;")), false),
        (view("a", "any;") + &view("b", named), false),
        (zone(&format!("allow-update {{ 192.0.2.7; {named} }};")), true),
        (zone(&format!("allow-update {{ !{{ !192.0.2.7; any; }}; {named} }};")), true),
        (zone("update-policy { grant *.example.test zonesub any; };"), true),
        (view("a", named) + &view("b", "any;"), false),
        (view("a", named).replace("192.0.2.7", "any") + &view("b", "any;"), true),
    ] {
        let mut h = in_place(grant);
        h.folder.file("named.conf", &(client_key().statement() + &statements));
        h.reload();
        h.move_client("192.0.2.7");
        let negotiated = h.negotiate(&TkeyRequest::ecdh(), &client_key());
        for key in [client_key(), negotiated] {
            assert_eq!(h.ask(&addition("pc"), &key).rcode(), NOERROR);
            assert_eq!(h.ask(&addition("www"), &key).rcode() == NOERROR, is_free, "{statements}");
        }
        h.move_client("192.0.2.8");
        assert_eq!(h.ask(&addition("mail"), &client_key()).rcode(), NOERROR);
    }
}

#[test]
fn in_place_a_grant_for_another_keys_view_covers_no_request_that_the_address_signs() {
    let grant = "[[grant]]\nunsigned = true\nfrom = ['127.0.0.1']\nallow = ['update']\nupstream_key = 'proxy-to-server'";
    let mut h = in_place(grant);
    h.server.keys.push(upstream_key());
    assert_eq!(h.ask(&addition("a"), &client_key()).rcode(), REFUSED);
    assert_eq!(h.send(&addition("b").additional(unknown_sig0())).rcode(), REFUSED);
    assert_eq!(h.send(&addition("c")).rcode(), NOERROR);
    assert_eq!(["a", "b", "c"].map(|name| h.server.has(name)), [false, false, true]);

    let mut h = in_place(&format!(
        "{grant}\n[[grant]]\nidentity = '{}'\nallow = ['update']",
        client_key().name
    ));
    assert_eq!(h.ask(&addition("a"), &client_key()).rcode(), NOERROR);
}
