//! Parsers for single values, with errors that say what is expected.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use strum::VariantNames;

const DNS_PORT: u16 = 53;

pub fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse()
        .map_err(|_| "expected an IP address and port, such as 127.0.0.1:5300 or [::1]:5300")
}

/// Like [`address`], where the port may be left out.
pub fn server(text: &str) -> Result<SocketAddr, &'static str> {
    let address = text
        .parse::<IpAddr>()
        .map(|ip| SocketAddr::new(ip, DNS_PORT))
        .or_else(|_| address(text))?;
    match address.port() == 0 || address.ip().is_unspecified() {
        true => Err("expected the address of one server, with no wildcard and no port 0"),
        false => Ok(address),
    }
}

/// The principal of a DNS server that is given by name (RFC 3645 section 3.1.1).
pub fn service_of(text: &str) -> Option<String> {
    let host = text.split(':').next().filter(|_| server(text).is_err())?;
    Some(format!("DNS/{}", host.trim_end_matches('.').to_ascii_lowercase()))
}

pub fn boolean(text: &str) -> Result<bool, &'static str> {
    match &*text.to_ascii_lowercase() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err("expected true or false"),
    }
}

pub fn number(range: RangeInclusive<usize>) -> impl Fn(&str) -> Result<usize, String> {
    move |text| {
        let number = text.parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            format!("expected a whole number from {} to {}", range.start(), range.end())
        })
    }
}

/// A duration with its unit, between `min` and `max`, which are written the same way.
pub fn duration(min: &'static str, max: &'static str) -> impl Fn(&str) -> Result<Duration, String> {
    move |text| match [min, text, max].map(humantime::parse_duration) {
        [Ok(min), Ok(value), Ok(max)] if (min..=max).contains(&value) => Ok(value),
        _ => Err(format!("expected a duration from {min} to {max}, with its unit")),
    }
}

pub fn one_of<T: FromStr + VariantNames>(text: &str) -> Result<T, String> {
    text.parse().map_err(|_| format!("expected one of {}", T::VARIANTS.join(", ")))
}
