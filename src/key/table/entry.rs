//! One row of the key table (draft-rfc2930bis-tkey-02 section 4).
//!
//! Start at [`KeyEntry`].

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use super::{Lineage, OldSecret, SharedUse, Successors};
use crate::key::{Key, KeyMaterial, KeyOwner, RootCredential};
use crate::policy::{Grant, Identity};
use crate::util::random;
use crate::util::time::Timestamp;
use crate::wire::{Mode, Name};

/// A key that was made at run time, with its times and its origin.
pub struct KeyEntry {
    /// The key's name, algorithm, secret, owner and last use.
    pub key: Arc<Key>,
    pub inception: Timestamp,
    pub expiration: Timestamp,
    pub origin: KeyOrigin,
    pub version: KeyVersion,
    /// The entry's place in the order of use, where higher is more recent. A time in seconds would
    /// be too coarse for that.
    pub(super) rank: AtomicU64,
    pub shared_use: SharedUse,
}

/// How a key in the table was made.
pub enum KeyOrigin {
    /// The key was negotiated by TKEY, or bought with a token.
    Negotiated(Agreement),
    /// The key was made through the admin API.
    Api { rights: ApiKeyRights, old_secrets: Vec<OldSecret> },
}

/// What an API key may do.
#[derive(Clone, Default)]
pub struct ApiKeyRights {
    pub grants: Arc<[Grant]>,
    pub replaces: Option<Arc<ReplacedKey>>,
    /// The name of the admin token that has made the key, if that has limits and no `keys`.
    pub made_by: Option<Arc<str>>,
}

impl ApiKeyRights {
    fn has_later_fields(&self) -> bool {
        self.replaces.is_some()
            || self.made_by.is_some()
            || self.grants.iter().any(Grant::has_later_fields)
    }
}

/// A key from a file or of the server's, whose rights an API key has.
pub struct ReplacedKey {
    pub name: Name,
    pub identity: Identity,
}

impl ReplacedKey {
    pub fn new(name: Name) -> Arc<Self> {
        Arc::new(Self { identity: Identity::named(&name), name })
    }
}

/// Tells an entry from others of its name, in every process.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct KeyVersion {
    /// A random number that stays the same across rotations.
    pub id: u64,
    pub rotations: u32,
    /// When the last rotation was made, or zero if that is not known.
    pub rotated_at: Timestamp,
    pub edit: EditStamp,
}

/// Orders the changes to an API key's rights and expiration, which go on apart from its rotations.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct EditStamp {
    pub count: u32,
    /// A random number, which decides between two replicas that have edited without knowing of each other.
    pub tiebreak: u32,
}

impl EditStamp {
    fn next(self) -> Self {
        Self { count: self.count.saturating_add(1), tiebreak: u32::from_ne_bytes(random::bytes()) }
    }
}

impl KeyEntry {
    pub fn new(key: Key, [inception, expiration]: [Timestamp; 2], origin: KeyOrigin) -> Arc<Self> {
        let mut version =
            KeyVersion { id: u64::from_ne_bytes(random::bytes()), ..KeyVersion::default() };
        // Earlier releases write a key back without the fields that they do not know. The version that has
        // them must be ahead.
        if let KeyOrigin::Api { rights, .. } = &origin
            && rights.has_later_fields()
        {
            version.edit = version.edit.next();
        }
        Self::restore(key, [inception, expiration], origin, version)
    }

    /// Makes an entry with a given version, such as one that was read from a store.
    pub fn restore(
        key: Key,
        [inception, expiration]: [Timestamp; 2],
        origin: KeyOrigin,
        version: KeyVersion,
    ) -> Arc<Self> {
        let rank = AtomicU64::new(0);
        Arc::new(Self {
            key: Arc::new(key),
            inception,
            expiration,
            origin,
            version,
            rank,
            shared_use: SharedUse::default(),
        })
    }

