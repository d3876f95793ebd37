//! Files of `name = value` lines: certbot's credentials, and the `.env` of lego or external-dns.

use std::iter;
use std::path::Path;

use zeroize::Zeroizing;

use super::item::{ItemSink, KeyFileItem, LineError, Word, read_part, use_default};

/// How far the end of a variable's name is looked for, so that a long line is not searched again at
/// each of its words.
const MAX_NAME_LEN: usize = 256;

/// The variables in which one program takes its key. Letter case does not count.
pub(super) struct ClientVariables {
    pub(super) prefix: &'static str,
    pub(super) name: &'static str,
    pub(super) secret: &'static str,
    pub(super) algorithm: &'static str,
    default_algorithm: Option<&'static str>,
}

pub(super) const LEGO: ClientVariables = ClientVariables {
    prefix: "RFC2136_TSIG_",
    name: "KEY",
    secret: "SECRET",
    algorithm: "ALGORITHM",
    default_algorithm: Some("hmac-sha1"),
};

/// Newer versions of lego have another prefix for the same variables.
pub(super) const NEWER_LEGO: ClientVariables =
    ClientVariables { prefix: "DNSUPDATE_TSIG_", ..LEGO };

pub(super) const CERTBOT: ClientVariables = ClientVariables {
    prefix: "DNS_RFC2136_",
    name: "NAME",
    default_algorithm: Some("hmac-md5"),
    ..LEGO
};

pub(super) const EXTERNAL_DNS: ClientVariables = ClientVariables {
    prefix: "EXTERNAL_DNS_RFC2136_TSIG_",
    name: "KEYNAME",
    secret: "SECRET",
    algorithm: "SECRET_ALG",
    default_algorithm: None,
};

const CLIENTS: [ClientVariables; 4] = [CERTBOT, LEGO, NEWER_LEGO, EXTERNAL_DNS];

/// Whether `text` has this format. A BIND file can quote a client's variables in a block comment,
/// so a text that has such a comment counts only if its first line sets a variable.
pub(super) fn recognizes(first_line: &str, text: &str) -> bool {
    assignments(first_line).next().is_some() && !first_line.ends_with(';')
        || assignments(text).any(|(name, _)| is_known(&name))
            && (!text.contains("/*") || !text.contains("*/"))
}

fn is_known(variable: &str) -> bool {
    CLIENTS.iter().any(|client| variable.starts_with(client.prefix))
}

/// Passes on the key of each program that `text`, which is the file at `path`, has variables for.
pub(super) fn parse(path: &Path, text: &str, found: ItemSink<'_>) {
    let assignments = assignments(text).filter(|(name, _)| is_known(name)).collect();
    let file = VariableFile { path, assignments };
    let mut is_any_set = false;
    for client in &CLIENTS {
        is_any_set |= file.key_of(client, found).unwrap_or_else(|error| {
            found(KeyFileItem::Error(error));
            true
        });
    }
    if !is_any_set {
        let what = "no variable here gives the key of certbot, lego or external-dns";
        found(KeyFileItem::Error(LineError(1, what.into())));
    }
}

struct VariableFile<'a> {
    path: &'a Path,
    assignments: Vec<(String, Word<'a>)>,
}

impl<'a> VariableFile<'a> {
    /// Passes on the key of `client`, and returns whether any of its variables is set.
    fn key_of(&self, client: &ClientVariables, found: ItemSink<'_>) -> Result<bool, LineError> {
        if let Some(key_file) = self.value_of(&format!("{}FILE", client.prefix), found)? {
            found(KeyFileItem::include(key_file.line));
            return Ok(true);
        }
        let mut read = |suffix| self.value_or_file(&format!("{}{suffix}", client.prefix), found);
        let values = [read(client.name)?, read(client.algorithm)?, read(client.secret)?];
        let [name, algorithm, secret] = values.each_ref().map(|value| {
            value.as_ref().map(|(text, line)| Word { text: text.trim(), line: *line })
        });
        let Some(any) = name.or(algorithm).or(secret) else { return Ok(false) };
        let unnamed =
            || any.error(format!("the key has no name; set {}{}", client.prefix, client.name));
        let name = name.ok_or_else(unnamed)?;
        let algorithm =
            algorithm.or_else(|| Some(use_default(client.default_algorithm?, name, found)));
        found(KeyFileItem::Key { name, algorithm, secret });
        Ok(true)
    }

