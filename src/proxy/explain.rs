//! Says what would become of a request, and by which rule. Start at [`Proxy::explain`].
//!
//! The request is written out as a message and goes through the steps that decide on the wire. Only
//! its signature is taken for granted. Nothing is forwarded, counted or remembered.

use std::net::Ipv4Addr;
use std::ptr;

use super::Proxy;
use super::assumed_sender::AssumedSender;
use super::cause::Cause;
use super::context::RequestContext;
use super::failure::Failure;
use super::peer::{Peer, TlsUse, Transport};
use super::question::{AccessQuestion, RequestKind};
use super::received::Received;
use super::request::Request;
use super::route::Route;
use crate::key::{Identity, RootKind};
use crate::policy::{Denial, GrantList, GrantPurpose, GrantSpec, NearestGrant, Operation};
use crate::table::KeyEntry;
use crate::text::Place;
use crate::time::Timestamp;
use crate::wire::{Frames, Message, Name};
use crate::{tkey, tsig};

/// What the proxy would do with a request.
pub struct AccessExplanation {
    /// The question, with what it left out filled in.
    pub question: AccessQuestion,
    /// Who holds the key. For a negotiated key, that is whoever has negotiated it.
    pub key_holder: Option<Identity>,
    /// Why the request is allowed, or how it fails.
    pub result: Result<&'static str, Failure>,
    /// The grant that allows the request or, if it is refused, the one that comes nearest.
    pub grant: Option<CitedGrant>,
    /// The key under which the request goes to the server, if the proxy signs it.
    pub upstream_key: Option<Name>,
    /// What else the answer depends on.
    pub notes: Vec<&'static str>,
}

/// A grant, and where it is written.
pub struct CitedGrant {
    pub place: Place,
    pub fields: GrantSpec,
}

impl Proxy {
    /// Decides a question that has passed [`AccessQuestion::check`].
    pub fn explain(&self, mut question: AccessQuestion, now: Timestamp) -> AccessExplanation {
        let rules = self.rules();
        let sender = AssumedSender::find(question.identity.as_ref(), &self.table, &rules, now);
        if let AssumedSender::Rejected(error) = sender {
            let (key_holder, result) = (question.identity.clone(), Err(Failure::Signature(error)));
            let (grant, upstream_key, notes) = Default::default();
            return AccessExplanation { question, key_holder, result, grant, upstream_key, notes };
        }
        let (owner, notes) = (sender.owner(), Vec::from_iter(sender.note()));
        question.identity = owner.map(|owner| owner.identity.clone());
        let api_key = owner.and_then(|owner| self.table.api_key_of(owner));
        let grants = match &question.identity {
            Some(identity) => {
                rules.policy.grants.of(identity, api_key.as_deref().map_or(&[], KeyEntry::grants))
            }
            None => GrantList::from_iter(rules.policy.grants.unsigned()),
        };
        question.fill_in(&grants);

        let (mut frames, replies) = (Frames::default(), &mut Frames::default());
        let mut builder = question.build(&mut frames);
        if let AssumedSender::PassedOn(key) = &sender {
            tsig::sign_request(&mut builder, key, now);
        }
        builder.commit();
        let message = Message::scan(frames.first()).expect("the proxy writes well-formed messages");
        let address = (question.from.unwrap_or(Ipv4Addr::UNSPECIFIED.into()), 0).into();
        let tls = question.is_over_tls.then_some(TlsUse::Transfers);
        let peer = Peer { tls, ..Peer::plain(address, Transport::Tcp) };
        let (len, authorizes) = (message.as_bytes().len(), rules.policy.server_authorizes());
        let mut request = Request::new(Received::new(peer, &message.head, len, authorizes), None);
        request.responder.authentication = sender.authentication(&message, &rules, now);
        let context = RequestContext { proxy: self, rules: &rules, message, now, replies };
        context.explain(&mut request, question, grants, notes)
    }
}

