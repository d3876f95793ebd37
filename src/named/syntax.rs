//! The statements of a configuration as a tree, with every `include` followed. Start at [`parse`].
//!
//! A server can have a million zones and keys, so those are handed over one by one, and are left
//! out of the tree.
//!
//! No error here repeats a word of a file, because any word of a broken file could be a secret.

use std::io;
use std::path::PathBuf;

use zeroize::Zeroizing;

use super::budget::ReadBudget;
use super::lexer::{self, Dialect, Lexer, Token};
use super::recovery::Recovery;
use super::source::{ConfFile, Error, Position};
use crate::util::files::pattern::is_glob;
use crate::wire::Name;

/// How deeply braces may nest, and likewise includes and references to ACLs.
pub(super) const MAX_DEPTH: usize = 64;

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

    /// Whether this part is `keyword`, in any case.
    pub(super) fn is(&self, keyword: &str) -> bool {
        self.word().is_some_and(|word| word.eq_ignore_ascii_case(keyword))
    }
}

impl Statement {
    pub(super) fn word(&self, index: usize) -> Option<&str> {
        self.parts.get(index)?.word()
    }

    /// Whether the statement begins with `keyword`, in any case.
    pub(super) fn is(&self, keyword: &str) -> bool {
        self.parts.first().is_some_and(|part| part.is(keyword))
    }

    /// The word that follows `keyword`, such as the number after `port`.
    pub(super) fn after(&self, keyword: &str) -> Option<&str> {
        self.word(self.parts.iter().position(|part| part.is(keyword))? + 1)
    }

    /// The word after the keyword, in a statement that takes just one.
    pub(super) fn value(&self) -> Result<&str, Error> {
        match &*self.parts {
            [_, StatementPart::Word(value)] => Ok(value),
            _ => Err(self.position.error("expected one value and then \";\"")),
        }
    }

