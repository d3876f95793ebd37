//! Writes a key into a client's own file, and keeps the rest of that file. Start at [`KeyFileWriter`].
//!
//! Each format's module changes only the words of one key, so comments and layout stay. The result is read
//! back before it is written. As in the parsers, no error repeats text from the file.

mod bind;
mod edit;
mod kea;
mod knot;
mod lines;
mod succession;
#[cfg(test)]
mod tests;
mod variables;

use std::path::{Path, PathBuf};
use std::{fmt, io};

use zeroize::Zeroizing;

use self::edit::{Edit, KeyMentions, KeyText, MergeError};
pub use self::succession::Succession;
use super::MAX_FILE;
use super::format::{self, Syntax};
use super::item::{KeyFileItem, content_lines};
use crate::key::Key;
use crate::util::files::PrivateFile;
use crate::util::text;

/// The formats in which a key can be written.
#[derive(Clone, Copy, Debug, PartialEq, strum::Display, strum::EnumString, strum::VariantNames)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub enum KeyFormat {
    Bind,
    Certbot,
    Env,
    Kea,
    Knot,
}

impl KeyFormat {
    /// Returns the text of a file that has only `key`. It fails if the format's clients cannot use the key.
    pub fn render(self, key: &Key) -> Result<Zeroizing<String>, String> {
        let edit = KeyText::of(key).and_then(|key| self.merge("", &key));
        Ok(edit.map_err(|error| error.to_string())?.apply())
    }

    fn merge<'a>(self, text: &'a str, key: &KeyText) -> Result<Edit<'a>, MergeError> {
        if self != Self::Bind && key.name.contains('\\') {
            return Err(format!("format {self} cannot hold a name that needs an escape").into());
        }
        if key.is_truncated() && !matches!(self, Self::Bind | Self::Kea) {
            return Err(format!("format {self} has no truncated algorithms").into());
        }
        match self {
            Self::Bind => bind::merge(text, key),
            Self::Certbot => variables::merge_certbot(text, key),
            Self::Env => variables::merge_env(text, key),
            Self::Kea => kea::merge(text, key),
            Self::Knot => knot::merge(text, key),
        }
    }
}

/// A file for a client's key. It holds nothing open, so it can be kept and used for each renewal.
pub struct KeyFileWriter {
    pub path: PathBuf,
    /// Without a format, an existing file keeps its own, and a new one gets BIND's.
    pub format: Option<KeyFormat>,
    /// Whether a file that is in no known format, and has no braces, is overwritten and not refused.
    pub overwrites_unknown: bool,
}

/// Why a key cannot be written. The file is as it was.
#[derive(Debug, thiserror::Error)]
#[error("cannot write {}: {what}", path.display())]
pub struct WriteError {
    path: PathBuf,
    what: String,
}

impl KeyFileWriter {
    /// Finds out whether a key like `sample` can be written, and changes nothing. Call this before making
    /// a secret that can be had only once.
    pub fn check(&self, sample: &Key) -> Result<(), WriteError> {
        let (file, merged) = self.prepare(sample, None, None)?;
        file.check(merged.text.as_bytes()).map_err(|error| self.error(error))
    }

    /// Puts `key` into the file, and returns warnings for the operator. `validity` says where and when the
    /// key works, as in "at 192.0.2.1:53 until …". A file with just one key of BIND's gets it as a comment.
    pub fn write(&self, key: &Key, validity: Option<&str>) -> Result<Vec<String>, WriteError> {
        let (file, merged) = self.prepare(key, validity, None)?;
        self.replace(file, merged)
    }

    /// Like [`Self::write`], for a key that takes the place of the previous one in `succession`. Whatever in the
    /// file has used that key then uses this one.
    pub fn write_successor(
        &self,
        key: &Key,
        validity: &str,
        succession: Succession<'_>,
    ) -> Result<Vec<String>, WriteError> {
        let (file, merged) = self.prepare(key, Some(validity), Some(succession))?;
        self.replace(file, merged)
    }

    fn replace(&self, file: PrivateFile, mut merged: Merged) -> Result<Vec<String>, WriteError> {
        if file.is_public() {
            let what = "was open to all users, and now only its owner can read it";
            merged.warnings.push(what.into());
        }
        file.replace(merged.text.as_bytes()).map_err(|error| self.error(error))?;
        Ok(merged.warnings.iter().map(|what| format!("{} {what}", self.path.display())).collect())
    }

    fn prepare(
        &self,
        key: &Key,
        validity: Option<&str>,
        succession: Option<Succession<'_>>,
    ) -> Result<(PrivateFile, Merged), WriteError> {
        let file = PrivateFile::open(&self.path).map_err(|error| self.error(error))?;
        let old = read(&file).map_err(|error| self.error(error))?;
        let merged = KeyText::of(key).and_then(|key| {
            let key = KeyText { validity: validity.map(Into::into), ..key };
            match succession {
                Some(succession) => self.merge_successor(&old, &key, succession),
                None => self.merge(&old, &key),
            }
        });
        Ok((file, merged.map_err(|error| self.error(error))?))
    }

