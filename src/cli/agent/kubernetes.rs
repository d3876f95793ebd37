//! Writes a key into a Secret, through the API of the cluster that the agent runs in. Start at
//! [`KubernetesSecret::write`].

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;
use std::{env, fmt};

use axum::body::Bytes;
use axum::http::{Method, Request, StatusCode, header};
use data_encoding::BASE64;
use serde_json::{Value, json};

use crate::cli::{Result, api};
use crate::egress::token_exchange::BearerClient;
use crate::key::Key;
use crate::upstream::http_client::HttpLimits;

/// Where the kubelet mounts a pod's credentials for the API.
pub(super) const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount";

/// The reply is the whole Secret, which holds at most 1 MiB before its encoding.
const MAX_REPLY: usize = 4 << 20;

/// The value of `--secret`.
#[derive(Clone)]
pub(super) struct SecretName {
    /// Without a namespace, the Secret is in the pod's own.
    namespace: Option<String>,
    name: String,
}

impl FromStr for SecretName {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        Ok(match text.split_once('/') {
            Some((namespace, name)) => {
                Self { namespace: Some(object_name(namespace)?), name: object_name(name)? }
            }
            None => Self { namespace: None, name: object_name(text)? },
        })
    }
}

/// Checks the name of an object, which then needs no escapes in a URL.
fn object_name(text: &str) -> std::result::Result<String, &'static str> {
    let is_letter_or_digit = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit();
    let is_valid = text.len() <= 253
        && text.starts_with(is_letter_or_digit)
        && text.ends_with(is_letter_or_digit)
        && text.chars().all(|c| is_letter_or_digit(c) || c == '-' || c == '.');
    if !is_valid {
        return Err("expected a name of lower-case letters and digits, with - or . between them");
    }
    Ok(text.into())
}

/// A Secret, which need not exist yet, and the means to reach it.
pub(super) struct KubernetesSecret {
    /// The host and port of the API.
    api: String,
    namespace: String,
    name: String,
    service_account: PathBuf,
    timeout: Duration,
}

impl KubernetesSecret {
    /// Finds the API as any program in a pod does: by two variables, and the files in `service_account`.
    pub(super) fn locate(
        SecretName { namespace, name }: SecretName,
        service_account: &Path,
        timeout: Duration,
    ) -> Result<Self> {
        let variable = |name| {
            env::var(name)
                .map_err(|_| format!("--secret works only in a pod, and {name} is not set"))
        };
        let host = variable("KUBERNETES_SERVICE_HOST")?;
        let port = variable("KUBERNETES_SERVICE_PORT")?;
        let port = port.parse().map_err(|_| "KUBERNETES_SERVICE_PORT is not a port")?;
        let api = match host.parse::<IpAddr>() {
            Ok(address) => SocketAddr::new(address, port).to_string(),
            Err(_) => format!("{host}:{port}"),
        };
        let namespace = match namespace {
            Some(namespace) => namespace,
            None => api::read(&service_account.join("namespace"), |text| object_name(text.trim()))?,
        };
        let secret =
            Self { api, namespace, name, service_account: service_account.into(), timeout };
        secret.client()?;
        Ok(secret)
    }

    /// Sets the key's three entries, and makes the Secret if there is none. A merge patch (RFC 7386) leaves the
    /// other entries alone, whoever changes them meanwhile, and takes no right to read the Secret.
    pub(super) async fn write(&self, key: &Key) -> Result {
        let client = self.client()?;
        let secret = key.material.to_base64();
        let encoded_secret = BASE64.encode(secret.as_bytes());
        let data = json!({
            "name": BASE64.encode(key.name.to_string().as_bytes()),
            "algorithm": BASE64.encode(key.material.to_string().as_bytes()),
            "secret": encoded_secret,
        });
        let mut reply = self.call(&client, Method::PATCH, json!({"data": data})).await?;
        if reply.0 == StatusCode::NOT_FOUND {
            let metadata = json!({"name": self.name});
            let object =
                json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "data": data});
            reply = self.call(&client, Method::POST, object).await?;
        }
        let (status, body) = reply;
        if status.is_success() {
            return Ok(());
        }
        let why = refusal(status, &body).replace(&*secret, "[secret]");
        let why = client.quote(&why.replace(&encoded_secret, "[secret]"));
        Err(format!("cannot write {self}: the API answers {status}{why}").into())
    }

    /// The kubelet rotates the token, so it is read for each write.
    fn client(&self) -> Result<BearerClient> {
        let [token, ca] = ["token", "ca.crt"].map(|name| self.service_account.join(name));
        Ok(BearerClient::read(&token, Some(&ca))?)
    }

    /// Patches the Secret, or with POST makes it.
    async fn call(
        &self,
        client: &BearerClient,
        method: Method,
        body: Value,
    ) -> Result<(StatusCode, Bytes)> {
        let Self { api, namespace, name, timeout, .. } = self;
        let secrets = format!("https://{api}/api/v1/namespaces/{namespace}/secrets");
        let (url, content_type) = match method {
            Method::PATCH => (format!("{secrets}/{name}"), "application/merge-patch+json"),
            _ => (secrets, "application/json"),
        };
        let request = Request::builder()
            .method(method)
            .uri(url + "?fieldManager=tsig-proxy-agent")
            .header(header::AUTHORIZATION, client.authorization())
            .header(header::ACCEPT, "application/json")
            .header(header::CONTENT_TYPE, content_type)
            .body(body.to_string().into())?;
        let limits = HttpLimits { timeout: *timeout, max_reply: MAX_REPLY };
        let reply = client.http.send(request, limits).await;
        Ok(reply.map_err(|error| format!("cannot write {self}: the API at {api}: {error}"))?)
    }
}

impl fmt::Display for KubernetesSecret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Secret {}/{}", self.namespace, self.name)
    }
}

/// Words to follow `status`. The API's message about an invalid object can quote the Secret's other entries, so only
/// those about rights and missing objects are passed on.
fn refusal(status: StatusCode, body: &[u8]) -> String {
    let reply: Value = serde_json::from_slice(body).unwrap_or_default();
    match (status, reply["message"].as_str()) {
        (StatusCode::FORBIDDEN | StatusCode::NOT_FOUND, Some(message)) => format!(": {message}"),
        (StatusCode::UNAUTHORIZED, _) => ": it does not accept the ServiceAccount's token".into(),
        (StatusCode::UNPROCESSABLE_ENTITY, _) => ": the Secret may be immutable".into(),
        _ => String::new(),
    }
}
