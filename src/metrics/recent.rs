//! The recent failures, counted by key, address and cause. Start at [`RecentFailures::add`].

use std::net::{IpAddr, SocketAddr};
use std::sync::Mutex;

use crate::key::table::{KeyTable, Keyring};
use crate::key::tsig::RequestError;
use crate::policy::Identity;
use crate::proxy::{Cause, Failure, Peer, Request};
use crate::util::share::FairQueue;
use crate::util::sync::lock;
use crate::util::time::Timestamp;
use crate::wire::{Name, Question};

/// How many groups are kept.
const CAPACITY: usize = 256;

/// The groups that have had a failure last. A client that retries takes one place however often it does.
pub(super) struct RecentFailures(Mutex<FairQueue<Box<FailureGroup>>>);

/// The failures of one key from one address with one cause. The details are those of the latest.
#[derive(Clone)]
pub struct FailureGroup {
    kind: FailureKind,
    pub count: u64,
    pub first: Timestamp,
    pub latest: Timestamp,
    pub peer: Peer,
    pub egress: Option<SocketAddr>,
    pub operation: &'static str,
    pub question: Option<Question>,
    pub identity: Option<Identity>,
    pub failure: Failure,
}

/// What the failures of a group have in common.
#[derive(Clone, PartialEq)]
struct FailureKind {
    address: IpAddr,
    cause: Cause,
    key: Option<Name>,
    signer: Signer,
}

/// What a failed request shows about who holds its key.
#[derive(Clone, PartialEq)]
enum Signer {
    Unsigned,
    /// The signature verified, and this identity holds the key.
    Verified(Identity),
    /// The proxy had a key of this name or had removed one, but the request does not show its holder.
    KnownKey(Name),
    /// The request named a key that the proxy may never have had.
    OtherKey(Name),
}

impl Signer {
    fn of(request: &Request, failure: &Failure) -> Self {
        let Some(name) = request.key_name().cloned() else {
            return request.identity().cloned().map_or(Self::Unsigned, Self::Verified);
        };
        match (request.owner(), failure) {
            (Some(owner), _) if owner.is_delegated() => Self::KnownKey(name),
            (Some(owner), _) => Self::Verified(owner.identity.clone()),
            (None, Failure::Signature(error)) if *error != RequestError::UnknownKey => {
                Self::KnownKey(name)
            }
            (None, _) => Self::OtherKey(name),
        }
    }
}

impl FailureGroup {
    /// The key that the requests claimed.
    pub fn key(&self) -> Option<&Name> {
        self.kind.key.as_ref()
    }

    /// Who held the key that the request named, if that can be told.
    ///
    /// A client of team B can negotiate a key named `team-a-x`. Its failures must stay team B's
    /// after the key is removed, and must not pass to whoever makes the next key of that name.
    pub fn key_holder(&self, table: &KeyTable, keyring: &Keyring) -> Option<Identity> {
        let recorded_holder = |name| {
            if let Some(key) = keyring.key(name) {
                return Some(key.owner.identity.clone());
            }
            let ownership = table.ownership(name)?;
            (ownership.since <= self.latest).then_some(ownership.holder)
        };
        match &self.kind.signer {
            Signer::Unsigned => None,
            Signer::Verified(identity) => Some(identity.clone()),
            Signer::KnownKey(name) => recorded_holder(name),
            Signer::OtherKey(name) => recorded_holder(name).or_else(|| Some(Identity::named(name))),
        }
    }
}

impl RecentFailures {
    pub(super) fn new() -> Self {
        Self(Mutex::new(FairQueue::new(CAPACITY)))
    }

    pub(super) fn add(&self, request: &Request, failure: &Failure, now: Timestamp) {
        let kind = FailureKind {
            address: request.peer.address.ip().to_canonical(),
            cause: failure.cause(),
            key: request.key_name().cloned(),
            signer: Signer::of(request, failure),
        };
        let mut group = Box::new(FailureGroup {
            kind,
            count: 1,
            first: now,
            latest: now,
            peer: request.peer,
            egress: request.egress.as_ref().map(|egress| egress.listen),
            operation: request.operation_name(),
            question: request.question.clone(),
            identity: request.identity().cloned(),
            failure: failure.clone(),
        });
        let mut groups = lock(&self.0);
        if let Some(earlier) = groups.take_latest(|other| other.kind == group.kind) {
            group.count += earlier.count;
            group.first = earlier.first;
        }
        groups.push(request.party().without_connection(), group);
    }

    /// The groups, the latest first.
    pub(super) fn list(&self) -> Vec<FailureGroup> {
        lock(&self.0).iter().rev().map(|group| FailureGroup::clone(group)).collect()
    }
}
