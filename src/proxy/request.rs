//! What we remember of a request, and the one way to write a reply to it.

use std::sync::Arc;

use super::task::ComputeJob;
use super::{EgressRequest, Failure, Peer, Report, Transport, UpdateSummary, Verdict};
use crate::key::{Identity, Key, KeyOwner, Sig0Signer};
use crate::policy::Operation;
use crate::replay::ReplayKey;
use crate::sig0;
use crate::time::Timestamp;
use crate::tkey::TkeyAnswer;
use crate::tsig::{self, Rejection, RequestError};
use crate::wire::{
    Edns, Flags, Frames, Head, Header, MessageBuilder, Mode, Name, Opcode, Question, Rcode,
    Section, Tkey,
};

/// RFC 1035's limit for a client without EDNS, and the least that one with it can ask for.
const MIN_UDP_SIZE: usize = 512;

/// By how much our error reply to a UDP source that may be forged can outgrow the request.
/// Honest requests stay under it; only a long key name that was compressed does not.
const MAX_AMPLIFICATION: usize = 48;

pub struct Request {
    pub peer: Peer,
    pub header: Header,
    pub question: Option<Question>,
    pub operation: Operation,
    /// The TKEY of a query that is ours to answer, and once it succeeds, of the answer.
    pub tkey: Option<Box<Tkey>>,
    pub on_behalf_of: Option<Box<Name>>,
    pub changes: Option<UpdateSummary>,
    /// Present if it came to an egress listener.
    pub egress: Option<Box<EgressRequest>>,
    /// Those of the upstream's last reply that we accepted.
    pub upstream_flags: Option<Flags>,
    /// Whether it verified with a secret that a rotation has replaced.
    pub old_secret: bool,
    /// Whether the server decides on it, by `upstream.authorizes`.
    pub in_place: bool,
    /// Whether our copy of a shared table is known to be as new as the request.
    pub(super) refreshed: bool,
    pub(super) claim: Option<ReplayKey>,
    pub(super) edns: Option<Edns>,
    pub(super) authentication: Authentication,
    /// A deletion to report in the reply, if there is room.
    pub(super) announcement: Option<Box<Tkey>>,
    len: usize,
}

pub(super) enum Authentication {
    None,
    Tsig(tsig::ReplySigner),
    Sig0(Box<VerifiedSig0>),
    /// Signed with one of our keys, but not acceptably.
    Rejected(Box<Rejection>),
    /// The signature is the upstream's to judge, so the request is forwarded untouched or not at all.
    Unverified(UnverifiedSignature),
}

/// A SIG(0) that verified.
pub(super) struct VerifiedSig0 {
    signer: Arc<Sig0Signer>,
    replies: Option<sig0::Sig0ReplySigner>,
    /// Replies that await their signature, which is slow work.
    held: Frames,
}

impl VerifiedSig0 {
    pub(super) fn new(signer: Arc<Sig0Signer>, replies: Option<sig0::Sig0ReplySigner>) -> Self {
        Self { signer, replies, held: Frames::default() }
    }
}

pub(super) enum UnverifiedSignature {
    /// With the error to send if the request cannot go on.
    Tsig(Box<Rejection>),
    Sig0 {
        signer: Name,
        scheme: u8,
        tag: u16,
    },
}

impl UnverifiedSignature {
    pub(super) fn name(&self) -> &Name {
        match self {
            Self::Tsig(rejection) => rejection.key_name(),
            Self::Sig0 { signer, .. } => signer,
        }
    }

    pub(super) fn is_tsig(&self) -> bool {
        matches!(self, Self::Tsig(_))
    }

    /// Whether we hold the key, and so know what is wrong with the signature.
    pub(super) fn has_failed_here(&self) -> bool {
        matches!(self, Self::Tsig(rejection) if rejection.error != RequestError::UnknownKey)
    }

    /// Why we could not verify it.
    pub(super) fn unknown(&self) -> Failure {
        match *self {
            Self::Tsig(ref rejection) => Failure::Signature(rejection.error.clone()),
            Self::Sig0 { scheme, tag, .. } => Failure::UnknownSigner { scheme, tag },
        }
    }
}

