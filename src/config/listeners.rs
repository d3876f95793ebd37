//! Reads where the proxy takes DNS: `listen`, `[tls]` and `[proxy_protocol]`. Start at [`read`].

use std::net::SocketAddr;

use super::table::SettingsTable;
use super::tls::{self, TlsServer};
use super::values;
use crate::policy::Networks;
use crate::proxy::Rules;

/// An address on which the proxy takes DNS, and what comes before the DNS messages there.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Listener {
    pub address: SocketAddr,
    pub kind: ListenerKind,
}

/// The default kind takes plain DNS over UDP and TCP.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ListenerKind {
    /// Whether each datagram and connection begins with a PROXYv2 header.
    pub has_proxy_header: bool,
    /// Whether the listener takes only TLS, which comes after any header.
    pub is_tls: bool,
}

impl From<SocketAddr> for Listener {
    fn from(address: SocketAddr) -> Self {
        Self { address, kind: ListenerKind::default() }
    }
}

/// Returns all listeners and their certificate, and puts what the core needs of them into `rules`.
pub(super) fn read(
    root: &mut SettingsTable<'_>,
    plain: Vec<SocketAddr>,
    rules: &mut Rules,
) -> (Vec<Listener>, Option<TlsServer>) {
    let addresses = |section: &mut SettingsTable<'_>| {
        let addresses = section.list("listen", values::address).unwrap_or_default();
        if let Some(address) = addresses.iter().find(|it| it.port() != 0 && plain.contains(it)) {
            section.error("listen", format_args!("{address} takes plain DNS already, by listen"));
        }
        addresses
    };
    let mut section = root.section("tls");
    let listens = section.has("listen");
    let encrypted = addresses(&mut section);
    let tls = tls::server(&mut section, listens);
    rules.offers_tls = tls.is_some();
    if !listens && rules.policy.grants.iter().any(|grant| grant.require_tls) {
        section.warn("listen", "a grant has require_tls, but there is no listener for TLS");
    }

    let mut section = root.section("proxy_protocol");
    section.require_together("listen", "from");
    let proxied = addresses(&mut section);
    rules.balancers =
        section.non_empty_list("from", str::parse::<Networks>).into_iter().flatten().collect();
    if rules.balancers.is_any() {
        section.warn("from", "anyone who can reach the port may claim any address");
    }

    let mut listeners: Vec<_> = plain.into_iter().map(Listener::from).collect();
    for address in encrypted.iter().chain(proxied.iter().filter(|it| !encrypted.contains(it))) {
        let has_proxy_header = proxied.contains(address);
        let kind = ListenerKind { has_proxy_header, is_tls: encrypted.contains(address) };
        listeners.push(Listener { address: *address, kind });
    }
    (listeners, tls)
}
