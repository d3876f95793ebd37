//! A sealed copy of the whole key table, and how it is merged into another table.
//!
//! Start at [`Backup::of`] and [`Store::import`].

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;
use zeroize::Zeroizing;

use super::record::Row;
use super::seal::Sealer;
use super::writer::BATCH;
use super::{Error, Store, record};
use crate::key::table::{Conflict, KeyEntry, KeyTable, Revocation, TableChange};
use crate::key::{RemovalReason, Secret};

/// A backup begins with this text and the format's number on one line.
const MAGIC: &str = "tsig-proxy backup ";
const FORMAT: &str = "1\n";

/// The keys and the revocations of one table.
pub struct Backup {
    pub keys: Vec<Arc<KeyEntry>>,
    pub revocations: Vec<Arc<Revocation>>,
}

/// Why a backup cannot be read.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BackupError {
    #[error("the file is not a backup of tsig-proxy")]
    Foreign,
    #[error("the backup has a format that this version cannot read")]
    Format,
    #[error("the backup is cut short")]
    Cut,
    #[error("the backup was sealed with another key than that of keys.backup_key_file")]
    WrongKey,
    #[error("the backup is damaged")]
    Damaged,
}

/// What an import did with each key of a backup.
#[derive(Default, Serialize, utoipa::ToSchema)]
pub struct ImportReport {
    /// The keys that were added, or that replaced an earlier version of themselves.
    pub imported: usize,
    /// The keys that the table has already, in this version or a later one.
    pub present: usize,
    /// The keys that are revoked, or that descend from a credential which this proxy lacks.
    pub revoked: usize,
    pub expired: usize,
    /// The keys that were left out because the table is at its limit.
    pub no_room: usize,
    /// The names of the keys that were left out because another key has their name.
    pub name_taken: Vec<String>,
}

impl Backup {
    /// Copies what `table` holds, apart from GSS contexts.
    pub fn of(table: &KeyTable) -> Self {
        let keys = table.entries().into_iter().filter(|entry| !entry.is_context()).collect();
        Self { keys, revocations: table.revocations() }
    }

    /// Returns the first line, a proof of `key`, and the sealed records, each of the last two after
    /// its length. With the lengths and the proof, a reader can tell what is wrong with a file.
    pub fn seal(&self, key: &Secret) -> Result<Vec<u8>, Error> {
        let keys = self.keys.iter().map(|entry| Row::key(&entry.key.name, Some(entry)));
        let rows: Vec<_> =
            keys.chain(self.revocations.iter().map(|it| Row::revocation(it))).collect();
        let lines = rows.iter().flat_map(|Row { collection, name, json }| {
            let json = json.as_deref().map_or(&[][..], Vec::as_slice);
            [collection.kind().as_bytes(), b" ", name.as_bytes(), b" ", json, b"\n"]
        });
        let plain = Zeroizing::new(lines.collect::<Vec<_>>().concat());

        let sealer = Sealer::new(key)?;
        let mut file = [MAGIC, FORMAT].concat().into_bytes();
        for part in [sealer.seal(("backup proof", ""), &[]), sealer.seal(("backup", ""), &plain)] {
            file.extend((part.len() as u64).to_be_bytes());
            file.extend(part);
        }
        Ok(file)
    }

    /// Whether `file` begins as a backup does.
    pub fn has_magic(file: &[u8]) -> bool {
        file.starts_with(MAGIC.as_bytes())
    }

    /// Reads what [`Self::seal`] has written.
    pub fn open(file: &[u8], key: &Secret) -> Result<Self, BackupError> {
        let mut rest = strip(file, MAGIC, BackupError::Foreign)?;
        rest = strip(rest, FORMAT, BackupError::Format)?;
        let mut part = || {
            let (len, after) = rest.split_first_chunk()?;
            let (part, after) =
                after.split_at_checked(u64::from_be_bytes(*len).try_into().ok()?)?;
            rest = after;
            Some(part)
        };
        let (proof, sealed) = part().zip(part()).ok_or(BackupError::Cut)?;
        let sealer = Sealer::new(key).map_err(|_| BackupError::WrongKey)?;
        match (sealer.open(("backup proof", ""), proof), sealer.open(("backup", ""), sealed)) {
            (None, None) => Err(BackupError::WrongKey),
            (Some(_), Some(plain)) if rest.is_empty() => {
                Self::parse(&plain).ok_or(BackupError::Format)
            }
            _ => Err(BackupError::Damaged),
        }
    }

