//! When to read the settings again, and how to do so while their files are being written. Start at
//! [`SettingsWatcher::next`].

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{mem, thread};

use tokio::signal::unix::Signal;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::notifications::{FileSubscription, subscribe};
use crate::config::{LoadedSettings, SettingsSources};
use crate::named::KeptFiles;
use crate::util::files::{self, FileSnapshot, SETTLE_TIME};
use crate::util::text::{Diagnostics, Place};

/// Without a notification, the files are looked at after `POLL`, and `POLL_PER_FILE` for each. That
/// takes the same small share of a core however many there are.
const POLL: Duration = Duration::from_secs(1);
const POLL_PER_FILE: Duration = Duration::from_millis(1);

/// How long a reload waits for all files to be at rest together. In a busy folder they never are.
const WAIT_FOR_ALL: Duration = Duration::from_secs(2);

/// How long one reading then waits, in all, for single files to come to rest.
const WAIT_FOR_WRITERS: Duration = Duration::from_secs(5);

/// Reads the settings again on SIGHUP, and when one of their files has changed.
pub(super) struct SettingsWatcher {
    sources: Arc<SettingsSources>,
    hangup: Signal,
    /// The files as they were last read, with success or without.
    last_read: Arc<FileSnapshot>,
    /// The files as they were last read with success.
    last_valid: Arc<FileSnapshot>,
    /// The files of `named.conf` that that reading has kept.
    kept_files: Arc<KeptFiles>,
    notified: Arc<Notify>,
    subscription: FileSubscription,
}

impl SettingsWatcher {
    /// `files` and `kept_files` are those of the settings in force.
    pub(super) fn new(
        sources: SettingsSources,
        files: FileSnapshot,
        kept_files: Arc<KeptFiles>,
        hangup: Signal,
    ) -> Self {
        let files = Arc::new(files);
        Self {
            sources: sources.into(),
            hangup,
            last_read: files.clone(),
            last_valid: files,
            kept_files,
            notified: Arc::default(),
            subscription: FileSubscription::default(),
        }
    }

    /// Waits for SIGHUP or a change, and returns the settings or what is wrong with them.
    pub(super) async fn next(&mut self) -> Result<LoadedSettings, Vec<String>> {
        self.subscribe().await;
        let has_changed = self.wait().await;
        let sources = self.sources.clone();
        let last_read = self.last_read.clone();
        let last_valid = self.last_valid.clone();
        let kept_files = self.kept_files.clone();
        let reading = spawn_blocking(move || {
            let load = || sources.load_after(&kept_files);
            let (loaded, diagnostics) = read(load, &last_read, &last_valid, has_changed);
            super::log_warnings(loaded.as_ref(), &diagnostics);
            // Only the warnings need the server's zones, which take the most room.
            (loaded.map(|loaded| LoadedSettings { named: None, ..loaded }), diagnostics)
        });
        let (loaded, diagnostics) = reading.await.map_err(|error| vec![error.to_string()])?;
        let mut replaced = vec![mem::replace(&mut self.last_read, diagnostics.files.into())];
        if let Some(loaded) = &loaded {
            self.kept_files = loaded.kept_files.clone();
            replaced.push(mem::replace(&mut self.last_valid, self.last_read.clone()));
        }
        // Freeing a million paths would hold up the TCP clients.
        let _ = spawn_blocking(move || drop(replaced)).await;
        loaded.ok_or(diagnostics.errors)
    }

    /// Asks for notifications about the files that were last read.
    async fn subscribe(&mut self) {
        // The old watches go first, so that they do not count against the kernel's limit.
        let FileSubscription { problem: known, .. } = mem::take(&mut self.subscription);
        let files = self.last_read.clone();
        let notified = self.notified.clone();
        self.subscription =
            spawn_blocking(move || subscribe(&files, notified)).await.unwrap_or_default();
        if let (None, Some(problem)) = (known, &self.subscription.problem) {
            let seconds = self.poll_interval().as_secs();
            tracing::warn!(
                "the kernel will not report every change to the files, so one may take {seconds} s to be noticed: {problem}"
            );
        }
        // A file may have changed since it was read, while there was no watch.
        self.notified.notify_one();
    }

    fn poll_interval(&self) -> Duration {
        POLL + POLL_PER_FILE * self.last_read.files().count() as u32
    }

    /// Waits for SIGHUP or a change, and returns whether a file has changed.
    async fn wait(&mut self) -> bool {
        let interval = self.poll_interval();
        loop {
            let is_asked = tokio::select! {
                biased;
                _ = self.hangup.recv() => true,
                () = self.notified.notified() => false,
                () = sleep(interval) => false,
            };
            let files = self.last_read.clone();
            let has_changed = spawn_blocking(move || files.has_changed()).await.unwrap_or(true);
            if has_changed || is_asked {
                return has_changed;
            }
        }
    }
}

/// Reads the settings, from files that are all at rest if that comes about soon.
fn read(
    load: impl Fn() -> (Option<LoadedSettings>, Diagnostics),
    last_read: &FileSnapshot,
    last_valid: &FileSnapshot,
    has_changed: bool,
) -> (Option<LoadedSettings>, Diagnostics) {
    let deadline = Instant::now() + WAIT_FOR_ALL;
    if has_changed {
        wait_until_quiet(last_read, deadline);
    }
    loop {
        let (loaded, mut diagnostics) = files::waiting_for_writers(WAIT_FOR_WRITERS, &load);
        // Files that change together, as a certificate and its key do, are best read together.
        if Instant::now() < deadline && diagnostics.files.has_changed_file() {
            wait_until_quiet(&diagnostics.files, deadline);
            continue;
        }
        if loaded.is_some()
            && let Some(path) = briefly_missing(last_valid, &diagnostics.files)
        {
            let what = "the file was missing for a moment, as if it were being written anew";
            diagnostics.error(&Place::File(path), what);
            return (None, diagnostics);
        }
        return (loaded, diagnostics);
    }
}

fn wait_until_quiet(files: &FileSnapshot, deadline: Instant) {
    let mut state = files.present_state();
    while Instant::now() < deadline {
        thread::sleep(SETTLE_TIME);
        if mem::replace(&mut state, files.present_state()) == state {
            return;
        }
    }
}

/// A file that `old` has and `new` lacks, and that is back in its folder a moment later.
///
/// Some editors remove a file and then write it anew. A reload in between would revoke the file's
/// keys, and with them every key that was negotiated under them.
fn briefly_missing(old: &FileSnapshot, new: &FileSnapshot) -> Option<PathBuf> {
    let is_lost = |path: &_| old.had_file(path) && !new.had_file(path);
    if new.listings().next().is_none() || !old.files().any(is_lost) {
        return None;
    }
    thread::sleep(SETTLE_TIME);
    new.list_again().find(|path| is_lost(path) && path.is_file())
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_file_that_comes_back_is_told_from_one_that_is_gone_or_new() {
        let folder = tempfile::tempdir().unwrap();
        let snapshot = || {
            let mut snapshot = FileSnapshot::default();
            snapshot.add(folder.path());
            snapshot
        };
        let file = folder.path().join("key");
        fs::write(&file, "#").unwrap();
        let old = snapshot();
        fs::remove_file(&file).unwrap();
        let new = snapshot();
        fs::write(folder.path().join("another"), "#").unwrap();
        assert_eq!(briefly_missing(&old, &new), None);
        fs::write(&file, "#").unwrap();
        assert_eq!(briefly_missing(&old, &new), Some(file));
    }
}
