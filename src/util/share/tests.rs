use std::net::SocketAddr;

use proptest::prelude::*;

use super::*;
use crate::testing::seeded;
use crate::util::time::Timestamp;

fn client(host: u32, port: u16) -> SocketAddr {
    (host.to_be_bytes(), port).into()
}

/// How many of 800 slots the parties get, when each takes all that it can in turn.
fn fill(shares: &mut Shares, parties: impl Iterator<Item = Party>) -> usize {
    let take_all = |party| (0..).take_while(|_| shares.try_take(party, 1, 800).is_ok()).count();
    parties.map(take_all).sum()
}

#[test]
fn each_kind_of_party_gets_its_stated_share() {
    let alone = |parties: &mut dyn Iterator<Item = Party>| fill(&mut Shares::default(), parties);
    let key = Party::verified("key");
    let hosts = || (0..2000).map(|host| client(host, 1));
    let ports = || (0..2000).map(|port| client(1, port));

    assert_eq!(alone(&mut hosts().map(|host| key.at(host.ip()))), 600);
    assert_eq!(alone(&mut ports().map(|client| key.on_connection(client))), 400);
    assert_eq!(alone(&mut ports().take(1).map(|client| key.on_connection(client))), 200);
    assert_eq!(
        alone(&mut hosts().map(Party::unverified_udp).chain(hosts().map(Party::unverified_tcp))),
        600
    );
    assert_eq!(alone(&mut hosts().map(Party::unverified_udp)), 400);
    assert_eq!(alone(&mut ports().map(Party::unverified_tcp)), 200);
    assert_eq!(alone(&mut ports().take(1).map(Party::unverified_tcp)), 100);
}

#[test]
fn an_ipv6_host_is_its_64_and_a_mapped_address_is_the_ipv4_one() {
    let at = |address: &str| Party::verified("key").at(address.parse().unwrap());
    assert_eq!(at("2001:db8::1"), at("2001:db8::ffff:2"));
    assert_ne!(at("2001:db8::1"), at("2001:db8:0:1::1"));
    assert_eq!(at("::ffff:192.0.2.1"), at("192.0.2.1"));
}

#[test]
fn a_full_table_evicts_from_the_greedy_then_the_unverified_and_spares_a_lone_newcomer() {
    let key = |name: u32| Party::verified(name).at(client(name, 0).ip());
    let stranger = |host| Party::unverified_tcp(client(host, 1));
    let parties = [key(0); 60].into_iter().chain((0..30).map(stranger)).chain((1..11).map(key));
    let shares = Shares::from_iter(parties);
    let ranks = [key(1), stranger(1), key(0)].map(|party| shares.eviction_rank(party, 100));
    assert!(ranks.is_sorted_by(|a, b| a < b), "{ranks:?}");

    let shares = Shares::from_iter((0..99).map(key).chain([stranger(0)]));
    assert_eq!(shares.eviction_rank(stranger(0), 100), EvictionRank::WithinShare);
}

#[test]
fn a_penalty_stops_its_address_for_one_second_and_no_other() {
    let rate = SharedRate::default();
    let now = Timestamp(1000);
    let [slow, other] = [1, 2].map(|host| Party::unverified_tcp(client(host, 1)));
    rate.add_penalty(slow, 1_000_000, 800, now);
    assert!(rate.is_over_share(slow, 800, now) && !rate.try_take(slow, 800, now));
    assert!(!rate.is_over_share(other, 800, now) && rate.try_take(other, 800, now));
    assert!(rate.try_take(slow, 800, Timestamp(1001)));
}

#[test]
fn a_busy_party_pushes_only_its_own_items_out_of_a_queue() {
    let mut queue = FairQueue::new(8);
    queue.push(Party::verified("quiet"), 0);
    (1..100).for_each(|item| _ = queue.push(Party::verified("busy"), item));
    assert_eq!(queue.iter().copied().collect::<Vec<_>>(), [0, 94, 95, 96, 97, 98, 99]);
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn strangers_and_one_key_together_leave_room_for_another_key(
        capacity in 16..500_usize,
        steps in prop::collection::vec((0..4_u8, 0..40_u32, 0..40_u16), 0..2000),
    ) {
        let mut shares = Shares::default();
let mut taken = Vec::new();
        for (kind, host, port) in steps {
            let party = match kind {
                0 => Party::unverified_udp(client(host, port)),
                1 => Party::unverified_tcp(client(host, port)),
                _ => Party::verified("greedy").on_connection(client(host, port)),
            };
            if port % 10 == 0 && !taken.is_empty() {
                shares.release(taken.swap_remove(host as usize % taken.len()), 1);
            } else if shares.try_take(party, 1, capacity).is_ok() {
                taken.push(party);
            }
            prop_assert_eq!(shares.check(Party::verified("bystander"), 1, capacity), Ok(()));
        }
        taken.into_iter().for_each(|party| shares.release(party, 1));
        prop_assert!(shares.held.is_empty() && shares.total == 0);
    }
}

#[test]
fn a_credential_gains_no_room_from_many_subjects() {
    let mut shares = Shares::default();
    let sender = Party::verified("key");
    let mut fill =
        |zone| (0..).take_while(|_| shares.try_take(sender.about(zone), 1, 80).is_ok()).count();
    assert_eq!(fill(0), 40);
    assert_eq!((1..100).map(fill).sum::<usize>(), 20);
}
