//! Decides whether a message from the server is the awaited reply, and verifies it. Start at [`Exchange::receive`].

use std::mem;

use super::{Exchange, ExchangeEnd, ExchangeOutputs, ExchangePhase, ExchangeProgress, relayed};
use crate::key::tsig::{ReplyError, ReplyVerification, Tsig};
use crate::proxy::failure::{Failure, UpstreamError};
use crate::util::time::Timestamp;
use crate::wire::{Flags, Frames, Head, Header, Message, Opcode, Rcode};

impl Exchange {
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
    pub(in crate::proxy) fn explain(&self, error: UpstreamError) -> UpstreamError {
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

fn failed(failure: Failure) -> ExchangeProgress {
    ExchangeProgress::Ended(ExchangeEnd::Failed(failure))
}
