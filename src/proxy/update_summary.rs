//! What an UPDATE would do, in words for the audit log.

use crate::wire::{Class, Message, Section};

/// Listing at most this many records keeps a line under about 64 kB, even with every octet escaped.
const MAX_LISTED: usize = 64;

/// The names and types that an update adds and deletes, as one line of text.
#[derive(Clone)]
pub struct UpdateSummary(Box<str>);

impl UpdateSummary {
    pub(super) fn of(update: &Message<'_>) -> Self {
        let listed = update.section(Section::Authority).take(MAX_LISTED).map(|record| {
            let verb =
                if matches!(record.class, Class::ANY | Class::NONE) { "delete" } else { "add" };
            let owner =
                record.owner().map_or_else(|_| "(unreadable)".into(), |owner| owner.to_string());
            format!("{verb} {owner}/{}", record.rtype)
        });
        let unlisted =
            usize::from(update.header().count(Section::Authority)).saturating_sub(MAX_LISTED);
        let all: Vec<_> =
            listed.chain((unlisted > 0).then(|| format!("and {unlisted} more"))).collect();
        Self(all.join(", ").into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}
