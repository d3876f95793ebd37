//! A TCP socket, with or without TLS, that is driven by readiness. Start at [`ByteStream`].
//!
//! This drives rustls itself, because `tokio-rustls` takes text and sends it in one call. If that call
//! fails after some records have left, it returns only the error. An update among those records would
//! count as unsent, and the server could get it twice. Here a write only takes text, or fails before it
//! has taken any.

use std::io::{self, BufRead, Read, Write};
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::rustls::Connection;

use crate::upstream::tls;

/// Carries plain text. With TLS, reading and writing also drive the handshake.
pub(super) struct ByteStream {
    pub(super) tcp: TcpStream,
    pub(super) tls: Option<Box<Connection>>,
}

impl ByteStream {
    /// Appends what has arrived to `buffer`, which has room. Zero means the end of the stream.
    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buffer: &mut Vec<u8>,
    ) -> Poll<io::Result<usize>> {
        // Tokio's own read skips the extra system call that would only say "would block".
        let Some(session) = &mut self.tls else {
            return tokio_util::io::poll_read_buf(Pin::new(&mut self.tcp), cx, buffer);
        };
        let start = buffer.len();
        loop {
            let mut reader = session.reader();
            let received = match reader.fill_buf() {
                Ok([]) => Poll::Ready(Ok(0)),
                Ok(text) => {
                    let len = text.len().min(buffer.capacity() - buffer.len());
                    buffer.extend(&text[..len]);
                    reader.consume(len);
                    Poll::Ready(Ok(if buffer.len() < buffer.capacity() { len } else { 0 }))
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    poll_receive(&mut self.tcp, session, cx)
                }
                // DNS messages carry their lengths, so a missing close_notify hides nothing.
                Err(_) => Poll::Ready(Ok(0)),
            };
            match received {
                Poll::Ready(Ok(1..)) => {}
                Poll::Ready(Ok(0)) => return Poll::Ready(Ok(buffer.len() - start)),
                _ if buffer.len() > start => return Poll::Ready(Ok(buffer.len() - start)),
                other => return other,
            }
        }
    }

    /// Takes as much of `bytes` as can be sent. With TLS, that is nothing before the handshake has ended.
    pub(super) fn poll_write(
        &mut self,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_flush(cx))?;
        match &mut self.tls {
            Some(session) if session.is_handshaking() => Poll::Pending,
            Some(session) => Poll::Ready(session.writer().write(bytes)),
            None => Pin::new(&mut self.tcp).poll_write(cx, bytes),
        }
    }

    /// Sends the TLS records that wait.
    pub(super) fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut self.tls {
            Some(session) => poll_send(&mut self.tcp, session, cx),
            None => Poll::Ready(Ok(())),
        }
    }

    pub(super) fn has_unsent(&self) -> bool {
        self.tls.as_ref().is_some_and(|session| session.wants_write())
    }

    /// Drives the handshake to its end.
    pub(super) fn poll_handshake(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(session) = self.tls.as_mut().filter(|session| session.is_handshaking()) {
            if ready!(poll_receive(&mut self.tcp, session, cx))? == 0 {
                return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
            }
        }
        self.poll_flush(cx)
    }
}

/// Reads and decrypts some records, and sends what they call for. Returns their length.
fn poll_receive(
    tcp: &mut TcpStream,
    session: &mut Connection,
    cx: &mut Context<'_>,
) -> Poll<io::Result<usize>> {
    // Only in a handshake can reading wait for writing, as both sides may write at any other time.
    let was_handshaking = session.is_handshaking();
    // A failed write must not hide what has arrived. The next flush reports it.
    if poll_send(tcp, session, cx).is_pending() && was_handshaking {
        return Poll::Pending;
    }
    let len = match session.read_tls(&mut PolledSocket { tcp, cx }) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
            // An error that came in one read with some text has not been reported yet.
            session.process_new_packets().map_err(tls::invalid)?;
            return Poll::Pending;
        }
        read => read?,
    };
    let processed = session.process_new_packets().map_err(tls::invalid);
    // After an error, this sends the alert that tells the peer why.
    let _ = poll_send(tcp, session, cx);
    processed?;
    if was_handshaking && !session.is_handshaking() && matches!(session, Connection::Client(_)) {
        tls::check_protocol(session)?;
        // The requests that have waited for the handshake can be written now.
        cx.waker().wake_by_ref();
    }
    Poll::Ready(Ok(len))
}

fn poll_send(
    tcp: &mut TcpStream,
    session: &mut Connection,
    cx: &mut Context<'_>,
) -> Poll<io::Result<()>> {
    while session.wants_write() {
        match session.write_tls(&mut PolledSocket { tcp, cx }) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Poll::Pending,
            written => written?,
        };
    }
    Poll::Ready(Ok(()))
}

/// A socket as rustls reads and writes it. "Would block" means that the task will be woken.
struct PolledSocket<'a, 'b> {
    tcp: &'a mut TcpStream,
    cx: &'a mut Context<'b>,
}

impl Read for PolledSocket<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut buffer = ReadBuf::new(buffer);
        or_would_block(Pin::new(&mut *self.tcp).poll_read(self.cx, &mut buffer))?;
        Ok(buffer.filled().len())
    }
}

impl Write for PolledSocket<'_, '_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        or_would_block(Pin::new(&mut *self.tcp).poll_write(self.cx, bytes))
    }

    fn write_vectored(&mut self, parts: &[io::IoSlice<'_>]) -> io::Result<usize> {
        or_would_block(Pin::new(&mut *self.tcp).poll_write_vectored(self.cx, parts))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn or_would_block<T>(poll: Poll<io::Result<T>>) -> io::Result<T> {
    match poll {
        Poll::Ready(result) => result,
        Poll::Pending => Err(io::ErrorKind::WouldBlock.into()),
    }
}
