//! The route at which a workload's token buys a short-lived key. Start at [`exchange`].

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::{Extension, Json};
use serde::Deserialize;
use utoipa::ToSchema;
use zeroize::Zeroizing;

use super::input::{self, DurationInput};
use super::keys::KeyWithSecret;
use super::problem::{PROBLEM, Problem};
use super::{Admin, auth};
use crate::config::issuer::Issuer;
use crate::key::jwt::{self, UnverifiedToken, VerifiedToken};
use crate::key::table::{Conflict, KeyEntry, TableChange};
use crate::key::tsig::RequestError;
use crate::policy::Identity;
use crate::proxy::{Cause, Failure, Peer, TokenRequest, Transport};
use crate::tkey;
use crate::usage::{KeyUse, UseKind};
use crate::util::time::Timestamp;
use crate::wire::Name;

/// How often to try again when another request has just changed the key of the same name.
const ATTEMPTS: usize = 8;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ExchangeRequest {
    /// The key never outlasts the token, `tkey.max_lifetime` or a grant's `max_lifetime`, which is also the default.
    expires_in: Option<DurationInput>,
    /// The default is a random one. A subject that asks for its key's name again gets a new secret, and the old
    /// one works until it would have expired.
    name: Option<String>,
}

impl ExchangeRequest {
    pub(super) fn parse(self) -> Result<(Option<Name>, Option<Duration>), Problem> {
        let name = self.name.map(|name| input::key_name(&name)).transpose()?;
        Ok((
            name,
            self.expires_in.map(|span| span.parse("expires_in", "1s", "20000d")).transpose()?,
        ))
    }
}

/// Exchange a workload's token, as the bearer, for a key that has the token's subject as its identity.
#[utoipa::path(post, path = "/v1/exchange", security(("workload" = [])), request_body = Option<ExchangeRequest>, responses(
    (status = CREATED, description = "The key, with its secret", body = KeyWithSecret),
    (status = "4XX", description = "A bad token or field; 403 without a grant; 409 if the name is taken; 429 over a rate", body = Problem, content_type = PROBLEM),
    (status = "5XX", description = "The issuer's keys are not known, the store is down, or the table is full", body = Problem, content_type = PROBLEM),
))]
pub(super) async fn exchange(
    State(admin): State<Arc<Admin>>,
    Extension(client): Extension<SocketAddr>,
    headers: HeaderMap,
    body: Body,
) -> Result<(StatusCode, Json<KeyWithSecret>), Problem> {
    let request = input::json::<ExchangeRequest>(body).await;
    let peer = Peer::plain(client, Transport::Tcp);
    let refuse = |subject, failure| {
        admin.metrics.record_exchange(peer, subject, Err(&failure));
        problem(&failure)
    };
    let bearer = Zeroizing::new(auth::bearer(&headers).unwrap_or_default().to_vec());
    let (issuer, token) =
        verify(&admin, peer, bearer.into()).await.map_err(|it| refuse(None, it))?;
    let identity = Identity::subject(&issuer.name, &token.subject);
    let (name, lifetime) = request.and_then(ExchangeRequest::parse).map_err(|problem| {
        let failure = Failure::ExchangeBody;
        admin.metrics.record_exchange(peer, Some(identity.clone()), Err(&failure));
        problem.caused_by(failure.cause())
    })?;
    let request = TokenRequest {
        identity,
        root: issuer.root(),
        token_expiration: token.expiration,
        name,
        lifetime,
        peer,
    };

    let result = make_key(&admin, &request).await;
    let key_use = KeyUse::counted(UseKind::Exchange, Timestamp::now());
    let key_use = KeyUse { client: Some(client.ip()), is_refused: result.is_err(), ..key_use };
    // Anyone can get a token from a public CI system, so only a subject that has a grant gets a record.
    if !matches!(result, Err(Failure::SubjectNotGranted)) {
        admin.proxy.usage.add(&request.identity, &key_use);
    }
    let entry = result.map_err(|failure| refuse(Some(request.identity), failure))?;
    admin.metrics.record_exchange(peer, None, Ok(&entry));
    Ok((StatusCode::CREATED, KeyWithSecret::of(&entry, &admin, &admin.proxy.rules())))
}

async fn verify(
    admin: &Admin,
    peer: Peer,
    bearer: Arc<Zeroizing<Vec<u8>>>,
) -> Result<(Arc<Issuer>, VerifiedToken), Failure> {
    let credentials = admin.credentials.load_full();
    let claimed = UnverifiedToken::read(&bearer)?;
    // Two clusters often have one `iss`, and their audiences then tell them apart.
    let issuers = credentials.issuers.iter().filter(|issuer| issuer.url == claimed.issuer());
    let issuer = issuers.min_by_key(|issuer| !claimed.is_for(&issuer.audience));
    let issuer = issuer.ok_or(jwt::Error::UnknownIssuer)?;
    admin.proxy.admit_workload_token(peer, Timestamp::now())?;
    let check = async || {
        let keys = admin.issuer_keys.get(issuer)?;
        let (bearer, issuer) = (bearer.clone(), issuer.clone());
        let check = move || {
            UnverifiedToken::read(&bearer)?.verify(&keys, &issuer.audience, Timestamp::now())
        };
        admin.queue.compute(check).await
    };
    let mut result = check().await;
    // The issuer may have a new key, under a new ID or under none.
    if let Err(jwt::Error::NoKeys(_) | jwt::Error::UnknownKey | jwt::Error::WrongSignature) = result
    {
        admin.issuer_keys.refresh(issuer).await;
        result = check().await;
    }
    Ok((issuer.clone(), result?))
}

async fn make_key(admin: &Admin, request: &TokenRequest) -> Result<Arc<KeyEntry>, Failure> {
    for _ in 0..ATTEMPTS {
        let (entry, change) = admin.proxy.key_for_token(request, Timestamp::now())?;
        let makes_room = matches!(change, TableChange::Remove(..));
        match admin
            .store
            .commit(change)
            .await
            .map_err(|error| Failure::Store(error.to_string().into()))?
        {
            Ok(()) if makes_room => {}
            Ok(()) => return Ok(entry),
            Err(Conflict::Full) => return Err(tkey::Error::Full.into()),
            Err(Conflict::Revoked) => return Err(Failure::Signature(RequestError::Revoked)),
            // The table has caught up with the store now, so the next attempt knows whose the name is.
            Err(Conflict::Taken(_) | Conflict::Missing) => {}
        }
    }
    Err(Failure::Overloaded("other requests keep changing the key of this name"))
}

fn problem(failure: &Failure) -> Problem {
    let cause = failure.cause();
    let status = match cause {
        Cause::NoGrant | Cause::RevokedKey => StatusCode::FORBIDDEN,
        Cause::TkeyName => StatusCode::CONFLICT,
        Cause::RateLimited => StatusCode::TOO_MANY_REQUESTS,
        Cause::TableFull => StatusCode::INSUFFICIENT_STORAGE,
        Cause::IssuerUnreachable | Cause::Store | Cause::Overloaded => {
            StatusCode::SERVICE_UNAVAILABLE
        }
        _ => StatusCode::UNAUTHORIZED,
    };
    // The details of these may name the operator's hosts and files.
    if matches!(cause, Cause::IssuerUnreachable | Cause::Store) {
        return Problem::with_cause(status, cause, "the proxy's log has the details");
    }
    Problem::with_cause(status, cause, failure)
}
