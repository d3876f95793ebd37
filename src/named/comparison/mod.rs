//! What the server would decide differently behind a gate. Start at [`compare`].
//!
//! `samples` picks requests that tell a list's elements apart, `gate` says how each would reach
//! the server through the proxy, and `report` puts the changes in words. This file compares the two
//! decisions, once for all the zones that `case` finds to be alike.

mod case;
mod gate;
mod report;
mod samples;

use std::rc::Rc;
use std::{mem, ptr};

use self::case::ZoneCase;
pub use self::gate::{ForwardedRequest, Gate, GateRules, SampleRequest, unsigned_list};
use self::report::{Difference, GateReport, StatementScope};
use self::samples::Sampler;
use crate::named::{
    AccessCheck, Action, Clause, Locality, NamedConf, Options, ReceivedAs, UpdatePolicy, View, Zone,
};
use crate::util::text::Diagnostics;
use crate::wire::Name;

/// How many requests are compared in all. This is enough for some ten thousand zones that all have
/// different lists.
const MAX_COMPARISONS: usize = 4_000_000;

/// A request counts as one more comparison for this many list elements that it may be tested against.
const ELEMENTS_PER_COMPARISON: usize = 1000;

/// How many results are kept for later zones of the same case.
const MAX_CASES: usize = 10_000;

/// Compares the server of `named` alone with the same server behind `gate`. An error is a difference
/// that the proxy's settings do not ask for.
pub fn compare(named: &NamedConf, gate: &Gate<'_>) -> Diagnostics {
    let mut comparison = Comparison {
        named,
        sampler: Sampler::new(named, gate),
        report: GateReport::new(gate),
        gate,
        results: foldhash::HashMap::default(),
        common_elements: named.views.len()
            + elements(named.views.iter().flat_map(View::match_checks).chain([named.blackhole()])),
        count: 0,
    };
    comparison.run();
    comparison.report.finish()
}

/// One pass over a configuration, which tries samples with and without the proxy.
struct Comparison<'a> {
    named: &'a NamedConf,
    gate: &'a Gate<'a>,
    sampler: Sampler<'a>,
    report: GateReport<'a>,
    results: foldhash::HashMap<ZoneCase<'a>, Rc<[ChangedDecision]>>,
    /// The size of the lists that every request is tested against.
    common_elements: usize,
    /// How many comparisons have been made so far.
    count: usize,
}

/// A sample that is decided differently behind the proxy.
struct ChangedDecision {
    /// The index of the check that makes the difference, or zero for an `update-policy`.
    check: usize,
    sent: ReceivedAs,
    difference: Difference,
}

impl ChangedDecision {
    /// Adds this to `changes`, unless they have an example of the same change.
    fn add_to(self, changes: &mut Vec<Self>) {
        let kind = |change: &Self| (change.check, mem::discriminant(&change.difference));
        if changes.iter().all(|other| kind(other) != kind(&self)) {
            changes.push(self);
        }
    }
}

/// How many elements the lists of `checks` have in all.
fn elements<'a>(checks: impl IntoIterator<Item = AccessCheck<'a>>) -> usize {
    let of = |check: AccessCheck<'_>| check.acls().map(|acl| acl.summary().elements).sum::<usize>();
    checks.into_iter().map(of).sum()
}

impl<'a> Comparison<'a> {
    fn run(&mut self) {
        let named = self.named;
        self.compare_views();
        self.find_address_rules(&named.options, StatementScope::SERVER);
        self.compare(&[named.blackhole()], StatementScope::SERVER, Action::Query);
        for view in &named.views {
            if self.count > MAX_COMPARISONS {
                return self.report.warn_of_limit("views", &view.options.position);
            }
            let scope = StatementScope::of(view, None);
            self.find_address_rules(&view.options, scope);
            for action in [Action::Recursion, Action::ReadCache] {
                self.compare(&named.checks(view, None, action), scope, action);
            }
            for unlisted in &view.unlisted {
                let scope = StatementScope { unlisted: Some(unlisted), ..scope };
                self.report.warn_of_unlisted(unlisted, scope);
                for example in &unlisted.examples {
                    self.compare_zone(view, StatementScope { zone: Some(example), ..scope });
                }
            }
        }
        for (view, zone) in named.zones() {
            if self.count > MAX_COMPARISONS {
                return self.report.warn_of_limit("zones", &zone.options.position);
            }
            let scope = StatementScope::of(view, Some(zone));
            self.find_address_rules(&zone.options, scope);
            self.compare_zone(view, scope);
            if let Some(policy) = &zone.update_policy {
                self.compare_update_policy(policy, view, zone);
            }
        }
    }

