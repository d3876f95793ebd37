//! How grants name zones, records and targets. Start at [`NamePattern`].

use std::fmt;
use std::str::FromStr;

use smallvec::SmallVec;

use super::Identity;
use crate::wire::Name;

/// A name in which a `*` label stands for one or more labels, and a last label `self` for the
/// identity's own name. A client without an identity has no such name.
#[derive(Clone, Debug, PartialEq)]
pub struct NamePattern {
    /// The labels up to the last `*`, which is `None`. Each of the others is a name of one label.
    prefix: Box<[Option<Name>]>,
    /// The labels after the last `*`, without any `self`.
    suffix: Name,
    ends_in_self: bool,
}

impl NamePattern {
    /// The pattern for `name` alone, even if that has a `*` or ends in `self`.
    pub fn only(name: Name) -> Self {
        Self { prefix: Box::default(), suffix: name, ends_in_self: false }
    }

    /// The pattern `first.*.ancestor`.
    pub fn below(first: Option<&Name>, ancestor: Name) -> Self {
        let label = |(index, _)| first.map(|first| first.split(index).1.split(1).0);
        let labels = first.into_iter().flat_map(Name::labels).enumerate().map(label);
        Self { prefix: labels.chain([None]).collect(), suffix: ancestor, ends_in_self: false }
    }

    /// The same pattern with `self` in place of `own`, if it ends in that name.
    pub fn relative_to(&self, own: &Name) -> Option<Self> {
        if self.ends_in_self || !self.suffix.is_within(own) {
            return None;
        }
        let (suffix, _) = self.suffix.split(self.suffix.labels().count() - own.labels().count());
        Some(Self { prefix: self.prefix.clone(), suffix, ends_in_self: true })
    }

    pub fn matches(&self, name: &Name, identity: Option<&Identity>) -> bool {
        self.labels_before_suffix(name, identity)
            .is_some_and(|labels| matches_labels(&self.prefix, &labels, false))
    }

    /// Whether `name` or one of its ancestors matches.
    pub fn encloses(&self, name: &Name, identity: Option<&Identity>) -> bool {
        if let Some(exact) = self.exact() {
            return name.is_within(exact);
        }
        self.labels_before_suffix(name, identity)
            .is_some_and(|labels| matches_labels(&self.prefix, &labels, true))
    }

    /// Whether `ancestor` or a name below it may match.
    pub(super) fn reaches_into(&self, ancestor: &Name, identity: Option<&Identity>) -> bool {
        self.full_suffix(identity).is_some_and(|suffix| {
            suffix.is_within(ancestor) || self.has_wildcard() && ancestor.is_within(&suffix)
        })
    }

    /// Whether every name that matches `inner` is sure to match this pattern.
    pub(super) fn contains(&self, inner: &Self, identity: Option<&Identity>) -> bool {
        match (self.full_suffix(identity), inner.full_suffix(identity)) {
            _ if self == inner => true,
            (_, Some(name)) if !inner.has_wildcard() => self.matches(&name, identity),
            (Some(own_suffix), Some(suffix)) => self.is_subtree() && suffix.is_within(&own_suffix),
            _ => false,
        }
    }

    /// Whether every name below one that matches `inner` is sure to match this pattern.
    pub(super) fn contains_all_below(&self, inner: &Self, identity: Option<&Identity>) -> bool {
        // A first `*` takes any further labels.
        let is_open = self.prefix.first() == Some(&None);
        let is_parent =
            self.is_subtree() && self.full_suffix(identity) == inner.full_suffix(identity);
        is_open && (is_parent || self.contains(inner, identity))
    }

    /// The one name that matches, whatever the identity.
    pub fn exact(&self) -> Option<&Name> {
        (!self.has_wildcard() && !self.ends_in_self).then_some(&self.suffix)
    }

