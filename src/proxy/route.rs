//! The form in which a permitted request goes to the server.

use std::sync::Arc;

use super::destination::Destination;
use super::failure::Failure;
use super::peer::Transport;
use super::request::Request;
use super::transfer::TransferTracker;
use crate::key::Key;
use crate::policy::Operation;
use crate::tsig;
use crate::wire::{Flags, Header, Message};

/// How a permitted request is sent to the server, and how its replies are treated.
pub(super) struct Route {
    pub(super) destination: Destination,
    /// The key that the proxy signs the request with, if any.
    pub(super) key: Option<Arc<Key>>,
    /// Whether the request and its replies pass unchanged, even if the proxy has verified it.
    pub(super) verbatim: bool,
    /// Whether the client is kept from the server's resolver and cache.
    pub(super) filters_recursion: bool,
    /// The header and the length of the body that go upstream.
    pub(super) header: Header,
    pub(super) body_len: usize,
    /// The message to take the body from, if the client's has EDNS options that end at the proxy.
    pub(super) rewritten: Option<Box<[u8]>>,
    /// Finds the last reply, if the request is a transfer over TCP.
    pub(super) transfer: Option<TransferTracker>,
}

impl Route {
    /// The route of a request that loses any verified signature, and is signed with `key` if there
    /// is one. `recursion` says whether the client may use the resolver.
    pub(super) fn new(
        request: &Request,
        message: &Message<'_>,
        destination: Destination,
        recursion: bool,
        key: Option<Arc<Key>>,
    ) -> Result<Self, Failure> {
        let (mut header, body_len) = match request.is_verified() || key.is_some() {
            true => (message.unsigned_header(), message.body().len()),
            false => (message.header(), message.as_bytes().len() - Header::LEN),
        };
        let rewrites = message.has_hop_options() && request.ends_hop_options();
        let rewritten = rewrites.then(|| message.with_hop_options(&[])).transpose()?;
        let rewritten = rewritten.map(|frames| Box::<[u8]>::from(frames.first()));
        // A rewritten message that has outgrown every transport is empty.
        let body_len = rewritten
            .as_ref()
            .map_or(Some(body_len), |bytes| bytes.len().checked_sub(Header::LEN))
            .ok_or(Failure::RequestTooLarge)?;
        let signature_len = key.as_deref().map_or(0, tsig::request_overhead);
        if Header::LEN + body_len + signature_len > request.peer.transport.max_message() {
            return Err(Failure::RequestTooLarge);
        }
        let filters_recursion = request.operation == Operation::Query && !recursion;
        if filters_recursion {
            header.flags = header.flags.without(Flags::RD);
        }
        Ok(Self {
            destination,
            rewritten,
            key,
            verbatim: false,
            filters_recursion,
            header,
            body_len,
            transfer: tracker(request, message),
        })
    }

    /// The route of a request that keeps its signature, and gets its reply as the server signs it.
    pub(super) fn verbatim(
        header: Header,
        bytes: &[u8],
        destination: Destination,
        transfer: Option<TransferTracker>,
    ) -> Self {
        let body_len = bytes.len() - Header::LEN;
        Self {
            destination,
            rewritten: None,
            key: None,
            verbatim: true,
            filters_recursion: false,
            header,
            body_len,
            transfer,
        }
    }
}

/// A tracker for a request whose replies are a stream of messages.
pub(super) fn tracker(request: &Request, message: &Message<'_>) -> Option<TransferTracker> {
    let streams =
        request.operation == Operation::Transfer && request.peer.transport == Transport::Tcp;
    streams.then(|| TransferTracker::new(message))
}
