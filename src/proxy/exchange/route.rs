//! The form in which a cleared request goes to the server. Start at [`Route::new`].

use std::ptr;
use std::sync::Arc;

use super::narrowed_update::NarrowedUpdate;
use super::secret_search::SecretSearch;
use super::transfer::TransferTracker;
use crate::key::{Key, tsig};
use crate::policy::{Narrowing, Operation};
use crate::proxy::decision::{Clearance, EgressClearance, Form, Visibility};
use crate::proxy::destination::Destination;
use crate::proxy::egress::EgressSession;
use crate::proxy::failure::Failure;
use crate::proxy::peer::Transport;
use crate::proxy::request::Request;
use crate::proxy::rules::Rules;
use crate::util::time::Timestamp;
use crate::wire::{Flags, Frames, Header, Message};

/// How a request is sent to the server, and how its replies are treated. Each way to make one takes a
/// clearance.
pub struct Route {
    pub destination: Destination,
    /// The key that the proxy signs the request with, if any.
    pub key: Option<Arc<Key>>,
    /// Whether the request and its replies pass unchanged, even if the proxy has verified it.
    pub verbatim: bool,
    /// Present while the key has several secrets, of which the server holds one.
    pub(super) secrets: Option<Box<SecretSearch>>,
    /// The route to take instead if the server rejects the client's own signature during an overlap.
    pub(super) resigned: Option<Box<Route>>,
    /// What the client may see of the reply to a query.
    pub(super) visibility: Visibility,
    /// The header and the length of the body that go upstream.
    pub(super) header: Header,
    pub(super) body_len: usize,
    /// The message to take the body from, if the proxy has had to change or to keep the client's.
    pub(super) rewritten: Option<Box<[u8]>>,
    /// Present if the request is an update that its grants narrow.
    pub(super) narrowed: Option<Box<NarrowedUpdate>>,
    /// Finds the last reply, if the request is a transfer over TCP.
    pub(super) transfer: Option<TransferTracker>,
}

impl Route {
    pub fn new(
        clearance: Clearance<'_>,
        request: &Request,
        message: &Message<'_>,
        rules: &Rules,
        now: Timestamp,
    ) -> Result<Self, Failure> {
        let (form, visibility, narrowing) = clearance.into_terms();
        let unchanged = || Self::unchanged(request, message, rules.destination());
        let (key, is_clients) = match form {
            Form::AsItCame if request.is_verified() => return Ok(unchanged()),
            Form::AsItCame | Form::Unsigned => {
                return unchanged().changed(request, message, None, visibility, narrowing);
            }
            Form::ClientsKey(key) => (key, true),
            Form::Signed { key, .. } => (key, false),
        };
        let secrets = SecretSearch::of(&key, &rules.keyring, now);
        let key = secrets.as_ref().map_or(key, |secrets| secrets.likeliest());
        let is_same_secret =
            is_clients && request.client_tsig_key().is_some_and(|used| ptr::eq(used, &*key));
        if is_same_secret && secrets.is_none() {
            return Ok(unchanged());
        }
        let mut resigned =
            unchanged().changed(request, message, Some(key), visibility, narrowing)?;
        if secrets.is_some() {
            resigned.rewritten.get_or_insert_with(|| message.as_bytes().into());
            resigned.secrets = secrets;
        }
        if is_same_secret && !resigned.can_send_only_once(request) {
            return Ok(Self { resigned: Some(Box::new(resigned)), ..unchanged() });
        }
        Ok(resigned)
    }

    /// The route of a request that the proxy cannot read.
    pub fn unread(_: Clearance<'_>, header: Header, bytes: &[u8], rules: &Rules) -> Self {
        Self::of_bytes(header, bytes, rules.destination())
    }

    /// The route of an egress request under the key of `session`.
    pub fn to_remote(
        clearance: EgressClearance,
        request: &Request,
        message: &Message<'_>,
        session: &EgressSession,
    ) -> Result<Self, Failure> {
        let server = Some(session.server.clone());
        let timeout = clearance.timeout();
        let unchanged =
            Self::unchanged(request, message, Destination { server, timeout, failover: None });
        unchanged.changed(request, message, Some(session.key.clone()), Visibility::ALL, None)
    }

    fn of_bytes(header: Header, bytes: &[u8], destination: Destination) -> Self {
        Self {
            destination,
            key: None,
            verbatim: true,
            secrets: None,
            resigned: None,
            visibility: Visibility::ALL,
            header,
            body_len: bytes.len() - Header::LEN,
            rewritten: None,
            narrowed: None,
            transfer: None,
        }
    }

    fn unchanged(request: &Request, message: &Message<'_>, destination: Destination) -> Self {
        let is_stream =
            request.operation == Operation::Transfer && request.peer.transport == Transport::Tcp;
        let transfer = is_stream.then(|| TransferTracker::new(message));
        Self { transfer, ..Self::of_bytes(request.header, message.as_bytes(), destination) }
    }

    /// The same route for a request that loses any verified signature, and gets that of `key`.
    fn changed(
        mut self,
        request: &Request,
        message: &Message<'_>,
        key: Option<Arc<Key>>,
        visibility: Visibility,
        narrowing: Option<Box<Narrowing>>,
    ) -> Result<Self, Failure> {
        if request.is_verified() || key.is_some() {
            (self.header, self.body_len) = (message.unsigned_header(), message.body().len());
        }
        (self.key, self.verbatim) = (key, false);
        if message.has_hop_options() && request.ends_hop_options() {
            self.rewrite(&Frames::with_hop_options(message, &[])?)?;
        }
        if let Some(narrowing) = narrowing {
            let update = Message::scan(self.rewritten.as_deref().unwrap_or(message.as_bytes()))?;
            let narrowed = NarrowedUpdate::new(narrowing, &update);
            if !narrowed.has_look_up() {
                self.rewrite(&narrowed.write()?)?;
            }
            self.narrowed = Some(narrowed);
        }
        self.check_size(request.peer.transport)?;
        if request.operation == Operation::Query {
            self.visibility = visibility;
        }
        if !self.visibility.recursion {
            self.header.flags = self.header.flags.without(Flags::RD);
        }
        Ok(self)
    }

    /// What the wait for a late reply needs of this route.
    pub(super) fn split_off_late(&mut self) -> Self {
        let key = self.key.clone();
        let narrowed = self.narrowed.take();
        let destination = self.destination.clone();
        Self { destination, key, narrowed, rewritten: None, secrets: None, resigned: None, ..*self }
    }

    /// Whether `request` is an update that must not go again under another secret. The server's rejection of
    /// the first has no MAC, so over a network anyone could have forged it.
    pub(super) fn can_send_only_once(&self, request: &Request) -> bool {
        request.operation == Operation::Update
            && request.peer.transport == Transport::Udp
            && self.destination.server.is_some()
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
        if Header::LEN + self.body_len + signature_len > transport.max_message() {
            return Err(Failure::RequestTooLarge);
        }
        Ok(())
    }
}
