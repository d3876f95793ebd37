//! The store of a single replica, which is one redb file. Start at [`EmbeddedStore`].

use std::error::Error as StdError;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use redb::backends::FileBackend;
use redb::{
    Builder, Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition,
    WriteTransaction,
};
use tokio::task::spawn_blocking;

use super::record::{self, FORMAT};
use super::{Error, StoreChanges, StoreWrite};
use crate::table::KeyEntry;

/// The name of the store's file within its folder.
pub const FILE: &str = "keys.redb";
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");
const KEYS: TableDefinition<&str, &[u8]> = TableDefinition::new("keys");

/// The size of redb's cache in bytes. Reads are served from the key table, so the cache need hold
/// only the upper pages of the tree.
const CACHE: usize = 1 << 20;

type Fallible<T> = Result<T, Box<dyn StdError + Send + Sync>>;

/// The redb file, which is opened on the first read and again after each error.
pub(super) struct EmbeddedStore {
    path: PathBuf,
    /// The open database. Any error closes it, since redb takes no more writes after one.
    open: Option<OpenDatabase>,
}

struct OpenDatabase {
    database: Database,
    /// The file's inode at opening, which shows whether the file has been replaced since.
    inode: u64,
}

impl EmbeddedStore {
    /// Makes the folder and the file if there is none. A file that is there is never replaced.
    pub(super) fn create(folder: &Path) -> Result<Self, Error> {
        let path = folder.join(FILE);
        let create = || {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            if !path.try_exists()? && !path.is_symlink() {
                initialize(&path)?;
                File::open(folder)?.sync_all()?;
            }
            Fallible::Ok(())
        };
        create().map_err(|error| {
            Error::permanent(format_args!("cannot create {}: {error}", path.display()))
        })?;
        Ok(Self { path, open: None })
    }

    /// Opens the file and returns all its keys. An open file has no changes to report.
    pub(super) async fn pull(&mut self) -> Result<StoreChanges, Error> {
        if self.open.is_some() {
            return Ok(StoreChanges::default());
        }
        let (open, entries) = self.blocking("open", load).await?;
        self.open = Some(open);
        Ok(StoreChanges { entries, complete: true, ..StoreChanges::default() })
    }

    /// Saves `writes` in one transaction.
    pub(super) async fn push(&mut self, writes: Vec<StoreWrite>) -> Result<(), Error> {
        let open = self.open.take();
        let save = move |path: &Path| {
            let open = open.ok_or("it is closed")?;
            save(&open.database, &writes)?;
            match fs::metadata(path)?.ino() == open.inode {
                true => Ok(open),
                false => Err("the file was replaced while in use".into()),
            }
        };
        self.open = Some(self.blocking("write to", save).await?);
        Ok(())
    }

    /// Runs `work` on a thread that may block. `verb` names the work in an error message.
    async fn blocking<T: Send + 'static>(
        &self,
        verb: &str,
        work: impl FnOnce(&Path) -> Fallible<T> + Send + 'static,
    ) -> Result<T, Error> {
        let path = self.path.clone();
        // Some kinds of damage make redb panic.
        let result = spawn_blocking(move || work(&path))
            .await
            .unwrap_or_else(|_| Err(damaged("redb gave up")));
        result.map_err(|error| {
            Error::permanent(format_args!("cannot {verb} {}: {error}", self.path.display()))
        })
    }
}

/// Builds the file under another name, so that a crash never leaves half of one.
fn initialize(path: &Path) -> Fallible<()> {
    let staging = path.with_extension("new");
    let file = OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(&staging)?;
    let database = Builder::new().create_with_backend(FileBackend::new(file))?;
    let transaction = begin(&database)?;
    transaction.open_table(META)?.insert("format", FORMAT)?;
    transaction.open_table(KEYS)?;
    transaction.commit()?;
    database.close()?;
    Ok(fs::rename(staging, path)?)
}

fn load(path: &Path) -> Fallible<(OpenDatabase, Vec<Arc<KeyEntry>>)> {
    let metadata = fs::metadata(path)?;
    // A restored copy has the mode that its tool gave it. Another user's file keeps its mode.
    let _ = fs::set_permissions(path, Permissions::from_mode(0o600));
    let opened = Builder::new().set_cache_size(CACHE).set_check_integrity_on_open(true).open(path);
    let database = opened.map_err(|error| match error {
        DatabaseError::DatabaseAlreadyOpen => {
            "another process has it open; replicas need [store]".into()
        }
        DatabaseError::Storage(redb::StorageError::Io(error)) if error.raw_os_error().is_some() => {
            error.into()
        }
        error => damaged(error),
    })?;
    let transaction = database.begin_read()?;
    match transaction.open_table(META).map_err(damaged)?.get("format")?.map(|format| format.value())
    {
        Some(FORMAT) => {}
        Some(format) => {
            return Err(format!("it has format {format}, and this version reads {FORMAT}").into());
        }
        None => return Err(damaged("it names no format")),
    }
    let mut entries = Vec::new();
    for row in transaction.open_table(KEYS).map_err(damaged)?.iter()? {
        let (name, bytes) = row?;
        let entry = name.value().parse().ok().and_then(|name| record::decode(&name, bytes.value()));
        entries.push(
            entry.ok_or_else(|| damaged(format_args!("key {:?} is unreadable", name.value())))?,
        );
    }
    drop(transaction);
    Ok((OpenDatabase { database, inode: metadata.ino() }, entries))
}

fn save(database: &Database, writes: &[StoreWrite]) -> Fallible<()> {
    let transaction = begin(database)?;
    let mut keys = transaction.open_table(KEYS)?;
    for write in writes {
        match write {
            StoreWrite::Put(entry) => {
                keys.insert(&*entry.key.name.to_string(), &record::encode(entry)[..])?
            }
            StoreWrite::Delete(name, _) => keys.remove(&*name.to_string())?,
        };
    }
    drop(keys);
    Ok(transaction.commit()?)
}

fn begin(database: &Database) -> Fallible<WriteTransaction> {
    let mut transaction = database.begin_write()?;
    // Without two phases, damage to the last commit looks like a crash, and is rolled back.
    transaction.set_two_phase_commit(true);
    Ok(transaction)
}

fn damaged(detail: impl std::fmt::Display) -> Box<dyn StdError + Send + Sync> {
    format!("it is damaged ({detail}); restore a backup, or move it away to start with no keys")
        .into()
}
