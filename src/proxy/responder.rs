//! How to answer a request. Every reply that the proxy writes or signs goes through [`Responder`].

use super::authentication::{Authentication, UnverifiedSignature};
use super::failure::Failure;
use super::peer::{Peer, Transport};
use super::received::Received;
use super::rules::Rules;
use crate::key::tsig::RequestError;
use crate::tkey::TkeyAnswer;
use crate::util::time::Timestamp;
use crate::wire::{
    Edns, ExtendedError, Flags, Frames, Header, Message, MessageBuilder, Mode, Opcode, Rcode,
    Section, Tkey, keepalive_option, padding_option,
};

/// RFC 1035's limit for a client without EDNS, which is also the least that EDNS can ask for.
const MIN_UDP_SIZE: usize = 512;
/// By how many octets an error reply to an unverified UDP source may outgrow the request.
/// Only a request with a long, compressed key name needs more.
const MAX_AMPLIFICATION: usize = 48;

/// The length of an OPT record without options.
const EMPTY_OPT_LEN: usize = 11;

/// Writes replies in the form that one client expects, and signs them if its request verified.
#[derive(Default)]
pub(super) struct Responder {
    pub(super) authentication: Authentication,
    /// The client's EDNS parameters, if it sent any.
    edns: Option<Edns>,
    /// The option that tells the client the proxy's idle timeout, if it asked for that over TCP.
    keepalive: Option<[u8; 6]>,
    /// Whether the client has padded a request over TLS, and so gets padded replies (RFC 7830).
    pads: bool,
    /// Why the request failed, if its client is to be told.
    extended_error: Option<Box<ExtendedError>>,
    /// The TKEY record of a query that the proxy answers itself.
    pub(super) tkey_query: Option<Box<Tkey>>,
    /// The deletion of a key, to be announced in the reply if there is room.
    pub(super) announcement: Option<Box<Tkey>>,
}

impl Responder {
    /// Takes note of what the OPT record of `request` asks of the replies.
    pub(super) fn read_edns(&mut self, request: &Message<'_>, peer: Peer, rules: &Rules) {
        self.edns = request.edns();
        self.pads = peer.tls.is_some() && request.has_padding_option();
        if peer.transport == Transport::Tcp && request.has_keepalive_option() {
            self.keepalive = Some(keepalive_option(rules.limits.tcp_idle));
        }
    }

    pub(super) fn wants_hop_options(&self) -> bool {
        self.keepalive.is_some() || self.pads
    }

    /// The options about the proxy's own hop, as far as a reply of `len` octets has `room` for them.
    pub(super) fn hop_options(&self, len: usize, room: usize) -> Vec<u8> {
        let keepalive = self.keepalive.filter(|option| len + option.len() <= room);
        let mut options: Vec<_> = keepalive.into_iter().flatten().collect();
        if self.pads {
            let len = len + options.len();
            let padding = padding_option(len + self.authentication.reply_signature_len());
            if len + padding.len() <= room {
                options.extend(padding);
            }
        }
        options
    }

    /// Like [`Self::hop_options`], for a reply of the proxy's own, which may also say why it failed.
    fn own_options(&self, len: usize, room: usize) -> Vec<u8> {
        let error = self.extended_error.as_ref();
        let mut options =
            error.map(|it| it.to_option(room.saturating_sub(len))).unwrap_or_default();
        options.extend(self.hop_options(len + options.len(), room));
        options
    }

    pub(super) fn has_edns(&self) -> bool {
        self.edns.is_some()
    }

    /// The request's EDNS version, unless that is 0.
    pub(super) fn unknown_edns_version(&self) -> Option<u8> {
        self.edns.map(|edns| edns.version).filter(|&version| version != 0)
    }

    /// Keeps UDP replies within `size` too, whatever size the client can take.
    pub(super) fn limit_udp_size(&mut self, size: u16) {
        if let Some(edns) = &mut self.edns {
            edns.udp_size = edns.udp_size.min(size);
        }
    }

