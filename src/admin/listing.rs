//! Keys as the API shows them, and pages of them. Start at [`list`]. No secret passes through here.

use std::sync::Arc;

use axum::extract::{RawQuery, State};
use axum::{Extension, Json};
use serde::Serialize;
use strum::VariantNames;
use utoipa::ToSchema;

use super::caller::Caller;
use super::problem::{PROBLEM, Problem};
use super::{Admin, input};
use crate::config::values;
use crate::key::table::{KeyEntry, KeyOrigin, Keyring, OldSecret};
use crate::key::{Key, KeyOwner, Sig0Signer};
use crate::policy::{Glob, GrantSpec, Identity, TokenScope};
use crate::proxy::Proxy;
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
    state: KeyState,
    /// Who negotiated it.
    remote_address: Option<String>,
    inception: Option<String>,
    expiration: Option<String>,
    /// Since this replica started.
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
    /// The secrets that it had before, and that still work.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    overlaps: Vec<Overlap>,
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
}

#[derive(Clone, Copy, PartialEq, Serialize, ToSchema, strum::EnumString, VariantNames)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum KeyState {
    Active,
    /// An old secret works too.
    Rotating,
}

/// A key or a signer to show.
#[derive(Clone, Copy)]
pub(super) enum ListedKey<'a> {
    File(&'a Key, &'a [OldSecret]),
    Stored(&'a KeyEntry),
    Signer(&'a Sig0Signer),
}

impl<'a> ListedKey<'a> {
    pub(super) fn from_file(key: &'a Key, keyring: &'a Keyring) -> Self {
        Self::File(key, keyring.old_secrets(&key.name))
    }

    pub(super) fn view(self, now: Timestamp) -> KeyView {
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
            Self::Stored(entry) => of_key(&entry.key),
            Self::Signer(signer) => (
                signer.algorithm.mnemonic().unwrap_or_default().into(),
                signer.last_use.get(),
                None,
            ),
        };
        KeyView {
            name: self.name().to_string(),
            algorithm,
            source: self.source(),
            identity: self.owner().identity.to_string(),
            state: self.state(now),
            remote_address: agreement.map(|agreement| agreement.remote.to_string()),
            inception: time(entry.map(|entry| entry.inception)),
            expiration: time(entry.map(|entry| entry.expiration)),
            last_used: time(last_used),
            file: file.map(|file| file.display().to_string()),
            gateway: agreement.and_then(|it| it.gateway.as_ref()).map(ToString::to_string),
            mode: agreement.map(|agreement| agreement.mode.label()),
            grants: entry
                .filter(|entry| entry.agreement().is_none())
                .map(|entry| entry.grants().iter().map(GrantSpec::from).collect()),
            overlaps: self.overlaps(now).map(overlap).collect(),
        }
    }

    fn name(self) -> &'a Name {
        match self {
            Self::File(key, _) => &key.name,
            Self::Stored(entry) => &entry.key.name,
            Self::Signer(signer) => &signer.name,
        }
    }

    fn owner(self) -> &'a KeyOwner {
        match self {
            Self::File(key, _) => &key.owner,
            Self::Stored(entry) => &entry.key.owner,
            Self::Signer(signer) => &signer.owner,
        }
    }

    fn entry(self) -> Option<&'a KeyEntry> {
        if let Self::Stored(entry) = self { Some(entry) } else { None }
    }

    fn holder(self) -> &'a Identity {
        self.entry().map_or(&self.owner().identity, KeyEntry::holder)
    }

    fn source(self) -> Source {
        match self {
            Self::File(..) => Source::File,
            Self::Signer(_) => Source::Sig0,
            Self::Stored(KeyEntry { origin: KeyOrigin::Api { .. }, .. }) => Source::Api,
            Self::Stored(entry) if entry.is_context() => Source::Gss,
            Self::Stored(_) => Source::Tkey,
        }
    }

    fn state(self, now: Timestamp) -> KeyState {
        if self.overlaps(now).next().is_some() { KeyState::Rotating } else { KeyState::Active }
    }

    fn overlaps(self, now: Timestamp) -> impl Iterator<Item = &'a OldSecret> {
        let old_secrets = match self {
            Self::File(_, old_secrets) => old_secrets,
            Self::Stored(entry) => entry.old_secrets(),
            Self::Signer(_) => &[],
        };
        old_secrets.iter().filter(move |old| old.is_valid(now))
    }

    /// Whether the identity or the name has `part` in it. Only a negotiated key has a name of its own.
    fn mentions(self, part: &str) -> bool {
        // A name can be written with its final dot.
        let has_part = |text: &str| (text.to_ascii_lowercase() + ".").contains(part);
        has_part(self.owner().identity.as_str())
            || self.owner().is_negotiated && has_part(&self.name().to_string())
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
    let filter = KeyFilter::parse(&query.unwrap_or_default(), caller.scope().clone())?;
    let proxy = admin.proxy.clone();
    let _ = admin.store.refresh().await;
    Ok(Json(admin.queue.compute(move || filter.page(&proxy, Timestamp::now())).await))
}

/// The query parameters of a listing, and the scope of its caller.
#[derive(Default)]
pub(super) struct KeyFilter {
    scope: TokenScope,
    limit: usize,
    after: Option<Name>,
    source: Option<Source>,
    has_signers: bool,
    state: Option<KeyState>,
    identity: Option<Glob>,
    /// The text to search for, in lower case.
    search: Option<String>,
}

impl KeyFilter {
    pub(super) fn parse(query: &str, scope: TokenScope) -> Result<Self, Problem> {
        const UNKNOWN: &str = "unknown parameter; there are limit, after, source, signers, state, identity and search";
        let mut filter = Self { scope, limit: 100, ..Self::default() };
        for (field, text) in form_urlencoded::parse(query.as_bytes()) {
            let invalid = |what: String| Problem::invalid(&field, what);
            match &*field {
                "limit" => filter.limit = values::number(1..=1000)(&text).map_err(invalid)?,
                "after" => filter.after = Some(input::name(&field, &text)?),
                "source" => filter.source = Some(values::one_of(&text).map_err(invalid)?),
                "signers" => {
                    filter.has_signers =
                        values::boolean(&text).map_err(|what| invalid(what.into()))?
                }
                "state" => filter.state = Some(values::one_of(&text).map_err(invalid)?),
                "identity" => {
                    filter.identity = Some(text.parse().map_err(|what: &str| invalid(what.into()))?)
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
        let all = files.chain(stored).chain(signers);
        let mut rows: Vec<_> = all.filter(|&row| self.matches(row, now)).collect();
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
            keys: rows.iter().map(|row| row.view(now)).collect(),
            total,
        }
    }

    fn matches(&self, row: ListedKey<'_>, now: Timestamp) -> bool {
        let is_listed = self.has_signers || row.source() != Source::Sig0;
        self.source.map_or(is_listed, |source| source == row.source())
            && self.state.is_none_or(|state| state == row.state(now))
            && self.identity.as_ref().is_none_or(|glob| glob.matches(&row.owner().identity))
            && self.scope.has_keys_of(row.holder())
            && self.search.as_ref().is_none_or(|part| row.mentions(part))
    }
}
