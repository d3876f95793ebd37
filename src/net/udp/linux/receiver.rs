//! Receives a batch of datagrams with `recvmmsg`.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::{io, mem, ptr};

use super::buffers::{Address, ControlMessage, EMPTY_HEADER, MessageBuffers};
use crate::net::udp::{BATCH, DatagramAddresses, SLOT};

/// The buffers for one batch of datagrams, which each call fills anew.
pub(in crate::net::udp) struct BatchReceiver {
    data: Vec<u8>,
    buffers: Vec<MessageBuffers>,
    headers: Vec<libc::mmsghdr>,
    /// How many headers must be set again.
    used: usize,
}

// SAFETY: the receiver's raw pointers lead only into its own buffers, which do not move with it.
unsafe impl Send for BatchReceiver {}

impl BatchReceiver {
    pub(in crate::net::udp) fn new() -> Self {
        Self {
            data: vec![0; BATCH * SLOT],
            buffers: vec![MessageBuffers::EMPTY; BATCH],
            headers: vec![EMPTY_HEADER; BATCH],
            used: BATCH,
        }
    }

    /// Takes up to [`BATCH`] datagrams. Fewer means that the socket had no more.
    pub(in crate::net::udp) fn receive(
        &mut self,
        socket: &UdpSocket,
    ) -> io::Result<impl ExactSizeIterator<Item = (&[u8], DatagramAddresses)> + Clone> {
        // The kernel changes only the headers that it fills.
        let slots = self.data.chunks_mut(SLOT).zip(&mut *self.buffers).zip(&mut *self.headers);
        for ((slot, buffer), header) in slots.take(mem::take(&mut self.used)) {
            buffer.data = libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: SLOT };
            header.msg_hdr = buffer.header(size_of::<Address>(), size_of::<ControlMessage>());
        }
        let headers = self.headers.as_mut_ptr();
        // SAFETY: each of the BATCH headers points to buffers of the stated sizes that `self` owns.
        let count =
            unsafe { libc::recvmmsg(socket.as_raw_fd(), headers, BATCH as _, 0, ptr::null_mut()) };
        let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        self.used = count;
        let filled = self.data.chunks(SLOT).zip(&*self.buffers).zip(&self.headers[..count]);
        Ok(filled.map(|((slot, buffer), header)| {
            let local =
                if header.msg_hdr.msg_controllen > 0 { buffer.control.local() } else { None };
            let path = DatagramAddresses { remote: buffer.address.get(), local };
            (&slot[..header.msg_len as usize], path)
        }))
    }
}
