//! The `key:` clauses of an `nsd.conf`, in which lines and indentation mean nothing.

use std::iter;

use super::item::{ItemSink, KeyFileItem, SecretSource, Word, unquote};

/// The algorithm of a key that names none.
const DEFAULT_ALGORITHM: &str = "sha256";

/// Whether a file of `attribute: value` pairs is NSD's, which has `name:` where Knot has `id:`.
pub(super) fn recognizes(text: &str) -> bool {
    words(text).any(|word| word.is("name:")) && !words(text).any(|word| word.is("id:"))
}

/// Passes each item of `text` to `found`.
pub(super) fn parse(text: &str, found: ItemSink<'_>) {
    let mut words = words(text).peekable();
    while let Some(clause) = words.next() {
        if clause.is("include:") {
            found(KeyFileItem::include(clause.line));
        }
        if !clause.is("key:") {
            continue;
        }
        let mut fields =
            [("name:", None), ("algorithm:", None), ("secret:", None), ("include:", None)];
        while let Some((_, slot)) = fields.iter_mut().find(|(name, slot)| {
            (slot.is_none() || *name != "include:") && words.next_if(|word| word.is(name)).is_some()
        }) {
            let value = words.next_if(|word| !word.text.ends_with(':'));
            match value.map(|value| slot.replace(Word { text: unquote(value.text), ..value })) {
                Some(None) => {}
                Some(Some(first)) => {
                    return found(KeyFileItem::Error(first.error("the key has this field twice")));
                }
                None => {
                    return found(KeyFileItem::Error(
                        clause.error("a field of this key has no value"),
                    ));
                }
            }
        }
        let [name, algorithm, secret, include] = fields.map(|(_, value)| value);
        if let Some((include, _)) = include.zip(secret) {
            found(KeyFileItem::include(include.line));
        }
        let Some(name) = name else {
            return found(KeyFileItem::Error(clause.error("the key has no name")));
        };
        let algorithm = algorithm.unwrap_or(Word { text: DEFAULT_ALGORITHM, ..name });
        let full =
            format!("hmac-{}", algorithm.text.to_ascii_lowercase().trim_start_matches("hmac-"));
        found(KeyFileItem::Key {
            name,
            algorithm: Some(Word { text: &full, ..algorithm }),
            secret: secret.map(SecretSource::Inline).or(include.map(SecretSource::File)),
        });
    }
}

/// The value of `secret:` in a file that a `key:` clause includes.
pub(super) fn secret_in(text: &str) -> Option<&str> {
    words(text).skip_while(|word| !word.is("secret:")).nth(1).map(|word| unquote(word.text))
}

/// The words of `text`, without its comments. A quoted word keeps its quotes.
fn words(text: &str) -> impl Iterator<Item = Word<'_>> {
    (1..).zip(text.lines()).flat_map(|(line, mut rest)| {
        iter::from_fn(move || {
            rest = Some(rest.trim_start())
                .filter(|rest| !rest.is_empty() && !rest.starts_with('#'))?;
            let len = match rest.strip_prefix('"') {
                Some(quoted) => quoted.find('"').map(|len| len + 2),
                None => rest.find(|c: char| c.is_whitespace() || matches!(c, '"' | '#')),
            };
            let text;
            (text, rest) = rest.split_at(len.unwrap_or(rest.len()));
            Some(Word { text, line })
        })
    })
}
