//! Who would send a request that is only being explained. Start at [`AssumedSender::find`].

use std::sync::Arc;

use crate::key::table::{KeyEntry, KeyTable};
use crate::key::tsig::RequestError;
use crate::key::{Algorithm, Key, KeyMaterial, KeyOwner, Secret, Sig0Signer};
use crate::policy::Identity;
use crate::proxy::Proxy;
use crate::proxy::failure::Failure;
use crate::proxy::rules::Rules;
use crate::proxy::sender::{ForeignSender, ForeignSignature, Sender};
use crate::util::time::Timestamp;
use crate::wire::Name;

/// Whether the key table has the store's keys. Without them, a key that is not found may well exist.
#[derive(Clone, Copy, PartialEq)]
pub enum TableKnowledge {
    Live,
    Missing,
}

/// A client whose signature is taken to be good.
pub(super) enum AssumedSender {
    Unsigned,
    Tsig(Arc<Key>),
    Sig0(Arc<Sig0Signer>),
    /// An identity whose key the proxy cannot see, with a key that stands in for one.
    Unknown(Arc<Key>),
    /// The holder of a key that only the server can verify, with a key that stands in for that.
    PassedOn(Arc<Key>),
    /// A Kerberos principal, where the proxy has no keytab.
    PassedOnContext,
    /// The holder of a key that does not verify.
    Rejected(RequestError),
}

impl AssumedSender {
    /// Finds the holder of the key that is named like `identity`, in the order in which a request would.
    pub(super) fn find(
        identity: Option<&Identity>,
        proxy: &Proxy,
        rules: &Rules,
        table: TableKnowledge,
        now: Timestamp,
    ) -> Self {
        let Some(identity) = identity else { return Self::Unsigned };
        let revoked = &proxy.table.revoked;
        if identity.is_principal() && rules.tkey.acceptor.is_none() {
            return Self::PassedOnContext;
        }
        if revoked.of_identity(identity).is_some() {
            return Self::Rejected(RequestError::Revoked);
        }
        let Some(name) = identity.key_name() else {
            return Self::Unknown(stand_in(identity, Name::root_ref()));
        };
        let Rules { keyring, policy, .. } = rules;
        let stored = proxy.find_in_table(&name, rules, now).map(|entry| entry.key.clone());
        let is_off = |algorithm| !rules.algorithms.contains(algorithm);
        let signer = keyring.signers().find(|signer| signer.name == name);
        match (keyring.key(&name).cloned().map_or(stored, Ok), signer) {
            (Ok(key), _) if key.material.algorithm().is_some_and(is_off) => {
                Self::Rejected(RequestError::Md5Off)
            }
            (Ok(key), _) if revoked.of_key(&key).is_none() => Self::Tsig(key),
            (Err(_), Some(signer)) if revoked.of_signer(signer).is_none() => {
                Self::Sig0(signer.clone())
            }
            (Ok(_), _) | (_, Some(_)) => Self::Rejected(RequestError::Revoked),
            _ if revoked.of_unverified(&name).is_some() => Self::Rejected(RequestError::Revoked),
            _ if policy.passes_through(&name) => Self::PassedOn(stand_in(identity, &name)),
            (Err(Some(removal)), _) => Self::Rejected(RequestError::Removed(removal)),
            (Err(None), _) if table == TableKnowledge::Missing => {
                Self::Unknown(stand_in(identity, &name))
            }
            (Err(None), _) if let Some(key) = delegated_key(identity, proxy, rules, now) => {
                Self::Tsig(key)
            }
            (Err(None), _) if policy.server_authorizes() && policy.server.has_unlisted_keys => {
                Self::PassedOn(stand_in(identity, &name))
            }
            (Err(None), _) => Self::Rejected(RequestError::UnknownKey),
        }
    }

    pub(super) fn owner(&self) -> Option<&KeyOwner> {
        match self {
            Self::Tsig(key) | Self::Unknown(key) | Self::PassedOn(key) => Some(&key.owner),
            Self::Sig0(signer) => Some(&signer.owner),
            Self::Unsigned | Self::PassedOnContext | Self::Rejected(_) => None,
        }
    }

    /// Who held the table's key named like `identity`, if that key no longer verifies.
    pub(super) fn former_holder(
        &self,
        identity: Option<&Identity>,
        table: &KeyTable,
        rules: &Rules,
    ) -> Option<Identity> {
        let name = identity?.key_name()?;
        if matches!(self, Self::Tsig(_) | Self::Sig0(_)) || rules.keyring.key(&name).is_some() {
            return None;
        }
        Some(table.ownership(&name)?.holder)
    }

    /// What has been assumed beyond a good signature, if anything has.
    pub(super) fn note(&self) -> Option<&'static str> {
        Some(match self {
            Self::Unknown(key) if key.owner.identity.is_principal() => {
                "this holds for a principal that has a GSS context with the proxy"
            }
            Self::Unknown(key) if key.name.is_root() => {
                "this holds for a key that the subject's token has bought, which takes a grant"
            }
            Self::Unknown(_) => {
                "no key of this name is in the files; this holds if the store has one, which may have more grants of its own"
            }
            Self::PassedOn(_) => "the proxy cannot tell whether the server has this key",
            Self::PassedOnContext => "without tkey.keytab, the proxy does not see principals",
            _ => return None,
        })
    }

    /// The sender that the proxy would find.
    pub(super) fn on_the_wire(&self, proxy: &Proxy, rules: &Rules) -> Sender<'_> {
        match self {
            Self::Unsigned => Sender::Unsigned,
            Self::Tsig(key) | Self::Unknown(key) => Sender::with_key(key, &proxy.table),
            Self::Sig0(signer) => Sender::with_signer(signer, rules.sig0_reply_key.is_some()),
            Self::PassedOn(key) => {
                Sender::with_foreign_key(&key.name, proxy.is_known_to_verify(rules))
            }
            Self::PassedOnContext => Sender::Foreign(ForeignSender {
                name: Name::root_ref(),
                signature: ForeignSignature::Tsig { is_gss: true, is_plausible: true },
                failure: Failure::Signature(RequestError::UnknownKey),
                server_verifies: proxy.is_known_to_verify(rules),
            }),
            Self::Rejected(error) => Sender::Failed(error.clone()),
        }
    }
}

/// A valid key that a gateway has got for the host `identity`.
fn delegated_key(
    identity: &Identity,
    proxy: &Proxy,
    rules: &Rules,
    now: Timestamp,
) -> Option<Arc<Key>> {
    rules.tkey.trust.as_ref()?;
    let is_valid =
        |entry: &&Arc<KeyEntry>| proxy.table.invalid_reason(entry, &rules.keyring, now).is_none();
    let entries = proxy.table.entries();
    let entry =
        entries.iter().filter(|entry| entry.key.owner.identity == *identity).find(is_valid)?;
    Some(entry.key.clone())
}

/// A key for a sender whose secret the proxy does not have. Like an API key, it has no rights by default.
fn stand_in(identity: &Identity, name: &Name) -> Arc<Key> {
    let owner = KeyOwner { identity: identity.clone(), ..KeyOwner::for_api_key(name) };
    let material = KeyMaterial::hmac(Algorithm::DEFAULT, Secret::random(Secret::MIN_LEN));
    Arc::new(Key::with_owner(owner, name, material))
}