    /// Returns the same key with a new secret, or `None` unless it is an API key. The old secret
    /// still works for `overlap`.
    pub fn rotate(&self, overlap: Duration, now: Timestamp) -> Option<Arc<Self>> {
        let KeyOrigin::Api { rights, old_secrets } = &self.origin else { return None };
        let Key { name, material, .. } = &*self.key;
        let old_secrets = OldSecret::after_rotation(&self.key, old_secrets, overlap, now);
        Some(Self::restore(
            Key::with_owner(KeyOwner::for_api_key(name), name, material.with_new_secret()?),
            [self.inception, self.expiration],
            KeyOrigin::Api { rights: rights.clone(), old_secrets },
            KeyVersion {
                rotations: self.version.rotations.saturating_add(1),
                rotated_at: now,
                ..self.version
            },
        ))
    }

    /// Returns the same key with other grants and another expiration, or `None` unless it is an API key.
    pub fn edit(&self, grants: Arc<[Grant]>, expiration: Timestamp) -> Option<Arc<Self>> {
        let KeyOrigin::Api { rights, old_secrets } = &self.origin else { return None };
        let rights = ApiKeyRights { grants, ..rights.clone() };
        // Earlier releases know no edits, but do take the version that seems to be rotated later.
        let rotated_at = self.version.rotated_at + Duration::from_secs(1);
        let version = KeyVersion { edit: self.version.edit.next(), rotated_at, ..self.version };
        let origin = KeyOrigin::Api { rights, old_secrets: old_secrets.clone() };
        Some(Arc::new(Self { expiration, version, ..self.with_origin(origin) }))
    }

    /// Returns the same key with the secret of `next` too, which a token has bought under its name. Each secret
    /// works until its own end, and the one that lasts longest is the key's current one.
    pub fn renew(&self, next: &Self, now: Timestamp) -> Arc<Self> {
        let (longer, shorter) =
            if next.expiration >= self.expiration { (next, self) } else { (self, next) };
        let old = OldSecret::new(shorter.key.clone(), shorter.expiration);
        let origin = longer.origin_with(old.joining(self.old_secrets(), now));
        let rotations = self.version.rotations.saturating_add(1);
        let version = KeyVersion { rotations, rotated_at: now, ..self.version };
        Arc::new(Self { version, ..longer.with_origin(origin) })
    }

    /// Returns the same key with these old secrets.
    pub(super) fn with_old_secrets(self: &Arc<Self>, old_secrets: Vec<OldSecret>) -> Arc<Self> {
        if OldSecret::are_same(self.old_secrets(), &old_secrets) {
            return self.clone();
        }
        Arc::new(self.with_origin(self.origin_with(old_secrets)))
    }

    pub(super) fn without_ended_secrets(self: &Arc<Self>, now: Timestamp) -> Arc<Self> {
        let valid = self.old_secrets().iter().filter(|old| old.is_valid(now));
        self.with_old_secrets(valid.cloned().collect())
    }

    fn origin_with(&self, old_secrets: Vec<OldSecret>) -> KeyOrigin {
        match &self.origin {
            KeyOrigin::Api { rights, .. } => KeyOrigin::Api { rights: rights.clone(), old_secrets },
            KeyOrigin::Negotiated(agreed) => {
                KeyOrigin::Negotiated(Agreement { old_secrets, ..agreed.clone() })
            }
        }
    }

    /// Returns the same key with the rights and the expiration of `other`, if that has the later edit.
    fn with_later_edit(self: Arc<Self>, other: &Self) -> Arc<Self> {
        match &other.origin {
            KeyOrigin::Api { rights, .. } if other.version.edit > self.version.edit => {
                let old_secrets = self.old_secrets().to_vec();
                Arc::new(Self {
                    expiration: other.expiration,
                    version: KeyVersion { edit: other.version.edit, ..self.version },
                    ..self.with_origin(KeyOrigin::Api { rights: rights.clone(), old_secrets })
                })
            }
            _ => self,
        }
    }

