//! Questions about the upstream itself. None of them changes anything there. Start at [`Probe`].

use std::io::ErrorKind;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{self, Either};
use tokio::time::sleep;

use crate::config::Upstream;
use crate::key::tsig::{self, ReplyError, Tsig};
use crate::key::{Algorithm, Key, Secret};
use crate::proxy::{LoopDetector, Rules, ServerPath, Transport, UpstreamError};
use crate::upstream::dns_client::DnsClient;
use crate::util::random;
use crate::util::time::{Skew, Timestamp};
use crate::wire::{
    Class, Edns, Flags, Frames, Header, Message, MessageBuilder, Name, Question, Rcode, Section,
    Type,
};

/// The longest wait for a reply. `upstream.timeout` allows for recursion, which no probe needs.
const MAX_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the first liveness question has before the others are asked.
const HEAD_START: Duration = Duration::from_millis(250);

/// Asks the server questions that show its health and how it treats signatures.
pub struct Probe<'a> {
    pub upstream: &'a Upstream,
    pub server: ServerPath,
    /// A zone that the upstream serves. Knot looks at a TSIG only for a name in one.
    pub zone: Option<Name>,
}

/// What the upstream did with a signature that cannot be right.
pub enum BadSignature {
    /// The server rejected the signature. `clock` is its skew, if the reply shows that.
    Rejected { clock: Option<Skew> },
    /// The server answered as if there were no signature, or without saying what was wrong.
    Overlooked(Rcode),
}

impl<'a> Probe<'a> {
    /// Picks the zone to ask about from `upstream.probe_zone`, the grants or `named.conf`.
    pub fn new(upstream: &'a Upstream, server: ServerPath, rules: &Rules) -> Self {
        let zone =
            upstream.probe_zone.clone().or_else(|| rules.policy.grants.zones().into_iter().next());
        let zone = zone.or_else(|| rules.policy.server.probe_zone.clone());
        Self { upstream, server, zone }
    }

    /// Like [`Self::is_alive`], and also checks that the server is not this proxy.
    pub async fn is_alive_elsewhere(&self, detector: &LoopDetector) -> Result<(), UpstreamError> {
        let marked = detector.begin_probe();
        let result = self.is_alive(&marked.option()).await;
        if marked.has_returned() { Err(UpstreamError::Loop) } else { result }
    }

    /// Checks that the server replies at all, even with REFUSED. `options` are EDNS options to send.
    ///
    /// Clients can use up the server's rate limit for one question, or its TCP connections. So if
    /// the first question is slow, another goes over UDP and a third over TCP, and any reply will do.
    pub async fn is_alive(&self, options: &[u8]) -> Result<(), UpstreamError> {
        let ask = async |transport, question: Question, delay| {
            sleep(delay).await;
            match self.client(transport).ask(&query(&question, options), |_| Ok(())).await {
                // BIND's `blackhole` may list its own host. It then closes the connection, which a
                // server that hangs cannot do.
                Err(
                    UpstreamError::Closed | UpstreamError::Unreachable(ErrorKind::ConnectionReset),
                ) if self.upstream.intercept().is_some() => Ok(()),
                result => result,
            }
        };
        let others = future::select_ok([
            Box::pin(ask(Transport::Udp, self.soa(), HEAD_START)),
            Box::pin(ask(Transport::Tcp, self.liveness_question(), HEAD_START)),
        ]);
        let first = pin!(ask(Transport::Udp, self.liveness_question(), Duration::ZERO));
        match future::select(first, others).await {
            Either::Left((Err(UpstreamError::Timeout), others)) => others.await.map(drop),
            Either::Left((result, _)) => result,
            Either::Right((Ok(_), _)) => Ok(()),
            Either::Right((Err(_), first)) => first.await,
        }
    }

    /// Checks that the server replies over `transport`. The first question may be lost to a rate
    /// limit (see [`Self::ask`]), so a second one follows a timeout.
    pub async fn answers(&self, transport: Transport) -> Result<(), UpstreamError> {
        let client = self.client(transport);
        match client.ask(&query(&self.liveness_question(), &[]), |_| Ok(())).await {
            Err(UpstreamError::Timeout) => client.ask(&query(&self.soa(), &[]), |_| Ok(())).await,
            answered => answered,
        }
    }

    /// Whether the server has loaded `zone`. Until then, it answers SERVFAIL.
    pub async fn has_loaded(&self, zone: &Name) -> bool {
        let rcode = self.rcode(&Question::new(zone.clone(), Type::SOA)).await;
        rcode.is_ok_and(|rcode| rcode != Rcode::SERVFAIL)
    }

    /// Checks that a request signed with `key` gets a reply signed with it. Returns the clock skew.
    pub async fn accepts(&self, key: &Arc<Key>) -> Result<Skew, UpstreamError> {
        let (request, mut verifier) =
            query_with(&self.soa(), |builder| tsig::sign_request(builder, key, Timestamp::now()));
        let result = self.ask(&request, |reply| {
            let now = Timestamp::now();
            let clock = Tsig::of(reply)?.map_or(now, |tsig| tsig.sender_time());
            Ok::<_, UpstreamError>(verifier.verify(reply, now).map(|_| clock.skew(now)))
        });
        Ok(result.await??)
    }

