//! One client's requests in the slow lane.

use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use crate::net::Service;
use crate::net::lane::Settled;
use crate::proxy::{Task, Verdict};

pub(super) struct Detours {
    service: Arc<Service>,
    /// Made on first use, as most connections never need it. The link bounds what is in it.
    way_back: Option<(UnboundedSender<Settled>, UnboundedReceiver<Settled>)>,
    count: usize,
}

impl Detours {
    pub(super) fn new(service: Arc<Service>) -> Self {
        Self { service, way_back: None, count: 0 }
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn start(&mut self, task: Task, request: &[u8]) {
        let sender = self.way_back.get_or_insert_with(mpsc::unbounded_channel).0.clone();
        let service = self.service.clone();
        self.count += 1;
        self.service.defer(task, request, move |settled| {
            if let Err(unsent) = sender.send(settled) {
                abandon(&service, unsent.0);
            }
        });
    }

    pub(super) fn next(&mut self, cx: &mut Context<'_>) -> Option<Settled> {
        let (_, receiver) = self.way_back.as_mut().filter(|_| self.count > 0)?;
        let Poll::Ready(settled) = receiver.poll_recv(cx) else { return None };
        self.count -= 1;
        settled
    }
}

impl Drop for Detours {
    fn drop(&mut self) {
        let Some((_, receiver)) = &mut self.way_back else { return };
        receiver.close();
        while let Ok(settled) = receiver.try_recv() {
            abandon(&self.service, settled);
        }
    }
}

fn abandon(service: &Service, settled: Settled) {
    match settled.verdict {
        Verdict::Done(report) => service.record(&report),
        Verdict::Forward(exchange) => service.record(&exchange.abandon()),
        Verdict::Defer(_) => {}
    }
}
