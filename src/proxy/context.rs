//! What each step of handling a request works with.

use super::Proxy;
use super::decision::Facts;
use super::failure::Failure;
use super::quota::CostlyWork;
use super::request::Request;
use super::rules::Rules;
use super::verdict::Verdict;
use crate::util::share::Party;
use crate::util::time::Timestamp;
use crate::wire::{Frames, Message};

/// The message, the rules and the time for one uninterrupted run of steps. Each step is a function.
///
/// A context borrows what it holds, so a request that is deferred gets a new one afterwards.
pub(super) struct RequestContext<'a> {
    pub(super) proxy: &'a Proxy,
    pub(super) rules: &'a Rules,
    pub(super) message: Message<'a>,
    pub(super) now: Timestamp,
    /// Where the proxy's own replies are written.
    pub(super) replies: &'a mut Frames,
}

impl RequestContext<'_> {
    pub(super) fn refuse(self, request: Box<Request>, failure: impl Into<Failure>) -> Verdict {
        request.refuse(failure.into(), self.now, self.replies)
    }

    /// Charges `party` for one piece of `work`, unless that is over its share.
    pub(super) fn charge(&self, work: CostlyWork, party: Party) -> Result<(), Failure> {
        self.proxy.quotas.take(work, party, self.rules.limits.rates, self.now)
    }

    /// Whether the key table may be behind another replica's, as far as this request knows.
    pub(super) fn can_refresh(&self, request: &Request) -> bool {
        self.proxy.table.is_shared() && !request.table_refreshed
    }

    /// The facts that every request has.
    pub(super) fn facts(&self, request: &Request) -> Facts<'_> {
        let plain = Facts::plain(&self.message, request.operation, request.peer.address.ip());
        Facts { tls: request.peer.tls, ..plain }
    }
}
