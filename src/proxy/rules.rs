//! All that the configuration says about requests, replaced as a whole.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::destination::{Destination, UpstreamChoice};
use super::egress_config::EgressConfig;
use super::quota::RateLimits;
use crate::key::table::{Keyring, TableLimits};
use crate::key::tsig::TimeWindow;
use crate::key::{AllowedAlgorithms, Key, PrivateKey};
use crate::policy::{Grant, Identity, Networks, Policy};
use crate::tkey;
use crate::wire::Name;

/// The keys and settings that decide on requests. A reload replaces them in one step.
#[derive(Default)]
pub struct Rules {
    /// How many reloads have come before these rules.
    pub version: u32,
    pub upstream: UpstreamChoice,
    /// How long a request waits for the upstream.
    pub timeout: Duration,
    pub limits: CoreLimits,
    pub keyring: Keyring,
    pub algorithms: AllowedAlgorithms,
    pub policy: Policy,
    /// How long a key's old secret still works after its file has got a new one.
    pub overlap: Duration,
    pub window: TimeWindow,
    pub replay_guard: bool,
    /// The key that signs verified requests toward the server, unless a grant names another. The error is the
    /// name of a key that may be in a part of `named.conf` which could not be read.
    pub upstream_key: Option<Result<Arc<Key>, Name>>,
    /// The key that signs the proxy's replies to SIG(0) requests.
    pub sig0_reply_key: Option<Arc<PrivateKey>>,
    pub tkey: tkey::TkeySettings,
    /// Whether a client that is refused for the lack of TLS could come again over TLS.
    pub offers_tls: bool,
    /// The load balancers that may send a PROXYv2 header.
    pub balancers: Networks,
    pub egress_configs: Vec<Arc<EgressConfig>>,
}

/// The part of `[limits]` that the core applies.
#[derive(Clone, Copy)]
pub struct CoreLimits {
    pub table: TableLimits,
    pub rates: RateLimits,
    pub replay_entries: usize,
    /// The idle timeout that the keepalive option announces.
    pub tcp_idle: Duration,
}

impl Default for CoreLimits {
    fn default() -> Self {
        Self {
            table: TableLimits::default(),
            rates: RateLimits::default(),
            replay_entries: 1_000_000,
            tcp_idle: Duration::from_secs(30),
        }
    }
}

impl Rules {
    /// Where an inbound request goes now.
    pub(super) fn destination(&self) -> Destination {
        let server = self.upstream.address().map(Into::into);
        Destination { server, timeout: self.timeout, failover: Some(self.version) }
    }

    pub fn egress_config(&self, listen: SocketAddr) -> Option<&Arc<EgressConfig>> {
        self.egress_configs.iter().find(|egress_config| egress_config.listen == listen)
    }

    /// Reads an identity as an operator types it. A key from a file can have a name that looks like a principal or
    /// a subject, such as `dhcp@site1`.
    pub fn parse_identity(&self, text: &str) -> Result<Identity, &'static str> {
        match text.parse::<Name>() {
            Ok(name)
                if self.keyring.has_name(&name)
                    || self.policy.server.server_only_keys.contains(&name) =>
            {
                Ok(Identity::named(&name))
            }
            _ => self.policy.parse_identity(text),
        }
    }

    /// Whether `grant` leaves a client that the server does not know with no key to go upstream under.
    pub fn lacks_upstream_key(&self, grant: &Grant) -> bool {
        self.policy.server_authorizes()
            && self.upstream_key.is_none()
            && grant.upstream_key.is_none()
    }

    /// The name in `upstream.key`.
    pub fn upstream_key_name(&self) -> Option<&Name> {
        Some(self.upstream_key.as_ref()?.as_ref().map_or_else(|name| name, |key| &key.name))
    }

    /// The default upstream key and those of the grants, each once.
    pub fn upstream_keys(&self) -> Vec<Arc<Key>> {
        let granted = self
            .policy
            .grants
            .iter()
            .filter_map(|grant| self.keyring.key(grant.upstream_key.as_deref()?));
        let mut keys: Vec<_> = self.upstream_key.iter().flatten().chain(granted).cloned().collect();
        keys.sort_by(|a, b| a.name.as_wire().cmp(b.name.as_wire()));
        keys.dedup_by(|a, b| a.name == b.name);
        keys
    }
}
