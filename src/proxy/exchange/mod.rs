//! A cleared request, from when it leaves for the server until its last reply.
//!
//! A transport calls [`Exchange::send`] once, and [`Exchange::receive`] for each reply. [`ExchangePhase`] says what
//! the exchange waits for. The proxy's own questions go on the request's socket, under its ID and key, and so
//! reach the same view.

mod empty_update;
mod narrowed_update;
mod relay;
mod reply_filter;
mod route;
mod secret_search;
mod transfer;

use std::mem;

pub use self::empty_update::EmptyUpdate;
use self::relay::Relay;
use self::reply_filter::{FilterAction, HeldReply, ZoneProof};
pub(super) use self::route::Route;
use super::destination::Destination;
use super::failure::{Failure, UpstreamError};
use super::peer::Transport;
use super::request::Request;
use super::rules::Rules;
use crate::key::tsig::{self, ReplyError, ReplyVerification, ReplyVerifier, Tsig};
use crate::policy::Operation;
use crate::util::share::Party;
use crate::util::time::Timestamp;
use crate::wire::{Flags, Frames, Head, Header, Message, MessageBuilder, Opcode, Rcode};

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

    /// Takes a message that arrived on this exchange's socket with its ID.
    pub fn receive(
        &mut self,
        reply: &[u8],
        now: Timestamp,
        mut out: ExchangeOutputs<'_>,
    ) -> ExchangeProgress {
        let error = match self.accept(reply, now, &mut out) {
            Ok(progress) => return progress,
            Err(error) => error,
        };
        if error.may_be_wrong_secret()
            && let Ok(header) = Header::read(reply)
            && self.switch_secret()
        {
            self.send(&[], header.id, now, out.upstream);
            return ExchangeProgress::Continuing;
        }
        // An error without a MAC could be forged, but only over UDP by someone off the path.
        let is_final = match error {
            UpstreamError::Signature(error) if error.is_authenticated() => true,
            _ => error.may_be_rejection() && self.needs_tcp(),
        };
        if is_final || self.is_streaming() {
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

    /// Verifies one message, and acts on it as the phase requires. After an error, nothing has been written.
    fn accept(
        &mut self,
        reply: &[u8],
        now: Timestamp,
        out: &mut ExchangeOutputs<'_>,
    ) -> Result<ExchangeProgress, UpstreamError> {
        let head = Head::read(reply)?;
        if !self.expects(&head) {
            return Err(UpstreamError::Unexpected);
        }
        if let Some(progress) = self.take_unscanned(&head, reply, now, out.client)? {
            return Ok(progress);
        }
        let message = Message::scan_after(head, reply)?;
        let verified = self.verify(&message, now)?;
        self.last_ignored = None;
        let result = match &mut self.phase {
            ExchangePhase::LookUp { .. } => self.take_look_up(&message, now, out.upstream),
            ExchangePhase::Secret => {
                self.send(&[], message.header().id, now, out.upstream);
                Ok(ExchangeProgress::Continuing)
            }
            ExchangePhase::Reply | ExchangePhase::Transfer => {
                self.take_reply(&message, verified, now, out)
            }
            ExchangePhase::Proof(held) => {
                let (reply, proofs) = held.take_with_proof(&message);
                let reply = Message::scan(&reply)?;
                self.filter(&reply, proofs, now, out)
            }
            ExchangePhase::LateReply => {
                // The client has gone, so the report is all that is left to mend.
                let _ = self.note_result(&message, now);
                Ok(relayed(Ok(())))
            }
        };
        Ok(result.unwrap_or_else(failed))
    }

    /// Whether `reply` has the opcode and the question that this exchange waits for.
    fn expects(&self, reply: &Head) -> bool {
        let flags = reply.header.flags;
        let look_up = self.route.narrowed.as_ref().and_then(|narrowed| narrowed.next_look_up());
        let (opcode, asked) = match (&self.phase, &look_up) {
            (ExchangePhase::Proof(held), _) => (Opcode::QUERY, Some(&held.question)),
            (_, Some((opcode, question))) => (*opcode, Some(question)),
            (_, None) => (self.request.header.flags.opcode(), self.request.question.as_ref()),
        };
        // A server may leave the question out of an error, of a reply to an UPDATE (RFC 2136
        // section 3.8), and of a transfer's later messages (RFC 5936 section 2.2.1).
        let may_omit = self.is_streaming()
            || flags.has(Flags::TC)
            || flags.opcode() != Opcode::QUERY
            || !matches!(flags.rcode(), Rcode::NOERROR | Rcode::NXDOMAIN);
        flags.has(Flags::QR)
            && flags.opcode() == opcode
            && (reply.question.as_ref() == asked || (reply.question.is_none() && may_omit))
    }

    /// Deals with a reply whose records need not or cannot be read. Most replies are of that kind.
    fn take_unscanned(
        &mut self,
        head: &Head,
        reply: &[u8],
        now: Timestamp,
        client: &mut Frames,
    ) -> Result<Option<ExchangeProgress>, UpstreamError> {
        let flags = head.header.flags;
        match self.phase {
            ExchangePhase::LookUp { .. } if flags.has(Flags::TC) && !self.needs_tcp() => {
                return Ok(Some(self.look_up_over_tcp()));
            }
            ExchangePhase::Reply if self.passes_unread(flags) => {
                self.request.details.upstream_flags = Some(flags);
                client.copy(self.relay(now).header(head.header), reply);
            }
            // Old servers truncate in the middle of a record.
            ExchangePhase::Reply | ExchangePhase::Proof(_)
                if flags.has(Flags::TC)
                    && self.verifier.is_none()
                    && Message::scan(reply).is_err() =>
            {
                self.relay(now).truncated(flags, &[], client);
            }
            _ => return Ok(None),
        }
        Ok(Some(relayed(Ok(()))))
    }

    /// Whether a reply with `flags` goes to the client as it is, but for its header.
    fn passes_unread(&self, flags: Flags) -> bool {
        let Self { request, route, .. } = self;
        let is_unsigned = request.key_name().is_none() && self.verifier.is_none();
        let is_accepted_query = route.verbatim
            && request.operation == Operation::Query
            && flags.rcode() != Rcode::NOTAUTH;
        // Over UDP, a server only sends hop-by-hop options in answer to those of the request.
        let may_have_hop_options = request.peer.transport == Transport::Tcp
            && request.responder.has_edns()
            && request.ends_hop_options();
        (is_unsigned || is_accepted_query)
            && route.transfer.is_none()
            && route.narrowed.is_none()
            && !reply_filter::needs_filtering(flags, route.visibility)
            && !may_have_hop_options
    }

    /// Verifies a reply. One that is signed with a secret which seemed rejected is accepted too.
    fn verify(
        &mut self,
        reply: &Message<'_>,
        now: Timestamp,
    ) -> Result<ReplyVerification, UpstreamError> {
        let Some(verifier) = &mut self.verifier else {
            if self.route.resigned.is_some() {
                check_clients_secret(reply)?;
            }
            return Ok(ReplyVerification::Signed { earlier: Frames::default() });
        };
        let mut result = verifier.verify(reply, now);
        if let (Some(search), Some(key)) = (&mut self.route.secrets, &mut self.route.key) {
            if result.is_err()
                && let Some((rejected, verifier, verified)) = search.verify_as_rejected(reply, now)
            {
                (*key, self.verifier, result) = (rejected, verifier, Ok(verified));
            }
            if result.is_ok() {
                search.note_accepted(key);
            }
        }
        result.map_err(|error| match (error, &self.phase) {
            // A server that cannot parse a request does not get as far as its TSIG.
            (
                ReplyError::Unsigned(Rcode::FORMERR),
                ExchangePhase::Secret | ExchangePhase::Reply | ExchangePhase::LateReply,
            ) => UpstreamError::Unparsed,
            (error, _) => error.into(),
        })
    }

    /// Turns to another secret of the key, if it has one during an overlap and the last message may be sent
    /// again. Returns whether it did.
    fn switch_secret(&mut self) -> bool {
        let may_be_applied =
            self.request.details.was_sent && self.route.can_send_only_once(&self.request);
        if may_be_applied || self.is_streaming() {
            return false;
        }
        if let Some(mut resigned) = self.route.resigned.take() {
            resigned.destination = self.route.destination.clone();
            self.route = *resigned;
        }
        let (Some(search), Some(key)) = (&mut self.route.secrets, &mut self.route.key) else {
            return false;
        };
        let Some(next) = search.next_after(key, &mut self.verifier) else { return false };
        *key = next;
        true
    }

    /// Takes the answer to a look-up, and sends the next look-up or the update.
    fn take_look_up(
        &mut self,
        answer: &Message<'_>,
        now: Timestamp,
        upstream: &mut Frames,
    ) -> Result<ExchangeProgress, Failure> {
        let is_over_udp = !self.needs_tcp();
        if let Some(narrowed) = &mut self.route.narrowed {
            if is_over_udp && narrowed.may_be_cut_short(answer) {
                return Ok(self.look_up_over_tcp());
            }
            narrowed.take_answer(answer);
            if !narrowed.has_look_up() {
                let update = narrowed.write()?;
                self.route.rewrite(&update)?;
                self.route.check_size(self.request.peer.transport)?;
                if let ExchangePhase::LookUp { over_tcp: true } =
                    mem::replace(&mut self.phase, ExchangePhase::Reply)
                {
                    return Ok(ExchangeProgress::Ended(ExchangeEnd::OtherTransport));
                }
            }
        }
        self.send(&[], answer.header().id, now, upstream);
        Ok(ExchangeProgress::Continuing)
    }

    /// Has the rest of the look-ups go over TCP. The update itself still goes as it came, since the
    /// server's rules may depend on that.
    fn look_up_over_tcp(&mut self) -> ExchangeProgress {
        self.phase = ExchangePhase::LookUp { over_tcp: true };
        ExchangeProgress::Ended(ExchangeEnd::OtherTransport)
    }

    /// Passes on a reply to the request itself.
    fn take_reply(
        &mut self,
        reply: &Message<'_>,
        verified: ReplyVerification,
        now: Timestamp,
        out: &mut ExchangeOutputs<'_>,
    ) -> Result<ExchangeProgress, Failure> {
        self.note_result(reply, now)?;
        let result = self.relay(now).passed_on_result(reply);
        // The server lacks the key too, but another replica may have it.
        if let Err(failure) = &result
            && failure.denies_key()
            && self.request.refresh_failure.is_some()
        {
            return Err(failure.clone());
        }
        // A signature must not take a reply past the size that the server keeps to.
        if let Some(edns) = reply.edns()
            && self.relay(now).signs()
        {
            self.request.responder.limit_udp_size(edns.udp_size);
        }
        if self.route.transfer.is_some() {
            let is_last = self.stream(reply, verified, now, out.client)?;
            return Ok(if is_last { relayed(result) } else { ExchangeProgress::Continuing });
        }
        if reply_filter::needs_filtering(reply.header().flags, self.route.visibility) {
            return self.filter(reply, Vec::new(), now, out);
        }
        if self.operation() == Operation::Transfer && self.needs_tls() {
            // Over TLS the server sends a whole transfer, of which a datagram could take only the start.
            self.relay(now).truncated(reply.header().flags, &[], out.client);
        } else {
            self.relay(now).message(reply, out.client)?;
        }
        Ok(relayed(result))
    }

    /// Keeps the server's result for the report. A failed prerequisite that the proxy has added is a refusal.
    fn note_result(&mut self, reply: &Message<'_>, now: Timestamp) -> Result<(), Failure> {
        let narrowed = self.route.narrowed.as_ref();
        let rcode = reply.header().flags.rcode();
        if let Some(denial) = narrowed.and_then(|narrowed| narrowed.denial_behind(rcode)) {
            self.request.details.upstream_flags =
                Some(self.request.header.flags.reply(Rcode::REFUSED));
            return Err(denial.into());
        }
        // The header holds only a part of an extended result, such as BADCOOKIE.
        let is_extended = reply.opt.is_some_and(|opt| opt.ttl >> 24 != 0);
        let flags = self.relay(now).header(reply.header()).flags;
        self.request.details.upstream_flags = (!is_extended).then_some(flags);
        Ok(())
    }

    /// Passes on as much of `reply` as the client may see, or asks for one more proof.
    fn filter(
        &mut self,
        reply: &Message<'_>,
        proofs: Vec<ZoneProof>,
        now: Timestamp,
        out: &mut ExchangeOutputs<'_>,
    ) -> Result<ExchangeProgress, Failure> {
        let action = reply_filter::filter(reply, &proofs, self.route.visibility)
            .map_err(UpstreamError::from)?;
        match (action, self.request.unverified()) {
            (FilterAction::Pass, _) => self.relay(now).message(reply, out.client)?,
            (FilterAction::Ask(question), _) => {
                let mut builder = out.upstream.builder(Header::new(reply.header().id, Flags::NONE));
                builder.question(&question);
                self.sign_upstream(builder, now);
                let reply = reply.as_bytes().to_vec();
                self.phase = ExchangePhase::Proof(Box::new(HeldReply { question, reply, proofs }));
                return Ok(ExchangeProgress::Continuing);
            }
            // Any change would break the server's signature.
            (_, Some(unverified)) => return Err(unverified.failure()),
            (FilterAction::Refuse, None) => return Err(Failure::Recursion),
            (FilterAction::Trim { rcode, drop }, None) => {
                self.relay(now).trimmed(reply, rcode, &drop, out.client)?
            }
        }
        Ok(relayed(self.relay(now).passed_on_result(reply)))
    }

    /// Passes on a message of a transfer, once a MAC covers it. Returns whether it is the last.
    fn stream(
        &mut self,
        message: &Message<'_>,
        verified: ReplyVerification,
        now: Timestamp,
        client: &mut Frames,
    ) -> Result<bool, Failure> {
        self.phase = ExchangePhase::Transfer;
        let tracker = self.route.transfer.as_mut();
        let is_last =
            tracker.map_or(Ok(true), |it| it.is_last(message)).map_err(UpstreamError::from)?;
        let earlier = match verified {
            ReplyVerification::Signed { earlier } => earlier,
            ReplyVerification::Held if is_last => return Err(UpstreamError::UnsignedEnd.into()),
            ReplyVerification::Held => return Ok(false),
        };
        let mut relay = self.relay(now);
        for held in earlier.iter() {
            relay.transfer_part(&Message::scan(held).map_err(UpstreamError::from)?, client)?;
        }
        relay.transfer_part(message, client)?;
        // A transfer cannot be deferred for each SIG(0). `limits.transfers` bounds this work.
        self.request.responder.sign_waiting_replies(now, client);
        Ok(is_last)
    }

    fn relay(&mut self, now: Timestamp) -> Relay<'_> {
        Relay { request: &mut self.request, route: &self.route, now }
    }
}

/// Fails if the server has rejected the client's own signature, which another secret may mend.
fn check_clients_secret(reply: &Message<'_>) -> Result<(), UpstreamError> {
    if reply.header().flags.rcode() != Rcode::NOTAUTH {
        return Ok(());
    }
    match Tsig::of(reply)?.map(|tsig| tsig.variables.error) {
        Some(error @ (Rcode::BADSIG | Rcode::BADKEY)) => {
            Err(ReplyError::Rejected { error, mac_verified: false }.into())
        }
        _ => Ok(()),
    }
}

fn relayed(result: Result<(), Failure>) -> ExchangeProgress {
    ExchangeProgress::Ended(ExchangeEnd::Relayed(result))
}

fn failed(failure: Failure) -> ExchangeProgress {
    ExchangeProgress::Ended(ExchangeEnd::Failed(failure))
}
