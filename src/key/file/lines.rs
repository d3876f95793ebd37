//! `algorithm:name:secret`, one key a line, as `dig -y` and `knsupdate -k` take it.

use super::{KeyFileItem, Word, content_lines, unquote};

/// Whether a file that starts with `first_line` has this format.
pub(super) fn recognizes(first_line: &str) -> bool {
    let first_field = first_line.split_once(':').map(|(field, _)| field.trim());
    first_field.is_some_and(|field| !field.contains([' ', '\t', '{', '*']))
}

/// Passes each item of `text` to `found`.
pub(super) fn parse<'a>(text: &'a str, found: &mut impl FnMut(KeyFileItem<'a>)) {
    for line in content_lines(text) {
        let fields = unquote(line.text).split(':').map(|text| Word { text: text.trim(), ..line });
        found(match fields.collect::<Vec<_>>()[..] {
            [algorithm, name, secret] => {
                KeyFileItem::Key { name, algorithm: Some(algorithm), secret: Some(secret) }
            }
            [field, _] if field.text == "Private-key-format" => {
                let what = "this is a private key from dnssec-keygen, not a TSIG key file";
                return found(KeyFileItem::Error(line.error(what)));
            }
            // Tools disagree on the algorithm of `name:secret`, so the proxy does not guess.
            _ => KeyFileItem::Error(line.error("expected algorithm:name:secret")),
        });
    }
}
