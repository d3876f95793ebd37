//! The `tkey` command, which is the client's side of TKEY from a shell. Start at
//! [`TkeyCommand::run`].

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::Result;
use super::key_output::KeyOutputArgs;
use super::kx::TrustArgs;
use crate::config::values;
use crate::egress::kx::KxResolver;
use crate::egress::negotiation::remote::{self, ServerCandidate};
use crate::egress::negotiation::{self, TkeyClient};
use crate::key::file::{self, pair};
use crate::key::{Algorithm, AllowedAlgorithms, PublicKey};
use crate::proxy::{RemoteServer, Transport};
use crate::tkey::resolver::{MethodParameters, NegotiatedKey, Proposal};
use crate::tkey::{self, ClientCredential, Curve, KeyWrap, NegotiationSettings, TkeyMethod};
use crate::upstream::dns_client::DnsClient;
use crate::util::text::Diagnostics;
use crate::wire::Name;

#[derive(clap::Subcommand)]
pub(super) enum TkeyCommand {
    /// Agree on a new key with a server
    Negotiate {
        #[command(flatten)]
        target: ServerArgs,
        #[command(flatten)]
        args: NegotiateArgs,
        #[command(flatten)]
        output: KeyOutputArgs,
    },
    /// Have a server forget a negotiated key
    Delete {
        #[command(flatten)]
        target: ServerArgs,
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
        target: ServerArgs,
    },
}

#[derive(clap::Args)]
pub(super) struct ServerArgs {
    /// The server, by address or name, with a port unless it is 53
    #[arg(long, short, value_name = "ADDR", value_parser = values::remote, required_unless_present = "via_kx")]
    server: Option<RemoteServer>,
    /// In place of --server: the validated key exchangers of this host, by preference
    #[arg(long, value_name = "HOST[:PORT]", value_parser = values::kx_host, conflicts_with = "server")]
    via_kx: Option<RemoteServer>,
    #[command(flatten)]
    validation: TrustArgs,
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
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = values::duration("100ms", "1h"))]
    timeout: Duration,
}

#[derive(clap::Args)]
pub(super) struct NegotiateArgs {
    /// ecdh, server-assigned, resolver-assigned, dh, or gss to try a server with your Kerberos ticket
    #[arg(long, short, default_value = "ecdh", value_parser = values::one_of::<TkeyMethod>)]
    mode: TkeyMethod,
    /// The name to ask for, which the server may add to [default: a random one]
    #[arg(long)]
    name: Option<Name>,
    /// The new key's algorithm
    #[arg(long, short, value_name = "ALG", default_value_t = Algorithm::DEFAULT)]
    algorithm: Algorithm,
    /// The lifetime to ask for, which the server may cut
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = values::duration("1s", "365d"))]
    lifetime: Duration,
    /// For ecdh: p256 or p384
    #[arg(long, default_value = "p256", value_parser = values::one_of::<Curve>)]
    curve: Curve,
    /// For the assigned modes: wrap the secret with that of --key, with aes or 3des, in place of RSA
    #[arg(long, value_name = "CIPHER", value_parser = values::one_of::<KeyWrap>)]
    wrap: Option<KeyWrap>,
    /// For gss: the server's principal [default: DNS/ and the name in --server]
    #[arg(long, value_name = "PRINCIPAL")]
    service: Option<String>,
    /// Ask for a key with the identity of this host, whose KX must name ours
    #[arg(long, value_name = "HOST")]
    on_behalf_of: Option<Name>,
}

impl TkeyCommand {
    pub(super) async fn run(self) -> Result {
        let mut out = io::stdout();
        match self {
            Self::Negotiate { target, args, output } if args.mode == TkeyMethod::Gss => {
                if output.is_given() || target.key.is_some() || args.on_behalf_of.is_some() {
                    return Err(
                        "--mode gss takes no --key, --out, --format or --on-behalf-of".into()
                    );
                }
                try_gss(target, args).await?;
            }
            Self::Negotiate { target, args, output } => negotiate_key(target, args, output).await?,
            Self::Delete { target, name, algorithm } => {
                let client = target.tkey_client().await?;
                let own = match &client.credential {
                    ClientCredential::Tsig(key) => Some(key),
                    ClientCredential::Sig0(..) => None,
                };
                let name = name.or(own.map(|key| key.name.clone()));
                let name = name.ok_or("under SIG(0), --name is required")?;
                let algorithm = match (algorithm, own) {
                    (None, Some(key)) => key.material.wire_name(),
                    _ => algorithm.unwrap_or(Algorithm::DEFAULT).wire_name(),
                };
                client.delete(name.clone(), algorithm).await?;
                writeln!(out, "key {name} is deleted")?;
            }
            Self::Ping { target } => {
                let pong = target.tkey_client().await?.ping().await?;
                let millis = pong.round_trip.as_secs_f64() * 1000.0;
                writeln!(out, "round trip {millis:.1} ms, clock offset {:+} s", pong.clock.0)?;
            }
        }
        Ok(())
    }
}

