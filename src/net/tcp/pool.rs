//! Upstream connections that are open and have nothing in flight.

use std::io;
use std::net::SocketAddr;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use tokio::net::TcpStream;

use super::stream::Stream;

/// Each takes one of the upstream's connection slots, of which BIND has 150.
const MAX_IDLE: usize = 16;

/// Well under any server's own idle timeout, since an UPDATE that crosses the server's close
/// cannot be sent again.
const IDLE_TIME: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(super) struct Pool {
    idle: Mutex<Vec<(SocketAddr, Stream, Instant)>>,
}

impl Pool {
    /// The connection to `address` that was used last, if the server has not closed it.
    pub(super) fn take(&self, address: SocketAddr) -> Option<Stream> {
        let mut idle = self.idle();
        std::iter::from_fn(|| idle.pop())
            .find(|(to, stream, _)| *to == address && stream.is_quiet())
            .map(|(_, stream, _)| stream)
    }

    pub(super) fn put(&self, address: SocketAddr, stream: Stream, now: Instant) {
        let mut idle = self.idle();
        if idle.len() < MAX_IDLE {
            idle.push((address, stream, now));
        }
    }

    /// Starts to connect. A failure after that shows in the first read or write.
    pub(super) fn connect(address: SocketAddr) -> io::Result<Stream> {
        let socket = mio::net::TcpStream::connect(address)?;
        Ok(Stream::new(TcpStream::from_std(socket.into())?))
    }

    pub(super) async fn close_idle(&self) {
        loop {
            tokio::time::sleep(IDLE_TIME / 3).await;
            self.idle().retain(|(.., since)| since.elapsed() < IDLE_TIME);
        }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(SocketAddr, Stream, Instant)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
