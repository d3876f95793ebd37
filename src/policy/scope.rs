//! The limits of an admin token: which keys it reaches, and which rights it can hand out.
//!
//! Start at [`TokenScope::check_grant`].

use super::{Glob, Grant, Identity, NamePattern, Right};
use crate::wire::Type;

/// The types whose records bear on the names below their own, by leading there, by vouching for a zone there,
/// or at a zone's apex.
const SUBTREE_TYPES: [Type; 8] = [
    Type::NS,
    Type::DNAME,
    Type::DS,
    Type::SOA,
    Type::DNSKEY,
    Type::CDS,
    Type::CDNSKEY,
    Type::NSEC3PARAM,
];

/// What an admin token is limited to. A limit that is `None` lets anything through.
#[derive(Clone, Default)]
pub struct TokenScope {
    /// The identities whose keys the token sees and changes.
    pub keys: Option<Vec<Glob>>,
    /// The zones in which the token can hand out rights.
    pub zones: Option<Vec<NamePattern>>,
    /// The names over which the token can hand out rights.
    pub names: Option<Vec<NamePattern>>,
}

/// The field of a grant that reaches outside a scope, and how.
pub type OutOfScope = (&'static str, String);

impl TokenScope {
    pub fn is_unlimited(&self) -> bool {
        self.keys.is_none() && !self.limits_rights()
    }

    /// Whether the token can hand out rights only in some zones or over some names.
    pub fn limits_rights(&self) -> bool {
        self.zones.is_some() || self.names.is_some()
    }

    /// Whether the token has no key names of its own, so that only a key's rights tell whether it is the token's.
    pub fn limits_rights_without_keys(&self) -> bool {
        self.keys.is_none() && self.limits_rights()
    }

    /// Whether `grant`, which must be within the scope, gives an enforced right in the token's zones or names.
    pub fn has_right_granted_by(&self, grant: &Grant) -> bool {
        !grant.is_trial
            && (self.zones.is_some() && grant.zones.is_some()
                || self.names.is_some() && grant.has(Right::Update))
    }

    pub fn has_keys_of(&self, identity: &Identity) -> bool {
        self.keys.as_ref().is_none_or(|globs| globs.iter().any(|glob| glob.matches(identity)))
    }

    /// Checks a grant that the token's holder has written for a key of `identity`.
    pub fn check_own_grant(
        &self,
        grant: &Grant,
        identity: &Identity,
        server_authorizes: bool,
    ) -> Result<(), OutOfScope> {
        if self.is_unlimited() {
            return Ok(());
        }
        // Another upstream key may have other rights at the server, and lead to another view.
        let is_own = |key| self.keys.is_some() && self.has_keys_of(&Identity::named(key));
        if !grant.upstream_key.as_deref().is_none_or(is_own) {
            return Err(("upstream_key", "it is not among the token's keys".into()));
        }
        if grant.has(Right::Delegate) {
            return Err((
                "allow",
                "delegate makes keys of identities that the token may not have".into(),
            ));
        }
        self.check_grant(grant, identity, server_authorizes)
    }

    /// Checks that `grant` gives `identity` no right outside the token's zones and names.
    pub fn check_grant(
        &self,
        grant: &Grant,
        identity: &Identity,
        server_authorizes: bool,
    ) -> Result<(), OutOfScope> {
        self.check_zones(grant, identity, server_authorizes)?;
        self.check_names(grant, identity)
    }

    fn check_names(&self, grant: &Grant, identity: &Identity) -> Result<(), OutOfScope> {
        let Some(limits) = &self.names else { return Ok(()) };
        // A grant's `names` do not limit a transfer, a NOTIFY or recursion, and a delegation takes on a
        // host's grants.
        let is_wider = |right: &&Right| !matches!(right, Right::Update | Right::Tkey);
        if let Some(right) = grant.allow.iter().find(is_wider) {
            return Err(("allow", format!("{right} cannot be kept within the token's names")));
        }
        if !grant.has(Right::Update) {
            return Ok(());
        }
        let Some(names) = &grant.names else {
            return Err(("names", "the grant must list some of the token's names".into()));
        };
        let identity = Some(identity);
        let subtree_type = SUBTREE_TYPES.into_iter().find(|&rtype| grant.covers_type(rtype));
        for name in names {
            if !limits.iter().any(|limit| limit.contains(name, identity)) {
                return Err(("names", format!("{name} is not among the token's names")));
            }
            if let Some(rtype) = subtree_type
                && !limits.iter().any(|limit| limit.contains_all_below(name, identity))
            {
                let what = format!("{rtype} at {name} would reach the names below it");
                return Err(("types", format!("{what}, which the token lacks; list other types")));
            }
        }
        Ok(())
    }

    fn check_zones(
        &self,
        grant: &Grant,
        identity: &Identity,
        server_authorizes: bool,
    ) -> Result<(), OutOfScope> {
        let Some(limits) = &self.zones else { return Ok(()) };
        // A delegation takes on a host's grants, and an alias leads the resolver to any name.
        if let Some(right) =
            [Right::Delegate, Right::Recursion].into_iter().find(|&right| grant.has(right))
        {
            return Err(("allow", format!("{right} cannot be kept within the token's zones")));
        }
        let is_within =
            |zone: &&NamePattern| limits.iter().any(|limit| limit.contains(zone, Some(identity)));
        // Where the server authorizes, any grant lets its holder query all of the grant's zones.
        let only_negotiates = grant.allow.iter().all(|&right| right == Right::Tkey)
            && grant.upstream_key.is_none()
            && !server_authorizes;
        match grant.zones.as_ref().map(|zones| zones.iter().find(|zone| !is_within(zone))) {
            Some(Some(zone)) => Err(("zones", format!("{zone} is not among the token's zones"))),
            None if !only_negotiates => {
                Err(("zones", "the grant must name some of the token's zones".into()))
            }
            _ => Ok(()),
        }
    }
}
