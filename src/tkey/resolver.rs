//! The resolver's (client's) role in TKEY: writing queries, and reading their authenticated
//! replies.
//!
//! Start at [`Negotiation::new`] and [`Negotiation::conclude`].

use std::sync::Arc;
use std::time::Duration;

use super::{
    ClientCredential, Curve, Decrypter, DhGroup, KeyWrap, NONCE_LEN, TkeyMethod, assigned_len, dh,
    ecdh, kx, rsa,
};
use crate::key::tsig::{self, TimeWindow, Tsig};
use crate::key::{Algorithm, DnssecAlgorithm, Key, KeyMaterial, PublicKey, Secret};
use crate::util::random;
use crate::util::time::Timestamp;
use crate::wire::{
    Class, Message, MessageBuilder, Mode, Name, Question, Rcode, Section, Tkey, Type,
};

/// The records of a TKEY query, before it is signed.
pub struct TkeyQuery {
    pub tkey: Tkey,
    key: Option<PublicKey>,
    on_behalf_of: Option<Name>,
}

impl TkeyQuery {
    pub fn ping(now: Timestamp) -> Self {
        Self::new(Tkey::new(Mode::PING, Name::root(), Name::root(), [now, Timestamp(0)]))
    }

    /// Makes a query that deletes a key. The two times must cover those of the key.
    pub fn delete(name: Name, algorithm: Name, times: [Timestamp; 2]) -> Self {
        Self::new(Tkey::new(Mode::DELETE, name, algorithm, times))
    }

    pub fn gss(name: Name, token: Vec<u8>, times: [Timestamp; 2]) -> Self {
        let tkey = Tkey::new(Mode::GSS, name, KeyMaterial::gss_name(), times);
        Self::new(Tkey { data: token, ..tkey })
    }

    fn new(tkey: Tkey) -> Self {
        Self { tkey, key: None, on_behalf_of: None }
    }

    pub fn write(&self, builder: &mut MessageBuilder<'_>) {
        let name = self.tkey.name.clone();
        builder.question(&Question { name, qtype: Type::TKEY, class: Class::ANY });
        self.tkey.write(builder, Section::Additional);
        if let Some(key) = &self.key {
            key.write(builder, Section::Additional);
        }
        if let Some(host) = &self.on_behalf_of {
            kx::write_client_host(builder, host);
        }
    }

    /// The TKEY of `reply`, if it reports success.
    pub fn answer(&self, reply: &Message<'_>) -> Result<Tkey, Error> {
        let mode = self.tkey.mode;
        match (Tkey::of(reply), reply.header().flags.rcode()) {
            (Some((tkey, Section::Answer)), _) if tkey.error != Rcode::NOERROR => {
                Err(Error::Refused(tkey.error, mode))
            }
            (Some((tkey, Section::Answer)), Rcode::NOERROR) if tkey.mode == mode => Ok(tkey),
            (_, Rcode::NOERROR) => Err(Error::Reply("it lacks one readable TKEY of our mode")),
            (_, rcode) => Err(Error::Refused(rcode, mode)),
        }
    }
}

/// The key that the proxy asks a server for.
#[derive(Clone)]
pub struct Proposal {
    /// The name to ask for. Without one, a random name is made.
    pub name: Option<Name>,
    pub algorithm: Algorithm,
    pub lifetime: Duration,
    pub method: MethodParameters,
    /// A host whose KX record names the proxy, and whose identity the key is to have.
    pub on_behalf_of: Option<Name>,
}

/// A method, with what the resolver must choose for it.
#[derive(Clone)]
pub enum MethodParameters {
    Ecdh(Curve),
    Dh(DhGroup),
    /// The server picks the secret. It is wrapped with the signing key if `wrapped`, and otherwise
    /// encrypted to an RSA key made for this exchange.
    ServerAssigned {
        wrapped: bool,
    },
    /// The resolver picks the secret, and encrypts it to this RSA key of the server.
    EncryptTo(PublicKey),
    /// The resolver picks the secret, and wraps it with the signing key.
    Wrap(KeyWrap),
}

