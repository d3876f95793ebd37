//! Decides one request by its sender's grants. Start at [`AccessRequest::permit`].

use std::net::IpAddr;

use super::grant::Right;
use super::grants::{GrantList, narrow};
use super::{Denial, Grant, Identity, KeyLimits, Operation, Permit, update};
use crate::wire::{Flags, Message, Name, Section, Type};

/// What the policy looks at in a request.
#[derive(Clone, Copy)]
pub struct AccessRequest<'a> {
    pub operation: Operation,
    pub message: &'a Message<'a>,
    pub client: IpAddr,
    pub is_over_tls: bool,
    /// Who has sent the request, which is what `self` stands for in a grant.
    pub identity: Option<&'a Identity>,
}

impl<'m> AccessRequest<'m> {
    /// The same request, sent by `identity`.
    pub fn by(self, identity: &'m Identity) -> Self {
        Self { identity: Some(identity), ..self }
    }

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
    pub(super) fn delegates(&self, grant: &Grant, host: &Name) -> bool {
        grant.has(Right::Delegate)
            && self.may_use(grant)
            && grant.encloses(host, self.identity)
            && grant.covers_name(host, self.identity)
    }

    /// The grants that let this client ask for a key on behalf of `host`.
    pub fn permit_delegation<'a>(
        &self,
        mut grants: GrantList<'a>,
        host: &Name,
    ) -> Result<GrantList<'a>, Denial> {
        narrow(&mut grants, |grant| self.delegates(grant, host))
            .ok_or_else(|| Denial::Delegation(host.clone()))?;
        Ok(grants)
    }

    /// The limits of those of `grants` that would let this client negotiate a key, on behalf of `host` if one is
    /// named. Each grant of a subject lets it buy a key, so each limits what that key negotiates.
    pub fn key_limits(&self, grants: &[&Grant], host: Option<&Name>) -> KeyLimits {
        let is_subject = self.identity.is_some_and(|it| it.issuer_and_subject().is_some());
        let allowing = grants.iter().filter(|grant| match host {
            _ if is_subject => true,
            Some(host) => self.delegates(grant, host),
            None => grant.has(Right::Tkey) && self.may_use(grant),
        });
        KeyLimits::strictest(allowing.map(|grant| grant.key_limits))
    }

    /// Decides a request that needs a grant. The grants are narrowed filter by filter, so that a
    /// denial names the filter that left none.
    pub fn permit<'a>(&self, mut grants: GrantList<'a>) -> Result<Permit<'a>, Denial> {
        let operation = self.operation;
        let name = self.name();
        narrow(&mut grants, |grant| grant.allows(operation)).ok_or(Denial::Operation(operation))?;
        narrow(&mut grants, |grant| grant.admits(self.client)).ok_or(Denial::Address(operation))?;
        narrow(&mut grants, |grant| self.may_use(grant)).ok_or(Denial::Plaintext(operation))?;
        narrow(&mut grants, |grant| match operation {
            Operation::Tkey => true,
            Operation::Query => grant.encloses(name, self.identity),
            _ => grant.covers_zone(name, self.identity),
        })
        .ok_or_else(|| Denial::Zone(operation, name.clone()))?;
        match operation {
            Operation::Query => {
                let permit = self.permit_query(&grants);
                Ok(if permit.grants.is_empty() { Permit { grants, ..permit } } else { permit })
            }
            Operation::Update => update::permit(&grants, self.message, name, self.identity),
            _ => {
                grants.truncate(1);
                let upstream_key = grants[0].upstream_key.as_deref();
                Ok(Permit { upstream_key, grants, ..Permit::default() })
            }
        }
    }

    /// Makes the permit for a query, which needs no grant. It goes to the server under the key that
    /// an update of the same name would, so that both land in the same view.
    pub fn permit_query<'a>(&self, grants: &[&'a Grant]) -> Permit<'a> {
        self.permit_query_about(self.name(), grants)
    }

    fn permit_query_about<'a>(&self, name: &Name, grants: &[&'a Grant]) -> Permit<'a> {
        let admitting = || grants.iter().filter(|grant| self.may_use(grant));
        let enclosing = || admitting().filter(|grant| grant.encloses(name, self.identity));
        let nearest = enclosing().next().or_else(|| admitting().next());
        let recursing = enclosing().find(|grant| grant.has(Right::Recursion)).copied();
        let mut used = GrantList::new();
        if self.message.header().flags.has(Flags::RD) {
            used.extend(recursing);
        }
        Permit {
            recursion: recursing.is_some(),
            grants: used,
            upstream_key: nearest.and_then(|grant| grant.upstream_key.as_deref()),
            ..Permit::default()
        }
    }

    /// Like [`Self::permit_query`], for a sender that has an upstream key of its own. The default
    /// key may see more than that one, so the query gets it only by a grant that covers the query.
    pub fn permit_query_without_default_key<'a>(
        &self,
        grants: GrantList<'a>,
    ) -> Result<Permit<'a>, Denial> {
        let question = self.message.head.question.as_ref();
        let asks_for_zone = question.is_some_and(|question| question.qtype == Type::SOA);
        self.permit_covered_query(self.name(), asks_for_zone, grants)
            .ok_or(Denial::Address(self.operation))
    }

    fn permit_covered_query<'a>(
        &self,
        name: &Name,
        asks_for_zone: bool,
        mut grants: GrantList<'a>,
    ) -> Option<Permit<'a>> {
        let covers = |grant: &Grant| grant.covers_query(name, asks_for_zone, self.identity);
        narrow(&mut grants, |grant| {
            self.may_use(grant) && (grant.upstream_key.is_some() || covers(grant))
        })?;
        let permit = self.permit_query_about(name, &grants);
        // A CNAME or an MX that the sender has put at its own name would bring it other names' records.
        let may_read = |grant: &&Grant| grant.upstream_key.is_none() && grant.reads();
        let only_asked_name = permit.upstream_key.is_none() && !grants.iter().any(may_read);
        Some(Permit { only_asked_name, ..permit })
    }

    /// Checks that an update under `update`'s key tests only names that its sender may change or query under
    /// that key. A prerequisite tells what a query would, in the view that the update reaches.
    pub fn check_prerequisites(
        &self,
        update: &Permit<'_>,
        grants: &[&Grant],
    ) -> Result<(), Denial> {
        let is_same_key = |key: Option<&Name>| key == update.upstream_key;
        let may_test = |name: &Name| {
            let may_change = |grant: &&Grant| {
                is_same_key(grant.upstream_key.as_deref())
                    && self.may_use(grant)
                    && grant.covers_query(name, false, self.identity)
            };
            grants.iter().any(may_change)
                || self
                    .permit_covered_query(name, false, GrantList::from_slice(grants))
                    .is_some_and(|query| is_same_key(query.upstream_key))
        };
        let mut owners =
            self.message.section(Section::Answer).filter_map(|record| record.owner().ok());
        // The server refuses a name outside the zone before it looks at any data.
        let hidden = owners.find(|owner| owner.is_within(self.name()) && !may_test(owner));
        hidden.map_or(Ok(()), |owner| Err(Denial::Prerequisite(owner)))
    }
}
