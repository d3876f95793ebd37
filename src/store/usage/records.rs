//! Merging pending use into the stored records, and reading those. Start at [`UsageRecords::save`].

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::table::{PAGE, RecordChange, RecordTable, StoredRecord};
use crate::policy::Identity;
use crate::proxy::Proxy;
use crate::store::Error;
use crate::usage::{KeyUsage, WatchRecord};
use crate::util::time::Timestamp;

/// The name of the [`WatchRecord`], which no identity can have.
const WATCH: &str = "..watch";

/// How often to try a write that another replica's write gets ahead of.
const ATTEMPTS: usize = 16;

/// The kinds of identity that no key of the proxy's has. Each kind keeps only its latest records, so that the
/// store stays bounded and no kind pushes out another.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum KeylessKind {
    Principal,
    SubjectOf(String),
    ServersKey,
    HostOf(Identity),
    RemovedKey,
}

impl KeylessKind {
    fn of(identity: &Identity, usage: &KeyUsage) -> Self {
        match &usage.gateway {
            _ if identity.is_principal() => Self::Principal,
            _ if let Some((issuer, _)) = identity.issuer_and_subject() => {
                Self::SubjectOf(issuer.into())
            }
            Some(gateway) => Self::HostOf(gateway.clone()),
            None if usage.is_passed_on() => Self::ServersKey,
            None => Self::RemovedKey,
        }
    }

    fn capacity(&self) -> usize {
        match self {
            Self::Principal | Self::SubjectOf(_) | Self::ServersKey => 200_000,
            Self::HostOf(_) | Self::RemovedKey => 10_000,
        }
    }
}

pub struct UsageRecords {
    pub(super) table: Box<dyn RecordTable>,
    pub(super) proxy: Arc<Proxy>,
    /// The name of this replica's server, if other replicas have other servers.
    pub(super) server: Option<String>,
    /// When the process started, until each key from a file has a record.
    pub(super) started_at: Option<Timestamp>,
}

impl UsageRecords {
    /// Saves all that is pending, and returns the time that the records then cover. What the store does not take
    /// stays pending.
    pub async fn save(&mut self) -> Result<WatchRecord, Error> {
        let proxy = self.proxy.clone();
        // A time counts as watched only once all of its use is stored, so it is taken first and written last.
        let spans = proxy.usage.take_spans();
        let save = async {
            self.add_missing_records().await?;
            for identities in proxy.usage.identities().chunks(PAGE) {
                let mut page: Vec<_> =
                    identities.iter().map(|it| (it, proxy.usage.take(it))).collect();
                let result = self.merge(&mut page).await;
                page.iter().for_each(|(identity, usage)| proxy.usage.put_back(identity, usage));
                result?;
                tokio::task::yield_now().await;
            }
            for _ in 0..ATTEMPTS {
                let (stored, version) =
                    read::<WatchRecord>(self.table.fetch(&[WATCH]).await?.pop().flatten());
                let mut watch =
                    stored.or(spans.first().map(|it| WatchRecord::beginning_at(it.from)));
                if let Some(watch) = &mut watch {
                    spans.iter().for_each(|&span| watch.add(span, self.server.as_deref()));
                }
                let change = RecordChange { name: WATCH, version, json: watch.as_ref().map(json) };
                if self.table.write(&[change], true).await? == [true] {
                    return Ok(watch.unwrap_or_else(|| WatchRecord::beginning_at(Timestamp::now())));
                }
            }
            Err(overtaken())
        };
        save.await.inspect_err(|_| proxy.usage.put_back_spans(spans))
    }

    /// A key is put into a file while the proxy is stopped. It must not count as unused for all the time before.
    async fn add_missing_records(&mut self) -> Result<(), Error> {
        let Some(added) = self.started_at else { return Ok(()) };
        let rules = self.proxy.rules();
        let held = rules.keyring.owners().map(|(name, _)| name);
        let names: Vec<_> = held.chain(&rules.policy.server.server_only_keys).collect();
        let empty = json(&KeyUsage::added_at(added));
        for page in names.chunks(PAGE) {
            let identities: Vec<_> = page.iter().map(|name| Identity::named(name)).collect();
            let names: Vec<_> = identities.iter().map(Identity::as_str).collect();
            let stored = self.table.fetch(&names).await?;
            let missing = names.into_iter().zip(stored).filter(|(_, stored)| stored.is_none());
            let change =
                |(name, _)| RecordChange { name, version: Vec::new(), json: Some(empty.clone()) };
            // A write fails only if another replica has made the record meanwhile.
            self.table.write(&missing.map(change).collect::<Vec<_>>(), false).await?;
        }
        self.started_at = None;
        Ok(())
    }

