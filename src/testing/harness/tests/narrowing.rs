//! Grants with exceptions and targets, and the updates that the proxy narrows to fit them.

use super::in_place::in_place;
use super::*;

const HOST: &str = "client.example.test";
const OTHER: &str = "other.example.test";
const PC: &str = "pc.example.test";

fn grant(filters: &str) -> String {
    format!("[[grant]]\nidentity = '{HOST}'\nallow = ['update']\n{filters}\n")
}

/// A gate and a proxy in place, whose client has one grant.
fn both_modes(filters: &str) -> [Harness; 2] {
    [Harness::new(&format!("{RESIGN}{}", grant(filters))), in_place(&grant(filters))]
}

fn update(h: &mut Harness, changes: &[TestRecord]) -> u16 {
    h.advance(1);
    let update = changes.iter().cloned().fold(request(UPDATE), Packet::authority);
    h.ask(&update, &client_key()).rcode()
}

fn ptr(target: &str) -> TestRecord {
    record(PC, PTR, &name(target))
}

fn srv(target: &str) -> TestRecord {
    record(PC, SRV, &[vec![0; 6], name(target)].concat())
}

fn deleting(record: TestRecord) -> TestRecord {
    TestRecord { class: NONE, ttl: 0, ..record }
}

fn deleting_all(rtype: u16) -> TestRecord {
    meta_record(PC, rtype, b"")
}

fn types_left(h: &Harness) -> Vec<u16> {
    h.server.zone.iter().map(|record| record.rtype).collect()
}

#[test]
fn an_exception_beats_the_lists() {
    let filters = "names = ['*.example.test']\nexcept_types = ['DS', 'mx']\n\
        except_names = ['WWW.example.test', '*.a.infra.example.test']";
    for mut h in both_modes(filters) {
        for (label, rtype, refusal) in [
            ("a.www", A, None),
            ("a.infra", A, None),
            ("lab", NS, None),
            ("www", A, Some(Cause::NameNotGranted)),
            ("b.a.infra", A, Some(Cause::NameNotGranted)),
            ("infra", NS, Some(Cause::NameNotGranted)),
            ("a.infra", DNAME, Some(Cause::NameNotGranted)),
            ("mail", MX, Some(Cause::TypeNotGranted)),
        ] {
            h.server.clear_zone();
            let data =
                if rtype == A { vec![0; 4] } else { vec![0; 1 + 2 * usize::from(rtype == MX)] };
            update(&mut h, &[record(&format!("{label}.example.test"), rtype, &data)]);
            assert_eq!((h.cause(), h.server.has(label)), (refusal, refusal.is_none()), "{label}");
        }
    }
}

#[test]
fn deleting_a_name_deletes_the_granted_types_in_one_update() {
    for (filters, left) in [
        ("", &[][..]),
        ("types = ['A', 'DHCID']", &[MX, PRIVATE]),
        ("types = ['A', 'MX']\nexcept_types = ['MX']", &[DHCID, MX, PRIVATE]),
        ("except_types = ['MX']", &[MX]),
        (&format!("types = ['A']\n{}", grant("types = ['MX']")), &[DHCID, PRIVATE]),
        (&format!("except_types = ['A', 'MX']\n{}", grant("types = ['A']")), &[MX]),
    ] {
        for mut h in both_modes(filters) {
            let data = [(A, &[0; 4][..]), (DHCID, &[1; 4]), (MX, &[0; 3]), (PRIVATE, b"x")];
            h.server.zone = data.map(|(rtype, data)| record(PC, rtype, data)).into();
            assert_eq!(update(&mut h, &[deleting_all(ANY)]), NOERROR, "{filters}");
            assert_eq!(types_left(&h), left, "{filters}");
            let is_update = |seen: &&ServerRequest| !seen.packet.section(AUTHORITY).is_empty();
            assert_eq!(h.server.received.iter().filter(is_update).count(), 1);
        }
    }
}

#[test]
fn a_narrowed_update_keeps_its_order_its_prerequisites_and_its_compressed_names() {
    for mut h in both_modes("types = ['A', 'CNAME']") {
        let alias = record("alias.example.test", CNAME, &[b"\x02pc", &QNAME[..]].concat());
        let new = record(PC, A, &[2; 4]);
        let changes = [record(PC, A, &[1; 4]), deleting_all(ANY), new.clone(), alias];
        let required = request(UPDATE).answers(&[meta_record(PC, MX, b"")]);
        let packet = changes.into_iter().fold(required, Packet::authority);
        assert_eq!(h.ask(&packet, &client_key()).rcode(), NXRRSET);

        h.advance(1);
        h.server.zone = vec![record(PC, MX, &[0; 3])];
        assert_eq!(h.ask(&packet, &client_key()).rcode(), NOERROR);
        assert_eq!((types_left(&h), &h.server.zone[1]), (vec![MX, A, CNAME], &new));
        let sent = h.server.last_request().decode();
        assert_eq!(sent.authorities.last().unwrap().data.to_string(), "pc.Example.test.");
    }
}

