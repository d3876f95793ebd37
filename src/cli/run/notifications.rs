//! Notifications from the kernel that a file may have changed. Start at [`subscribe`].
//!
//! A notification is only a reason to compare the files with their snapshot, and some changes bring
//! none. Folders are watched and not files, as a file's watch ends when the file is replaced.

use std::ffi::OsString;
use std::hash::{BuildHasher, RandomState};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::{env, fs, io};

use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::Notify;

use crate::util::files::{self, FileListing, FileSnapshot, MAX_LINKS, pattern};

/// The most folders that are watched. All programs of one user share the kernel's limit on watches.
const MAX_FOLDERS: usize = 4096;

/// Notifications come for as long as this is kept.
#[derive(Default)]
pub(super) struct FileSubscription {
    _watcher: Option<RecommendedWatcher>,
    /// Why some or all of the folders are not watched.
    pub(super) problem: Option<String>,
}

/// Wakes `changed` whenever one of the files in `snapshot` may have changed.
pub(super) fn subscribe(snapshot: &FileSnapshot, changed: Arc<Notify>) -> FileSubscription {
    let paths = Arc::new(WatchedPaths::of(snapshot));
    if paths.folders.is_empty() {
        return FileSubscription::default();
    }
    let filter = paths.clone();
    let handler = move |event: notify::Result<Event>| {
        let is_relevant = |event: Event| {
            event.need_rescan() || event.paths.iter().any(|path| filter.contains(path))
        };
        if event.map_or(true, is_relevant) {
            changed.notify_one();
        }
    };
    // A log in one of the folders would bring a notification for each line, so a write counts only
    // when its file is closed.
    let kinds = (EventKindMask::CORE - EventKindMask::MODIFY_DATA) | EventKindMask::ACCESS_CLOSE;
    let config = Config::default().with_event_kinds(kinds);
    let mut watcher = match RecommendedWatcher::new(handler, config) {
        Ok(watcher) => watcher,
        Err(error) => return FileSubscription { _watcher: None, problem: Some(error.to_string()) },
    };
    let mut problem = paths.is_full.then(|| format!("they are in over {MAX_FOLDERS} folders"));
    for folder in paths.folders.keys() {
        if let Err(error) = watcher.watch(folder, RecursiveMode::NonRecursive) {
            problem.get_or_insert_with(|| error.to_string());
        }
    }
    FileSubscription { _watcher: Some(watcher), problem }
}

/// The paths whose change matters, with no symbolic link in their folders.
#[derive(Default)]
struct WatchedPaths {
    /// The folders to watch, each with the patterns that a new entry must match to matter.
    folders: foldhash::HashMap<PathBuf, Vec<OsString>>,
    /// A hash of the path of each file, and of each symbolic link on the way to one.
    entries: foldhash::HashSet<u64>,
    hasher: RandomState,
    /// Whether a folder has been left out.
    is_full: bool,
}

impl WatchedPaths {
    fn of(snapshot: &FileSnapshot) -> Self {
        let mut paths = Self::default();
        let start = env::current_dir().unwrap_or_default();
        for listing in snapshot.listings() {
            paths.add_pattern(&start, listing);
        }
        let mut real_folders = foldhash::HashMap::default();
        for file in snapshot.files() {
            let (Some(folder), Some(name)) = (file.parent(), file.file_name()) else { continue };
            let real = real_folders.entry(folder).or_insert_with(|| paths.follow(&start, folder));
            if let Some(file) = real.as_ref().and_then(|real| paths.follow(real, name.as_ref())) {
                paths.add_entry(&file);
            }
        }
        paths
    }

    fn contains(&self, path: &Path) -> bool {
        let name = path.file_name().unwrap_or_default();
        let patterns = path.parent().and_then(|folder| self.folders.get(folder));
        let matches = |pattern: &OsString| pattern::matches(pattern, name);
        self.entries.contains(&self.hasher.hash_one(path))
            || self.folders.contains_key(path)
            || patterns.into_iter().flatten().any(matches)
    }

    /// Watches each folder in which a new entry can add to `listing`.
    fn add_pattern(&mut self, start: &Path, listing: &FileListing) {
        let pattern = match listing {
            FileListing::Pattern(pattern) => pattern.clone(),
            FileListing::Folder(folder) => pattern::escape(folder) + &"/*".repeat(files::MAX_DEPTH),
        };
        let mut above = PathBuf::new();
        let mut is_wild = false;
        for part in Path::new(&pattern) {
            is_wild |= pattern::is_glob(&part.to_string_lossy());
            if is_wild {
                let folders = match above.to_str() {
                    Some("") | None => vec![start.into()],
                    Some(above) => pattern::matching(above).unwrap_or_default(),
                };
                // A folder that is missing may be made later, which `follow` watches for.
                if folders.is_empty() {
                    self.follow(start, &above);
                }
                for folder in folders.iter().filter(|folder| folder.is_dir()) {
                    if let Some(real) = self.follow(start, folder)
                        && let Some(patterns) = self.add_folder(&real)
                    {
                        patterns.push(part.into());
                    }
                }
            }
            above.push(part);
        }
    }

