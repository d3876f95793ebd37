//! Puts a key into the `tsig-keys` of Kea's DDNS configuration, or of a part of it that Kea includes.

use super::edit::{Edit, KeyMentions, KeyText, MergeError, check_not_included};
use crate::key::file::item::{KeyFileItem, Word, content_lines};
use crate::key::file::kea::{self, JsonTokens, OpenValue};

/// Replaces the key of the same name, or else adds one. A new file is the `tsig-keys` member alone.
pub(super) fn merge<'a>(text: &'a str, key: &KeyText) -> Result<Edit<'a>, MergeError> {
    let mut edit = Edit::new(text);
    if content_lines(text).next().is_none() {
        edit.append(format!("\"tsig-keys\": [\n  {}\n]\n", object(key)));
        return Ok(edit);
    }
    let places = Places::find(text)?;
    if let Some((_, old)) = key.find_among(&places.keys, |(name, _)| *name)? {
        set_key(&mut edit, old, key)?;
        return Ok(edit);
    }
    if places.has_include {
        check_not_included(text, key)?;
    }
    match (places.list, places.server) {
        (Some(list), _) => insert_first(&mut edit, list, &object(key)),
        (None, Some(_)) if places.has_include => {
            return Err("an included file may have its tsig-keys; name that file instead".into());
        }
        (None, Some(server)) => {
            insert_first(&mut edit, server, &format!("\"tsig-keys\": [{}]", object(key)))
        }
        (None, None) => return Err("it has neither tsig-keys nor DhcpDdns".into()),
    }
    if !places.keys.is_empty() {
        edit.warn_of_others(key);
    }
    Ok(edit)
}

/// Finds the keys' definitions, and the `key-name` of each domain and server.
pub(super) fn mentions(text: &str) -> Result<KeyMentions<'_>, MergeError> {
    let defined = Places::find(text)?.keys.iter().map(|(name, _)| name.text).collect();
    let mut used = Vec::new();
    let mut tokens = JsonTokens { rest: text, line: 1 };
    let mut before = ["", ""];
    while let Some(token) = tokens.next()? {
        if before == ["\"key-name\"", ":"] {
            used.push(token.text.trim_matches('"'));
        }
        before = [before[1], token.text];
    }
    Ok(KeyMentions { defined, used })
}

/// Where a file has its keys, and where it could take another.
#[derive(Default)]
struct Places<'a> {
    /// Each key's name without its quotes, and its object.
    keys: Vec<(Word<'a>, OpenValue<'a>)>,
    /// The bracket that opens the list of keys.
    list: Option<Word<'a>>,
    /// The brace that opens `DhcpDdns`.
    server: Option<Word<'a>>,
    has_include: bool,
}

impl<'a> Places<'a> {
    fn find(text: &'a str) -> Result<Self, MergeError> {
        let mut places = Self::default();
        let mut has_include = false;
        let found = &mut |_: KeyFileItem<'_>| has_include = true;
        kea::walk(text, found, |outer, value, _| {
            let is_named = |name| value.name.is_some_and(|own| own.is(name));
            let is_top = outer.is_empty() && value.name.is_none();
            if value.bracket.text == "[" {
                if is_named("tsig-keys") || is_top && !places.keys.is_empty() {
                    places.list.get_or_insert(value.bracket);
                }
            } else if is_named("DhcpDdns") {
                places.server = Some(value.bracket);
            } else if kea::holds_keys(outer, &value)
                && let Some(name) = value.member("name")
            {
                places.keys.push((Word { text: name.text.trim_matches('"'), ..name }, value));
            }
            Ok(())
        })?;
        Ok(Self { has_include, ..places })
    }
}

fn set_key<'a>(edit: &mut Edit<'a>, old: &OpenValue<'a>, key: &KeyText) -> Result<(), MergeError> {
    if let Some(file) = old.member("secret-file") {
        return Err(file.error("the key's secret is kept in another file").into());
    }
    let Some((algorithm, secret)) = old.member("algorithm").zip(old.member("secret")) else {
        return Err(old.bracket.error("the key lacks an algorithm or a secret").into());
    };
    edit.replace(algorithm.text, format!("\"{}\"", algorithm_name(key)));
    edit.replace(secret.text, format!("\"{}\"", *key.secret));
    match old.member("digest-bits") {
        Some(bits) => edit.replace(bits.text, digest_bits(key).unwrap_or(0).to_string()),
        None => edit.insert_after(secret.text, digest_bits_member(key)),
    }
    Ok(())
}

/// Adds `item` on a line of its own, as the first in the list or object that `bracket` opens.
fn insert_first<'a>(edit: &mut Edit<'a>, bracket: Word<'a>, item: &str) {
    let (before, after) = edit.around(bracket.text);
    let line = before.rsplit('\n').next().unwrap_or_default();
    let indent = &line[..line.len() - line.trim_start().len()];
    let next = JsonTokens { rest: after, line: bracket.line }.next();
    let is_only = matches!(next, Ok(Some(Word { text: "]" | "}", .. })));
    let comma = if is_only { "" } else { "," };
    edit.insert_after(bracket.text, format!("\n{indent}  {item}{comma}"));
}

fn object(key: &KeyText) -> String {
    format!(
        r#"{{"name": "{}", "algorithm": "{}", "secret": "{}"{}}}"#,
        key.name,
        algorithm_name(key),
        *key.secret,
        digest_bits_member(key)
    )
}

fn algorithm_name(key: &KeyText) -> String {
    format!("hmac-{}", key.algorithm.hash).to_ascii_uppercase()
}

fn digest_bits(key: &KeyText) -> Option<usize> {
    key.is_truncated().then(|| key.algorithm.min_mac() * 8)
}

fn digest_bits_member(key: &KeyText) -> String {
    digest_bits(key).map(|bits| format!(", \"digest-bits\": {bits}")).unwrap_or_default()
}
