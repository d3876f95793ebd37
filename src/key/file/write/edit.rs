//! What the writers of all formats share: the key as text, and changes to a file's text. Start at [`Edit`].

use std::ops::Range;

use zeroize::Zeroizing;

use crate::key::file::item::{ItemSink, KeyFileItem, LineError, Word};
use crate::key::{Algorithm, Key};
use crate::wire::Name;

/// Why a key cannot be put into a text.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub(super) struct MergeError(String);

impl From<String> for MergeError {
    fn from(what: String) -> Self {
        Self(what)
    }
}

impl From<&str> for MergeError {
    fn from(what: &str) -> Self {
        Self(what.into())
    }
}

impl From<LineError> for MergeError {
    fn from(LineError(line, what): LineError) -> Self {
        Self(format!("line {line}: {what}"))
    }
}

/// The key to write.
pub(super) struct KeyText {
    pub(super) name: String,
    pub(super) algorithm: Algorithm,
    /// The secret in base64.
    pub(super) secret: Zeroizing<String>,
    /// Where and when the key works, if it was negotiated.
    pub(super) validity: Option<String>,
}

impl KeyText {
    pub(super) fn of(key: &Key) -> Result<Self, MergeError> {
        Ok(Self {
            name: key.name.to_string(),
            algorithm: key.material.algorithm().ok_or("a GSS context has no secret to write")?,
            secret: key.material.to_base64(),
            validity: None,
        })
    }

    pub(super) fn has_name(&self, text: &str) -> bool {
        text.parse::<Name>() == self.name.parse()
    }

    pub(super) fn has_algorithm(&self, text: &str) -> bool {
        text.parse() == Ok(self.algorithm)
    }

    pub(super) fn is_truncated(&self) -> bool {
        self.algorithm != Algorithm::full(self.algorithm.hash)
    }

    /// The one of `keys` that has this key's name, if any has.
    pub(super) fn find_among<'k, K>(
        &self,
        keys: &'k [K],
        name_of: impl Fn(&K) -> Word<'_>,
    ) -> Result<Option<&'k K>, MergeError> {
        let mut namesakes = keys.iter().filter(|key| self.has_name(name_of(key).text));
        let first = namesakes.next();
        match namesakes.next() {
            Some(second) => Err(name_of(second).error("the key is defined a second time").into()),
            None => Ok(first),
        }
    }
}

/// Changes to a text. Each place is given as a slice of that text, which is what the parsers return.
pub(super) struct Edit<'a> {
    text: &'a str,
    changes: Vec<(Range<usize>, Zeroizing<String>)>,
    appended: Vec<Zeroizing<String>>,
    /// What the operator should know, in words that follow the file's name.
    pub(super) warnings: Vec<String>,
}

impl<'a> Edit<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { text, changes: Vec::new(), appended: Vec::new(), warnings: Vec::new() }
    }

    pub(super) fn replace(&mut self, old: &'a str, new: impl Into<String>) {
        let start = self.offset_of(old);
        self.changes.push((start..start + old.len(), Zeroizing::new(new.into())));
    }

    pub(super) fn insert_before(&mut self, place: &'a str, new: impl Into<String>) {
        self.replace(&place[..0], new);
    }

    pub(super) fn insert_after(&mut self, place: &'a str, new: impl Into<String>) {
        self.replace(&place[place.len()..], new);
    }

    /// Adds whole lines at the end.
    pub(super) fn append(&mut self, lines: impl Into<String>) {
        self.appended.push(Zeroizing::new(lines.into()));
    }

    /// Gives `old` the algorithm and the secret of `key`. An algorithm that stays keeps its spelling.
    pub(super) fn set_key(&mut self, old: &FoundKey<'a>, key: &KeyText) {
        if !key.has_algorithm(old.algorithm.text) {
            self.replace(old.algorithm.text, key.algorithm.to_string());
        }
        self.replace(old.secret.text, key.secret.as_str());
    }

    /// Warns that the key has been added beside others, as the client may go on using one of those.
    pub(super) fn warn_of_others(&mut self, key: &KeyText) {
        let name = &key.name;
        self.warnings
            .push(format!("has other keys too, and nothing in it was changed to use {name}"));
    }

    /// Warns that the file's only key gives way to one of another name.
    pub(super) fn warn_of_replacement(&mut self, key: &KeyText) {
        // Each negotiated key has a new name, and is meant to take the place of the last.
        if key.validity.is_none() {
            self.warnings.push(format!("had a key of another name, which {} replaces", key.name));
        }
    }

    /// The changed text, in which new lines end as the old ones do.
    pub(super) fn apply(&self) -> Zeroizing<String> {
        let line_end = if self.text.contains("\r\n") { "\r\n" } else { "\n" };
        let mut changes: Vec<_> = self.changes.iter().collect();
        changes.sort_by_key(|(old, _)| (old.start, old.end));
        // With room for everything, no copy of a secret is left behind by growing.
        let additions = changes.iter().map(|(_, new)| new).chain(&self.appended);
        let added: usize = additions.map(|new| 2 * new.len()).sum();
        let mut result = Zeroizing::new(String::with_capacity(self.text.len() + added + 8));
        let mut copied = 0;
        for (old, new) in changes {
            result.push_str(&self.text[copied..old.start]);
            result.push_str(&Zeroizing::new(new.replace('\n', line_end)));
            copied = old.end;
        }
        result.push_str(&self.text[copied..]);
        for lines in &self.appended {
            if !result.is_empty() && !result.ends_with('\n') {
                result.push_str(line_end);
            }
            result.push_str(&Zeroizing::new(lines.replace('\n', line_end)));
        }
        result
    }

    /// The text before `part`, and the text after it.
    pub(super) fn around(&self, part: &'a str) -> (&'a str, &'a str) {
        let start = self.offset_of(part);
        (&self.text[..start], &self.text[start + part.len()..])
    }

    fn offset_of(&self, part: &'a str) -> usize {
        part.as_ptr().addr() - self.text.as_ptr().addr()
    }
}

