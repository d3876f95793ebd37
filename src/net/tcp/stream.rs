//! A connection that carries length-prefixed messages, driven by readiness.

use std::io;
use std::mem::MaybeUninit;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::SockRef;

use super::socket::ByteStream;
use crate::wire::{Frames, Reader};

/// The first read's size, and what an idle connection keeps of each buffer.
const SMALL: usize = 2 << 10;

/// The most that one read takes.
const LARGE: usize = 64 << 10;

/// A TCP socket with a buffer of DNS messages for each direction.
pub(super) struct MessageStream {
    socket: ByteStream,
    pub(super) incoming: ReadBuffer,
    pub(super) outgoing: Frames,
    /// How many octets of `outgoing` the socket has taken.
    written: usize,
}

impl MessageStream {
    pub(super) fn new(socket: ByteStream) -> Self {
        // The proxy gathers writes itself. If setting the option fails, so will the first read.
        let _ = socket.tcp.set_nodelay(true);
        Self { socket, incoming: ReadBuffer::default(), outgoing: Frames::default(), written: 0 }
    }

    /// Reads what has arrived, and returns its length. Zero means the end of the stream.
    pub(super) fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let ReadBuffer { bytes, taken, was_filled } = &mut self.incoming;
        bytes.drain(..std::mem::take(taken));
        // An idle connection needs no buffer. TLS may hold text that the socket no longer shows.
        if self.socket.tls.is_none() {
            std::task::ready!(self.socket.tcp.poll_read_ready(cx))?;
        }
        bytes.reserve_exact(if *was_filled { LARGE } else { SMALL });
        let spare = bytes.capacity() - bytes.len();
        let read = std::task::ready!(self.socket.poll_read(cx, bytes))?;
        *was_filled = read == spare;
        Poll::Ready(Ok(read))
    }

    /// Writes what the socket will take, and returns whether that was anything.
    pub(super) fn flush(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        let mut progressed = false;
        while self.has_unwritten()
            && let Poll::Ready(written) =
                self.socket.poll_write(cx, &self.outgoing.as_stream()[self.written..])?
        {
            self.written += written;
            progressed = true;
        }
        if progressed && !self.has_unwritten() {
            self.outgoing.reset(4 * LARGE);
            self.written = 0;
        }
        // Failing to send the last records does not make a request unsent.
        let had_records = self.socket.has_unsent() && !self.has_unwritten();
        match self.socket.poll_flush(cx) {
            Poll::Ready(Err(error)) if !progressed => Err(error),
            flushed => Ok(progressed || had_records && flushed.is_ready()),
        }
    }

    /// Whether a part of what is queued has been written.
    pub(super) fn has_partly_written(&self) -> bool {
        self.written > 0
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.has_unwritten() || self.socket.has_unsent()
    }

    fn has_unwritten(&self) -> bool {
        self.written < self.outgoing.as_stream().len()
    }

    /// Gives back the memory that a burst or a transfer needed.
    pub(super) fn shrink(&mut self) {
        if !self.has_unwritten() {
            self.outgoing.reset(SMALL);
        }
        if self.incoming.is_empty() {
            self.incoming.bytes.clear();
            self.incoming.bytes.shrink_to(SMALL);
            self.incoming.taken = 0;
        }
    }

    /// Whether the peer has neither closed nor sent anything, as the kernel sees it now.
    pub(super) fn is_quiet(&self) -> bool {
        let peeked = SockRef::from(&self.socket.tcp).peek(&mut [MaybeUninit::uninit()]);
        peeked.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
    }

    /// Makes the socket close with a reset, which no peer mistakes for the end of a transfer.
    pub(super) fn abort(&self) {
        let _ = SockRef::from(&self.socket.tcp).set_linger(Some(Duration::ZERO));
    }

    /// Sends a FIN and waits for the peer's. Closing over unread requests would send a reset, which
    /// would discard the replies that the peer has not read yet.
    pub(super) async fn close(&mut self) {
        use tokio::io::AsyncWriteExt;

        self.socket.tls.iter_mut().for_each(|session| session.send_close_notify());
        let _ = std::future::poll_fn(|cx| self.socket.poll_flush(cx)).await;
        if self.socket.tcp.shutdown().await.is_ok() {
            let _ = tokio::io::copy(&mut self.socket.tcp, &mut tokio::io::sink()).await;
        }
    }
}

/// The octets that have been read from a stream, to be taken one message at a time.
#[derive(Default)]
pub(super) struct ReadBuffer {
    bytes: Vec<u8>,
    taken: usize,
    /// Set when the last read filled the buffer, so that the next one is large.
    was_filled: bool,
}

impl ReadBuffer {
    /// Takes the next message, if all of it has arrived.
    pub(super) fn next(&mut self) -> Option<&[u8]> {
        let message = Reader::new(&self.bytes[self.taken..]).sized().ok()?;
        self.taken += 2 + message.len();
        Some(message)
    }

    pub(super) fn has_next(&self) -> bool {
        Reader::new(&self.bytes[self.taken..]).sized().is_ok()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.taken == self.bytes.len()
    }
}

/// Whether so much is queued in `outgoing` that nothing should be added until it has been flushed.
pub(super) fn is_congested(outgoing: &Frames) -> bool {
    outgoing.as_stream().len() >= LARGE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_come_out_whole_wherever_the_stream_is_cut() {
        let stream = b"\0\x03one\0\0\0\x05three";
        for cut in 0..=stream.len() {
            let mut buffer = ReadBuffer::default();
            let mut messages = Vec::new();
            for part in [&stream[..cut], &stream[cut..]] {
                buffer.bytes.extend(part);
                while buffer.has_next() {
                    messages.push(buffer.next().unwrap().to_vec());
                }
                assert_eq!(buffer.next(), None);
            }
            assert_eq!(messages, [&b"one"[..], b"", b"three"]);
            assert!(buffer.is_empty());
        }
    }

    #[tokio::test]
    async fn a_message_larger_than_a_read_crosses_a_connection() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = tokio::net::TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        let far = listener.accept().await.unwrap().0;
        let [mut sender, mut receiver] =
            [near, far].map(|tcp| MessageStream::new(ByteStream { tcp, tls: None }));
        let message = vec![7; 65_535];
        sender.outgoing.copy(crate::wire::Header::read(&message).unwrap(), &message);
        assert!(is_congested(&sender.outgoing));
        while !receiver.incoming.has_next() {
            let read = std::future::poll_fn(|cx| {
                sender.flush(cx)?;
                receiver.poll_fill(cx)
            });
            assert!(read.await.unwrap() > 0);
        }
        assert_eq!(receiver.incoming.next(), Some(&message[..]));
        assert!(!sender.has_unsent() && !is_congested(&sender.outgoing));
    }
}
