//! BIND's `key` statement, alone or among the other statements of a `named.conf`.

use super::{Fault, Item, Word};
use crate::named::lexer::{self, Dialect, Lexer};

pub(super) fn parse<'a>(text: &'a str, found: &mut impl FnMut(Item<'a>)) {
    let lexer = Lexer { rest: text, line: 1, dialect: Dialect::KeyFile };
    if let Err(fault) = (Parser { lexer }).statements(false, found) {
        found(Item::Error(fault));
    }
}

enum Token<'a> {
    Word(Word<'a>),
    Open,
    Close,
    Semicolon,
    End,
}

struct Parser<'a> {
    lexer: Lexer<'a>,
}

impl<'a> Parser<'a> {
    /// Keys are defined only at the top and in views. Elsewhere, `key` refers to one.
    fn statements(&mut self, in_view: bool, found: &mut impl FnMut(Item<'a>)) -> Result<(), Fault> {
        loop {
            let keyword = match self.next()? {
                Token::Word(keyword) => keyword,
                Token::Semicolon => continue,
                Token::End if !in_view => return Ok(()),
                Token::Close if in_view => return Ok(()),
                Token::End => return Err(self.fault("the file ends inside a view")),
                Token::Open | Token::Close => {
                    return Err(self.fault("a brace stands where a statement should"));
                }
            };
            match &*keyword.text.to_ascii_lowercase() {
                "key" => found(self.key()?),
                "view" if !in_view => {
                    while let Token::Word(_) = self.next()? {}
                    self.statements(true, found)?;
                }
                "include" => {
                    self.skip_statement(keyword, |_| ())?;
                    found(Item::Include { line: keyword.line });
                }
                "controls" => self.skip_statement(keyword, |word| found(Item::Control(word)))?,
                _ => self.skip_statement(keyword, |_| ())?,
            }
        }
    }

    fn key(&mut self) -> Result<Item<'a>, Fault> {
        let (Token::Word(name), Token::Open) = (self.next()?, self.next()?) else {
            return Err(self.fault("expected a name and \"{\" after \"key\""));
        };
        let (mut algorithm, mut secret) = (None, None);
        loop {
            let slot = match self.next()? {
                Token::Close => return Ok(Item::Key { name, algorithm, secret }),
                Token::Word(word) if word.text.eq_ignore_ascii_case("algorithm") => &mut algorithm,
                Token::Word(word) if word.text.eq_ignore_ascii_case("secret") => &mut secret,
                Token::End => return Err(name.fault("the file ends inside this key")),
                _ => return Err(self.fault("expected \"algorithm\", \"secret\" or \"}\"")),
            };
            let Token::Word(value) = self.next()? else {
                return Err(self.fault("expected a value"));
            };
            if slot.replace(value).is_some() {
                return Err(value.fault("the key has this field twice"));
            }
            if !matches!(self.next()?, Token::Semicolon) {
                return Err(value.fault("expected \";\" after the value"));
            }
        }
    }

    /// Shows each word of the statement to `skipped`.
    fn skip_statement(
        &mut self,
        keyword: Word<'a>,
        mut skipped: impl FnMut(Word<'a>),
    ) -> Result<(), Fault> {
        let mut depth = 0_usize;
        loop {
            match self.next()? {
                Token::Semicolon if depth == 0 => return Ok(()),
                Token::Open => depth += 1,
                Token::Close if depth > 0 => depth -= 1,
                // Skipping this would lose a key to a typing error without a word.
                Token::Word(word)
                    if word.text.eq_ignore_ascii_case("secret")
                        && self.lexer.rest.trim_start().starts_with('"') =>
                {
                    return Err(keyword
                        .fault("this statement has a secret but does not begin with \"key\""));
                }
                Token::Close | Token::End => {
                    return Err(keyword.fault(
                        "expected a BIND statement ending in \";\", Knot's \"key:\" section, or algorithm:name:secret",
                    ));
                }
                Token::Word(word) => skipped(word),
                Token::Semicolon => {}
            }
        }
    }

    fn next(&mut self) -> Result<Token<'a>, Fault> {
        let (token, line) = self.lexer.next().map_err(|what| self.fault(what))?;
        Ok(match token {
            lexer::Token::Word(text) => Token::Word(Word { text, line }),
            lexer::Token::Not => Token::Word(Word { text: "!", line }),
            lexer::Token::Open => Token::Open,
            lexer::Token::Close => Token::Close,
            lexer::Token::Semicolon => Token::Semicolon,
            lexer::Token::End => Token::End,
        })
    }

    fn fault(&self, what: &str) -> Fault {
        Fault(self.lexer.line, what.into())
    }
}
