//! The key table: a [`Keyring`] from files, and the keys made while we run.
//!
//! Finding a valid key takes no lock. Validity is checked at each use, so nothing depends on
//! when [`Table::sweep`] gets round to a key.

mod entry;
mod history;
mod keyring;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use strum::VariantArray;

pub use self::entry::{Agreement, Entry};
pub use self::history::Gone;
use self::history::History;
pub use self::keyring::Keyring;
use crate::key::{Identity, Removal};
use crate::time::Timestamp;
use crate::wire::Name;

pub struct Table {
    entries: papaya::HashMap<Name, Arc<Entry>, foldhash::fast::RandomState>,
    /// Held for every change to `entries`.
    ledger: Mutex<Ledger>,
    history: Mutex<History>,
    has_untold: AtomicBool,
    next_rank: AtomicU64,
    bounds: Bounds,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    pub keys: usize,
    pub keys_per_identity: usize,
}

#[derive(Default)]
struct Ledger {
    /// Each identity's entries, by their addresses in memory.
    shares: foldhash::HashMap<Identity, foldhash::HashMap<usize, Arc<Entry>>>,
    census: Census,
    /// No key expires before this.
    next_expiry: Option<Timestamp>,
}

#[derive(Clone, Copy, Default)]
pub struct Census {
    pub negotiated: usize,
    /// By [`Removal`], since the last census.
    pub removed: [u64; Removal::VARIANTS.len()],
}

#[derive(Clone)]
pub enum Change {
    Insert(Arc<Entry>),
    Remove(Arc<Entry>, Removal),
}

/// Why the table did not take a change.
pub enum Conflict {
    Taken(Arc<Entry>),
    Missing,
    Full,
}

impl Table {
    pub fn new(bounds: Bounds) -> Self {
        Self {
            entries: papaya::HashMap::default(),
            ledger: Mutex::default(),
            history: Mutex::default(),
            has_untold: AtomicBool::new(false),
            next_rank: AtomicU64::new(0),
            bounds,
        }
    }

    /// The valid entry of this name, or why there no longer is one, if we know.
    pub fn find(
        &self,
        name: &Name,
        keyring: &Keyring,
        now: Timestamp,
    ) -> Result<Arc<Entry>, Option<Removal>> {
        match self.entries.pin().get(name) {
            Some(entry) => lapse(entry, keyring, now)
                .map_or_else(|| Ok(entry.clone()), |removal| Err(Some(removal))),
            None => Err(self.gone(name, now).map(|gone| gone.removal)),
        }
    }

    pub fn gone(&self, name: &Name, now: Timestamp) -> Option<Arc<Gone>> {
        lock(&self.history).get(name, now)
    }

    /// Makes `entry` the most recently used.
    pub fn touch(&self, entry: &Entry) {
        entry.rank.store(self.next_rank.fetch_add(1, Ordering::Relaxed), Ordering::Relaxed);
    }

    /// A key that we took from this client, and have not told it of yet.
    pub fn take_untold(
        &self,
        identity: &Identity,
        address: IpAddr,
        now: Timestamp,
    ) -> Option<Arc<Gone>> {
        if !self.has_untold.load(Ordering::Relaxed) {
            return None;
        }
        self.edit_history(|history| history.tell(&(identity.clone(), address.to_canonical()), now))
    }

    pub fn apply(
        &self,
        change: &Change,
        keyring: &Keyring,
        now: Timestamp,
    ) -> Result<(), Conflict> {
        let mut ledger = lock(&self.ledger);
        match change {
            Change::Remove(entry, removal) => {
                match self.remove(&mut ledger, entry, *removal, now) {
                    true => Ok(()),
                    false => Err(Conflict::Missing),
                }
            }
            Change::Insert(entry) => {
                if let Some(old) = self.entries.pin().get(&entry.key.name) {
                    let removal =
                        lapse(old, keyring, now).ok_or_else(|| Conflict::Taken(old.clone()))?;
                    self.remove(&mut ledger, old, removal, now);
                }
                self.make_room(&mut ledger, &entry.key.holder.identity, now)?;
                self.insert(&mut ledger, entry);
                Ok(())
            }
        }
    }

