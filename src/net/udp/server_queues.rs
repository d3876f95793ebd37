//! The requests that a worker is about to send, and the choice of a socket for them. Start at
//! [`ServerQueues::flush`].

use std::iter;

use super::in_flight::{SERVERS, UPSTREAM_SOCKETS, UdpClient};
use super::send_queue::SendQueue;
use super::sys;
use super::upstream_sockets::UpstreamSockets;
use crate::proxy::ServerPath;

pub(super) struct ServerQueues {
    /// The datagrams that are to leave on each upstream socket.
    pub(super) queues: Vec<SendQueue<UdpClient>>,
    /// The upstream socket for the current turn. A turn's requests leave on one socket in one system
    /// call, and the next turn takes another socket.
    pub(super) preferred: usize,
    /// The address that each server's sockets are to lead to. The second is only set once a reload,
    /// a failover or an egress entry has changed the address.
    pub(super) servers: [Option<ServerPath>; SERVERS],
    /// The index in `servers` of the last request's server.
    current: usize,
}

impl ServerQueues {
    pub(super) fn new(first_server: Option<ServerPath>) -> Self {
        let queues = iter::repeat_with(SendQueue::new).take(SERVERS * UPSTREAM_SOCKETS).collect();
        Self { queues, preferred: 0, servers: [first_server, None], current: 0 }
    }

    /// The index of the sockets toward `address`. A third address takes over those of the older
    /// server, whose requests then time out.
    pub(super) fn server_index(&mut self, address: ServerPath) -> usize {
        if self.servers[self.current].as_ref() != Some(&address) {
            self.current = (self.current + 1) % SERVERS;
            if self.servers[self.current].replace(address.clone()) != Some(address) {
                let queues =
                    &mut self.queues[self.current * UPSTREAM_SOCKETS..][..UPSTREAM_SOCKETS];
                queues.iter_mut().for_each(SendQueue::reset);
            }
        }
        self.current
    }

    /// Sends the queued requests, and returns how many could not be sent.
    pub(super) fn flush(
        &mut self,
        sender: &mut sys::BatchSender,
        servers: &[Option<UpstreamSockets>; SERVERS],
    ) -> u64 {
        let mut failed = 0;
        let used_preferred = !self.queues[self.preferred_queue()].ends.is_empty();
        for (index, requests) in self.queues.iter_mut().enumerate() {
            if requests.ends.is_empty() {
                continue;
            }
            failed += match &servers[index / UPSTREAM_SOCKETS] {
                Some(server) => server.send(sender, index % UPSTREAM_SOCKETS, requests),
                None => requests.ends.len() as u64,
            };
            requests.reset();
        }
        if used_preferred {
            self.prefer_next_socket();
        }
        failed
    }

    /// The index in `queues` of the preferred socket's queue.
    fn preferred_queue(&self) -> usize {
        self.current * UPSTREAM_SOCKETS + self.preferred
    }

    /// Moves on to the next upstream socket, while all queues are empty. That socket takes over the
    /// last one's buffers, which are likely still in the cache.
    fn prefer_next_socket(&mut self) {
        let last = self.preferred_queue();
        self.preferred = (self.preferred + 1) % UPSTREAM_SOCKETS;
        let next = self.preferred_queue();
        self.queues.swap(last, next);
    }
}
