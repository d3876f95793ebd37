//! The store of a single replica, which is one redb file. Start at [`EmbeddedStore`].

use std::error::Error as StdError;
use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use redb::backends::FileBackend;
use redb::{
    Builder, Database, DatabaseError, ReadableDatabase, ReadableTable, TableDefinition, TableError,
    WriteTransaction,
};
use tokio::task::spawn_blocking;

use super::Error;
use super::local::{ReadExtent, StoreChanges, StoredName};
use super::overlaps::Overlaps;
use super::record::{self, Collection, FORMAT, Row};
use crate::key::table::StoreWrites;
use crate::util::Fallible;

/// The name of the store's file within its folder.
pub const FILE: &str = "keys.redb";
const META: TableDefinition<&str, u64> = TableDefinition::new("meta");

/// If the last rewrite took less than this, an administrator who ends a secret gets an answer only
/// after the file has been rewritten.
const QUICK_REWRITE: Duration = Duration::from_millis(250);

/// Other rewrites may take one part in this many of the time, after a burst of one second.
const REWRITE_SHARE: u32 = 100;

/// How long to wait after a rewrite has failed.
const REWRITE_RETRY: Duration = Duration::from_secs(60);

/// The size of redb's cache in bytes. Reads are served from the key table, so the cache need hold
/// only the upper pages of the tree.
const CACHE: usize = 1 << 20;

/// The redb file, which is opened on the first read and again after each error.
pub(super) struct EmbeddedStore {
    path: PathBuf,
    /// The open database. Any error closes it, since redb takes no more writes after one.
    open: Option<OpenDatabase>,
    /// Whether a secret that has been removed may still be in the file's free pages.
    has_stale_secrets: bool,
    last_rewrite_took: Duration,
    /// When the rewrites so far will have had no more than their share of the time.
    rewrite_budget_full_at: Instant,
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
                build(&path, None)?.database.close()?;
                sync_folder(&path)?;
            }
            Fallible::Ok(())
        };
        create().map_err(|error| {
            Error::permanent(format_args!("cannot create {}: {error}", path.display()))
        })?;
        Ok(Self {
            path,
            open: None,
            has_stale_secrets: true,
            last_rewrite_took: Duration::ZERO,
            rewrite_budget_full_at: Instant::now(),
        })
    }

    /// Opens the file and returns all that it has. A file that is already open has no changes to
    /// report, and is rewritten if that is due.
    pub(super) async fn pull(&mut self) -> Result<StoreChanges, Error> {
        if self.open.is_none() {
            let (open, changes) = self.blocking("open", load).await?;
            self.open = Some(open);
            self.has_stale_secrets = true;
            return Ok(changes);
        }
        let now = Instant::now();
        if self.has_stale_secrets
            && self.rewrite_budget_full_at < now + Duration::from_secs(REWRITE_SHARE.into())
        {
            let cost = self.erase_stale_secrets().await;
            self.rewrite_budget_full_at = self.rewrite_budget_full_at.max(now) + cost;
        }
        Ok(StoreChanges::default())
    }

    /// Saves `writes` in one transaction.
    pub(super) async fn push(&mut self, writes: &StoreWrites) -> Result<(), Error> {
        self.write(Row::all_of(writes)).await?;
        if writes.ends_secret && self.last_rewrite_took < QUICK_REWRITE {
            self.erase_stale_secrets().await;
        }
        Ok(())
    }

    pub(super) async fn read_overlaps(&mut self) -> Result<Overlaps, Error> {
        self.with_file("read", load_overlaps).await
    }

    pub(super) async fn write(&mut self, rows: Vec<Row>) -> Result<(), Error> {
        self.has_stale_secrets |= self.with_file("write to", move |file| save(file, &rows)).await?;
        Ok(())
    }

    /// Runs `work` on the open file, which an error closes.
    async fn with_file<T: Send + 'static>(
        &mut self,
        verb: &str,
        work: impl FnOnce(&Database) -> Fallible<T> + Send + 'static,
    ) -> Result<T, Error> {
        let open = self.open.take();
        let work = move |path: &Path| {
            let open = open.ok_or("it is closed")?;
            let result = work(&open.database)?;
            open.check_in_place(path).map(|()| (open, result))
        };
        let (open, result) = self.blocking(verb, work).await?;
        self.open = Some(open);
        Ok(result)
    }

    /// Replaces the file with one that has only its live data, since redb never clears a page that
    /// it frees. Returns how long other rewrites should pause for this one.
    async fn erase_stale_secrets(&mut self) -> Duration {
        let Some(open) = self.open.take() else { return Duration::ZERO };
        let began = Instant::now();
        let (open, result) = match self.blocking("rewrite", |path| Ok(open.rewrite(path))).await {
            Ok((open, result)) => (Some(open), result.map_err(|error| error.to_string())),
            Err(error) => (None, Err(error.to_string())),
        };
        self.open = open;
        self.has_stale_secrets = result.is_err();
        self.last_rewrite_took = began.elapsed();
        let Err(error) = result else { return self.last_rewrite_took * REWRITE_SHARE };
        tracing::warn!(
            "removed secrets stay readable in {}, which cannot be rewritten: {error}",
            self.path.display()
        );
        self.rewrite_budget_full_at =
            Instant::now() + Duration::from_secs(REWRITE_SHARE.into()) + REWRITE_RETRY;
        Duration::ZERO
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

impl OpenDatabase {
    fn check_in_place(&self, path: &Path) -> Fallible<()> {
        if fs::metadata(path)?.ino() != self.inode {
            return Err("the file was replaced while in use".into());
        }
        Ok(())
    }

    /// Copies the data to a new file in the place of this one. Returns the one that is now at `path`.
    fn rewrite(self, path: &Path) -> (Self, Fallible<()>) {
        let copy = || {
            self.check_in_place(path)?;
            let path = path.canonicalize()?;
            build(&path, Some(&self.database)).map(|new| (new, path))
        };
        match copy() {
            Ok((new, path)) => (new, sync_folder(&path)),
            Err(error) => (self, Err(error)),
        }
    }
}

/// Makes the file at `path`, with the data of `source` if there is one. The file is built under
/// another name, so that a crash never leaves half of one.
fn build(path: &Path, source: Option<&Database>) -> Fallible<OpenDatabase> {
    let staging = path.with_extension("new");
    let build = || {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&staging)?;
        let new = file.metadata()?;
        // Only root can keep another user's file theirs. A sandbox may end any other process that tries.
        if let Ok(old) = fs::metadata(path)
            && new.uid() == 0
            && old.uid() != 0
        {
            let _ = fchown(&file, Some(old.uid()), Some(old.gid()));
        }
        let database =
            Builder::new().set_cache_size(CACHE).create_with_backend(FileBackend::new(file))?;
        let transaction = begin(&database)?;
        transaction.open_table(META)?.insert("format", FORMAT)?;
        for collection in Collection::ALL {
            let mut copy = transaction.open_table(table(collection))?;
            if let Some(source) = source {
                for_each_row(source, collection, |name, json| {
                    Ok(copy.insert(name, json).map(drop)?)
                })?;
            }
        }
        transaction.commit()?;
        fs::rename(&staging, path)?;
        Ok(OpenDatabase { database, inode: new.ino() })
    };
    build().inspect_err(|_| drop(fs::remove_file(&staging)))
}

