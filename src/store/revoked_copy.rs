//! A replica's own copy of the orders of `keys revoke`. Start at [`RevokedCopy::load`].
//!
//! A key from a file needs no store to work. A replica that started while Redis was down would
//! therefore accept a revoked one, if it had only Redis to learn the orders from.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::task::spawn_blocking;

use super::local::LocalState;
use super::record::{self, Row};
use super::seal::Sealer;
use crate::key::table::{Revocation, RevokedKey, TableChange};
use crate::util::files::PrivateFile;

const FILE: &str = "revoked";

/// Keeps the file in step with the orders that are in force.
pub(super) struct RevokedCopy {
    file: Arc<SealedFile>,
    /// The count of changes to the orders when they were last written or read. There is none if
    /// the file is unreadable, and so must be replaced.
    changes: Option<u64>,
}

/// One line of JSON for each order, sealed as a whole.
struct SealedFile {
    path: PathBuf,
    sealer: Arc<Sealer>,
    /// The store's prefix, so that the orders of one deployment never reach another's store.
    prefix: String,
}

impl RevokedCopy {
    /// Puts the orders in `folder` in force. They then count as those of a replica that has been
    /// cut off: the store ends any that were restored meanwhile, and gets back any that it has lost.
    pub(super) fn load(
        folder: &Path,
        prefix: &str,
        sealer: Arc<Sealer>,
        local: &LocalState,
    ) -> Self {
        let file = SealedFile { path: folder.join(FILE), sealer, prefix: prefix.into() };
        let revoked = &local.proxy.table.revoked;
        let changes = match file.read() {
            Ok(orders) => {
                for order in orders {
                    local.edit(|editor| editor.apply(&TableChange::Revoke(order)));
                }
                Some(revoked.changes())
            }
            Err(error) if error.kind() == io::ErrorKind::NotFound => Some(revoked.changes()),
            Err(error) => {
                let path = file.path.display();
                tracing::warn!("cannot read {path}, so only Redis knows what is revoked: {error}");
                None
            }
        };
        Self { file: file.into(), changes }
    }

    /// Writes the orders if they have changed. A failure is logged, and the next change tries again.
    pub(super) async fn save(&mut self, local: &LocalState) {
        let revoked = &local.proxy.table.revoked;
        let changes = revoked.changes();
        if self.changes.replace(changes) == Some(changes) {
            return;
        }
        let orders = revoked.all();
        let file = self.file.clone();
        if let Ok(Err(error)) = spawn_blocking(move || file.write(&orders)).await {
            let path = self.file.path.display();
            tracing::warn!("cannot write {path}, so only Redis knows what is revoked: {error}");
        }
    }
}

impl SealedFile {
    fn read(&self) -> io::Result<Vec<Arc<Revocation>>> {
        let plain = self.sealer.open((FILE, &self.prefix), &fs::read(&self.path)?);
        let lines = plain.ok_or_else(|| {
            io::Error::other("it is damaged, or is for another store.prefix or encryption key")
        })?;
        Ok(lines.split(|&octet| octet == b'\n').filter_map(record::decode_revocation).collect())
    }

    fn write(&self, orders: &[Arc<RevokedKey>]) -> io::Result<()> {
        let mut lines = Vec::new();
        for order in orders {
            let row = Row::revocation(&RevokedKey::clone(order).into());
            lines.extend(row.json.iter().flat_map(|json| json.iter()));
            lines.push(b'\n');
        }
        DirBuilder::new().recursive(true).mode(0o700).create(self.path.with_file_name(""))?;
        PrivateFile::open(&self.path)?.replace(&self.sealer.seal((FILE, &self.prefix), &lines))
    }
}
