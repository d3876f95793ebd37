//! Tells which zones get the same decisions, so that only one of them is compared. Start at
//! [`ZoneCase::of`].

use std::num::NonZeroU16;
use std::ptr;

use super::gate::Gate;
use crate::named::{AccessCheck, Acl, Action, Clause, UpdateRule, View, Zone};

/// All that the decisions about one action in one zone depend on. Equal lists are shared, so their
/// addresses stand for them.
#[derive(PartialEq, Eq, Hash)]
pub(super) struct ZoneCase<'a> {
    view: *const View,
    action: Action,
    lists: Vec<(Clause, Option<ListAtPort>)>,
    primaries: *const Acl,
    update_rules: Option<*const UpdateRule>,
    keeps_client_key: bool,
    /// The labels of the zone's name, with `None` for each that no grant can tell from another.
    labels: Vec<Option<&'a [u8]>>,
}

type ListAtPort = (*const Acl, Option<NonZeroU16>);

impl<'a> ZoneCase<'a> {
    /// The case of `action` in `zone`, where the server applies `checks` or the zone's policy.
    pub(super) fn of(
        gate: &Gate<'_>,
        view: &View,
        zone: &'a Zone,
        action: Action,
        checks: &[AccessCheck<'_>],
    ) -> Self {
        let list = |check: &AccessCheck<'_>| {
            (
                check.clause,
                check.setting.map(|setting| (ptr::from_ref(&*setting.acl), setting.port)),
            )
        };
        let policy = if checks.is_empty() { zone.update_policy.as_ref() } else { None };
        let granted = |label| gate.granted_labels.contains(label).then_some(label);
        Self {
            view,
            action,
            lists: checks.iter().map(list).collect(),
            primaries: if action == Action::Notify { &*zone.primaries } else { ptr::null() },
            update_rules: policy.map(|policy| policy.rules.as_ptr()),
            keeps_client_key: gate.rules.keeps_client_key(action, &zone.name),
            labels: zone.name.labels().map(granted).collect(),
        }
    }
}
