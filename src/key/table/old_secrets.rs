//! Old secrets, which go on working for a while after a rotation.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use crate::key::Key;
use crate::util::sync::lock;
use crate::util::time::Timestamp;

/// How many old secrets a key keeps. Each adds one check for a request with a wrong MAC. Keeping
/// several lets a rotation whose answer was lost be repeated without cutting off the clients of the
/// secret before.
const MAX_SECRETS: usize = 4;

/// How many client addresses are remembered for each old secret.
const MAX_CLIENTS: usize = 16;

/// A secret that a rotation has replaced, and that still works up to the time `until`.
#[derive(Clone)]
pub struct OldSecret {
    pub key: Arc<Key>,
    pub until: Timestamp,
    /// The addresses of the clients that have used the secret, the latest first.
    clients: Arc<Mutex<VecDeque<IpAddr>>>,
    /// Whether the server has signed its last reply under this key with this secret.
    is_at_server: Arc<AtomicBool>,
}

impl OldSecret {
    pub fn new(key: Arc<Key>, until: Timestamp) -> Self {
        Self { key, until, clients: Arc::default(), is_at_server: Arc::default() }
    }

    /// Returns a key's old secrets after a rotation: `current`, and those of `earlier` that are
    /// still valid. None outlasts `overlap`, so a rotation with no overlap ends them all.
    pub fn after_rotation(
        current: &Key,
        earlier: &[Self],
        overlap: Duration,
        now: Timestamp,
    ) -> Vec<Self> {
        // The key is copied so that its time of last use counts only uses after the rotation.
        let key = Key::with_owner(current.owner.clone(), &current.name, current.material.clone());
        let all =
            [Self::new(Arc::new(key), Timestamp::NEVER)].into_iter().chain(earlier.iter().cloned());
        let valid = all.filter(|old| old.is_valid(now) && !overlap.is_zero());
        valid.map(|old| old.ending_by(now + overlap)).take(MAX_SECRETS).collect()
    }

    /// Returns the old secrets of an exchanged key once `self` has joined `earlier`. Each keeps its own end.
    ///
    /// A client renews its key five times, and each answer is lost. Its file still has the first secret, so the
    /// secrets that make room are those in the middle.
    pub(super) fn joining(self, earlier: &[Self], now: Timestamp) -> Vec<Self> {
        let all = [self].into_iter().chain(earlier.iter().cloned());
        let mut all: Vec<_> = all.filter(|old| old.is_valid(now)).collect();
        if all.len() > MAX_SECRETS {
            all.remove(MAX_SECRETS / 2);
        }
        all
    }

    /// The same secret, made to end no later than `time`.
    pub(super) fn ending_by(&self, time: Timestamp) -> Self {
        Self { until: self.until.min(time), ..self.clone() }
    }

    /// Whether two lists have the same secrets, with the same ends.
    pub(super) fn are_same(ours: &[Self], theirs: &[Self]) -> bool {
        let is_same =
            |(a, b): (&Self, &Self)| a.key.material == b.key.material && a.until == b.until;
        ours.len() == theirs.len() && ours.iter().zip(theirs).all(is_same)
    }

    pub fn is_valid(&self, now: Timestamp) -> bool {
        now <= self.until
    }

    pub fn is_at_server(&self) -> bool {
        self.is_at_server.load(Ordering::Relaxed)
    }

    pub fn set_at_server(&self, is_at_server: bool) {
        self.is_at_server.store(is_at_server, Ordering::Relaxed);
    }

    pub fn note_use(&self, client: IpAddr) {
        let mut clients = lock(&self.clients);
        let client = client.to_canonical();
        clients.retain(|&known| known != client);
        clients.push_front(client);
        clients.truncate(MAX_CLIENTS);
    }

    pub fn clients(&self) -> Vec<IpAddr> {
        lock(&self.clients).iter().copied().collect()
    }
}