    fn with_origin(&self, origin: KeyOrigin) -> Self {
        let shared_use = SharedUse::default();
        Self { key: self.key.clone(), origin, rank: AtomicU64::new(0), shared_use, ..*self }
    }

    /// The lineage of a key that is negotiated with this one.
    pub fn lineage_of_successor(&self) -> Lineage {
        let lineage =
            |agreed: &Agreement| agreed.lineage.of_successor(self.version.id, &self.key.name);
        self.agreement().map(lineage).unwrap_or_default()
    }

    /// The keys that descend from a negotiated key. Those of an API key depend on its roots instead.
    pub(super) fn successors(&self) -> Option<Successors> {
        Some(self.agreement()?.lineage.successors(self.version.id))
    }

    /// The digest of the TKEY query, if that carried the secret and so could set it again.
    pub(super) fn query_with_secret(&self) -> Option<[u8; 20]> {
        let agreed = self.agreement()?;
        (agreed.mode == Mode::RESOLVER_ASSIGNED).then_some(agreed.request)
    }

    /// Whether the key is a GSS context, which cannot leave this process and so is never stored.
    pub fn is_context(&self) -> bool {
        matches!(self.key.material, KeyMaterial::Gss(_))
    }

    pub fn agreement(&self) -> Option<&Agreement> {
        match &self.origin {
            KeyOrigin::Negotiated(agreement) => Some(agreement),
            KeyOrigin::Api { .. } => None,
        }
    }

    /// Who has the secret: the key's identity, or the gateway that asked on its behalf. The name of
    /// a negotiated key says nothing, as its client chooses that.
    pub fn holder(&self) -> &Identity {
        let gateway = self.agreement().and_then(|agreement| agreement.gateway.as_ref());
        gateway.unwrap_or(&self.key.owner.identity)
    }

    fn made_at(&self) -> Timestamp {
        self.agreement().map_or(self.inception, |agreement| agreement.made_at)
    }

    pub(super) fn ownership(&self) -> Ownership {
        Ownership { holder: self.holder().clone(), since: self.made_at() }
    }

    pub fn grants(&self) -> &[Grant] {
        match &self.origin {
            KeyOrigin::Api { rights, .. } => &rights.grants,
            KeyOrigin::Negotiated(_) => &[],
        }
    }

    pub fn replaced_key(&self) -> Option<&ReplacedKey> {
        match &self.origin {
            KeyOrigin::Api { rights, .. } => rights.replaces.as_deref(),
            KeyOrigin::Negotiated(_) => None,
        }
    }

    pub fn is_made_by(&self, token: &str) -> bool {
        matches!(&self.origin, KeyOrigin::Api { rights, .. } if rights.made_by.as_deref() == Some(token))
    }

    pub fn old_secrets(&self) -> &[OldSecret] {
        match &self.origin {
            KeyOrigin::Api { old_secrets, .. } => old_secrets,
            KeyOrigin::Negotiated(agreed) => &agreed.old_secrets,
        }
    }

    /// The entry's root credentials, from which other keys can descend, each with its end time.
    pub(super) fn roots(&self) -> impl Iterator<Item = (RootCredential, Timestamp)> {
        let old = self.old_secrets().iter().map(|old| (old.key.owner.root, old.until));
        let all = [(self.key.owner.root, self.expiration)].into_iter().chain(old);
        all.filter(|_| self.agreement().is_none())
            .map(|(root, end)| (root, end.min(self.expiration)))
    }

    /// Whether this key wins over `other`, a different key of the same name. An API key wins over a
    /// negotiated key. Between two of one kind, the later one wins. The order depends on the
    /// entries alone, so every replica picks the same one, whichever it learns of first.
    pub(super) fn wins_over(&self, other: &Self) -> bool {
        let rank = |entry: &Self| (entry.agreement().is_none(), entry.made_at(), entry.version.id);
        rank(self) > rank(other)
    }

