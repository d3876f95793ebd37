//! Where every request enters the core. Start at [`admit`].

use super::context::RequestContext;
use super::decision::decide_egress;
use super::egress::{EgressListenerState, EgressRequest};
use super::failure::Failure;
use super::peer::Peer;
use super::received::Received;
use super::request::Request;
use super::sender::{self, Sender};
use super::task::{AwaitingSession, Task};
use super::update_summary::UpdateSummary;
use super::verdict::Verdict;
use super::{Proxy, authenticate, dispatch};
use crate::policy::Operation;
use crate::util::time::Timestamp;
use crate::wire::{Flags, Frames, Head, Header, Message};

/// Reads the request in `bytes`, and hands it to the step for its kind of listener.
pub(super) fn admit(
    proxy: &Proxy,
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
    let rules = proxy.rules.load();
    let server_authorizes = rules.policy.server_authorizes() && egress.is_none();
    let head = Head::read(bytes);
    let received = match &head {
        Ok(head) => Received::new(peer, head, bytes.len(), server_authorizes),
        Err(_) => Received::unreadable(peer, header, server_authorizes),
    };
    let mut request = Request::new(received, egress);
    let scanned = head.and_then(|head| Message::scan_after(head, bytes));
    let sender = match scanned {
        _ if server_authorizes && sender::is_ignored(peer, request.operation, &rules) => {
            Sender::Ignored
        }
        Ok(message) => {
            let context = RequestContext { proxy, rules: &rules, message, now, replies };
            return match request.egress.take() {
                Some(egress) => handle_egress(context, request, egress),
                None => authenticate::handle_inbound(context, request),
            };
        }
        Err(error) if request.egress.is_some() => {
            return request.refuse(error.into(), now, replies);
        }
        Err(error) => Sender::Unreadable(error),
    };
    dispatch::dispatch_unread(proxy, &rules, request, &sender, bytes, now, replies)
}

/// Forwards a request from an egress listener, as soon as there is a session to sign it with.
fn handle_egress(
    context: RequestContext<'_>,
    mut request: Box<Request>,
    mut egress: Box<EgressRequest>,
) -> Verdict {
    let RequestContext { proxy, rules, ref message, now, .. } = context;
    let peer = request.peer;
    request.responder.read_edns(message, peer, rules);
    let entry = rules.egress_config(egress.listen).map(AsRef::as_ref);
    let session = egress.session.take();
    if let Some(key) = entry.and_then(|entry| entry.local_key.as_ref()) {
        authenticate::verify_local_key(&context, &mut request, key);
    }
    let sender = Sender::of(&request.responder.authentication, message, proxy, rules);
    let result = decide_egress(entry, &sender, context.facts(&request))
        .map(|clearance| egress.keep(clearance, &request, message, &proxy.replay_cache, now));
    request.egress = Some(egress);
    if let Err(failure) = result {
        return context.refuse(request, failure);
    }
    if request.operation == Operation::Update {
        request.details.changes = Some(UpdateSummary::of(message));
    }
    let waiting = AwaitingSession { request };
    match session {
        Some(session) => waiting.resume(Ok(session), now, context.replies),
        None => Verdict::Defer(Task::AwaitSession(Box::new(waiting))),
    }
}
