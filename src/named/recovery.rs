//! Goes on with a configuration of which some part cannot be read. Start at [`Recovery`].
//!
//! A server that is given a broken file keeps the configuration that it has. So a file with a fault counts
//! as it was when it was last read whole. Otherwise a typing error would end the file's keys, and with them
//! all that were negotiated from those. Without such a text, only the faulty statement is left out.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use super::budget::MAX_BYTES;
use super::lexer::{Dialect, Lexer, Token};
use super::source::{ConfFile, ConfFiles, Error, FaultKind};
use crate::util::text::{Diagnostics, Place};

/// The text of each file when it was last read whole, apart from those that only list zones.
#[derive(Default)]
pub struct KeptFiles(foldhash::HashMap<PathBuf, ConfFile>);

/// A part of a configuration that could not be read.
#[derive(Clone)]
pub struct UnreadPart {
    pub error: Error,
    /// Whether the file's earlier text stands in for it.
    pub has_earlier_text: bool,
}

impl fmt::Display for UnreadPart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let effect = if self.has_earlier_text {
            "the proxy goes on with the file as it last read it"
        } else {
            "the proxy goes on without this part, and knows none of its keys and zones"
        };
        write!(f, "{}: {}; {effect}", self.error.place, self.error.what)
    }
}

/// The files of one reading, with a stand-in for each that has a fault.
pub(super) struct Recovery<'a> {
    pub(super) files: &'a mut dyn ConfFiles,
    earlier: &'a KeptFiles,
    stand_ins: foldhash::HashMap<PathBuf, ConfFile>,
    kept: KeptFiles,
    unread: Vec<UnreadPart>,
    /// Whether every file without a stand-in counts as empty.
    has_given_up: bool,
}

impl<'a> Recovery<'a> {
    pub(super) fn new(files: &'a mut dyn ConfFiles, earlier: &'a KeptFiles) -> Self {
        let stand_ins = foldhash::HashMap::default();
        Self {
            files,
            earlier,
            stand_ins,
            kept: KeptFiles::default(),
            unread: Vec::new(),
            has_given_up: false,
        }
    }

    pub(super) fn read(&mut self, path: &Path) -> io::Result<ConfFile> {
        if let Some(stand_in) = self.stand_ins.get(path) {
            return Ok(stand_in.clone());
        }
        if self.has_given_up {
            return Ok(ConfFile::default());
        }
        let file = self.files.read(path, MAX_BYTES)?;
        if !has_only_zones(&file.text) {
            self.kept.0.insert(path.into(), file.clone());
        }
        Ok(file)
    }

    /// Notes that the file at `path` has a fault, and returns its earlier text if that is to stand in.
    pub(super) fn fall_back(&mut self, path: &Path, error: Error) -> Option<ConfFile> {
        let is_first_fault = !self.stand_ins.contains_key(path);
        let earlier = if is_first_fault { self.earlier.0.get(path).cloned() } else { None };
        self.note(error, earlier.is_some());
        if let Some(earlier) = &earlier {
            self.stand_ins.insert(path.into(), earlier.clone());
            self.kept.0.insert(path.into(), earlier.clone());
        } else if is_first_fault {
            self.kept.0.remove(path);
        }
        earlier
    }

    /// Notes a part that is left out.
    pub(super) fn skip(&mut self, error: Error) {
        self.note(error, false);
    }

    fn note(&mut self, error: Error, has_earlier_text: bool) {
        // Each further attempt meets the same faults again.
        if self.unread.len() < Diagnostics::LIMIT && self.unread.iter().all(|it| it.error != error)
        {
            self.unread.push(UnreadPart { error, has_earlier_text });
        }
    }

    /// Changes the files so that the next attempt gets past `error`. Returns whether there is a way.
    pub(super) fn mend(&mut self, error: Error) -> bool {
        let (Place::Line(path, line), FaultKind::Invalid) = (error.place.clone(), error.kind)
        else {
            self.skip(error);
            return false;
        };
        let Ok(file) = self.read(&path) else {
            self.skip(error);
            return false;
        };
        if self.fall_back(&path, error).is_some() {
            return true;
        }
        let text = Arc::new(without_statement_at(&file.text, line).into());
        let has_changed = text != file.text;
        self.stand_ins.insert(path, ConfFile { text, ..file });
        has_changed
    }

    /// Has the next attempt read only the earlier texts or, if that has failed too, nothing at all.
    pub(super) fn give_up(&mut self) {
        self.stand_ins =
            if self.has_given_up { Default::default() } else { self.earlier.0.clone() };
        self.kept.0 = self.earlier.0.clone();
        self.has_given_up = true;
        self.unread.iter_mut().for_each(|part| part.has_earlier_text = false);
    }

    pub(super) fn has_faults(&self) -> bool {
        !self.unread.is_empty()
    }

    /// Whether anything has been left out, with no earlier text in its place.
    pub(super) fn has_gaps(&self) -> bool {
        self.unread.iter().any(|part| !part.has_earlier_text)
    }

    pub(super) fn finish(self) -> (Vec<UnreadPart>, KeptFiles) {
        (self.unread, self.kept)
    }
}

/// Tells the files that are not worth keeping. There can be a million, and no key depends on them.
fn has_only_zones(text: &str) -> bool {
    let first = Lexer { rest: text, line: 1, dialect: Dialect::Server }.next();
    matches!(first, Ok((Token::Word("zone"), _)))
        && !text.contains("secret")
        && !text.contains("include")
}

/// `text` without the outermost statement that reaches `line`. All other lines keep their numbers.
fn without_statement_at(text: &str, line: usize) -> String {
    let mut lexer = Lexer { rest: text, line: 1, dialect: Dialect::Server };
    let mut statement = 0..text.len();
    let mut depth = 0_usize;
    while let Ok((token, token_line)) = lexer.next() {
        let offset = text.len() - lexer.rest.len();
        match token {
            Token::Open => depth += 1,
            Token::Close => depth = depth.saturating_sub(1),
            Token::Semicolon if depth == 0 && token_line < line => statement.start = offset,
            Token::Semicolon if depth == 0 => {
                statement.end = offset;
                break;
            }
            Token::End => break,
            _ => {}
        }
    }
    let line_ends = "\n".repeat(text[statement.clone()].matches('\n').count());
    [&text[..statement.start], &line_ends, &text[statement.end..]].concat()
}
