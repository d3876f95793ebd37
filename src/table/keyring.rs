//! The keys that come from files.

use std::sync::Arc;
use std::time::Duration;

use super::Retiring;
use crate::key::{Key, Keys, Root, Signer};
use crate::sig0::Sig;
use crate::time::Timestamp;
use crate::wire::Name;

#[derive(Default)]
pub struct Keyring {
    keys: Keys,
    signers: foldhash::HashMap<Name, Vec<Arc<Signer>>>,
    retiring: foldhash::HashMap<Name, Vec<Retiring>>,
    /// When each stops being valid.
    roots: foldhash::HashMap<Root, Timestamp>,
}

impl Keyring {
    pub fn new(keys: Keys, signers: Vec<Arc<Signer>>) -> Self {
        let holders =
            keys.values().map(|key| &key.holder).chain(signers.iter().map(|signer| &signer.holder));
        let roots = holders.map(|holder| (holder.root, Timestamp::NEVER)).collect();
        let mut keyring = Self { keys, roots, ..Self::default() };
        for signer in signers {
            keyring.signers.entry(signer.name.clone()).or_default().push(signer);
        }
        keyring
    }

    /// Upholds Kerberos principals too.
    pub fn add_keytab(&mut self) {
        self.roots.insert(Root::KEYTAB, Timestamp::NEVER);
    }

    /// Takes over from `old`, whose secrets overlap with those that replace them. Returns the
    /// roots that have ended.
    pub fn succeed(&mut self, old: &Self, overlap: Duration, now: Timestamp) -> Vec<Root> {
        for (name, key) in &mut self.keys {
            let Some(before) = old.key(name) else { continue };
            let same = before.holder == key.holder && before.material == key.material;
            let retiring: Vec<_> = match same {
                true => {
                    old.retiring(name).iter().filter(|old| old.is_valid(now)).cloned().collect()
                }
                false => Retiring::after_rotation(before, old.retiring(name), overlap, now),
            };
            if same && before.file == key.file {
                // It knows when it was last used.
                *key = before.clone();
            }
            for old in &retiring {
                self.roots.entry(old.key.holder.root).or_insert(old.until);
            }
            if !retiring.is_empty() {
                self.retiring.insert(name.clone(), retiring);
            }
        }
        old.roots.keys().filter(|root| !self.roots.contains_key(root)).copied().collect()
    }

    pub fn retiring(&self, name: &Name) -> &[Retiring] {
        self.retiring.get(name).map_or(&[], Vec::as_slice)
    }

    pub fn key(&self, name: &Name) -> Option<&Arc<Key>> {
        self.keys.get(name)
    }

    pub fn keys(&self) -> impl ExactSizeIterator<Item = &Arc<Key>> {
        self.keys.values()
    }

    pub fn signer(&self, sig: &Sig<'_>) -> Option<&Arc<Signer>> {
        self.signers.get(&sig.signer)?.iter().find(|signer| sig.is_by(signer))
    }

    pub fn signers(&self) -> impl Iterator<Item = &Arc<Signer>> {
        self.signers.values().flatten()
    }

    pub(super) fn end_of(&self, root: Root) -> Option<Timestamp> {
        self.roots.get(&root).copied()
    }
}
