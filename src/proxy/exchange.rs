//! A permitted request, from when it leaves for the server until its last reply.
//!
//! A transport calls [`Exchange::send`] once, and [`Exchange::receive`] for each reply.

use super::destination::Destination;
use super::failure::{Failure, UpstreamError};
use super::peer::Transport;
use super::recursion_filter::{self, HeldReply};
use super::request::Request;
use super::route::Route;
use super::rules::Rules;
use super::transfer;
use crate::policy::Operation;
use crate::share::Party;
use crate::time::Timestamp;
use crate::tsig::{self, ReplyError, ReplyVerification, ReplyVerifier, Tsig};
use crate::wire::{
    self, Flags, Frames, Head, Header, Message, MessageBuilder, Opcode, Rcode, Type,
};

/// The state of one forwarded request: it strips and signs the request, and verifies, filters and
/// signs the replies.
pub struct Exchange {
    pub(super) request: Box<Request>,
    pub(super) route: Route,
    /// Present once the request has gone out under an upstream key.
    pub(super) verifier: Option<ReplyVerifier>,
    /// Present while a reply waits for the answers to the recursion filter's questions.
    pub(super) held_reply: Option<Box<HeldReply>>,
    /// Why the last reply was ignored, which is the best explanation if no good reply comes.
    last_ignored: Option<UpstreamError>,
    /// Set while the look-ups for an update that came by UDP go over TCP.
    pub(super) looks_up_over_tcp: bool,
    /// Set once the first message of a transfer has been accepted.
    streaming: bool,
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
        Box::new(Self {
            request,
            route,
            verifier: None,
            held_reply: None,
            last_ignored: None,
            looks_up_over_tcp: false,
            streaming: false,
        })
    }

    /// The ID that the request must keep, because a signature that is not the proxy's covers it.
    pub fn fixed_id(&self) -> Option<u16> {
        let (operation, server_authorizes) =
            (self.request.operation, self.request.server_authorizes);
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
        self.request.details.is_late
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
        let details = &self.request.details;
        if self.operation() != Operation::Update || !details.was_sent || details.is_late {
            return None;
        }
        let (key, narrowed) = (self.route.key.clone(), self.route.narrowed.take());
        let destination = self.route.destination.clone();
        let route = Route {
            destination,
            key,
            narrowed,
            rewritten: None,
            secrets: None,
            resigned: None,
            ..self.route
        };
        let mut late = Self::new(self.request.late_copy(), route);
        late.verifier = self.verifier.take();
        Some(late)
    }

    /// The request that is being forwarded.
    pub fn request(&self) -> &Request {
        &self.request
    }

    /// Whether the proxy signs the replies.
    fn signs(&self) -> bool {
        self.request.is_verified() && !self.route.verbatim
    }

    pub fn destination(&self) -> &Destination {
        &self.route.destination
    }

    /// Whether the request goes to its server over TLS.
    fn needs_tls(&self) -> bool {
        self.destination().server.as_ref().is_some_and(|server| server.tls.is_some())
    }

    /// Whether what is to be sent next must go over TCP.
    pub fn needs_tcp(&self) -> bool {
        self.request.peer.transport == Transport::Tcp || self.looks_up_over_tcp || self.needs_tls()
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

    /// Whether part of a transfer has gone to the client.
    pub fn is_streaming(&self) -> bool {
        self.streaming
    }

    /// Whether the request may be sent again when the proxy cannot know if it arrived.
    pub fn can_repeat(&self) -> bool {
        !self.streaming && self.request.operation.can_repeat()
    }

    /// Writes the request for the upstream. `request` is what [`super::Proxy::admit`] was given.
    pub fn send(&mut self, request: &[u8], id: u16, now: Timestamp, upstream: &mut Frames) {
        self.held_reply = None;
        if self.look_up(id, now, upstream) {
            return;
        }
        if self.awaits_secret() {
            return self.ask_for_secret(id, now, upstream);
        }
        let request = self.request.egress.as_ref().map_or(request, |egress| &egress.bytes);
        let request = self.route.rewritten.as_deref().unwrap_or(request);
        self.request.details.was_sent = true;
        let mut builder = upstream.builder(Header { id, ..self.route.header });
        builder.put(&request[Header::LEN..][..self.route.body_len]);
        self.sign_upstream(builder, now);
    }

    pub(super) fn sign_upstream(&mut self, mut builder: MessageBuilder<'_>, now: Timestamp) {
        self.verifier =
            self.route.key.as_ref().map(|key| tsig::sign_request(&mut builder, key, now));
        builder.commit();
    }

    /// Takes a message that arrived on this exchange's socket with its ID.
    pub fn receive(
        &mut self,
        reply: &[u8],
        now: Timestamp,
        out: ExchangeOutputs<'_>,
    ) -> ExchangeProgress {
        let ExchangeOutputs { client, upstream } = out;
        let error = match self.accept(reply, now, ExchangeOutputs { client, upstream }) {
            Ok(progress) => return progress,
            Err(error) => error,
        };
        if Header::read(reply).is_ok_and(|it| self.try_other_secret(error, it.id, now, upstream)) {
            return ExchangeProgress::Continuing;
        }
        // An error without a MAC could be forged, but only over UDP by someone off the path.
        let is_final = match error {
            UpstreamError::Signature(error) if error.is_authenticated() => true,
            _ => error.may_be_rejection() && self.needs_tcp(),
        };
        if is_final || self.streaming {
            return failed(error.into());
        }
        if error != UpstreamError::Unexpected {
            self.last_ignored = Some(error);
        }
        ExchangeProgress::Ignored(error)
    }

    /// Replaces a timeout or a close with the reason why the last reply was ignored, if one was.
    pub(super) fn explain(&self, error: UpstreamError) -> UpstreamError {
        match error {
            UpstreamError::Timeout | UpstreamError::Closed => self.last_ignored.unwrap_or(error),
            _ => error,
        }
    }

    fn send_to_client(&mut self, reply: MessageBuilder<'_>, now: Timestamp) {
        let (responder, received) = self.request.respond();
        responder.send(received, reply, now);
    }

    pub(super) fn send_truncated(
        &mut self,
        flags: Flags,
        options: &[u8],
        now: Timestamp,
        client: &mut Frames,
    ) {
        let (responder, received) = self.request.respond();
        responder.send_truncated(received, flags, options, now, client);
    }

    /// Verifies and relays one reply. After an error, nothing has been written for it.
    fn accept(
        &mut self,
        reply: &[u8],
        now: Timestamp,
        out: ExchangeOutputs<'_>,
    ) -> Result<ExchangeProgress, UpstreamError> {
        const RELAYED: ExchangeProgress = ExchangeProgress::Ended(ExchangeEnd::Relayed(Ok(())));

        let head = Head::read(reply)?;
        let flags = head.header.flags;
        if !self.expects(&head) {
            return Err(UpstreamError::Unexpected);
        }
        if flags.has(Flags::TC) && self.looks_up_over_udp() {
            return Ok(self.look_up_over_tcp());
        }
        if flags.rcode() == Rcode::NOTAUTH {
            self.check_clients_secret(reply)?;
        }
        let needs_filtering = self.held_reply.is_some()
            || (self.route.filters_recursion && recursion_filter::needs_filtering(flags));
        let unsigned = self.request.key_name().is_none() && self.verifier.is_none();
        let accepted_query = self.route.verbatim
            && self.operation() == Operation::Query
            && flags.rcode() != Rcode::NOTAUTH;
        // Over UDP, a server only sends hop-by-hop options in answer to those of the request.
        let may_have_hop_options = self.request.peer.transport == Transport::Tcp
            && self.request.responder.has_edns()
            && self.request.ends_hop_options();
        let is_plain = self.route.transfer.is_none()
            && self.route.narrowed.is_none()
            && !needs_filtering
            && !may_have_hop_options;
        if (unsigned || accepted_query) && is_plain && !self.is_late() {
            self.request.details.upstream_flags = Some(flags);
            out.client.copy(self.relayed(head.header), reply);
            return Ok(RELAYED);
        }

        let message = match Message::scan_after(head, reply) {
            // Old servers truncate in the middle of a record.
            Err(_)
                if flags.has(Flags::TC)
                    && self.verifier.is_none()
                    && !self.streaming
                    && !self.is_looking_up()
                    && !self.is_late() =>
            {
                self.send_truncated(
                    self.relayed(Header::new(0, flags)).flags,
                    &[],
                    now,
                    out.client,
                );
                return Ok(RELAYED);
            }
            scanned => scanned?,
        };
        // A server that cannot parse a request does not get as far as its TSIG.
        let is_clients = !self.streaming && !self.is_looking_up() && self.held_reply.is_none();
        let explain = |error| match error {
            ReplyError::Unsigned(Rcode::FORMERR) if is_clients => UpstreamError::Unparsed,
            error => error.into(),
        };
        let awaited_secret = self.awaits_secret();
        let verified = self.verify(&message, now).map_err(explain)?;
        self.last_ignored = None;
        if self.is_looking_up() {
            return Ok(self.take_look_up(&message, now, out.upstream).unwrap_or_else(failed));
        }
        if awaited_secret {
            self.send(&[], message.header().id, now, out.upstream);
            return Ok(ExchangeProgress::Continuing);
        }
        // The header holds only a part of an extended result, such as BADCOOKIE.
        let extended = message.opt.is_some_and(|opt| opt.ttl >> 24 != 0);
        self.request.details.upstream_flags =
            (!extended).then(|| self.relayed(message.header()).flags);
        let checked = self.check_own_prerequisites(flags);
        if self.is_late() {
            return Ok(RELAYED);
        }
        if let Err(refusal) = checked {
            return Ok(failed(refusal));
        }
        // The server lacks the key too, but another replica may have it.
        if self.request.refresh_failure.is_some()
            && let Err(failure) = self.passed_on_result(&message)
            && failure.denies_key()
        {
            return Ok(failed(failure));
        }
        // A signature must not take a reply past the size that the server keeps to.
        if let Some(edns) = message.edns().filter(|_| self.signs()) {
            self.request.responder.limit_udp_size(edns.udp_size);
        }

        // Over TLS the server sends a whole transfer, of which a datagram could take only the start.
        if self.operation() == Operation::Transfer
            && self.route.transfer.is_none()
            && self.needs_tls()
        {
            self.send_truncated(self.relayed(message.header()).flags, &[], now, out.client);
            return Ok(RELAYED);
        }

        let result = if self.route.transfer.is_some() {
            self.stream(&message, verified, now, out.client)
        } else if needs_filtering {
            self.filter(&message, now, out)
        } else {
            self.relay(&message, now, out.client)
        };
        Ok(result.unwrap_or_else(failed))
    }

    /// Whether `reply` has the opcode and the question that this exchange waits for.
    fn expects(&self, reply: &Head) -> bool {
        let flags = reply.header.flags;
        let look_up = self.route.narrowed.as_ref().and_then(|narrowed| narrowed.next_look_up());
        let (opcode, asked) = match (&self.held_reply, &look_up) {
            (Some(held), _) => (Opcode::QUERY, Some(&held.question)),
            (None, Some((opcode, question))) => (*opcode, Some(question)),
            (None, None) => (self.request.header.flags.opcode(), self.request.question.as_ref()),
        };
        // A server may leave the question out of an error, of a reply to an UPDATE (RFC 2136
        // section 3.8), and of a transfer's later messages (RFC 5936 section 2.2.1).
        let may_omit = self.streaming
            || flags.has(Flags::TC)
            || flags.opcode() != Opcode::QUERY
            || !matches!(flags.rcode(), Rcode::NOERROR | Rcode::NXDOMAIN);
        flags.has(Flags::QR)
            && flags.opcode() == opcode
            && (reply.question.as_ref() == asked || (reply.question.is_none() && may_omit))
    }

    /// The header that the client sees in place of the upstream's.
    pub(super) fn relayed(&self, header: Header) -> Header {
        let mut flags = header.flags;
        if self.route.filters_recursion && self.request.unverified().is_none() {
            flags = flags.without(Flags::RA) | self.request.header.flags.only(Flags::RD);
        }
        // The proxy must not sign an AD bit that nothing protected (RFC 8945 section 5.5).
        if self.signs() && self.route.key.is_none() {
            flags = flags.without(Flags::AD);
        }
        Header { id: self.request.header.id, flags, ..header }
    }

    /// Relays one message, or a TC reply if the message leaves no room for the signature.
    pub(super) fn relay(
        &mut self,
        message: &Message<'_>,
        now: Timestamp,
        client: &mut Frames,
    ) -> Result<ExchangeProgress, Failure> {
        let rewritten = self.with_own_hop_options(message).map_err(UpstreamError::from)?;
        let rewritten = rewritten
            .as_ref()
            .map(|frames| Message::scan(frames.first()))
            .transpose()
            .map_err(UpstreamError::from)?;
        let message = rewritten.as_ref().unwrap_or(message);
        if !self.signs() && self.verifier.is_none() {
            client.copy(self.relayed(message.header()), message.as_bytes());
            return Ok(ExchangeProgress::Ended(ExchangeEnd::Relayed(
                self.passed_on_result(message),
            )));
        }
        let header = self.relayed(message.unsigned_header());
        let mut builder = client.builder(header);
        if self.request.egress.as_mut().is_some_and(|egress| egress.note_tkey(message)) {
            builder.header = Header::new(header.id, header.flags);
            builder
                .copy_filtered(message, |record| record.rtype != Type::TKEY)
                .map_err(UpstreamError::from)?;
        } else {
            builder.put(message.body());
        }
        if builder.len() <= self.request.room() {
            self.send_to_client(builder, now);
        } else {
            let flags = builder.header.flags;
            drop(builder);
            let options = message.opt.map_or(&[][..], |opt| opt.rdata().rest());
            self.send_truncated(flags, options, now, client);
        }
        Ok(ExchangeProgress::Ended(ExchangeEnd::Relayed(Ok(()))))
    }

    /// A copy of `reply` whose hop-by-hop options describe the proxy's hop, unless they already do.
    fn with_own_hop_options(&self, reply: &Message<'_>) -> Result<Option<Frames>, wire::Error> {
        if reply.opt.is_none() || !self.request.ends_hop_options() {
            return Ok(None);
        }
        let responder = &self.request.responder;
        if !responder.wants_hop_options() && !reply.has_hop_options() {
            return Ok(None);
        }
        // Writing the message anew can change its length, which the options depend on.
        let bare = reply.with_hop_options(&[])?;
        match responder.hop_options(bare.first().len(), self.request.room()) {
            options if options.is_empty() => Ok(Some(bare)),
            options => reply.with_hop_options(&options).map(Some),
        }
    }

    /// The failure that the server reports for a signature that was passed on to it, for the log.
    fn passed_on_result(&self, reply: &Message<'_>) -> Result<(), Failure> {
        let error = Tsig::of(reply).ok().flatten().map(|tsig| tsig.variables.error);
        match (self.request.unverified(), error) {
            (_, None | Some(Rcode::NOERROR)) => Ok(()),
            (None, _) if !self.route.verbatim => Ok(()),
            (Some(unverified), Some(error))
                if error == Rcode::BADKEY || unverified.has_failed_here() =>
            {
                Err(unverified.failure())
            }
            (_, Some(error)) => Err(Failure::PassedOnRejected(error)),
        }
    }

    /// Passes on a message of a transfer, once a MAC covers it.
    fn stream(
        &mut self,
        message: &Message<'_>,
        verified: ReplyVerification,
        now: Timestamp,
        client: &mut Frames,
    ) -> Result<ExchangeProgress, Failure> {
        self.streaming = true;
        let tracker = self.route.transfer.as_mut();
        let last = tracker
            .map_or(Ok(true), |tracker| tracker.is_last(message))
            .map_err(UpstreamError::from)?;
        let earlier = match verified {
            ReplyVerification::Signed { earlier } => earlier,
            ReplyVerification::Held if last => return Err(UpstreamError::UnsignedEnd.into()),
            ReplyVerification::Held => return Ok(ExchangeProgress::Continuing),
        };
        for held in earlier.iter() {
            self.relay_part(&Message::scan(held).map_err(UpstreamError::from)?, now, client)?;
        }
        self.relay_part(message, now, client)?;
        // A transfer cannot be deferred for each SIG(0). `limits.transfers` bounds this work.
        self.request.responder.sign_waiting_replies(now, client);
        Ok(match last {
            true => ExchangeProgress::Ended(ExchangeEnd::Relayed(self.passed_on_result(message))),
            false => ExchangeProgress::Continuing,
        })
    }

    /// Relays one message of a transfer, split up if it leaves no room for the signature.
    fn relay_part(
        &mut self,
        message: &Message<'_>,
        now: Timestamp,
        client: &mut Frames,
    ) -> Result<(), Failure> {
        let room = self.request.room();
        if !self.signs() || Header::LEN + message.body().len() <= room {
            return self.relay(message, now, client).map(drop);
        }
        let header = self.relayed(message.header());
        for part in transfer::split(message, Header::new(header.id, header.flags), room)?.iter() {
            let mut builder = client.builder(Header::read(part)?);
            builder.put(&part[Header::LEN..]);
            self.send_to_client(builder, now);
        }
        Ok(())
    }
}

fn failed(failure: Failure) -> ExchangeProgress {
    ExchangeProgress::Ended(ExchangeEnd::Failed(failure))
}
