//! Every rewrite of an update, held against what the update would do to a zone without the proxy.

use std::collections::BTreeSet;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::in_place::in_place;
use super::*;
use crate::testing;
use crate::testing::harness::server::apply;

const HOST: &str = "client.example.test";
const NAMES: [&str; 2] = ["a.example.test", "b.example.test"];
const TYPES: [u16; 8] = [A, TXT, CNAME, CNAME, NS, DS, PTR, PRIVATE];

/// The filters of a grant, with the types that they cover.
const GRANTS: [(&str, &[u16]); 9] = [
    ("types = ['A', 'CNAME']", &[A, CNAME]),
    ("types = ['A', 'TXT']", &[A, TXT]),
    ("types = ['NS', 'A']", &[NS, A]),
    ("types = ['NS', 'DS', 'CNAME']", &[NS, DS, CNAME]),
    ("except_types = ['TXT']", &[A, CNAME, NS, DS, PTR, PRIVATE]),
    ("except_types = ['CNAME']", &[A, TXT, NS, DS, PTR, PRIVATE]),
    ("except_types = ['TYPE65280']", &[A, TXT, CNAME, NS, DS, PTR]),
    ("targets = ['self']", &[A, TXT, DS, PTR, PRIVATE]),
    ("targets = ['self']\ntypes = ['PTR', 'CNAME']", &[PTR, CNAME]),
];

/// One of two records of a type. The first PTR points at the client.
fn data(owner: &str, rtype: u16, is_first: bool) -> TestRecord {
    match rtype {
        CNAME | NS | PTR => record(owner, rtype, &name(if is_first { HOST } else { "other.test" })),
        _ => record(owner, rtype, &[3, 0, 0, is_first.into()]),
    }
}

fn zone() -> impl Strategy<Value = Vec<TestRecord>> {
    let owners = select(&[NAMES[0], NAMES[0], NAMES[1], "*.example.test"][..]);
    let records = (owners, select(&TYPES[..]), any::<bool>());
    (vec(records, 0..6), any::<bool>()).prop_map(|(records, is_signed)| {
        let delegation = [NS, DS].map(|rtype| data(NAMES[1], rtype, true));
        let mut records: Vec<_> = records.into_iter().map(|(a, b, c)| data(a, b, c)).collect();
        if is_signed {
            records.extend(delegation);
        }
        let mut zone = Vec::new();
        apply(&mut zone, &records);
        zone
    })
}

/// Changes to the types in `granted`, and deletions of whole names.
fn changes(granted: &'static [u16]) -> impl Strategy<Value = Vec<TestRecord>> {
    let change = (0..6, select(&NAMES[..]), select(granted), any::<bool>());
    let change = change.prop_map(|(kind, owner, rtype, is_first)| {
        let record = data(owner, rtype, is_first || rtype == PTR);
        match kind {
            0 | 1 => meta_record(owner, ANY, b""),
            2 => meta_record(owner, rtype, b""),
            3 => TestRecord { class: NONE, ttl: 0, ..record },
            _ => record,
        }
    });
    vec(change, 1..5)
}

type Content = BTreeSet<(Vec<u8>, u16, Vec<u8>)>;

/// The records that the client may change, and the others.
fn split(zone: &[TestRecord], granted: &[u16], has_targets: bool) -> (Content, Content) {
    let all = zone.iter().map(|record| (record.owner.clone(), record.rtype, record.data.clone()));
    all.partition(|(_, rtype, data)| {
        granted.contains(rtype) && !(has_targets && *rtype == PTR && *data != name(HOST))
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1500, ..testing::seeded() })]

    #[test]
    fn a_narrowed_update_does_its_granted_part_exactly_or_nothing(
        ((filters, granted), changes) in
            select(&GRANTS[..]).prop_flat_map(|grant| (Just(grant), changes(grant.1))),
        before in zone(),
        is_in_place in any::<bool>(),
        transport in select(&[Udp, Tcp][..]),
    ) {
        let grant = format!("[[grant]]\nidentity = '{HOST}'\nallow = ['update']\n{filters}\n");
        let mut h = if is_in_place { in_place(&grant) } else { Harness::new(&format!("{RESIGN}{grant}")) };
        (h.client.transport, h.server.zone) = (transport, before.clone());
        let update = changes.iter().cloned().fold(request(UPDATE), Packet::authority);
        let rcode = h.ask(&update, &client_key()).rcode();

        let mut alone = before.clone();
        apply(&mut alone, &changes);
        let split = |zone| split(zone, granted, filters.contains("targets"));
        let (_, foreign) = split(&before);
let (wanted, foreign_left) = split(&alone);
        if rcode == NOERROR {
            // A DS that the update adds is not discarded where its delegation stays.
            let mut after = split(&h.server.zone);
            let is_added = |ds: &(_, _, _)| changes.iter().any(|it| (&it.owner, it.rtype, &it.data) == (&ds.0, DS, &ds.2));
            after.0.retain(|it| wanted.contains(it) || it.1 != DS || !is_added(it));
            prop_assert_eq!(after, (wanted, foreign));
        } else {
            prop_assert_eq!((rcode, &h.server.zone), (REFUSED, &before));
            // No PTR may be added beside another host's, though that would take nothing away.
            let meets_foreign_ptr = h.cause() == Some(Cause::TargetNotGranted)
                && changes.iter().any(|it| foreign.contains(&(it.owner.clone(), PTR, name("other.test"))));
            prop_assert!(foreign_left != foreign || meets_foreign_ptr, "refused for no reason");
        }
    }
}
