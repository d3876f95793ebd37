//! The differences in words: one line for each statement and kind of change, with its cure.

use std::collections::BTreeMap;
use std::{fmt, ptr};

use super::forward::{GateModel, unsigned_list};
use crate::named::{
    AccessCheck, Action, Clause, Locality, Position, ReceivedAs, UpdatePolicy, View, Zone,
};
use crate::text::Diagnostics;

/// How many of the zones or views that share a statement its line names.
const MAX_SUBJECTS: usize = 20;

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

/// What becomes of a request behind the gate. The arrival is what the server sees then.
pub(super) enum Difference {
    Opened(ReceivedAs),
    /// `[unsigned]` lists the client, and the server's list admits only its own host.
    OpenedBySettings,
    RefusedByUs,
    RefusedByServer(ReceivedAs),
}

pub(super) struct GateReport<'a> {
    gate: &'a GateModel<'a>,
    /// The key is the statement's line and what happens to it, as in "allow-query would open".
    lines: BTreeMap<(&'a Position, String), ReportLine>,
    diagnostics: Diagnostics,
}

struct ReportLine {
    subjects: Vec<String>,
    last_subject: String,
    more_subjects: usize,
    explanation: Explanation,
}

struct Explanation {
    example: String,
    cure: String,
    is_error: bool,
}

impl Explanation {
    fn error(example: impl fmt::Display, cure: impl fmt::Display) -> Self {
        Self { example: example.to_string(), cure: cure.to_string(), is_error: true }
    }
}

impl<'a> GateReport<'a> {
    pub(super) fn new(gate: &'a GateModel<'a>) -> Self {
        Self { gate, lines: BTreeMap::new(), diagnostics: Diagnostics::default() }
    }

    pub(super) fn check(
        &mut self,
        check: &AccessCheck<'a>,
        subject: StatementScope<'_>,
        action: Action,
        sent: &ReceivedAs,
        change: Difference,
    ) {
        let name = match check.setting {
            None => format!("the default {}", check.clause),
            Some(setting) => {
                let acls = setting.named_acls.iter().take(MAX_SUBJECTS);
                let acls =
                    acls.map(|(name, position)| format!(" (ACL \"{name}\", {})", position.place()));
                format!("{}{}", check.clause, String::from_iter(acls))
            }
        };
        // A default that hands every zone to everyone is seldom meant.
        let is_minor = matches!(change, Difference::OpenedBySettings)
            || check.setting.is_none() && action == Action::Transfer;
        let passes_address = self.gate.passes_address();
        self.add(check.position, format!("{name} {}", change.verb()), subject, || {
            let statement = StatementKind {
                clause: Some(check.clause),
                shows_destination: check.is_on_destination(),
            };
            Explanation {
                is_error: !is_minor,
                ..change.explain(statement, action, sent, passes_address)
            }
        });
    }

    pub(super) fn policy(
        &mut self,
        policy: &'a UpdatePolicy,
        subject: StatementScope<'_>,
        sent: &ReceivedAs,
        change: Difference,
    ) {
        let statement = StatementKind { clause: None, shows_destination: false };
        self.add(&policy.position, format!("update-policy {}", change.verb()), subject, || {
            change.explain(statement, Action::Update, sent, false)
        });
    }

    pub(super) fn policy_by_address(
        &mut self,
        policy: &'a UpdatePolicy,
        subject: StatementScope<'_>,
    ) {
        self.add(&policy.position, "update-policy by address would close".into(), subject, || {
            Explanation::error(
                "its rules need an unsigned update that comes from the client's own address",
                format_args!("{PASS_ADDRESS} and list the clients in unsigned.update"),
            )
        });
    }

    pub(super) fn policy_by_principal(
        &mut self,
        policy: &'a UpdatePolicy,
        subject: StatementScope<'_>,
    ) {
        self.add(
            &policy.position,
            "update-policy by principal would close".into(),
            subject,
            || Explanation::error("the proxy would refuse Kerberos", "set tkey.gss_passthrough"),
        );
    }

    pub(super) fn address_rule(
        &mut self,
        clause: Clause,
        position: &'a Position,
        subject: StatementScope<'_>,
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
        self.add(position, format!("{clause} would change"), subject, || {
            Explanation::error(example, PASS_ADDRESS)
        });
    }

