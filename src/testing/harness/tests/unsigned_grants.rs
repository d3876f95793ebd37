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
    let (mut h, mail) = (Harness::new(grant), record("pc.example.test", MX, &[0; 3]));
    h.server.zone = vec![mail.clone()];
    assert_eq!(h.send(&addition("pc")).rcode(), NOERROR);
    let deletion = request(UPDATE).authority(meta_record("pc.example.test", ANY, b""));
    assert_eq!(h.send(&deletion.clone().additional(unknown_sig0())).rcode(), REFUSED);
    assert_eq!(h.send(&deletion).rcode(), NOERROR);
    assert_eq!(h.server.zone, [mail]);
}
