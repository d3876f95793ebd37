//! The differences in words: one line for each statement and kind of change, with its remedy. Start
//! at [`GateReport`].

use std::collections::BTreeMap;
use std::{fmt, ptr};

use super::gate::{Gate, unsigned_list};
use crate::named::{
    AccessCheck, Action, Clause, Locality, Position, ReceivedAs, UnlistedZones, UpdatePolicy,
    UpdateRule, View, Zone,
};
use crate::util::text::{Diagnostics, Place};

/// The most zones, views or ACLs that one line of the report names.
const MAX_LISTED: usize = 20;

const PASS_ADDRESS: &str = "pass the client's address with upstream.client_address";

/// What a statement applies to: a zone in its view, a view, or with neither the whole server.
#[derive(Clone, Copy)]
pub(super) struct StatementScope<'a> {
    pub(super) view: Option<&'a View>,
    pub(super) zone: Option<&'a Zone>,
    /// The zones that `zone` is an example of.
    pub(super) unlisted: Option<&'a UnlistedZones>,
}

impl<'a> StatementScope<'a> {
    pub(super) const SERVER: Self = Self { view: None, zone: None, unlisted: None };

    pub(super) fn of(view: &'a View, zone: Option<&'a Zone>) -> Self {
        Self { view: Some(view), zone, unlisted: None }
    }
}

impl fmt::Display for StatementScope<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let view = self.view.and_then(|view| view.name.as_ref());
        match (self.unlisted, self.zone, view) {
            (Some(unlisted), ..) => write!(f, "the zones of {}", unlisted.origin)?,
            (None, Some(zone), _) => write!(f, "zone {}", zone.name)?,
            (None, None, Some(view)) => return write!(f, "view \"{view}\""),
            (None, None, None) => return f.write_str("the server"),
        }
        view.map_or(Ok(()), |view| write!(f, " in view \"{view}\""))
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
    gate: &'a Gate<'a>,
    errors: ReportLines<'a>,
    warnings: ReportLines<'a>,
    diagnostics: Diagnostics,
}

/// Lines by the statement's position and a heading such as "allow-query would open". There are only
/// as many as [`Diagnostics`] shows, and one more to tell it that some are left out.
#[derive(Default)]
struct ReportLines<'a>(BTreeMap<(&'a Position, String), ReportLine>);

struct ReportLine {
    scopes: Vec<String>,
    last_scope: String,
    more_scopes: usize,
    explanation: Explanation,
}

/// An example of a difference, and its remedy.
type Explanation = (String, String);

impl<'a> GateReport<'a> {
    pub(super) fn new(gate: &'a Gate<'a>) -> Self {
        let diagnostics = Diagnostics::default();
        Self { gate, errors: ReportLines::default(), warnings: ReportLines::default(), diagnostics }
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
        let lines = if is_minor { &mut self.warnings } else { &mut self.errors };
        let explain = || {
            let (example, remedy) = difference.explain(Some(check.clause), action, sent, self.gate);
            match (check.setting.and_then(|setting| setting.port), difference) {
                (Some(port), Difference::RefusedByServer(seen)) if port.get() != seen.port => {
                    let remedy = format!("take port {port} out of {}", check.clause);
                    (format!("{example} at port {}", seen.port), remedy)
                }
                (Some(_), Difference::Opened(seen)) => {
                    (format!("{example} at port {}", seen.port), remedy)
                }
                _ => (example, remedy),
            }
        };
        lines.add(check.position, heading, scope, explain);
    }

    /// Reports that an `update-policy` would decide differently about `sent`.
    pub(super) fn policy(
        &mut self,
        policy: &'a UpdatePolicy,
        scope: StatementScope<'_>,
        sent: &ReceivedAs,
        difference: &Difference,
    ) {
        let heading = || format!("update-policy {}", difference.verb());
        let explain = || difference.explain(None, Action::Update, sent, self.gate);
        self.errors.add(&policy.position, heading, scope, explain);
    }