    /// The value of `variable` with its line, or else what the file in `variable_FILE` holds.
    fn value_or_file(
        &self,
        variable: &str,
        found: ItemSink<'_>,
    ) -> Result<Option<(Zeroizing<String>, usize)>, LineError> {
        if let Some(value) = self.value_of(variable, found)? {
            return Ok(Some((String::from(value.text).into(), value.line)));
        }
        let file = self.value_of(&format!("{variable}_FILE"), found)?;
        file.map(|file| Ok((read_part(self.path, file, found)?, file.line))).transpose()
    }

    /// The last value of `variable`, unless that is empty.
    fn value_of(&self, variable: &str, found: ItemSink<'_>) -> Result<Option<Word<'a>>, LineError> {
        let mut values =
            self.assignments.iter().filter(|(name, _)| name == variable).map(|(_, value)| *value);
        let Some(last) = values.next_back() else { return Ok(None) };
        if let Some(unused) = values.find(|it| !it.text.is_empty() && it.text != last.text) {
            let line = last.line;
            let what = format!("line {line} sets {variable} again, so this value is not used");
            found(KeyFileItem::Warning(unused.error(what)));
        }
        if last.text.contains(['$', '`']) {
            let what = "the proxy expands no variable or command; write the value itself";
            return Err(last.error(what));
        }
        Ok((!last.text.is_empty()).then_some(last))
    }
}

/// Each variable that `text` sets, in upper case, with its value. A line may set several.
pub(super) fn assignments(text: &str) -> impl Iterator<Item = (String, Word<'_>)> {
    (1..).zip(text.lines()).flat_map(|(line, mut rest)| {
        iter::from_fn(move || {
            let (name, value) = split_name(rest)?;
            let text;
            (text, rest) = split_value(value.trim_start())?;
            Some((name.to_ascii_uppercase(), Word { text, line }))
        })
    })
}

/// Splits off the name of the variable that `text` begins to set. Such a name has an underscore,
/// which base64 has not.
fn split_name(text: &str) -> Option<(&str, &str)> {
    let text = text.trim_start();
    let end = text.bytes().take(MAX_NAME_LEN).position(|octet| matches!(octet, b'=' | b':'))?;
    let left = text[..end].trim_end();
    let value = &text[end + 1..];
    let name = left
        .split_once([' ', '\t'])
        .map_or(left, |(first, name)| if first == "export" { name.trim() } else { "" });
    let is_name = name.bytes().all(|octet| octet.is_ascii_alphanumeric() || octet == b'_');
    (is_name && name.contains('_')).then_some((name, value))
}

/// Splits off the value that `text` begins with. One without quotes may have spaces.
fn split_value(text: &str) -> Option<(&str, &str)> {
    if let Some(quote) = text.chars().next().filter(|first| matches!(first, '"' | '\'')) {
        return text[1..].split_once(quote).or(Some((&text[1..], "")));
    }
    let starts_next = |at: usize| {
        let rest = &text[at + 1..];
        !rest.starts_with([' ', '\t']) && split_name(rest).is_some()
    };
    let mut ends = text.match_indices(['#', ';', ' ', '\t']);
    let end = ends.find(|&(at, mark)| matches!(mark, "#" | ";") || starts_next(at));
    let (value, rest) = text.split_at(end.map_or(text.len(), |(at, _)| at));
    Some((value.trim_end().trim_end_matches('\\').trim_end(), rest))
}
