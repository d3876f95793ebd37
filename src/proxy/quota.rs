//! How much public-key and Kerberos work clients can ask for in a second.

use std::time::Duration;

use super::failure::Failure;
use super::peer::{Peer, Transport};
use crate::util::share::{Party, SharedRate};
use crate::util::time::Timestamp;

/// An honest GSS token of any size takes less CPU time than this.
const SLOW_TOKEN: Duration = Duration::from_millis(2);
/// How many tokens a slow one counts as, for each millisecond of CPU time.
const TOKENS_PER_MILLISECOND: usize = 4;

/// How many of each costly operation clients may ask for per second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct RateLimits {
    pub negotiations: usize,
    /// The SIG(0) checks on each transport.
    pub signatures: usize,
    /// The GSS tokens on each transport.
    pub tokens: usize,
    pub handshakes: usize,
}

impl Default for RateLimits {
    fn default() -> Self {
        Self { negotiations: 2000, signatures: 1000, tokens: 2000, handshakes: 1000 }
    }
}

/// Work that has a rate of its own.
#[derive(Clone, Copy)]
pub(super) enum CostlyWork {
    Negotiation,
    Signature(Transport),
    Token(Transport),
    Handshake,
}

impl CostlyWork {
    fn over_limit(self) -> Failure {
        match self {
            Self::Negotiation => Failure::RateLimited("limits.negotiation_rate"),
            Self::Signature(_) => Failure::RateLimited("limits.signature_rate"),
            Self::Token(_) => Failure::RateLimited("limits.gss_rate"),
            Self::Handshake => Failure::TlsHandshake(
                "over limits.handshake_rate, or over this client's share of it".into(),
            ),
        }
    }
}

/// What each party has asked for in the current second.
#[derive(Default)]
pub(super) struct Quotas {
    negotiations: SharedRate,
    signatures: [SharedRate; 2],
    tokens: [SharedRate; 2],
    handshakes: SharedRate,
}

impl Quotas {
    /// Charges `party` for one piece of `work`, unless that is over its share.
    pub(super) fn take(
        &self,
        work: CostlyWork,
        party: Party,
        limits: RateLimits,
        now: Timestamp,
    ) -> Result<(), Failure> {
        let (rate, capacity) = self.rate(work, limits);
        if rate.try_take(party, capacity, now) { Ok(()) } else { Err(work.over_limit()) }
    }

    /// Refuses a token that was admitted, if slow ones ahead of it have since used up its share.
    pub(super) fn recheck_token(
        &self,
        peer: Peer,
        limits: RateLimits,
        now: Timestamp,
    ) -> Result<(), Failure> {
        let work = CostlyWork::Token(peer.transport);
        let (rate, capacity) = self.rate(work, limits);
        if rate.is_over_share(peer.party(), capacity, now) {
            Err(work.over_limit())
        } else {
            Ok(())
        }
    }

    /// Counts a slow token as many, because one can be made to cost the library half a second.
    pub(super) fn charge_token(
        &self,
        peer: Peer,
        cpu: Duration,
        limits: RateLimits,
        now: Timestamp,
    ) {
        if cpu > SLOW_TOKEN {
            let (rate, capacity) = self.rate(CostlyWork::Token(peer.transport), limits);
            let penalty = TOKENS_PER_MILLISECOND * cpu.as_millis() as usize;
            rate.add_penalty(peer.party(), penalty, capacity, now);
        }
    }

    /// The count of `work`, and its capacity. The unverified clients of one transport get half of a
    /// capacity, so theirs is twice the limit.
    fn rate(&self, work: CostlyWork, limits: RateLimits) -> (&SharedRate, usize) {
        match work {
            CostlyWork::Negotiation => (&self.negotiations, limits.negotiations),
            CostlyWork::Signature(by) => (&self.signatures[by as usize], 2 * limits.signatures),
            CostlyWork::Token(by) => (&self.tokens[by as usize], 2 * limits.tokens),
            CostlyWork::Handshake => (&self.handshakes, 2 * limits.handshakes),
        }
    }
}
