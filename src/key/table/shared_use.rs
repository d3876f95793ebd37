//! What replicas tell each other of a negotiated key's use, so that none evicts a key that is busy elsewhere.

use std::time::Duration;

use crate::key::LastUse;
use crate::util::time::Timestamp;

/// How often a replica tells the others of a key that stays in use.
const INTERVAL: Duration = Duration::from_secs(5);

/// For how long that news holds. It allows for clocks that count in whole seconds.
const VALIDITY: Duration = Duration::from_secs(7);

#[derive(Default)]
pub struct SharedUse {
    announced: LastUse,
    heard: LastUse,
}

impl SharedUse {
    /// Notes a use at this replica. Returns whether the others are to hear of it.
    pub fn is_due(&self, now: Timestamp) -> bool {
        let is_due = self.announced.get().is_none_or(|last| now >= last + INTERVAL);
        if is_due {
            self.announced.advance_to(now);
        }
        is_due
    }

    pub(super) fn note_heard(&self, now: Timestamp) {
        self.heard.advance_to(now);
    }

    /// When another replica last said that the key is in use.
    pub fn last_heard(&self) -> Option<Timestamp> {
        self.heard.get()
    }

    /// Whether another replica may be using the key right now.
    pub(super) fn is_busy_elsewhere(&self, now: Timestamp) -> bool {
        self.last_heard().is_some_and(|last| now <= last + VALIDITY)
    }
}
