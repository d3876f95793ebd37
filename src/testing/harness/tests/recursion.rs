//! Keeping the server's resolver and cache from strangers.

use super::*;

#[test]
fn by_default_only_private_addresses_keep_rd() {
    let mut h = Harness::new("");
    for (client, rd) in [("192.0.2.1", 0), ("2001:db8::1", 0), ("::ffff:10.0.0.1", RD)] {
        h.move_client(client);
        assert_eq!(h.send(&request(RD)).flags() & RD, RD);
        assert_eq!(h.server.last_request().flags() & RD, rd, "{client}");
    }
}

#[test]
fn a_stranger_gets_nothing_from_the_cache_without_a_grant() {
    let alias = || record("away.example.test", CNAME, &name("cached.test"));
    let cached = || record("cached.test", A, &[192, 0, 2, 66]);
    let settings = "[[grant]]\nidentity = 'roaming'\nallow = ['recursion']";
    let mut h = Harness::with_keys(settings, &[&key("roaming")]);
    h.move_client("192.0.2.1");
    h.server.script(move |request| {
        if request.packet.asked().0 == alias().owner {
            vec![request.reply(AA | RA).answers(&[alias(), cached()])]
        } else {
            vec![request.reply(RA).answers(&[cached()])]
        }
    });
    let [direct, by_alias] =
        ["cached.test", "away.example.test"].map(|qname| Packet::new(RD).question(qname, A, IN));
    for signer in [None, Some(&client_key())] {
        let reply = h.ask_as(&direct, signer);
        assert_eq!((reply.rcode(), reply.records()), (REFUSED, vec![]));
        h.assert_failed(Cause::Recursion, "may not use recursion");
        let reply = h.ask_as(&by_alias, signer);
        assert_eq!((reply.flags(), reply.records()), (QR | AA | RD, vec![alias()]));
    }
    assert_eq!(h.ask(&by_alias, &key("roaming")).records(), [alias(), cached()]);
}
