//! The keys that were removed last: to say why one fails, and to tell its holder.

use std::collections::VecDeque;
use std::collections::hash_map::Entry as Slot;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::KeyEntry;
use crate::key::{Identity, RemovalReason};
use crate::time::Timestamp;
use crate::wire::{Mode, Name};

/// Past either, a removed key is just unknown.
const CAPACITY: usize = 10_000;
const MEMORY: Duration = Duration::from_secs(24 * 3600);

/// What is left of a key: all but its secret.
pub struct RemovedKey {
    pub name: Name,
    pub algorithm: Name,
    pub inception: Timestamp,
    pub expiration: Timestamp,
    /// The digest of the query, if that held the secret: its replay would bring the key back.
    spent: Option<[u8; 20]>,
    pub removal: RemovalReason,
    pub(super) id: u64,
    unaware: Option<KeyClient>,
    removed: Timestamp,
}

/// Hosts may share an identity, and only the one that made a key should hear of its end.
pub(super) type KeyClient = (Identity, IpAddr);

#[derive(Default)]
pub(super) struct RemovalHistory {
    order: VecDeque<Arc<RemovedKey>>,
    by_name: foldhash::HashMap<Name, Arc<RemovedKey>>,
    spent: foldhash::HashSet<[u8; 20]>,
    /// The part of `order` that each client has yet to hear of.
    unannounced: foldhash::HashMap<KeyClient, VecDeque<Arc<RemovedKey>>>,
}

impl RemovalHistory {
    pub(super) fn add(&mut self, entry: &KeyEntry, removal: RemovalReason, now: Timestamp) {
        if self.order.len() == CAPACITY {
            self.forget_oldest();
        }
        let agreement = entry.agreement();
        // A client knows what it deleted, and when its keys expire.
        let unaware = agreement.filter(|_| {
            !entry.is_context()
                && matches!(removal, RemovalReason::Evicted | RemovalReason::Revoked)
        });
        let gone = Arc::new(RemovedKey {
            name: entry.key.name.clone(),
            algorithm: entry.key.material.wire_name(),
            inception: entry.inception,
            expiration: entry.expiration,
            id: entry.version.id,
            spent: agreement
                .filter(|agreed| agreed.mode == Mode::RESOLVER_ASSIGNED)
                .map(|agreed| agreed.request),
            removal,
            unaware: unaware.map(|agreed| (entry.key.owner.identity.clone(), agreed.remote)),
            removed: now,
        });
        if let Some(client) = &gone.unaware {
            self.unannounced.entry(client.clone()).or_default().push_back(gone.clone());
        }
        self.spent.extend(gone.spent);
        self.by_name.insert(gone.name.clone(), gone.clone());
        self.order.push_back(gone);
    }

    pub(super) fn get(&self, name: &Name) -> Option<Arc<RemovedKey>> {
        self.by_name.get(name).cloned()
    }

    pub(super) fn is_spent(&self, request: &[u8; 20]) -> bool {
        self.spent.contains(request)
    }

    pub(super) fn sweep(&mut self, now: Timestamp) {
        while self.order.front().is_some_and(|oldest| now > oldest.removed + MEMORY) {
            self.forget_oldest();
        }
    }

    /// The name is in use again.
    pub(super) fn revive(&mut self, name: &Name) {
        self.by_name.remove(name);
    }

    pub(super) fn has_unannounced(&self) -> bool {
        !self.unannounced.is_empty()
    }

    pub(super) fn tell(&mut self, client: &KeyClient, now: Timestamp) -> Option<Arc<RemovedKey>> {
        loop {
            let gone = self.pop_untold(client, |_| true)?;
            if now <= gone.expiration && self.is_current(&gone) {
                return Some(gone);
            }
        }
    }

    fn forget_oldest(&mut self) {
        let Some(oldest) = self.order.pop_front() else { return };
        if let Some(request) = &oldest.spent {
            self.spent.remove(request);
        }
        if let Some(client) = &oldest.unaware {
            self.pop_untold(client, |first| Arc::ptr_eq(first, &oldest));
        }
        if self.is_current(&oldest) {
            self.by_name.remove(&oldest.name);
        }
    }

    fn pop_untold(
        &mut self,
        client: &KeyClient,
        wanted: impl FnOnce(&mut Arc<RemovedKey>) -> bool,
    ) -> Option<Arc<RemovedKey>> {
        let Slot::Occupied(mut queue) = self.unannounced.entry(client.clone()) else { return None };
        let gone = queue.get_mut().pop_front_if(wanted);
        if queue.get().is_empty() {
            queue.remove();
        }
        gone
    }

    fn is_current(&self, gone: &Arc<RemovedKey>) -> bool {
        self.by_name.get(&gone.name).is_some_and(|current| Arc::ptr_eq(current, gone))
    }
}
