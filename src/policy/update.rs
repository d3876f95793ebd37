//! Checks each record of an update against the grants. Start at [`permit`].

use super::grant::TARGETED_TYPES;
use super::grants::{GrantList, narrow};
use super::narrowing::{GrantedTypes, GuardedRrset, NameDeletion, Narrowing, Targets};
use super::{Denial, Grant, Permit};
use crate::key::Identity;
use crate::wire::{Class, Message, Name, Record, Section, Type};

/// Checks that `grants` cover every record of an update of `zone`.
///
/// Grants add up only if they have the same upstream key, since a message is signed with one key.
/// Of several keys, the first under which the update can go unchanged is chosen.
pub(super) fn permit<'a>(
    grants: &[&'a Grant],
    identity: Option<&Identity>,
    zone: &Name,
    message: &Message<'_>,
) -> Result<Permit<'a>, Denial> {
    let check = |grants: &[&Grant]| {
        UpdateCheck { grants, identity, zone, message, narrowing: Narrowing::default() }.run()
    };
    let (mut rest, mut narrowed) = (GrantList::from_slice(grants), None);
    while let Some(upstream_key) = rest.first().map(|grant| grant.upstream_key.as_deref()) {
        let group: GrantList<'_>;
        (group, rest) =
            rest.into_iter().partition(|grant| grant.upstream_key.as_deref() == upstream_key);
        match check(&group) {
            Ok(None) => return Ok(Permit { upstream_key, ..Permit::default() }),
            Ok(narrowing) => {
                narrowed.get_or_insert(Permit { upstream_key, narrowing, recursion: false });
            }
            Err(denial) if group.len() == grants.len() => return Err(denial),
            Err(_) => {}
        }
    }
    narrowed.ok_or_else(|| check(grants).err().unwrap_or(Denial::MixedUpstreamKeys))
}

/// The check of one update against grants that add up.
struct UpdateCheck<'a> {
    grants: &'a [&'a Grant],
    identity: Option<&'a Identity>,
    zone: &'a Name,
    message: &'a Message<'a>,
    narrowing: Narrowing,
}

