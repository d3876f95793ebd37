//! Finds the globs that match an identity, in a time that does not grow with their number.
//!
//! The index is a tree whose edges are the fragments between a glob's `*`s. Start at
//! [`GlobIndex::matching`].

use std::ptr;

use smallvec::SmallVec;

use super::{Glob, Identity};

/// The numbers of some globs.
type GlobNumbers = SmallVec<[usize; 2]>;

/// A set of globs, each with a number.
#[derive(Default)]
pub(super) struct GlobIndex {
    /// The globs' first fragments, for each kind of identity.
    starts: [FragmentMap<AfterStar>; 3],
}

impl GlobIndex {
    /// Adds a glob that has at least one `*`.
    pub(super) fn insert(&mut self, glob: &Glob, number: usize) {
        let starts = &mut self.starts[glob.kind() as usize];
        let mut fragments = glob.fragments();
        let (Some(start), Some(end)) = (fragments.next(), fragments.next_back()) else { return };
        let middles = fragments.filter(|fragment| !fragment.is_empty());
        let last = middles.fold(starts.entry(start), |star, middle| star.middles.entry(middle));
        last.ends.entry(end).push(number);
    }

    /// The numbers of the globs that match `identity`, in rising order.
    pub(super) fn matching(&self, identity: &Identity) -> GlobNumbers {
        let starts = &self.starts[identity.kind() as usize];
        let mut found = GlobNumbers::new();
        for (star, rest) in starts.prefixes_of(identity.as_str().as_bytes()) {
            star.collect(rest, &mut found);
        }
        found.sort_unstable();
        found
    }
}

/// What can follow a `*`, in the globs that agree up to it.
#[derive(Default)]
struct AfterStar {
    /// The fragments that end a glob.
    ends: FragmentMap<GlobNumbers>,
    /// The fragments that another `*` follows.
    middles: FragmentMap<AfterStar>,
}

impl AfterStar {
    fn collect(&self, text: &[u8], found: &mut GlobNumbers) {
        found.extend(self.ends.suffixes_of(text).flatten().copied());
        if self.middles.lengths.is_empty() {
            return;
        }
        // A fragment's first place leaves the most text for the rest, so no other place is tried.
        let mut tried = SmallVec::<[&Self; 4]>::new();
        for start in (0..text.len()).filter(|&start| self.middles.may_start_with(text[start])) {
            for (star, rest) in self.middles.prefixes_of(&text[start..]) {
                if !tried.iter().any(|&other| ptr::eq(other, star)) {
                    tried.push(star);
                    star.collect(rest, found);
                }
            }
        }
    }
}

/// A map that finds the keys with which a text starts or ends, by one look-up for each key length.
#[derive(Default)]
struct FragmentMap<T> {
    values: foldhash::HashMap<Box<[u8]>, T>,
    lengths: SmallVec<[usize; 2]>,
    /// One bit for each ASCII character that starts a key.
    first_octets: u128,
}

impl<T: Default> FragmentMap<T> {
    fn entry(&mut self, fragment: &str) -> &mut T {
        if !self.lengths.contains(&fragment.len()) {
            self.lengths.push(fragment.len());
        }
        self.first_octets |= fragment.bytes().next().map_or(0, bit_of);
        self.values.entry(fragment.as_bytes().into()).or_default()
    }

    fn may_start_with(&self, octet: u8) -> bool {
        self.first_octets & bit_of(octet) != 0
    }

    /// The value of each key that `text` starts with, and the text after that key.
    fn prefixes_of<'a>(&self, text: &'a [u8]) -> impl Iterator<Item = (&T, &'a [u8])> {
        let splits = self.lengths.iter().filter_map(|&len| text.split_at_checked(len));
        splits.filter_map(|(prefix, rest)| Some((self.values.get(prefix)?, rest)))
    }

    /// The value of each key that `text` ends with.
    fn suffixes_of(&self, text: &[u8]) -> impl Iterator<Item = &T> {
        let starts = self.lengths.iter().filter_map(|&len| text.len().checked_sub(len));
        starts.filter_map(|start| self.values.get(&text[start..]))
    }
}

fn bit_of(octet: u8) -> u128 {
    1 << (octet % 128)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn text(alphabet: &'static [u8]) -> impl Strategy<Value = String> {
        let realm = prop_oneof![3 => Just(""), 1 => Just("@R")];
        (vec(prop::sample::select(alphabet), 1..8), realm)
            .prop_map(|(octets, realm)| String::from_utf8(octets).unwrap() + realm)
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn the_index_finds_what_trying_each_glob_finds(
            globs in vec(text(b"ab**"), 0..40),
            identities in vec(text(b"aab"), 1..8),
        ) {
            let globs = globs.iter().map(|glob| glob.parse::<Glob>().unwrap());
            let globs = Vec::from_iter(globs.filter(|glob| glob.literal().is_none()));
            let mut index = GlobIndex::default();
            globs.iter().enumerate().for_each(|(number, glob)| index.insert(glob, number));
            for identity in identities.iter().map(|text| Identity::restore(text)) {
                let expected = (0..globs.len()).filter(|&number| globs[number].matches(&identity));
                prop_assert_eq!(index.matching(&identity), GlobNumbers::from_iter(expected));
            }
        }
    }
}
