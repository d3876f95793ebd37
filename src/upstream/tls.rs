//! Words for the TLS errors of a connection to a server. Start at [`server_error`].

use std::io;

use tokio_rustls::rustls::{self, AlertDescription, CertificateError, CommonState};

use crate::proxy::{DOT, UpstreamError};

/// What a server did wrong, if `error` comes from TLS.
pub fn server_error(error: &io::Error) -> Option<UpstreamError> {
    use CertificateError::*;
    use rustls::Error::{
        AlertReceived, InvalidCertificate, NoApplicationProtocol, PeerIncompatible,
    };

    Some(UpstreamError::Tls(match rustls_error(error)? {
        InvalidCertificate(NotValidForName | NotValidForNameContext { .. }) => {
            "its certificate is for another name"
        }
        InvalidCertificate(UnknownIssuer | BadSignature) => {
            "its certificate is not from a trusted CA"
        }
        InvalidCertificate(Expired | ExpiredContext { .. }) => "its certificate has expired",
        InvalidCertificate(Other(_)) => {
            "its certificate cannot be used; it may be a CA's own, or not X.509 version 3"
        }
        InvalidCertificate(_) => "its certificate is not valid for a server, or not yet",
        NoApplicationProtocol | AlertReceived(AlertDescription::NoApplicationProtocol) => {
            "it does not agree to the ALPN token dot"
        }
        PeerIncompatible(_) | AlertReceived(AlertDescription::ProtocolVersion) => {
            "it does not offer TLS 1.3"
        }
        AlertReceived(alert) if is_about_certificate(*alert) => {
            "it demands a certificate that it trusts; see cert_file"
        }
        AlertReceived(_) => "it has ended the session with an alert",
        _ => "what it sends is not TLS",
    }))
}

/// Checks that a server has chosen DNS over TLS (RFC 9103 section 7.1).
pub fn check_protocol(session: &CommonState) -> io::Result<()> {
    if session.alpn_protocol() != Some(DOT) {
        return Err(invalid(rustls::Error::NoApplicationProtocol));
    }
    Ok(())
}

pub fn invalid(error: rustls::Error) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, error)
}

pub fn rustls_error(error: &io::Error) -> Option<&rustls::Error> {
    error.get_ref()?.downcast_ref()
}

/// Whether the sender of `alert` has rejected the other side's certificate.
pub fn is_about_certificate(alert: AlertDescription) -> bool {
    use AlertDescription::*;

    matches!(
        alert,
        BadCertificate
            | CertificateExpired
            | CertificateRequired
            | CertificateRevoked
            | CertificateUnknown
            | UnknownCA
            | UnsupportedCertificate
    )
}
