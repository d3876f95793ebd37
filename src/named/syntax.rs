//! The statements of a configuration as a tree, with every `include` followed.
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

/// The limits count over all files, and a file counts each time that it is included.
const MAX_BYTES: u64 = 64 << 20;
const MAX_FILES: usize = 100_000;
const MAX_PARTS: usize = 2_000_000;

/// How deeply braces may nest, and likewise includes and references to ACLs.
pub(super) const MAX_DEPTH: usize = 64;

/// Where the text of a configuration comes from.
pub trait Files {
    /// Returns the files that an `include` names, in order of name.
    fn find(&mut self, pattern: &str, directory: Option<&Path>) -> io::Result<Vec<PathBuf>>;

    fn read(&mut self, path: &Path, limit: u64) -> io::Result<File>;
}

pub struct File {
    /// The device and the inode, which tell a cycle whatever path leads into it.
    pub id: (u64, u64),
    pub text: Zeroizing<String>,
}

/// A line of a file. Unlike a [`Place`], it is cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub file: Arc<Path>,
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

/// Everything up to a semicolon. It has at least one part.
pub(super) struct Statement {
    pub(super) position: Position,
    pub(super) parts: Box<[Part]>,
}

pub(super) enum Part {
    Word(Zeroizing<String>),
    Not,
    Block(Vec<Statement>),
}

impl Part {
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

    pub(super) fn is(&self, keyword: &str) -> bool {
        self.word(0).is_some_and(|word| word.eq_ignore_ascii_case(keyword))
    }

    /// The word that follows `keyword`, such as the number after `port`.
    pub(super) fn after(&self, keyword: &str) -> Option<&str> {
        let is_keyword =
            |part: &Part| part.word().is_some_and(|word| word.eq_ignore_ascii_case(keyword));
        self.word(self.parts.iter().position(is_keyword)? + 1)
    }

    /// The word after the keyword, in a statement that takes just one.
    pub(super) fn value(&self) -> Result<&str, Error> {
        match &*self.parts {
            [_, Part::Word(value)] => Ok(value),
            _ => Err(self.position.error("expected one value and then \";\"")),
        }
    }

    /// The block at the end, in a statement that takes just one.
    pub(super) fn block(&self) -> Result<&[Statement], Error> {
        match self.parts.iter().position(|part| part.word().is_none()).map(|at| &self.parts[at..]) {
            Some([Part::Block(block)]) => Ok(block),
            Some([Part::Block(_), ..]) => {
                Err(self.position.error("expected \";\" after the \"}\" of this statement"))
            }
            _ => Err(self.position.error("expected \"{\" in this statement")),
        }
    }

    /// The statements in all of its blocks.
    pub(super) fn children(&self) -> impl Iterator<Item = &Statement> {
        self.parts.iter().flat_map(|part| match part {
            Part::Block(block) => &block[..],
            _ => &[],
        })
    }
}

/// Reads a domain name, in which `named` takes a space or any other octet as it stands.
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

pub(super) fn parse(main: PathBuf, files: &mut dyn Files) -> Result<Vec<Statement>, Error> {
    let start = Position { file: main.as_path().into(), line: 1 };
    let mut parser = Parser {
        files,
        position: start.clone(),
        stack: vec![Input::Waiting { path: main, included_at: None }],
        directory: None,
        bytes: 0,
        opened: 0,
        parts: 0,
    };
    let statements = parser.block(None, 0, false)?;
    // To load such a file would revoke every key.
    match parser.parts {
        0 => Err(start.error("the file has no statement, as if it were half written")),
        _ => Ok(statements),
    }
}

struct Parser<'a> {
    files: &'a mut dyn Files,
    /// Tokens come from the top. As in `named`, the last match of a glob is therefore read first.
    stack: Vec<Input>,
    /// The position of the last token.
    position: Position,
    directory: Option<PathBuf>,
    bytes: u64,
    opened: usize,
    parts: usize,
}

enum Input {
    Waiting { path: PathBuf, included_at: Option<Position> },
    Open { file: File, offset: usize, position: Position },
}

/// A token that owns its text, since its file may be closed before its statement ends.
enum Item {
    Part(Part),
    Open,
    Close,
    Semicolon,
    End,
}

impl Parser<'_> {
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
                (Item::End, None) | (Item::Close, Some(_)) => return Ok(statements),
                (Item::End, Some(opened)) => return Err(opened.error("this \"{\" is never closed")),
                (Item::Close, None) => {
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

    fn statement(&mut self, mut item: Item, depth: usize) -> Result<Statement, Error> {
        let (position, mut parts) = (self.position.clone(), Vec::<Part>::new());
        loop {
            let part = match item {
                Item::Semicolon if parts.is_empty() => {
                    return Err(position.error("this \";\" ends no statement"));
                }
                Item::Semicolon => return Ok(Statement { position, parts: parts.into() }),
                Item::Close | Item::End => {
                    return Err(position.error("expected \";\" at the end of this statement"));
                }
                Item::Part(part) => part,
                Item::Open => {
                    let keyword = parts.first().and_then(Part::word).unwrap_or_default();
                    let in_options = depth == 0 && keyword.eq_ignore_ascii_case("options");
                    Part::Block(self.block(Some(self.position.clone()), depth + 1, in_options)?)
                }
            };
            self.parts += 1;
            if self.parts > MAX_PARTS {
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
        self.opened += found.len();
        if self.opened > MAX_FILES {
            return Err(position.error(format_args!("over {MAX_FILES} files are included")));
        }
        let waiting = |path| Input::Waiting { path, included_at: Some(position.clone()) };
        self.stack.extend(found.into_iter().map(waiting));
        Ok(())
    }

    fn next(&mut self) -> Result<Item, Error> {
        while let Some(input) = self.stack.pop() {
            let (file, offset, mut position) = match input {
                Input::Open { file, offset, position } => (file, offset, position),
                Input::Waiting { path, included_at } => {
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
                Token::Word(word) => Item::Part(Part::Word(Zeroizing::new(word.into()))),
                Token::Not => Item::Part(Part::Not),
                Token::Open => Item::Open,
                Token::Close => Item::Close,
                Token::Semicolon => Item::Semicolon,
            };
            self.position = Position { file: position.file.clone(), line };
            let offset = file.text.len() - lexer.rest.len();
            self.stack.push(Input::Open { file, offset, position });
            return Ok(item);
        }
        Ok(Item::End)
    }

    fn open(&mut self, path: &Path) -> Result<File, String> {
        let file = self.files.read(path, MAX_BYTES).map_err(|error| error.to_string())?;
        let including = self.stack.iter().filter_map(|input| match input {
            Input::Open { file, .. } => Some(file.id),
            Input::Waiting { .. } => None,
        });
        self.bytes += file.text.len() as u64;
        if including.clone().any(|id| id == file.id) {
            Err("it is being read already, so the includes form a cycle".into())
        } else if including.count() >= MAX_DEPTH {
            Err(format!("includes nest over {MAX_DEPTH} deep"))
        } else if self.bytes > MAX_BYTES {
            Err(format!("the files are over the limit of {} MiB in all", MAX_BYTES >> 20))
        } else {
            Ok(file)
        }
    }
}
