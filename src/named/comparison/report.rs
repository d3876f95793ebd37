//! The differences in words: one line for each statement and kind of change, with its remedy. Start
//! at [`GateReport`].

use std::collections::BTreeMap;
use std::{fmt, ptr};

use super::gate::{Gate, unsigned_list};
use crate::named::{
    AccessCheck, Action, Clause, Locality, Position, ReceivedAs, UpdatePolicy, View, Zone,
};
use crate::util::text::Diagnostics;

/// The most zones, views or ACLs that one line of the report names.
const MAX_LISTED: usize = 20;

const PASS_ADDRESS: &str = "pass the client's address with upstream.client_address";

/// What a statement applies to.
#[derive(Clone, Copy)]
pub(super) enum StatementScope<'a> {
    Server,
    View(&'a str),
    Zone(&'a Zone, Option<&'a str>),
}

impl<'a> StatementScope<'a> {
    pub(super) fn of(view: &'a View, zone: Option<&'a Zone>) -> Self {
        match (zone, view.name.as_deref()) {
            (Some(zone), view) => Self::Zone(zone, view),
            (None, Some(view)) => Self::View(view),
            (None, None) => Self::Server,
        }
    }
}

impl fmt::Display for StatementScope<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Server => f.write_str("the server"),
            Self::View(view) => write!(f, "view \"{view}\""),
            Self::Zone(zone, None) => write!(f, "zone {}", zone.name),
            Self::Zone(zone, Some(view)) => write!(f, "zone {} in view \"{view}\"", zone.name),
        }
    }
}

/// What becomes of a request behind the gate. A [`ReceivedAs`] is what the server sees then.
pub(super) enum Difference {
    /// The server alone refuses the request, but would allow it behind the proxy.
    Opened(ReceivedAs),
    /// `[unsigned]` lists the client, and the server's list admits only its own host.
    OpenedBySettings,
    /// The server alone allows the request, but the proxy would refuse it.
    RefusedByProxy,
    /// The server alone allows the request, but would refuse it as the proxy forwards it.
    RefusedByServer(ReceivedAs),
}

/// Collects differences, and merges those that concern the same statement.
pub(super) struct GateReport<'a> {
    gate: &'a dyn Gate,
    errors: ReportLines<'a>,
    warnings: ReportLines<'a>,
    diagnostics: Diagnostics,
}

/// Lines by the statement's position and a heading such as "allow-query would open". There are only
/// as many as [`Diagnostics`] shows, and one more to tell it that some are left out.
type ReportLines<'a> = BTreeMap<(&'a Position, String), ReportLine>;

#[derive(Clone, Copy)]
enum Severity {
    Error,
    Warning,
}

struct ReportLine {
    scopes: Vec<String>,
    last_scope: String,
    more_scopes: usize,
    explanation: Explanation,
}

struct Explanation {
    example: String,
    remedy: String,
}

impl Explanation {
    fn new(example: impl fmt::Display, remedy: impl fmt::Display) -> Self {
        Self { example: example.to_string(), remedy: remedy.to_string() }
    }
}

impl<'a> GateReport<'a> {
    pub(super) fn new(gate: &'a dyn Gate) -> Self {
        Self {
            gate,
            errors: BTreeMap::new(),
            warnings: BTreeMap::new(),
            diagnostics: Diagnostics::default(),
        }
    }

    /// Reports that an access check would decide differently about `sent`.
    pub(super) fn check(
        &mut self,
        check: &AccessCheck<'a>,
        scope: StatementScope<'_>,
        action: Action,
        sent: &ReceivedAs,
        difference: &Difference,
    ) {
        let heading = || {
            let Some(setting) = check.setting else {
                return format!("the default {} {}", check.clause, difference.verb());
            };
            let acls = setting.acl.named_lists().take(MAX_LISTED).map(|(name, position)| {
                format!(" (ACL \"{}\", {})", name.escape_debug(), position.place())
            });
            format!("{}{} {}", check.clause, acls.collect::<String>(), difference.verb())
        };
        // A default that hands every zone to everyone is seldom meant.
        let is_minor = matches!(difference, Difference::OpenedBySettings)
            || check.setting.is_none() && action == Action::Transfer;
        let severity = if is_minor { Severity::Warning } else { Severity::Error };
        let statement = StatementKind {
            clause: Some(check.clause),
            shows_destination: check.is_on_destination(),
        };
        let passes_address = self.gate.passes_address();
        self.add(severity, check.position, heading, scope, || {
            difference.explain(statement, action, sent, passes_address)
        });
    }

