//! One HTTP request on a connection of its own, as `dns_client` sends one DNS message. Start at
//! [`HttpClient::send`].

use std::sync::Arc;
use std::time::Duration;

use axum::body::{self, Body, Bytes};
use axum::http::{HeaderValue, Request, Response, StatusCode, Uri, header};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use rustls_pki_types::{CertificateDer, ServerName};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::crypto::aws_lc_rs;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use crate::util::Fallible;

/// A client that follows no redirect and uses no proxy, so a request goes only where its URL says.
#[derive(Clone, Default)]
pub struct HttpClient {
    /// The certificates to trust. Without any, the system's are read for each request.
    pub roots: Option<Vec<CertificateDer<'static>>>,
}

/// The bounds of one request and its reply.
#[derive(Clone, Copy)]
pub struct HttpLimits {
    pub timeout: Duration,
    pub max_reply: usize,
}

impl HttpClient {
    /// Sends `request`, whose URL is absolute, and returns the reply's status and body.
    pub async fn send(
        &self,
        request: Request<Body>,
        limits: HttpLimits,
    ) -> Result<(StatusCode, Bytes), String> {
        let exchange = async {
            let (head, body) = self.connect_and_send(request).await?.into_parts();
            Fallible::Ok((head.status, body::to_bytes(Body::new(body), limits.max_reply).await?))
        };
        match tokio::time::timeout(limits.timeout, exchange).await {
            Ok(result) => result.map_err(|error| error.to_string()),
            Err(_) => Err("no answer in time".into()),
        }
    }

    async fn connect_and_send(&self, mut request: Request<Body>) -> Fallible<Response<Incoming>> {
        let url = request.uri().clone();
        let (is_tls, authority) = match (url.scheme_str(), url.authority()) {
            (Some(scheme @ ("http" | "https")), Some(authority)) => (scheme == "https", authority),
            _ => return Err("expected a URL that begins with http:// or https://".into()),
        };
        request.headers_mut().insert(header::HOST, HeaderValue::from_str(authority.as_str())?);
        *request.uri_mut() = url.path_and_query().cloned().map_or_else(Uri::default, Uri::from);
        let host = host(&url);
        let socket =
            TcpStream::connect((host, url.port_u16().unwrap_or(if is_tls { 443 } else { 80 })))
                .await?;
        if !is_tls {
            return send_on(socket, request).await;
        }
        send_on(
            self.connector()?.connect(ServerName::try_from(host.to_owned())?, socket).await?,
            request,
        )
        .await
    }

    fn connector(&self) -> Fallible<TlsConnector> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(
            self.roots.clone().unwrap_or_else(|| rustls_native_certs::load_native_certs().certs),
        );
        let builder = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
            .with_safe_default_protocol_versions()?;
        Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into())
    }
}

/// The URL's host, without the brackets of an IPv6 address.
fn host(url: &Uri) -> &str {
    url.host().unwrap_or_default().trim_matches(['[', ']'])
}

async fn send_on(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Body>,
) -> Fallible<Response<Incoming>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(socket)).await?;
    tokio::spawn(connection);
    Ok(sender.send_request(request).await?)
}
