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
    Keyring::new(roots.iter().map(|&key| key.clone()).collect(), Vec::new())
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
        made_at: NOW,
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
    let parent = root("a", 1);
    let table = table(9, StoreKind::None);
    let before = keyring(&[&parent]);
    let after = keyring(&[&root("a", 2)]);
    table.edit(&before, NOW).apply(&child(&parent, "k"));
    let find_error = |keyring, time| table.find(&name("K"), keyring, Timestamp(time)).err();
    assert_eq!(find_error(&before, 2000), None);
    assert_eq!(find_error(&before, 2001), Some(Some(RemovalReason::Expired)));
    assert_eq!(find_error(&after, 1000), Some(Some(RemovalReason::Revoked)));
    table.edit(&after, NOW).invalidate_roots([]);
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
    let parent = root("a", 1);
    let table = table(2, StoreKind::None);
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
    let parent = root("a", 1);
    let table = table(1, StoreKind::None);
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
    let parent = root("a", 1);
    let table = table(9, StoreKind::Shared);
    let with = keyring(&[&parent]);
    let without = keyring(&[]);
    table.edit(&without, NOW).apply(&child(&parent, "k"));
    for (ended, survives) in [(None, true), (Some(parent.owner.root), false)] {
        table.edit(&without, NOW).invalidate_roots(ended);
        table.sweep(&without, NOW);
        assert!(table.find(&name("k"), &without, NOW).is_err());
        assert_eq!(table.find(&name("k"), &with, NOW).is_ok(), survives);
    }
}

#[test]
fn a_key_that_waits_for_its_root_keeps_its_name_from_other_identities() {
    let parent = root("a", 1);
    let table = table(9, StoreKind::Shared);
    let stranger = root("b", 1);
    let successor = root("a", 2);
    let keyring = keyring(&[&stranger, &successor]);
    table.edit(&keyring, NOW).apply(&child(&parent, "k"));
    let check = |change, now| table.edit(&keyring, now).check(&change, &StoreWrites::default());
    assert!(matches!(check(child(&stranger, "k"), NOW), Err(Conflict::Taken(_))));
    assert!(check(child(&stranger, "k"), Timestamp(2001)).is_ok());
    assert!(check(child(&successor, "k"), NOW).is_ok());
}

/// A key that the query with the digest of ones has set, with the secret in that query.
fn assigned(parent: &Key, label: &str, made_at: u64) -> Arc<KeyEntry> {
    let material = KeyMaterial::hmac(Algorithm::DEFAULT, Secret::new(&[1; 32]));
    let key = Key::with_owner(parent.owner.derive_owner(), &name(label), material);
    let agreement = Agreement {
        gateway: None,
        lineage: Lineage::default(),
        made_at: Timestamp(made_at),
        mode: Mode::RESOLVER_ASSIGNED,
        remote: CLIENT,
        request: [1; 20],
        data: [].into(),
        server_key: [].into(),
    };
    KeyEntry::new(key, [NOW, Timestamp(2000)], KeyOrigin::Negotiated(agreement))
}

#[test]
fn of_two_keys_from_one_query_the_later_stays_and_is_written_once() {
    let parent = root("a", 1);
    let table = table(9, StoreKind::Shared);
    let keyring = keyring(&[&parent]);
    let [earlier, later] = [1, 2].map(|time| assigned(&parent, "k", time));
    let mut editor = table.edit(&keyring, NOW);
    for entry in [&later, &earlier, &later] {
        editor.merge_stored(entry);
        assert!(table.get(&name("k")).unwrap().is_same(&later));
    }
    let mut writes = StoreWrites::default();
    editor.add_unsaved(&mut writes, 9);
    assert_eq!((writes.keys.len(), writes.revocations[0].key_id), (0, earlier.version.id));
}

#[test]
fn revoking_a_key_ends_any_other_that_its_query_has_set() {
    let parent = root("a", 1);
    let table = table(9, StoreKind::Shared);
    let keyring = keyring(&[&parent]);
    let [revoked, twin] = [1, 2].map(|time| assigned(&parent, "k", time));
    let mut editor = table.edit(&keyring, NOW);
    editor.merge_stored(&twin);
    editor.merge_stored_revocation(Revocation::new(&revoked, RemovalReason::Revoked, NOW).unwrap());
    assert!(table.get(&name("k")).is_none());
    let again = TableChange::Insert(assigned(&parent, "k", 3));
    assert!(matches!(editor.check_and_apply(&again), Err(Conflict::Revoked)));
}

#[test]
fn a_key_from_a_backup_evicts_none() {
    let parent = root("a", 1);
    let table = table(1, StoreKind::Embedded);
    let keyring = keyring(&[&parent]);
    let mut editor = table.edit(&keyring, NOW);
    editor.apply(&child(&parent, "in-use"));
    let restore = TableChange::Restore(assigned(&parent, "old", 1));
    assert!(matches!(editor.check_and_apply(&restore), Err(Conflict::Full)));
}

#[test]
fn a_key_that_waits_for_its_root_can_be_revoked() {
    let parent = root("a", 1);
    let table = table(9, StoreKind::Shared);
    let with = keyring(&[&parent]);
    let without = keyring(&[]);
    table.edit(&without, NOW).apply(&child(&parent, "k"));
    for revocation in table.revocations_for_earlier_keys(&name("k"), |_| true, &without, NOW) {
        table.edit(&without, NOW).apply(&TableChange::Revoke(revocation));
    }
    assert_eq!(table.find(&name("k"), &with, NOW).err(), Some(Some(RemovalReason::Revoked)));
}
