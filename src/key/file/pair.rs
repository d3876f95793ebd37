//! The `.key` and `.private` files of `dnssec-keygen -T KEY`.
//!
//! Start at [`signers`] for public keys, and at [`private_key`] for a pair.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use data_encoding::BASE64;

use super::item::Word;
use super::{is_deleted, list, read};
use crate::key::{DnssecAlgorithm, PrivateKey, PublicKey, Secret, Sig0Signer};
use crate::util::text::{self, Diagnostics, Place};
use crate::wire::Type;

/// How many words of one record are read. The largest record has fewer characters of base64.
const MAX_WORDS: usize = 100_000;

/// Loads the SIG(0) signers in `paths`, each a file or a folder of them.
pub fn signers(paths: &[PathBuf], diagnostics: &mut Diagnostics) -> Vec<Arc<Sig0Signer>> {
    let mut signers = Vec::new();
    let mut seen = foldhash::HashMap::default();
    for path in list(paths, diagnostics) {
        // dnssec-keygen leaves both halves in one folder.
        if is_deleted(&path, paths, diagnostics) || is_private(&path) && !paths.contains(&path) {
            continue;
        }
        for (place, public) in public_keys(&path, Type::KEY, diagnostics) {
            let signer = match Sig0Signer::new(&public) {
                Ok(signer) => signer,
                Err(what) => {
                    diagnostics.error(&place, what);
                    continue;
                }
            };
            let id = (signer.name.clone(), signer.algorithm.0, signer.tag);
            match seen.insert(id, signer.owner.root) {
                None => signers.push(Arc::new(signer)),
                Some(root) if root == signer.owner.root => {}
                Some(_) => diagnostics
                    .error(&place, "another key has this name, algorithm and tag; make a new one"),
            }
        }
    }
    signers
}

/// Reads KEY or DNSKEY records in zone-file syntax.
pub fn public_keys(
    path: &Path,
    rtype: Type,
    diagnostics: &mut Diagnostics,
) -> Vec<(Place, PublicKey)> {
    let mut text = read(path);
    if text.as_ref().is_ok_and(|text| text.contains("Private-key-format")) {
        text = Err("this is the private half; name the .key file".into());
    }
    let Ok(text) = text.map_err(|what| diagnostics.error(&Place::File(path.into()), what)) else {
        return Vec::new();
    };
    let mut keys = Vec::new();
    for words in records(&text) {
        let place = Place::Line(path.into(), words[0].line);
        match record(words[0], &words[1..], rtype) {
            Ok(key) => keys.push((place, key)),
            Err(what) => diagnostics.error(&place, what),
        }
    }
    keys
}

/// Loads a key pair, given either of its files.
pub fn private_key(path: &Path, diagnostics: &mut Diagnostics) -> Option<PrivateKey> {
    let private = path.with_extension("private");
    let whole = Place::File(private.clone());
    diagnostics.files.add(&private);
    diagnostics.files.add(&path.with_extension("key"));
    let text = text::read(&private, text::SMALL_FILE)
        .map_err(|error| diagnostics.error(&whole, error))
        .ok()?;
    let errors = diagnostics.errors.len();
    let Some((_, public)) = public_keys(&path.with_extension("key"), Type::KEY, diagnostics).pop()
    else {
        if diagnostics.errors.len() == errors {
            diagnostics.error(&whole, "its .key file has no KEY record");
        }
        return None;
    };
    let field = |name: &str| {
        let mut fields = text.lines().filter_map(|line| line.split_once(':'));
        let found = fields.find(|(field, _)| field.trim().eq_ignore_ascii_case(name));
        let (_, value) = found.ok_or_else(|| format!("the file has no {name} line"))?;
        Secret::from_base64(value).map_err(|what| format!("{name}: {what}"))
    };
    PrivateKey::new(&public, field).map_err(|what| diagnostics.error(&whole, what)).ok()
}

/// Whether `path` names either half of a key pair.
pub fn is_pair(path: &Path) -> bool {
    is_private(path) || path.with_extension("private").exists()
}

fn is_private(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "private")
}

/// Splits `text` into the words of each record, which parentheses can spread over several lines.
/// Every record has at least one word.
pub(super) fn records(text: &str) -> impl Iterator<Item = Vec<Word<'_>>> {
    let mut lines = (1..).zip(text.lines());
    std::iter::from_fn(move || {
        let mut words = Vec::new();
        let mut open = false;
        for (line, text) in &mut lines {
            let text = text.split([';', '#']).next().unwrap_or_default();
            let parts = text.split(|c: char| c.is_whitespace() || c == '(' || c == ')');
            let parts = parts.filter(|text| !text.is_empty()).take(MAX_WORDS - words.len());
            words.extend(parts.map(|text| Word { text, line }));
            open = (open || text.contains('(')) && !text.contains(')');
            if !open && !words.is_empty() {
                break;
            }
        }
        (!words.is_empty()).then_some(words)
    })
}

/// Parses a record of type `rtype` from its owner and the `words` after that.
fn record(owner: Word<'_>, words: &[Word<'_>], rtype: Type) -> Result<PublicKey, String> {
    // A TTL and a class may come first.
    let find = |rtype| words.iter().take(3).position(|word| word.is(rtype));
    let rdata = match (find("KEY"), find("DNSKEY")) {
        (Some(index), _) if rtype == Type::KEY => &words[index + 1..],
        (_, Some(index)) if rtype == Type::DNSKEY => &words[index + 1..],
        (_, Some(_)) => {
            return Err("this is a zone's DNSKEY; make the key with dnssec-keygen -T KEY".into());
        }
        _ => return Err(format!("expected a {rtype} record, as in dnssec-keygen's .key file")),
    };
    let [flags, protocol, algorithm, material @ ..] = rdata else {
        return Err("the KEY record is cut short".into());
    };
    let not_number = |_| "expected flags, protocol and algorithm as numbers";
    let flags = flags.text.parse().map_err(not_number)?;
    let protocol = protocol.text.parse().map_err(not_number)?;
    let algorithm = DnssecAlgorithm(algorithm.text.parse().map_err(not_number)?);
    let base64: String = material.iter().map(|word| word.text).collect();
    let material = BASE64.decode(base64.as_bytes()).map_err(|_| "the public key is not base64")?;
    Ok(PublicKey { flags, protocol, ..PublicKey::host(owner.text.parse()?, algorithm, material) })
}
