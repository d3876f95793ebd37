//! Puts a key into a file of BIND's or of ISC DHCP's.

use std::iter;

use super::edit::{Edit, FoundKeys, KeyMentions, KeyText, MergeError};
use crate::key::file::bind;
use crate::named::lexer::{Dialect, Lexer, Token};

/// How the comment above a negotiated key begins.
const VALIDITY: &str = "# Valid ";

/// Replaces the key of the same name, or else adds one. A file that is just one key, as `nsupdate -k`
/// needs it, stays so: that key is replaced whatever its name.
pub(super) fn merge<'a>(text: &'a str, key: &KeyText) -> Result<Edit<'a>, MergeError> {
    let found = FoundKeys::parse(text, |sink| bind::parse(text, sink))?;
    let mut edit = Edit::new(text);
    let is_alone = has_only_keys(text, found.keys.len()) && found.keys.len() <= 1;
    if is_alone {
        let is_stale = |line: &&str| line.starts_with(VALIDITY) && line.contains(" until ");
        let stale = text.split_inclusive('\n').next().filter(is_stale).unwrap_or(&text[..0]);
        let comment = key.validity.as_ref().map(|validity| format!("{VALIDITY}{validity}\n"));
        edit.replace(stale, comment.unwrap_or_default());
    }
    match (found.find(text, key)?, &found.keys[..]) {
        (Some(old), _) => edit.set_key(old, key),
        (None, [old]) if is_alone => {
            edit.replace(old.name.text, &key.name);
            edit.set_key(old, key);
            edit.warn_of_replacement(key);
        }
        (None, others) => {
            let KeyText { name, algorithm, secret, .. } = key;
            edit.append(format!(
                "key \"{name}\" {{\n\talgorithm {algorithm};\n\tsecret \"{}\";\n}};\n",
                **secret
            ));
            if !others.is_empty() {
                edit.warn_of_others(key);
            }
        }
    }
    Ok(edit)
}

/// Finds the keys' definitions, and their uses: `key NAME`, `keys { NAME; }`, and the identity in a rule of an
/// `update-policy`.
pub(super) fn mentions(text: &str) -> Result<KeyMentions<'_>, MergeError> {
    let defined = FoundKeys::parse(text, |sink| bind::parse(text, sink))?.names();
    let tokens: Vec<_> = tokens(text).collect();
    let mut used = Vec::new();
    for (index, token) in tokens.iter().enumerate() {
        let Token::Word(keyword) = token else { continue };
        match (&*keyword.trim_start_matches('!').to_ascii_lowercase(), &tokens[index + 1..]) {
            ("key", [Token::Word(_), Token::Open, ..]) => {}
            ("key" | "keys" | "grant" | "deny", [Token::Word(name), ..]) => used.push(*name),
            ("keys", [Token::Open, list @ ..]) => {
                let list = list.iter().take_while(|it| !matches!(it, Token::Open | Token::Close));
                used.extend(list.filter_map(word));
            }
            _ => {}
        }
    }
    Ok(KeyMentions { defined, used })
}

/// Whether `text` is one key or none, and nothing else.
pub(super) fn is_key_alone(text: &str) -> bool {
    has_only_keys(text, 1)
}

/// Whether `text` has no more words than its `keys` account for, at six each.
fn has_only_keys(text: &str, keys: usize) -> bool {
    tokens(text).filter(|token| word(token).is_some()).count() <= 6 * keys
}

fn tokens(text: &str) -> impl Iterator<Item = Token<'_>> {
    let mut lexer = Lexer { rest: text, line: 1, dialect: Dialect::KeyFile };
    let tokens = iter::from_fn(move || lexer.next().ok()).map(|(token, _)| token);
    tokens.take_while(|token| *token != Token::End)
}

fn word<'a>(token: &Token<'a>) -> Option<&'a str> {
    match token {
        Token::Word(word) => Some(word),
        _ => None,
    }
}
