//! The fuzz target for the `unsafe` code that moves datagrams in batches. It uses loopback sockets.

#![allow(clippy::unwrap_used)]

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Duration;

use socket2::SockRef;

use super::{BatchOrder, DatagramAddresses, sys};

/// The lengths at which the sender changes its ways, and some ordinary ones.
const LENGTHS: [usize; 8] = [0, 1, 40, 40, 41, 1232, 1233, 3000];

/// Checks that each datagram arrives once and whole, from and at the right address. The first octet
/// sets the options, and each of the others describes one datagram.
pub fn check(input: &[u8]) {
    let Some((&options, described)) = input.split_first() else { return };
    let is_ipv6 = options & 1 != 0 && UdpSocket::bind((Ipv6Addr::LOCALHOST, 0)).is_ok();
    let host = if is_ipv6 { IpAddr::from(Ipv6Addr::LOCALHOST) } else { Ipv4Addr::LOCALHOST.into() };
    let [sender, first, second] = [(); 3].map(|()| UdpSocket::bind((host, 0)).unwrap());
    let receivers = [first, second];
    for receiver in &receivers {
        super::enlarge(&SockRef::from(receiver));
        sys::report_destination(&SockRef::from(receiver), is_ipv6).unwrap();
        receiver.set_nonblocking(true).unwrap();
    }
    // Without checksums, the kernel refuses to segment.
    #[cfg(target_os = "linux")]
    sys::set_option(&sender, libc::SOL_SOCKET, libc::SO_NO_CHECK, (options & 2).into()).unwrap();

    let datagrams: Vec<_> = described
        .iter()
        .take(70)
        .zip(0..)
        .map(|(&octet, number)| {
            let port = match octet >> 3 & 7 {
                7 => 0,
                choice => receivers[usize::from(choice / 5)].local_addr().unwrap().port(),
            };
            let other = if is_ipv6 { host } else { [127, 0, 0, 7].into() };
            let local = (octet >> 6 == 3).then_some(other);
            let path = DatagramAddresses { remote: SocketAddr::new(host, port), local };
            (vec![number; LENGTHS[usize::from(octet & 7)]], path)
        })
        .collect();
    let mut batches = sys::BatchSender::new(&sender);
    batches.allow_segments(options & 4 == 0);
    let order = if options & 8 == 0 { BatchOrder::Any } else { BatchOrder::Kept };
    let failed =
        batches.send(&sender, order, datagrams.iter().map(|(data, path)| (&data[..], Some(*path))));
    assert_eq!(
        failed as usize,
        datagrams.iter().filter(|(_, path)| path.remote.port() == 0).count()
    );

    let mut batch = sys::BatchReceiver::new();
    for receiver in &receivers {
        let sent =
            datagrams.iter().filter(|(_, path)| path.remote == receiver.local_addr().unwrap());
        let mut expected: Vec<_> =
            sent.map(|(data, path)| (data.clone(), path.local.unwrap_or(host))).collect();
        let mut received = Vec::new();
        let mut waits = 0;
        while received.len() < expected.len() && waits < 1000 {
            let Ok(datagrams) = batch.receive(receiver) else {
                waits += 1;
                std::thread::sleep(Duration::from_millis(5));
                continue;
            };
            for (data, path) in datagrams {
                assert!(path.local.is_none_or(|local| local == host));
                received.push((data.to_vec(), path.remote.ip()));
            }
        }
        if order == BatchOrder::Any {
            expected.sort();
            received.sort();
        }
        assert!(received == expected);
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mixed = |options: u8| {
        (0..70)
            .map(move |index| index * 37_u32)
            .map(|octet| octet as u8)
            .chain([options])
            .rev()
            .collect()
    };
    let equal = |options| [vec![options], vec![0xc2; 60], vec![0xc1]].concat();
    (0..16).flat_map(|options| [mixed(options), equal(options)]).collect()
}
