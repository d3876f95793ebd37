//! Finds the settings for a command: from its flags, or else those of the installed service. Start at
//! [`SettingsArgs::find`].

use std::io::{self, Write};
use std::path::PathBuf;

use clap::{Args, Command, FromArgMatches};

use super::Result;
use super::unit::{ServiceUnit, UnitState, is_same_file};
use crate::config::{CONFIG_VARIABLE, LoadedSettings, SettingFlag, SettingsSources};
use crate::util::text::Diagnostics;

// These flags are shared by `run`, `check`, `doctor` and `explain`.
#[derive(Args)]
pub(super) struct SettingsArgs {
    /// The configuration file, in TOML [default, but for run: the installed service's settings]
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
    /// Like [`FoundSettings::new`], with these flags.
    pub(super) fn find(self) -> FoundSettings {
        FoundSettings::new(self.into_sources())
    }

    /// These flags and this process's variables, and nothing of any unit's.
    pub(super) fn into_sources(self) -> SettingsSources {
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
        SettingsSources::new(self.config, flags)
    }
}

/// Where a command other than `run` takes its settings from.
pub(super) struct FoundSettings {
    pub(super) sources: SettingsSources,
    /// The unit whose settings these are.
    pub(super) unit: Option<ServiceUnit>,
}

impl FoundSettings {
    /// Takes the settings of the installed service if nothing else is `given`, or if what is given is the file
    /// of a unit in use. A unit sets the mode in its environment, so its file alone would describe a gate.
    pub(super) fn new(given: SettingsSources) -> Self {
        let units = ServiceUnit::installed().into_iter();
        let units = units.filter_map(|unit| Some((sources_of(&unit)?, unit)));
        let found = units.filter(|(sources, unit)| match &given.file {
            Some(_) => unit.state != UnitState::Disabled && has_same_file(sources, &given),
            None => given.is_empty(),
        });
        // Until a unit is enabled, the file shows which is meant.
        let found = found.max_by_key(|(sources, unit)| {
            (unit.state, unit.is_in_place() != sources.has_gate_addresses())
        });
        match found {
            Some((mut sources, unit)) => {
                sources.env.extend(given.env);
                sources.flags.extend(given.flags);
                Self { sources, unit: Some(unit) }
            }
            None => Self { sources: given, unit: None },
        }
    }

    /// Like [`load`], and says whose settings they are.
    pub(super) fn load(&self) -> Result<(LoadedSettings, Diagnostics)> {
        if let Some(unit) = &self.unit {
            print(
                "note",
                &[format!("these are the settings of {}, which {}", unit.name, unit.state)],
            )?;
        }
        self.check_access()?;
        load(&self.sources)
    }

    /// Fails with the advice to use sudo, if the service's file is closed to this user.
    pub(super) fn check_access(&self) -> Result {
        let (Some(unit), Some(file)) = (&self.unit, &self.sources.file) else { return Ok(()) };
        let is_denied = |error: io::Error| error.kind() == io::ErrorKind::PermissionDenied;
        let is_other_user =
            unit.account().is_ok_and(|it| it.uid != rustix::process::geteuid().as_raw());
        if is_other_user && std::fs::File::open(file).is_err_and(is_denied) {
            return Err(format!("you may not read {}; use sudo", file.display()).into());
        }
        Ok(())
    }
}

/// What `run` takes its settings from under `unit`. There is no result if `run` would refuse its flags.
pub(super) fn sources_of(unit: &ServiceUnit) -> Option<SettingsSources> {
    let arguments = ["run".into()].into_iter().chain(unit.arguments());
    let command =
        SettingsArgs::augment_args(Command::new("run")).mut_arg("config", |it| it.env(None));
    let matches = command.try_get_matches_from(arguments).ok()?;
    let own = SettingsArgs::from_arg_matches(&matches).ok()?.into_sources();
    let environment = unit.environment();
    let config = environment.iter().rfind(|(name, _)| name == CONFIG_VARIABLE);
    let file = own.file.or(config.map(|(_, path)| path.into()));
    Some(SettingsSources::with_environment(file, environment, own.flags))
}

pub(super) fn has_same_file(one: &SettingsSources, other: &SettingsSources) -> bool {
    one.file.as_ref().zip(other.file.as_ref()).is_some_and(|(one, other)| is_same_file(one, other))
}

/// Loads the settings. If that fails, it prints the warnings and returns all errors as one.
pub(super) fn load(sources: &SettingsSources) -> Result<(LoadedSettings, Diagnostics)> {
    match sources.load() {
        (Some(loaded), diagnostics) => Ok((loaded, diagnostics)),
        (None, diagnostics) => {
            print("warning", &diagnostics.warnings)?;
            Err(diagnostics.into())
        }
    }
}

/// Writes each line to standard error, after `kind`.
pub(super) fn print(kind: &str, lines: &[String]) -> io::Result<()> {
    lines.iter().try_for_each(|line| writeln!(io::stderr(), "{kind}: {line}"))
}
