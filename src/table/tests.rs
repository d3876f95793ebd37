//! Tests of how keys in the table expire, are revoked and are evicted.

use std::net::Ipv4Addr;

use super::*;
use crate::key::{Algorithm, Key, KeyMaterial, Secret};
use crate::testing::name;
use crate::wire::Mode;

const NOW: Timestamp = Timestamp(1000);
const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::LOCALHOST);

fn root(identity: &str, secret: u8) -> Arc<Key> {
    Arc::new(Key::new(&name(identity), Algorithm::DEFAULT, Secret::new(&[secret; 32])))
}

fn keyring(roots: &[&Arc<Key>]) -> Keyring {
    Keyring::new(roots.iter().map(|&key| (key.name.clone(), key.clone())).collect(), Vec::new())
}

fn table(per_identity: usize, store_kind: StoreKind) -> KeyTable {
    KeyTable::new(TableLimits { contexts: 1, negotiated: 9, per_identity, api_keys: 9 }, store_kind)
}

fn child(parent: &Key, label: &str) -> TableChange {
    let key = Key::with_owner(
        parent.owner.derive_owner(),
        &name(label),
        KeyMaterial::hmac(Algorithm::DEFAULT, Secret::random(32)),
    );
    let agreement = Agreement {
        gateway: None,
        lineage: Lineage::default(),
        mode: Mode::ECDH,
        remote: CLIENT,
        request: [0; 20],
        data: [].into(),
        server_key: [].into(),
    };
    TableChange::Insert(KeyEntry::new(
        key,
        [NOW, Timestamp(2000)],
        KeyOrigin::Negotiated(agreement),
    ))
}

#[test]
fn a_key_lasts_until_it_expires_or_its_root_gets_another_secret() {
    let (parent, table) = (root("a", 1), table(9, StoreKind::None));
    let (before, after) = (keyring(&[&parent]), keyring(&[&root("a", 2)]));
    table.edit(&before, NOW).apply(&child(&parent, "k"));
    let find_error = |keyring, time| table.find(&name("K"), keyring, Timestamp(time)).err();
    assert_eq!(find_error(&before, 2000), None);
    assert_eq!(find_error(&before, 2001), Some(Some(RemovalReason::Expired)));
    assert_eq!(find_error(&after, 1000), Some(Some(RemovalReason::Revoked)));
    table.edit(&after, NOW).end_roots([]);
    table.sweep(&after, NOW);
    assert_eq!(
        find_error(&before, 1000),
        Some(Some(RemovalReason::Revoked)),
        "the old secret's return revives nothing"
    );
    assert_eq!(table.entries().len(), 0);
}

#[test]
fn endless_negotiation_leaves_the_table_and_its_history_bounded() {
    let (parent, table) = (root("a", 1), table(2, StoreKind::None));
    let quiet = root("quiet", 2);
    let keyring = keyring(&[&parent, &quiet]);
    for label in ["q1", "q2", "q3"] {
        table.edit(&keyring, NOW).apply(&child(&quiet, label));
    }
    for index in 0..10_100 {
        table.edit(&keyring, NOW).apply(&child(&parent, &format!("k{index}")));
    }
    table.sweep(&keyring, NOW);
    assert_eq!(table.entries().len(), 4);
    assert_eq!(table.find(&name("q1"), &keyring, NOW).err(), Some(Some(RemovalReason::Evicted)));
    assert_eq!(table.find(&name("k2597"), &keyring, NOW).err(), Some(None));
    assert_eq!(table.find(&name("k2598"), &keyring, NOW).err(), Some(Some(RemovalReason::Evicted)));
    let unannounced =
        std::iter::from_fn(|| table.take_unannounced(&parent.owner.identity, CLIENT, NOW));
    assert_eq!(unannounced.count(), 7500);
}

#[test]
fn a_name_that_is_in_use_again_is_not_announced_as_deleted() {
    let (parent, table) = (root("a", 1), table(1, StoreKind::None));
    for label in ["k", "other", "k"] {
        table.edit(&keyring(&[&parent]), NOW).apply(&child(&parent, label));
    }
    let unannounced =
        std::iter::from_fn(|| table.take_unannounced(&parent.owner.identity, CLIENT, NOW));
    assert_eq!(
        unannounced.map(|removed| removed.name.clone()).collect::<Vec<_>>(),
        [name("other")]
    );
}

#[test]
fn a_replica_keeps_a_key_whose_root_it_has_yet_to_load_but_not_one_whose_root_it_saw_end() {
    let (parent, table) = (root("a", 1), table(9, StoreKind::Shared));
    let (with, without) = (keyring(&[&parent]), keyring(&[]));
    table.edit(&without, NOW).apply(&child(&parent, "k"));
    for (ended, survives) in [(None, true), (Some(parent.owner.root), false)] {
        table.edit(&without, NOW).end_roots(ended);
        table.sweep(&without, NOW);
        assert!(table.find(&name("k"), &without, NOW).is_err());
        assert_eq!(table.find(&name("k"), &with, NOW).is_ok(), survives);
    }
}