    /// A responder for the reports of a request that has had its reply.
    pub(super) fn for_report(&self) -> Self {
        Self { authentication: self.authentication.clone(), ..Self::default() }
    }

    /// The longest reply that the client can take, less the length of the proxy's signature.
    pub(super) fn room(&self, request: &Received) -> usize {
        let transport = request.peer.transport;
        let limit = match (transport, self.edns) {
            (Transport::Udp, None) => MIN_UDP_SIZE,
            (Transport::Udp, Some(edns)) => {
                usize::from(edns.udp_size).clamp(MIN_UDP_SIZE, transport.max_message())
            }
            (Transport::Tcp, _) => transport.max_message(),
        };
        limit.saturating_sub(self.authentication.reply_signature_len())
    }

    /// Signs and commits `reply`. Under SIG(0), it waits for [`Self::sign_waiting_replies`].
    pub(super) fn send(
        &mut self,
        request: &Received,
        mut reply: MessageBuilder<'_>,
        now: Timestamp,
    ) {
        let room = self.room(request);
        if let Some(tkey) = self.announcement.take()
            && reply.len() + tkey.len() <= room
        {
            tkey.write(&mut reply, Section::Additional);
        }
        match &mut self.authentication {
            Authentication::Tsig(signer) => signer.sign(&mut reply, now),
            // An RSA signature alone can fill a datagram, and then the TC reply goes unsigned.
            Authentication::Sig0(sig0) if sig0.reply_signer.is_some() && reply.len() <= room => {
                let mut waiting = sig0.unsigned_replies.builder(reply.header);
                waiting.put(reply.body());
                return waiting.commit();
            }
            _ => {}
        }
        reply.commit();
    }

    /// Whether any reply waits for a SIG(0).
    pub(super) fn has_waiting_replies(&self) -> bool {
        matches!(&self.authentication, Authentication::Sig0(sig0) if sig0.unsigned_replies.count() > 0)
    }

    /// Puts a SIG(0) on each reply that waits for one, and adds it to `replies`.
    pub(super) fn sign_waiting_replies(&mut self, now: Timestamp, replies: &mut Frames) {
        let Authentication::Sig0(sig0) = &mut self.authentication else { return };
        let Some(signer) = &mut sig0.reply_signer else { return };
        for unsigned in std::mem::take(&mut sig0.unsigned_replies).iter() {
            let mut reply = replies.builder(Header::read(unsigned).unwrap_or_default());
            reply.put(&unsigned[Header::LEN..]);
            signer.sign(&mut reply, now);
            reply.commit();
        }
    }

    /// Sends a TC reply in place of one with these flags and EDNS options (RFC 8945 section 5.3).
    pub(super) fn send_truncated(
        &mut self,
        request: &Received,
        flags: Flags,
        options: &[u8],
        now: Timestamp,
        replies: &mut Frames,
    ) {
        // The server has acted on an update by now, and nsupdate takes the result as it stands.
        let rcode = if flags.opcode() == Opcode::QUERY { Rcode::NOERROR } else { flags.rcode() };
        let flags = (flags | Flags::TC).with_rcode(rcode);
        let mut reply = self.build(request, flags, None, options, replies);
        if reply.len() > self.room(request) {
            drop(reply);
            reply = self.build(request, flags, None, &[], replies);
        }
        self.send(request, reply, now);
    }

    /// Sends the answer to a TKEY query, with `flags` added to its header.
    pub(super) fn send_tkey_answer(
        &mut self,
        request: &Received,
        answer: &TkeyAnswer,
        flags: Flags,
        now: Timestamp,
        replies: &mut Frames,
    ) {
        let flags = request.header.flags.reply(Rcode::NOERROR) | Flags::AA | flags;
        let reply = self.build(request, flags, Some(answer), &[], replies);
        if reply.len() <= self.room(request) && !self.amplifies(request, &reply) {
            return self.send(request, reply, now);
        }
        drop(reply);
        self.send_truncated(request, flags, &[], now, replies);
    }

