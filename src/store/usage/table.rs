//! What the record of use needs of a store. Start at [`RecordTable`].

use async_trait::async_trait;

use crate::store::Error;

/// How many records one step reads or writes.
pub(super) const PAGE: usize = 512;

/// JSON objects by name, which several replicas may change.
#[async_trait]
pub(super) trait RecordTable: Send {
    async fn fetch(&mut self, names: &[&str]) -> Result<Vec<Option<StoredRecord>>, Error>;

    /// Makes each change whose record is still as it was read, and says which those were. Only after the write
    /// that `is_last` must they all survive a crash.
    async fn write(
        &mut self,
        changes: &[RecordChange<'_>],
        is_last: bool,
    ) -> Result<Vec<bool>, Error>;

    /// Returns some records and moves `cursor` past them. It is `None` at the start and at the end. A record can
    /// come twice.
    async fn scan(
        &mut self,
        cursor: &mut Option<ScanCursor>,
    ) -> Result<Vec<(String, StoredRecord)>, Error>;
}

pub(super) type ScanCursor = String;

pub(super) struct StoredRecord {
    /// This is empty if no replica has written the record.
    pub(super) json: Vec<u8>,
    /// What tells this state of the record from others.
    pub(super) version: Vec<u8>,
}

impl StoredRecord {
    /// A record that no other process can change.
    pub(super) fn unversioned(json: &[u8]) -> Self {
        Self { json: json.into(), version: Vec::new() }
    }
}

pub(super) struct RecordChange<'a> {
    pub(super) name: &'a str,
    /// The version that was read, which is empty if there was no record.
    pub(super) version: Vec<u8>,
    /// Without this, the record is removed.
    pub(super) json: Option<Vec<u8>>,
}