    /// The value of a statement that takes yes or no.
    pub(super) fn boolean(&self) -> Result<bool, Error> {
        match &*self.value()?.to_ascii_lowercase() {
            "yes" | "true" | "1" => Ok(true),
            "no" | "false" | "0" => Ok(false),
            _ => Err(self.position.error("expected yes or no")),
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
    let mut text = String::new();
    let mut escaped = false;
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

/// Whether `text` has nothing but white space and comments.
pub(super) fn is_blank(text: &str) -> bool {
    matches!(Lexer { rest: text, line: 1, dialect: Dialect::Server }.next(), Ok((Token::End, _)))
}

/// Takes a `zone`, `key` or `acl` statement. If that stands in a view, the number says in which of the
/// `view` statements, counting from zero.
pub(super) type StatementSink<'a> =
    &'a mut dyn FnMut(&Statement, Option<usize>) -> Result<(), Error>;

/// Reads the top-level statements of `main`, whose text is in `file`, with each `include` replaced by what it
/// names. The zones and keys, at the top and in views, go to `sink` instead. The ACLs go to both.
pub(super) fn parse(
    main: PathBuf,
    file: ConfFile,
    recovery: &mut Recovery<'_>,
    sink: StatementSink<'_>,
) -> Result<Vec<Statement>, Error> {
    let mut parser = StatementParser {
        recovery,
        sink,
        position: Position { file: main.clone().into(), line: 1 },
        stack: Vec::new(),
        directory: None,
        budget: ReadBudget::default(),
        views: 0,
    };
    parser.push(main, file)?;
    parser.block(0, BlockKind::Top)
}

struct StatementParser<'a, 'r> {
    recovery: &'a mut Recovery<'r>,
    sink: StatementSink<'a>,
    /// The main file, then the file that it is including, and so on. Tokens come from the last.
    stack: Vec<ParserInput>,
    /// The position of the last token.
    position: Position,
    /// The value of the `directory` option, once it has been read.
    directory: Option<PathBuf>,
    budget: ReadBudget,
    /// How many `view` statements have ended.
    views: usize,
}

/// A file that is being read.
struct ParserInput {
    file: ConfFile,
    offset: usize,
    position: Position,
    /// The `include` to finish before reading on.
    include: Option<PendingInclude>,
}

/// The files of an `include` that have not been opened yet.
struct PendingInclude {
    /// The last is read first, as in `named`.
    paths: Vec<PathBuf>,
    position: Position,
    is_glob: bool,
}

/// The blocks in which some statement means something to the parser.
#[derive(Clone, Copy, PartialEq)]
enum BlockKind {
    Top,
    Options,
    View,
    Other,
}

/// A token that owns its text, since its file may be closed before its statement ends.
enum OwnedToken {
    Part(StatementPart),
    Open,
    Close,
    Semicolon,
    End,
}

impl StatementParser<'_, '_> {
    /// Reads statements up to the brace that closes the one just read, or at the top to the very end.
    fn block(&mut self, depth: usize, kind: BlockKind) -> Result<Vec<Statement>, Error> {
        let opened = self.position.clone();
        if depth > MAX_DEPTH {
            return Err(self.position.error(format_args!("braces nest over {MAX_DEPTH} deep")));
        }
        let mut statements = Vec::new();
        loop {
            let words = self.budget.words;
            let first = self.next()?;
            let statement = match (&first, depth) {
                (OwnedToken::End, 0) | (OwnedToken::Close, 1..) => return Ok(statements),
                (OwnedToken::End, 1..) => return Err(opened.error("this \"{\" is never closed")),
                (OwnedToken::Close, 0) => {
                    return Err(self.position.error("this \"}\" closes nothing"));
                }
                _ => self.statement(first, depth)?,
            };
            if statement.is("include") {
                self.include(&statement)?;
                self.budget.words = words;
            } else if matches!(kind, BlockKind::Top | BlockKind::View)
                && (statement.is("zone") || statement.is("key"))
            {
                self.budget
                    .add_zone_or_key()
                    .map_err(|what| statement.position.limit_error(what))?;
                (self.sink)(&statement, (kind == BlockKind::View).then_some(self.views))?;
                self.budget.words = words;
            } else {
                if kind == BlockKind::Options && statement.is("directory") {
                    self.directory = Some(statement.value()?.into());
                }
                if kind == BlockKind::Top && statement.is("acl") {
                    (self.sink)(&statement, None)?;
                }
                self.views += usize::from(kind == BlockKind::Top && statement.is("view"));
                statements.push(statement);
            }
        }
    }

    fn statement(&mut self, mut item: OwnedToken, depth: usize) -> Result<Statement, Error> {
        let position = self.position.clone();
        let mut parts = Vec::<StatementPart>::new();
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
                OwnedToken::Open if has_free_text(&parts) => {
                    self.skip_free_text()?;
                    StatementPart::Block(Vec::new())
                }
                OwnedToken::Open => {
                    let kind = match parts.first() {
                        Some(first) if depth == 0 && first.is("options") => BlockKind::Options,
                        Some(first) if depth == 0 && first.is("view") => BlockKind::View,
                        _ => BlockKind::Other,
                    };
                    StatementPart::Block(self.block(depth + 1, kind)?)
                }
            };
            self.budget.add_word().map_err(|what| position.limit_error(what))?;
            parts.push(part);
            item = self.next()?;
        }
    }

    /// Reads up to the brace that closes the one just read, whatever stands between them.
    fn skip_free_text(&mut self) -> Result<(), Error> {
        let Some(ParserInput { file, offset, position, .. }) = self.stack.last_mut() else {
            return Ok(());
        };
        let rest = &file.text[*offset..];
        let len = lexer::closing_brace(rest.as_bytes());
        let len = len.ok_or_else(|| position.error("this \"{\" is never closed"))?;
        position.line += rest[..len].matches('\n').count();
        *offset += len + 1;
        Ok(())
    }

    fn include(&mut self, statement: &Statement) -> Result<(), Error> {
        let position = statement.position.clone();
        let pattern = statement.value()?;
        let found = self.recovery.files.find(pattern, self.directory.as_deref());
        let paths = found.unwrap_or_else(|error| {
            let what = format_args!("cannot include {error}");
            self.recovery.skip(Error::of_io(position.place(), &error, what));
            Vec::new()
        });
        self.budget.add_includes(paths.len()).map_err(|what| position.limit_error(what))?;
        if let Some(input) = self.stack.last_mut() {
            input.include = Some(PendingInclude { paths, position, is_glob: is_glob(pattern) });
        }
        Ok(())
    }

    fn next(&mut self) -> Result<OwnedToken, Error> {
        while let Some(ParserInput { file, offset, position, include }) = self.stack.last_mut() {
            if let Some(include) = include
                && let Some(path) = include.paths.pop()
            {
                self.position = include.position.clone();
                let is_glob = include.is_glob;
                self.open(path, is_glob)?;
                continue;
            }
            let rest = &file.text[*offset..];
            let mut lexer = Lexer { rest, line: position.line, dialect: Dialect::Server };
            let next = lexer.next();
            position.line = lexer.line;
            *offset = file.text.len() - lexer.rest.len();
            let (token, line) = next.map_err(|what| position.error(what))?;
            let item = match token {
                Token::End => {
                    self.stack.pop();
                    continue;
                }
                Token::Word(word) => OwnedToken::Part(StatementPart::Word(word.to_owned().into())),
                Token::Not => OwnedToken::Part(StatementPart::Not),
                Token::Open => OwnedToken::Open,
                Token::Close => OwnedToken::Close,
                Token::Semicolon => OwnedToken::Semicolon,
            };
            self.position = Position { file: position.file.clone(), line };
            return Ok(item);
        }
        Ok(OwnedToken::End)
    }

    /// Puts an included file on the stack, if it can be read.
    fn open(&mut self, path: PathBuf, is_glob: bool) -> Result<(), Error> {
        let place = &self.position;
        let fault = |error: io::Error| {
            let what = format_args!("cannot include {}: {error}", path.display());
            Error::of_io(place.place(), &error, what)
        };
        let file = match self.recovery.read(&path) {
            Ok(file) => Some(file),
            // The file has been deleted since its folder was listed.
            Err(error) if is_glob && error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => self.recovery.fall_back(&path, fault(error)),
        };
        let Some(file) = file else { return Ok(()) };
        let why = if self.stack.iter().any(|input| input.file.id == file.id) {
            "it is being read already, so the includes form a cycle".into()
        } else if self.stack.len() >= MAX_DEPTH {
            format!("includes nest over {MAX_DEPTH} deep")
        } else {
            return self.push(path, file);
        };
        self.recovery.skip(fault(io::Error::other(why)));
        Ok(())
    }

    fn push(&mut self, path: PathBuf, file: ConfFile) -> Result<(), Error> {
        let size = file.text.len() as u64;
        self.budget.add_file(file.id, size).map_err(|what| self.position.limit_error(what))?;
        let position = Position { file: path.into(), line: 1 };
        self.stack.push(ParserInput { file, offset: 0, position, include: None });
        Ok(())
    }
}

/// Whether the block of a statement that begins with `parts` is for a module, which has a syntax of its own.
fn has_free_text(parts: &[StatementPart]) -> bool {
    matches!(parts, [keyword, _, _] if keyword.is("dyndb") || keyword.is("plugin"))
}

/// The statements of `block` that begin with `keyword`.
pub(super) fn all<'a>(
    block: &'a [Statement],
    keyword: &'a str,
) -> impl Iterator<Item = &'a Statement> {
    block.iter().filter(move |statement| statement.is(keyword))
}

pub(super) fn first<'a>(block: &'a [Statement], keyword: &str) -> Option<&'a Statement> {
    block.iter().find(|statement| statement.is(keyword))
}
