//! One row of the key table (draft-rfc2930bis-tkey-02 section 4).

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use crate::key::Key;
use crate::time::Timestamp;
use crate::wire::Mode;

pub struct Entry {
    /// Its name, algorithm, secret, holder and last use.
    pub key: Arc<Key>,
    pub inception: Timestamp,
    pub expiration: Timestamp,
    pub agreement: Agreement,
    /// Its place in the order of use. Seconds are too coarse for that.
    pub(super) rank: AtomicU64,
}

impl Entry {
    pub fn new(
        key: Key,
        inception: Timestamp,
        expiration: Timestamp,
        agreement: Agreement,
    ) -> Arc<Self> {
        Arc::new(Self {
            key: Arc::new(key),
            inception,
            expiration,
            agreement,
            rank: AtomicU64::new(0),
        })
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        now > self.expiration
    }
}

/// How a key was negotiated.
///
/// Our answer stays with the key, so a retransmission gets it again for as long as the key lives.
pub struct Agreement {
    pub mode: Mode,
    pub remote: IpAddr,
    /// A digest of who asked and for what.
    pub request: [u8; 20],
    /// The Key Data of our TKEY.
    pub data: Box<[u8]>,
    /// The data of our KEY record, in the modes that have one.
    pub server_key: Box<[u8]>,
}
