//! What the parsers of key files find, and the helpers that they share. Start at [`KeyFileItem`].

use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use crate::util::text;

/// A word of a file, with its line number.
#[derive(Clone, Copy)]
pub(super) struct Word<'a> {
    pub(super) text: &'a str,
    pub(super) line: usize,
}

impl Word<'_> {
    pub(super) fn error(self, what: impl Into<String>) -> LineError {
        LineError(self.line, what.into())
    }

    pub(super) fn is(self, keyword: &str) -> bool {
        self.text.eq_ignore_ascii_case(keyword)
    }
}

/// A line number, and what is wrong there.
pub(super) struct LineError(pub(super) usize, pub(super) String);

/// One thing that a parser found in a key file.
pub(super) enum KeyFileItem<'a> {
    Key {
        name: Word<'a>,
        algorithm: Option<Word<'a>>,
        secret: Option<Word<'a>>,
    },
    /// A word of a `controls` or `omapi-key` statement, which may be the name of a key.
    Control(Word<'a>),
    /// Another file that has been read, and whose changes must cause a reload.
    Dependency(PathBuf),
    Warning(LineError),
    Error(LineError),
}

impl KeyFileItem<'_> {
    pub(super) fn include(line: usize) -> Self {
        Self::Warning(LineError(line, "include is not followed; list that file too".into()))
    }
}

/// Takes each item that a parser finds.
pub(super) type ItemSink<'a> = &'a mut dyn FnMut(KeyFileItem<'_>);

/// Warns that the key `name` gets its program's default `algorithm`, and returns that as a word.
pub(super) fn use_default<'a>(algorithm: &'a str, name: Word<'_>, found: ItemSink<'_>) -> Word<'a> {
    let what = format!("no algorithm is set, so the key has its program's default, {algorithm}");
    found(KeyFileItem::Warning(name.error(what)));
    Word { text: algorithm, line: name.line }
}

/// Reads the file whose path is `file`, which holds a part of a key of the file `referrer`.
pub(super) fn read_part(
    referrer: &Path,
    file: Word<'_>,
    found: ItemSink<'_>,
) -> Result<Zeroizing<String>, LineError> {
    let path = referrer.with_file_name("").join(file.text);
    found(KeyFileItem::Dependency(path.clone()));
    if path.exists() && !path.is_file() {
        return Err(file.error("this is not the path of a plain file"));
    }
    text::read(&path, text::SMALL_FILE)
        .map_err(|error| file.error(format!("cannot read the file that this line names: {error}")))
}

/// The lines that are neither blank nor comments, without a `#` comment at their end.
pub(super) fn content_lines(text: &str) -> impl Iterator<Item = Word<'_>> {
    (1..).zip(text.lines()).filter_map(|(line, text)| {
        let text = text.split('#').next()?.trim_end();
        (!text.is_empty() && !text.trim_start().starts_with("//")).then_some(Word { text, line })
    })
}

/// Drops white space, and the quotes that a shell or YAML would.
pub(super) fn unquote(text: &str) -> &str {
    text.trim().trim_matches(['"', '\''])
}
