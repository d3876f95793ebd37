//! What differs when the server authorizes, and so must see what it would see without the proxy.
//!
//! The other steps call these methods. Start at [`RequestContext::shared_key`].

use std::sync::Arc;

use super::Proxy;
use super::authentication::{Authentication, UnverifiedSignature};
use super::context::RequestContext;
use super::exchange::Exchange;
use super::failure::Failure;
use super::peer::{Peer, Transport};
use super::received::Received;
use super::request::Request;
use super::route::Route;
use super::verdict::Verdict;
use crate::key::{Identity, Key, KeyMaterial, KeyOwner};
use crate::policy::{Operation, ServerProfile};
use crate::time::Timestamp;
use crate::tsig::{Rejection, RequestError, Tsig};
use crate::wire::{self, Frames, Mode, Name, Opcode};

/// How many seconds a request may wait at the server. One from the future may become valid then.
const MAX_SERVER_DELAY: u16 = 60;

/// The UDP ports of services that answer anything. BIND drops requests from them.
const ECHOING_PORTS: [u16; 4] = [7, 13, 19, 37];

impl RequestContext<'_> {
    /// The server's key that `owner` signs with, or that its negotiated key descends from.
    pub(super) fn shared_key(&self, owner: &KeyOwner) -> Option<&Arc<Key>> {
        let keyring = &self.rules.keyring;
        let key = keyring.key(self.rules.policy.server.shared_keys.get(&owner.identity)?)?;
        // A delegation gives a key any host's name as its identity, so the root must match too.
        let mut roots = keyring.old_secrets(&key.name).iter().map(|old| old.key.owner.root);
        (key.owner.root == owner.root || roots.any(|root| root == owner.root)).then_some(key)
    }

    /// Whether the server is to judge a signature that failed at the proxy. The server may drop the
    /// request, find no view for it, or still hold a secret that its files no longer have.
    pub(super) fn leaves_rejection_to_server(
        &self,
        request: &Request,
        tsig: &Tsig<'_>,
        rejection: &Rejection,
    ) -> bool {
        let server = &self.rules.policy.server;
        let is_update = request.header.flags.opcode() == Opcode::UPDATE;
        let leaves = match rejection.error {
            RequestError::WrongSecret | RequestError::WrongAlgorithm { .. } => {
                !is_update || tsig.is_plausible_request()
            }
            // The next two errors come from settings that the server does not have.
            RequestError::Earlier(_) => false,
            RequestError::Clock { allowed, .. } if allowed < tsig.variables.fudge => false,
            // If the server accepted such an update, a replay could bypass the replay guard.
            RequestError::Clock { skew, allowed } if is_update => {
                server.verifies_alike
                    && (skew.0 < 0 || skew.exceeds(allowed.saturating_add(MAX_SERVER_DELAY)))
            }
            RequestError::Truncated { .. } if is_update => server.verifies_alike,
            // Old servers have been fooled by an empty or oversized MAC, but not by a short one.
            RequestError::MacSize { algorithm, len } if is_update => {
                server.verifies_alike && (1..algorithm.hash.len()).contains(&len)
            }
            _ => !is_update,
        };
        request.server_authorizes && leaves && server.shares(rejection.key_name())
    }

    /// Leaves a TSIG to the server if it does not match the key table's key of its name, or names one
    /// that was removed. Otherwise a client could hide a key of the server's by taking its name.
    pub(super) fn leave_namesake_to_server(&self, request: &mut Request, tsig: &Tsig<'_>) {
        if let Authentication::Rejected(rejection) = &request.responder.authentication
            && rejection.error.is_mismatch()
            && request.server_authorizes
            && self.rules.policy.server.has_unlisted_keys
            && tsig.is_plausible_request()
            && !KeyMaterial::is_gss_name(&tsig.names.algorithm)
        {
            let signature = UnverifiedSignature::Tsig(rejection.clone());
            request.responder.authentication = Authentication::Unverified(signature);
        }
    }

    /// Applies the grants that name a key which only the server can verify. Returns whether the
    /// client may use recursion.
    pub(super) fn restrict_unverified(
        &self,
        request: &Request,
        unverified: &UnverifiedSignature,
    ) -> Result<bool, Failure> {
        let (policy, name) = (&self.rules.policy, unverified.name());
        if self.is_servers_context(name) {
            return Ok(true);
        }
        let permit = policy.restrict(&Identity::named(name), self.access(request));
        let recursion = permit.and_then(|permit| match permit.narrowing {
            // Narrowing the update would break its signature.
            Some(narrowing) => Err(narrowing.denial()),
            None => Ok(permit.recursion),
        });
        recursion.map_err(|denial| {
            if policy.passes_through(name) { denial.into() } else { unverified.failure() }
        })
    }

    /// Whether `key`, which has signed the request, is a GSS context of the server's. The name of a
    /// context is not an identity, whatever glob it happens to match.
    fn is_servers_context(&self, key: &Name) -> bool {
        let server = &self.rules.policy.server;
        !server.shares(key) && !server.server_only_keys.contains(key) && self.is_signed_by_context()
    }

    /// Whether the request has a TSIG of the GSS algorithm.
    pub(super) fn is_signed_by_context(&self) -> bool {
        let tsig = Tsig::of(&self.message).ok().flatten();
        tsig.is_some_and(|tsig| KeyMaterial::is_gss_name(&tsig.names.algorithm))
    }

    /// Whether a TKEY query is one that the proxy cannot answer, and that the server might.
    pub(super) fn is_servers_tkey(&self, request: &Request) -> bool {
        let offered = |mode| self.rules.tkey.methods.iter().any(|method| method.mode() == mode);
        let mode = request.tkey().map(|query| query.mode);
        // A key that the server makes has a name that no grant knows, and so would escape its maker's.
        let policy = &self.rules.policy;
        let is_narrowed =
            |key| mode != Some(Mode::DELETE) && policy.grants.any_for(&Identity::named(key));
        match &request.responder.authentication {
            Authentication::None => mode != Some(Mode::GSS) || !offered(Mode::GSS),
            // The server may accept a signature that has failed at the proxy.
            Authentication::Unverified(signature) => {
                self.is_servers_context(signature.name()) || !is_narrowed(signature.name())
            }
            Authentication::Tsig(signer) => {
                let is_ours = |mode| matches!(mode, Mode::PING | Mode::DELETE) || offered(mode);
                let key = &signer.key().name;
                !mode.is_some_and(is_ours) && policy.server.shares(key) && !is_narrowed(key)
            }
            Authentication::Sig0(_) | Authentication::Rejected(_) => false,
        }
    }
}

impl Received {
    /// Whether the proxy must drop the request because the server would. The server either cannot
    /// tell that it should, or may not get the request.
    pub(super) fn would_be_ignored(&self, server: &ServerProfile) -> bool {
        let Peer { address, transport, .. } = self.peer;
        // The server drops a query by itself, but the proxy might answer anything else.
        transport == Transport::Udp && ECHOING_PORTS.contains(&address.port())
            || self.operation != Operation::Query && server.ignores(address.ip())
    }
}

impl Proxy {
    /// Answers a request that the proxy cannot read. In place, the server gets the request instead
    /// if it could hide nothing from a grant, from `[unsigned]` or from the replay guard.
    pub(super) fn handle_unreadable(
        &self,
        request: Box<Request>,
        bytes: &[u8],
        error: wire::Error,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        if !request.server_authorizes
            || request.header.flags.opcode() == Opcode::UPDATE
            || request.operation == Operation::Transfer
            || self.rules.load().policy.restricts()
        {
            return request.refuse(error.into(), now, replies);
        }

        let route = Route::verbatim(request.header, bytes, self.rules.load().destination(), None);
        Verdict::Forward(Exchange::new(request.into_opaque(), route))
    }
}
