//! Reloads changed files, all of them or none. Start at [`Reloader::run`].

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::signal::unix::Signal;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::config::http::HttpCredentials;
use crate::config::{Config, LoadedSettings, SettingsSources};
use crate::files::FileSnapshot;
use crate::service::Service;
use crate::time::Timestamp;

const POLL: Duration = Duration::from_millis(400);

/// Files are read only once they have been unchanged for this long, and so not in mid-write.
const QUIET: Duration = Duration::from_millis(300);

/// Watches the settings and key files, and puts their changes in force.
pub(super) struct Reloader {
    sources: SettingsSources,
    config: Config,
    service: Arc<Service>,
    credentials: Arc<ArcSwap<HttpCredentials>>,
    /// Whether the configuration file in force is empty.
    was_file_empty: AtomicBool,
}

impl Reloader {
    pub(super) fn new(
        sources: SettingsSources,
        config: Config,
        service: Arc<Service>,
        credentials: Arc<ArcSwap<HttpCredentials>>,
        is_file_empty: bool,
    ) -> Self {
        Self { was_file_empty: is_file_empty.into(), sources, config, service, credentials }
    }

    /// Reloads on SIGHUP and whenever a file changes. `read` is the state of the files as they were
    /// last read, with success or without.
    pub(super) async fn run(self, mut read: FileSnapshot, mut hangup: Signal) {
        let this = Arc::new(self);
        let [succeeded, failed] = ["success", "failure"]
            .map(|result| this.service.metrics.reloads.with_label_values(&[result]));
        this.service.metrics.reload_ok.set(1);
        this.warn_of_hidden_keys();
        loop {
            let asked = tokio::select! { _ = hangup.recv() => true, () = sleep(POLL) => false };
            let (reloader, known) = (this.clone(), read.clone());
            let Ok(Some((files, result))) =
                spawn_blocking(move || reloader.attempt(&known, asked)).await
            else {
                continue;
            };
            read = files;
            this.service.metrics.reload_ok.set(result.is_ok().into());
            match result {
                Ok(()) => succeeded.inc(),
                Err(errors) => {
                    errors.iter().for_each(|error| {
                        tracing::error!("not reloaded, the last good settings stay: {error}")
                    });
                    failed.inc();
                }
            }
        }
    }

    /// Reloads, and returns the files that were read and the result. Returns `None` if a file is
    /// still changing, or if none has changed and no reload was `asked` for.
    fn attempt(
        &self,
        known: &FileSnapshot,
        asked: bool,
    ) -> Option<(FileSnapshot, Result<(), Vec<String>>)> {
        let seen = known.retake();
        if seen != *known {
            std::thread::sleep(QUIET);
        } else if !asked {
            return None;
        }
        if seen.retake() != seen {
            return None;
        }
        let (loaded, diagnostics) = self.sources.load();
        if seen.retake() != seen || diagnostics.files.retake() != diagnostics.files {
            return None;
        }
        super::log_warnings(loaded.as_ref(), &diagnostics);
        let result = loaded
            .ok_or(diagnostics.errors)
            .and_then(|loaded| self.apply(loaded).map_err(|error| vec![error.into()]));
        Some((diagnostics.files, result))
    }

    /// Puts the settings in force, unless the change looks like an accident or is unsafe.
    fn apply(
        &self,
        LoadedSettings { mut config, mut rules, credentials, is_file_empty, .. }: LoadedSettings,
    ) -> Result<(), &'static str> {
        let (proxy, old) = (&self.service.proxy, self.service.proxy.rules());
        // A configuration that is cut short is still valid, so losing all grants is likely an
        // accident.
        if rules.policy.grants.is_empty() && !old.policy.grants.is_empty() {
            return Err(
                "without any [[grant]] every key could do everything; restart if you mean that",
            );
        }
        // The rules of one mode would open too much on the sockets of the other.
        if config.upstream.authorizes != self.config.upstream.authorizes {
            return Err("upstream.authorizes has changed; restart if you mean that");
        }
        if config.upstream.intercept.is_some_and(|intercept| !intercept.is_address_set) {
            config.upstream.address = self.config.upstream.address;
        }

        if is_file_empty && !self.was_file_empty.load(Ordering::Relaxed) {
            return Err("the configuration file is empty; restart if you mean that");
        }
        self.was_file_empty.store(is_file_empty, Ordering::Relaxed);
        // The replay guard forgets an update when its window closes, so `max_fudge` must not
        // change.
        let max_fudge = std::mem::replace(&mut rules.window.max_fudge, old.window.max_fudge);
        if config != self.config || max_fudge != old.window.max_fudge {
            tracing::warn!(
                "a changed setting takes effect only at a restart; keys, grants and the like are reloaded"
            );
        }
        let (keys, grants) = (rules.keyring.keys().len(), rules.policy.grants.iter().count());
        proxy.replace_rules(rules, Timestamp::now());
        self.credentials.store(Arc::new(credentials));
        tracing::info!(keys, grants, "reloaded");
        self.warn_of_hidden_keys();
        Ok(())
    }

    fn warn_of_hidden_keys(&self) {
        let (table, rules) = (&self.service.proxy.table, self.service.proxy.rules());
        for key in rules.keyring.keys().filter(|key| table.get(&key.name).is_some()).take(20) {
            tracing::warn!(key = %key.name, "a key file hides a stored key of this name, whose negotiated keys still work; `keys delete --hidden` revokes it");
        }
    }
}
