//! Mode 3, the server's role (RFC 3645 section 4). The query is not signed: its token says who
//! the client is.
//!
//! Start at [`GssRound::run`].

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::time::Duration;

use moka::policy::EvictionPolicy;
use moka::sync::Cache;

use super::{Error, TkeyAnswer, TkeySettings, naming};
use crate::key::gss::{Acceptor, EstablishedContext, Handshake, HandshakeState, HandshakeStep};
use crate::key::table::{Agreement, KeyEntry, KeyOrigin, KeyTable, Keyring, Lineage, TableChange};
use crate::key::{Key, KeyMaterial, KeyOwner};
use crate::policy::Policy;
use crate::util::digest;
use crate::util::share::{FairQueue, Party};
use crate::util::sync::lock;
use crate::util::time::Timestamp;
use crate::wire::{Mode, Name, Tkey};

/// How many handshakes may be unfinished. A client that leaves too many loses its own oldest one.
const MAX_PENDING: usize = 1024;
/// How long a handshake waits for the client's next token.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// How many locks the key names are hashed over.
const NAME_LOCKS: usize = 16;

/// Makes the cheap checks of a GSS query, and returns the acceptor for its token.
pub fn check_query<'a>(settings: &'a TkeySettings, query: &Tkey) -> Result<&'a Acceptor, Error> {
    match &settings.acceptor {
        None => Err(Error::NoKeytab),
        Some(_) if !KeyMaterial::is_gss_name(&query.algorithm) => {
            Err(Error::Algorithm(query.algorithm.clone()))
        }
        Some(_) if query.data.is_empty() => Err(Error::Missing("GSS token")),
        Some(acceptor) => Ok(acceptor),
    }
}

/// One GSS query, and all that its answer depends on.
pub struct GssRound<'a> {
    pub settings: &'a TkeySettings,
    pub policy: &'a Policy,
    pub keyring: &'a Keyring,
    pub table: &'a KeyTable,
    pub query: &'a Tkey,
    pub remote: IpAddr,
    /// Who is charged for an unfinished handshake.
    pub party: Party,
    pub now: Timestamp,
}

impl GssRound<'_> {
    /// Runs the round. Returns the answer and, after the last round, the context's key, which is in
    /// the table by then.
    pub fn run(
        &self,
        handshakes: &PendingHandshakes,
    ) -> Result<(TkeyAnswer, Option<Arc<Key>>), Error> {
        let Self { query, now, .. } = *self;
        let acceptor = check_query(self.settings, query)?;
        let name = &query.name;
        naming::check_free(name, self.keyring, self.policy)?;
        let request = digest::of(&[&query.data]);

        // Kerberos accepts a token only once, so a retransmission must get the first copy's answer.
        let _one_round_at_a_time = handshakes.lock_name(name);
        if let Ok(entry) = self.table.find(name, self.keyring, now) {
            let agreement = naming::check_same_request(&entry, request)?;
            return Ok(self.last_answer(&entry, &agreement.data));
        }
        let id = (name.clone(), self.remote);
        let pending = handshakes.pending.get(&id).filter(|pending| now <= pending.until);
        if let Some(pending) = pending.as_ref().filter(|pending| pending.request == request) {
            return Ok((self.answer(&pending.token, [now, pending.until]), None));
        }
        handshakes.pending.invalidate(&id);

        let handshake = pending.and_then(|pending| lock(&pending.handshake).take());
        let HandshakeStep { token, state } = acceptor.step(handshake, &query.data)?;
        match state {
            HandshakeState::Established(established) => {
                Ok(self.last_answer(&*self.insert_context(established, request, &token)?, &token))
            }
            HandshakeState::Unfinished(handshake) => {
                let until = now + HANDSHAKE_TIMEOUT;
                let answer = self.answer(&token, [now, until]);
                let handshake = Mutex::new(Some(handshake));
                let pending = PendingHandshake { until, handshake, request, token };
                handshakes.insert(id, self.party, pending);
                Ok((answer, None))
            }
        }
    }

    /// Adds an established context to the key table. The times in the query are ignored, since most
    /// clients send none.
    fn insert_context(
        &self,
        established: EstablishedContext,
        request: [u8; 20],
        token: &[u8],
    ) -> Result<Arc<KeyEntry>, Error> {
        let Self { query, now, .. } = *self;
        let EstablishedContext { context, principal, lifetime } = established;
        let owner = KeyOwner::principal(&principal, now + lifetime);
        if self.table.revoked.of_identity(&owner.identity).is_some() {
            return Err(Error::RevokedPrincipal(owner.identity));
        }
        let key = Key::with_owner(owner, &query.name, KeyMaterial::Gss(context));
        let agreement = Agreement {
            mode: Mode::GSS,
            remote: self.remote.to_canonical(),
            request,
            data: token.into(),
            server_key: Box::default(),
            gateway: None,
            lineage: Lineage::default(),
            made_at: now,
            old_secrets: Vec::new(),
        };
        let expiration = now + lifetime.min(self.settings.max_lifetime);
        let entry = KeyEntry::new(key, [now, expiration], KeyOrigin::Negotiated(agreement));
        let mut editor = self.table.edit(self.keyring, now);
        let result = editor.check_and_apply(&TableChange::Insert(entry.clone()));
        result.map(|()| entry).map_err(|_| Error::Name(query.name.clone(), naming::TAKEN))
    }

    /// The answer of the last round, and the context's key. With no token left to send, the
    /// client's record goes back as it came (section 4.1.3).
    fn last_answer(&self, entry: &KeyEntry, token: &[u8]) -> (TkeyAnswer, Option<Arc<Key>>) {
        let answer = match token {
            [] => self.query.clone().into(),
            _ => self.answer(token, [entry.inception, entry.expiration]),
        };
        (answer, Some(entry.key.clone()))
    }

    fn answer(&self, token: &[u8], times: [Timestamp; 2]) -> TkeyAnswer {
        let Tkey { name, algorithm, .. } = self.query.clone();
        Tkey { data: token.into(), ..Tkey::new(Mode::GSS, name, algorithm, times) }.into()
    }
}

