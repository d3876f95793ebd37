//! What must change in an update so that it can do no more than its grants allow.
//!
//! Start at [`Narrowing`]. The core makes the changes, as some need answers from the server.

use super::{Denial, NamePattern};
use crate::key::Identity;
use crate::wire::{Name, Question, Record, Type};

/// How many questions the proxy asks the server for one update.
pub(super) const MAX_LOOK_UPS: usize = 64;

/// The types that a deletion under `except_types` names even if the server's answer to ANY does
/// not, as that answer may be cut down to one type (RFC 8482).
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
    /// The deletions of whole names, in the order of the update.
    pub deletions: Vec<NameDeletion>,
    pub guarded: Vec<GuardedRrset>,
    /// What the server must be asked before the changes can be made.
    pub look_ups: Vec<(Name, Type)>,
}

impl Narrowing {
    pub(super) fn is_empty(&self) -> bool {
        self.deletions.is_empty() && self.guarded.is_empty()
    }

    /// Why the update is refused if it cannot be changed.
    pub fn denial(&self) -> Denial {
        let deleted = self.deletions.first().map_or(Name::root_ref(), |deletion| &deletion.owner);
        self.guarded.first().map_or_else(|| Denial::AllTypes(deleted.clone()), GuardedRrset::denial)
    }

    pub(super) fn guards(&self, rrset: &GuardedRrset) -> bool {
        self.guarded.iter().any(|other| other.rtype == rrset.rtype && other.owner == rrset.owner)
    }

    pub(super) fn add_guard(&mut self, rrset: GuardedRrset) -> Result<(), Denial> {
        self.look_up(&rrset.owner, rrset.rtype)?;
        self.guarded.push(rrset);
        Ok(())
    }

    pub(super) fn add_deletion(&mut self, deletion: NameDeletion) -> Result<(), Denial> {
        match &deletion.types {
            GrantedTypes::AllBut(_) => self.look_up(&deletion.owner, Type::ANY)?,
            _ if deletion.types(&[]).is_empty() => return Err(Denial::AllTypes(deletion.owner)),
            _ => {}
        }
        self.deletions.push(deletion);
        Ok(())
    }

    fn look_up(&mut self, name: &Name, rtype: Type) -> Result<(), Denial> {
        let question = (name.clone(), rtype);
        if !self.look_ups.contains(&question) {
            self.look_ups.push(question);
        }
        (self.look_ups.len() <= MAX_LOOK_UPS).then_some(()).ok_or(Denial::TooManyLookUps)
    }
}

/// A deletion of every type at a name, which is to become a deletion of each granted type.
pub struct NameDeletion {
    /// The record's place in the update section.
    pub index: usize,
    pub owner: Name,
    pub(super) types: GrantedTypes,
}

pub(super) enum GrantedTypes {
    Only(Vec<Type>),
    AllBut(Vec<Type>),
}

impl NameDeletion {
    /// The types to delete, given those that the server has shown to be at the name.
    pub fn types(&self, present: &[Type]) -> Vec<Type> {
        let mut types = match &self.types {
            GrantedTypes::Only(listed) => listed.clone(),
            GrantedTypes::AllBut(excluded) => {
                let all = COMMON_TYPES.iter().chain(present).copied();
                all.filter(|rtype| !excluded.contains(rtype) && !rtype.is_meta()).collect()
            }
        };
        types.retain(|rtype| !SERVER_TYPES.contains(rtype));
        types.sort_unstable_by_key(|rtype| rtype.0);
        types.dedup();
        types
    }
}

/// A set of records that the update may only touch while all of them have granted targets. A
/// prerequisite makes the server check that as it applies the update.
pub struct GuardedRrset {
    pub owner: Name,
    pub rtype: Type,
    pub targets: Targets,
}

impl GuardedRrset {
    pub fn is_asked_by(&self, question: &Question) -> bool {
        question.qtype == self.rtype && question.name == self.owner
    }

    pub fn denial(&self) -> Denial {
        Denial::ForeignTarget(self.owner.clone(), self.rtype)
    }
}

/// The names that one sender's PTR and SRV records may point at.
pub struct Targets {
    pub(super) patterns: Vec<NamePattern>,
    pub(super) identity: Option<Identity>,
}

impl Targets {
    /// Whether `record` is a PTR or SRV record with one of the targets.
    pub fn admit(&self, record: &Record<'_>) -> bool {
        record.target().is_some_and(|target| {
            self.patterns.iter().any(|pattern| pattern.matches(&target, self.identity.as_ref()))
        })
    }
}