    /// Whether `error` could just mean that the probe did not know which zone to ask about.
    pub fn is_inconclusive(&self, error: UpstreamError) -> bool {
        self.zone.is_none() && error == ReplyError::Unsigned(Rcode::REFUSED).into()
    }

    /// Sends a wrong MAC under the key name `name`, or under a made-up name.
    pub async fn bad_signature(&self, name: Option<Name>) -> Result<BadSignature, UpstreamError> {
        let name = name.unwrap_or_else(|| own_name("tsig-proxy-probe.invalid"));
        let key = Arc::new(Key::new(&name, Algorithm::DEFAULT, Secret::random(32)));
        // Some servers copy the request's time into the error. An odd time tells that from a clock.
        let sent = Timestamp(Timestamp::now().0.saturating_sub(u64::from(tsig::FUDGE) / 3));
        let (request, _) =
            query_with(&self.soa(), |builder| tsig::sign_request(builder, &key, sent));
        let result = self.ask(&request, |reply| {
            Ok(match (reply.header().flags.rcode(), Tsig::of(reply)?) {
                // BIND says REFUSED if it has no view for the proxy.
                (Rcode::NOTAUTH | Rcode::REFUSED, Some(tsig))
                    if matches!(tsig.variables.error, Rcode::BADKEY | Rcode::BADSIG) =>
                {
                    let clock = Some(tsig.variables.time).filter(|&time| time != sent);
                    BadSignature::Rejected { clock: clock.map(|time| time.skew(Timestamp::now())) }
                }
                (rcode, _) => BadSignature::Overlooked(rcode),
            })
        });
        let outcome = result.await?;
        // PowerDNS says only NOTAUTH, which is a rejection if it answers otherwise without the TSIG.
        if matches!(outcome, BadSignature::Overlooked(Rcode::NOTAUTH))
            && self.rcode(&self.soa()).await? != Rcode::NOTAUTH
        {
            return Ok(BadSignature::Rejected { clock: None });
        }
        Ok(outcome)
    }

    /// Asks for an unsigned AXFR of `zone`, and hangs up after the first message. The inner error
    /// is the result code of a transfer that does not begin.
    pub async fn transfers(&self, zone: &Name) -> Result<Result<(), Rcode>, UpstreamError> {
        let request = query(&Question::new(zone.clone(), Type::AXFR), &[]);
        let read = |reply: &Message<'_>| {
            let begun = reply.section(Section::Answer).any(|record| record.rtype == Type::SOA);
            Ok(if begun { Ok(()) } else { Err(reply.header().flags.rcode()) })
        };
        self.client(Transport::Tcp).ask(&request, read).await
    }

    async fn rcode(&self, question: &Question) -> Result<Rcode, UpstreamError> {
        self.ask(&query(question, &[]), |reply| Ok(reply.header().flags.rcode())).await
    }

    /// Asks over UDP, and after a timeout over TCP, which has no rate limits. Probes share the
    /// server's UDP limits with all clients, so anyone could have them dropped: BIND answers only
    /// three `version.bind` a second.
    async fn ask<T>(
        &self,
        request: &Frames,
        mut accept: impl FnMut(&Message<'_>) -> Result<T, UpstreamError>,
    ) -> Result<T, UpstreamError> {
        match self.client(Transport::Udp).ask(request, &mut accept).await {
            Err(UpstreamError::Timeout) => self.client(Transport::Tcp).ask(request, accept).await,
            answered => answered,
        }
    }

    fn liveness_question(&self) -> Question {
        if self.upstream.probe_zone.is_some() {
            return self.soa();
        }
        // Servers answer `version.bind` by themselves, without a line in their log.
        Question { class: Class::CH, ..Question::new(own_name("version.bind"), Type::TXT) }
    }

    /// An SOA question. Its class is IN, so that it reaches a view that has the server's keys.
    fn soa(&self) -> Question {
        Question::new(self.zone.clone().unwrap_or_else(|| own_name("localhost")), Type::SOA)
    }

    fn client(&self, transport: Transport) -> DnsClient {
        DnsClient {
            proxy_v2: self.upstream.client_address().has_header(transport),
            is_intercepted: self.upstream.intercept().is_some(),
            ..DnsClient::new(self.server.clone(), transport, self.upstream.timeout.min(MAX_TIMEOUT))
        }
    }
}

/// Builds a query, to which `finish` can add records. Returns it with the result of `finish`.
fn query_with<T>(
    question: &Question,
    finish: impl FnOnce(&mut MessageBuilder<'_>) -> T,
) -> (Frames, T) {
    let mut request = Frames::default();
    let mut builder = request.builder(Header::new(random::id(), Flags::NONE));
    builder.question(question);
    let finished = finish(&mut builder);
    builder.commit();
    (request, finished)
}

/// Builds an unsigned query, which has an OPT record only if there are `options`.
fn query(question: &Question, options: &[u8]) -> Frames {
    let finish = |builder: &mut MessageBuilder<'_>| {
        if !options.is_empty() {
            builder.opt(Edns::default(), options);
        }
    };
    query_with(question, finish).0
}

fn own_name(text: &'static str) -> Name {
    text.parse().expect("a literal name is well formed")
}
