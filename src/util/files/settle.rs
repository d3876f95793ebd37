//! Keeps a reload from reading a file that is being written. Start at [`waiting_for_writers`].

use std::cell::Cell;
use std::fs::File;
use std::time::{Duration, SystemTime};
use std::{io, thread};

/// A file counts as whole once nothing has been written to it for this long.
pub const SETTLE_TIME: Duration = Duration::from_millis(300);

thread_local! {
    /// How much longer this thread may wait for files, or `None` if it takes them as they are.
    static WAIT_LEFT: Cell<Option<Duration>> = const { Cell::new(None) };
}

/// Runs `load`, within which [`read_whole`] waits for writers for up to `limit` in all.
///
/// This is a mode of the thread, so that it covers every reader of a file that a setting can reach.
pub fn waiting_for_writers<T>(limit: Duration, load: impl FnOnce() -> T) -> T {
    WAIT_LEFT.set(Some(limit));
    let result = load();
    WAIT_LEFT.set(None);
    result
}

/// Returns what `read` makes of `file`. Within [`waiting_for_writers`], the file has been left alone
/// from [`SETTLE_TIME`] before that until its end, so `read` may be called more than once.
///
/// The open file is watched and not its path, so a file that is replaced by a rename is whole
/// however often that happens.
pub fn read_whole<T>(file: &File, mut read: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    while let Some(wait_left) = WAIT_LEFT.get()
        && let before = file.metadata()?
        && before.is_file()
    {
        let written = before.modified()?;
        // A file can be dated in the future, by another host's clock.
        let age =
            SystemTime::now().duration_since(written).unwrap_or_else(|early| early.duration());
        let mut wait = SETTLE_TIME.saturating_sub(age);
        if wait.is_zero() {
            let result = read();
            let after = file.metadata()?;
            if (after.modified()?, after.len()) == (written, before.len()) {
                return result;
            }
            wait = SETTLE_TIME;
        }
        if wait > wait_left {
            return Err(io::Error::other(
                "the file keeps changing, so it may be half written; replace it by a rename",
            ));
        }
        WAIT_LEFT.set(Some(wait_left - wait));
        thread::sleep(wait);
    }
    read()
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn a_file_that_changes_while_it_is_read_is_read_again() {
        let file = tempfile::tempfile().unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH).unwrap();
        let read = || {
            let size = file.metadata()?.len();
            if size == 0 {
                (&file).write_all(b"whole")?;
            }
            Ok(size)
        };
        assert_eq!(waiting_for_writers(SETTLE_TIME * 10, || read_whole(&file, read)).unwrap(), 5);
    }

    #[test]
    fn a_file_that_never_rests_is_an_error_only_in_a_reload() {
        let file = tempfile::tempfile().unwrap();
        let read = || (&file).write_all(b"more");
        let error = waiting_for_writers(SETTLE_TIME * 2, || read_whole(&file, read)).unwrap_err();
        assert!(error.to_string().starts_with("the file keeps changing"));
        assert!(read_whole(&file, read).is_ok());
    }
}