impl MethodParameters {
    pub fn new(
        method: TkeyMethod,
        curve: Curve,
        wrap: Option<KeyWrap>,
        server_keys: &[PublicKey],
    ) -> Result<Self, Error> {
        match method {
            TkeyMethod::Gss => Err(Error::Proposal("GSS is not signed with another key")),
            TkeyMethod::Ecdh | TkeyMethod::Dh if wrap.is_some() => {
                Err(Error::Proposal("wrapping is only for the assigned modes"))
            }
            TkeyMethod::Ecdh => Ok(Self::Ecdh(curve)),
            TkeyMethod::Dh => {
                let theirs = server_keys.iter().find(|key| key.algorithm == DnssecAlgorithm::DH);
                Ok(Self::Dh(theirs.map_or_else(DhGroup::well_known, DhGroup::of)?))
            }
            TkeyMethod::ServerAssigned => Ok(Self::ServerAssigned { wrapped: wrap.is_some() }),
            TkeyMethod::ResolverAssigned if let Some(wrap) = wrap => Ok(Self::Wrap(wrap)),
            TkeyMethod::ResolverAssigned => {
                // The last RSA key is taken, since the first may be there to check SIG(0) replies.
                let theirs = server_keys.iter().rfind(|key| key.algorithm.is_rsa());
                let why = "this mode needs a cipher to wrap with, or the server's RSA key";
                theirs.cloned().map(Self::EncryptTo).ok_or(Error::Proposal(why))
            }
        }
    }
}

/// A key agreement that awaits its reply.
pub struct Negotiation {
    pub query: TkeyQuery,
    algorithm: Algorithm,
    private_state: PrivateState,
}

/// The secret that the resolver keeps while it waits for the reply.
enum PrivateState {
    Ecdh(ecdh::EcdhKeyPair),
    Dh(dh::DhKeyPair),
    Rsa(Decrypter),
    Kek(Secret),
    Secret(Secret),
}

/// A key that a server has agreed to, with the times that the server gave it.
pub struct NegotiatedKey {
    pub key: Arc<Key>,
    pub inception: Timestamp,
    pub expiration: Timestamp,
}

impl Negotiation {
    pub fn new(
        proposal: &Proposal,
        credential: &ClientCredential,
        now: Timestamp,
    ) -> Result<Self, Error> {
        let Proposal { algorithm, lifetime, .. } = *proposal;
        let name = proposal.name.clone().unwrap_or_else(random_name);
        let kek =
            || credential.secret().ok_or(Error::Proposal("wrapping needs a TSIG key, not SIG(0)"));
        let nonce = random::bytes::<NONCE_LEN>().to_vec();
        let secret = Secret::random(assigned_len(algorithm));
        let (mode, data, key, private_state) = match &proposal.method {
            MethodParameters::Ecdh(curve) => {
                let pair = ecdh::EcdhKeyPair::generate(*curve)?;
                (Mode::ECDH, nonce, Some(pair.public(name.clone())?), PrivateState::Ecdh(pair))
            }
            MethodParameters::Dh(group) => {
                let key_pair = dh::DhKeyPair::generate(group.clone());
                (Mode::DH, nonce, Some(key_pair.public(name.clone())?), PrivateState::Dh(key_pair))
            }
            MethodParameters::ServerAssigned { wrapped: true } => {
                (Mode::SERVER_ASSIGNED, nonce, None, PrivateState::Kek(kek()?.clone()))
            }
            MethodParameters::ServerAssigned { wrapped: false } => {
                let ours = Decrypter::generate()?;
                let public = PublicKey { owner: name.clone(), ..ours.public.clone() };
                (Mode::SERVER_ASSIGNED, nonce, Some(public), PrivateState::Rsa(ours))
            }
            MethodParameters::EncryptTo(theirs) => {
                let data = rsa::encrypt(theirs, &secret)?;
                (Mode::RESOLVER_ASSIGNED, data, Some(theirs.clone()), PrivateState::Secret(secret))
            }
            MethodParameters::Wrap(wrap) => {
                let data = wrap.wrap(kek()?, &secret)?;
                (Mode::RESOLVER_ASSIGNED, data, None, PrivateState::Secret(secret))
            }
        };
        let wire_name = algorithm
            .exact_wire_name()
            .ok_or(Error::Proposal("TKEY has no name for a MAC of this length"))?;
        let tkey = Tkey { data, ..Tkey::new(mode, name, wire_name, [now, now + lifetime]) };
        let query = TkeyQuery { tkey, key, on_behalf_of: proposal.on_behalf_of.clone() };
        Ok(Self { query, algorithm, private_state })
    }

