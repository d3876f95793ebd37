//! Key files, in the formats that people already have.
//!
//! No error message here repeats text from a file until the whole key has parsed: in a broken file,
//! any word could be the secret.
//!
//! Start at [`load`]. The `format` module picks the parser for each file. [`KeyFileWriter`] puts a
//! key into one.

mod bind;
mod folder;
mod format;
mod hmac_pair;
mod item;
mod kea;
mod knot;
mod lines;
mod nsd;
pub mod pair;
#[cfg(test)]
mod tests;
mod variables;
mod write;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use zeroize::Zeroizing;

use self::folder::KeyFolder;
pub use self::hmac_pair::is_hmac_pair;
use self::item::{KeyFileItem, LineError, Word};
pub use self::write::{KeyFileWriter, KeyFormat, Succession};
use super::{AllowedAlgorithms, Key, Keys, Secret};
use crate::named;
use crate::named::Position;
use crate::util::files;
use crate::util::text::{self, Diagnostics, Place};
use crate::wire::Name;

/// The size limit of a key file. It has room for 100,000 keys of any size in use, several times
/// over.
const MAX_FILE: u64 = 64 << 20;

/// How many words of `controls` statements are remembered.
const MAX_CONTROL_WORDS: usize = 10_000;

const MD5_IS_OFF: &str = "hmac-md5 is off; set keys.allow_md5 if a client has nothing better";

/// Loads the keys in `paths`, each a file or a folder of them.
pub fn load(paths: &[PathBuf], allowed: AllowedAlgorithms, diagnostics: &mut Diagnostics) -> Keys {
    load_with_controls(paths, allowed, diagnostics).0
}

/// Like [`load`], and also returns the names of those keys that are meant for `rndc` or OMAPI.
pub fn load_with_controls(
    paths: &[PathBuf],
    allowed: AllowedAlgorithms,
    diagnostics: &mut Diagnostics,
) -> (Keys, Vec<Name>) {
    let mut loader = KeyLoader {
        keys: Keys::default(),
        lines: Vec::new(),
        controls: Default::default(),
        md5_keys: Vec::new(),
        allowed,
        diagnostics,
    };
    let files = list(paths, loader.diagnostics);
    // The other parts of a file that is listed alone would not be watched for changes.
    let in_folders = files.iter().filter(|file| !paths.contains(file));
    let mut parts = foldhash::HashSet::default();
    for folder in in_folders.filter_map(|file| KeyFolder::find(file)) {
        parts.extend(folder.files());
        loader.folder(folder);
    }
    for path in files {
        if parts.contains(&path) || is_deleted(&path, paths, loader.diagnostics) {
            continue;
        }
        match read(&path) {
            Ok(text) => loader.file(path.into(), &text),
            Err(error) => loader.diagnostics.error(&Place::File(path), error),
        }
    }
    let KeyLoader { keys, controls, md5_keys, .. } = loader;
    let is_control = |name: &&Name| controls.contains(*name) || named::is_rndc_key(name);
    for (name, position) in &md5_keys {
        let place = &position.place();
        if is_control(&name) {
            diagnostics.warn(place, format_args!("key {name} is skipped: {MD5_IS_OFF}"));
        } else {
            diagnostics.error(place, MD5_IS_OFF);
        }
    }
    let control_keys = keys.iter().map(|key| &key.name).filter(is_control).cloned().collect();
    (keys, control_keys)
}

/// Reads a key file, which must not be empty. An editor may truncate a file before it writes, and a
/// reload at that moment must not revoke every key.
fn read(path: &Path) -> Result<Zeroizing<String>, String> {
    let text = text::read(path, MAX_FILE).map_err(|error| error.to_string())?;
    if text.trim().is_empty() {
        return Err("the file is empty; to hold no keys, give it a comment".into());
    }
    Ok(text)
}

/// Expands folders into their files, in order of name.
fn list(paths: &[PathBuf], diagnostics: &mut Diagnostics) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for path in paths {
        if let Err(error) = files::walk(path, &mut files) {
            diagnostics.error(&Place::File(path.clone()), error);
        }
    }
    files
}

/// Whether `file` was found in one of the folders among `paths`, and has been deleted since.
fn is_deleted(file: &PathBuf, paths: &[PathBuf], diagnostics: &mut Diagnostics) -> bool {
    let is_missing = file.symlink_metadata().is_err_and(|it| it.kind() == ErrorKind::NotFound);
    let is_deleted = is_missing && diagnostics.files.had_file(file) && !paths.contains(file);
    if is_deleted {
        diagnostics.files.set_absent(file);
    }
    is_deleted
}

