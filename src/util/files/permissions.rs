//! Says why a file may not be read, and what would cure that. Start at [`explain_denial`].

use std::fs::{self, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use nix::unistd::{Gid, Group, Uid, User};
use rustix::process;

/// Linux gives up on a path after this many symbolic links.
pub const MAX_LINKS: usize = 40;

/// Adds the owner, the mode and a cure to `error`, if it says that `path` may not be read.
pub fn explain_denial(path: &Path, error: io::Error) -> io::Error {
    if error.raw_os_error() != Some(libc::EACCES) {
        return error;
    }
    let Some((obstacle, meta)) = obstacle(path) else { return error };
    let reader = user_name(process::geteuid().as_raw());
    let subject = if obstacle == path { "it".into() } else { obstacle.display().to_string() };
    let owner = user_name(meta.uid());
    let group = group_name(meta.gid());
    let mode = meta.mode() & 0o7777;
    let cure = cure(&obstacle, &meta);
    let what = format!(
        "Permission denied to user {reader}, as {subject} has owner {owner}, group {group} and \
         mode {mode:04o}; {cure}"
    );
    io::Error::new(error.kind(), what)
}

/// The last file or folder on the way to `path` that can be seen. That is the one which is closed.
fn obstacle(path: &Path) -> Option<(PathBuf, Metadata)> {
    let mut path = path.to_owned();
    for _ in 0..MAX_LINKS {
        let seen = path.ancestors().find(|it| it.symlink_metadata().is_ok())?;
        match fs::metadata(seen) {
            Ok(meta) => return Some((seen.into(), meta)),
            Err(_) => path = seen.with_file_name(fs::read_link(seen).ok()?),
        }
    }
    None
}

fn cure(path: &Path, meta: &Metadata) -> String {
    let own_group = process::getegid().as_raw();
    let groups = process::getgroups().unwrap_or_default();
    let is_member = meta.gid() == own_group || groups.iter().any(|it| it.as_raw() == meta.gid());
    let (rights, bits) = if meta.is_dir() { ("g+rx", 0o050) } else { ("g+r", 0o040) };
    let is_open_to_group = meta.mode() & bits == bits;
    let path = path.to_string_lossy();
    let path = shlex::try_quote(&path).unwrap_or_default();
    match (is_member, is_open_to_group) {
        (true, true) => "look for an ACL, or a rule of AppArmor or SELinux".into(),
        (true, false) => format!("run `chmod {rights} {path}`"),
        // The server may well read the file through its group, which must then stay.
        (false, true) if meta.gid() != 0 => {
            format!(
                "add the user to that group, as with SupplementaryGroups={}",
                group_name(meta.gid())
            )
        }
        (false, _) => {
            format!("run `chgrp {} {path} && chmod {rights} {path}`", group_name(own_group))
        }
    }
}

/// The name of a user, or else the number.
pub fn user_name(uid: u32) -> String {
    User::from_uid(Uid::from_raw(uid)).ok().flatten().map_or_else(|| uid.to_string(), |it| it.name)
}

fn group_name(gid: u32) -> String {
    Group::from_gid(Gid::from_raw(gid)).ok().flatten().map_or_else(|| gid.to_string(), |it| it.name)
}