/// A key in a file, with the words that spell it.
pub(super) struct FoundKey<'a> {
    pub(super) name: Word<'a>,
    pub(super) algorithm: Word<'a>,
    pub(super) secret: Word<'a>,
}

/// The words of a text that name a key, without their quotes.
#[derive(Default)]
pub(super) struct KeyMentions<'a> {
    /// The name in each key's definition.
    pub(super) defined: Vec<&'a str>,
    /// The name in each statement that uses a key.
    pub(super) used: Vec<&'a str>,
}

/// The keys that a parser finds in a text.
pub(super) struct FoundKeys<'a> {
    pub(super) keys: Vec<FoundKey<'a>>,
    has_include: bool,
}

impl<'a> FoundKeys<'a> {
    /// Runs `parse`, whose words must be slices of `text`, and fails at its first error.
    pub(super) fn parse(
        text: &'a str,
        parse: impl FnOnce(ItemSink<'_>) -> Result<(), LineError>,
    ) -> Result<Self, LineError> {
        // A sink may not keep the words that it is lent, so they are cut from the text again.
        let keep = |word: Word<'_>| {
            let start = word.text.as_ptr().addr().checked_sub(text.as_ptr().addr())?;
            let kept = text.get(start..start + word.text.len()).filter(|it| !it.is_empty())?;
            Some(Word { text: kept, line: word.line })
        };
        let mut keys = Vec::new();
        let mut has_include = false;
        parse(&mut |item| match item {
            KeyFileItem::Key { name, algorithm, secret } => {
                keys.push(match [Some(name), algorithm, secret].map(|word| word.and_then(keep)) {
                    [Some(name), Some(algorithm), Some(secret)] => {
                        Ok(FoundKey { name, algorithm, secret })
                    }
                    _ => Err(name.error("the key lacks a name, an algorithm or a secret")),
                })
            }
            KeyFileItem::Error(error) => keys.push(Err(error)),
            KeyFileItem::Warning(_) => has_include = true,
            KeyFileItem::Control(_) | KeyFileItem::Dependency(_) => {}
        })?;
        Ok(Self { keys: keys.into_iter().collect::<Result<_, _>>()?, has_include })
    }

    pub(super) fn names(&self) -> Vec<&'a str> {
        self.keys.iter().map(|key| key.name.text).collect()
    }

    /// The definition of `key` in `text`, or `None` if it is safe to add one.
    pub(super) fn find(
        &self,
        text: &str,
        key: &KeyText,
    ) -> Result<Option<&FoundKey<'a>>, MergeError> {
        let found = key.find_among(&self.keys, |found| found.name)?;
        if found.is_none() && self.has_include {
            check_not_included(text, key)?;
        }
        Ok(found)
    }
}

/// Fails if `text`, which includes other files and does not define `key`, uses that key all the same. The
/// definition is then in another file, and a second one would keep the client from starting.
pub(super) fn check_not_included(text: &str, key: &KeyText) -> Result<(), MergeError> {
    let is_use = |line: &str| {
        let words = line.split(|c: char| c.is_whitespace() || "\"';:,[]{}!".contains(c));
        let mut words =
            words.skip_while(|word| !matches!(*word, "key" | "keys" | "key-name" | "grant"));
        words.any(|word| key.has_name(word))
    };
    match text.lines().position(is_use) {
        Some(index) => {
            let what =
                "this uses the key, so an included file may define it; name that file instead";
            Err(LineError(index + 1, what.into()).into())
        }
        None => Ok(()),
    }
}