/// Checks the items that the parsers find, and collects the keys of all files.
struct KeyLoader<'a> {
    keys: Keys,
    /// The line on which each of `keys` is defined.
    lines: Vec<u32>,
    /// The words of `controls` and `omapi-key` statements, among which are the names of control keys.
    controls: foldhash::HashSet<Name>,
    /// The keys that were not loaded because hmac-md5 is off.
    md5_keys: Vec<(Name, Position)>,
    allowed: AllowedAlgorithms,
    diagnostics: &'a mut Diagnostics,
}

impl KeyLoader<'_> {
    fn file(&mut self, path: Arc<PathBuf>, text: &str) {
        let mut is_empty = true;
        let mut found = |item: KeyFileItem<'_>| {
            is_empty &= matches!(item, KeyFileItem::Control(_));
            if let Err(LineError(line, what)) = self.item(&path, item) {
                self.diagnostics.error(&Place::Line(path.to_path_buf(), line), what);
            }
        };
        if let Err(error) = format::parse(&path, text, &mut found) {
            found(KeyFileItem::Error(error));
        }
        if is_empty {
            self.diagnostics.warn(&Place::File(path.to_path_buf()), "the file defines no key");
        }
    }

    fn folder(&mut self, folder: KeyFolder) {
        let path = Arc::new(folder.secret_file());
        let loaded = folder.read().and_then(|parts| {
            let in_file = |LineError(_, what)| (Place::File(path.to_path_buf()), what);
            self.item(&path, parts.item()).map_err(in_file)
        });
        if let Err((place, what)) = loaded {
            self.diagnostics.error(&place, what);
        }
    }

    fn item(&mut self, path: &Arc<PathBuf>, item: KeyFileItem<'_>) -> Result<(), LineError> {
        match item {
            KeyFileItem::Key { name, algorithm, secret } => {
                let algorithm = algorithm.ok_or_else(|| name.error("the key has no algorithm"))?;
                let secret = secret.ok_or_else(|| name.error("the key has no secret"))?;
                self.key(path, [name, algorithm, secret])?;
            }
            KeyFileItem::Control(word) if self.controls.len() < MAX_CONTROL_WORDS => {
                self.controls.extend(word.text.parse::<Name>())
            }
            KeyFileItem::Control(_) => {}
            KeyFileItem::Dependency(file) => self.diagnostics.files.add(&file),
            KeyFileItem::Warning(LineError(line, what)) => {
                self.diagnostics.warn(&Place::Line(path.to_path_buf(), line), what)
            }
            KeyFileItem::Error(error) => return Err(error),
        }
        Ok(())
    }

    fn key(&mut self, path: &Arc<PathBuf>, words: [Word<'_>; 3]) -> Result<(), LineError> {
        let [name, algorithm, secret] = words;
        if name.text.ends_with('=') {
            return Err(name.error("the key's name looks like a secret; are the two swapped?"));
        }
        let parsed = algorithm.text.parse().map_err(|what: String| algorithm.error(what))?;
        let mut key = Key::new(
            &name.text.parse().map_err(|what: &str| name.error(what))?,
            parsed,
            Secret::from_base64(secret.text).map_err(|what| secret.error(what))?,
        );
        if !self.allowed.contains(parsed) {
            let position = Position { file: path.clone(), line: algorithm.line };
            self.md5_keys.push((key.name.clone(), position));
            return Ok(());
        }
        key.file = Some(path.clone());
        if let Some(warning) = key.material.secret().and_then(secret_warning) {
            let place = Place::Line(path.to_path_buf(), secret.line);
            self.diagnostics.warn(&place, format_args!("the secret of key {} {warning}", key.name));
        }
        match self.keys.get(&key.name) {
            None => {
                self.lines.push(name.line as u32);
                self.keys.insert(Arc::new(key));
            }
            Some(first) if first.material == key.material => {}
            Some(first) => {
                let line = self.keys.position(&key.name).map_or(0, |index| self.lines[index]);
                let path = first.file.as_ref().unwrap_or(path).to_path_buf();
                let first = Place::Line(path, line as usize);
                let what = format!("key {} is defined differently at {first}", key.name);
                return Err(name.error(what));
            }
        }
        Ok(())
    }
}

/// Says what is suspect about `secret`, in words that follow "the secret of key NAME".
fn secret_warning(secret: &Secret) -> Option<String> {
    match secret.expose().len() {
        len @ ..Secret::MIN_LEN => Some(format!("is short: {len} octets, where 32 are advised")),
        _ if secret.looks_encoded_twice() => Some("looks base64-encoded twice".into()),
        _ => None,
    }
}
