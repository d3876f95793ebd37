//! The `key:` section of Knot's configuration, as `keymgr -t` prints it.
//!
//! Knot reads its own subset of YAML, in which a section may repeat, so a YAML parser would
//! refuse two keys appended to one file.

use super::item::{ItemSink, KeyFileItem, Word, content_lines, unquote};

/// Whether `line` opens a YAML document or a section.
fn opens_section(line: &str) -> bool {
    let section = line.trim().strip_suffix(':');
    line == "---"
        || section.is_some_and(|name| name.bytes().all(|c| c.is_ascii_alphabetic() || c == b'-'))
}

/// Passes each item of `text` to `found`.
pub(super) fn parse(text: &str, found: ItemSink<'_>) {
    let mut in_keys = false;
    let mut current_key = None;
    for line in content_lines(text) {
        let entry = line.text.trim_start();
        let (field, value) = entry.split_once(':').unwrap_or((entry, ""));
        let field = field.trim_start_matches('-').trim().to_ascii_lowercase();
        let value = Word { text: unquote(value), ..line };
        let starts_section = opens_section(line.text)
            && !matches!(&*field, "id" | "algorithm" | "secret" | "comment");
        let ends_key = starts_section || field == "include" || entry.starts_with('-');
        if ends_key && let Some(key) = current_key.take() {
            found(key);
        }
        match (&*field, &mut current_key) {
            ("include", _) => found(KeyFileItem::include(line.line)),
            _ if starts_section => in_keys = field == "key",
            _ if !in_keys => {}
            ("id", None) => {
                current_key = Some(KeyFileItem::Key { name: value, algorithm: None, secret: None })
            }
            ("algorithm", Some(KeyFileItem::Key { algorithm: slot @ None, .. }))
            | ("secret", Some(KeyFileItem::Key { secret: slot @ None, .. })) => *slot = Some(value),
            ("comment", Some(_)) => {}
            _ => found(KeyFileItem::Error(line.error(
                "expected \"- id:\" or \"name:\", then one \"algorithm:\" and one \"secret:\"",
            ))),
        }
    }
    if let Some(key) = current_key {
        found(key);
    }
}
