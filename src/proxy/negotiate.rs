//! TKEY queries, which end here unless they are the upstream's to answer.

use super::task::{Commit, Job, Refresh, Vouching};
use super::{Case, Credential, Failure, Request, Task, Verdict};
use crate::key::Material;
use crate::policy::Operation;
use crate::tkey::server::{Ruling, Server, Terms};
use crate::tkey::{self, Answer, Error, gss, kx};
use crate::tsig::{ReplySigner, Tsig};
use crate::wire::{self, Flags, Mode, Name, Rcode, Type};

enum Next {
    Ruled(Box<Ruling>),
    Agree(Terms, Option<Name>),
}

impl Case<'_> {
    pub(super) fn negotiate(self, mut request: Request) -> Verdict {
        if let Some(query) = request
            .tkey
            .as_deref()
            .filter(|query| query.mode == Mode::GSS && request.foreign().is_none())
        {
            let screened = gss::screen(&self.rules.tkey, query).map_err(Failure::from);
            return match screened
                .and_then(|_| self.proxy.quotas.accept_token(request.peer, self.now))
            {
                Ok(()) => Job::Accept.defer(request),
                Err(failure) => self.refuse(request, failure),
            };
        }
        match self.screen_tkey(&request) {
            Ok(Next::Ruled(ruling)) => self.enact(request, *ruling),
            Ok(Next::Agree(terms, None)) => Job::Agree(terms).defer(request),
            Ok(Next::Agree(terms, Some(host))) => {
                request.on_behalf_of = Some(Box::new(host.clone()));
                Verdict::Defer(Task::Vouch(Box::new(Vouching { host, request, terms })))
            }
            // The key to delete may be one that another replica has just made.
            Err(Failure::Tkey(Error::Name(..))) if self.can_refresh(&request) => {
                Verdict::Defer(Task::Refresh(Box::new(Refresh { request })))
            }
            Err(failure) => self.refuse(request, failure),
        }
    }

    pub(super) fn agree(self, request: Request, terms: Terms) -> Verdict {
        match self.server(&request).and_then(|server| Ok(server.agree(terms, &self.message)?)) {
            Ok(ruling) => self.enact(request, ruling),
            Err(failure) => self.refuse(request, failure),
        }
    }

    pub(super) fn accept_token(self, mut request: Request) -> Verdict {
        let Self { proxy, rules, now, .. } = self;
        let Some(query) = request.tkey.as_deref() else {
            return self.refuse(request, wire::Error::TkeyQuery);
        };
        if let Err(failure) = proxy.quotas.check_overdraft(request.peer, now) {
            return self.refuse(request, failure);
        }
        let round = gss::Round {
            settings: &rules.tkey,
            policy: &rules.policy,
            keyring: &rules.keyring,
            table: &proxy.table,
            query,
            remote: request.peer.address.ip(),
            now,
        };
        match round.run(&proxy.handshakes) {
            Ok((answer, context)) => {
                // A client that signed its query expects the reply under that key.
                if let Some(key) = context.filter(|_| !request.is_verified()) {
                    let names = [query.name.clone(), query.algorithm.clone()];
                    request.credential =
                        Credential::Tsig(ReplySigner::for_new_context(key, names, now));
                }
                request.answer(&answer, now, self.replies)
            }
            Err(error) => self.refuse(request, error),
        }
    }

    /// Whether a TKEY query makes or deletes a key or a context of the upstream's.
    pub(super) fn leaves_to_upstream(&self, request: &Request) -> bool {
        if request.in_place {
            return self.is_servers_tkey(request);
        }
        if request.foreign().is_some_and(|foreign| {
            foreign.is_tsig() && self.rules.policy.passes_through(foreign.name())
        }) {
            return true;
        }
        let by_context = || {
            Tsig::of(&self.message).is_ok_and(|tsig| {
                tsig.is_some_and(|tsig| Material::is_gss_name(&tsig.names.algorithm))
            })
        };
        self.rules.policy.gss_passthrough
            && match (request.tkey.as_ref().map(|query| query.mode), &request.credential) {
                (Some(Mode::GSS), Credential::None) => true,
                (Some(Mode::GSS | Mode::DELETE), Credential::Foreign(_)) => by_context(),
                _ => false,
            }
    }

    /// Has the reply tell a client of a key that we took from it, if it is one that negotiates.
    pub(super) fn announce_deletion(&self, request: &mut Request) {
        let Some(key) = request.signing_key() else { return };
        // This is how nsupdate finds a zone and a secondary refreshes it, and BIND's code rejects a
        // reply with a TKEY in the additional section.
        let finds_zone = !request.header.flags.has(Flags::RD)
            && request.question.as_ref().is_some_and(|question| question.qtype == Type::SOA);
        if request.operation == Operation::Query
            && !finds_zone
            && key.holder.heir
            && key.material.secret().is_some()
            && self.rules.tkey.announce_deletions
        {
            let gone = self.proxy.table.take_untold(
                &key.holder.identity,
                request.peer.address.ip(),
                self.now,
            );
            request.announcement = gone.map(|gone| Box::new(tkey::announcement(&gone)));
        }
    }

    fn screen_tkey(&self, request: &Request) -> Result<Next, Failure> {
        let server = self.server(request)?;
        // Neither of these gains the client anything, so they need no grant.
        let ruling = match server.query.mode {
            Mode::PING => Ruling {
                answer: Answer::status(server.query, Rcode::NOERROR, self.now),
                change: None,
            },
            Mode::DELETE => server.delete()?,
            _ => {
                let host = kx::client_host(&self.message);
                match &host {
                    Some(host) => self.permit_delegation(server.holder, host, server.remote)?,
                    None => drop(self.permit(server.holder, Operation::Tkey, server.remote)?),
                }
                let terms = server.terms()?;
                self.proxy.quotas.negotiate(&server.holder.identity, self.now)?;
                return Ok(Next::Agree(terms, host));
            }
        };
        Ok(Next::Ruled(Box::new(ruling)))
    }

    fn server<'a>(&'a self, request: &'a Request) -> Result<Server<'a>, Failure> {
        // An unknown TSIG key gets its BADKEY, so that the client knows to start again.
        if let Some(foreign) =
            request.foreign().filter(|foreign| foreign.is_tsig() || request.tkey.is_some())
        {
            return Err(foreign.unknown());
        }
        let query = request.tkey.as_deref().ok_or(wire::Error::TkeyQuery)?;
        let holder = request.holder().ok_or(Error::Unauthenticated)?;
        if !request.signs_replies() {
            return Err(tkey::Error::NoServerKey.into());
        }
        Ok(Server {
            settings: &self.rules.tkey,
            policy: &self.rules.policy,
            keyring: &self.rules.keyring,
            table: &self.proxy.table,
            query,
            holder,
            signing_key: request.signing_key(),
            remote: request.peer.address.ip(),
            now: self.now,
        })
    }

    fn enact(self, request: Request, Ruling { answer, change }: Ruling) -> Verdict {
        match change {
            Some(change) => {
                Verdict::Defer(Task::Commit(Box::new(Commit { request, answer, change })))
            }
            None => request.answer(&answer, self.now, self.replies),
        }
    }
}
