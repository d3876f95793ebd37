//! TKEY queries, which the proxy answers itself unless they are the server's to answer.
//!
//! Start at [`RequestContext::negotiate`]. The `tkey` module has the rules of each mode.

use super::authentication::Authentication;
use super::context::RequestContext;
use super::failure::Failure;
use super::request::Request;
use super::task::{ComputeJob, KxCheck, TableCommit, TableRefresh, Task};
use super::verdict::Verdict;
use crate::key::KeyOwner;
use crate::policy::Operation;
use crate::tkey::server::{KeyTerms, TkeyDecision, TkeyServer};
use crate::tkey::{self, Error, TkeyAnswer, gss, kx};
use crate::tsig::ReplySigner;
use crate::wire::{self, Flags, Mode, Name, Rcode, Type};

/// What follows the cheap checks of a TKEY query.
enum TkeyStep {
    /// The answer is known without public-key work.
    Decided(Box<TkeyDecision>),
    /// A key is to be agreed on these terms, on behalf of the host if one is named.
    Agree(KeyTerms, Option<Box<Name>>),
}

impl RequestContext<'_> {
    /// Answers, refuses or defers a TKEY query that is addressed to the proxy.
    pub(super) fn negotiate(self, mut request: Box<Request>) -> Verdict {
        if let Some(query) =
            request.tkey().filter(|query| query.mode == Mode::GSS && request.unverified().is_none())
        {
            let checked = gss::check_query(&self.rules.tkey, query).map_err(Failure::from);
            return match checked.and_then(|_| {
                self.proxy.quotas.accept_token(request.peer, self.rules.limits.rates, self.now)
            }) {
                Ok(()) => request.defer(ComputeJob::AcceptGssToken),
                Err(failure) => self.refuse(request, failure),
            };
        }
        match self.plan_tkey(&request) {
            Ok(TkeyStep::Decided(decision)) => self.apply_decision(request, *decision),
            Ok(TkeyStep::Agree(terms, None)) => request.defer(ComputeJob::AgreeOnKey(terms)),
            Ok(TkeyStep::Agree(terms, Some(host))) => {
                request.details.on_behalf_of = Some(host.clone());
                Verdict::Defer(Task::CheckKx(Box::new(KxCheck { host: *host, request, terms })))
            }
            // The key to delete may be one that another replica has just made.
            Err(Failure::Tkey(Error::Name(..))) if self.can_refresh(&request) => {
                Verdict::Defer(Task::Refresh(Box::new(TableRefresh { request })))
            }
            Err(failure) => self.refuse(request, failure),
        }
    }

    /// Does the public-key work of a TKEY query whose terms have been accepted.
    pub(super) fn agree(self, request: Box<Request>, terms: KeyTerms) -> Verdict {
        match self.tkey_server(&request).and_then(|server| Ok(server.agree(terms, &self.message)?))
        {
            Ok(decision) => self.apply_decision(request, decision),
            Err(failure) => self.refuse(request, failure),
        }
    }

    /// Runs one round of a GSS handshake, and answers the query.
    pub(super) fn accept_token(self, mut request: Box<Request>) -> Verdict {
        let Self { proxy, rules, now, .. } = self;
        let Some(query) = request.tkey() else {
            return self.refuse(request, wire::Error::TkeyQuery);
        };
        if let Err(failure) = proxy.quotas.recheck_token(request.peer, rules.limits.rates, now) {
            return self.refuse(request, failure);
        }
        let round = gss::GssRound {
            settings: &rules.tkey,
            policy: &rules.policy,
            keyring: &rules.keyring,
            table: &proxy.table,
            query,
            remote: request.peer.address.ip(),
            party: request.party(),
            now,
        };
        match round.run(&proxy.handshakes) {
            Ok((answer, context)) => {
                // A client that signed its query expects the reply under that key.
                if let Some(key) = context.filter(|_| !request.is_verified()) {
                    let names = [query.name.clone(), query.algorithm.clone()];
                    request.responder.authentication =
                        Authentication::Tsig(ReplySigner::for_new_context(key, names, now));
                }
                request.answer(&answer, now, self.replies)
            }
            Err(error) => self.refuse(request, error),
        }
    }

    /// Whether a TKEY query makes or deletes a key or a context of the upstream's.
    pub(super) fn leaves_to_upstream(&self, request: &Request) -> bool {
        if request.server_authorizes {
            return self.is_servers_tkey(request);
        }
        if request.unverified().is_some_and(|unverified| {
            unverified.is_tsig() && self.rules.policy.passes_through(unverified.name())
        }) {
            return true;
        }
        self.rules.policy.gss_passthrough
            && match (request.tkey().map(|query| query.mode), &request.responder.authentication) {
                (Some(Mode::GSS), Authentication::None) => true,
                (Some(Mode::GSS | Mode::DELETE), Authentication::Unverified(_)) => {
                    self.is_signed_by_context()
                }
                _ => false,
            }
    }

    /// Has the reply announce one removed key of the client's, if the client signs with a
    /// negotiated key.
    pub(super) fn announce_deletion(&self, request: &mut Request) {
        let Some(key) = request.client_tsig_key() else { return };
        // An SOA query without RD is how nsupdate finds a zone and a secondary refreshes it. BIND's
        // code rejects a reply to it that has a TKEY in the additional section.
        let finds_zone = !request.header.flags.has(Flags::RD)
            && request.question.as_ref().is_some_and(|question| question.qtype == Type::SOA);
        if request.operation == Operation::Query
            && !finds_zone
            && key.owner.is_derived
            && key.material.secret().is_some()
            && self.rules.tkey.announce_deletions
        {
            let removed = self.proxy.table.take_unannounced(
                &key.owner.identity,
                request.peer.address.ip(),
                self.now,
            );
            request.responder.announcement =
                removed.map(|removed| Box::new(tkey::announcement(&removed)));
        }
    }

    /// Makes the cheap checks of a TKEY query: the grant, the terms and the rate limit.
    fn plan_tkey(&self, request: &Request) -> Result<TkeyStep, Failure> {
        let server = self.tkey_server(request)?;
        // Neither a ping nor a deletion gains the client anything, so they need no grant.
        let decision = match server.query.mode {
            Mode::PING => TkeyDecision {
                answer: TkeyAnswer::status(server.query, Rcode::NOERROR, self.now),
                change: None,
            },
            Mode::DELETE => server.delete()?,
            _ => {
                let host = kx::client_host(&self.message);
                self.permit_negotiation(request, server.owner, host.as_ref())?;
                let terms = server.terms()?;
                self.proxy.quotas.charge_negotiation(
                    request.party().without_connection(),
                    self.rules.limits.rates,
                    self.now,
                )?;
                return Ok(TkeyStep::Agree(terms, host.map(Box::new)));
            }
        };
        Ok(TkeyStep::Decided(Box::new(decision)))
    }

    /// Prepares to answer a TKEY query, if it has verified and the reply can be signed.
    pub(super) fn tkey_server<'a>(
        &'a self,
        request: &'a Request,
    ) -> Result<TkeyServer<'a>, Failure> {
        // An unknown TSIG key gets its BADKEY, so that the client knows to start again.
        if let Some(unverified) = request
            .unverified()
            .filter(|unverified| unverified.is_tsig() || request.tkey().is_some())
        {
            return Err(unverified.failure());
        }
        let query = request.tkey().ok_or(wire::Error::TkeyQuery)?;
        let owner = self.negotiating_owner(request)?;
        Ok(TkeyServer {
            settings: &self.rules.tkey,
            policy: &self.rules.policy,
            keyring: &self.rules.keyring,
            table: &self.proxy.table,
            query,
            owner,
            client_tsig_key: request.client_tsig_key(),
            remote: request.peer.address.ip(),
            max_fudge: self.rules.window.max_fudge,
            now: self.now,
        })
    }

    /// The sender of a TKEY query, if it has verified and the reply can be signed.
    pub(super) fn negotiating_owner<'a>(
        &self,
        request: &'a Request,
    ) -> Result<&'a KeyOwner, Error> {
        let owner = request.owner().ok_or(Error::Unauthenticated)?;
        let is_reply_signed = request.responder.authentication.reply_signature_len() > 0;
        is_reply_signed.then_some(owner).ok_or(Error::NoServerKey)
    }

    /// Sends the answer, after any change to the key table has been committed.
    fn apply_decision(
        self,
        request: Box<Request>,
        TkeyDecision { answer, change }: TkeyDecision,
    ) -> Verdict {
        match change {
            Some(change) => {
                Verdict::Defer(Task::Commit(Box::new(TableCommit { request, answer, change })))
            }
            None => request.answer(&answer, self.now, self.replies),
        }
    }
}
