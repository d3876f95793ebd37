//! Finding a remote server, and agreeing on a key with the first of its addresses that will.

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::client::Client;
use super::kx::Finder;
use super::negotiate::{Resolver, establish};
use crate::gss::Initiator;
use crate::proxy::{Remote, Transport};
use crate::tkey::Bootstrap;
use crate::tkey::kx::Trust;
use crate::tkey::resolver::Agreed;
use crate::wire::Name;

const MAX_CANDIDATES: usize = 16;

#[derive(Clone)]
pub struct Candidate {
    pub host: Option<Name>,
    pub address: SocketAddr,
}

impl fmt::Display for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Some(host) => write!(f, "{host} ({})", self.address),
            None => self.address.fmt(f),
        }
    }
}

/// The addresses to try, in order. There is at least one.
pub async fn locate(
    remote: &Remote,
    finder: &Finder,
    trust: Option<&Arc<Trust>>,
) -> Result<Vec<Candidate>, String> {
    let (mut candidates, mut errors) = (Vec::new(), Vec::new());
    match remote {
        &Remote::Address(address) => candidates.push(Candidate { host: None, address }),
        Remote::Host(host, port) => {
            let found = tokio::net::lookup_host((host.to_string(), *port)).await;
            let found = found.map_err(|error| format!("cannot find server {host}: {error}"))?;
            candidates.extend(found.map(|address| Candidate { host: Some(host.clone()), address }));
        }
        Remote::Kx(host, port) => {
            let found = finder.exchangers(trust, host).await;
            let mut hosts = found.map_err(|error| format!("the KX of {host} {error}"))?.hosts;
            if hosts.is_empty() {
                hosts.push((0, host.clone()));
            }
            for (_, host) in hosts {
                match finder.addresses(trust, &host).await {
                    Ok(found) => candidates.extend(found.into_iter().map(|ip| Candidate {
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

pub async fn negotiate(
    bootstrap: &Bootstrap,
    candidates: Vec<Candidate>,
    transport: Transport,
    timeout: Duration,
) -> Result<(Candidate, Agreed), String> {
    let mut errors = Vec::new();
    for candidate in candidates {
        let client = Client::new(candidate.address, transport, timeout);
        let agreed = match bootstrap {
            Bootstrap::Signed(credential, proposal) => {
                Resolver { client, credential: credential.clone() }.negotiate(proposal).await
            }
            Bootstrap::Kerberos { service, keytab, name, lifetime } => {
                // RFC 3645 section 3.1.1.
                let by_name =
                    candidate.host.as_ref().map(|host| format!("DNS/{}", host.to_lowercase()));
                let service = service
                    .clone()
                    .or(by_name)
                    .ok_or("give the server by name, or its --service")?;
                establish(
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
