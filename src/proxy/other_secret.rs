//! Sends a request again under another secret of its key, if the server rejects the first.
//!
//! Start at [`Exchange::try_other_secret`]. This happens only during the key's overlap.

use super::exchange::Exchange;
use super::failure::UpstreamError;
use crate::policy::Operation;
use crate::time::Timestamp;
use crate::tsig::{ReplyError, ReplyVerification, Tsig};
use crate::wire::{Flags, Frames, Header, Message, Opcode, Rcode};

impl Exchange {
    /// Verifies a reply. One that is signed with a secret which seemed rejected is accepted too.
    pub(super) fn verify(
        &mut self,
        reply: &Message<'_>,
        now: Timestamp,
    ) -> Result<ReplyVerification, ReplyError> {
        let Some(verifier) = &mut self.verifier else {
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
        result
    }

    /// Fails if the server has rejected the client's own signature, and another secret may do.
    pub(super) fn check_clients_secret(&self, reply: &[u8]) -> Result<(), UpstreamError> {
        if self.route.resigned.is_none() {
            return Ok(());
        }
        let reply = Message::scan(reply)?;
        match Tsig::of(&reply)?.map(|tsig| tsig.variables.error) {
            Some(error @ (Rcode::BADSIG | Rcode::BADKEY)) => {
                Err(ReplyError::Rejected { error, genuine: false }.into())
            }
            _ => Ok(()),
        }
    }

    /// Sends the last message again under another secret, if `error` calls for that and it is safe.
    /// Returns whether it did.
    pub(super) fn try_other_secret(
        &mut self,
        error: UpstreamError,
        id: u16,
        now: Timestamp,
        upstream: &mut Frames,
    ) -> bool {
        let may_be_applied = self.request.details.was_sent && self.can_send_only_once();
        if !error.may_be_wrong_secret() || may_be_applied || self.is_streaming() {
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
        self.send(&[], id, now, upstream);
        true
    }

    fn can_send_only_once(&self) -> bool {
        self.operation() == Operation::Update && self.route.may_hear_forgery(&self.request)
    }

    /// Whether this is an update that must wait until a signed reply has shown the server's secret.
    pub(super) fn awaits_secret(&self) -> bool {
        self.route.secrets.as_ref().is_some_and(|search| !search.has_found)
            && self.can_send_only_once()
    }

    /// Sends an update with no records. It changes nothing, and unlike a query it meets no `rate-limit`.
    pub(super) fn ask_for_secret(&mut self, id: u16, now: Timestamp, upstream: &mut Frames) {
        let flags = Flags::from(Opcode::UPDATE) | self.route.header.flags.only(Flags::RD);
        let mut builder = upstream.builder(Header::new(id, flags));
        self.request.question.iter().for_each(|zone| builder.question(zone));
        self.sign_upstream(builder, now);
    }
}
