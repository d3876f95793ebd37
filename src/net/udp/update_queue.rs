//! The verified updates that wait for their turn at the server. Start at [`UpdateQueue::push`].
//!
//! A DHCP server sends 600 updates at once. BIND takes 100 (`update-quota`), drops the rest in
//! silence, and counts on getting them again. The replay guard would hold those copies back, as it
//! cannot tell a dropped update from a slow one. So the proxy keeps fewer at the server than it takes.

use std::collections::VecDeque;
use std::time::Instant;

use super::in_flight::UdpClient;
use crate::net::service::{Service, UpdateSource};
use crate::proxy::Exchange;
use crate::util::share::{SharePermit, SharePool};

/// How many bytes one worker's queue holds, and how many an update counts for beside its own.
const CAPACITY: usize = 4 << 20;
const OVERHEAD: usize = 1024;

/// Each source's updates, in the order in which they came.
#[derive(Default)]
pub(super) struct UpdateQueue {
    by_source: foldhash::HashMap<UpdateSource, VecDeque<(QueuedUpdate, SharePermit)>>,
    room: SharePool,
}

pub(super) struct QueuedUpdate {
    pub(super) exchange: Box<Exchange>,
    pub(super) datagram: Box<[u8]>,
    pub(super) client: UdpClient,
    pub(super) deadline: Instant,
}

impl UpdateQueue {
    pub(super) fn is_empty(&self) -> bool {
        self.by_source.is_empty()
    }

    /// Gives the update back if its sender has used up its share of the queue.
    pub(super) fn push(
        &mut self,
        source: UpdateSource,
        update: QueuedUpdate,
    ) -> Option<QueuedUpdate> {
        let sender = update.exchange.party();
        let size = update.datagram.len() + OVERHEAD;
        let Some(room) = self.room.try_take(sender, size, CAPACITY) else { return Some(update) };
        self.by_source.entry(source).or_default().push_back((update, room));
        None
    }

    /// Takes out the updates that may go now, each with its place at the server, and those that have
    /// waited too long, which have none.
    pub(super) fn take_due(
        &mut self,
        service: &Service,
        now: Instant,
    ) -> Vec<(QueuedUpdate, Option<SharePermit>)> {
        let has_lapsed = service.check_lease().is_err();
        let patience = service.patience_in_pause().unwrap_or_default();
        let mut due = Vec::new();
        self.by_source.retain(|&source, updates| {
            while let Some((first, _)) = updates.front() {
                let mut place = None;
                if !has_lapsed && now < first.deadline + patience {
                    place = service.take_update_place(source);
                    if place.is_none() {
                        break;
                    }
                }
                due.extend(updates.pop_front().map(|(update, _)| (update, place)));
            }
            !updates.is_empty()
        });
        due
    }
}