    /// Reads the text inside a backup, which has one line for each record.
    pub fn parse(plain: &[u8]) -> Option<Self> {
        let mut backup = Self { keys: Vec::new(), revocations: Vec::new() };
        for line in str::from_utf8(plain).ok()?.lines() {
            let (kind, rest) = line.split_once(' ')?;
            let (name, json) = rest.split_once(' ')?;
            match kind {
                "key" => backup.keys.push(record::decode(&name.parse().ok()?, json.as_bytes())?),
                "revocation" => {
                    backup.revocations.push(record::decode_revocation(json.as_bytes())?)
                }
                _ => return None,
            }
        }
        Some(backup)
    }
}

fn strip<'a>(file: &'a [u8], prefix: &str, error: BackupError) -> Result<&'a [u8], BackupError> {
    let error = if prefix.as_bytes().starts_with(file) { BackupError::Cut } else { error };
    file.strip_prefix(prefix.as_bytes()).ok_or(error)
}

/// See [`Store::import`].
pub(super) async fn import(store: &Store, mut backup: Backup) -> Result<ImportReport, Error> {
    // An earlier state of a revocation must not take the place of the store's.
    backup.revocations.retain(|it| !store.local.edit(|editor| editor.has_revocation(it)));
    backup.revocations.sort_by_key(|revocation| revocation.at);
    commit_all(store, backup.revocations.into_iter().map(TableChange::Revoke).collect()).await?;

    let mut report = ImportReport::default();
    // A negotiated key is valid only once the API key that it descends from is there.
    let (negotiated, api_keys): (Vec<_>, Vec<_>) =
        backup.keys.into_iter().partition(|entry| entry.agreement().is_some());
    for mut entries in [api_keys, negotiated] {
        let proxy = &store.local.proxy;
        let now = store.local.now();
        entries.retain(|entry| {
            let reason = proxy.table.invalid_reason(entry, &proxy.rules().keyring, now);
            report.expired += usize::from(reason == Some(RemovalReason::Expired));
            report.revoked += usize::from(reason == Some(RemovalReason::Revoked));
            reason.is_none()
        });
        let restore = |entry| TableChange::Restore(proxy.table.merged(entry));
        let results = commit_all(store, entries.iter().map(restore).collect()).await?;
        for (entry, result) in entries.iter().zip(results) {
            match result {
                Ok(()) => report.imported += 1,
                Err(Conflict::Taken(other)) if other.version.id == entry.version.id => {
                    report.present += 1
                }
                Err(Conflict::Taken(_)) => report.name_taken.push(entry.key.name.to_string()),
                Err(Conflict::Revoked | Conflict::Missing) => report.revoked += 1,
                Err(Conflict::Full) => report.no_room += 1,
            }
        }
    }
    Ok(report)
}

/// Commits a batch at a time, which leaves room in the writer's queue for clients.
async fn commit_all(
    store: &Store,
    changes: Vec<TableChange>,
) -> Result<Vec<Result<(), Conflict>>, Error> {
    stream::iter(changes).map(|change| store.commit(change)).buffered(BATCH).try_collect().await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_is_cut_or_changed_anywhere_or_has_another_key_says_so() {
        let [key, other] = [1, 2].map(|octet| Secret::new(&[octet; 32]));
        let file = Backup { keys: Vec::new(), revocations: Vec::new() }.seal(&key).unwrap();
        let error = |file: &[u8], key| Backup::open(file, key).err();
        assert_eq!(error(&file, &key), None);
        assert_eq!(error(&file, &other), Some(BackupError::WrongKey));
        assert_eq!(error(&[&file[..], b"\n"].concat(), &key), Some(BackupError::Damaged));
        assert_eq!(error(b"key \"a\" {};", &key), Some(BackupError::Foreign));
        assert_eq!(error(b"tsig-proxy backup 2\n", &key), Some(BackupError::Format));
        for index in 0..file.len() {
            assert_eq!(error(&file[..index], &key), Some(BackupError::Cut));
            let mut changed = file.clone();
            changed[index] ^= 0x80;
            assert!(error(&changed, &key).is_some_and(|error| error != BackupError::WrongKey));
        }
    }
}
