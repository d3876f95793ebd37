//! Questions about the upstream itself. None of them changes anything there.

use std::sync::Arc;
use std::time::Duration;

use crate::config::Upstream;
use crate::dns_client::DnsClient;
use crate::key::{Algorithm, Key, Secret};
use crate::proxy::{Rules, Transport, UpstreamError};
use crate::random;
use crate::time::{Skew, Timestamp};
use crate::tsig::{self, ReplyError, Tsig};
use crate::wire::{
    Class, Edns, Flags, Frames, Header, Message, MessageBuilder, Name, Question, Rcode, Section,
    Type,
};

/// In place, `upstream.timeout` leaves time for recursion, which no probe needs.
const IN_PLACE_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Probe<'a> {
    pub upstream: &'a Upstream,
    /// A zone that the upstream serves. Knot looks at a TSIG only for a name in one.
    pub zone: Option<Name>,
}

/// What the upstream did with a signature that cannot be right.
pub enum BadSignature {
    Rejected {
        clock: Option<Skew>,
    },
    /// It answered as if there were none, or without saying what was wrong.
    Overlooked(Rcode),
}

impl<'a> Probe<'a> {
    pub fn new(upstream: &'a Upstream, rules: &Rules) -> Self {
        let zone =
            upstream.probe_zone.clone().or_else(|| rules.policy.grants.zones().into_iter().next());
        let zone = zone.or_else(|| rules.policy.server.probe_zone.clone());
        Self { upstream, zone }
    }

    /// Any reply will do, REFUSED too. `options` are for EDNS.
    pub async fn is_alive(&self, options: &[u8]) -> Result<(), UpstreamError> {
        self.ask(&self.greeting(options), |_| Ok(())).await
    }

    /// The greeting may be lost to a rate limit (see [`Self::ask`]), so there is a second question.
    pub async fn answers(&self, transport: Transport) -> Result<(), UpstreamError> {
        let client = self.client(transport);
        match client.ask(&self.greeting(&[]), |_| Ok(())).await {
            Err(UpstreamError::Timeout) => {
                client.ask(&query(&self.soa(), |_| ()).0, |_| Ok(())).await
            }
            answered => answered,
        }
    }

    /// Whether a request signed with `key` gets a reply signed with it, and the upstream's clock.
    pub async fn accepts(&self, key: &Arc<Key>) -> Result<Skew, UpstreamError> {
        let (request, mut verifier) =
            query(&self.soa(), |builder| tsig::sign_request(builder, key, Timestamp::now()));
        let verdict = self.ask(&request, |reply| {
            let now = Timestamp::now();
            let clock = Tsig::of(reply)?.map_or(now, |tsig| tsig.sender_time());
            Ok::<_, UpstreamError>(verifier.verify(reply, now).map(|_| clock.skew(now)))
        });
        Ok(verdict.await??)
    }

    /// Whether `fault` could just mean that we did not know which zone to ask about.
    pub fn is_inconclusive(&self, fault: UpstreamError) -> bool {
        self.zone.is_none() && fault == ReplyError::Unsigned(Rcode::REFUSED).into()
    }

    /// Sends a wrong MAC under `name`, or under a name of our own.
    pub async fn bad_signature(&self, name: Option<Name>) -> Result<BadSignature, UpstreamError> {
        let name = name.unwrap_or_else(|| own_name("tsig-proxy-probe.invalid"));
        let key = Arc::new(Key::new(&name, Algorithm::DEFAULT, Secret::random(32)));
        // Some servers echo the time in such an error. An odd one tells echo from clock.
        let sent = Timestamp(Timestamp::now().0.saturating_sub(u64::from(tsig::FUDGE) / 3));
        let (request, _) = query(&self.soa(), |builder| tsig::sign_request(builder, &key, sent));
        let verdict = self.ask(&request, |reply| {
            Ok(match (reply.header().flags.rcode(), Tsig::of(reply)?) {
                // BIND says REFUSED if it has no view for us.
                (Rcode::NOTAUTH | Rcode::REFUSED, Some(tsig))
                    if matches!(tsig.variables.error, Rcode::BADKEY | Rcode::BADSIG) =>
                {
                    let clock = Some(tsig.variables.time).filter(|&time| time != sent);
                    BadSignature::Rejected { clock: clock.map(|time| time.skew(Timestamp::now())) }
                }
                (rcode, _) => BadSignature::Overlooked(rcode),
            })
        });
        verdict.await
    }

    /// Whether an unsigned AXFR of `zone` begins, or else the result. We hang up on the rest.
    pub async fn transfers(&self, zone: &Name) -> Result<Result<(), Rcode>, UpstreamError> {
        let (request, ()) = query(&Question::new(zone.clone(), Type::AXFR), |_| ());
        let client = self.client(Transport::Tcp);
        let verdict = client.ask(&request, |reply| {
            let begun = reply.section(Section::Answer).any(|record| record.rtype == Type::SOA);
            Ok(if begun { Ok(()) } else { Err(reply.header().flags.rcode()) })
        });
        verdict.await
    }

    /// Our probes share the upstream's rate limits with all our clients, so anyone could have
    /// them dropped: BIND answers only three `version.bind` a second. TCP has no such limits.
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

    fn greeting(&self, options: &[u8]) -> Frames {
        // Servers answer this one by themselves, without a line in their log.
        let version =
            || Question { class: Class::CH, ..Question::new(own_name("version.bind"), Type::TXT) };
        let question = self.upstream.probe_zone.as_ref().map_or_else(version, |_| self.soa());
        query(&question, |builder| {
            if !options.is_empty() {
                builder.opt(Edns { udp_size: 0, dnssec_ok: false }, options)
            }
        })
        .0
    }

    /// Of class IN, so that it reaches a view where the server's keys are defined.
    fn soa(&self) -> Question {
        Question::new(self.zone.clone().unwrap_or_else(|| own_name("localhost")), Type::SOA)
    }

    fn client(&self, transport: Transport) -> DnsClient {
        let Upstream { address, timeout, client_address, authorizes, .. } = *self.upstream;
        DnsClient {
            proxy_v2: client_address.has_header(transport),
            ..DnsClient::new(
                address,
                transport,
                if authorizes { timeout.min(IN_PLACE_TIMEOUT) } else { timeout },
            )
        }
    }
}

fn query<T>(question: &Question, finish: impl FnOnce(&mut MessageBuilder<'_>) -> T) -> (Frames, T) {
    let mut request = Frames::default();
    let mut builder = request.builder(Header::new(random::id(), Flags::NONE));
    builder.question(question);
    let finished = finish(&mut builder);
    builder.commit();
    (request, finished)
}

fn own_name(text: &'static str) -> Name {
    text.parse().expect("a literal name is well formed")
}
