//! The client's role in TSIG: signing a request and verifying its replies.
//!
//! Start at [`sign_request`].

use std::mem;
use std::sync::Arc;

use super::FUDGE;
use super::chain::MacChain;
use super::record::{Tsig, TsigVariables, WireNames};
use crate::key::Key;
use crate::util::time::{Skew, Timestamp};
use crate::wire::{Frames, Message, MessageBuilder, Rcode};

/// How many unsigned messages in a row a client must accept (RFC 8945 section 5.3.1).
const MAX_UNSIGNED: usize = 99;

/// Appends a TSIG to the request, and returns the verifier for its replies.
pub fn sign_request(
    builder: &mut MessageBuilder<'_>,
    key: &Arc<Key>,
    now: Timestamp,
) -> ReplyVerifier {
    let mut chain = MacChain::as_client(key.clone());
    chain.sign(builder, TsigVariables::new(now, FUDGE), *key.material.mac_lengths().end());
    ReplyVerifier { chain, held: Frames::default() }
}

/// The number of octets that [`sign_request`] adds.
pub fn request_overhead(key: &Key) -> usize {
    WireNames::of(key).record_len(*key.material.mac_lengths().end())
}

/// Verifies the replies to one request, in order. A forged reply does not change its state.
pub struct ReplyVerifier {
    chain: MacChain,
    /// The unsigned messages since the last MAC, which the next MAC must cover.
    held: Frames,
}

/// The outcome for a reply message that did not fail verification.
pub enum ReplyVerification {
    /// The message's MAC has verified. It also covers `earlier`, the unsigned messages before it.
    Signed { earlier: Frames },
    /// The message is unsigned, and kept until a later MAC covers it.
    Held,
}

impl ReplyVerifier {
    /// Verifies the next message of the reply (RFC 8945 section 5.4).
    pub fn verify(
        &mut self,
        message: &Message<'_>,
        now: Timestamp,
    ) -> Result<ReplyVerification, ReplyError> {
        let Some(tsig) = Tsig::of(message).map_err(|_| ReplyError::WrongMac)? else {
            return self.hold(message);
        };
        let mac_verified = tsig.names.as_wire().eq_ignore_case(self.chain.names())
            && self.chain.key.material.mac_lengths().contains(&tsig.mac.len())
            && self.chain.verify(&self.held, message, &tsig);
        let skew = tsig.sender_time().skew(now);
        match tsig.variables.error {
            Rcode::NOERROR if !mac_verified => Err(ReplyError::WrongMac),
            Rcode::NOERROR if tsig.variables.time.skew(now).exceeds(tsig.variables.fudge) => {
                Err(ReplyError::Clock(skew))
            }
            Rcode::NOERROR => Ok(ReplyVerification::Signed { earlier: mem::take(&mut self.held) }),
            Rcode::BADTIME if mac_verified => Err(ReplyError::Clock(skew)),
            error => Err(ReplyError::Rejected { error, mac_verified }),
        }
    }

    fn hold(&mut self, message: &Message<'_>) -> Result<ReplyVerification, ReplyError> {
        if !self.chain.has_reply() {
            return Err(ReplyError::Unsigned(message.header().flags.rcode()));
        }
        if self.held.count() == MAX_UNSIGNED {
            return Err(ReplyError::TooManyUnsigned);
        }
        self.held.copy(message.header(), message.as_bytes());
        Ok(ReplyVerification::Held)
    }
}

/// Why a reply is not accepted. Each message is worded to follow the name of the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReplyError {
    #[error("answers {0} without a signature; {hint}", hint = unsigned_hint(*.0))]
    Unsigned(Rcode),
    #[error("sent a signature that does not verify")]
    WrongMac,
    #[error("sent 100 unsigned messages in a row")]
    TooManyUnsigned,
    #[error("has a clock {0}")]
    Clock(Skew),
    /// The server's TSIG reports `error`. Unless its MAC verified, anyone may have sent it.
    #[error("rejects our key with {error}{}", rejection_hint(*error))]
    Rejected { error: Rcode, mac_verified: bool },
}

impl ReplyError {
    /// Whether the error came with a valid MAC from the server, so that no better reply will come.
    pub fn is_authenticated(self) -> bool {
        matches!(self, Self::Clock(_) | Self::Rejected { mac_verified: true, .. })
    }
}

fn unsigned_hint(rcode: Rcode) -> &'static str {
    match rcode {
        // This is all that PowerDNS says of a TSIG that fails.
        Rcode::NOTAUTH => "it lacks our key or the zone, or has another secret or another time",
        _ => "it may not support TSIG",
    }
}

fn rejection_hint(error: Rcode) -> &'static str {
    match error {
        Rcode::BADKEY => ": it has no key of that name and algorithm",
        Rcode::BADSIG => ": it has another secret under that name",
        _ => "",
    }
}
