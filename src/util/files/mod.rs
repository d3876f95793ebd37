//! Finding the files under a path, and noticing when they change.

mod settle;
mod snapshot;

use std::path::{Path, PathBuf};
use std::{fs, io};

pub use self::settle::{SETTLE_TIME, read_whole, waiting_for_writers};
pub use self::snapshot::{FileListing, FileSnapshot};

/// How deep folders may nest. A Kubernetes Secret's `items` can make subfolders, but a link to a
/// parent folder must not cause an endless walk.
pub const MAX_DEPTH: usize = 4;

/// How a pattern matches names.
pub const SHELL_MATCH_OPTIONS: glob::MatchOptions = glob::MatchOptions {
    case_sensitive: false,
    require_literal_separator: false,
    require_literal_leading_dot: true,
};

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

/// Whether `text` is a shell's pattern, and not just the name of one file.
pub fn is_glob(text: &str) -> bool {
    text.contains(['*', '?', '['])
}

/// The paths that a shell's `pattern` matches, in order of name.
pub fn matching(pattern: &str) -> io::Result<Vec<PathBuf>> {
    // To a shell, two stars mean no more than one.
    let mut pattern = pattern.to_owned();
    while pattern.contains("**") {
        pattern = pattern.replace("**", "*");
    }
    let paths = glob::glob_with(&pattern, SHELL_MATCH_OPTIONS)
        .map_err(|error| io::Error::other(format!("{pattern}: {}", error.msg)))?;
    paths.map(|path| path.map_err(|error| error_at(error.path(), error.error()))).collect()
}

/// The same error, with the `path` that it is about in its text.
pub fn error_at(path: &Path, error: &io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
