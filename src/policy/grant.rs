//! One grant, and what each of its filters lets through.

use std::net::IpAddr;

use super::{Identity, KeyLimits, NamePattern, Networks, Operation};
use crate::wire::{Name, Type};

/// The types whose target a grant's `targets` limit.
pub(super) const TARGETED_TYPES: [Type; 2] = [Type::PTR, Type::SRV];

/// The types that hand a name over to another, and so would get around `targets`.
const REDIRECTING_TYPES: [Type; 3] = [Type::CNAME, Type::DNAME, Type::NS];

/// A set of rights, and the filters that limit them. A filter that is `None` lets anything through.
///
/// A new filter is read in [`spec`](super::spec), and [`review`](super::review) warns where it has no effect.
/// [`Self::allows`] must count it as a limit for [`Operation::Other`].
#[derive(Clone)]
pub struct Grant {
    pub allow: Box<[Right]>,
    pub zones: Option<Box<[NamePattern]>>,
    /// The names that an update may change, and the hosts that a delegation may be for.
    pub names: Option<Box<[NamePattern]>>,
    pub except_names: Option<Box<[NamePattern]>>,
    /// The record types that an update may change.
    pub types: Option<Box<[Type]>>,
    pub except_types: Option<Box<[Type]>>,
    /// The names that a PTR or SRV record must point at for an update to add or delete it.
    pub targets: Option<Box<[NamePattern]>>,
    /// The networks that the client must be in.
    pub from: Option<Networks>,
    /// Whether the client must come over TLS.
    pub require_tls: bool,
    /// The key to sign with toward the server, in place of the default upstream key.
    pub upstream_key: Option<Box<Name>>,
    pub key_limits: KeyLimits,
    /// Whether the grant has `enforce = false`, and so decides nothing on the wire.
    pub is_trial: bool,
    /// The line at which the grant begins, if it is from the settings file.
    pub(super) line: u32,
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

impl Right {
    /// Whether the right is for an exchange that the proxy answers itself.
    pub fn ends_at_proxy(self) -> bool {
        matches!(self, Self::Tkey | Self::Delegate)
    }
}

impl Grant {
    pub(super) fn has(&self, right: Right) -> bool {
        self.allow.contains(&right)
    }

    pub fn allows(&self, operation: Operation) -> bool {
        match operation {
            Operation::Query => true,
            Operation::Transfer => self.has(Right::Transfer),
            Operation::Update => self.has(Right::Update),
            Operation::Notify => self.has(Right::Notify),
            Operation::Tkey => self.has(Right::Tkey),
            Operation::Other => {
                let all = [Right::Update, Right::Transfer, Right::Notify, Right::Recursion];
                !self.limits_names()
                    && !self.limits_types()
                    && all.into_iter().all(|right| self.has(right))
            }
        }
    }

    /// Whether the grant's holder has a use for what the server says about `name`. A client finds the
    /// zone of a name that it may update by asking its ancestors for an SOA.
    pub(super) fn covers_query(
        &self,
        name: &Name,
        asks_for_zone: bool,
        identity: Option<&Identity>,
    ) -> bool {
        let is_above_names = || passes(&self.names, |pattern| pattern.reaches_into(name, identity));
        let updates = self.has(Right::Update)
            && (self.covers_name(name, identity) || asks_for_zone && is_above_names());
        self.encloses(name, identity) && (self.reads() || updates)
    }

    /// Whether the grant lets its holder see any name in its zones.
    pub(super) fn reads(&self) -> bool {
        self.has(Right::Transfer) || self.has(Right::Recursion)
    }

    pub(super) fn limits_names(&self) -> bool {
        self.zones.is_some() || self.names.is_some() || self.except_names.is_some()
    }

    pub(super) fn limits_types(&self) -> bool {
        self.types.is_some() || self.except_types.is_some() || self.targets.is_some()
    }

    /// Whether the grant has a field that earlier releases cannot read in a store.
    pub fn has_later_fields(&self) -> bool {
        self.is_trial || self.key_limits != KeyLimits::NONE
    }

    /// One for the grant, and one for each entry of its lists.
    pub fn size(&self) -> usize {
        let patterns = [&self.zones, &self.names, &self.except_names, &self.targets];
        let types = [&self.types, &self.except_types];
        1 + self.allow.len()
            + patterns.into_iter().flatten().flatten().count()
            + types.into_iter().flatten().flatten().count()
            + self.from.iter().flat_map(Networks::iter).count()
    }

    pub fn admits(&self, client: IpAddr) -> bool {
        self.from.as_ref().is_none_or(|from| from.contains(client))
    }

    pub(super) fn covers_zone(&self, zone: &Name, identity: Option<&Identity>) -> bool {
        passes(&self.zones, |pattern| pattern.matches(zone, identity))
    }

    /// Whether `name` is in one of the grant's zones.
    pub(super) fn encloses(&self, name: &Name, identity: Option<&Identity>) -> bool {
        passes(&self.zones, |pattern| pattern.encloses(name, identity))
    }

    pub(super) fn covers_name(&self, name: &Name, identity: Option<&Identity>) -> bool {
        let matches = |pattern: &NamePattern| pattern.matches(name, identity);
        passes(&self.names, matches) && !self.except_names.iter().flatten().any(matches)
    }

    /// Whether `except_names` may have a name below `name`.
    pub(super) fn has_exception_below(&self, name: &Name, identity: Option<&Identity>) -> bool {
        self.except_names.iter().flatten().any(|pattern| pattern.reaches_into(name, identity))
    }

    pub(super) fn covers_type(&self, rtype: Type) -> bool {
        !(self.limits_types() && rtype.is_meta())
            && passes(&self.types, |&listed| listed == rtype)
            && !self.excluded_types().any(|excluded| excluded == rtype)
    }

    /// Whether the grant must not delete a delegation, as the server would delete its DS with it.
    pub(super) fn keeps_delegations(&self) -> bool {
        self.except_types.iter().flatten().any(|&rtype| rtype == Type::DS)
    }

    /// Whether `names` has exactly `name`, and not just a pattern that matches it.
    pub(super) fn lists_name(&self, name: &Name) -> bool {
        self.names.iter().flatten().any(|pattern| pattern.exact() == Some(name))
    }

    /// The types that the grant leaves out, apart from those that its `types` do not list.
    pub(super) fn excluded_types(&self) -> impl Iterator<Item = Type> {
        let excludes_redirects = self.targets.is_some() && self.types.is_none();
        let redirects = REDIRECTING_TYPES.into_iter().filter(move |_| excludes_redirects);
        self.except_types.iter().flatten().copied().chain(redirects)
    }
}

/// Whether `filter` is absent, or has an entry that passes `test`.
fn passes<T>(filter: &Option<Box<[T]>>, test: impl Fn(&T) -> bool) -> bool {
    filter.as_ref().is_none_or(|entries| entries.iter().any(test))
}
