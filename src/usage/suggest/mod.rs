//! Grants that allow what a key was seen to do, and little more. Start at [`Suggestions::add`].

mod fleet;
mod grants;
mod names;

use std::fmt;

use self::fleet::Fleets;
use super::record::KeyUsage;
use crate::policy::{Glob, GrantSpec, Identity, KeyLimits};
use crate::wire::Name;

/// What the rules in force say about one identity.
#[derive(Default)]
pub struct GrantContext {
    /// Whether the identity may not even query without a grant.
    pub queries_need_grant: bool,
    /// The name in `upstream.key`.
    pub default_key: Option<Name>,
    /// The limits of the identity's grants so far.
    pub key_limits: KeyLimits,
    /// Whether no grant can limit the identity, so that there is nothing to suggest.
    pub ignores_grants: bool,
    /// Whether the key replaces another. Under a glob that has that one too, it would act as that one.
    pub is_replacement: bool,
    /// Whether the key has a use that no record shows.
    pub has_unseen_use: bool,
    /// Whole sentences that the reader should know.
    pub notes: Vec<String>,
}

/// The grants for one identity, or for a glob.
pub struct Suggestion {
    /// The issuer of the tokens whose subject `identity` is.
    pub issuer: Option<String>,
    pub identity: String,
    pub comments: Vec<String>,
    pub grants: Vec<SuggestedGrant>,
}

#[derive(Clone)]
pub struct SuggestedGrant {
    pub spec: GrantSpec,
    pub comments: Vec<String>,
}

/// Collects the suggestions for several identities, some of which may share their grants.
#[derive(Default)]
pub struct Suggestions {
    single: Vec<Suggestion>,
    fleets: Fleets,
}

impl Suggestions {
    pub fn add(&mut self, identity: &Identity, usage: &KeyUsage, context: GrantContext) {
        let subject = identity.issuer_and_subject();
        let mut suggestion = Suggestion {
            issuer: subject.map(|(issuer, _)| issuer.into()),
            identity: subject.map_or(identity.as_str(), |(_, subject)| subject).into(),
            comments: summary(identity, usage, &context),
            grants: Vec::new(),
        };
        // In a grant, a key named `*` would stand for every key.
        let glob = identity.as_str().parse::<Glob>();
        if subject.is_none() && !glob.is_ok_and(|glob| glob.literal() == Some(identity.as_str())) {
            suggestion.comments.push("No grant can name this identity alone.".into());
        } else if !context.ignores_grants {
            suggestion.grants = grants::for_identity(usage, identity.own_name().as_ref(), &context);
        }
        suggestion.comments.extend(context.notes);
        if context.is_replacement {
            self.single.push(suggestion);
        } else {
            self.single.extend(self.fleets.add(identity, suggestion));
        }
    }

    /// How many suggestions there are, apart from those for hosts.
    pub fn count(&self) -> usize {
        self.single.len()
    }

    pub fn finish(mut self) -> Vec<Suggestion> {
        self.single.extend(self.fleets.finish());
        self.single.sort_by(|a, b| a.identity.cmp(&b.identity));
        self.single
    }
}

fn summary(identity: &Identity, usage: &KeyUsage, context: &GrantContext) -> Vec<String> {
    let Some((first, last)) = usage.first_used().zip(usage.last_used()) else {
        let advice = if context.has_unseen_use { "" } else { " If nobody needs it, revoke it." };
        return vec![format!("{identity} has not been seen in use.{advice}")];
    };
    let count = |is_refused| {
        usage.activities.iter().filter(|it| it.is_refused == is_refused).map(|it| it.requests).sum()
    };
    let requests = plural(count(false), "", "request");
    let mut comments = vec![format!("{identity}: {requests}, from {first} to {last}.")];
    if let refused @ 1.. = count(true) {
        comments.push(format!("This leaves out {}.", plural(refused, "refused", "request")));
    }
    // Only a grant for every zone and name would cover these, which is far more than was seen.
    if usage.activities.iter().any(|activity| activity.has_outside_records) {
        comments.push(
            "This refuses the updates that had additional records outside their zone.".into(),
        );
    }
    comments
}

/// Writes such text as "2 update requests".
fn plural(count: u64, kind: &str, noun: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    let space = if kind.is_empty() { "" } else { " " };
    format!("{count} {kind}{space}{noun}{ending}")
}

/// Writes `text` as TOML comments that fit a terminal.
pub fn write_comment(f: &mut impl fmt::Write, text: &str) -> fmt::Result {
    const WIDTH: usize = 100;
    let mut line = String::from("#");
    for word in text.split(|it: char| it == ' ' || it.is_control()) {
        if line.len() + word.len() >= WIDTH && line.len() > 1 {
            writeln!(f, "{line}")?;
            line.truncate(1);
        }
        line.extend([" ", word]);
    }
    writeln!(f, "{line}")
}

/// Writes TOML for the settings file.
impl fmt::Display for Suggestion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.comments.iter().try_for_each(|comment| write_comment(f, comment))?;
        for SuggestedGrant { spec, comments } in &self.grants {
            writeln!(f, "\n[[grant]]")?;
            comments.iter().try_for_each(|comment| write_comment(f, comment))?;
            if let Some(issuer) = &self.issuer {
                writeln!(f, "issuer = {}", toml::Value::from(issuer.as_str()))?;
            }
            writeln!(f, "identity = {}", toml::Value::from(self.identity.as_str()))?;
            f.write_str(&toml::to_string(spec).map_err(|_| fmt::Error)?)?;
        }
        Ok(())
    }
}
