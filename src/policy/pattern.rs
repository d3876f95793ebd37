//! How grants name identities and DNS names.
//!
//! [`Glob`] matches identities, and [`NamePattern`] matches zones and record names.

use std::fmt;
use std::str::FromStr;

use crate::key::Identity;
use crate::wire::Name;

/// A pattern for identities, in which `*` stands for any run of characters, dots included.
///
/// A pattern with an `@` matches only Kerberos principals, and is case-sensitive. A pattern without
/// one matches no principal.
#[derive(Clone, Debug)]
pub struct Glob(String);

impl Glob {
    pub fn matches(&self, identity: &Identity) -> bool {
        if identity.is_principal() && !self.0.contains('@') {
            return false;
        }
        let mut parts = self.0.split('*');
        let Some(rest) = parts.next().and_then(|first| identity.as_str().strip_prefix(first))
        else {
            return false;
        };
        let Some(last) = parts.next_back() else {
            return rest.is_empty();
        };
        let rest = parts.try_fold(rest, |rest, part| Some(rest.split_once(part)?.1));
        rest.is_some_and(|rest| rest.ends_with(last))
    }

    /// The one identity that matches, if there is no `*`.
    pub fn literal(&self) -> Option<&str> {
        (!self.0.contains('*')).then_some(&self.0)
    }
}

impl FromStr for Glob {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.contains(['?', '[']) {
            return Err("the only wildcard is *");
        }
        match text.split_once('@') {
            None => Ok(Self(Identity::named(&text.parse()?).to_string())),
            Some((principal, realm))
                if !principal.is_empty()
                    && !realm.is_empty()
                    && !realm.contains('@')
                    && text.bytes().all(|c| c.is_ascii_graphic()) =>
            {
                Ok(Self(text.into()))
            }
            Some(_) => Err(
                "expected principal@REALM, with \\xHH for a space, another @ or an octet outside ASCII",
            ),
        }
    }
}

/// One entry of a grant's `zones` or `names`.
#[derive(Clone, Debug)]
pub enum NamePattern {
    Exact(Name),
    /// `*.suffix`: every name below the suffix, at any depth, but not the suffix itself.
    Below(Name),
    /// `self`: the identity's own name.
    Own,
}

impl NamePattern {
    pub fn matches(&self, name: &Name, identity: &Identity) -> bool {
        match self {
            Self::Exact(exact) => name == exact,
            Self::Below(suffix) => name != suffix && name.is_within(suffix),
            Self::Own => identity.own_name().as_ref() == Some(name),
        }
    }

    /// Whether `name` or one of its ancestors matches.
    pub fn encloses(&self, name: &Name, identity: &Identity) -> bool {
        match self {
            Self::Exact(exact) => name.is_within(exact),
            Self::Below(_) => self.matches(name, identity),
            Self::Own => identity.own_name().is_some_and(|own| name.is_within(&own)),
        }
    }
}

/// Prints text that parses back to the same pattern.
impl fmt::Display for NamePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let literal = |name: &Name| name.to_string().replace('*', "\\042");
        match self {
            Self::Own => f.write_str("self"),
            Self::Below(suffix) if suffix.is_root() => f.write_str("*"),
            Self::Below(suffix) => write!(f, "*.{}", literal(suffix)),
            Self::Exact(name) if literal(name).eq_ignore_ascii_case("self") => f.write_str("self."),
            Self::Exact(name) => f.write_str(&literal(name)),
        }
    }
}

impl FromStr for NamePattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.strip_prefix("*.") {
            _ if text.eq_ignore_ascii_case("self") => Ok(Self::Own),
            _ if text == "*" || text == "*." => Ok(Self::Below(Name::root())),
            Some(suffix) if !suffix.contains('*') => suffix.parse().map(Self::Below),
            None if !text.contains('*') => text.parse().map(Self::Exact),
            _ => Err("* can only be the whole first label, as in *.example.com"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::name;

    #[test]
    fn globs_match_whole_identities() {
        for (glob, identity, expected) in [
            ("DHCP.", "dhcp", true),
            ("dhcp", "dhcp2", false),
            ("*.hosts", "a.b.hosts", true),
            ("*.hosts", "hosts", false),
            ("*.hosts", r"a\.hosts", false),
            ("a*b*c", "a-b-b-c", true),
            ("ab*ba", "aba", false),
            ("*", "anything", true),
        ] {
            let matches = glob.parse::<Glob>().unwrap().matches(&Identity::named(&name(identity)));
            assert_eq!(matches, expected, "{glob} {identity}");
        }
    }

    #[test]
    fn a_subdomain_reaches_neither_sibling_nor_parent() {
        let pattern: NamePattern = "*.apps.test".parse().unwrap();
        let matches = |text| pattern.matches(&name(text), &Identity::named(&name("key")));
        assert!(matches("a.apps.test") && matches("a.b.APPS.test") && matches("*.apps.test"));
        assert!(!matches("apps.test") && !matches("a.myapps.test") && !matches("test"));
    }
}
