//! Whether a request may go to the server, and under which key.
//!
//! Start at [`RequestContext::authorize`].

use std::sync::Arc;

use super::authentication::UnverifiedSignature;
use super::context::RequestContext;
use super::destination::Destination;
use super::failure::Failure;
use super::peer::TlsUse;
use super::request::Request;
use super::route::{Route, RouteTerms, tracker};
use super::secret_search::SecretSearch;
use crate::key::{Key, KeyMaterial, KeyOwner};
use crate::policy::{AccessRequest, Operation, Permit, VerifiedSigner};
use crate::table::KeyEntry;
use crate::tsig::Tsig;
use crate::wire::{Flags, Name};

impl RequestContext<'_> {
    /// Checks the request against the policy, and returns how it is to be forwarded.
    pub(super) fn authorize(&self, request: &Request) -> Result<Route, Failure> {
        self.message.head.check_zone_class()?;
        if request.operation == Operation::Transfer && request.peer.tls == Some(TlsUse::Queries) {
            return Err(Failure::TlsUnfitForTransfer);
        }
        let destination = self.rules.destination();
        let terms = match (request.owner(), request.unverified()) {
            (Some(owner), _) => return self.route_verified(request, owner, destination),
            (None, Some(unverified)) => {
                RouteTerms::plain(self.permit_unverified(request, unverified, &destination)?)
            }
            (None, None) if request.operation == Operation::Tkey && !request.server_authorizes => {
                RouteTerms::plain(true)
            }
            (None, None) => {
                self.terms(self.rules.policy.permit_unsigned(self.access(request))?, None)?
            }
        };
        self.route(request, destination, terms)
    }

    /// The route of a request that may go to the server on `terms`. It keeps its own signature if the
    /// server authorizes, and would get the same message under the same secret anyway.
    fn route(
        &self,
        request: &Request,
        destination: Destination,
        mut terms: RouteTerms,
    ) -> Result<Route, Failure> {
        let (message, keyring) = (&self.message, &self.rules.keyring);
        let secrets = terms.key.as_ref().and_then(|key| SecretSearch::of(key, keyring, self.now));
        if let Some(secrets) = &secrets {
            terms.key = Some(secrets.likeliest());
        }
        let keys = request.client_tsig_key().zip(terms.key.as_deref());
        let is_unchanged = request.server_authorizes
            && keys.is_some_and(|(used, key)| std::ptr::eq(used, key))
            && (terms.recursion || request.operation != Operation::Query)
            && terms.narrowing.is_none();
        let verbatim = |destination| {
            let transfer = tracker(request, message);
            Route::verbatim(request.header, message.as_bytes(), destination, transfer)
        };
        let Some(secrets) = secrets else {
            return match is_unchanged {
                true => Ok(verbatim(destination)),
                false => Route::new(request, message, destination, terms),
            };
        };
        let resigned =
            Route::new(request, message, destination, terms)?.with_secrets(secrets, message);
        let must_ask_first =
            request.operation == Operation::Update && resigned.may_hear_forgery(request);
        if !is_unchanged || must_ask_first {
            return Ok(resigned);
        }
        let verbatim = verbatim(resigned.destination.clone());
        Ok(Route { resigned: Some(Box::new(resigned)), ..verbatim })
    }

    /// What the policy looks at in `request`.
    pub(super) fn access(&self, request: &Request) -> AccessRequest<'_> {
        // Further questions could hide anything behind one for a TKEY.
        let operation = match request.operation {
            Operation::Tkey if request.header.questions != 1 => Operation::Other,
            operation => operation,
        };
        let client = request.peer.address.ip();
        AccessRequest {
            operation,
            message: &self.message,
            client,
            is_over_tls: request.peer.tls.is_some(),
        }
    }

    /// Decides a request that can only go to the server as it is. Returns whether its client may
    /// use recursion.
    fn permit_unverified(
        &self,
        request: &Request,
        unverified: &UnverifiedSignature,
        destination: &Destination,
    ) -> Result<bool, Failure> {
        let policy = &self.rules.policy;
        let granted_recursion =
            !request.server_authorizes || self.restrict_unverified(request, unverified)?;
        // Old servers have been fooled by an empty or oversized MAC, whatever the probe says.
        let listed = match Tsig::of(&self.message)? {
            Some(tsig) => {
                let gss = policy.gss_passthrough && KeyMaterial::is_gss_name(&tsig.names.algorithm);
                (request.server_authorizes || gss || policy.passes_through(unverified.name()))
                    && tsig.is_plausible_request()
            }
            // Many servers take a SIG(0) for no signature at all, and no probe shows that.
            None => request.server_authorizes && policy.lists_for_passthrough(unverified.name()),
        };
        // The proxy cannot clear RD without breaking the signature.
        let recurses = request.operation == Operation::Query && request.header.flags.has(Flags::RD);
        if listed && self.proxy.is_known_to_verify(destination) {
            return match granted_recursion || !recurses {
                true => Ok(granted_recursion),
                false => Err(Failure::Recursion),
            };
        }
        match policy.permit_unverified(self.access(request)) {
            Ok(permit) if permit.recursion || !recurses => Ok(permit.recursion),
            _ if listed => Err(Failure::PassthroughSuspended),
            _ => Err(unverified.failure()),
        }
    }

    fn route_verified(
        &self,
        request: &Request,
        owner: &KeyOwner,
        destination: Destination,
    ) -> Result<Route, Failure> {
        let message = &self.message;
        let mut terms = self.check_grants(request, owner)?;
        if self.is_for_primarys_proxy(request) {
            return Ok(Route::verbatim(request.header, message.as_bytes(), destination, None));
        }
        if !request.server_authorizes {
            terms.key = self.key_for_primary(request, owner).cloned().or(terms.key);
        } else if terms.key.is_none() {
            // Without a key, the server would judge the request by the client's address alone.
            return Err(Failure::NoUpstreamKey);
        }
        self.route(request, destination, terms)
    }

    /// Whether `request` is an update that another proxy will verify again, at the primary.
    pub(super) fn is_for_primarys_proxy(&self, request: &Request) -> bool {
        self.rules.policy.server.forwards_updates_to_proxy && request.operation == Operation::Update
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

    /// Checks the grants of `owner`, whose key has signed `request`.
    fn check_grants(&self, request: &Request, owner: &KeyOwner) -> Result<RouteTerms, Failure> {
        let (policy, access) = (&self.rules.policy, self.access(request));
        if policy.server_authorizes()
            && let Some(key) = self.shared_key(owner)
        {
            let permit = policy.restrict(&owner.identity, access)?;
            return self.terms(Permit { upstream_key: None, ..permit }, Some(key));
        }
        let api_key = self.proxy.table.api_key_of(owner);
        let permit =
            policy.permit_signed(self.signer(request, owner, api_key.as_deref()), access)?;
        self.terms(permit, self.rules.upstream_key.as_ref())
    }

    /// Checks that a grant lets `owner` ask for a key, for itself or on behalf of `host`.
    pub(super) fn permit_negotiation(
        &self,
        request: &Request,
        owner: &KeyOwner,
        host: Option<&Name>,
    ) -> Result<(), Failure> {
        let Some(host) = host else { return self.check_grants(request, owner).map(drop) };
        let api_key = self.proxy.table.api_key_of(owner);
        let signer = self.signer(request, owner, api_key.as_deref());
        Ok(self.rules.policy.permit_delegation(signer, host, self.access(request))?)
    }

    fn signer<'a>(
        &self,
        request: &Request,
        owner: &'a KeyOwner,
        api_key: Option<&'a KeyEntry>,
    ) -> VerifiedSigner<'a> {
        let negotiated = request.client_tsig_key().filter(|_| owner.is_derived);
        VerifiedSigner {
            owner,
            own_grants: api_key.map_or(&[], KeyEntry::grants),
            gateway_has_own_key: negotiated.is_some_and(|key| self.gateway_has_own_key(key)),
        }
    }

    /// Whether `key` was made on behalf of a host, by a gateway that has an `upstream_key`.
    fn gateway_has_own_key(&self, key: &Key) -> bool {
        let table = &self.proxy.table;
        let gateway = table.get(&key.name).and_then(|entry| entry.agreement()?.gateway.clone());
        gateway.is_some_and(|identity| {
            let gateway = KeyOwner { identity, ..key.owner };
            let api_key = table.api_key_of(&gateway);
            let own = api_key.as_deref().map_or(&[][..], KeyEntry::grants);
            self.rules.policy.grants.has_own_upstream_key(&gateway.identity, own)
        })
    }

    /// Finds the key that `permit` names, or takes `default` if it names none.
    fn terms(&self, permit: Permit<'_>, default: Option<&Arc<Key>>) -> Result<RouteTerms, Failure> {
        // The default key may well have more rights, so it never replaces a missing one.
        let find = |name: &Name| {
            self.rules.keyring.key(name).ok_or_else(|| Failure::UpstreamKeyGone(name.clone()))
        };
        let key = permit.upstream_key.map(find).transpose()?.or(default).cloned();
        Ok(RouteTerms { recursion: permit.recursion, key, narrowing: permit.narrowing })
    }
}
