//! The server's role in TKEY. Nothing here changes the key table: a change is returned, for the
//! caller to make before it sends the answer.
//!
//! Start at [`TkeyServer::terms`], whose result goes to [`TkeyServer::agree`].

use std::net::IpAddr;

use super::{
    Curve, DhGroup, Error, KeyWrap, NONCE_LEN, TkeyAnswer, TkeyMethod, TkeySettings, assigned_len,
    dh, ecdh, kx, naming, rsa,
};
use crate::key::table::{Agreement, KeyEntry, KeyOrigin, KeyTable, Keyring, Lineage, TableChange};
use crate::key::{
    Algorithm, AllowedAlgorithms, DnssecAlgorithm, Hash, Key, KeyMaterial, KeyOwner, PublicKey,
    RemovalReason, RootKind, Secret, tsig,
};
use crate::policy::{Identity, KeyLimits, Policy};
use crate::util::time::{Serial, Timestamp};
use crate::util::{digest, random};
use crate::wire::{Message, Mode, Name, Rcode, Section, Tkey};

/// The TKEY of a well-formed TKEY query.
pub fn read_query(message: &Message<'_>) -> Option<Tkey> {
    if message.header().questions != 1 {
        return None;
    }
    let (tkey, section) = Tkey::of(message)?;
    // Windows 2000 put it in the answer section, and its successors still may.
    let placed =
        section == Section::Additional || (section, tkey.mode) == (Section::Answer, Mode::GSS);
    placed.then_some(tkey)
}

/// One authenticated query, and all that its answer depends on.
pub struct TkeyServer<'a> {
    pub settings: &'a TkeySettings,
    pub algorithms: AllowedAlgorithms,
    pub policy: &'a Policy,
    pub keyring: &'a Keyring,
    pub table: &'a KeyTable,
    pub query: &'a Tkey,
    /// The owner of the credential that signed the query.
    pub owner: &'a KeyOwner,
    /// The TSIG key that signed the query. It is `None` under SIG(0).
    pub client_tsig_key: Option<&'a Key>,
    pub remote: IpAddr,
    /// The value of `tsig.max_fudge`, which also bounds how far ahead a key's inception may be.
    pub max_fudge: u16,
    pub now: Timestamp,
}

/// The answer to a TKEY query, and the table change to make before the answer is sent.
pub struct TkeyDecision {
    pub answer: TkeyAnswer,
    pub change: Option<TableChange>,
}

