//! A permitted request, from when it leaves for the server until its last reply.
//!
//! A transport calls [`Exchange::send`] once, and [`Exchange::receive`] for each reply.

use std::net::SocketAddr;

use super::failure::{Failure, UpstreamError};
use super::peer::Transport;
use super::recursion_filter::{self, FilterAction, HeldReply};
use super::request::Request;
use super::route::Route;
use super::transfer;
use crate::policy::Operation;
use crate::time::Timestamp;
use crate::tsig::{self, ReplyVerification, ReplyVerifier, Tsig};
use crate::wire::{
    Flags, Frames, Head, Header, Message, MessageBuilder, Opcode, Rcode, Record, Type,
};

/// The state of one forwarded request: it strips and signs the request, and verifies, filters and
/// signs the replies.
pub struct Exchange {
    pub(super) request: Request,
    pub(super) route: Route,
    /// Present once the request has gone out under an upstream key.
    verifier: Option<ReplyVerifier>,
    /// Present while a reply waits on questions of our own.
    held_reply: Option<Box<HeldReply>>,
    /// Why the last reply was ignored: the best explanation if no good one comes.
    last_ignored: Option<UpstreamError>,
    started: bool,
}

/// Where [`Exchange::receive`] writes.
pub struct ExchangeOutputs<'a> {
    pub client: &'a mut Frames,
    /// For the socket that the reply came in on.
    pub upstream: &'a mut Frames,
}

pub enum ExchangeProgress {
    /// Not a reply that we can accept. The wait goes on.
    Ignored(UpstreamError),
    /// More replies are to come.
    Continuing,
    /// Call [`Exchange::finish`] with this.
    Ended(ExchangeEnd),
}

pub enum ExchangeEnd {
    /// The client has the upstream's last word, which may itself report a failure.
    Relayed(Result<(), Failure>),
    /// The client is still to be told.
    Failed(Failure),
}

impl Exchange {
    pub(super) fn new(request: Request, route: Route) -> Box<Self> {
        Box::new(Self {
            request,
            route,
            verifier: None,
            held_reply: None,
            last_ignored: None,
            started: false,
        })
    }

    /// The ID that the request must keep, because a signature that is not ours covers it.
    pub fn fixed_id(&self) -> Option<u16> {
        let (operation, in_place) = (self.request.operation, self.request.in_place);
        // Anyone could use up an ID with such requests. TSIG carries its own copy of the ID.
        let signed =
            self.request.unverified().is_some_and(|unverified| !in_place || !unverified.is_tsig());
        (signed || operation == Operation::Tkey).then_some(self.request.header.id)
    }

    /// The ID that the request keeps if it is free, so that the reply's TSIG names the client's.
    pub fn preferred_id(&self) -> Option<u16> {
        (self.route.verbatim || self.request.unverified().is_some())
            .then_some(self.request.header.id)
    }

    /// Whether it may be given up when there is no room, as a server under load would drop it.
    pub fn is_expendable(&self) -> bool {
        self.request.in_place && !self.request.is_verified()
    }

    /// Whether the replies get our signature.
    fn signs(&self) -> bool {
        self.request.is_verified() && !self.route.verbatim
    }

    /// Where it goes, if not to the upstream.
    pub fn destination(&self) -> Option<SocketAddr> {
        Some(self.request.egress.as_ref()?.session.as_ref()?.address)
    }

    pub fn operation(&self) -> Operation {
        self.request.operation
    }

    /// Whether part of a transfer has gone to the client.
    pub fn is_streaming(&self) -> bool {
        self.started
    }

    /// Whether the request may be sent again when we cannot know that it arrived.
    pub fn can_repeat(&self) -> bool {
        !self.started && self.request.operation.can_repeat()
    }

    /// Writes the request for the upstream. `request` is what [`super::Proxy::admit`] was given.
    pub fn send(&mut self, request: &[u8], id: u16, now: Timestamp, upstream: &mut Frames) {
        self.held_reply = None;
        let request = self.request.egress.as_ref().map_or(request, |egress| &egress.bytes);
        let mut builder = upstream.builder(Header { id, ..self.route.header });
        builder.put(&request[Header::LEN..][..self.route.body_len]);
        self.sign_upstream(builder, now);
    }

    fn sign_upstream(&mut self, mut builder: MessageBuilder<'_>, now: Timestamp) {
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
        let fault = match self.accept(reply, now, out) {
            Ok(progress) => return progress,
            Err(fault) => fault,
        };
        // An error without a MAC could be forged, but only over UDP by someone off the path.
        let is_final = match fault {
            UpstreamError::Signature(error) if error.is_genuine() => true,
            UpstreamError::Signature(tsig::ReplyError::Rejected { .. }) => {
                self.request.peer.transport == Transport::Tcp
            }
            _ => false,
        };
        if is_final || self.started {
            return ExchangeProgress::Ended(ExchangeEnd::Failed(fault.into()));
        }
        if fault != UpstreamError::Unexpected {
            self.last_ignored = Some(fault);
        }
        ExchangeProgress::Ignored(fault)
    }

    /// Blames silence on the last reply that was ignored, if there was one.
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

    fn send_truncated(
        &mut self,
        flags: Flags,
        options: &[u8],
        now: Timestamp,
        client: &mut Frames,
    ) {
        let (responder, received) = self.request.respond();
        responder.send_truncated(received, flags, options, now, client);
    }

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
        let needs_filtering = self.held_reply.is_some()
            || (self.route.filters_recursion && recursion_filter::needs_filtering(flags));
        let unsigned = self.request.key_name().is_none() && self.verifier.is_none();
        let accepted_query = self.route.verbatim
            && self.operation() == Operation::Query
            && flags.rcode() != Rcode::NOTAUTH;
        if (unsigned || accepted_query) && self.route.transfer.is_none() && !needs_filtering {
            self.request.details.upstream_flags = Some(flags);
            out.client.copy(self.relayed(head.header), reply);
            return Ok(RELAYED);
        }

