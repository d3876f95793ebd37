//! Keys as the API shows them, and pages of them. Start at [`list`]. No secret passes through here.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{RawQuery, State};
use axum::{Extension, Json};
use serde::Serialize;
use strum::VariantNames;
use tokio::time::timeout;
use utoipa::ToSchema;

use super::caller::Caller;
use super::problem::{PROBLEM, Problem};
use super::{Admin, input};
use crate::config::values;
use crate::key::table::{
    Agreement, KeyEntry, KeyOrigin, Keyring, OldSecret, RevokedKey, RevokedKeys,
};
use crate::key::{Key, Sig0Signer};
use crate::policy::{Glob, GrantSpec, Identity, TokenScope};
use crate::proxy::{Proxy, Rules};
use crate::util::time::Timestamp;
use crate::wire::Name;

/// A key of the table. Times are in RFC 3339's form.
#[derive(Serialize, ToSchema)]
#[schema(as = Key)]
pub(super) struct KeyView {
    name: String,
    algorithm: String,
    source: Source,
    /// Whose grants apply.
    identity: String,
    /// The issuer of the token, if the identity is its subject.
    #[serde(skip_serializing_if = "Option::is_none")]
    issuer: Option<String>,
    state: KeyState,
    /// Who negotiated it.
    remote_address: Option<String>,
    inception: Option<String>,
    expiration: Option<String>,
    /// From the record of use. For a negotiated key, it is what this replica has learnt since its start.
    last_used: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<String>,
    /// Who negotiated it on behalf of the identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    gateway: Option<String>,
    /// The TKEY mode.
    #[serde(skip_serializing_if = "Option::is_none")]
    mode: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    grants: Option<Vec<GrantSpec>>,
    /// The key whose rights it has.
    #[serde(skip_serializing_if = "Option::is_none")]
    replaces: Option<String>,
    /// The secrets that it had before, and that still work.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    overlaps: Vec<Overlap>,
    #[serde(skip_serializing_if = "Option::is_none")]
    revocation: Option<RevocationView>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Revocation)]
pub(super) struct RevocationView {
    time: String,
    reason: Option<String>,
    /// The admin token that has revoked the key.
    token: String,
    /// `secret` if a new secret under the same name would work, and otherwise `name`.
    binds: &'static str,
}

impl From<&RevokedKey> for RevocationView {
    fn from(order: &RevokedKey) -> Self {
        Self {
            time: order.at.to_string(),
            reason: order.reason.as_deref().map(Into::into),
            token: order.token.to_string(),
            binds: if order.secrets.is_some() { "secret" } else { "name" },
        }
    }
}

#[derive(Serialize, ToSchema)]
struct Overlap {
    until: String,
    last_used: Option<String>,
    /// The last 16 addresses that used the old secret, the latest first.
    clients: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, ToSchema, strum::EnumString, VariantNames)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum Source {
    File,
    Sig0,
    Api,
    Tkey,
    Gss,
    /// A workload's token has bought the key.
    Exchange,
    /// The proxy has no such key, and leaves it to the server unless it is revoked.
    Server,
}

#[derive(Clone, Copy, PartialEq, Serialize, ToSchema, strum::EnumString, VariantNames)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum KeyState {
    Active,
    /// An old secret works too.
    Rotating,
    Revoked,
}

