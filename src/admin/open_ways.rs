//! The ways to the server that lead past the proxy. On those, a revoked key still works, and no use is
//! counted. Start at [`past_the_proxy`].

use serde::Serialize;
use utoipa::ToSchema;

use super::Admin;
use super::caller::Caller;
use crate::config::FailClosed;
use crate::key::table::RevokedKey;
use crate::proxy::Rules;
use crate::upstream::paths;

/// How many other names of one secret are listed.
const MAX_NAMES: usize = 16;

#[derive(Serialize, ToSchema)]
pub(super) struct OpenWay {
    pub(super) way: String,
    /// The setting or the step that closes it.
    closed_by: String,
}

impl OpenWay {
    fn new(way: impl ToString, closed_by: impl ToString) -> Self {
        Self { way: way.to_string(), closed_by: closed_by.to_string() }
    }
}

/// The requests that reach the server without the proxy while that runs.
pub(super) fn past_the_proxy(admin: &Admin, rules: &Rules) -> Vec<OpenWay> {
    let Some(settings) = admin.config.load().upstream.intercept() else {
        let closed_by = "a firewall that lets only the proxy reach the server";
        return vec![OpenWay::new("clients that reach the server at its own address", closed_by)];
    };
    let mut ways = Vec::new();
    if !settings.takes_local {
        let way = "local clients, on the server's own host";
        ways.push(OpenWay::new(way, "upstream.intercept_local = true"));
    }
    for listener in rules.policy.server.listeners.iter().filter(|listener| !listener.is_plain) {
        ways.push(OpenWay::new(
            format_args!("the TLS, HTTPS or PROXYv2 listener at {}", listener.position.place()),
            "a firewall rule for its port; tls.listen can serve TLS in its place",
        ));
    }
    if settings.fail_closed == FailClosed::No {
        let blocked = paths::describe_blocked(&admin.paths.blocked().clients);
        let fault = admin.interception.borrow().inactive_reason.clone().or(blocked);
        let unintercepted = fault.map(|why| format!("clients that are not intercepted now: {why}"));
        for way in unintercepted
            .into_iter()
            .chain(["requests from or to IPv6 link-local addresses".into()])
        {
            ways.push(OpenWay::new(way, FAIL_CLOSED));
        }
    }
    ways
}

const FAIL_CLOSED: &str = "upstream.fail_closed = \"signed\"";

/// How the key of `order` can still be used.
pub(super) fn of_revoked(order: &RevokedKey, admin: &Admin, caller: &Caller) -> Vec<OpenWay> {
    let rules = admin.proxy.rules();
    let mut ways = Vec::new();
    if order.holder.is_principal() {
        if rules.tkey.acceptor.is_none() {
            let way = "every request, as the proxy sees principals only with tkey.keytab";
            ways.push(OpenWay::new(way, "disabling the principal at the KDC"));
        }
    } else if server_may_hold(order, &rules) {
        ways.extend(at_the_server(admin, &rules));
    }
    ways.extend(other_names(order, admin, &rules, caller));
    if !admin.store.is_durable() {
        ways.push(OpenWay::new("every request after the proxy restarts", "state_dir or [store]"));
    } else if admin.proxy.table.is_shared() && order.may_be_servers() {
        let way =
            "a replica that starts while Redis is down, unless its state_dir has the revocation";
        ways.push(OpenWay::new(way, "taking the key out of its file"));
    }
    ways
}

fn server_may_hold(order: &RevokedKey, rules: &Rules) -> bool {
    let server = &rules.policy.server;
    order.may_be_servers()
        && (order.secrets.is_none() || server.shares(&order.name) || server.has_unlisted_keys)
}

fn at_the_server(admin: &Admin, rules: &Rules) -> Vec<OpenWay> {
    let mut ways = Vec::new();
    let intercept = admin.config.load().upstream.intercept();
    if intercept.is_some_and(|settings| settings.fail_closed == FailClosed::No) {
        ways.push(OpenWay::new("every request while the proxy is down or hangs", FAIL_CLOSED));
    }
    ways.extend(past_the_proxy(admin, rules));
    if rules.policy.server.negotiates_keys {
        let way = "any key that the server itself has negotiated with this one, by tkey-dhkey";
        ways.push(OpenWay::new(way, "rndc tsig-list, and rndc tsig-delete for each such key"));
    }
    if let Some(why) = admin.why_files_are_not_in_force() {
        let way = format_args!(
            "any other secret that the files have for this name, once they load: {why}"
        );
        ways.push(OpenWay::new(way, "revoking the key again then"));
    }
    ways
}

/// The keys that have the revoked secret under another name, and still work.
fn other_names(order: &RevokedKey, admin: &Admin, rules: &Rules, caller: &Caller) -> Vec<OpenWay> {
    let Rules { keyring, .. } = rules;
    let table = &admin.proxy.table;
    let entries = table.entries();
    let from_files = keyring.keys().chain(keyring.signing_keys());
    let keys = from_files.chain(entries.iter().map(|entry| &entry.key));
    let revoked = keys.clone().find(|key| key.name == order.name);
    let Some(secret) = revoked.and_then(|key| key.material.secret()) else { return Vec::new() };
    let others = keys.filter(|key| {
        key.material.secret() == Some(secret)
            && caller.scope().has_keys_of(&key.owner.identity)
            && table.revoked.of_key(key).is_none()
    });
    let way = |name| {
        let closed_by = format_args!("tsig-proxy keys revoke {name}");
        OpenWay::new(format_args!("key {name}, which has the same secret"), closed_by)
    };
    others.take(MAX_NAMES).map(|key| way(&key.name)).collect()
}
