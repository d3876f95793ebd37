//! How a request ended, for the metrics, the logs and the replay cache.

use super::decision::TrialRefusal;
use super::failure::{Failure, Outcome};
use super::peer::Peer;
use super::received::Received;
use super::request::Request;
use super::update_summary::UpdateSummary;
use crate::policy::Operation;
use crate::proxy::replay::ReplayKey;
use crate::wire::{Flags, Header, Rcode, Section};

/// A request that has ended. Every request yields exactly one report.
pub struct Report {
    pub request: Box<Request>,
    pub result: Result<(), Failure>,
}

impl Report {
    /// The report of a connection or a datagram that has failed before any request could be read.
    pub fn of_unread(peer: Peer, failure: Failure) -> Self {
        let request = Request::new(Received::unreadable(peer, Header::default(), false), None);
        Self { request, result: Err(failure) }
    }

    pub fn outcome(&self) -> Outcome {
        match &self.result {
            Ok(()) if self.request.tkey().is_some() => Outcome::Answered,
            Ok(()) => Outcome::Forwarded,
            Err(failure) => failure.outcome(),
        }
    }

    /// How the server has turned down an update, a transfer or a NOTIFY that the proxy has passed on.
    pub fn servers_refusal(&self) -> Option<Failure> {
        let request = &self.request;
        let rcode = request.details.upstream_flags?.rcode();
        let is_about_zone = matches!(
            request.operation,
            Operation::Update | Operation::Transfer | Operation::Notify
        );
        // The other results are about an update's prerequisites, by which DHCP servers test for conflicts.
        let is_refusal = matches!(
            rcode,
            Rcode::FORMERR
                | Rcode::SERVFAIL
                | Rcode::NOTIMP
                | Rcode::REFUSED
                | Rcode::NOTAUTH
                | Rcode::NOTZONE
        );
        let is_signed = request.key_name().is_some() || request.egress.is_some();
        (self.result.is_ok() && is_about_zone && is_refusal)
            .then_some(Failure::ServerAnswered { rcode, is_signed })
    }

    /// Why the request would have failed if its sender's trial grants were enforced.
    pub fn trial_refusal(&self) -> Option<&Failure> {
        let request = &self.request;
        let refusal = request.details.trial_refusal.as_deref()?;
        // Anyone can put a key's name on a request, and only the server's answer shows that it was the key's.
        if request.unverified().is_some() && !self.is_accepted_by_server() {
            return None;
        }
        match refusal {
            TrialRefusal::Refused(failure) => Some(failure),
            TrialRefusal::WithoutRecursion => self.has_recursed().then_some(&Failure::Recursion),
        }
    }

    /// Whether the server has accepted a signature that the proxy could not verify. No server signs its
    /// reply to a SIG(0), so there only a change that it has made shows that. It tests prerequisites for anyone.
    pub(super) fn is_accepted_by_server(&self) -> bool {
        let request = &self.request;
        match request.unverified() {
            Some(signature) if signature.is_tsig() => request.details.is_verified_by_server,
            Some(_) => {
                let update = request.details.changes.as_ref().and_then(UpdateSummary::message);
                request.operation == Operation::Update
                    && request.details.upstream_flags.is_some_and(|it| it.rcode() == Rcode::NOERROR)
                    && update.is_some_and(|it| {
                        it.records().any(|record| record.section == Section::Authority)
                    })
            }
            None => false,
        }
    }

    /// Whether the client has got an answer from the server's resolver.
    pub(super) fn has_recursed(&self) -> bool {
        let is_resolved = |flags: Flags| {
            flags.has(Flags::RA)
                && !flags.has(Flags::AA)
                && matches!(flags.rcode(), Rcode::NOERROR | Rcode::NXDOMAIN)
        };
        self.result.is_ok()
            && self.request.operation == Operation::Query
            && self.request.question.is_some()
            && self.request.details.upstream_flags.is_some_and(is_resolved)
    }

    /// The update's key in the replay cache, and the answer that its copies are to get.
    /// Without an answer, the next copy is forwarded.
    pub fn replay_answer(&self) -> Option<(ReplayKey, Option<Flags>)> {
        let request = &self.request;
        let key = request.details.replay_key?;
        let answer = match request.details.upstream_flags {
            _ if !request.details.was_sent => None,
            // The server also refuses by address, so a stranger's copy must not decide for the client.
            Some(flags)
                if request.server_authorizes
                    && matches!(flags.rcode(), Rcode::REFUSED | Rcode::NOTAUTH) =>
            {
                None
            }
            // Only the server can sign the answer to a copy.
            Some(_) if request.unverified().is_some() && !request.details.is_under_session_key => {
                None
            }
            // TC asks for the same bytes over TCP. An egress request would get a new signature then.
            Some(flags) if flags.has(Flags::TC) && request.egress.is_none() => None,
            Some(flags) => Some(flags),
            // The server may have applied the update, so no copy is sent. A late reply mends this.
            None => Some(request.header.flags.reply(Rcode::SERVFAIL)),
        };
        Some((key, answer))
    }
}
