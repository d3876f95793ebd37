//! The form in which a permitted request goes to the server.

use std::sync::Arc;

use super::destination::Destination;
use super::failure::Failure;
use super::narrowed_update::NarrowedUpdate;
use super::peer::Transport;
use super::request::Request;
use super::secret_search::SecretSearch;
use super::transfer::TransferTracker;
use crate::key::Key;
use crate::policy::{Narrowing, Operation};
use crate::tsig;
use crate::wire::{Flags, Frames, Header, Message};

/// The terms on which a request may go to the server.
pub(super) struct RouteTerms {
    /// Whether the client may use the resolver.
    pub(super) recursion: bool,
    /// The key to sign with toward the server.
    pub(super) key: Option<Arc<Key>>,
    pub(super) narrowing: Option<Box<Narrowing>>,
}

impl RouteTerms {
    /// The terms of a request that is neither signed nor narrowed.
    pub(super) fn plain(recursion: bool) -> Self {
        Self { recursion, key: None, narrowing: None }
    }
}

/// How a permitted request is sent to the server, and how its replies are treated.
pub(super) struct Route {
    pub(super) destination: Destination,
    /// The key that the proxy signs the request with, if any.
    pub(super) key: Option<Arc<Key>>,
    /// Present while that key has several secrets, of which the server holds one.
    pub(super) secrets: Option<Box<SecretSearch>>,
    /// The route to take instead if the server rejects the client's own signature during an overlap.
    pub(super) resigned: Option<Box<Route>>,
    /// Whether the request and its replies pass unchanged, even if the proxy has verified it.
    pub(super) verbatim: bool,
    /// Whether the client is kept from the server's resolver and cache.
    pub(super) filters_recursion: bool,
    /// The header and the length of the body that go upstream.
    pub(super) header: Header,
    pub(super) body_len: usize,
    /// The message to take the body from, if the proxy has had to change the client's.
    pub(super) rewritten: Option<Box<[u8]>>,
    /// Present if the request is an update that its grants narrow.
    pub(super) narrowed: Option<Box<NarrowedUpdate>>,
    /// Finds the last reply, if the request is a transfer over TCP.
    pub(super) transfer: Option<TransferTracker>,
}

impl Route {
    /// The route of a request that loses any verified signature.
    pub(super) fn new(
        request: &Request,
        message: &Message<'_>,
        destination: Destination,
        RouteTerms { recursion, key, narrowing }: RouteTerms,
    ) -> Result<Self, Failure> {
        let (header, body_len) = match request.is_verified() || key.is_some() {
            true => (message.unsigned_header(), message.body().len()),
            false => (message.header(), message.as_bytes().len() - Header::LEN),
        };
        let mut route = Self {
            destination,
            rewritten: None,
            narrowed: None,
            key,
            secrets: None,
            resigned: None,
            verbatim: false,
            filters_recursion: request.operation == Operation::Query && !recursion,
            header,
            body_len,
            transfer: tracker(request, message),
        };
        if message.has_hop_options() && request.ends_hop_options() {
            route.rewrite(&message.with_hop_options(&[])?)?;
        }
        if let Some(narrowing) = narrowing {
            let update = Message::scan(route.rewritten.as_deref().unwrap_or(message.as_bytes()))?;
            let narrowed = NarrowedUpdate::new(narrowing, &update);
            if !narrowed.has_look_up() {
                route.rewrite(&narrowed.write()?)?;
            }
            route.narrowed = Some(narrowed);
        }
        route.check_size(request.peer.transport)?;
        if route.filters_recursion {
            route.header.flags = route.header.flags.without(Flags::RD);
        }
        Ok(route)
    }

    /// Keeps what is needed to send `message` again under another of `secrets`.
    pub(super) fn with_secrets(
        mut self,
        secrets: Box<SecretSearch>,
        message: &Message<'_>,
    ) -> Self {
        self.rewritten.get_or_insert_with(|| message.as_bytes().into());
        Self { secrets: Some(secrets), ..self }
    }

    /// Whether the server's rejection of a signature, which has no MAC, could be forged. In place, the
    /// server's replies never leave its host.
    pub(super) fn may_hear_forgery(&self, request: &Request) -> bool {
        request.peer.transport == Transport::Udp && self.destination.server.is_some()
    }

    /// Has the message in `frames` go to the server in place of the client's.
    pub(super) fn rewrite(&mut self, frames: &Frames) -> Result<(), Failure> {
        // A message that has outgrown every transport is empty.
        let message = frames.first();
        self.header = Header::read(message).map_err(|_| Failure::RequestTooLarge)?;
        self.body_len = message.len() - Header::LEN;
        self.rewritten = Some(message.into());
        Ok(())
    }

    pub(super) fn check_size(&self, transport: Transport) -> Result<(), Failure> {
        let signature_len = self.key.as_deref().map_or(0, tsig::request_overhead);
        match Header::LEN + self.body_len + signature_len <= transport.max_message() {
            true => Ok(()),
            false => Err(Failure::RequestTooLarge),
        }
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
            narrowed: None,
            key: None,
            secrets: None,
            resigned: None,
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
