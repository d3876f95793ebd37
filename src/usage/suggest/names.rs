//! Turns the names that a key has changed into the patterns that a person would write. Start at [`generalize`].

use std::collections::BTreeMap;

use crate::usage::names::{NameEntry, NameRange, split_service};
use crate::usage::record::KeyActivity;
use crate::usage::types::TypeSet;
use crate::wire::{Name, Type};

/// The types that a DHCP server changes, though it may not have had a lease of each kind yet.
const DHCP_TYPES: [Type; 4] = [Type::A, Type::AAAA, Type::DHCID, Type::PTR];

/// Why several names have become one pattern.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Reason {
    Acme,
    Dhcp,
    /// A host keeps the PTR record of whichever address it has.
    OwnAddress,
    Siblings,
    /// Names directly below the top of a zone, where a pattern would cover nearly all of it.
    SiblingsAtApex,
    /// The record of use had no room for each name.
    RecordFull,
}

impl Reason {
    /// How many names it takes.
    fn threshold(self) -> u32 {
        match self {
            Self::Dhcp | Self::OwnAddress | Self::RecordFull => 1,
            Self::Acme => 2,
            Self::Siblings => 3,
            Self::SiblingsAtApex => 5,
        }
    }

    pub(super) fn text(self) -> &'static str {
        match self {
            Self::Acme => "of ACME challenges",
            Self::Dhcp => "of DHCP leases, which come and go",
            Self::OwnAddress => "for the host's own address, which can change",
            Self::Siblings | Self::SiblingsAtApex => "side by side",
            Self::RecordFull => "that were too many to keep apart",
        }
    }
}

pub(super) struct SuggestedNames {
    pub(super) entry: NameEntry,
    /// There is none for a single name.
    pub(super) reason: Option<Reason>,
}

/// Returns patterns that cover every change of `activity`. `own` is the name that `self` stands for.
pub(super) fn generalize(activity: &KeyActivity, own: Option<&Name>) -> Vec<SuggestedNames> {
    let changes = &activity.changes;
    let is_own = |entry: &NameEntry| match &entry.range {
        NameRange::One(name) => own == Some(&split_service(name).1),
        NameRange::Below { .. } => false,
    };
    let is_host = changes.iter().any(is_own);
    let is_dhcp = !is_host && changes.iter().any(|entry| entry.types.lists(Type::DHCID));
    let mut suggested = Vec::new();
    let mut groups = BTreeMap::<(Reason, NameRange), Vec<&NameEntry>>::new();
    for entry in changes.iter() {
        match group_of(entry, activity, is_host, is_dhcp).filter(|_| !is_own(entry)) {
            Some(group) => groups.entry(group).or_default().push(entry),
            None => suggested.push(unchanged(entry)),
        }
    }
    let challenges = changes.iter().filter(|entry| is_challenge(entry)).map(|entry| entry.names);
    let challenges = challenges.fold(0, u32::saturating_add);
    for ((reason, range), members) in groups {
        let mut entry = NameEntry { range, types: TypeSet::default(), names: 0 };
        members.iter().for_each(|member| entry.absorb(member));
        let count = if reason == Reason::Acme { challenges } else { entry.names };
        if count < reason.threshold() {
            suggested.extend(members.into_iter().map(unchanged));
            continue;
        }
        match reason {
            Reason::Dhcp => DHCP_TYPES.into_iter().for_each(|rtype| entry.types.add(rtype)),
            // The challenges of one zone need no more than the subtree that has them all.
            Reason::Acme => {
                let first = members[0].range.clone();
                let joined = members.iter().try_fold(first, |all, it| all.join(&it.range));
                entry.range = joined.unwrap_or(entry.range);
            }
            _ => {}
        }
        suggested.push(SuggestedNames { entry, reason: Some(reason) });
    }
    without_covered(join_subtrees(suggested, activity))
}

