//! The fuzz target for the core, from a request to its last reply. Start at [`check`].
//!
//! An input is one octet of switches, and then the request and the replies, each after its length.
//! Switches can have the request or the replies signed, so that the fuzzer gets past the MAC.

use std::cell::Cell;

use hickory_proto::op;

use super::fixture::{
    SERVER, asks, assert_covered_by_grants, delegated_key, is_query, peer, perform, rules, sign,
};
use super::seeds::{DELEGATED, EGRESS, NOW, RESIGN, SIGN_REPLIES, SIGN_REQUEST, TCP, TLS, key};
use crate::key::table::StoreKind;
use crate::key::tsig::{self, TimeWindow, Tsig};
use crate::policy::Operation;
use crate::proxy::{
    Cause, EgressListenerState, Exchange, ExchangeOutputs, ExchangeProgress, Proxy, Task,
    UpstreamError, Verdict,
};
use crate::wire::{Flags, Frames, Header, Message, Reader, Type};

/// Runs one input, and checks that UDP, TCP and egress listeners agree about it.
pub(super) fn check(input: &[u8]) {
    let Some((&switches, rest)) = input.split_first() else { return };
    let mut reader = Reader::new(rest);
    let request = reader.sized().unwrap_or(rest);
    let replies: Vec<_> = std::iter::from_fn(|| reader.sized().ok()).collect();

    let decision = ProxyRun::new(switches).handle(request, &replies);
    if input.len() < 1000 {
        assert_eq!(
            decision,
            ProxyRun::new(switches ^ TCP).handle(request, &[]),
            "UDP and TCP differ"
        );
        // A malformed request is malformed at an egress listener and at an ordinary one alike.
        let unsigned = [0, EGRESS].map(|listener| ProxyRun::new(listener).handle(request, &[]));
        if Message::scan(request).is_err() || unsigned[1] == Err(Cause::Malformed) {
            assert_eq!(unsigned[0], unsigned[1], "egress differs");
        }
    }
}

thread_local! {
    /// A proxy that is as good as new, without and with an upstream key. Making one takes far longer
    /// than a request does.
    static UNCHANGED_PROXIES: [Cell<Option<Proxy>>; 2] = const { [Cell::new(None), Cell::new(None)] };
}

/// One request, at a proxy on which no earlier request has left a trace.
struct ProxyRun {
    switches: u8,
    proxy: Proxy,
    /// The replies that the client has been sent.
    client: Frames,
}

impl ProxyRun {
    fn new(switches: u8) -> Self {
        let resigns = switches & RESIGN != 0;
        let unchanged = UNCHANGED_PROXIES.with(|proxies| proxies[usize::from(resigns)].take());
        Self {
            switches,
            proxy: unchanged.unwrap_or_else(|| Proxy::new(rules(resigns), StoreKind::None)),
            client: Frames::default(),
        }
    }

    fn has(&self, switch: u8) -> bool {
        self.switches & switch != 0
    }

