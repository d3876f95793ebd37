//! The settings with which a workload's token is exchanged for keys at another proxy.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use hyper::Uri;

use crate::wire::Name;

/// Where a token buys a key, and what key to ask for. The files are read for each exchange, as both are rotated.
#[derive(Clone, PartialEq)]
pub struct TokenSource {
    pub url: SidePortUrl,
    pub token_file: PathBuf,
    /// The certificates to trust. Without a file, they are the system's.
    pub ca_file: Option<PathBuf>,
    pub lifetime: Duration,
    /// The name that every key is to have. Without one, the server picks a new name each time.
    pub name: Option<Name>,
}

/// The URL under which another proxy's routes lie.
#[derive(Clone, PartialEq)]
pub struct SidePortUrl(Uri);

impl SidePortUrl {
    pub fn is_https(&self) -> bool {
        self.0.scheme_str() == Some("https")
    }

    /// Whether a request would leave this host unencrypted. Of host names, only `localhost` is sure to stay on it.
    pub fn leaves_host_in_clear(&self) -> bool {
        let host = self.0.host().unwrap_or_default().trim_matches(['[', ']']);
        let is_local = host.eq_ignore_ascii_case("localhost")
            || host.parse().is_ok_and(|address: IpAddr| address.to_canonical().is_loopback());
        !self.is_https() && !is_local
    }
}

impl FromStr for SidePortUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const EXPECTED: &str = "expected a URL such as https://dns.example.com:9530";
        let url: Uri = text.parse().map_err(|_| EXPECTED)?;
        let (Some("http" | "https"), Some(authority)) = (url.scheme_str(), url.authority()) else {
            return Err(EXPECTED);
        };
        if text.contains(['@', '?', '#']) {
            return Err("the URL can have no user, query or fragment");
        }
        let has_bad_port = authority.port_u16().is_none() && authority.as_str() != authority.host();
        if authority.host().is_empty() || has_bad_port {
            return Err(EXPECTED);
        }
        if url.path().trim_end_matches('/').ends_with("/v1/exchange") {
            return Err("leave /v1/exchange out of the URL");
        }
        Ok(Self(url))
    }
}

/// Prints the URL without a final slash, so that a route can follow.
impl fmt::Display for SidePortUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.to_string().trim_end_matches('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_https_and_loopback_keep_a_token_off_the_network() {
        for (url, is_exposed) in [
            ("https://dns.example", false),
            ("http://127.0.0.2:9530/", false),
            ("http://[::1]:9530", false),
            ("http://LocalHost", false),
            ("http://192.0.2.1:9530", true),
            ("http://localhost.example", true),
            ("http://127.0.0.1.example", true),
        ] {
            assert_eq!(
                url.parse::<SidePortUrl>().unwrap().leaves_host_in_clear(),
                is_exposed,
                "{url}"
            );
        }
    }

    #[test]
    fn a_url_that_could_mislead_is_refused() {
        for url in
            ["dns:9530", "ftp://dns", "http://localhost@dns", "http://dns:99999", "https://dns/?a"]
        {
            assert!(url.parse::<SidePortUrl>().is_err(), "{url}");
        }
    }
}
