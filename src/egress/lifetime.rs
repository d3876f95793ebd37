//! The life of one egress session, from finding its server to deleting its key.
//!
//! Start at [`SessionLifetime::begin`].

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::Upstream;
use crate::egress::kx::KxResolver;
use crate::egress::negotiation::TkeyClient;
use crate::egress::negotiation::remote::{self, ServerCandidate};
use crate::key::Key;
use crate::proxy::{EgressConfig, EgressSession, KeySource, Rules, ServerPath, Transport};
use crate::tkey::ClientCredential;
use crate::upstream::dns_client::DnsClient;
use crate::upstream::probe::Probe;

/// An egress session, and what decides when it is replaced.
pub struct SessionLifetime {
    pub session: Arc<EgressSession>,

    pub(super) egress_config: Arc<EgressConfig>,
    /// When to replace a negotiated key.
    pub(super) renew_at: Option<Instant>,
    /// When to stop using a negotiated key.
    use_until: Option<Instant>,

    /// Set when the server has failed to answer, and so may have another address now.
    pub(super) may_have_moved: AtomicBool,
}

impl SessionLifetime {
    /// Finds the entry's remote server, and negotiates a key with it unless the key is fixed.
    pub async fn begin(
        egress_config: &Arc<EgressConfig>,
        rules: &Rules,
        kx_resolver: &KxResolver,
        timeout: Duration,
    ) -> Result<Self, String> {
        let candidates = locate(egress_config, rules, kx_resolver).await?;
        let (session, life) = match &egress_config.key_source {
            KeySource::Fixed(key) => (
                EgressSession::new(first_alive(&candidates, timeout).await, key.clone(), false),
                None,
            ),
            KeySource::Negotiated(negotiation) => {
                let (server, agreed) =
                    remote::negotiate(negotiation, candidates, Transport::Tcp, timeout).await?;
                // The key's times are on the server's clock, so only their difference is used.
                let life = Duration::from_secs(
                    agreed.expiration.0.saturating_sub(agreed.inception.0).max(1),
                );

                (EgressSession::new(server.path, agreed.key, true), Some(life))
            }
        };
        Ok(Self {
            session: Arc::new(session),
            egress_config: egress_config.clone(),
            renew_at: life.map(|life| Instant::now() + life / 2),
            use_until: life.map(|life| Instant::now() + life * 9 / 10),
            may_have_moved: false.into(),
        })
    }

    /// Asks the server to delete the session's key, in a query that `signer` signs.
    pub async fn delete(&self, signer: Arc<Key>, timeout: Duration) {
        let key = &self.session.key;
        // If the deletion fails, the key still expires.
        let _ = self
            .tkey_client(signer, timeout)
            .delete(key.name.clone(), key.material.wire_name())
            .await;
    }

    /// Whether the server confirms that it lacks the session's key. An expired key does not count:
    /// the server lacks it in any case, which says nothing about earlier requests.
    pub(super) async fn is_forgotten(&self, signer: Arc<Key>, timeout: Duration) -> bool {
        self.tkey_client(signer, timeout).server_lacks_key(&self.session.key).await
            && self.is_in_time()
    }

    fn tkey_client(&self, signer: Arc<Key>, timeout: Duration) -> TkeyClient {
        TkeyClient {
            client: DnsClient::new(self.session.server.clone(), Transport::Tcp, timeout),
            credential: ClientCredential::Tsig(signer),
        }
    }

    /// Whether the session's key may still be used. A fixed key always may.
    pub(super) fn is_in_time(&self) -> bool {
        self.use_until.is_none_or(|end| Instant::now() < end)
    }

    /// Whether the server is still at the session's address, as far as the proxy can tell.
    pub(super) async fn is_server_reachable(
        &self,
        rules: &Rules,
        kx_resolver: &KxResolver,
        timeout: Duration,
    ) -> bool {
        match self.is_address_current(rules, kx_resolver).await {
            None => true,
            Some(is_current) => is_current && is_alive(self.session.server.clone(), timeout).await,
        }
    }

    /// Whether the server's name still has the session's address, if it can be looked up.
    pub(super) async fn is_address_current(
        &self,
        rules: &Rules,
        kx_resolver: &KxResolver,
    ) -> Option<bool> {
        let candidates = locate(&self.egress_config, rules, kx_resolver).await.ok()?;
        Some(candidates.iter().any(|candidate| candidate.path == self.session.server))
    }
}

async fn locate(
    config: &EgressConfig,
    rules: &Rules,
    kx_resolver: &KxResolver,
) -> Result<Vec<ServerCandidate>, String> {
    remote::locate(
        &config.remote,
        config.source,
        config.tls.as_ref(),
        kx_resolver,
        rules.tkey.trust.as_ref(),
    )
    .await
}

/// The address of the first candidate that answers or, if none does, of the first candidate.
async fn first_alive(candidates: &[ServerCandidate], timeout: Duration) -> ServerPath {
    for candidate in candidates {
        if candidates.len() == 1 || is_alive(candidate.path.clone(), timeout).await {
            return candidate.path.clone();
        }
    }
    candidates[0].path.clone()
}

async fn is_alive(server: ServerPath, timeout: Duration) -> bool {
    Probe { upstream: &Upstream::plain(timeout), server, zone: None }.is_alive(&[]).await.is_ok()
}
