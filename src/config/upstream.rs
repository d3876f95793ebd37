//! Reads `[upstream]`: where the server is, and how the proxy stands in front of it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use super::limits::LONGEST_SERVER_TIMEOUT;
use super::table::SettingsTable;
use super::values;
use crate::named::NamedConf;
use crate::policy::Policy;
use crate::proxy::{RemoteServer, Transport};
use crate::wire::Name;

/// The default timeout when the proxy authorizes. BIND works this long on a recursive query, and
/// `nsupdate` retransmits for a little longer.
pub(super) const GATE_TIMEOUT: Duration = Duration::from_secs(10);

/// The default timeout when the server authorizes. It is longer than the 30 s for which BIND can be
/// told to work on a recursive query.
const IN_PLACE_TIMEOUT: Duration = Duration::from_secs(35);

/// The most entries in `upstream.address`.
const MAX_SERVERS: usize = 16;

/// The settings of `[upstream]`, apart from its key and `named.conf`.
#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    /// The entries of `upstream.address`, with the most preferred first.
    pub servers: Vec<RemoteServer>,
    pub timeout: Duration,
    /// How long a request waits over TCP, or for a server that answers nobody. It is set if the server
    /// authorizes and `upstream.timeout` is not given.
    pub patience: Option<Duration>,
    /// A zone to ask about in probes, for a server that is silent on other questions.
    pub probe_zone: Option<Name>,
    /// The zones that the server must have loaded for the proxy to become ready.
    pub ready_zones: Vec<Name>,
    pub deployment: Deployment,
    /// Whether the kernel leaves ordinary queries to the server.
    pub direct_queries: bool,
}

/// How requests come to the proxy, and who decides what they may do.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Deployment {
    /// Clients ask the proxy's own listeners, and the proxy decides.
    Gate(ClientAddress),
    /// Clients ask the proxy's own listeners, and the server decides. It learns each client's address
    /// from a PROXYv2 header, or else as the request's source.
    Relay { has_proxy_header: bool },
    /// Clients ask the server's addresses, and the proxy sends from each client's address.
    Intercepting {
        settings: InterceptSettings,
        server_authorizes: bool,
        /// Whether the requests come by the kernel's redirect, and not to an address of `listen`.
        is_redirected: bool,
    },
}

/// How the proxy intercepts the traffic to the server's own addresses and ports.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct InterceptSettings {
    pub fail_closed: FailClosed,
    /// Whether requests from the server's own host are intercepted too.
    pub takes_local: bool,
    /// The value of `upstream.address`, or its default.
    pub address: SocketAddr,
    /// Whether `upstream.address` was given. The program that listens there is then the server.
    pub is_address_set: bool,
}

/// What is kept from the server while the proxy is down or hangs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum FailClosed {
    #[default]
    No,
    /// Everything but direct queries.
    Signed,
    All,
}

impl FailClosed {
    fn parse(text: &str) -> Result<Self, &'static str> {
        match values::boolean(text) {
            Ok(true) => Ok(Self::All),
            Ok(false) => Ok(Self::No),
            Err(_) if text.eq_ignore_ascii_case("signed") => Ok(Self::Signed),
            Err(_) => Err("expected true, false or signed"),
        }
    }
}

/// How the proxy tells the server the client's address.
#[derive(Clone, Copy, Debug, PartialEq, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "kebab-case", ascii_case_insensitive)]
pub enum ClientAddress {
    None,
    #[strum(serialize = "proxy-v2")]
    ProxyV2,
    /// PROXYv2 over UDP only. This is for Knot, which takes the header only in datagrams, and not
    /// well in an UPDATE.
    #[strum(serialize = "proxy-v2-udp")]
    ProxyV2Udp,
    Transparent,
}

impl ClientAddress {
    /// Whether requests over `transport` get a PROXYv2 header.
    pub fn has_header(self, transport: Transport) -> bool {
        self == Self::ProxyV2 || (self, transport) == (Self::ProxyV2Udp, Transport::Udp)
    }

    /// Whether the server learns the client's address with every request.
    pub fn is_passed(self) -> bool {
        matches!(self, Self::ProxyV2 | Self::Transparent)
    }
}

impl Upstream {
    /// Whether the server decides who may do what.
    pub fn authorizes(&self) -> bool {
        matches!(
            self.deployment,
            Deployment::Relay { .. } | Deployment::Intercepting { server_authorizes: true, .. }
        )
    }

    pub fn client_address(&self) -> ClientAddress {
        match self.deployment {
            Deployment::Gate(client_address) => client_address,
            Deployment::Relay { has_proxy_header: true } => ClientAddress::ProxyV2,
            Deployment::Relay { .. } | Deployment::Intercepting { .. } => {
                ClientAddress::Transparent
            }
        }
    }

    pub fn intercept(&self) -> Option<InterceptSettings> {
        match self.deployment {
            Deployment::Intercepting { settings, .. } => Some(settings),
            Deployment::Gate(_) | Deployment::Relay { .. } => None,
        }
    }

    /// Whether the requests come by the kernel's redirect, and so were sent to the server itself.
    pub fn is_redirected(&self) -> bool {
        matches!(self.deployment, Deployment::Intercepting { is_redirected: true, .. })
    }