    /// Sends the error reply that `failure` calls for.
    pub(super) fn send_error(
        &mut self,
        request: &Received,
        failure: &Failure,
        now: Timestamp,
        replies: &mut Frames,
    ) {
        if let Some(edns) = self.edns.filter(|edns| edns.version != 0) {
            let mut reply = replies.builder(Header::new(
                request.header.id,
                request.header.flags.reply(Rcode::NOERROR),
            ));
            request.question.iter().for_each(|question| reply.question(question));
            reply.bad_version_opt(edns);
            return self.send(request, reply, now);
        }
        if self.has_edns() && self.authentication.owner().is_some() {
            self.extended_error = failure.extended_error().map(Box::new);
        }
        // TC sends an honest client to TCP, whose quota no forged address can spend.
        let retry = match failure {
            Failure::RateLimited(_) | Failure::Overloaded(_) if self.may_be_forged(request) => {
                Flags::TC
            }
            _ => Flags::NONE,
        };
        // A client believes no TKEY record that is unsigned, so it gets this failure in the header.
        let is_unsigned_servfail = failure.rcode() == Rcode::SERVFAIL
            && matches!(
                self.authentication,
                Authentication::Unverified(UnverifiedSignature::Tsig(_))
            );
        if !is_unsigned_servfail
            && let Some(query) = &self.tkey_query
            && let Some(error) = failure.tkey_error()
        {
            let answer = TkeyAnswer::status(query, error, now);
            return self.send_tkey_answer(request, &answer, retry, now, replies);
        }
        let flags = match failure {
            Failure::Replayed(first) => *first,
            _ => request.header.flags.reply(failure.rcode()) | retry,
        };
        // A ping compares clocks, so it gets the time even with BADTIME (TKEY draft section 5.2.2).
        let is_late = matches!(failure, Failure::Signature(RequestError::Clock { .. }));
        let ping = self.tkey_query.as_ref().filter(|query| is_late && query.mode == Mode::PING);
        let answer = ping.map(|query| TkeyAnswer::status(query, Rcode::BADTIME, now));

        let mut reply = self.build(request, flags, answer.as_ref(), &[], replies);
        let rejection = match &mut self.authentication {
            Authentication::Rejected(rejection) => rejection,
            Authentication::Unverified(UnverifiedSignature::Tsig(rejection))
                if flags.rcode() == Rcode::NOTAUTH =>
            {
                rejection
            }
            _ => return self.send(request, reply, now),
        };
        rejection.append(&mut reply, now);
        if self.amplifies(request, &reply) {
            drop(reply);
            reply = self.build(request, flags | Flags::TC, None, &[], replies);
        }
        reply.commit();
    }

    /// Whether nothing shows that the request came from the address that it names.
    fn may_be_forged(&self, request: &Received) -> bool {
        request.peer.transport == Transport::Udp && self.authentication.owner().is_none()
    }

    fn amplifies(&self, request: &Received, reply: &MessageBuilder<'_>) -> bool {
        self.may_be_forged(request) && reply.len() > request.len + MAX_AMPLIFICATION
    }

    /// Starts a reply with the question, any TKEY answer, and an OPT record if the client sent one.
    fn build<'a>(
        &self,
        request: &Received,
        flags: Flags,
        answer: Option<&TkeyAnswer>,
        options: &[u8],
        replies: &'a mut Frames,
    ) -> MessageBuilder<'a> {
        let mut reply = replies.builder(Header::new(request.header.id, flags));
        if let Some(question) = &request.question {
            reply.question(question);
        }
        if let Some(answer) = answer {
            answer.write(&mut reply);
        }
        if let Some(edns) = self.edns {
            // The options of a server's reply have the proxy's own among them already.
            match options {
                [] => reply
                    .opt(edns, &self.own_options(reply.len() + EMPTY_OPT_LEN, self.room(request))),
                _ => reply.opt(edns, options),
            }
        }
        reply
    }
}
