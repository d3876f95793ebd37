//! Finding the files under a path, noticing when they change, and replacing one.

pub mod pattern;
mod permissions;
mod replace;
mod settle;
mod snapshot;

use std::path::{Path, PathBuf};
use std::{fs, io};

pub use self::permissions::{MAX_LINKS, explain_denial, user_name};
pub use self::replace::PrivateFile;
pub use self::settle::{SETTLE_TIME, read_whole, waiting_for_writers};
pub use self::snapshot::{FileListing, FileSnapshot};

/// How deep folders may nest. A Kubernetes Secret's `items` can make subfolders, but a link to a
/// parent folder must not cause an endless walk.
pub const MAX_DEPTH: usize = 4;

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
    let names = fs::read_dir(path).map_err(|error| explain_denial(path, error))?;
    let names = names.map(|entry| Ok(entry?.file_name()));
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

/// The same error, with the `path` that it is about in its text.
pub fn error_at(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("{}: {}", path.display(), explain_denial(path, error)))
}
