//! Grants, which say what each identity may do.
//!
//! Start at `Grants::permit`.

use std::net::IpAddr;

use smallvec::SmallVec;

use super::{Denial, Glob, NamePattern, Networks, Operation, Permit};
use crate::key::Identity;
use crate::wire::{Message, Name, Question, Section, Type};

/// A set of rights, and the filters that limit them. A filter that is `None` lets anything through.
pub struct Grant {
    pub allow: Vec<Right>,
    pub zones: Option<Vec<NamePattern>>,
    /// The names that an update may change, and the hosts that a delegation may be for.
    pub names: Option<Vec<NamePattern>>,
    /// The record types that an update may change.
    pub types: Option<Vec<Type>>,
    /// The networks that the client must be in.
    pub from: Option<Networks>,
    /// The key to sign with toward the server, in place of the default upstream key.
    pub upstream_key: Option<Name>,
}

/// Something that a grant's `allow` list can permit.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::EnumString, strum::VariantNames,
)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum Right {
    Update,
    Transfer,
    Notify,
    Recursion,
    Tkey,
    Delegate,
}

impl Grant {
    fn allows(&self, operation: Operation) -> bool {
        let has = |right| self.allow.contains(&right);
        match operation {
            Operation::Query => true,
            Operation::Transfer => has(Right::Transfer),
            Operation::Update => has(Right::Update),
            Operation::Notify => has(Right::Notify),
            Operation::Tkey => has(Right::Tkey),
            Operation::Other => {
                let unfiltered =
                    self.zones.is_none() && self.names.is_none() && self.types.is_none();
                unfiltered
                    && [Right::Update, Right::Transfer, Right::Notify, Right::Recursion]
                        .into_iter()
                        .all(has)
            }
        }
    }

    /// Whether the grant is only for exchanges that end at the proxy.
    fn ends_at_proxy(&self) -> bool {
        !self.allow.is_empty()
            && self.allow.iter().all(|right| matches!(right, Right::Tkey | Right::Delegate))
    }

    fn admits(&self, client: IpAddr) -> bool {
        self.from.as_ref().is_none_or(|from| from.contains(client))
    }
}

/// Whether `filter` is absent, or has an entry that passes `test`.
fn passes<T>(filter: &Option<Vec<T>>, test: impl Fn(&T) -> bool) -> bool {
    filter.as_ref().is_none_or(|entries| entries.iter().any(test))
}

/// All grants of the settings. They are indexed so that a request is checked only against its own
/// identity's grants and those with a wildcard.
#[derive(Default)]
pub struct Grants {
    literal: foldhash::HashMap<Box<str>, Vec<Grant>>,
    globs: Vec<(Glob, Grant)>,
}

impl Grants {
    pub fn is_empty(&self) -> bool {
        self.literal.is_empty() && self.globs.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Grant> {
        self.literal.values().flatten().chain(self.globs.iter().map(|(_, grant)| grant))
    }

    /// The zones that grants name without a wildcard, sorted and without duplicates.
    pub fn zones(&self) -> Vec<Name> {
        let patterns = self.iter().flat_map(|grant| grant.zones.iter().flatten());
        let exact = patterns.filter_map(|pattern| match pattern {
            NamePattern::Exact(zone) => Some(zone.to_lowercase()),
            _ => None,
        });
        let mut zones: Vec<_> = exact.collect();
        zones.sort_by(|a, b| a.as_wire().cmp(b.as_wire()));
        zones.dedup();
        zones
    }

    /// Checks that `identity` may ask for a key on behalf of `host`.
    pub fn permit_delegation(
        &self,
        identity: &Identity,
        own: &[Grant],
        host: &Name,
        client: IpAddr,
    ) -> Result<(), Denial> {
        let allows = |grant: &&Grant| {
            grant.allow.contains(&Right::Delegate)
                && grant.admits(client)
                && passes(&grant.zones, |zone| zone.encloses(host, identity))
                && passes(&grant.names, |name| name.matches(host, identity))
        };
        self.of(identity, own)
            .iter()
            .any(allows)
            .then_some(())
            .ok_or_else(|| Denial::Delegation(host.clone()))
    }

    /// Whether any grant in the settings names `identity`.
    pub fn any_for(&self, identity: &Identity) -> bool {
        !self.is_empty() && !self.of(identity, &[]).is_empty()
    }

    /// Like [`Self::permit`], but a query too needs a grant for the client and the name.
    pub(super) fn permit_strictly<'a>(
        &'a self,
        identity: &Identity,
        own: &'a [Grant],
        operation: Operation,
        message: &Message<'_>,
        client: IpAddr,
    ) -> Result<Permit<'a>, Denial> {
        if operation == Operation::Query {
            let mut grants = self.of(identity, own);
            narrow(&mut grants, |_| true).ok_or(Denial::Operation(operation))?;
            narrow(&mut grants, |grant| grant.admits(client)).ok_or(Denial::Address(operation))?;
            if let Some(Question { name, .. }) = &message.head.question {
                narrow(&mut grants, |grant| {
                    passes(&grant.zones, |zone| zone.encloses(name, identity))
                })
                .ok_or_else(|| Denial::Zone(operation, name.clone()))?;
            }
        }
        self.permit_with_key(identity, own, operation, message, client)
    }

    /// Like [`Self::permit`], for a request that goes to the server under the permit's key. The default
    /// key may see more than an identity's own, so that identity gets it only by a grant for the query.
    pub(super) fn permit_with_key<'a>(
        &'a self,
        identity: &Identity,
        own: &'a [Grant],
        operation: Operation,
        message: &Message<'_>,
        client: IpAddr,
    ) -> Result<Permit<'a>, Denial> {
        if operation != Operation::Query {
            return self.permit(identity, own, operation, message, client);
        }
        let (mut grants, root) = (self.of(identity, own), Name::root());
        let name = message.head.question.as_ref().map_or(&root, |question| &question.name);
        let has_own_key = grants.iter().any(|grant| grant.upstream_key.is_some());
        grants.retain(|grant| grant.admits(client));
        if has_own_key {
            let covers = |grant: &Grant| {
                !grant.ends_at_proxy() && passes(&grant.zones, |zone| zone.encloses(name, identity))
            };
            narrow(&mut grants, |grant| grant.upstream_key.is_some() || covers(grant))
                .ok_or(Denial::Address(operation))?;
        }
        Ok(permit_query(&grants, identity, name))
    }

    /// The grants that apply to `identity`: first `own`, then those that name it, then wildcards.
    fn of<'a>(&'a self, identity: &Identity, own: &'a [Grant]) -> CandidateGrants<'a> {
        let literal = self.literal.get(identity.as_str()).into_iter().flatten();
        let globs =
            self.globs.iter().filter(|(glob, _)| glob.matches(identity)).map(|(_, grant)| grant);
        own.iter().chain(literal).chain(globs).collect()
    }

    /// Decides a signed request. The grants are narrowed filter by filter, so that a denial names
    /// the filter that left none.
    pub(super) fn permit<'a>(
        &'a self,
        identity: &Identity,
        own: &'a [Grant],
        operation: Operation,
        message: &Message<'_>,
        client: IpAddr,
    ) -> Result<Permit<'a>, Denial> {
        let mut grants = self.of(identity, own);
        let root = Name::root();
        let name = message.head.question.as_ref().map_or(&root, |question| &question.name);
        if operation == Operation::Query {
            grants.retain(|grant| grant.admits(client));
            return Ok(permit_query(&grants, identity, name));
        }

        narrow(&mut grants, |grant| grant.allows(operation)).ok_or(Denial::Operation(operation))?;
        narrow(&mut grants, |grant| grant.admits(client)).ok_or(Denial::Address(operation))?;
        if operation != Operation::Tkey {
            narrow(&mut grants, |grant| passes(&grant.zones, |zone| zone.matches(name, identity)))
                .ok_or_else(|| Denial::Zone(operation, name.clone()))?;
        }
        let grant = match operation {
            Operation::Update => grant_for_update(&grants, identity, name, message)?,
            _ => grants[0],
        };
        Ok(Permit { recursion: false, upstream_key: grant.upstream_key.as_ref() })
    }
}

