//! What we remember of a request, and the one way to write a reply to it.

use std::sync::Arc;

use super::task::Job;
use super::{Changes, Failure, Outbound, Peer, Report, Transport, Verdict};
use crate::key::{Holder, Identity, Key, Signer};
use crate::policy::Operation;
use crate::replay::Claim;
use crate::sig0;
use crate::time::Timestamp;
use crate::tkey::Answer;
use crate::tsig::{self, Rejection, RequestError};
use crate::wire::{
    Draft, Edns, Flags, Frames, Head, Header, Mode, Name, Opcode, Question, Rcode, Section, Tkey,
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
    pub changes: Option<Changes>,
    /// Present if it came to an egress listener.
    pub outbound: Option<Box<Outbound>>,
    /// Those of the upstream's last reply that we accepted.
    pub upstream_flags: Option<Flags>,
    /// Whether it verified with a secret that a rotation has replaced.
    pub old_secret: bool,
    /// Whether the server decides on it, by `upstream.authorizes`.
    pub in_place: bool,
    /// Whether our copy of a shared table is known to be as new as the request.
    pub(super) refreshed: bool,
    pub(super) claim: Option<Claim>,
    pub(super) edns: Option<Edns>,
    pub(super) credential: Credential,
    /// A deletion to report in the reply, if there is room.
    pub(super) announcement: Option<Box<Tkey>>,
    len: usize,
}

pub(super) enum Credential {
    None,
    Tsig(tsig::ReplySigner),
    Sig0(Box<Signed>),
    /// Signed with one of our keys, but not acceptably.
    Rejected(Box<Rejection>),
    /// The signature is the upstream's to judge, so the request is forwarded untouched or not at all.
    Foreign(Foreign),
}

/// A SIG(0) that verified.
pub(super) struct Signed {
    signer: Arc<Signer>,
    replies: Option<sig0::ReplySigner>,
    /// Replies that await their signature, which is slow work.
    held: Frames,
}

impl Signed {
    pub(super) fn new(signer: Arc<Signer>, replies: Option<sig0::ReplySigner>) -> Self {
        Self { signer, replies, held: Frames::default() }
    }
}

pub(super) enum Foreign {
    /// With the error to send if the request cannot go on.
    Tsig(Box<Rejection>),
    Sig0 {
        signer: Name,
        scheme: u8,
        tag: u16,
    },
}

