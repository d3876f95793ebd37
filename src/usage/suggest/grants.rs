//! The grants for one identity. Start at [`for_identity`].

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use super::names::{self, SuggestedNames};
use super::{GrantContext, SuggestedGrant, plural};
use crate::policy::GrantSpec;
use crate::usage::addresses::{AddressSet, address_text};
use crate::usage::names::NameRange;
use crate::usage::record::{KeyActivity, KeyUsage, UseKind};
use crate::usage::types::TypeSet;
use crate::wire::{Name, Type};

/// If a key's names have more different sets of types than this, they get one grant with all of those types.
const MAX_UPDATE_GRANTS: usize = 8;

/// This many addresses in one /24 or /64 are taken for the clients of that network.
const CROWD: usize = 3;

/// Returns trial grants under which every request that was not refused would pass. `own` is the name that `self`
/// stands for.
pub(super) fn for_identity(
    usage: &KeyUsage,
    own: Option<&Name>,
    context: &GrantContext,
) -> Vec<SuggestedGrant> {
    let mut activities: Vec<_> = usage.activities.iter().filter(|it| !it.is_refused).collect();
    activities.sort_by_key(|activity| activity.kind);
    let has_own_key = activities.iter().any(|activity| activity.upstream_key.is_some());
    let mut grants: Vec<SuggestedGrant> = Vec::new();
    for &activity in &activities {
        let with_zones = |allow| SuggestedGrant::of(activity, allow).in_zones(activity);
        match activity.kind {
            UseKind::Update => grants.extend(for_updates(activity, own)),
            UseKind::Transfer => grants.push(with_zones(&["transfer"])),
            UseKind::Notify => grants.push(with_zones(&["notify"])),
            UseKind::Delegate => grants.push(for_delegations(activity)),
            UseKind::Other => {
                grants.push(SuggestedGrant::of(
                    activity,
                    &["update", "transfer", "notify", "recursion"],
                ));
            }
            UseKind::Tkey => {
                // Any grant lets such a key query all of the grant's zones.
                let zones = grants.first().and_then(|first| first.spec.zones.clone());
                let mut grant = SuggestedGrant::of(activity, &["tkey"]);
                grant.spec.zones = zones.filter(|_| context.queries_need_grant);
                grants.push(grant);
            }
            UseKind::Recursion => grants.push(SuggestedGrant::of(activity, &["recursion"])),
            UseKind::Query if has_own_key || context.queries_need_grant => {
                let mut grant = with_zones(&[]);
                // Once any grant names an upstream key, no query gets the default one unasked.
                if has_own_key && grant.spec.upstream_key.is_none() {
                    grant.spec.upstream_key = context.default_key.as_ref().map(ToString::to_string);
                }
                if !grants.iter().any(|other| other.allows_queries_of(activity, &grant.spec)) {
                    grants.push(grant);
                }
            }
            UseKind::Query
            | UseKind::FreeTkey
            | UseKind::Exchange
            | UseKind::Upstream
            | UseKind::ByHost => {}
        }
    }
    // Without a grant, a key of the server's keeps every right, and a token buys no key.
    let has_exchanged = activities.iter().any(|activity| activity.kind == UseKind::Exchange);
    if grants.is_empty() && (has_exchanged || !context.queries_need_grant) {
        let spec = GrantSpec { enforce: Some(false), ..GrantSpec::default() };
        grants.push(SuggestedGrant {
            spec,
            comments: vec!["This leaves the key only queries.".into()],
        });
    }
    // Nothing that was seen shows the limits on the identity's keys, so those stay as they are.
    let makes_keys = |spec: &GrantSpec| {
        has_exchanged || spec.allow.iter().any(|it| it == "tkey" || it == "delegate")
    };
    for grant in grants.iter_mut().filter(|grant| makes_keys(&grant.spec)) {
        grant.spec = grant.spec.clone().with_limits(context.key_limits);
    }
    // A workload's address is that of a pod or a runner, which comes and goes.
    if has_exchanged {
        grants.iter_mut().for_each(SuggestedGrant::admit_any_address);
    }
    grants
}

