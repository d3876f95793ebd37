//! The `key:` clauses of an `nsd.conf`, in which lines and indentation mean nothing.

use std::iter::{self, Peekable};
use std::path::Path;

use super::item::{ItemSink, KeyFileItem, LineError, Word, read_part, unquote, use_default};

/// The algorithm of a key that names none.
const DEFAULT_ALGORITHM: &str = "hmac-sha256";

/// Whether a file of `attribute: value` pairs is NSD's, which has `name:` where Knot has `id:`.
pub(super) fn recognizes(text: &str) -> bool {
    words(text).any(|word| word.is("name:")) && !words(text).any(|word| word.is("id:"))
}

/// Passes each item of `text`, which is the file at `path`, to `found`.
pub(super) fn parse(path: &Path, text: &str, found: ItemSink<'_>) {
    let mut words = words(text).peekable();
    while let Some(clause) = words.next() {
        if clause.is("include:") {
            found(KeyFileItem::include(clause.line));
        } else if clause.is("key:")
            && let Err(error) = key(path, clause, &mut words, found)
        {
            found(KeyFileItem::Error(error));
        }
    }
}

/// The values of a key's `name:`, `algorithm:` and `secret:`.
type KeyFields<'a> = [Option<Word<'a>>; 3];

fn key<'a>(
    path: &Path,
    clause: Word<'a>,
    rest: &mut Peekable<impl Iterator<Item = Word<'a>>>,
    found: ItemSink<'_>,
) -> Result<(), LineError> {
    let mut fields = read_fields(rest, KeyFields::default())?;
    // An include after a whole key is taken to hold other clauses.
    if matches!(fields, [None, ..] | [.., None])
        && let Some(include) = rest.next_if(|word| word.is("include:"))
    {
        let file = value_of(include, rest)?;
        let included = read_part(path, file, found)?;
        fields = read_fields(rest, fields)?;
        let mut inner = words(&included).map(|word| Word { line: file.line, ..word }).peekable();
        return emit_key(clause, read_fields(&mut inner, fields)?, found);
    }
    emit_key(clause, fields, found)
}

fn emit_key(
    clause: Word<'_>,
    [name, algorithm, secret]: KeyFields<'_>,
    found: ItemSink<'_>,
) -> Result<(), LineError> {
    let name = name.ok_or_else(|| clause.error("the key has no name"))?;
    let algorithm = algorithm.unwrap_or_else(|| use_default(DEFAULT_ALGORITHM, name, found));
    let full = format!("hmac-{}", algorithm.text.to_ascii_lowercase().trim_start_matches("hmac-"));
    found(KeyFileItem::Key { name, algorithm: Some(Word { text: &full, ..algorithm }), secret });
    Ok(())
}

/// Adds the fields at the start of `rest` to `fields`.
fn read_fields<'a>(
    rest: &mut Peekable<impl Iterator<Item = Word<'a>>>,
    mut fields: KeyFields<'a>,
) -> Result<KeyFields<'a>, LineError> {
    let index_of =
        |word: &Word<'_>| ["name:", "algorithm:", "secret:"].iter().position(|name| word.is(name));
    while let Some((index, &field)) = rest.peek().and_then(|word| Some((index_of(word)?, word))) {
        rest.next();
        if fields[index].replace(value_of(field, rest)?).is_some() {
            return Err(field.error("the key has this field twice"));
        }
    }
    Ok(fields)
}

fn value_of<'a>(
    field: Word<'_>,
    rest: &mut Peekable<impl Iterator<Item = Word<'a>>>,
) -> Result<Word<'a>, LineError> {
    let value = rest.next_if(|word| !word.text.ends_with(':'));
    let value = value.ok_or_else(|| field.error("this field has no value"))?;
    Ok(Word { text: unquote(value.text), ..value })
}

/// The words of `text`, without its comments. A quoted word keeps its quotes.
fn words(text: &str) -> impl Iterator<Item = Word<'_>> {
    (1..).zip(text.lines()).flat_map(|(line, mut rest)| {
        iter::from_fn(move || {
            rest = rest.trim_start();
            if rest.is_empty() || rest.starts_with('#') {
                return None;
            }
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
