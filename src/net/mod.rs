//! The transports, which move bytes between sockets and a [`Service`](crate::service::Service).
//!
//! They decide nothing about a request. Start at [`udp::UdpWorker`] or [`tcp::TcpServer`].

mod listen;
pub mod tcp;
pub mod udp;
pub mod wakeups;

pub use listen::{Listeners, without_ipv6};
