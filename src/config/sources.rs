//! Where settings come from, and which source wins.

use std::cell::RefCell;
use std::env;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::section::SettingsTable;
use super::tree::{self, ENV_PREFIX, Node, Table, Value};
use super::{LoadedSettings, egress, http, read};
use crate::text::{Diagnostics, Place};
use crate::tkey::kx::KxTrust;

#[derive(Clone, Default)]
pub struct SettingsSources {
    pub file: Option<PathBuf>,
    pub env: Vec<(String, String)>,
    pub flags: Vec<SettingFlag>,
}

/// A command-line flag that stands for a setting. It is absent if it has no values.
#[derive(Clone)]
pub struct SettingFlag {
    pub name: &'static str,
    pub setting: &'static str,
    pub values: Vec<String>,
}

impl SettingsSources {
    pub fn new(file: Option<PathBuf>, flags: Vec<SettingFlag>) -> Self {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        let env = env::vars_os().map(|(name, value)| (text(name), text(value)));
        Self { file, env: env.filter(|(name, _)| name.starts_with(ENV_PREFIX)).collect(), flags }
    }

    /// Reads the settings and every file that they name. There is no result if there are errors.
    pub fn load(&self) -> (Option<LoadedSettings>, Diagnostics) {
        let mut diagnostics = Diagnostics::default();
        let Some(table) = self.merge(&mut diagnostics) else {
            return (None, diagnostics);
        };
        let diagnostics = RefCell::new(diagnostics);
        let place = self.file.clone().map_or(Place::Named("settings".into()), Place::File);
        let loaded = read(SettingsTable::root(table, place, &diagnostics));
        let diagnostics = diagnostics.into_inner();
        (diagnostics.errors.is_empty().then_some(loaded), diagnostics)
    }

    /// The side port's address, token file and whether it has TLS, whatever else may be wrong.
    pub fn side_port(&self) -> Result<(SocketAddr, Option<PathBuf>, bool), Diagnostics> {
        let mut diagnostics = Diagnostics::default();
        let Some(table) = self.merge(&mut diagnostics) else {
            return Err(diagnostics);
        };
        let ignored = RefCell::default();
        let mut section =
            SettingsTable::root(table, Place::Named("settings".into()), &ignored).section("http");
        Ok((
            http::listen(&mut section),
            section.location("token_file"),
            section.has("tls_cert_file"),
        ))
    }

    /// `[kx]`, whatever else may be wrong.
    pub fn trust(&self) -> Result<Option<Arc<KxTrust>>, Diagnostics> {
        let mut diagnostics = Diagnostics::default();
        let Some(mut table) = self.merge(&mut diagnostics) else {
            return Err(diagnostics);
        };
        table.retain(|key, _| key == "kx");
        let diagnostics = RefCell::default();
        let trust = egress::trust(
            SettingsTable::root(table, Place::Named("settings".into()), &diagnostics).section("kx"),
        );
        let diagnostics = diagnostics.into_inner();
        if diagnostics.errors.is_empty() { Ok(trust) } else { Err(diagnostics) }
    }

    fn merge(&self, diagnostics: &mut Diagnostics) -> Option<Table> {
        let mut table = match &self.file {
            Some(path) => {
                diagnostics.files.add(path);
                tree::read_file(path, diagnostics)?
            }
            None => Table::new(),
        };
        for (variable, text) in &self.env {
            let setting =
                variable.trim_start_matches(ENV_PREFIX).to_ascii_lowercase().replace("__", ".");
            // Kubernetes adds TSIG_PROXY_PORT, TSIG_PROXY_SERVICE_HOST and the like for each
            // Service with our name in front. None has two underscores in a row.
            if setting.contains('.') || TOP_LEVEL.contains(&&*setting) {
                tree::set(&mut table, &setting, tree::from_env(variable, text));
            } else if !["config", "url"].contains(&&*setting)
                && !setting.contains("port")
                && !setting.contains("service_")
            {
                let what = "ignored: not a setting; sections end in two underscores, as in TSIG_PROXY_UPSTREAM__ADDRESS";
                diagnostics.warn(&Place::Named(variable.clone()), what);
            }
        }
        for flag in &self.flags {
            let node = |value| Node { value, place: Place::Named(flag.name.into()) };
            let value = match &flag.values[..] {
                [] => continue,
                [one] => Value::Text(one.clone()),
                many => {
                    Value::List(many.iter().map(|text| node(Value::Text(text.clone()))).collect())
                }
            };
            tree::set(&mut table, flag.setting, node(value));
        }
        Some(table)
    }
}

/// The settings outside any section.
const TOP_LEVEL: &[&str] = &["listen", "workers", "state_dir", "grant", "egress"];
