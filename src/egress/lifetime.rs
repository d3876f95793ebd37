//! The life of one egress session, from finding its server to deleting its key.
//!
//! Start at [`SessionLifetime::begin`].

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use crate::config::Upstream;
use crate::egress::kx::KxResolver;
use crate::egress::lease::Lease;
use crate::egress::negotiation::TkeyClient;
use crate::egress::negotiation::remote::{self, ServerCandidate};
use crate::egress::token_exchange;
use crate::key::Key;
use crate::proxy::{EgressConfig, EgressSession, KeySource, Rules, ServerPath, Transport};
use crate::tkey::ClientCredential;
use crate::upstream::dns_client::DnsClient;
use crate::upstream::probe::Probe;
use crate::wire::Name;

/// An egress session, and what decides when it is replaced.
pub struct SessionLifetime {
    pub session: Arc<EgressSession>,
    pub(super) egress_config: Arc<EgressConfig>,
    /// When to replace a short-lived key.
    pub(super) renew_at: Option<Instant>,
    /// When to stop using a short-lived key.
    use_until: Option<Instant>,
    /// Set when the server has failed to answer, and so may have another address now.
    pub(super) may_have_moved: AtomicBool,
}

impl SessionLifetime {
    /// Finds the entry's remote server, and gets a key for it unless the key is fixed.
    pub async fn begin(
        egress_config: &Arc<EgressConfig>,
        rules: &Rules,
        kx_resolver: &KxResolver,
        timeout: Duration,
    ) -> Result<Self, String> {
        let candidates = locate(egress_config, rules, kx_resolver).await?;
        let (session, life) = match &egress_config.key_source {
            KeySource::Fixed(key) => {
                let server = first_alive(&candidates, timeout).await;
                (EgressSession::new(server, key.clone(), false), None)
            }
            KeySource::Negotiated(negotiation) => {
                let (server, agreed) =
                    remote::negotiate(negotiation, candidates, Transport::Tcp, timeout).await?;
                let Lease { key, life, .. } = Lease::new(agreed);
                (EgressSession::new(server.path, key, true), Some(life))
            }
            KeySource::Exchanged(token) => {
                let server = first_alive(&candidates, timeout).await;
                let issued = token_exchange::request_key(token, timeout).await?;
                let Lease { key, life, .. } = Lease::new(issued);
                (EgressSession::new(server, key, true), Some(life))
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
        let client = self.tkey_client(signer, timeout);
        // If the deletion fails, the key still expires.
        let _ = client.delete(key.name.clone(), key.material.wire_name()).await;
    }

    /// Deletes a replaced key once no request uses it. If the server has rejected the key and confirms
    /// that it lacks it, the key's name goes to `forgotten` instead.
    pub(super) async fn end(
        self: Arc<Self>,
        signer: Arc<Key>,
        timeout: Duration,
        forgotten: watch::Sender<Option<Name>>,
    ) {
        while Arc::strong_count(&self.session) > 1 && self.is_in_time() {
            sleep(Duration::from_millis(20)).await;
        }
        // The server lacks an expired key in any case, which says nothing about earlier requests.
        if self.session.rejected.load(Ordering::Relaxed)
            && self.tkey_client(signer.clone(), timeout).server_lacks_key(&self.session.key).await
            && self.is_in_time()
        {
            forgotten.send_replace(Some(self.session.key.name.clone()));
        } else {
            self.delete(signer, timeout).await;
        }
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
}

pub(super) async fn locate(
    config: &EgressConfig,
    rules: &Rules,
    kx_resolver: &KxResolver,
) -> Result<Vec<ServerCandidate>, String> {
    let trust = rules.tkey.trust.as_ref();
    remote::locate(&config.remote, config.source, config.tls.as_ref(), kx_resolver, trust).await
}

/// The address of the first candidate that answers or, if none does, of the first candidate.
async fn first_alive(candidates: &[ServerCandidate], timeout: Duration) -> ServerPath {
    for candidate in candidates {
        if candidates.len() == 1 || is_alive(&candidate.path, timeout).await {
            return candidate.path.clone();
        }
    }
    candidates[0].path.clone()
}

pub(super) async fn is_alive(server: &ServerPath, timeout: Duration) -> bool {
    let server = server.clone();
    Probe { upstream: &Upstream::plain(timeout), server, zone: None }.is_alive(&[]).await.is_ok()
}
