//! The flags that `run`, `check`, `doctor` and `explain` share.

use std::io::{self, Write};
use std::path::PathBuf;

use super::Result;
use crate::config::{LoadedSettings, SettingFlag, SettingsSources};
use crate::util::text::Diagnostics;

#[derive(clap::Args)]
pub(super) struct SettingsArgs {
    /// The configuration file, in TOML
    #[arg(long, short, value_name = "FILE", env = "TSIG_PROXY_CONFIG")]
    config: Option<PathBuf>,
    /// Where to serve DNS over UDP and TCP; may be repeated [default: 127.0.0.1:5300, or none with --intercept]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<String>,
    /// The DNS server to forward to, by address or name; repeat it for failover [default: a listener in --named-conf, or 127.0.0.1:53]
    #[arg(long, value_name = "ADDR")]
    upstream: Vec<String>,
    /// BIND's configuration, to take keys, listeners and zones from
    #[arg(long, value_name = "FILE")]
    named_conf: Option<String>,
    /// The folder that BIND is confined to, as with `named -t`
    #[arg(long, value_name = "DIR")]
    named_chroot: Option<String>,
    /// Take over the traffic to the server's own addresses, and leave its decisions to it
    #[arg(long)]
    intercept: bool,
    /// A key file, or a folder of them; may be repeated
    #[arg(long, value_name = "PATH")]
    keys: Vec<String>,
    /// Sign verified requests toward the upstream with this key [default: strip only]
    #[arg(long, value_name = "NAME")]
    upstream_key: Option<String>,
    /// Where to serve metrics and health checks [default: 127.0.0.1:9530]
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,
    /// text or json [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<String>,
}

impl SettingsArgs {
    /// Loads the settings. If that fails, it prints the warnings and returns all errors as one.
    pub(super) fn load(self) -> Result<(SettingsSources, LoadedSettings, Diagnostics)> {
        let flag = SettingFlag::new;
        let intercept = self.intercept.then(|| "true".into());
        let flags = vec![
            flag("--listen", "listen", &self.listen),
            flag("--upstream", "upstream.address", &self.upstream),
            flag("--named-conf", "upstream.named_conf", self.named_conf.as_slice()),
            flag("--named-chroot", "upstream.named_chroot", self.named_chroot.as_slice()),
            flag("--intercept", "upstream.intercept", intercept.as_slice()),
            flag("--keys", "keys.files", &self.keys),
            flag("--upstream-key", "upstream.key", self.upstream_key.as_slice()),
            flag("--http", "http.listen", self.http.as_slice()),
            flag("--log-format", "log.format", self.log_format.as_slice()),
        ];
        let sources = SettingsSources::new(self.config, flags);
        match sources.load() {
            (Some(loaded), diagnostics) => Ok((sources, loaded, diagnostics)),
            (None, diagnostics) => {
                print("warning", &diagnostics.warnings)?;
                Err(diagnostics.into())
            }
        }
    }
}

/// Writes each line to standard error, after `kind`.
pub(super) fn print(kind: &str, lines: &[String]) -> io::Result<()> {
    lines.iter().try_for_each(|line| writeln!(io::stderr(), "{kind}: {line}"))
}
