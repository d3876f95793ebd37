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

pub(super) struct Pool {
    address: SocketAddr,
    idle: Mutex<Vec<(Stream, Instant)>>,
}

impl Pool {
    pub(super) fn new(address: SocketAddr) -> Self {
        Self { address, idle: Mutex::default() }
    }

    /// The connection used last, if the server has not closed it.
    pub(super) fn take(&self) -> Option<Stream> {
        let mut idle = self.idle();
        std::iter::from_fn(|| idle.pop()).map(|(stream, _)| stream).find(Stream::is_quiet)
    }

    pub(super) fn put(&self, stream: Stream, now: Instant) {
        let mut idle = self.idle();
        if idle.len() < MAX_IDLE {
            idle.push((stream, now));
        }
    }

    /// Starts to connect. A failure after that shows in the first read or write.
    pub(super) fn connect(&self) -> io::Result<Stream> {
        let socket = mio::net::TcpStream::connect(self.address)?;
        Ok(Stream::new(TcpStream::from_std(socket.into())?))
    }

    pub(super) async fn close_idle(&self) {
        loop {
            tokio::time::sleep(IDLE_TIME / 3).await;
            self.idle().retain(|(_, since)| since.elapsed() < IDLE_TIME);
        }
    }

    fn idle(&self) -> MutexGuard<'_, Vec<(Stream, Instant)>> {
        self.idle.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
