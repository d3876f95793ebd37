//! One key as the three files `name`, `algorithm` and `secret` of a folder. That is how Kubernetes
//! mounts a Secret in the shape that the Helm chart writes. Start at [`KeyFolder::find`].

use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::item::{KeyFileItem, Word};
use crate::key::Algorithm;
use crate::util::text::{self, Place};
use crate::wire::Name;

const NAME: &str = "name";
const ALGORITHM: &str = "algorithm";
const SECRET: &str = "secret";

/// A folder that holds a key in parts. It may hold whole key files too.
pub(super) struct KeyFolder {
    path: PathBuf,
    name: Zeroizing<String>,
}

/// The text of each part of a key.
pub(super) struct KeyParts {
    name: Zeroizing<String>,
    algorithm: Zeroizing<String>,
    secret: Zeroizing<String>,
}

impl KeyFolder {
    /// The folder of `file`, if that file is called `name` and holds a name alone. A key file may
    /// be called `name` too, but it then has a space or one of the marks of its format.
    pub(super) fn find(file: &Path) -> Option<Self> {
        if !file.ends_with(NAME) {
            return None;
        }
        let name = text::read(file, text::SMALL_FILE).ok()?;
        let word = name.trim();
        let is_syntax = |mark: char| mark.is_whitespace() || ":;{#".contains(mark);
        if word.is_empty() || word.starts_with('/') || word.contains(is_syntax) {
            return None;
        }
        Some(Self { path: file.parent()?.into(), name })
    }

    /// The files that are parts of the key, and so are not key files themselves.
    pub(super) fn files(&self) -> [PathBuf; 3] {
        [NAME, ALGORITHM, SECRET].map(|part| self.path.join(part))
    }

    /// The file that stands for the whole key in messages and listings.
    pub(super) fn secret_file(&self) -> PathBuf {
        self.path.join(SECRET)
    }

    /// Reads the parts. The name and the algorithm are checked here, so that an error in one names
    /// its own file.
    pub(super) fn read(self) -> Result<KeyParts, (Place, String)> {
        let place = |part| Place::File(self.path.join(part));
        let read = |part| {
            let file = self.path.join(part);
            if !file.exists() {
                let what = format!("the file {NAME} names a key, but there is no file {part}");
                return Err((Place::File(self.path.clone()), what));
            }
            text::read(&file, text::SMALL_FILE).map_err(|error| (place(part), error.to_string()))
        };
        let algorithm = read(ALGORITHM)?;
        let secret = read(SECRET)?;
        self.name.trim().parse::<Name>().map_err(|what| (place(NAME), what.into()))?;
        algorithm.trim().parse::<Algorithm>().map_err(|what| (place(ALGORITHM), what))?;
        Ok(KeyParts { name: self.name, algorithm, secret })
    }
}

impl KeyParts {
    pub(super) fn item(&self) -> KeyFileItem<'_> {
        let [name, algorithm, secret] = [&self.name, &self.algorithm, &self.secret]
            .map(|text| Word { text: text.trim(), line: 1 });
        KeyFileItem::Key { name, algorithm: Some(algorithm), secret: Some(secret) }
    }
}
