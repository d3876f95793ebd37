//! Where settings come from, and which source wins. Start at [`SettingsSources::load`].

use std::cell::RefCell;
use std::env;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use super::layers::Layers;
use super::table::SettingsTable;
use super::{FileContent, LoadedSettings, egress, http, read};
use crate::named::KeptFiles;
use crate::tkey::kx::KxTrust;
use crate::util::text::{Diagnostics, Place};

const ENV_PREFIX: &str = "TSIG_PROXY_";

/// The variable that names the settings file.
pub const CONFIG_VARIABLE: &str = "TSIG_PROXY_CONFIG";

/// The settings outside any section.
const TOP_LEVEL: &[&str] = &["listen", "workers", "udp_segment", "state_dir", "grant", "egress"];

/// The file, variables and flags that a process takes its settings from, at start and at each
/// reload.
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

impl SettingFlag {
    pub fn new(name: &'static str, setting: &'static str, values: &[String]) -> Self {
        Self { name, setting, values: values.to_vec() }
    }
}

impl SettingsSources {
    /// Combines `file` and `flags` with this process's `TSIG_PROXY_` variables.
    pub fn new(file: Option<PathBuf>, flags: Vec<SettingFlag>) -> Self {
        let text = |text: std::ffi::OsString| text.to_string_lossy().into_owned();
        let env = env::vars_os().map(|(name, value)| (text(name), text(value)));
        Self::with_environment(file, env.collect(), flags)
    }

    /// Like [`Self::new`], with the variables of another process.
    pub fn with_environment(
        file: Option<PathBuf>,
        mut env: Vec<(String, String)>,
        flags: Vec<SettingFlag>,
    ) -> Self {
        env.retain(|(name, _)| name.starts_with(ENV_PREFIX));
        Self { file, env, flags }
    }

    /// Whether there is no file, and no variable or flag gives a setting.
    pub fn is_empty(&self) -> bool {
        self.layers(&mut Diagnostics::default())
            .is_some_and(|it| it.file_path().is_none() && it.merged().is_empty())
    }

    /// Whether the settings say where to listen or to forward to, as a proxy in place seldom needs.
    pub fn has_gate_addresses(&self) -> bool {
        let Some(layers) = self.layers(&mut Diagnostics::default()) else { return false };
        let ignored = RefCell::default();
        let mut root = SettingsTable::root(&layers, &ignored);
        root.has("listen") || root.section("upstream").has("address")
    }

    /// Reads the settings and every file that they name. There is no result if there are errors.
    pub fn load(&self) -> (Option<LoadedSettings>, Diagnostics) {
        self.load_after(&KeptFiles::default())
    }

    /// Like [`Self::load`], with the [`LoadedSettings::kept_files`] of the last reading.
    pub fn load_after(&self, earlier: &KeptFiles) -> (Option<LoadedSettings>, Diagnostics) {
        let mut diagnostics = Diagnostics::default();
        let Some(layers) = self.layers(&mut diagnostics) else { return (None, diagnostics) };
        let file_content = layers.file_content();
        if let Some(path) = self.file.clone()
            && file_content == FileContent::Empty
        {
            let what = "the file is empty, and may be half written; if it is meant to be, give it a comment";
            diagnostics.warn(&Place::File(path), what);
        }
        let diagnostics = RefCell::new(diagnostics);
        let loaded = read(SettingsTable::root(&layers, &diagnostics), file_content, earlier);
        let diagnostics = diagnostics.into_inner();
        (diagnostics.errors.is_empty().then_some(loaded), diagnostics)
    }

    /// Reads only the side port's address, its token file and whether it has TLS. Errors in
    /// settings are ignored.
    pub fn side_port(&self) -> Result<(SocketAddr, Option<PathBuf>, bool), Diagnostics> {
        let mut diagnostics = Diagnostics::default();
        let Some(layers) = self.layers(&mut diagnostics) else { return Err(diagnostics) };
        let ignored = RefCell::default();
        let mut section = SettingsTable::root(&layers, &ignored).section("http");
        let listen = http::listen(&mut section);
        Ok((listen, http::token_file(&mut section), section.has("tls_cert_file")))
    }

    /// Reads only the settings of `[kx]`. Errors in other settings are ignored.
    pub fn trust(&self) -> Result<Option<Arc<KxTrust>>, Diagnostics> {
        let mut diagnostics = Diagnostics::default();
        let Some(layers) = self.layers(&mut diagnostics) else { return Err(diagnostics) };
        let diagnostics = RefCell::default();
        let mut root = SettingsTable::root(&layers, &diagnostics);
        let trust = egress::trust(root.section("kx"));
        root.ignore_rest();
        let diagnostics = diagnostics.take();
        if diagnostics.errors.is_empty() { Ok(trust) } else { Err(diagnostics) }
    }

    /// Lays the environment over the file, and the flags over both.
    fn layers(&self, diagnostics: &mut Diagnostics) -> Option<Layers> {
        let mut layers = match &self.file {
            Some(path) => Layers::from_file(path, diagnostics)?,
            None => Layers::default(),
        };
        for (variable, text) in &self.env {
            let setting =
                variable.trim_start_matches(ENV_PREFIX).to_ascii_lowercase().replace("__", ".");
            // Kubernetes adds TSIG_PROXY_PORT, TSIG_PROXY_SERVICE_HOST and the like for each
            // Service whose name begins with tsig-proxy. None has two underscores in a row.
            let is_from_kubernetes = setting.contains("port") || setting.contains("service_");
            if setting.contains('.') || TOP_LEVEL.contains(&&*setting) {
                layers = layers.with_variable(variable, &setting, text);
            } else if !["config", "url"].contains(&&*setting) && !is_from_kubernetes {
                let what = "ignored: not a setting; sections end in two underscores, as in TSIG_PROXY_UPSTREAM__ADDRESS";
                diagnostics.warn(&Place::Named(variable.clone()), what);
            }
        }
        for flag in &self.flags {
            layers = layers.with_flag(flag.name, flag.setting, &flag.values);
        }
        Some(layers)
    }
}