    /// Reports that an `update-policy` would decide differently about `sent`.
    pub(super) fn policy(
        &mut self,
        policy: &'a UpdatePolicy,
        scope: StatementScope<'_>,
        sent: &ReceivedAs,
        difference: &Difference,
    ) {
        let statement = StatementKind { clause: None, shows_destination: false };
        let heading = || format!("update-policy {}", difference.verb());
        self.add(Severity::Error, &policy.position, heading, scope, || {
            difference.explain(statement, Action::Update, sent, false)
        });
    }

    pub(super) fn policy_by_address(
        &mut self,
        policy: &'a UpdatePolicy,
        scope: StatementScope<'_>,
    ) {
        let heading = || "update-policy by address would close".into();
        self.add(Severity::Error, &policy.position, heading, scope, || {
            Explanation::new(
                "its rules need an unsigned update that comes from the client's own address",
                format_args!("{PASS_ADDRESS} and list the clients in unsigned.update"),
            )
        });
    }

    pub(super) fn policy_by_principal(
        &mut self,
        policy: &'a UpdatePolicy,
        scope: StatementScope<'_>,
    ) {
        let heading = || "update-policy by principal would close".into();
        self.add(Severity::Error, &policy.position, heading, scope, || {
            Explanation::new("the proxy would refuse Kerberos", "set tkey.gss_passthrough")
        });
    }

    /// Reports a statement that depends on the client's address, which the server would not learn.
    pub(super) fn address_rule(
        &mut self,
        clause: Clause,
        position: &'a Position,
        scope: StatementScope<'_>,
    ) {
        let example = match clause {
            Clause::RateLimit => "all clients would share one limit, or all be exempt from it",
            Clause::RequireServerCookie => {
                "one cookie would be good for every address, forged or not"
            }
            Clause::Sortlist => {
                "every client would get the order that is meant for the proxy's address"
            }
            _ => "it would look up where the proxy is, and not the client",
        };
        let heading = || format!("{clause} would change");
        self.add(Severity::Error, position, heading, scope, || {
            Explanation::new(example, PASS_ADDRESS)
        });
    }

    /// Reports that a request would get the view `behind` instead of the view `alone`.
    pub(super) fn view(
        &mut self,
        alone: Option<&'a View>,
        behind: Option<&'a View>,
        sent: &ReceivedAs,
        seen: &ReceivedAs,
    ) {
        // Views are tried in order, so the list of the earlier view makes the difference.
        let earlier = [alone, behind].into_iter().flatten().min_by_key(|&view| ptr::from_ref(view));
        let Some(view) = earlier else { return };
        let is_by_destination =
            |view: &&View| view.options.get(Clause::MatchDestinations).is_some();
        let shows_destination = [alone, behind].iter().flatten().any(is_by_destination);
        let name = |view: Option<&View>| match view {
            Some(view) => {
                format!("{} ({})", StatementScope::of(view, None), view.options.position.place())
            }
            None => "no view".into(),
        };
        let checks = view.match_checks();
        let check = checks.iter().find(|check| check.passes(sent) != check.passes(seen));
        let check =
            check.or(checks.iter().find(|check| check.setting.is_some())).unwrap_or(&checks[0]);
        let remedy = if sent.client.key.is_some() && sent.client.key != seen.client.key {
            "give each key a [[grant]] whose upstream_key picks its view"
        } else if shows_destination {
            "set upstream.client_address to proxy-v2"
        } else {
            PASS_ADDRESS
        };
        let heading = || {
            format!(
                "the clients of {} would get {}, by {}",
                name(alone),
                name(behind),
                check.clause
            )
        };
        self.add(Severity::Error, check.position, heading, StatementScope::Server, || {
            let [sent, seen] = [sent, seen].map(|received| describe(received, shows_destination));
            Explanation::new(format_args!("a request {sent} would arrive {seen}"), remedy)
        });
    }

    /// Warns that the views or zones from `position` on were not compared.
    pub(super) fn warn_of_limit(&mut self, what: &str, position: &Position) {
        self.diagnostics.warn(
            &position.place(),
            format_args!("there are too many {what}, so those from here on were not compared"),
        );
    }

    pub(super) fn finish(mut self) -> Diagnostics {
        let in_place =
            if self.gate.intercepts() { "set upstream.authorizes" } else { "use --intercept" };
        let errors = self.errors.into_iter().map(|line| (Severity::Error, line));
        let warnings = self.warnings.into_iter().map(|line| (Severity::Warning, line));
        for (severity, ((position, heading), line)) in errors.chain(warnings) {
            let Explanation { example, remedy } = line.explanation;
            let scopes = match (line.scopes.join(", "), line.more_scopes) {
                (scopes, _) if scopes.is_empty() => scopes,
                (scopes, 0) => format!(" for {scopes}"),
                (scopes, more) => format!(" for {scopes} and {more} more"),
            };
            let what = format_args!(
                "behind the proxy, {heading}{scopes}: {example}; {in_place}, or {remedy}"
            );
            match severity {
                Severity::Error => self.diagnostics.error(&position.place(), what),
                Severity::Warning => self.diagnostics.warn(&position.place(), what),
            }
        }
        self.diagnostics
    }

