//! What a sender's trial grants would make of its request. Start at [`decide_on_trial`].

use super::{Case, Decision, Facts, GrantSource};
use crate::policy::{Grant, Identity};
use crate::proxy::failure::Failure;
use crate::proxy::rules::Rules;
use crate::proxy::sender::Sender;

/// Decides a request as if the sender's trial grants were its only ones. There is no result if it has none.
#[inline]
pub fn decide_on_trial<'a>(
    rules: &'a Rules,
    sender: &'a Sender<'a>,
    facts: Facts<'_>,
) -> Option<Decision<'a>> {
    let policy = &rules.policy;
    let has_api_key = matches!(sender, Sender::Verified(sender) if sender.api_key.is_some());
    if policy.trial_grants.is_empty() && !has_api_key {
        return None;
    }
    let grants = GrantSource::on_trial(policy);
    let any_trial = |grants: &[&Grant]| grants.iter().any(|grant| grant.is_trial);
    let by_address = || any_trial(&grants.for_address(facts.client));
    let has_trial = match sender {
        Sender::Unsigned => by_address(),
        Sender::Verified(sender) => {
            any_trial(&grants.for_sender(sender).grants)
                || policy.server_authorizes() && by_address()
        }
        Sender::Foreign(sender) => {
            let by_name = || any_trial(&grants.for_identity(&Identity::named(sender.name), &[]));
            policy.server_authorizes() && !sender.is_gss() && by_name() || by_address()
        }
        Sender::Ignored | Sender::Unreadable(_) | Sender::Failed(_) => false,
    };
    has_trial.then(|| Case { rules, grants, facts }.decide(sender))
}

/// How trial grants would have turned a request down.
#[derive(Clone)]
pub enum TrialRefusal {
    Refused(Failure),
    /// The query would be refused only if its answer is not from the server's own zones.
    WithoutRecursion,
}

impl TrialRefusal {
    /// Compares the decision `on_trial` with the one that is `enforced`.
    pub fn of(on_trial: &Decision<'_>, enforced: &Decision<'_>) -> Option<Self> {
        match (on_trial.failure(), on_trial, enforced) {
            // Any other failure that both decisions have is no fault of a grant's.
            (Some(failure), ..)
                if enforced.failure().is_none() || matches!(failure, Failure::Denied(_)) =>
            {
                Some(Self::Refused(failure.clone()))
            }
            (_, Decision::Forward(on_trial), Decision::Forward(_))
                if !on_trial.visibility.recursion =>
            {
                Some(Self::WithoutRecursion)
            }
            _ => None,
        }
    }
}
