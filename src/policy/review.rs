//! Finds the parts of a grant that can never take effect. Start at [`Grant::review`].
//!
//! Where that depends on which identity a glob matches, nothing is reported.

use super::grant::{Right, TARGETED_TYPES};
use super::{Grant, Grantee, Identity, IdentityKind, KeyLimits, NamePattern};

impl Grant {
    /// Calls `warn` with each field that has no effect, and the reason.
    pub fn review(&self, grantee: &Grantee, mut warn: impl FnMut(&'static str, String)) {
        let (identity, has_own_name) = match grantee {
            Grantee::Identity(glob) => {
                (glob.literal().map(Identity::restore), glob.may_have_own_name())
            }
            Grantee::Unsigned => (None, false),
        };
        let review = GrantReview { grant: self, identity: identity.as_ref(), has_own_name };
        for (field, patterns) in [
            ("zones", &self.zones),
            ("names", &self.names),
            ("except_names", &self.except_names),
            ("targets", &self.targets),
        ] {
            for pattern in patterns.iter().flatten() {
                if let Some(why) = review.why_never(field, pattern) {
                    warn(field, format!("{pattern} can never match: {why}"));
                } else if pattern.has_misplaced_self() {
                    let why = "self stands for the identity's name only as the last label";
                    warn(field, format!("{pattern} never matches the identity's name: {why}"));
                }
            }
        }
        for rtype in self.types.iter().flatten().filter(|&&rtype| !self.covers_type(rtype)) {
            warn("types", format!("{rtype} can never match: except_types has it too"));
        }
        if self.targets.is_some() && !TARGETED_TYPES.iter().any(|&rtype| self.covers_type(rtype)) {
            warn("targets", "this can never match: the grant covers neither PTR nor SRV".into());
        }
        let makes_keys = self.allow.iter().any(|right| right.ends_at_proxy())
            || matches!(grantee, Grantee::Identity(glob) if glob.kind() == IdentityKind::Subject);
        let KeyLimits { max_lifetime, is_renewable } = self.key_limits;
        for (field, is_set) in
            [("max_lifetime", max_lifetime.is_some()), ("renewable", !is_renewable)]
        {
            if is_set && !makes_keys {
                warn(
                    field,
                    "this has no effect, as the grant allows neither tkey nor delegate".into(),
                );
            }
        }
        for field in review.unused_filters() {
            warn(field, "this limits only updates, which the grant does not allow".into());
        }
    }
}

struct GrantReview<'a> {
    grant: &'a Grant,
    /// The identity that the grant is for, if there is only one.
    identity: Option<&'a Identity>,
    has_own_name: bool,
}

impl GrantReview<'_> {
    fn why_never(&self, field: &str, pattern: &NamePattern) -> Option<&'static str> {
        let Grant { zones, names, except_names, .. } = self.grant;
        let is_about_records = matches!(field, "names" | "except_names");
        let none_of = |filter: &Option<Box<[NamePattern]>>, test: &dyn Fn(&NamePattern) -> bool| {
            filter.as_ref().is_some_and(|patterns| !patterns.iter().any(test))
        };
        if pattern.ends_in_self() && !self.has_own_name {
            Some("only a key, or a host's Kerberos principal, has a name for self")
        } else if is_about_records && none_of(zones, &|zone| self.may_be_in(pattern, zone)) {
            Some("it is in none of the grant's zones; write the whole name")
        } else if field == "except_names" && none_of(names, &|name| self.may_meet(pattern, name)) {
            Some("it is in none of the grant's names")
        } else if field == "names"
            && except_names.iter().flatten().any(|except| except.contains(pattern, self.identity))
        {
            Some("except_names has all of it")
        } else {
            None
        }
    }

    /// Whether a name that matches `pattern` may be in a zone that matches `zone`.
    fn may_be_in(&self, pattern: &NamePattern, zone: &NamePattern) -> bool {
        match (pattern.full_suffix(self.identity), zone.full_suffix(self.identity)) {
            (Some(name), Some(_)) if !pattern.has_wildcard() => zone.encloses(&name, self.identity),
            (Some(_), Some(zone)) => pattern.reaches_into(&zone, self.identity),
            _ => true,
        }
    }

    /// Whether one name may match both patterns.
    fn may_meet(&self, one: &NamePattern, other: &NamePattern) -> bool {
        match (one.full_suffix(self.identity), other.full_suffix(self.identity)) {
            (Some(name), Some(_)) if !one.has_wildcard() => other.matches(&name, self.identity),
            (Some(_), Some(name)) if !other.has_wildcard() => one.matches(&name, self.identity),
            (Some(_), Some(suffix)) => one.reaches_into(&suffix, self.identity),
            _ => true,
        }
    }

    fn unused_filters(&self) -> impl Iterator<Item = &'static str> {
        let grant = self.grant;
        let has_types = grant.has(Right::Update);
        let has_names = has_types || grant.has(Right::Delegate);
        let filters = [
            ("names", grant.names.is_some() && !has_names),
            ("except_names", grant.except_names.is_some() && !has_names),
            ("types", grant.types.is_some() && !has_types),
            ("except_types", grant.except_types.is_some() && !has_types),
            ("targets", grant.targets.is_some() && !has_types),
        ];
        filters.into_iter().filter_map(|(field, is_unused)| is_unused.then_some(field))
    }
}
