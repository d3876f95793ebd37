//! Tests of how keys in the table expire, are revoked and are evicted.

use std::net::Ipv4Addr;
use std::time::Duration;

use strum::VariantArray;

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

/// Returns an empty table, a keyring with one key, and that key.
fn table_with_root(per_identity: usize, store_kind: StoreKind) -> (KeyTable, Keyring, Arc<Key>) {
    let parent = root("a", 1);
    (table(per_identity, store_kind), keyring(&[&parent]), parent)
}

fn agreement(mode: Mode) -> Agreement {
    Agreement {
        old_secrets: Vec::new(),
        gateway: None,
        lineage: Lineage::default(),
        made_at: NOW,
        mode,
        remote: CLIENT,
        request: [1; 20],
        data: [].into(),
        server_key: [].into(),
    }
}

fn negotiated(owner: KeyOwner, label: &str, agreement: Agreement) -> Arc<KeyEntry> {
    let material = match agreement.mode {
        Mode::GSS => KeyMaterial::Gss(Default::default()),
        _ => KeyMaterial::hmac(Algorithm::DEFAULT, Secret::new(&[1; 32])),
    };
    let key = Key::with_owner(owner, &name(label), material);
    KeyEntry::new(key, [NOW, Timestamp(2000)], KeyOrigin::Negotiated(agreement))
}

fn child(parent: &Key, label: &str) -> TableChange {
    TableChange::Insert(negotiated(parent.owner.derive_owner(), label, agreement(Mode::ECDH)))
}

#[test]
fn a_key_lasts_until_it_expires_or_its_root_gets_another_secret() {
    let (table, before, parent) = table_with_root(9, StoreKind::None);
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
    let (table, with, parent) = table_with_root(9, StoreKind::Shared);
    let without = Keyring::default();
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
    let agreement = Agreement { made_at: Timestamp(made_at), ..agreement(Mode::RESOLVER_ASSIGNED) };
    negotiated(parent.owner.derive_owner(), label, agreement)
}

#[test]
fn of_two_keys_from_one_query_the_later_stays_and_is_written_once() {
    let (table, keyring, parent) = table_with_root(9, StoreKind::Shared);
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
    let (table, keyring, parent) = table_with_root(9, StoreKind::Shared);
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
    let (table, keyring, parent) = table_with_root(1, StoreKind::Embedded);
    let mut editor = table.edit(&keyring, NOW);
    editor.apply(&child(&parent, "in-use"));
    let restore = TableChange::Restore(assigned(&parent, "old", 1));
    assert!(matches!(editor.check_and_apply(&restore), Err(Conflict::Full)));
}

#[test]
fn a_key_that_waits_for_its_root_can_be_revoked() {
    let (table, with, parent) = table_with_root(9, StoreKind::Shared);
    let without = Keyring::default();
    table.edit(&without, NOW).apply(&child(&parent, "k"));
    for revocation in table.revocations_for_earlier_keys(&name("k"), |_| true, &without, NOW) {
        table.edit(&without, NOW).apply(&TableChange::Revoke(revocation));
    }
    assert_eq!(table.find(&name("k"), &with, NOW).err(), Some(Some(RemovalReason::Revoked)));
}

/// Removes `entry` for each reason in turn, and checks that its name still leads to `holder`.
fn assert_held_after_removal(entry: &Arc<KeyEntry>, keyring: &Keyring, holder: &Identity) {
    let name = &entry.key.name;
    for &reason in RemovalReason::VARIANTS {
        let table = table(9, StoreKind::Shared);
        table.edit(keyring, NOW).apply(&TableChange::Insert(entry.clone()));
        assert!(table.find(name, keyring, NOW).is_ok());
        table.edit(keyring, NOW).apply(&TableChange::Remove(entry.clone(), reason));
        assert_eq!(table.find(name, keyring, NOW).err(), Some(Some(reason)));
        let ownership = table.ownership(name).unwrap();
        assert_eq!((&ownership.holder, ownership.since), (holder, NOW), "{reason:?}");
    }
    // A replica that never had the key knows only its revocation.
    let replica = table(9, StoreKind::Shared);
    let revocation = Revocation::new(entry, RemovalReason::Revoked, NOW).unwrap();
    replica.edit(keyring, NOW).merge_stored_revocation(revocation);
    assert_eq!(&replica.ownership(name).unwrap().holder, holder);
}

const PRINCIPAL: &[u8] = b"team-b-pc$@EXAMPLE.TEST";

fn with_keytab(mut keyring: Keyring) -> Keyring {
    keyring.add_root(crate::key::RootCredential::KEYTAB);
    keyring
}

#[test]
fn a_removed_context_and_a_key_negotiated_with_it_belong_to_the_principal() {
    let keyring = with_keytab(keyring(&[]));
    let owner = KeyOwner::principal(PRINCIPAL, Timestamp(2000));
    for mode in [Mode::GSS, Mode::ECDH] {
        let entry = negotiated(owner.clone(), "team-a-x", agreement(mode));
        assert_eq!(entry.is_context(), mode == Mode::GSS);
        assert_held_after_removal(&entry, &keyring, &Identity::principal(PRINCIPAL));
    }
}

