//! Finding the files under a path, and noticing when they change.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

/// How deep folders may nest. A Kubernetes Secret's `items` can make subfolders, but a link to a
/// parent folder must not cause an endless walk.
const MAX_DEPTH: usize = 4;

/// Adds `path` to `files` or, if it is a folder, the files in it, in order of name.
pub fn walk(path: &Path, files: &mut Vec<PathBuf>) -> io::Result<()> {
    descend(path, MAX_DEPTH, files)
}

fn descend(path: &Path, depth: usize, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if !path.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    let depth =
        depth.checked_sub(1).ok_or_else(|| io::Error::other("its folders nest too deeply"))?;
    let names = fs::read_dir(path)?.map(|entry| Ok(entry?.file_name()));
    let mut names = names.collect::<io::Result<Vec<_>>>()?;
    // The kubelet's `..data` and dated folders, and the swap and backup files of editors, hold the
    // same keys again or older ones.
    names.retain(|name| {
        let name = name.to_string_lossy();
        !name.starts_with(['.', '#']) && !name.ends_with('~') && name != "lost+found"
    });
    names.sort();
    names.iter().try_for_each(|name| descend(&path.join(name), depth, files))
}

/// The paths that a shell's `pattern` matches, in order of name.
pub fn matching(pattern: &str) -> io::Result<Vec<PathBuf>> {
    let options = glob::MatchOptions { require_literal_leading_dot: true, ..Default::default() };
    // To a shell, two stars mean no more than one.
    let mut pattern = pattern.to_owned();
    while pattern.contains("**") {
        pattern = pattern.replace("**", "*");
    }
    let paths = glob::glob_with(&pattern, options)
        .map_err(|error| io::Error::other(format!("{pattern}: {}", error.msg)))?;
    let unreadable = |error: glob::GlobError| {
        io::Error::new(
            error.error().kind(),
            format!("{}: {}", error.path().display(), error.error()),
        )
    };
    paths.map(|path| path.map_err(unreadable)).collect()
}

/// A list of paths, each with a hash of its files' metadata at one time.
///
/// Comparing snapshots works where change notification does not: across the kubelet's swap of a
/// link, on bind mounts and on network file systems.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct FileSnapshot(Vec<(WatchedPath, u64)>);

impl FileSnapshot {
    /// Watches the file or folder at `path`. Call this before reading it, so that no change is
    /// missed.
    pub fn add(&mut self, path: &Path) {
        self.0.push(WatchedPath::Path(path.into()).with_state());
    }

    /// Watches which paths match `pattern`, but not what is in them.
    pub fn add_pattern(&mut self, pattern: &str) {
        self.0.push(WatchedPath::Pattern(pattern.into()).with_state());
    }

    /// Takes a new snapshot of the same paths.
    pub fn retake(&self) -> Self {
        Self(self.0.iter().map(|(watched, _)| watched.clone().with_state()).collect())
    }
}

#[derive(Clone, Debug, PartialEq)]
enum WatchedPath {
    Path(PathBuf),
    Pattern(String),
}

impl WatchedPath {
    /// Pairs the path with a hash of its present state.
    fn with_state(self) -> (Self, u64) {
        let mut hasher = DefaultHasher::new();
        match &self {
            Self::Path(path) => hash_files(path, &mut hasher),
            Self::Pattern(pattern) => matching(pattern).ok().hash(&mut hasher),
        }
        (self, hasher.finish())
    }
}

fn hash_files(path: &Path, hasher: &mut DefaultHasher) {
    let mut files = Vec::new();
    walk(path, &mut files).is_ok().hash(hasher);
    for file in files {
        // A pipe changes by being read, and has nothing to give a second time.
        let meta = fs::metadata(&file).ok().filter(fs::Metadata::is_file);
        let times = |meta: &fs::Metadata| {
            [meta.mtime(), meta.mtime_nsec(), meta.ctime(), meta.ctime_nsec()]
        };
        (file, meta.map(|meta| (meta.ino(), meta.size(), times(&meta)))).hash(hasher);
    }
}
