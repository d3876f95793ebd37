//! Connects to Redis or Valkey, directly or through sentinels. Start at [`RedisSettings`].

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{
    AsyncConnectionConfig, Client, ClientTlsConfig, ConnectionAddr, ConnectionInfo, ErrorKind,
    IntoConnectionInfo, ProtocolVersion, PushInfo, RedisConnectionInfo, RedisError, Role,
    TlsCertificates, cmd,
};
use zeroize::Zeroizing;

use super::Error;
use super::fitness::RedisFitness;
use super::resolver::FallbackResolver;
use crate::key::Secret;
use crate::util::text;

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
    pub sentinel_username: Option<String>,
    pub sentinel_password_file: Option<PathBuf>,
    pub ca_file: Option<PathBuf>,
    /// The proxy's client certificate and its key.
    pub identity_files: Option<[PathBuf; 2]>,
    /// The text that begins the name of each of the proxy's Redis keys.
    pub prefix: String,
    pub encryption_key: Secret,
}

type PushHandler = Arc<dyn Fn(PushInfo) + Send + Sync>;

/// A connection to the server that was the primary when the connection was made.
pub(super) struct Primary {
    pub(super) connection: MultiplexedConnection,
    /// The sentinel that led to the server, and the address that it gave.
    sentinel: Option<(MultiplexedConnection, HostAndPort)>,
    /// The replica that was reached first and that led to the server, and the address that it gave.
    replica: Option<(MultiplexedConnection, HostAndPort)>,
}

type HostAndPort = (String, u16);

/// The settings with their files read.
struct Endpoints {
    /// The server, or the sentinels. There is at least one.
    servers: Vec<ConnectionInfo>,
    login: RedisConnectionInfo,
    /// The ways to log in to a sentinel, in the order in which they are tried.
    sentinel_logins: Vec<RedisConnectionInfo>,
    tls: Option<TlsCertificates>,
}

impl RedisSettings {
    /// Checks all that can be checked without a connection.
    pub fn check(&self) -> Result<(), Error> {
        self.endpoints()?.client(None).map(drop)
    }

    /// Connects, and asks how the server is set up. The outer error is that of connecting.
    pub async fn fitness(&self) -> Result<Result<RedisFitness, Error>, Error> {
        Ok(RedisFitness::ask(&mut self.connect(Arc::new(drop)).await?.connection).await)
    }

    /// Connects to the primary. `on_push` gets what subscriptions deliver, and the connection's end.
    pub(super) async fn connect(&self, on_push: PushHandler) -> Result<Primary, Error> {
        let endpoints = self.endpoints()?;
        // The client would otherwise keep the system's CAs for the life of the process.
        redis::invalidate_cert_bundle();
        let config = timeouts().set_push_sender(move |push| {
            on_push(push);
            Ok::<_, ()>(())
        });
        let Some(master) = &self.sentinel_master else {
            return endpoints.open(None, &config).await;
        };
        // A sentinel that is cut off from the others can name a server that is gone.
        let mut last = Error::transient("there is no sentinel");
        for sentinel in &endpoints.servers {
            let open = async {
                endpoints.open(Some(endpoints.ask(sentinel, master).await?), &config).await
            };
            match open.await {
                Ok(primary) => return Ok(primary),
                Err(error) => last = error,
            }
        }
        Err(last)
    }

    /// Whether the server, or the sentinel or replica that led to it, now names another primary.
    pub(super) async fn has_moved(&self, primary: &mut Primary) -> bool {
        if let Some((sentinel, address)) = &mut primary.sentinel
            && self.named_primary(sentinel).await.is_some_and(|current| current != *address)
        {
            return true;
        }
        if let Some((replica, address)) = &mut primary.replica
            && primary_of(replica).await.is_ok_and(|current| current.as_ref() != Some(address))
        {
            return true;
        }
        matches!(primary_of(&mut primary.connection).await, Ok(Some(_)))
    }

    /// The primary that `sentinel` names. If that has failed, the first that answers takes its place.
    async fn named_primary(&self, sentinel: &mut MultiplexedConnection) -> Option<HostAndPort> {
        let master = self.sentinel_master.as_ref()?;
        if let Ok(named) = master_address(sentinel, master).await {
            return Some(named);
        }
        let endpoints = self.endpoints().ok()?;
        for other in &endpoints.servers {
            if let Ok((other, named)) = endpoints.ask(other, master).await {
                *sentinel = other;
                return Some(named);
            }
        }
        None
    }

    fn endpoints(&self) -> Result<Endpoints, Error> {
        let parse = |url: &Secret| {
            String::from_utf8_lossy(url.expose()).as_ref().into_connection_info().ok()
        };
        let servers: Vec<ConnectionInfo> =
            self.urls.iter().map(parse).collect::<Option<_>>().unwrap_or_default();
        let Some(first) = servers.first() else {
            return Err(Error::permanent(
                "expected a URL such as redis://valkey:6379 or rediss://valkey:6379/0",
            ));
        };
        if servers.len() > 1 && self.sentinel_master.is_none() {
            return Err(Error::permanent("several URLs need store.sentinel_master"));
        }
        let has_tls = matches!(first.addr(), ConnectionAddr::TcpTls { .. });
        let tls = if has_tls { Some(self.certificates()?) } else { None };
        if tls.is_none() && (self.ca_file.is_some() || self.identity_files.is_some()) {
            return Err(Error::permanent(
                "there are certificates but no TLS; begin the URL with rediss://",
            ));
        }
        // RESP3 carries a subscription on the same connection as the commands.
        let mut login = first.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
        if let Some(password) = password(&self.password_file)? {
            login = login.set_password(&*password);
        }
        let sentinel_logins = self.sentinel_logins(&login)?;
        Ok(Endpoints { servers, login, sentinel_logins, tls })
    }

