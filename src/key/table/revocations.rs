//! The keys of the table that must never come back, whatever a store or a backup says later. A
//! revocation is about one key, and leaves its name free for another. A [`RevokedKey`] is stored and
//! replicated as one too.
//!
//! Start at [`Revocation::new`]. [`RevocationSet`] holds them within their bounds.

use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use super::{KeyEntry, RevokedKey, Successors};
use crate::key::RemovalReason;
use crate::policy::Identity;
use crate::util::share::{FairQueue, Party};
use crate::util::time::Timestamp;
use crate::wire::Name;

/// How many permanent revocations are kept, apart from the orders that are in force. No DNS client can
/// cause one.
const MAX_PERMANENT: usize = 100_000;

/// How many revocations are kept of those that end with their key.
const MAX_TEMPORARY: usize = 10_000;

/// How long a temporary revocation outlasts its key, for a replica whose clock is behind.
const MARGIN: Duration = Duration::from_secs(3600);

/// The record that one key has ended for good.
#[derive(Debug, PartialEq)]
pub struct Revocation {
    pub name: Name,
    /// The ID in the key's [`KeyVersion`](super::KeyVersion).
    pub key_id: u64,
    pub at: Timestamp,
    /// The digest of the TKEY query, if that carried the key's secret.
    pub query: Option<[u8; 20]>,
    pub scope: RevocationScope,
    /// Who held the key, if that is known. See [`KeyEntry::holder`].
    pub key_holder: Option<Identity>,
}

/// What a revocation ends, and for how long it is kept.
#[derive(Clone, Debug, PartialEq)]
pub enum RevocationScope {
    /// An administrator has revoked the key, and with a negotiated key its successors.
    Permanent { successors: Option<Successors> },
    /// The negotiated key alone has ended. `holder` is who is charged for the record.
    Temporary { reason: RemovalReason, until: Timestamp, holder: u64 },
    /// An administrator has stopped a key of any kind. The revocation has the ID of the order, not of a key.
    Restorable(Arc<RevokedKey>),
}

/// Names a revocation. One key can have both kinds, if it was deleted and then revoked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RevocationId {
    key_id: u64,
    is_permanent: bool,
}

impl Revocation {
    /// The record of removing `entry` on request, or `None` if `reason` is one that needs none.
    pub fn new(entry: &KeyEntry, reason: RemovalReason, now: Timestamp) -> Option<Arc<Self>> {
        let scope = match reason {
            RemovalReason::Revoked => RevocationScope::Permanent { successors: entry.successors() },
            RemovalReason::Deleted if !entry.is_context() => Self::temporary(entry, reason),
            _ => return None,
        };
        Some(Self::with_scope(entry, scope, now).into())
    }

    /// The record of removing `entry` in a way that leaves its successors valid.
    pub(super) fn of_key_alone(entry: &KeyEntry, now: Timestamp) -> Self {
        let scope = match entry.agreement() {
            Some(_) => Self::temporary(entry, RemovalReason::Revoked),
            None => RevocationScope::Permanent { successors: None },
        };
        Self::with_scope(entry, scope, now)
    }

    fn temporary(entry: &KeyEntry, reason: RemovalReason) -> RevocationScope {
        let until = entry.expiration + MARGIN;
        let holder = entry.key.owner.stable_party_id();
        RevocationScope::Temporary { reason, until, holder }
    }

    fn with_scope(entry: &KeyEntry, scope: RevocationScope, at: Timestamp) -> Self {
        let name = entry.key.name.clone();
        let query = entry.query_with_secret();
        let key_holder = Some(entry.holder().clone());
        Self { name, key_id: entry.version.id, at, query, scope, key_holder }
    }

    /// Whether `entry` is the revoked key, or has the same secret from the same query.
    pub(super) fn covers(&self, entry: &KeyEntry) -> bool {
        entry.version.id == self.key_id
            || self.query.is_some() && entry.query_with_secret() == self.query
    }

    pub fn id(&self) -> RevocationId {
        let is_permanent = !matches!(self.scope, RevocationScope::Temporary { .. });
        RevocationId { key_id: self.key_id, is_permanent }
    }

    /// Whether this is a later state of the same revocation than `other`. Earlier releases write an
    /// order back as a plain revocation, which is therefore the earliest state.
    pub fn supersedes(&self, other: &Self) -> bool {
        let state = |it: &Self| it.revoked_key().map(|revoked| revoked.is_restored);
        state(self) > state(other)
    }

    pub fn revoked_key(&self) -> Option<&Arc<RevokedKey>> {
        match &self.scope {
            RevocationScope::Restorable(revoked) => Some(revoked),
            _ => None,
        }
    }

    pub fn reason(&self) -> RemovalReason {
        match self.scope {
            RevocationScope::Temporary { reason, .. } => reason,
            _ => RemovalReason::Revoked,
        }
    }

