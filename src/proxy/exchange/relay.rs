//! Writes the server's replies for the client. Start at [`Relay::message`].

use super::route::Route;
use super::transfer;
use crate::key::tsig::Tsig;
use crate::proxy::failure::{Failure, UpstreamError};
use crate::proxy::request::Request;
use crate::util::time::Timestamp;
use crate::wire::{self, Flags, Frames, Header, Message, MessageBuilder, Rcode, Record, Type};

/// The client's side of an exchange, for as long as one reply is passed on.
pub(super) struct Relay<'a> {
    pub(super) request: &'a mut Request,
    pub(super) route: &'a Route,
    pub(super) now: Timestamp,
}

impl Relay<'_> {
    /// Whether the proxy signs the replies.
    pub(super) fn signs(&self) -> bool {
        self.request.is_verified() && !self.route.verbatim
    }

    /// The header that the client sees in place of the server's.
    pub(super) fn header(&self, header: Header) -> Header {
        let mut flags = header.flags;
        if !self.route.visibility.recursion && self.request.unverified().is_none() {
            flags = flags.without(Flags::RA) | self.request.header.flags.only(Flags::RD);
        }
        // The proxy must not sign an AD bit that nothing protected (RFC 8945 section 5.5).
        if self.signs() && self.route.key.is_none() {
            flags = flags.without(Flags::AD);
        }
        Header { id: self.request.header.id, flags, ..header }
    }

    /// Relays one message, or a TC reply if the message leaves no room for the signature.
    pub(super) fn message(
        &mut self,
        message: &Message<'_>,
        client: &mut Frames,
    ) -> Result<(), UpstreamError> {
        let rewritten = self.with_own_hop_options(message)?;
        let rewritten =
            rewritten.as_ref().map(|frames| Message::scan(frames.first())).transpose()?;
        let message = rewritten.as_ref().unwrap_or(message);
        if !self.signs() && self.route.key.is_none() {
            client.copy(self.header(message.header()), message.as_bytes());
            return Ok(());
        }
        let header = self.header(message.unsigned_header());
        let mut builder = client.builder(header);
        if self.request.egress.as_mut().is_some_and(|egress| egress.note_tkey(message)) {
            builder.header = Header::new(header.id, header.flags);
            builder.copy_filtered(message, |record| record.rtype != Type::TKEY)?;
        } else {
            builder.put(message.body());
        }
        if builder.len() <= self.request.room() {
            self.send(builder);
        } else {
            drop(builder);
            let options = message.opt.map_or(&[][..], |opt| opt.rdata().rest());
            self.truncated(message.header().flags, options, client);
        }
        Ok(())
    }

    /// Relays `message` with the result `rcode`, and without the records at the offsets `dropped`.
    pub(super) fn trimmed(
        &mut self,
        message: &Message<'_>,
        rcode: Rcode,
        dropped: &[usize],
        client: &mut Frames,
    ) -> Result<(), UpstreamError> {
        let mut trimmed = Frames::default();
        let flags = message.header().flags.with_rcode(rcode);
        let mut builder = trimmed.builder(Header::new(0, flags));
        let keep = |record: &Record<'_>| dropped.binary_search(&record.start()).is_err();
        builder.copy_filtered(message, keep)?;
        if builder.len() > self.request.room() {
            self.truncated(flags, &[], client);
            return Ok(());
        }
        builder.commit();
        self.message(&Message::scan(trimmed.first())?, client)
    }

    /// Relays one message of a transfer, split up if it leaves no room for the signature.
    pub(super) fn transfer_part(
        &mut self,
        message: &Message<'_>,
        client: &mut Frames,
    ) -> Result<(), Failure> {
        let room = self.request.room();
        if !self.signs() || Header::LEN + message.body().len() <= room {
            return Ok(self.message(message, client)?);
        }
        let header = self.header(message.header());
        for part in transfer::split(message, Header::new(header.id, header.flags), room)?.iter() {
            let mut builder = client.builder(Header::read(part)?);
            builder.put(&part[Header::LEN..]);
            self.send(builder);
        }
        Ok(())
    }

    /// Tells the client to ask again over TCP. `flags` are the server's.
    pub(super) fn truncated(&mut self, flags: Flags, options: &[u8], client: &mut Frames) {
        let flags = self.header(Header::new(0, flags)).flags;
        let (responder, received) = self.request.respond();
        responder.send_truncated(received, flags, options, self.now, client);
    }

    /// The failure that the server reports for a signature that was passed on to it, for the log.
    pub(super) fn passed_on_result(&self, reply: &Message<'_>) -> Result<(), Failure> {
        let unverified = self.request.unverified();
        if unverified.is_none() && !self.route.verbatim {
            return Ok(());
        }
        match (unverified, Tsig::of(reply).ok().flatten().map(|tsig| tsig.variables.error)) {
            (_, None | Some(Rcode::NOERROR)) => Ok(()),
            (Some(unverified), Some(error))
                if error == Rcode::BADKEY || unverified.has_failed_here() =>
            {
                Err(unverified.failure())
            }
            (_, Some(error)) => Err(Failure::PassedOnRejected(error)),
        }
    }

    fn send(&mut self, reply: MessageBuilder<'_>) {
        let (responder, received) = self.request.respond();
        responder.send(received, reply, self.now);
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
        let bare = Frames::with_hop_options(reply, &[])?;
        match responder.hop_options(bare.first().len(), self.request.room()) {
            options if options.is_empty() => Ok(Some(bare)),
            options => Frames::with_hop_options(reply, &options).map(Some),
        }
    }
}
