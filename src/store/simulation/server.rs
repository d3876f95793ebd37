//! A shared store in memory, with a network that is slow and that breaks. Start at [`SimulatedNetwork`].

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use tokio::time::{Instant, sleep};

use super::model::Knowledge;
use super::seeded::{below, millis};
use crate::store::Error;
use crate::store::connection::{
    Field, LogEntry, LogId, NoticeHandler, OpenedStore, ReplayValue, SealedReplay, SealedWrite,
    StoreConnection, StoreConnector, StoreHeader, StoreNotice, WriteRefusal,
};
use crate::store::record::Collection;
use crate::util::sync::lock;

pub(super) const REPLICAS: usize = 3;

/// How many values one step of a scan returns. It is small, so that writes fall between the steps.
const SCAN_PAGE: usize = 4;

/// All that a store holds, and so all that a snapshot of it holds.
#[derive(Clone, Default)]
pub(super) struct StoreData {
    header: Option<StoreHeader>,
    log: VecDeque<LogEntry>,
    values: BTreeMap<(Collection, Vec<u8>), Vec<u8>>,
    replays: BTreeMap<String, (ReplayValue, Instant)>,
    /// What the model holds this data to know.
    pub(super) knowledge: Knowledge,
}

/// The stores, and each replica's way to one of them.
pub(super) struct SimulatedNetwork {
    /// The primary is last. Before it there can be a former one that has not noticed.
    pub(super) stores: Vec<StoreData>,
    pub(super) paths: [StorePath; REPLICAS],
    pub(super) is_down: bool,
    pub(super) is_full: bool,
    pub(super) loses_notices: bool,
    /// The store's clock read zero at this time.
    pub(super) clock_zero: Instant,
    pub(super) log_len: usize,
}

#[derive(Default)]
pub(super) struct StorePath {
    /// An index into the stores.
    pub(super) store: usize,
    pub(super) is_cut: bool,
    /// Counts the replica's restarts. An earlier process reaches nothing.
    pub(super) process: u32,
    /// Counts the breaks. A connection works only until the next one.
    breaks: u32,
    on_notice: Option<NoticeHandler>,
}

impl StorePath {
    pub(super) fn break_connection(&mut self) {
        self.breaks += 1;
        if let Some(on_notice) = self.on_notice.take().filter(|_| !self.is_cut) {
            on_notice(StoreNotice::Changed);
        }
    }
}

/// One process's connector or, with `breaks`, one of its connections.
#[derive(Clone)]
pub(super) struct SimulatedConnection {
    pub(super) network: Arc<Mutex<SimulatedNetwork>>,
    pub(super) replica: usize,
    pub(super) process: u32,
    pub(super) breaks: Option<u32>,
}

impl SimulatedConnection {
    /// Runs `command` at the store. Either the request or the reply can be lost.
    async fn send<T>(
        &self,
        command: impl FnOnce(&mut SimulatedNetwork, usize) -> T,
    ) -> Result<T, Error> {
        self.travel().await?;
        let reply = {
            let mut network = lock(&self.network);
            let store = network.paths[self.replica].store;
            command(&mut network, store)
        };
        self.travel().await.map(|()| reply)
    }

    async fn travel(&self) -> Result<(), Error> {
        sleep(millis(4)).await;
        if lock(&self.network).paths[self.replica].is_cut {
            sleep(Duration::from_secs(1)).await;
            return Err(Error::transient("timed out"));
        }
        let network = lock(&self.network);
        let path = &network.paths[self.replica];
        let is_open =
            path.process == self.process && self.breaks.is_none_or(|breaks| breaks == path.breaks);
        (is_open && !network.is_down).then_some(()).ok_or_else(|| Error::transient("reset"))
    }
}

impl SimulatedNetwork {
    fn append(&mut self, store: usize, fields: Vec<Field>) -> LogId {
        let log = &mut self.stores[store].log;
        let now = self.clock_zero.elapsed().as_millis() as u64;
        let id = match log.back() {
            Some(&LogEntry { id: LogId(time, sequence), .. }) if time >= now => {
                LogId(time, sequence + 1)
            }
            _ => LogId(now, 0),
        };
        log.push_back(LogEntry { id, fields });
        log.drain(..log.len().saturating_sub(self.log_len));
        id
    }

    fn publish(&self, store: usize, notice: impl Fn() -> StoreNotice) {
        for path in self.paths.iter().filter(|path| path.store == store && !path.is_cut) {
            if let Some(on_notice) =
                path.on_notice.as_ref().filter(|_| !self.loses_notices || below(4) == 0)
            {
                on_notice(notice());
            }
        }
    }
}

