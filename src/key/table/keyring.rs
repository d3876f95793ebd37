//! The keys that come from files.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::OldSecret;
use crate::key::sig0::Sig0;
use crate::key::{Key, KeyOwner, Keys, RootCredential, Sig0Signer};
use crate::util::time::Timestamp;
use crate::wire::Name;

/// The TSIG keys and SIG(0) signers from files. A reload builds a new keyring.
#[derive(Default)]
pub struct Keyring {
    keys: Keys,
    signers: foldhash::HashMap<Name, Vec<Arc<Sig0Signer>>>,
    /// The server's hmac-md5 keys while that algorithm is off. They verify no client, and only sign for the
    /// keys that replace them.
    signing_keys: Keys,
    /// The root credentials that are valid for as long as this keyring is.
    roots: foldhash::HashSet<RootCredential>,
    /// The old secrets from the reloads of this process.
    replaced: OldSecrets,
    /// The old secrets of other keys, which the store has kept from before this process started.
    restored: OnceLock<OldSecrets>,
}

#[derive(Default)]
struct OldSecrets {
    by_name: foldhash::HashMap<Name, Vec<OldSecret>>,
    /// When the root credential of each old secret stops being valid.
    roots: foldhash::HashMap<RootCredential, Timestamp>,
}

impl OldSecrets {
    fn add(&mut self, name: &Name, old_secrets: Vec<OldSecret>) {
        for old in &old_secrets {
            self.roots.entry(old.key.owner.root).or_insert(old.until);
        }
        if !old_secrets.is_empty() {
            self.by_name.insert(name.clone(), old_secrets);
        }
    }
}

impl Keyring {
    pub fn new(keys: Keys, signers: Vec<Arc<Sig0Signer>>) -> Self {
        let owners =
            keys.iter().map(|key| &key.owner).chain(signers.iter().map(|signer| &signer.owner));
        let roots = owners.map(|owner| owner.root).collect();
        let mut keyring = Self { keys, roots, ..Self::default() };
        for signer in signers {
            keyring.signers.entry(signer.name.clone()).or_default().push(signer);
        }
        keyring
    }

    pub fn with_signing_keys(self, signing_keys: Keys) -> Self {
        Self { signing_keys, ..self }
    }

    /// Adds the root credential of the keytab or of an issuer, so that the keys which descend from it are valid.
    pub fn add_root(&mut self, root: RootCredential) {
        self.roots.insert(root);
    }

    /// Carries state over from `old`, the keyring before a reload. A secret that has been replaced
    /// still works for `overlap`. Returns the roots that have ended.
    pub fn carry_over_from(
        &mut self,
        old: &Self,
        overlap: Duration,
        now: Timestamp,
    ) -> Vec<RootCredential> {
        for before in old.keys() {
            let name = &before.name;
            let Some(key) = self.key(name) else { continue };
            let same = before.owner == key.owner && before.material == key.material;
            let old_secrets: Vec<_> = if same {
                old.old_secrets(name).iter().filter(|old| old.is_valid(now)).cloned().collect()
            } else {
                OldSecret::after_rotation(before, old.old_secrets(name), overlap, now)
            };
            if same && before.file == key.file {
                // The old `Key` is kept because it has the time of last use.
                self.keys.insert(before.clone());
            }
            self.replaced.add(name, old_secrets);
        }
        for before in old.signers() {
            let same = self.signers.get_mut(&before.name).into_iter().flatten();
            same.filter(|signer| signer.owner == before.owner)
                .for_each(|signer| *signer = before.clone());
        }
        let old_roots = old.all_old_secrets().flat_map(|all| all.roots.keys());
        let earlier = old.roots.iter().chain(old_roots.filter(|root| !old.roots.contains(root)));
        earlier.copied().filter(|&root| self.root_expiration(root).is_none()).collect()
    }

    /// Takes stored old secrets for the keys that have none, each for no longer than `overlap`. A
    /// keyring does so once, and the next reload hands them on.
    pub fn restore_old_secrets<'a>(
        &self,
        stored: impl Iterator<Item = (&'a Name, &'a [OldSecret])>,
        overlap: Duration,
        now: Timestamp,
    ) {
        let mut restored = OldSecrets::default();
        for (name, old_secrets) in stored.filter(|(name, _)| self.old_secrets(name).is_empty()) {
            let valid = old_secrets.iter().filter(|old| old.is_valid(now) && !overlap.is_zero());
            restored.add(name, valid.map(|old| old.ending_by(now + overlap)).collect());
        }
        if !restored.by_name.is_empty() {
            let _ = self.restored.set(restored);
        }
    }

    pub fn old_secrets(&self, name: &Name) -> &[OldSecret] {
        self.all_old_secrets().find_map(|all| all.by_name.get(name)).map_or(&[], Vec::as_slice)
    }

    /// The names of the keys that have old secrets.
    pub fn rotated_names(&self) -> impl Iterator<Item = &Name> {
        self.all_old_secrets().flat_map(|all| all.by_name.keys())
    }

    fn all_old_secrets(&self) -> impl Iterator<Item = &OldSecrets> {
        [&self.replaced].into_iter().chain(self.restored.get())
    }

    pub fn key(&self, name: &Name) -> Option<&Arc<Key>> {
        self.keys.get(name)
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = &Arc<Key>> + Clone {
        self.keys.iter()
    }

    pub fn signing_key(&self, name: &Name) -> Option<&Arc<Key>> {
        self.signing_keys.get(name)
    }

    pub fn signing_keys(&self) -> impl Iterator<Item = &Arc<Key>> + Clone {
        self.signing_keys.iter()
    }

    /// The signer that `sig` names. This does not verify the signature.
    pub fn signer(&self, sig: &Sig0<'_>) -> Option<&Arc<Sig0Signer>> {
        self.signers_of(&sig.signer).iter().find(|signer| sig.is_by(signer))
    }

    /// The public keys of the signer `name`.
    pub fn signers_of(&self, name: &Name) -> &[Arc<Sig0Signer>] {
        self.signers.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn signers(&self) -> impl Iterator<Item = &Arc<Sig0Signer>> {
        self.signers.values().flatten()
    }

    /// The name and the owner of every key and signer.
    pub fn owners(&self) -> impl Iterator<Item = (&Name, &KeyOwner)> {
        let keys = self.keys().chain(self.signing_keys()).map(|key| (&key.name, &key.owner));
        keys.chain(self.signers().map(|signer| (&signer.name, &signer.owner)))
    }

    /// Whether any key or signer has this name.
    pub fn has_name(&self, name: &Name) -> bool {
        self.key(name).or(self.signing_key(name)).is_some() || self.signers.contains_key(name)
    }

    /// When `root` stops being valid, or `None` if the keyring does not have it.
    pub(super) fn root_expiration(&self, root: RootCredential) -> Option<Timestamp> {
        let lasting = self.roots.contains(&root).then_some(Timestamp::NEVER);
        lasting.or_else(|| self.all_old_secrets().find_map(|all| all.roots.get(&root)).copied())
    }
}