    /// Gives the previous key the name of `key`, so that an ordinary merge replaces it.
    fn merge_successor(
        &self,
        whole: &str,
        key: &KeyText,
        succession: Succession<'_>,
    ) -> Result<Merged, MergeError> {
        let text = whole.trim_start_matches('\u{feff}');
        let (mentions, expects_use) = match (detect(text), self.format) {
            (Existing::Known(KeyFormat::Bind), _) => {
                (bind::mentions(text)?, !bind::is_key_alone(text))
            }
            (Existing::Known(KeyFormat::Kea), _) => (kea::mentions(text)?, true),
            (Existing::Known(KeyFormat::Knot), _) => (knot::mentions(text)?, true),
            (Existing::Lines, _) if content_lines(text).count() > 1 => {
                (lines::mentions(text)?, false)
            }
            (Existing::Blank, None | Some(KeyFormat::Bind | KeyFormat::Kea | KeyFormat::Knot)) => {
                (KeyMentions::default(), false)
            }
            // The other formats hold one key, which any key replaces.
            _ => return self.merge(whole, key),
        };
        let handed_over = succession::hand_over(whole, &mentions, succession, key);
        let mut merged = self.merge(&handed_over.text, key)?;
        if expects_use && handed_over.has_renamed_unused_key {
            let what = "does not use the key, whose name changes; any other file that names the \
                key is now out of date";
            merged.warnings.push(what.into());
        }
        Ok(merged)
    }

    fn merge(&self, whole: &str, key: &KeyText) -> Result<Merged, MergeError> {
        let text = whole.trim_start_matches('\u{feff}');
        let edit = match (detect(text), self.format) {
            (Existing::Blank, format) => format.unwrap_or(KeyFormat::Bind).merge(text, key)?,
            (Existing::Known(found), Some(wanted)) if found != wanted => {
                return Err(format!("it is in format {found}, and not {wanted}").into());
            }
            (Existing::Known(found), _) => found.merge(text, key)?,
            (Existing::Lines, None) => lines::merge(text, key)?,
            (Existing::Unknown, None) if self.overwrites_unknown && !text.contains('{') => {
                bind::merge("", key)?
            }
            (Existing::Lines | Existing::Unknown | Existing::Unwritable, _) => {
                let what = "it has other content, into which such a key cannot be put";
                return Err(format!("{what}; remove it, or name another file").into());
            }
        };
        let mut merged = Merged { text: edit.apply(), warnings: edit.warnings };
        read_back(&self.path, &merged.text, key)?;
        merged.text.insert_str(0, &whole[..whole.len() - text.len()]);
        Ok(merged)
    }

    fn error(&self, what: impl fmt::Display) -> WriteError {
        WriteError { path: self.path.clone(), what: what.to_string() }
    }
}

/// The new content of a file, and warnings in words that follow the file's name.
struct Merged {
    text: Zeroizing<String>,
    warnings: Vec<String>,
}

/// What a file holds before the key is put in.
enum Existing {
    /// It has nothing but comments.
    Blank,
    Known(KeyFormat),
    /// It has lines of `algorithm:name:secret`.
    Lines,
    /// It is in a format that is read but never written, or is some other program's YAML.
    Unwritable,
    Unknown,
}

fn detect(text: &str) -> Existing {
    let Some(first) = content_lines(text).next() else { return Existing::Blank };
    match Syntax::of(text) {
        Syntax::Kea => Existing::Known(KeyFormat::Kea),
        Syntax::Knot if knot::has_only_known_sections(text) => Existing::Known(KeyFormat::Knot),
        Syntax::Variables => Existing::Known(variables::format_of(text)),
        Syntax::Bind | Syntax::Lines if variables::is_assignment(first.text) => {
            Existing::Known(variables::format_of(text))
        }
        Syntax::Lines => Existing::Lines,
        Syntax::Bind if text.contains(';') => Existing::Known(KeyFormat::Bind),
        Syntax::Bind | Syntax::BareSecret(_) => Existing::Unknown,
        Syntax::Knot | Syntax::Nsd | Syntax::PrivateHalf | Syntax::PublicHalf => {
            Existing::Unwritable
        }
    }
}

/// Reads the file exactly, so that what is not changed can be written back as it was.
fn read(file: &PrivateFile) -> io::Result<Zeroizing<String>> {
    let Some(file) = file.existing() else { return Ok(Zeroizing::default()) };
    let bytes = text::read_bytes(file, MAX_FILE)?;
    let text = str::from_utf8(&bytes).ok().filter(|text| !text.contains('\0'));
    let text = text.ok_or_else(|| io::Error::other("it is not UTF-8 text; convert it first"))?;
    if text.lines().any(|line| line.contains('\r')) {
        return Err(io::Error::other("a line ends in a carriage return alone; convert it first"));
    }
    Ok(text.to_owned().into())
}

/// Checks that the proxy's own reader finds `key` in `text`, and no other secret under its name.
fn read_back(path: &Path, text: &str, key: &KeyText) -> Result<(), MergeError> {
    let mut matches = Vec::new();
    format::parse(path, text, &mut |item| {
        if let KeyFileItem::Key { name, algorithm, secret } = item
            && key.has_name(name.text)
        {
            let has_algorithm = algorithm.is_some_and(|it| key.has_algorithm(it.text));
            matches.push(has_algorithm && secret.is_some_and(|it| it.text == *key.secret));
        }
    })?;
    if matches.is_empty() || matches.contains(&false) {
        return Err("the key would not read back from it, so put the key in by hand".into());
    }
    Ok(())
}