fn for_updates(activity: &KeyActivity, own: Option<&Name>) -> Vec<SuggestedGrant> {
    // A key that is named like its zone, or like a domain above that, is no host.
    let own =
        own.filter(|&own| !activity.subjects.iter().any(|zone| zone.range.top().is_within(own)));
    let all_types: TypeSet = activity.changes.iter().flat_map(|entry| entry.types.iter()).collect();
    let mut by_types = BTreeMap::<_, Vec<SuggestedNames>>::new();
    for names in names::generalize(activity, own) {
        let only_deletes = names.entry.types.iter().eq([Type::ANY]);
        let types = if only_deletes { &all_types } else { &names.entry.types };
        by_types.entry(granted_types(types, activity)).or_default().push(names);
    }
    if by_types.len() > MAX_UPDATE_GRANTS {
        let all = by_types.into_values().flatten().collect();
        by_types = [(granted_types(&all_types, activity), all)].into();
    }
    let is_in = |zone: &NameRange, names: &NameRange| {
        names.top().is_within(zone.top())
            || matches!(names, NameRange::Below { .. }) && zone.top().is_within(names.top())
    };
    let zones = || activity.subjects.iter().map(|zone| &zone.range);
    let mut grants = Vec::new();
    for (types, all_names) in &by_types {
        let mut grant = SuggestedGrant::of(activity, &["update"]);
        let has_names = |zone: &&NameRange| all_names.iter().any(|it| is_in(zone, &it.entry.range));
        grant.spec.zones = Some(texts(zones().filter(has_names)));
        grant.spec.types =
            types.as_ref().map(|it| it.iter().map(|rtype| rtype.to_string()).collect());
        grant.set_names(all_names, own);
        if types.is_some() && all_names.iter().any(|it| it.entry.types.lists(Type::ANY)) {
            grant
                .comments
                .push("The key deletes whole names. That will delete only these types.".into());
        }
        grants.push(grant);
    }
    // An update can consist of prerequisites alone.
    let is_unchanged =
        |zone: &&NameRange| !activity.changes.iter().any(|it| is_in(zone, &it.range));
    if let unchanged @ [_, ..] = &texts(zones().filter(is_unchanged))[..] {
        let mut grant = SuggestedGrant::of(activity, &["update"]);
        grant.spec.zones = Some(unchanged.into());
        grant.spec.except_names = Some(vec!["*".into()]);
        grant.comments.push("The updates of these zones have changed nothing.".into());
        grants.push(grant);
    }
    if grants.iter().any(SuggestedGrant::uses_self) {
        grants.iter_mut().for_each(SuggestedGrant::admit_any_address);
    }
    grants
}

/// The `types` of a grant for these changes. There are none if every type must be allowed.
fn granted_types(seen: &TypeSet, activity: &KeyActivity) -> Option<TypeSet> {
    let mut types: TypeSet = seen.iter().filter(|rtype| !rtype.is_meta()).collect();
    // The server deletes a delegation's DS with its last NS record.
    if types.lists(Type::NS) {
        types.add(Type::DS);
    }
    // To keep the deletion of a name to some types, the proxy must rewrite the update, and so verify it.
    let must_delete_all = activity.is_passed_on && seen.lists(Type::ANY);
    let is_listed = types.iter().next().is_some() && !types.has_every_type();
    (is_listed && !must_delete_all).then_some(types)
}

fn for_delegations(activity: &KeyActivity) -> SuggestedGrant {
    let mut grant = SuggestedGrant::of(activity, &["delegate"]);
    grant.spec.names = Some(texts(activity.subjects.iter().map(|host| &host.range)));
    grant
}

fn texts<'a>(ranges: impl Iterator<Item = &'a NameRange>) -> Vec<String> {
    let sorted: BTreeSet<_> = ranges.map(|range| range.pattern().to_string()).collect();
    sorted.into_iter().collect()
}