/// A key or a signer to show.
#[derive(Clone, Copy)]
pub(super) enum ListedKey<'a> {
    File(&'a Key, &'a [OldSecret]),
    Stored(&'a KeyEntry),
    Signer(&'a Sig0Signer),
    Server(&'a ServersKey),
}

/// A key that the proxy does not verify: one that it leaves to the server, or a name that is revoked.
pub(super) struct ServersKey {
    name: Name,
    identity: Identity,
    /// The key itself, if the proxy keeps it for the keys that replace it.
    key: Option<Arc<Key>>,
}

impl ServersKey {
    /// The keys that are revoked but in no file and, if `has_others`, those that only the server verifies.
    pub(super) fn all(proxy: &Proxy, rules: &Rules, has_others: bool) -> Vec<Self> {
        let Rules { keyring, policy, .. } = rules;
        let signers: foldhash::HashSet<_> = keyring.signers().map(|signer| &signer.name).collect();
        let is_listed = |name: &Name| {
            keyring.key(name).is_some()
                || signers.contains(name)
                || proxy.find_in_table(name, rules, Timestamp::now()).is_ok()
        };
        let orders = proxy.table.revoked.all();
        let unlisted = orders.iter().filter(|it| it.may_be_servers() && !is_listed(&it.name));
        let mut identities: BTreeSet<_> = unlisted.map(|order| order.subject()).collect();
        if has_others {
            let md5_keys = keyring.signing_keys().map(|key| &key.name);
            identities.extend(md5_keys.chain(&policy.server.server_only_keys).map(Identity::named));
        }
        let key = |identity: Identity| {
            let name = identity.key_name().unwrap_or_else(Name::root);
            Self { key: keyring.signing_key(&name).cloned(), name, identity }
        };
        identities.into_iter().map(key).collect()
    }

    pub(super) fn identity(&self) -> &Identity {
        &self.identity
    }
}

impl<'a> ListedKey<'a> {
    pub(super) fn from_file(key: &'a Key, keyring: &'a Keyring) -> Self {
        Self::File(key, keyring.old_secrets(&key.name))
    }

    pub(super) fn view(self, revoked: &RevokedKeys, now: Timestamp) -> KeyView {
        let entry = self.entry();
        let agreement = entry.and_then(KeyEntry::agreement);
        let time = |time: Option<Timestamp>| {
            time.filter(|&time| time != Timestamp::NEVER).map(|time| time.to_string())
        };
        let overlap = |old: &OldSecret| Overlap {
            until: old.until.to_string(),
            last_used: time(old.key.last_use.get()),
            clients: old.clients().iter().map(ToString::to_string).collect(),
        };
        let of_key =
            |key: &'a Key| (key.material.to_string(), key.last_use.get(), key.file.as_ref());
        let (algorithm, last_used, file) = match self {
            Self::File(key, _) => of_key(key),
            Self::Stored(entry) => {
                let (algorithm, last_used, file) = of_key(&entry.key);
                (algorithm, last_used.max(entry.shared_use.last_heard()), file)
            }
            Self::Signer(signer) => (
                signer.algorithm.mnemonic().unwrap_or_default().into(),
                signer.last_use.get(),
                None,
            ),
            Self::Server(ServersKey { key: Some(key), .. }) => of_key(key),
            Self::Server(_) => ("unknown".into(), None, None),
        };
        let subject = self.identity().issuer_and_subject();
        KeyView {
            name: self.label(),
            algorithm,
            source: self.source(),
            identity: subject.map_or(self.identity().as_str(), |(_, subject)| subject).into(),
            issuer: subject.map(|(issuer, _)| issuer.into()),
            state: self.state(revoked, now),
            remote_address: agreement.map(|agreement| agreement.remote.to_string()),
            inception: time(entry.map(|entry| entry.inception)),
            expiration: time(entry.map(|entry| entry.expiration)),
            last_used: time(last_used),
            file: file.map(|file| file.display().to_string()),
            gateway: agreement.and_then(|it| it.gateway.as_ref()).map(ToString::to_string),
            mode: agreement.filter(|it| !it.is_exchange()).map(|it| it.mode.label()),
            grants: entry
                .filter(|entry| entry.agreement().is_none())
                .map(|entry| entry.grants().iter().map(GrantSpec::from).collect()),
            replaces: entry.and_then(KeyEntry::replaced_key).map(|old| old.name.to_string()),
            overlaps: self.overlaps(revoked, now).map(overlap).collect(),
            revocation: self.revocation(revoked).as_deref().map(Into::into),
        }
    }

    fn name(self) -> &'a Name {
        match self {
            Self::File(key, _) => &key.name,
            Self::Stored(entry) => &entry.key.name,
            Self::Signer(signer) => &signer.name,
            Self::Server(key) => &key.name,
        }
    }

    /// The name as text. A revoked principal or subject has only its identity.
    fn label(self) -> String {
        match self {
            Self::Server(key) => key.identity.to_string(),
            _ => self.name().to_string(),
        }
    }

    fn identity(self) -> &'a Identity {
        match self {
            Self::File(key, _) => &key.owner.identity,
            Self::Stored(entry) => &entry.key.owner.identity,
            Self::Signer(signer) => &signer.owner.identity,
            Self::Server(key) => &key.identity,
        }
    }

    fn entry(self) -> Option<&'a KeyEntry> {
        if let Self::Stored(entry) = self { Some(entry) } else { None }
    }

    pub(super) fn holder(self) -> &'a Identity {
        self.entry().map_or(self.identity(), KeyEntry::holder)
    }

    fn source(self) -> Source {
        match self {
            Self::File(..) => Source::File,
            Self::Signer(_) => Source::Sig0,
            Self::Server(_) => Source::Server,
            Self::Stored(KeyEntry { origin: KeyOrigin::Api { .. }, .. }) => Source::Api,
            Self::Stored(entry) if entry.is_context() => Source::Gss,
            Self::Stored(entry) if entry.agreement().is_some_and(Agreement::is_exchange) => {
                Source::Exchange
            }
            Self::Stored(_) => Source::Tkey,
        }
    }

    fn state(self, revoked: &RevokedKeys, now: Timestamp) -> KeyState {
        if self.revocation(revoked).is_some() {
            KeyState::Revoked
        } else if self.overlaps(revoked, now).next().is_some() {
            KeyState::Rotating
        } else {
            KeyState::Active
        }
    }

    fn revocation(self, revoked: &RevokedKeys) -> Option<Arc<RevokedKey>> {
        match self {
            Self::File(key, _) => revoked.of_key(key),
            Self::Stored(entry) => revoked.of_key(&entry.key),
            Self::Signer(signer) => revoked.of_signer(signer),
            Self::Server(key) if key.name.is_root() => revoked.of_identity(&key.identity),
            Self::Server(key) => revoked.of_unverified(&key.name),
        }
    }

    fn overlaps(
        self,
        revoked: &RevokedKeys,
        now: Timestamp,
    ) -> impl Iterator<Item = &'a OldSecret> {
        let old_secrets = match self {
            Self::File(_, old_secrets) => old_secrets,
            Self::Stored(entry) => entry.old_secrets(),
            Self::Signer(_) | Self::Server(_) => &[],
        };
        old_secrets
            .iter()
            .filter(move |old| old.is_valid(now) && revoked.of_key(&old.key).is_none())
    }

    /// Whether the identity or the name has `part` in it. Only a negotiated key has a name of its own.
    fn mentions(self, part: &str) -> bool {
        // A name can be written with its final dot.
        let has_part = |text: &str| (text.to_ascii_lowercase() + ".").contains(part);
        has_part(self.identity().as_str())
            || self.entry().is_some_and(|it| it.key.owner.is_negotiated)
                && has_part(&self.name().to_string())
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Page {
    keys: Vec<KeyView>,
    /// Pass this as `after` for the next page. It is null on the last.
    next: Option<String>,
    /// How many keys there are on all pages.
    total: usize,
}

/// List keys, in order of name.
#[utoipa::path(get, path = "/v1/keys", security(("token" = [])),
    params(
        ("limit" = Option<u32>, Query, description = "Keys on a page", minimum = 1, maximum = 1000),
        ("after" = Option<String>, Query, description = "The `next` of the page before"),
        ("source" = Option<Source>, Query),
        ("signers" = Option<bool>, Query, description = "Whether SIG(0) signers are listed too, as they are with the source sig0"),
        ("server_keys" = Option<bool>, Query, description = "Whether the keys that only the server verifies are listed too, as they are with the source server"),
        ("state" = Option<KeyState>, Query),
        ("identity" = Option<String>, Query, description = "An identity or a glob, as in a grant"),
        ("search" = Option<String>, Query, description = "A part of the name or of the identity, in either case"),
    ),
    responses(
        (status = OK, description = "A page of keys", body = Page),
        (status = "4XX", description = "A bad token or parameter", body = Problem, content_type = PROBLEM),
    ),
)]
pub(super) async fn list(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    RawQuery(query): RawQuery,
) -> Result<Json<Page>, Problem> {
    let filter = KeyFilter::parse(
        &query.unwrap_or_default(),
        caller.scope().clone(),
        &admin.proxy.rules().policy.issuers,
    )?;
    let proxy = admin.proxy.clone();
    let _ = admin.store.refresh().await;
    let mut page = admin.queue.compute(move || filter.page(&proxy, Timestamp::now())).await;
    add_recorded_use(&mut page.keys, &admin).await;
    Ok(Json(page))
}