/// The GSS handshakes that need more rounds.
pub struct PendingHandshakes {
    pending: Cache<HandshakeId, Arc<PendingHandshake>>,
    /// Decides which handshake makes room for a new one.
    order: Mutex<FairQueue<(HandshakeId, Weak<PendingHandshake>)>>,
    name_locks: [Mutex<()>; NAME_LOCKS],
    hasher: foldhash::quality::RandomState,
}

/// The key name and the client's address of a handshake.
type HandshakeId = (Name, IpAddr);

impl PendingHandshakes {
    fn insert(&self, id: HandshakeId, party: Party, handshake: PendingHandshake) {
        let handshake = Arc::new(handshake);
        let oldest = lock(&self.order).push(party, (id.clone(), Arc::downgrade(&handshake)));
        if let Some((id, oldest)) = oldest
            && self.pending.get(&id).is_some_and(|present| Arc::as_ptr(&present) == oldest.as_ptr())
        {
            self.pending.invalidate(&id);
        }
        self.pending.insert(id, handshake);
    }

    /// Frees the handshakes that have timed out.
    pub fn sweep(&self) {
        self.pending.run_pending_tasks();
    }

    /// Holds up other rounds for the key `name` until the guard is dropped.
    fn lock_name(&self, name: &Name) -> MutexGuard<'_, ()> {
        lock(&self.name_locks[self.hasher.hash_one(name) as usize % NAME_LOCKS])
    }
}

impl Default for PendingHandshakes {
    fn default() -> Self {
        // The default policy would turn a new handshake away from a full cache.
        let cache = Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self {
            pending: cache.max_capacity(MAX_PENDING as u64).time_to_live(HANDSHAKE_TIMEOUT).build(),
            order: Mutex::new(FairQueue::new(MAX_PENDING)),
            name_locks: Default::default(),
            hasher: Default::default(),
        }
    }
}

struct PendingHandshake {
    until: Timestamp,
    /// The library's state, which the next round takes out.
    handshake: Mutex<Option<Handshake>>,
    /// A digest of the client's last token.
    request: [u8; 20],
    /// The token that the proxy sent in reply.
    token: Vec<u8>,
}
