//! The transports, which move bytes between sockets and a [`Service`](crate::net::service::Service).
//!
//! They decide nothing about a request. Start at [`udp::UdpWorker`] or [`tcp::TcpServer`].

pub mod deferred;
mod listen;
mod server_slots;
pub mod service;
mod slots;
pub mod tcp;
pub mod udp;
pub mod wakeups;

pub use listen::{Listeners, is_absent, listen_tcp};

use crate::wire::{Header, Opcode};

/// How long the server's reply to an update is still awaited, after its client has been told of a
/// timeout.
const LATE_REPLY_TIME: std::time::Duration = std::time::Duration::from_secs(60);

fn is_update(request: &[u8]) -> bool {
    Header::read(request).is_ok_and(|header| header.flags.opcode() == Opcode::UPDATE)
}
