//! How grants name identities. Start at [`Glob`].

use std::fmt;
use std::str::{FromStr, Split};

use super::identity::{Identity, IdentityKind, escape_subject};

/// A pattern for identities, in which `*` stands for any run of characters, dots included.
///
/// A pattern with an `@` matches only Kerberos principals, and is case-sensitive. A pattern without
/// one matches no principal. Likewise, only a pattern for an issuer matches the subjects of its tokens.
#[derive(Clone, Debug)]
pub struct Glob(String);

impl Glob {
    /// The pattern for the subjects of `issuer` that match `pattern`.
    pub fn of_subjects(issuer: &str, pattern: &str) -> Self {
        Self(format!("{issuer}:{}", escape_subject(pattern, b"")))
    }

    /// Like [`Self::from_str`], where `ISSUER:PATTERN` stands for the subjects of any of `issuers`.
    pub fn parse_among(text: &str, issuers: &[String]) -> Result<Self, &'static str> {
        match text.split_once(':').filter(|(issuer, _)| issuers.iter().any(|it| it == issuer)) {
            Some((issuer, pattern)) => Ok(Self::of_subjects(issuer, pattern)),
            None => text.parse(),
        }
    }

    pub fn matches(&self, identity: &Identity) -> bool {
        if identity.kind() != self.kind() {
            return false;
        }
        let mut parts = self.fragments();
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

    /// Whether any identity that matches could have a name for `self` to stand for.
    pub(super) fn may_have_own_name(&self) -> bool {
        match self.0.split_once('*') {
            None => Identity::restore(&self.0).own_name().is_some(),
            Some((start, _)) => match self.kind() {
                IdentityKind::Name => true,
                IdentityKind::Principal => !start.contains('/') || start.starts_with("host/"),
                IdentityKind::Subject => false,
            },
        }
    }

    /// The kind of the identities that match.
    pub fn kind(&self) -> IdentityKind {
        IdentityKind::of(&self.0)
    }

    /// The texts before, between and after the `*`s.
    pub(super) fn fragments(&self) -> Split<'_, char> {
        self.0.split('*')
    }
}

impl fmt::Display for Glob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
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
}
