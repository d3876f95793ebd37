//! One lease, from finding its server to deleting its key.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::Upstream;
use crate::net::Service;
use crate::net::client::Client;
use crate::net::kx::Finder;
use crate::net::probe::Probe;
use crate::net::remote::{self, Candidate};
use crate::net::resolver::{self, Resolver};
use crate::proxy::{Keying, Lease, Outlet, Rules, Transport};
use crate::tkey::Credential;

/// A lease, and what decides its end.
pub struct Tenure {
    pub lease: Arc<Lease>,
    /// A reload replaces this, and so the lease.
    pub(super) outlet: Arc<Outlet>,
    /// When to replace a negotiated key, and when to stop using it.
    pub(super) times: Option<[Instant; 2]>,
    pub(super) rejected: AtomicBool,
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
            Keying::Fixed(key) => (
                Lease {
                    address: first_alive(&candidates, timeout).await,
                    key: key.clone(),
                    renewable: false,
                },
                None,
            ),
            Keying::Negotiated(bootstrap) => {
                let (server, agreed) =
                    remote::negotiate(bootstrap, candidates, Transport::Tcp, timeout).await?;
                // By its length and not its end, which is on the server's clock.
                let life = Duration::from_secs(
                    agreed.expiration.0.saturating_sub(agreed.inception.0).max(1),
                );
                let times = [life / 2, life * 9 / 10].map(|span| Instant::now() + span);
                (Lease { address: server.address, key: agreed.key, renewable: true }, Some(times))
            }
        };
        Ok(Self {
            lease: Arc::new(lease),
            outlet: outlet.clone(),
            times,
            rejected: false.into(),
            doubted: false.into(),
        })
    }

    /// Over TCP, since a resent deletion would find the key gone.
    pub async fn delete(
        &self,
        credential: Credential,
        timeout: Duration,
    ) -> Result<(), resolver::Error> {
        let Lease { address, key, .. } = &*self.lease;
        let client = Client::new(*address, Transport::Tcp, timeout);
        Resolver { client, credential }.delete(key.name.clone(), key.material.wire_name()).await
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
    Probe { upstream: &Upstream::at(address, timeout), zone: None }.is_alive().await.is_ok()
}