#[async_trait]
impl StoreConnector for SimulatedConnection {
    async fn connect(&self, on_notice: NoticeHandler) -> Result<Arc<dyn StoreConnection>, Error> {
        let breaks = self.send(|network, _| {
            let path = &mut network.paths[self.replica];
            path.on_notice = Some(on_notice);
            path.breaks
        });
        Ok(Arc::new(Self { breaks: Some(breaks.await?), ..self.clone() }))
    }
}

#[async_trait]
impl StoreConnection for SimulatedConnection {
    async fn open(&self, fresh: &StoreHeader) -> Result<OpenedStore, Error> {
        self.send(|network, store| {
            if network.stores[store].log.is_empty() {
                network.append(store, vec![(Vec::new(), fresh.epoch.clone())]);
            }
            let StoreData { header, log, .. } = &mut network.stores[store];
            let header = header.get_or_insert_with(|| fresh.clone()).clone();
            OpenedStore { header, first: log[0].id, last: log[log.len() - 1].clone() }
        })
        .await
    }

    async fn read_log(&self, from: LogId, count: usize) -> Result<Vec<LogEntry>, Error> {
        self.send(|network, store| {
            let log = &network.stores[store].log;
            log.range(log.partition_point(|entry| entry.id < from)..).take(count).cloned().collect()
        })
        .await
    }

    async fn fetch(
        &self,
        from: Collection,
        fields: &[&[u8]],
    ) -> Result<Vec<Option<Vec<u8>>>, Error> {
        self.send(|network, store| {
            let values = &network.stores[store].values;
            fields.iter().map(|field| values.get(&(from, field.to_vec())).cloned()).collect()
        })
        .await
    }

    /// A field has a fixed position, so one that is there throughout is returned, as in Redis.
    async fn scan(&self, from: Collection, position: u64) -> Result<(u64, Vec<Field>), Error> {
        let position_of =
            |field: &[u8]| 1 + field.iter().map(|&octet| u64::from(octet)).sum::<u64>();
        self.send(|network, store| {
            let values = network.stores[store].values.iter();
            let rest = values.filter(|((collection, field), _)| {
                *collection == from && position_of(field) >= position
            });
            let mut fields: Vec<_> =
                rest.map(|((_, field), value)| (field.clone(), value.clone())).collect();
            fields.sort_by_key(|(field, _)| position_of(field));
            let next = fields.get(SCAN_PAGE).map_or(0, |(field, _)| position_of(field) + 1);
            fields.retain(|(field, _)| next == 0 || position_of(field) < next);
            (next, fields)
        })
        .await
    }

    async fn write(&self, write: &SealedWrite) -> Result<Result<LogId, WriteRefusal>, Error> {
        self.send(|network, store| {
            let last = network.stores[store].log.back().map(|entry| entry.id);
            if last.is_none() || write.after.is_some() && write.after != last {
                return Err(WriteRefusal::Behind);
            }
            if network.is_full && write.may_be_refused {
                return Err(WriteRefusal::Full);
            }
            for (collection, field, value) in write.values.iter().cloned() {
                let values = &mut network.stores[store].values;
                let key = (collection, field.into());
                match value {
                    Some(value) => values.insert(key, value),
                    None => values.remove(&key),
                };
            }
            network.publish(store, || StoreNotice::Changed);
            Ok(network.append(store, write.log_fields.clone()))
        })
        .await
    }

    async fn put_replays(
        &self,
        epoch: &[u8],
        entries: &[SealedReplay],
    ) -> Result<Vec<Option<ReplayValue>>, Error> {
        self.send(|network, store| {
            if network.stores[store].header.as_ref().is_none_or(|header| header.epoch != epoch) {
                return Err(Error::transient("the data has been lost"));
            }
            let put = |entry: &SealedReplay| {
                let replays = &mut network.stores[store].replays;
                let now = Instant::now();
                let earlier = replays.get(&entry.id).filter(|(_, end)| now < *end).cloned();
                if entry.overwrites || earlier.is_none() {
                    let end = now + Duration::from_secs(entry.seconds);
                    replays.insert(entry.id.clone(), (entry.value.clone(), end));
                }
                if let Some(message) = &entry.announcement {
                    network.publish(store, || StoreNotice::Announced(message.clone()));
                }
                earlier.map(|(value, _)| value)
            };
            Ok(entries.iter().map(put).collect())
        })
        .await?
    }

    async fn delete_replay(&self, id: &str) -> Result<(), Error> {
        self.send(|network, store| drop(network.stores[store].replays.remove(id))).await
    }
}