    /// The labels that the pattern spells out, which are all but its stars and a last `self`.
    pub fn labels(&self) -> impl Iterator<Item = &[u8]> {
        self.prefix.iter().flatten().chain([&self.suffix]).flat_map(Name::labels)
    }

    pub(super) fn has_wildcard(&self) -> bool {
        !self.prefix.is_empty()
    }

    pub fn ends_in_self(&self) -> bool {
        self.ends_in_self
    }

    /// Whether the pattern is `*.suffix`, and so matches every name below its suffix.
    fn is_subtree(&self) -> bool {
        *self.prefix == [None]
    }

    /// Whether `self` stands in front of other labels, where it is an ordinary label.
    pub(super) fn has_misplaced_self(&self) -> bool {
        let mut labels: Vec<_> = self.labels().collect();
        labels.pop_if(|_| !self.ends_in_self && !self.suffix.is_root());
        labels.iter().any(|label| label.eq_ignore_ascii_case(b"self"))
    }

    /// The name that every match ends in.
    pub(super) fn full_suffix(&self, identity: Option<&Identity>) -> Option<Name> {
        if self.ends_in_self {
            self.suffix.under(&identity?.own_name()?)
        } else {
            Some(self.suffix.clone())
        }
    }

    fn labels_before_suffix<'a>(
        &self,
        name: &'a Name,
        identity: Option<&Identity>,
    ) -> Option<SmallVec<[&'a [u8]; 8]>> {
        let suffix = self.full_suffix(identity).filter(|suffix| name.is_within(suffix))?;
        Some(name.labels().take(name.labels().count() - suffix.labels().count()).collect())
    }
}

/// Whether `labels` match `pattern`. With `may_skip`, any number of the first labels may be left
/// out.
fn matches_labels(pattern: &[Option<Name>], labels: &[&[u8]], may_skip: bool) -> bool {
    // After a mismatch, only the latest `*` needs to take another label.
    let mut retry = may_skip.then_some((0, 0));
    let mut next = 0;
    let mut position = 0;
    while let Some(label) = labels.get(position) {
        match pattern.get(next) {
            Some(None) => {
                (next, position) = (next + 1, position + 1);
                retry = Some((next, position));
            }
            Some(Some(literal)) if literal.labels().all(|own| own.eq_ignore_ascii_case(label)) => {
                (next, position) = (next + 1, position + 1);
            }
            _ => {
                let Some((after_star, taken)) = retry else { return false };
                (next, position) = (after_star, taken + 1);
                retry = Some((next, position));
            }
        }
    }
    next == pattern.len()
}

/// Prints text that parses back to the same pattern.
impl fmt::Display for NamePattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let literal = |name: &Name| name.to_string().replace('*', "\\042");
        let prefix = self.prefix.iter().map(|label| label.as_ref().map_or("*".into(), literal));
        let mut parts: Vec<_> = prefix.into_iter().collect();
        if !self.suffix.is_root() || parts.is_empty() && !self.ends_in_self {
            parts.push(literal(&self.suffix));
        }
        if self.ends_in_self {
            parts.push("self".into());
        } else if self.suffix.labels().last().is_some_and(|top| top.eq_ignore_ascii_case(b"self")) {
            parts.push(String::new());
        }
        f.write_str(&parts.join("."))
    }
}

impl FromStr for NamePattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // The parsed name cannot tell a `*` from a `\042`, so each label's text decides.
        let name: Name = text.parse()?;
        let labels = split_labels(text);
        if labels.iter().any(|label| label.contains('*') && *label != "*") {
            return Err("* can only be a whole label, as in *.example.com");
        }
        let ends_in_self = labels.last().is_some_and(|last| last.eq_ignore_ascii_case("self"));
        let (name, _) = name.split(labels.len() - usize::from(ends_in_self));
        let prefix_len = labels.iter().rposition(|label| *label == "*").map_or(0, |last| last + 1);
        let prefix = labels[..prefix_len].iter().map(|label| match *label {
            "*" => Ok(None),
            literal => literal.parse().map(Some),
        });
        let (_, suffix) = name.split(prefix_len);
        Ok(Self { prefix: prefix.collect::<Result<_, _>>()?, suffix, ends_in_self })
    }
}

