//! TKEY exchanges in which the proxy is the client.
//!
//! Start at [`TkeyClient::negotiate`], or at [`establish_gss_context`] for Kerberos.

pub mod remote;

use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::task::spawn_blocking;

use crate::key::gss::{self, HandshakeState, HandshakeStep, Initiator};
use crate::key::tsig::ReplyError;
use crate::key::{Key, KeyMaterial, KeyOwner};
use crate::proxy::{Transport, UpstreamError};
use crate::tkey::resolver::{self, NegotiatedKey, Negotiation, Proposal, TkeyQuery};
use crate::tkey::{ClientCredential, ReplyAuthError};
use crate::upstream::dns_client::DnsClient;
use crate::util::random;
use crate::util::time::{Skew, Timestamp};
use crate::wire::{Edns, Flags, Frames, Header, Message, MessageBuilder, Mode, Name, Rcode};

/// The proxy does not keep a key's times, so a deletion names this span on each side of the
/// present.
const ALL_TIME: Duration = Duration::from_secs(1 << 29);

/// Sends TKEY queries to one server, signed with one credential.
pub struct TkeyClient {
    pub client: DnsClient,
    pub credential: ClientCredential,
}

/// What a TKEY ping has measured.
pub struct PingResult {
    pub round_trip: Duration,
    /// How far the server's clock is from the local one.
    pub clock: Skew,
}

impl TkeyClient {
    pub async fn negotiate(&self, proposal: &Proposal) -> Result<NegotiatedKey, Error> {
        let negotiation = Negotiation::new(proposal, &self.credential, Timestamp::now())?;
        let query = &negotiation.query;
        let agreed =
            self.exchange(query, |reply| negotiation.conclude(reply, Timestamp::now())).await?;
        // A server that cannot decrypt the proxy's secret must not say so, and keeps another instead.
        // Any reply that is signed with the new key shows that it has the right one.
        if query.tkey.mode == Mode::RESOLVER_ASSIGNED {
            let credential = ClientCredential::Tsig(agreed.key.clone());
            let with_new_key = Self { client: self.client.clone(), credential };
            with_new_key.exchange(&TkeyQuery::ping(Timestamp::now()), |_| Ok(())).await?;
        }
        Ok(agreed)
    }

    pub async fn delete(&self, name: Name, algorithm: Name) -> Result<(), Error> {
        let now = Timestamp::now();
        let query = TkeyQuery::delete(name, algorithm, [now - ALL_TIME, now + ALL_TIME]);
        self.exchange(&query, |reply| query.answer(reply).map(drop)).await
    }

    /// Whether the server says that it has no such key. The query is a deletion whose times cover
    /// no key's, so a server that checks them deletes nothing, and a copy of the query cannot bring
    /// that answer about.
    pub async fn server_lacks_key(&self, key: &Key) -> bool {
        let times = [Timestamp::now() + ALL_TIME; 2];
        let query = TkeyQuery::delete(key.name.clone(), key.material.wire_name(), times);
        let answer = self.exchange(&query, |reply| query.answer(reply)).await;
        matches!(answer, Err(Error::Tkey(resolver::Error::Refused(Rcode::BADNAME, _))))
    }

    pub async fn ping(&self) -> Result<PingResult, Error> {
        let query = TkeyQuery::ping(Timestamp::now());
        let sent = Instant::now();
        let tkey = self.exchange(&query, |reply| query.answer(reply)).await?;
        let round_trip = sent.elapsed();
        let now = Timestamp::now();
        Ok(PingResult { round_trip, clock: tkey.expiration.near(now).skew(now) })
    }

    /// Whether the server answers a ping by saying that it lacks the credential, or has another secret for it.
    /// Such an answer has no MAC, so act on it only in ways that do no harm if it is forged.
    pub async fn is_credential_rejected(&self) -> Result<bool, Error> {
        let query = TkeyQuery::ping(Timestamp::now());
        let sign =
            |builder: &mut MessageBuilder<'_>| self.credential.sign(builder, Timestamp::now());
        exchange(self.client.clone(), &query, sign, |verifier, reply| {
            Ok(matches!(
                verifier.verify(reply, Timestamp::now()),
                Err(ReplyAuthError::Tsig(ReplyError::Rejected {
                    error: Rcode::BADKEY | Rcode::BADSIG,
                    ..
                }))
            ))
        })
        .await
    }

