//! Keeps the public keys of each issuer up to date. Start at [`IssuerKeys::get`].
//!
//! Every address comes from the settings or from the issuer's own discovery document, and none from a token. The
//! last keys stay in use for as long as the issuer is down.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::body::{Body, Bytes};
use axum::http::{Request, Uri, header};
use futures_util::future::join_all;
use prometheus::IntGaugeVec;
use serde::Deserialize;
use tokio::time::{Instant, sleep, sleep_until};

use crate::config::http::{self, HttpCredentials};
use crate::config::issuer::{Issuer, IssuerKeySource, RemoteKeys, fetchable_url};
use crate::key::jwt::{self, KeySet};
use crate::upstream::http_client::{HttpClient, HttpLimits};
use crate::util::sync::lock;
use crate::util::text;

/// How often keys are fetched unasked, which is also how long a key that its issuer has withdrawn still works.
const REFRESH_INTERVAL: Duration = Duration::from_secs(300);

/// How often the proxy looks for an issuer that is new, or that it could not reach.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);

/// Tokens with unknown keys can make the proxy ask an issuer only this often.
const MIN_INTERVAL: Duration = Duration::from_secs(1);

/// Two requests and [`MIN_INTERVAL`] fit into the time that a client's connection has.
const LIMITS: HttpLimits = HttpLimits { timeout: Duration::from_secs(3), max_reply: 1 << 20 };

/// The keys of the issuers that have no `jwks_file`, by the issuers' names.
pub struct IssuerKeys {
    fetchers: Mutex<foldhash::HashMap<String, Arc<KeyFetcher>>>,
    up: IntGaugeVec,
}

/// One issuer's keys.
struct KeyFetcher {
    iss: String,
    url: Uri,
    /// The last keys that were fetched or, while there have been none, why not.
    keys: Mutex<Result<Arc<KeySet>, Box<str>>>,
    /// The last fetch. This is locked during the next.
    last: tokio::sync::Mutex<Option<KeyFetch>>,
}

#[derive(Clone, Copy)]
struct KeyFetch {
    began: Instant,
    ended: Instant,
    has_failed: bool,
}

impl IssuerKeys {
    pub fn new(up: IntGaugeVec) -> Self {
        Self { fetchers: Mutex::default(), up }
    }

    /// The keys of `issuer` as they were last read.
    pub(super) fn get(&self, issuer: &Issuer) -> Result<Arc<KeySet>, jwt::Error> {
        match &issuer.keys {
            IssuerKeySource::File(keys) => Ok(keys.clone()),
            IssuerKeySource::Remote(remote) => {
                lock(&self.fetcher(issuer, remote).keys).clone().map_err(jwt::Error::NoKeys)
            }
        }
    }

    /// Fetches the keys of `issuer`, which may have a new one. All who wait meanwhile share the next fetch.
    pub(super) async fn refresh(&self, issuer: &Issuer) {
        let asked = Instant::now();
        // An issuer that has just let one request time out would do so again, and hold up all who wait.
        let has_just_failed = |last: KeyFetch| last.has_failed && last.ended > asked;
        self.fetch_unless(issuer, |last| last.began > asked || has_just_failed(last)).await;
    }

    /// Fetches each issuer's keys before any token needs them, and again from time to time.
    pub(super) async fn keep_fresh(self: Arc<Self>, credentials: Arc<ArcSwap<HttpCredentials>>) {
        loop {
            let issuers = credentials.load().issuers.clone();
            let is_gone =
                |name: &String, _: &mut _| issuers.iter().all(|issuer| issuer.name != *name);
            for (name, _) in lock(&self.fetchers).extract_if(is_gone) {
                let _ = self.up.remove_label_values(&[name]);
            }
            let is_fresh =
                |last: KeyFetch| !last.has_failed && last.began.elapsed() < REFRESH_INTERVAL;
            join_all(issuers.iter().map(|issuer| self.fetch_unless(issuer, is_fresh))).await;
            sleep(RETRY_INTERVAL).await;
        }
    }