impl TkeyServer<'_> {
    /// Makes the cheap checks of a key agreement, and settles the key's algorithm, times and owner.
    pub fn terms(&self, limits: KeyLimits) -> Result<KeyTerms, Error> {
        let Self { settings, query, now, .. } = *self;
        let method = settings.methods.iter().find(|method| method.mode() == query.mode);
        let method = *method.ok_or(Error::Mode(query.mode))?;
        let algorithm = match method {
            TkeyMethod::ServerAssigned if query.algorithm.is_root() => Some(Algorithm::DEFAULT),
            _ => Algorithm::from_wire(&query.algorithm),
        };
        let algorithm = algorithm
            .filter(|&algorithm| self.algorithms.contains(algorithm))
            .ok_or_else(|| Error::Algorithm(query.algorithm.clone()))?;

        let (lineage, secret_end) = self.lineage()?;

        let inception = query.inception.near(now);
        let expiration = query.expiration.near(now);
        if expiration < now.max(inception) {
            return Err(Error::Time("the key would expire in the past, or before its inception"));
        }
        if inception > now && inception.skew(now).exceeds(self.max_fudge.min(tsig::FUDGE)) {
            return Err(Error::Time("the key's inception is in the future"));
        }
        let root_end = self.table.root_expiration(self.owner.root, self.keyring).unwrap_or(now);
        let max_lifetime = limits.lifetime_within(settings.max_lifetime);
        let until = self.owner.until.min(secret_end);
        let expiration = expiration.min(now + max_lifetime).min(root_end).min(until);
        let inception = inception.clamp(expiration - max_lifetime, expiration);
        let owner =
            KeyOwner { is_renewable: limits.is_renewable, until, ..self.owner.derive_owner() };
        Ok(KeyTerms { method, algorithm, inception, expiration, owner, lineage, host: None })
    }

    /// The lineage of a key that is negotiated with the key that signed the query. If that is an old secret of an
    /// exchanged key, the new key must end with it, so its end comes too.
    fn lineage(&self) -> Result<(Lineage, Timestamp), Error> {
        let Some(key) = self.client_tsig_key.filter(|key| key.owner.is_negotiated) else {
            return Ok((Lineage::default(), Timestamp::NEVER));
        };
        let removed = || Error::Key("the key that signed was removed a moment ago");
        let signer = self.table.get(&key.name).ok_or_else(removed)?;
        let old = signer.old_secrets().iter().find(|old| std::ptr::eq(&*old.key, key));
        let end = if std::ptr::eq(&*signer.key, key) {
            Timestamp::NEVER
        } else {
            old.ok_or_else(removed)?.until
        };
        Ok((signer.lineage_of_successor(), end))
    }

    /// Agrees on a key, which takes public-key operations. A retransmitted query gets its first
    /// answer again, with no change to the table.
    pub fn agree(&self, terms: KeyTerms, message: &Message<'_>) -> Result<TkeyDecision, Error> {
        let theirs = self.client_public_key(terms.method, message)?;
        // With no KEY and no nonce, two hosts of one identity can send the very same query.
        let anonymous = theirs.is_none() && self.query.data.is_empty();
        let address =
            if anonymous { self.remote.to_canonical().to_string() } else { String::new() };
        // A wrapped answer is of use only with the signing key, so that key's name counts too.
        let wrapping_key = if theirs.is_none() { self.client_tsig_key } else { None };
        let request = digest::of(&[
            address.as_bytes(),
            terms.owner.identity.as_str().as_bytes(),
            &self.owner.root.fingerprint,
            self.query.name.to_lowercase().as_wire(),
            &Tkey { error: Rcode::NOERROR, ..self.query.clone() }.rdata(),
            &theirs.as_ref().map(PublicKey::rdata).unwrap_or_default(),
            wrapping_key.map_or(&[], |key| key.name.as_wire()),
        ]);
        let name = self.name(terms.method, &request)?;
        if let Ok(entry) = self.table.find(&name, self.keyring, self.now) {
            naming::check_same_request(&entry, request)?;
            let answer = self.answer(theirs, terms.host, &entry);
            return Ok(TkeyDecision { answer, change: None });
        }

        let NewSecret { secret, data, server_key } = match (terms.method, theirs.as_ref()) {
            (TkeyMethod::Ecdh, Some(theirs)) => self.ecdh(theirs, terms.algorithm)?,
            (TkeyMethod::Dh, Some(theirs)) => self.dh(theirs)?,
            (TkeyMethod::ResolverAssigned, ours) => self.accept(ours, terms.algorithm)?,
            (_, theirs) => self.assign(theirs, terms.algorithm)?,
        };
        let agreement = Agreement {
            mode: self.query.mode,
            remote: self.remote.to_canonical(),
            request,
            data: data.into(),
            lineage: terms.lineage,
            made_at: self.now,
            gateway: terms.host.is_some().then(|| self.owner.identity.clone()),
            server_key: server_key.map(|key| key.rdata()).unwrap_or_default().into(),
            old_secrets: Vec::new(),
        };
        let key = Key::with_owner(terms.owner, &name, KeyMaterial::hmac(terms.algorithm, secret));
        let times = [terms.inception, terms.expiration];
        let entry = KeyEntry::new(key, times, KeyOrigin::Negotiated(agreement));
        let answer = self.answer(theirs, terms.host, &entry);
        Ok(TkeyDecision { answer, change: Some(TableChange::Insert(entry)) })
    }

    /// Decides a query that asks to delete a key (draft section 5.2.1).
    pub fn delete(&self) -> Result<TkeyDecision, Error> {
        let Self { query, now, .. } = *self;
        let name = || query.name.clone();
        let entry = self.table.find(&query.name, self.keyring, now).ok();
        if self.keyring.key(&query.name).is_some()
            || entry.as_ref().is_some_and(|entry| entry.agreement().is_none())
        {
            return Err(Error::Undeletable(name(), "was not negotiated, so TKEY cannot delete it"));
        }
        let entry = entry.ok_or_else(|| Error::Name(name(), naming::UNKNOWN))?;
        let gateway = entry.agreement().and_then(|agreement| agreement.gateway.as_ref());
        // A gateway has a key on behalf of a host. Someone who makes an API key named like that host
        // gets the host's identity, but must not be able to delete the gateway's key with it.
        let is_unrelated_api_key = gateway.is_some()
            && self.owner.root.kind == RootKind::Api
            && self.owner.root != entry.key.owner.root;
        let is_owner = entry.key.owner.identity == self.owner.identity && !is_unrelated_api_key;
        if !is_owner && gateway != Some(&self.owner.identity) {
            return Err(Error::Undeletable(name(), "belongs to another identity"));
        }
        // RFCs 2930 and 3645 do not ask a deletion to cover the key's times. That is safe if the
        // key signed its own deletion, as a replay fails once the key is gone.
        let legacy = (entry.is_context()
            || (query.inception, query.expiration) == (Serial(0), Serial(0)))
            && self.client_tsig_key.is_some_and(|key| key.name == query.name);
        let covers = query.inception.near(now) <= entry.inception
            && query.expiration.near(now) >= entry.expiration;
        if !legacy && !covers {
            return Err(Error::Time("the times of a deletion must cover those of the key"));
        }
        let answer = TkeyAnswer::status(query, Rcode::NOERROR, now);
        let change = Some(TableChange::Remove(entry, RemovalReason::Deleted));
        Ok(TkeyDecision { answer, change })
    }

    /// The query's KEY record that the method works with. There is none if the secret is wrapped.
    fn client_public_key(
        &self,
        method: TkeyMethod,
        message: &Message<'_>,
    ) -> Result<Option<PublicKey>, Error> {
        let keys = || PublicKey::all(message, Section::Additional);
        let ours =
            |key: &PublicKey| self.settings.rsa_key.as_ref().is_some_and(|ours| ours.has(key));
        let can_wrap = self.kek().is_some() && !self.settings.key_wrap.is_empty();
        let key = match method {
            TkeyMethod::Gss => Err(Error::NoKeytab),
            TkeyMethod::Ecdh if !keys().any(|key| key.algorithm.is_elliptic()) => {
                Err(Error::Missing("elliptic-curve KEY"))
            }
            TkeyMethod::Ecdh => {
                keys().find(|key| Curve::of(key).is_some()).ok_or(UNSUPPORTED_CURVE)
            }
            TkeyMethod::Dh => keys()
                .find(|key| key.algorithm == DnssecAlgorithm::DH)
                .ok_or(Error::Missing("Diffie-Hellman KEY")),
            _ if keys().next().is_none() && can_wrap => return Ok(None),
            _ if keys().next().is_none() => Err(NO_RSA_KEY),
            TkeyMethod::ServerAssigned => keys()
                .find(|key| key.algorithm.is_rsa())
                .ok_or(Error::Key("the KEY is not an RSA key")),
            TkeyMethod::ResolverAssigned => {
                keys().find(ours).ok_or(Error::Key("the KEY is not that of tkey.rsa_key_file"))
            }
        };
        key.map(Some)
    }

    /// Picks the new key's name, and checks that it may be used. `request` is the query's digest.
    fn name(&self, method: TkeyMethod, request: &[u8; 20]) -> Result<Name, Error> {
        let asked = &self.query.name;
        let name = match method {
            TkeyMethod::ResolverAssigned => Some(asked.clone()),
            _ => naming::server_name(asked, &self.settings.domain, request),
        };
        let name = name.ok_or_else(|| Error::Name(asked.clone(), "cannot name a key"))?;
        naming::check_free(&name, self.keyring, self.policy)?;
        if self.table.has_removed_key_from(request) {
            return Err(Error::Name(name, "was set by this same query, and removed since"));
        }
        Ok(name)
    }

    /// The key-encryption key that wraps a new secret, which is the signing key's secret.
    fn kek(&self) -> Option<&Secret> {
        self.client_tsig_key?.material.secret()
    }

    fn ecdh(&self, theirs: &PublicKey, algorithm: Algorithm) -> Result<NewSecret, Error> {
        let pair = ecdh::EcdhKeyPair::generate(Curve::of(theirs).ok_or(UNSUPPORTED_CURVE)?)?;
        let nonce = random::bytes::<NONCE_LEN>();
        let secret = pair.agree(theirs, [&self.query.data, &nonce], algorithm.hash.len())?;
        Ok(NewSecret { secret, data: nonce.into(), server_key: Some(pair.public(Name::root())?) })
    }

    fn dh(&self, theirs: &PublicKey) -> Result<NewSecret, Error> {
        let pair = dh::DhKeyPair::generate(DhGroup::of(theirs)?);
        let nonce = random::bytes::<NONCE_LEN>();
        let secret = pair.agree(theirs, [&self.query.data, &nonce])?;
        Ok(NewSecret { secret, data: nonce.into(), server_key: Some(pair.public(Name::root())?) })
    }

    /// Picks a secret and encrypts it for the resolver (mode 1). The resolver's Key Data is mixed
    /// in, as the draft's section 5.1.2 recommends.
    fn assign(&self, theirs: Option<&PublicKey>, algorithm: Algorithm) -> Result<NewSecret, Error> {
        let mixer = KeyMaterial::hmac(Algorithm::full(Hash::Sha512), Secret::random(64));
        let mixed = Secret::from(mixer.sign(&[&self.query.data]).into_vec());
        let secret = Secret::new(&mixed.expose()[..assigned_len(algorithm)]);
        let data = match (theirs, self.settings.key_wrap.first(), self.kek()) {
            (Some(theirs), ..) => rsa::encrypt(theirs, &secret)?,
            (None, Some(wrap), Some(kek)) => wrap.wrap(kek, &secret)?,
            _ => return Err(NO_RSA_KEY),
        };
        Ok(NewSecret { secret, data, server_key: None })
    }

    /// Decrypts or unwraps the secret that the resolver picked (mode 4).
    fn accept(&self, ours: Option<&PublicKey>, algorithm: Algorithm) -> Result<NewSecret, Error> {
        let secret = match (ours.and(self.settings.rsa_key.as_ref()), self.kek()) {
            (Some(rsa_key), _) => {
                // Bad padding must look like success, or the proxy would be a padding oracle.
                let decoy = Secret::random(assigned_len(algorithm));
                rsa_key.decrypt(&self.query.data)?.unwrap_or(decoy)
            }
            (None, Some(kek)) => KeyWrap::unwrap(&self.settings.key_wrap, kek, &self.query.data)?,
            (None, None) => return Err(NO_RSA_KEY),
        };
        Ok(NewSecret { secret, data: Vec::new(), server_key: None })
    }

    fn answer(
        &self,
        client_key: Option<PublicKey>,
        host: Option<Name>,
        entry: &KeyEntry,
    ) -> TkeyAnswer {
        let Self { query, settings, .. } = *self;
        let name = if query.name == entry.key.name { &query.name } else { &entry.key.name };
        let algorithm = if query.algorithm.is_root() {
            entry.key.material.wire_name()
        } else {
            query.algorithm.clone()
        };
        let times = [entry.inception, entry.expiration];
        let tkey = Tkey::new(query.mode, name.clone(), algorithm, times);
        TkeyAnswer { tkey, server_key: None, client_key, host }.with_entry(entry, &settings.domain)
    }
}