    /// Sends `query`, and hands `read` the first authenticated reply. Other replies are ignored.
    async fn exchange<T>(
        &self,
        query: &TkeyQuery,
        read: impl Fn(&Message<'_>) -> Result<T, resolver::Error>,
    ) -> Result<T, Error> {
        let sign =
            |builder: &mut MessageBuilder<'_>| self.credential.sign(builder, Timestamp::now());
        exchange(self.client.clone(), query, sign, |verifier, reply| {
            match verifier.verify(reply, Timestamp::now()) {
                Ok(()) => Ok(read(reply).map_err(Error::from)),
                Err(ReplyAuthError::Tsig(error)) if error.is_authenticated() => {
                    Ok(Err(ReplyAuthError::Tsig(error).into()))
                }
                Err(error) => Err(error.into()),
            }
        })
        .await?
    }
}

/// Makes a GSS context (RFC 3645 section 3), whose key has the proxy's principal as its identity.
pub async fn establish_gss_context(
    client: DnsClient,
    initiator: &Initiator,
    name: Option<Name>,
    lifetime: Duration,
) -> Result<NegotiatedKey, Error> {
    let name = name.unwrap_or_else(resolver::random_name);
    let step = async |handshake, token: Vec<u8>| {
        let initiator = initiator.clone();
        let stepped = spawn_blocking(move || initiator.step(handshake, &token)).await;
        stepped.unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error)))
    };

    let mut ours = step(None, Vec::new()).await?;
    let (established, tkey, reply) = loop {
        let now = Timestamp::now();
        let query = TkeyQuery::gss(name.clone(), ours.token, [now, now + lifetime]);
        let read =
            |(): &mut (), reply: &Message<'_>| Ok((query.answer(reply), reply.as_bytes().to_vec()));
        let (tkey, reply) = exchange(client.clone(), &query, |_| (), read).await?;
        let tkey = tkey.inspect_err(|_| initiator.forget_tickets())?;
        ours = match ours.state {
            HandshakeState::Unfinished(handshake) => {
                step(Some(handshake), tkey.data.clone()).await?
            }
            state => HandshakeStep { token: Vec::new(), state },
        };
        if ours.token.is_empty()
            && let HandshakeState::Established(established) = ours.state
        {
            break (established, tkey, reply);
        }
    };

    let now = Timestamp::now();
    let owner = KeyOwner::principal(&established.principal, now + established.lifetime);
    let key = Arc::new(Key::with_owner(owner, &name, KeyMaterial::Gss(established.context)));
    resolver::confirm_context(&key, &reply, now)?;
    // A server with no token left to send returns the query's times, and some servers send none.
    let mut expiration = (now + lifetime).min(key.owner.until);
    if tkey.expiration.0 != 0 && tkey.expiration.near(now) >= now {
        expiration = expiration.min(tkey.expiration.near(now));
    }
    Ok(NegotiatedKey { inception: now, expiration, key })
}

/// Sends `query`, again over TCP if need be, until `accept` takes a reply.
async fn exchange<S, T>(
    mut client: DnsClient,
    query: &TkeyQuery,
    sign: impl Fn(&mut MessageBuilder<'_>) -> S,
    accept: impl Fn(&mut S, &Message<'_>) -> Result<T, Error>,
) -> Result<T, Error> {
    loop {
        let mut request = Frames::default();
        let mut builder = request.builder(Header::new(random::id(), Flags::NONE));
        query.write(&mut builder);
        builder.opt(Edns::default(), &[]);
        let mut signed = sign(&mut builder);
        builder.commit();

        let udp = client.transport == Transport::Udp;
        let settled = client.ask(&request, |reply| {
            if udp && reply.header().flags.has(Flags::TC) {
                // Forged or not, a TC reply can only move the exchange to TCP.
                Ok(None)
            } else {
                accept(&mut signed, reply).map(Some)
            }
        });
        match settled.await? {
            Some(result) => return Ok(result),
            None => client.transport = Transport::Tcp,
        }
    }
}

/// Why a TKEY exchange with a server failed.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Error {
    #[error("the server {0}")]
    Transport(#[from] UpstreamError),
    #[error("the server {0}")]
    Unauthenticated(#[from] ReplyAuthError),
    #[error(transparent)]
    Tkey(#[from] resolver::Error),
    #[error("Kerberos: {0}")]
    Gss(#[from] gss::Error),
}
