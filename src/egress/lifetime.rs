//! One lease, from finding its server to deleting its key.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::Upstream;
use crate::dns_client::DnsClient;
use crate::key::Key;
use crate::kx::KxResolver;
use crate::negotiation::TkeyClient;
use crate::negotiation::remote::{self, ServerCandidate};
use crate::probe::Probe;
use crate::proxy::{EgressConfig, EgressSession, KeySource, Rules, Transport};
use crate::tkey::ClientCredential;

/// A lease, and what decides its end.
pub struct SessionLifetime {
    pub session: Arc<EgressSession>,

    pub(super) egress_config: Arc<EgressConfig>,
    /// When to replace a negotiated key, and when to stop using it.
    pub(super) times: Option<[Instant; 2]>,

    /// The server has failed to answer, and may have moved.
    pub(super) doubted: AtomicBool,
}

impl SessionLifetime {
    pub async fn begin(
        egress_config: &Arc<EgressConfig>,
        rules: &Rules,
        kx_resolver: &KxResolver,
        timeout: Duration,
    ) -> Result<Self, String> {
        let candidates =
            remote::locate(&egress_config.remote, kx_resolver, rules.tkey.trust.as_ref()).await?;
        let (session, times) = match &egress_config.key_source {
            KeySource::Fixed(key) => (
                EgressSession::new(first_alive(&candidates, timeout).await, key.clone(), false),
                None,
            ),
            KeySource::Negotiated(negotiation) => {
                let (server, agreed) =
                    remote::negotiate(negotiation, candidates, Transport::Tcp, timeout).await?;
                // By its length and not its end, which is on the server's clock.
                let life = Duration::from_secs(
                    agreed.expiration.0.saturating_sub(agreed.inception.0).max(1),
                );
                let times = [life / 2, life * 9 / 10].map(|span| Instant::now() + span);
                (EgressSession::new(server.address, agreed.key, true), Some(times))
            }
        };
        Ok(Self {
            session: Arc::new(session),
            egress_config: egress_config.clone(),
            times,
            doubted: false.into(),
        })
    }

    pub async fn delete(&self, signer: Arc<Key>, timeout: Duration) {
        let key = &self.session.key;
        // If this fails, the key expires.
        let _ =
            self.resolver(signer, timeout).delete(key.name.clone(), key.material.wire_name()).await;
    }

    /// Past its time a key is unknown in any case, which says nothing of earlier requests.
    pub(super) async fn is_forgotten(&self, signer: Arc<Key>, timeout: Duration) -> bool {
        self.resolver(signer, timeout).lacks(&self.session.key).await && self.is_in_time()
    }

    fn resolver(&self, signer: Arc<Key>, timeout: Duration) -> TkeyClient {
        TkeyClient {
            client: DnsClient::new(self.session.address, Transport::Tcp, timeout),
            credential: ClientCredential::Tsig(signer),
        }
    }

    pub(super) fn is_in_time(&self) -> bool {
        self.times.is_none_or(|[_, end]| Instant::now() < end)
    }

    /// Whether the server is still at this address, as far as we can tell.
    pub(super) async fn is_server_reachable(
        &self,
        rules: &Rules,
        kx_resolver: &KxResolver,
        timeout: Duration,
    ) -> bool {
        let Ok(candidates) =
            remote::locate(&self.egress_config.remote, kx_resolver, rules.tkey.trust.as_ref())
                .await
        else {
            return true;
        };
        candidates.iter().any(|candidate| candidate.address == self.session.address)
            && is_alive(self.session.address, timeout).await
    }
}

/// If none is, the first will do as well as any.
async fn first_alive(candidates: &[ServerCandidate], timeout: Duration) -> SocketAddr {
    for candidate in candidates {
        if candidates.len() == 1 || is_alive(candidate.address, timeout).await {
            return candidate.address;
        }
    }
    candidates[0].address
}

async fn is_alive(address: SocketAddr, timeout: Duration) -> bool {
    Probe { upstream: &Upstream::at(address, timeout), zone: None }.is_alive(&[]).await.is_ok()
}
