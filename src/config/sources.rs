//! Where settings come from, and which source wins.

use std::cell::RefCell;
use std::env;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::section::Section;
use super::tree::{self, ENV_PREFIX, Node, Table, Value};
use super::{Loaded, egress, http, read};
use crate::text::{Findings, Place};
use crate::tkey::kx::Trust;

#[derive(Clone, Default)]
pub struct Sources {
    pub file: Option<PathBuf>,
    pub env: Vec<(String, String)>,
    pub flags: Vec<Flag>,
}

/// A command-line flag that stands for a setting. It is absent if it has no values.
#[derive(Clone)]
pub struct Flag {
    pub name: &'static str,
    pub setting: &'static str,
    pub values: Vec<String>,
}

impl Sources {
    pub fn new(file: Option<PathBuf>, flags: Vec<Flag>) -> Self {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        let env = env::vars_os().map(|(name, value)| (text(name), text(value)));
        Self { file, env: env.filter(|(name, _)| name.starts_with(ENV_PREFIX)).collect(), flags }
    }

    /// Reads the settings and every file that they name. There is no result if there are errors.
    pub fn load(&self) -> (Option<Loaded>, Findings) {
        let mut findings = Findings::default();
        let Some(table) = self.merge(&mut findings) else {
            return (None, findings);
        };
        let findings = RefCell::new(findings);
        let place = self.file.clone().map_or(Place::Named("settings".into()), Place::File);
        let loaded = read(Section::root(table, place, &findings));
        let findings = findings.into_inner();
        (findings.errors.is_empty().then_some(loaded), findings)
    }

    /// The side port's address, token file and whether it has TLS, whatever else may be wrong.
    pub fn side_port(&self) -> Result<(SocketAddr, Option<PathBuf>, bool), Findings> {
        let mut findings = Findings::default();
        let Some(table) = self.merge(&mut findings) else {
            return Err(findings);
        };
        let ignored = RefCell::default();
        let mut section =
            Section::root(table, Place::Named("settings".into()), &ignored).section("http");
        Ok((
            http::listen(&mut section),
            section.location("token_file"),
            section.has("tls_cert_file"),
        ))
    }

    /// `[kx]`, whatever else may be wrong.
    pub fn trust(&self) -> Result<Option<Arc<Trust>>, Findings> {
        let mut findings = Findings::default();
        let Some(mut table) = self.merge(&mut findings) else {
            return Err(findings);
        };
        table.retain(|key, _| key == "kx");
        let findings = RefCell::default();
        let trust = egress::trust(
            Section::root(table, Place::Named("settings".into()), &findings).section("kx"),
        );
        let findings = findings.into_inner();
        if findings.errors.is_empty() { Ok(trust) } else { Err(findings) }
    }

    fn merge(&self, findings: &mut Findings) -> Option<Table> {
        let mut table = match &self.file {
            Some(path) => {
                findings.files.add(path);
                tree::read_file(path, findings)?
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
                findings.warn(&Place::Named(variable.clone()), what);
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
