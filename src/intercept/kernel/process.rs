//! Finding the program that holds a socket, as far as the proxy's privileges allow. Start at
//! [`SocketOwners::of`].

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use super::endpoint::BoundSocket;
use crate::util::files::user_name;

/// How many control groups are searched for the one that a socket was made in.
const MAX_CGROUPS: usize = 5000;

/// The program that holds a socket. All its sockets have an equal owner.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct SocketOwner {
    /// The process ID, which is known only if the proxy may look at the process's descriptors.
    pub pid: Option<u32>,
    /// The name of the process or, failing that, of its control group, such as `named.service`.
    pub name: Option<String>,
    /// The last part of each path on the command line of the process.
    pub arguments: Vec<String>,
    /// The name or the number of the user. It is empty if the process is known.
    pub user: String,
    cgroup: Option<u64>,
}

impl fmt::Display for SocketOwner {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.name.as_deref().map(str::escape_debug);
        let user = &self.user;
        match (name, self.pid) {
            (Some(name), Some(pid)) => write!(f, "{name} (pid {pid})"),
            (Some(name), None) => write!(f, "{name} (user {user})"),
            (None, _) => write!(f, "a process of user {user}"),
        }
    }
}

/// The owners of sockets by inode. Searching `/proc` is slow, so each is looked up once.
#[derive(Default)]
pub struct SocketOwners(HashMap<u32, SocketOwner>);

impl SocketOwners {
    /// Pairs each socket with its owner, and forgets all other sockets.
    pub fn of(&mut self, sockets: &[BoundSocket]) -> Vec<(BoundSocket, &SocketOwner)> {
        let mut known = std::mem::take(&mut self.0);
        let mut pids = None;
        let mut cgroups = HashMap::new();
        for socket in sockets {
            let owner = known.remove(&socket.inode).unwrap_or_else(|| {
                let pid = pids.get_or_insert_with(|| pids_by_inode(sockets)).get(&socket.inode);
                pid.and_then(|&pid| process(pid)).unwrap_or_else(|| SocketOwner {
                    name: socket.cgroup.and_then(|id| {
                        cgroups.entry(id).or_insert_with(|| cgroup_name(id)).clone()
                    }),
                    user: user_name(socket.uid),
                    cgroup: socket.cgroup,
                    ..SocketOwner::default()
                })
            });
            self.0.insert(socket.inode, owner);
        }
        sockets.iter().filter_map(|socket| Some((*socket, self.0.get(&socket.inode)?))).collect()
    }
}

/// Finds the first process that holds each socket, which is the parent if several share it.
fn pids_by_inode(sockets: &[BoundSocket]) -> HashMap<u32, u32> {
    let inode_of = |link: PathBuf| -> Option<u32> {
        let target = fs::read_link(link).ok()?;
        target.to_str()?.strip_prefix("socket:[")?.strip_suffix(']')?.parse().ok()
    };
    let inodes: HashSet<_> = sockets.iter().map(|socket| socket.inode).collect();
    let mut pids = HashMap::new();
    for folder in entries(Path::new("/proc")) {
        let Some(pid) = folder.file_name().and_then(|name| name.to_str()?.parse().ok()) else {
            continue;
        };
        for inode in entries(&folder.join("fd")).filter_map(inode_of) {
            if inodes.contains(&inode) {
                pids.entry(inode).or_insert(pid);
            }
        }
    }
    pids
}

fn process(pid: u32) -> Option<SocketOwner> {
    let read = |file| fs::read(format!("/proc/{pid}/{file}")).ok();
    let last_part = |argument: &str| Some(argument.rsplit_once('/')?.1.to_owned());
    let command = read("cmdline")?;
    Some(SocketOwner {
        pid: Some(pid),
        name: Some(String::from_utf8_lossy(&read("comm")?).trim_end().into()),
        arguments: String::from_utf8_lossy(&command).split('\0').filter_map(last_part).collect(),
        ..SocketOwner::default()
    })
}

/// The name of the control group with this ID. The ID is the inode of the group's folder.
fn cgroup_name(id: u64) -> Option<String> {
    let mut folders = vec![PathBuf::from("/sys/fs/cgroup")];
    for index in 0..MAX_CGROUPS {
        let inside: Vec<_> = entries(folders.get(index)?).filter(|path| path.is_dir()).collect();
        let has_id =
            |path: &&PathBuf| id != 1 && path.metadata().is_ok_and(|meta| meta.ino() == id);
        if let Some(found) = inside.iter().find(has_id) {
            return Some(found.file_name()?.to_string_lossy().into());
        }
        folders.extend(inside);
    }
    None
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}
