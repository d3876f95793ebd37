//! Reads `[http]`: the side port, and who may use it.

use std::net::SocketAddr;
use std::sync::Arc;

use tokio_rustls::rustls::ServerConfig;

use super::table::SettingsTable;
pub use super::tls::certificates;
use super::{localhost, tls, values};
use crate::key::Secret;

/// The side port's token and TLS configuration, which a reload replaces.
#[derive(Default)]
pub struct HttpCredentials {
    pub token: Option<Secret>,
    pub tls: Option<Arc<ServerConfig>>,
}

pub(super) fn listen(section: &mut SettingsTable<'_>) -> SocketAddr {
    section.get("listen", values::address).unwrap_or(localhost(9530))
}

pub(super) fn credentials(mut section: SettingsTable<'_>) -> HttpCredentials {
    let token = section.file("token_file", token);
    if token.as_ref().is_some_and(|token| token.expose().len() < Secret::MIN_LEN) {
        section.warn("token_file", "the token is short enough to guess; use 32 random characters");
    }
    HttpCredentials { token, tls: tls(&mut section) }
}

/// Parses the text of a token file.
pub fn token(text: &str) -> Result<Secret, &'static str> {
    match text.trim().as_bytes() {
        [] => Err("the token is empty"),
        token if token.iter().all(|&octet| octet == b' ' || octet.is_ascii_graphic()) => {
            Ok(Secret::new(token))
        }
        _ => Err("the token must be one line of printable ASCII"),
    }
}

fn tls(section: &mut SettingsTable<'_>) -> Option<Arc<ServerConfig>> {
    const PAIR: tls::PairSettings = ["tls_cert_file", "tls_key_file"];
    let pair = tls::pair(section, PAIR)?;
    tls::server_config(section, PAIR, pair, None).map(Arc::new)
}