impl SuggestedGrant {
    /// A grant of the rights `allow` for the clients of `activity`.
    fn of(activity: &KeyActivity, allow: &[&str]) -> Self {
        let mut comments =
            vec![format!("From {}.", plural(activity.requests, activity.kind.label(), "request"))];
        // Secondaries keep their addresses, and a transfer gives away a whole zone.
        let is_exact = matches!(activity.kind, UseKind::Transfer | UseKind::Notify);
        let from =
            if is_exact { activity.addresses.clone() } else { with_crowds(&activity.addresses) };
        for network in from.iter().filter(|it| it.prefix_len() < it.max_prefix_len()) {
            let seen =
                activity.addresses.iter().filter(|seen| network.contains(seen)).count().max(2);
            comments.push(format!("{FROM_NOTE}{network} stands for at least {seen} addresses."));
        }
        let spec = GrantSpec {
            allow: allow.iter().map(|&right| right.into()).collect(),
            from: Some(from.iter().map(address_text).collect()),
            require_tls: activity.is_all_over_tls,
            upstream_key: activity.upstream_key.as_ref().map(ToString::to_string),
            enforce: Some(false),
            ..GrantSpec::default()
        };
        let mut grant = Self { spec, comments };
        if activity.kind.is_about_zone() && activity.subjects.is_generalized() {
            grant.comments.push("zones: there were too many to keep apart.".into());
        }
        grant
    }

    fn in_zones(mut self, activity: &KeyActivity) -> Self {
        let zones = texts(activity.subjects.iter().map(|zone| &zone.range));
        // A query for a cookie has no question.
        self.spec.zones = (!zones.is_empty()).then_some(zones);
        self
    }

    fn set_names(&mut self, all: &[SuggestedNames], own: Option<&Name>) {
        let mut patterns = Vec::new();
        for SuggestedNames { entry, reason } in all {
            let pattern = entry.range.pattern();
            let pattern = own.and_then(|own| pattern.relative_to(own)).unwrap_or(pattern);
            if let Some(reason) = reason {
                let seen = plural(entry.names.into(), "", "name");
                self.comments.push(format!(
                    "names: {pattern} stands for at least {seen} {}.",
                    reason.text()
                ));
            }
            patterns.push(pattern.to_string());
        }
        patterns.sort();
        patterns.dedup();
        self.spec.names = Some(patterns);
    }

    pub(super) fn uses_self(&self) -> bool {
        self.spec.names.iter().flatten().any(|name| name == "self" || name.ends_with(".self"))
    }

    pub(super) fn admit_any_address(&mut self) {
        self.spec.from = None;
        self.comments.retain(|comment| !comment.starts_with(FROM_NOTE));
    }

    /// Whether this grant lets the queries of `activity` through as `wanted` would.
    fn allows_queries_of(&self, activity: &KeyActivity, wanted: &GrantSpec) -> bool {
        let Ok(grant) = self.spec.parse() else { return false };
        let has_network = |seen: IpNet| {
            grant.from.as_ref().is_none_or(|from| from.iter().any(|own| own.contains(&seen)))
        };
        let has_name = |name: &Name| {
            grant
                .zones
                .as_ref()
                .is_none_or(|zones| zones.iter().any(|zone| zone.encloses(name, None)))
        };
        self.spec.upstream_key == wanted.upstream_key
            && (wanted.require_tls || !grant.require_tls)
            && activity.addresses.iter().all(has_network)
            && activity.subjects.iter().all(|subject| has_name(subject.range.top()))
    }
}

/// How each comment about a grant's `from` begins.
const FROM_NOTE: &str = "from: ";

/// The same addresses, with each crowded network in place of its own.
fn with_crowds(addresses: &AddressSet) -> AddressSet {
    let site = |seen: IpNet| {
        let length = if seen.addr().is_ipv4() { 24 } else { 64 };
        IpNet::new(seen.addr(), seen.prefix_len().min(length)).map_or(seen, |site| site.trunc())
    };
    let is_crowded =
        |site: &IpNet| addresses.iter().filter(|seen| site.contains(seen)).count() >= CROWD;
    addresses.iter().map(site).filter(is_crowded).chain(addresses.iter()).collect()
}
