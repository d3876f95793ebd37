//! Reads `[limits]`, whose defaults follow the server's own limits. Start at [`read`].

use std::time::Duration;

use super::table::SettingsTable;
use super::values;
use crate::key::table::TableLimits;
use crate::named::ServerLimits;
use crate::proxy::{CoreLimits, RateLimits};

/// This is longer than any `tcp-keepalive-timeout` that BIND takes, and is the default of its
/// `max-transfer-time-out`. So the server's own timers end a connection before the proxy's do.
pub(super) const LONGEST_SERVER_TIMEOUT: Duration = Duration::from_secs(2 * 3600);

/// The `tcp-clients` and `recursive-clients` that a server which authorizes is taken to have, if the
/// proxy has no `named.conf`.
const ASSUMED_CLIENTS: usize = 5000;

const MAX_UDP_IN_FLIGHT: usize = 200_000;
const MAX_CONNECTIONS: usize = 1_000_000;
const MAX_TRANSFERS: usize = 10_000;

/// The part of `[limits]` that the transports apply.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    pub udp_in_flight: usize,
    pub tcp_connections: usize,
    pub tls_handshakes: usize,
    pub transfers: usize,
    /// The limits of a client that borrows connections to the server, or has none yet.
    pub pooled: ConnectionLimits,
    /// The limits of a client that has a connection of its own to a server which authorizes.
    pub paired: ConnectionLimits,
    /// How many transfers the server itself allows at once, as far as the proxy knows.
    pub server_transfers: usize,
    /// How many updates the server itself takes at once, as far as the proxy knows.
    pub server_updates: usize,
    pub drain: Duration,
    /// How long the proxy serves as usual after SIGTERM, while it says that it is not ready.
    pub drain_delay: Duration,
}

/// The limits that the server has too. Their defaults leave it to a server that authorizes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ConnectionLimits {
    pub upstream_connections: usize,
    pub tcp_idle: Duration,
    /// How long a client may leave a reply unread. The proxy cannot see the server close meanwhile.
    pub unread_reply: Duration,
    pub transfer_idle: Duration,
}

/// Reads `[limits]`. `known` are the limits in `named.conf`, if the proxy has that file.
pub(super) fn read(
    mut section: SettingsTable<'_>,
    authorizes: bool,
    known: Option<ServerLimits>,
) -> (Limits, CoreLimits) {
    let server = known.unwrap_or(ServerLimits::DEFAULT);
    let mut count = |key, max| section.get(key, values::number(1..=max));
    let defaults = if authorizes { TableSizes::in_place(known) } else { TableSizes::GATE };
    let udp_in_flight = count("udp_in_flight", MAX_UDP_IN_FLIGHT).unwrap_or(defaults.udp_in_flight);
    let tcp_connections =
        count("tcp_connections", MAX_CONNECTIONS).unwrap_or(defaults.tcp_connections);
    let upstream_connections = count("upstream_connections", MAX_CONNECTIONS);
    let tls_handshakes = count("tls_handshakes", MAX_CONNECTIONS).unwrap_or(256);
    let transfers = count("transfers", MAX_TRANSFERS).unwrap_or(defaults.transfers);

    let core = CoreLimits::default();
    let table = TableLimits {
        api_keys: count("api_keys", 10_000_000).unwrap_or(core.table.api_keys),
        negotiated: count("negotiated_keys", 10_000_000).unwrap_or(core.table.negotiated),
        contexts: count("gss_contexts", 1_000_000).unwrap_or(core.table.contexts),
        per_identity: count("keys_per_identity", 10_000_000).unwrap_or(core.table.per_identity),
    };
    let rates = RateLimits {
        negotiations: count("negotiation_rate", 1_000_000).unwrap_or(core.rates.negotiations),
        tokens: count("gss_rate", 1_000_000).unwrap_or(core.rates.tokens),
        handshakes: count("handshake_rate", 1_000_000).unwrap_or(core.rates.handshakes),
        signatures: count("signature_rate", 1_000_000).unwrap_or(core.rates.signatures),
    };
    let replay_entries = count("replay_entries", 100_000_000).unwrap_or(core.replay_entries);

    let drain_delay = section.get("drain_delay", values::duration("0s", "1h")).unwrap_or_default();
    let mut time = |key| section.get(key, values::duration("100ms", "1h"));
    let tcp_idle = time("tcp_idle");
    let transfer_idle = time("transfer_idle");
    // BIND can be told to wait for up to 120 s for a request, or for a client to read.
    let own_idle = tcp_idle.unwrap_or(Duration::from_secs(if authorizes { 120 } else { 30 }));
    let pooled = ConnectionLimits {
        // The rest of the server's connections are for the idle pool, the probes and local clients.
        upstream_connections: upstream_connections.unwrap_or((server.tcp_clients / 6 * 5).max(1)),
        tcp_idle: own_idle,
        unread_reply: own_idle,
        transfer_idle: transfer_idle.unwrap_or(Duration::from_secs(60)),
    };
    let paired = ConnectionLimits {
        upstream_connections: upstream_connections.unwrap_or(MAX_CONNECTIONS),
        tcp_idle: tcp_idle.unwrap_or(LONGEST_SERVER_TIMEOUT),
        unread_reply: own_idle,
        transfer_idle: transfer_idle.unwrap_or(LONGEST_SERVER_TIMEOUT),
    };
    let limits = Limits {
        udp_in_flight,
        tcp_connections,
        tls_handshakes,
        transfers,
        pooled,
        paired,
        server_transfers: server.transfers,
        server_updates: server.updates,
        drain: time("drain").unwrap_or(Duration::from_secs(20)),
        drain_delay,
    };
    (limits, CoreLimits { table, rates, replay_entries, tcp_idle: pooled.tcp_idle })
}

/// The default sizes of the proxy's own tables.
struct TableSizes {
    udp_in_flight: usize,
    tcp_connections: usize,
    transfers: usize,
}

impl TableSizes {
    const GATE: Self = Self { udp_in_flight: 8192, tcp_connections: 1024, transfers: 64 };

    /// Sizes at which one client's share holds all that the server takes. An unverified address has a
    /// quarter of a table, and sends a slow query up to four times.
    fn in_place(server: Option<ServerLimits>) -> Self {
        let tcp_clients = server.map_or(ASSUMED_CLIENTS, |server| server.tcp_clients);
        let recursive_clients = server.map_or(ASSUMED_CLIENTS, |server| server.recursive_clients);
        // BIND counts a connection from when it accepts it, and lets others wait for their turn.
        let tcp_connections = tcp_clients.saturating_mul(2).clamp(4096, MAX_CONNECTIONS);
        Self {
            udp_in_flight: recursive_clients.saturating_mul(16).clamp(32_768, MAX_UDP_IN_FLIGHT),
            tcp_connections,
            // A transfer that the server has finished still counts here until its client has read it.
            transfers: 8 * tcp_connections,
        }
    }
}
