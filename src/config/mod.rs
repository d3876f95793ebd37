//! Settings. Flags beat the environment, which beats the file.
//!
//! Loading reports every error at once, each with its line or variable. Serde would stop at the
//! first and lose the line once sources are merged, so settings are read from a small tree.

pub mod http;
mod rules;
mod section;
mod store;
#[cfg(test)]
mod tests;
mod tkey;
mod tree;
pub mod values;

use std::cell::RefCell;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;
use std::{env, thread};

use section::Section;
use tree::{ENV_PREFIX, Node, Table, Value};

use crate::proxy::{Rates, Rules};
use crate::store::Settings as Store;
use crate::table::Bounds;
use crate::text::{Findings, Place};
use crate::wire::Name;

/// Where settings come from.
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
const TOP_LEVEL: &[&str] = &["listen", "workers", "state_dir", "grant"];

pub struct Loaded {
    pub config: Config,
    pub rules: Rules,
    pub access: http::Access,
}

/// The settings that are fixed for the life of the process.
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub workers: usize,
    pub upstream: Upstream,
    pub http: Http,
    pub store: Store,
    pub limits: Limits,
    pub log: Log,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub address: SocketAddr,
    pub timeout: Duration,
    /// A zone to ask about in probes, for a server that is silent on other questions.
    pub probe_zone: Option<Name>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Http {
    pub listen: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub udp_in_flight: usize,
    pub tcp_connections: usize,
    pub tcp_idle: Duration,
    pub transfers: usize,
    pub transfer_idle: Duration,
    pub drain: Duration,
    pub table: Bounds,
    pub rates: Rates,
    pub replay_entries: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Log {
    pub format: LogFormat,
    pub level: tracing::Level,
    pub audit: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum LogFormat {
    Text,
    Json,
}

fn read(mut root: Section<'_>) -> Loaded {
    let listen =
        root.filled_list("listen", values::address).unwrap_or_else(|| vec![localhost(5300)]);
    let cpus = || thread::available_parallelism().map_or(1, usize::from);
    let workers = root.get("workers", values::number(1..=256)).unwrap_or_else(cpus);
    let mut section = root.section("upstream");
    let upstream = Upstream {
        address: section.get("address", values::server).unwrap_or(localhost(53)),
        timeout: section
            .get("timeout", values::duration("50ms", "1m"))
            .unwrap_or(Duration::from_secs(2)),
        probe_zone: section.get("probe_zone", str::parse),
    };
    if let Some(listener) = listen.iter().find(|listener| receives(listener, &upstream.address)) {
        section.error(
            "address",
            format_args!("the proxy itself listens there ({listener}), so requests would loop"),
        );
    }
    let rules = rules::read(&mut root, &mut section);
    let mut http = root.section("http");
    let config = Config {
        listen,
        workers,
        upstream,
        http: Http { listen: http::listen(&mut http) },
        store: store::read(&mut root),
        limits: limits(root.section("limits")),
        log: log(root.section("log")),
    };
    Loaded { config, rules, access: http::access(http) }
}

fn limits(mut section: Section<'_>) -> Limits {
    let mut count =
        |key, max, default| section.get(key, values::number(1..=max)).unwrap_or(default);
    let udp_in_flight = count("udp_in_flight", 200_000, 8192);
    let tcp_connections = count("tcp_connections", 1_000_000, 1024);
    let transfers = count("transfers", 10_000, 64);
    let table = Bounds {
        issued: count("api_keys", 10_000_000, 100_000),
        negotiated: count("negotiated_keys", 10_000_000, 100_000),
        contexts: count("gss_contexts", 1_000_000, 10_000),
        per_identity: count("keys_per_identity", 10_000_000, 1000),
    };
    let rates = Rates {
        negotiations: count("negotiation_rate", 1_000_000, 2000) as u32,
        tokens: count("gss_rate", 1_000_000, 2000) as u32,
        signatures: count("signature_rate", 1_000_000, 1000) as u32,
    };
    let replay_entries = count("replay_entries", 100_000_000, 1_000_000);
    let mut time = |key, default| {
        section.get(key, values::duration("100ms", "1h")).unwrap_or(Duration::from_secs(default))
    };
    Limits {
        udp_in_flight,
        tcp_connections,
        transfers,
        table,
        rates,
        replay_entries,
        tcp_idle: time("tcp_idle", 30),
        transfer_idle: time("transfer_idle", 60),
        drain: time("drain", 20),
    }
}

fn log(mut section: Section<'_>) -> Log {
    let level = |text: &str| text.parse().map_err(|_| "expected one of error, warn, info, debug");
    Log {
        format: section.get("format", values::one_of).unwrap_or(LogFormat::Text),
        audit: section.get("audit", values::boolean).unwrap_or(true),
        level: section.get("level", level).unwrap_or(tracing::Level::INFO),
    }
}

fn localhost(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

/// Whether a socket bound to `listener` is sure to get what is sent to `target`.
fn receives(listener: &SocketAddr, target: &SocketAddr) -> bool {
    let (bound, sent) = (listener.ip().to_canonical(), target.ip().to_canonical());
    let wildcard =
        bound.is_unspecified() && sent.is_loopback() && (bound.is_ipv6() || sent.is_ipv4());
    listener.port() == target.port() && (bound == sent || wildcard)
}

/// What the settings amount to, for `check` and the start-up log.
pub fn describe(config: &Config, rules: &Rules) -> Vec<String> {
    let upstream = config.upstream.address;
    let (keys, grants) = (rules.keyring.keys().len(), rules.policy.grants.iter().count());
    let mut lines = vec![
        match &rules.upstream_key {
            Some(key) => format!("verified requests go to {upstream} signed with key {}", key.name),
            None => format!("verified requests go to {upstream} without a signature"),
        },
        match (keys, grants) {
            (0, _) => "no keys are loaded from files".into(),
            (_, 0) => format!(
                "keys: {keys}; there is no [[grant]], so every key from keys.files may do everything"
            ),
            _ => format!("keys: {keys}, grants: {grants}; a key may do only what is granted"),
        },
    ];
    match rules.keyring.signers().count() {
        0 => {}
        signers => {
            lines.push(format!("SIG(0) keys: {signers}; a signer may do only what is granted"))
        }
    }
    let modes: Vec<_> = rules
        .tkey
        .methods
        .iter()
        .map(|method| method.mode().label())
        .chain(["delete", "ping"])
        .collect();
    lines.push(format!("TKEY modes: {}; key names end in {}", modes.join(", "), rules.tkey.domain));
    if rules.policy.gss_passthrough {
        lines.push("GSS-TSIG is left to the upstream, and no grant applies to it".into());
    }
    lines.push(match &config.store {
        Store::Memory => {
            "there is no store, so negotiated keys end with the process and the API makes none"
                .into()
        }
        Store::Embedded(folder) => {
            format!("negotiated and API keys are kept in {}", folder.display())
        }
        Store::Shared(_) => "negotiated and API keys are shared through [store]".into(),
    });
    lines
}
