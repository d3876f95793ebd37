//! The settings. Flags beat the environment, which beats the file.
//!
//! Start at [`SettingsSources::load`]. It reports every error at once, each with its line or its
//! variable. Serde would stop at the first error, so each setting is read by a call of its own.

mod describe;
mod egress;
mod file;
pub mod http;
mod known;
mod layers;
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
mod upstream;
pub mod values;

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::LazyLock;
use std::thread;
use std::time::Duration;

pub use self::describe::describe;
pub use self::listeners::{Listener, ListenerKind};
pub use self::sources::{SettingFlag, SettingsSources};
use self::table::SettingsTable;
pub use self::upstream::{ClientAddress, FailClosed, InterceptSettings, Upstream};
use crate::named::{NamedConf, ServerLimits};
use crate::proxy::{CoreLimits, RateLimits, RemoteServer, Rules, UpstreamChoice};
use crate::store::StoreSettings as Store;
use crate::table::TableLimits;

/// Everything that one reading of the settings yields.
pub struct LoadedSettings {
    pub config: Config,
    pub rules: Rules,
    pub credentials: http::HttpCredentials,
    /// The server's configuration, if `upstream.named_conf` names it.
    pub named: Option<NamedConf>,
    /// Whether there is a settings file, and it holds nothing but white space.
    pub is_file_empty: bool,
}

/// The settings that the core does not apply. Those that it does are in [`Rules`].
#[derive(Clone, Debug, PartialEq)]
pub struct Config {
    pub listen: Vec<Listener>,
    pub workers: usize,
    /// Whether datagrams may be sent with `UDP_SEGMENT`.
    pub udp_segment: bool,
    pub upstream: Upstream,
    /// The address of each egress listener.
    pub egress: Vec<SocketAddr>,
    pub http: HttpSettings,
    pub store: Store,
    pub limits: Limits,
    pub log: LogSettings,
}

/// The part of `[http]` that only a restart can change.
#[derive(Clone, Debug, PartialEq)]
pub struct HttpSettings {
    pub listen: SocketAddr,
}

/// The part of `[limits]` that the transports apply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub udp_in_flight: usize,
    pub tcp_connections: usize,
    pub tls_handshakes: usize,
    pub upstream_connections: usize,
    pub tcp_idle: Duration,
    pub transfers: usize,
    /// How many transfers the server itself allows at once, as far as the proxy knows.
    pub server_transfers: usize,
    /// How many updates the server itself takes at once, as far as the proxy knows.
    pub server_updates: usize,
    pub transfer_idle: Duration,
    pub drain: Duration,
    /// How long the proxy serves as usual after SIGTERM, while it says that it is not ready.
    pub drain_delay: Duration,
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

fn read(mut root: SettingsTable<'_>, is_file_empty: bool) -> LoadedSettings {
    let listen = root.non_empty_list("listen", values::address);
    let workers = root.get("workers", values::number(1..=256)).unwrap_or(*CPUS);
    let udp_segment = root.get("udp_segment", values::boolean).unwrap_or(true);
    let mut section = root.section("upstream");
    let mut named = server::named_conf(&mut section);
    let mut upstream = upstream::read(&mut section, named.as_ref());
    if let Some(named) = &mut named
        && upstream.authorizes
        && upstream.intercept.is_some_and(|it| it.takes_local)
    {
        server::add_session_key(named, &mut section);
    }
    // Interception brings its own listeners.
    let listen = listen
        .unwrap_or_else(|| Vec::from_iter(upstream.intercept.is_none().then(|| localhost(5300))));
    let authorizes = upstream.authorizes;
    let (mut rules, egress) = rules::read(&mut root, &mut section, named.as_ref(), &upstream);
    upstream.direct_queries = upstream::direct_queries(&mut section, &upstream, &rules.policy);
    let listen = listeners::read(&mut root, listen, &mut rules);
    let addresses = || upstream.servers.iter().filter_map(RemoteServer::address);
    let is_upstream =
        |listener: &SocketAddr| addresses().any(|address| receives(listener, &address));
    if let Some(listener) = listen.iter().map(|listener| listener.address).find(is_upstream) {
        section.error(
            "address",
            format_args!("the proxy itself listens there ({listener}), so requests would loop"),
        );
    }
    if let (Some(named), Some(_)) = (&named, upstream.intercept) {
        server::warn_of_other_listeners(named, &mut root.diagnostics.borrow_mut());
    }
    let server_limits = named.as_ref().map_or(ServerLimits::DEFAULT, |named| named.limits);
    let limits;
    (limits, rules.limits) = self::limits(root.section("limits"), authorizes, server_limits);
    rules.timeout = upstream.timeout;
    if upstream.intercept.is_none() {
        rules.upstream = UpstreamChoice::among(&upstream.servers);
    }
    let mut http = root.section("http");
    let config = Config {
        listen,
        workers,
        upstream,
        egress,
        http: HttpSettings { listen: http::listen(&mut http) },
        store: store::read(&mut root),
        limits,
        udp_segment,
        log: log(root.section("log")),
    };
    LoadedSettings { config, rules, credentials: http::credentials(http), named, is_file_empty }
}

