//! What must change in an update so that it can do no more than its grants allow, and so that the rest
//! of it means what it did.
//!
//! Start at [`Narrowing`]. The core makes the changes, as some need answers from the server.

use indexmap::{IndexMap, IndexSet};

use super::{Denial, Identity, NamePattern};
use crate::wire::{Class, Name, Record, Section, Type};

/// The types that the proxy allows for at any name, as the server's answer to ANY may be cut down to
/// one type (RFC 8482).
#[rustfmt::skip]
const COMMON_TYPES: [Type; 33] = [
    Type::A, Type::NS, Type::CNAME, Type::PTR, Type::HINFO, Type::MX, Type::TXT, Type::RP,
    Type::AFSDB, Type::KEY, Type::AAAA, Type::LOC, Type::SRV, Type::NAPTR, Type::KX, Type::CERT,
    Type::DNAME, Type::APL, Type::DS, Type::SSHFP, Type::IPSECKEY, Type::DHCID, Type::TLSA,
    Type::SMIMEA, Type::HIP, Type::OPENPGPKEY, Type::SVCB, Type::HTTPS, Type::SPF, Type::EUI48,
    Type::EUI64, Type::URI, Type::CAA,
];

/// The types that a server maintains itself. It refuses or ignores an update that deletes them.
const SERVER_TYPES: [Type; 5] = [Type::SOA, Type::RRSIG, Type::NSEC, Type::NSEC3, Type::NSEC3PARAM];

/// The changes to one update.
#[derive(Default)]
pub struct Narrowing {
    /// The names at which the update deletes every type, where its grants cover only some.
    pub deletions: IndexMap<Name, NameDeletion>,
    pub guarded: IndexMap<(Name, Type), Guard>,
}

impl Narrowing {
    pub(super) fn is_empty(&self) -> bool {
        self.deletions.is_empty() && self.guarded.is_empty()
    }

    /// Why the update is refused if it cannot be changed.
    pub fn denial(&self) -> Denial {
        match (self.guarded.first(), self.deletions.first()) {
            (Some((set, guard)), _) => guard.denial(set),
            (None, deleted) => Denial::AllTypes(deleted.map_or(Name::root(), |(it, _)| it.clone())),
        }
    }
}

/// Whether `record` is a well-formed deletion of every type at a name (RFC 2136 section 2.5.3).
pub fn deletes_name(record: &Record<'_>) -> bool {
    let form = (record.section, record.class, record.rtype, record.ttl);
    form == (Section::Authority, Class::ANY, Type::ANY, 0) && record.rdata().rest().is_empty()
}

/// A deletion of every type at a name, which is to become a deletion of each granted type.
pub struct NameDeletion {
    pub(super) granted: GrantedTypes,
    /// The types that the update adds at the name.
    pub added: IndexSet<Type>,
    /// The types that the update adds at the name after the deletion.
    pub(super) added_later: IndexSet<Type>,
}

pub(super) enum GrantedTypes {
    Only(Vec<Type>),
    AllBut(Vec<Type>),
}

impl NameDeletion {
    pub(super) fn new(granted: GrantedTypes) -> Self {
        Self { granted, added: IndexSet::new(), added_later: IndexSet::new() }
    }

    /// Whether a type that is in no list could matter, so that the server must be asked for the types.
    pub fn needs_types(&self) -> bool {
        matches!(self.granted, GrantedTypes::AllBut(_)) || self.added_later.contains(&Type::CNAME)
    }

    /// Every type that may be at the name, given those that the server has `shown` there.
    pub fn possible_types(&self, shown: &[Type]) -> Vec<Type> {
        let (GrantedTypes::Only(listed) | GrantedTypes::AllBut(listed)) = &self.granted;
        let all = COMMON_TYPES.iter().chain(listed).chain(shown).chain(&self.added);
        let mut types: Vec<_> = all.copied().collect();
        types.sort_unstable_by_key(|rtype| rtype.0);
        types.dedup();
        types
    }

