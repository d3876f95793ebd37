//! Who may do what. The whole rule is [`decide`], which the wire, `explain` and `check` all call.
//! An egress listener lends the proxy's own key, and has [`decide_egress`].
//!
//! A rule that depends on the mode or on the kind of sender belongs in this file. What one grant covers
//! is in [`policy`](crate::policy), and finding out who the sender is comes before, in
//! [`sender`](super::sender). `decisions.txt`, among the harness's tests, spells the results out.

mod clearance;
mod facts;
mod grant_source;
mod trial;

use std::ptr;
use std::sync::Arc;

pub use self::clearance::{Basis, Clearance, Decision, EgressClearance, Form, Visibility};
pub use self::facts::Facts;
pub use self::grant_source::{GrantSource, SenderGrants};
pub use self::trial::{TrialRefusal, decide_on_trial};
use super::egress_config::EgressConfig;
use super::failure::{Failure, UpstreamError};
use super::peer::TlsUse;
use super::rules::Rules;
use super::sender::{ForeignSender, ForeignSignature, Sender, VerifiedSender};
use crate::key::{Key, KeyOwner, RootKind};
use crate::policy::{
    AccessRequest, Authority, Denial, Grant, GrantList, Identity, KeyLimits, Operation, Permit,
};
use crate::tkey;
use crate::wire::{self, Mode, Name, Opcode};

/// Decides what becomes of a request. This reads nothing but its arguments, and changes nothing.
///
/// | sender | the proxy authorizes (a gate) | the server authorizes (in place) |
/// |---|---|---|
/// | ignored | dropped | dropped |
/// | unreadable | FORMERR | as it came, if it could hide nothing from any rule |
/// | failed | its TSIG error | its TSIG error |
/// | unsigned | by an `unsigned = true` grant, or else by `[unsigned]` | the same, but `[unsigned]` is open by default |
/// | verified, and the server holds the key | by its grants, under the upstream key | under its own key, narrowed by any grant that names it or, if the key has no right of its own, its address |
/// | verified, otherwise | the same; a query needs no grant | by its grants, under an upstream key; even a query needs a grant |
/// | verified, and replacing a key of the server's | under that key, by its own grants or else by that key's | the same |
/// | foreign | as it came if `keys.passthrough` lists it, or else as if unsigned | as it came, if none of those grants forbids that |
///
/// The proxy answers a TKEY query itself, except for these, which follow the table:
///
/// | sender | a gate | in place |
/// |---|---|---|
/// | unsigned | GSS, with `tkey.gss_passthrough` | all but GSS with `tkey.keytab` |
/// | verified | none | a mode that the proxy does not offer, under a key of the server's that no grant names |
/// | foreign | under a passthrough key or context | all, but no key that a grant names may make another |
///
/// A new rule has two more cases to cover. An [`Operation::Other`] can hide any operation, and an unreadable
/// request passes in place unless [`Policy::restricts`](crate::policy::Policy::restricts) knows of the rule.
/// A rule about what a key may do is a [`Denial`], which gives REFUSED. A rule that ends a key belongs in
/// [`authenticate`](super::authenticate), because only a signature that is rejected there gets the BADKEY
/// that makes a client fetch a new key.
pub fn decide<'a>(rules: &'a Rules, sender: &'a Sender<'a>, facts: Facts<'_>) -> Decision<'a> {
    Case { rules, grants: GrantSource::enforced(&rules.policy), facts }.decide(sender)
}

/// The limits on a key that `sender` negotiates, where [`decide`] has allowed that.
pub(super) fn key_limits(rules: &Rules, sender: &Sender<'_>, facts: Facts<'_>) -> KeyLimits {
    let Sender::Verified(sender) = sender else { return KeyLimits::NONE };
    Case { rules, grants: GrantSource::enforced(&rules.policy), facts }.key_limits(sender)
}

