//! BIND's `key` statement, alone or among the other statements of a `named.conf`.

use super::{KeyFileItem, LineError, Word};
use crate::named::lexer::{self, Dialect, Lexer};

/// Passes each item of `text` to `found`. Parsing stops at the first syntax error.
pub(super) fn parse<'a>(text: &'a str, found: &mut impl FnMut(KeyFileItem<'a>)) {
    let lexer = Lexer { rest: text, line: 1, dialect: Dialect::KeyFile };
    if let Err(error) = (KeyFileParser { lexer }).statements(false, found) {
        found(KeyFileItem::Error(error));
    }
}

enum KeyFileToken<'a> {
    Word(Word<'a>),
    Open,
    Close,
    Semicolon,
    End,
}

struct KeyFileParser<'a> {
    lexer: Lexer<'a>,
}

impl<'a> KeyFileParser<'a> {
    /// Reads statements up to the end of the file or the view. Keys are defined only at the top
    /// level and in views; elsewhere, `key` refers to one.
    fn statements(
        &mut self,
        in_view: bool,
        found: &mut impl FnMut(KeyFileItem<'a>),
    ) -> Result<(), LineError> {
        loop {
            let keyword = match self.next()? {
                KeyFileToken::Word(keyword) => keyword,
                KeyFileToken::Semicolon => continue,
                KeyFileToken::End if !in_view => return Ok(()),
                KeyFileToken::Close if in_view => return Ok(()),
                KeyFileToken::End => return Err(self.error("the file ends inside a view")),
                KeyFileToken::Open | KeyFileToken::Close => {
                    return Err(self.error("a brace stands where a statement should"));
                }
            };
            match &*keyword.text.to_ascii_lowercase() {
                "key" => found(self.key()?),
                "view" if !in_view => {
                    while let KeyFileToken::Word(_) = self.next()? {}
                    self.statements(true, found)?;
                }
                "include" => {
                    self.skip_statement(keyword, |_| ())?;
                    found(KeyFileItem::Include { line: keyword.line });
                }
                "controls" => {
                    self.skip_statement(keyword, |word| found(KeyFileItem::Control(word)))?
                }
                _ => self.skip_statement(keyword, |_| ())?,
            }
        }
    }

    fn key(&mut self) -> Result<KeyFileItem<'a>, LineError> {
        let (KeyFileToken::Word(name), KeyFileToken::Open) = (self.next()?, self.next()?) else {
            return Err(self.error("expected a name and \"{\" after \"key\""));
        };
        let (mut algorithm, mut secret) = (None, None);
        loop {
            let slot = match self.next()? {
                KeyFileToken::Close => return Ok(KeyFileItem::Key { name, algorithm, secret }),
                KeyFileToken::Word(word) if word.text.eq_ignore_ascii_case("algorithm") => {
                    &mut algorithm
                }
                KeyFileToken::Word(word) if word.text.eq_ignore_ascii_case("secret") => &mut secret,
                KeyFileToken::End => return Err(name.error("the file ends inside this key")),
                _ => return Err(self.error("expected \"algorithm\", \"secret\" or \"}\"")),
            };
            let KeyFileToken::Word(value) = self.next()? else {
                return Err(self.error("expected a value"));
            };
            if slot.replace(value).is_some() {
                return Err(value.error("the key has this field twice"));
            }
            if !matches!(self.next()?, KeyFileToken::Semicolon) {
                return Err(value.error("expected \";\" after the value"));
            }
        }
    }

    /// Skips to the end of a statement, and passes each of its words to `skipped`.
    fn skip_statement(
        &mut self,
        keyword: Word<'a>,
        mut skipped: impl FnMut(Word<'a>),
    ) -> Result<(), LineError> {
        let mut depth = 0_usize;
        loop {
            match self.next()? {
                KeyFileToken::Semicolon if depth == 0 => return Ok(()),
                KeyFileToken::Open => depth += 1,
                KeyFileToken::Close if depth > 0 => depth -= 1,
                // This looks like a key with a mistyped keyword, which must not be lost silently.
                KeyFileToken::Word(word)
                    if word.text.eq_ignore_ascii_case("secret")
                        && self.lexer.rest.trim_start().starts_with('"') =>
                {
                    return Err(keyword
                        .error("this statement has a secret but does not begin with \"key\""));
                }
                KeyFileToken::Close | KeyFileToken::End => {
                    return Err(keyword.error(
                        "expected a BIND statement ending in \";\", Knot's \"key:\" section, or algorithm:name:secret",
                    ));
                }
                KeyFileToken::Word(word) => skipped(word),
                KeyFileToken::Semicolon => {}
            }
        }
    }

    fn next(&mut self) -> Result<KeyFileToken<'a>, LineError> {
        let (token, line) = self.lexer.next().map_err(|what| self.error(what))?;
        Ok(match token {
            lexer::Token::Word(text) => KeyFileToken::Word(Word { text, line }),
            lexer::Token::Not => KeyFileToken::Word(Word { text: "!", line }),
            lexer::Token::Open => KeyFileToken::Open,
            lexer::Token::Close => KeyFileToken::Close,
            lexer::Token::Semicolon => KeyFileToken::Semicolon,
            lexer::Token::End => KeyFileToken::End,
        })
    }

    fn error(&self, what: &str) -> LineError {
        LineError(self.lexer.line, what.into())
    }
}
