//! Request counts by identity, with a bound on the number of series.

use arc_swap::ArcSwap;
use prometheus::{IntCounter, IntCounterVec};

use crate::key::Identity;
use crate::proxy::Outcome;

/// The first identities seen get a label of their own.
const MAX_LABELS: usize = 256;

/// The rest share this one. No identity prints with parentheses.
const OVERFLOW: &str = "(other)";

pub(super) struct Identities {
    family: IntCounterVec,
    labelled: ArcSwap<foldhash::HashMap<Identity, Vec<IntCounter>>>,
    overflow: Vec<IntCounter>,
}

impl Identities {
    pub(super) fn new(family: IntCounterVec) -> Self {
        Self { overflow: by_outcome(&family, OVERFLOW), labelled: ArcSwap::default(), family }
    }

    pub(super) fn count(&self, identity: &Identity, outcome: Outcome) {
        let mut labelled = self.labelled.load();
        if labelled.len() < MAX_LABELS && !labelled.contains_key(identity) {
            self.labelled.rcu(|current| {
                let mut next = foldhash::HashMap::clone(current);
                if next.len() < MAX_LABELS {
                    next.insert(identity.clone(), by_outcome(&self.family, identity.as_str()));
                }
                next
            });
            labelled = self.labelled.load();
        }
        labelled.get(identity).unwrap_or(&self.overflow)[outcome as usize].inc();
    }
}

fn by_outcome(family: &IntCounterVec, identity: &str) -> Vec<IntCounter> {
    super::labels::<Outcome>()
        .map(|outcome| family.with_label_values(&[identity, outcome]))
        .collect()
}
