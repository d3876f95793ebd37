//! A cleared request, from when it leaves for the server until its last reply.
//!
//! A transport calls [`Exchange::send`] once, and [`Exchange::receive`] for each reply. [`ExchangePhase`] says what
//! the exchange waits for. The proxy's own questions go on the request's socket, under its ID and key, and so
//! reach the same view.

mod empty_update;
mod narrowed_update;
mod pass_on;
mod receive;
mod relay;
mod reply_filter;
mod route;
mod secret_search;
mod transfer;

pub use self::empty_update::EmptyUpdate;
use self::reply_filter::HeldReply;
pub(super) use self::route::Route;
use super::destination::Destination;
use super::failure::{Failure, UpstreamError};
use super::peer::Transport;
use super::request::Request;
use super::rules::Rules;
use crate::key::tsig::{self, ReplyVerifier};
use crate::policy::Operation;
use crate::util::share::Party;
use crate::util::time::Timestamp;
use crate::wire::{Flags, Frames, Header, MessageBuilder, Opcode};

/// The state of one forwarded request: it strips and signs the request, and verifies, filters and
/// signs the replies.
pub struct Exchange {
    pub(super) request: Box<Request>,
    pub(super) route: Route,
    phase: ExchangePhase,
    /// Present once a message has gone out under an upstream key.
    verifier: Option<ReplyVerifier>,
    /// Why the last reply was ignored, which is the best explanation if no good reply comes.
    last_ignored: Option<UpstreamError>,
}

/// What an exchange waits for. It goes through these phases from the top down, and most have only `Reply`.
enum ExchangePhase {
    /// The answer to a look-up, by which an update is narrowed. The look-ups for an update that came by UDP
    /// go `over_tcp` once an answer has been cut short.
    LookUp { over_tcp: bool },
    /// The answer to an empty update, which shows which of the key's secrets the server holds.
    Secret,
    /// The reply to the request itself.
    Reply,
    /// The answer to a question of the reply filter's, for which that reply is held back.
    Proof(Box<HeldReply>),
    /// The next message of a transfer.
    Transfer,
    /// The reply to an update whose client has already been told of a timeout.
    LateReply,
}

/// The buffers that [`Exchange::receive`] writes to.
pub struct ExchangeOutputs<'a> {
    pub client: &'a mut Frames,
    /// Further questions for the server, to be sent on the socket that the reply came in on.
    pub upstream: &'a mut Frames,
}

/// The state of an exchange after one message from the server.
pub enum ExchangeProgress {
    /// The message is not an acceptable reply, so the exchange goes on waiting.
    Ignored(UpstreamError),
    /// More replies are to come.
    Continuing,
    /// The exchange is over, and the transport must call [`Exchange::finish`] with this value.
    Ended(ExchangeEnd),
}

/// How an exchange ended.
pub enum ExchangeEnd {
    /// The server's last reply has been relayed. That reply may itself report a failure.
    Relayed(Result<(), Failure>),
    /// The exchange has failed, and the error reply has yet to be written.
    Failed(Failure),
    /// The exchange goes on over the transport that [`Exchange::needs_tcp`] now calls for.
    OtherTransport,
}

impl Exchange {
    pub(super) fn new(request: Box<Request>, route: Route) -> Box<Self> {
        let phase = match &route.narrowed {
            _ if request.details.is_late => ExchangePhase::LateReply,
            Some(narrowed) if narrowed.has_look_up() => ExchangePhase::LookUp { over_tcp: false },
            _ => ExchangePhase::Reply,
        };
        Box::new(Self { request, route, phase, verifier: None, last_ignored: None })
    }

    /// The ID that the request must keep, because a signature that is not the proxy's covers it.
    pub fn fixed_id(&self) -> Option<u16> {
        let operation = self.request.operation;
        let server_authorizes = self.request.server_authorizes;
        // In place, anyone could use up an ID with unverified TSIG requests. They need no fixed ID,
        // because a TSIG carries its own copy.
        let signed = self
            .request
            .unverified()
            .is_some_and(|unverified| !server_authorizes || !unverified.is_tsig());
        let is_tkey = operation == Operation::Tkey && self.request.client_tsig_key().is_none();
        (signed || is_tkey).then_some(self.request.header.id)
    }

    /// The ID that the request keeps if it is free, so that the reply's TSIG names the client's.
    pub fn preferred_id(&self) -> Option<u16> {
        (self.route.verbatim || self.request.unverified().is_some())
            .then_some(self.request.header.id)
    }

    /// Whether the proxy may stop waiting for the reply to make room, as no harm is done by that.
    pub fn is_expendable(&self) -> bool {
        self.can_repeat() || self.is_late() || !self.party().is_verified()
    }

