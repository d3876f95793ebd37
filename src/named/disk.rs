//! Finding and reading the files of a configuration, as `named` would find them. Start at
//! [`DiskFiles`].

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::{fs, io};

use zeroize::Zeroizing;

use super::syntax::{ConfFile, ConfFiles};
use crate::util::files::{self, FileListing, FileSnapshot};
use crate::util::text;

/// Linux gives up on a path after this many symbolic links.
const MAX_LINKS: usize = 40;

/// Configuration files on disk. Every path that is looked at is added to a snapshot, so that a
/// change to it causes a reload.
pub struct DiskFiles<'a> {
    chroot: Option<&'a Path>,
    /// The folder of the main file, as the server spells it.
    folder: PathBuf,
    watched: &'a mut FileSnapshot,
}

impl<'a> DiskFiles<'a> {
    /// Returns the reader and the real path of the `main` file. `main` may be given as the server
    /// sees it inside the chroot, or as the proxy sees it.
    pub fn new(
        main: &Path,
        chroot: Option<&'a Path>,
        watched: &'a mut FileSnapshot,
    ) -> io::Result<(Self, PathBuf)> {
        let main = match chroot {
            Some(root) => Path::new("/").join(main.strip_prefix(root).unwrap_or(main)),
            None => main.into(),
        };
        let disk = Self { chroot, folder: main.with_file_name(""), watched };
        let main = disk.locate(&main)?;
        Ok((disk, main))
    }

    /// Translates a path that the server uses into one that the proxy can open. No symbolic link
    /// leads out of the chroot.
    fn locate(&self, path: &Path) -> io::Result<PathBuf> {
        let Some(root) = self.chroot else { return Ok(path.into()) };
        let reversed = |path: &Path| -> Vec<OsString> {
            let parts = path.components().rev().filter(|part| *part != Component::CurDir);
            parts.map(|part| part.as_os_str().into()).collect()
        };
        let mut remaining = reversed(path);
        let mut inside = PathBuf::new();
        let mut links = 0;
        while let Some(part) = remaining.pop() {
            if part == "/" {
                inside.clear();
            } else if part == ".." {
                inside.pop();
            } else if let Ok(target) = fs::read_link(root.join(&inside).join(&part)) {
                links += 1;
                if links > MAX_LINKS {
                    return Err(io::Error::from_raw_os_error(libc::ELOOP));
                }
                remaining.extend(reversed(&target));
            } else {
                inside.push(part);
            }
        }
        Ok(root.join(inside))
    }

    /// Returns the files that `pattern` names, relative to `base`. It is an error if there are
    /// none.
    fn find_under(&mut self, base: &Path, pattern: &str) -> io::Result<Vec<PathBuf>> {
        if !files::is_glob(pattern) {
            let path = self.locate(&base.join(pattern))?;
            return self.require(&path).map(|()| vec![path]);
        }
        let plain = pattern.split(['*', '?', '[']).next().unwrap_or_default();
        let (folder, wild) = pattern.split_at(plain.rfind('/').map_or(0, |slash| slash + 1));
        let folder = self.locate(&base.join(folder))?;
        let pattern = Path::new(&glob::Pattern::escape(&folder.to_string_lossy())).join(wild);
        let pattern = pattern.to_string_lossy();
        let found = self.watched.add_listing(FileListing::Pattern(pattern.to_string()))?;
        if found.is_empty() {
            let what = format!("{pattern} matches no file");
            return Err(io::Error::new(io::ErrorKind::NotFound, what));
        }
        let root = self.chroot.unwrap_or(Path::new(""));
        let locate = |path: PathBuf| {
            let located = self.locate(path.strip_prefix(root).unwrap_or(&path))?;
            // A file that is deleted from here on is passed over, but a broken link is an error.
            if path.is_symlink() {
                self.require(&located)?;
            }
            Ok(located)
        };
        found.into_iter().map(locate).collect()
    }

    /// Watches `path`, and fails if there is nothing there.
    fn require(&mut self, path: &Path) -> io::Result<()> {
        self.watched.add(path);
        fs::metadata(path).map(drop).map_err(|error| files::error_at(path, &error))
    }
}

impl ConfFiles for DiskFiles<'_> {
    /// Until `directory` is read, a relative path counts from wherever the server was started. The
    /// proxy cannot know that, so it tries the main file's folder and then its working directory.
    fn find(&mut self, pattern: &str, directory: Option<&Path>) -> io::Result<Vec<PathBuf>> {
        let relative = directory.unwrap_or(Path::new(""));
        self.find_under(&self.folder.join(relative), pattern).or_else(|error| {
            if relative.join(pattern).is_relative() {
                self.find_under(relative, pattern).map_err(|_| error)
            } else {
                Err(error)
            }
        })
    }

    fn read(&mut self, path: &Path, limit: u64) -> io::Result<ConfFile> {
        self.watched.add(path);
        let file = read_file(path, limit);
        if file.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            self.watched.set_absent(path);
        }
        file
    }
}

fn read_file(path: &Path, limit: u64) -> io::Result<ConfFile> {
    let meta = fs::metadata(path)?;
    // Opening a pipe would wait for ever. The null device is how people switch a file off.
    let text = if meta.is_file() {
        text::read(path, limit)?
    } else if path.canonicalize()?.ends_with("dev/null") {
        Zeroizing::default()
    } else {
        return Err(io::Error::other("it is not a regular file"));
    };
    Ok(ConfFile { id: (meta.dev(), meta.ino()), text })
}
