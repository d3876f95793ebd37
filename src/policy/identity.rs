//! Who a request is from, once its signature has verified.

use std::str::FromStr;
use std::sync::Arc;
use std::{fmt, mem};

use crate::wire::Name;

/// The text that grants are matched against: a name in lower case without its final dot, a Kerberos
/// principal, or `ISSUER:SUBJECT` for the subject of a token. Only a principal has an `@`, and a name has no
/// colon, as the others escape those. So none can pass for another.
#[derive(
    Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct Identity(Arc<str>);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IdentityKind {
    Name,
    Principal,
    Subject,
}

impl IdentityKind {
    /// The kind of an identity, or of the identities that a glob matches.
    pub(super) fn of(text: &str) -> Self {
        if text.contains('@') {
            Self::Principal
        } else if text.contains(':') {
            Self::Subject
        } else {
            Self::Name
        }
    }
}

/// Writes `\xHH` for each octet of a subject that is not safe to print, or is an `@`, or is among `others`.
pub(super) fn escape_subject(subject: &str, others: &[u8]) -> String {
    let escape = |octet: u8| match octet {
        b'!'..=b'~' if !b"@\"".contains(&octet) && !others.contains(&octet) => {
            char::from(octet).into()
        }
        _ => format!("\\x{octet:02x}"),
    };
    subject.bytes().map(escape).collect()
}

impl Identity {
    /// The identity of the key, SIG(0) signer or host that has this name.
    pub fn named(name: &Name) -> Self {
        Self(name.to_lowercase().to_string().into())
    }

    /// The identity of a Kerberos principal.
    ///
    /// What Kerberos escapes, and what is not safe to print, becomes `\xHH`. That leaves the one
    /// `@` before the realm, and a `/` only between components.
    pub fn principal(spelled: &[u8]) -> Self {
        let mut text = String::new();
        let mut escaped = false;
        for &octet in spelled {
            match (mem::take(&mut escaped), octet) {
                (false, b'\\') => escaped = true,
                (false, b'!'..=b'~') if !b"*\"".contains(&octet) => text.push(octet.into()),
                _ => text += &format!("\\x{octet:02x}"),
            }
        }
        Self(if text.contains('@') { text } else { text + "@" }.into())
    }

    /// The identity of a token's `subject`. `issuer` is the name of the issuer's entry in the settings.
    pub fn subject(issuer: &str, subject: &str) -> Self {
        Self(format!("{issuer}:{}", escape_subject(subject, b"*\\")).into())
    }

    /// Like [`Self::subject`], for a subject as the logs spell it or as its token does.
    pub(super) fn typed_subject(issuer: &str, subject: &str) -> Self {
        Self(format!("{issuer}:{}", escape_subject(subject, b"*")).into())
    }

    pub fn kind(&self) -> IdentityKind {
        IdentityKind::of(&self.0)
    }

    pub fn is_principal(&self) -> bool {
        self.kind() == IdentityKind::Principal
    }

    /// The issuer's name and the subject, if this is the identity of a token.
    pub fn issuer_and_subject(&self) -> Option<(&str, &str)> {
        self.0.split_once(':').filter(|_| !self.is_principal())
    }

    /// Makes an identity from text that [`Self::as_str`] returned earlier.
    pub fn restore(text: &str) -> Self {
        Self(text.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The name of the key, signer or host that has this identity, if it is a name.
    pub fn key_name(&self) -> Option<Name> {
        if self.kind() == IdentityKind::Name { self.0.parse().ok() } else { None }
    }

    /// The DNS name that `self` stands for in a grant. A principal maps to a name as in BIND's
    /// `krb5-self` and `ms-self` rules.
    pub fn own_name(&self) -> Option<Name> {
        let Some((principal, realm)) = self.0.split_once('@') else { return self.key_name() };
        let host = match (principal.strip_prefix("host/"), principal.strip_suffix('$')) {
            (Some(host), _) => host.into(),
            (None, Some(machine)) if !machine.contains('.') => format!("{machine}.{realm}"),
            _ => return None,
        };
        if host.contains(['/', '\\']) { None } else { host.parse().ok() }
    }
}

/// Reads a name, or a principal as the logs or as Kerberos spell it.
impl FromStr for Identity {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if !text.contains('@') {
            text.parse().map(|name| Self::named(&name))
        } else if text.contains("\\x") && text.bytes().all(|octet| octet.is_ascii_graphic()) {
            Ok(Self::restore(text))
        } else {
            Ok(Self::principal(text.as_bytes()))
        }
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::name;

    #[test]
    fn only_a_hosts_principal_has_a_name_of_its_own() {
        let own = |principal: &str| Identity::principal(principal.as_bytes()).own_name();
        assert_eq!(own("host/a.example@R"), Some(name("a.example")));
        assert_eq!(own("PC1$@AD.EXAMPLE"), Some(name("pc1.ad.example")));
        for other in [
            "a.example@R",
            "HTTP/a@R",
            "host/a/b@R",
            r"host\/a@R",
            "a.b$@R",
            "x/a$@R",
            "$@R",
            r"host/a\@b@R",
        ] {
            assert_eq!(own(other), None, "{other}");
        }
    }

    #[test]
    fn a_subject_is_never_spelled_like_a_key_a_principal_or_a_glob() {
        let subject = Identity::subject("ci", "a@R *\n\\x40");
        assert_eq!(subject.as_str(), r"ci:a\x40R\x20\x2a\x0a\x5cx40");
        assert_eq!((subject.kind(), subject.own_name()), (IdentityKind::Subject, None));
        assert_eq!(Identity::named(&name("ci:a")).kind(), IdentityKind::Name);
        assert_eq!(Identity::principal(b"ci:a").kind(), IdentityKind::Principal);
    }

    #[test]
    fn a_principal_is_never_spelled_like_a_key_or_another_realm() {
        assert!(!Identity::named(&name("alice@r")).is_principal());
        assert_eq!(Identity::principal(b"a b\x1b@EVIL\\@R").as_str(), r"a\x20b\x1b@EVIL\x40R");
    }
}
