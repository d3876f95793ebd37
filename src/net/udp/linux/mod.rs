//! Batched UDP on Linux: `recvmmsg` and `sendmmsg`, with the local address of each datagram.
//!
//! Start at [`BatchReceiver`] and [`BatchSender`].

#![allow(unsafe_code)]

mod buffers;
mod receiver;
mod sender;
mod timer;

use std::io;
use std::os::fd::AsRawFd;

use socket2::Socket;

pub(super) use self::receiver::BatchReceiver;
pub(super) use self::sender::BatchSender;
pub(super) use self::timer::PollTimer;

/// Has the kernel say which local address each datagram was sent to.
pub(super) fn report_destination(socket: &Socket, ipv6: bool) -> io::Result<()> {
    if ipv6 {
        set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO, 1)
    } else {
        set_option(socket, libc::IPPROTO_IP, libc::IP_PKTINFO, 1)
    }
}

/// Promises that no IPv4 datagram needs fragments, which saves the kernel picking an ID for each.
pub(super) fn never_fragment(socket: &Socket) -> io::Result<()> {
    set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_DO)
}

/// Fragments large replies as BIND does: by routers for IPv4, and to the smallest size for IPv6. A
/// report of a smaller path MTU could be forged, and one about an intercepted reply does not reach
/// the proxy.
pub(super) fn fragment_like_bind(socket: &Socket, ipv6: bool) -> io::Result<()> {
    const MIN_IPV6_MTU: i32 = 1280;
    if ipv6 {
        set_option(socket, libc::IPPROTO_IPV6, libc::IPV6_MTU, MIN_IPV6_MTU)?;
    }
    set_option(socket, libc::IPPROTO_IP, libc::IP_MTU_DISCOVER, libc::IP_PMTUDISC_OMIT)
}

pub(super) fn set_option(fd: &impl AsRawFd, level: i32, name: i32, value: i32) -> io::Result<()> {
    let pointer = (&raw const value).cast();
    let len = size_of_val(&value) as _;
    // SAFETY: the pointer and length describe `value`, which outlives the call.
    let result = unsafe { libc::setsockopt(fd.as_raw_fd(), level, name, pointer, len) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
