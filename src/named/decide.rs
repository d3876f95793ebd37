//! What the server would decide about a request, as far as that depends on who asks. Start at
//! [`NamedConf::checks`].

use std::net::IpAddr;

use super::{
    Acl, AclSetting, Clause, Locality, NamedConf, Options, Position, Requester, UpdatePolicy, View,
    Zone, ZoneKind,
};
use crate::wire::Name;

/// Something that a client may ask of a view or of one of its zones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, strum::Display)]
pub enum Action {
    #[strum(to_string = "a query")]
    Query,
    #[strum(to_string = "recursion")]
    Recursion,
    #[strum(to_string = "a read of the cache")]
    ReadCache,
    #[strum(to_string = "a transfer")]
    Transfer,
    #[strum(to_string = "an update")]
    Update,
    #[strum(to_string = "a NOTIFY")]
    Notify,
}

/// Both ends of a request, as the server sees them.
#[derive(Clone, Debug, PartialEq)]
pub struct ReceivedAs {
    pub client: Requester,
    /// The address that was asked.
    pub destination: IpAddr,
    pub port: u16,
}

impl ReceivedAs {
    pub fn without_key(&self) -> Self {
        Self { client: Requester { key: None, ..self.client }, ..*self }
    }
}

/// One of the tests that a request must pass. A zone's `update-policy` is not among them.
#[derive(Clone, Copy)]
pub struct AccessCheck<'a> {
    /// The statement that holds the list. It may be a fallback, as `allow-query` is for
    /// `allow-recursion`.
    pub clause: Clause,
    /// The statement's value, or `None` if the server uses its default.
    pub setting: Option<&'a AclSetting>,
    /// The line of the statement, or of the block where it would stand.
    pub position: &'a Position,
    /// The primaries of a secondary zone, which may send NOTIFY whatever the list says.
    primaries: Option<&'a Acl>,
}

impl AccessCheck<'_> {
    pub fn passes(&self, request: &ReceivedAs) -> bool {
        let client = &request.client;
        let is_listed = match (self.setting, self.clause) {
            (Some(AclSetting { port: Some(port), .. }), _) if port.get() != request.port => false,
            // BIND applies `blackhole` before it reads a signature, so no key matches there.
            (Some(setting), Clause::Blackhole) => {
                !setting.acl.admits(&request.without_key().client)
            }
            (Some(setting), _) if self.clause.is_on_destination() => {
                let key = client.key.clone();
                let address = request.destination;
                setting.acl.admits(&Requester { address, locality: Locality::SameHost, key })
            }
            (Some(setting), _) => setting.acl.admits(client),
            (None, Clause::AllowRecursion | Clause::AllowQueryCache) => {
                client.locality != Locality::Remote
            }
            (None, Clause::AllowUpdate | Clause::AllowUpdateForwarding | Clause::AllowNotify) => {
                false
            }
            // BIND 9.20 refuses transfers by default, and earlier versions allow them.
            (None, _) => true,
        };
        is_listed || self.primaries.is_some_and(|primaries| primaries.admits(client))
    }

    /// The lists that the check consults.
    pub fn acls(&self) -> impl Iterator<Item = &Acl> {
        self.setting.map(|setting| &*setting.acl).into_iter().chain(self.primaries)
    }
}

impl NamedConf {
    /// The test by which the server ignores a client altogether.
    pub fn blackhole(&self) -> AccessCheck<'_> {
        effective_check(&[&self.options], &[Clause::Blackhole])
    }

    /// The first view that matches a request, if one does. `recursive` is the request's RD flag.
    pub fn view_for(&self, request: &ReceivedAs, recursive: bool) -> Option<&View> {
        self.views.iter().find(|view| {
            let only_recursive = view.options.get(Clause::MatchRecursiveOnly);
            view.match_checks().iter().all(|check| check.passes(request))
                && (recursive || !only_recursive.is_some_and(|setting| setting.enabled))
        })
    }

    /// The tests for `action` in `view`, and in `zone` if it concerns one. There are none if the
    /// server refuses the action to everyone, or decides by an `update-policy`.
    pub fn checks<'a>(
        &'a self,
        view: &'a View,
        zone: Option<&'a Zone>,
        action: Action,
    ) -> Vec<AccessCheck<'a>> {
        use Clause::*;
        let scopes: &[_] = match zone {
            Some(zone) => &[&zone.options, &view.options, &self.options],
            None => &[&view.options, &self.options],
        };
        let check = |clauses: &[Clause]| effective_check(scopes, clauses);
        let recurses = check(&[Recursion]).setting.is_none_or(|setting| setting.enabled);
        match (action, zone.map(|zone| zone.kind)) {
            (Action::Recursion, None) if recurses => vec![
                check(&[AllowRecursion, AllowQueryCache, AllowQuery]),
                check(&[AllowRecursionOn, AllowQueryCacheOn]),
            ],
            (Action::ReadCache, None) if recurses => vec![
                check(&[AllowQueryCache, AllowRecursion, AllowQuery]),
                check(&[AllowQueryCacheOn, AllowRecursionOn]),
            ],
            (_, None | Some(ZoneKind::Other)) | (Action::Recursion | Action::ReadCache, _) => {
                Vec::new()
            }
            (Action::Query, _) => vec![check(&[AllowQuery]), check(&[AllowQueryOn])],
            (Action::Transfer, _) => vec![check(&[AllowTransfer])],
            (Action::Update, Some(ZoneKind::Secondary)) => vec![check(&[AllowUpdateForwarding])],
            (Action::Update, _) if zone.is_some_and(|zone| zone.update_policy.is_some()) => {
                Vec::new()
            }
            (Action::Update, _) => vec![check(&[AllowUpdate])],
            (Action::Notify, Some(ZoneKind::Secondary)) => {
                // By default only the zone's primaries may notify, so a report cites the zone.
                let mut check = check(&[AllowNotify]);
                if check.setting.is_none() {
                    check.position = &scopes[0].position;
                }
                vec![AccessCheck { primaries: zone.map(|zone| &*zone.primaries), ..check }]
            }
            (Action::Notify, _) => Vec::new(),
        }
    }
}

impl View {
    /// The tests that pick this view.
    pub fn match_checks(&self) -> [AccessCheck<'_>; 2] {
        [Clause::MatchClients, Clause::MatchDestinations]
            .map(|clause| effective_check(&[&self.options], &[clause]))
    }
}

impl UpdatePolicy {
    /// Whether any rule grants something to `key`.
    pub fn has_rule_for(&self, key: &Name) -> bool {
        self.rules.iter().any(|rule| rule.is_for(key))
    }
}

/// The check for the first of `clauses` that any of `scopes` has, taken from the innermost scope
/// that has it. `scopes` are ordered innermost first.
///
/// So `allow-recursion` in `options` beats its fallback `allow-query`, even if that is in the view.
fn effective_check<'a>(scopes: &[&'a Options], clauses: &[Clause]) -> AccessCheck<'a> {
    let find = |&clause: &Clause| scopes.iter().find_map(|scope| scope.get(clause));
    let setting = clauses.iter().find_map(find);
    let (clause, position) = match setting {
        Some(setting) => (setting.clause, &setting.position),
        None => (clauses[0], &scopes[scopes.len() - 1].position),
    };
    AccessCheck { clause, setting, position, primaries: None }
}