        let message = match Message::scan_after(head, reply) {
            // Old servers truncate in the middle of a record.
            Err(_) if flags.has(Flags::TC) && self.verifier.is_none() && !self.started => {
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
        let verified = match &mut self.verifier {
            Some(verifier) => verifier.verify(&message, now)?,
            None => ReplyVerification::Signed { earlier: Frames::default() },
        };
        self.last_ignored = None;
        // The header holds only a part of an extended result, such as BADCOOKIE.
        let extended = message.opt.is_some_and(|opt| opt.ttl >> 24 != 0);
        self.request.details.upstream_flags =
            (!extended).then(|| self.relayed(message.header()).flags);
        let result = if self.route.transfer.is_some() {
            self.stream(&message, verified, now, out.client)
        } else if needs_filtering {
            self.filter(&message, now, out)
        } else {
            self.relay(&message, now, out.client)
        };
        Ok(result.unwrap_or_else(|failure| ExchangeProgress::Ended(ExchangeEnd::Failed(failure))))
    }

    fn expects(&self, reply: &Head) -> bool {
        let flags = reply.header.flags;
        let asked = match &self.held_reply {
            Some(held_reply) => Some(&held_reply.question),
            None => self.request.question.as_ref(),
        };
        // A server may leave the question out of an error, of a reply to an UPDATE (RFC 2136
        // section 3.8), and of a transfer's later messages (RFC 5936 section 2.2.1).
        let may_omit = self.started
            || flags.has(Flags::TC)
            || flags.opcode() != Opcode::QUERY
            || !matches!(flags.rcode(), Rcode::NOERROR | Rcode::NXDOMAIN);
        flags.has(Flags::QR)
            && flags.opcode() == self.request.header.flags.opcode()
            && (reply.question.as_ref() == asked || (reply.question.is_none() && may_omit))
    }

    /// The header that the client sees in place of the upstream's.
    fn relayed(&self, header: Header) -> Header {
        let mut flags = header.flags;
        if self.route.filters_recursion && self.request.unverified().is_none() {
            flags = flags.without(Flags::RA) | self.request.header.flags.only(Flags::RD);
        }
        // RFC 8945 section 5.5: our signature must not vouch for an AD bit that nothing protected.
        if self.signs() && self.route.key.is_none() {
            flags = flags.without(Flags::AD);
        }
        Header { id: self.request.header.id, flags, ..header }
    }

    /// Passes on a reply that stands alone.
    fn relay(
        &mut self,
        message: &Message<'_>,
        now: Timestamp,
        client: &mut Frames,
    ) -> Result<ExchangeProgress, Failure> {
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
                .select(message, |record| record.rtype != Type::TKEY)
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

    /// What the upstream made of a signature that we passed on, so that the log says why.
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
        self.started = true;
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
        // A stream cannot wait its turn for each SIG(0). `limits.transfers` bounds this work.
        self.request.responder.sign_waiting_replies(now, client);
        Ok(match last {
            true => ExchangeProgress::Ended(ExchangeEnd::Relayed(self.passed_on_result(message))),
            false => ExchangeProgress::Continuing,
        })
    }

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

    /// Passes on as much of a reply as comes from the upstream's own zones.
    fn filter(
        &mut self,
        message: &Message<'_>,
        now: Timestamp,
        out: ExchangeOutputs<'_>,
    ) -> Result<ExchangeProgress, Failure> {
        let (held, proofs) = match self.held_reply.take() {
            Some(held_reply) => held_reply.conclude(message),
            None => (message.as_bytes().to_vec(), Vec::new()),
        };
        let reply = Message::scan(&held).map_err(UpstreamError::from)?;
        match (
            recursion_filter::filter(&reply, &proofs).map_err(UpstreamError::from)?,
            self.request.unverified(),
        ) {
            (FilterAction::Pass, _) => self.relay(&reply, now, out.client),
            (FilterAction::Ask(question), _) => {
                let mut builder = out.upstream.builder(Header::new(reply.header().id, Flags::NONE));
                builder.question(&question);
                self.sign_upstream(builder, now);
                self.held_reply = Some(Box::new(HeldReply { question, held, proofs }));
                Ok(ExchangeProgress::Continuing)
            }
            // Any change would break the upstream's signature.
            (_, Some(unverified)) => Err(unverified.failure()),
            (FilterAction::Refuse, None) => Err(Failure::Recursion),
            (FilterAction::Trim { rcode, drop }, None) => {
                let mut trimmed = Frames::default();
                let mut builder =
                    trimmed.builder(Header::new(0, reply.header().flags.with_rcode(rcode)));
                let keep = |record: &Record<'_>| drop.binary_search(&record.start()).is_err();
                builder.select(&reply, keep).map_err(UpstreamError::from)?;
                if builder.len() > self.request.room() {
                    let flags = self.relayed(builder.header).flags;
                    self.send_truncated(flags, &[], now, out.client);
                    return Ok(ExchangeProgress::Ended(ExchangeEnd::Relayed(Ok(()))));
                }
                builder.commit();
                self.relay(
                    &Message::scan(trimmed.first()).map_err(UpstreamError::from)?,
                    now,
                    out.client,
                )
            }
        }
    }
}
