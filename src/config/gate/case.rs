//! Tells which zones get the same decisions, so that only one of them is compared. Start at
//! [`ZoneCases::of`].

use std::ptr;

use crate::named::{AccessCheck, Acl, Action, Clause, NamedConf, UpdateRule, View, Zone};
use crate::policy::NamePattern;
use crate::proxy::Rules;

/// All that the decisions about one action in one zone depend on. Equal lists are shared, so their
/// addresses stand for them.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct ZoneCase<'a> {
    view: *const View,
    action: Action,
    lists: Vec<(Clause, Option<*const Acl>)>,
    primaries: *const Acl,
    update_rules: Option<*const UpdateRule>,
    is_secondary: bool,
    /// The labels of the zone's name, with `None` for each that no grant can tell from another.
    labels: Vec<Option<&'a [u8]>>,
}

/// Sorts the zones of one configuration into cases.
pub(super) struct ZoneCases<'a> {
    rules: &'a Rules,
    /// Every label that a grant can match other than by a wildcard, in lower case.
    granted_labels: foldhash::HashSet<Vec<u8>>,
}

impl<'a> ZoneCases<'a> {
    pub(super) fn new(named: &NamedConf, rules: &'a Rules) -> Self {
        let filters =
            rules.policy.grants.iter().flat_map(|it| [&it.zones, &it.names, &it.except_names]);
        let patterns: Vec<_> = filters.flatten().flatten().collect();
        let mut labels: Vec<_> = patterns.iter().copied().flat_map(NamePattern::labels).collect();
        if patterns.iter().any(|pattern| pattern.ends_in_self()) {
            labels.extend(named.keys.iter().flat_map(|key| key.name.labels()));
        }
        Self { rules, granted_labels: labels.into_iter().map(<[u8]>::to_ascii_lowercase).collect() }
    }

    /// The case of `action` in `zone`, where the server applies `checks` or the zone's policy.
    pub(super) fn of(
        &self,
        view: &View,
        zone: &'a Zone,
        action: Action,
        checks: &[AccessCheck<'_>],
    ) -> ZoneCase<'a> {
        let list = |check: &AccessCheck<'_>| {
            (check.clause, check.setting.map(|setting| ptr::from_ref(&*setting.acl)))
        };
        let policy = zone.update_policy.as_ref().filter(|_| checks.is_empty());
        let granted = |label| self.granted_labels.contains(label).then_some(label);
        ZoneCase {
            view,
            action,
            lists: checks.iter().map(list).collect(),
            primaries: if action == Action::Notify { &*zone.primaries } else { ptr::null() },
            update_rules: policy.map(|policy| policy.rules.as_ptr()),
            is_secondary: self.rules.policy.server.secondary_zones.contains(&zone.name),
            labels: zone.name.labels().map(granted).collect(),
        }
    }
}
