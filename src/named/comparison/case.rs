//! Tells which zones get the same decisions, so that only one of them is compared. Start at
//! [`ZoneCases::of`].

use std::ptr;

use super::gate::Gate;
use crate::named::{AccessCheck, Acl, Action, Clause, NamedConf, UpdateRule, View, Zone};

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
    gate: &'a dyn Gate,
    granted_labels: foldhash::HashSet<Vec<u8>>,
}

impl<'a> ZoneCases<'a> {
    pub(super) fn new(named: &NamedConf, gate: &'a dyn Gate) -> Self {
        Self { gate, granted_labels: gate.granted_labels(named) }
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
        let policy = if checks.is_empty() { zone.update_policy.as_ref() } else { None };
        let granted = |label| self.granted_labels.contains(label).then_some(label);
        ZoneCase {
            view,
            action,
            lists: checks.iter().map(list).collect(),
            primaries: if action == Action::Notify { &*zone.primaries } else { ptr::null() },
            update_rules: policy.map(|policy| policy.rules.as_ptr()),
            is_secondary: self.gate.is_secondary(&zone.name),
            labels: zone.name.labels().map(granted).collect(),
        }
    }
}
