//! Sends a batch of datagrams with `sendmmsg`. Start at [`BatchSender::send`].

use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::{io, iter, mem};

use super::buffers::{MessageBuffers, SegmentMessage};
use super::set_option;
use crate::net::udp::{BatchOrder, DatagramAddresses};

/// Sends datagrams in batches. Those of one length and path go through the network stack as one,
/// and are cut apart at its end (`UDP_SEGMENT`).
#[derive(Default)]
pub(in crate::net::udp) struct BatchSender {
    /// Whether `UDP_SEGMENT` works on this host.
    segments: bool,
    /// The value of `udp_segment`.
    segments_allowed: bool,
    batch: Vec<Datagram>,
    /// The working space of [`Self::sort`].
    order: Vec<u64>,
    sorted: Vec<Datagram>,
    data: Vec<libc::iovec>,
    buffers: Vec<MessageBuffers>,
    headers: Vec<libc::mmsghdr>,
}

/// The length, the addresses and the first octet of a datagram.
type Datagram = (usize, Option<DatagramAddresses>, *const u8);

// SAFETY: the sender's raw pointers are used only within the call that set them.
unsafe impl Send for BatchSender {}

impl BatchSender {
    /// The longest segment, which fits the smallest IPv6 packet. A segment cannot be fragmented.
    const MAX_SEGMENT: usize = 1232;
    /// How many of the longest segments fit one datagram. The kernel's own limit is 64.
    const MAX_SEGMENTS: usize = 48;

    pub(in crate::net::udp) fn new(socket: &UdpSocket) -> Self {
        // A kernel that lacks the option would ignore it in a message, and send one long datagram.
        let segments = set_option(socket, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok();
        Self { segments, segments_allowed: true, ..Self::default() }
    }

    pub(in crate::net::udp) fn allow_segments(&mut self, allowed: bool) {
        self.segments_allowed = allowed;
    }

    /// Sends each datagram along its path, or to the connected peer. Returns how many failed.
    pub(in crate::net::udp) fn send<'a>(
        &mut self,
        socket: &UdpSocket,
        order: BatchOrder,
        datagrams: impl Iterator<Item = (&'a [u8], Option<DatagramAddresses>)>,
    ) -> u64 {
        self.batch.clear();
        self.batch
            .extend(datagrams.map(|(datagram, path)| (datagram.len(), path, datagram.as_ptr())));
        if order == BatchOrder::Any {
            self.sort();
        }
        self.gather();

        let mut rest = &mut self.headers[..];
        let mut failed = 0;
        let mut retried = false;
        while !rest.is_empty() {
            let done = match send_all(socket, rest) {
                Ok(sent) => sent,
                // The first failure may only report an ICMP error that an earlier datagram caused.
                Err(_) if !retried => 0,
                Err(error) => {
                    // EIO means that IPsec, or a device without checksums, prevents segmenting.
                    self.segments &= error.raw_os_error() != Some(libc::EIO);
                    failed += send_apart(socket, rest[0]);
                    1
                }
            };
            rest = &mut rest[done..];
            retried = done == 0;
        }
        failed
    }

    /// Puts the datagrams for each port together, with the longest first.
    fn sort(&mut self) {
        // Sorting one integer for each datagram is much cheaper than moving their addresses about.
        let key = |(index, &(len, path, _)): (u32, &Datagram)| {
            let port = path.map_or(0, |path| path.remote.port());
            u64::from(port) << 48 | u64::from(!(len as u16)) << 32 | u64::from(index)
        };
        self.order.clear();
        self.order.extend((0..).zip(&self.batch).map(key));
        self.order.sort_unstable();
        self.sorted.clear();
        self.sorted.extend(self.order.iter().map(|&key| self.batch[key as u32 as usize]));
        mem::swap(&mut self.batch, &mut self.sorted);
    }

    /// How many of the first datagrams can leave as one. They need one path and one length, but the
    /// last may be shorter.
    fn run_len(batch: &[Datagram], longest: usize) -> Option<usize> {
        let (&(len, path, _), others) = batch.split_first()?;
        let room = if (1..=Self::MAX_SEGMENT).contains(&len) { longest - 1 } else { 0 };
        let others = &others[..room.min(others.len())];
        let equal = others.iter().take_while(|other| (other.0, other.1) == (len, path)).count();
        let has_shorter =
            others.get(equal).is_some_and(|other| other.1 == path && (1..len).contains(&other.0));
        Some(1 + equal + usize::from(has_shorter))
    }

    /// Makes a header for each run of like datagrams.
    fn gather(&mut self) {
        self.data.clear();
        for &(iov_len, _, base) in &self.batch {
            self.data.push(libc::iovec { iov_base: base.cast_mut().cast(), iov_len });
        }
        self.buffers.resize(self.buffers.len().max(self.batch.len()), MessageBuffers::EMPTY);
        self.headers.clear();

        let longest = if self.segments && self.segments_allowed { Self::MAX_SEGMENTS } else { 1 };
        let mut rest = &self.batch[..];
        let mut data = self.data.as_mut_ptr();
        let runs = iter::from_fn(|| rest.split_off(..Self::run_len(rest, longest)?));
        for (run, buffer) in runs.zip(&mut self.buffers) {
            let (len, path, _) = run[0];
            let address_len = path.map_or(0, |path| buffer.address.set(path.remote));
            let source_len =
                path.and_then(|path| path.local).map_or(0, |local| buffer.control.set(local));
            let mut header = buffer.header(address_len, source_len);
            if run.len() > 1 {
                buffer.segment = SegmentMessage::of(len);
                header.msg_control = (&raw mut *buffer)
                    .wrapping_byte_add(mem::offset_of!(MessageBuffers, segment))
                    .cast();
                header.msg_controllen = (size_of::<SegmentMessage>() + source_len) as _;
            }
            header.msg_iov = data;
            header.msg_iovlen = run.len() as _;
            data = data.wrapping_add(run.len());
            self.headers.push(libc::mmsghdr { msg_hdr: header, msg_len: 0 });
        }
    }
}

/// Calls `sendmmsg`, and returns how many headers it sent. `headers` must be those of
/// [`BatchSender::gather`], within the same call of [`BatchSender::send`].
fn send_all(socket: &UdpSocket, headers: &mut [libc::mmsghdr]) -> io::Result<usize> {
    // SAFETY: the headers point into the sender and the borrowed datagrams, which the kernel only
    // reads.
    let sent =
        unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), headers.len() as _, 0) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error())
}

/// Sends a run that failed one datagram at a time, and returns how many fail again.
fn send_apart(socket: &UdpSocket, mut run: libc::mmsghdr) -> u64 {
    let header = &mut run.msg_hdr;
    let count: usize = mem::replace(&mut header.msg_iovlen, 1) as _;
    if count == 1 {
        return 1;
    }
    header.msg_control = header.msg_control.wrapping_byte_add(size_of::<SegmentMessage>());
    let len: usize = header.msg_controllen as _;
    header.msg_controllen = (len - size_of::<SegmentMessage>()) as _;
    let fails = |&index: &usize| {
        let mut one = run;
        one.msg_hdr.msg_iov = run.msg_hdr.msg_iov.wrapping_add(index);
        send_all(socket, &mut [one]).is_err()
    };
    (0..count).filter(fails).count() as u64
}