impl UpdateCheck<'_> {
    /// Returns how the update must be narrowed, if it must.
    fn run(mut self) -> Result<Option<Box<Narrowing>>, Denial> {
        // Prerequisites change nothing and reveal no more than a query. Additional records count,
        // since a server may take glue from them (RFC 2136 section 2.6).
        let changes = self.message.records().filter(|record| record.section != Section::Answer);
        for (index, record) in changes.enumerate() {
            if record.rtype != Type::OPT {
                self.check(index, &record)?;
            }
        }
        Ok((!self.narrowing.is_empty()).then(|| Box::new(self.narrowing)))
    }

    fn check(&mut self, index: usize, record: &Record<'_>) -> Result<(), Denial> {
        let (identity, rtype) = (self.identity, record.rtype);
        let owner = record.owner().map_err(|_| Denial::Name(Name::root(), rtype))?;
        let mut grants = GrantList::from_slice(self.grants);
        narrow(&mut grants, |grant| {
            !grant.limits_names()
                || owner.is_within(self.zone) && grant.covers_name(&owner, identity)
        })
        .ok_or_else(|| Denial::Name(owner.clone(), rtype))?;
        if deletes_name(record) {
            return self.check_name_deletion(index, owner, &grants);
        }

        narrow(&mut grants, |grant| grant.covers_type(rtype)).ok_or_else(|| match rtype {
            Type::ANY => Denial::AllTypes(owner.clone()),
            _ => Denial::Type(owner.clone(), rtype),
        })?;
        let adds = !matches!(record.class, Class::ANY | Class::NONE);
        if adds && (rtype == Type::DNAME || rtype == Type::NS && owner != *self.zone) {
            narrow(&mut grants, |grant| !grant.has_exception_below(&owner, identity))
                .ok_or_else(|| Denial::HidesException(owner.clone(), rtype))?;
        }

        if !adds && rtype == Type::NS && owner != *self.zone {
            narrow(&mut grants, |grant| !grant.keeps_delegations())
                .ok_or_else(|| Denial::Type(owner.clone(), Type::DS))?;
        }

        let Some(targets) = self.targets(&grants, rtype) else { return Ok(()) };
        // One wildcard would claim every address that is still free.
        let is_wildcard = owner.labels().next() == Some(b"*");
        if adds && is_wildcard && !grants.iter().any(|grant| grant.lists_name(&owner)) {
            return Err(Denial::Name(owner, rtype));
        }
        if record.class != Class::ANY && !targets.admit(record) {
            return Err(Denial::Target(owner, rtype));
        }
        // Hosts share a set of SRV records, but a second PTR would take half of an address's traffic.
        match record.class == Class::ANY || adds && rtype == Type::PTR {
            true => self.guard(GuardedRrset { owner, rtype, targets }),
            false => Ok(()),
        }
    }

    /// Limits a deletion of every type at `owner` to the types that `grants` cover.
    fn check_name_deletion(
        &mut self,
        index: usize,
        owner: Name,
        grants: &[&Grant],
    ) -> Result<(), Denial> {
        for rtype in TARGETED_TYPES {
            if let Some(targets) = self.targets(grants, rtype) {
                self.guard(GuardedRrset { owner: owner.clone(), rtype, targets })?;
            }
        }
        let is_covered = |&rtype: &Type| {
            let keeps = |grant: &Grant| rtype == Type::NS && grant.keeps_delegations();
            grants.iter().any(|grant| grant.covers_type(rtype) && !keeps(grant))
        };
        let types = match grants.iter().find(|grant| grant.types.is_none()) {
            Some(open) => {
                let mut excluded = Vec::from_iter(open.excluded_types().chain([Type::NS]));
                excluded.retain(|rtype| !is_covered(rtype));
                if excluded.is_empty() {
                    return Ok(());
                }
                GrantedTypes::AllBut(excluded)
            }
            None => {
                let listed = grants.iter().flat_map(|grant| grant.types.iter().flatten().copied());
                GrantedTypes::Only(listed.filter(is_covered).collect())
            }
        };
        self.narrowing.add_deletion(NameDeletion { index, owner, types })
    }

    /// The targets that records of `rtype` must have, unless one of `grants` lets them have any.
    fn targets(&self, grants: &[&Grant], rtype: Type) -> Option<Targets> {
        let mut patterns = Vec::new();
        if TARGETED_TYPES.contains(&rtype) {
            for grant in grants.iter().filter(|grant| grant.covers_type(rtype)) {
                patterns.extend_from_slice(grant.targets.as_ref()?);
            }
        }
        (!patterns.is_empty()).then(|| Targets { patterns, identity: self.identity.cloned() })
    }

    /// Makes sure that the update only applies while every record of `rrset` has a granted target.
    fn guard(&mut self, rrset: GuardedRrset) -> Result<(), Denial> {
        if self.narrowing.guards(&rrset) {
            return Ok(());
        }
        // The client's own prerequisites may already say what the set holds (RFC 2136 section 2.4).
        let mut is_pinned = false;
        for required in self.message.section(Section::Answer) {
            let is_about_set = required.rtype == rrset.rtype || required.rtype == Type::ANY;
            if !is_about_set || required.owner().as_ref() != Ok(&rrset.owner) {
                continue;
            }
            match required.class {
                Class::ANY => {}
                Class::NONE => is_pinned = true,
                _ if rrset.targets.admit(&required) => is_pinned = true,
                _ => return Err(rrset.denial()),
            }
        }
        if is_pinned { Ok(()) } else { self.narrowing.add_guard(rrset) }
    }
}

/// Whether `record` is a well-formed deletion of every type at a name (RFC 2136 section 2.5.3).
fn deletes_name(record: &Record<'_>) -> bool {
    let form = (record.section, record.class, record.rtype, record.ttl);
    form == (Section::Authority, Class::ANY, Type::ANY, 0) && record.rdata().rest().is_empty()
}