    pub fn deletes(&self, rtype: Type) -> bool {
        let is_granted = match &self.granted {
            GrantedTypes::Only(listed) => listed.contains(&rtype),
            GrantedTypes::AllBut(excluded) => !excluded.contains(&rtype),
        };
        is_granted && !rtype.is_meta() && !SERVER_TYPES.contains(&rtype)
    }

    /// Whether records of `rtype` would stay at the name, and change what the update does there.
    ///
    /// A name has A and TXT, and the grant covers A and CNAME. The client deletes the name and adds a
    /// CNAME. The TXT stays, so the server ignores the CNAME, and still says NOERROR (RFC 2136 section
    /// 3.4.2.2). The same goes for a CNAME that stays. New NS records would join those that stay.
    pub fn is_obstacle(&self, rtype: Type, is_apex: bool) -> bool {
        let excludes_alias = |rtype: &Type| !matches!(*rtype, Type::CNAME | Type::KEY | Type::SIG);
        let added = &self.added_later;
        let conflicts = match rtype {
            Type::CNAME => added.iter().any(excludes_alias),
            Type::NS if added.contains(&Type::NS) => true,
            _ => excludes_alias(&rtype) && added.contains(&Type::CNAME),
        };
        // The apex keeps its SOA and NS records in any case.
        conflicts
            && !is_apex
            && !self.deletes(rtype)
            && !rtype.is_meta()
            && !SERVER_TYPES.contains(&rtype)
    }
}

/// What must hold of a set of records for the update to touch it. A prerequisite makes the server
/// check that as it applies the update.
pub enum Guard {
    /// All records of the set have granted targets.
    Targets(Targets),
    /// The update deletes these NS records, in lower case, and no grant covers DS. The server deletes a
    /// DS with the last NS record, so some other must stay, or there must be no DS.
    SomeNsDeleted(Vec<Vec<u8>>),
    /// The update deletes every NS record, and no grant covers DS. So there must be no DS.
    AllNsDeleted,
}

impl Guard {
    /// Whether the update may go ahead while the set is exactly `records`, of which there are some.
    pub fn accepts(&self, records: &[Record<'_>]) -> bool {
        match self {
            Self::Targets(targets) => records.iter().all(|record| targets.admit(record)),
            Self::SomeNsDeleted(deleted) => {
                records.iter().filter_map(server_name).any(|name| !deleted.contains(&name))
            }
            Self::AllNsDeleted => false,
        }
    }

    /// The type whose absence at the name lets the update go ahead in any case.
    pub fn harmless_without(&self, (_, rtype): &(Name, Type)) -> Type {
        match self {
            Self::Targets(_) => *rtype,
            Self::SomeNsDeleted(_) | Self::AllNsDeleted => Type::DS,
        }
    }

    pub fn denial(&self, (owner, rtype): &(Name, Type)) -> Denial {
        match self {
            Self::Targets(_) => Denial::ForeignTarget(owner.clone(), *rtype),
            Self::SomeNsDeleted(_) | Self::AllNsDeleted => Denial::SignedDelegation(owner.clone()),
        }
    }
}

/// The name in an NS record, in lower case.
pub(super) fn server_name(record: &Record<'_>) -> Option<Vec<u8>> {
    Some(record.expanded_rdata().ok()?.to_ascii_lowercase())
}

/// The names that one sender's PTR and SRV records may point at.
pub struct Targets {
    pub(super) patterns: Vec<NamePattern>,
    pub(super) identity: Option<Identity>,
}

impl Targets {
    /// Whether `record` is a PTR or SRV record with one of the targets.
    pub(super) fn admit(&self, record: &Record<'_>) -> bool {
        record.target().is_some_and(|target| {
            self.patterns.iter().any(|pattern| pattern.matches(&target, self.identity.as_ref()))
        })
    }
}
