//! A bounded set of names, each with the record types that were changed there.
//!
//! Start at [`NameSet::add`].

use std::{iter, mem};

use serde::{Deserialize, Serialize};

use super::types::TypeSet;
use super::{is_default, push};
use crate::policy::NamePattern;
use crate::wire::Name;

/// One name, or those that a pattern with one `*` matches.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NameRange {
    One(Name),
    /// The names below `ancestor`. With a `service`, such as `_acme-challenge`, only those that begin with it.
    Below {
        service: Option<Box<Name>>,
        ancestor: Name,
    },
}

impl NameRange {
    pub(super) fn below(ancestor: Name) -> Self {
        Self::Below { service: None, ancestor }
    }

    #[inline]
    fn matches(&self, name: &Name) -> bool {
        let is_below = |name: &Name, ancestor| name != ancestor && name.is_within(ancestor);
        match self {
            Self::One(own) => own == name,
            Self::Below { service: None, ancestor } => is_below(name, ancestor),
            Self::Below { service, ancestor } => {
                let (own, host) = split_service(name);
                own == *service && is_below(&host, ancestor)
            }
        }
    }

    /// Whether every name of `other` is sure to be in this range.
    pub(super) fn contains(&self, other: &Self) -> bool {
        match (self, other) {
            (_, Self::One(name)) => self.matches(name),
            (Self::One(_), Self::Below { .. }) => false,
            (
                Self::Below { service, ancestor },
                Self::Below { service: theirs, ancestor: inner },
            ) => (service.is_none() || service == theirs) && inner.is_within(ancestor),
        }
    }

    /// The name that every name of the range is within.
    pub(super) fn top(&self) -> &Name {
        match self {
            Self::One(name) | Self::Below { ancestor: name, .. } => name,
        }
    }

    /// The service and the ancestor of the smallest range with a `*` that has this one. The root has none.
    pub(super) fn with_siblings(&self) -> Option<(Option<Box<Name>>, Name)> {
        match self {
            Self::One(name) => {
                let (service, host) = split_service(name);
                Some((service, host.parent()?))
            }
            Self::Below { service, ancestor } => Some((service.clone(), ancestor.clone())),
        }
    }

    /// The smallest range with a `*` that has both.
    pub(super) fn join(&self, other: &Self) -> Option<Self> {
        let (service, ours) = self.with_siblings()?;
        let (their_service, theirs) = other.with_siblings()?;
        if service == their_service {
            return Some(Self::Below { service, ancestor: common_ancestor(ours, &theirs) });
        }
        let parent = |range: &Self| match range {
            Self::One(name) => name.parent(),
            Self::Below { ancestor, .. } => Some(ancestor.clone()),
        };
        Some(Self::below(common_ancestor(parent(self)?, &parent(other)?)))
    }

    /// The range as a grant writes it.
    pub fn pattern(&self) -> NamePattern {
        match self {
            Self::One(name) => NamePattern::only(name.clone()),
            Self::Below { service, ancestor } => {
                NamePattern::below(service.as_deref(), ancestor.clone())
            }
        }
    }

    /// Sorts ranges so that those with one service are together, and the nearest relatives are neighbours.
    fn sort_key(&self) -> (Option<Box<Name>>, Vec<Vec<u8>>) {
        let (service, host) = match self {
            Self::One(name) => split_service(name),
            Self::Below { service, ancestor } => (service.clone(), ancestor.clone()),
        };
        let mut labels: Vec<_> = host.labels().map(<[u8]>::to_vec).collect();
        labels.reverse();
        (service, labels)
    }
}

/// Cuts off the first labels that begin with an underscore (RFC 8552), unless no other label follows.
pub(super) fn split_service(name: &Name) -> (Option<Box<Name>>, Name) {
    match name.labels().position(|label| !label.starts_with(b"_")) {
        Some(count @ 1..) => {
            let (service, host) = name.split(count);
            (Some(Box::new(service)), host)
        }
        _ => (None, name.clone()),
    }
}

fn common_ancestor(one: Name, other: &Name) -> Name {
    let mut ancestors = iter::successors(Some(one), Name::parent);
    ancestors.find(|ancestor| other.is_within(ancestor)).unwrap_or_else(Name::root)
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct NameEntry {
    #[serde(flatten)]
    pub range: NameRange,
    #[serde(default, skip_serializing_if = "is_default")]
    pub types: TypeSet,
    /// How many different names the range is known to stand for. There may have been more.
    pub names: u32,
}

impl NameEntry {
    /// Takes in an entry that is within this one's range, and has other names.
    pub(super) fn absorb(&mut self, other: &Self) {
        self.types.add_all(&other.types);
        self.names = self.names.saturating_add(other.names);
    }
}

/// Ranges, none of which contains another.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct NameSet(Box<[NameEntry]>);

impl NameSet {
    /// Adds `name` with `types`, and keeps the set within `capacity`. Returns whether that took more room.
    #[inline]
    pub(super) fn add(&mut self, name: &Name, types: &TypeSet, capacity: usize) -> bool {
        if let Some(entry) = self.0.iter_mut().find(|entry| entry.range.matches(name)) {
            entry.types.add_all(types);
            return false;
        }
        let range = NameRange::One(name.to_lowercase());
        self.add_entry(NameEntry { range, types: types.clone(), names: 1 }, capacity);
        true
    }

    /// Like [`Self::add`], for a range. In a set that is full, the two nearest entries then become one.
    pub(super) fn add_entry(&mut self, mut new: NameEntry, capacity: usize) {
        if let Some(entry) = self.0.iter_mut().find(|entry| entry.range.contains(&new.range)) {
            entry.types.add_all(&new.types);
            entry.names = entry.names.max(new.names);
            return;
        }
        let mut others = mem::take(&mut self.0).into_vec();
        let known = mem::take(&mut new.names);
        let range = new.range.clone();
        others.extract_if(.., |old| range.contains(&old.range)).for_each(|old| new.absorb(&old));
        new.names = new.names.max(known);
        self.0 = others.into();
        push(&mut self.0, new);
        if self.0.len() > capacity {
            self.0.sort_by_cached_key(|entry| entry.range.sort_key());
            let joined = self.0.windows(2).filter_map(|pair| pair[0].range.join(&pair[1].range));
            if let Some(range) = joined.max_by_key(|range| range.top().labels().count()) {
                self.add_entry(NameEntry { range, types: TypeSet::default(), names: 0 }, capacity);
            }
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &NameEntry> + Clone {
        self.0.iter()
    }

    /// Whether a range stands for names that no longer fitted.
    pub fn is_generalized(&self) -> bool {
        self.iter().any(|it| matches!(it.range, NameRange::Below { .. }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::name;

    #[test]
    fn a_full_set_joins_its_nearest_names_and_keeps_their_service() {
        let mut set = NameSet::default();
        let hosts = (0..50).map(|n| format!("h{n}.pool.test"));
        let challenges = (0..50).map(|n| format!("_acme-challenge.w{n}.test"));
        for text in ["*.test".into(), "mail.test".into()].into_iter().chain(hosts).chain(challenges)
        {
            set.add(&name(&text), &TypeSet::default(), 4);
        }
        let mut patterns: Vec<_> = set.iter().map(|it| it.range.pattern().to_string()).collect();
        patterns.sort();
        assert_eq!(patterns, ["*.pool.test", r"\042.test", "_acme-challenge.*.test", "mail.test"]);
    }
}