    /// Handles `request`, and returns whether it was forwarded, or why it failed before that.
    fn handle(mut self, request: &[u8], replies: &[&[u8]]) -> Result<bool, Cause> {
        let key = if self.has(DELEGATED) { delegated_key(&self.proxy) } else { key("client", 1) };
        let signed = self.has(SIGN_REQUEST).then(|| sign(request, &key, NOW)).flatten();
        let request = signed.as_ref().map_or(request, Frames::first);
        let listener_state =
            self.has(EGRESS).then(|| EgressListenerState { listen: SERVER, session: None });
        let peer = peer(self.has(TCP), self.has(TLS));

        let mut verdict = self.proxy.admit(request, peer, listener_state, NOW, &mut self.client);
        let mut forwarded = false;
        let mut has_computed = self.has(DELEGATED);
        let report = loop {
            verdict = match verdict {
                Verdict::Done(report) => break report,
                Verdict::Defer(task) => {
                    has_computed |= matches!(task, Task::Compute(_));
                    perform(task, &self.proxy, request, &mut self.client)
                }
                Verdict::Forward(exchange) => {
                    forwarded = true;
                    self.forward(exchange, request, replies)
                }
            }
        };

        let verified = report.request.identity().is_some();
        assert!(!verified || self.has(SIGN_REQUEST), "a forgery verified");
        assert!(
            !report
                .result
                .as_ref()
                .is_err_and(|failure| failure.to_string().contains(char::is_control))
        );
        assert_eq!(
            self.client.count() == 0,
            report.result.as_ref().is_err_and(|failure| failure.cause() == Cause::NotARequest)
        );
        assert!(self.has(TCP) || self.client.count() <= 1);
        for reply in self.client.iter() {
            assert!(
                Header::read(reply).unwrap().flags.has(Flags::QR) && reply[..2] == request[..2]
            );
            if verified {
                assert!(
                    Tsig::of(&Message::scan(reply).unwrap()).unwrap().is_some(),
                    "a reply is unsigned"
                );
            } else if !forwarded && !self.has(TCP) {
                assert!(reply.len() <= request.len() + 48, "an error amplifies");
            }
        }
        // A request can leave a trace only in the quotas, the key table or the replay cache.
        let has_changed = has_computed
            || report.request.operation == Operation::Tkey
            || self.proxy.replay_cache.len() > 0;
        if !has_changed {
            let index = usize::from(self.has(RESIGN));
            UNCHANGED_PROXIES.with(|proxies| proxies[index].set(Some(self.proxy)));
        }
        match report.result {
            Err(failure) if !forwarded => Err(failure.cause()),
            _ => Ok(forwarded),
        }
    }

    /// Acts as the server: checks the forwarded request, and answers it with `replies`.
    fn forward(
        &mut self,
        mut exchange: Box<Exchange>,
        request: &[u8],
        replies: &[&[u8]],
    ) -> Verdict {
        let mut upstream = Frames::default();
        exchange.send(request, 7, NOW, &mut upstream);
        let sent = Message::scan(upstream.first()).unwrap();
        let mut signer = Tsig::of(&sent).unwrap().and_then(|tsig| {
            tsig::verify_request(&sent, &tsig, key("upstream", 2), TimeWindow::default(), NOW).ok()
        });
        assert_eq!(
            signer.is_some(),
            self.has(EGRESS)
                || exchange.fixed_id().is_none()
                    && self.has(SIGN_REQUEST)
                    && self.has(RESIGN)
                    && Message::scan(request).unwrap().signature.is_some()
        );
        if !self.has(EGRESS) {
            self.assert_granted(upstream.first());
        }

        for reply in replies.iter().filter(|reply| reply.len() >= Header::LEN) {
            let mut frames = Frames::default();
            let mut builder = frames.builder(Header::read(reply).unwrap());
            builder.put(&reply[Header::LEN..]);
            if let Some(signer) = &mut signer
                && self.has(SIGN_REPLIES)
                && builder.header.records[2] < u16::MAX
            {
                signer.sign(&mut builder, NOW);
            }
            builder.commit();
            let mut upstream = Frames::default();
            let outputs = ExchangeOutputs { client: &mut self.client, upstream: &mut upstream };
            if let ExchangeProgress::Ended(ending) = exchange.receive(frames.first(), NOW, outputs)
            {
                return exchange.finish(ending, NOW, &mut self.client);
            }
            upstream.iter().for_each(|sent| self.assert_granted(sent));
        }
        exchange.fail(UpstreamError::Timeout.into(), NOW, &mut self.client)
    }

    /// Asserts that the grant covers a forwarded request. Hickory parses it, since the server will
    /// not use the proxy's parser either.
    fn assert_granted(&self, sent: &[u8]) {
        let Ok(sent) = op::Message::from_vec(sent) else { return };
        if is_query(&sent) {
            return assert!(!asks(&sent, Type::TKEY) && !sent.recursion_desired);
        }
        assert!(self.has(SIGN_REQUEST));
        assert_covered_by_grants(&sent, self.has(TLS));
    }
}
