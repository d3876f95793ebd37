//! Fair shares: the one rule by which every bounded table, queue and rate is divided.
//!
//! Whatever a request takes is charged to its [`Party`]. Of the room that the others leave, one
//! credential may take three quarters, one of its addresses half, and one of its connections a
//! quarter. All unverified requests together count as one credential, within which each transport
//! gets half, an address a quarter and a connection an eighth. So forged addresses gain nothing.
//!
//! Start at [`Shares`], which keeps the counts. The other types apply it to one kind of bound each.

mod party;
mod pool;
mod queue;
#[cfg(test)]
mod tests;

use std::collections::hash_map::Entry;

pub use self::party::{Account, Party};
pub use self::pool::{SharePermit, SharePool, SharedRate};
pub use self::queue::FairQueue;

/// How much of something each account holds. The capacity is passed to each call, so that a reload
/// can change it.
#[derive(Default)]
pub struct Shares {
    held: foldhash::HashMap<Account, usize>,
    total: usize,
}

/// Why a party gets no more.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exhausted {
    /// This account, which the party is in, has used up its share.
    Share(Account),
    /// The party is within its shares, but nothing is free.
    Capacity,
}

impl Shares {
    /// Charges `amount` to `party`, if that keeps it within its shares of `capacity`.
    pub fn try_take(
        &mut self,
        party: Party,
        amount: usize,
        capacity: usize,
    ) -> Result<(), Exhausted> {
        self.check(party, amount, capacity).map(|()| self.add(party, amount))
    }

    /// Whether [`Self::try_take`] would succeed. An account that holds nothing may take whatever is
    /// free.
    pub fn check(&self, party: Party, amount: usize, capacity: usize) -> Result<(), Exhausted> {
        let free = capacity.saturating_sub(self.total);
        let is_used_up = |&account: &Account| {
            let held = self.held(account);
            held > 0 && held + amount > account.share_of(held + free)
        };
        match party.accounts().find(is_used_up) {
            Some(account) => Err(Exhausted::Share(account)),
            None if amount > free => Err(Exhausted::Capacity),
            None => Ok(()),
        }
    }

    /// Charges `amount` to `party`, whatever it holds already.
    pub fn add(&mut self, party: Party, amount: usize) {
        party.accounts().for_each(|account| *self.held.entry(account).or_default() += amount);
        self.total += amount;
    }

    /// Gives back what [`Self::try_take`] or [`Self::add`] has charged.
    pub fn release(&mut self, party: Party, amount: usize) {
        for account in party.accounts() {
            if let Entry::Occupied(mut held) = self.held.entry(account) {
                *held.get_mut() -= amount;
                if *held.get() == 0 {
                    held.remove();
                }
            }
        }
        self.total -= amount;
    }

    /// The narrowest account of `party` that holds more than its share of the whole `capacity`.
    /// This is the test for a table that makes room by eviction, and so may fill up.
    pub fn over_share(&self, party: Party, capacity: usize) -> Option<Account> {
        party.accounts().find(|&account| self.held(account) > account.share_of(capacity))
    }

    /// How readily a full table evicts an entry of `party`.
    pub fn eviction_rank(&self, party: Party, capacity: usize) -> EvictionRank {
        let at_address = self.held(party.address_account());
        // Every connection begins unverified, so a few such entries are as safe as verified ones.
        let is_one_of_many = !party.is_verified() && self.held(Account::UNVERIFIED) > capacity / 8;
        match self.over_share(party, capacity) {
            Some(_) => EvictionRank::OverShare { at_address },
            None if is_one_of_many => EvictionRank::Unverified { at_address },
            None => EvictionRank::WithinShare,
        }
    }

    fn held(&self, account: Account) -> usize {
        self.held.get(&account).copied().unwrap_or(0)
    }
}

/// Charges one to each party.
impl FromIterator<Party> for Shares {
    fn from_iter<I: IntoIterator<Item = Party>>(parties: I) -> Self {
        let mut shares = Self::default();
        parties.into_iter().for_each(|party| shares.add(party, 1));
        shares
    }
}

/// The order in which a full table evicts, the greatest first. `at_address` is how many entries the
/// party's address has.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum EvictionRank {
    WithinShare,
    Unverified { at_address: usize },
    OverShare { at_address: usize },
}
