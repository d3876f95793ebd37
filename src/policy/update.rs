//! Checks each record of an update against the grants. Start at [`permit`].

use std::ptr;

use indexmap::IndexMap;

use super::grant::TARGETED_TYPES;
use super::grants::{GrantList, narrow};
use super::narrowing::{
    GrantedTypes, Guard, NameDeletion, Narrowing, Targets, deletes_name, server_name,
};
use super::{Denial, Grant, Identity, Permit};
use crate::wire::{Class, Message, Name, Record, Section, Type};

/// Checks that `grants` cover every record of `update`, which `identity` has sent for `zone`.
///
/// Grants add up only if they have the same upstream key, since a message is signed with one key.
/// Of several keys, the first under which the update can go unchanged is chosen.
pub(super) fn permit<'a>(
    grants: &[&'a Grant],
    update: &Message<'_>,
    zone: &Name,
    identity: Option<&Identity>,
) -> Result<Permit<'a>, Denial> {
    let check = |grants: &[&'a Grant]| {
        UpdateCheck {
            grants,
            used: GrantList::new(),
            identity,
            zone,
            message: update,
            narrowing: Narrowing::default(),
            delegations: IndexMap::new(),
        }
        .run()
    };
    let mut rest = GrantList::from_slice(grants);
    let mut narrowed = None;
    while let Some(upstream_key) = rest.first().map(|grant| grant.upstream_key.as_deref()) {
        let group: GrantList<'_>;
        (group, rest) =
            rest.into_iter().partition(|grant| grant.upstream_key.as_deref() == upstream_key);
        match check(&group) {
            Ok(permit) if permit.narrowing.is_none() => return Ok(permit),
            Ok(permit) => {
                narrowed.get_or_insert(permit);
            }
            Err(denial) if group.len() == grants.len() => return Err(denial),
            Err(_) => {}
        }
    }
    narrowed.ok_or_else(|| check(grants).err().unwrap_or(Denial::MixedUpstreamKeys))
}

/// The server deletes a delegation's DS with its last NS record, which is fine if any grant covers the DS.
fn covers_ds(grants: &[&Grant]) -> bool {
    grants.iter().any(|grant| grant.covers_type(Type::DS))
}

/// The check of one update against grants that add up.
struct UpdateCheck<'a, 'g> {
    grants: &'a [&'g Grant],
    /// Those of `grants` that cover any of the records so far.
    used: GrantList<'g>,
    identity: Option<&'a Identity>,
    zone: &'a Name,
    message: &'a Message<'a>,
    narrowing: Narrowing,
    /// The changes to each delegation whose DS no grant covers.
    delegations: IndexMap<Name, NsChanges>,
}

/// What an update does to one set of NS records, each given by its name in lower case.
#[derive(Default)]
struct NsChanges {
    deletes_all: bool,
    deleted: Vec<Vec<u8>>,
    /// The records that are added, and not deleted after that.
    added: Vec<Vec<u8>>,
}

impl NsChanges {
    fn note(&mut self, record: &Record<'_>) {
        match (record.class, server_name(record)) {
            (Class::ANY, _) => *self = Self { deletes_all: true, ..Self::default() },
            (Class::NONE, Some(name)) => {
                self.added.retain(|added| *added != name);
                self.deleted.push(name);
            }
            (_, name) => self.added.extend(name),
        }
    }

    /// The guard that keeps the server from deleting the DS, unless the delegation is sure to stay.
    fn guard(self) -> Option<Guard> {
        match self {
            _ if !self.added.is_empty() => None,
            Self { deletes_all: true, .. } => Some(Guard::AllNsDeleted),
            Self { deleted, .. } => Some(Guard::SomeNsDeleted(deleted)),
        }
    }
}

