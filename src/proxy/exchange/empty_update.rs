//! An update that changes nothing, by which the proxy learns that the server has got past an earlier
//! one. Start at [`EmptyUpdate::send_after`].

use super::Exchange;
use crate::key::tsig::{self, ReplyVerifier};
use crate::proxy::authentication::Authentication;
use crate::util::time::Timestamp;
use crate::wire::{Frames, Header, Message, Rcode};

/// An empty update that has been sent, and awaits its reply.
pub struct EmptyUpdate(ReplyVerifier);

impl EmptyUpdate {
    /// Writes an empty update for the zone of `earlier`, under the key that the server saw on that.
    /// Nothing is written unless `earlier` has been sent under a key that the proxy holds.
    pub fn send_after(
        earlier: &Exchange,
        id: u16,
        now: Timestamp,
        upstream: &mut Frames,
    ) -> Option<Self> {
        let Exchange { request, route, .. } = earlier;
        let key = match &request.responder.authentication {
            _ if !request.details.was_sent => return None,
            Authentication::Tsig(signer) if route.verbatim => signer.key(),
            _ => route.key.as_ref()?,
        };
        let zone = request.question.as_ref()?;
        let mut builder = upstream.builder(Header::new(id, request.header.flags));
        builder.question(zone);
        let verifier = tsig::sign_request(&mut builder, key, now);
        builder.commit();
        Some(Self(verifier))
    }

    /// The result in `reply`, if that is the server's reply to this update.
    pub fn result(&mut self, reply: &[u8], now: Timestamp) -> Option<Rcode> {
        let reply = Message::scan(reply).ok()?;
        self.0.verify(&reply, now).ok()?;
        Some(reply.header().flags.rcode())
    }
}
