//! The requests of one TCP client that wait for deferred work.

use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use crate::net::deferred::FinishedRequest;
use crate::net::service::Service;
use crate::proxy::{Task, Verdict};

/// Hands tasks to the task runner, and collects the requests that have finished.
pub(super) struct DeferredRequests {
    service: Arc<Service>,
    /// The channel is made on first use, as most connections never need it. The forwarder's limit
    /// on requests bounds what is in it.
    finished_channel:
        Option<(UnboundedSender<FinishedRequest>, UnboundedReceiver<FinishedRequest>)>,
    count: usize,
}

impl DeferredRequests {
    pub(super) fn new(service: Arc<Service>) -> Self {
        Self { service, finished_channel: None, count: 0 }
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn start(&mut self, task: Task, request: &[u8]) {
        let sender = self.finished_channel.get_or_insert_with(mpsc::unbounded_channel).0.clone();
        let service = self.service.clone();
        self.count += 1;
        self.service.tasks.defer(task, request, move |finished| {
            if let Err(unsent) = sender.send(finished) {
                abandon(&service, unsent.0);
            }
        });
    }

    /// Takes a finished request. If none has finished yet, `cx` is woken when one does.
    pub(super) fn next(&mut self, cx: &mut Context<'_>) -> Option<FinishedRequest> {
        if self.count == 0 {
            return None;
        }
        let (_, receiver) = self.finished_channel.as_mut()?;
        let Poll::Ready(finished) = receiver.poll_recv(cx) else { return None };
        self.count -= 1;
        finished
    }
}

impl Drop for DeferredRequests {
    fn drop(&mut self) {
        let Some((_, receiver)) = &mut self.finished_channel else { return };
        receiver.close();
        while let Ok(finished) = receiver.try_recv() {
            abandon(&self.service, finished);
        }
    }
}

/// Records a finished request whose client has gone.
fn abandon(service: &Service, finished: FinishedRequest) {
    match finished.verdict {
        Verdict::Done(report) => service.record(&report),
        Verdict::Forward(exchange) => service.record(&exchange.abandon()),
        Verdict::Defer(_) => {}
    }
}
