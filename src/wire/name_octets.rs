//! Where a name keeps its octets.

use std::ops::Deref;

/// The longest name that stays off the heap. With its length and a tag, it takes 48 octets.
const INLINE_LEN: usize = 46;

/// Labels in wire form, followed by the root label.
///
/// A short name is copied and folded as a whole array, which takes a few vector instructions.
#[derive(Clone)]
pub(super) enum NameOctets {
    /// Only the first `len` octets belong to the name.
    Inline {
        len: u8,
        octets: [u8; INLINE_LEN],
    },
    Heap(Vec<u8>),
}

impl NameOctets {
    /// Copies `labels`, and adds the root label to them.
    pub(super) fn new(labels: &[u8]) -> Self {
        if labels.len() >= INLINE_LEN {
            return Self::Heap([labels, &[0]].concat());
        }
        let mut octets = [0; INLINE_LEN];
        octets[..labels.len()].copy_from_slice(labels);
        Self::Inline { len: labels.len() as u8 + 1, octets }
    }

    /// Takes the first `len` octets of `bytes`, which end with the root label. Returns `None` unless
    /// a whole array can be copied.
    pub(super) fn from_prefix(bytes: &[u8], len: usize) -> Option<Self> {
        let octets = bytes.first_chunk()?;
        if len <= INLINE_LEN {
            Some(Self::Inline { len: len as u8, octets: *octets })
        } else {
            None
        }
    }

    /// Puts `labels` before the root label.
    pub(super) fn append(&mut self, labels: &[u8]) {
        let root = self.len() - 1;
        match self {
            Self::Inline { len, octets } if root + labels.len() < INLINE_LEN => {
                octets[root..][..labels.len()].copy_from_slice(labels);
                octets[root + labels.len()] = 0;
                *len += labels.len() as u8;
            }
            Self::Inline { octets, .. } => {
                *self = Self::Heap([&octets[..root], labels, &[0]].concat());
            }
            Self::Heap(octets) => drop(octets.splice(root..root, labels.iter().copied())),
        }
    }

    pub(super) fn fold_case(&mut self) {
        match self {
            Self::Inline { octets, .. } => octets.make_ascii_lowercase(),
            Self::Heap(octets) => octets.make_ascii_lowercase(),
        }
    }
}

impl Deref for NameOctets {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        match self {
            Self::Inline { len, octets } => &octets[..usize::from(*len).min(INLINE_LEN)],
            Self::Heap(octets) => octets,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_of_every_length_join_and_fold_alike() {
        for (first, second) in (0..60).flat_map(|first| (0..60).map(move |second| (first, second)))
        {
            let mut name = NameOctets::new(&vec![b'A'; first]);
            name.append(&vec![b'B'; second]);
            assert_eq!(*name, [vec![b'A'; first], vec![b'B'; second], vec![0]].concat());
            name.fold_case();
            assert_eq!(*name, [vec![b'a'; first], vec![b'b'; second], vec![0]].concat());
        }
    }
}
