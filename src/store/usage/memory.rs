//! The records of use of a proxy that has no store.

use std::collections::BTreeMap;
use std::ops::Bound;

use async_trait::async_trait;

use super::table::{PAGE, RecordChange, RecordTable, ScanCursor, StoredRecord};
use crate::store::Error;

#[derive(Default)]
pub(super) struct MemoryRecords(BTreeMap<Box<str>, Box<[u8]>>);

#[async_trait]
impl RecordTable for MemoryRecords {
    async fn fetch(&mut self, names: &[&str]) -> Result<Vec<Option<StoredRecord>>, Error> {
        let fetch = |name: &&str| self.0.get(*name).map(|json| StoredRecord::unversioned(json));
        Ok(names.iter().map(fetch).collect())
    }

    async fn write(&mut self, changes: &[RecordChange<'_>], _: bool) -> Result<Vec<bool>, Error> {
        for RecordChange { name, json, .. } in changes {
            match json {
                Some(json) => self.0.insert((*name).into(), json.as_slice().into()),
                None => self.0.remove(*name),
            };
        }
        Ok(vec![true; changes.len()])
    }

    async fn scan(
        &mut self,
        cursor: &mut Option<ScanCursor>,
    ) -> Result<Vec<(String, StoredRecord)>, Error> {
        let start = cursor.as_deref().map_or(Bound::Unbounded, Bound::Excluded);
        let rows = self.0.range::<str, _>((start, Bound::Unbounded)).take(PAGE);
        let page: Vec<_> =
            rows.map(|(name, json)| (name.to_string(), StoredRecord::unversioned(json))).collect();
        *cursor = page.get(PAGE - 1).map(|(name, _)| name.clone());
        Ok(page)
    }
}
