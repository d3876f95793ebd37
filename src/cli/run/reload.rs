//! Reloads changed files, all of them or none. Start at [`Reloader::run`].

use std::sync::Arc;

use arc_swap::ArcSwap;
use tokio::task::spawn_blocking;

use super::allocator;
use super::egress::EgressListeners;
use super::intercept::InterceptionHandle;
use super::logging::LogHandle;
use super::watch::SettingsWatcher;
use crate::config::http::HttpCredentials;
use crate::config::{
    self, ApiKeys, Config, FailClosed, FileContent, Listener, ListenerKind, LoadedSettings,
    Upstream,
};
use crate::proxy::Rules;
use crate::store::Store;
use crate::upstream::failover::Failover;
use crate::upstream::watched::WatchedServer;
use crate::util::time::Timestamp;

/// Puts the changes of the settings and key files in force.
pub(super) struct Reloader {
    pub(super) server: WatchedServer,
    pub(super) store: Arc<Store>,
    pub(super) credentials: Arc<ArcSwap<HttpCredentials>>,
    pub(super) egress: EgressListeners,
    pub(super) failover: Arc<Failover>,
    pub(super) interception: Option<InterceptionHandle>,
    pub(super) log: LogHandle,
    /// What the settings file in force holds.
    pub(super) file_content: FileContent,
}

/// Why the files on disk are not in force.
struct ReloadError {
    /// The label of the metric, which is the name of a setting if one is to blame.
    reason: &'static str,
    messages: Vec<String>,
}

impl ReloadError {
    fn needs_restart(reason: &'static str, what: &str) -> Self {
        Self { reason, messages: vec![format!("{what}; restart if you mean that")] }
    }
}

impl Reloader {
    /// Reloads on SIGHUP and whenever a file changes.
    pub(super) async fn run(mut self, mut watcher: SettingsWatcher) {
        let metrics = self.server.metrics.clone();
        let [succeeded, failed] =
            ["success", "failure"].map(|result| metrics.reloads.with_label_values(&[result]));
        metrics.reload_ok.set(1);
        self.warn_of_hidden_keys();
        self.warn_of_unusable_grants().await;
        loop {
            let result = match watcher.next().await {
                Ok(loaded) => self.apply(loaded).await,
                Err(messages) => Err(ReloadError { reason: "invalid", messages }),
            };
            let _ = spawn_blocking(allocator::release_free_memory).await;
            metrics.reload_ok.set(result.is_ok().into());
            metrics.reload_refused.reset();
            match result {
                Ok(()) => succeeded.inc(),
                Err(ReloadError { reason, messages }) => {
                    for message in messages {
                        tracing::error!(%reason, "not reloaded, the last good settings stay: {message}");
                    }
                    metrics.reload_refused.with_label_values(&[reason]).set(1);
                    failed.inc();
                }
            }
        }
    }

    /// Puts all of the settings in force, or none. If an earlier text stands in for a file of `named.conf`,
    /// they are in force and the result is an error all the same.
    async fn apply(&mut self, loaded: LoadedSettings) -> Result<(), ReloadError> {
        self.check(&loaded)?;
        let LoadedSettings { config, rules, credentials, file_content, unread, .. } = loaded;
        let cannot_listen = |error: std::io::Error| ReloadError {
            reason: "egress.listen",
            messages: vec![error.to_string()],
        };
        let bound = self.egress.bind(&config.egress).map_err(cannot_listen)?;
        self.egress.serve(bound).map_err(cannot_listen)?;

        let keys = rules.keyring.keys().len();
        let grants = rules.policy.grants.iter().count();
        let in_use = self.server.proxy.rules().upstream.address();
        self.failover.prepare(&rules, in_use).await;
        let has_moved = rules.upstream.address() != self.server.proxy.rules().upstream.address();
        // Comparing a large keyring with the old one would hold up the TCP clients.
        let proxy = self.server.proxy.clone();
        let _ = spawn_blocking(move || proxy.replace_rules(rules, Timestamp::now())).await;
        self.store.save_overlaps().await;
        self.failover.forget_other_names(&self.server.proxy.rules());
        if has_moved {
            self.server.forget_probe_results();
        }
        self.log.apply(config.log);
        self.server.config.store(Arc::new(config));
        self.credentials.store(Arc::new(credentials));
        self.file_content = file_content;
        self.server.metrics.named_conf_unread.set(unread.len() as i64);
        if let Some(interception) = &self.interception {
            interception.update().await;
        }
        tracing::info!(keys, grants, "reloaded");
        self.warn_of_hidden_keys();
        self.warn_of_unusable_grants().await;
        if unread.iter().any(|part| part.has_earlier_text) {
            return Err(ReloadError { reason: "invalid", messages: Vec::new() });
        }
        Ok(())
    }