/// Decides a request to an egress listener, which is the same in both modes. `entry` is the listener's, unless
/// a reload has removed it. Only the entry's `local_key` has been tried, so `sender` is unsigned under any other.
pub(super) fn decide_egress(
    entry: Option<&EgressConfig>,
    sender: &Sender<'_>,
    facts: Facts<'_>,
) -> Result<EgressClearance, Failure> {
    let refuse = |why| Err(Failure::EgressRefused(why));
    let Some(entry) = entry else { return refuse("its entry has left the configuration") };
    if !entry.from.contains(facts.client) {
        return refuse("egress.from does not list this address");
    }
    match sender {
        Sender::Verified(_) => {}
        Sender::Failed(error) => return Err(Failure::Signature(error.clone())),
        Sender::Foreign(sender) => return Err(sender.failure.clone()),
        _ if facts.message.signature.is_none() => {}
        _ if entry.local_key.is_some() => {
            return refuse("the request is signed already, and not with egress.local_key");
        }
        _ => return refuse("the request is signed already"),
    }
    // A client could otherwise negotiate a key with the proxy's identity, and keep it after losing access.
    if facts.operation == Operation::Tkey {
        return refuse("it lends its key to no TKEY query");
    }
    facts.message.head.check_zone_class()?;
    Ok(EgressClearance { timeout: entry.timeout })
}

/// One request under one set of rules. Each method is a cell of the tables at [`decide`], or a part that
/// several cells share.
#[derive(Clone, Copy)]
struct Case<'a, 'm> {
    rules: &'a Rules,
    grants: GrantSource<'a>,
    facts: Facts<'m>,
}