    pub(super) fn successors(&self) -> Option<Successors> {
        match self.scope {
            RevocationScope::Permanent { successors } => successors,
            _ => None,
        }
    }
}

impl From<RevokedKey> for Revocation {
    fn from(revoked: RevokedKey) -> Self {
        Self {
            name: revoked.name.clone(),
            key_id: revoked.id,
            at: revoked.at,
            query: None,
            key_holder: None,
            scope: RevocationScope::Restorable(revoked.into()),
        }
    }
}

/// The text under which a store files the revocation.
impl fmt::Display for RevocationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{:016x}", if self.is_permanent { 'p' } else { 't' }, self.key_id)
    }
}

impl FromStr for RevocationId {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let digits = text.strip_prefix(['p', 't']).ok_or(())?;
        let key_id = u64::from_str_radix(digits, 16).map_err(drop)?;
        Ok(Self { key_id, is_permanent: text.starts_with('p') })
    }
}

/// The revocations that one replica knows.
pub(super) struct RevocationSet {
    by_id: BTreeMap<RevocationId, Arc<Revocation>>,
    /// The latest revocation of each name, among those that say who held the key.
    by_name: foldhash::HashMap<Name, Arc<Revocation>>,
    /// The permanent revocations, the oldest first.
    permanent: VecDeque<Arc<Revocation>>,
    temporary: FairQueue<Arc<Revocation>>,
    queries: foldhash::HashSet<[u8; 20]>,
}

impl Default for RevocationSet {
    fn default() -> Self {
        Self {
            by_id: BTreeMap::new(),
            by_name: Default::default(),
            permanent: VecDeque::new(),
            temporary: FairQueue::new(MAX_TEMPORARY),
            queries: Default::default(),
        }
    }
}

impl RevocationSet {
    pub(super) fn get(&self, id: RevocationId) -> Option<&Arc<Revocation>> {
        self.by_id.get(&id)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &Arc<Revocation>> {
        self.by_id.values()
    }

    /// Who held the key of this name that was revoked or deleted last.
    pub(super) fn key_holder(&self, name: &Name) -> Option<&Identity> {
        self.by_name.get(name)?.key_holder.as_ref()
    }

    /// Why `entry` may not enter the table, if it or the query that set its secret is revoked.
    pub(super) fn refusal_reason(&self, entry: &KeyEntry) -> Option<RemovalReason> {
        let key_id = entry.version.id;
        let by_id = |is_permanent| self.get(RevocationId { key_id, is_permanent });
        if let Some(revocation) = by_id(true).or_else(|| by_id(false)) {
            return Some(revocation.reason());
        }
        self.queries.contains(&entry.query_with_secret()?).then_some(RemovalReason::Revoked)
    }

    /// Adds a revocation that is new or in a later state, and returns the one that made room for it.
    pub(super) fn add(&mut self, revocation: Arc<Revocation>) -> Option<Arc<Revocation>> {
        if let Some(earlier) = self.by_id.insert(revocation.id(), revocation.clone()) {
            self.permanent.retain(|other| !Arc::ptr_eq(other, &earlier));
        }
        self.queries.extend(revocation.query);
        if revocation.key_holder.is_some()
            && self.by_name.get(&revocation.name).is_none_or(|other| other.at <= revocation.at)
        {
            self.by_name.insert(revocation.name.clone(), revocation.clone());
        }
        let oldest = match revocation.scope {
            // No key may come back to life because many others were deleted after it.
            RevocationScope::Restorable(ref revoked) if !revoked.is_restored => None,
            RevocationScope::Permanent { .. } | RevocationScope::Restorable(_) => {
                self.permanent.push_back(revocation);
                if self.permanent.len() > MAX_PERMANENT { self.permanent.pop_front() } else { None }
            }
            RevocationScope::Temporary { holder, .. } => {
                self.temporary.push(Party::verified(holder), revocation)
            }
        };
        oldest.inspect(|oldest| self.remove_from_indexes(oldest))
    }

    /// Takes out the oldest temporary revocation, if its key has expired everywhere.
    pub(super) fn pop_expired(&mut self, now: Timestamp) -> Option<Arc<Revocation>> {
        let has_expired = |oldest: &Arc<Revocation>| match oldest.scope {
            RevocationScope::Temporary { until, .. } => now > until,
            _ => false,
        };
        self.temporary.pop_expired(has_expired).inspect(|oldest| self.remove_from_indexes(oldest))
    }

    fn remove_from_indexes(&mut self, revocation: &Revocation) {
        self.by_id.remove(&revocation.id());
        if self.by_name.get(&revocation.name).is_some_and(|latest| latest.id() == revocation.id()) {
            self.by_name.remove(&revocation.name);
        }
        if let Some(query) = &revocation.query {
            self.queries.remove(query);
        }
    }
}
