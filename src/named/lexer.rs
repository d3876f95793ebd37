//! The tokens of BIND's configuration language.

/// The rules that say where an unquoted word ends.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    /// The rules of `named`: `!` is a token, and `//` ends a word.
    Server,
    /// The rules for key files: `!` and `//` are part of a word, so that a secret needs no quotes.
    KeyFile,
}

/// A word or a punctuation mark of the configuration language.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Token<'a> {
    /// A word or a quoted string. The quotes are removed, and backslashes are kept.
    Word(&'a str),
    Not,
    Open,
    Close,
    Semicolon,
    End,
}

/// Splits text into tokens, and skips white space and comments.
#[derive(Clone)]
pub struct Lexer<'a> {
    /// The text that has not been read.
    pub rest: &'a str,
    /// The line on which `rest` begins.
    pub line: usize,
    pub dialect: Dialect,
}

impl<'a> Lexer<'a> {
    /// Returns a token and its line. After an error, [`Self::line`] is where the bad text begins.
    pub fn next(&mut self) -> Result<(Token<'a>, usize), &'static str> {
        self.skip_blanks()?;
        let line = self.line;
        let server = self.dialect == Dialect::Server;
        let (token, len) = match self.rest.as_bytes() {
            [] => (Token::End, 0),
            [b'{', ..] => (Token::Open, 1),
            [b'}', ..] => (Token::Close, 1),
            [b';', ..] => (Token::Semicolon, 1),
            [b'!', ..] if server => (Token::Not, 1),
            [b'"', quoted @ ..] => {
                let len = closing_quote(quoted).ok_or("a quote is never closed")?;
                (Token::Word(&self.rest[1..=len]), len + 2)
            }
            _ => {
                let ends = |&(at, c): &(usize, char)| match c {
                    '{' | '}' | ';' | '"' | '#' => true,
                    '!' => server,
                    '/' => {
                        let rest = &self.rest[at..];
                        rest.starts_with("/*") || server && rest.starts_with("//")
                    }
                    _ => c.is_whitespace(),
                };
                let len = self.rest.char_indices().find(ends).map_or(self.rest.len(), |(at, _)| at);
                (Token::Word(&self.rest[..len]), len)
            }
        };
        self.advance(len);
        Ok((token, line))
    }

    fn skip_blanks(&mut self) -> Result<(), &'static str> {
        loop {
            self.advance(self.rest.len() - self.rest.trim_start().len());
            if self.rest.starts_with('#') || self.rest.starts_with("//") {
                self.advance(self.rest.find('\n').unwrap_or(self.rest.len()));
            } else if let Some(comment) = self.rest.strip_prefix("/*") {
                self.advance(comment.find("*/").ok_or("a comment is never closed")? + 4);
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
}

/// The position of the first quote in `text` that no backslash escapes.
pub fn closing_quote(text: &[u8]) -> Option<usize> {
    let mut escaped = false;
    text.iter().position(|&octet| {
        let closes = octet == b'"' && !escaped;
        escaped = octet == b'\\' && !escaped;
        closes
    })
}

/// The position in `text` of the brace that closes one before it. As in `named`, a backslash escapes a
/// brace, and quotes and comments mean nothing.
pub fn closing_brace(text: &[u8]) -> Option<usize> {
    let mut depth = 1_usize;
    let mut escaped = false;
    text.iter().position(|&octet| {
        match octet {
            b'{' if !escaped => depth += 1,
            b'}' if !escaped => depth -= 1,
            _ => {}
        }
        escaped = octet == b'\\' && !escaped;
        depth == 0
    })
}
