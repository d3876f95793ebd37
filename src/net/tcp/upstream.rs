//! One client's connection to the server.

use std::io;
use std::task::{Context, Poll};

use super::pool::PoolKey;
use super::stream::MessageStream;
use crate::proxy::UpstreamError;
use crate::upstream::tls;

/// A connection to the server, and what is known of its state.
pub(super) struct UpstreamConnection {
    pub(super) pool_key: PoolKey,
    pub(super) stream: MessageStream,
    /// Set once the connection has carried a reply. Its closing then says nothing about the
    /// requests that are still on it.
    pub(super) has_replied: bool,
    /// Set once an octet has left. Until then, no request can have reached the server.
    pub(super) has_written: bool,
    /// Whether another client may have the connection, because nothing more can arrive for a
    /// request that has ended.
    pub(super) reusable: bool,
    write_error: Option<io::ErrorKind>,
}

impl UpstreamConnection {
    /// `is_pooled` says whether `stream` comes from the pool, and so has carried replies before.
    pub(super) fn new(pool_key: PoolKey, stream: MessageStream, is_pooled: bool) -> Self {
        Self {
            pool_key,
            stream,
            has_replied: is_pooled,
            has_written: false,
            reusable: true,
            write_error: None,
        }
    }

    /// Writes and reads what the socket allows, and returns whether anything moved.
    pub(super) fn poll(&mut self, cx: &mut Context<'_>) -> Result<bool, UpstreamError> {
        let mut written = false;
        // After a failed write, replies that were already sent can still be read.
        if self.write_error.is_none() {
            match self.stream.flush(cx) {
                Ok(progressed) => written = progressed,
                Err(error) => self.write_error = Some(error.kind()),
            }
            self.has_written |= written || self.stream.has_partly_written();
        }
        let error = match self.stream.poll_fill(cx) {
            Poll::Pending => return Ok(written),
            Poll::Ready(Ok(1..)) => return Ok(true),
            Poll::Ready(Err(error)) if let Some(error) = tls::server_error(&error) => {
                return Err(error);
            }
            Poll::Ready(ended) => self.write_error.or(ended.err().map(|error| error.kind())),
        };
        Err(match error {
            None | Some(io::ErrorKind::ConnectionReset | io::ErrorKind::BrokenPipe) => {
                UpstreamError::Closed
            }
            Some(kind) => UpstreamError::Unreachable(kind),
        })
    }

    /// Whether the connection can go back to the pool.
    pub(super) fn is_clean(&self) -> bool {
        self.reusable && self.stream.incoming.is_empty() && !self.stream.has_unsent()
    }
}
