//! A bounded set of record types.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::wire::Type;

/// How many types a set lists.
const MAX_TYPES: usize = 16;

/// Stands in a full set for every type. No record has it.
const EVERY_TYPE: u16 = 0;

/// Types in order. `ANY` stands for the deletion of a whole name.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TypeSet(SmallVec<[u16; 8]>);

impl TypeSet {
    pub(super) fn add(&mut self, Type(new): Type) {
        if self.has_every_type() {
            return;
        }
        if let Err(position) = self.0.binary_search(&new) {
            self.0.insert(position, new);
        }
        if self.0.len() > MAX_TYPES || new == EVERY_TYPE {
            self.0 = [EVERY_TYPE].into_iter().collect();
        }
    }

    pub(super) fn add_all(&mut self, other: &Self) {
        other.iter().for_each(|rtype| self.add(rtype));
    }

    /// Whether there were too many types to list.
    pub fn has_every_type(&self) -> bool {
        self.0.first() == Some(&EVERY_TYPE)
    }

    pub(super) fn lists(&self, Type(rtype): Type) -> bool {
        self.0.contains(&rtype)
    }

    pub fn iter(&self) -> impl Iterator<Item = Type> + Clone {
        self.0.iter().copied().map(Type)
    }
}

impl FromIterator<Type> for TypeSet {
    fn from_iter<I: IntoIterator<Item = Type>>(types: I) -> Self {
        let mut set = Self::default();
        types.into_iter().for_each(|rtype| set.add(rtype));
        set
    }
}