impl<'a> Case<'a, '_> {
    fn decide(self, sender: &'a Sender<'a>) -> Decision<'a> {
        use Authority::{Proxy, Server};

        let is_tkey = self.facts.operation == Operation::Tkey;
        match (self.rules.policy.authority, sender) {
            (Proxy | Server, Sender::Ignored) => Decision::Drop(Failure::Blackholed),

            (Proxy, Sender::Unreadable(error)) => Decision::Refuse((*error).into()),
            (Server, Sender::Unreadable(error)) => self.unreadable(*error).into(),

            (Proxy | Server, Sender::Failed(error)) if is_tkey => {
                Decision::Negotiate(Err(Failure::Signature(error.clone())))
            }
            (Proxy | Server, Sender::Failed(error)) => {
                Decision::Refuse(Failure::Signature(error.clone()))
            }

            (Proxy, Sender::Unsigned) if is_tkey && self.is_servers_handshake() => {
                self.forward(|_| Ok(Clearance::as_it_came(Basis::Passthrough)))
            }
            (Proxy, Sender::Unsigned) if is_tkey => Decision::Negotiate(self.unsigned_tkey()),
            (Server, Sender::Unsigned) if is_tkey && self.is_own_handshake() => {
                Decision::Negotiate(Ok(Basis::Handshake))
            }
            (Proxy | Server, Sender::Unsigned) => self.forward(Case::unsigned),

            (Proxy, Sender::Verified(sender)) if is_tkey => {
                Decision::Negotiate(self.verified_tkey(sender))
            }
            (Proxy, Sender::Verified(sender)) => self.forward(|case| case.verified_at_gate(sender)),
            (Server, Sender::Verified(sender)) if is_tkey && !self.is_servers_tkey(sender) => {
                Decision::Negotiate(self.verified_tkey(sender))
            }
            (Server, Sender::Verified(sender)) => {
                self.forward(|case| case.verified_in_place(sender))
            }

            (Proxy, Sender::Foreign(sender)) if is_tkey && !self.is_passthrough_tkey(sender) => {
                Decision::Negotiate(Err(self.foreign_tkey_failure(sender)))
            }
            (Proxy, Sender::Foreign(sender)) => self.forward(|case| case.foreign_at_gate(sender)),
            (Server, Sender::Foreign(sender))
                if is_tkey
                    && !self.is_servers_context(sender)
                    && self.would_escape_grants(sender.name) =>
            {
                Decision::Negotiate(Err(self.foreign_tkey_failure(sender)))
            }
            (Server, Sender::Foreign(sender)) => self.forward(|case| case.foreign_in_place(sender)),
        }
    }

    /// Decides by `cell` a request that is for the server. If only the lack of TLS is in the way, the
    /// refusal says so.
    fn forward(self, cell: impl Fn(Self) -> Result<Clearance<'a>, Failure>) -> Decision<'a> {
        let Facts { message, operation, tls, is_looping, .. } = self.facts;
        if is_looping {
            return Decision::Refuse(UpstreamError::Loop.into());
        }
        if let Err(error) = message.head.check_zone_class() {
            return Decision::Refuse(error.into());
        }
        if operation == Operation::Transfer && tls == Some(TlsUse::Queries) {
            return Decision::Refuse(Failure::TlsUnfitForTransfer);
        }
        let over_tls = Self { facts: Facts { tls: Some(TlsUse::Transfers), ..self.facts }, ..self };
        match cell(self) {
            Err(Failure::Denied(_))
                if tls.is_none() && self.rules.offers_tls && cell(over_tls).is_ok() =>
            {
                Decision::Refuse(Denial::Plaintext(operation).into())
            }
            result => result.into(),
        }
    }

    /// The server may make sense of what the proxy cannot. It must not if that could be an update, which
    /// would pass the replay guard, or anything that a grant, `[unsigned]` or a revocation would refuse.
    fn unreadable(self, error: wire::Error) -> Result<Clearance<'a>, Failure> {
        if self.facts.message.header().flags.opcode() == Opcode::UPDATE
            || self.facts.operation == Operation::Transfer
            || self.rules.policy.restricts()
            || self.facts.may_hide_revoked_key
        {
            return Err(error.into());
        }
        Ok(Clearance::as_it_came(Basis::Unrestricted))
    }

    // Unsigned senders.

    fn unsigned(self) -> Result<Clearance<'a>, Failure> {
        self.clear(self.permit_by_address()?, Basis::Listed, None)
    }

    /// A grant adds to the lists of `[unsigned]`. It comes first as it may name an upstream key, unless it
    /// would narrow an update that a list allows whole.
    fn permit_by_address(self) -> Result<Permit<'a>, Denial> {
        let access = self.facts.access();
        let grants = self.grants.for_address(access.client);
        if grants.is_empty() {
            return self.permit_by_list();
        }
        let has_own_key = names_upstream_key(&grants);
        let granted = match permit_in_view(access, grants, has_own_key) {
            Ok(permit) if permit.narrowing.is_none() => {
                return Ok(self.with_listed_recursion(permit));
            }
            Err(Denial::Operation(operation)) => Err(Denial::Unsigned(operation)),
            granted => granted,
        };
        self.permit_by_list_beside_grant().or(granted)
    }

    /// In place the lists are open by default, which must not undo the limits of an address's grant.
    fn permit_by_list_beside_grant(self) -> Result<Permit<'a>, Denial> {
        let policy = &self.rules.policy;
        let operation = self.facts.access().operation;
        let is_open_by_default = policy.server_authorizes()
            && !matches!(operation, Operation::Query | Operation::Tkey)
            && !policy.unsigned.configured.contains(&operation.into());
        if is_open_by_default { Err(Denial::Unsigned(operation)) } else { self.permit_by_list() }
    }

    /// Like [`Self::permit_by_address`], for a request that has a signature of its own. A grant with an
    /// `upstream_key` is for that key's view, and says nothing of the one that the request would reach.
    fn permit_signed_by_address(self) -> Result<Permit<'a>, Denial> {
        let permit = self.permit_by_address()?;
        if permit.upstream_key.is_some() { self.permit_by_list_beside_grant() } else { Ok(permit) }
    }

    fn permit_by_list(self) -> Result<Permit<'a>, Denial> {
        let policy = &self.rules.policy;
        let operation = self.facts.access().operation;
        let is_listed = match (operation, policy.authority) {
            (Operation::Tkey, Authority::Proxy) => false,
            _ => policy.unsigned.allows(operation, self.facts.client),
        };
        if !is_listed {
            return Err(Denial::Unsigned(operation));
        }
        Ok(self.with_listed_recursion(Permit::default()))
    }

    fn with_listed_recursion(self, permit: Permit<'a>) -> Permit<'a> {
        let is_listed = || self.rules.policy.unsigned.recursion.contains(self.facts.client);
        Permit { recursion: permit.recursion || is_listed(), ..permit }
    }

    // Verified senders.

    fn verified_at_gate(self, sender: &'a VerifiedSender<'a>) -> Result<Clearance<'a>, Failure> {
        let mut clearance = self.by_grants_at_gate(sender)?;
        // A secondary passes an update on as it is signed, and its primary knows only the client's key.
        let operation = self.facts.operation;
        let zone = self.facts.access().name();
        if self.rules.policy.server.keeps_client_key(operation, zone)
            && let Some(key) = self.servers_key(sender)
        {
            clearance.form = Form::Signed { key: key.clone(), is_chosen: false };
        }
        Ok(self.unless_for_primarys_proxy(clearance))
    }

    fn by_grants_at_gate(self, sender: &'a VerifiedSender<'a>) -> Result<Clearance<'a>, Failure> {
        let default_key = self.default_key(sender);
        if self.needs_no_grant(sender) && self.grants.for_sender(sender).grants.is_empty() {
            return self.clear(Permit::unrestricted(), Basis::NoGrants, default_key);
        }
        let permit = match self.facts.operation {
            Operation::Query => self.with_listed_recursion(self.permit_query(sender)?),
            _ => self.permit_by_grants(sender)?,
        };
        self.clear(permit, Basis::Verified, default_key)
    }

    /// Whether `sender` may do everything at a gate for as long as no grant names it. That holds for the keys
    /// from files while there is no grant at all, and for the keys that the server verifies itself. It also
    /// holds for the keys that replace those.
    fn needs_no_grant(self, sender: &VerifiedSender<'_>) -> bool {
        let Rules { policy, keyring, .. } = self.rules;
        match sender.replaced_key() {
            Some(old) if keyring.signing_key(&old.name).is_some() => {
                policy.grants.is_empty() || policy.passes_through(&old.name)
            }
            Some(_) => policy.grants.is_empty(),
            None => policy.grants.is_empty() && sender.owner.root.kind == RootKind::File,
        }
    }

    fn verified_in_place(self, sender: &'a VerifiedSender<'a>) -> Result<Clearance<'a>, Failure> {
        let clearance = self.unless_for_primarys_proxy(self.by_grants_in_place(sender)?);
        let is_unchanged = clearance.narrowing.is_none()
            && (clearance.visibility == Visibility::ALL
                || self.facts.operation != Operation::Query);
        let is_clients = |key: &Key| {
            sender.tsig_key.is_some_and(|used| ptr::eq(used, key) || used.name == key.name)
        };
        match clearance.form {
            // Without a key, the server would judge the request by the client's address alone.
            Form::Unsigned => Err(Failure::NoUpstreamKey),
            Form::Signed { key, .. } if is_unchanged && is_clients(&key) => {
                Ok(Clearance { form: Form::ClientsKey(key), ..clearance })
            }
            _ => Ok(clearance),
        }
    }

    fn by_grants_in_place(self, sender: &'a VerifiedSender<'a>) -> Result<Clearance<'a>, Failure> {
        if let Some(key) = self.servers_key(sender) {
            let SenderGrants { identity, grants } = self.grants.for_sender(sender);
            let (permit, basis) = self.permit_servers_key(identity, grants)?;
            let permit = self.within_address_grants(permit, Some(&key.name))?;
            return self.clear(Permit { upstream_key: None, ..permit }, basis, Some(Ok(key)));
        }
        // The server does not know this sender, so even a query needs a grant.
        let mut permit = self.permit_by_grants(sender)?;
        if self.facts.operation == Operation::Query {
            permit = Permit { grants: permit.grants, ..self.permit_query(sender)? };
        }
        self.clear(permit, Basis::Verified, self.default_key(sender))
    }

    /// The key for a request that no grant chooses one for. The error is the name of a key that has gone.
    fn default_key(self, sender: &'a VerifiedSender<'a>) -> Option<Result<&'a Arc<Key>, &'a Name>> {
        let Rules { keyring, policy, upstream_key, .. } = self.rules;
        let configured = upstream_key.as_ref().map(Result::as_ref);
        let Some(old) = sender.replaced_key() else { return configured };
        if let Some(key) = self.servers_key(sender) {
            return Some(Ok(key));
        }
        if keyring.key(&old.name).is_none() {
            return Some(Err(&old.name));
        }
        // The old key's grants lead to a view by an `upstream_key`. A request that they cover goes there too.
        let old_grants = policy.grants.of(&old.identity, &[]);
        let has_own_key = names_upstream_key(&old_grants);
        let old_permit =
            permit_in_view(self.facts.access().by(&old.identity), old_grants, has_own_key);
        match old_permit.ok().and_then(|permit| permit.upstream_key) {
            Some(name) => Some(keyring.key(name).ok_or(name)),
            None => configured,
        }
    }

    /// The key of the server's that `sender` signs with, replaces, or has negotiated its key from.
    fn servers_key(self, sender: &VerifiedSender<'_>) -> Option<&'a Arc<Key>> {
        let keyring = &self.rules.keyring;
        let shared = |identity| keyring.key(self.rules.policy.server.shared_keys.get(identity)?);
        if let Some(old) = sender.replaced_key() {
            return shared(&old.identity).or_else(|| keyring.signing_key(&old.name));
        }
        let KeyOwner { identity, root, .. } = sender.owner;
        let key = shared(identity)?;
        // A delegation gives a key any host's name as its identity, so the root must match too.
        let mut old_roots = keyring.old_secrets(&key.name).iter().map(|old| old.key.owner.root);
        (key.owner.root == *root || old_roots.any(|old| old == *root)).then_some(key)
    }

    /// The server gives its own key its rights, so the `grants` of `identity` can only narrow them.
    #[inline]
    fn permit_servers_key(
        self,
        identity: &Identity,
        grants: GrantList<'a>,
    ) -> Result<(Permit<'a>, Basis<'a>), Denial> {
        if grants.is_empty() {
            return Ok((Permit::unrestricted(), Basis::ServersKey));
        }
        let access = self.facts.access().by(identity);
        let permit = match access.operation {
            Operation::Query => access.permit_query(&grants),
            _ => access.permit(grants)?,
        };
        Ok((self.with_listed_recursion(permit), Basis::Verified))
    }

    /// Holds a signed request to the `unsigned = true` grants of its address too, if the server might allow it
    /// by that address. `key` is the key that the server will see, unless that is a GSS context.
    ///
    /// A DHCP server's address may update its own names only. It signs with a key that is meant for another
    /// zone, and the server, which trusts the address, would let it update any name.
    #[inline]
    fn within_address_grants(
        self,
        permit: Permit<'a>,
        key: Option<&Name>,
    ) -> Result<Permit<'a>, Denial> {
        let policy = &self.rules.policy;
        let access = self.facts.access();
        if matches!(access.operation, Operation::Query | Operation::Tkey)
            || self.grants.for_address(access.client).is_empty()
        {
            return Ok(permit);
        }
        let rights = policy.server.key_rights.as_ref();
        let known =
            rights.and_then(|it| it.has_right(key, access.client, access.operation, access.name()));
        // A grant of the key's own will do too. No grant can name a GSS context, so in doubt that passes.
        if !permit.grants.is_empty() || known.unwrap_or(key.is_none()) {
            return Ok(permit);
        }
        self.permit_signed_by_address().map_err(|denial| match denial {
            Denial::Unsigned(operation) => Denial::KeyAndAddress(operation),
            denial => denial,
        })
    }

    fn permit_by_grants(self, sender: &'a VerifiedSender<'a>) -> Result<Permit<'a>, Denial> {
        let SenderGrants { identity, grants } = self.grants.for_sender(sender);
        let has_own_key = self.has_own_upstream_key(sender, &grants);
        permit_in_view(self.facts.access().by(identity), grants, has_own_key)
    }

    fn permit_query(self, sender: &'a VerifiedSender<'a>) -> Result<Permit<'a>, Denial> {
        let SenderGrants { identity, grants } = self.grants.for_sender(sender);
        let access = self.facts.access().by(identity);
        if self.has_own_upstream_key(sender, &grants) {
            return access.permit_query_without_default_key(grants);
        }
        Ok(access.permit_query(&grants))
    }

    /// A team's grant sends it to the guest view by an `upstream_key`. It must not get the default key,
    /// and so the inner view, by asking from another address or by acting for a host.
    fn has_own_upstream_key(self, sender: &VerifiedSender<'_>, grants: &[&Grant]) -> bool {
        names_upstream_key(grants)
            || sender.gateway.as_ref().is_some_and(|gateway| {
                names_upstream_key(
                    &self.rules.policy.grants.of(&gateway.identity, gateway.own_grants()),
                )
            })
    }

    /// The proxy at the primary verifies such an update again, and narrows it.
    #[inline]
    fn unless_for_primarys_proxy(self, clearance: Clearance<'a>) -> Clearance<'a> {
        if self.rules.policy.server.is_for_primarys_proxy(self.facts.operation) {
            return Clearance::as_it_came(clearance.basis);
        }
        clearance
    }

    // Senders whose signature only the server can judge.

    fn foreign_at_gate(self, sender: &ForeignSender<'_>) -> Result<Clearance<'a>, Failure> {
        let policy = &self.rules.policy;
        let is_listed = match sender.signature {
            ForeignSignature::Tsig { is_gss, is_plausible } => {
                is_plausible
                    && (is_gss && policy.gss_passthrough || policy.passes_through(sender.name))
            }
            // Many servers take a SIG(0) for no signature at all, and no probe shows that.
            ForeignSignature::Sig0 => false,
        };
        self.foreign(sender, is_listed.then(Permit::unrestricted))
    }

    fn foreign_in_place(self, sender: &ForeignSender<'_>) -> Result<Clearance<'a>, Failure> {
        let policy = &self.rules.policy;
        let permit = if self.is_servers_context(sender) {
            self.within_address_grants(Permit::unrestricted(), None)
        } else {
            let identity = Identity::named(sender.name);
            self.permit_servers_key(&identity, self.grants.for_identity(&identity, &[]))
                .and_then(|(permit, _)| self.within_address_grants(permit, Some(sender.name)))
        };
        let permit = permit.and_then(Permit::unless_narrowed);
        // Only a client whose key is known to be the server's hears what a grant says of that key.
        let permit = permit.map_err(|denial| {
            if policy.passes_through(sender.name) { denial.into() } else { sender.failure.clone() }
        })?;
        let is_listed = match sender.signature {
            ForeignSignature::Tsig { is_plausible, .. } => is_plausible,
            ForeignSignature::Sig0 => policy.lists_for_passthrough(sender.name),
        };
        self.foreign(sender, is_listed.then_some(permit))
    }

    /// Passes a signature on if the server may be trusted with it, on the terms of `passthrough`. Otherwise
    /// the server might ignore the signature, so the request gets as far as it would unsigned.
    fn foreign(
        self,
        sender: &ForeignSender<'_>,
        passthrough: Option<Permit<'a>>,
    ) -> Result<Clearance<'a>, Failure> {
        // Clearing RD would break the signature.
        let can_pass = |permit: &Permit<'_>| permit.recursion || !self.facts.asks_to_recurse();
        let (permit, basis) = match passthrough {
            Some(permit) if sender.server_verifies && can_pass(&permit) => {
                (permit, Basis::Passthrough)
            }
            Some(_) if sender.server_verifies => return Err(Failure::Recursion),
            _ => match self.permit_signed_by_address().and_then(Permit::unless_narrowed) {
                Ok(permit) if can_pass(&permit) => (permit, Basis::Listed),
                _ if passthrough.is_some() => return Err(Failure::PassthroughSuspended),
                _ => return Err(sender.failure.clone()),
            },
        };
        let basis = Basis::of(permit.grants, basis);
        Ok(Clearance {
            visibility: Visibility { recursion: permit.recursion, ..Visibility::ALL },
            ..Clearance::as_it_came(basis)
        })
    }

    /// The name of a GSS context is no identity, whatever glob it happens to match.
    fn is_servers_context(self, sender: &ForeignSender<'_>) -> bool {
        let server = &self.rules.policy.server;
        sender.is_gss()
            && !server.shares(sender.name)
            && !server.server_only_keys.contains(sender.name)
    }

    // TKEY queries.

    fn is_servers_handshake(self) -> bool {
        self.facts.tkey_mode == Some(Mode::GSS) && self.rules.policy.gss_passthrough
    }

    fn is_own_handshake(self) -> bool {
        self.facts.tkey_mode == Some(Mode::GSS) && self.rules.tkey.offers(Mode::GSS)
    }

    fn is_passthrough_tkey(self, sender: &ForeignSender<'_>) -> bool {
        let policy = &self.rules.policy;
        let is_about_context = matches!(self.facts.tkey_mode, Some(Mode::GSS | Mode::DELETE));
        sender.is_tsig() && policy.passes_through(sender.name)
            || sender.is_gss() && policy.gss_passthrough && is_about_context
    }

    fn is_servers_tkey(self, sender: &VerifiedSender<'_>) -> bool {
        let is_own =
            |mode| matches!(mode, Mode::PING | Mode::DELETE) || self.rules.tkey.offers(mode);
        !self.facts.tkey_mode.is_some_and(is_own)
            && sender.tsig_key.is_some_and(|key| {
                self.rules.policy.server.shares(&key.name) && !self.would_escape_grants(&key.name)
            })
    }

    /// A key that the server makes has a name that no grant knows, and so escapes those of its maker.
    fn would_escape_grants(self, maker: &Name) -> bool {
        self.facts.tkey_mode != Some(Mode::DELETE)
            && !self.grants.for_identity(&Identity::named(maker), &[]).is_empty()
    }

    fn unsigned_tkey(self) -> Result<Basis<'a>, Failure> {
        match self.facts.tkey_mode.ok_or(wire::Error::TkeyQuery)? {
            Mode::GSS => Ok(Basis::Handshake),
            _ => Err(tkey::Error::Unauthenticated.into()),
        }
    }

    /// An unknown TSIG key gets its BADKEY even for a malformed query, so that the client starts again.
    fn foreign_tkey_failure(self, sender: &ForeignSender<'_>) -> Failure {
        if sender.is_tsig() || self.facts.tkey_mode.is_some() {
            return sender.failure.clone();
        }
        wire::Error::TkeyQuery.into()
    }

    fn verified_tkey(self, sender: &'a VerifiedSender<'a>) -> Result<Basis<'a>, Failure> {
        let mode = self.facts.tkey_mode.ok_or(wire::Error::TkeyQuery)?;
        if mode == Mode::GSS {
            return Ok(Basis::Handshake);
        }
        if !sender.gets_signed_replies {
            return Err(tkey::Error::NoServerKey.into());
        }
        // Neither gains the client anything.
        if matches!(mode, Mode::PING | Mode::DELETE) {
            return Ok(Basis::Verified);
        }
        // No grant would help with a mode that the proxy lacks.
        if !self.rules.tkey.offers(mode) {
            return Err(tkey::Error::Mode(mode).into());
        }
        let basis = match (self.facts.host, self.rules.policy.authority) {
            (Some(host), _) => {
                let SenderGrants { identity, grants } = self.grants.for_sender(sender);
                Basis::Grants(self.facts.access().by(identity).permit_delegation(grants, host)?)
            }
            (None, Authority::Proxy) => self.by_grants_at_gate(sender)?.basis,
            (None, Authority::Server) => self.by_grants_in_place(sender)?.basis,
        };
        // A gateway's key for a host would otherwise outlive the KX record that it was made by.
        if sender.gateway.is_some() {
            return Err(tkey::Error::Delegated.into());
        }
        // A GSS context stands for its ticket, so the first key that it negotiates renews nothing.
        let is_renewal = sender
            .tsig_key
            .is_some_and(|key| key.owner.is_negotiated && key.material.secret().is_some());
        if is_renewal && !(sender.owner.is_renewable && self.key_limits(sender).is_renewable) {
            return Err(Denial::NotRenewable.into());
        }
        Ok(basis)
    }

    fn key_limits(self, sender: &'a VerifiedSender<'a>) -> KeyLimits {
        let SenderGrants { identity, grants } = self.grants.for_sender(sender);
        self.facts.access().by(identity).key_limits(&grants, self.facts.host)
    }

    /// Turns `permit` into a clearance. `basis` and `default_key` apply where no grant does.
    #[inline]
    fn clear(
        self,
        permit: Permit<'a>,
        basis: Basis<'a>,
        default_key: Option<Result<&Arc<Key>, &Name>>,
    ) -> Result<Clearance<'a>, Failure> {
        let form = match (permit.upstream_key, default_key) {
            // The default key may well have more rights, so it never replaces one that has gone.
            (Some(name), _) => {
                let key = self.rules.keyring.key(name);
                let key = key.ok_or_else(|| Failure::UpstreamKeyGone(name.clone()))?;
                Form::Signed { key: key.clone(), is_chosen: true }
            }
            (None, Some(Ok(key))) => Form::Signed { key: key.clone(), is_chosen: false },
            (None, Some(Err(name))) => return Err(Failure::UpstreamKeyGone(name.clone())),
            (None, None) => Form::Unsigned,
        };
        let Permit { recursion, only_asked_name, narrowing, grants, .. } = permit;
        let visibility = Visibility { recursion, other_names: !only_asked_name };
        Ok(Clearance { form, visibility, narrowing, basis: Basis::of(grants, basis) })
    }
}

/// Decides by `grants`. A sender that `has_own_key` may reach several views, and must not use an update in
/// one of them to learn what its queries are kept from.
fn permit_in_view<'a>(
    access: AccessRequest<'_>,
    grants: GrantList<'a>,
    has_own_key: bool,
) -> Result<Permit<'a>, Denial> {
    if access.operation != Operation::Update || !has_own_key {
        return access.permit(grants);
    }
    let permit = access.permit(grants.clone())?;
    access.check_prerequisites(&permit, &grants)?;
    Ok(permit)
}

fn names_upstream_key(grants: &[&Grant]) -> bool {
    grants.iter().any(|grant| grant.upstream_key.is_some())
}
