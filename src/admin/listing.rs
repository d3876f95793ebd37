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
use crate::key::Key;
use crate::key::table::{KeyEntry, KeyOrigin, Keyring, OldSecret};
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

/// A key to show, which is from a file or from the key table.
#[derive(Clone, Copy)]
pub(super) struct ListedKey<'a> {
    key: &'a Key,
    old_secrets: &'a [OldSecret],
    /// A file's key has no entry in the table.
    entry: Option<&'a KeyEntry>,
}

impl<'a> ListedKey<'a> {
    pub(super) fn from_file(key: &'a Key, keyring: &'a Keyring) -> Self {
        Self { key, old_secrets: keyring.old_secrets(&key.name), entry: None }
    }

    pub(super) fn from_table(entry: &'a KeyEntry) -> Self {
        Self { key: &entry.key, old_secrets: entry.old_secrets(), entry: Some(entry) }
    }

    pub(super) fn view(self, now: Timestamp) -> KeyView {
        let Self { key, entry, .. } = self;
        let agreement = entry.and_then(KeyEntry::agreement);
        let time = |time: Option<Timestamp>| {
            time.filter(|&time| time != Timestamp::NEVER).map(|time| time.to_string())
        };
        let overlap = |old: &OldSecret| Overlap {
            until: old.until.to_string(),
            last_used: time(old.key.last_used()),
            clients: old.clients().iter().map(ToString::to_string).collect(),
        };
        KeyView {
            name: key.name.to_string(),
            algorithm: key.material.to_string(),
            source: self.source(),
            identity: key.owner.identity.to_string(),
            state: self.state(now),
            remote_address: agreement.map(|agreement| agreement.remote.to_string()),
            inception: time(entry.map(|entry| entry.inception)),
            expiration: time(entry.map(|entry| entry.expiration)),
            last_used: time(key.last_used()),
            file: key.file.as_ref().map(|file| file.display().to_string()),
            gateway: agreement.and_then(|it| it.gateway.as_ref()).map(ToString::to_string),
            mode: agreement.map(|agreement| agreement.mode.label()),
            grants: entry
                .filter(|entry| entry.agreement().is_none())
                .map(|entry| entry.grants().iter().map(GrantSpec::from).collect()),
            overlaps: self.overlaps(now).map(overlap).collect(),
        }
    }

    fn holder(self) -> &'a Identity {
        self.entry.map_or(&self.key.owner.identity, KeyEntry::holder)
    }

    fn source(self) -> Source {
        match self.entry {
            None => Source::File,
            Some(KeyEntry { origin: KeyOrigin::Api { .. }, .. }) => Source::Api,
            Some(entry) if entry.is_context() => Source::Gss,
            Some(_) => Source::Tkey,
        }
    }

    fn state(self, now: Timestamp) -> KeyState {
        if self.overlaps(now).next().is_some() { KeyState::Rotating } else { KeyState::Active }
    }

    fn overlaps(self, now: Timestamp) -> impl Iterator<Item = &'a OldSecret> {
        self.old_secrets.iter().filter(move |old| old.is_valid(now))
    }
}

#[derive(Serialize, ToSchema)]
pub(super) struct Page {
    keys: Vec<KeyView>,
    /// Pass this as `after` for the next page. It is null on the last.
    next: Option<String>,
}

/// List keys, in order of name.
#[utoipa::path(get, path = "/v1/keys", security(("token" = [])),
    params(
        ("limit" = Option<u32>, Query, description = "Keys on a page", minimum = 1, maximum = 1000),
        ("after" = Option<String>, Query, description = "The `next` of the page before"),
        ("source" = Option<Source>, Query),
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
    state: Option<KeyState>,
    identity: Option<Glob>,
    /// The text to search for, in lower case.
    search: Option<String>,
}

impl KeyFilter {
    pub(super) fn parse(query: &str, scope: TokenScope) -> Result<Self, Problem> {
        const UNKNOWN: &str =
            "unknown parameter; there are limit, after, source, state, identity and search";
        let mut filter = Self { scope, limit: 100, ..Self::default() };
        for (field, text) in form_urlencoded::parse(query.as_bytes()) {
            let invalid = |what: String| Problem::invalid(&field, what);
            match &*field {
                "limit" => filter.limit = values::number(1..=1000)(&text).map_err(invalid)?,
                "after" => filter.after = Some(input::name(&field, &text)?),
                "source" => filter.source = Some(values::one_of(&text).map_err(invalid)?),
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
        let stored = entries.iter().filter(visible).map(|entry| ListedKey::from_table(entry));
        let mut rows: Vec<_> = files.chain(stored).filter(|&row| self.matches(row, now)).collect();

        let by_name =
            |a: &ListedKey<'_>, b: &ListedKey<'_>| a.key.name.labels().cmp(b.key.name.labels());
        let more = rows.len() > self.limit;
        if more {
            rows.select_nth_unstable_by(self.limit, by_name);
            rows.truncate(self.limit);
        }
        rows.sort_unstable_by(by_name);
        Page {
            next: if more { rows.last().map(|row| row.key.name.to_string()) } else { None },
            keys: rows.iter().map(|row| row.view(now)).collect(),
        }
    }

    fn matches(&self, row: ListedKey<'_>, now: Timestamp) -> bool {
        self.after.as_ref().is_none_or(|after| row.key.name.labels().gt(after.labels()))
            && self.source.is_none_or(|source| source == row.source())
            && self.state.is_none_or(|state| state == row.state(now))
            && self.identity.as_ref().is_none_or(|glob| glob.matches(&row.key.owner.identity))
            && self.scope.has_keys_of(row.holder())
            && self.search.as_ref().is_none_or(|part| mentions(row.key, part))
    }
}

/// Whether the key's identity or name has `part` in it. Only a negotiated key has a name of its own.
fn mentions(key: &Key, part: &str) -> bool {
    key.owner.identity.as_str().to_ascii_lowercase().contains(part)
        || key.owner.is_negotiated && key.name.to_string().contains(part)
}
