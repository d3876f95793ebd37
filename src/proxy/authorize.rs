//! Whether a request may go to the server, and under which key.
//!
//! Start at [`RequestContext::authorize`].

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::context::RequestContext;
use super::failure::Failure;
use super::request::Request;
use super::route::{Route, tracker};
use super::rules::Rules;
use crate::key::{Key, KeyMaterial, KeyOwner};
use crate::policy::Operation;
use crate::table::KeyEntry;
use crate::tsig::Tsig;
use crate::wire::{Flags, Name};

impl RequestContext<'_> {
    /// Checks the request against the policy, and returns how it is to be forwarded.
    pub(super) fn authorize(&self, request: &Request) -> Result<Route, Failure> {
        let Self { rules, message, .. } = self;
        let (policy, operation, client) =
            (&rules.policy, request.operation, request.peer.address.ip());
        message.head.check_zone_class()?;
        if let Some(owner) = request.owner() {
            return self.route_verified(request, owner);
        }
        let route =
            |recursion| Route::new(request, message, self.rules.destination, recursion, None);
        let Some(unverified) = request.unverified() else {
            if operation == Operation::Tkey && !request.server_authorizes {
                return route(true);
            }
            return route(policy.permit_unsigned(operation, client)?.recursion);
        };
        let granted_recursion =
            !request.server_authorizes || self.restrict_unverified(request, unverified)?;
        // Old servers have been fooled by an empty or oversized MAC, whatever the probe says.
        let listed = match Tsig::of(message)? {
            Some(tsig) => {
                let gss = policy.gss_passthrough && KeyMaterial::is_gss_name(&tsig.names.algorithm);
                (request.server_authorizes || gss || policy.passes_through(unverified.name()))
                    && tsig.is_plausible_request()
            }
            // Many servers take a SIG(0) for no signature at all, and no probe shows that.
            None => request.server_authorizes && policy.passes_through(unverified.name()),
        };
        // The proxy cannot clear RD without breaking the signature.
        let recurses = operation == Operation::Query && request.header.flags.has(Flags::RD);
        if listed && self.proxy.upstream_verifies.load(Ordering::Relaxed) {
            return match granted_recursion || !recurses {
                true => route(granted_recursion),
                false => Err(Failure::Recursion),
            };
        }
        match policy.permit_unsigned(operation, client) {
            Ok(permit) if permit.recursion || !recurses => route(permit.recursion),
            _ if listed => Err(Failure::PassthroughSuspended),
            _ => Err(unverified.failure()),
        }
    }

    fn route_verified(&self, request: &Request, owner: &KeyOwner) -> Result<Route, Failure> {
        let (message, operation) = (&self.message, request.operation);
        let (recursion, key) = self.check_grants(owner, operation, request.peer.address.ip())?;
        if !request.server_authorizes {
            let key = self.key_for_primary(request, owner).or(key);
            return Route::new(request, message, self.rules.destination, recursion, key.cloned());
        }
        // Without a key, the server would judge the request by the client's address alone.
        let key = key.ok_or(Failure::NoUpstreamKey)?;
        let is_own = request.client_tsig_key().is_some_and(|used| std::ptr::eq(used, &**key));
        match is_own && (recursion || operation != Operation::Query) {
            true => Ok(Route::verbatim(
                request.header,
                message.as_bytes(),
                self.rules.destination,
                tracker(request, message),
            )),
            false => {
                Route::new(request, message, self.rules.destination, recursion, Some(key.clone()))
            }
        }
    }

    /// The client's own key, for a NOTIFY or an update that the server will forward as it is
    /// signed.
    fn key_for_primary(&self, request: &Request, owner: &KeyOwner) -> Option<&Arc<Key>> {
        let zone = &request.question.as_ref()?.name;
        self.rules
            .policy
            .server
            .keeps_client_key(request.operation, zone)
            .then(|| self.shared_key(owner))?
    }

    /// Checks the grants of `owner`. Returns whether it may use recursion, and the key to sign its
    /// request with toward the server.
    pub(super) fn check_grants(
        &self,
        owner: &KeyOwner,
        operation: Operation,
        client: IpAddr,
    ) -> Result<(bool, Option<&Arc<Key>>), Failure> {
        let Rules { policy, keyring, upstream_key, .. } = self.rules;
        if policy.server.authorizes
            && let Some(key) = self.shared_key(owner)
        {
            return Ok((
                policy.restrict(&owner.identity, operation, &self.message, client)?,
                Some(key),
            ));
        }
        let api_key = self.proxy.table.api_key_of(owner);
        let own = api_key.as_deref().map_or(&[][..], KeyEntry::grants);
        let permit = policy.permit_signed(owner, own, operation, &self.message, client)?;
        let key = match permit.upstream_key {
            // The default key may well have more rights, so it never replaces a missing one.
            Some(name) => {
                Some(keyring.key(name).ok_or_else(|| Failure::UpstreamKeyGone(name.clone()))?)
            }
            None => upstream_key.as_ref(),
        };
        Ok((permit.recursion, key))
    }

    /// Checks that a grant lets `owner` ask for a key on behalf of `host`.
    pub(super) fn permit_delegation(
        &self,
        owner: &KeyOwner,
        host: &Name,
        client: IpAddr,
    ) -> Result<(), Failure> {
        let api_key = self.proxy.table.api_key_of(owner);
        let own = api_key.as_deref().map_or(&[][..], KeyEntry::grants);
        Ok(self.rules.policy.grants.permit_delegation(&owner.identity, own, host, client)?)
    }
}
