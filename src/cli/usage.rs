//! The `keys usage` command. Start at [`list`].

use axum::http::Method;
use serde_json::json;

use super::Result;
use super::api::{ApiClient, encode};
use super::table::{self, aligned};
use crate::admin::{SingleUsage, UsagePage, UsageView, WatchView};
use crate::config::values;

/// How many entries of a list, and how many gaps, the table shows.
const MAX_SHOWN: usize = 3;

/// Prints a table of all keys or, with `unused`, of those that were watched for so long without a use.
pub(super) async fn list(api: &ApiClient, unused: Option<&str>, is_json: bool) -> Result {
    let filter = unused.map(|time| format!("&unused={}", encode(time))).unwrap_or_default();
    let first = format!("/usage?limit=10000{filter}");
    let mut all: UsagePage = serde_json::from_value(api.call(Method::GET, &first, None).await?)?;
    while let Some(after) = all.next {
        let path = format!("{first}&after={}", encode(&after));
        let page: UsagePage = serde_json::from_value(api.call(Method::GET, &path, None).await?)?;
        all.keys.extend(page.keys);
        all.next = page.next;
    }
    if is_json {
        return Ok(table::print(&format!("{:#}", json!(all)))?);
    }
    let heading =
        ["NAME", "SOURCE", "LAST_USED", "REQUESTS", "OPERATIONS", "ZONES", "ADDRESSES", "NOTE"];
    let mut text = aligned([heading.map(String::from)].into_iter().chain(all.keys.iter().map(row)));
    text += &format!("\n\n{}", describe_watch(&all.watch));
    let wanted = unused.and_then(|time| values::duration("1s", "20000d")(time).ok());
    if let Some(wanted) = wanted.filter(|wanted| wanted.as_secs() > all.watch.watched_seconds) {
        let wanted = span(wanted.as_secs());
        text += &format!(
            "\nno key can be called unused for {wanted} yet, as the proxy has not watched for that long"
        );
    }
    Ok(table::print(&text)?)
}

/// Prints all that is known of one key's use.
pub(super) async fn show(api: &ApiClient, name: &str, is_json: bool) -> Result {
    let reply = api.call(Method::GET, &format!("/usage/{}", encode(name)), None).await?;
    if is_json {
        return Ok(table::print(&format!("{reply:#}"))?);
    }
    let SingleUsage { usage, watch } = serde_json::from_value(reply)?;
    let list = |name: &str, items: &[String]| {
        let is_generalized = usage.generalized.iter().any(|list| list == name);
        let note =
            is_generalized.then(|| "(generalized, as there were too many to keep apart)".into());
        items.iter().cloned().chain(note).collect::<Vec<_>>()
    };
    let places = usage.named_at.iter().map(|it| format!("{} ({})", it.place, it.statement));
    let more_places =
        (usage.named_at_more > 0).then(|| format!("and {} more", usage.named_at_more));
    let rows = [
        ("name", vec![usage.name.clone()]),
        ("source", vec![usage.source.to_string()]),
        ("first_used", usage.first_used.iter().cloned().collect()),
        ("last_used", usage.last_used.iter().cloned().collect()),
        ("requests", vec![format!("{}, of which {} refused", usage.requests, usage.refused)]),
        (
            "operations",
            usage.counts.iter().map(|(name, count)| format!("{name}: {count}")).collect(),
        ),
        ("addresses", list("addresses", &usage.addresses)),
        ("zones", list("zones", &usage.zones)),
        ("names", list("names", &usage.names)),
        ("types", list("types", &usage.types)),
        ("named_at", places.chain(more_places).collect()),
        ("note", notes(&usage)),
    ];
    let row = |(field, lines): (&str, Vec<String>)| [field.into(), or_dash(lines.join("\n"))];
    Ok(table::print(&format!(
        "{}\n\n{}",
        aligned(rows.into_iter().map(row)),
        describe_watch(&watch)
    ))?)
}

fn row(usage: &UsageView) -> [String; 8] {
    [
        usage.name.clone(),
        usage.source.to_string(),
        usage.last_used.clone().unwrap_or_else(|| format!("not in {}", span(usage.unused_seconds))),
        usage.requests.to_string(),
        usage.operations.join(","),
        first_few(&usage.zones),
        first_few(&usage.addresses),
        notes(usage).join("; "),
    ]
    .map(or_dash)
}

fn notes(usage: &UsageView) -> Vec<String> {
    let revoked = usage.revoked.then(|| "revoked".into());
    revoked.into_iter().chain(usage.unseen_use.iter().map(|how| format!("unseen: {how}"))).collect()
}

fn describe_watch(watch: &WatchView) -> String {
    let mut lines =
        vec![format!("watched for {} since {}", span(watch.watched_seconds), watch.since)];
    let (earlier, latest) = watch.gaps.split_at(watch.gaps.len().saturating_sub(MAX_SHOWN));
    if !earlier.is_empty() {
        lines.push(format!("earlier gaps: {}, which --json lists", earlier.len()));
    }
    lines.extend(latest.iter().map(|gap| format!("gap: {} to {}", gap.from, gap.to)));
    lines.extend(watch.blind_spots.iter().map(|spot| format!("not seen: {spot}")));
    lines.join("\n")
}

fn first_few(items: &[String]) -> String {
    match items.split_at_checked(MAX_SHOWN) {
        Some((shown, rest @ [_, ..])) => format!("{} and {} more", shown.join(","), rest.len()),
        _ => items.join(","),
    }
}

/// A time in its largest unit, rounded down.
fn span(seconds: u64) -> String {
    let units = [(86400, "d"), (3600, "h"), (60, "m")];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= 2 * size).unwrap_or((1, "s"));
    format!("{}{unit}", seconds / size)
}

fn or_dash(text: String) -> String {
    if text.is_empty() { "-".into() } else { text }
}