#[test]
fn a_malformed_deletion_of_a_name_is_not_narrowed() {
    let [mut h, _] = both_modes("types = ['A']");
    for change in [
        TestRecord { ttl: 1, ..deleting_all(ANY) },
        TestRecord { class: NONE, ..deleting_all(ANY) },
        meta_record(PC, ANY, b"x"),
    ] {
        assert_eq!(update(&mut h, &[change]), FORMERR);
    }
    assert!(h.server.received.is_empty());
}

#[test]
fn a_host_changes_only_records_that_point_at_itself() {
    let replace = [deleting_all(PTR), ptr(HOST)];
    let cases: [(&[_], &[_], Option<&[_]>); _] = [
        (&[], &replace, Some(&[ptr(HOST)])),
        (&[ptr(HOST)], &replace, Some(&[ptr(HOST)])),
        (&[ptr(HOST)], &[deleting_all(ANY)], Some(&[])),
        (&[ptr(HOST), ptr(OTHER)], &[deleting(ptr(HOST))], Some(&[ptr(OTHER)])),
        (&[srv(OTHER)], &[srv(HOST)], Some(&[srv(OTHER), srv(HOST)])),
        (&[], &[ptr(OTHER)], None),
        (&[], &[srv(OTHER)], None),
        (&[ptr(OTHER)], &replace, None),
        (&[ptr(OTHER)], &[ptr(HOST)], None),
        (&[ptr(OTHER)], &[deleting(ptr(OTHER))], None),
        (&[ptr(OTHER)], &[deleting_all(ANY)], None),
        (&[ptr(HOST), ptr(OTHER)], &[deleting_all(PTR)], None),
        (&[srv(OTHER)], &[deleting_all(SRV)], None),
    ];
    for (before, changes, after) in cases {
        for mut h in both_modes("targets = ['self']") {
            h.server.zone = before.into();
            let rcode = update(&mut h, changes);
            assert_eq!(h.server.zone, after.unwrap_or(before), "{changes:?}");
            assert_eq!(rcode, if after.is_some() { NOERROR } else { REFUSED });
            assert_eq!(h.cause(), after.is_none().then_some(Cause::TargetNotGranted));
        }
    }
}

#[test]
fn an_alias_or_a_delegation_does_not_get_around_targets() {
    let [mut h, _] = both_modes("targets = ['self']");
    for rtype in [CNAME, DNAME, NS] {
        assert_eq!(update(&mut h, &[record(PC, rtype, &name(OTHER))]), REFUSED);
    }
}

#[test]
fn a_record_that_appears_after_the_look_up_is_not_taken_away() {
    for before in [vec![], vec![ptr(HOST)]] {
        for mut h in both_modes("targets = ['self']") {
            (h.server.zone, h.server.added_before_update) = (before.clone(), vec![ptr(OTHER)]);
            assert_eq!(update(&mut h, &[deleting_all(PTR), ptr(HOST)]), REFUSED);
            assert_eq!(h.server.zone, [before.clone(), vec![ptr(OTHER)]].concat());
        }
    }
}

#[test]
fn a_clients_own_prerequisite_stands_in_for_the_look_up_only_if_it_names_a_granted_target() {
    for (target, rcode, requests) in [(HOST, NOERROR, 1), (OTHER, REFUSED, 0)] {
        let [mut h, _] = both_modes("targets = ['self']");
        h.server.zone = vec![ptr(target)];
        let required = request(UPDATE).answers(&[TestRecord { ttl: 0, ..ptr(target) }]);
        assert_eq!(h.ask(&required.authority(deleting_all(PTR)), &client_key()).rcode(), rcode);
        assert_eq!(h.server.received.len(), requests);
    }
}

#[test]
fn a_copy_of_a_narrowed_update_gets_the_same_answer_and_is_not_sent() {
    for (before, rcode) in [(vec![], NOERROR), (vec![ptr(OTHER)], REFUSED)] {
        let [mut h, _] = both_modes("targets = ['self']");
        h.server.zone = before;
        let signed = h.chain(&client_key()).sign(&request(UPDATE).authority(ptr(HOST)));
        assert_eq!(h.send(&signed).rcode(), rcode);
        h.server.clear_zone();
        assert_eq!((h.send(&signed).rcode(), h.server.has("pc")), (rcode, false));
    }
}

