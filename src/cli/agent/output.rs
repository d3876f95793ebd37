//! Where the agent puts its keys. Start at [`AgentOutput::write`].

use std::fmt;

use super::kubernetes::KubernetesSecret;
use crate::cli::Result;
use crate::egress::lease::Lease;
use crate::key::file::{KeyFileWriter, Succession};
use crate::wire::Name;

/// The place from which the client reads its key.
pub(super) enum AgentOutput {
    File(ClientFile),
    Secret(KubernetesSecret),
}

impl AgentOutput {
    /// Replaces the previous key in one step. After an error, the previous key is still there.
    pub(super) async fn write(&mut self, lease: &Lease) -> Result {
        match self {
            Self::File(file) => file.write(lease),
            Self::Secret(secret) => secret.write(&lease.key).await,
        }
    }
}

impl fmt::Display for AgentOutput {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(file) => file.writer.path.display().fmt(f),
            Self::Secret(secret) => secret.fmt(f),
        }
    }
}

/// A client's file, and the place of the agent's key in it.
pub(super) struct ClientFile {
    writer: KeyFileWriter,
    original: Name,
    last: Option<Name>,
    /// The warnings of the last write, which are not logged again while they hold.
    warnings: Vec<String>,
}

impl ClientFile {
    pub(super) fn new(writer: KeyFileWriter, original: Name) -> Self {
        Self { writer, original, last: None, warnings: Vec::new() }
    }

    fn write(&mut self, lease: &Lease) -> Result {
        let validity = format!("until {}", lease.expiration);
        let succession = Succession { original: &self.original, last: self.last.as_ref() };
        let warnings = self.writer.write_successor(&lease.key, &validity, succession)?;
        for warning in warnings.iter().filter(|warning| !self.warnings.contains(warning)) {
            tracing::warn!("{warning}");
        }
        self.warnings = warnings;
        self.last = Some(lease.key.name.clone());
        Ok(())
    }
}
