//! What a MAC covers (RFC 8945 sections 4.3 and 5.3.1), the same for either role.

use std::sync::Arc;

use smallvec::SmallVec;

use super::record::{Names, Stamp, Tsig};
use crate::key::{Key, Mac};
use crate::wire::{Draft, Frames, Header, Message};

/// The MACs of one transaction, each of which covers the one before.
pub(super) struct Chain {
    pub(super) key: Arc<Key>,
    pub(super) names: Names,
    next: Link,
    prior: Mac,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Link {
    Request,
    FirstReply,
    LaterReply,
}

impl Chain {
    pub(super) fn new(key: Arc<Key>, names: Names) -> Self {
        Self { key, names, next: Link::Request, prior: Mac::new() }
    }

    pub(super) fn has_reply(&self) -> bool {
        self.next == Link::LaterReply
    }

    /// Appends a TSIG with at most `mac_len` octets of the MAC.
    pub(super) fn sign(&mut self, draft: &mut Draft<'_>, stamp: Stamp<'_>, mac_len: usize) {
        let (prior, variables) = (self.prior(), self.variables(stamp));
        let header = draft.header.to_bytes();
        let mac =
            self.key.material.sign([&prior[..], &header, draft.body(), &variables].into_iter());
        let mac = mac.get(..mac_len).unwrap_or(&mac);
        self.names.write_record(draft, stamp, mac);
        self.advance(mac);
    }

    /// Checks a MAC over the `unsigned` messages since the last one, and `message`. The chain
    /// moves on only if it is right.
    pub(super) fn verify(
        &mut self,
        unsigned: &Frames,
        message: &Message<'_>,
        tsig: &Tsig<'_>,
    ) -> bool {
        let (prior, variables) = (self.prior(), self.variables(tsig.stamp));
        let header = Header { id: tsig.original_id, ..message.unsigned_header() }.to_bytes();
        let parts = [&prior[..]].into_iter().chain(unsigned.iter());
        let valid =
            self.key.material.verify(parts.chain([&header, message.body(), &variables]), tsig.mac);
        if valid {
            self.advance(tsig.mac);
        }
        valid
    }

    fn advance(&mut self, mac: &[u8]) {
        self.prior = Mac::from_slice(mac);
        self.next = match self.next {
            Link::Request => Link::FirstReply,
            Link::FirstReply | Link::LaterReply => Link::LaterReply,
        };
    }

    fn prior(&self) -> Scratch {
        match self.next {
            Link::Request => Scratch::new(),
            _ => concat(&[&(self.prior.len() as u16).to_be_bytes(), &self.prior]),
        }
    }

    fn variables(&self, stamp: Stamp<'_>) -> Scratch {
        const CLASS_ANY_TTL_ZERO: &[u8] = &[0, 255, 0, 0, 0, 0];
        match self.next {
            Link::LaterReply => concat(&[&stamp.timers()]),
            _ => concat(&[
                self.key.name.as_wire(),
                CLASS_ANY_TTL_ZERO,
                self.names.algorithm.to_lowercase().as_wire(),
                &stamp.timers(),
                &stamp.status(),
                stamp.other,
            ]),
        }
    }
}

/// Small fields are joined on the stack, since each call into the hash has a cost.
type Scratch = SmallVec<[u8; 128]>;

fn concat(parts: &[&[u8]]) -> Scratch {
    let mut joined = Scratch::new();
    parts.iter().for_each(|part| joined.extend_from_slice(part));
    joined
}
