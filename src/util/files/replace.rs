//! Replacing a private file in one step. Start at [`PrivateFile::open`].

use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{self, Path, PathBuf};
use std::thread;
use std::time::Duration;

use rustix::process::geteuid;
use tempfile::NamedTempFile;

use super::permissions::{MAX_LINKS, explain_denial, user_name};

/// How long to wait for another writer in the same folder, in steps of 10 ms. It needs a few of them.
const LOCK_ATTEMPTS: usize = 500;

/// A file that holds a secret, and may not exist yet. While this lives, other writers of this kind in the
/// same folder wait, so that none loses what another has added.
pub struct PrivateFile {
    /// The path, whose last part is no symbolic link.
    path: PathBuf,
    folder: File,
    existing: Option<(File, Metadata)>,
}

impl PrivateFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        if path.as_os_str().as_encoded_bytes().ends_with(b"/") || path.exists() && !path.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        let path = follow_links(path::absolute(path)?)?;
        let folder = File::open(path.with_file_name(""))?;
        wait_for_lock(&folder);
        let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let existing = match File::options().read(true).custom_flags(flags).open(&path) {
            Ok(file) => Some(file.metadata().map(|meta| (file, meta))?),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(explain_denial(&path, error)),
        };
        if let Some((file, meta)) = &existing {
            check_owner(meta, &folder.metadata()?)?;
            #[cfg(target_os = "linux")]
            check_not_mounted(file)?;
        }
        Ok(Self { path, folder, existing })
    }

    pub fn existing(&self) -> Option<&File> {
        self.existing.as_ref().map(|(file, _)| file)
    }

    /// Whether every user can read the file now. They cannot read its replacement.
    pub fn is_public(&self) -> bool {
        self.existing.as_ref().is_some_and(|(_, meta)| meta.mode() & 0o004 != 0)
    }

    /// Does all that [`Self::replace`] does but for its last step, and so leaves the file as it is.
    pub fn check(&self, bytes: &[u8]) -> io::Result<()> {
        self.stage(bytes).map(drop)
    }

    /// Gives the file the content `bytes`, and mode 0600. It keeps its owner and group. A file that was
    /// open to its group and to nobody else gets 0640, since that is how a daemon reads a file of root's.
    pub fn replace(self, bytes: &[u8]) -> io::Result<()> {
        self.stage(bytes)?.persist(&self.path)?;
        // The new file is in place either way, and some file systems cannot sync a folder.
        let _ = self.folder.sync_all();
        Ok(())
    }

    /// Writes a temporary file beside the real one. Its name begins with a dot, so a proxy that reads the
    /// folder skips it.
    fn stage(&self, bytes: &[u8]) -> io::Result<NamedTempFile> {
        let mut staged = NamedTempFile::new_in(self.path.with_file_name("")).map_err(|error| {
            io::Error::other(format!("no file can be made in its folder: {}", error.kind()))
        })?;
        let mut mode = 0o600;
        if let Some((_, old)) = &self.existing {
            let is_for_group = old.mode() & 0o044 == 0o040;
            let kept = fchown(staged.as_file(), Some(old.uid()), Some(old.gid()));
            if kept.is_err() && (is_for_group || old.uid() != geteuid().as_raw()) {
                return Err(io::Error::other("only root can keep its owner and group"));
            }
            if is_for_group {
                mode = 0o640;
            }
        }
        staged.as_file().set_permissions(Permissions::from_mode(mode))?;
        staged.as_file_mut().write_all(bytes)?;
        staged.as_file().sync_all()?;
        Ok(staged)
    }
}

/// Returns the file that `path` leads to, so that a link stays a link.
///
/// A client's user may own the folder of its file, and could plant a link there to have root change
/// another's file. So a link counts only if it is root's, ours, or of the user who owns what it leads to.
fn follow_links(mut path: PathBuf) -> io::Result<PathBuf> {
    for _ in 0..MAX_LINKS {
        let Some(link) = path.symlink_metadata().ok().filter(Metadata::is_symlink) else {
            return Ok(path);
        };
        path = path.with_file_name(fs::read_link(&path)?);
        let is_trusted = [0, geteuid().as_raw()].contains(&link.uid())
            || path.symlink_metadata().is_ok_and(|target| target.uid() == link.uid());
        if !is_trusted {
            let owner = user_name(link.uid());
            let what = format!("it is a link of user {owner}, who does not own {}", path.display());
            return Err(io::Error::other(what));
        }
    }
    Err(io::Error::other("its symbolic links form a loop"))
}

/// In a folder such as `/tmp`, anyone could have made the file in order to become the secret's owner.
fn check_owner(file: &Metadata, folder: &Metadata) -> io::Result<()> {
    if folder.mode() & 0o002 != 0 && ![0, geteuid().as_raw(), folder.uid()].contains(&file.uid()) {
        let owner = user_name(file.uid());
        return Err(io::Error::other(format!(
            "it is {owner}'s, in a folder that anyone can write"
        )));
    }
    Ok(())
}

/// A file that is mounted alone, as into a container, cannot be renamed over.
#[cfg(target_os = "linux")]
fn check_not_mounted(file: &File) -> io::Result<()> {
    use rustix::fs::{AtFlags, StatxAttributes, StatxFlags, statx};

    let status = statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::empty());
    if status.is_ok_and(|status| status.stx_attributes.contains(StatxAttributes::MOUNT_ROOT)) {
        return Err(io::Error::other("it is a mount point; mount its folder instead"));
    }
    Ok(())
}

/// Anyone who can read a folder can lock it, and not every file system has locks. So the wait is bounded,
/// and the write goes ahead without the lock.
fn wait_for_lock(folder: &File) {
    for _ in 0..LOCK_ATTEMPTS {
        match folder.try_lock() {
            Err(fs::TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(10)),
            _ => return,
        }
    }
}