/// Moves each key's `last_used` up to that of its record, as far as the store gives that in time.
pub(super) async fn add_recorded_use(keys: &mut [KeyView], admin: &Admin) {
    const MAX_WAIT: Duration = Duration::from_secs(2);

    // A signer has one record for all of its key pairs, which cannot tell which of them is in use.
    let rules = admin.proxy.rules();
    let is_one_of_several = |key: &KeyView| {
        let name = key.name.parse::<Name>();
        key.source == Source::Sig0
            && name.is_ok_and(|name| rules.keyring.signers_of(&name).len() > 1)
    };
    let mut keys: Vec<_> = keys
        .iter_mut()
        .filter(|key| key.name == key.identity && key.remote_address.is_none())
        .filter(|key| !is_one_of_several(key))
        .collect();
    let identities: Vec<_> = keys.iter().map(|key| Identity::restore(&key.identity)).collect();
    // Pending use is read first, as it may move to the store meanwhile.
    let mut times: Vec<_> = identities.iter().map(|it| admin.proxy.usage.last_used(it)).collect();
    let stored =
        admin.usage.with_records(|records| Box::pin(async move { records.get(&identities).await }));
    if admin.store.outage().is_none()
        && let Ok(Ok(stored)) = timeout(MAX_WAIT, stored).await
    {
        times.iter_mut().zip(stored).for_each(|(time, usage)| *time = usage.last_used().max(*time));
    }
    for (key, time) in keys.iter_mut().zip(times) {
        // Times in RFC 3339's form sort as text. An earlier key may have had the name.
        let time =
            time.map(|time| time.to_string()).filter(|time| Some(time) >= key.inception.as_ref());
        key.last_used = key.last_used.take().max(time);
    }
}