#[test]
fn an_update_whose_look_up_goes_unanswered_may_be_sent_again() {
    let [mut h, _] = both_modes("targets = ['self']");
    let signed = h.chain(&client_key()).sign(&request(UPDATE).authority(ptr(HOST)));
    h.server.script(|_| vec![]);
    assert_eq!(h.send(&signed).rcode(), SERVFAIL);
    h.server.script(|request| vec![request.signed(request.reply(AA))]);
    assert_eq!(h.send(&signed).rcode(), NOERROR);
}

#[test]
fn an_update_of_many_names_is_narrowed_to_the_types_that_they_have() {
    let listed = "types = ['A', 'AAAA', 'CNAME', 'TXT', 'SRV', 'NS', 'PTR', 'CAA', 'TLSA', 'SSHFP', 'DS', 'LOC']";
    for filters in [listed, "except_types = ['MX']"] {
        for (mut h, transport) in both_modes(filters).into_iter().zip([Tcp, Udp]) {
            h.client.transport = transport;
            let owners: Vec<_> =
                (0..200).map(|number| format!("host-{number}.example.test")).collect();
            let aliases: Vec<_> =
                owners.iter().map(|owner| record(owner, CNAME, &name(PC))).collect();
            let deletions = owners.iter().map(|owner| meta_record(owner, ANY, b""));
            let changes: Vec<_> = deletions.chain(aliases.clone()).collect();
            h.server.zone = owners.iter().map(|owner| record(owner, A, &[0; 4])).collect();
            h.server.zone.push(record(&owners[150], MX, &[0; 3]));
            assert_eq!((update(&mut h, &changes), h.server.zone.len()), (REFUSED, 201));
            h.assert_failed(Cause::TypeNotGranted, "stay at host-150.example.test");
            h.server.zone.pop();
            assert_eq!(update(&mut h, &changes), NOERROR);
            assert_eq!(h.server.zone, aliases);
        }
    }
}

#[test]
fn a_set_that_is_too_large_for_udp_is_looked_up_over_tcp_and_the_update_still_goes_by_udp() {
    for mut h in both_modes("targets = ['self']") {
        let at_port = |port| record(PC, SRV, &[vec![0, 0, 0, 0, 0, port], name(HOST)].concat());
        h.server.zone = (0..9).map(at_port).collect();
        assert_eq!((update(&mut h, &[deleting_all(SRV)]), types_left(&h)), (NOERROR, vec![]));
        let transports: Vec<_> = h.server.received.iter().map(|seen| seen.transport).collect();
        assert_eq!(transports, [Udp, Tcp, Tcp, Udp]);
    }
}

#[test]
fn a_failure_of_the_clients_own_prerequisite_is_told_from_one_of_the_proxys() {
    for (present, rcode) in [(DHCID, YXRRSET), (TXT, REFUSED)] {
        let [mut h, _] = both_modes("types = ['CNAME', 'DHCID']");
        h.server.zone = vec![record(PC, present, b"\x01x")];
        let required = request(UPDATE).answers(&[deleting(record(PC, DHCID, b""))]);
        let packet =
            required.authority(deleting_all(ANY)).authority(record(PC, CNAME, &name(HOST)));
        assert_eq!((h.ask(&packet, &client_key()).rcode(), types_left(&h)), (rcode, vec![present]));
    }
}

#[test]
fn a_kx_record_is_moved_and_written_without_compression() {
    let [mut h, _] = both_modes("types = ['KX']");
    let exchanger = record(PC, KX, &[vec![0, 1], name(PC)].concat());
    assert_eq!(update(&mut h, &[deleting_all(ANY), exchanger.clone()]), NOERROR);
    assert_eq!(h.server.zone, [exchanger]);
}

#[test]
fn a_delegation_is_not_deleted_from_under_an_excepted_ds() {
    let [mut h, _] = both_modes("except_types = ['DS']");
    let delegation = record(PC, NS, &name(OTHER));
    assert_eq!(update(&mut h, &[delegation.clone(), record(PC, A, &[0; 4])]), NOERROR);
    for change in [deleting_all(NS), deleting(delegation)] {
        assert_eq!(update(&mut h, &[change]), REFUSED);
    }
    assert_eq!((update(&mut h, &[deleting_all(ANY)]), types_left(&h)), (NOERROR, vec![NS]));
}

#[test]
fn a_wildcard_with_a_granted_target_must_be_listed() {
    let wildcard = [record("*.example.test", PTR, &name(HOST))];
    for (names, rcode) in [("*.example.test", REFUSED), (r"\042.example.test", NOERROR)] {
        let [mut h, _] = both_modes(&format!("targets = ['self']\nnames = ['{names}']"));
        assert_eq!(update(&mut h, &wildcard), rcode);
    }
}
