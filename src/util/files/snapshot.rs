//! Tells whether files have changed since they were read. Start at [`FileSnapshot`].

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::pattern::matching;
use super::walk;

/// The states of a path at which there is nothing, and of one that is no regular file. Any other
/// state is a hash of a file's metadata.
const ABSENT: u64 = 0;
const NOT_A_FILE: u64 = 1;

/// The state of each file, and of each list of files, at the time when it was first read.
///
/// Comparing metadata works where change notification does not, as on network file systems.
#[derive(Debug, Default)]
pub struct FileSnapshot {
    files: foldhash::HashMap<Box<Path>, u64>,
    listings: BTreeMap<FileListing, u64>,
}

/// A list of files that may grow or shrink.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FileListing {
    /// The files that [`walk`] finds in a folder.
    Folder(PathBuf),
    /// The paths that a shell's pattern matches.
    Pattern(String),
}

impl FileListing {
    fn list(&self) -> io::Result<Vec<PathBuf>> {
        match self {
            Self::Folder(folder) => {
                let mut files = Vec::new();
                walk(folder, &mut files).map(|()| files)
            }
            Self::Pattern(pattern) => matching(pattern),
        }
    }

    fn state(&self) -> u64 {
        hash(self.list().ok())
    }
}

impl FileSnapshot {
    /// Adds the file or folder at `path`. Call this before reading it, so that no change is missed.
    pub fn add(&mut self, path: &Path) {
        if self.add_file(path) == NOT_A_FILE && path.is_dir() {
            for file in self.add_listing(FileListing::Folder(path.into())).unwrap_or_default() {
                self.add_file(&file);
            }
        }
    }

    /// Adds a list of files, but not what is in them, and returns the list.
    pub fn add_listing(&mut self, listing: FileListing) -> io::Result<Vec<PathBuf>> {
        let files = listing.list();
        self.listings.entry(listing).or_insert_with(|| hash(files.as_ref().ok()));
        files
    }

    /// Notes that a file was gone when it was to be read.
    pub fn set_absent(&mut self, path: &Path) {
        self.files.insert(path.into(), ABSENT);
    }

    fn add_file(&mut self, path: &Path) -> u64 {
        *self.files.entry(path.into()).or_insert_with(|| state_of(path))
    }

    /// The paths at which there was a regular file or nothing.
    pub fn files(&self) -> impl Iterator<Item = &Path> {
        self.files.iter().filter(|(_, state)| **state != NOT_A_FILE).map(|(path, _)| &**path)
    }

    pub fn listings(&self) -> impl Iterator<Item = &FileListing> {
        self.listings.keys()
    }

    /// Whether any file or any list of files has changed.
    pub fn has_changed(&self) -> bool {
        self.listings.iter().any(|(listing, state)| listing.state() != *state)
            || self.has_changed_file()
    }

    /// Whether any file has changed. A new file in a folder does not count.
    pub fn has_changed_file(&self) -> bool {
        self.files.iter().any(|(path, state)| state_of(path) != *state)
    }

    /// A hash of the present state of all the files and lists.
    pub fn present_state(&self) -> u64 {
        let files = self.files.keys().map(|path| state_of(path));
        files.chain(self.listings().map(FileListing::state)).fold(0, u64::wrapping_add)
    }

    /// Whether there was a regular file at `path`.
    pub fn had_file(&self, path: &Path) -> bool {
        self.files.get(path).is_some_and(|&state| state > NOT_A_FILE)
    }

    /// The files that the lists have now.
    pub fn list_again(&self) -> impl Iterator<Item = PathBuf> {
        self.listings().flat_map(|listing| listing.list().unwrap_or_default())
    }
}

fn state_of(path: &Path) -> u64 {
    match fs::metadata(path) {
        Err(_) => ABSENT,
        // A pipe changes by being read, and has nothing to give a second time.
        Ok(meta) if !meta.is_file() => NOT_A_FILE,
        Ok(meta) => {
            let times = [meta.mtime(), meta.mtime_nsec(), meta.ctime(), meta.ctime_nsec()];
            hash((meta.ino(), meta.size(), times))
        }
    }
}

fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}
