//! Finds a remote server, and agrees on a key with the first of its addresses that will.
//!
//! Start at [`locate`] and [`negotiate`].

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::{TkeyClient, establish_gss_context};
use crate::dns_client::DnsClient;
use crate::gss::Initiator;
use crate::kx::KxResolver;
use crate::proxy::{RemoteServer, Transport};
use crate::tkey::NegotiationSettings;
use crate::tkey::kx::KxTrust;
use crate::tkey::resolver::NegotiatedKey;
use crate::wire::Name;

const MAX_CANDIDATES: usize = 16;

/// One address of a remote server, with the host name that led to it.
#[derive(Clone)]
pub struct ServerCandidate {
    pub host: Option<Name>,
    pub address: SocketAddr,
}

impl fmt::Display for ServerCandidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Some(host) => write!(f, "{host} ({})", self.address),
            None => self.address.fmt(f),
        }
    }
}

/// Returns the addresses to try, in order. There is at least one.
pub async fn locate(
    remote: &RemoteServer,
    kx_resolver: &KxResolver,
    trust: Option<&Arc<KxTrust>>,
) -> Result<Vec<ServerCandidate>, String> {
    let (mut candidates, mut errors) = (Vec::new(), Vec::new());
    match remote {
        &RemoteServer::Address(address) => candidates.push(ServerCandidate { host: None, address }),
        RemoteServer::Host(host, port) => {
            let found = tokio::net::lookup_host((host.to_string(), *port)).await;
            let found = found.map_err(|error| format!("cannot find server {host}: {error}"))?;
            candidates
                .extend(found.map(|address| ServerCandidate { host: Some(host.clone()), address }));
        }
        RemoteServer::Kx(host, port) => {
            let found = kx_resolver.exchangers(trust, host).await;
            let mut hosts = found.map_err(|error| format!("the KX of {host} {error}"))?.hosts;
            if hosts.is_empty() {
                hosts.push((0, host.clone()));
            }
            for (_, host) in hosts {
                match kx_resolver.addresses(trust, &host).await {
                    Ok(found) => candidates.extend(found.into_iter().map(|ip| ServerCandidate {
                        host: Some(host.clone()),
                        address: (ip, *port).into(),
                    })),
                    Err(error) => errors.push(format!("the address of {host} {error}")),
                }
            }
        }
    }
    candidates.truncate(MAX_CANDIDATES);
    match (&candidates[..], &errors[..]) {
        ([], []) => Err(format!("{remote} has no address")),
        ([], _) => Err(errors.join("; ")),
        _ => Ok(candidates),
    }
}

/// Tries each candidate in turn, and returns the first that agrees on a key, with that key.
pub async fn negotiate(
    negotiation: &NegotiationSettings,
    candidates: Vec<ServerCandidate>,
    transport: Transport,
    timeout: Duration,
) -> Result<(ServerCandidate, NegotiatedKey), String> {
    let mut errors = Vec::new();
    for candidate in candidates {
        let client = DnsClient::new(candidate.address, transport, timeout);
        let agreed = match negotiation {
            NegotiationSettings::Signed(credential, proposal) => {
                TkeyClient { client, credential: credential.clone() }.negotiate(proposal).await
            }
            NegotiationSettings::Kerberos { service, keytab, name, lifetime } => {
                // The default service name comes from the server's host name (RFC 3645 section
                // 3.1.1).
                let by_name =
                    candidate.host.as_ref().map(|host| format!("DNS/{}", host.to_lowercase()));
                let service = service
                    .clone()
                    .or(by_name)
                    .ok_or("give the server by name, or its --service")?;
                establish_gss_context(
                    client,
                    &Initiator { service, keytab: keytab.clone() },
                    name.clone(),
                    *lifetime,
                )
                .await
            }
        };
        match agreed {
            Ok(agreed) => return Ok((candidate, agreed)),
            Err(error) => errors.push(format!("{candidate}: {error}")),
        }
    }
    Err(errors.join("; "))
}
