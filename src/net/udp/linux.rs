//! `recvmmsg` and `sendmmsg`, with the local address of each datagram.
#![allow(unsafe_code)]

use std::mem;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsRawFd;
use std::{io, ptr};

use socket2::Socket;

use super::{BATCH, Order, Path, SLOT};

/// Has the kernel say which of our addresses each datagram was sent to.
pub(super) fn report_destination(socket: &Socket, ipv6: bool) -> io::Result<()> {
    let (level, option) = match ipv6 {
        true => (libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO),
        false => (libc::IPPROTO_IP, libc::IP_PKTINFO),
    };
    set_option(socket, level, option, 1)
}

pub(super) fn set_option(
    socket: &impl AsRawFd,
    level: i32,
    option: i32,
    value: libc::c_int,
) -> io::Result<()> {
    // SAFETY: the pointer and length describe `value`, which outlives the call.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            option,
            (&raw const value).cast(),
            size_of_val(&value) as _,
        )
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub(super) struct Inbox {
    data: Vec<u8>,
    envelopes: Vec<Envelope>,
    headers: Vec<libc::mmsghdr>,
    /// How many headers must be set again.
    used: usize,
}

// SAFETY: the raw pointers in it lead only into its own buffers, which do not move with it.
unsafe impl Send for Inbox {}

impl Inbox {
    pub(super) fn new() -> Self {
        Self {
            data: vec![0; BATCH * SLOT],
            envelopes: vec![Envelope::EMPTY; BATCH],
            headers: vec![EMPTY_HEADER; BATCH],
            used: BATCH,
        }
    }

    /// Takes up to [`BATCH`] datagrams. Fewer means that the socket had no more.
    pub(super) fn receive(
        &mut self,
        socket: &UdpSocket,
    ) -> io::Result<impl ExactSizeIterator<Item = (&[u8], Path)>> {
        // The kernel changes only the headers that it fills.
        let slots = self.data.chunks_mut(SLOT).zip(&mut *self.envelopes).zip(&mut *self.headers);
        for ((slot, envelope), header) in slots.take(mem::take(&mut self.used)) {
            envelope.data = libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: SLOT };
            header.msg_hdr = envelope.header(size_of::<Address>(), size_of::<Control>());
        }
        // SAFETY: each of the BATCH headers points to buffers of the stated sizes that `self` owns.
        let count = unsafe {
            libc::recvmmsg(
                socket.as_raw_fd(),
                self.headers.as_mut_ptr(),
                BATCH as _,
                0,
                ptr::null_mut(),
            )
        };
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        self.used = count;
        let filled = self.data.chunks(SLOT).zip(&*self.envelopes).zip(&self.headers[..count]);
        Ok(filled.map(|((slot, envelope), header)| {
            let local =
                (header.msg_hdr.msg_controllen > 0).then(|| envelope.control.local()).flatten();
            (&slot[..header.msg_len as usize], Path { remote: envelope.address.get(), local })
        }))
    }
}

/// Sends batches. Datagrams of one length and path go through the network stack as one, and are
/// cut apart at its end (`UDP_SEGMENT`).
pub(super) struct Sender {
    segments: bool,
    batch: Vec<(usize, Option<Path>, *const u8)>,
    data: Vec<libc::iovec>,
    envelopes: Vec<Envelope>,
    headers: Vec<libc::mmsghdr>,
}

// SAFETY: its raw pointers are used only within the call that set them.
unsafe impl Send for Sender {}

impl Sender {
    /// What fits the smallest IPv6 packet. A segment cannot be fragmented.
    const MAX_SEGMENT: usize = 1232;
    /// Of those, this many fit one datagram. The kernel takes 64.
    const MAX_SEGMENTS: usize = 48;

    pub(super) fn new(socket: &UdpSocket) -> Self {
        // A kernel that lacks the option would ignore it in a message, and send one long datagram.
        let segments = set_option(socket, libc::SOL_UDP, libc::UDP_SEGMENT, 0).is_ok();
        Self {
            segments,
            batch: Vec::new(),
            data: Vec::new(),
            envelopes: Vec::new(),
            headers: Vec::new(),
        }
    }

