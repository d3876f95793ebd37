//! One lease, from finding its server to deleting its key.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::Upstream;
use crate::key::Key;
use crate::net::Service;
use crate::net::client::Client;
use crate::net::kx::Finder;
use crate::net::negotiate::Resolver;
use crate::net::probe::Probe;
use crate::net::remote::{self, Candidate};
use crate::proxy::{Keying, Lease, Outlet, Rules, Transport};
use crate::tkey::Credential;

/// A lease, and what decides its end.
pub struct Tenure {
    pub lease: Arc<Lease>,

    pub(super) outlet: Arc<Outlet>,
    /// When to replace a negotiated key, and when to stop using it.
    pub(super) times: Option<[Instant; 2]>,

    /// The server has failed to answer, and may have moved.
    pub(super) doubted: AtomicBool,
}

impl Tenure {
    pub async fn begin(
        outlet: &Arc<Outlet>,
        rules: &Rules,
        finder: &Finder,
        timeout: Duration,
    ) -> Result<Self, String> {
        let candidates = remote::locate(&outlet.remote, finder, rules.tkey.trust.as_ref()).await?;
        let (lease, times) = match &outlet.keying {
            Keying::Fixed(key) => {
                (Lease::new(first_alive(&candidates, timeout).await, key.clone(), false), None)
            }
            Keying::Negotiated(bootstrap) => {
                let (server, agreed) =
                    remote::negotiate(bootstrap, candidates, Transport::Tcp, timeout).await?;
                // By its length and not its end, which is on the server's clock.
                let life = Duration::from_secs(
                    agreed.expiration.0.saturating_sub(agreed.inception.0).max(1),
                );
                let times = [life / 2, life * 9 / 10].map(|span| Instant::now() + span);
                (Lease::new(server.address, agreed.key, true), Some(times))
            }
        };
        Ok(Self { lease: Arc::new(lease), outlet: outlet.clone(), times, doubted: false.into() })
    }

    pub async fn delete(&self, signer: Arc<Key>, timeout: Duration) {
        let key = &self.lease.key;
        // If this fails, the key expires.
        let _ =
            self.resolver(signer, timeout).delete(key.name.clone(), key.material.wire_name()).await;
    }

    /// Past its time a key is unknown in any case, which says nothing of earlier requests.
    pub(super) async fn is_forgotten(&self, signer: Arc<Key>, timeout: Duration) -> bool {
        self.resolver(signer, timeout).lacks(&self.lease.key).await && self.is_in_time()
    }

    fn resolver(&self, signer: Arc<Key>, timeout: Duration) -> Resolver {
        Resolver {
            client: Client::new(self.lease.address, Transport::Tcp, timeout),
            credential: Credential::Tsig(signer),
        }
    }

    pub(super) fn is_in_time(&self) -> bool {
        self.times.is_none_or(|[_, end]| Instant::now() < end)
    }

    /// Whether the server is still at this address, as far as we can tell.
    pub(super) async fn is_sound(&self, service: &Service) -> bool {
        let rules = service.proxy.rules();
        let Ok(candidates) =
            remote::locate(&self.outlet.remote, &service.finder, rules.tkey.trust.as_ref()).await
        else {
            return true;
        };
        candidates.iter().any(|candidate| candidate.address == self.lease.address)
            && is_alive(self.lease.address, service.upstream.timeout).await
    }
}

/// If none is, the first will do as well as any.
async fn first_alive(candidates: &[Candidate], timeout: Duration) -> SocketAddr {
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
