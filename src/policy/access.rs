//! Decides one request by its sender's grants. Start at [`AccessRequest::permit`].

use std::net::IpAddr;

use super::Identity;
use super::grant::Right;
use super::grants::{GrantList, narrow};
use super::{Denial, Grant, Operation, Permit, update};
use crate::wire::{Flags, Message, Name, Type};

/// What the policy looks at in a request.
#[derive(Clone, Copy)]
pub struct AccessRequest<'a> {
    pub operation: Operation,
    pub message: &'a Message<'a>,
    pub client: IpAddr,
    pub is_over_tls: bool,
}

impl<'m> AccessRequest<'m> {
    /// The name in the question, which is the zone unless the request is a query.
    pub fn name(&self) -> &'m Name {
        match &self.message.head.question {
            Some(question) => &question.name,
            None => Name::root_ref(),
        }
    }

    /// Whether `grant` is for this client's address and transport.
    pub(super) fn may_use(&self, grant: &Grant) -> bool {
        grant.admits(self.client) && (self.is_over_tls || !grant.require_tls)
    }

    /// Whether `grant` lets this client ask for a key on behalf of `host`.
    pub(super) fn delegates(
        &self,
        grant: &Grant,
        host: &Name,
        identity: Option<&Identity>,
    ) -> bool {
        grant.has(Right::Delegate)
            && self.may_use(grant)
            && grant.encloses(host, identity)
            && grant.covers_name(host, identity)
    }

    /// The grants that let this client ask for a key on behalf of `host`.
    pub fn permit_delegation<'a>(
        &self,
        mut grants: GrantList<'a>,
        host: &Name,
        identity: Option<&Identity>,
    ) -> Result<GrantList<'a>, Denial> {
        narrow(&mut grants, |grant| self.delegates(grant, host, identity))
            .ok_or_else(|| Denial::Delegation(host.clone()))?;
        Ok(grants)
    }

    /// Decides a request that needs a grant. The grants are narrowed filter by filter, so that a
    /// denial names the filter that left none.
    pub fn permit<'a>(
        &self,
        mut grants: GrantList<'a>,
        identity: Option<&Identity>,
    ) -> Result<Permit<'a>, Denial> {
        let (operation, name) = (self.operation, self.name());
        narrow(&mut grants, |grant| grant.allows(operation)).ok_or(Denial::Operation(operation))?;
        narrow(&mut grants, |grant| grant.admits(self.client)).ok_or(Denial::Address(operation))?;
        narrow(&mut grants, |grant| self.may_use(grant)).ok_or(Denial::Plaintext(operation))?;
        narrow(&mut grants, |grant| match operation {
            Operation::Tkey => true,
            Operation::Query => grant.encloses(name, identity),
            _ => grant.covers_zone(name, identity),
        })
        .ok_or_else(|| Denial::Zone(operation, name.clone()))?;
        match operation {
            Operation::Query => {
                let permit = self.permit_query(&grants, identity);
                Ok(if permit.grants.is_empty() { Permit { grants, ..permit } } else { permit })
            }
            Operation::Update => update::permit(&grants, identity, name, self.message),
            _ => {
                grants.truncate(1);
                let upstream_key = grants[0].upstream_key.as_deref();
                Ok(Permit { upstream_key, grants, ..Permit::default() })
            }
        }
    }

    /// Makes the permit for a query, which needs no grant. It goes to the server under the key that
    /// an update of the same name would, so that both land in the same view.
    pub fn permit_query<'a>(
        &self,
        grants: &[&'a Grant],
        identity: Option<&Identity>,
    ) -> Permit<'a> {
        let admitting = || grants.iter().filter(|grant| self.may_use(grant));
        let enclosing = || admitting().filter(|grant| grant.encloses(self.name(), identity));
        let nearest = enclosing().next().or_else(|| admitting().next());
        let recursing = enclosing().find(|grant| grant.has(Right::Recursion)).copied();
        let asks_to_recurse = self.message.header().flags.has(Flags::RD);
        Permit {
            recursion: recursing.is_some(),
            grants: if asks_to_recurse {
                recursing.into_iter().collect()
            } else {
                GrantList::new()
            },
            upstream_key: nearest.and_then(|grant| grant.upstream_key.as_deref()),
            narrowing: None,
        }
    }

    /// Like [`Self::permit_query`], for a sender that has an upstream key of its own. The default
    /// key may see more than that one, so the query gets it only by a grant that covers the query.
    pub fn permit_query_without_default_key<'a>(
        &self,
        mut grants: GrantList<'a>,
        identity: Option<&Identity>,
    ) -> Result<Permit<'a>, Denial> {
        let asks_for_zone =
            self.message.head.question.as_ref().is_some_and(|question| question.qtype == Type::SOA);
        let covers = |grant: &Grant| grant.covers_query(self.name(), asks_for_zone, identity);
        narrow(&mut grants, |grant| {
            self.may_use(grant) && (grant.upstream_key.is_some() || covers(grant))
        })
        .ok_or(Denial::Address(self.operation))?;
        Ok(self.permit_query(&grants, identity))
    }
}
