//! The requests of one worker that are on another thread, for deferred work or to go over TCP.

use std::sync::{Arc, mpsc};

use mio::Waker;

use super::in_flight::UdpClient;
use crate::net::deferred::FinishedRequest;
use crate::proxy::Exchange;
use crate::wire::Frames;

/// A request that has been on another thread.
pub(super) enum ReturnedRequest {
    Deferred(FinishedRequest),
    /// The request has been to its server over TCP. This is its reply, or else what is left to do.
    Relayed(Frames, Option<Box<Exchange>>),
}

/// The way by which requests come back. The task queue and `limits.udp_in_flight` bound their number.
pub(super) struct ReturnChannel {
    sender: mpsc::Sender<(UdpClient, ReturnedRequest)>,
    receiver: mpsc::Receiver<(UdpClient, ReturnedRequest)>,
    waker: Arc<Waker>,
    /// How many requests have yet to come back.
    pub(super) awaited: usize,
}

impl ReturnChannel {
    pub(super) fn new(waker: Arc<Waker>) -> Self {
        let (sender, receiver) = mpsc::channel();
        Self { sender, receiver, waker, awaited: 0 }
    }

    /// Counts a request of `client` as awaited, and returns the function that brings it back.
    pub(super) fn expect(&mut self, client: UdpClient) -> impl FnOnce(ReturnedRequest) + use<> {
        self.awaited += 1;
        let sender = self.sender.clone();
        let waker = self.waker.clone();
        move |request| {
            // These fail only once the worker is gone, and the process with it.
            let _ = sender.send((client, request));
            let _ = waker.wake();
        }
    }

    pub(super) fn next(&mut self) -> Option<(UdpClient, ReturnedRequest)> {
        if self.awaited == 0 {
            return None;
        }
        self.receiver.try_recv().ok().inspect(|_| self.awaited -= 1)
    }
}
