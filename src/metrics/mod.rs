//! What the proxy tells its operator: a count of every request, and a log line for each failure.
//!
//! Start at [`Metrics::record`].

pub mod audit;
mod builder;
mod failures;
mod hints;
mod history;
mod identities;
#[cfg(target_os = "linux")]
mod intercept;
mod log;
mod log_queue;
mod recent;
mod upstream;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Registry, TextEncoder};
use strum::VariantArray;

use self::builder::{MetricBuilder, by_variant, labels};
pub use self::failures::FailureRecorder;
pub use self::history::Sample;
#[cfg(target_os = "linux")]
pub use self::intercept::InterceptMetrics;
pub use self::log_queue::LogQueue;
pub use self::recent::FailureGroup;
pub use self::upstream::{EgressMetrics, UpstreamMetrics};
use crate::key::RemovalReason;
use crate::key::table::KeyEntry;
use crate::policy::{Identity, Operation};
use crate::proxy::{Failure, Outcome, Peer, Proxy, Report, Transport};
use crate::util::sync::lock;
use crate::util::time::Timestamp;
use crate::wire::{Opcode, Rcode};

/// The proxy's counters and logs. Label handles are resolved once, so that counting a request takes
/// no lock.
pub struct Metrics {
    registry: Registry,
    /// The request counters, indexed by transport, then opcode, then outcome.
    requests: Vec<IntCounter>,
    /// Brings the counts up to date with the queries that the kernel has left to the server.
    count_direct: Mutex<Box<dyn FnMut() + Send>>,
    pub failures: FailureRecorder,
    /// What trial grants would have refused.
    pub would_refuse: FailureRecorder,
    transfers: Vec<IntCounter>,
    identities: identities::IdentityCounters,
    audit: audit::AuditLog,
    hints: hints::SetupHints,
    history: Mutex<history::CountHistory>,
    pub upstream_key_accepted: IntGaugeVec,
    pub upstream_switches: IntCounter,
    pub passthrough_active: IntGauge,
    pub transfers_active: IntGauge,
    pub transfer_bytes: IntCounter,
    pub tcp_connections: IntGauge,
    pub tcp_evictions: IntCounter,
    pub tls_handshakes: IntCounter,
    certificate_expiration: IntGaugeVec,
    pub send_errors: IntCounter,
    pub store: StoreMetrics,
    pub reloads: IntCounterVec,
    pub reload_ok: IntGauge,
    /// This is 1 for the reason why the last reload was refused.
    pub reload_refused: IntGaugeVec,
    pub named_conf_unread: IntGauge,
    pub log_queue: Arc<LogQueue>,
    replay_entries: IntGauge,
    keys: IntGaugeVec,
    key_expirations: IntGaugeVec,
    key_lifetimes: IntGaugeVec,
    keys_removed: IntCounterVec,
    tkey_requests: IntCounterVec,
    exchanges: IntCounterVec,
    pub issuer_up: IntGaugeVec,
}

/// How many of the API keys that expire first get a series of their own.
const EXPIRING_KEYS: usize = 32;
/// Keys that were made for up to this many seconds are counted apart. They are meant to expire, and must not
/// crowd out those that the alert is for.
const SHORT_LIFETIME: u64 = 7 * 86400;
const OPCODES: [&str; 4] = ["query", "update", "notify", "other"];

/// The metrics that the store keeps.
#[derive(Clone)]
pub struct StoreMetrics {
    pub up: IntGauge,
    pub errors: IntCounter,
    pub rejected: IntCounter,
}

impl Metrics {
    pub fn new() -> prometheus::Result<Self> {
        let builder = MetricBuilder { registry: Registry::new(), subsystem: "", egress: None };
        #[cfg(target_os = "linux")]
        builder
            .registry
            .register(Box::new(prometheus::process_collector::ProcessCollector::for_self()))?;
        let build = builder.gauges("build_info", "The running version.", &["version"])?;
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);