impl FromIterator<(Glob, Grant)> for Grants {
    fn from_iter<I: IntoIterator<Item = (Glob, Grant)>>(grants: I) -> Self {
        let mut all = Self::default();
        for (identity, grant) in grants {
            match identity.literal() {
                Some(identity) => all.literal.entry(identity.into()).or_default().push(grant),
                None => all.globs.push((identity, grant)),
            }
        }
        all
    }
}

type CandidateGrants<'a> = SmallVec<[&'a Grant; 8]>;

/// Keeps the grants that pass `keep`, and returns `None` if none is left.
fn narrow(grants: &mut CandidateGrants<'_>, keep: impl Fn(&Grant) -> bool) -> Option<()> {
    grants.retain(|grant| keep(grant));
    (!grants.is_empty()).then_some(())
}

/// Makes the permit for a query. A query needs no grant, but it goes to the server under the key
/// that an update of the same name would, so that both land in the same view.
fn permit_query<'a>(grants: &[&'a Grant], identity: &Identity, name: &Name) -> Permit<'a> {
    let encloses = |grant: &&&Grant| passes(&grant.zones, |zone| zone.encloses(name, identity));
    let nearest = grants.iter().find(encloses).or(grants.first());
    Permit {
        recursion: grants
            .iter()
            .filter(encloses)
            .any(|grant| grant.allow.contains(&Right::Recursion)),
        upstream_key: nearest.and_then(|grant| grant.upstream_key.as_ref()),
    }
}

/// Checks that grants cover every record of an update, and returns one with the upstream key to
/// use. Grants add up only if they have the same upstream key, since a message is signed with one
/// key.
fn grant_for_update<'a>(
    grants: &[&'a Grant],
    identity: &Identity,
    zone: &Name,
    message: &Message<'_>,
) -> Result<&'a Grant, Denial> {
    let mut viable = CandidateGrants::from_slice(grants);
    // Prerequisites change nothing and reveal no more than a query. Additional records count,
    // since a server may take glue from them (RFC 2136 section 2.6).
    let changes = message
        .records()
        .filter(|record| record.section != Section::Answer && record.rtype != Type::OPT);
    for record in changes {
        let owner = record.owner().map_err(|_| Denial::Name(Name::root()))?;
        let mut covering = CandidateGrants::from_slice(grants);
        let unlimited = |grant: &Grant| grant.zones.is_none() && grant.names.is_none();
        narrow(&mut covering, |grant| {
            unlimited(grant)
                || owner.is_within(zone)
                    && passes(&grant.names, |name| name.matches(&owner, identity))
        })
        .ok_or_else(|| Denial::Name(owner.clone()))?;
        narrow(&mut covering, |grant| passes(&grant.types, |rtype| *rtype == record.rtype)).ok_or(
            match record.rtype {
                Type::ANY => Denial::AllTypes(owner),
                rtype => Denial::Type(owner, rtype),
            },
        )?;
        narrow(&mut viable, |grant| {
            covering.iter().any(|other| other.upstream_key == grant.upstream_key)
        })
        .ok_or(Denial::MixedUpstreamKeys)?;
    }
    Ok(viable[0])
}