    /// Whether [`Self::sweep`] may find a key that has expired.
    pub fn needs_sweep(&self, now: Timestamp) -> bool {
        lock(&self.ledger).next_expiry.is_some_and(|expiry| now > expiry)
    }

    /// Removes the keys that have expired or lost their root.
    pub fn sweep(&self, keyring: &Keyring, now: Timestamp) {
        lock(&self.ledger).next_expiry = None;
        let mut next_expiry = None;
        for entry in self.entries.pin().values() {
            match lapse(entry, keyring, now) {
                Some(removal) => drop(self.remove(&mut lock(&self.ledger), entry, removal, now)),
                None => lower(&mut next_expiry, entry.expiration),
            }
        }
        next_expiry.inspect(|&expiry| lower(&mut lock(&self.ledger).next_expiry, expiry));
    }

    pub fn take_census(&self) -> Census {
        let census = &mut lock(&self.ledger).census;
        Census { removed: std::mem::take(&mut census.removed), ..*census }
    }

    /// An identity at its share loses its own least recently used key, and never another's.
    fn make_room(
        &self,
        ledger: &mut Ledger,
        identity: &Identity,
        now: Timestamp,
    ) -> Result<(), Conflict> {
        let share = ledger
            .shares
            .get(identity)
            .filter(|share| share.len() >= self.bounds.keys_per_identity);
        let oldest = share.and_then(|share| {
            share.values().min_by_key(|entry| entry.rank.load(Ordering::Relaxed))
        });
        match oldest.cloned() {
            Some(oldest) => drop(self.remove(ledger, &oldest, Removal::Evicted, now)),
            None if ledger.census.negotiated >= self.bounds.keys => return Err(Conflict::Full),
            None => {}
        }
        Ok(())
    }

    fn insert(&self, ledger: &mut Ledger, entry: &Arc<Entry>) {
        self.touch(entry);
        self.entries.pin().insert(entry.key.name.clone(), entry.clone());
        self.edit_history(|history| history.revive(&entry.key.name));
        let share = ledger.shares.entry(entry.key.holder.identity.clone()).or_default();
        share.insert(Arc::as_ptr(entry).addr(), entry.clone());
        ledger.census.negotiated += 1;
        lower(&mut ledger.next_expiry, entry.expiration);
    }

    /// Returns whether this very entry was there, not just one of its name.
    fn remove(
        &self,
        ledger: &mut Ledger,
        entry: &Arc<Entry>,
        removal: Removal,
        now: Timestamp,
    ) -> bool {
        let identity = &entry.key.holder.identity;
        let Some(share) = ledger.shares.get_mut(identity) else { return false };
        if share.remove(&Arc::as_ptr(entry).addr()).is_none() {
            return false;
        }
        if share.is_empty() {
            ledger.shares.remove(identity);
        }
        self.edit_history(|history| history.add(entry, removal, now));
        self.entries.pin().remove(&entry.key.name);
        ledger.census.negotiated -= 1;
        ledger.census.removed[removal as usize] += 1;
        true
    }

    fn edit_history<T>(&self, edit: impl FnOnce(&mut History) -> T) -> T {
        let mut history = lock(&self.history);
        let result = edit(&mut history);
        self.has_untold.store(history.has_untold(), Ordering::Relaxed);
        result
    }
}

/// Why `entry` is no longer valid.
fn lapse(entry: &Entry, keyring: &Keyring, now: Timestamp) -> Option<Removal> {
    match entry.has_expired(now) {
        true => Some(Removal::Expired),
        false => (!keyring.upholds(entry.key.holder.root)).then_some(Removal::Revoked),
    }
}

fn lower(bound: &mut Option<Timestamp>, time: Timestamp) {
    *bound = Some(bound.map_or(time, |bound| bound.min(time)));
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