    /// Resolves `path` from the folder `start`, and watches each symbolic link on the way, such as
    /// the `..data` that the kubelet swaps. If a part is missing, that is watched, and there is no
    /// result.
    fn follow(&mut self, start: &Path, path: &Path) -> Option<PathBuf> {
        self.follow_links(start.into(), path, &mut 0)
    }

    fn follow_links(
        &mut self,
        mut real: PathBuf,
        path: &Path,
        links: &mut usize,
    ) -> Option<PathBuf> {
        for part in path.components().filter(|part| *part != Component::CurDir) {
            if part == Component::ParentDir {
                real.pop();
                continue;
            }
            real.push(part);
            match fs::read_link(&real) {
                Ok(target) if *links < MAX_LINKS => {
                    *links += 1;
                    self.add_entry(&real);
                    real.pop();
                    real = self.follow_links(real, &target, links)?;
                }
                // The path exists, and is no link.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {}
                _ => {
                    self.add_entry(&real);
                    return None;
                }
            }
        }
        Some(real)
    }

    fn add_entry(&mut self, path: &Path) {
        if path.parent().and_then(|folder| self.add_folder(folder)).is_some() {
            self.entries.insert(self.hasher.hash_one(path));
        }
    }

    /// Returns the folder's patterns, unless there is no room for it.
    fn add_folder(&mut self, folder: &Path) -> Option<&mut Vec<OsString>> {
        if self.folders.len() == MAX_FOLDERS && !self.folders.contains_key(folder) {
            self.is_full = true;
            return None;
        }
        Some(self.folders.entry(folder.into()).or_default())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;
    use std::time::Duration;

    use super::*;

    /// A mounted Secret, a folder of keys, a glob and a missing file, with their snapshot.
    fn layout(root: &Path) -> FileSnapshot {
        for folder in ["secret/..1", "keys/team", "zones/a", "zones/b"] {
            fs::create_dir_all(root.join(folder)).unwrap();
        }
        for file in ["secret/..1/key", "keys/one", "zones/a/z.conf"] {
            fs::write(root.join(file), "#").unwrap();
        }
        symlink("..1", root.join("secret/..data")).unwrap();
        symlink("..data/key", root.join("secret/key")).unwrap();
        let mut snapshot = FileSnapshot::default();
        for path in ["secret/key", "keys", "later/file", "/dev/null"] {
            snapshot.add(&root.join(path));
        }
        let pattern = format!("{}/zones/*/*.conf", root.display());
        snapshot.add_listing(FileListing::Pattern(pattern)).unwrap();
        snapshot
    }

    #[test]
    fn the_files_and_the_ways_to_them_matter_and_their_neighbours_do_not() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        let paths = WatchedPaths::of(&layout(&root));
        let secret = ["secret/key", "secret/..data", "secret/..1/key"];
        let new = ["keys/two", "keys/team/new", "zones/c", "zones/b/new.conf", "later"];
        for path in secret.into_iter().chain(new) {
            assert!(paths.contains(&root.join(path)), "{path}");
        }
        for path in ["log", "secret/other", "keys/.one.swp", "zones/a/z.jnl", "/dev/null"] {
            assert!(!paths.contains(&root.join(path)), "{path}");
        }
    }

    #[tokio::test]
    async fn each_kind_of_change_brings_a_notification() {
        let changes: [fn(&Path) -> io::Result<()>; 5] = [
            |root| fs::write(root.join("secret/key"), "written in place"),
            |root| fs::write(root.join("zones/b/new.conf"), ""),
            |root| fs::remove_file(root.join("keys/one")),
            |root| fs::rename(root.join("keys"), root.join("moved")),
            |root| {
                symlink("..2", root.join("secret/..new"))?;
                fs::rename(root.join("secret/..new"), root.join("secret/..data"))
            },
        ];
        for (number, change) in changes.into_iter().enumerate() {
            let folder = tempfile::tempdir().unwrap();
            let changed = Arc::new(Notify::new());
            let subscription = subscribe(&layout(folder.path()), changed.clone());
            assert_eq!(subscription.problem, None);
            change(folder.path()).unwrap();
            let notified = tokio::time::timeout(Duration::from_secs(30), changed.notified());
            assert!(notified.await.is_ok(), "change {number}");
        }
    }
}