    /// The server's address, if there is one server and it is given by address.
    pub fn only_address(&self) -> Option<SocketAddr> {
        let [server] = &self.servers[..] else { return None };
        server.address()
    }

    /// The settings for a server other than the upstream, with every option off.
    pub fn plain(timeout: Duration) -> Self {
        Self {
            servers: Vec::new(),
            timeout,
            patience: None,
            probe_zone: None,
            ready_zones: Vec::new(),
            deployment: Deployment::Gate(ClientAddress::None),
            direct_queries: false,
        }
    }
}

pub(super) fn read(section: &mut SettingsTable<'_>, named: Option<&NamedConf>) -> Upstream {
    let intercepts = section.flag("intercept");
    let fail_closed = section.get("fail_closed", FailClosed::parse).unwrap_or(FailClosed::No);
    let takes_local = section.flag("intercept_local");
    let authorizes = section.get("authorizes", values::boolean).unwrap_or(intercepts);
    let default = named.and_then(listener_of).unwrap_or((Ipv4Addr::LOCALHOST, 53).into());
    let servers = section.non_empty_list("address", values::upstream);
    let servers = servers.filter(|servers| !servers.is_empty());
    let servers = servers.unwrap_or_else(|| vec![RemoteServer::Address(default)]);
    let address = servers[0].address().unwrap_or(default);
    let timeout = section.get("timeout", values::duration("50ms", "1m"));
    let probe_zone = section.get("probe_zone", str::parse);
    let ready_zones = section.list("ready_zones", str::parse).unwrap_or_default();
    let implied = if intercepts { ClientAddress::Transparent } else { ClientAddress::None };
    let client_address = section.get("client_address", values::one_of).unwrap_or(implied);
    let transparent = client_address == ClientAddress::Transparent;
    // Settings that fit no deployment get the nearest one, so that the rest can still be checked.
    let deployment = if intercepts {
        let is_address_set = section.was_set("address");
        let settings = InterceptSettings { address, fail_closed, takes_local, is_address_set };
        Deployment::Intercepting { settings, server_authorizes: authorizes, is_redirected: false }
    } else if authorizes {
        Deployment::Relay { has_proxy_header: !transparent }
    } else {
        Deployment::Gate(client_address)
    };
    let upstream = Upstream {
        servers,
        timeout: timeout.unwrap_or(if authorizes { IN_PLACE_TIMEOUT } else { GATE_TIMEOUT }),
        patience: (authorizes && timeout.is_none()).then_some(LONGEST_SERVER_TIMEOUT),
        probe_zone,
        ready_zones,
        deployment,
        direct_queries: false,
    };
    if intercepts && !cfg!(target_os = "linux") {
        section.error("intercept", "interception needs Linux");
    } else if intercepts && !transparent {
        let what = "upstream.intercept sends from the client's address; leave this out";
        section.error("client_address", what);
    } else if transparent && upstream.only_address().is_none() {
        section.error("address", "with intercept or transparent, this must be one IP address");
    } else if !intercepts && transparent && !address.ip().is_loopback() {
        section.error("client_address", "transparent needs an upstream on loopback");
    } else if authorizes && !client_address.is_passed() {
        section.error(
            "authorizes",
            "the server would take every client for the proxy; set upstream.intercept, or \
             upstream.client_address to transparent or proxy-v2",
        );
    }
    if upstream.servers.len() > MAX_SERVERS {
        section.error("address", format_args!("the list has over {MAX_SERVERS} entries"));
    }
    if !intercepts && fail_closed != FailClosed::No {
        section.error("fail_closed", "this needs upstream.intercept");
    }
    if !intercepts && takes_local {
        section.error("intercept_local", "this needs upstream.intercept");
    }
    upstream
}

/// Reads `direct_queries`, which can be on only where `policy` would pass every such query unchanged.
pub(super) fn direct_queries(
    section: &mut SettingsTable<'_>,
    upstream: &Upstream,
    policy: &Policy,
) -> bool {
    let obstacle = match upstream.intercept() {
        Some(_) => policy.why_unsigned_queries_matter(),
        None => Some("upstream.intercept is off"),
    };
    let wanted = section.get("direct_queries", values::boolean);
    if let (Some(true), Some(obstacle)) = (wanted, obstacle) {
        section.error("direct_queries", format_args!("queries cannot go direct, as {obstacle}"));
    }
    let is_on = wanted != Some(false) && obstacle.is_none();
    if !is_on && upstream.intercept().is_some_and(|it| it.fail_closed == FailClosed::Signed) {
        let why = obstacle.unwrap_or("upstream.direct_queries is off");
        let effect = "none is answered while the proxy is down";
        section.warn("fail_closed", format_args!("no query goes direct, as {why}, so {effect}"));
    }
    is_on
}

/// An address on which the server takes plain DNS, on loopback if there is one.
fn listener_of(named: &NamedConf) -> Option<SocketAddr> {
    let plain = || named.listeners.iter().filter(|listener| listener.is_plain);
    let on = |address: IpAddr| {
        Some((address, plain().find(|listener| listener.covers(address))?.port).into())
    };
    let spelled_out = || plain().flat_map(|listener| listener.named_addresses()).find_map(on);
    on(Ipv4Addr::LOCALHOST.into()).or_else(|| on(Ipv6Addr::LOCALHOST.into())).or_else(spelled_out)
}
