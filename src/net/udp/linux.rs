//! `recvmmsg` and `sendmmsg`, with the local address of each datagram.
#![allow(unsafe_code)]

use std::mem::{self, MaybeUninit};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsRawFd;
use std::{io, ptr};

use socket2::Socket;

use super::{BATCH, Path, SLOT};

/// Has the kernel say which of our addresses each datagram was sent to.
pub(super) fn report_destination(socket: &Socket, ipv6: bool) -> io::Result<()> {
    let (level, option) = match ipv6 {
        true => (libc::IPPROTO_IPV6, libc::IPV6_RECVPKTINFO),
        false => (libc::IPPROTO_IP, libc::IP_PKTINFO),
    };
    let on: libc::c_int = 1;
    // SAFETY: the pointer and length describe `on`, which outlives the call.
    let result = unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            level,
            option,
            (&raw const on).cast(),
            size_of_val(&on) as _,
        )
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

pub(super) struct Inbox {
    data: Vec<u8>,
    envelopes: Box<[Envelope; BATCH]>,
    headers: Box<[libc::mmsghdr; BATCH]>,
}

// SAFETY: the raw pointers in it lead only into its own buffers, and are set anew for each call.
unsafe impl Send for Inbox {}

impl Inbox {
    pub(super) fn new() -> Self {
        Self {
            data: vec![0; BATCH * SLOT],
            envelopes: Box::new([Envelope::EMPTY; BATCH]),
            headers: Box::new([EMPTY_HEADER; BATCH]),
        }
    }

    /// Takes up to [`BATCH`] datagrams. Fewer means that the socket had no more.
    pub(super) fn receive(
        &mut self,
        socket: &UdpSocket,
    ) -> io::Result<impl ExactSizeIterator<Item = (&[u8], Path)>> {
        for ((slot, envelope), header) in
            self.data.chunks_mut(SLOT).zip(&mut *self.envelopes).zip(&mut *self.headers)
        {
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
        let filled = self.data.chunks(SLOT).zip(&*self.envelopes).zip(&self.headers[..count]);
        Ok(filled.map(|((slot, envelope), header)| {
            let local =
                (header.msg_hdr.msg_controllen > 0).then(|| envelope.control.local()).flatten();
            (&slot[..header.msg_len as usize], Path { remote: envelope.address.get(), local })
        }))
    }
}

/// Sends each datagram along its path, or to the connected peer. Returns how many failed.
pub(super) fn send<'a>(
    socket: &UdpSocket,
    mut datagrams: impl Iterator<Item = (&'a [u8], Option<Path>)>,
) -> u64 {
    let mut envelopes = [const { MaybeUninit::<Envelope>::uninit() }; BATCH];
    let mut headers = [EMPTY_HEADER; BATCH];
    let mut failed = 0;
    loop {
        let mut count = 0;
        for ((envelope, header), (datagram, path)) in
            envelopes.iter_mut().zip(&mut headers).zip(&mut datagrams)
        {
            let envelope = envelope.write(Envelope::EMPTY);
            envelope.data = libc::iovec {
                iov_base: datagram.as_ptr().cast_mut().cast(),
                iov_len: datagram.len(),
            };
            let address_len = path.map_or(0, |path| envelope.address.set(path.remote));
            let control_len =
                path.and_then(|path| path.local).map_or(0, |local| envelope.control.set(local));
            header.msg_hdr = envelope.header(address_len, control_len);
            count += 1;
        }
        let (mut rest, mut retried) = (&mut headers[..count], false);
        while !rest.is_empty() {
            // SAFETY: the headers point into `envelopes` and the borrowed datagrams, all alive
            // here, and the kernel only reads the datagrams.
            let sent = unsafe {
                libc::sendmmsg(socket.as_raw_fd(), rest.as_mut_ptr(), rest.len() as _, 0)
            };
            // The first failure may only report an ICMP error that an earlier datagram caused.
            let done = match usize::try_from(sent) {
                Ok(sent) => sent,
                Err(_) if retried => {
                    failed += 1;
                    1
                }
                Err(_) => 0,
            };
            (rest, retried) = (&mut rest[done..], done == 0);
        }
        if count < BATCH {
            return failed;
        }
    }
}

// SAFETY: a C struct of integers and pointers, for which all zeroes is valid.
const EMPTY_HEADER: libc::mmsghdr = unsafe { mem::zeroed() };

/// What a message header points to.
#[derive(Clone, Copy)]
struct Envelope {
    data: libc::iovec,
    address: Address,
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

/// One control message. We enable no other kind, so there is never a second.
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
