//! The fuzz targets for the record of use: reading a stored one, and the way from requests to a grant.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use hickory_proto::op;

use super::fixture::{peer, perform, sign};
use super::seeds::{self, NOW, key};
use crate::config::SettingsSources;
use crate::key::table::StoreKind;
use crate::policy::{Denial, Identity, Operation};
use crate::proxy::{Failure, Peer, Proxy, Report, UpstreamError, Verdict};
use crate::usage::suggest::{GrantContext, Suggestions};
use crate::usage::{KeyUsage, WatchRecord};
use crate::wire::Frames;

/// The key is named like a host, so that a suggestion can use `self`.
const KEY: &str = "pc.hosts.example.test";

/// Checks that a stored record is read or refused, and that one which is read can be added to and suggested from.
pub(super) fn stored(input: &[u8]) {
    if let Ok(watch) = serde_json::from_slice::<WatchRecord>(input) {
        let whole = Duration::from_secs(watch.until.0.saturating_sub(watch.since.0));
        assert!(watch.watched_after(NOW) <= watch.watched_after(watch.since));
        assert!(watch.watched_after(watch.since) <= whole);
    }
    let Ok(usage) = serde_json::from_slice::<KeyUsage>(input) else { return };
    assert_eq!(saved_and_read(&usage), usage);
    let mut twice = usage.clone();
    twice.merge(&usage);
    for usage in [usage, saved_and_read(&twice)] {
        suggestion(&usage).parse::<toml::Table>().unwrap();
    }
}

/// Checks that the grants which are suggested from some requests load, and allow each of those requests.
///
/// An input is a row of requests. Before each are two octets: one picks its client's address, and one is its length.
pub(super) fn suggested(mut input: &[u8]) {
    let mut requests = Vec::new();
    while let Some(&[client, len]) = input.split_off(..2)
        && let Some(request) = input.split_off(..usize::from(len))
    {
        // A server would answer FORMERR to the others.
        if op::Message::from_vec(request).is_ok() {
            requests.extend(sign(request, &key(KEY, 0), NOW).map(|signed| (client, signed)));
        }
    }
    let open = proxy("");
    let mut usage = KeyUsage::default();
    requests.retain(|(client, request)| {
        let report = send(&open, *client, request.first());
        open.count_uses(&report);
        let new = saved_and_read(&open.usage.take(&identity()));
        usage.merge(&new);
        // An unknown opcode counts as a use only once a server has answered it. The suggestion says that it
        // refuses records from outside the zone.
        is_forwarded(&report)
            && report.request.operation != Operation::Other
            && !new.activities.iter().any(|activity| activity.has_outside_records)
    });

    let grants = suggestion(&usage).replace("\nenforce = false\n", "\n");
    let narrowed = proxy(&grants);
    for (client, request) in requests {
        let report = send(&narrowed, client, request.first());
        // A server refuses these whatever the key's rights are, and the record then leaves them out.
        let is_faulty = matches!(
            report.result,
            Err(Failure::Denied(Denial::Faulty(..) | Denial::OutsideZone(_)))
        );
        assert!(is_forwarded(&report) || is_faulty, "{}\n{grants}", report.result.unwrap_err());
    }
}

fn identity() -> Identity {
    KEY.parse().unwrap()
}

fn saved_and_read(usage: &KeyUsage) -> KeyUsage {
    serde_json::from_slice(&serde_json::to_vec(usage).unwrap()).unwrap()
}

fn suggestion(usage: &KeyUsage) -> String {
    let mut suggestions = Suggestions::default();
    suggestions.add(&identity(), usage, GrantContext::default());
    suggestions.finish().iter().map(ToString::to_string).collect()
}

/// A gate that has read `grants` from its settings file.
fn proxy(grants: &str) -> Proxy {
    thread_local! {
        static FOLDER: tempfile::TempDir = {
            let folder = tempfile::tempdir().unwrap();
            let secret = data_encoding::BASE64.encode(&[0; 32]);
            std::fs::write(folder.path().join("keys"), format!("hmac-sha256:{KEY}:{secret}")).unwrap();
            folder
        };
    }
    let file = FOLDER.with(|folder| folder.path().join("settings"));
    let settings = "upstream.address = '192.0.2.53:53'\nkeys.files = ['keys']\n";
    std::fs::write(&file, format!("{settings}{grants}")).unwrap();
    let (loaded, diagnostics) = SettingsSources { file: Some(file), ..Default::default() }.load();
    let loaded = loaded.unwrap_or_else(|| panic!("{:?}\n{grants}", diagnostics.errors));
    Proxy::new(loaded.rules, StoreKind::None)
}

/// Sends a request to a server that never answers.
fn send(proxy: &Proxy, client: u8, request: &[u8]) -> Report {
    let address = match client % 3 {
        0 => IpAddr::from(Ipv4Addr::new(10, 0, 0, client)),
        1 => Ipv4Addr::new(10, client, 0, 1).into(),
        _ => Ipv6Addr::new(0xfd00, 0, 0, 0, 0, 0, 0, client.into()).into(),
    };
    let peer = Peer { address: SocketAddr::new(address, 4000), ..peer(true, false) };
    let replies = &mut Frames::default();
    let mut verdict = proxy.admit(request, peer, None, NOW, replies);
    loop {
        verdict = match verdict {
            Verdict::Done(report) => return report,
            Verdict::Defer(task) => perform(task, proxy, request, replies),
            Verdict::Forward(exchange) => {
                exchange.fail(UpstreamError::Timeout.into(), NOW, replies)
            }
        }
    }
}

fn is_forwarded(report: &Report) -> bool {
    matches!(report.result, Err(Failure::Upstream(UpstreamError::Timeout)))
}

/// The sample requests, in rows of three.
pub(super) fn request_seeds() -> Vec<Vec<u8>> {
    let framed = |(client, request): (u8, Vec<u8>)| {
        Some([&[client, u8::try_from(request.len()).ok()?], &request[..]].concat())
    };
    let requests: Vec<_> = (0..).zip(seeds::requests()).filter_map(framed).collect();
    requests.windows(3).map(<[_]>::concat).collect()
}

/// The record of all sample requests and of each one, and one of the time that was watched.
pub(super) fn stored_seeds() -> Vec<Vec<u8>> {
    let proxy = proxy("");
    let mut all = KeyUsage::default();
    let mut records = Vec::new();
    for (client, request) in (0..).zip(seeds::requests()) {
        let signed = sign(&request, &key(KEY, 0), NOW).unwrap();
        proxy.count_uses(&send(&proxy, client, signed.first()));
        let usage = proxy.usage.take(&identity());
        all.merge(&usage);
        records.push(serde_json::to_vec(&usage).unwrap());
    }
    records.push(serde_json::to_vec(&all).unwrap());
    let watch = r#"{"since": 1, "until": 1900000000, "servers": {"a": 7},
        "gaps": [{"from": 2, "to": 4, "is_final": false}, {"from": 6, "to": 1800000009, "is_final": true}]}"#;
    records.push(watch.into());
    records
}