/// The query parameters of a listing, and the scope of its caller.
#[derive(Default)]
pub(super) struct KeyFilter {
    scope: TokenScope,
    limit: usize,
    after: Option<Name>,
    source: Option<Source>,
    has_signers: bool,
    has_server_keys: bool,
    state: Option<KeyState>,
    identity: Option<Glob>,
    /// The text to search for, in lower case.
    search: Option<String>,
}

impl KeyFilter {
    pub(super) fn parse(
        query: &str,
        scope: TokenScope,
        issuers: &[String],
    ) -> Result<Self, Problem> {
        const UNKNOWN: &str = "unknown parameter; there are limit, after, source, signers, server_keys, state, identity and search";
        let mut filter = Self { scope, limit: 100, ..Self::default() };
        for (field, text) in form_urlencoded::parse(query.as_bytes()) {
            let invalid = |what: String| Problem::invalid(&field, what);
            let flag = || values::boolean(&text).map_err(|what| invalid(what.into()));
            match &*field {
                "limit" => filter.limit = values::number(1..=1000)(&text).map_err(invalid)?,
                "after" => filter.after = Some(input::name(&field, &text)?),
                "source" => filter.source = Some(values::one_of(&text).map_err(invalid)?),
                "signers" => filter.has_signers = flag()?,
                "server_keys" => filter.has_server_keys = flag()?,
                "state" => filter.state = Some(values::one_of(&text).map_err(invalid)?),
                "identity" => {
                    filter.identity = Some(
                        Glob::parse_among(&text, issuers).map_err(|what| invalid(what.into()))?,
                    )
                }
                "search" => filter.search = Some(text.to_ascii_lowercase()),
                _ => return Err(invalid(UNKNOWN.into())),
            }
        }
        Ok(filter)
    }

    /// Selects one page. This takes one pass over the table with no lock held, so no sorted index
    /// has to be kept.
    fn page(&self, proxy: &Proxy, now: Timestamp) -> Page {
        let rules = proxy.rules();
        let entries = proxy.table.entries();
        let keyring = &rules.keyring;
        let files = keyring.keys().map(|key| ListedKey::from_file(key, keyring));
        let visible = |entry: &&Arc<KeyEntry>| {
            keyring.key(&entry.key.name).is_none()
                && proxy.table.invalid_reason(entry, keyring, now).is_none()
        };
        let stored = entries.iter().filter(visible).map(|entry| ListedKey::Stored(entry));
        let signers = keyring.signers().map(|signer| ListedKey::Signer(signer));
        let has_server_keys = self.has_server_keys || self.source == Some(Source::Server);
        let server_keys = ServersKey::all(proxy, &rules, has_server_keys);
        let all =
            files.chain(stored).chain(signers).chain(server_keys.iter().map(ListedKey::Server));
        let revoked = &proxy.table.revoked;
        let mut rows: Vec<_> = all.filter(|&row| self.matches(row, revoked, now)).collect();
        let total = rows.len();
        if let Some(after) = &self.after {
            rows.retain(|row| row.name().labels().gt(after.labels()));
        }

        let by_name =
            |a: &ListedKey<'_>, b: &ListedKey<'_>| a.name().labels().cmp(b.name().labels());
        let remaining = rows.len();
        if remaining > self.limit {
            // A signer can have several keys and share its name with a TSIG key. A page has all of its last name.
            let last = *rows.select_nth_unstable_by(self.limit - 1, by_name).1;
            rows.retain(|row| by_name(row, &last).is_le());
        }
        rows.sort_by(by_name);
        Page {
            next: if rows.len() < remaining {
                rows.last().map(|row| row.name().to_string())
            } else {
                None
            },
            keys: rows.iter().map(|row| row.view(revoked, now)).collect(),
            total,
        }
    }

    fn matches(&self, row: ListedKey<'_>, revoked: &RevokedKeys, now: Timestamp) -> bool {
        let is_listed =
            self.has_signers || row.source() != Source::Sig0 || row.revocation(revoked).is_some();
        self.source.map_or(is_listed, |source| source == row.source())
            && self.state.is_none_or(|state| state == row.state(revoked, now))
            && self.identity.as_ref().is_none_or(|glob| glob.matches(row.identity()))
            && self.scope.has_keys_of(row.holder())
            && self.search.as_ref().is_none_or(|part| row.mentions(part))
    }
}
