//! The address and control messages of a datagram, in the kernel's layout.
//!
//! Start at [`MessageBuffers`].

use std::mem;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};

// SAFETY: a C struct of integers and pointers, for which all zeroes is valid.
pub(super) const EMPTY_HEADER: libc::mmsghdr = unsafe { mem::zeroed() };

/// The buffers that one `msghdr` points to.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct MessageBuffers {
    pub(super) data: libc::iovec,
    pub(super) address: Address,
    /// `segment` and `control` are adjacent, so they can be passed as one list of control messages.
    pub(super) segment: SegmentMessage,
    pub(super) control: ControlMessage,
}

impl MessageBuffers {
    // SAFETY: C structs of integers and pointers, for which all zeroes is valid.
    pub(super) const EMPTY: Self = unsafe { mem::zeroed() };

    /// A header that points into these buffers. A length of zero leaves that part out.
    pub(super) fn header(&mut self, address_len: usize, control_len: usize) -> libc::msghdr {
        let mut header = EMPTY_HEADER.msg_hdr;
        header.msg_iov = &raw mut self.data;
        header.msg_iovlen = 1;
        if address_len > 0 {
            header.msg_name = (&raw mut self.address).cast();
            header.msg_namelen = address_len as _;
        }
        if control_len > 0 {
            header.msg_control = (&raw mut self.control).cast();
            header.msg_controllen = control_len as _;
        }
        header
    }
}

/// A socket address of either family.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) union Address {
    v4: libc::sockaddr_in,
    v6: libc::sockaddr_in6,
}

impl Address {
    pub(super) fn get(&self) -> SocketAddr {
        // SAFETY: both forms are plain integers, and the union began as all zeroes.
        let (v4, v6) = unsafe { (self.v4, self.v6) };
        match i32::from(v4.sin_family) {
            libc::AF_INET => (v4.sin_addr.s_addr.to_ne_bytes(), u16::from_be(v4.sin_port)).into(),
            _ => {
                let port = u16::from_be(v6.sin6_port);
                SocketAddrV6::new(v6.sin6_addr.s6_addr.into(), port, 0, v6.sin6_scope_id).into()
            }
        }
    }

    /// Stores `address`, and returns its length in the kernel's layout.
    pub(super) fn set(&mut self, address: SocketAddr) -> usize {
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

/// The `UDP_SEGMENT` control message, which gives the length of each segment.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct SegmentMessage {
    header: libc::cmsghdr,
    len: u16,
}

// SAFETY: CMSG_SPACE is arithmetic.
const _: () = assert!(
    mem::offset_of!(MessageBuffers, control) - mem::offset_of!(MessageBuffers, segment)
        == unsafe { libc::CMSG_SPACE(2) } as usize
        && size_of::<SegmentMessage>() == unsafe { libc::CMSG_SPACE(2) } as usize
);

impl SegmentMessage {
    pub(super) fn of(len: usize) -> Self {
        let mut header = MessageBuffers::EMPTY.segment.header;
        header.cmsg_level = libc::SOL_UDP;
        header.cmsg_type = libc::UDP_SEGMENT;
        header.cmsg_len = (mem::offset_of!(Self, len) + 2) as _;
        Self { header, len: len as u16 }
    }
}

/// The control message with the local address. The proxy asks to receive no other kind.
#[derive(Clone, Copy)]
#[repr(C)]
pub(super) struct ControlMessage {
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
const _: () =
    assert!(mem::offset_of!(ControlMessage, info) == unsafe { libc::CMSG_LEN(0) } as usize);

impl ControlMessage {
    pub(super) fn local(&self) -> Option<IpAddr> {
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
    pub(super) fn set(&mut self, local: IpAddr) -> usize {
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
        self.header.cmsg_level = level;
        self.header.cmsg_type = kind;
        self.header.cmsg_len = len as _;
        len
    }
}

fn in_addr(address: Ipv4Addr) -> libc::in_addr {
    libc::in_addr { s_addr: u32::from_ne_bytes(address.octets()) }
}