    /// Sends each datagram along its path, or to the connected peer. Returns how many failed.
    pub(super) fn send<'a>(
        &mut self,
        socket: &UdpSocket,
        order: Order,
        datagrams: impl Iterator<Item = (&'a [u8], Option<Path>)>,
    ) -> u64 {
        self.batch.clear();
        self.batch
            .extend(datagrams.map(|(datagram, path)| (datagram.len(), path, datagram.as_ptr())));
        if order == Order::Any {
            self.batch.sort_by_key(|&(len, path, _)| (len, path.map(|path| path.remote.port())));
        }
        self.gather();

        let (mut rest, mut failed, mut retried) = (&mut self.headers[..], 0, false);
        while !rest.is_empty() {
            let done = match send_all(socket, rest) {
                Ok(sent) => sent,
                // The first failure may only report an ICMP error that an earlier datagram caused.
                Err(_) if !retried => 0,
                Err(error) => {
                    // IPsec, or a device that computes no checksums.
                    self.segments &= error.raw_os_error() != Some(libc::EIO);
                    failed += send_apart(socket, rest[0]);
                    1
                }
            };
            (rest, retried) = (&mut rest[done..], done == 0);
        }
        failed
    }

    /// Makes a header for each run of like datagrams.
    fn gather(&mut self) {
        self.data.clear();
        self.data.extend(
            self.batch.iter().map(|&(iov_len, _, base)| libc::iovec {
                iov_base: base.cast_mut().cast(),
                iov_len,
            }),
        );
        self.envelopes.resize(self.envelopes.len().max(self.batch.len()), Envelope::EMPTY);
        self.headers.clear();

        let alike = self.batch.chunk_by(|a, b| {
            self.segments && (a.0, a.1) == (b.0, b.1) && (1..=Self::MAX_SEGMENT).contains(&a.0)
        });
        let mut data = self.data.as_mut_ptr();
        for (run, envelope) in
            alike.flat_map(|alike| alike.chunks(Self::MAX_SEGMENTS)).zip(&mut self.envelopes)
        {
            let (len, path, _) = run[0];
            let address_len = path.map_or(0, |path| envelope.address.set(path.remote));
            let source_len =
                path.and_then(|path| path.local).map_or(0, |local| envelope.control.set(local));
            let mut header = envelope.header(address_len, source_len);
            if run.len() > 1 {
                envelope.segment = Segment::of(len);
                header.msg_control = (&raw mut *envelope)
                    .wrapping_byte_add(mem::offset_of!(Envelope, segment))
                    .cast();
                header.msg_controllen = (size_of::<Segment>() + source_len) as _;
            }
            (header.msg_iov, header.msg_iovlen, data) =
                (data, run.len() as _, data.wrapping_add(run.len()));
            self.headers.push(libc::mmsghdr { msg_hdr: header, msg_len: 0 });
        }
    }
}

/// `headers` are those of [`Sender::gather`], within the same call of [`Sender::send`].
fn send_all(socket: &UdpSocket, headers: &mut [libc::mmsghdr]) -> io::Result<usize> {
    // SAFETY: the headers point into the sender and the borrowed datagrams, which the kernel only reads.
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
    header.msg_control = header.msg_control.wrapping_byte_add(size_of::<Segment>());
    let len: usize = header.msg_controllen as _;
    header.msg_controllen = (len - size_of::<Segment>()) as _;
    let fails = |&index: &usize| {
        let mut one = run;
        one.msg_hdr.msg_iov = run.msg_hdr.msg_iov.wrapping_add(index);
        send_all(socket, &mut [one]).is_err()
    };
    (0..count).filter(fails).count() as u64
}

// SAFETY: a C struct of integers and pointers, for which all zeroes is valid.
const EMPTY_HEADER: libc::mmsghdr = unsafe { mem::zeroed() };

/// What a message header points to.
#[derive(Clone, Copy)]
#[repr(C)]
struct Envelope {
    data: libc::iovec,
    address: Address,
    /// These two can be passed as one list of control messages.
    segment: Segment,
    control: Control,
}

impl Envelope {
    // SAFETY: C structs of integers and pointers, for which all zeroes is valid.
    const EMPTY: Self = unsafe { mem::zeroed() };

