//! The real [`Proxy`], started from files as a user would write them.

use std::fs;

use tempfile::TempDir;

use super::tsig::{TestKey, client_key, upstream_key};
use crate::config::{LoadedSettings, SettingsSources};
use crate::key::table::StoreKind;
use crate::metrics::Metrics;
use crate::proxy::Proxy;

/// A settings file and the files that it names.
pub struct ConfigFolder(TempDir);

impl ConfigFolder {
    /// `settings` is TOML, in which `[keys]` can be added to only with dotted names.
    pub fn new(settings: &str) -> Self {
        let folder = Self(TempDir::new().unwrap());
        folder.settings(settings).keys(&[]);
        folder
    }

    pub fn settings(&self, settings: &str) -> &Self {
        self.file("tsig-proxy.toml", &format!("keys.files = ['keys']\n{settings}"))
    }

    /// Writes the key file, which also gets the client's and the upstream key.
    pub fn keys(&self, keys: &[&TestKey]) -> &Self {
        let usual = [client_key(), upstream_key()];
        let statements = usual.iter().chain(keys.iter().copied()).map(TestKey::statement);
        self.file("keys", &statements.collect::<String>())
    }

    pub fn file(&self, name: &str, text: &str) -> &Self {
        fs::write(self.0.path().join(name), text).unwrap();
        self
    }

    pub fn load(&self) -> LoadedSettings {
        let file = Some(self.0.path().join("tsig-proxy.toml"));
        let (loaded, diagnostics) = SettingsSources { file, ..SettingsSources::default() }.load();
        loaded.unwrap_or_else(|| panic!("{:#?}", diagnostics.errors))
    }
}

/// What one process of the proxy holds.
pub struct Replica {
    pub proxy: Proxy,
    pub metrics: Metrics,
    /// How many of the store's changes the key table has.
    pub changes_seen: usize,
}

impl Replica {
    pub fn start(folder: &ConfigFolder, store_kind: StoreKind) -> Self {
        let proxy = Proxy::new(folder.load().rules, store_kind);
        Self { proxy, metrics: Metrics::new().unwrap(), changes_seen: 0 }
    }

    /// The sum of the series of a metric that have all of `labels`.
    pub fn metric(&self, name: &str, labels: &[(&str, &str)]) -> u64 {
        let text = self.metrics.render(&self.proxy).unwrap();
        let name = format!("tsig_proxy_{name}");
        let series = text.lines().filter(|line| line.split(['{', ' ']).next() == Some(&name));
        let series: Vec<_> = series.collect();
        assert!(!series.is_empty(), "there is no metric {name}");
        let has = |line: &str, (label, value)| line.contains(&format!("{label}=\"{value}\""));
        let wanted = series.iter().filter(|line| labels.iter().all(|&label| has(line, label)));
        wanted.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }
}
