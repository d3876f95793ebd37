//! Puts a key into Knot's configuration.

use super::edit::{Edit, FoundKeys, KeyMentions, KeyText, MergeError};
use crate::key::file::item::{content_lines, unquote};
use crate::key::file::knot;

/// What can begin a line that is not indented, apart from the sections of modules.
const SECTIONS: &str = "acl clear control database dnskey-sync external include key keystore log \
    module policy remote remotes server statistics submission template xdp zone";

/// Whether `text` is Knot's, and not the YAML of some other program.
pub(super) fn has_only_known_sections(text: &str) -> bool {
    let lines = content_lines(text).filter(|line| !line.text.starts_with([' ', '\t', '-']));
    let mut sections = lines.filter_map(|line| line.text.split(':').next());
    sections.all(|it| it.starts_with("mod-") || SECTIONS.split(' ').any(|known| known == it))
}

/// Replaces the key of the same name, or else adds one.
pub(super) fn merge<'a>(text: &'a str, key: &KeyText) -> Result<Edit<'a>, MergeError> {
    let found = find_keys(text)?;
    let mut edit = Edit::new(text);
    if let Some(old) = found.find(text, key)? {
        edit.set_key(old, key);
        return Ok(edit);
    }
    let KeyText { name, algorithm, secret, .. } = key;
    let section =
        format!("key:\n  - id: {name}\n    algorithm: {algorithm}\n    secret: {}\n", **secret);
    // Knot must have read a key before anything refers to it, and lets a section repeat.
    match content_lines(text).find(|line| line.text != "---") {
        Some(first) => edit.insert_before(first.text, section + "\n"),
        None => edit.append(section),
    }
    if !found.keys.is_empty() {
        edit.warn_of_others(key);
    }
    Ok(edit)
}

/// Finds the keys' definitions, and the `key` of each remote and ACL, which may be a list.
pub(super) fn mentions(text: &str) -> Result<KeyMentions<'_>, MergeError> {
    let values = content_lines(text)
        .filter_map(|line| line.text.trim_start_matches([' ', '\t', '-']).strip_prefix("key:"));
    let used = values.flat_map(|value| value.split(['[', ',', ']'])).map(unquote);
    let used = used.filter(|name| !name.is_empty()).collect();
    Ok(KeyMentions { defined: find_keys(text)?.names(), used })
}

fn find_keys(text: &str) -> Result<FoundKeys<'_>, MergeError> {
    Ok(FoundKeys::parse(text, |sink| {
        knot::parse(text, sink);
        Ok(())
    })?)
}