    async fn fetch_unless(&self, issuer: &Issuer, is_recent_enough: impl Fn(KeyFetch) -> bool) {
        let IssuerKeySource::Remote(remote) = &issuer.keys else { return };
        let fetcher = self.fetcher(issuer, remote);
        let mut last = fetcher.last.lock().await;
        match *last {
            Some(last) if is_recent_enough(last) => return,
            Some(last) => sleep_until(last.began + MIN_INTERVAL).await,
            None => {}
        }
        let began = Instant::now();
        let result = fetch(remote, &issuer.url).await;
        // A set without a usable key is a fault too, but it does withdraw the keys before it.
        let fault = match &result {
            Ok(keys) => keys.check_usable().err(),
            Err(error) => Some(error.as_str()),
        };
        let had_failed = last.is_some_and(|last| last.has_failed);
        *last = Some(KeyFetch { began, ended: Instant::now(), has_failed: fault.is_some() });
        self.up.with_label_values(&[&issuer.name]).set(fault.is_none().into());
        match fault {
            Some(fault) if !had_failed => {
                tracing::warn!(issuer = %issuer.name, "cannot fetch the issuer's keys: {fault}")
            }
            None if had_failed => {
                tracing::info!(issuer = %issuer.name, "the issuer answers again")
            }
            _ => {}
        }
        let mut keys = lock(&fetcher.keys);
        if result.is_ok() || keys.is_err() {
            *keys = result.map(Arc::new).map_err(Into::into);
        }
    }

    /// Keys outlast a reload, unless the entry now means another issuer or another source.
    fn fetcher(&self, issuer: &Issuer, remote: &RemoteKeys) -> Arc<KeyFetcher> {
        let mut fetchers = lock(&self.fetchers);
        if let Some(known) =
            fetchers.get(&issuer.name).filter(|it| it.iss == issuer.url && it.url == remote.url)
        {
            return known.clone();
        }
        let fetcher = Arc::new(KeyFetcher {
            iss: issuer.url.clone(),
            url: remote.url.clone(),
            keys: Mutex::new(Err("it has not been asked yet".into())),
            last: Default::default(),
        });
        fetchers.insert(issuer.name.clone(), fetcher.clone());
        fetcher
    }
}

async fn fetch(remote: &RemoteKeys, iss: &str) -> Result<KeySet, String> {
    #[derive(Deserialize)]
    struct Discovery {
        issuer: String,
        jwks_uri: String,
    }

    let mut url = remote.url.clone();
    if remote.is_discovery {
        let document: Discovery = serde_json::from_slice(&get(&url, remote).await?)
            .map_err(|_| format!("{url}: expected JSON with issuer and jwks_uri"))?;
        // OpenID Connect Discovery 1.0, section 4.3.
        if document.issuer != iss {
            return Err(format!("{url}: the document is of another issuer than the entry's url"));
        }
        let keys_url =
            fetchable_url(&document.jwks_uri).map_err(|what| format!("{url}: jwks_uri: {what}"))?;
        if keys_url.scheme() != url.scheme() && keys_url.scheme_str() == Some("http") {
            return Err(format!("{url}: jwks_uri has no TLS"));
        }
        url = keys_url;
    }
    KeySet::parse(&get(&url, remote).await?).map_err(|what| format!("{url}: {what}"))
}

async fn get(url: &Uri, remote: &RemoteKeys) -> Result<Bytes, String> {
    let mut request = Request::get(url).header(header::USER_AGENT, "tsig-proxy");
    // A cluster names its keys by the API server's address. Only a private CA shows that to be the same party.
    let is_trusted = url.authority() == remote.url.authority() || remote.roots.is_some();
    if let Some(path) = remote.token_file.as_deref().filter(|_| is_trusted) {
        let text = text::read(path, text::SMALL_FILE)
            .map_err(|error| format!("{}: {error}", path.display()))?;
        let token = http::token(&text).map_err(|what| format!("{}: {what}", path.display()))?;
        request = request.header(header::AUTHORIZATION, [b"Bearer ", token.expose()].concat());
    }
    let request = request.body(Body::empty()).map_err(|error| error.to_string())?;
    match (HttpClient { roots: remote.roots.clone() }).send(request, LIMITS).await {
        Ok((status, body)) if status.is_success() => Ok(body),
        Ok((status, _)) => Err(format!("{url} answers {status}")),
        Err(error) => Err(format!("{url}: {error}")),
    }
}
