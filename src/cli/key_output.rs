//! The `--out` and `--format` flags of each command that makes a key. Start at [`KeyOutputArgs::check`].

use std::io::{self, Write};
use std::path::PathBuf;

use super::{Result, settings};
use crate::config::values;
use crate::key::file::{KeyFileWriter, KeyFormat};
use crate::key::{Algorithm, Key, Secret};
use crate::wire::Name;

#[derive(clap::Args, Default)]
pub(super) struct KeyOutputArgs {
    /// Put the key into this file, which keeps its other content and gets mode 0600
    /// [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    out: Option<PathBuf>,
    /// bind, certbot, env, kea or knot [default: that of the file, or bind]
    #[arg(long, value_parser = values::one_of::<KeyFormat>)]
    format: Option<KeyFormat>,
    /// Whether a file in no known format is overwritten, as `tkey negotiate` has always done.
    #[arg(skip)]
    pub(super) overwrites_unknown: bool,
}

impl KeyOutputArgs {
    pub(super) fn is_given(&self) -> bool {
        self.out.is_some() || self.format.is_some()
    }

    pub(super) fn has_file(&self) -> bool {
        self.writer().is_some()
    }

    /// Fails if such a key could not be written. This comes first, so that a command which fails makes no
    /// key that nobody holds.
    pub(super) fn check(&self, name: &Name, algorithm: Algorithm) -> Result {
        let sample = Key::new(name, algorithm, Secret::random(algorithm.hash.len()));
        match self.writer() {
            Some(writer) => Ok(writer.check(&sample)?),
            None => Ok(self.printed_format().render(&sample).map(drop)?),
        }
    }

    /// Writes or prints a key that is already in force. Its secret cannot be had again, so if that fails,
    /// the key is printed in BIND's format, which can hold any.
    pub(super) fn deliver(&self, key: &Key, validity: Option<&str>) -> Result {
        let Err(error) = self.write(key, validity) else { return Ok(()) };
        if !self.is_given() {
            return Err(error);
        }
        match Self::default().write(key, validity) {
            Ok(()) => {
                Err(format!("{error}; the key is in force, so it is on standard output").into())
            }
            Err(_) => Err(format!("{error}; the key is in force, but its secret is lost").into()),
        }
    }

    /// Writes or prints a key. `validity` says where and when a negotiated key works.
    pub(super) fn write(&self, key: &Key, validity: Option<&str>) -> Result {
        if let Some(writer) = self.writer() {
            // The key is in its file, so a closed standard error is no failure.
            let _ = settings::print("warning", &writer.write(key, validity)?);
            return Ok(());
        }
        let text = self.printed_format().render(key)?;
        let mut out = io::stdout();
        if let (Some(validity), KeyFormat::Bind) = (validity, self.printed_format()) {
            writeln!(out, "# Valid {validity}")?;
        }
        Ok(out.write_all(text.as_bytes())?)
    }

    fn printed_format(&self) -> KeyFormat {
        self.format.unwrap_or(KeyFormat::Bind)
    }

    fn writer(&self) -> Option<KeyFileWriter> {
        let path = self.out.clone().filter(|path| path != "-")?;
        Some(KeyFileWriter {
            path,
            format: self.format,
            overwrites_unknown: self.overwrites_unknown,
        })
    }
}
