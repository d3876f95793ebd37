//! `tkey`: the resolver's side of TKEY, from a shell.

use std::io::{self, Write};
use std::net::{SocketAddr, ToSocketAddrs};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tempfile::NamedTempFile;

use super::Result;
use crate::config::values;
use crate::gss::Initiator;
use crate::key::file::{self, pair};
use crate::key::{Algorithm, PublicKey, Scheme, Signer};
use crate::net::client::Client;
use crate::net::resolver::{self, Resolver, establish};
use crate::proxy::Transport;
use crate::text::{self, Findings};
use crate::tkey::resolver::{Agreed, Plan, Proposal};
use crate::tkey::{self, Credential, Curve, Group, Method, Wrap};
use crate::wire::Name;

#[derive(clap::Subcommand)]
pub(super) enum Command {
    /// Agree on a new key with a server
    Negotiate {
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        wish: Wish,
        /// Write the key here, with mode 0600, for `nsupdate -k` [default: standard output]
        #[arg(long, short, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Have a server forget a negotiated key
    Delete {
        #[command(flatten)]
        target: Target,
        /// The key to delete [default: the one in --key]
        #[arg(long)]
        name: Option<Name>,
        /// Its algorithm, which BIND needs to find it [default: that of --key]
        #[arg(long, short, value_name = "ALG")]
        algorithm: Option<Algorithm>,
    },
    /// Print the round trip to a server, and the offset of its clock
    Ping {
        #[command(flatten)]
        target: Target,
    },
}

#[derive(clap::Args)]
pub(super) struct Target {
    /// The server, by address or name, with a port unless it is 53
    #[arg(long, short, value_name = "ADDR")]
    server: String,
    /// Signs the query: a file with one TSIG key, or dnssec-keygen's .private file for SIG(0).
    /// Only --mode gss needs none
    #[arg(long, short, value_name = "FILE")]
    key: Option<PathBuf>,
    /// A public key of the server, as a .key file or in PEM; may be repeated. It checks SIG(0)
    /// replies, encrypts a resolver-assigned secret, or names a Diffie-Hellman group
    #[arg(long, value_name = "FILE")]
    server_key: Vec<PathBuf>,
    /// Use TCP from the start
    #[arg(long)]
    tcp: bool,
    /// How long to wait for an authenticated reply
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = duration("100ms", "1h"))]
    timeout: Duration,
}

#[derive(clap::Args)]
pub(super) struct Wish {
    /// ecdh, server-assigned, resolver-assigned, dh, or gss to try a server with your Kerberos ticket
    #[arg(long, short, default_value = "ecdh", value_parser = values::one_of::<Method>)]
    mode: Method,
    /// The name to ask for, which the server may add to [default: a random one]
    #[arg(long)]
    name: Option<Name>,
    /// The new key's algorithm
    #[arg(long, short, value_name = "ALG", default_value_t = Algorithm::DEFAULT)]
    algorithm: Algorithm,
    /// The lifetime to ask for, which the server may cut
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = duration("1s", "365d"))]
    lifetime: Duration,
    /// For ecdh: p256 or p384
    #[arg(long, default_value = "p256", value_parser = values::one_of::<Curve>)]
    curve: Curve,
    /// For the assigned modes: wrap the secret with that of --key, with aes or 3des, in place of RSA
    #[arg(long, value_name = "CIPHER", value_parser = values::one_of::<Wrap>)]
    wrap: Option<Wrap>,
    /// For gss: the server's principal [default: DNS/ and the name in --server]
    #[arg(long, value_name = "PRINCIPAL")]
    service: Option<String>,
}

fn duration(
    min: &'static str,
    max: &'static str,
) -> impl Fn(&str) -> std::result::Result<Duration, String> + Clone {
    move |text| values::duration(min, max)(text)
}

impl Command {
    pub(super) async fn run(self) -> Result {
        let mut out = io::stdout();
        match self {
            Self::Negotiate { target, wish, out: path } if wish.mode == Method::Gss => {
                if path.is_some() || target.key.is_some() {
                    return Err(
                        "--mode gss takes no --key, and its context cannot be written --out".into(),
                    );
                }
                let service = wish
                    .service
                    .or_else(|| values::service_of(&target.server))
                    .ok_or("give --service, or --server by name")?;
                let (client, initiator) = (target.client()?, Initiator { service, keytab: None });
                let Agreed { key, expiration, .. } =
                    establish(client, &initiator, wish.name, wish.lifetime).await?;
                writeln!(
                    out,
                    "context {} of {} is valid until {expiration}",
                    key.name, key.holder.identity
                )?;
                // Nothing could use it once we exit. This also tries a signed request.
                let (name, algorithm) = (key.name.clone(), key.material.wire_name());
                match (Resolver { client, credential: Credential::Tsig(key) })
                    .delete(name, algorithm)
                    .await
                {
                    Ok(()) => {
                        writeln!(out, "the server verified our signature, and deleted the context")?
                    }
                    Err(resolver::Error::Tkey(why)) => writeln!(
                        out,
                        "the server verified our signature, but keeps the context: {why}"
                    )?,
                    Err(error) => return Err(error.into()),
                }
            }
            Self::Negotiate { target, wish, out: path } => {
                let (resolver, server_keys) = target.open()?;
                let proposal = wish.proposal(&server_keys)?;
                // First, so that a path that cannot be written costs the server no key.
                let draft = path.as_deref().map(beside).transpose()?;
                let Agreed { key, inception, expiration } = resolver.negotiate(&proposal).await?;
                let write = |to: &mut dyn Write| {
                    writeln!(to, "# Valid from {inception} until {expiration}")?;
                    to.write_all(file::format(&key).as_bytes())
                };
                let Some((mut draft, path)) = draft.zip(path) else {
                    return Ok(write(&mut out)?);
                };
                write(&mut draft)
                    .and_then(|()| draft.as_file().sync_all())
                    .and_then(|()| Ok(draft.persist(&path)?))
                    .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
                writeln!(out, "key {} ({}) is valid until {expiration}", key.name, key.material)?;
            }
            Self::Delete { target, name, algorithm } => {
                let (resolver, _) = target.open()?;
                let own = match &resolver.credential {
                    Credential::Tsig(key) => Some(key),
                    Credential::Sig0(..) => None,
                };
                let name = name
                    .or(own.map(|key| key.name.clone()))
                    .ok_or("under SIG(0), --name is required")?;
                let algorithm = match (algorithm, own) {
                    (None, Some(key)) => key.material.wire_name(),
                    _ => algorithm.unwrap_or(Algorithm::DEFAULT).wire_name(),
                };
                resolver.delete(name.clone(), algorithm).await?;
                writeln!(out, "key {name} is deleted")?;
            }
            Self::Ping { target } => {
                let pong = target.open()?.0.ping().await?;
                let millis = pong.round_trip.as_secs_f64() * 1000.0;
                writeln!(out, "round trip {millis:.1} ms, clock offset {:+} s", pong.clock.0)?;
            }
        }
        Ok(())
    }
}

