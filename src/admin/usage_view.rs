//! A record of use as the API shows it. Start at [`UsageView::new`].

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::known_keys::{self, IdentitySource, KnownKey};
use super::{Admin, open_ways};
use crate::policy::Identity;
use crate::proxy::{Proxy, Rules};
use crate::usage::{self, KeyUsage, UseKind, WatchRecord};
use crate::util::time::Timestamp;

/// What the proxy could and could not have seen. Times are in RFC 3339's form.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Watch)]
pub struct WatchView {
    /// When the record begins.
    pub since: String,
    /// How much of the time since then was watched.
    pub watched_seconds: u64,
    /// The rest of that time, in which the proxy was down or did not intercept.
    pub gaps: Vec<GapView>,
    /// The use that the record never has.
    pub blind_spots: Vec<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Gap)]
pub struct GapView {
    pub from: String,
    pub to: String,
}

/// The use of one key, signer or principal, and of the keys that were negotiated from it.
#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = Usage)]
pub struct UsageView {
    pub name: String,
    pub source: IdentitySource,
    pub revoked: bool,
    pub first_used: Option<String>,
    pub last_used: Option<String>,
    /// For how long the proxy has watched without seeing a use.
    pub unused_seconds: u64,
    /// A use that the proxy cannot see. A key that has one is never listed as unused.
    pub unseen_use: Option<String>,
    /// The requests with a good signature, including those that were refused.
    pub requests: u64,
    pub refused: u64,
    pub operations: Vec<String>,
    /// The number of requests, by operation.
    pub counts: BTreeMap<String, u64>,
    pub addresses: Vec<String>,
    /// The zones of the updates, transfers and NOTIFYs that were not refused.
    pub zones: Vec<String>,
    /// The names that those updates have changed, as a grant writes them.
    pub names: Vec<String>,
    /// `ANY` is the deletion of a whole name.
    pub types: Vec<String>,
    /// The lists in which a pattern or a network stands for entries that no longer fitted.
    pub generalized: Vec<String>,
    /// Whether the proxy has signed other clients' requests with the key.
    pub used_upstream: bool,
    /// Up to 16 of the places where `named.conf` names the key.
    pub named_at: Vec<ReferenceView>,
    /// How many further places there are.
    pub named_at_more: usize,
}

#[derive(Serialize, Deserialize, ToSchema)]
#[schema(as = KeyReference)]
pub struct ReferenceView {
    pub place: String,
    pub statement: String,
    /// Whether the server signs with the key there.
    pub outbound: bool,
}

/// What is needed to judge a record, on the thread that reads the records.
pub(super) struct UsageContext {
    pub(super) proxy: Arc<Proxy>,
    pub(super) rules: Arc<Rules>,
    sees_local: bool,
    blind_spots: Vec<String>,
}

impl UsageContext {
    pub(super) fn new(admin: &Admin) -> Self {
        let rules = admin.proxy.rules();
        let intercept = admin.config.load().upstream.intercept();
        let ways = open_ways::past_the_proxy(admin, &rules);
        let mut blind_spots: Vec<_> = ways.into_iter().map(|open| open.way).collect();
        blind_spots.push(
            "keys that the server uses outbound or for rndc, and keys of egress entries".into(),
        );
        if rules.policy.gss_passthrough
            || rules.policy.server_authorizes() && rules.tkey.acceptor.is_none()
        {
            blind_spots.push("Kerberos principals that the server verifies".into());
        }
        if rules.policy.server_authorizes() {
            blind_spots.push("SIG(0) signers of the server's that named.conf does not name".into());
        }
        if rules.policy.server_authorizes() && rules.policy.server.has_unlisted_keys {
            blind_spots.push(
                "unused keys of the server's that are in no file which the proxy has read".into(),
            );
        }
        if !admin.store.is_durable() {
            blind_spots.push(
                "all use before the proxy's last start, as there is no state_dir or [store]".into(),
            );
        }
        let sees_local = intercept.is_some_and(|settings| settings.takes_local);
        Self { proxy: admin.proxy.clone(), rules, sees_local, blind_spots }
    }

