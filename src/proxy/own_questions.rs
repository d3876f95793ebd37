//! The questions that the proxy asks the server in the middle of an exchange.
//!
//! They go on the request's socket, under its ID and key, and so reach the same view. Start at
//! [`Exchange::filter`] for a query, and at [`Exchange::take_look_up`] for an update.

use super::exchange::{Exchange, ExchangeEnd, ExchangeOutputs, ExchangeProgress};
use super::failure::{Failure, UpstreamError};
use super::peer::Transport;
use super::recursion_filter::{self, FilterAction, HeldReply};
use crate::time::Timestamp;
use crate::wire::{Flags, Frames, Header, Message, Question, Rcode, Record};

impl Exchange {
    /// Whether this is an update that waits for the answer to a look-up before it is sent.
    pub fn is_looking_up(&self) -> bool {
        self.route.narrowed.as_ref().is_some_and(|narrowed| narrowed.has_look_up())
    }

    /// Sends the next look-up, and returns whether there is one.
    pub(super) fn look_up(&mut self, id: u16, now: Timestamp, out: &mut Frames) -> bool {
        let builder = self.route.narrowed.as_ref().and_then(|it| it.write_look_up(id, out));
        builder.map(|builder| self.sign_upstream(builder, now)).is_some()
    }

    fn ask(&mut self, question: &Question, id: u16, now: Timestamp, out: &mut Frames) {
        let mut builder = out.builder(Header::new(id, Flags::NONE));
        builder.question(question);
        self.sign_upstream(builder, now);
    }

    /// Whether the look-ups go over UDP, where an answer can be cut short.
    pub(super) fn looks_up_over_udp(&self) -> bool {
        self.is_looking_up() && self.request.peer.transport == Transport::Udp && !self.needs_tcp()
    }

    /// Has the rest of the look-ups go over TCP. The update itself still goes as it came, since the
    /// server's rules may depend on that.
    pub(super) fn look_up_over_tcp(&mut self) -> ExchangeProgress {
        self.looks_up_over_tcp = true;
        ExchangeProgress::Ended(ExchangeEnd::OtherTransport)
    }

    /// Takes the answer to a look-up, and sends the next look-up or the update.
    pub(super) fn take_look_up(
        &mut self,
        answer: &Message<'_>,
        now: Timestamp,
        upstream: &mut Frames,
    ) -> Result<ExchangeProgress, Failure> {
        let is_over_udp = self.looks_up_over_udp();
        if let Some(narrowed) = &mut self.route.narrowed {
            if is_over_udp && narrowed.may_be_cut_short(answer) {
                return Ok(self.look_up_over_tcp());
            }
            narrowed.take_answer(answer);
            if !narrowed.has_look_up() {
                let update = narrowed.write()?;
                self.route.rewrite(&update)?;
                self.route.check_size(self.request.peer.transport)?;
                if std::mem::take(&mut self.looks_up_over_tcp) {
                    return Ok(ExchangeProgress::Ended(ExchangeEnd::OtherTransport));
                }
            }
        }
        self.send(&[], answer.header().id, now, upstream);
        Ok(ExchangeProgress::Continuing)
    }

    /// Turns the failure of a prerequisite that the proxy has added into a refusal.
    pub(super) fn check_own_prerequisites(&mut self, reply: Flags) -> Result<(), Failure> {
        let narrowed = self.route.narrowed.as_ref();
        let Some(denial) = narrowed.and_then(|narrowed| narrowed.denial_behind(reply.rcode()))
        else {
            return Ok(());
        };
        self.request.details.upstream_flags = Some(self.request.header.flags.reply(Rcode::REFUSED));
        Err(denial.into())
    }

    /// Passes on as much of a reply as comes from the upstream's own zones.
    pub(super) fn filter(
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
                self.ask(&question, reply.header().id, now, out.upstream);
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
                builder.copy_filtered(&reply, keep).map_err(UpstreamError::from)?;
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
