//! A set of keys that finds them by name.

use std::borrow::Borrow;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexSet;

use super::Key;
use crate::wire::Name;

/// Keys by name. It is a set, as a map would hold a second copy of each name. It keeps their order,
/// so that a pass over very many keys reads memory from one end to the other.
#[derive(Clone, Default)]
pub struct Keys(IndexSet<ByName, RandomState>);

impl Keys {
    pub fn get(&self, name: &Name) -> Option<&Arc<Key>> {
        self.0.get(name).map(|key| &key.0)
    }

    /// Adds `key`, in place of any other of its name.
    pub fn insert(&mut self, key: Arc<Key>) {
        self.0.replace(ByName(key));
    }

    /// How many keys were added before the one of this name.
    pub fn position(&self, name: &Name) -> Option<usize> {
        self.0.get_index_of(name)
    }

    /// Every key, in the order in which they were added.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Key>> + Clone {
        self.0.iter().map(|key| &key.0)
    }
}

impl FromIterator<Arc<Key>> for Keys {
    fn from_iter<I: IntoIterator<Item = Arc<Key>>>(keys: I) -> Self {
        Self(keys.into_iter().map(ByName).collect())
    }
}

#[derive(Clone)]
struct ByName(Arc<Key>);

impl Borrow<Name> for ByName {
    fn borrow(&self) -> &Name {
        &self.0.name
    }
}

impl PartialEq for ByName {
    fn eq(&self, other: &Self) -> bool {
        self.0.name == other.0.name
    }
}

impl Eq for ByName {}

impl Hash for ByName {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.name.hash(state);
    }
}
