//! The UDP transport. Each worker is a thread that moves datagrams in batches, with no task, timer
//! or lock per query. Start at [`UdpWorker::run`].

mod eviction;
mod expiry;
mod forwarder;
mod in_flight;
#[cfg(target_os = "linux")]
mod linux;
mod lost_updates;
#[cfg(any(test, not(target_os = "linux")))]
mod portable;
mod returning;
#[cfg(any(test, fuzzing))]
pub mod round_trip;
mod send_queue;
mod server_queues;
mod update_queue;
mod upstream_sockets;
mod worker;

use std::io;
use std::net::{IpAddr, SocketAddr};

#[cfg(target_os = "linux")]
use linux as sys;
#[cfg(not(target_os = "linux"))]
use portable as sys;
use socket2::Socket;
pub use worker::{UdpWorker, WorkerHandle};

/// How many datagrams one system call receives.
const BATCH: usize = 64;

/// The size of one receive buffer, which fits any datagram. Pages that no datagram reaches are
/// never resident. The extra 320 bytes keep the buffers from all falling on one set of the CPU's
/// cache.
const SLOT: usize = (1 << 16) + 320;

/// The socket buffer size, for a burst of a few thousand queries. The kernel applies its own limit.
const SOCKET_BUFFER: usize = 4 << 20;

/// Both ends of a client's datagram.
#[derive(Clone, Copy, Debug, PartialEq)]
struct DatagramAddresses {
    remote: SocketAddr,
    /// The address that was asked, on a wildcard socket. The reply must come from it.
    local: Option<IpAddr>,
}

/// Whether a batch may be sorted, which puts more datagrams of one length together.
#[derive(Clone, Copy, PartialEq)]
enum BatchOrder {
    Any,
    Kept,
}

/// Sets the options of a socket that is about to be bound to `address`.
pub(super) fn prepare_listener(socket: &Socket, address: SocketAddr) -> io::Result<()> {
    enlarge(socket);
    // A sandbox may lack these options, and replies of the usual sizes do without them.
    #[cfg(target_os = "linux")]
    let _ = linux::fragment_like_bind(socket, address.is_ipv6());
    if address.ip().is_unspecified() {
        sys::report_destination(socket, address.is_ipv6())
    } else {
        Ok(())
    }
}

fn enlarge(socket: &Socket) {
    // Some systems refuse a size over their limit, and then the default has to do.
    let _ = socket.set_recv_buffer_size(SOCKET_BUFFER);
    let _ = socket.set_send_buffer_size(SOCKET_BUFFER);
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;

    use super::*;

    macro_rules! moves_batches {
        ($sys:ident) => {
            #[test]
            fn $sys() {
                let [sender, receiver] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
                $sys::report_destination(&socket2::SockRef::from(&sender), false).unwrap();
                let to = |remote| Some(DatagramAddresses { remote, local: None });
                let good = to(receiver.local_addr().unwrap());
                let bad = to(([127, 0, 0, 1], 0).into());
                let large = [7; 9000];
                let mut datagrams = vec![(&b"small"[..], good); BATCH];
                datagrams.extend([(&b"unsendable"[..], bad), (b"unsendable", bad), (&large, good)]);
                let mut batches = $sys::BatchSender::new(&sender);
                batches.allow_segments(true);
                let failed = batches.send(&sender, BatchOrder::Any, datagrams.into_iter());
                assert_eq!(failed, 2);

                receiver.set_nonblocking(true).unwrap();
                let mut batch_receiver = $sys::BatchReceiver::new();
                let mut lengths = Vec::new();
                while lengths.len() <= BATCH {
                    for (datagram, path) in batch_receiver.receive(&receiver).into_iter().flatten()
                    {
                        assert_eq!(path.remote, sender.local_addr().unwrap());
                        lengths.push(datagram.len());
                    }
                }
                lengths.sort_unstable();
                assert_eq!(lengths, [vec![5; BATCH], vec![9000]].concat());
            }
        };
    }

    #[cfg(target_os = "linux")]
    moves_batches!(linux);
    moves_batches!(portable);

    /// The kernel refuses to segment for a socket that sends no checksums.
    #[test]
    #[cfg(target_os = "linux")]
    fn a_run_that_cannot_be_segmented_leaves_one_by_one() {
        let [sender, receiver] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        linux::set_option(&sender, libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap();
        let source = IpAddr::from([127, 0, 0, 7]);
        let path =
            Some(DatagramAddresses { remote: receiver.local_addr().unwrap(), local: Some(source) });
        let datagrams = [(&b"one"[..], path), (b"two", path)];
        assert_eq!(
            linux::BatchSender::new(&sender).send(&sender, BatchOrder::Kept, datagrams.into_iter()),
            0
        );
        for (expected, _) in datagrams {
            let mut buffer = [0; 9];
            let (len, from) = receiver.recv_from(&mut buffer).unwrap();
            assert_eq!((&buffer[..len], from.ip()), (expected, source));
        }
    }
}
