//! Copies of one update that go to other addresses, views and servers.

use super::*;

const IN_PLACE: &str = "upstream.intercept = true\n";
const PRIMARY: &str = "zone example.test { type primary; file z; };";
const SECONDARY: &str = "zone example.test { type secondary; primaries { 192.0.2.99; }; };";

/// What becomes of a copy: its result, and whether it reaches the server.
type Fate = (u16, bool);
const APPLIED: Fate = (NOERROR, true);
const ANSWERED: Fate = (NOERROR, false);
const UNKNOWN: Fate = (SERVFAIL, false);

fn start(settings: &str, named_conf: Option<&str>, replicas: usize) -> (Harness, Packet) {
    let setting = named_conf.map_or("", |_| "upstream.named_conf = 'named.conf'\n");
    let folder = ConfigFolder::new(&format!("{setting}{settings}"));
    write_named_conf(&folder, named_conf.unwrap_or_default());
    let mut h = Harness::start(folder, replicas);
    h.server.keys.push(client_key());
    route(&mut h, 1, 53);
    let update = h.chain(&client_key()).sign(&addition("a"));
    (h, update)
}

fn write_named_conf(folder: &ConfigFolder, text: &str) {
    folder.file("named.conf", &(client_key().statement() + text));
}

/// Two views, of which the first has `rule` and the second has `zone`.
fn views(rule: &str, zone: &str) -> String {
    format!("view one {{ {rule}; {PRIMARY} }}; view two {{ {zone} }};")
}

/// Sets the last octets of the client's address and of the one that it asks.
fn route(h: &mut Harness, from: u8, to: u8) {
    h.client.address = ([198, 51, 100, from], 4000).into();
    h.client.asked = [192, 0, 2, to].into();
}

fn fate(h: &mut Harness, update: &Packet) -> Fate {
    let before = h.server.received.len();
    (h.send(update).rcode(), h.server.received.len() > before)
}

/// Gives each replica a server of its own.
fn on_separate_hosts(h: &mut Harness, count: usize) {
    for replica in (0..count).rev() {
        h.replica = replica;
        h.place(replica as u8 + 1);
    }
}

#[test]
fn a_copy_is_applied_only_in_a_view_that_is_known_to_lack_it() {
    let by_destination = "match-destinations { 192.0.2.53; }";
    let by_client = "match-clients { 198.51.100.1; }";
    // The copies go to another address, come from another client, and do both.
    for (named_conf, fates) in [
        (Some(PRIMARY.into()), [ANSWERED; 3]),
        (Some(views(by_destination, PRIMARY)), [APPLIED, ANSWERED, ANSWERED]),
        (Some(views(by_client, PRIMARY)), [ANSWERED, APPLIED, ANSWERED]),
        (Some(views("match-clients { key client.example.test; }", PRIMARY)), [ANSWERED; 3]),
        (Some(views(by_client, "zone example.test { in-view one; };")), [ANSWERED; 3]),
        (Some(views(by_client, SECONDARY)), [ANSWERED, UNKNOWN, UNKNOWN]),
        (Some(views(by_client, "")), [ANSWERED, UNKNOWN, UNKNOWN]),
        (Some(views("match-clients { localnets; }", PRIMARY)), [UNKNOWN; 3]),
        (Some(views("match-clients { geoip country NZ; }", PRIMARY)), [UNKNOWN; 3]),
        (None, [UNKNOWN; 3]),
    ] {
        for replicas in [1, 2] {
            let (mut h, update) = start(IN_PLACE, named_conf.as_deref(), replicas);
            assert_eq!([(); 2].map(|()| fate(&mut h, &update)), [APPLIED, ANSWERED]);
            h.replica = replicas - 1;
            let found = [(1, 54), (2, 53), (2, 54)].map(|(from, to)| {
                route(&mut h, from, to);
                fate(&mut h, &update)
            });
            assert_eq!(found, fates, "{named_conf:?}");
        }
    }
}

