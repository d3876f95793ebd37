//! Connects to Redis or Valkey, directly or through sentinels. Start at [`RedisSettings`].

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::sentinel::{SentinelClient, SentinelClientBuilder, SentinelServerType};
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, ErrorKind,
    IntoConnectionInfo, ProtocolVersion, RedisError, TlsCertificates, TlsMode,
};
use tokio::sync::Notify;
use zeroize::Zeroizing;

use super::Error;
use crate::key::Secret;
use crate::text;

/// How long to wait for a connection, and for each reply.
const TIMEOUT: Duration = Duration::from_secs(1);

/// How to reach the shared store. The files are read again for each connection, so that they can be
/// renewed.
#[derive(Clone, Debug, PartialEq)]
pub struct RedisSettings {
    /// The server, or with `sentinel_master` the sentinels. A URL can hold a password.
    pub urls: Vec<Secret>,
    pub sentinel_master: Option<String>,
    pub password_file: Option<PathBuf>,
    pub sentinel_password_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    /// The proxy's client certificate and its key.
    pub identity_files: Option<[PathBuf; 2]>,
    /// The text that begins the name of each of the proxy's Redis keys.
    pub prefix: String,
    pub encryption_key: Secret,
}

enum RedisClient {
    Direct(Box<Client>),
    Sentinel(Box<SentinelClient>),
}

impl RedisSettings {
    /// Checks all that can be checked without a connection.
    pub fn check(&self) -> Result<(), Error> {
        self.client().map(drop)
    }

    /// Opens a connection. `pushed` is notified when a subscription delivers, and when the
    /// connection ends.
    pub(super) async fn connect(
        &self,
        pushed: Arc<Notify>,
    ) -> Result<MultiplexedConnection, Error> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(TIMEOUT))
            .set_response_timeout(Some(TIMEOUT))
            .set_push_sender(move |_| {
                pushed.notify_one();
                Ok::<_, ()>(())
            });
        Ok(match self.client()? {
            RedisClient::Direct(client) => {
                client.get_multiplexed_async_connection_with_config(&config).await?
            }
            RedisClient::Sentinel(mut client) => {
                client.get_async_connection_with_config(&config).await?
            }
        })
    }

    fn client(&self) -> Result<RedisClient, Error> {
        let parse = |url: &Secret| {
            String::from_utf8_lossy(url.expose()).as_ref().into_connection_info().ok()
        };
        let servers: Option<Vec<ConnectionInfo>> = self.urls.iter().map(parse).collect();
        let Some(servers @ [first, ..]) = servers.as_deref() else {
            return Err(Error::permanent(
                "expected a URL such as redis://valkey:6379 or rediss://valkey:6379/0",
            ));
        };
        // RESP3 carries a subscription on the same connection as the commands.
        let mut login = first.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
        if let Some(password) = password(&self.password_file)? {
            login = login.set_password(&*password);
        }
        let tls = matches!(first.addr(), ConnectionAddr::TcpTls { .. })
            .then(|| self.certificates())
            .transpose()?;
        if tls.is_none() && (self.ca_file.is_some() || self.identity_files.is_some()) {
            return Err(Error::permanent(
                "there are certificates but no TLS; begin the URL with rediss://",
            ));
        }
        let Some(master) = &self.sentinel_master else {
            let server = first.clone().set_redis_settings(login);
            return Ok(RedisClient::Direct(Box::new(match (servers.len(), tls) {
                (1, Some(tls)) => Client::build_with_tls(server, tls)?,
                (1, None) => Client::open(server)?,
                _ => return Err(Error::permanent("several URLs need store.sentinel_master")),
            })));
        };

        let sentinels = servers.iter().map(|server| server.addr().clone());
        let mut builder =
            SentinelClientBuilder::new(sentinels, master, SentinelServerType::Master)?
                .set_client_to_redis_db(login.db())
                .set_client_to_redis_protocol(login.protocol());
        if let Some(username) = login.username() {
            builder = builder.set_client_to_redis_username(username);
        }
        if let Some(password) = login.password() {
            builder = builder.set_client_to_redis_password(password);
        }
        if let Some(password) = password(&self.sentinel_password_file)? {
            builder = builder.set_client_to_sentinel_password(&*password);
        }
        if let Some(tls) = tls {
            builder = builder
                .set_client_to_redis_tls_mode(TlsMode::Secure)
                .set_client_to_sentinel_tls_mode(TlsMode::Secure)
                .set_client_to_redis_certificates(tls.clone())
                .set_client_to_sentinel_certificates(tls);
        }
        Ok(RedisClient::Sentinel(Box::new(builder.build()?)))
    }

    fn certificates(&self) -> Result<TlsCertificates, Error> {
        let pem = |path: &PathBuf| match read(path)? {
            text if text.contains("-----BEGIN ") => Ok(text.as_bytes().to_vec()),
            // The client would take this for a list of no certificates, and trust nobody.
            _ => Err(Error::permanent(format_args!("{}: expected PEM", path.display()))),
        };
        let identity = |[cert, key]: &[PathBuf; 2]| {
            Ok::<_, Error>(ClientTlsConfig { client_cert: pem(cert)?, client_key: pem(key)? })
        };
        Ok(TlsCertificates {
            client_tls: self.identity_files.as_ref().map(identity).transpose()?,
            root_cert: self.ca_file.as_ref().map(pem).transpose()?,
        })
    }
}

fn password(path: &Option<PathBuf>) -> Result<Option<Zeroizing<String>>, Error> {
    let Some(path) = path else { return Ok(None) };
    Ok(Some(Zeroizing::new(read(path)?.trim_end_matches('\n').into())))
}

fn read(path: &Path) -> Result<Zeroizing<String>, Error> {
    text::read(path, text::SMALL_FILE)
        .map_err(|error| Error::permanent(format_args!("{}: {error}", path.display())))
}

impl From<RedisError> for Error {
    fn from(error: RedisError) -> Self {
        let refused = matches!(
            error.kind(),
            ErrorKind::AuthenticationFailed | ErrorKind::InvalidClientConfig
        ) || matches!(error.code(), Some("NOAUTH" | "WRONGPASS"));
        // The error holds Redis's own words, which must stay on one line.
        let why = format!("Redis: {}", error.to_string().replace(char::is_control, " "));
        Self { why: why.into(), permanent: refused }
    }
}
