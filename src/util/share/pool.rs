//! Shares that several threads draw on: of a number of slots, and of a rate.

use std::sync::{Arc, Mutex, MutexGuard};

use super::{Party, Shares};
use crate::util::sync::lock;
use crate::util::time::Timestamp;

/// Slots that are held for a while and then given back.
#[derive(Clone, Default)]
pub struct SharePool(Arc<Mutex<Shares>>);

impl SharePool {
    /// Takes `amount` of the `capacity` slots, if that keeps `party` within its shares.
    pub fn try_take(&self, party: Party, amount: usize, capacity: usize) -> Option<SharePermit> {
        lock(&self.0).try_take(party, amount, capacity).ok()?;
        Some(SharePermit { pool: self.clone(), party, amount })
    }
}

/// Holds slots of a [`SharePool`] until it is dropped.
pub struct SharePermit {
    pool: SharePool,
    party: Party,
    amount: usize,
}

impl Drop for SharePermit {
    fn drop(&mut self) {
        lock(&self.pool.0).release(self.party, self.amount);
    }
}

/// A number of events in each second. Parties are forgotten when the second ends.
#[derive(Default)]
pub struct SharedRate(Mutex<(Timestamp, Shares)>);

impl SharedRate {
    /// Counts one event, if that keeps `party` within its shares of `capacity` for this second.
    pub fn try_take(&self, party: Party, capacity: usize, now: Timestamp) -> bool {
        self.during(now).1.try_take(party, 1, capacity).is_ok()
    }

    /// Like [`Self::try_take`], where only `free` more events fit, however few have been counted.
    pub fn try_take_of_free(&self, party: Party, free: usize, now: Timestamp) -> bool {
        let shares = &mut self.during(now).1;
        shares.try_take(party, 1, shares.total + free).is_ok()
    }

    /// Counts up to `amount` more events for work that proved costly. The charge stops just past the
    /// share of the party's address, so that other addresses can still use theirs.
    pub fn add_penalty(&self, party: Party, amount: usize, capacity: usize, now: Timestamp) {
        let shares = &mut self.during(now).1;
        let account = party.address_account();
        let just_over = (account.share_of(capacity) + 1).saturating_sub(shares.held(account));
        shares.add(party.without_connection(), amount.min(just_over));
    }

    /// Whether penalties have put `party` over a share for this second.
    pub fn is_over_share(&self, party: Party, capacity: usize, now: Timestamp) -> bool {
        self.during(now).1.over_share(party, capacity).is_some()
    }

    fn during(&self, now: Timestamp) -> MutexGuard<'_, (Timestamp, Shares)> {
        let mut second = lock(&self.0);
        // A thread may have read the clock just before another one began the next second.
        if !(second.0.0.saturating_sub(1)..=second.0.0).contains(&now.0) {
            *second = (now, Shares::default());
        }
        second
    }
}
