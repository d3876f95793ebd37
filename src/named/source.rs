//! Where the text of a configuration comes from, and how a place in it is named. Start at [`ConfFiles`].

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fmt, io};

use zeroize::Zeroizing;

use crate::util::text::Place;

/// The files of a configuration.
pub trait ConfFiles {
    /// Returns the files that an `include` names, in order of name. `directory` is the value of the
    /// `directory` option, if that has been read.
    fn find(&mut self, pattern: &str, directory: Option<&Path>) -> io::Result<Vec<PathBuf>>;

    /// Reads a file of at most `limit` octets.
    fn read(&mut self, path: &Path, limit: u64) -> io::Result<ConfFile>;
}

/// One file of a configuration. Its text is wiped when dropped, since it may hold secrets.
#[derive(Clone, Default)]
pub struct ConfFile {
    /// The device and the inode, which reveal an include cycle whatever path leads into it.
    pub id: (u64, u64),
    pub text: Arc<Zeroizing<String>>,
}

/// A line of a file. Unlike a [`Place`], it is cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    pub file: Arc<PathBuf>,
    pub line: usize,
}

impl Position {
    pub fn place(&self) -> Place {
        Place::Line(self.file.to_path_buf(), self.line)
    }

    pub(super) fn error(&self, what: impl fmt::Display) -> Error {
        Error { place: self.place(), what: what.to_string(), kind: FaultKind::Invalid }
    }

    pub(super) fn limit_error(&self, what: impl fmt::Display) -> Error {
        Error { kind: FaultKind::OverLimit, ..self.error(what) }
    }
}

/// What is wrong with a configuration, and where.
#[derive(Clone, Debug, PartialEq)]
pub struct Error {
    pub place: Place,
    pub what: String,
    pub kind: FaultKind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum FaultKind {
    /// The proxy may not read a file, which the server may well be able to.
    Denied,
    /// A statement is wrong, or a file is missing.
    Invalid,
    /// The configuration as a whole is too large.
    OverLimit,
}

impl Error {
    pub(super) fn of_io(place: Place, error: &io::Error, what: impl fmt::Display) -> Self {
        let is_denied = error.kind() == io::ErrorKind::PermissionDenied;
        let kind = if is_denied { FaultKind::Denied } else { FaultKind::Invalid };
        Self { place, what: what.to_string(), kind }
    }
}
