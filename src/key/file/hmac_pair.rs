//! The `.key` and `.private` files that `dnssec-keygen` made for HMAC keys until BIND 9.12.
//!
//! Either half holds the secret. Start at [`parse_public`] and [`parse_private`].

use std::path::Path;

use data_encoding::BASE64;
use zeroize::Zeroizing;

use super::item::{ItemSink, KeyFileItem, LineError, Word, content_lines};
use super::pair::records;
use crate::util::text;

const NOT_HMAC: &str = "this key from dnssec-keygen is no TSIG key; for SIG(0), list its .key file in keys.public_files";
const NO_NAME: &str = "the key has no name; keep its .key file beside it, or its file name of Kname.+number+number.private";

pub(super) fn is_private_half(first_line: &str) -> bool {
    first_line.to_ascii_lowercase().starts_with("private-key-format")
}

/// Whether `first_line` begins a KEY record.
pub(super) fn is_public_half(first_line: &str) -> bool {
    let is_flags = |word: &Word<'_>| word.text.parse::<u16>().is_ok();
    !first_line.contains(['{', '*'])
        && records(first_line).any(|words| {
            rdata(&words).is_some_and(|rdata| {
                rdata.iter().take(3).all(is_flags) && (rdata.len() > 2 || first_line.contains('('))
            })
        })
}

/// Whether the pair that `path` is a half of has an HMAC key.
pub fn is_hmac_pair(path: &Path) -> bool {
    let private = text::read(&path.with_extension("private"), text::SMALL_FILE);
    private.is_ok_and(|text| field(&text, "Algorithm").and_then(algorithm_of).is_some())
}

/// Passes the key of each KEY record in `text` to `found`.
pub(super) fn parse_public(text: &str, found: ItemSink<'_>) -> Result<(), LineError> {
    for words in records(text) {
        let Some([_flags, _protocol, number, parts @ ..]) = rdata(&words) else {
            return Err(words[0].error("expected a whole KEY record"));
        };
        let secret = Zeroizing::new(parts.iter().map(|part| part.text).collect::<String>());
        found(match algorithm_of(*number) {
            Some(algorithm) => KeyFileItem::Key {
                name: words[0],
                algorithm: Some(algorithm),
                secret: Some(Word { text: &secret, ..*number }),
            },
            None => KeyFileItem::Error(number.error(NOT_HMAC)),
        });
    }
    Ok(())
}

/// Passes the key in `text` to `found`. Its name is only in the other half, and in the file's name.
pub(super) fn parse_private(path: &Path, text: &str, found: ItemSink<'_>) -> Result<(), LineError> {
    let algorithm = field(text, "Algorithm").and_then(algorithm_of);
    let algorithm = algorithm.ok_or_else(|| LineError(1, NOT_HMAC.into()))?;
    let name = name_in_public_half(path).or_else(|| name_in_file_name(path));
    let name = name.ok_or_else(|| LineError(1, NO_NAME.into()))?;
    let bits = field(text, "Bits").and_then(|bits| BASE64.decode(bits.text.as_bytes()).ok());
    let cut = match bits.and_then(|bits| bits.try_into().ok()).map(u16::from_be_bytes) {
        None | Some(0) => algorithm.text.into(),
        Some(bits) => format!("{}-{bits}", algorithm.text),
    };
    found(KeyFileItem::Key {
        name: Word { text: &name, line: 1 },
        algorithm: Some(Word { text: &cut, ..algorithm }),
        secret: field(text, "Key"),
    });
    Ok(())
}

fn name_in_public_half(path: &Path) -> Option<String> {
    let text = text::read(&path.with_extension("key"), text::SMALL_FILE).ok()?;
    records(&text).next().filter(|words| rdata(words).is_some()).map(|words| words[0].text.into())
}

fn name_in_file_name(path: &Path) -> Option<String> {
    let (name, _) = path.file_name()?.to_str()?.strip_prefix('K')?.split_once(".+")?;
    // A name with other characters is escaped in the file's name.
    (!name.contains('%')).then(|| name.into())
}

/// The words after the type of a KEY record. A TTL and a class may come before that.
fn rdata<'a>(words: &'a [Word<'a>]) -> Option<&'a [Word<'a>]> {
    let is_type = |word: &Word<'_>| word.is("KEY") || word.is("DNSKEY");
    Some(&words[words.iter().skip(1).take(3).position(is_type)? + 2..])
}

fn field<'a>(text: &'a str, name: &str) -> Option<Word<'a>> {
    content_lines(text).find_map(|line| {
        let (field, value) = line.text.split_once(':')?;
        field.trim().eq_ignore_ascii_case(name).then_some(Word { text: value.trim(), ..line })
    })
}

/// The HMAC algorithm that BIND's private number at the start of `word` stands for.
fn algorithm_of(word: Word<'_>) -> Option<Word<'static>> {
    let text = match word.text.split([' ', '\t', '(']).next()? {
        "157" => "hmac-md5",
        "161" => "hmac-sha1",
        "162" => "hmac-sha224",
        "163" => "hmac-sha256",
        "164" => "hmac-sha384",
        "165" => "hmac-sha512",
        _ => return None,
    };
    Some(Word { text, line: word.line })
}