#[test]
fn a_renamed_view_is_not_another_view() {
    let (mut h, update) = start(IN_PLACE, Some(PRIMARY), 1);
    assert_eq!(fate(&mut h, &update), APPLIED);
    write_named_conf(&h.folder, &format!("view renamed {{ {PRIMARY} }};"));
    h.reload();
    assert_eq!(fate(&mut h, &update), ANSWERED);
    route(&mut h, 2, 53);
    assert_eq!(fate(&mut h, &update), UNKNOWN);
    h.assert_failed(Cause::Replay, "may not hold here");
}

#[test]
fn a_gate_answers_every_copy_that_its_server_would_see_alike() {
    let grants = "[[grant]]\nidentity = '*'\nallow = ['update']\nfrom = ['198.51.100.1', '198.51.100.2']\n\
                  [[grant]]\nidentity = '*'\nallow = ['update']\nfrom = ['198.51.100.3']\n\
                  upstream_key = 'proxy-to-server'";
    let (mut h, update) = start(grants, None, 2);
    assert_eq!(fate(&mut h, &update), APPLIED);
    h.replica = 1;
    route(&mut h, 2, 54);
    assert_eq!(fate(&mut h, &update), ANSWERED);
    // The server may choose a view by the upstream key.
    route(&mut h, 3, 53);
    assert_eq!(fate(&mut h, &update), UNKNOWN);
}

#[test]
fn another_server_applies_a_copy_only_if_both_are_known_as_primaries() {
    for (settings, named_conf, fates) in [
        (IN_PLACE, Some(PRIMARY), [APPLIED, ANSWERED]),
        (IN_PLACE, Some(SECONDARY), [UNKNOWN; 2]),
        (IN_PLACE, None, [UNKNOWN; 2]),
        ("upstream.address = '127.0.0.1:53'", Some(PRIMARY), [UNKNOWN; 2]),
        ("upstream.address = '192.0.2.53'", None, [ANSWERED; 2]),
    ] {
        let (mut h, update) = start(settings, named_conf, 2);
        on_separate_hosts(&mut h, 2);
        assert_eq!(fate(&mut h, &update), APPLIED);
        h.replica = 1;
        assert_eq!([(); 2].map(|()| fate(&mut h, &update)), fates, "{settings} {named_conf:?}");
    }
}

#[test]
fn a_server_that_has_moved_since_is_not_taken_for_another() {
    let (mut h, update) = start(IN_PLACE, Some(PRIMARY), 2);
    assert_eq!(fate(&mut h, &update), APPLIED);
    h.advance(1);
    h.replica = 1;
    h.place(1);
    assert_eq!(fate(&mut h, &update), UNKNOWN);
}

#[test]
fn a_forwarded_update_passes_each_server_once() {
    for named_conf in [Some(SECONDARY), None] {
        let (mut h, update) = start(IN_PLACE, named_conf, 3);
        on_separate_hosts(&mut h, 3);
        let at_secondary = h.begin(&update);
        h.replica = 1;
        assert_eq!([(); 2].map(|()| fate(&mut h, &update)), [APPLIED, ANSWERED]);
        route(&mut h, 2, 53);
        assert!(!fate(&mut h, &update).1);
        assert_eq!(rcodes(&h.finish(at_secondary)), [NOERROR]);
        h.replica = 2;
        assert_eq!(fate(&mut h, &update), UNKNOWN);
    }
}

#[test]
fn a_first_copy_that_is_refused_leaves_no_place_for_a_replay() {
    let named_conf = views("match-clients { 198.51.100.1; }", PRIMARY);
    let (mut h, update) = start(IN_PLACE, Some(&named_conf), 1);
    let mut results = [NOERROR, REFUSED].into_iter();
    h.server.script(move |request| vec![request.signed(request.reply(results.next().unwrap()))]);
    let refused = h.begin(&update);
    route(&mut h, 2, 53);
    assert_eq!(fate(&mut h, &update), APPLIED);
    assert_eq!(rcodes(&h.finish(refused)), [REFUSED]);
    assert_eq!(fate(&mut h, &update), ANSWERED);
}
