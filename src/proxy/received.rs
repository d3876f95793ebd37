//! What arrived. Nothing here changes while the request is handled.

use super::peer::Peer;
use crate::policy::Operation;
use crate::wire::{Head, Header, Question};

/// The facts of a request that outlast its bytes.
#[derive(Clone)]
pub struct Received {
    pub peer: Peer,
    pub header: Header,
    /// The first question, which an UPDATE calls the zone.
    pub question: Option<Question>,
    pub operation: Operation,
    /// Whether the server decides on this request, because `upstream.authorizes` is set.
    pub server_authorizes: bool,
    /// The length of the message, which bounds an error reply to an unverified source.
    pub(super) len: usize,
}

impl Received {
    pub(super) fn new(peer: Peer, head: &Head, len: usize, server_authorizes: bool) -> Self {
        let header = head.header;
        let question = head.question.clone();
        Self { peer, header, question, operation: Operation::of(head), server_authorizes, len }
    }

    /// Describes a message of which at most the header could be read.
    pub(super) fn unreadable(peer: Peer, header: Header, server_authorizes: bool) -> Self {
        Self { header, ..Self::new(peer, &Head::default(), Header::LEN, server_authorizes) }
    }
}