    /// Refuses a change that looks like an accident, or that a running process cannot make.
    fn check(&self, new: &LoadedSettings) -> Result<(), ReloadError> {
        let config = self.server.config.load();
        let rules = self.server.proxy.rules();
        // A file that is cut short is still valid, and a gate without grants allows every key everything.
        // In place, the server then decides as it did before the first grant.
        let has_lost_grants = new.rules.policy.grants.is_empty() && !rules.policy.grants.is_empty();
        if has_lost_grants && !rules.policy.server_authorizes() {
            let what = "without any [[grant]] every key could do everything";
            return Err(ReloadError::needs_restart("grant", what));
        }
        if new.file_content == FileContent::Empty && self.file_content == FileContent::Settings {
            return Err(ReloadError::needs_restart("empty", "the configuration file is empty"));
        }
        let store = &new.config.store;
        if store.redis().is_some() && store.state_dir() != config.store.state_dir() {
            tracing::warn!(
                "state_dir has changed, but the proxy reads that setting only when it starts"
            );
        }
        let changed = changed_fixed_settings((&config, &rules), (&new.config, &new.rules));
        let Some(first) = changed.first() else { return Ok(()) };
        Err(ReloadError::needs_restart(first, &format!("{} has changed", changed.join(" and "))))
    }

    async fn warn_of_unusable_grants(&self) {
        let proxy = self.server.proxy.clone();
        let store = self.store.clone();
        let find = move || {
            let api_keys = if !store.is_durable() {
                ApiKeys::Impossible
            } else if store.outage().is_some() {
                ApiKeys::Unknown
            } else {
                let entries =
                    proxy.table.entries().into_iter().filter(|it| it.agreement().is_none());
                ApiKeys::Known(entries.map(|entry| entry.holder().clone()).collect())
            };
            config::unusable_grants(&proxy.rules(), &api_keys)
        };
        for warning in spawn_blocking(find).await.unwrap_or_default() {
            tracing::warn!("{warning}");
        }
    }

    fn warn_of_hidden_keys(&self) {
        let table = &self.server.proxy.table;
        let rules = self.server.proxy.rules();
        for key in rules.keyring.keys().filter(|key| table.get(&key.name).is_some()).take(20) {
            tracing::warn!(key = %key.name, "a key file hides a stored key of this name, whose negotiated keys still work; `keys delete --hidden` revokes it");
        }
    }
}

/// The settings that differ, of those that only a restart applies.
fn changed_fixed_settings(
    (old, old_rules): (&Config, &Rules),
    (new, new_rules): (&Config, &Rules),
) -> Vec<&'static str> {
    // These patterns name every field, so that a new setting must be declared live or fixed here.
    let Config {
        listen,
        workers,
        upstream,
        http,
        store,
        tls: _,
        udp_segment: _,
        egress: _,
        limits: _,
        log: _,
    } = new;
    let Upstream {
        servers: _,
        deployment: _,
        timeout: _,
        patience: _,
        probe_zone: _,
        ready_zones: _,
        direct_queries: _,
    } = upstream;
    let before = &old.upstream;
    let fails_closed =
        |upstream: &Upstream| upstream.intercept().map_or(FailClosed::No, |it| it.fail_closed);
    let takes_local = |upstream: &Upstream| upstream.intercept().is_some_and(|it| it.takes_local);
    // With interception, a given address says which program is the server.
    let named_server = |upstream: &Upstream| {
        upstream.intercept().filter(|it| it.is_address_set).map(|it| it.address)
    };
    let has_changed = |is_meant: fn(ListenerKind) -> bool| {
        let addresses = |all: &[Listener]| {
            all.iter().filter(|it| is_meant(it.kind)).map(|it| it.address).collect::<Vec<_>>()
        };
        addresses(listen) != addresses(&old.listen)
    };
    let settings = [
        // The rules of one mode would open too much on the sockets of the other.
        ("upstream.authorizes", upstream.authorizes() != before.authorizes()),
        ("upstream.intercept", upstream.intercept().is_some() != before.intercept().is_some()),
        ("upstream.fail_closed", fails_closed(upstream) != fails_closed(before)),
        ("upstream.intercept_local", takes_local(upstream) != takes_local(before)),
        ("upstream.client_address", upstream.client_address() != before.client_address()),
        ("upstream.address", named_server(upstream) != named_server(before)),
        ("listen", has_changed(|kind| kind == ListenerKind::default())),
        ("tls.listen", has_changed(|kind| kind.is_tls)),
        ("proxy_protocol.listen", has_changed(|kind| kind.has_proxy_header)),
        ("workers", *workers != old.workers),
        ("http.listen", *http != old.http),
        ("store", store.redis() != old.store.redis()),
        ("state_dir", store.redis().is_none() && store.state_dir() != old.store.state_dir()),
        // The replay cache forgets an update when the window that it arrived under has closed.
        ("tsig.max_fudge", new_rules.window.max_fudge != old_rules.window.max_fudge),
    ];
    settings.into_iter().filter_map(|(name, has_changed)| has_changed.then_some(name)).collect()
}
