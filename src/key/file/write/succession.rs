//! Lets a key take the place of one with another name, as each renewed key must. Start at [`hand_over`].
//!
//! The key's name is all that ties it to the statements that use it, so those are renamed with it. A comment
//! records which key holds the place now. It is written in the same step as the key, so the two cannot disagree,
//! and a writer needs no state of its own to go on after a restart.

use zeroize::Zeroizing;

use super::edit::{Edit, KeyMentions, KeyText};
use crate::wire::Name;

/// The comment is these words, the name of the present key, [`RECORD_MIDDLE`], and the original's name.
const RECORD_START: &str = "# tsig-proxy agent: key ";
const RECORD_MIDDLE: &str = " stands in for ";

/// The place in a file that one key after another takes.
#[derive(Clone, Copy)]
pub struct Succession<'a> {
    /// The name by which the operator knows the place. The file may define a key of this name, or only use one.
    pub original: &'a Name,
    /// The key that was written last, in case a program has rewritten the file without its comments.
    pub last: Option<&'a Name>,
}

/// A text in which the previous key has the new key's name, and still its own secret.
pub(super) struct HandedOver {
    pub(super) text: Zeroizing<String>,
    /// Whether a key has changed its name although nothing in the text uses it.
    pub(super) has_renamed_unused_key: bool,
}

/// Renames the previous key wherever `mentions` has it, and records `key` as its successor.
pub(super) fn hand_over<'a>(
    text: &'a str,
    mentions: &KeyMentions<'a>,
    succession: Succession<'_>,
    key: &KeyText,
) -> HandedOver {
    let Succession { original, last } = succession;
    let record = find_record(text, original);
    let recorded = record.as_ref().map(|(_, name)| name);
    let is_defined = |name: &&Name| mentions.defined.iter().any(|word| spells(word, name));
    let previous = recorded.into_iter().chain(last).find(is_defined).unwrap_or(original);
    let is_renamed = !spells(&key.name, previous);

    let mut edit = Edit::new(text);
    if is_renamed {
        let words = mentions.defined.iter().chain(&mentions.used);
        let mut words: Vec<_> = words.filter(|word| spells(word, previous)).collect();
        // In a faulty text, one word can pass for both a definition and a use.
        words.sort_by_key(|word| word.as_ptr());
        words.dedup_by_key(|word| word.as_ptr());
        for word in words {
            edit.replace(word, &key.name);
        }
    }
    let line = format!("{RECORD_START}{}{RECORD_MIDDLE}{original}", key.name);
    match record {
        Some((old, _)) => edit.replace(old, line),
        None => edit.append(line + "\n"),
    }
    let has_renamed_unused_key = is_renamed
        && is_defined(&previous)
        && !mentions.used.iter().any(|word| spells(word, previous));
    HandedOver { text: edit.apply(), has_renamed_unused_key }
}

/// The comment about the place of `original`, and the key that it names.
fn find_record<'a>(text: &'a str, original: &Name) -> Option<(&'a str, Name)> {
    text.lines().map(str::trim).find_map(|line| {
        let (present, place) = line.strip_prefix(RECORD_START)?.split_once(RECORD_MIDDLE)?;
        spells(place, original).then_some((line, present.parse().ok()?))
    })
}

fn spells(word: &str, name: &Name) -> bool {
    word.parse::<Name>().is_ok_and(|parsed| parsed == *name)
}
