//! Files with one `algorithm:name:secret` on each line, as `dig -y` and `knsupdate -k` take it.

use super::item::{ItemSink, KeyFileItem, Word, content_lines, unquote};

/// Whether a file that starts with `first_line` has this format, and not BIND's with an IPv6 address.
pub(super) fn recognizes(first_line: &str) -> bool {
    first_line
        .split_once(':')
        .is_some_and(|(field, _)| is_algorithm(field) || !field.contains([' ', '\t', '{', '*']))
}

pub(super) fn is_algorithm(field: &str) -> bool {
    unquote(field).to_ascii_lowercase().starts_with("hmac-")
}

/// Passes each item of `text` to `found`.
pub(super) fn parse(text: &str, found: ItemSink<'_>) {
    for line in content_lines(text) {
        let fields = unquote(line.text).split(':').map(|text| Word { text: text.trim(), ..line });
        found(match fields.take(4).collect::<Vec<_>>()[..] {
            [algorithm, name, secret] => {
                KeyFileItem::Key { name, algorithm: Some(algorithm), secret: Some(secret) }
            }
            // Tools disagree on the algorithm of `name:secret`, so the proxy does not guess.
            _ => KeyFileItem::Error(line.error("expected algorithm:name:secret")),
        });
    }
}
