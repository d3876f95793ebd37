//! Linux's firewall, routes and socket tables, over netlink. Every call here blocks briefly.
//!
//! Start at [`NftTable`] for the firewall, or [`sockets::bound`] for sockets. This module
//! knows nothing of DNS. The module `intercept` decides what to put in the kernel.

mod attributes;
mod batch;
mod endpoint;
mod expression;
pub mod nftables;
mod proc_net;
mod process;
pub mod routes;
mod rule;
pub mod sockets;

use std::io;
use std::net::IpAddr;

use netlink_bindings::traits::NetlinkRequest;
pub use netlink_socket2::NetlinkSocket as Netlink;
use netlink_socket2::ReplyError;

pub use self::batch::{Hook, MAX_DYNAMIC, NftBatch, NftChain, NftTable, SetKind, key_len};
pub use self::endpoint::{BoundSocket, Endpoint, Protocol, TcpConnection};
pub use self::expression::{KeyPart, NftVerdict, PacketField};
pub use self::process::{SocketOwner, SocketOwners};
pub use self::rule::{Nat, NftRule, RejectKind};

/// A version of IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, strum::Display)]
pub enum Family {
    #[strum(serialize = "IPv4")]
    V4,
    #[strum(serialize = "IPv6")]
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    pub fn of(address: IpAddr) -> Self {
        if address.is_ipv4() { Self::V4 } else { Self::V6 }
    }

    /// The family's number in the socket API, which netfilter uses too.
    pub fn number(self) -> u8 {
        match self {
            Self::V4 => libc::AF_INET as u8,
            Self::V6 => libc::AF_INET6 as u8,
        }
    }

    pub fn address_len(self) -> usize {
        match self {
            Self::V4 => 4,
            Self::V6 => 16,
        }
    }

    /// Reads the address that `octets` begin with.
    pub fn address(self, octets: &[u8]) -> Option<IpAddr> {
        match self {
            Self::V4 => octets.first_chunk::<4>().map(|octets| (*octets).into()),
            Self::V6 => octets.first_chunk::<16>().map(|octets| (*octets).into()),
        }
    }
}

/// The interface index of the loopback device, in every network namespace.
pub const LOOPBACK: u32 = 1;

/// Sends `request`, and calls `visit` with each of its replies.
fn for_each_reply<R: NetlinkRequest>(
    netlink: &mut Netlink,
    request: &R,
    mut visit: impl FnMut(R::ReplyType<'_>),
) -> io::Result<()> {
    let mut replies = netlink.request(request)?;
    while let Some(reply) = replies.recv() {
        visit(reply.map_err(os_error)?);
    }
    Ok(())
}

/// Keeps only the error's number, so that callers can tell one failure from another.
fn os_error(error: ReplyError) -> io::Error {
    match error.as_io_error().raw_os_error() {
        Some(number) => io::Error::from_raw_os_error(number),
        None => error.into(),
    }
}
