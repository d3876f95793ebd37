//! A bounded list of recent items, in which a busy party only pushes out its own.

use std::collections::VecDeque;

use super::{Party, Shares};

/// The latest items, the oldest first. A party that is at its share loses its own oldest item to
/// each new one. Otherwise a full queue loses the oldest of all.
pub struct FairQueue<T> {
    items: VecDeque<(Party, T)>,
    shares: Shares,
    capacity: usize,
}

impl<T> FairQueue<T> {
    pub fn new(capacity: usize) -> Self {
        Self { items: VecDeque::new(), shares: Shares::default(), capacity }
    }

    /// Adds `item`, and returns the item that made room for it.
    pub fn push(&mut self, party: Party, item: T) -> Option<T> {
        self.items.push_back((party, item));
        self.shares.add(party, 1);
        let oldest = match self.shares.over_share(party, self.capacity) {
            Some(account) => self.items.iter().position(|&(other, _)| account.includes(other)),
            None => (self.items.len() > self.capacity).then_some(0),
        };
        self.remove(oldest?)
    }

    /// Takes out the oldest item, if `has_expired` says so of it.
    pub fn pop_expired(&mut self, has_expired: impl FnOnce(&T) -> bool) -> Option<T> {
        if has_expired(&self.items.front()?.1) { self.remove(0) } else { None }
    }

    /// Takes out the latest item that `is_meant`.
    pub fn take_latest(&mut self, is_meant: impl Fn(&T) -> bool) -> Option<T> {
        self.remove(self.items.iter().rposition(|(_, item)| is_meant(item))?)
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = &T> {
        self.items.iter().map(|(_, item)| item)
    }

    fn remove(&mut self, index: usize) -> Option<T> {
        let (party, item) = self.items.remove(index)?;
        self.shares.release(party, 1);
        Some(item)
    }
}