    /// Adds each of `page` to its record, and takes it out of `page`.
    async fn merge(&mut self, page: &mut Vec<(&Identity, KeyUsage)>) -> Result<(), Error> {
        for _ in 0..ATTEMPTS {
            let names: Vec<_> = page.iter().map(|&(identity, _)| identity.as_str()).collect();
            let stored = self.table.fetch(&names).await?;
            let mut changes = Vec::new();
            for ((name, stored), (_, new)) in names.into_iter().zip(stored).zip(&*page) {
                let (usage, version) = read::<KeyUsage>(stored);
                let mut usage = usage.unwrap_or_default();
                usage.merge(new);
                changes.push(RecordChange { name, version, json: Some(json(&usage)) });
            }
            let mut are_written = self.table.write(&changes, false).await?.into_iter();
            page.retain(|_| are_written.next() != Some(true));
            if page.is_empty() {
                return Ok(());
            }
        }
        Err(overtaken())
    }

    /// The record of each of `identities`, which is empty if there is none.
    pub async fn get(&mut self, identities: &[Identity]) -> Result<Vec<KeyUsage>, Error> {
        let mut all = Vec::new();
        for page in identities.chunks(PAGE) {
            let names: Vec<_> = page.iter().map(Identity::as_str).collect();
            let stored = self.table.fetch(&names).await?;
            all.extend(stored.into_iter().map(|record| read(record).0.unwrap_or_default()));
        }
        Ok(all)
    }

    /// Calls `visit` with each identity and a way to read its record, in no order, and perhaps twice.
    pub async fn for_each(
        &mut self,
        mut visit: impl FnMut(Identity, &dyn Fn() -> KeyUsage),
    ) -> Result<(), Error> {
        let mut cursor = None;
        loop {
            for (name, record) in self.table.scan(&mut cursor).await? {
                if name != WATCH && !record.json.is_empty() {
                    let read = || serde_json::from_slice(&record.json).unwrap_or_default();
                    visit(Identity::restore(&name), &read);
                }
            }
            if cursor.is_none() {
                return Ok(());
            }
            tokio::task::yield_now().await;
        }
    }

    /// Removes the oldest records of each [`KeylessKind`] that has too many.
    pub(super) async fn prune(&mut self) -> Result<(), Error> {
        let proxy = self.proxy.clone();
        let has_no_key = |identity: &Identity| {
            identity.key_name().is_none_or(|name| {
                !proxy.rules().keyring.has_name(&name)
                    && proxy.table.get(&name).is_none_or(|entry| entry.agreement().is_some())
            })
        };
        let mut kinds = BTreeMap::<_, Vec<_>>::new();
        self.for_each(|identity, read| {
            if has_no_key(&identity) {
                let usage = read();
                let last = usage.last_used().unwrap_or(usage.added);
                kinds.entry(KeylessKind::of(&identity, &usage)).or_default().push((last, identity));
            }
        })
        .await?;
        for (kind, mut records) in kinds {
            records.sort_unstable();
            records.dedup();
            records.truncate(records.len().saturating_sub(kind.capacity()));
            for page in records.chunks(PAGE) {
                let names: Vec<_> = page.iter().map(|(_, identity)| identity.as_str()).collect();
                let stored = self.table.fetch(&names).await?;
                let removal = |(name, stored): (_, Option<StoredRecord>)| {
                    Some(RecordChange { name, version: stored?.version, json: None })
                };
                let removals: Vec<_> = names.into_iter().zip(stored).filter_map(removal).collect();
                self.table.write(&removals, true).await?;
            }
        }
        Ok(())
    }
}

/// Returns a record and its version. One that cannot be read counts as absent.
fn read<T: DeserializeOwned>(stored: Option<StoredRecord>) -> (Option<T>, Vec<u8>) {
    let Some(StoredRecord { json, version }) = stored else { return (None, Vec::new()) };
    (serde_json::from_slice(&json).ok(), version)
}

fn json(record: &impl serde::Serialize) -> Vec<u8> {
    serde_json::to_vec(record).expect("strings and numbers serialize")
}

fn overtaken() -> Error {
    Error::transient("other replicas keep writing first")
}