const UNSUPPORTED_CURVE: Error = Error::Key("the KEY is on neither P-256 nor P-384");
const NO_RSA_KEY: Error =
    Error::Missing("RSA KEY, and wrapping needs an HMAC key and tkey.key_wrap");

/// The terms on which the proxy accepts a resolver's proposal.
pub struct KeyTerms {
    method: TkeyMethod,
    algorithm: Algorithm,
    inception: Timestamp,
    expiration: Timestamp,
    owner: KeyOwner,
    lineage: Lineage,
    host: Option<Name>,
}

impl KeyTerms {
    /// Gives the key the identity of `host`, if its exchangers include the requester. The key still
    /// ends no later than the requester's own credential.
    pub fn on_behalf_of(
        self,
        host: Name,
        exchangers: Result<kx::Exchangers, kx::Error>,
    ) -> Result<Self, Error> {
        let kx::Exchangers { hosts, signed_until } =
            exchangers.map_err(|error| Error::Kx(host.clone(), error))?;
        let gateway = self.owner.identity.own_name().filter(|name| !name.is_root());
        if !hosts.iter().any(|(_, exchanger)| Some(exchanger) == gateway.as_ref()) {
            return Err(Error::NotExchanger(host));
        }
        let until = self.owner.until.min(signed_until);
        let owner = KeyOwner { identity: Identity::named(&host), until, ..self.owner };
        let inception = self.inception.min(until);
        let expiration = self.expiration.min(until);
        Ok(Self { inception, expiration, owner, host: Some(host), ..self })
    }
}

/// A new secret, and what the resolver needs to arrive at it.
struct NewSecret {
    secret: Secret,
    data: Vec<u8>,
    server_key: Option<PublicKey>,
}
