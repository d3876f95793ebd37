//! All that is kept of failed requests: a count by cause, a log line, and a list of the latest.

use prometheus::{IntCounter, IntCounterVec};

use super::builder::by_variant;
use super::log::FailureLog;
use super::recent::{FailureGroup, RecentFailures};
use crate::proxy::{Cause, Failure, Request};
use crate::util::time::Timestamp;

/// The record of the requests that have failed, or of those that trial grants would have refused.
pub struct FailureRecorder {
    pub(super) counts: Vec<IntCounter>,
    log: FailureLog,
    recent: RecentFailures,
}

impl FailureRecorder {
    pub(super) fn new(family: &IntCounterVec, is_for_trials: bool) -> Self {
        Self {
            counts: by_variant::<Cause, _>(family),
            log: FailureLog::new(is_for_trials),
            recent: RecentFailures::new(),
        }
    }

    pub(super) fn add(&self, request: &Request, failure: &Failure) {
        self.counts[failure.cause() as usize].inc();
        self.log.write(request, failure);
        self.recent.add(request, failure, Timestamp::now());
    }

    /// The recent failures, with the latest first.
    pub fn recent(&self) -> Vec<FailureGroup> {
        self.recent.list()
    }
}