        let by_kind = builder.counters(
            "requests_total",
            "Requests that have ended.",
            &["transport", "opcode", "outcome"],
        )?;
        let mut requests = Vec::new();
        for transport in labels::<Transport>() {
            for opcode in OPCODES {
                for outcome in labels::<Outcome>() {
                    requests.push(by_kind.with_label_values(&[transport, opcode, outcome]));
                }
            }
        }
        let failures = builder.counters(
            "failures_total",
            "Requests refused, failed or dropped, by the proxy or by the server.",
            &["cause"],
        )?;
        let would_refuse = builder.counters(
            "would_refuse_total",
            "Requests that their senders' trial grants would have refused.",
            &["cause"],
        )?;
        let transfers = builder.counters(
            "transfers_total",
            "AXFR and IXFR requests that have ended.",
            &["outcome"],
        )?;
        let dropped = builder.counter(
            "log_lines_dropped_total",
            "Lines lost to a slow reader of the log, and audit lines over their rate.",
        )?;
        let log_queue = Arc::new(LogQueue::new(dropped));
        Ok(Self {
            requests,
            count_direct: Mutex::new(Box::new(|| ())),
            failures: FailureRecorder::new(&failures, false),
            would_refuse: FailureRecorder::new(&would_refuse, true),
            transfers: by_variant::<Outcome, _>(&transfers),
            identities: identities::IdentityCounters::new(&builder)?,
            audit: audit::AuditLog::new(log_queue.clone()),
            hints: hints::SetupHints::new(),
            history: Mutex::new(history::CountHistory::new(Instant::now())),
            store: StoreMetrics {
                up: builder.gauge("store_up", "Whether changes to keys can be made.")?,
                errors: builder.counter(
                    "store_errors_total",
                    "Reads, writes and replay claims that the store failed.",
                )?,
                rejected: builder.counter(
                    "store_rejected_entries_total",
                    "Entries in Redis that did not decrypt.",
                )?,
            },
            reloads: builder.counters(
                "reloads_total",
                "Attempts to reload the settings and key files.",
                &["result"],
            )?,
            reload_ok: builder.gauge(
                "last_reload_successful",
                "Whether the files on disk are the ones in force.",
            )?,
            reload_refused: builder.gauges(
                "last_reload_refused",
                "Why the files on disk are not the ones in force.",
                &["reason"],
            )?,
            named_conf_unread: builder
                .gauge("named_conf_unread_parts", "Parts of named.conf that could not be read.")?,
            log_queue,
            replay_entries: builder
                .gauge("replay_entries", "Updates that the replay guard remembers.")?,
            upstream_key_accepted: builder.gauges(
                "upstream_key_accepted",
                "Whether the upstream accepts a probe signed with the key.",
                &["key"],
            )?,
            upstream_switches: builder.counter(
                "upstream_switches_total",
                "Changes of the upstream address by failover or look-up.",
            )?,
            passthrough_active: builder
                .gauge("passthrough_active", "Whether passthrough is in force.")?,
            transfers_active: builder.gauge("transfers_active", "Transfers under way over TCP.")?,
            transfer_bytes: builder
                .counter("transfer_bytes_total", "Octets of transfers received over TCP.")?,
            tcp_connections: builder.gauge("tcp_connections", "Open client connections.")?,
            tcp_evictions: builder
                .counter("tcp_evictions_total", "Client connections closed to make room.")?,
            tls_handshakes: builder
                .counter("tls_handshakes_total", "TLS handshakes that clients have completed.")?,
            certificate_expiration: builder.gauges(
                "tls_certificate_expiration_timestamp_seconds",
                "When the certificate for DNS over TLS expires.",
                &[],
            )?,
            send_errors: builder
                .counter("udp_send_errors_total", "Datagrams that the kernel would not send.")?,
            keys: builder.gauges("keys", "Keys in the table.", &["source"])?,
            key_expirations: builder.gauges(
                "key_expiration_timestamp_seconds",
                "When the API keys that expire first do.",
                &["key"],
            )?,
            key_lifetimes: builder.gauges(
                "key_lifetime_seconds",
                "For how long those keys were made.",
                &["key"],
            )?,
            keys_removed: builder.counters(
                "keys_removed_total",
                "Keys that have left the table.",
                &["reason"],
            )?,
            tkey_requests: builder.counters(
                "tkey_requests_total",
                "TKEY queries that have ended.",
                &["mode", "result"],
            )?,
            exchanges: builder.counters(
                "exchanges_total",
                "Requests to exchange a token for a key.",
                &["result"],
            )?,
            issuer_up: builder.gauges(
                "issuer_up",
                "Whether the last fetch of an issuer's keys succeeded.",
                &["issuer"],
            )?,
            registry: builder.registry,
        })
    }

    /// Counts a request that has ended, and logs it if it failed.
    pub fn record(&self, report: &Report) {
        let request = &report.request;
        let outcome = report.outcome();
        self.request_counter(request.peer.transport, request.header.flags.opcode(), outcome).inc();
        if request.operation == Operation::Transfer {
            self.transfers[outcome as usize].inc();
        }
        if request.operation == Operation::Tkey
            && request.egress.is_none()
            && outcome != Outcome::Forwarded
        {
            let mode = request.tkey().map_or("other", |tkey| tkey.mode.label());
            let result =
                report.result.as_ref().map_or_else(Failure::tkey_result, |()| Rcode::NOERROR);
            let result = result.to_string().to_ascii_lowercase();
            self.tkey_requests.with_label_values(&[mode, &result]).inc();
        }
        if let Some(owner) = request.owner() {
            self.identities.count(owner, outcome);
            if request.details.old_secret {
                self.identities.count_old_secret(&owner.identity);
            }
        }
        if request.operation != Operation::Query {
            self.audit.write(report);
            self.hints.write(report);
            if let Some(refusal) = report.servers_refusal() {
                self.failures.add(request, &refusal);
            }
        }
        if let Err(failure) = &report.result {
            self.failures.add(request, failure);
        }
        if let Some(failure) = report.trial_refusal() {
            self.would_refuse.add(request, failure);
        }
    }

    /// Counts and logs a request for a key in exchange for a token. There is a `subject` if the token was good.
    pub fn record_exchange(
        &self,
        peer: Peer,
        subject: Option<Identity>,
        result: Result<&KeyEntry, &Failure>,
    ) {
        self.exchanges.with_label_values(&[if result.is_ok() { "ok" } else { "failed" }]).inc();
        match result {
            Ok(entry) => self.audit.write_exchange(peer, entry),
            Err(failure) => {
                let mut request = Report::of_unread(peer, failure.clone()).request;
                request.details.token_subject = Some(subject);
                self.failures.add(&request, failure);
            }
        }
    }

    fn request_counter(
        &self,
        transport: Transport,
        opcode: Opcode,
        outcome: Outcome,
    ) -> &IntCounter {
        let opcode = match opcode {
            Opcode::QUERY => 0,
            Opcode::UPDATE => 1,
            Opcode::NOTIFY => 2,
            _ => 3,
        };
        let kind = transport as usize * OPCODES.len() + opcode;
        &self.requests[kind * Outcome::VARIANTS.len() + outcome as usize]
    }

    /// Reads the counts of requests and failures, and adds them to the history if that is due.
    pub fn sample(&self) -> Sample {
        lock(&self.count_direct)();
        let totals = [&self.requests, &self.failures.counts]
            .map(|all| all.iter().map(IntCounter::get).sum());
        lock(&self.history).sample(totals, Instant::now())
    }

    /// The counts of the last half hour, ending with the current ones.
    pub fn history(&self) -> Vec<Sample> {
        let current = self.sample();
        lock(&self.history).up_to(current)
    }

    /// Logs what the server did with an update whose client had been told of a timeout.
    pub fn record_late_reply(&self, report: &Report) {
        self.audit.write(report);
    }

    /// Registers the metrics of the upstream.
    pub fn add_upstream(&self) -> prometheus::Result<UpstreamMetrics> {
        UpstreamMetrics::new(&self.builder("upstream", None))
    }

    /// Registers the metrics of the egress entry that listens on `listen`.
    pub fn add_egress(&self, listen: SocketAddr) -> prometheus::Result<EgressMetrics> {
        EgressMetrics::new(&self.builder("egress", Some(listen)))
    }

    /// Registers the metrics of interception, which exist only where it is on. `read_direct` gives the
    /// kernel's count of the queries that it has left to the server.
    #[cfg(target_os = "linux")]
    pub fn add_interception(
        &self,
        mut read_direct: impl FnMut() -> Option<u64> + Send + 'static,
    ) -> prometheus::Result<InterceptMetrics> {
        let builder = self.builder("intercept", None);
        let direct =
            builder.counter("direct_total", "Queries that the kernel has left to the server.")?;
        let forwarded =
            self.request_counter(Transport::Udp, Opcode::QUERY, Outcome::Forwarded).clone();
        *lock(&self.count_direct) = Box::new(move || {
            let new = read_direct().map_or(0, |total| total.saturating_sub(direct.get()));
            direct.inc_by(new);
            forwarded.inc_by(new);
        });
        InterceptMetrics::new(&builder)
    }

    fn builder(&self, subsystem: &'static str, egress: Option<SocketAddr>) -> MetricBuilder {
        MetricBuilder { registry: self.registry.clone(), subsystem, egress }
    }

    pub fn set_certificate_expiration(&self, expiration: Timestamp) {
        self.certificate_expiration.with_label_values::<&str>(&[]).set(expiration.0 as i64);
    }

    /// Returns all metrics in Prometheus' text format, after reading the current counts from
    /// `proxy`.
    pub fn render(&self, proxy: &Proxy) -> prometheus::Result<String> {
        lock(&self.count_direct)();
        let rules = proxy.rules();
        let counts = proxy.table.edit(&rules.keyring, Timestamp::now()).take_counts();
        self.replay_entries.set(proxy.replay_cache.len() as i64);
        let sources = [
            ("file", rules.keyring.keys().len()),
            ("sig0", rules.keyring.signers().count()),
            ("api", counts.api_keys),
            ("tkey", counts.negotiated),
            ("gss", counts.contexts),
        ];
        for (source, count) in sources {
            self.keys.with_label_values(&[source]).set(count as i64);
        }
        for (reason, count) in labels::<RemovalReason>().zip(counts.removed) {
            self.keys_removed.with_label_values(&[reason]).inc_by(count);
        }
        self.key_expirations.reset();
        self.key_lifetimes.reset();
        let lifetime = |entry: &KeyEntry| entry.expiration.0.saturating_sub(entry.inception.0);
        for is_short in [true, false] {
            let is_meant = |entry: &KeyEntry| (lifetime(entry) <= SHORT_LIFETIME) == is_short;
            for entry in proxy.table.expiring(EXPIRING_KEYS, is_meant) {
                let name = [entry.key.name.to_string()];
                self.key_expirations.with_label_values(&name).set(entry.expiration.0 as i64);
                self.key_lifetimes.with_label_values(&name).set(lifetime(&entry) as i64);
            }
        }
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }
}