fn limits(
    mut section: SettingsTable<'_>,
    authorizes: bool,
    server: ServerLimits,
) -> (Limits, CoreLimits) {
    // A server that authorizes has limits of its own, which are to apply first.
    let (transfers, tcp_idle) = if authorizes { (1024, 120) } else { (64, 30) };
    let default = CoreLimits::default();
    let mut count =
        |key, max, default| section.get(key, values::number(1..=max)).unwrap_or(default);
    let udp_in_flight = count("udp_in_flight", 200_000, 8192);
    let tcp_connections = count("tcp_connections", 1_000_000, 1024);
    // The rest of the server's connections are for the idle pool, the probes and local clients.
    let upstream_connections =
        count("upstream_connections", 1_000_000, (server.tcp_clients / 6 * 5).max(1));
    let tls_handshakes = count("tls_handshakes", 1_000_000, 256);
    let transfers = count("transfers", 10_000, transfers);
    let table = TableLimits {
        api_keys: count("api_keys", 10_000_000, default.table.api_keys),
        negotiated: count("negotiated_keys", 10_000_000, default.table.negotiated),
        contexts: count("gss_contexts", 1_000_000, default.table.contexts),
        per_identity: count("keys_per_identity", 10_000_000, default.table.per_identity),
    };
    let rates = RateLimits {
        negotiations: count("negotiation_rate", 1_000_000, default.rates.negotiations),
        tokens: count("gss_rate", 1_000_000, default.rates.tokens),
        handshakes: count("handshake_rate", 1_000_000, default.rates.handshakes),
        signatures: count("signature_rate", 1_000_000, default.rates.signatures),
    };
    let replay_entries = count("replay_entries", 100_000_000, default.replay_entries);
    let drain_delay = section.get("drain_delay", values::duration("0s", "1h")).unwrap_or_default();
    let mut time = |key, default| {
        section.get(key, values::duration("100ms", "1h")).unwrap_or(Duration::from_secs(default))
    };
    let limits = Limits {
        udp_in_flight,
        tcp_connections,
        tls_handshakes,
        upstream_connections,
        transfers,
        server_transfers: server.transfers,
        server_updates: server.updates,
        tcp_idle: time("tcp_idle", tcp_idle),
        transfer_idle: time("transfer_idle", 60),
        drain: time("drain", 20),
        drain_delay,
    };
    (limits, CoreLimits { table, rates, replay_entries, tcp_idle: limits.tcp_idle })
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
    let (bound, sent) = (listener.ip().to_canonical(), target.ip().to_canonical());
    let wildcard =
        bound.is_unspecified() && sent.is_loopback() && (bound.is_ipv6() || sent.is_ipv4());
    listener.port() == target.port() && (bound == sent || wildcard)
}
