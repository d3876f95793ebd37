//! The `tsig-keys` of Kea's DDNS configuration, or of a part of it that Kea would include.
//!
//! Kea's JSON has comments, includes and trailing commas, which a JSON parser would refuse. Start
//! at [`parse`].

use std::path::Path;

use zeroize::Zeroizing;

use super::item::{ItemSink, KeyFileItem, LineError, Word, read_part};
use crate::named::lexer::closing_quote;

/// The members that lead to the keys in a reply to `config-get`. A file may begin at any of them.
const KEY_PATH: [&str; 3] = ["arguments", "DhcpDdns", "tsig-keys"];

/// The members of a key.
const KEY_MEMBERS: [&str; 5] = ["name", "secret", "secret-file", "algorithm", "digest-bits"];

const MAX_DEPTH: usize = 64;

/// Whether `text` begins as JSON does, or as a member of a JSON object.
pub(super) fn recognizes(text: &str) -> bool {
    let mut tokens = JsonTokens { rest: text, line: 1 };
    let mut next = || tokens.next().ok().flatten().map_or("", |token| token.text);
    match (next(), next()) {
        ("{", _) | ("[", "{" | "]") => true,
        (first, second) => first.starts_with("<?") || first.starts_with('"') && second == ":",
    }
}

/// An object or a list that has not been closed yet.
pub(super) struct OpenValue<'a> {
    pub(super) bracket: Word<'a>,
    /// The name of the member that this is the value of.
    pub(super) name: Option<Word<'a>>,
    /// The members so far that a key has. Two of one name are enough to report that as an error.
    members: Vec<(Word<'a>, Word<'a>)>,
}

impl<'a> OpenValue<'a> {
    /// The value of one of a key's members, as it is written.
    pub(super) fn member(&self, wanted: &str) -> Option<Word<'a>> {
        self.members.iter().find(|(name, _)| name.is(wanted)).map(|&(_, value)| value)
    }
}

/// Passes each item of `text` to `found`. Parsing stops at the first syntax error.
pub(super) fn parse(path: &Path, text: &str, found: ItemSink<'_>) -> Result<(), LineError> {
    walk(text, found, |outer, value, found| {
        if value.bracket.text == "{" && holds_keys(outer, &value) {
            key(path, &value, outer.iter().any(|outer| outer.name.is_some()), found)?;
        }
        Ok(())
    })
}

/// Passes each include to `found`. Each object and list goes to `on_close` as it ends, with those around it.
pub(super) fn walk<'a>(
    text: &'a str,
    found: ItemSink<'_>,
    mut on_close: impl FnMut(&[OpenValue<'a>], OpenValue<'a>, ItemSink<'_>) -> Result<(), LineError>,
) -> Result<(), LineError> {
    let mut tokens = JsonTokens { rest: text, line: 1 };
    let mut open = Vec::<OpenValue<'_>>::new();
    let mut name = None;
    let mut previous = None;
    while let Some(token) = tokens.next()? {
        match token.text {
            "{" | "[" if open.len() == MAX_DEPTH => {
                return Err(token.error("this is nested too deeply"));
            }
            "{" | "[" => {
                open.push(OpenValue { bracket: token, name: name.take(), members: Vec::new() })
            }
            "}" | "]" => {
                let opening = if token.text == "}" { "{" } else { "[" };
                let closed =
                    open.pop().filter(|value| value.bracket.text == opening && name.is_none());
                let closed = closed.ok_or_else(|| token.error("this bracket is out of place"))?;
                on_close(&open, closed, found)?;
            }
            ":" => {
                let quoted = previous.filter(|word: &Word<'_>| word.text.starts_with('"'));
                let quoted =
                    quoted.ok_or_else(|| token.error("expected a name in quotes before \":\""))?;
                name = Some(Word { text: quoted.text.trim_matches('"'), ..quoted });
            }
            "," => name = None,
            text if text.starts_with("<?") => {
                name = None;
                found(KeyFileItem::include(token.line));
            }
            _ => {
                if let Some((object, name)) = open.last_mut().zip(name.take())
                    && let Some(known) = KEY_MEMBERS.iter().find(|known| name.is(known))
                    && object.members.iter().filter(|(other, _)| other.is(known)).count() < 2
                {
                    object.members.push((name, token));
                }
            }
        }
        previous = Some(token);
    }
    open.pop().map_or(Ok(()), |value| Err(value.bracket.error("this bracket is never closed")))
}

/// Whether `value`, which is inside `outer`, is where Kea looks for keys.
pub(super) fn holds_keys<'a>(outer: &[OpenValue<'a>], value: &OpenValue<'a>) -> bool {
    let mut expected = KEY_PATH.iter().rev();
    let mut names = outer.iter().chain([value]).rev().filter_map(|value| value.name);
    names.all(|name| expected.next().is_some_and(|expected| name.is(expected)))
}

