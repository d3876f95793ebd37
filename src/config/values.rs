//! Parsers for single values, with errors that say what is expected.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::proxy::{HostPort, RemoteServer};
pub use crate::util::text::one_of;
use crate::wire::Name;

const DNS_PORT: u16 = 53;
const TLS_PORT: u16 = 853;

pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse()
        .map_err(|_| "expected an IP address and port, such as 127.0.0.1:5300 or [::1]:5300")
}

/// Parses the address of one server. The port is 53 if it is left out.
pub fn server(text: &str) -> Result<SocketAddr, &'static str> {
    let address = match text.parse() {
        Ok(ip) => SocketAddr::new(ip, DNS_PORT),
        Err(_) => address(text)?,
    };
    if address.port() == 0 || address.ip().is_unspecified() {
        Err("expected the address of one server, with no wildcard and no port 0")
    } else {
        Ok(address)
    }
}

/// Puts the port of DNS over TLS after a server that is given without a port.
pub fn with_tls_port(text: &str) -> String {
    match text.parse() {
        Ok(address) => SocketAddr::new(address, TLS_PORT).to_string(),
        Err(_) if text.contains(':') => text.into(),
        Err(_) => format!("{text}:{TLS_PORT}"),
    }
}

/// Parses a server that is given by address or by name.
pub fn remote(text: &str) -> Result<RemoteServer, &'static str> {
    if text.parse::<IpAddr>().is_ok() || address(text).is_ok() {
        return server(text).map(RemoteServer::Address);
    }
    let (name, port) = host(text)?;
    Ok(RemoteServer::Host(HostPort { name, is_absolute: false, port }))
}

/// Like [`remote`], but a mistyped address is not taken for a host name.
pub fn upstream(text: &str) -> Result<RemoteServer, &'static str> {
    const EXPECTED: &str = "expected an IP address or a host name, with an optional port, such as \
        127.0.0.1:5353, [::1]:5353 or bind:53";
    if text.parse::<IpAddr>().is_ok() || address(text).is_ok() {
        return remote(text);
    }
    let (name, port) = host(text).map_err(|_| EXPECTED)?;
    let is_plain = |octet: &u8| octet.is_ascii_alphanumeric() || b"-_".contains(octet);
    let ends_in_number = name.labels().last().is_none_or(|top| top.iter().all(u8::is_ascii_digit));
    if ends_in_number || !name.labels().flatten().all(is_plain) {
        return Err(EXPECTED);
    }
    let is_absolute = text.split(':').next().is_some_and(|name| name.ends_with('.'));
    Ok(RemoteServer::Host(HostPort { name, is_absolute, port }))
}

/// Parses a local address to send from.
pub fn source(text: &str) -> Result<IpAddr, &'static str> {
    let address = text.parse().map(|address: IpAddr| address.to_canonical()).ok();
    address
        .filter(|address| !address.is_unspecified() && !address.is_multicast())
        .ok_or("expected an IP address of this host, without a port")
}

/// Parses `host` or `host:port` as a host whose key exchangers are to be asked.
pub fn kx_host(text: &str) -> Result<RemoteServer, &'static str> {
    host(text).map(|(host, port)| RemoteServer::Kx(host, port))
}

fn host(text: &str) -> Result<(Name, u16), &'static str> {
    let (host, port) =
        text.split_once(':').map_or((text, Ok(DNS_PORT)), |(host, port)| (host, port.parse()));
    let port = port.ok().filter(|&port| port != 0).ok_or("expected a host, or host:port")?;
    Ok((host.parse()?, port))
}

pub fn boolean(text: &str) -> Result<bool, &'static str> {
    match &*text.to_ascii_lowercase() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err("expected true or false"),
    }
}

pub fn number(range: RangeInclusive<usize>) -> impl Fn(&str) -> Result<usize, String> {
    move |text| match text.parse() {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => Err(format!("expected a whole number from {} to {}", range.start(), range.end())),
    }
}

/// Returns a parser for a duration with its unit, between `min` and `max`, which are written the
/// same way.
pub fn duration(min: &str, max: &str) -> impl Fn(&str) -> Result<Duration, String> + Clone {
    move |text| match [min, text, max].map(humantime::parse_duration) {
        [Ok(min), Ok(value), Ok(max)] if (min..=max).contains(&value) => Ok(value),
        _ => Err(format!("expected a duration from {min} to {max}, with its unit")),
    }
}

/// Parses the name of a token or an issuer.
pub(super) fn plain_name(text: &str) -> Result<String, &'static str> {
    let is_plain = |octet: u8| octet.is_ascii_alphanumeric() || b"-_.".contains(&octet);
    if !text.bytes().all(is_plain) || !(1..=64).contains(&text.len()) {
        return Err("expected 1 to 64 letters, digits, dots, hyphens and underscores");
    }
    Ok(text.into())
}
