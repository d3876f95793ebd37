//! The agent's flags, and the checks that it makes before it asks for a key. Start at [`AgentArgs::into_agent`].

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::ArgGroup;

use super::hook::ExecHook;
use super::kubernetes::{self, KubernetesSecret, SecretName};
use super::output::{AgentOutput, ClientFile};
use super::renewal::Agent;
use super::source::{AgentSource, DnsServer, FirstCredential, TkeySource};
use crate::cli::Result;
use crate::config::values;
use crate::key::file::{KeyFileWriter, KeyFormat};
use crate::key::{Algorithm, Key, Secret};
use crate::proxy::{RemoteServer, SidePortUrl, TokenSource, Transport};
use crate::tkey::TkeyMethod;
use crate::wire::Name;

const EXAMPLES: &str = "\
Examples:
  tsig-proxy agent --server ns1.example.com --key first.key --out rfc2136.ini
  tsig-proxy agent --server ns1.example.com --kerberos --keytab host.keytab --out today.key
  tsig-proxy agent --url https://ns1.example.com:9530 --token-file token --once --out job.key";

#[derive(clap::Args)]
#[command(
    after_help = EXAMPLES,
    group = ArgGroup::new("credential").required(true).args(["key", "kerberos", "url"]),
    group = ArgGroup::new("output").required(true).args(["out", "secret"]),
)]
pub(in crate::cli) struct AgentArgs {
    /// The proxy's DNS address or name, with a port unless it is 53. With --url, it is only asked
    /// whether the key still works
    #[arg(long, short, value_name = "ADDR", value_parser = values::remote)]
    server: Option<RemoteServer>,
    /// Use TCP toward --server from the start
    #[arg(long, requires = "server")]
    tcp: bool,
    /// The lifetime to ask for, which the server may cut. A key is renewed when half of it is over
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = values::duration("2s", "365d"))]
    lifetime: Duration,
    /// Get one key, write it, run --exec, and exit
    #[arg(long)]
    pub(super) once: bool,
    /// How long to wait for each reply
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = values::duration("100ms", "1h"))]
    timeout: Duration,
    /// The longest wait between two checks of the key, or two attempts to renew it
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = values::duration("500ms", "1h"))]
    interval: Duration,
    #[command(flatten, next_help_heading = "Keys by TKEY")]
    tkey: AgentTkeyArgs,
    #[command(flatten, next_help_heading = "Keys for a workload's token")]
    token: AgentTokenArgs,
    #[command(flatten, next_help_heading = "Where the key goes")]
    output: AgentOutputArgs,
}

#[derive(clap::Args)]
struct AgentTkeyArgs {
    /// The first key, which signs every negotiation: a file with one TSIG key, or dnssec-keygen's
    /// .private file for SIG(0)
    #[arg(long, short, value_name = "FILE", requires = "server")]
    key: Option<PathBuf>,
    /// Sign every negotiation with a Kerberos ticket
    #[arg(long, requires = "server")]
    kerberos: bool,
    /// For --kerberos: get tickets with this keytab [default: use the ticket that you have]
    #[arg(long, value_name = "FILE", conflicts_with_all = ["key", "url"])]
    keytab: Option<PathBuf>,
    /// For --kerberos: the server's principal [default: DNS/ and the name in --server]
    #[arg(long, value_name = "PRINCIPAL", conflicts_with_all = ["key", "url"])]
    service: Option<String>,
    /// A public key of the server, as for tkey negotiate; may be repeated
    #[arg(long, value_name = "FILE", conflicts_with = "url")]
    server_key: Vec<PathBuf>,
    /// ecdh, server-assigned, resolver-assigned or dh
    #[arg(long, short, default_value = "ecdh", value_parser = values::one_of::<TkeyMethod>, conflicts_with = "url")]
    mode: TkeyMethod,
    /// The algorithm of each new key
    #[arg(long, short, value_name = "ALG", default_value_t = Algorithm::DEFAULT, conflicts_with = "url")]
    algorithm: Algorithm,
}

#[derive(clap::Args)]
struct AgentTokenArgs {
    /// The proxy's side port, at which the token is exchanged
    #[arg(long, requires = "token_file")]
    url: Option<SidePortUrl>,
    /// The file that holds the token, which is read again for each exchange
    #[arg(long, value_name = "FILE", conflicts_with_all = ["key", "kerberos"])]
    token_file: Option<PathBuf>,
    /// The certificates to trust for https, in PEM [default: the system's]
    #[arg(long, value_name = "FILE", conflicts_with_all = ["key", "kerberos"])]
    ca_file: Option<PathBuf>,
    /// Send the token to another host although --url is not https
    #[arg(long, conflicts_with_all = ["key", "kerberos"])]
    allow_http: bool,
    /// Keep this key name across renewals [default: a new name each time]
    #[arg(long, conflicts_with_all = ["key", "kerberos"])]
    name: Option<Name>,
}

