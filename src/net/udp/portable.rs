//! Moves one datagram per system call, for systems without `recvmmsg`.
//!
//! On a wildcard socket the kernel picks the reply's source here, so a host with several
//! addresses should list them.

use std::io;
use std::net::UdpSocket;
#[cfg(not(target_os = "linux"))]
use std::time::Duration;

use socket2::Socket;

use super::{BATCH, BatchOrder, DatagramAddresses, SLOT};

/// Does nothing, as this implementation cannot learn a datagram's destination.
pub(super) fn report_destination(_: &Socket, _ipv6: bool) -> io::Result<()> {
    Ok(())
}

/// Leaves the waking to each poll's own timeout.
#[cfg(not(target_os = "linux"))]
pub(super) struct PollTimer;

#[cfg(not(target_os = "linux"))]
impl PollTimer {
    pub(super) fn new(_: &mio::Registry, _: mio::Token) -> io::Result<Self> {
        Ok(Self)
    }

    pub(super) fn wake_within(&mut self, delay: Duration) -> Option<Duration> {
        Some(delay)
    }

    pub(super) fn note_fired(&mut self) {}
}

/// Receives up to [`BATCH`] datagrams, one at a time.
pub(super) struct BatchReceiver(Vec<u8>);

impl BatchReceiver {
    pub(super) fn new() -> Self {
        Self(vec![0; BATCH * SLOT])
    }

    pub(super) fn receive(
        &mut self,
        socket: &UdpSocket,
    ) -> io::Result<impl ExactSizeIterator<Item = (&[u8], DatagramAddresses)> + Clone> {
        let mut received = Vec::new();
        for slot in self.0.chunks_mut(SLOT) {
            match socket.recv_from(slot) {
                Ok((len, remote)) => {
                    received.push((&slot[..len], DatagramAddresses { remote, local: None }))
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && !received.is_empty() => {
                    break;
                }
                Err(error) if received.is_empty() => return Err(error),
                // A pending ICMP error is reported once, and more datagrams may wait behind it.
                Err(_) => {}
            }
        }
        Ok(received.into_iter())
    }
}

/// Sends a batch of datagrams, one at a time.
pub(super) struct BatchSender;

impl BatchSender {
    pub(super) fn new(_: &UdpSocket) -> Self {
        Self
    }

    pub(super) fn allow_segments(&mut self, _: bool) {}

    /// Sends each datagram, and returns how many could not be sent.
    pub(super) fn send<'a>(
        &mut self,
        socket: &UdpSocket,
        _: BatchOrder,
        datagrams: impl Iterator<Item = (&'a [u8], Option<DatagramAddresses>)>,
    ) -> u64 {
        let send = |(datagram, path): (&[u8], Option<DatagramAddresses>)| match path {
            Some(path) => socket.send_to(datagram, path.remote),
            None => socket.send(datagram),
        };
        datagrams.filter(|&datagram| send(datagram).or_else(|_| send(datagram)).is_err()).count()
            as u64
    }
}