    /// Derives the key from `reply`, which the caller must have authenticated.
    pub fn conclude(&self, reply: &Message<'_>, now: Timestamp) -> Result<NegotiatedKey, Error> {
        let tkey = self.query.answer(reply)?;
        if tkey.algorithm != self.query.tkey.algorithm || tkey.name.is_root() {
            return Err(Error::Reply("it names another algorithm, or no key"));
        }
        if self.query.on_behalf_of.is_some() && kx::client_host(reply) != self.query.on_behalf_of {
            return Err(Error::Reply(
                "the key is not for the host, as the server knows no KX delegation",
            ));
        }
        let nonces = [&self.query.tkey.data[..], &tkey.data];
        let secret = match &self.private_state {
            PrivateState::Ecdh(key_pair) => {
                key_pair.agree(&self.server_key(reply)?, nonces, self.algorithm.hash.len())?
            }
            PrivateState::Dh(key_pair) => key_pair.agree(&self.server_key(reply)?, nonces)?,
            PrivateState::Rsa(ours) => {
                ours.decrypt(&tkey.data)?.ok_or(Error::Reply("its secret does not decrypt"))?
            }
            PrivateState::Kek(kek) => KeyWrap::unwrap(&KeyWrap::ALL, kek, &tkey.data)?,
            PrivateState::Secret(secret) => secret.clone(),
        };
        Ok(NegotiatedKey {
            key: Arc::new(Key::new(&tkey.name, self.algorithm, secret)),
            inception: tkey.inception.near(now),
            expiration: tkey.expiration.near(now),
        })
    }

    /// Finds the server's KEY in the answer section, where BIND also repeats the resolver's KEY.
    fn server_key(&self, reply: &Message<'_>) -> Result<PublicKey, Error> {
        let is_theirs = |key: &PublicKey| {
            self.query.key.as_ref().is_some_and(|ours| {
                key.algorithm == ours.algorithm && key.material != ours.material
            })
        };
        PublicKey::all(reply, Section::Answer)
            .find(is_theirs)
            .ok_or(Error::Reply("it lacks the server's KEY"))
    }
}

/// Checks the reply that completed a GSS context. With no MAC before it, it is signed as a
/// request is.
pub fn confirm_context(key: &Arc<Key>, reply: &[u8], now: Timestamp) -> Result<(), Error> {
    let verified = Message::scan(reply).ok().and_then(|reply| {
        let tsig = Tsig::of(&reply).ok()?.filter(|tsig| tsig.names.key == key.name)?;
        tsig::verify_request(&reply, &tsig, key.clone(), TimeWindow::default(), now).ok()
    });
    verified
        .map(drop)
        .ok_or(Error::Reply("it is not signed with the new context, at about our time"))
}

/// Makes a key name that is unique without help from the server, which in some modes adds nothing
/// to it.
pub fn random_name() -> Name {
    let label = data_encoding::HEXLOWER.encode(&random::bytes::<16>());
    label.parse().expect("32 digits are a label")
}

/// Why the proxy did not get what it asked of a TKEY server.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Proposal(&'static str),
    #[error("the server answers {0}: {meaning}", meaning = meaning(*.0, *.1))]
    Refused(Rcode, Mode),
    #[error("the server's reply is of no use: {0}")]
    Reply(&'static str),
    #[error(transparent)]
    Material(#[from] super::Error),
}

/// Explains to the operator what a server is likely to mean by `error` in this mode.
fn meaning(error: Rcode, mode: Mode) -> &'static str {
    match (error, mode) {
        (Rcode::BADMODE, _) => "it does not offer this mode",
        (Rcode::BADALG, Mode::DH) => "it does not offer this algorithm; BIND offers only hmac-md5",
        (Rcode::BADALG, _) => "it does not offer this algorithm",
        (Rcode::BADNAME, Mode::DELETE) => "it has no such key",
        (Rcode::BADNAME, _) => "the name is taken, or not allowed",
        (Rcode::BADTIME, _) => "it does not accept the key's times; compare the clocks",
        (Rcode::BADKEY, Mode::GSS) => {
            "it does not accept our ticket; check the service principal, its keytab and the clocks"
        }
        (Rcode::BADKEY, _) => "it cannot use our public key, its group, or the wrapped secret",
        (Rcode::FORMERR, _) => "the query lacks a KEY that it needs, or it does not know TKEY",
        (Rcode::REFUSED, Mode::DELETE) => "the key is not ours to delete",
        (Rcode::REFUSED, Mode::GSS) => "it has no keytab, or a limit is reached",
        (Rcode::REFUSED, _) => "our key may not negotiate, or a limit is reached",
        (Rcode::NOTAUTH, _) => "it does not accept our signature",
        (Rcode::NOTIMP, _) => "it does not offer TKEY, or not this mode",
        _ => "see its log",
    }
}
