//! Chooses what the client gets of an accepted reply. Start at [`Exchange::take_reply`].

use super::relay::Relay;
use super::reply_filter::{self, FilterAction, HeldReply, ZoneProof};
use super::{Exchange, ExchangeOutputs, ExchangePhase, ExchangeProgress, relayed};
use crate::key::KeyMaterial;
use crate::key::tsig::{ReplyVerification, Tsig};
use crate::policy::Operation;
use crate::proxy::failure::{Failure, UpstreamError};
use crate::proxy::peer::Transport;
use crate::util::time::Timestamp;
use crate::wire::{Flags, Frames, Head, Header, Message, Rcode};

impl Exchange {
    /// Deals with a reply whose records need not or cannot be read. Most replies are of that kind.
    pub(super) fn take_unscanned(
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
                if self.request.unverified().is_some()
                    && let Ok(reply) = Message::scan(reply)
                {
                    self.note_servers_signature(&reply);
                }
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

    /// Passes on a reply to the request itself.
    pub(super) fn take_reply(
        &mut self,
        reply: &Message<'_>,
        verified: ReplyVerification,
        now: Timestamp,
        out: &mut ExchangeOutputs<'_>,
    ) -> Result<ExchangeProgress, Failure> {
        self.note_result(reply, now)?;
        if self.request.unverified().is_some() {
            self.note_servers_signature(reply);
        }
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

    /// A server signs its reply only if the request's signature was good (RFC 8945 section 5.3). The name of
    /// a GSS context says nothing of who holds it.
    fn note_servers_signature(&mut self, reply: &Message<'_>) {
        if let Ok(Some(tsig)) = Tsig::of(reply) {
            self.request.details.is_verified_by_server |= !tsig.mac.is_empty()
                && tsig.variables.error == Rcode::NOERROR
                && !KeyMaterial::is_gss_name(&tsig.names.algorithm);
        }
    }

    /// Keeps the server's result for the report. A failed prerequisite that the proxy has added is a refusal.
    pub(super) fn note_result(
        &mut self,
        reply: &Message<'_>,
        now: Timestamp,
    ) -> Result<(), Failure> {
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
    pub(super) fn filter(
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