fn sync_folder(path: &Path) -> Fallible<()> {
    Ok(File::open(path.parent().ok_or("it has no folder")?)?.sync_all()?)
}

fn table(collection: Collection) -> TableDefinition<'static, &'static str, &'static [u8]> {
    TableDefinition::new(collection.into())
}

fn for_each_row(
    database: &Database,
    collection: Collection,
    mut visit: impl FnMut(&str, &[u8]) -> Fallible<()>,
) -> Fallible<()> {
    let rows = match database.begin_read()?.open_table(table(collection)) {
        // Earlier releases made only the table of keys.
        Err(TableError::TableDoesNotExist(_)) if collection != Collection::Keys => return Ok(()),
        rows => rows.map_err(damaged)?,
    };
    for row in rows.iter()? {
        let (name, value) = row?;
        visit(name.value(), value.value())?;
    }
    Ok(())
}

fn load(path: &Path) -> Fallible<(OpenDatabase, StoreChanges)> {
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
    check_format(&database)?;
    let mut changes = StoreChanges { extent: ReadExtent::Whole, ..StoreChanges::default() };
    for_each_row(&database, Collection::Keys, |name, bytes| {
        let entry = name.parse().ok().and_then(|name| record::decode(&name, bytes));
        let entry = entry.ok_or_else(|| damaged(format_args!("key {name:?} is unreadable")))?;
        let name = entry.key.name.clone();
        changes.names.insert(name, StoredName { entry: Some(entry), removal: None });
        Ok(())
    })?;
    for_each_row(&database, Collection::Revocations, |_, bytes| {
        let revocation = record::decode_revocation(bytes)
            .ok_or_else(|| damaged("a revocation is unreadable"))?;
        changes.revocations.insert(revocation.id(), revocation);
        Ok(())
    })?;
    Ok((OpenDatabase { database, inode: metadata.ino() }, changes))
}

fn check_format(database: &Database) -> Fallible<()> {
    let meta = database.begin_read()?.open_table(META).map_err(damaged)?;
    match meta.get("format")?.ok_or_else(|| damaged("it names no format"))?.value() {
        FORMAT => Ok(()),
        format => Err(format!("it has format {format}, and this version reads {FORMAT}").into()),
    }
}

fn load_overlaps(database: &Database) -> Fallible<Overlaps> {
    let mut overlaps = Overlaps::new();
    for_each_row(database, Collection::Overlaps, |name, bytes| {
        let read = |name| record::decode_overlap(&name, bytes).map(|overlap| (name, overlap));
        let overlap = name.parse().ok().and_then(read);
        overlaps.extend([overlap.ok_or_else(|| damaged("an overlap is unreadable"))?]);
        Ok(())
    })?;
    Ok(overlaps)
}

/// Saves `rows` in one transaction. Returns whether a record with a secret was replaced or removed.
fn save(database: &Database, rows: &[Row]) -> Fallible<bool> {
    let transaction = begin(database)?;
    let mut has_replaced = false;
    for Row { collection, name, json } in rows {
        let mut table = transaction.open_table(table(*collection))?;
        let earlier = match json {
            Some(json) => table.insert(name.as_str(), json.as_slice())?,
            None => table.remove(name.as_str())?,
        };
        has_replaced |= earlier.is_some() && *collection != Collection::Revocations;
    }
    transaction.commit()?;
    Ok(has_replaced)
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
