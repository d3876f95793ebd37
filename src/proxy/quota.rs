//! How much public-key and Kerberos work clients can ask for in a second.

use std::time::Duration;

use super::failure::Failure;
use super::peer::Peer;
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

/// What each party has asked for in the current second.
#[derive(Default)]
pub(super) struct Quotas {
    negotiations: SharedRate,
    /// The rates of unverified work have one count for each transport, whose share is half.
    signatures: [SharedRate; 2],
    tokens: [SharedRate; 2],
    handshakes: SharedRate,
}

impl Quotas {
    pub(super) fn charge_negotiation(
        &self,
        party: Party,
        limits: RateLimits,
        now: Timestamp,
    ) -> Result<(), Failure> {
        let is_allowed = self.negotiations.try_take(party, limits.negotiations, now);
        is_allowed.then_some(()).ok_or(Failure::RateLimited("limits.negotiation_rate"))
    }

    pub(super) fn check_signature(
        &self,
        peer: Peer,
        limits: RateLimits,
        now: Timestamp,
    ) -> Result<(), Failure> {
        let rate = &self.signatures[peer.transport as usize];
        let is_allowed = rate.try_take(peer.party(), 2 * limits.signatures, now);
        is_allowed.then_some(()).ok_or(Failure::RateLimited("limits.signature_rate"))
    }

    pub(super) fn admit_handshake(
        &self,
        peer: Peer,
        limits: RateLimits,
        now: Timestamp,
    ) -> Result<(), Failure> {
        let is_allowed = self.handshakes.try_take(peer.party(), 2 * limits.handshakes, now);
        is_allowed.then_some(()).ok_or(Failure::TlsHandshake(
            "over limits.handshake_rate, or over this client's share of it".into(),
        ))
    }

    pub(super) fn accept_token(
        &self,
        peer: Peer,
        limits: RateLimits,
        now: Timestamp,
    ) -> Result<(), Failure> {
        let is_allowed =
            self.tokens[peer.transport as usize].try_take(peer.party(), 2 * limits.tokens, now);
        is_allowed.then_some(()).ok_or(Failure::RateLimited("limits.gss_rate"))
    }

    /// Refuses a token that was admitted, if slow ones ahead of it have since used up its share.
    pub(super) fn recheck_token(
        &self,
        peer: Peer,
        limits: RateLimits,
        now: Timestamp,
    ) -> Result<(), Failure> {
        let rate = &self.tokens[peer.transport as usize];
        if rate.is_over_share(peer.party(), 2 * limits.tokens, now) {
            return Err(Failure::RateLimited("limits.gss_rate"));
        }
        Ok(())
    }

    /// Counts a slow token as many, because one can be made to cost the library half a second.
    pub(super) fn charge_token(
        &self,
        peer: Peer,
        cpu_time: Duration,
        limits: RateLimits,
        now: Timestamp,
    ) {
        if cpu_time > SLOW_TOKEN {
            let penalty = TOKENS_PER_MILLISECOND * cpu_time.as_millis() as usize;
            self.tokens[peer.transport as usize].add_penalty(
                peer.party(),
                penalty,
                2 * limits.tokens,
                now,
            );
        }
    }
}