    /// The logins to try with a sentinel. If it has a user of its own, that is the only one. Otherwise
    /// its own password or no login comes first, and the server's user comes second.
    fn sentinel_logins(
        &self,
        server: &RedisConnectionInfo,
    ) -> Result<Vec<RedisConnectionInfo>, Error> {
        let login = |user: Option<&str>, password: &str| {
            let login = RedisConnectionInfo::default().set_password(password);
            user.into_iter().fold(login, RedisConnectionInfo::set_username)
        };
        let user = self.sentinel_username.as_deref();
        let own = password(&self.sentinel_password_file)?;
        let password = own.as_deref().map(String::as_str).or(server.password());
        let mut logins = match (user, &own) {
            (Some(_), _) => return Ok(vec![login(user, password.unwrap_or_default())]),
            (None, Some(own)) => vec![login(None, own)],
            (None, None) => vec![RedisConnectionInfo::default()],
        };
        logins.extend(password.map(|password| login(server.username(), password)));
        Ok(logins)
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

impl Endpoints {
    /// A client of the server at `address`, or else at the first URL.
    fn client(&self, address: Option<&HostAndPort>) -> Result<Client, Error> {
        let first = self.servers[0].clone();
        let address = match (address.cloned(), first.addr().clone()) {
            (None, first) => first,
            (Some((host, port)), ConnectionAddr::TcpTls { tls_params, .. }) => {
                ConnectionAddr::TcpTls { host, port, insecure: false, tls_params }
            }
            (Some((host, port)), _) => ConnectionAddr::Tcp(host, port),
        };
        self.client_of(first.set_addr(address), &self.login)
    }

    fn client_of(
        &self,
        server: ConnectionInfo,
        login: &RedisConnectionInfo,
    ) -> Result<Client, Error> {
        // `CLIENT SETINFO` would need one more right in an ACL.
        let server = server.set_redis_settings(login.clone().set_skip_set_lib_name());
        Ok(match self.tls.clone() {
            Some(tls) => Client::build_with_tls(server, tls)?,
            None => Client::open(server)?,
        })
    }

    /// Connects to the server that `sentinel` has named, or else to that of the first URL.
    async fn open(
        &self,
        sentinel: Option<(MultiplexedConnection, HostAndPort)>,
        config: &AsyncConnectionConfig,
    ) -> Result<Primary, Error> {
        let open = async |address: Option<&HostAndPort>| {
            let client = self.client(address)?;
            Ok::<_, Error>(client.get_multiplexed_async_connection_with_config(config).await?)
        };
        let mut first = open(sentinel.as_ref().map(|(_, address)| address)).await?;
        // After `FAILOVER`, the former primary knows of its successor before anyone else does. If
        // that one is out of reach, the keys can at least be read here. A password that was meant
        // for a local socket stays off the network.
        if !matches!(self.servers[0].addr(), ConnectionAddr::Unix(_))
            && let Ok(Some(successor)) = primary_of(&mut first).await
            && let Ok(connection) = open(Some(&successor)).await
        {
            return Ok(Primary { connection, sentinel, replica: Some((first, successor)) });
        }
        Ok(Primary { connection: first, sentinel, replica: None })
    }

    /// Logs in to a sentinel, and returns the connection with the address that it gives for `master`.
    async fn ask(
        &self,
        sentinel: &ConnectionInfo,
        master: &str,
    ) -> Result<(MultiplexedConnection, HostAndPort), Error> {
        let ask = async |login| {
            let client = self.client_of(sentinel.clone(), login)?;
            let mut connection =
                client.get_multiplexed_async_connection_with_config(&timeouts()).await?;
            let address = master_address(&mut connection, master).await?;
            Ok::<_, Error>((connection, address))
        };
        let mut result = Err(Error::permanent("there is no login"));
        for login in &self.sentinel_logins {
            // Only a refused login is a reason to offer another.
            if result.as_ref().is_err_and(|error| error.permanent) {
                result = ask(login).await;
            }
        }
        result.map_err(|error| Error {
            why: format!("Sentinel: {}", error.why.trim_start_matches("Redis: ")).into(),
            ..error
        })
    }
}

fn timeouts() -> AsyncConnectionConfig {
    AsyncConnectionConfig::new()
        .set_dns_resolver(FallbackResolver)
        .set_connection_timeout(Some(TIMEOUT))
        .set_response_timeout(Some(TIMEOUT))
}

async fn master_address(
    sentinel: &mut MultiplexedConnection,
    master: &str,
) -> Result<HostAndPort, Error> {
    let mut command = cmd("SENTINEL");
    let address: Option<_> =
        command.arg("GET-MASTER-ADDR-BY-NAME").arg(master).query_async(sentinel).await?;
    address
        .ok_or_else(|| Error::transient("it knows no master of the name in store.sentinel_master"))
}

/// The primary that a server replicates, if it is a replica.
async fn primary_of(connection: &mut MultiplexedConnection) -> Result<Option<HostAndPort>, Error> {
    Ok(match cmd("ROLE").query_async(connection).await? {
        Role::Replica { primary_ip, primary_port, .. } => Some((primary_ip, primary_port)),
        _ => None,
    })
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
        use ErrorKind::{AuthenticationFailed, InvalidClientConfig};

        let refused = matches!(error.kind(), AuthenticationFailed | InvalidClientConfig)
            || matches!(error.code(), Some("NOAUTH" | "WRONGPASS"));
        // The error holds Redis's own words, which must stay on one line.
        let why = format!("Redis: {}", error.to_string().replace(char::is_control, " "));
        Self { why: why.into(), permanent: refused }
    }
}
