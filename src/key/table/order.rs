//! The order of two entries of one name. It depends on the entries alone, so every replica picks the
//! same one, whichever it learns of first.
//!
//! Start at [`KeyEntry::merge`].

use std::sync::Arc;

use super::{KeyEntry, OldSecret};
use crate::util::time::Timestamp;

impl KeyEntry {
    /// Whether this key keeps its name against `other`, a different key. An administrator's key does
    /// against a client's, and otherwise the later one.
    pub(super) fn outranks(&self, other: &Self) -> bool {
        let rank = |entry: &Self| {
            let made_at = entry.agreement().map(|agreed| agreed.made_at);
            (made_at.is_none(), made_at.unwrap_or(entry.inception), entry.version.id)
        };
        rank(self) > rank(other)
    }

    /// Joins two versions of one key. The result has the later secret, and an old secret only for
    /// as long as both allow it.
    pub(super) fn merge(self: &Arc<Self>, other: &Arc<Self>) -> Arc<Self> {
        let (later, earlier) =
            if self.position() >= other.position() { (self, other) } else { (other, self) };
        // The newest old secrets come first, and `earlier` dates from before they were replaced.
        let ahead = (later.version.rotations - earlier.version.rotations) as usize;
        let (newer, shared) = later.old_secrets().split_at(ahead.min(later.old_secrets().len()));
        let shared = shared
            .iter()
            .zip(earlier.old_secrets())
            .take_while(|(ours, theirs)| ours.key.owner.root == theirs.key.owner.root)
            .map(|(ours, theirs)| ours.ending_by(theirs.until));
        later.with_old_secrets(newer.iter().cloned().chain(shared).collect())
    }

    /// Whether `other` is this very version of this key.
    pub fn is_same(&self, other: &Self) -> bool {
        self.version.id == other.version.id
            && self.position() == other.position()
            && OldSecret::are_same(self.old_secrets(), other.old_secrets())
    }

    /// Whether `other` has another secret from the same number of rotations, which shows that two
    /// replicas have each rotated the key without knowing of the other.
    pub(super) fn competes_with(&self, other: &Self) -> bool {
        self.version.rotations == other.version.rotations
            && self.key.owner.root != other.key.owner.root
    }

    /// Orders the versions of one key. Release 0.1 drops a key's lineage and its time of making
    /// when it writes the key back, so the version that has them is ahead.
    fn position(&self) -> (u32, Timestamp, [u8; 16], Option<Timestamp>) {
        let made_at = self.agreement().map(|agreed| agreed.made_at);
        let root = self.key.owner.root.fingerprint;
        (self.version.rotations, self.version.rotated_at, root, made_at)
    }
}
