//! The routes that say who has used each key, from where and for what. Start at [`list`].

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Admin;
use super::caller::Caller;
use super::input::{self, NamePath};
use super::known_keys::{self, IdentitySource, KnownKey};
use super::problem::{PROBLEM, Problem};
use super::usage_view::{UsageContext, UsageView, WatchView, unused_for};
use crate::config::values;
use crate::policy::Identity;
use crate::store::{self, UsageRecords};
use crate::usage::{KeyUsage, WatchRecord};

#[derive(Serialize, Deserialize, ToSchema)]
pub struct UsagePage {
    #[serde(flatten)]
    pub watch: WatchView,
    pub keys: Vec<UsageView>,
    /// Pass this as `after` for the next page. It is null on the last.
    pub next: Option<String>,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct SingleUsage {
    #[serde(flatten)]
    pub usage: UsageView,
    #[serde(flatten)]
    pub watch: WatchView,
}

/// The use of every key, signer and principal, in order of name.
#[utoipa::path(get, path = "/v1/usage", operation_id = "list_usage", security(("token" = [])),
    params(
        ("limit" = Option<u32>, Query, description = "Keys on a page", minimum = 1, maximum = 10000),
        ("after" = Option<String>, Query, description = "The `next` of the page before"),
        ("unused" = Option<String>, Query, description = "Only the keys that were watched for this long without a use", example = "90d"),
    ),
    responses(
        (status = OK, description = "A page of keys", body = UsagePage),
        (status = "4XX", description = "A bad token or parameter", body = Problem, content_type = PROBLEM),
        (status = "5XX", description = "The store is down", body = Problem, content_type = PROBLEM),
    ),
)]
pub(super) async fn list(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    RawQuery(query): RawQuery,
) -> Result<Json<UsagePage>, Problem> {
    let filter = UsageFilter::parse(&query.unwrap_or_default())?;
    let _ = admin.store.refresh().await;
    let context = UsageContext::new(&admin);
    let page =
        admin.usage.with_records(move |records| Box::pin(filter.page(records, caller, context)));
    Ok(Json(page.await?))
}

/// The use of one key, signer or principal. A negotiated key has the record of the key that it descends from.
#[utoipa::path(get, path = "/v1/usage/{name}", operation_id = "show_usage", security(("token" = [])), params(("name" = String, Path)), responses(
    (status = OK, description = "Its use", body = SingleUsage),
    (status = "4XX", description = "A bad token; 404 if there is no such key, and no record of one", body = Problem, content_type = PROBLEM),
    (status = "5XX", description = "The store is down", body = Problem, content_type = PROBLEM),
))]
pub(super) async fn show(
    State(admin): State<Arc<Admin>>,
    Extension(caller): Extension<Caller>,
    name: NamePath,
) -> Result<Json<SingleUsage>, Problem> {
    let (identity, usage, watch) =
        find(&admin, &caller, input::path_identity(name, &admin.proxy.rules())?).await?;
    let context = UsageContext::new(&admin);
    let usage = UsageView::new(&identity, &usage, &watch, &context);
    Ok(Json(SingleUsage { usage, watch: context.watch_view(&watch) }))
}

/// Reads the record that has the use of the key named like `asked`, if `caller` may see it.
pub(super) async fn find(
    admin: &Admin,
    caller: &Caller,
    asked: Identity,
) -> Result<(Identity, KeyUsage, WatchRecord), Problem> {
    let _ = admin.store.refresh().await;
    let rules = admin.proxy.rules();
    let identity = known_keys::recorded_as(asked, &admin.proxy, &rules);
    let wanted = [identity.clone()];
    let (mut usages, watch) = admin
        .usage
        .with_records(move |records| {
            Box::pin(async move {
                let watch = records.save().await?;
                Ok((records.get(&wanted).await?, watch))
            })
        })
        .await?;
    let usage = usages.pop().unwrap_or_default();
    let known = KnownKey::of(&identity, &usage, &admin.proxy, &rules);
    if !caller.sees_use_since(
        known.holder(&identity, &usage),
        usage.first_used(),
        &admin.proxy,
        &rules,
    ) {
        return Err(Problem::for_field(
            StatusCode::FORBIDDEN,
            "name",
            "it is not among the token's keys",
        ));
    }
    let has_key = !matches!(
        known.source,
        IdentitySource::Removed | IdentitySource::Principal | IdentitySource::Subject
    );
    if !has_key && usage.last_used().is_none() {
        return Err(Problem::new(
            StatusCode::NOT_FOUND,
            "there is no key of this name, and no use of one",
        ));
    }
    Ok((identity, usage, watch))
}

/// The query parameters of a listing.
pub(super) struct UsageFilter {
    limit: usize,
    after: Option<Identity>,
    unused: Option<Duration>,
}

impl UsageFilter {
    pub(super) fn parse(query: &str) -> Result<Self, Problem> {
        let mut filter = Self { limit: 100, after: None, unused: None };
        for (field, text) in form_urlencoded::parse(query.as_bytes()) {
            let invalid = |what: String| Problem::invalid(&field, what);
            match &*field {
                "limit" => filter.limit = values::number(1..=10_000)(&text).map_err(invalid)?,
                "after" => filter.after = Some(Identity::restore(&text)),
                "unused" => {
                    filter.unused = Some(values::duration("1s", "20000d")(&text).map_err(invalid)?)
                }
                _ => {
                    return Err(invalid(
                        "unknown parameter; there are limit, after and unused".into(),
                    ));
                }
            }
        }
        Ok(filter)
    }

    /// Selects one page, in one pass over the records.
    async fn page(
        self,
        records: &mut UsageRecords,
        caller: Caller,
        context: UsageContext,
    ) -> Result<UsagePage, store::Error> {
        let watch = records.save().await?;
        let mut without_record = KnownKey::all(&context.proxy, &context.rules, caller.scope());
        // One row more than the page holds shows that there is a next page.
        let mut rows = BTreeMap::new();
        let mut offer = |identity: Identity, read: &dyn Fn() -> KeyUsage| {
            let is_too_late = rows.len() > self.limit && rows.keys().next_back() < Some(&identity);
            if !is_too_late
                && self.after.as_ref() < Some(&identity)
                && let usage = read()
                && self.matches(&caller, &identity, &usage, &watch, &context)
            {
                rows.insert(identity, usage);
                if rows.len() > self.limit + 1 {
                    rows.pop_last();
                }
            }
        };
        records
            .for_each(|identity, read| {
                without_record.remove(&identity);
                offer(identity, read);
            })
            .await?;
        without_record.into_keys().for_each(|identity| offer(identity, &KeyUsage::default));
        let has_more = rows.len() > self.limit && rows.pop_last().is_some();
        Ok(UsagePage {
            watch: context.watch_view(&watch),
            keys: rows
                .iter()
                .map(|(it, usage)| UsageView::new(it, usage, &watch, &context))
                .collect(),
            next: rows.keys().next_back().filter(|_| has_more).map(ToString::to_string),
        })
    }

    fn matches(
        &self,
        caller: &Caller,
        identity: &Identity,
        usage: &KeyUsage,
        watch: &WatchRecord,
        context: &UsageContext,
    ) -> bool {
        let known = context.known(identity, usage);
        known.source != IdentitySource::Removed
            && caller.sees_use_since(
                known.holder(identity, usage),
                usage.first_used(),
                &context.proxy,
                &context.rules,
            )
            && self.unused.is_none_or(|span| {
                unused_for(usage, known, watch) >= span && context.unseen_use(identity).is_none()
            })
    }
}