    /// Joins two versions of one key. The result has the later secret and the later edit, and an old secret
    /// only for as long as both allow it.
    pub(super) fn merge(self: &Arc<Self>, other: &Arc<Self>) -> Arc<Self> {
        let (later, earlier) =
            if self.position() >= other.position() { (self, other) } else { (other, self) };
        // The newest old secrets come first, and `earlier` dates from before they were replaced.
        let ahead = (later.version.rotations - earlier.version.rotations) as usize;
        let (newer, shared) = later.old_secrets().split_at(ahead.min(later.old_secrets().len()));
        let shared = shared.iter().filter_map(|ours| {
            let is_same = |theirs: &&OldSecret| theirs.key.material == ours.key.material;
            Some(ours.ending_by(earlier.old_secrets().iter().find(is_same)?.until))
        });
        later
            .with_old_secrets(newer.iter().cloned().chain(shared).collect())
            .with_later_edit(earlier)
    }

    /// Whether `other` is this key, in any version.
    pub(super) fn is_same_key(&self, other: &Self) -> bool {
        self.version.id == other.version.id
    }

    /// Whether this version would take the place of `other` in a merge of the two.
    pub(super) fn is_later_version_of(self: &Arc<Self>, other: &Arc<Self>) -> bool {
        self.is_same_key(other) && other.merge(self).is_same(self) && !other.is_same(self)
    }

    /// Whether `other` is this very version of this key.
    pub fn is_same(&self, other: &Self) -> bool {
        self.is_same_key(other)
            && self.position() == other.position()
            && self.version.edit == other.version.edit
            && OldSecret::are_same(self.old_secrets(), other.old_secrets())
    }

    /// Whether `other` has another secret from the same number of rotations, which shows that two
    /// replicas have each rotated the key without knowing of the other.
    pub(super) fn competes_with(&self, other: &Self) -> bool {
        self.version.rotations == other.version.rotations && self.key.material != other.key.material
    }

    /// Orders the versions of one key. Release 0.1 drops a key's lineage and its time of making
    /// when it writes the key back, so the version that has them is ahead.
    fn position(&self) -> impl Ord + use<> {
        let made_at = self.agreement().map(|agreed| (agreed.made_at, agreed.request));
        let root = self.key.owner.root.fingerprint;
        (self.version.rotations, self.version.rotated_at, root, made_at)
    }
}

/// Whose a key is or was. This decides which admin tokens may learn about the key.
#[derive(Clone)]
pub struct Ownership {
    /// See [`KeyEntry::holder`].
    pub holder: Identity,
    /// When the key was made, or zero if that is not known.
    pub since: Timestamp,
}

/// How a key was negotiated.
///
/// The proxy's answer stays with the key, so a retransmission gets it again for as long as the key
/// lives.
#[derive(Clone)]
pub struct Agreement {
    pub mode: Mode,
    /// The address of the client that negotiated the key.
    pub remote: IpAddr,
    /// The gateway that asked, if the key has the identity of a host whose KX record names it.
    pub gateway: Option<Identity>,
    pub lineage: Lineage,
    /// When the proxy agreed, or zero if that is not known. The client picks the inception.
    pub made_at: Timestamp,
    /// A digest of who asked and for what.
    pub request: [u8; 20],
    /// The Key Data of the TKEY record in the proxy's answer.
    pub data: Box<[u8]>,
    /// The data of the proxy's KEY record, in the modes that have one.
    pub server_key: Box<[u8]>,
    /// The secrets that earlier tokens have bought under the same name.
    pub old_secrets: Vec<OldSecret>,
}

impl Agreement {
    /// The `mode` of a key that a token has bought. TKEY reserves this number.
    pub const EXCHANGE: Mode = Mode(0);

    pub fn is_exchange(&self) -> bool {
        self.mode == Self::EXCHANGE
    }
}