/// Replaces enough subtrees side by side with their parent's, unless that is the whole zone.
fn join_subtrees(all: Vec<SuggestedNames>, activity: &KeyActivity) -> Vec<SuggestedNames> {
    let parent_of = |names: &SuggestedNames| {
        let NameRange::Below { service, ancestor } = &names.entry.range else { return None };
        let (parent, zone) = (ancestor.parent()?, zone_of(ancestor, activity)?);
        (parent.is_within(zone) && parent != *zone)
            .then(|| NameRange::Below { service: service.clone(), ancestor: parent })
    };
    let mut by_parent = BTreeMap::<_, Vec<_>>::new();
    for names in all {
        by_parent.entry(parent_of(&names)).or_default().push(names);
    }
    let mut joined = Vec::new();
    for (parent, members) in by_parent {
        match parent.filter(|_| members.len() >= Reason::Siblings.threshold() as usize) {
            Some(range) => {
                let mut entry = NameEntry { range, types: TypeSet::default(), names: 0 };
                members.iter().for_each(|member| entry.absorb(&member.entry));
                joined.push(SuggestedNames { entry, reason: Some(Reason::Siblings) });
            }
            None => joined.extend(members),
        }
    }
    joined
}

fn unchanged(entry: &NameEntry) -> SuggestedNames {
    let reason = matches!(entry.range, NameRange::Below { .. }).then_some(Reason::RecordFull);
    SuggestedNames { entry: entry.clone(), reason }
}

/// The pattern that `entry` joins if enough others do. No pattern reaches beyond the entry's zone.
fn group_of(
    entry: &NameEntry,
    activity: &KeyActivity,
    is_host: bool,
    is_dhcp: bool,
) -> Option<(Reason, NameRange)> {
    let (service, parent) = entry.range.with_siblings()?;
    let zone = zone_of(entry.range.top(), activity);
    if zone.is_some_and(|zone| !parent.is_within(zone)) {
        return None;
    }
    let top = zone.unwrap_or(&parent).clone();
    let is_reverse = entry.types.lists(Type::PTR) && parent.labels().last() == Some(b"arpa");
    Some(match service {
        Some(_) if is_challenge(entry) => {
            (Reason::Acme, NameRange::Below { service, ancestor: top })
        }
        None if is_reverse && is_dhcp => (Reason::Dhcp, NameRange::below(top)),
        None if is_reverse && is_host => (Reason::OwnAddress, NameRange::below(top)),
        None if is_reverse => (Reason::Siblings, NameRange::below(top)),
        None if is_dhcp && DHCP_TYPES.iter().any(|&rtype| entry.types.lists(rtype)) => {
            (Reason::Dhcp, NameRange::below(parent))
        }
        None if Some(&parent) == zone => (Reason::SiblingsAtApex, NameRange::below(parent)),
        _ => (Reason::Siblings, NameRange::Below { service, ancestor: parent }),
    })
}

/// The deepest of the activity's zones that has `name`.
fn zone_of<'a>(name: &Name, activity: &'a KeyActivity) -> Option<&'a Name> {
    let zones = activity.subjects.iter().filter_map(|zone| match &zone.range {
        NameRange::One(zone) if name.is_within(zone) => Some(zone),
        _ => None,
    });
    zones.max_by_key(|zone| zone.labels().count())
}

fn is_challenge(entry: &NameEntry) -> bool {
    let service = entry.range.with_siblings().and_then(|(service, _)| service);
    service.is_some_and(|service| service.labels().eq([b"_acme-challenge"]))
        && entry.types.iter().all(|rtype| matches!(rtype, Type::TXT | Type::ANY))
}

/// Drops each pattern that another covers with all of its types.
fn without_covered(mut all: Vec<SuggestedNames>) -> Vec<SuggestedNames> {
    let covers = |outer: &NameEntry, inner: &NameEntry| {
        outer.range.contains(&inner.range)
            && inner.types.iter().all(|rtype| outer.types.lists(rtype))
    };
    let mut kept: Vec<SuggestedNames> = Vec::new();
    while let Some(next) = all.pop() {
        match kept.iter_mut().chain(&mut all).find(|other| covers(&other.entry, &next.entry)) {
            Some(outer) => outer.entry.absorb(&next.entry),
            None => kept.push(next),
        }
    }
    kept.sort_by_cached_key(|names| names.entry.range.pattern().to_string());
    kept
}
