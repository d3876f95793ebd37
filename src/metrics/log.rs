//! The failure log, which has one line for each failure, at a bounded rate.

use std::sync::Mutex;
use std::time::Instant;

use serde::Serialize;
use strum::VariantArray;

use crate::key::table::{KeyTable, Keyring};
use crate::key::tsig::RequestError;
use crate::policy::Identity;
use crate::proxy::{Cause, Failure, Request};
use crate::util::rate::LogLimiter;
use crate::util::share::{FairQueue, SharedRate};
use crate::util::sync::lock;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// How many of the latest lines the admin API can show.
const RECENT: usize = 256;
/// How many lines a second verified clients share, beyond the limit of each cause.
const RESERVE_LINES: usize = 4;

/// Logs failures, and keeps the latest for the admin API. Each cause has its own rate limit, so
/// that a flood of one cause cannot hide another.
pub(super) struct FailureLog {
    log_limiters: Vec<LogLimiter>,
    /// Further lines for verified clients, which a flood of the same cause cannot hide.
    reserve: SharedRate,
    recent: Mutex<FairQueue<FailureLine>>,
}

/// A request that was refused, failed or was dropped.
#[derive(Clone, Serialize, utoipa::ToSchema)]
#[schema(as = Failure)]
pub struct FailureLine {
    time: String,
    client: String,
    /// The egress listener that it came to.
    #[serde(skip_serializing_if = "Option::is_none")]
    egress: Option<String>,
    transport: &'static str,
    operation: &'static str,
    question: Option<String>,
    /// The key that the request claimed.
    key: Option<String>,
    /// Present if its signature verified.
    identity: Option<String>,
    cause: &'static str,
    detail: String,
    /// How many with this cause were left out since the last.
    suppressed: u64,
    #[serde(skip)]
    signer: Signer,
    #[serde(skip)]
    logged_at: Timestamp,
}

/// What a failed request shows about who holds its key.
#[derive(Clone)]
enum Signer {
    Unsigned,
    /// The signature verified, and this identity holds the key.
    Verified(Identity),
    /// The proxy had a key of this name or had removed one, but the request does not show its holder.
    KnownKey(Name),
    /// The request named a key that the proxy may never have had.
    OtherKey(Name),
}

impl Signer {
    fn of(request: &Request, failure: &Failure) -> Self {
        let Some(name) = request.key_name().cloned() else { return Self::Unsigned };
        match (request.owner(), failure) {
            (Some(owner), _) if owner.is_delegated() => Self::KnownKey(name),
            (Some(owner), _) => Self::Verified(owner.identity.clone()),
            (None, Failure::Signature(error)) if *error != RequestError::UnknownKey => {
                Self::KnownKey(name)
            }
            (None, _) => Self::OtherKey(name),
        }
    }
}

impl FailureLine {
    /// Who held the key that the request named, if that can be told.
    ///
    /// A client of team B can negotiate a key named `team-a-x`. Its failures must stay team B's
    /// after the key is removed, and must not pass to whoever makes the next key of that name.
    pub fn key_holder(&self, table: &KeyTable, keyring: &Keyring) -> Option<Identity> {
        let recorded_holder = |name| {
            if let Some(key) = keyring.key(name) {
                return Some(key.owner.identity.clone());
            }
            let ownership = table.ownership(name)?;
            (ownership.since <= self.logged_at).then_some(ownership.holder)
        };
        match &self.signer {
            Signer::Unsigned => None,
            Signer::Verified(identity) => Some(identity.clone()),
            Signer::KnownKey(name) => recorded_holder(name),
            Signer::OtherKey(name) => recorded_holder(name).or_else(|| Some(Identity::named(name))),
        }
    }
}

impl FailureLog {
    pub(super) fn new() -> Self {
        Self {
            log_limiters: Cause::VARIANTS.iter().map(|_| LogLimiter::default()).collect(),
            reserve: SharedRate::default(),
            recent: Mutex::new(FairQueue::new(RECENT)),
        }
    }

    pub(super) fn write(&self, request: &Request, failure: &Failure) {
        let party = request.party().without_connection();
        let from_reserve =
            || party.is_verified() && self.reserve.try_take(party, RESERVE_LINES, Timestamp::now());
        let Some(suppressed) =
            self.log_limiters[failure.cause() as usize].admit_or(Instant::now(), from_reserve)
        else {
            return;
        };
        let logged_at = Timestamp::now();
        let line = FailureLine {
            time: logged_at.to_string(),
            client: request.peer.to_string(),
            egress: request.egress.as_ref().map(|egress| egress.listen.to_string()),
            transport: request.peer.transport_name(),
            operation: request.operation.into(),
            question: request.question.as_ref().map(ToString::to_string),
            key: request.key_name().map(ToString::to_string),
            identity: request.identity().map(ToString::to_string),
            cause: failure.cause().into(),
            detail: failure.to_string(),
            suppressed,
            signer: Signer::of(request, failure),
            logged_at,
        };
        tracing::warn!(
            cause = %line.cause,
            client = %line.client,
            egress = line.egress.as_ref().map(display),
            transport = %line.transport,
            operation = %line.operation,
            question = line.question.as_ref().map(display),
            key = line.key.as_ref().map(display),
            identity = line.identity.as_ref().map(display),
            suppressed = (suppressed > 0).then_some(suppressed),
            "{failure}"
        );
        lock(&self.recent).push(party, line);
    }

    /// The latest failures, the newest first.
    pub(super) fn recent(&self) -> Vec<FailureLine> {
        lock(&self.recent).iter().rev().cloned().collect()
    }
}