impl Request {
    pub(super) fn new(
        peer: Peer,
        egress: Option<Box<EgressRequest>>,
        head: &Head,
        len: usize,
    ) -> Self {
        Self {
            peer,
            header: head.header,
            question: head.question.clone(),
            operation: Operation::of(head),
            tkey: None,
            on_behalf_of: None,
            changes: None,
            egress,
            upstream_flags: None,
            old_secret: false,
            in_place: false,
            refreshed: false,
            claim: None,
            edns: None,
            authentication: Authentication::None,
            announcement: None,
            len,
        }
    }

    pub(super) fn unreadable(
        peer: Peer,
        egress: Option<Box<EgressRequest>>,
        header: Header,
    ) -> Self {
        Self { header, ..Self::new(peer, egress, &Head::default(), Header::LEN) }
    }

    /// The key that the request claims, verified or not.
    pub fn key_name(&self) -> Option<&Name> {
        match &self.authentication {
            Authentication::None => None,
            Authentication::Tsig(signer) => Some(&signer.key().name),
            Authentication::Sig0(signed) => Some(&signed.signer.name),
            Authentication::Rejected(rejection) => Some(rejection.key_name()),
            Authentication::Unverified(unverified) => Some(unverified.name()),
        }
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.owner().map(|owner| &owner.identity)
    }

    pub(super) fn owner(&self) -> Option<&KeyOwner> {
        match &self.authentication {
            Authentication::Sig0(signed) => Some(&signed.signer.owner),
            _ => self.signing_key().map(|key| &key.owner),
        }
    }

    /// The TSIG key that verified.
    pub(super) fn signing_key(&self) -> Option<&Key> {
        match &self.authentication {
            Authentication::Tsig(signer) => Some(signer.key()),
            _ => None,
        }
    }

    pub(super) fn unverified(&self) -> Option<&UnverifiedSignature> {
        match &self.authentication {
            Authentication::Unverified(unverified) => Some(unverified),
            _ => None,
        }
    }

    pub(super) fn is_verified(&self) -> bool {
        self.owner().is_some()
    }

    pub(super) fn signs_replies(&self) -> bool {
        self.signature_len() > 0
    }

    /// The longest reply that the client can take once our signature is on it.
    pub(super) fn room(&self) -> usize {
        let limit = match (self.peer.transport, self.edns) {
            (Transport::Udp, None) => MIN_UDP_SIZE,
            (Transport::Udp, Some(edns)) => {
                usize::from(edns.udp_size).clamp(MIN_UDP_SIZE, Transport::Udp.max_message())
            }
            (Transport::Tcp, _) => Transport::Tcp.max_message(),
        };
        limit.saturating_sub(self.signature_len())
    }

    fn signature_len(&self) -> usize {
        match &self.authentication {
            Authentication::Tsig(signer) => signer.overhead(),
            Authentication::Sig0(signed) => {
                signed.replies.as_ref().map_or(0, sig0::Sig0ReplySigner::overhead)
            }
            _ => 0,
        }
    }

    /// Sends `draft`, signed if the request verified. Under SIG(0) it waits for [`Self::release`].
    pub(super) fn send(&mut self, mut builder: MessageBuilder<'_>, now: Timestamp) {
        if let Some(tkey) = self.announcement.take()
            && builder.len() + tkey.len() <= self.room()
        {
            tkey.write(&mut builder, Section::Additional);
        }
        let fits = builder.len() <= self.room();
        match &mut self.authentication {
            Authentication::Tsig(signer) => signer.sign(&mut builder, now),
            // An RSA signature alone can fill a datagram, and then TC has to go without one.
            Authentication::Sig0(signed) if signed.replies.is_some() && fits => {
                let mut held = signed.held.builder(builder.header);
                held.put(builder.body());
                return held.commit();
            }
            _ => {}
        }
        builder.commit();
    }

    /// Signs and sends the replies that were held.
    pub(super) fn release(&mut self, now: Timestamp, replies: &mut Frames) {
        let Authentication::Sig0(signed) = &mut self.authentication else { return };
        let Some(signer) = &mut signed.replies else { return };
        for held in std::mem::take(&mut signed.held).iter() {
            let mut builder = replies.builder(Header::read(held).unwrap_or_default());
            builder.put(&held[Header::LEN..]);
            signer.sign(&mut builder, now);
            builder.commit();
        }
    }