    /// Adds `scope` to the line for a statement. A line keeps its first explanation.
    fn add(
        &mut self,
        severity: Severity,
        position: &'a Position,
        heading: impl FnOnce() -> String,
        scope: StatementScope<'_>,
        explain: impl FnOnce() -> Explanation,
    ) {
        let lines = match severity {
            Severity::Error => &mut self.errors,
            Severity::Warning => &mut self.warnings,
        };
        let is_past_last = lines.last_key_value().is_some_and(|((last, _), _)| position > *last);
        if is_past_last && lines.len() > Diagnostics::LIMIT {
            return;
        }
        let line = lines.entry((position, heading())).or_insert_with(|| ReportLine {
            scopes: Vec::new(),
            last_scope: StatementScope::Server.to_string(),
            more_scopes: 0,
            explanation: explain(),
        });
        let scope = scope.to_string();
        if scope != line.last_scope {
            if line.scopes.len() < MAX_LISTED {
                line.scopes.push(scope.clone())
            } else {
                line.more_scopes += 1
            }
            line.last_scope = scope;
        }
        if lines.len() > Diagnostics::LIMIT + 1 {
            lines.pop_last();
        }
    }
}

/// The kind of statement that a difference is about. It has no clause if it is an `update-policy`.
#[derive(Clone, Copy)]
struct StatementKind {
    clause: Option<Clause>,
    shows_destination: bool,
}

impl Difference {
    fn verb(&self) -> &'static str {
        match self {
            Self::Opened(_) => "would open",
            Self::OpenedBySettings => "would open as [unsigned] says",
            Self::RefusedByProxy => "would close",
            Self::RefusedByServer(_) => "would close at the server",
        }
    }

    fn explain(
        &self,
        statement: StatementKind,
        action: Action,
        sent: &ReceivedAs,
        passes_address: bool,
    ) -> Explanation {
        let describe = |received| describe(received, statement.shows_destination);
        let request = format!("{action} {}", describe(sent));
        let list = unsigned_list(action);
        let is_signed = sent.client.key.is_some();
        match self {
            Self::Opened(seen) => Explanation::new(
                format_args!(
                    "the server refuses {request}, but would allow it as it arrives {}",
                    describe(seen)
                ),
                if is_signed {
                    "say in a [[grant]] what each key may do".into()
                } else if passes_address {
                    format!("narrow unsigned.{list}")
                } else {
                    format!("narrow unsigned.{list}, or {PASS_ADDRESS}")
                },
            ),
            Self::OpenedBySettings => Explanation::new(
                format_args!("the server refuses {request}, which unsigned.{list} allows"),
                "ignore this if it is meant",
            ),
            Self::RefusedByProxy => Explanation::new(
                format_args!("the server allows {request}, but the proxy would refuse it"),
                if is_signed {
                    "add the key to keys.passthrough, or give it a [[grant]]".into()
                } else {
                    format!("list who may do so in unsigned.{list}")
                },
            ),
            Self::RefusedByServer(seen) => Explanation::new(
                format_args!(
                    "the server allows {request}, but would refuse it as it arrives {}",
                    describe(seen)
                ),
                match (statement.clause, &seen.client.key) {
                    (None, _) => {
                        "give the key a [[grant]] with the same key as its upstream_key".into()
                    }
                    (Some(clause), _) if statement.shows_destination => {
                        format!("add {} to {clause}", seen.destination)
                    }
                    (Some(clause), Some(key)) => format!("add key {key} to {clause}"),
                    (Some(_), None) if is_signed => {
                        "set upstream.key to a key that the server allows".into()
                    }
                    (Some(clause), None) => {
                        format!("{PASS_ADDRESS}, or add {} to {clause}", seen.client.address)
                    }
                },
            ),
        }
    }
}

fn describe(received: &ReceivedAs, shows_destination: bool) -> String {
    let client = &received.client;
    let from = match client.locality {
        Locality::SameNetwork => "its own network".into(),
        Locality::SameHost | Locality::Remote => client.address.to_string(),
    };
    let to =
        if shows_destination { format!(" to {}", received.destination) } else { String::new() };
    match &client.key {
        Some(key) if key.is_root() => format!("from {from}{to} with any key of keys.files"),
        Some(key) => format!("from {from}{to} with key {key}"),
        None => format!("from {from}{to} with no key"),
    }
}
