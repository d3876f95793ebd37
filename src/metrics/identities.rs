//! Request counts by identity, with a bound on the number of series.

use std::sync::Mutex;

use arc_swap::ArcSwap;
use prometheus::{IntCounter, IntCounterVec};

use super::builder::{MetricBuilder, labels};
use crate::key::KeyOwner;
use crate::policy::Identity;
use crate::proxy::Outcome;
use crate::util::share::Shares;
use crate::util::sync::lock;

/// How many identities get a label of their own. The first ones seen get them.
const MAX_LABELS: usize = 256;

/// The label that all further identities share. No identity prints with parentheses.
const OVERFLOW: &str = "(other)";

/// Counts verified requests by identity and outcome, and the uses of old secrets.
pub(super) struct IdentityCounters {
    family: IntCounterVec,
    label_shares: Mutex<Shares>,
    labelled: ArcSwap<foldhash::HashMap<Identity, Vec<IntCounter>>>,
    overflow: Vec<IntCounter>,
    old_secrets: IntCounterVec,
    old_secret_labels: Mutex<foldhash::HashSet<Identity>>,
}

impl IdentityCounters {
    pub(super) fn new(builder: &MetricBuilder) -> prometheus::Result<Self> {
        let family = builder.counters(
            "identity_requests_total",
            "Requests whose signature verified.",
            &["identity", "outcome"],
        )?;
        let old_secrets = builder.counters(
            "old_secret_requests_total",
            "Requests signed with a secret that a rotation has replaced.",
            &["key"],
        )?;
        Ok(Self {
            overflow: by_outcome(&family, OVERFLOW),
            labelled: ArcSwap::default(),
            label_shares: Mutex::default(),
            family,
            old_secrets,
            old_secret_labels: Mutex::default(),
        })
    }

    pub(super) fn count_old_secret(&self, identity: &Identity) {
        let mut labelled = lock(&self.old_secret_labels);
        if labelled.len() < MAX_LABELS {
            labelled.insert(identity.clone());
        }
        let label = if labelled.contains(identity) { identity.as_str() } else { OVERFLOW };
        self.old_secrets.with_label_values(&[label]).inc();
    }

    pub(super) fn count(&self, owner: &KeyOwner, outcome: Outcome) {
        let mut labelled = self.labelled.load();
        if let Some(counters) = labelled.get(&owner.identity) {
            return counters[outcome as usize].inc();
        }
        if labelled.len() < MAX_LABELS {
            self.add_label(owner);
            labelled = self.labelled.load();
        }
        labelled.get(&owner.identity).unwrap_or(&self.overflow)[outcome as usize].inc();
    }

    /// Gives an identity a label, unless the hosts of its gateway have their share of the labels.
    fn add_label(&self, owner: &KeyOwner) {
        let mut shares = lock(&self.label_shares);
        let identity = &owner.identity;
        let labelled = self.labelled.load();
        if !labelled.contains_key(identity) && shares.try_take(owner.party(), 1, MAX_LABELS).is_ok()
        {
            let mut next = foldhash::HashMap::clone(&labelled);
            next.insert(identity.clone(), by_outcome(&self.family, identity.as_str()));
            self.labelled.store(next.into());
        }
    }
}

fn by_outcome(family: &IntCounterVec, identity: &str) -> Vec<IntCounter> {
    labels::<Outcome>().map(|outcome| family.with_label_values(&[identity, outcome])).collect()
}
