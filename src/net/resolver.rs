//! TKEY exchanges of our own.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::client::Client;
use crate::key::{Algorithm, Key};
use crate::proxy::{Fault, Transport};
use crate::random;
use crate::time::{Skew, Timestamp};
use crate::tkey::resolver::{self, Agreed, Negotiation, Proposal, Query};
use crate::tkey::{Credential, Objection};
use crate::wire::{Edns, Flags, Frames, Header, Message, Mode, Name};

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

    pub async fn delete(&self, name: Name, algorithm: Algorithm) -> Result<(), Error> {
        let now = Timestamp::now();
        let query = Query::delete(name, algorithm, [now - ALL_TIME, now + ALL_TIME]);
        self.exchange(&query, |reply| query.answer(reply).map(drop)).await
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
        let mut client = self.client;
        loop {
            let mut request = Frames::default();
            let mut draft = request.draft(Header::new(random::id(), Flags::NONE));
            query.write(&mut draft);
            draft.opt(Edns { udp_size: 0, dnssec_ok: false }, &[]);
            let mut verifier = self.credential.sign(&mut draft, Timestamp::now());
            draft.commit();
            let udp = client.transport == Transport::Udp;
            let settled =
                client.ask(&request, |reply| match verifier.verify(reply, Timestamp::now()) {
                    // Forged or not, this can only move us to TCP.
                    _ if udp && reply.header().flags.has(Flags::TC) => Ok(None),
                    Ok(()) => Ok(Some(read(reply).map_err(Error::from))),
                    Err(Objection::Tsig(error)) if error.is_genuine() => {
                        Ok(Some(Err(Objection::Tsig(error).into())))
                    }
                    Err(objection) => Err(Error::from(objection)),
                });
            match settled.await? {
                Some(result) => return result,
                None => client.transport = Transport::Tcp,
            }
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
}
