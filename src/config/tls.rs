//! Reads certificates and keys into TLS configurations. Start at [`server`] and [`client`].

use std::sync::Arc;

use rustls_pki_types::pem::PemObject;
use rustls_pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::crypto::{CryptoProvider, aws_lc_rs};
use tokio_rustls::rustls::server::danger::ClientCertVerifier;
use tokio_rustls::rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use tokio_rustls::rustls::{ClientConfig, Error, RootCertStore, ServerConfig, version};
use x509_cert::Certificate;
use x509_cert::der::Decode;

use super::table::SettingsTable;
use crate::proxy::{DOT, TlsClient};
use crate::util::digest;
use crate::util::time::Timestamp;

type Chain = Vec<CertificateDer<'static>>;

/// The settings that name a certificate chain and its private key.
pub(super) type PairSettings = [&'static str; 2];

const PAIR: PairSettings = ["cert_file", "key_file"];

/// The certificate and the options of `[tls]`.
#[derive(Clone, Debug)]
pub struct TlsServer {
    pub config: Arc<ServerConfig>,
    /// When the first certificate of the chain expires.
    pub expiration: Timestamp,
}

/// Reads the certificate and the options of `[tls]`. `listens` is whether it has a listener.
pub(super) fn server(section: &mut SettingsTable<'_>, listens: bool) -> Option<TlsServer> {
    if listens {
        section.require_present("cert_file");
    } else if section.has("cert_file") || section.has("client_ca_file") {
        section.error("listen", "this setting is required");
    }
    let verifier = section.file("client_ca_file", |text| {
        let roots = roots(certificates(text)?)?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider());
        verifier.build().map_err(|_| "none of these certificates can be used")
    });
    let (chain, key) = pair(section, PAIR)?;
    let Ok(certificate) = Certificate::from_der(&chain[0]) else {
        section.error("cert_file", "the certificate cannot be read");
        return None;
    };
    let not_after = certificate.tbs_certificate().validity().not_after;
    let expiration = Timestamp(not_after.to_unix_duration().as_secs());
    if expiration < Timestamp::now() {
        section.warn("cert_file", format_args!("the certificate expired at {expiration}"));
    }
    let asks_for_certificate = verifier.is_some();
    let mut config = server_config(section, PAIR, (chain, key), verifier)?;
    // A resumed session shows no certificate, so a client could go on after its own has expired.
    if asks_for_certificate {
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
    }
    config.alpn_protocols = vec![DOT.into()];
    Some(TlsServer { config: config.into(), expiration })
}

/// Reads the TLS settings of an egress entry that has `tls = true`.
pub(super) fn client(section: &mut SettingsTable<'_>) -> Option<TlsClient> {
    let server_name = section.get("server_name", |text| {
        ServerName::try_from(text.to_owned()).map_err(|_| "expected a host name or an IP address")
    });
    let of_system =
        (!section.has("ca_file")).then(|| rustls_native_certs::load_native_certs().certs);
    let trusted = section.file("ca_file", certificates).or(of_system);
    let own = pair(section, PAIR);
    let all = trusted.iter().flatten().chain(own.iter().flat_map(|(chain, _)| chain));
    let fingerprint = digest::of(&all.map(AsRef::as_ref).collect::<Vec<_>>());
    let roots = roots(trusted?).map_err(|what| section.error("ca_file", what)).ok()?;
    // RFC 9103 section 7.2 allows no earlier version for transfers.
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&version::TLS13])
        .map(|builder| builder.with_root_certificates(roots));
    let config = builder.and_then(|builder| match own {
        Some((chain, key)) => builder.with_client_auth_cert(chain, key),
        None => Ok(builder.with_no_client_auth()),
    });
    let mut config = config.map_err(|error| report_pair(section, PAIR, error)).ok()?;
    config.alpn_protocols = vec![DOT.into()];
    Some(TlsClient { config: config.into(), server_name, fingerprint })
}

/// Reports why rustls refuses a certificate and its key, under the setting of the faulty one.
fn report_pair(section: &SettingsTable<'_>, [cert_file, key_file]: PairSettings, error: Error) {
    if let Error::InvalidCertificate(_) = error {
        section.error(cert_file, format!("it cannot be used; it must be X.509 version 3: {error}"));
    } else {
        section.error(key_file, format!("it does not fit the certificate: {error}"));
    }
}

/// Reads a certificate chain and its key, which must be given together.
pub(super) fn pair(
    section: &mut SettingsTable<'_>,
    [cert_file, key_file]: PairSettings,
) -> Option<(Chain, PrivateKeyDer<'static>)> {
    section.require_together(cert_file, key_file);
    let chain = section.file(cert_file, certificates);
    let key = section.file(key_file, |text| {
        PrivateKeyDer::from_pem_slice(text.as_bytes())
            .map_err(|_| "expected a private key in PEM, without a password")
    });
    chain.zip(key)
}

/// Makes the configuration of a server. Without a `verifier`, it asks for no client's certificate.
pub(super) fn server_config(
    section: &SettingsTable<'_>,
    settings: PairSettings,
    (chain, key): (Chain, PrivateKeyDer<'static>),
    verifier: Option<Arc<dyn ClientCertVerifier>>,
) -> Option<ServerConfig> {
    let verifier = verifier.unwrap_or_else(WebPkiClientVerifier::no_client_auth);
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|it| it.with_client_cert_verifier(verifier).with_single_cert(chain, key))
        .map_err(|error| report_pair(section, settings, error))
        .ok()
}

/// Parses one or more certificates in PEM.
pub fn certificates(text: &str) -> Result<Chain, &'static str> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or("expected certificates in PEM")
}

fn roots(certificates: Chain) -> Result<RootCertStore, &'static str> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    (!roots.is_empty()).then_some(roots).ok_or("there is no certificate to trust")
}

fn provider() -> Arc<CryptoProvider> {
    aws_lc_rs::default_provider().into()
}
