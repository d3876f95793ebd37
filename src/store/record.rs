//! Format 1 of a stored key, revocation and overlap, each a JSON object.
//!
//! Users have these records on disk, so any later version must be able to read every one. Start at
//! [`Row`] and [`decode`].

use std::net::IpAddr;
use std::sync::Arc;

use data_encoding::BASE64;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::key::table::{
    Agreement, ApiKeyRights, EditStamp, KeyEntry, KeyOrigin, KeyVersion, Lineage, OldSecret,
    ReplacedKey, Revocation, RevocationScope, RevokedKey, RevokedSecrets, StoreWrites, Successors,
};
use crate::key::{Key, KeyMaterial, KeyOwner, RootCredential, RootKind, Secret};
use crate::policy::{GrantSpec, Identity, IdentityKind};
use crate::util::time::Timestamp;
use crate::wire::{Mode, Name};

/// The old secrets of one key from a file.
#[derive(Clone)]
pub(super) struct FileOverlap {
    /// The root credential of the secret that has replaced them.
    pub(super) successor: RootCredential,
    pub(super) old_secrets: Vec<OldSecret>,
}

pub(super) const FORMAT: u64 = 1;

/// The records of one kind, under the name of their table in redb and their hash in Redis.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub(super) enum Collection {
    Keys,
    Revocations,
    /// The old secrets of keys from files. The log does not name these, so earlier releases miss nothing.
    Overlaps,
}

impl Collection {
    pub(super) const ALL: [Self; 3] = [Self::Keys, Self::Revocations, Self::Overlaps];

    /// The word for one record, in the context of its seal and in a backup.
    pub(super) fn kind(self) -> &'static str {
        match self {
            Self::Keys => "key",
            Self::Revocations => "revocation",
            Self::Overlaps => "overlap",
        }
    }
}

/// A record to save under `name` or, without `json`, to remove.
pub(super) struct Row {
    pub(super) collection: Collection,
    pub(super) name: String,
    pub(super) json: Option<Zeroizing<Vec<u8>>>,
}

impl Row {
    pub(super) fn all_of(writes: &StoreWrites) -> Vec<Self> {
        let keys = writes.keys.iter().map(|(name, state)| Self::key(name, state.as_deref().ok()));
        let revocations = writes.revocations.iter().map(|revocation| Self::revocation(revocation));
        let dropped =
            writes.dropped.iter().map(|id| Self::new(Collection::Revocations, id, None::<()>));
        keys.chain(revocations).chain(dropped).collect()
    }

    pub(super) fn key(name: &Name, entry: Option<&KeyEntry>) -> Self {
        Self::new(Collection::Keys, name, entry.map(encode))
    }

    pub(super) fn revocation(revocation: &Revocation) -> Self {
        Self::new(Collection::Revocations, revocation.id(), Some(encode_revocation(revocation)))
    }

    pub(super) fn overlap(name: &Name, overlap: Option<&FileOverlap>) -> Self {
        Self::new(Collection::Overlaps, name, overlap.map(encode_overlap))
    }

    fn new(collection: Collection, name: impl ToString, record: Option<impl Serialize>) -> Self {
        let json = record.map(|it| serde_json::to_vec(&it).expect("strings and numbers serialize"));
        Self { collection, name: name.to_string(), json: json.map(Zeroizing::new) }
    }
}

