//! Where the agent gets its keys. Start at [`AgentSource::new_key`].
//!
//! Every key comes from the first credential, and none from the key before it: a grant may forbid that, and the
//! server may have forgotten that key. The credential is read each time, so that it can be rotated.

use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;
use std::time::Duration;

use crate::cli::{Result, tkey};
use crate::egress::kx::KxResolver;
use crate::egress::lease::Lease;
use crate::egress::negotiation::TkeyClient;
use crate::egress::negotiation::remote::{self, ServerCandidate};
use crate::egress::token_exchange::{self, BearerClient};
use crate::key::gss::Initiator;
use crate::key::{Algorithm, PublicKey};
use crate::proxy::{RemoteServer, ServerPath, TokenSource, Transport};
use crate::tkey::resolver::{MethodParameters, NegotiatedKey, Proposal};
use crate::tkey::{ClientCredential, Curve, NegotiationSettings, TkeyMethod};
use crate::upstream::dns_client::DnsClient;
use crate::wire::Name;

/// The way in which the agent gets a key.
pub(super) enum AgentSource {
    Tkey(TkeySource),
    /// Without a `server`, the agent cannot notice that a key has stopped working.
    Token {
        token: TokenSource,
        timeout: Duration,
        server: Option<DnsServer>,
    },
}

impl AgentSource {
    /// Reads the source's files, and returns the name by which the operator knows the key, if there is one.
    pub(super) fn check(&self) -> Result<Option<Name>> {
        match self {
            Self::Tkey(source) => source.check(),
            Self::Token { token, .. } => {
                // A job may pipe its token in, and a pipe can be read only once.
                if !token.token_file.metadata().is_ok_and(|meta| meta.file_type().is_fifo()) {
                    BearerClient::read(&token.token_file, token.ca_file.as_deref())?;
                }
                Ok(token.name.clone())
            }
        }
    }

    pub(super) async fn new_key(&self) -> Result<Lease> {
        Ok(Lease::new(match self {
            Self::Tkey(source) => source.negotiate().await?,
            Self::Token { token, timeout, .. } => {
                token_exchange::request_key(token, *timeout).await?
            }
        }))
    }

    /// The server that can say whether a key still works.
    pub(super) fn server(&self) -> Option<&DnsServer> {
        match self {
            Self::Tkey(source) => Some(&source.server),
            Self::Token { server, .. } => server.as_ref(),
        }
    }
}

/// The proxy's DNS port. Its name is looked up for each use.
pub(super) struct DnsServer {
    pub(super) remote: RemoteServer,
    pub(super) transport: Transport,
    pub(super) timeout: Duration,
}

impl DnsServer {
    /// Whether the first of the server's addresses that answers rejects the key. Silence is no rejection.
    pub(super) async fn rejects(&self, lease: &Lease) -> bool {
        for candidate in self.locate().await.unwrap_or_default() {
            let client = self.client(candidate.path, ClientCredential::Tsig(lease.key.clone()));
            if let Ok(is_rejected) = client.is_credential_rejected().await {
                return is_rejected;
            }
        }
        false
    }

    async fn negotiate(
        &self,
        settings: &NegotiationSettings,
    ) -> Result<(ServerCandidate, NegotiatedKey)> {
        Ok(remote::negotiate(settings, self.locate().await?, self.transport, self.timeout).await?)
    }

    async fn locate(&self) -> Result<Vec<ServerCandidate>> {
        Ok(remote::locate(&self.remote, None, None, &KxResolver::default(), None).await?)
    }

    fn client(&self, path: ServerPath, credential: ClientCredential) -> TkeyClient {
        TkeyClient { client: DnsClient::new(path, self.transport, self.timeout), credential }
    }
}

/// What authenticates each of the agent's negotiations.
pub(super) enum FirstCredential {
    /// A TSIG key, or the private half of a SIG(0) pair.
    KeyFile(PathBuf),
    Kerberos {
        service: Option<String>,
        keytab: Option<PathBuf>,
    },
}

/// The settings for getting keys by TKEY.
pub(super) struct TkeySource {
    pub(super) server: DnsServer,
    pub(super) credential: FirstCredential,
    pub(super) server_key_files: Vec<PathBuf>,
    pub(super) mode: TkeyMethod,
    pub(super) algorithm: Algorithm,
    pub(super) lifetime: Duration,
}

impl TkeySource {
    fn check(&self) -> Result<Option<Name>> {
        let server_keys = tkey::read_server_keys(&self.server_key_files)?;
        self.proposal(&server_keys)?;
        match &self.credential {
            FirstCredential::KeyFile(path) => match tkey::read_credential(path, &server_keys)? {
                ClientCredential::Tsig(key) => Ok(Some(key.name.clone())),
                ClientCredential::Sig0(key, _) => Ok(Some(key.signer.name.clone())),
            },
            FirstCredential::Kerberos { keytab: Some(path), .. } => {
                Initiator::check(path).map_err(|error| format!("{}: {error}", path.display()))?;
                Ok(None)
            }
            FirstCredential::Kerberos { keytab: None, .. } => Ok(None),
        }
    }

    async fn negotiate(&self) -> Result<NegotiatedKey> {
        let server_keys = tkey::read_server_keys(&self.server_key_files)?;
        let proposal = self.proposal(&server_keys)?;
        match self.credential {
            FirstCredential::KeyFile(ref path) => {
                let credential = tkey::read_credential(path, &server_keys)?;
                let settings = NegotiationSettings::Signed(credential, proposal);
                Ok(self.server.negotiate(&settings).await?.1)
            }
            FirstCredential::Kerberos { ref service, ref keytab } => {
                let settings = NegotiationSettings::Kerberos {
                    service: service.clone(),
                    keytab: keytab.clone(),
                    name: None,
                    lifetime: self.lifetime,
                };
                self.negotiate_under_context(&settings, &proposal).await
            }
        }
    }

    /// A GSS context has no secret that a client's file could hold. So it only signs the negotiation of an
    /// ordinary key, which gets the principal's identity, and is then deleted.
    async fn negotiate_under_context(
        &self,
        kerberos: &NegotiationSettings,
        proposal: &Proposal,
    ) -> Result<NegotiatedKey> {
        let (server, NegotiatedKey { key: context, .. }) = self.server.negotiate(kerberos).await?;
        let client =
            self.server.client(server.path.clone(), ClientCredential::Tsig(context.clone()));
        let agreed = client.negotiate(proposal).await;
        // If the deletion fails, the context still expires.
        let _ = client.delete(context.name.clone(), context.material.wire_name()).await;
        Ok(agreed.map_err(|error| format!("{server}, as {}: {error}", context.owner.identity))?)
    }

    fn proposal(&self, server_keys: &[PublicKey]) -> Result<Proposal> {
        let Self { mode, algorithm, lifetime, .. } = *self;
        let method = MethodParameters::new(mode, Curve::P256, None, server_keys)?;
        Ok(Proposal { name: None, algorithm, lifetime, method, on_behalf_of: None })
    }
}
