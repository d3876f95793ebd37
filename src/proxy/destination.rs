//! Where a request goes, and for how long its reply is awaited.

use std::net::SocketAddr;
use std::time::Duration;

/// The server of one request. It is fixed together with the request's key, so that a reload cannot
/// pair a new key with an old address.
#[derive(Clone, Copy, Default)]
pub struct Destination {
    /// The server's address. With interception there is none, as each listener has its own.
    pub address: Option<SocketAddr>,
    pub timeout: Duration,
}
