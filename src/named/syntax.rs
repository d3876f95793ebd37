//! The statements of a configuration as a tree, with every `include` followed. Start at [`parse`].
//!
//! No error here repeats a word of a file, because any word of a broken file could be a secret.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use zeroize::Zeroizing;

use super::Error;
use super::lexer::{Dialect, Lexer, Token};
use crate::text::Place;
use crate::wire::Name;

/// The most text that is read. This limit and the next two count over all files, and a file counts
/// each time that it is included.
const MAX_BYTES: u64 = 64 << 20;
const MAX_FILES: usize = 100_000;
const MAX_PARTS: usize = 2_000_000;

/// How deeply braces may nest, and likewise includes and references to ACLs.
pub(super) const MAX_DEPTH: usize = 64;

/// Where the text of a configuration comes from.
pub trait ConfFiles {
    /// Returns the files that an `include` names, in order of name. `directory` is the value of the
    /// `directory` option, if that has been read.
    fn find(&mut self, pattern: &str, directory: Option<&Path>) -> io::Result<Vec<PathBuf>>;

    /// Reads a file of at most `limit` octets.
    fn read(&mut self, path: &Path, limit: u64) -> io::Result<ConfFile>;
}

/// One file of a configuration. Its text is wiped when dropped, since it may hold secrets.
pub struct ConfFile {
    /// The device and the inode, which reveal an include cycle whatever path leads into it.
    pub id: (u64, u64),
    pub text: Zeroizing<String>,
}

/// A line of a file. Unlike a [`Place`], it is cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub file: Arc<PathBuf>,
    pub line: usize,
}

impl Position {
    pub fn place(&self) -> Place {
        Place::Line(self.file.to_path_buf(), self.line)
    }

    pub(super) fn error(&self, what: impl fmt::Display) -> Error {
        Error { place: self.place(), what: what.to_string() }
    }
}

/// The words and blocks up to a semicolon. A statement has at least one part.
pub(super) struct Statement {
    pub(super) position: Position,
    pub(super) parts: Box<[StatementPart]>,
}

/// A word, a `!`, or a block in braces.
pub(super) enum StatementPart {
    Word(Zeroizing<String>),
    Not,
    Block(Vec<Statement>),
}

impl StatementPart {
    pub(super) fn word(&self) -> Option<&str> {
        match self {
            Self::Word(word) => Some(word),
            _ => None,
        }
    }
}

impl Statement {
    pub(super) fn word(&self, index: usize) -> Option<&str> {
        self.parts.get(index)?.word()
    }

    /// Whether the statement begins with `keyword`, in any case.
    pub(super) fn is(&self, keyword: &str) -> bool {
        self.word(0).is_some_and(|word| word.eq_ignore_ascii_case(keyword))
    }

    /// The word that follows `keyword`, such as the number after `port`.
    pub(super) fn after(&self, keyword: &str) -> Option<&str> {
        let is_keyword = |part: &StatementPart| {
            part.word().is_some_and(|word| word.eq_ignore_ascii_case(keyword))
        };
        self.word(self.parts.iter().position(is_keyword)? + 1)
    }

    /// The word after the keyword, in a statement that takes just one.
    pub(super) fn value(&self) -> Result<&str, Error> {
        match &*self.parts {
            [_, StatementPart::Word(value)] => Ok(value),
            _ => Err(self.position.error("expected one value and then \";\"")),
        }
    }

    /// The block at the end, in a statement that takes just one.
    pub(super) fn block(&self) -> Result<&[Statement], Error> {
        match self.parts.iter().position(|part| part.word().is_none()).map(|at| &self.parts[at..]) {
            Some([StatementPart::Block(block)]) => Ok(block),
            Some([StatementPart::Block(_), ..]) => {
                Err(self.position.error("expected \";\" after the \"}\" of this statement"))
            }
            _ => Err(self.position.error("expected \"{\" in this statement")),
        }
    }

    /// The statements in all of this statement's blocks.
    pub(super) fn children(&self) -> impl Iterator<Item = &Statement> {
        self.parts.iter().flat_map(|part| match part {
            StatementPart::Block(block) => &block[..],
            _ => &[],
        })
    }
}

/// Reads a domain name into lower case. As in `named`, a space or any other octet needs no escape.
pub(super) fn name(word: &str) -> Result<Name, &'static str> {
    let (mut text, mut escaped) = (String::new(), false);
    for octet in word.bytes() {
        match octet {
            b'!'..=b'~' => text.push(octet.into()),
            _ if escaped => text += &format!("{octet:03}"),
            _ => text += &format!("\\{octet:03}"),
        }
        escaped = octet == b'\\' && !escaped;
    }
    text.parse::<Name>().map(|name| name.to_lowercase())
}

/// Reads the top-level statements of `main`, with each `include` replaced by what it names.
pub(super) fn parse(main: PathBuf, files: &mut dyn ConfFiles) -> Result<Vec<Statement>, Error> {
    let start = Position { file: main.clone().into(), line: 1 };
    let mut parser = StatementParser {
        files,
        position: start.clone(),
        stack: vec![ParserInput::Waiting { path: main, included_at: None }],
        directory: None,
        bytes_read: 0,
        files_included: 0,
        parts_read: 0,
    };
    let statements = parser.block(None, 0, false)?;
    // Loading a file with no statement would revoke every key.
    match parser.parts_read {
        0 => Err(start.error("the file has no statement, as if it were half written")),
        _ => Ok(statements),
    }
}

struct StatementParser<'a> {
    files: &'a mut dyn ConfFiles,
    /// The files being read or still to be read. Tokens come from the top, so the last match of a
    /// glob is read first, as in `named`.
    stack: Vec<ParserInput>,
    /// The position of the last token.
    position: Position,
    /// The value of the `directory` option, once it has been read.
    directory: Option<PathBuf>,
    bytes_read: u64,
    files_included: usize,
    parts_read: usize,
}