    /// Whether the client has had its error, and only the server's late reply is awaited.
    pub fn is_late(&self) -> bool {
        matches!(self.phase, ExchangePhase::LateReply)
    }

    pub fn party(&self) -> Party {
        self.request.party()
    }

    /// Takes back [`Self::send`], for a request of which no octet has left.
    pub fn mark_unsent(&mut self) {
        self.request.details.was_sent = false;
    }

    /// Splits off the wait for a late reply, before an update that was sent is failed for a timeout.
    /// The transport keeps the result under the same ID, so that the replay cache and the audit log
    /// learn what the server did.
    pub fn split_off_late_wait(&mut self) -> Option<Box<Self>> {
        if self.operation() != Operation::Update || !self.request.details.was_sent || self.is_late()
        {
            return None;
        }
        let mut late = Self::new(self.request.late_copy(), self.route.split_off_late());
        late.verifier = self.verifier.take();
        Some(late)
    }

    /// The request that is being forwarded.
    pub fn request(&self) -> &Request {
        &self.request
    }

    pub fn destination(&self) -> &Destination {
        &self.route.destination
    }

    /// Whether what is to be sent next must go over TCP.
    pub fn needs_tcp(&self) -> bool {
        self.request.peer.transport == Transport::Tcp
            || matches!(self.phase, ExchangePhase::LookUp { over_tcp: true })
            || self.needs_tls()
    }

    /// Whether the request goes to its server over TLS.
    fn needs_tls(&self) -> bool {
        self.destination().server.as_ref().is_some_and(|server| server.tls.is_some())
    }

    /// Sends a request that has had to wait to the server that is in use now. After a reload it keeps
    /// its server, which its key was chosen for.
    pub fn follow_failover(&mut self, rules: &Rules) {
        if self.route.destination.failover == Some(rules.version) {
            self.route.destination = rules.destination();
        }
    }

    pub fn operation(&self) -> Operation {
        self.request.operation
    }

    /// Whether this is an update that waits for the answer to a look-up before it is sent.
    pub fn is_looking_up(&self) -> bool {
        matches!(self.phase, ExchangePhase::LookUp { .. })
    }

    /// Whether part of a transfer has gone to the client.
    pub fn is_streaming(&self) -> bool {
        matches!(self.phase, ExchangePhase::Transfer)
    }

    /// Whether the request may be sent again when the proxy cannot know if it arrived.
    pub fn can_repeat(&self) -> bool {
        !self.is_streaming() && self.request.operation.can_repeat()
    }

    /// Writes the request for the server, or a question that must come before it. `request` is what
    /// [`Proxy::admit`](super::Proxy::admit) was given.
    pub fn send(&mut self, request: &[u8], id: u16, now: Timestamp, upstream: &mut Frames) {
        if let Some(narrowed) = &self.route.narrowed
            && let Some(look_up) = narrowed.write_look_up(id, upstream)
        {
            return self.sign_upstream(look_up, now);
        }
        let is_secret_unknown = self.route.secrets.as_ref().is_some_and(|search| !search.has_found);
        if is_secret_unknown && self.route.can_send_only_once(&self.request) {
            // An empty update changes nothing, and unlike a query it meets no `rate-limit`.
            self.phase = ExchangePhase::Secret;
            let flags = Flags::from(Opcode::UPDATE) | self.route.header.flags.only(Flags::RD);
            let mut builder = upstream.builder(Header::new(id, flags));
            self.request.question.iter().for_each(|zone| builder.question(zone));
            return self.sign_upstream(builder, now);
        }
        self.phase = ExchangePhase::Reply;
        self.request.details.was_sent = true;
        let request = self.request.egress.as_ref().map_or(request, |egress| &egress.bytes);
        let request = self.route.rewritten.as_deref().unwrap_or(request);
        let mut builder = upstream.builder(Header { id, ..self.route.header });
        builder.put(&request[Header::LEN..][..self.route.body_len]);
        self.sign_upstream(builder, now);
    }

    fn sign_upstream(&mut self, mut builder: MessageBuilder<'_>, now: Timestamp) {
        self.verifier =
            self.route.key.as_ref().map(|key| tsig::sign_request(&mut builder, key, now));
        builder.commit();
    }

    /// Has the rest of the look-ups go over TCP. The update itself still goes as it came, since the
    /// server's rules may depend on that.
    fn look_up_over_tcp(&mut self) -> ExchangeProgress {
        self.phase = ExchangePhase::LookUp { over_tcp: true };
        ExchangeProgress::Ended(ExchangeEnd::OtherTransport)
    }
}

fn relayed(result: Result<(), Failure>) -> ExchangeProgress {
    ExchangeProgress::Ended(ExchangeEnd::Relayed(result))
}
