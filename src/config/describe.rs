//! A summary of the settings in words. Start at [`describe`].

use std::collections::BTreeSet;

use super::{FailClosed, LoadedSettings, Upstream};
use crate::named::NamedConf;
use crate::proxy::{EgressConfig, KeySource, Rules};
use crate::store::StoreSettings as Store;

/// What the settings amount to, for `check` and the start-up log.
pub fn describe(LoadedSettings { config, rules, named, .. }: &LoadedSettings) -> Vec<String> {
    let mut lines: Vec<_> = named.as_ref().map(named_conf).into_iter().collect();
    lines.extend(if config.upstream.authorizes() {
        in_place(&config.upstream, rules)
    } else {
        gate(&config.upstream, rules)
    });
    lines.extend(interception(&config.upstream, rules));
    if let Some(tls) = &config.tls {
        lines.push(format!("the TLS certificate is valid until {}", tls.expiration));
    }
    let signers = rules.keyring.signers().count();
    if signers > 0 {
        lines.push(format!("SIG(0) keys: {signers}; a signer may do only what is granted"));
    }
    let agreements = rules.tkey.methods.iter().map(|method| method.mode().label());
    let modes: Vec<_> = agreements.chain(["delete", "ping"]).collect();
    lines.push(format!("TKEY modes: {}; key names end in {}", modes.join(", "), rules.tkey.domain));
    if rules.policy.gss_passthrough {
        lines.push("GSS-TSIG is left to the upstream, and no grant applies to it".into());
    }
    for entry in &rules.egress_configs {
        let EgressConfig { listen, remote, tls, key_source, .. } = &**entry;
        let key = match key_source {
            KeySource::Fixed(key) => format!("key {}", key.name),
            KeySource::Negotiated(_) => "negotiated keys".into(),
            KeySource::Exchanged(token) => format!("keys from {}", token.url),
        };
        let over = if tls.is_some() { " over TLS" } else { "" };
        lines.push(format!("requests to {listen} go to {remote}{over} signed with {key}"));
        if let Some(local_key) = &entry.local_key {
            lines.push(format!("requests to {listen} may be signed with key {}", local_key.name));
        }
    }
    if let issuers @ [_, ..] = &rules.policy.issuers[..] {
        lines.push(format!(
            "tokens of these issuers can buy a key at /v1/exchange: {}",
            issuers.join(", ")
        ));
    }
    if let trials @ 1.. = rules.policy.trial_grants.iter().count() {
        lines.push(format!(
            "grants with enforce = false: {trials}; they only log and count would_refuse"
        ));
    }
    lines.push(match &config.store {
        Store::Memory => {
            "there is no store, so negotiated keys end with the process and the API makes none"
                .into()
        }
        Store::Embedded(folder) => {
            format!("negotiated and API keys are kept in {}", folder.display())
        }
        Store::Shared { .. } => "negotiated and API keys are shared through [store]".into(),
    });
    lines
}

fn named_conf(named: &NamedConf) -> String {
    let views = named.views.iter().filter(|view| view.name.is_some()).count();
    let keys = named.keys.len();
    let zones = named.zones().count();
    let acls = named.acl_count;
    let subject = if named.has_gaps() { "what could be read of named.conf" } else { "named.conf" };
    let line = format!("{subject} has keys: {keys}, views: {views}, zones: {zones}, ACLs: {acls}");
    let origins: BTreeSet<_> = named.unlisted_zones().map(|(_, zones)| &*zones.origin).collect();
    if origins.is_empty() {
        return line;
    }
    format!("{line}; the proxy cannot see the zones of {}", Vec::from_iter(origins).join(", "))
}

fn gate(upstream: &Upstream, rules: &Rules) -> Vec<String> {
    let servers: Vec<_> = upstream.servers.iter().map(ToString::to_string).collect();
    let address = servers.join(" or else ");
    let keys = rules.keyring.keys().len();
    let grants = rules.policy.grants.iter().count();
    let shares_keys = !rules.policy.server.shared_keys.is_empty();
    let files = if shares_keys { "keys.files or named.conf" } else { "keys.files" };
    vec![
        match rules.upstream_key_name() {
            Some(key) => format!("verified requests go to {address} signed with key {key}"),
            None => format!("verified requests go to {address} without a signature"),
        },
        match (keys, grants) {
            (0, _) => "no keys are loaded from files".into(),
            (_, 0) => format!(
                "keys: {keys}; there is no [[grant]], so every key from {files} may do everything"
            ),
            _ => format!("keys: {keys}, grants: {grants}; a key may do only what is granted"),
        },
    ]
}

fn in_place(upstream: &Upstream, rules: &Rules) -> Vec<String> {
    let shared = rules.policy.server.shared_keys.len();
    let grants = rules.policy.grants.iter().count();
    let destination =
        if upstream.intercept().is_some() { ", the address that it asked" } else { "" };
    let or_default = rules.upstream_key_name().map(|key| format!(" or key {key}"));
    vec![
        format!("the server decides; it sees each client's address{destination} and its key"),
        format!(
            "keys that the server holds too: {shared}, grants: {grants}; a grant narrows what such a key may do"
        ),
        format!(
            "any other identity may do only what is granted, under its grant's upstream_key{}",
            or_default.unwrap_or_default()
        ),
    ]
}

/// The lines that say what is intercepted, and what becomes of that while the proxy is not running.
fn interception(upstream: &Upstream, rules: &Rules) -> Vec<String> {
    let Some(settings) = upstream.intercept() else { return Vec::new() };
    let queries = if upstream.direct_queries {
        "unsigned queries over UDP go straight to the server".into()
    } else {
        let why = rules.policy.why_unsigned_queries_matter();
        let why = why.unwrap_or("upstream.direct_queries is off");
        format!("every query passes through the proxy, as {why}")
    };
    let clients = if settings.takes_local { "all clients" } else { "other hosts" };
    let local = if settings.takes_local {
        "clients on the server's own host are intercepted too"
    } else {
        "clients on the server's own host pass no grant, unless upstream.intercept_local is set"
    };
    let restricts = !upstream.authorizes() || rules.policy.restricts();
    let while_down = match settings.fail_closed {
        FailClosed::Signed if upstream.direct_queries => format!(
            "while the proxy is down, upstream.fail_closed lets only unsigned queries over UDP reach \
             the server from {clients}, and no TCP; that always holds for IPv6 link-local traffic"
        ),
        FailClosed::Signed | FailClosed::All => format!(
            "upstream.fail_closed keeps the server's ports closed to {clients} while the proxy is \
             down, and to IPv6 link-local traffic always"
        ),
        FailClosed::No if restricts => {
            "while the proxy is down, the server answers directly, which opens again what grants and \
             [unsigned] close, as it always does for IPv6 link-local traffic; upstream.fail_closed \
             keeps its ports closed instead"
                .into()
        }
        FailClosed::No => "while the proxy is down, the server answers directly".into(),
    };
    vec![queries, local.into(), while_down]
}