/// Cuts `text` at each dot that is not escaped. A final dot leaves an empty last part.
fn split_labels(text: &str) -> Vec<&str> {
    let mut is_escaped = false;
    let is_separator = |character| {
        let was_escaped = is_escaped;
        is_escaped = !was_escaped && character == '\\';
        !was_escaped && character == '.'
    };
    text.split(is_separator).collect()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::select;

    use super::*;
    use crate::testing::{name, seeded};

    fn pattern(text: &str) -> NamePattern {
        text.parse().unwrap()
    }

    #[test]
    fn a_star_is_one_or_more_whole_labels_and_self_is_the_identitys_name() {
        let identity = Identity::named(&name("pc.test"));
        for (text, matching, others) in [
            (
                "*.apps.test",
                "a.apps.test a.b.APPS.test *.apps.test",
                "apps.test a.myapps.test test",
            ),
            ("_a.*.test", "_a.x.test _A.x.y.test _a._a.test", r"_a.test x._a.y.test _a\.x.y.test"),
            ("*.*.test", "a.b.test a.b.c.test", "a.test test"),
            ("a.*.b.*", "a.b.b.b a.x.y.b.z", "a.b.b a.x.b"),
            ("SELF", "pc.test", "a.pc.test self test"),
            ("*.self", "a.pc.test a.b.pc.test", "pc.test a.self a.pc2.test"),
            ("_a.self", "_a.pc.test", "pc.test x._a.pc.test _a.self"),
            ("_a.*.self", "_a.x.pc.test", "_a.pc.test"),
            ("*.self.", "a.self", "a.pc.test"),
            (r"a\.self", r"a\.self", "a.pc.test"),
            (r"\042.test", "*.test", "a.test"),
            ("*", "a a.b", "."),
            (".", ".", "a"),
        ] {
            let matches = |other: &str| pattern(text).matches(&name(other), Some(&identity));
            assert!(matching.split(' ').all(matches), "{text}");
            assert!(!others.split(' ').any(matches), "{text}");
            assert_eq!(pattern(&pattern(text).to_string()), pattern(text));
        }
    }

    #[test]
    fn self_matches_nothing_without_a_name() {
        let user = Identity::principal(b"alice@TEST");
        for identity in [None, Some(&user)] {
            assert!(!pattern("*.self").encloses(&name("a.alice.test"), identity));
        }
    }

    #[test]
    fn a_star_within_a_label_is_an_error() {
        for text in ["a*.test", "a.**.test", r"\*.test", "*..test", ""] {
            assert!(text.parse::<NamePattern>().is_err(), "{text}");
        }
    }

    fn by_definition(pattern: &[&str], labels: &[&str]) -> bool {
        match (pattern, labels) {
            (["*", rest @ ..], _) => (1..=labels.len()).any(|n| by_definition(rest, &labels[n..])),
            ([own, rest @ ..], [label, others @ ..]) => own == label && by_definition(rest, others),
            _ => pattern.is_empty() && labels.is_empty(),
        }
    }

    proptest! {
            #![proptest_config(seeded())]

            #[test]
            fn matching_agrees_with_the_definition(
                parts in vec(select(&["a", "b", "*"][..]), 1..5),
                labels in vec(select(&["a", "b"][..]), 1..7),
            ) {
                let pattern = pattern(&parts.join("."));
    let name = name(&labels.join("."));
                prop_assert_eq!(pattern.matches(&name, None), by_definition(&parts, &labels));
                let encloses = (0..labels.len()).any(|skip| by_definition(&parts, &labels[skip..]));
                prop_assert_eq!(pattern.encloses(&name, None), encloses);
            }
        }
}