impl RequestContext<'_> {
    fn explain(
        &self,
        request: &mut Request,
        question: AccessQuestion,
        grants: GrantList<'_>,
        mut notes: Vec<&'static str>,
    ) -> AccessExplanation {
        let host = (question.action == RequestKind::Delegate).then(|| question.subject());
        let result = self.try_out(request, host).and_then(|route| match route {
            Some(route) if route.filters_recursion && question.action == RequestKind::Recursion => {
                Err(Failure::Recursion)
            }
            route => Ok(route),
        });
        let route = result.as_ref().ok().and_then(Option::as_ref);
        let upstream_key = route.and_then(|route| route.key.as_ref()).map(|key| key.name.clone());
        let purpose = match (question.action, host) {
            (_, Some(host)) => GrantPurpose::Delegation(host),
            (RequestKind::Recursion, _) => GrantPurpose::Recursion,
            _ => GrantPurpose::Operation,
        };
        let grant = self.cite_grant(
            request,
            &question,
            grants,
            purpose,
            result.is_ok(),
            upstream_key.as_ref(),
        );

        let cause = result.as_ref().err().map(Failure::cause);
        let is_by_address =
            matches!(cause, Some(Cause::AddressNotGranted | Cause::Unsigned | Cause::Recursion));
        let conditions = [
            (
                is_by_address && question.from.is_none(),
                "no address was given, so only rules for every address apply",
            ),
            (
                route.is_some_and(|route| route.narrowed.is_some()),
                "the proxy narrows the update to the granted types and targets, by what the zone holds",
            ),
            (
                route.is_some_and(|route| route.filters_recursion),
                "the client gets only what is in the server's own zones",
            ),
            (route.is_some() && request.server_authorizes, "the server's own rules then decide"),
            (
                host.is_some() && result.is_ok(),
                "a validated KX record of the host must also name this identity",
            ),
        ];
        notes.extend(conditions.into_iter().filter_map(|(holds, note)| holds.then_some(note)));
        let result = result.map(|_| self.reason(request, question.action, grant.is_some()));
        let key_holder = self.gateway(request).or(question.identity.clone());
        AccessExplanation { question, key_holder, result, grant, upstream_key, notes }
    }

    /// The gateway that has negotiated the request's key on behalf of a host, if one has.
    pub(super) fn gateway(&self, request: &Request) -> Option<Identity> {
        let key = request.client_tsig_key().filter(|key| key.owner.is_derived)?;
        self.proxy.table.get(&key.name)?.agreement()?.gateway.clone()
    }

    /// Runs the checks of [`Self::decide`]. There is no route if the proxy would answer by itself.
    fn try_out(
        &self,
        request: &mut Request,
        host: Option<&Name>,
    ) -> Result<Option<Route>, Failure> {
        let has_address = !request.peer.address.ip().is_unspecified();
        if has_address
            && request.server_authorizes
            && request.would_be_ignored(&self.rules.policy.server)
        {
            return Err(Failure::Blackholed);
        }
        let is_tkey = request.operation == Operation::Tkey;
        let is_own_tkey = is_tkey && (request.is_verified() || !self.leaves_to_upstream(request));
        if let Some(unverified) = request.unverified().filter(|_| is_own_tkey) {
            return Err(unverified.failure());
        }
        if is_own_tkey || (is_tkey && host.is_some()) {
            let owner = self.negotiating_owner(request)?;
            self.permit_negotiation(request, owner, host)?;
            return self.gateway(request).map_or(Ok(None), |_| Err(tkey::Error::Delegated.into()));
        }
        self.authorize(request).map(Some).map_err(|failure| {
            match self.lacks_only_tls(request, &failure) {
                true => Denial::Plaintext(request.operation).into(),
                false => failure,
            }
        })
    }

    /// The grant that has allowed the request, if one has, or else the one that comes nearest.
    fn cite_grant(
        &self,
        request: &Request,
        question: &AccessQuestion,
        mut grants: GrantList<'_>,
        purpose: GrantPurpose<'_>,
        is_allowed: bool,
        upstream_key: Option<&Name>,
    ) -> Option<CitedGrant> {
        let (all, identity) = (&self.rules.policy.grants, question.identity.as_ref());
        let api_key = request.owner().and_then(|owner| self.proxy.table.api_key_of(owner));
        let own = api_key.as_deref().map_or(&[][..], KeyEntry::grants);
        let needs_none = is_allowed && question.action == RequestKind::Query;
        if needs_none || request.unverified().is_some() && !request.server_authorizes {
            return None;
        }
        // Several grants may allow the request, each under a key of its own.
        let default_key = self.rules.upstream_key.as_ref().filter(|_| identity.is_some());
        let default_key = default_key.map(|key| &key.name);
        grants.sort_by_key(|grant| {
            grant.upstream_key.as_deref().or(default_key) != upstream_key && is_allowed
        });
        let NearestGrant { grant, allows } =
            self.access(request).nearest_grant(&grants, identity, purpose)?;
        let place = match own.iter().position(|own| ptr::eq(own, grant)) {
            Some(index) => Place::Named(format!("grants[{index}] of API key {}", identity?)),
            None => all.place_of(grant)?,
        };
        (allows || !is_allowed).then(|| CitedGrant { place, fields: grant.into() })
    }

    /// The rule that lets a request through.
    fn reason(&self, request: &Request, action: RequestKind, has_grant: bool) -> &'static str {
        let policy = &self.rules.policy;
        match action {
            _ if has_grant => "a grant covers it",
            _ if request.unverified().is_some() => "the key is left to the server",
            _ if !request.is_verified() => "[unsigned] allows it from this address",
            RequestKind::Query => "a verified client may query",
            _ if policy.grants.is_empty()
                && !request.server_authorizes
                && request.owner().is_some_and(|owner| owner.root.kind == RootKind::File) =>
            {
                "there is no [[grant]], so a key from a file may do everything"
            }
            RequestKind::Recursion => "unsigned.recursion has this address",
            _ if request.server_authorizes => "the server holds the key, and no grant narrows it",
            _ => "several grants together cover it",
        }
    }
}