/// A file on the parser's stack. It is opened when it reaches the top.
enum ParserInput {
    Waiting { path: PathBuf, included_at: Option<Position> },
    Open { file: ConfFile, offset: usize, position: Position },
}

/// A token that owns its text, since its file may be closed before its statement ends.
enum OwnedToken {
    Part(StatementPart),
    Open,
    Close,
    Semicolon,
    End,
}

impl StatementParser<'_> {
    /// Reads statements up to the brace that closes the one at `opened`, or to the very end.
    fn block(
        &mut self,
        opened: Option<Position>,
        depth: usize,
        in_options: bool,
    ) -> Result<Vec<Statement>, Error> {
        if depth > MAX_DEPTH {
            return Err(self.position.error(format_args!("braces nest over {MAX_DEPTH} deep")));
        }
        let mut statements = Vec::new();
        loop {
            let first = self.next()?;
            let statement = match (&first, &opened) {
                (OwnedToken::End, None) | (OwnedToken::Close, Some(_)) => return Ok(statements),
                (OwnedToken::End, Some(opened)) => {
                    return Err(opened.error("this \"{\" is never closed"));
                }
                (OwnedToken::Close, None) => {
                    return Err(self.position.error("this \"}\" closes nothing"));
                }
                _ => self.statement(first, depth)?,
            };
            if statement.is("include") {
                self.include(&statement)?;
                continue;
            }
            if in_options && statement.is("directory") {
                self.directory = Some(statement.value()?.into());
            }
            statements.push(statement);
        }
    }

    fn statement(&mut self, mut item: OwnedToken, depth: usize) -> Result<Statement, Error> {
        let (position, mut parts) = (self.position.clone(), Vec::<StatementPart>::new());
        loop {
            let part = match item {
                OwnedToken::Semicolon if parts.is_empty() => {
                    return Err(position.error("this \";\" ends no statement"));
                }
                OwnedToken::Semicolon => return Ok(Statement { position, parts: parts.into() }),
                OwnedToken::Close | OwnedToken::End => {
                    return Err(position.error("expected \";\" at the end of this statement"));
                }
                OwnedToken::Part(part) => part,
                OwnedToken::Open => {
                    let keyword = parts.first().and_then(StatementPart::word).unwrap_or_default();
                    let in_options = depth == 0 && keyword.eq_ignore_ascii_case("options");
                    StatementPart::Block(self.block(
                        Some(self.position.clone()),
                        depth + 1,
                        in_options,
                    )?)
                }
            };
            self.parts_read += 1;
            if self.parts_read > MAX_PARTS {
                return Err(position.error(format_args!("the files have over {MAX_PARTS} words")));
            }
            parts.push(part);
            item = self.next()?;
        }
    }

    fn include(&mut self, statement: &Statement) -> Result<(), Error> {
        let position = &statement.position;
        let found = self.files.find(statement.value()?, self.directory.as_deref());
        let found =
            found.map_err(|error| position.error(format_args!("cannot include {error}")))?;
        self.files_included += found.len();
        if self.files_included > MAX_FILES {
            return Err(position.error(format_args!("over {MAX_FILES} files are included")));
        }
        let waiting = |path| ParserInput::Waiting { path, included_at: Some(position.clone()) };
        self.stack.extend(found.into_iter().map(waiting));
        Ok(())
    }

    fn next(&mut self) -> Result<OwnedToken, Error> {
        while let Some(input) = self.stack.pop() {
            let (file, offset, mut position) = match input {
                ParserInput::Open { file, offset, position } => (file, offset, position),
                ParserInput::Waiting { path, included_at } => {
                    let file = self.open(&path).map_err(|what| match included_at {
                        Some(at) => {
                            at.error(format_args!("cannot include {}: {what}", path.display()))
                        }
                        None => Error { place: Place::File(path.clone()), what },
                    })?;
                    (file, 0, Position { file: path.into(), line: 1 })
                }
            };
            let mut lexer =
                Lexer { rest: &file.text[offset..], line: position.line, dialect: Dialect::Server };
            let next = lexer.next();
            position.line = lexer.line;
            let (token, line) = next.map_err(|what| position.error(what))?;
            let item = match token {
                Token::End => continue,
                Token::Word(word) => {
                    OwnedToken::Part(StatementPart::Word(Zeroizing::new(word.into())))
                }
                Token::Not => OwnedToken::Part(StatementPart::Not),
                Token::Open => OwnedToken::Open,
                Token::Close => OwnedToken::Close,
                Token::Semicolon => OwnedToken::Semicolon,
            };
            self.position = Position { file: position.file.clone(), line };
            let offset = file.text.len() - lexer.rest.len();
            self.stack.push(ParserInput::Open { file, offset, position });
            return Ok(item);
        }
        Ok(OwnedToken::End)
    }

    fn open(&mut self, path: &Path) -> Result<ConfFile, String> {
        let file = self.files.read(path, MAX_BYTES).map_err(|error| error.to_string())?;
        let including = self.stack.iter().filter_map(|input| match input {
            ParserInput::Open { file, .. } => Some(file.id),
            ParserInput::Waiting { .. } => None,
        });
        self.bytes_read += file.text.len() as u64;
        if including.clone().any(|id| id == file.id) {
            Err("it is being read already, so the includes form a cycle".into())
        } else if including.count() >= MAX_DEPTH {
            Err(format!("includes nest over {MAX_DEPTH} deep"))
        } else if self.bytes_read > MAX_BYTES {
            Err(format!("the files are over the limit of {} MiB in all", MAX_BYTES >> 20))
        } else {
            Ok(file)
        }
    }
}