/// Passes on the key in `object`. Outside a list of keys, an object may be something else.
fn key(
    path: &Path,
    object: &OpenValue<'_>,
    is_listed: bool,
    found: ItemSink<'_>,
) -> Result<(), LineError> {
    let member = |wanted| {
        let mut values = object.members.iter().filter(|(name, _)| name.is(wanted));
        let first = values.next();
        if let Some((again, _)) = values.next() {
            return Err(again.error("the key has this field twice"));
        }
        first.map(|&(_, value)| Ok((unescape(value)?, value.line))).transpose()
    };
    let name = member("name")?;
    let secret = member("secret")?;
    let file = member("secret-file")?;
    if !is_listed && secret.is_none() && file.is_none() {
        return Ok(());
    }
    let mut algorithm = member("algorithm")?;
    if let Some(((algorithm, _), (bits, _))) = algorithm.as_mut().zip(member("digest-bits")?)
        && *bits != "0"
    {
        algorithm.extend(["-", &bits]);
    }
    let [name, algorithm, secret, file] = [&name, &algorithm, &secret, &file]
        .map(|value| value.as_ref().map(|(text, line)| Word { text, line: *line }));
    let name = name.ok_or_else(|| object.bracket.error("the key has no name"))?;
    let file = if secret.is_none() { file } else { None };
    let in_file = file.map(|file| read_part(path, file, found)).transpose()?;
    let secret = secret.or(file.zip(in_file.as_ref()).map(|(file, text)| Word { text, ..file }));
    found(KeyFileItem::Key { name, algorithm, secret });
    Ok(())
}

fn unescape(value: Word<'_>) -> Result<Zeroizing<String>, LineError> {
    if !value.text.starts_with('"') {
        return Ok(String::from(value.text).into());
    }
    serde_json::from_str(value.text).map_err(|_| value.error("this is not a JSON string"))
}

/// Splits JSON into punctuation, directives, strings with their quotes, and other words.
pub(super) struct JsonTokens<'a> {
    pub(super) rest: &'a str,
    pub(super) line: usize,
}

impl<'a> JsonTokens<'a> {
    pub(super) fn next(&mut self) -> Result<Option<Word<'a>>, LineError> {
        loop {
            self.take(self.rest.len() - self.rest.trim_start().len());
            let rest = self.rest;
            let line = self.line;
            let through = |end: &str, what: &str| {
                let len = rest[2..].find(end).map(|len| len + 4);
                len.ok_or_else(|| LineError(line, format!("{what} is never closed")))
            };
            let len = match rest.as_bytes() {
                [] => return Ok(None),
                [b'#', ..] | [b'/', b'/', ..] => {
                    self.take(rest.find('\n').unwrap_or(rest.len()));
                    continue;
                }
                [b'/', b'*', ..] => {
                    self.take(through("*/", "a comment")?);
                    continue;
                }
                [b'<', b'?', ..] => through("?>", "a directive")?,
                [b'{' | b'}' | b'[' | b']' | b':' | b',', ..] => 1,
                [b'"', quoted @ ..] => {
                    closing_quote(quoted)
                        .ok_or_else(|| LineError(line, "a quote is never closed".into()))?
                        + 2
                }
                _ => {
                    let mut ends =
                        rest.match_indices(|c: char| c.is_whitespace() || "{}[]:,\"#/".contains(c));
                    ends.find(|(at, _)| *at > 0).map_or(rest.len(), |(at, _)| at)
                }
            };
            return Ok(Some(Word { text: self.take(len), line }));
        }
    }

    fn take(&mut self, len: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(len);
        self.line += taken.matches('\n').count();
        taken
    }
}