#[derive(Serialize, Deserialize)]
struct StoredKey {
    id: u64,
    rotations: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rotated_at: Option<u64>,
    /// The count and the tiebreak of the last edit.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    edit: Option<(u32, u32)>,
    algorithm: String,
    secret: Zeroizing<String>,
    identity: String,
    root_kind: RootKind,
    root: String,
    /// When the key's owner expires, in Unix seconds. This is absent if the owner never does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    line_ends: Option<u64>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    not_renewable: bool,
    inception: u64,
    expiration: Option<u64>,
    origin: StoredOrigin,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StoredOrigin {
    Tkey(StoredAgreement),
    Api {
        grants: Vec<GrantSpec>,
        /// The grants that earlier releases cannot read, each with its place among all grants.
        #[serde(default, skip_serializing_if = "Vec::is_empty")]
        later_grants: Vec<(usize, GrantSpec)>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        replaces: Option<String>,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        made_by: Option<Arc<str>>,
        old_secrets: Vec<StoredOldSecret>,
    },
}

#[derive(Serialize, Deserialize)]
struct StoredAgreement {
    mode: u16,
    remote: IpAddr,
    request: String,
    data: String,
    server_key: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    gateway: Option<String>,
    #[serde(default, skip_serializing_if = "Lineage::is_empty")]
    lineage: Lineage,
    #[serde(default)]
    made_at: u64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    old_secrets: Vec<StoredOldSecret>,
}

#[derive(Serialize, Deserialize)]
struct StoredOldSecret {
    secret: Zeroizing<String>,
    root: String,
    until: u64,
}

#[derive(Serialize, Deserialize)]
struct StoredRevocation {
    name: String,
    id: u64,
    at: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    query: Option<String>,
    scope: StoredScope,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    key_holder: Option<String>,
    /// Earlier releases skip this, and are left with the revocation of a key that never was.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    order: Option<StoredOrder>,
}

/// The fields of a [`RevokedKey`] that a revocation does not have.
#[derive(Serialize, Deserialize)]
struct StoredOrder {
    holder: String,
    secrets: Option<StoredSecrets>,
    reason: Option<Box<str>>,
    token: Box<str>,
    restored: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredSecrets {
    digests: Vec<String>,
    roots: Vec<(RootKind, String)>,
    successors: Option<Successors>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    covers_servers_key: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum StoredScope {
    Permanent { successors: Option<Successors> },
    Temporary { reason: String, until: u64, holder: u64 },
}

/// The old secrets of a key from a file.
#[derive(Serialize, Deserialize)]
struct StoredOverlap {
    successor: String,
    old_secrets: Vec<StoredFileSecret>,
}

#[derive(Serialize, Deserialize)]
struct StoredFileSecret {
    algorithm: String,
    secret: Zeroizing<String>,
    until: u64,
}

fn encode(entry: &KeyEntry) -> StoredKey {
    let Key { material, owner, .. } = &*entry.key;
    let old_secret = |old: &OldSecret| StoredOldSecret {
        secret: old.key.material.to_base64(),
        root: BASE64.encode(&old.key.owner.root.fingerprint),
        until: old.until.0,
    };
    let edit = entry.version.edit;
    let grants = |are_later| {
        let all = entry.grants().iter().enumerate();
        all.filter(move |(_, it)| it.has_later_fields() == are_later)
            .map(|(at, it)| (at, it.into()))
    };
    StoredKey {
        id: entry.version.id,
        rotations: entry.version.rotations,
        rotated_at: Some(entry.version.rotated_at.0).filter(|&time| time != 0),
        edit: (edit.count > 0).then_some((edit.count, edit.tiebreak)),
        algorithm: material.to_string(),
        secret: material.to_base64(),
        identity: owner.identity.to_string(),
        root_kind: if owner.root.kind == RootKind::Issuer {
            RootKind::Signer
        } else {
            owner.root.kind
        },
        not_renewable: !owner.is_renewable,
        root: BASE64.encode(&owner.root.fingerprint),
        line_ends: (owner.until != Timestamp::NEVER).then_some(owner.until.0),
        inception: entry.inception.0,
        expiration: (entry.expiration != Timestamp::NEVER).then_some(entry.expiration.0),
        origin: match &entry.origin {
            KeyOrigin::Negotiated(agreement) => StoredOrigin::Tkey(StoredAgreement {
                mode: agreement.mode.0,
                remote: agreement.remote,
                gateway: agreement.gateway.as_ref().map(ToString::to_string),
                lineage: agreement.lineage.clone(),
                made_at: agreement.made_at.0,
                request: BASE64.encode(&agreement.request),
                data: BASE64.encode(&agreement.data),
                server_key: BASE64.encode(&agreement.server_key),
                old_secrets: agreement.old_secrets.iter().map(old_secret).collect(),
            }),
            KeyOrigin::Api { rights, old_secrets } => StoredOrigin::Api {
                grants: grants(false).map(|(_, grant)| grant).collect(),
                later_grants: grants(true).collect(),
                made_by: rights.made_by.clone(),
                replaces: rights.replaces.as_ref().map(|old| old.name.to_string()),
                old_secrets: old_secrets.iter().map(old_secret).collect(),
            },
        },
    }
}

/// Reads the record that was filed under `name`. Returns `None` if it is malformed.
pub(super) fn decode(name: &Name, bytes: &[u8]) -> Option<Arc<KeyEntry>> {
    let record: StoredKey = serde_json::from_slice(bytes).ok()?;
    let is_negotiated = matches!(record.origin, StoredOrigin::Tkey(_));
    let algorithm = record.algorithm.parse().ok()?;
    let identity = Identity::restore(&record.identity);
    let kind =
        if identity.kind() == IdentityKind::Subject { RootKind::Issuer } else { record.root_kind };
    let is_renewable = !record.not_renewable;
    let key = |secret: &str, root: &str| {
        let root = RootCredential { kind, fingerprint: octets(root)? };
        let until = record.line_ends.map_or(Timestamp::NEVER, Timestamp);
        let owner =
            KeyOwner { identity: identity.clone(), root, is_negotiated, is_renewable, until };
        let material = KeyMaterial::hmac(algorithm, Secret::from_base64(secret).ok()?);
        Some(Key::with_owner(owner, name, material))
    };
    let old = |old: &StoredOldSecret| {
        Some(OldSecret::new(Arc::new(key(&old.secret, &old.root)?), Timestamp(old.until)))
    };
    let origin = match &record.origin {
        StoredOrigin::Tkey(stored) => KeyOrigin::Negotiated(Agreement {
            mode: Mode(stored.mode),
            remote: stored.remote,
            gateway: stored.gateway.as_deref().map(Identity::restore),
            lineage: stored.lineage.clone(),
            made_at: Timestamp(stored.made_at),
            request: octets(&stored.request)?,
            data: octets(&stored.data)?,
            server_key: octets(&stored.server_key)?,
            old_secrets: stored.old_secrets.iter().map(old).collect::<Option<_>>()?,
        }),
        StoredOrigin::Api { grants, later_grants, replaces, made_by, old_secrets } => {
            let mut grants: Vec<_> = grants.iter().collect();
            later_grants.iter().for_each(|(at, grant)| grants.insert(grants.len().min(*at), grant));
            let grants = grants.into_iter().map(|grant| grant.parse().ok());
            let replaces = replaces.as_deref().map(str::parse).transpose().ok()?;
            KeyOrigin::Api {
                rights: ApiKeyRights {
                    grants: grants.collect::<Option<_>>()?,
                    replaces: replaces.map(ReplacedKey::new),
                    made_by: made_by.clone(),
                },
                old_secrets: old_secrets.iter().map(old).collect::<Option<_>>()?,
            }
        }
    };
    let times =
        [Timestamp(record.inception), record.expiration.map_or(Timestamp::NEVER, Timestamp)];
    let rotated_at = Timestamp(record.rotated_at.unwrap_or_default());
    let edit =
        record.edit.map(|(count, tiebreak)| EditStamp { count, tiebreak }).unwrap_or_default();
    let version = KeyVersion { id: record.id, rotations: record.rotations, rotated_at, edit };
    Some(KeyEntry::restore(key(&record.secret, &record.root)?, times, origin, version))
}

fn encode_revocation(revocation: &Revocation) -> StoredRevocation {
    StoredRevocation {
        name: revocation.name.to_string(),
        id: revocation.key_id,
        at: revocation.at.0,
        key_holder: revocation.key_holder.as_ref().map(ToString::to_string),
        query: revocation.query.map(|query| BASE64.encode(&query)),
        scope: match revocation.scope {
            RevocationScope::Permanent { successors } => StoredScope::Permanent { successors },
            RevocationScope::Restorable(_) => StoredScope::Permanent { successors: None },
            RevocationScope::Temporary { reason, until, holder } => StoredScope::Temporary {
                reason: <&str>::from(reason).into(),
                until: until.0,
                holder,
            },
        },
        order: revocation.revoked_key().map(|revoked| encode_order(revoked)),
    }
}

fn encode_order(revoked: &RevokedKey) -> StoredOrder {
    let root = |root: &RootCredential| (root.kind, BASE64.encode(&root.fingerprint));
    StoredOrder {
        holder: revoked.holder.to_string(),
        secrets: revoked.secrets.as_ref().map(|secrets| StoredSecrets {
            digests: secrets.digests.iter().map(|digest| BASE64.encode(digest)).collect(),
            roots: secrets.roots.iter().map(root).collect(),
            successors: secrets.successors,
            covers_servers_key: secrets.covers_servers_key,
        }),
        reason: revoked.reason.clone(),
        token: revoked.token.clone(),
        restored: revoked.is_restored,
    }
}

fn decode_secrets(stored: &StoredSecrets) -> Option<RevokedSecrets> {
    let root = |(kind, text): &(_, String)| {
        Some(RootCredential { kind: *kind, fingerprint: octets(text)? })
    };
    Some(RevokedSecrets {
        digests: stored.digests.iter().map(|text| octets(text)).collect::<Option<_>>()?,
        roots: stored.roots.iter().map(root).collect::<Option<_>>()?,
        successors: stored.successors,
        covers_servers_key: stored.covers_servers_key,
    })
}

/// Reads the record of a revocation. Returns `None` if it is malformed.
pub(super) fn decode_revocation(bytes: &[u8]) -> Option<Arc<Revocation>> {
    let record: StoredRevocation = serde_json::from_slice(bytes).ok()?;
    if let Some(order) = record.order {
        let revoked = RevokedKey {
            id: record.id,
            name: record.name.parse().ok()?,
            holder: Identity::restore(&order.holder),
            secrets: match &order.secrets {
                Some(secrets) => Some(decode_secrets(secrets)?),
                None => None,
            },
            at: Timestamp(record.at),
            reason: order.reason,
            token: order.token,
            is_restored: order.restored,
        };
        return Some(Arc::new(revoked.into()));
    }
    Some(Arc::new(Revocation {
        name: record.name.parse().ok()?,
        key_id: record.id,
        at: Timestamp(record.at),
        key_holder: record.key_holder.as_deref().map(Identity::restore),
        query: match record.query {
            Some(query) => Some(octets(&query)?),
            None => None,
        },
        scope: match record.scope {
            StoredScope::Permanent { successors } => RevocationScope::Permanent { successors },
            StoredScope::Temporary { reason, until, holder } => RevocationScope::Temporary {
                reason: reason.parse().ok()?,
                until: Timestamp(until),
                holder,
            },
        },
    }))
}

fn encode_overlap(overlap: &FileOverlap) -> StoredOverlap {
    let stored = |old: &OldSecret| StoredFileSecret {
        algorithm: old.key.material.to_string(),
        secret: old.key.material.to_base64(),
        until: old.until.0,
    };
    StoredOverlap {
        successor: BASE64.encode(&overlap.successor.fingerprint),
        old_secrets: overlap.old_secrets.iter().map(stored).collect(),
    }
}

/// Reads the overlap that was filed under `name`. Returns `None` if it is malformed.
pub(super) fn decode_overlap(name: &Name, bytes: &[u8]) -> Option<FileOverlap> {
    let record: StoredOverlap = serde_json::from_slice(bytes).ok()?;
    let old_secret = |old: &StoredFileSecret| {
        let key =
            Key::new(name, old.algorithm.parse().ok()?, Secret::from_base64(&old.secret).ok()?);
        Some(OldSecret::new(Arc::new(key), Timestamp(old.until)))
    };
    Some(FileOverlap {
        successor: RootCredential { kind: RootKind::File, fingerprint: octets(&record.successor)? },
        old_secrets: record.old_secrets.iter().map(old_secret).collect::<Option<_>>()?,
    })
}

fn octets<T: TryFrom<Vec<u8>>>(text: &str) -> Option<T> {
    BASE64.decode(text.as_bytes()).ok()?.try_into().ok()
}
