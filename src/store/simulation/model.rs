//! What clients have been told, and what must therefore hold wherever that is remembered.
//!
//! The model never looks at how the code keeps anything. Start at [`Model::check`].

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::time::Instant;

use crate::key::table::{KeyEntry, KeyVersion};
use crate::util::time::Timestamp;

/// One secret that a client has asked for, as an index into [`Model::secrets`].
pub(super) type SecretId = usize;

/// Something that was acknowledged to a client.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Fact {
    /// A key was made or rotated.
    Made(SecretId),
    /// The key with this ID was revoked, with all that descends from it.
    Revoked(u64),
    /// The key with this ID was deleted by its holder.
    Deleted(u64),
    /// The key with this ID was edited for the given time.
    Edited(u64, u32),
    /// The order with this index into [`Model::orders`] was given.
    Stopped(usize),
    /// That order was taken back.
    Restored(usize),
    /// The update with this index was applied.
    Applied(usize),
}

/// The facts that a replica or a store is sure to remember, each with the time since when.
pub(super) type Knowledge = BTreeMap<Fact, Instant>;

pub(super) struct ModelSecret {
    pub(super) entry: Arc<KeyEntry>,
    /// The secret that signed the negotiation, unless that was a file's.
    pub(super) parent: Option<SecretId>,
    /// The secrets that this one ends, because it came from a rotation with no overlap.
    pub(super) ends: Vec<SecretId>,
    /// The IDs of the keys that its replica knew to be gone when it was made.
    pub(super) follows: Vec<u64>,
    /// Whether the change was refused, so that it can have had no effect.
    pub(super) is_refused: bool,
}

/// An order to stop a key, acknowledged or not.
pub(super) struct ModelOrder {
    pub(super) id: u64,
    pub(super) secrets: Vec<SecretId>,
    /// Whether the order is for the file's key that has no other use, and so binds no secret of the table's.
    pub(super) is_for_file: bool,
}

#[derive(Default)]
pub(super) struct Model {
    pub(super) secrets: Vec<ModelSecret>,
    pub(super) orders: Vec<ModelOrder>,
    /// The removals that were asked for, acknowledged or not.
    pub(super) attempts: Vec<Fact>,
    /// Whether the limit on an identity's keys is so low that any negotiated key can be evicted.
    pub(super) evicts: bool,
    /// Whether a replica may have missed a loss, by being away for longer than the log reaches.
    pub(super) may_have_missed_loss: bool,
}

impl Model {
    /// Checks a replica that has `knowledge`. `find` gives its valid key of an entry's name.
    pub(super) fn check(
        &self,
        knowledge: &Knowledge,
        find: impl Fn(&KeyEntry) -> Option<Arc<KeyEntry>>,
    ) -> Result<(), String> {
        for (id, ModelSecret { entry, .. }) in self.secrets.iter().enumerate() {
            let found = find(entry);
            let name = &entry.key.name;
            if found.as_ref().is_some_and(|found| accepts(found, entry))
                && self.is_dead(id, knowledge)
            {
                return Err(format!("a revocation is undone: secret {id} of {name} works"));
            }
            if let Some(KeyVersion { id, edit, .. }) = found.as_ref().map(|found| found.version)
                && !self.may_have_missed_loss
                && knowledge.contains_key(&Fact::Edited(id, edit.count + 1))
            {
                return Err(format!("an edit of {name} is undone"));
            }
            let is_kept = |found: Arc<KeyEntry>| {
                found.version.id == entry.version.id
                    && found.version.rotations >= entry.version.rotations
            };
            if !found.is_some_and(is_kept) && self.must_live(id, knowledge) {
                return Err(format!("a key is lost: secret {id} of {name}"));
            }
        }
        Ok(())
    }

    /// Checks the orders at a replica that has `knowledge`. `in_force` has the IDs of those that it applies, and
    /// `is_refused` says whether it refuses the secret of an entry or, without one, that of the file's key.
    pub(super) fn check_orders(
        &self,
        knowledge: &Knowledge,
        in_force: &[u64],
        is_refused: impl Fn(Option<&KeyEntry>) -> bool,
    ) -> Result<(), String> {
        for (index, order) in self.orders.iter().enumerate() {
            if knowledge.contains_key(&Fact::Restored(index)) && in_force.contains(&order.id) {
                return Err(format!("order {index} is in force again after it was restored"));
            }
            let is_stopped = |id: &SecretId| self.line(*id).any(|id| order.secrets.contains(&id));
            let entries =
                (0..self.secrets.len()).filter(is_stopped).map(|id| &*self.secrets[id].entry);
            if knowledge.contains_key(&Fact::Stopped(index))
                && !self.attempts.contains(&Fact::Restored(index))
                && !entries.map(Some).chain(order.is_for_file.then_some(None)).all(&is_refused)
            {
                return Err(format!("a key works although order {index} has stopped it"));
            }
        }
        Ok(())
    }