    /// Sends the client to TCP, in place of a reply with these flags and EDNS options.
    /// RFC 8945 section 5.3.
    pub(super) fn truncate(
        &mut self,
        flags: Flags,
        options: &[u8],
        now: Timestamp,
        replies: &mut Frames,
    ) {
        // An update has been acted on by now, and nsupdate takes the result as it stands.
        let rcode = if flags.opcode() == Opcode::QUERY { Rcode::NOERROR } else { flags.rcode() };
        let flags = (flags | Flags::TC).with_rcode(rcode);
        let mut builder = self.reply(flags, None, options, replies);
        if builder.len() > self.room() {
            drop(builder);
            builder = self.reply(flags, None, &[], replies);
        }
        self.send(builder, now);
    }

    /// Sends our answer to a TKEY query that succeeded.
    pub(super) fn answer(
        mut self,
        answer: &TkeyAnswer,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        self.send_answer(answer, Flags::NONE, now, replies);
        self.tkey = Some(Box::new(answer.tkey.clone()));
        self.conclude(Ok(()))
    }

    /// Sends the error reply that `failure` calls for.
    pub(super) fn refuse(
        mut self,
        failure: Failure,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        // An honest client comes back over TCP, whose quota no forged address can spend.
        let retry = match (&failure, self.peer.transport) {
            (Failure::RateLimited(_), Transport::Udp) if !self.is_verified() => Flags::TC,
            _ => Flags::NONE,
        };
        if let (Some(query), Some(error)) = (&self.tkey, failure.tkey_error()) {
            self.send_answer(&TkeyAnswer::status(query, error, now), retry, now, replies);
            return self.conclude(Err(failure));
        }
        let flags = match failure {
            Failure::Replayed(first) => first,
            _ => self.header.flags.reply(failure.rcode()) | retry,
        };
        // A ping is there to compare clocks, so it gets ours even now (draft section 5.2.2).
        let late = matches!(failure, Failure::Signature(RequestError::Clock { .. }));
        let ping = self.tkey.as_ref().filter(|query| late && query.mode == Mode::PING);
        let pong = ping.map(|query| TkeyAnswer::status(query, Rcode::BADTIME, now));
        let mut builder = self.reply(flags, pong.as_ref(), &[], replies);
        let rejection = match &mut self.authentication {
            Authentication::Rejected(rejection) => Some(rejection),
            Authentication::Unverified(UnverifiedSignature::Tsig(rejection))
                if flags.rcode() == Rcode::NOTAUTH =>
            {
                Some(rejection)
            }
            _ => None,
        };
        match rejection {
            None => self.send(builder, now),
            Some(rejection) => {
                rejection.append(&mut builder, now);
                if self.amplifies(&builder) {
                    drop(builder);
                    builder = self.reply(flags | Flags::TC, None, &[], replies);
                }
                builder.commit();
            }
        }
        self.conclude(Err(failure))
    }

    /// Ends the request, once its replies are signed.
    pub(super) fn conclude(self, result: Result<(), Failure>) -> Verdict {
        match &self.authentication {
            Authentication::Sig0(signed) if signed.held.count() > 0 => {
                ComputeJob::Sign(result).defer(self)
            }
            _ => Verdict::Done(Box::new(Report { request: self, result })),
        }
    }

    fn send_answer(
        &mut self,
        answer: &TkeyAnswer,
        flags: Flags,
        now: Timestamp,
        replies: &mut Frames,
    ) {
        let flags = self.header.flags.reply(Rcode::NOERROR) | Flags::AA | flags;
        let builder = self.reply(flags, Some(answer), &[], replies);
        if builder.len() <= self.room() && !self.amplifies(&builder) {
            return self.send(builder, now);
        }
        drop(builder);
        self.truncate(flags, &[], now, replies);
    }

    fn amplifies(&self, reply: &MessageBuilder<'_>) -> bool {
        self.peer.transport == Transport::Udp
            && !self.is_verified()
            && reply.len() > self.len + MAX_AMPLIFICATION
    }

    /// The question, any answer of our own, and an OPT record if the client sent one.
    fn reply<'a>(
        &self,
        flags: Flags,
        answer: Option<&TkeyAnswer>,
        options: &[u8],
        replies: &'a mut Frames,
    ) -> MessageBuilder<'a> {
        let mut builder = replies.builder(Header::new(self.header.id, flags));
        if let Some(question) = &self.question {
            builder.question(question);
        }
        if let Some(answer) = answer {
            answer.write(&mut builder);
        }
        if let Some(edns) = self.edns {
            builder.opt(edns, options);
        }
        builder
    }
}
