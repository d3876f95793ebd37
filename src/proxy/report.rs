//! How a request ended, for the metrics, the logs and the replay cache.

use super::failure::{Failure, Outcome};
use super::request::Request;
use crate::replay::ReplayKey;
use crate::wire::{Flags, Rcode};

/// A request that has ended. Every request yields exactly one report.
pub struct Report {
    pub request: Request,
    pub result: Result<(), Failure>,
}

impl Report {
    pub fn outcome(&self) -> Outcome {
        match &self.result {
            Ok(()) if self.request.tkey().is_some() => Outcome::Answered,
            Ok(()) => Outcome::Forwarded,
            Err(failure) => failure.outcome(),
        }
    }

    /// The update's key in the replay cache, and the answer that its copies are to get.
    /// Without an answer, the next copy is forwarded.
    pub fn replay_answer(&self) -> Option<(ReplayKey, Option<Flags>)> {
        let request = &self.request;
        let key = request.details.replay_key?;
        let servfail = request.header.flags.reply(Rcode::SERVFAIL);
        let answer = match (&self.result, request.details.upstream_flags) {
            // Otherwise, anyone who hangs up at the right moment could replay an update.
            (Err(Failure::ClientGone), _) => Some(servfail),
            // A retry would get a new signature from the proxy, so the server could not recognize
            // it.
            (_, flags) if request.egress.is_some() => flags.or(Some(servfail)),
            // The server also refuses by address, so a stranger's copy must not decide for the
            // client.
            (_, Some(flags))
                if request.in_place && matches!(flags.rcode(), Rcode::REFUSED | Rcode::NOTAUTH) =>
            {
                None
            }
            // TC and SERVFAIL ask the client to try again.
            (_, flags) => {
                flags.filter(|flags| !flags.has(Flags::TC) && flags.rcode() != Rcode::SERVFAIL)
            }
        };
        Some((key, answer))
    }
}
