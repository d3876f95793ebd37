//! Where every request enters the core. Start at [`Proxy::admit`].

use super::Proxy;
use super::context::RequestContext;
use super::egress::{EgressListenerState, EgressRequest};
use super::failure::Failure;
use super::peer::Peer;
use super::received::Received;
use super::request::Request;
use super::task::{AwaitingSession, Task};
use super::update_summary::UpdateSummary;
use super::verdict::Verdict;
use crate::policy::Operation;
use crate::time::Timestamp;
use crate::wire::{Flags, Frames, Head, Header, Message, ProxyHeaderError};

impl Proxy {
    /// Decides what becomes of the request in `bytes`. `egress` is present if it came to an egress
    /// listener. The proxy's own reply, if any, is added to `replies`.
    pub fn admit(
        &self,
        bytes: &[u8],
        peer: Peer,
        egress: Option<EgressListenerState>,
        now: Timestamp,
        replies: &mut Frames,
    ) -> Verdict {
        let egress = egress.map(EgressRequest::new);
        // Answering a response would let two servers bounce one packet for ever.
        let Some(header) = Header::read(bytes).ok().filter(|header| !header.flags.has(Flags::QR))
        else {
            let received = Received::unreadable(peer, Header::default(), false);
            return Request::new(received, egress).conclude(Err(Failure::NotARequest));
        };
        let rules = self.rules.load();
        let server_authorizes = rules.policy.server_authorizes() && egress.is_none();
        let head = Head::read(bytes);
        let received = match &head {
            Ok(head) => Received::new(peer, head, bytes.len(), server_authorizes),
            Err(_) => Received::unreadable(peer, header, server_authorizes),
        };
        let mut request = Request::new(received, egress);
        if server_authorizes && request.would_be_ignored(&rules.policy.server) {
            return request.conclude(Err(Failure::Blackholed));
        }
        let message = match head.and_then(|head| Message::scan_after(head, bytes)) {
            Ok(message) => message,
            Err(error) => return self.handle_unreadable(request, bytes, error, now, replies),
        };
        let context = RequestContext { proxy: self, rules: &rules, message, now, replies };
        match request.egress.take() {
            Some(egress) => context.handle_egress(request, egress),
            None => context.handle_inbound(request),
        }
    }

    /// Checks that `sender` is one of the load balancers that may name their clients.
    pub fn check_balancer(&self, sender: Peer) -> Result<(), ProxyHeaderError> {
        let is_listed = self.rules.load().balancers.contains(sender.address.ip());
        is_listed.then_some(()).ok_or(ProxyHeaderError::Untrusted)
    }
}

impl RequestContext<'_> {
    /// Forwards a request from an egress listener, as soon as there is a session to sign it with.
    fn handle_egress(self, mut request: Box<Request>, mut egress: Box<EgressRequest>) -> Verdict {
        let Self { proxy, rules, ref message, now, .. } = self;
        let peer = request.peer;
        request.responder.read_edns(message, peer, rules);
        let config = rules.egress_config(egress.listen).map(AsRef::as_ref);
        let admitted = egress.admit(config, &request, message, &proxy.replay_cache, now);
        let session = egress.session.take();
        request.egress = Some(egress);
        if let Err(failure) = admitted {
            return self.refuse(request, failure);
        }
        if request.operation == Operation::Update {
            request.details.changes = Some(UpdateSummary::of(message));
        }
        let waiting = AwaitingSession { request };
        match session {
            Some(session) => waiting.resume(Ok(session), now, self.replies),
            None => Verdict::Defer(Task::AwaitSession(Box::new(waiting))),
        }
    }
}