#[test]
fn a_removed_delegated_key_belongs_to_the_gateway_and_not_to_the_host() {
    let gateway = root("team-b-gateway", 1);
    let identity = Identity::named(&name("team-a-host"));
    let owner = KeyOwner { identity, until: Timestamp(2000), ..gateway.owner.derive_owner() };
    assert!(owner.is_delegated());
    let holder = &gateway.owner.identity;
    let agreement = Agreement { gateway: Some(holder.clone()), ..agreement(Mode::ECDH) };
    let entry = negotiated(owner, "team-a-x", agreement);
    assert_held_after_removal(&entry, &keyring(&[&gateway]), holder);
}

#[test]
fn a_name_that_contexts_and_keys_have_had_belongs_to_the_last_maker() {
    let parent = root("team-a", 1);
    let keyring = with_keytab(keyring(&[&parent]));
    let table = table(9, StoreKind::None);
    let principal = KeyOwner::principal(PRINCIPAL, Timestamp(2000));
    let makers = [(parent.owner.derive_owner(), Mode::ECDH), (principal, Mode::GSS)];
    for (owner, mode) in makers.iter().cycle().take(4) {
        let entry = negotiated(owner.clone(), "team-a-x", agreement(*mode));
        table.edit(&keyring, NOW).apply(&TableChange::Insert(entry.clone()));
        table.edit(&keyring, NOW).apply(&TableChange::Remove(entry, RemovalReason::Deleted));
        assert_eq!(table.ownership(&name("team-a-x")).unwrap().holder, owner.identity);
    }
}

fn api_key(name: &Name, expiration: Timestamp) -> Arc<KeyEntry> {
    let material = KeyMaterial::hmac(Algorithm::DEFAULT, Secret::new(&[1; 32]));
    let key = Key::with_owner(KeyOwner::for_api_key(name), name, material);
    let origin = KeyOrigin::Api { rights: ApiKeyRights::default(), old_secrets: Vec::new() };
    KeyEntry::new(key, [NOW, expiration], origin)
}

#[test]
fn the_end_of_an_overlap_does_not_fail_a_change_that_is_under_way() {
    let table = table(9, StoreKind::None);
    let keyring = keyring(&[]);
    let api = name("api");
    let overlap = Duration::from_secs(2);
    let read = api_key(&api, Timestamp::NEVER).rotate(overlap, NOW).unwrap();
    table.edit(&keyring, NOW).apply(&TableChange::Insert(read.clone()));
    let rotation =
        || TableChange::Replace(read.clone(), read.rotate(overlap, NOW + overlap).unwrap());

    let later = Timestamp(1003);
    let old_secrets = || table.get(&api).unwrap().old_secrets().len();
    table.sweep(&keyring, later);
    assert_eq!(old_secrets(), 0);
    assert!(table.edit(&keyring, later).check_and_apply(&rotation()).is_ok());
    table.sweep(&keyring, later);
    assert_eq!(old_secrets(), 1, "the ended secret goes again");
    assert!(matches!(
        table.edit(&keyring, later).check_and_apply(&rotation()),
        Err(Conflict::Missing)
    ));
}

#[test]
fn the_end_of_an_overlap_does_not_make_an_import_skip_a_later_version() {
    let table = table(9, StoreKind::None);
    let keyring = keyring(&[]);
    let api = name("api");
    let ours = api_key(&api, Timestamp::NEVER).rotate(Duration::from_secs(2), NOW).unwrap();
    table.edit(&keyring, NOW).apply(&TableChange::Insert(ours.clone()));
    let from_backup = ours.edit([].into(), Timestamp(5000)).unwrap();
    let import = TableChange::Restore(table.merged(&from_backup));

    let later = Timestamp(1003);
    table.sweep(&keyring, later);
    assert!(table.edit(&keyring, later).check_and_apply(&import).is_ok());
    assert_eq!(table.get(&api).unwrap().expiration, Timestamp(5000));
    let again = table.edit(&keyring, later).check_and_apply(&import);
    assert!(matches!(again, Err(Conflict::Taken(_))));
}

#[test]
fn a_key_that_is_extended_during_a_sweep_lasts_until_its_new_end() {
    let table = table(9, StoreKind::None);
    let keyring = keyring(&[]);
    let api = name("api");
    let read = api_key(&api, NOW);
    table.edit(&keyring, NOW).apply(&TableChange::Insert(read.clone()));
    let extended = read.edit([].into(), Timestamp(5000)).unwrap();

    let later = Timestamp(1001);
    let ended = table.edit(&keyring, later).begin_sweep().unwrap();
    let listed = table.entries();
    table.edit(&keyring, later).apply(&TableChange::Replace(read, extended));
    table.edit(&keyring, later).sweep(&listed, &ended);
    assert!(table.find(&api, &keyring, later).is_ok());
    table.sweep(&keyring, Timestamp(5001));
    assert!(table.get(&api).is_none());
}

#[test]
fn a_sweep_spares_a_key_that_is_newer_than_its_keyring() {
    let (table, before, parent) = table_with_root(9, StoreKind::None);
    let added = root("b", 2);
    let after = keyring(&[&parent, &added]);
    table.edit(&before, NOW).apply(&child(&parent, "k"));
    let listed = table.entries();
    table.edit(&after, NOW).apply(&child(&added, "k"));
    table.edit(&before, NOW).sweep(&listed, &Default::default());
    assert!(table.find(&name("k"), &after, NOW).is_ok());
}
