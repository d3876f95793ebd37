//! A shell's patterns, which the C library matches, as it does for BIND. Start at [`matching`].

#![allow(unsafe_code)]

use std::ffi::{CString, OsStr};
use std::io::ErrorKind::{NotADirectory, NotFound};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use super::error_at;

/// The characters that make a name a pattern.
pub const WILDCARDS: [char; 4] = ['*', '?', '[', '\\'];

/// Whether `text` is a pattern, and not just the name of one file.
pub fn is_glob(text: &str) -> bool {
    text.contains(WILDCARDS)
}

/// The pattern that matches only `path`.
pub fn escape(path: &Path) -> String {
    let mut pattern = String::new();
    for character in path.to_string_lossy().chars() {
        if WILDCARDS.contains(&character) {
            pattern.push('\\');
        }
        pattern.push(character);
    }
    pattern
}

/// Whether `pattern` matches the name of a folder's entry. No wildcard matches a leading dot.
pub fn matches(pattern: &OsStr, name: &OsStr) -> bool {
    let (Ok(pattern), Ok(name)) = (CString::new(pattern.as_bytes()), CString::new(name.as_bytes()))
    else {
        return false;
    };
    // SAFETY: Both pointers are to terminated strings that outlive the call.
    unsafe { libc::fnmatch(pattern.as_ptr(), name.as_ptr(), libc::FNM_PERIOD) == 0 }
}

/// The paths that `pattern` matches, in order of name.
pub fn matching(pattern: &str) -> io::Result<Vec<PathBuf>> {
    let mut paths = vec![PathBuf::new()];
    for part in Path::new(pattern) {
        if is_glob(&part.to_string_lossy()) {
            let listings = paths.iter().map(|folder| matching_entries(folder, part));
            paths = listings.collect::<io::Result<Vec<_>>>()?.into_iter().flatten().collect();
        } else {
            paths.iter_mut().for_each(|path| path.push(part));
            let is_missing = |error: io::Error| matches!(error.kind(), NotFound | NotADirectory);
            paths.retain(|path| !path.symlink_metadata().is_err_and(is_missing));
        }
    }
    Ok(paths)
}

fn matching_entries(folder: &Path, pattern: &OsStr) -> io::Result<Vec<PathBuf>> {
    let names = fs::read_dir(Path::new(".").join(folder)).and_then(|entries| {
        entries.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()
    });
    let mut names = match names {
        Err(error) if matches!(error.kind(), NotFound | NotADirectory) => Vec::new(),
        names => names.map_err(|error| error_at(folder, error))?,
    };
    names.retain(|name| matches(pattern, name));
    names.sort_unstable();
    Ok(names.into_iter().map(|name| folder.join(name)).collect())
}
