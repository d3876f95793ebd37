//! What we remember of a request, and the one way to write a reply to it.

use super::{Failure, Peer, Report, Transport};
use crate::key::Identity;
use crate::policy::Operation;
use crate::time::Timestamp;
use crate::tsig::{Rejection, ReplySigner, RequestError};
use crate::wire::{Draft, Edns, Flags, Frames, Head, Header, Name, Question, Rcode};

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
    pub(super) edns: Option<Edns>,
    pub(super) credential: Credential,
    len: usize,
}

pub(super) enum Credential {
    None,
    Verified(ReplySigner),
    /// Signed with one of our keys, but not acceptably.
    Rejected(Box<Rejection>),
    /// Signed with a key that we do not hold, so it is forwarded untouched or not at all.
    Foreign(Foreign),
}

pub(super) enum Foreign {
    /// With the BADKEY reply to send if the request cannot go on.
    Tsig(Box<Rejection>),
    Sig0(Name),
}

impl Foreign {
    pub(super) fn name(&self) -> &Name {
        match self {
            Self::Tsig(rejection) => rejection.key_name(),
            Self::Sig0(signer) => signer,
        }
    }

    pub(super) fn unknown(&self) -> Failure {
        match self {
            Self::Tsig(_) => Failure::Signature(RequestError::UnknownKey),
            Self::Sig0(_) => Failure::UnknownSigner,
        }
    }
}

impl Request {
    pub(super) fn new(peer: Peer, head: &Head, len: usize) -> Self {
        Self {
            peer,
            header: head.header,
            question: head.question.clone(),
            operation: Operation::of(head),
            edns: None,
            credential: Credential::None,
            len,
        }
    }

    pub(super) fn unreadable(peer: Peer, header: Header) -> Self {
        Self { header, ..Self::new(peer, &Head::default(), Header::LEN) }
    }

    /// The key that the request claims, verified or not.
    pub fn key_name(&self) -> Option<&Name> {
        match &self.credential {
            Credential::None => None,
            Credential::Verified(signer) => Some(&signer.key().name),
            Credential::Rejected(rejection) => Some(rejection.key_name()),
            Credential::Foreign(foreign) => Some(foreign.name()),
        }
    }

    pub fn identity(&self) -> Option<&Identity> {
        match &self.credential {
            Credential::Verified(signer) => Some(&signer.key().identity),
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
        matches!(self.credential, Credential::Verified(_))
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
        match &self.credential {
            Credential::Verified(signer) => limit.saturating_sub(signer.overhead()),
            _ => limit,
        }
    }

    /// Sends `draft`, signed if the request verified.
    pub(super) fn send(&mut self, mut draft: Draft<'_>, now: Timestamp) {
        if let Credential::Verified(signer) = &mut self.credential {
            signer.sign(&mut draft, now);
        }
        draft.commit();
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
        let flags = (flags | Flags::TC).with_rcode(Rcode::NOERROR);
        let mut draft = self.bare_reply(flags, options, replies);
        if draft.len() > self.room() {
            drop(draft);
            draft = self.bare_reply(flags, &[], replies);
        }
        self.send(draft, now);
    }

    /// Sends the error reply that `failure` calls for.
    pub(super) fn refuse(
        mut self,
        failure: Failure,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Report {
        let flags = self.header.flags.reply(failure.rcode());
        let mut draft = self.bare_reply(flags, &[], replies);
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
                if self.peer.transport == Transport::Udp
                    && draft.len() > self.len + MAX_AMPLIFICATION
                {
                    drop(draft);
                    draft = self.bare_reply(flags | Flags::TC, &[], replies);
                }
                draft.commit();
            }
        }
        self.report(Err(failure))
    }

    pub(super) fn report(self, result: Result<(), Failure>) -> Report {
        Report { request: self, result }
    }

    /// The question, and an OPT record if the client sent one.
    fn bare_reply<'a>(&self, flags: Flags, options: &[u8], replies: &'a mut Frames) -> Draft<'a> {
        let mut draft = replies.draft(Header::new(self.header.id, flags));
        if let Some(question) = &self.question {
            draft.question(question);
        }
        if let Some(edns) = self.edns {
            draft.opt(edns, options);
        }
        draft
    }
}
