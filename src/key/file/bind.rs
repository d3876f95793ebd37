//! BIND's `key` statement, alone or among the other statements of a `named.conf`.

use super::{Fault, Item, Word};

pub(super) fn parse<'a>(text: &'a str, found: &mut impl FnMut(Item<'a>)) {
    if let Err(fault) = (Parser { rest: text, line: 1 }).statements(false, found) {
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
    rest: &'a str,
    line: usize,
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
                    self.skip_statement(keyword)?;
                    found(Item::Include { line: keyword.line });
                }
                _ => self.skip_statement(keyword)?,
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

    fn skip_statement(&mut self, keyword: Word<'a>) -> Result<(), Fault> {
        let mut depth = 0_usize;
        loop {
            match self.next()? {
                Token::Semicolon if depth == 0 => return Ok(()),
                Token::Open => depth += 1,
                Token::Close if depth > 0 => depth -= 1,
                // Skipping this would lose a key to a typing error without a word.
                Token::Word(word)
                    if word.text.eq_ignore_ascii_case("secret")
                        && self.rest.trim_start().starts_with('"') =>
                {
                    return Err(keyword
                        .fault("this statement has a secret but does not begin with \"key\""));
                }
                Token::Close | Token::End => {
                    return Err(keyword.fault(
                        "expected a BIND statement ending in \";\", Knot's \"key:\" section, or algorithm:name:secret",
                    ));
                }
                _ => {}
            }
        }
    }

    fn next(&mut self) -> Result<Token<'a>, Fault> {
        self.skip_blanks()?;
        let line = self.line;
        let (token, len) = match self.rest.as_bytes() {
            [] => (Token::End, 0),
            [b'{', ..] => (Token::Open, 1),
            [b'}', ..] => (Token::Close, 1),
            [b';', ..] => (Token::Semicolon, 1),
            [b'"', quoted @ ..] => {
                let mut escaped = false;
                let closes = |&octet: &u8| {
                    let closes = octet == b'"' && !escaped;
                    escaped = octet == b'\\' && !escaped;
                    closes
                };
                let len = quoted
                    .iter()
                    .position(closes)
                    .ok_or_else(|| self.fault("a quote is never closed"))?;
                (Token::Word(Word { text: &self.rest[1..=len], line }), len + 2)
            }
            _ => {
                let ends = |c: char| c.is_whitespace() || "{};\"#".contains(c);
                let text = self.rest.split(ends).next().unwrap_or_default();
                let text = text.split("/*").next().unwrap_or_default();
                (Token::Word(Word { text, line }), text.len())
            }
        };
        self.advance(len);
        Ok(token)
    }

    fn skip_blanks(&mut self) -> Result<(), Fault> {
        loop {
            self.advance(self.rest.len() - self.rest.trim_start().len());
            if self.rest.starts_with('#') || self.rest.starts_with("//") {
                self.advance(self.rest.find('\n').unwrap_or(self.rest.len()));
            } else if let Some(comment) = self.rest.strip_prefix("/*") {
                let len =
                    comment.find("*/").ok_or_else(|| self.fault("a comment is never closed"))?;
                self.advance(len + 4);
            } else {
                return Ok(());
            }
        }
    }

    fn advance(&mut self, len: usize) {
        let (passed, rest) = self.rest.split_at(len);
        self.line += passed.matches('\n').count();
        self.rest = rest;
    }

    fn fault(&self, what: &str) -> Fault {
        Fault(self.line, what.into())
    }
}
