//! Which negotiated keys a key descends from, so that revoking one of them ends it too.
//!
//! Start at [`Lineage::of_successor`].

use serde::{Deserialize, Serialize};

use crate::util::digest;
use crate::wire::Name;

/// How many ancestors a key lists. A client can roll its key over without end, so there is a bound.
const MAX_ANCESTORS: usize = 16;

/// The negotiated keys between a key and its root credential. The store holds these field names.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Lineage {
    /// The first ancestors, the oldest first. Each has its ID and a digest of its name.
    ancestors: Box<[(u64, u64)]>,
    /// How many ancestors there are, listed or not.
    depth: u32,
}

/// The keys that list `ancestor`, and that have more than `depth` ancestors.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Successors {
    pub(super) ancestor: u64,
    pub(super) depth: u32,
}

impl Successors {
    pub fn includes(self, lineage: &Lineage) -> bool {
        lineage.is_among(|id| (id == self.ancestor).then_some(self.depth))
    }
}

impl Lineage {
    /// The lineage of a key that is negotiated with the key `id`, which has this lineage.
    pub fn of_successor(&self, id: u64, name: &Name) -> Self {
        let all = self.ancestors.iter().copied().chain([(id, name_digest(name))]);
        Self { ancestors: all.take(MAX_ANCESTORS).collect(), depth: self.depth.saturating_add(1) }
    }

    /// The successors of the key `id`, which has this lineage. If the key is too deep to be listed,
    /// they include the deeper keys of every line that has the same first ancestors.
    pub(super) fn successors(&self, id: u64) -> Successors {
        let ancestor = self.ancestors.get(MAX_ANCESTORS - 1).map_or(id, |&(last, _)| last);
        Successors { ancestor, depth: self.depth }
    }

    /// Whether the key is in a set of [`Successors`]. `depth_for` gives the `depth` of the set that
    /// has a given ancestor, if there is one.
    pub(super) fn is_among(&self, depth_for: impl Fn(u64) -> Option<u32>) -> bool {
        self.ancestors.iter().filter_map(|&(id, _)| depth_for(id)).any(|depth| self.depth > depth)
    }

    /// The successors of each listed ancestor whose name has this digest.
    pub(super) fn successors_by_name(&self, digest: u64) -> impl Iterator<Item = Successors> {
        let named = self.ancestors.iter().zip(0..).filter(move |((_, name), _)| *name == digest);
        named.map(|(&(ancestor, _), depth)| Successors { ancestor, depth })
    }

    /// The IDs of the listed ancestors.
    pub(super) fn ancestors(&self) -> impl Iterator<Item = u64> {
        self.ancestors.iter().map(|&(id, _)| id)
    }

    pub fn is_empty(&self) -> bool {
        self.depth == 0
    }
}

pub(super) fn name_digest(name: &Name) -> u64 {
    u64::from_be_bytes(digest::of(&[name.to_lowercase().as_wire()]))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_successors_of_a_key_are_the_later_keys_of_a_line_of_any_length() {
        let mut line = vec![Lineage::default()];
        for id in 0..50 {
            line.push(line[id].of_successor(id as u64, &Name::root()));
        }
        let cousin = line[3].of_successor(100, &Name::root()).of_successor(101, &Name::root());
        for (id, lineage) in line.iter().enumerate() {
            let successors = lineage.successors(id as u64);
            let first = line.iter().position(|other| successors.includes(other));
            assert_eq!(first, (id < 50).then_some(id + 1));
            assert!(line[id + 1..].iter().all(|later| successors.includes(later)));
            assert_eq!(successors.includes(&cousin), id < 3);
        }
    }
}