impl Target {
    fn open(self) -> Result<(Resolver, Vec<PublicKey>)> {
        let (client, path) = (self.client()?, self.key.ok_or("--key is required")?);
        let mut findings = Findings::default();
        let server_keys: Vec<_> =
            self.server_key.iter().flat_map(|path| public_keys(path, &mut findings)).collect();
        let credential = match pair::is_pair(&path) {
            true => {
                let servers: Arc<[_]> =
                    server_keys.iter().filter_map(|key| Signer::new(key).ok()).collect();
                let complete = !servers.is_empty();
                pair::private_key(&path, &mut findings)
                    .filter(|_| complete)
                    .map(|key| Credential::Sig0(Arc::new(key), servers))
                    .ok_or(
                        "under SIG(0), --server-key must give the key that the server signs with",
                    )
            }
            false => {
                let mut keys = file::load(&[path], true, &mut findings).into_values();
                keys.next()
                    .filter(|_| keys.len() == 0)
                    .map(Credential::Tsig)
                    .ok_or("--key must hold exactly one key")
            }
        };
        if !findings.errors.is_empty() {
            return Err(findings.errors.join("\nerror: ").into());
        }
        Ok((Resolver { client, credential: credential? }, server_keys))
    }

    fn client(&self) -> Result<Client> {
        let transport = if self.tcp { Transport::Tcp } else { Transport::Udp };
        Ok(Client { server: locate(&self.server)?, transport, timeout: self.timeout })
    }
}

impl Wish {
    fn proposal(self, server_keys: &[PublicKey]) -> Result<Proposal> {
        let plan = match (self.mode, self.wrap) {
            (Method::Ecdh | Method::Dh, Some(_)) | (Method::Gss, _) => {
                return Err("--wrap is only for the assigned modes".into());
            }
            (Method::Ecdh, None) => Plan::Ecdh(self.curve),
            (Method::Dh, None) => {
                let theirs = server_keys.iter().find(|key| key.scheme == Scheme::DH);
                Plan::Dh(theirs.map_or_else(Group::well_known, Group::of)?)
            }
            (Method::ServerAssigned, wrap) => Plan::ServerAssigned { wrapped: wrap.is_some() },
            (Method::ResolverAssigned, Some(wrap)) => Plan::Wrap(wrap),
            (Method::ResolverAssigned, None) => {
                // The last, since the first may be there to check SIG(0) replies.
                let theirs = server_keys.iter().rfind(|key| key.scheme.is_rsa());
                Plan::EncryptTo(
                    theirs
                        .ok_or("this mode needs --wrap, or the server's RSA key in --server-key")?
                        .clone(),
                )
            }
        };
        Ok(Proposal { name: self.name, algorithm: self.algorithm, lifetime: self.lifetime, plan })
    }
}

fn public_keys(path: &Path, findings: &mut Findings) -> Vec<PublicKey> {
    match text::read(path, 64 << 10).ok().and_then(|text| tkey::public_key_from_pem(&text)) {
        Some(key) => vec![key],
        None => pair::public_keys(path, findings).into_iter().map(|(_, key)| key).collect(),
    }
}

fn locate(server: &str) -> Result<SocketAddr> {
    if let Ok(address) = values::server(server) {
        return Ok(address);
    }
    let found = if server.contains(':') {
        server.to_socket_addrs()
    } else {
        (server, 53).to_socket_addrs()
    };
    let mut found = found.map_err(|error| format!("cannot find server {server}: {error}"))?;
    Ok(found.next().ok_or_else(|| format!("server {server} has no address"))?)
}

/// A private file that can take the place of `path` in one step.
fn beside(path: &Path) -> Result<NamedTempFile> {
    if path.exists() && !path.is_file() {
        return Err(format!("cannot write {}: it is not a regular file", path.display()).into());
    }
    let folder =
        path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    Ok(NamedTempFile::new_in(folder)
        .map_err(|error| format!("cannot write {}: {}", path.display(), error.kind()))?)
}