    /// The secret that `entry` has.
    pub(super) fn id_of(&self, entry: &KeyEntry) -> Option<SecretId> {
        self.secrets
            .iter()
            .position(|secret| secret.entry.key.material.secret() == entry.key.material.secret())
    }

    /// The secrets that work with `entry`.
    pub(super) fn accepted_by(&self, entry: &KeyEntry) -> Vec<SecretId> {
        (0..self.secrets.len()).filter(|&id| accepts(entry, &self.secrets[id].entry)).collect()
    }

    fn is_dead(&self, id: SecretId, knowledge: &Knowledge) -> bool {
        let knows = |fact| knowledge.contains_key(&fact);
        let is_rotated_away = |id| {
            let ends = |(by, secret): (_, &ModelSecret)| {
                secret.ends.contains(&id) && knows(Fact::Made(by))
            };
            !self.may_have_missed_loss && self.secrets.iter().enumerate().any(ends)
        };
        knows(Fact::Deleted(self.key_id(id)))
            || self.line(id).any(|id| knows(Fact::Revoked(self.key_id(id))) || is_rotated_away(id))
    }

    /// Whether the key of the secret was acknowledged, and nothing can have ended it.
    fn must_live(&self, id: SecretId, knowledge: &Knowledge) -> bool {
        let entry = &self.secrets[id].entry;
        let is_negotiated = |id: SecretId| self.secrets[id].entry.agreement().is_some();
        let lasts = |root| self.must_live(root, knowledge) && !self.is_rotated(root);
        let may_be_evicted = self.evicts && is_negotiated(id);
        knowledge.contains_key(&Fact::Made(id))
            && !self.may_have_missed_loss
            && !may_be_evicted
            && entry.expiration == Timestamp::NEVER
            && !self.has_rival(id)
            && !self
                .line(id)
                .skip(1)
                .any(|id| self.orders.iter().any(|it| it.secrets.contains(&id)))
            && !self.attempts.contains(&Fact::Deleted(self.key_id(id)))
            && self.line(id).all(|id| !self.attempts.contains(&Fact::Revoked(self.key_id(id))))
            && self.line(id).skip(1).all(|ancestor| is_negotiated(ancestor) || lasts(ancestor))
    }

    /// Whether another key may have been made under the same name, by a replica that did not know
    /// this one, or that this one's replica did not know.
    fn has_rival(&self, id: SecretId) -> bool {
        let key_id = self.key_id(id);
        let name = &self.secrets[id].entry.key.name;
        let Some(first) = self.secrets.iter().find(|secret| secret.entry.version.id == key_id)
        else {
            return false;
        };
        let mut others =
            self.secrets.iter().filter(|other| !other.is_refused && other.entry.key.name == *name);
        others.any(|other| {
            other.entry.version.id != key_id && !first.follows.contains(&other.entry.version.id)
        })
    }

    /// Whether the key may have had another secret after this one, or beside it.
    fn is_rotated(&self, id: SecretId) -> bool {
        let ours = self.secrets[id].entry.version;
        self.secrets.iter().enumerate().any(|(other, secret)| {
            let theirs = secret.entry.version;
            other != id
                && !secret.is_refused
                && theirs.id == ours.id
                && theirs.rotations >= ours.rotations
        })
    }

    /// The secret, and those that it descends from.
    fn line(&self, id: SecretId) -> impl Iterator<Item = SecretId> {
        std::iter::successors(Some(id), |&id| self.secrets[id].parent)
    }

    fn key_id(&self, id: SecretId) -> u64 {
        self.secrets[id].entry.version.id
    }
}

/// Whether the secret of `offered` works with `entry`. No overlap ends within a run.
fn accepts(entry: &KeyEntry, offered: &KeyEntry) -> bool {
    let mut keys = entry.old_secrets().iter().map(|old| &old.key).chain([&entry.key]);
    keys.any(|key| key.material.secret() == offered.key.material.secret())
}