    fn header(&mut self, address_len: usize, control_len: usize) -> libc::msghdr {
        let mut header = EMPTY_HEADER.msg_hdr;
        (header.msg_iov, header.msg_iovlen) = (&raw mut self.data, 1);
        if address_len > 0 {
            (header.msg_name, header.msg_namelen) =
                ((&raw mut self.address).cast(), address_len as _);
        }
        if control_len > 0 {
            (header.msg_control, header.msg_controllen) =
                ((&raw mut self.control).cast(), control_len as _);
        }
        header
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
union Address {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

impl Address {
    fn get(&self) -> SocketAddr {
        // SAFETY: both forms are plain integers, and the union began as all zeroes.
        let (v4, v6) = unsafe { (self.v4, self.v6) };
        match i32::from(v4.sin_family) {
            libc::AF_INET => (v4.sin_addr.s_addr.to_ne_bytes(), u16::from_be(v4.sin_port)).into(),
            _ => SocketAddrV6::new(
                v6.sin6_addr.s6_addr.into(),
                u16::from_be(v6.sin6_port),
                0,
                v6.sin6_scope_id,
            )
            .into(),
        }
    }

    /// Returns the length in use.
    fn set(&mut self, address: SocketAddr) -> usize {
        match address {
            SocketAddr::V4(address) => {
                self.v4 = libc::sockaddr_in {
                    sin_family: libc::AF_INET as _,
                    sin_port: address.port().to_be(),
                    sin_addr: in_addr(*address.ip()),
                    sin_zero: [0; 8],
                };
                size_of::<libc::sockaddr_in>()
            }
            SocketAddr::V6(address) => {
                self.v6 = libc::sockaddr_in6 {
                    sin6_family: libc::AF_INET6 as _,
                    sin6_port: address.port().to_be(),
                    sin6_flowinfo: 0,
                    sin6_addr: libc::in6_addr { s6_addr: address.ip().octets() },
                    sin6_scope_id: address.scope_id(),
                };
                size_of::<libc::sockaddr_in6>()
            }
        }
    }
}

#[derive(Clone, Copy)]
#[repr(C)]
struct Segment {
    header: libc::cmsghdr,
    len: u16,
}

// SAFETY: CMSG_SPACE is arithmetic.
const _: () = assert!(
    mem::offset_of!(Envelope, control) - mem::offset_of!(Envelope, segment)
        == unsafe { libc::CMSG_SPACE(2) } as usize
        && size_of::<Segment>() == unsafe { libc::CMSG_SPACE(2) } as usize
);

impl Segment {
    fn of(len: usize) -> Self {
        let mut header = Envelope::EMPTY.segment.header;
        (header.cmsg_level, header.cmsg_type, header.cmsg_len) =
            (libc::SOL_UDP, libc::UDP_SEGMENT, (mem::offset_of!(Self, len) + 2) as _);
        Self { header, len: len as u16 }
    }
}

/// The control message with the local address. We ask to receive no other kind.
#[derive(Clone, Copy)]
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    info: PacketInfo,
}

#[derive(Clone, Copy)]
#[repr(C)]
union PacketInfo {
    v4: libc::in_pktinfo,
    v6: libc::in6_pktinfo,
}

// SAFETY: CMSG_LEN is arithmetic.
const _: () = assert!(mem::offset_of!(Control, info) == unsafe { libc::CMSG_LEN(0) } as usize);

impl Control {
    fn local(&self) -> Option<IpAddr> {
        // SAFETY: both forms are plain integers, and the union began as all zeroes.
        let (v4, v6) = unsafe { (self.info.v4, self.info.v6) };
        match (self.header.cmsg_level, self.header.cmsg_type) {
            (libc::IPPROTO_IP, libc::IP_PKTINFO) => {
                Some(v4.ipi_spec_dst.s_addr.to_ne_bytes().into())
            }
            (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO) => Some(v6.ipi6_addr.s6_addr.into()),
            _ => None,
        }
    }

    /// Sets the source address, leaving the interface to the routing table. Returns the length.
    fn set(&mut self, local: IpAddr) -> usize {
        let (level, kind, len) = match local {
            IpAddr::V4(local) => {
                self.info.v4 = libc::in_pktinfo {
                    ipi_ifindex: 0,
                    ipi_spec_dst: in_addr(local),
                    ipi_addr: in_addr(Ipv4Addr::UNSPECIFIED),
                };
                (libc::IPPROTO_IP, libc::IP_PKTINFO, size_of::<libc::in_pktinfo>())
            }
            IpAddr::V6(local) => {
                self.info.v6 = libc::in6_pktinfo {
                    ipi6_ifindex: 0,
                    ipi6_addr: libc::in6_addr { s6_addr: local.octets() },
                };
                (libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, size_of::<libc::in6_pktinfo>())
            }
        };
        let len = mem::offset_of!(Self, info) + len;
        (self.header.cmsg_level, self.header.cmsg_type, self.header.cmsg_len) =
            (level, kind, len as _);
        len
    }
}

fn in_addr(address: Ipv4Addr) -> libc::in_addr {
    libc::in_addr { s_addr: u32::from_ne_bytes(address.octets()) }
}
