//! The keys that come from files.

use std::sync::Arc;

use crate::key::{Key, Keys, Root, Signer};
use crate::sig0::Sig;
use crate::wire::Name;

#[derive(Default)]
pub struct Keyring {
    keys: Keys,
    signers: foldhash::HashMap<Name, Vec<Arc<Signer>>>,
    roots: foldhash::HashSet<Root>,
}

impl Keyring {
    pub fn new(keys: Keys, signers: Vec<Arc<Signer>>) -> Self {
        let holders =
            keys.values().map(|key| &key.holder).chain(signers.iter().map(|signer| &signer.holder));
        let roots = holders.map(|holder| holder.root).collect();
        let mut keyring = Self { keys, roots, ..Self::default() };
        for signer in signers {
            keyring.signers.entry(signer.name.clone()).or_default().push(signer);
        }
        keyring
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

    pub(super) fn upholds(&self, root: Root) -> bool {
        self.roots.contains(&root)
    }
}
