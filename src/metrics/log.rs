//! The failure log, which has one line for each failure, at a bounded rate.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use serde::Serialize;
use strum::VariantArray;

use crate::key::table::{KeyEntry, KeyTable};
use crate::policy::Identity;
use crate::proxy::{Cause, Failure, Request};
use crate::util::rate::LogLimiter;
use crate::util::share::{FairQueue, SharedRate};
use crate::util::sync::lock;
use crate::util::time::Timestamp;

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
}

impl FailureLine {
    /// Who holds the key that the request named. Once a key has left the table, that is the identity
    /// that verified or, failing that, the key's name.
    pub fn key_holder(&self, table: &KeyTable) -> Option<Identity> {
        let (name, verified) = (self.key.as_ref()?, self.identity.as_deref());
        let is_same = |entry: &Arc<KeyEntry>| {
            verified.is_none_or(|it| it == entry.key.owner.identity.as_str())
        };
        let entry = name.parse().ok().and_then(|name| table.get(&name)).filter(is_same);
        entry.map(|entry| entry.holder().clone()).or_else(|| verified.unwrap_or(name).parse().ok())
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
        let line = FailureLine {
            time: Timestamp::now().to_string(),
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
