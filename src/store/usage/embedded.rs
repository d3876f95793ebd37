//! The records of use of a single replica, in a redb file of their own.
//!
//! They are apart from the keys because that file is rewritten whenever a secret leaves it.

use std::fs::{self, OpenOptions};
use std::io;
use std::ops::Bound;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use redb::backends::FileBackend;
use redb::{
    Builder, Database, DatabaseError, Durability, ReadableDatabase, ReadableTable, StorageError,
    TableDefinition,
};

use super::table::{PAGE, RecordChange, RecordTable, ScanCursor, StoredRecord};
use crate::store::Error;
use crate::util::Fallible;

const USAGE_FILE: &str = "usage.redb";
const TABLE: TableDefinition<&str, &[u8]> = TableDefinition::new("usage");

/// The size of redb's cache in bytes. Records are read and written in order, so little is needed.
const CACHE: usize = 1 << 20;

/// Its methods block, which holds up only the thread that keeps the records.
pub(super) struct EmbeddedRecords {
    path: PathBuf,
    /// The file is opened on first use, and again after each error.
    database: Option<Database>,
}

impl EmbeddedRecords {
    pub(super) fn new(folder: &Path) -> Self {
        Self { path: folder.join(USAGE_FILE), database: None }
    }

    fn with_database<T>(
        &mut self,
        work: impl FnOnce(&Database) -> Fallible<T>,
    ) -> Result<T, Error> {
        let path = &self.path;
        let database = self.database.take();
        let run = || {
            let database = database.map_or_else(|| open(path), Ok)?;
            Fallible::Ok((work(&database)?, database))
        };
        let (result, database) =
            run().map_err(|error| Error::transient(format_args!("{}: {error}", path.display())))?;
        self.database = Some(database);
        Ok(result)
    }
}

/// A damaged file is set aside. It holds no key, and the record then says truly that it has only just begun.
fn open(path: &Path) -> Fallible<Database> {
    let mut builder = Builder::new();
    builder.set_cache_size(CACHE).set_check_integrity_on_open(true);
    let open_file = || {
        let mut options = OpenOptions::new();
        let file =
            options.read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
        // Some kinds of damage make redb panic.
        let open =
            std::panic::AssertUnwindSafe(|| builder.create_with_backend(FileBackend::new(file)));
        std::panic::catch_unwind(open)
            .unwrap_or_else(|_| Err(io::Error::other("redb gave up").into()))
    };
    let database = match open_file() {
        Err(error) if is_damage(&error) => {
            let aside = path.with_extension("damaged");
            fs::rename(path, &aside)?;
            tracing::error!(
                "the record of the keys' use begins anew, as its file is damaged ({error}); that is now {}",
                aside.display()
            );
            open_file()?
        }
        result => result?,
    };
    let transaction = database.begin_write()?;
    transaction.open_table(TABLE)?;
    transaction.commit()?;
    Ok(database)
}

fn is_damage(error: &DatabaseError) -> bool {
    match error {
        DatabaseError::DatabaseAlreadyOpen => false,
        DatabaseError::Storage(StorageError::Io(error)) => error.raw_os_error().is_none(),
        _ => true,
    }
}

#[async_trait]
impl RecordTable for EmbeddedRecords {
    async fn fetch(&mut self, names: &[&str]) -> Result<Vec<Option<StoredRecord>>, Error> {
        self.with_database(|database| {
            let table = database.begin_read()?.open_table(TABLE)?;
            let fetch = |name: &&str| {
                Ok(table.get(*name)?.map(|json| StoredRecord::unversioned(json.value())))
            };
            names.iter().map(fetch).collect()
        })
    }

    async fn write(
        &mut self,
        changes: &[RecordChange<'_>],
        is_last: bool,
    ) -> Result<Vec<bool>, Error> {
        self.with_database(|database| {
            let mut transaction = database.begin_write()?;
            transaction.set_durability(if is_last {
                Durability::Immediate
            } else {
                Durability::None
            })?;
            let mut table = transaction.open_table(TABLE)?;
            for RecordChange { name, json, .. } in changes {
                match json {
                    Some(json) => table.insert(*name, json.as_slice())?,
                    None => table.remove(*name)?,
                };
            }
            drop(table);
            transaction.commit()?;
            Ok(vec![true; changes.len()])
        })
    }

    async fn scan(
        &mut self,
        cursor: &mut Option<ScanCursor>,
    ) -> Result<Vec<(String, StoredRecord)>, Error> {
        let after = cursor.take();
        let page: Vec<_> = self.with_database(|database| {
            let table = database.begin_read()?.open_table(TABLE)?;
            let start = after.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
            let rows = table.range((start, Bound::Unbounded))?.take(PAGE);
            rows.map(|row| {
                let (name, json) = row?;
                Ok((name.value().to_owned(), StoredRecord::unversioned(json.value())))
            })
            .collect()
        })?;
        *cursor = page.get(PAGE - 1).map(|(name, _)| name.clone());
        Ok(page)
    }
}
