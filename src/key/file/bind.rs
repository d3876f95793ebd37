//! The `key` statement of BIND and ISC DHCP, alone or in a whole `named.conf` or `dhcpd.conf`.

use super::item::{ItemSink, KeyFileItem, LineError, Word};
use crate::named::lexer::{Dialect, Lexer, Token};

const UNKNOWN_FORMAT: &str = "expected a BIND statement ending in \";\", or one of the other formats \
    of key files, such as algorithm:name:secret";

/// Passes each item of `text` to `found`. Parsing stops at the first syntax error.
pub(super) fn parse(text: &str, found: ItemSink<'_>) -> Result<(), LineError> {
    let lexer = Lexer { rest: text, line: 1, dialect: Dialect::KeyFile };
    KeyFileParser { lexer }.statements(found)
}

#[derive(Clone)]
struct KeyFileParser<'a> {
    lexer: Lexer<'a>,
}

impl<'a> KeyFileParser<'a> {
    /// Reads the statements at every depth. In a `dhcpd.conf`, a block needs no semicolon after it.
    fn statements(&mut self, found: ItemSink<'_>) -> Result<(), LineError> {
        // The first word of the current statement, and of the outermost one around it.
        let mut keyword = None::<Word<'a>>;
        let mut outermost = None;
        let mut depth = 0_usize;
        loop {
            let (token, line) = self.next()?;
            let enclosing = if depth > 0 { outermost.or(keyword) } else { keyword };
            let error = |what| enclosing.unwrap_or(Word { text: "", line }).error(what);
            match token {
                Token::Word(text) if keyword.is_none() && self.defines_key(text, depth) => {
                    found(self.key()?)
                }
                Token::Word(text) => {
                    let word = Word { text, line };
                    // This looks like a key with a mistyped keyword, which must not be lost silently.
                    if word.is("secret")
                        && enclosing.is_some()
                        && self.lexer.rest.trim_start().starts_with('"')
                    {
                        return Err(error(
                            "this statement has a secret but does not begin with \"key\"",
                        ));
                    }
                    if enclosing.is_some_and(|first| first.is("controls") || first.is("omapi-key"))
                    {
                        found(KeyFileItem::Control(word));
                    } else if keyword.is_none() && word.is("include") {
                        found(KeyFileItem::include(line));
                    }
                    keyword.get_or_insert(word);
                    continue;
                }
                Token::Open if enclosing.is_some() => {
                    outermost = enclosing;
                    depth += 1;
                }
                Token::Close if depth > 0 => depth -= 1,
                Token::Semicolon | Token::Not => {}
                Token::End if enclosing.is_none() => return Ok(()),
                _ if enclosing.is_none() => {
                    return Err(error("a brace stands where a statement should"));
                }
                _ => return Err(error(UNKNOWN_FORMAT)),
            }
            keyword = None;
        }
    }

    /// Whether a statement that begins with `keyword` defines a key. Within a block, most only refer
    /// to one.
    fn defines_key(&self, keyword: &str, depth: usize) -> bool {
        let has_block = || {
            let mut ahead = self.clone();
            matches!((ahead.next(), ahead.next()), (Ok((Token::Word(_), _)), Ok((Token::Open, _))))
        };
        keyword.eq_ignore_ascii_case("key") && (depth == 0 || has_block())
    }

    fn key(&mut self) -> Result<KeyFileItem<'a>, LineError> {
        let ((Token::Word(text), line), (Token::Open, _)) = (self.next()?, self.next()?) else {
            return Err(self.error("expected a name and \"{\" after \"key\""));
        };
        let name = Word { text, line };
        let mut algorithm = None;
        let mut secret = None;
        loop {
            let slot = match self.next()?.0 {
                Token::Close => return Ok(KeyFileItem::Key { name, algorithm, secret }),
                Token::Word(word) if word.eq_ignore_ascii_case("algorithm") => &mut algorithm,
                Token::Word(word) if word.eq_ignore_ascii_case("secret") => &mut secret,
                Token::End => return Err(name.error("the file ends inside this key")),
                _ => return Err(self.error("expected \"algorithm\", \"secret\" or \"}\"")),
            };
            let value = self.value()?;
            if slot.replace(value).is_some() {
                return Err(value.error("the key has this field twice"));
            }
            if self.next()?.0 != Token::Semicolon {
                return Err(value.error("expected \";\" after the value"));
            }
        }
    }

    fn value(&mut self) -> Result<Word<'a>, LineError> {
        // In a `dhcpd.conf`, a secret without quotes may begin like a comment, or have spaces.
        let rest = self.lexer.rest.trim_start_matches([' ', '\t']);
        let len = rest.find(|c: char| !c.is_ascii_alphanumeric() && !"+/= ".contains(c));
        let (text, after) = rest.split_at(len.unwrap_or_default());
        if !text.is_empty() && !text.starts_with("// ") && after.starts_with(';') {
            self.lexer.rest = after;
            return Ok(Word { text, line: self.lexer.line });
        }
        match self.next()? {
            (Token::Word(text), line) => Ok(Word { text, line }),
            _ => Err(self.error("expected a value")),
        }
    }

    fn next(&mut self) -> Result<(Token<'a>, usize), LineError> {
        self.lexer.next().map_err(|what| self.error(what))
    }

    fn error(&self, what: &str) -> LineError {
        LineError(self.lexer.line, what.into())
    }
}