#[derive(clap::Args)]
struct AgentOutputArgs {
    /// Put the key into this file, which keeps its other content and gets mode 0600
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// bind, certbot, env, kea or knot [default: that of the file, or bind]
    #[arg(long, value_parser = values::one_of::<KeyFormat>, conflicts_with = "secret")]
    format: Option<KeyFormat>,
    /// The key in the file whose definition and uses the agent takes over [default: --name, or the
    /// name of the key in --key]
    #[arg(long, value_name = "NAME", conflicts_with = "secret")]
    replaces: Option<Name>,
    /// Put the key into the entries name, algorithm and secret of this Kubernetes Secret
    #[arg(long, value_name = "[NAMESPACE/]NAME")]
    secret: Option<SecretName>,
    /// For --secret: the folder with the ServiceAccount's token, ca.crt and namespace
    #[arg(long, value_name = "DIR", default_value = kubernetes::SERVICE_ACCOUNT, conflicts_with = "out")]
    service_account_dir: PathBuf,
    /// A shell command to run after each write, such as one that reloads the client
    #[arg(long, value_name = "COMMAND")]
    exec: Option<String>,
    /// How long --exec may take before it is killed [default: 30s, and no limit with --once]
    #[arg(long, value_name = "TIME", value_parser = values::duration("100ms", "24h"), requires = "exec")]
    exec_timeout: Option<Duration>,
}

impl AgentArgs {
    /// Makes the agent, or fails for what is wrong on this host. No server is asked yet.
    pub(super) fn into_agent(self) -> Result<Agent> {
        let Self { lifetime, timeout, interval, tkey, token, output, .. } = self;
        let transport = if self.tcp { Transport::Tcp } else { Transport::Udp };
        let server = self.server.map(|remote| DnsServer { remote, transport, timeout });
        for input in [&tkey.key, &tkey.keytab, &token.token_file].into_iter().flatten() {
            if output.out.as_ref().is_some_and(|out| is_same_file(out, input)) {
                return Err("--out would overwrite the credential that each renewal needs".into());
            }
        }
        let algorithm = tkey.algorithm;
        let source = match (token.into_source(lifetime)?, server) {
            (Some(token), server) => AgentSource::Token { token, timeout, server },
            (None, Some(server)) => AgentSource::Tkey(tkey.into_source(server, lifetime)?),
            (None, None) => return Err("--server is required".into()),
        };
        let own_name = source.check()?;
        let hook = output.hook(self.once);
        Ok(Agent::new(source, output.open(own_name, algorithm, timeout)?, hook, interval))
    }
}

impl AgentTkeyArgs {
    fn into_source(self, server: DnsServer, lifetime: Duration) -> Result<TkeySource> {
        let Self { key, keytab, service, server_key, mode, algorithm, .. } = self;
        if mode == TkeyMethod::Gss {
            return Err(
                "a GSS context has no secret to write; give --kerberos, and no --mode".into()
            );
        }
        let credential = match key {
            Some(path) => FirstCredential::KeyFile(path),
            None if service.is_none() && matches!(server.remote, RemoteServer::Address(_)) => {
                return Err("for --kerberos, give --server by name, or its --service".into());
            }
            None => FirstCredential::Kerberos { service, keytab },
        };
        Ok(TkeySource {
            server,
            credential,
            server_key_files: server_key,
            mode,
            algorithm,
            lifetime,
        })
    }
}

impl AgentTokenArgs {
    fn into_source(self, lifetime: Duration) -> Result<Option<TokenSource>> {
        let Self { url, token_file, ca_file, allow_http, name } = self;
        let Some((url, token_file)) = url.zip(token_file) else { return Ok(None) };
        if url.leaves_host_in_clear() && !allow_http {
            let what = "the token and the key would cross the network in the clear";
            return Err(format!("--url: {what}; use https, or give --allow-http").into());
        }
        if ca_file.is_some() && !url.is_https() {
            return Err("--ca-file is of no use, as --url is not https".into());
        }
        Ok(Some(TokenSource { url, token_file, ca_file, lifetime, name }))
    }
}

impl AgentOutputArgs {
    fn hook(&self, is_once: bool) -> Option<ExecHook> {
        // A command that hangs would hold up every renewal. With --once, the command may be the whole job.
        let default = if is_once { Duration::MAX } else { Duration::from_secs(30) };
        let timeout = self.exec_timeout.unwrap_or(default);
        self.exec.clone().map(|command| ExecHook { command, timeout })
    }

    /// `own_name` is the default of `--replaces`, if the source has one.
    fn open(
        self,
        own_name: Option<Name>,
        algorithm: Algorithm,
        timeout: Duration,
    ) -> Result<AgentOutput> {
        let path = match (self.secret, self.out) {
            (Some(name), _) => {
                let secret = KubernetesSecret::locate(name, &self.service_account_dir, timeout)?;
                return Ok(AgentOutput::Secret(secret));
            }
            (None, Some(path)) if path != Path::new("-") => path,
            (None, _) => return Err("--out must name a file".into()),
        };
        let original = self.replaces.or(own_name).unwrap_or("agent".parse()?);
        let writer = KeyFileWriter { path, format: self.format, overwrites_unknown: false };
        writer.check(&Key::new(&original, algorithm, Secret::random(algorithm.hash.len())))?;
        Ok(AgentOutput::File(ClientFile::new(writer, original)))
    }
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    matches!((a.canonicalize(), b.canonicalize()), (Ok(a), Ok(b)) if a == b)
}
