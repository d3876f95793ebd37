//! Puts a key into a file of `algorithm:name:secret` lines.

use super::edit::{Edit, FoundKeys, KeyMentions, KeyText, MergeError};
use crate::key::file::lines;

/// Replaces the key of the same name, or else adds one. `knsupdate -k` reads just one line, so a file's
/// only key is replaced whatever its name.
pub(super) fn merge<'a>(text: &'a str, key: &KeyText) -> Result<Edit<'a>, MergeError> {
    let found = find_keys(text)?;
    if let Some(other) = found.keys.iter().find(|it| !lines::is_algorithm(it.algorithm.text)) {
        return Err(other.algorithm.error("expected algorithm:name:secret").into());
    }
    let mut edit = Edit::new(text);
    match (found.find(text, key)?, &found.keys[..]) {
        (Some(old), _) => edit.set_key(old, key),
        (None, [old]) => {
            edit.replace(old.name.text, &key.name);
            edit.set_key(old, key);
            edit.warn_of_replacement(key);
        }
        (None, _) => {
            edit.append(format!("{}:{}:{}\n", key.algorithm, key.name, *key.secret));
            edit.warn_of_others(key);
        }
    }
    Ok(edit)
}

pub(super) fn mentions(text: &str) -> Result<KeyMentions<'_>, MergeError> {
    Ok(KeyMentions { defined: find_keys(text)?.names(), used: Vec::new() })
}

fn find_keys(text: &str) -> Result<FoundKeys<'_>, MergeError> {
    Ok(FoundKeys::parse(text, |sink| {
        lines::parse(text, sink);
        Ok(())
    })?)
}