impl<'g> UpdateCheck<'_, 'g> {
    fn run(mut self) -> Result<Permit<'g>, Denial> {
        // Additional records count, since a server may take glue from them (RFC 2136 section 2.6).
        let changes = self.message.records().filter(|record| record.section != Section::Answer);
        for record in changes.filter(|record| record.rtype != Type::OPT) {
            self.check(&record).map_err(|denial| self.fault().unwrap_or(denial))?;
        }
        for (owner, changes) in std::mem::take(&mut self.delegations) {
            self.narrowing.guarded.extend(changes.guard().map(|guard| ((owner, Type::NS), guard)));
        }
        if !self.narrowing.deletions.is_empty() {
            self.note_additions();
        }
        if !self.narrowing.guarded.is_empty() {
            self.drop_pinned_guards()?;
        }
        if self.used.is_empty() {
            self.used.push(self.grants[0]);
        }
        Ok(Permit {
            upstream_key: self.grants[0].upstream_key.as_deref(),
            narrowing: (!self.narrowing.is_empty()).then(|| Box::new(self.narrowing)),
            grants: self.used,
            ..Permit::default()
        })
    }

    fn note_used(&mut self, grants: &[&'g Grant]) {
        for &grant in grants {
            if !self.used.iter().any(|&used| ptr::eq(used, grant)) {
                self.used.push(grant);
            }
        }
    }

    /// The first fault for which a server refuses the update before it looks at anyone's rights (RFC
    /// 2136 section 3.4.1). No grant would help, so the client hears of the fault.
    fn fault(&self) -> Option<Denial> {
        let zone_class = self.message.head.question.as_ref()?.class;
        self.message.section(Section::Authority).find_map(|record| {
            let owner = record.owner().ok()?;
            let rtype = record.rtype;
            if !owner.is_within(self.zone) {
                return Some(Denial::OutsideZone(owner));
            }
            let is_sound = match record.class {
                Class::ANY if rtype.is_meta() => deletes_name(&record),
                Class::ANY => record.ttl == 0 && record.rdata().rest().is_empty(),
                Class::NONE => record.ttl == 0 && !rtype.is_meta(),
                class => class == zone_class && !rtype.is_meta(),
            };
            (!is_sound).then_some(Denial::Faulty(owner, rtype))
        })
    }

    fn check(&mut self, record: &Record<'_>) -> Result<(), Denial> {
        let identity = self.identity;
        let rtype = record.rtype;
        let owner = record.owner().map_err(|_| Denial::Name(Name::root(), rtype))?;
        let mut grants = GrantList::from_slice(self.grants);
        narrow(&mut grants, |grant| {
            !grant.limits_names()
                || owner.is_within(self.zone) && grant.covers_name(&owner, identity)
        })
        .ok_or_else(|| Denial::Name(owner.clone(), rtype))?;
        if deletes_name(record) {
            self.note_used(&grants);
            return self.check_name_deletion(owner, record, &grants);
        }
        let covers_ds = covers_ds(&grants);
        if rtype == Type::NS && !covers_ds {
            self.note_ns_change(&owner, record);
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

        if !adds && rtype == Type::NS && owner != *self.zone && !covers_ds {
            narrow(&mut grants, |grant| !grant.keeps_delegations())
                .ok_or_else(|| Denial::Type(owner.clone(), Type::DS))?;
        }

        self.note_used(&grants);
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
        if record.class == Class::ANY || adds && rtype == Type::PTR {
            self.narrowing.guarded.entry((owner, rtype)).or_insert(Guard::Targets(targets));
        }
        Ok(())
    }

    fn note_ns_change(&mut self, owner: &Name, record: &Record<'_>) {
        if record.section == Section::Authority && owner != self.zone {
            self.delegations.entry(owner.clone()).or_default().note(record);
        }
    }

    /// Limits a deletion of every type at `owner` to the types that `grants` cover.
    fn check_name_deletion(
        &mut self,
        owner: Name,
        record: &Record<'_>,
        grants: &[&Grant],
    ) -> Result<(), Denial> {
        for rtype in TARGETED_TYPES {
            if let Some(targets) = self.targets(grants, rtype) {
                let set = (owner.clone(), rtype);
                self.narrowing.guarded.entry(set).or_insert(Guard::Targets(targets));
            }
        }
        let covers_ds = covers_ds(grants);
        let is_covered = |&rtype: &Type| {
            let keeps =
                |grant: &Grant| rtype == Type::NS && !covers_ds && grant.keeps_delegations();
            grants.iter().any(|grant| grant.covers_type(rtype) && !keeps(grant))
        };
        if is_covered(&Type::NS) && !covers_ds {
            self.note_ns_change(&owner, record);
        }
        let granted = match grants.iter().find(|grant| grant.types.is_none()) {
            Some(open) => {
                let mut excluded: Vec<_> = open.excluded_types().chain([Type::NS]).collect();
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
        let deletion = NameDeletion::new(granted);
        if !deletion.possible_types(&[]).into_iter().any(|rtype| deletion.deletes(rtype)) {
            return Err(Denial::AllTypes(owner));
        }
        self.narrowing.deletions.entry(owner).or_insert(deletion);
        Ok(())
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

    /// Tells each deletion of a name what the update adds there.
    fn note_additions(&mut self) {
        let mut is_deleted = vec![false; self.narrowing.deletions.len()];
        for record in self.message.section(Section::Authority) {
            let Ok(owner) = record.owner() else { continue };
            let Some((index, _, deletion)) = self.narrowing.deletions.get_full_mut(&owner) else {
                continue;
            };
            is_deleted[index] |= deletes_name(&record);
            if !matches!(record.class, Class::ANY | Class::NONE) {
                deletion.added.insert(record.rtype);
                deletion.added_later.extend(is_deleted[index].then_some(record.rtype));
            }
        }
    }

    /// Drops the guard of each set whose content the client's own prerequisites give (RFC 2136 section
    /// 2.4). Prerequisites of the proxy's for the same set would be taken as part of those.
    fn drop_pinned_guards(&mut self) -> Result<(), Denial> {
        let mut required = foldhash::HashMap::<_, Vec<_>>::default();
        for record in self.message.section(Section::Answer).filter(|it| it.class != Class::ANY) {
            if let Ok(owner) = record.owner() {
                required.entry((owner, record.rtype)).or_default().push(record);
            }
        }
        let is_absence = |record: &Record<'_>| record.class == Class::NONE;
        for (set, guard) in std::mem::take(&mut self.narrowing.guarded) {
            let of_name = required.get(&(set.0.clone(), Type::ANY)).map_or(&[][..], Vec::as_slice);
            let of_set = required.get(&set).map_or(&[][..], Vec::as_slice);
            let guard = match guard {
                _ if of_name.iter().chain(of_set).any(is_absence) => continue,
                _ if of_set.is_empty() => guard,
                _ if guard.accepts(of_set) => continue,
                Guard::Targets(_) => return Err(guard.denial(&set)),
                Guard::SomeNsDeleted(_) | Guard::AllNsDeleted => Guard::AllNsDeleted,
            };
            self.narrowing.guarded.insert(set, guard);
        }
        Ok(())
    }
}
