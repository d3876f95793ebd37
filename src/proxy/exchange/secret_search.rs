//! Which secret of a key the server holds, while that key has an overlap. Start at [`SecretSearch`].
//!
//! An operator changes a secret in BIND's key file. The proxy reads it within a second, but BIND only
//! at the next `rndc reconfig`. Nothing but the server's replies shows when that has happened.

use std::sync::Arc;

use crate::key::Key;
use crate::key::table::{Keyring, OldSecret};
use crate::key::tsig::{ReplyVerification, ReplyVerifier};
use crate::util::time::Timestamp;
use crate::wire::Message;

/// The secrets that one exchange may sign with, and what the server has said to them.
pub(super) struct SecretSearch {
    newest: Arc<Key>,
    old: Vec<OldSecret>,
    /// The secrets that seem rejected, each with the verifier of the message that it signed. A
    /// rejection has no MAC, so a genuine reply may still follow it.
    rejected: Vec<(Arc<Key>, Option<ReplyVerifier>)>,
    /// Whether a reply in this exchange has verified.
    pub(super) has_found: bool,
}

impl SecretSearch {
    /// There is no search for a key that has only one secret.
    pub(super) fn of(key: &Arc<Key>, keyring: &Keyring, now: Timestamp) -> Option<Box<Self>> {
        let is_other = |old: &&OldSecret| old.is_valid(now) && old.key.material != key.material;
        let old: Vec<_> = keyring.old_secrets(&key.name).iter().filter(is_other).cloned().collect();
        if old.is_empty() {
            return None;
        }
        Some(Box::new(Self { newest: key.clone(), old, rejected: Vec::new(), has_found: false }))
    }

    /// The secret that the server has last accepted from any request, or else the newest.
    pub(super) fn likeliest(&self) -> Arc<Key> {
        self.old.iter().find(|old| old.is_at_server()).map_or(&self.newest, |old| &old.key).clone()
    }

    /// Returns a secret to try in place of `key`. If there is one, this takes `verifier`.
    pub(super) fn next_after(
        &mut self,
        key: &Arc<Key>,
        verifier: &mut Option<ReplyVerifier>,
    ) -> Option<Arc<Key>> {
        let is_untried = |other: &&Arc<Key>| {
            let mut tried = self.rejected.iter().map(|(key, _)| key).chain([key]);
            !tried.any(|tried| Arc::ptr_eq(tried, other))
        };
        let mut all = [&self.newest].into_iter().chain(self.old.iter().map(|old| &old.key));
        let next = all.find(is_untried)?.clone();
        self.rejected.push((key.clone(), verifier.take()));
        Some(next)
    }

    /// Verifies `reply` under the secrets that seemed rejected, and takes out the one that fits.
    pub(super) fn verify_as_rejected(
        &mut self,
        reply: &Message<'_>,
        now: Timestamp,
    ) -> Option<(Arc<Key>, Option<ReplyVerifier>, ReplyVerification)> {
        self.rejected.iter_mut().find_map(|(key, verifier)| {
            let verified = verifier.as_mut()?.verify(reply, now).ok()?;
            Some((key.clone(), verifier.take(), verified))
        })
    }

    /// Takes note that the server has signed a reply with `key`.
    pub(super) fn note_accepted(&mut self, key: &Arc<Key>) {
        self.old.iter().for_each(|old| old.set_at_server(Arc::ptr_eq(&old.key, key)));
        self.rejected.clear();
        self.has_found = true;
    }
}
