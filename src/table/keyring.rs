//! The keys that come from files.

use std::sync::Arc;
use std::time::Duration;

use super::OldSecret;
use crate::key::{Key, Keys, RootCredential, Sig0Signer};
use crate::sig0::Sig0;
use crate::time::Timestamp;
use crate::wire::Name;

/// The TSIG keys and SIG(0) signers from files. A reload builds a new keyring.
#[derive(Default)]
pub struct Keyring {
    keys: Keys,
    signers: foldhash::HashMap<Name, Vec<Arc<Sig0Signer>>>,
    old_secrets: foldhash::HashMap<Name, Vec<OldSecret>>,
    /// The root credentials that are valid for as long as this keyring is.
    roots: foldhash::HashSet<RootCredential>,
    /// When the root credential of each old secret stops being valid.
    old_roots: foldhash::HashMap<RootCredential, Timestamp>,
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

    /// Adds the keytab as a root credential, so that GSS contexts and their descendants are valid.
    pub fn add_keytab(&mut self) {
        self.roots.insert(RootCredential::KEYTAB);
    }

    /// Carries state over from `old`, the keyring before a reload. A secret that has been replaced
    /// still works for `overlap`. Returns the roots that have ended.
    pub fn take_over_from(
        &mut self,
        old: &Self,
        overlap: Duration,
        now: Timestamp,
    ) -> Vec<RootCredential> {
        for before in old.keys() {
            let name = &before.name;
            let Some(key) = self.key(name) else { continue };
            let same = before.owner == key.owner && before.material == key.material;
            let old_secrets: Vec<_> = match same {
                true => {
                    old.old_secrets(name).iter().filter(|old| old.is_valid(now)).cloned().collect()
                }
                false => OldSecret::after_rotation(before, old.old_secrets(name), overlap, now),
            };
            if same && before.file == key.file {
                // The old `Key` is kept because it has the time of last use.
                self.keys.insert(before.clone());
            }
            for old in &old_secrets {
                self.old_roots.entry(old.key.owner.root).or_insert(old.until);
            }
            if !old_secrets.is_empty() {
                self.old_secrets.insert(name.clone(), old_secrets);
            }
        }
        let earlier =
            old.roots.iter().chain(old.old_roots.keys().filter(|root| !old.roots.contains(root)));
        earlier.copied().filter(|&root| self.root_expiration(root).is_none()).collect()
    }

    pub fn old_secrets(&self, name: &Name) -> &[OldSecret] {
        self.old_secrets.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn key(&self, name: &Name) -> Option<&Arc<Key>> {
        self.keys.get(name)
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = &Arc<Key>> {
        self.keys.iter()
    }

    /// The signer that `sig` names. This does not verify the signature.
    pub fn signer(&self, sig: &Sig0<'_>) -> Option<&Arc<Sig0Signer>> {
        self.signers.get(&sig.signer)?.iter().find(|signer| sig.is_by(signer))
    }

    pub fn signers(&self) -> impl Iterator<Item = &Arc<Sig0Signer>> {
        self.signers.values().flatten()
    }

    /// When `root` stops being valid, or `None` if the keyring does not have it.
    pub(super) fn root_expiration(&self, root: RootCredential) -> Option<Timestamp> {
        let lasting = self.roots.contains(&root).then_some(Timestamp::NEVER);
        lasting.or_else(|| self.old_roots.get(&root).copied())
    }
}
