//! The failure log, which has one line for each failure, at a bounded rate.

use std::time::Instant;

use strum::VariantArray;

use crate::proxy::{Cause, Failure, Request};
use crate::util::rate::LogLimiter;
use crate::util::share::SharedRate;
use crate::util::time::Timestamp;

/// How many lines a second verified clients share, beyond the limit of each cause.
const RESERVE_LINES: usize = 4;

/// Logs failures. Each cause has its own rate limit, so that a flood of one cause cannot hide another.
pub(super) struct FailureLog {
    /// Whether the failures are only those that trial grants would cause.
    is_for_trials: bool,
    log_limiters: Vec<LogLimiter>,
    /// Further lines for verified clients, which a flood of the same cause cannot hide.
    reserve: SharedRate,
}

impl FailureLog {
    pub(super) fn new(is_for_trials: bool) -> Self {
        Self {
            is_for_trials,
            log_limiters: Cause::VARIANTS.iter().map(|_| LogLimiter::default()).collect(),
            reserve: SharedRate::default(),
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
        let prefix = if self.is_for_trials { "would_refuse: " } else { "" };
        tracing::warn!(
            would_refuse = self.is_for_trials.then_some(true),
            cause = %<&str>::from(failure.cause()),
            client = %request.peer,
            egress = request.egress.as_ref().map(|egress| display(egress.listen)),
            transport = %request.peer.transport_name(),
            operation = %request.operation_name(),
            question = request.question.as_ref().map(display),
            key = request.key_name().map(display),
            identity = request.identity().map(display),
            suppressed = (suppressed > 0).then_some(suppressed),
            "{prefix}{failure}"
        );
    }
}
