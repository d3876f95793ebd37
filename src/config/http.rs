//! Reads `[http]`: the side port, and who may use it.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::crypto::aws_lc_rs;

use super::table::SettingsTable;
use super::{localhost, values};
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

/// Parses one or more certificates in PEM.
pub fn certificates(text: &str) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or("expected certificates in PEM")
}

fn tls(section: &mut SettingsTable<'_>) -> Option<Arc<ServerConfig>> {
    if section.has("tls_cert_file") || section.has("tls_key_file") {
        section.require_present("tls_cert_file");
        section.require_present("tls_key_file");
    }
    let chain = section.file("tls_cert_file", certificates);
    let key = section.file("tls_key_file", |text| {
        PrivateKeyDer::from_pem_slice(text.as_bytes())
            .map_err(|_| "expected a private key in PEM, without a password")
    });
    let (chain, key) = (chain?, key?);
    let builder = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions();
    let config =
        builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    config
        .map_err(|error| {
            section.error("tls_key_file", format_args!("it does not fit the certificate: {error}"))
        })
        .ok()
        .map(Arc::new)
}
