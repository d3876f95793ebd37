//! The key table: a [`Keyring`] from files, and the keys made while we run.
//!
//! Finding a valid key takes no lock. Validity is checked at each use, so nothing depends on
//! when [`Table::sweep`] gets round to a key.

mod contexts;
mod editor;
mod entry;
mod history;
mod keyring;
mod retiring;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use foldhash::fast::RandomState;

use self::editor::Ledger;
pub use self::editor::{Change, Conflict, Editor};
pub use self::entry::{Agreement, Entry, Origin, Version};
pub use self::history::Gone;
use self::history::History;
pub use self::keyring::Keyring;
pub use self::retiring::Retiring;
use crate::key::{Holder, Identity, Removal, Root, RootKind};
use crate::sync::lock;
use crate::time::Timestamp;
use crate::wire::Name;

pub struct Table {
    entries: papaya::HashMap<Name, Arc<Entry>, RandomState>,
    /// The issued keys again, under each of their roots.
    issued: papaya::HashMap<Root, Arc<Entry>, RandomState>,
    /// Held for every change to the two maps.
    ledger: Mutex<Ledger>,
    history: Mutex<History>,
    /// Apart, since they come and go fast enough to flush out all else.
    context_history: Mutex<History>,
    has_untold: AtomicBool,
    next_rank: AtomicU64,
    bounds: Bounds,
    backing: Backing,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Backing {
    None,
    Own,
    /// The table is one replica's copy of a store that several write to.
    Shared,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Bounds {
    pub negotiated: usize,
    pub per_identity: usize,
    pub issued: usize,
    pub contexts: usize,
}

impl Table {
    pub fn new(bounds: Bounds, backing: Backing) -> Self {
        Self {
            entries: papaya::HashMap::default(),
            issued: papaya::HashMap::default(),
            ledger: Mutex::default(),
            history: Mutex::default(),
            context_history: Mutex::default(),
            has_untold: AtomicBool::new(false),
            next_rank: AtomicU64::new(0),
            bounds,
            backing,
        }
    }

    pub fn is_shared(&self) -> bool {
        self.backing == Backing::Shared
    }

    /// The valid entry of this name, or why there no longer is one, if we know.
    pub fn find(
        &self,
        name: &Name,
        keyring: &Keyring,
        now: Timestamp,
    ) -> Result<Arc<Entry>, Option<Removal>> {
        match self.get(name) {
            Some(entry) => {
                self.lapse(&entry, keyring, now).map_or(Ok(entry), |removal| Err(Some(removal)))
            }
            None => {
                let gone = self.gone(name).or_else(|| lock(&self.context_history).get(name));
                Err(gone.map(|gone| gone.removal))
            }
        }
    }

    /// The entry of this name, valid or not.
    pub fn get(&self, name: &Name) -> Option<Arc<Entry>> {
        self.entries.pin().get(name).cloned()
    }

    /// Every entry, valid or not, in no order.
    pub fn entries(&self) -> Vec<Arc<Entry>> {
        self.entries.pin().values().cloned().collect()
    }

    /// The issued keys that expire first.
    pub fn expiring(&self, count: usize) -> Vec<Arc<Entry>> {
        let issued = self.issued.pin();
        let current = issued.iter().filter(|(root, entry)| {
            **root == entry.key.holder.root && entry.expiration != Timestamp::NEVER
        });
        let mut entries: Vec<_> = current.map(|(_, entry)| entry).collect();
        if entries.len() > count {
            entries.select_nth_unstable_by_key(count, |entry| entry.expiration);
        }
        entries.into_iter().take(count).cloned().collect()
    }

    /// The issued key that `root` is, or was before a rotation.
    fn issuer(&self, root: Root) -> Option<Arc<Entry>> {
        (root.kind == RootKind::Api).then(|| self.issued.pin().get(&root).cloned())?
    }

    /// The issued key whose grants `holder` has. A gateway's do not go with a host's identity.
    pub fn issuer_of(&self, holder: &Holder) -> Option<Arc<Entry>> {
        self.issuer(holder.root).filter(|issuer| issuer.key.holder.identity == holder.identity)
    }

    /// When `root` and all that descends from it stop being valid, if we know it at all.
    pub fn end_of(&self, root: Root, keyring: &Keyring) -> Option<Timestamp> {
        match root.kind {
            RootKind::File | RootKind::Signer | RootKind::Keytab => keyring.end_of(root),
            RootKind::Api => {
                self.issuer(root)?.roots().find(|(own, _)| *own == root).map(|(_, end)| end)
            }
        }
    }

    /// Why `entry` is no longer valid.
    pub fn lapse(&self, entry: &Entry, keyring: &Keyring, now: Timestamp) -> Option<Removal> {
        let holder = &entry.key.holder;
        let orphaned = || holder.heir && self.end_of(holder.root, keyring) < Some(now);
        match now > entry.expiration {
            true => Some(Removal::Expired),
            false => orphaned().then_some(Removal::Revoked),
        }
    }

    /// Whether the TKEY query with this digest has set a secret that was removed since.
    pub fn is_spent(&self, request: &[u8; 20]) -> bool {
        lock(&self.history).is_spent(request)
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

    /// Other editors wait until this one is dropped. Readers never do.
    pub fn edit<'a>(&'a self, keyring: &'a Keyring, now: Timestamp) -> Editor<'a> {
        Editor { table: self, ledger: lock(&self.ledger), keyring, now }
    }

    /// Removes the keys that have expired or lost their root, if any may have.
    pub fn sweep(&self, keyring: &Keyring, now: Timestamp) {
        self.edit_history(|history| history.sweep(now));
        lock(&self.context_history).sweep(now);
        let Some(ended) = self.edit(keyring, now).begin_sweep() else { return };
        for entries in self.entries().chunks(256) {
            self.edit(keyring, now).sweep(entries, &ended);
        }
    }

    fn gone(&self, name: &Name) -> Option<Arc<Gone>> {
        lock(&self.history).get(name)
    }

    fn edit_history<T>(&self, edit: impl FnOnce(&mut History) -> T) -> T {
        let mut history = lock(&self.history);
        let result = edit(&mut history);
        self.has_untold.store(history.has_untold(), Ordering::Relaxed);
        result
    }
}
