//! Whether a request may go upstream, and how.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::{Case, Failure, Request, Rules, Transport, transfer};
use crate::key::{Holder, Key, Material};
use crate::policy::Operation;
use crate::table::Entry;
use crate::tsig::{self, Tsig};
use crate::wire::{self, Class, Flags, Head, Header, Message, Name, Opcode};

impl Case<'_> {
    pub(super) fn authorize(&self, request: &Request) -> Result<Route, Failure> {
        let Self { rules, message, .. } = self;
        let (policy, operation, client) =
            (&rules.policy, request.operation, request.peer.address.ip());
        check_zone_class(&message.head)?;
        if let Some(holder) = request.holder() {
            let (recursion, key) = self.permit(holder, operation, client)?;
            return Route::new(request, message, recursion, key);
        }
        let route = |recursion| Route::new(request, message, recursion, None);
        let Some(foreign) = request.foreign() else {
            if operation == Operation::Tkey {
                return route(true);
            }
            return route(policy.permit_unsigned(operation, client)?.recursion);
        };
        // Old servers have been fooled by an empty or oversized MAC, whatever the probe says.
        let listed = Tsig::of(message)?.is_some_and(|tsig| {
            let gss = policy.gss_passthrough && Material::is_gss_name(&tsig.names.algorithm);
            (gss || policy.passes_through(foreign.name())) && tsig.is_plausible_request()
        });
        // We cannot clear RD without breaking the signature.
        let recurses = operation == Operation::Query && request.header.flags.has(Flags::RD);
        if listed && self.proxy.upstream_verifies.load(Ordering::Relaxed) {
            return route(true);
        }
        match policy.permit_unsigned(operation, client) {
            Ok(permit) if permit.recursion || !recurses => route(permit.recursion),
            _ if listed => Err(Failure::PassthroughSuspended),
            _ => Err(foreign.unknown()),
        }
    }

    /// Whether the holder may recurse, and the key that its request goes upstream under.
    pub(super) fn permit(
        &self,
        holder: &Holder,
        operation: Operation,
        client: IpAddr,
    ) -> Result<(bool, Option<Arc<Key>>), Failure> {
        let Rules { policy, keyring, upstream_key, .. } = self.rules;
        let issuer = self.proxy.table.issuer_of(holder);
        let own = issuer.as_deref().map_or(&[][..], Entry::grants);
        let permit = policy.permit_signed(holder, own, operation, &self.message, client)?;
        let key = match permit.upstream_key {
            // The default key may well be allowed more, so it never stands in.
            Some(name) => {
                Some(keyring.key(name).ok_or_else(|| Failure::UpstreamKeyGone(name.clone()))?)
            }
            None => upstream_key.as_ref(),
        };
        Ok((permit.recursion, key.cloned()))
    }

    pub(super) fn permit_delegation(
        &self,
        holder: &Holder,
        host: &Name,
        client: IpAddr,
    ) -> Result<(), Failure> {
        let issuer = self.proxy.table.issuer_of(holder);
        let own = issuer.as_deref().map_or(&[][..], Entry::grants);
        Ok(self.rules.policy.grants.permit_delegation(&holder.identity, own, host, client)?)
    }
}

/// How a permitted request travels.
pub(super) struct Route {
    pub(super) key: Option<Arc<Key>>,
    /// Keep the client from the upstream's resolver and cache.
    pub(super) screened: bool,
    /// The header and the length of the body that go upstream.
    pub(super) header: Header,
    pub(super) body_len: usize,
    pub(super) transfer: Option<transfer::Tracker>,
}

impl Route {
    pub(super) fn new(
        request: &Request,
        message: &Message<'_>,
        recursion: bool,
        key: Option<Arc<Key>>,
    ) -> Result<Self, Failure> {
        let (mut header, body_len) = match request.is_verified() || key.is_some() {
            true => (message.unsigned_header(), message.body().len()),
            false => (message.header(), message.as_bytes().len() - Header::LEN),
        };
        let signature_len = key.as_deref().map_or(0, tsig::request_overhead);
        if Header::LEN + body_len + signature_len > request.peer.transport.max_message() {
            return Err(Failure::RequestTooLarge);
        }
        let screened = request.operation == Operation::Query && !recursion;
        if screened {
            header.flags = header.flags.without(Flags::RD);
        }
        let streams =
            request.operation == Operation::Transfer && request.peer.transport == Transport::Tcp;
        Ok(Self {
            key,
            screened,
            header,
            body_len,
            transfer: streams.then(|| transfer::Tracker::new(message)),
        })
    }
}

/// In UPDATE, these classes mean "delete". Servers have crashed on a zone that claims one.
pub(super) fn check_zone_class(head: &Head) -> Result<(), wire::Error> {
    let class = head.question.as_ref().map(|question| question.class);
    match (head.header.flags.opcode(), class) {
        (Opcode::UPDATE | Opcode::NOTIFY, Some(Class::ANY | Class::NONE)) => {
            Err(wire::Error::MetaClass)
        }
        _ => Ok(()),
    }
}
