//! Keeps the old secrets of keys from files in the store, so that an overlap outlasts a restart.
//!
//! The files remain the truth: a stored overlap counts only while its key has the secret that the
//! overlap led to. That secret itself is never stored. Start at [`OverlapSync::merge`].

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use super::record::{FileOverlap, Row};
use crate::key::RootCredential;
use crate::proxy::Rules;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// How often the store is compared with the keyring while either has an overlap or could get one.
const INTERVAL: Duration = Duration::from_secs(5);

/// What a store holds, by the keys' names.
pub(super) type Overlaps = BTreeMap<Name, FileOverlap>;

/// What the writer remembers between comparisons.
#[derive(Default)]
pub(super) struct OverlapSync {
    /// The version of the rules at the last comparison that succeeded, and its time.
    last: Option<(u32, Instant)>,
    /// Whether the store had any overlap then.
    has_any: bool,
    /// The successors in the store that this replica's own files had then.
    own: foldhash::HashSet<RootCredential>,
}

impl OverlapSync {
    pub(super) fn is_due(&self, rules: &Rules) -> bool {
        let Some((version, time)) = self.last else { return true };
        (self.has_any || !rules.overlap.is_zero())
            && (version != rules.version || time.elapsed() >= INTERVAL)
    }

    /// Has the next comparison be made at once, as the store may have lost something.
    pub(super) fn make_due(&mut self) {
        self.last = None;
    }

    /// Gives the keyring the overlaps that it lacks, and returns what the store has to change. If that
    /// fails, the caller must call [`Self::make_due`].
    pub(super) fn merge(
        &mut self,
        stored: Overlaps,
        rules: &Rules,
        is_shared: bool,
        now: Timestamp,
    ) -> Vec<Row> {
        let is_ours = |name: &Name, overlap: &FileOverlap| {
            rules.keyring.key(name).is_some_and(|key| key.owner.root == overlap.successor)
        };
        let ours = stored.iter().filter(|(name, overlap)| is_ours(name, overlap));
        let old_secrets = ours.map(|(name, overlap)| (name, &overlap.old_secrets[..]));
        rules.keyring.restore_old_secrets(old_secrets, rules.overlap, now);

        let held = overlaps_of(rules, now);
        let mut writes = Vec::new();
        let mut own: foldhash::HashSet<_> = held.values().map(|it| it.successor).collect();
        for (name, overlap) in stored.iter().filter(|(name, _)| !held.contains_key(name)) {
            let has_ended = if is_ours(name, overlap) {
                rules.overlap.is_zero()
            } else {
                // Another replica may have a newer key file, which this one may get soon.
                !is_shared || self.own.contains(&overlap.successor)
            };
            if has_ended || !overlap.old_secrets.iter().any(|old| old.is_valid(now)) {
                writes.push(Row::overlap(name, None));
                own.extend(self.own.get(&overlap.successor));
            }
        }
        self.has_any = !stored.is_empty() || !held.is_empty();
        for (name, overlap) in held {
            if !stored.get(&name).is_some_and(|stored| stored.supersedes(&overlap)) {
                writes.push(Row::overlap(&name, Some(&overlap)));
            }
        }
        self.own = own;
        self.last = Some((rules.version, Instant::now()));
        writes
    }
}

impl FileOverlap {
    /// Whether `other` need not be stored in place of this. Replicas reload at slightly different
    /// times, and the earliest end is the one that is kept.
    fn supersedes(&self, other: &Self) -> bool {
        let ours = &self.old_secrets;
        let theirs = &other.old_secrets;
        self.successor == other.successor
            && ours.len() == theirs.len()
            && ours.iter().zip(theirs).all(|(ours, theirs)| {
                ours.key.material == theirs.key.material && ours.until <= theirs.until
            })
    }
}

fn overlaps_of(rules: &Rules, now: Timestamp) -> Overlaps {
    let overlap = |name: &Name| {
        let valid = rules.keyring.old_secrets(name).iter().filter(|old| old.is_valid(now));
        let old_secrets: Vec<_> = valid.cloned().collect();
        let successor = rules.keyring.key(name)?.owner.root;
        (!old_secrets.is_empty()).then(|| (name.clone(), FileOverlap { successor, old_secrets }))
    };
    rules.keyring.rotated_names().filter_map(overlap).collect()
}