    fn compare_zone(&mut self, view: &'a View, scope: StatementScope<'a>) {
        for action in [Action::Query, Action::Transfer, Action::Update, Action::Notify] {
            self.compare(&self.named.checks(view, scope.zone, action), scope, action);
        }
    }

    /// The samples for `checks` or `policy`, which count as compared.
    fn samples(
        &mut self,
        checks: &[AccessCheck<'a>],
        policy: Option<&UpdatePolicy>,
        action: Action,
    ) -> Vec<SampleRequest> {
        let samples = self.sampler.samples(checks, policy, action);
        let rules = policy.map_or(0, |policy| policy.rules.len());
        let elements = self.common_elements + elements(checks.iter().copied()) + rules;
        self.count += samples.len() * (1 + elements / ELEMENTS_PER_COMPARISON);
        samples
    }

    /// The result for an earlier zone of the same `case`, or else that of `find`.
    fn result_for(
        &mut self,
        case: ZoneCase<'a>,
        find: impl FnOnce(&mut Self) -> Vec<ChangedDecision>,
    ) -> Rc<[ChangedDecision]> {
        if let Some(result) = self.results.get(&case) {
            return result.clone();
        }
        if self.results.len() == MAX_CASES {
            self.results.clear();
        }
        let result: Rc<[_]> = find(self).into();
        self.results.insert(case, result.clone());
        result
    }

    /// Reports the clients that would get another view behind the proxy.
    fn compare_views(&mut self) {
        for sample in self.sampler.samples(&[], None, Action::Query) {
            let forwarded = self.gate.rules.forward(&sample, Action::Query, &Name::root());
            let Some(ForwardedRequest { received, has_chosen_key: false }) = forwarded else {
                continue;
            };
            for recursive in [true, false] {
                let [alone, behind] = [&sample.received, &received]
                    .map(|received| self.named.view_for(received, recursive));
                if alone.map(ptr::from_ref) != behind.map(ptr::from_ref) {
                    self.report.view(alone, behind, &sample.received, &received);
                }
            }
        }
    }

    /// Notes the statements that work by the client's address in a way that no sample shows.
    fn find_address_rules(&mut self, options: &'a Options, scope: StatementScope<'a>) {
        use Clause::{RateLimit, RequireServerCookie, Sortlist};
        if self.gate.passes_address {
            return;
        }
        for (clause, setting) in options.iter() {
            let is_by_address = matches!(clause, RateLimit | RequireServerCookie | Sortlist);
            if is_by_address && setting.enabled || setting.acl.is_opaque() {
                self.report.address_rule(clause, &setting.position, scope);
            }
        }
    }

    /// Reports the samples that `checks` would decide differently behind the proxy.
    fn compare(&mut self, checks: &[AccessCheck<'a>], scope: StatementScope<'a>, action: Action) {
        if checks.is_empty() {
            return;
        }
        let find = |this: &mut Self| this.changes_by_checks(checks, scope, action);
        let changes = if let Some((view, zone)) = scope.view.zip(scope.zone) {
            self.result_for(ZoneCase::of(self.gate, view, zone, action, checks), find)
        } else {
            find(self).into()
        };
        for ChangedDecision { check, sent, difference } in &*changes {
            self.report.check(&checks[*check], scope, action, sent, difference);
        }
    }

    fn changes_by_checks(
        &mut self,
        checks: &[AccessCheck<'a>],
        scope: StatementScope<'_>,
        action: Action,
    ) -> Vec<ChangedDecision> {
        let mut changes = Vec::new();
        let samples = self.samples(checks, None, action);
        let failed =
            |received: &ReceivedAs| checks.iter().position(|check| !check.passes(received));
        // A list that admits no other host has been written for a proxy, or as a default.
        let admits_hosts = samples.iter().any(|SampleRequest { received, .. }| {
            received.client.locality == Locality::Remote && failed(received).is_none()
        });
        for sample in &samples {
            let Some(behind) = self.forward_in_view(sample, scope, action) else { continue };
            let is_asked_for = self.gate.rules.has_rule_for(sample, action);
            let (check, difference) = match (failed(&sample.received), behind) {
                (None, None) if !is_asked_for && scope.view.is_some() => {
                    (0, Difference::RefusedByProxy)
                }
                (None, Some(behind)) => match failed(&behind) {
                    Some(check) => (check, Difference::RefusedByServer(behind)),
                    None => continue,
                },
                (Some(check), Some(behind)) if failed(&behind).is_none() => {
                    let is_meant = is_asked_for && scope.view.is_some();
                    if is_meant && sample.received.client.key.is_some() {
                        continue;
                    }
                    if is_meant && !admits_hosts {
                        (check, Difference::OpenedBySettings)
                    } else {
                        (check, Difference::Opened(behind))
                    }
                }
                _ => continue,
            };
            // The operator gave the upstream key its rights so that the proxy's own keys can use
            // them.
            let needs_upstream_key = |behind: &ReceivedAs| failed(&behind.without_key()).is_some();
            let should_report = match &difference {
                Difference::Opened(behind) => !sample.is_proxy_key || !needs_upstream_key(behind),
                _ => !sample.is_proxy_key,
            };
            if should_report {
                let sent = sample.received.clone();
                ChangedDecision { check, sent, difference }.add_to(&mut changes);
            }
        }
        changes
    }

    fn compare_update_policy(&mut self, policy: &'a UpdatePolicy, view: &'a View, zone: &'a Zone) {
        let scope = StatementScope::of(view, Some(zone));
        self.report.rules_without_key(policy, scope);
        let case = ZoneCase::of(self.gate, view, zone, Action::Update, &[]);
        for change in &*self.result_for(case, |this| this.changes_by_policy(policy, scope)) {
            self.report.policy(policy, scope, &change.sent, &change.difference);
        }
    }

    fn changes_by_policy(
        &mut self,
        policy: &UpdatePolicy,
        scope: StatementScope<'_>,
    ) -> Vec<ChangedDecision> {
        let mut changes = Vec::new();
        let is_named = |received: &ReceivedAs| {
            received.client.key.as_ref().is_some_and(|key| policy.has_rule_for(key))
        };
        for sample in self.samples(&[], Some(policy), Action::Update) {
            let Some(behind) = self.forward_in_view(&sample, scope, Action::Update) else {
                continue;
            };
            let is_asked_for = self.gate.rules.has_rule_for(&sample, Action::Update);
            let difference = match behind {
                _ if sample.is_proxy_key => continue,
                None if is_named(&sample.received) && !is_asked_for => Difference::RefusedByProxy,
                Some(behind) if behind.client.key == sample.received.client.key => continue,
                Some(behind) if is_named(&behind) && !is_asked_for => Difference::Opened(behind),
                Some(behind) if is_named(&sample.received) && !is_named(&behind) => {
                    Difference::RefusedByServer(behind)
                }
                _ => continue,
            };
            ChangedDecision { check: 0, sent: sample.received, difference }.add_to(&mut changes);
        }
        changes
    }

    /// How `sample` would arrive through the proxy, or `Some(None)` if the proxy would refuse it.
    /// The result is `None` if the sample does not come to the view of `scope`, or if a grant sends
    /// it to another view.
    fn forward_in_view(
        &self,
        sample: &SampleRequest,
        scope: StatementScope<'_>,
        action: Action,
    ) -> Option<Option<ReceivedAs>> {
        let reaches = |received: &ReceivedAs| {
            let is_chosen = |view, recursive| {
                self.named.view_for(received, recursive).is_some_and(|chosen| ptr::eq(chosen, view))
            };
            scope.view.is_none_or(|view| is_chosen(view, true) || is_chosen(view, false))
        };
        let sent = &sample.received;
        if scope.view.is_some() && !(reaches(sent) && self.named.blackhole().passes(sent)) {
            return None;
        }
        let root = Name::root();
        match self.gate.rules.forward(sample, action, scope.zone.map_or(&root, |zone| &zone.name)) {
            Some(forwarded) if forwarded.has_chosen_key && !reaches(&forwarded.received) => None,
            forwarded => Some(forwarded.map(|forwarded| forwarded.received)),
        }
    }
}
