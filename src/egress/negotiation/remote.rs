//! Finds a remote server, and agrees on a key with the first of its addresses that will.
//!
//! Start at [`locate`] and [`negotiate`].

use std::fmt;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use rustls_pki_types::ServerName;

use super::{TkeyClient, establish_gss_context};
use crate::egress::kx::KxResolver;
use crate::key::gss::Initiator;
use crate::proxy::{RemoteServer, ServerPath, TlsClient, TlsPeer, Transport};
use crate::tkey::NegotiationSettings;
use crate::tkey::kx::KxTrust;
use crate::tkey::resolver::NegotiatedKey;
use crate::upstream::dns_client::DnsClient;
use crate::upstream::server_names::{MAX_CANDIDATES, look_up_host};
use crate::wire::Name;

/// One address of a remote server, with the host name that led to it.
#[derive(Clone)]
pub struct ServerCandidate {
    pub host: Option<Name>,
    pub path: ServerPath,
}

impl fmt::Display for ServerCandidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Some(host) => write!(f, "{host} ({})", self.path.address),
            None => self.path.address.fmt(f),
        }
    }
}

/// Returns the addresses to try from `source`, in order. There is at least one.
pub async fn locate(
    remote: &RemoteServer,
    source: Option<IpAddr>,
    tls: Option<&Arc<TlsClient>>,
    kx_resolver: &KxResolver,
    trust: Option<&Arc<KxTrust>>,
) -> Result<Vec<ServerCandidate>, String> {
    if let Some(source) = source {
        UdpSocket::bind((source, 0))
            .map_err(|error| format!("cannot send from {source}: {error}"))?;
    }
    let candidate = |host: Option<&Name>, address| {
        let tls = tls.map(|client| tls_peer(client, host, address));
        ServerCandidate { host: host.cloned(), path: ServerPath { address, source, tls } }
    };
    let mut candidates = Vec::new();
    let mut errors = Vec::new();
    match remote {
        &RemoteServer::Address(address) => candidates.push(candidate(None, address)),
        RemoteServer::Host(host) => {
            let found = look_up_host(host).await?;
            candidates.extend(found.into_iter().map(|it| candidate(Some(&host.name), it)));
        }
        RemoteServer::Kx(host, port) => {
            let found = kx_resolver.exchangers(trust, host).await;
            let mut hosts = found.map_err(|error| format!("the KX of {host} {error}"))?.hosts;
            if hosts.is_empty() {
                hosts.push((0, host.clone()));
            }
            for (_, host) in hosts {
                match kx_resolver.addresses(trust, &host).await {
                    Ok(found) => candidates.extend(
                        found.into_iter().map(|ip| candidate(Some(&host), (ip, *port).into())),
                    ),
                    Err(error) => errors.push(format!("the address of {host} {error}")),
                }
            }
        }
    }
    candidates.retain(|it| it.path.local().is_ipv4() == it.path.address.is_ipv4());
    candidates.truncate(MAX_CANDIDATES);
    match (&candidates[..], &errors[..]) {
        ([], []) if source.is_some() => {
            Err(format!("{remote} has no address of the source's family"))
        }
        ([], []) => Err(format!("{remote} has no address")),
        ([], _) => Err(errors.join("; ")),
        _ => Ok(candidates),
    }
}

/// The server's certificate must have `server_name`, or else the name or the address that it was
/// found by.
fn tls_peer(client: &Arc<TlsClient>, host: Option<&Name>, address: SocketAddr) -> Arc<TlsPeer> {
    let by_host = || ServerName::try_from(host?.to_string()).ok();
    let name = client.server_name.clone().or_else(by_host).unwrap_or(address.ip().into());
    Arc::new(TlsPeer { client: client.clone(), name })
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
        let client = DnsClient::new(candidate.path.clone(), transport, timeout);
        let agreed = match negotiation {
            NegotiationSettings::Signed(credential, proposal) => {
                TkeyClient { client, credential: credential.clone() }.negotiate(proposal).await
            }
            NegotiationSettings::Kerberos { service, keytab, name, lifetime } => {
                // The default comes from the server's host name (RFC 3645 section 3.1.1).
                let by_name = |host: &Name| format!("DNS/{}", host.to_lowercase());
                let service = service.clone().or(candidate.host.as_ref().map(by_name));
                let service = service.ok_or("give the server by name, or its --service")?;
                let initiator = Initiator { service, keytab: keytab.clone() };
                establish_gss_context(client, &initiator, name.clone(), *lifetime).await
            }
        };
        match agreed {
            Ok(agreed) => return Ok((candidate, agreed)),
            Err(error) => errors.push(format!("{candidate}: {error}")),
        }
    }
    Err(errors.join("; "))
}