    /// Reports the rules of `policy` that go by address or by principal, if the proxy would keep
    /// their requests from the server. No sample shows that.
    pub(super) fn rules_without_key(
        &mut self,
        policy: &'a UpdatePolicy,
        scope: StatementScope<'_>,
    ) {
        if policy.rules.contains(&UpdateRule::Address) && !self.gate.takes_updates_by_address {
            let heading = || "update-policy by address would close".into();
            let example =
                "its rules need an unsigned update that comes from the client's own address";
            self.errors.add(&policy.position, heading, scope, || {
                (example.into(), format!("{PASS_ADDRESS} and list the clients in unsigned.update"))
            });
        }
        if policy.rules.contains(&UpdateRule::Principal) && !self.gate.takes_kerberos {
            let heading = || "update-policy by principal would close".into();
            self.errors.add(&policy.position, heading, scope, || {
                ("the proxy would refuse Kerberos".into(), "set tkey.gss_passthrough".into())
            });
        }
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
        let explain = || (example.into(), PASS_ADDRESS.into());
        self.errors.add(position, heading, scope, explain);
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
        let name = |view: Option<&View>| {
            let scope = StatementScope { view, ..StatementScope::SERVER };
            view.map_or("no view".into(), |it| format!("{scope} ({})", it.options.position.place()))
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
        let [alone, behind] = [alone, behind].map(name);
        let heading = || format!("the clients of {alone} would get {behind}, by {}", check.clause);
        self.errors.add(check.position, heading, StatementScope::SERVER, || {
            let [sent, seen] = [sent, seen].map(|received| describe(received, shows_destination));
            (format!("a request {sent} would arrive {seen}"), remedy.into())
        });
    }

    /// Warns that the rules of some zones are not known.
    pub(super) fn warn_of_unlisted(&mut self, zones: &UnlistedZones, scope: StatementScope<'_>) {
        let what = format!(
            "{scope} were compared only by the lists that they inherit ({}); behind the proxy, a \
             list of their own that admits localhost admits anyone, and one by address or key may close",
            zones.reason
        );
        self.diagnostics.warn(&zones.position().place(), what);
    }

    /// Warns that the views or zones from `position` on were not compared.
    pub(super) fn warn_of_limit(&mut self, what: &str, position: &Position) {
        let what = format!("there are too many {what}, so those from here on were not compared");
        self.diagnostics.warn(&position.place(), what);
    }

    pub(super) fn finish(mut self) -> Diagnostics {
        let in_place =
            if self.gate.intercepts { "set upstream.authorizes" } else { "use --intercept" };
        for (place, what) in self.errors.into_messages(in_place) {
            self.diagnostics.error(&place, what);
        }
        for (place, what) in self.warnings.into_messages(in_place) {
            self.diagnostics.warn(&place, what);
        }
        self.diagnostics
    }
}

impl<'a> ReportLines<'a> {
    /// Puts each line in words. `in_place` is the remedy that works for all of them.
    fn into_messages(self, in_place: &str) -> impl Iterator<Item = (Place, String)> {
        self.0.into_iter().map(move |((position, heading), line)| {
            let (example, remedy) = line.explanation;
            let scopes = match (line.scopes.join(", "), line.more_scopes) {
                (scopes, _) if scopes.is_empty() => scopes,
                (scopes, 0) => format!(" for {scopes}"),
                (scopes, more) => format!(" for {scopes} and {more} more"),
            };
            let what =
                format!("behind the proxy, {heading}{scopes}: {example}; {in_place}, or {remedy}");
            (position.place(), what)
        })
    }

    /// Adds `scope` to the line for a statement. A line keeps its first explanation.
    fn add(
        &mut self,
        position: &'a Position,
        heading: impl FnOnce() -> String,
        scope: StatementScope<'_>,
        explain: impl FnOnce() -> Explanation,
    ) {
        let Self(lines) = self;
        let is_past_last = lines.last_key_value().is_some_and(|((last, _), _)| position > *last);
        if is_past_last && lines.len() > Diagnostics::LIMIT {
            return;
        }
        let line = lines.entry((position, heading())).or_insert_with(|| ReportLine {
            scopes: Vec::new(),
            last_scope: StatementScope::SERVER.to_string(),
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

impl Difference {
    fn verb(&self) -> &'static str {
        match self {
            Self::Opened(_) => "would open",
            Self::OpenedBySettings => "would open as [unsigned] says",
            Self::RefusedByProxy => "would close",
            Self::RefusedByServer(_) => "would close at the server",
        }
    }

    /// Explains a difference that `clause` makes, or without one an `update-policy`.
    fn explain(
        &self,
        clause: Option<Clause>,
        action: Action,
        sent: &ReceivedAs,
        gate: &Gate<'_>,
    ) -> Explanation {
        let shows_destination = clause.is_some_and(Clause::is_on_destination);
        let request = format!("{action} {}", describe(sent, shows_destination));
        let arrives = |seen| format!("as it arrives {}", describe(seen, shows_destination));
        let list = format!("unsigned.{}", unsigned_list(action));
        let example = match self {
            Self::Opened(seen) => {
                format!("the server refuses {request}, but would allow it {}", arrives(seen))
            }
            Self::OpenedBySettings => format!("the server refuses {request}, which {list} allows"),
            Self::RefusedByProxy => {
                format!("the server allows {request}, but the proxy would refuse it")
            }
            Self::RefusedByServer(seen) => {
                format!("the server allows {request}, but would refuse it {}", arrives(seen))
            }
        };
        let is_signed = sent.client.key.is_some();
        let remedy = match self {
            Self::Opened(_) if is_signed => "say in a [[grant]] what each key may do".into(),
            Self::Opened(_) if gate.passes_address => format!("narrow {list}"),
            Self::Opened(_) => format!("narrow {list}, or {PASS_ADDRESS}"),
            Self::OpenedBySettings => "ignore this if it is meant".into(),
            Self::RefusedByProxy if is_signed => {
                "add the key to keys.passthrough, or give it a [[grant]]".into()
            }
            Self::RefusedByProxy => format!("list who may do so in {list}"),
            Self::RefusedByServer(ReceivedAs { client, destination, .. }) => {
                match (clause, &client.key) {
                    (None, _) => {
                        "give the key a [[grant]] with the same key as its upstream_key".into()
                    }
                    (Some(clause), _) if shows_destination => {
                        format!("add {destination} to {clause}")
                    }
                    (Some(clause), Some(key)) => format!("add key {key} to {clause}"),
                    (Some(_), None) if is_signed => {
                        "set upstream.key to a key that the server allows".into()
                    }
                    (Some(clause), None) => {
                        format!("{PASS_ADDRESS}, or add {} to {clause}", client.address)
                    }
                }
            }
        };
        (example, remedy)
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
