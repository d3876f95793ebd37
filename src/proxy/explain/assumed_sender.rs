//! Who would send a request that is only being explained. Start at [`AssumedSender::find`].

use std::sync::Arc;

use crate::key::table::KeyTable;
use crate::key::tsig::RequestError;
use crate::key::{Algorithm, Key, KeyMaterial, KeyOwner, Secret, Sig0Signer};
use crate::policy::Identity;
use crate::proxy::Proxy;
use crate::proxy::rules::Rules;
use crate::proxy::sender::Sender;
use crate::util::time::Timestamp;
use crate::wire::Name;

/// A client whose signature is taken to be good.
pub(super) enum AssumedSender {
    Unsigned,
    Tsig(Arc<Key>),
    Sig0(Arc<Sig0Signer>),
    /// An identity for which the proxy has no key now, with a key that stands in for one.
    Unknown(Arc<Key>),
    /// The holder of a key that only the server can verify, with a key that stands in for that.
    PassedOn(Arc<Key>),
    /// The holder of a key that no longer verifies.
    Rejected(RequestError),
}

impl AssumedSender {
    /// Finds the holder of the key that is named like `identity`, in the order in which a request would.
    pub(super) fn find(
        identity: Option<&Identity>,
        proxy: &Proxy,
        rules: &Rules,
        now: Timestamp,
    ) -> Self {
        let Some(identity) = identity else { return Self::Unsigned };
        let name = match identity.as_str().parse::<Name>() {
            Ok(name) if !identity.is_principal() => name,
            _ => return Self::Unknown(stand_in(identity, Name::root_ref())),
        };
        let Rules { keyring, policy, .. } = rules;
        let stored = proxy.find_in_table(&name, rules, now).map(|entry| entry.key.clone());
        let is_off = |algorithm| !rules.algorithms.contains(algorithm);
        let signer = keyring.signers().find(|signer| signer.name == name);
        match (keyring.key(&name).cloned().map_or(stored, Ok), signer) {
            (Ok(key), _) if key.material.algorithm().is_some_and(is_off) => {
                Self::Rejected(RequestError::Md5Off)
            }
            (Ok(key), _) => Self::Tsig(key),
            (_, Some(signer)) => Self::Sig0(signer.clone()),
            _ if policy.passes_through(&name) => Self::PassedOn(stand_in(identity, &name)),
            (Err(Some(removal)), _) => Self::Rejected(RequestError::Removed(removal)),
            (Err(None), _) => Self::Unknown(stand_in(identity, &name)),
        }
    }

    pub(super) fn owner(&self) -> Option<&KeyOwner> {
        match self {
            Self::Tsig(key) | Self::Unknown(key) | Self::PassedOn(key) => Some(&key.owner),
            Self::Sig0(signer) => Some(&signer.owner),
            Self::Unsigned | Self::Rejected(_) => None,
        }
    }

    /// Who held the table's key named like `identity`, if that key no longer verifies.
    pub(super) fn former_holder(
        &self,
        identity: Option<&Identity>,
        table: &KeyTable,
        rules: &Rules,
    ) -> Option<Identity> {
        let name = identity.filter(|identity| !identity.is_principal())?.as_str().parse().ok()?;
        if !matches!(self, Self::Rejected(_) | Self::Unknown(_))
            || rules.keyring.key(&name).is_some()
        {
            return None;
        }
        Some(table.ownership(&name)?.holder)
    }

    /// What has been assumed beyond a good signature, if anything has.
    pub(super) fn note(&self) -> Option<&'static str> {
        let Self::Unknown(key) = self else { return None };
        Some(if key.owner.identity.is_principal() {
            "this holds for a principal that has a GSS context with the proxy"
        } else {
            "no key of this name is known here; an API key may have more grants of its own"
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
            Self::Rejected(error) => Sender::Failed(error.clone()),
        }
    }
}

/// A key for a sender whose secret the proxy does not have. Like an API key, it has no rights by default.
fn stand_in(identity: &Identity, name: &Name) -> Arc<Key> {
    let owner = KeyOwner { identity: identity.clone(), ..KeyOwner::for_api_key(name) };
    let material = KeyMaterial::hmac(Algorithm::DEFAULT, Secret::random(Secret::MIN_LEN));
    Arc::new(Key::with_owner(owner, name, material))
}