/// Negotiates a context with the user's Kerberos ticket, and deletes it again.
async fn try_gss(target: ServerArgs, args: NegotiateArgs) -> Result {
    let mut out = io::stdout();
    let NegotiateArgs { service, name, lifetime, .. } = args;
    let negotiation = NegotiationSettings::Kerberos { service, keytab: None, name, lifetime };
    let (client, NegotiatedKey { key, expiration, .. }) = target.negotiate(&negotiation).await?;
    writeln!(out, "context {} of {} is valid until {expiration}", key.name, key.owner.identity)?;
    // The context is useless once this process exits. Deleting it also tests a signed request.
    let client = TkeyClient { client, credential: ClientCredential::Tsig(key.clone()) };
    let outcome = match client.delete(key.name.clone(), key.material.wire_name()).await {
        Ok(()) => "and deleted the context".into(),
        Err(negotiation::Error::Tkey(why)) => format!("but keeps the context: {why}"),
        Err(error) => return Err(error.into()),
    };
    Ok(writeln!(out, "the server verified our signature, {outcome}")?)
}

/// Negotiates a key, and passes it to `output`.
async fn negotiate_key(
    target: ServerArgs,
    args: NegotiateArgs,
    mut output: KeyOutputArgs,
) -> Result {
    let mut out = io::stdout();
    let (credential, server_keys) = target.credential()?;
    let NegotiateArgs { name, algorithm, lifetime, on_behalf_of, .. } = args;
    let method = MethodParameters::new(args.mode, args.curve, args.wrap, &server_keys)?;
    let proposal = Proposal { name, algorithm, lifetime, method, on_behalf_of };
    output.overwrites_unknown = true;
    // Only the server knows the key's whole name.
    output.check(&proposal.name.clone().unwrap_or("negotiated".parse()?), algorithm)?;
    let (client, NegotiatedKey { key, inception, expiration }) =
        target.negotiate(&NegotiationSettings::Signed(credential, proposal)).await?;
    let server = client.server.address;
    output.deliver(&key, Some(&format!("at {server} from {inception} until {expiration}")))?;
    if output.has_file() {
        writeln!(
            out,
            "key {} ({}) is valid at {server} until {expiration}",
            key.name, key.material
        )?;
    }
    Ok(())
}

impl ServerArgs {
    async fn negotiate(self, settings: &NegotiationSettings) -> Result<(DnsClient, NegotiatedKey)> {
        let (client, candidates) = self.locate().await?;
        let (server, agreed) =
            remote::negotiate(settings, candidates, client.transport, client.timeout).await?;
        Ok((DnsClient { server: server.path, ..client }, agreed))
    }

    async fn tkey_client(self) -> Result<TkeyClient> {
        Ok(TkeyClient { credential: self.credential()?.0, client: self.locate().await?.0 })
    }

    /// Finds the candidate servers, and returns them with a client for the first.
    async fn locate(self) -> Result<(DnsClient, Vec<ServerCandidate>)> {
        let trust = self.via_kx.is_some().then(|| self.validation.trust()).transpose()?;
        let remote = self.server.or(self.via_kx).ok_or("--server is required")?;
        let candidates =
            remote::locate(&remote, None, None, &KxResolver::default(), trust.as_ref()).await?;
        let transport = if self.tcp { Transport::Tcp } else { Transport::Udp };
        Ok((DnsClient::new(candidates[0].path.clone(), transport, self.timeout), candidates))
    }

    /// Reads the credential of `--key`, and the public keys of `--server-key`.
    fn credential(&self) -> Result<(ClientCredential, Vec<PublicKey>)> {
        let path = self.key.as_ref().ok_or("--key is required")?;
        let server_keys = read_server_keys(&self.server_key)?;
        Ok((read_credential(path, &server_keys)?, server_keys))
    }
}

/// Reads the files of `--server-key`.
pub(super) fn read_server_keys(paths: &[PathBuf]) -> Result<Vec<PublicKey>> {
    let mut diagnostics = Diagnostics::default();
    let keys = paths.iter().flat_map(|path| tkey::public_keys(path, &mut diagnostics)).collect();
    if !diagnostics.errors.is_empty() {
        return Err(diagnostics.into());
    }
    Ok(keys)
}

/// Reads the file of `--key`.
pub(super) fn read_credential(path: &Path, server_keys: &[PublicKey]) -> Result<ClientCredential> {
    let mut diagnostics = Diagnostics::default();
    let credential = if pair::is_pair(path) && !file::is_hmac_pair(path) {
        pair::private_key(path, &mut diagnostics)
            .and_then(|key| ClientCredential::sig0(key, server_keys))
            .ok_or("under SIG(0), --server-key must give the key that the server signs with")
    } else {
        let keys = file::load(&[path.into()], AllowedAlgorithms::ALL, &mut diagnostics);
        match keys.iter().collect::<Vec<_>>()[..] {
            [key] => Ok(ClientCredential::Tsig(key.clone())),
            _ => Err("--key must hold exactly one key"),
        }
    };
    if !diagnostics.errors.is_empty() {
        return Err(diagnostics.into());
    }
    Ok(credential?)
}