    pub(super) fn view(
        &mut self,
        alone: Option<&'a View>,
        behind: Option<&'a View>,
        sent: &ReceivedAs,
        seen: &ReceivedAs,
    ) {
        // Views are tried in order, so it is the earlier of the two whose list makes the difference.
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
        let checks = view.matches();
        let check = checks.iter().find(|check| check.passes(sent) != check.passes(seen));
        let check =
            check.or(checks.iter().find(|check| check.setting.is_some())).unwrap_or(&checks[0]);
        let cure = match sent.client.key == seen.client.key || sent.client.key.is_none() {
            true if shows_destination => "set upstream.client_address to proxy-v2",
            true => PASS_ADDRESS,
            false => "give each key a [[grant]] whose upstream_key picks its view",
        };
        let heading = format!(
            "the clients of {} would get {}, by {}",
            name(alone),
            name(behind),
            check.clause
        );
        self.add(check.position, heading, StatementScope::Server, || {
            let [sent, seen] = [sent, seen].map(|arrival| describe(arrival, shows_destination));
            Explanation::error(format_args!("a request {sent} would arrive {seen}"), cure)
        });
    }

    pub(super) fn gave_up(&mut self, position: &Position) {
        self.diagnostics.warn(
            &position.place(),
            "there are too many zones, so those from here on were not compared",
        );
    }

    pub(super) fn finish(mut self) -> Diagnostics {
        let in_place = match self.gate.upstream.intercept {
            Some(_) => "set upstream.authorizes",
            None => "use --intercept",
        };
        for ((position, heading), line) in self.lines {
            let Explanation { example, cure, is_error } = line.explanation;
            let subjects = match (line.subjects.join(", "), line.more_subjects) {
                (subjects, _) if subjects.is_empty() => subjects,
                (subjects, 0) => format!(" for {subjects}"),
                (subjects, more) => format!(" for {subjects} and {more} more"),
            };
            let what = format_args!(
                "behind the proxy, {heading}{subjects}: {example}; {in_place}, or {cure}"
            );
            match is_error {
                true => self.diagnostics.error(&position.place(), what),
                false => self.diagnostics.warn(&position.place(), what),
            }
        }
        self.diagnostics
    }

    /// Adds `subject` to the line for a statement. The first example of a line is the one it keeps.
    fn add(
        &mut self,
        position: &'a Position,
        heading: String,
        subject: StatementScope<'_>,
        explain: impl FnOnce() -> Explanation,
    ) {
        let line = self.lines.entry((position, heading)).or_insert_with(|| ReportLine {
            subjects: Vec::new(),
            last_subject: StatementScope::Server.to_string(),
            more_subjects: 0,
            explanation: explain(),
        });
        let subject = subject.to_string();
        if subject != line.last_subject {
            match line.subjects.len() < MAX_SUBJECTS {
                true => line.subjects.push(subject.clone()),
                false => line.more_subjects += 1,
            }
            line.last_subject = subject;
        }
    }
}

/// The kind of statement that a change is about. It has no clause if it is an `update-policy`.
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
            Self::RefusedByUs => "would close",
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
        let describe = |arrival| describe(arrival, statement.shows_destination);
        let (request, list) = (format!("{action} {}", describe(sent)), unsigned_list(action));
        let is_signed = sent.client.key.is_some();
        match self {
            Self::Opened(seen) => Explanation::error(
                format_args!(
                    "the server refuses {request}, but would allow it as it arrives {}",
                    describe(seen)
                ),
                match is_signed {
                    true => "say in a [[grant]] what each key may do".into(),
                    false if passes_address => format!("narrow unsigned.{list}"),
                    false => format!("narrow unsigned.{list}, or {PASS_ADDRESS}"),
                },
            ),
            Self::OpenedBySettings => Explanation::error(
                format_args!("the server refuses {request}, which unsigned.{list} allows"),
                "ignore this if it is meant",
            ),
            Self::RefusedByUs => Explanation::error(
                format_args!("the server allows {request}, but the proxy would refuse it"),
                match is_signed {
                    true => "add the key to keys.passthrough, or give it a [[grant]]".into(),
                    false => format!("list who may do so in unsigned.{list}"),
                },
            ),
            Self::RefusedByServer(seen) => Explanation::error(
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

fn describe(arrival: &ReceivedAs, shows_destination: bool) -> String {
    let client = &arrival.client;
    let from = match client.distance {
        Locality::SameNetwork => "its own network".into(),
        Locality::SameHost | Locality::Remote => client.address.to_string(),
    };
    let to = if shows_destination { format!(" to {}", arrival.destination) } else { String::new() };
    match &client.key {
        Some(key) if key.is_root() => format!("from {from}{to} with any key of keys.files"),
        Some(key) => format!("from {from}{to} with key {key}"),
        None => format!("from {from}{to} with no key"),
    }
}
