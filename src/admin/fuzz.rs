//! The fuzz target for what clients send to the admin API. Start at [`check`].

#![allow(clippy::unwrap_used)]

use axum::body::Body;
use axum::response::IntoResponse;
use futures_util::FutureExt;

use super::keys::Rotation;
use super::listing::KeyFilter;
use super::new_key::NewKey;
use super::revocation::RevocationRequest;
use super::token_exchange::ExchangeRequest;
use super::usage::UsageFilter;
use super::{Problem, explain, input, suggestions};
use crate::key::table::StoreKind;
use crate::policy::{GrantSpec, TokenScope};
use crate::proxy::{Proxy, Rules};
use crate::util::time::Timestamp;

const NOW: Timestamp = Timestamp(1_800_000_000);

/// Reads `input` as each kind of body and of query string. Each must be read, or be refused as the
/// client's fault.
pub fn check(input: &[u8]) {
    thread_local! {
        static PROXY: Proxy = Proxy::new(Rules::default(), StoreKind::None);
    }
    let body = || Body::from(input.to_vec());
    let query = String::from_utf8_lossy(input);
    PROXY.with(|proxy| {
        let new_key = input::json::<NewKey>(body()).now_or_never().unwrap();
        if let Some(entry) = accepted(new_key.and_then(|key| key.build(None, &proxy.rules(), NOW)))
        {
            assert!(entry.expiration > NOW);
            // The store keeps a grant as it prints.
            assert!(entry.grants().iter().all(|grant| GrantSpec::from(grant).parse().is_ok()));
        }
        let rotation = input::json::<Rotation>(body()).now_or_never().unwrap();
        accepted(rotation.and_then(Rotation::overlap));
        let revocation = input::json::<RevocationRequest>(body()).now_or_never().unwrap();
        accepted(revocation.and_then(RevocationRequest::reason));
        let exchange = input::json::<ExchangeRequest>(body()).now_or_never().unwrap();
        accepted(exchange.and_then(ExchangeRequest::parse));
        accepted(UsageFilter::parse(&query));
        accepted(suggestions::wants_json(&query));
        accepted(KeyFilter::parse(&query, TokenScope::default(), &["ci".into()]));
        if let Some(question) = accepted(explain::parse(&query, &proxy.rules())) {
            let explanation = proxy.explain(question, crate::proxy::TableKnowledge::Live, NOW);
            assert!(!explanation.question.to_string().contains(char::is_control));
        }
    });
}

fn accepted<T>(result: Result<T, Problem>) -> Option<T> {
    result.map_err(|problem| assert!(problem.into_response().status().is_client_error())).ok()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let seeds = [
        r#"{"name": "a.test", "algorithm": "hmac-sha1-80", "secret": "AAAAAAAAAAAAAAAAAAAAAA==", "expires_in": "1d 2h"}"#,
        r#"{"name": "b", "expires_in": 5, "grants": [{"allow": ["update"], "zones": ["*.test"], "names": ["_a.*.self"],
            "except_types": ["TYPE9"], "targets": ["self"], "from": ["10.0.0.0/8"], "upstream_key": "k", "require_tls": true}]}"#,
        r#"{"overlap": "1.5h"}"#,
        r#"{"reason": "it was in a public repository"}"#,
        "limit=5&after=a%5C065.test&source=api&state=active&identity=team-*&search=A+b",
        "operation=update&identity=host/a.test@R&from=::1&zone=test&name=a.test&type=SRV&target=b&tls=true",
        "limit=5&after=a%40R&unused=90d",
        "operation=delegate&identity=a&name=b.test&delete=false",
    ];
    seeds.map(Vec::from).into()
}
