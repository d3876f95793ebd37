//! Tells the formats of key files apart by their content. Start at [`parse`].

use std::path::Path;

use super::item::{ItemSink, LineError, content_lines, unquote};
use super::{bind, hmac_pair, kea, knot, lines, nsd, variables};
use crate::key::Secret;

const BARE_SECRET: &str = "this is a secret alone, without its key's name and algorithm; write the \
    line as ALGORITHM:NAME:SECRET, such as hmac-sha256:external-dns:SECRET, with the name and \
    algorithm that the client uses";

/// The syntax of a key file.
pub(super) enum Syntax {
    /// The file is a secret alone, which begins on this line.
    BareSecret(usize),
    Kea,
    PrivateHalf,
    PublicHalf,
    Nsd,
    Knot,
    Variables,
    Lines,
    /// The file is BIND's, or like no other.
    Bind,
}

impl Syntax {
    pub(super) fn of(text: &str) -> Self {
        let mut lines = content_lines(text).map(|line| line.text.trim_start());
        let first = lines.find(|line| !line.starts_with(';')).unwrap_or_default();
        if let Some(line) = bare_secret_line(text) {
            Self::BareSecret(line)
        } else if kea::recognizes(text) {
            Self::Kea
        } else if hmac_pair::is_private_half(first) {
            Self::PrivateHalf
        } else if hmac_pair::is_public_half(first) {
            Self::PublicHalf
        } else if first == "---" || starts_with_attribute(first) {
            if nsd::recognizes(text) { Self::Nsd } else { Self::Knot }
        } else if variables::recognizes(first, text) {
            Self::Variables
        } else if lines::recognizes(first) {
            Self::Lines
        } else {
            Self::Bind
        }
    }
}

/// Passes each item of the file at `path`, which holds `text`, to `found`. An error that stops the
/// parser is returned, and one that it can read past is an item.
pub(super) fn parse(path: &Path, text: &str, found: ItemSink<'_>) -> Result<(), LineError> {
    match Syntax::of(text) {
        Syntax::BareSecret(line) => return Err(LineError(line, BARE_SECRET.into())),
        Syntax::Kea => kea::parse(path, text, found)?,
        Syntax::PrivateHalf => hmac_pair::parse_private(path, text, found)?,
        Syntax::PublicHalf => hmac_pair::parse_public(text, found)?,
        Syntax::Nsd => nsd::parse(path, text, found),
        Syntax::Knot => knot::parse(text, found),
        Syntax::Variables => variables::parse(path, text, found),
        Syntax::Lines => lines::parse(text, found),
        Syntax::Bind => bind::parse(text, found)?,
    }
    Ok(())
}

/// Whether `line` begins as the lines of Knot's and NSD's configurations do.
fn starts_with_attribute(line: &str) -> bool {
    line.split_once(':').is_some_and(|(name, rest)| {
        let is_word = name.bytes().all(|octet| octet.is_ascii_alphabetic() || octet == b'-');
        let has_value = rest.starts_with([' ', '\t', '"']) && !lines::is_algorithm(name);
        is_word && (rest.is_empty() || has_value)
    })
}

/// The line on which `text` begins, if it is nothing but base64. That may begin with two slashes,
/// like a comment.
fn bare_secret_line(text: &str) -> Option<usize> {
    let is_content = |(_, line): &(_, &str)| !line.is_empty() && !line.starts_with('#');
    let content = || (1..).zip(text.lines().map(unquote)).filter(is_content);
    let is_base64 = |octet: u8| octet.is_ascii_alphanumeric() || b"+/=".contains(&octet);
    let is_one_word = content().all(|(_, line)| line.bytes().all(is_base64));
    let is_comment = content().all(|(_, line)| line.starts_with("//")) && !text.contains('=');
    let is_assignment = || content().any(|(_, line)| line.trim_end_matches('=').contains('='));
    let (line, first) = content().next()?;
    (is_one_word && !is_comment && !is_assignment() && first.len() >= Secret::MIN_LEN)
        .then_some(line)
}
