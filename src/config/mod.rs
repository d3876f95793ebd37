//! The settings. Flags beat the environment, which beats the file.
//!
//! Start at [`SettingsSources::load`]. It reports every error at once, each with its line or its
//! variable. Serde would stop at the first error, so each setting is read by a call of its own.

#[cfg(test)]
mod chart_schema;
mod describe;
mod differences;
mod egress;
mod file;
pub mod http;
pub mod issuer;
mod known;
mod layers;
mod limits;
mod listeners;
mod rules;
mod server;
mod sources;
mod store;
mod table;
#[cfg(test)]
mod tests;
mod tkey;
mod tls;
mod unusable;
mod upstream;
pub mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::thread;

pub use self::describe::describe;
pub use self::differences::differences;
pub use self::limits::{ConnectionLimits, Limits};
pub use self::listeners::{Listener, ListenerKind};
pub use self::sources::{CONFIG_VARIABLE, SettingFlag, SettingsSources};
use self::table::SettingsTable;
pub use self::unusable::{ApiKeys, NO_UPSTREAM_KEY, unusable_grants};
pub use self::upstream::{ClientAddress, Deployment, FailClosed, InterceptSettings, Upstream};
use crate::named::{KeptFiles, NamedConf, UnreadPart};
use crate::proxy::{RemoteServer, Rules, UpstreamChoice};
use crate::store::StoreSettings;

/// Everything that one reading of the settings yields.
pub struct LoadedSettings {
    pub config: Config,
    pub rules: Rules,
    pub credentials: http::HttpCredentials,
    /// The server's configuration, if `upstream.named_conf` names it.
    pub named: Option<NamedConf>,
    /// The parts of that configuration that could not be read.
    pub unread: Vec<UnreadPart>,
    /// What the next reading falls back on, for a file of that configuration that has a fault by then.
    pub kept_files: Arc<KeptFiles>,
    pub file_content: FileContent,
}

/// What the settings file holds.
#[derive(Clone, Copy, PartialEq)]
pub enum FileContent {
    /// Nothing but white space.
    Empty,
    /// Nothing but grants and comments. This also stands for the lack of a file.
    Grants,
    Settings,
}

/// The settings that the core does not apply. Those that it does are in [`Rules`].
#[derive(Clone, Debug)]
pub struct Config {
    pub listen: Vec<Listener>,
    pub tls: Option<tls::TlsServer>,
    pub workers: usize,
    /// Whether datagrams may be sent with `UDP_SEGMENT`.
    pub udp_segment: bool,
    pub upstream: Upstream,
    /// The address of each egress listener.
    pub egress: Vec<SocketAddr>,
    pub http: HttpSettings,
    pub store: StoreSettings,
    pub limits: Limits,
    pub log: LogSettings,
}

/// The part of `[http]` that only a restart can change.
#[derive(Clone, Debug, PartialEq)]
pub struct HttpSettings {
    pub listen: SocketAddr,
}

/// The settings of `[log]`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct LogSettings {
    pub format: LogFormat,
    pub level: tracing::Level,
    pub audit: bool,
}

/// The value of `log.format`.
#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum LogFormat {
    Text,
    Json,
}

/// The default for `workers`. It is read once, so that a changed CPU limit does not stop reloads.
static CPUS: LazyLock<usize> =
    LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));

fn read(
    mut root: SettingsTable<'_>,
    file_content: FileContent,
    earlier: &KeptFiles,
) -> LoadedSettings {
    let listen = root.non_empty_list("listen", values::address);
    let workers = root.get("workers", values::number(1..=256)).unwrap_or(*CPUS);
    let udp_segment = root.get("udp_segment", values::boolean).unwrap_or(true);
    let mut section = root.section("upstream");
    let (mut named, kept_files) = server::named_conf(&mut section, earlier).unzip();
    let mut upstream = upstream::read(&mut section, named.as_ref());
    if let Some(named) = &mut named
        && upstream.authorizes()
        && upstream.intercept().is_some_and(|it| it.takes_local)
    {
        server::add_session_key(named, &mut root.diagnostics());
    }
    // Interception brings its own listeners.
    let default = if upstream.intercept().is_some() { Vec::new() } else { vec![localhost(5300)] };
    let listen = listen.unwrap_or(default);
    let (issuers, issuer_names) = issuer::read(&mut root);
    let (mut rules, backup_key) =
        rules::read(&mut root, &mut section, named.as_ref(), &upstream, issuer_names);
    issuers.iter().for_each(|issuer| rules.keyring.add_root(issuer.root()));
    upstream.direct_queries = upstream::direct_queries(&mut section, &upstream, &rules.policy);
    let (listen, tls) = listeners::read(&mut root, listen, &mut rules);
    let addresses = || upstream.servers.iter().filter_map(RemoteServer::address);
    let is_upstream = |own: &SocketAddr| addresses().any(|address| receives(own, &address));
    if let Some(own) = listen.iter().map(|listener| listener.address).find(is_upstream) {
        let what = format!("the proxy itself listens there ({own}), so requests would loop");
        section.error("address", what);
    }
    if upstream.intercept().is_none() {
        rules.upstream = UpstreamChoice::among(&upstream.servers);
    } else if let Some(named) = &named {
        server::warn_of_other_listeners(named, &mut root.diagnostics());
    }
    let server_limits = named.as_ref().map(|named| named.limits);
    let limits;
    (limits, rules.limits) =
        limits::read(root.section("limits"), upstream.authorizes(), server_limits);
    let mut http = root.section("http");
    let config = Config {
        listen,
        tls,
        workers,
        upstream,
        egress: rules.egress_configs.iter().map(|entry| entry.listen).collect(),
        http: HttpSettings { listen: http::listen(&mut http) },
        store: store::read(&mut root),
        limits,
        udp_segment,
        log: log(root.section("log")),
    };
    let credentials = http::HttpCredentials {
        backup_key,
        issuers,
        ..http::credentials(http, &rules.policy.issuers)
    };
    let unread = named.as_ref().map(|named| named.unread.clone()).unwrap_or_default();
    let kept_files = Arc::new(kept_files.unwrap_or_default());
    LoadedSettings { config, rules, credentials, named, unread, kept_files, file_content }
}

fn log(mut section: SettingsTable<'_>) -> LogSettings {
    let level = |text: &str| {
        let level = text.parse().ok().filter(|&level| level <= tracing::Level::INFO);
        level.ok_or("expected one of error, warn, info")
    };
    LogSettings {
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
    let bound = listener.ip().to_canonical();
    let sent = target.ip().to_canonical();
    let wildcard =
        bound.is_unspecified() && sent.is_loopback() && (bound.is_ipv6() || sent.is_ipv4());
    listener.port() == target.port() && (bound == sent || wildcard)
}
