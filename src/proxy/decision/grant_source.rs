//! Which grants a decision goes by. Start at [`GrantSource::for_sender`].

use std::net::IpAddr;
use std::ptr;

use crate::policy::{Grant, GrantList, Identity, Policy};
use crate::proxy::sender::VerifiedSender;

/// The grants of one policy, as they are enforced or as they are tried.
#[derive(Clone, Copy)]
pub struct GrantSource<'a> {
    policy: &'a Policy,
    /// Whether a client that has trial grants gets those in place of its others.
    is_trial: bool,
}

/// The grants that a sender acts by.
pub struct SenderGrants<'a> {
    /// What `self` stands for in them.
    pub identity: &'a Identity,
    pub grants: GrantList<'a>,
}

impl<'a> GrantSource<'a> {
    pub fn enforced(policy: &'a Policy) -> Self {
        Self { policy, is_trial: false }
    }

    pub fn on_trial(policy: &'a Policy) -> Self {
        Self { policy, is_trial: true }
    }

    /// The grants of `identity`, whose API key has `own`.
    #[inline]
    pub fn for_identity(self, identity: &Identity, own: &'a [Grant]) -> GrantList<'a> {
        let on_trial = || self.policy.trial_grants_of(identity, own);
        self.choose(on_trial, || self.policy.grants.of(identity, own))
    }

    /// The `unsigned = true` grants for `client`.
    #[inline]
    pub fn for_address(self, client: IpAddr) -> GrantList<'a> {
        let on_trial = || self.policy.trial_grants.for_address(client);
        self.choose(on_trial, || self.policy.grants.for_address(client))
    }

    /// All `unsigned = true` grants.
    pub fn for_any_address(self) -> GrantList<'a> {
        let on_trial = || self.policy.trial_grants.unsigned().iter().collect();
        self.choose(on_trial, || self.policy.grants.unsigned().iter().collect())
    }

    /// A key that replaces another acts as that one, unless it has a grant which that one lacks.
    #[inline]
    pub fn for_sender(self, sender: &'a VerifiedSender<'a>) -> SenderGrants<'a> {
        let identity = &sender.owner.identity;
        let grants = self.for_identity(identity, sender.own_grants());
        if let Some(old) = sender.replaced_key() {
            // A successor without trial grants acts as the old key by the enforced grants, and so gets its trial too.
            let is_trial = grants.iter().any(|grant| grant.is_trial);
            let of_old = Self { is_trial, ..self }.for_identity(&old.identity, &[]);
            if grants.iter().all(|&own| of_old.iter().any(|&other| ptr::eq(own, other))) {
                let grants = self.for_identity(&old.identity, &[]);
                return SenderGrants { identity: &old.identity, grants };
            }
        }
        SenderGrants { identity, grants }
    }

    #[inline]
    fn choose(
        self,
        on_trial: impl FnOnce() -> GrantList<'a>,
        enforced: impl FnOnce() -> GrantList<'a>,
    ) -> GrantList<'a> {
        match self.is_trial.then(on_trial) {
            Some(grants) if !grants.is_empty() => grants,
            _ => enforced(),
        }
    }
}
