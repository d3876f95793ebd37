//! TKEY exchanges of our own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::spawn_blocking;

use super::client::Client;
use crate::gss::{self, Initiator, State, Step};
use crate::key::{Holder, Key, Material};
use crate::proxy::{Fault, Transport};
use crate::random;
use crate::time::{Skew, Timestamp};
use crate::tkey::resolver::{self, Agreed, Negotiation, Proposal, Query};
use crate::tkey::{Credential, Objection};
use crate::wire::{Draft, Edns, Flags, Frames, Header, Message, Mode, Name, Rcode};

/// We do not keep a key's times, so a deletion names a span that covers any.
const ALL_TIME: Duration = Duration::from_secs(1 << 29);

pub struct Resolver {
    pub client: Client,
    pub credential: Credential,
}

pub struct Pong {
    pub round_trip: Duration,
    pub clock: Skew,
}

impl Resolver {
    pub async fn negotiate(&self, proposal: &Proposal) -> Result<Agreed, Error> {
        let negotiation = Negotiation::new(proposal, &self.credential, Timestamp::now())?;
        let query = &negotiation.query;
        let agreed =
            self.exchange(query, |reply| negotiation.conclude(reply, Timestamp::now())).await?;
        // A server that cannot decrypt our secret must not say so, and keeps another instead.
        if query.tkey.mode == Mode::RESOLVER_ASSIGNED {
            self.confirm(&agreed.key).await?;
        }
        Ok(agreed)
    }

    pub async fn delete(&self, name: Name, algorithm: Name) -> Result<(), Error> {
        let now = Timestamp::now();
        let query = Query::delete(name, algorithm, [now - ALL_TIME, now + ALL_TIME]);
        self.exchange(&query, |reply| query.answer(reply).map(drop)).await
    }

    /// Whether the server says that it has no such key. The times cover no key's, so a server that
    /// checks them deletes nothing, and a copy of this query cannot bring that answer about.
    pub async fn lacks(&self, key: &Key) -> bool {
        let query = Query::delete(
            key.name.clone(),
            key.material.wire_name(),
            [Timestamp::now() + ALL_TIME; 2],
        );
        let answer = self.exchange(&query, |reply| query.answer(reply)).await;
        matches!(answer, Err(Error::Tkey(resolver::Error::Refused(Rcode::BADNAME, _))))
    }

    pub async fn ping(&self) -> Result<Pong, Error> {
        let (query, sent) = (Query::ping(Timestamp::now()), Instant::now());
        let tkey = self.exchange(&query, |reply| query.answer(reply)).await?;
        let (round_trip, now) = (sent.elapsed(), Timestamp::now());
        Ok(Pong { round_trip, clock: tkey.expiration.near(now).skew(now) })
    }

    /// Any reply that `key` signs will do.
    async fn confirm(&self, key: &Arc<Key>) -> Result<(), Error> {
        let resolver = Self { client: self.client, credential: Credential::Tsig(key.clone()) };
        resolver.exchange(&Query::ping(Timestamp::now()), |_| Ok(())).await
    }

    /// Hands `read` the first authenticated reply. Others are ignored.
    async fn exchange<T>(
        &self,
        query: &Query,
        read: impl Fn(&Message<'_>) -> Result<T, resolver::Error>,
    ) -> Result<T, Error> {
        let sign = |draft: &mut Draft<'_>| self.credential.sign(draft, Timestamp::now());
        exchange(self.client, query, sign, |verifier, reply| {
            match verifier.verify(reply, Timestamp::now()) {
                Ok(()) => Ok(read(reply).map_err(Error::from)),
                Err(Objection::Tsig(error)) if error.is_genuine() => {
                    Ok(Err(Objection::Tsig(error).into()))
                }
                Err(objection) => Err(objection.into()),
            }
        })
        .await?
    }
}

/// Makes a GSS context (RFC 3645 section 3), whose key has our principal as its identity.
pub async fn establish(
    client: Client,
    initiator: &Initiator,
    name: Option<Name>,
    lifetime: Duration,
) -> Result<Agreed, Error> {
    let name = name.unwrap_or_else(resolver::random_name);
    let step = async |handshake, token: Vec<u8>| {
        let initiator = initiator.clone();
        let stepped = spawn_blocking(move || initiator.step(handshake, &token)).await;
        stepped.unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error)))
    };

    let mut ours = step(None, Vec::new()).await?;
    let (established, tkey, reply) = loop {
        let now = Timestamp::now();
        let query = Query::gss(name.clone(), ours.token, [now, now + lifetime]);
        let read =
            |(): &mut (), reply: &Message<'_>| Ok((query.answer(reply), reply.as_bytes().to_vec()));
        let (tkey, reply) = exchange(client, &query, |_| (), read).await?;
        let tkey = tkey.inspect_err(|_| initiator.forget_tickets())?;
        ours = match ours.state {
            State::Unfinished(handshake) => step(Some(handshake), tkey.data.clone()).await?,
            state => Step { token: Vec::new(), state },
        };
        if ours.token.is_empty()
            && let State::Established(established) = ours.state
        {
            break (established, tkey, reply);
        }
    };

    let now = Timestamp::now();
    let holder = Holder::principal(&established.principal, now + established.lifetime);
    let key = Arc::new(Key::held_by(holder, &name, Material::Gss(established.context)));
    resolver::confirm_context(&key, &reply, now)?;
    // A server with no token left to send gives our own times back, and some send none.
    let theirs =
        Some(tkey.expiration.near(now)).filter(|&end| end >= now && tkey.expiration.0 != 0);
    Ok(Agreed {
        inception: now,
        expiration: theirs.unwrap_or(Timestamp::NEVER).min(now + lifetime).min(key.holder.until),
        key,
    })
}

/// Sends `query`, again over TCP if need be, until `accept` takes a reply.
async fn exchange<S, T>(
    mut client: Client,
    query: &Query,
    sign: impl Fn(&mut Draft<'_>) -> S,
    accept: impl Fn(&mut S, &Message<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    loop {
        let mut request = Frames::default();
        let mut draft = request.draft(Header::new(random::id(), Flags::NONE));
        query.write(&mut draft);
        draft.opt(Edns { udp_size: 0, dnssec_ok: false }, &[]);
        let mut signed = sign(&mut draft);
        draft.commit();

        let udp = client.transport == Transport::Udp;
        let settled =
            client.ask(&request, |reply| match udp && reply.header().flags.has(Flags::TC) {
                // Forged or not, this can only move us to TCP.
                true => Ok(None),
                false => accept(&mut signed, reply).map(Some),
            });
        match settled.await? {
            Some(result) => return Ok(result),
            None => client.transport = Transport::Tcp,
        }
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("the server {0}")]
    Transport(#[from] Fault),
    #[error("the server {0}")]
    Unauthenticated(#[from] Objection),
    #[error(transparent)]
    Tkey(#[from] resolver::Error),
    #[error("Kerberos: {0}")]
    Gss(#[from] gss::Error),
}
