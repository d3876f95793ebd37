//! Finding and reading the files of a configuration, as `named` would find them. Start at
//! [`DiskFiles`].

use std::ffi::OsString;
use std::os::unix::fs::MetadataExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use super::lmdb;
use super::source::{ConfFile, ConfFiles};
use crate::util::files::{self, FileListing, FileSnapshot, MAX_LINKS, pattern};
use crate::util::text;

/// Configuration files on disk. Every path that is looked at is added to a snapshot, so that a
/// change to it causes a reload.
pub struct DiskFiles<'a> {
    chroot: Option<&'a Path>,
    /// The folder of the main file, as the server spells it.
    folder: PathBuf,
    watched: &'a mut FileSnapshot,
    /// Where the links lead that a pattern has matched. A file that is gone by the time it is read is
    /// passed over, but a broken link is a fault.
    link_targets: foldhash::HashSet<PathBuf>,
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
        let disk = Self {
            chroot,
            folder: main.with_file_name(""),
            watched,
            link_targets: Default::default(),
        };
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

    /// Returns the files that `pattern` matches, relative to `base`. It is an error if there are none.
    fn matching(&mut self, base: &Path, pattern: &str) -> io::Result<Vec<PathBuf>> {
        let plain = pattern.split(pattern::WILDCARDS).next().unwrap_or_default();
        let (folder, wild) = pattern.split_at(plain.rfind('/').map_or(0, |slash| slash + 1));
        let folder = self.locate(&base.join(folder))?;
        let pattern = Path::new(&pattern::escape(&folder)).join(wild);
        let pattern = pattern.to_string_lossy();
        let found = self.watched.add_listing(FileListing::Pattern(pattern.to_string()))?;
        if found.is_empty() {
            let what = format!("{pattern} matches no file");
            return Err(io::Error::new(io::ErrorKind::NotFound, what));
        }
        let root = self.chroot.unwrap_or(Path::new(""));
        let locate = |path: PathBuf| {
            let located = self.locate(path.strip_prefix(root).unwrap_or(&path))?;
            if path.is_symlink() {
                self.link_targets.insert(located.clone());
            }
            Ok(located)
        };
        found.into_iter().map(locate).collect()
    }
}

impl ConfFiles for DiskFiles<'_> {
    /// Until `directory` is read, a relative path counts from wherever the server was started. The
    /// proxy cannot know that, so it tries the main file's folder and then its working directory.
    fn find(&mut self, pattern: &str, directory: Option<&Path>) -> io::Result<Vec<PathBuf>> {
        let relative = directory.unwrap_or(Path::new(""));
        let base = self.folder.join(relative);
        let has_second_try = relative.join(pattern).is_relative();
        if pattern::is_glob(pattern) {
            return match self.matching(&base, pattern) {
                Err(error) if has_second_try => self.matching(relative, pattern).map_err(|_| error),
                result => result,
            };
        }
        let first = self.locate(&base.join(pattern))?;
        if has_second_try && !first.exists() {
            let second = self.locate(&relative.join(pattern))?;
            self.watched.add(&first);
            self.watched.add(&second);
            if second.exists() {
                return Ok(vec![second]);
            }
        }
        Ok(vec![first])
    }

    fn read(&mut self, path: &Path, limit: u64) -> io::Result<ConfFile> {
        // Each `rndc addzone` changes the database, which is no reason for a reload if it is closed to us.
        let is_database = path.extension().is_some_and(|extension| extension == "nzd");
        if !is_database || !fs::File::open(path).is_err_and(|error| is_denied(&error)) {
            self.watched.add(path);
        }
        match read_file(path, limit, is_database) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                self.watched.set_absent(path);
                Err(if self.link_targets.contains(path) { io::Error::other(error) } else { error })
            }
            result => result.map_err(|error| files::explain_denial(path, error)),
        }
    }
}

fn is_denied(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::PermissionDenied
}

fn read_file(path: &Path, limit: u64, is_database: bool) -> io::Result<ConfFile> {
    let meta = fs::metadata(path)?;
    // Opening a pipe would wait for ever. The null device is how people switch a file off.
    let text = if meta.is_file() && is_database {
        zone_statements(&text::read_bytes(&fs::File::open(path)?, limit)?)?.into()
    } else if meta.is_file() {
        text::read(path, limit)?
    } else if path.canonicalize()?.ends_with("dev/null") {
        Default::default()
    } else {
        return Err(io::Error::other("it is not a regular file"));
    };
    Ok(ConfFile { id: (meta.dev(), meta.ino()), text: Arc::new(text) })
}

/// Writes the zones of a database of added zones as statements, one to a line.
fn zone_statements(database: &[u8]) -> io::Result<String> {
    let entries = lmdb::entries(database);
    let entries =
        entries.ok_or_else(|| io::Error::other("it is not an LMDB file of a known kind"))?;
    let statement = |(name, block)| {
        let [name, block] = [name, block].map(String::from_utf8_lossy);
        format!("zone \"{name}\" {};\n", block.trim_end_matches(['\0', ';']))
    };
    Ok(entries.into_iter().map(statement).collect())
}