    pub(super) fn known(&self, identity: &Identity, usage: &KeyUsage) -> KnownKey {
        KnownKey::of(identity, usage, &self.proxy, &self.rules)
    }

    pub(super) fn unseen_use(&self, identity: &Identity) -> Option<&'static str> {
        known_keys::unseen_use(&identity.key_name()?, &self.rules, self.sees_local)
    }

    pub(super) fn watch_view(&self, watch: &WatchRecord) -> WatchView {
        let gap = |(from, to): (Timestamp, Timestamp)| GapView {
            from: from.to_string(),
            to: to.to_string(),
        };
        WatchView {
            since: watch.since.to_string(),
            watched_seconds: watch.watched_after(watch.since).as_secs(),
            gaps: watch.gaps().into_iter().map(gap).collect(),
            blind_spots: self.blind_spots.clone(),
        }
    }
}

/// For how long the key has existed, and has been watched, without a use.
pub(super) fn unused_for(usage: &KeyUsage, known: KnownKey, watch: &WatchRecord) -> Duration {
    watch.watched_after(usage.last_used().unwrap_or_default().max(usage.added).max(known.since))
}

impl UsageView {
    pub(super) fn new(
        identity: &Identity,
        usage: &KeyUsage,
        watch: &WatchRecord,
        context: &UsageContext,
    ) -> Self {
        let known = context.known(identity, usage);
        let all = || usage.activities.iter();
        let about_zones = || all().filter(|activity| activity.kind.is_about_zone());
        let changes = || all().flat_map(|activity| activity.changes.iter());
        let mut counts = BTreeMap::new();
        all().for_each(|it| *counts.entry(it.kind.label().to_owned()).or_default() += it.requests);
        let addresses: BTreeSet<_> = all().flat_map(|activity| activity.addresses.iter()).collect();
        let listed = changes().filter(|entry| !entry.types.has_every_type());
        let generalized = [
            ("addresses", all().any(|activity| activity.addresses.is_generalized())),
            ("zones", about_zones().any(|activity| activity.subjects.is_generalized())),
            ("names", all().any(|activity| activity.changes.is_generalized())),
            ("types", changes().any(|entry| entry.types.has_every_type())),
        ];
        let name = identity.key_name();
        let references = &context.rules.policy.server.key_references;
        let named_at = name.iter().flat_map(|name| references.of(name)).map(|it| ReferenceView {
            place: it.position.place().to_string(),
            statement: it.statement.into(),
            outbound: it.is_outbound,
        });
        Self {
            name: identity.to_string(),
            source: known.source,
            revoked: known_keys::is_revoked(identity, &context.proxy, &context.rules),
            first_used: usage.first_used().map(|time| time.to_string()),
            last_used: usage.last_used().map(|time| time.to_string()),
            unused_seconds: unused_for(usage, known, watch).as_secs(),
            unseen_use: context.unseen_use(identity).map(Into::into),
            requests: counts.values().sum(),
            refused: all().filter(|it| it.is_refused).map(|it| it.requests).sum(),
            operations: counts.keys().cloned().collect(),
            counts,
            addresses: addresses.into_iter().map(usage::address_text).collect(),
            zones: sorted(
                about_zones().flat_map(|it| it.subjects.iter()).map(|it| it.range.pattern()),
            ),
            names: sorted(changes().map(|entry| entry.range.pattern())),
            types: sorted(listed.flat_map(|entry| entry.types.iter())),
            generalized: generalized
                .iter()
                .filter(|(_, is)| *is)
                .map(|&(list, _)| list.into())
                .collect(),
            used_upstream: all().any(|activity| activity.kind == UseKind::Upstream),
            named_at: named_at.collect(),
            named_at_more: name.as_ref().map_or(0, |name| references.left_out(name)),
        }
    }
}

fn sorted(items: impl Iterator<Item: ToString>) -> Vec<String> {
    items.map(|item| item.to_string()).collect::<BTreeSet<_>>().into_iter().collect()
}