impl Foreign {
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
        outbound: Option<Box<Outbound>>,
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
            outbound,
            upstream_flags: None,
            old_secret: false,
            in_place: false,
            refreshed: false,
            claim: None,
            edns: None,
            credential: Credential::None,
            announcement: None,
            len,
        }
    }

    pub(super) fn unreadable(peer: Peer, outbound: Option<Box<Outbound>>, header: Header) -> Self {
        Self { header, ..Self::new(peer, outbound, &Head::default(), Header::LEN) }
    }

    /// The key that the request claims, verified or not.
    pub fn key_name(&self) -> Option<&Name> {
        match &self.credential {
            Credential::None => None,
            Credential::Tsig(signer) => Some(&signer.key().name),
            Credential::Sig0(signed) => Some(&signed.signer.name),
            Credential::Rejected(rejection) => Some(rejection.key_name()),
            Credential::Foreign(foreign) => Some(foreign.name()),
        }
    }

    pub fn identity(&self) -> Option<&Identity> {
        self.holder().map(|holder| &holder.identity)
    }

    pub(super) fn holder(&self) -> Option<&Holder> {
        match &self.credential {
            Credential::Sig0(signed) => Some(&signed.signer.holder),
            _ => self.signing_key().map(|key| &key.holder),
        }
    }

    /// The TSIG key that verified.
    pub(super) fn signing_key(&self) -> Option<&Key> {
        match &self.credential {
            Credential::Tsig(signer) => Some(signer.key()),
            _ => None,
        }
    }

    pub(super) fn foreign(&self) -> Option<&Foreign> {
        match &self.credential {
            Credential::Foreign(foreign) => Some(foreign),
            _ => None,
        }
    }

    pub(super) fn is_verified(&self) -> bool {
        self.holder().is_some()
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
        match &self.credential {
            Credential::Tsig(signer) => signer.overhead(),
            Credential::Sig0(signed) => {
                signed.replies.as_ref().map_or(0, sig0::ReplySigner::overhead)
            }
            _ => 0,
        }
    }

    /// Sends `draft`, signed if the request verified. Under SIG(0) it waits for [`Self::release`].
    pub(super) fn send(&mut self, mut draft: Draft<'_>, now: Timestamp) {
        if let Some(tkey) = self.announcement.take()
            && draft.len() + tkey.len() <= self.room()
        {
            tkey.write(&mut draft, Section::Additional);
        }
        let fits = draft.len() <= self.room();
        match &mut self.credential {
            Credential::Tsig(signer) => signer.sign(&mut draft, now),
            // An RSA signature alone can fill a datagram, and then TC has to go without one.
            Credential::Sig0(signed) if signed.replies.is_some() && fits => {
                let mut held = signed.held.draft(draft.header);
                held.put(draft.body());
                return held.commit();
            }
            _ => {}
        }
        draft.commit();
    }

    /// Signs and sends the replies that were held.
    pub(super) fn release(&mut self, now: Timestamp, replies: &mut Frames) {
        let Credential::Sig0(signed) = &mut self.credential else { return };
        let Some(signer) = &mut signed.replies else { return };
        for held in std::mem::take(&mut signed.held).iter() {
            let mut draft = replies.draft(Header::read(held).unwrap_or_default());
            draft.put(&held[Header::LEN..]);
            signer.sign(&mut draft, now);
            draft.commit();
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
        let mut draft = self.reply(flags, None, options, replies);
        if draft.len() > self.room() {
            drop(draft);
            draft = self.reply(flags, None, &[], replies);
        }
        self.send(draft, now);
    }

    /// Sends our answer to a TKEY query that succeeded.
    pub(super) fn answer(
        mut self,
        answer: &Answer,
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
            self.send_answer(&Answer::status(query, error, now), retry, now, replies);
            return self.conclude(Err(failure));
        }
        let flags = match failure {
            Failure::Replayed(first) => first,
            _ => self.header.flags.reply(failure.rcode()) | retry,
        };
        // A ping is there to compare clocks, so it gets ours even now (draft section 5.2.2).
        let late = matches!(failure, Failure::Signature(RequestError::Clock { .. }));
        let ping = self.tkey.as_ref().filter(|query| late && query.mode == Mode::PING);
        let pong = ping.map(|query| Answer::status(query, Rcode::BADTIME, now));
        let mut draft = self.reply(flags, pong.as_ref(), &[], replies);
        let rejection = match &mut self.credential {
            Credential::Rejected(rejection) => Some(rejection),
            Credential::Foreign(Foreign::Tsig(rejection)) if flags.rcode() == Rcode::NOTAUTH => {
                Some(rejection)
            }
            _ => None,
        };
        match rejection {
            None => self.send(draft, now),
            Some(rejection) => {
                rejection.append(&mut draft, now);
                if self.amplifies(&draft) {
                    drop(draft);
                    draft = self.reply(flags | Flags::TC, None, &[], replies);
                }
                draft.commit();
            }
        }
        self.conclude(Err(failure))
    }

    /// Ends the request, once its replies are signed.
    pub(super) fn conclude(self, result: Result<(), Failure>) -> Verdict {
        match &self.credential {
            Credential::Sig0(signed) if signed.held.count() > 0 => Job::Sign(result).defer(self),
            _ => Verdict::Done(Box::new(Report { request: self, result })),
        }
    }

    fn send_answer(&mut self, answer: &Answer, flags: Flags, now: Timestamp, replies: &mut Frames) {
        let flags = self.header.flags.reply(Rcode::NOERROR) | Flags::AA | flags;
        let draft = self.reply(flags, Some(answer), &[], replies);
        if draft.len() <= self.room() && !self.amplifies(&draft) {
            return self.send(draft, now);
        }
        drop(draft);
        self.truncate(flags, &[], now, replies);
    }

    fn amplifies(&self, reply: &Draft<'_>) -> bool {
        self.peer.transport == Transport::Udp
            && !self.is_verified()
            && reply.len() > self.len + MAX_AMPLIFICATION
    }

    /// The question, any answer of our own, and an OPT record if the client sent one.
    fn reply<'a>(
        &self,
        flags: Flags,
        answer: Option<&Answer>,
        options: &[u8],
        replies: &'a mut Frames,
    ) -> Draft<'a> {
        let mut draft = replies.draft(Header::new(self.header.id, flags));
        if let Some(question) = &self.question {
            draft.question(question);
        }
        if let Some(answer) = answer {
            answer.write(&mut draft);
        }
        if let Some(edns) = self.edns {
            draft.opt(edns, options);
        }
        draft
    }
}
