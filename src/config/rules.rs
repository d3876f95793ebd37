//! The settings that decide what becomes of a request: keys, `[unsigned]` and grants. Start at
//! [`read`].

use std::collections::BTreeSet;
use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;

use super::known::{KeyCoverage, KnownKeys};
use super::table::SettingsTable;
use super::{Upstream, egress, server, store, tkey, values};
use crate::key::file::pair;
use crate::key::table::Keyring;
use crate::key::tsig::TimeWindow;
use crate::key::{self, AllowedAlgorithms, RootCredential, Secret};
use crate::named::NamedConf;
use crate::policy::{
    Authority, Glob, Grant, GrantFields, Grantee, Grants, KeyRights, Networks, Policy,
    UnsignedAccess,
};
use crate::proxy::Rules;
use crate::wire::Name;

/// Reads the rules that a reload replaces, and the backup key.
pub(super) fn read(
    root: &mut SettingsTable<'_>,
    upstream: &mut SettingsTable<'_>,
    named: Option<&NamedConf>,
    settings: &Upstream,
    issuers: Vec<String>,
) -> (Rules, Option<Secret>) {
    let authorizes = settings.authorizes();
    let mut section = root.section("keys");
    let algorithms = AllowedAlgorithms { md5: section.flag("allow_md5") };
    let files = section.paths("files");
    let has_grants = root.has_entry_unless_off("grant", "enforce");
    let earlier_errors = root.diagnostics().errors.len();
    let (mut keys, control_keys) =
        key::file::load_with_controls(&files, algorithms, &mut root.diagnostics());
    let server = server::profile(upstream, settings, named, &mut keys, algorithms, has_grants);
    let has_failed = root.diagnostics().errors.len() > earlier_errors
        || named.is_none() && upstream.was_set("named_conf");
    let coverage = match named {
        _ if has_failed => KeyCoverage::FileFailed,
        Some(named) if named.has_gaps() => KeyCoverage::PartOfNamedConf,
        _ => KeyCoverage::All,
    };
    let known = KnownKeys { keys: &keys, coverage };

    let signers = pair::signers(&section.paths("public_files"), &mut root.diagnostics());
    let sig0_file = root.section("sig0").path("key_file");
    let sig0_key = sig0_file.and_then(|path| pair::private_key(&path, &mut root.diagnostics()));

    let passthrough = section.list("passthrough", Glob::from_str).unwrap_or_default();
    let is_passed = |identity| passthrough.iter().any(|glob| glob.matches(identity));
    if let Some(key) = keys.iter().find(|key| is_passed(&key.owner.identity)) {
        let what = format!("key {} is also in keys.files, so the proxy verifies it", key.name);
        section.warn("passthrough", what);
    }
    let mut tkey_section = root.section("tkey");
    let mut tkey = tkey::read(&mut tkey_section);
    tkey.trust = egress::trust(root.section("kx"));
    let egress_configs = egress::read(root, &known, tkey.trust.is_some());
    let gss_passthrough = tkey_section.flag("gss_passthrough");
    if gss_passthrough && tkey.acceptor.is_some() {
        let what = "either the upstream or tkey.keytab does GSS, not both";
        tkey_section.error("gss_passthrough", what);
    }

    let [grants, trial_grants] = grants(root, &known, &issuers);
    let mut policy = Policy {
        authority: if authorizes { Authority::Server } else { Authority::Proxy },
        unsigned: unsigned(root.section("unsigned"), authorizes),
        grants,
        trial_grants,
        issuers,
        passthrough,
        gss_passthrough,
        server,
    };
    let all_grants = [&policy.grants, &policy.trial_grants];
    if policy.server_authorizes() && all_grants.iter().any(|it| !it.unsigned().is_empty()) {
        policy.server.key_rights = named.map(KeyRights::of);
    }
    if policy.grants.is_empty() && !authorizes {
        for name in control_keys {
            section.warn(
                "files",
                format_args!("key {name} is meant for rndc or OMAPI, but with no [[grant]] it may update and transfer every zone; take it out, or add grants"),
            );
        }
        let used = egress_configs.iter().filter_map(|entry| entry.key_source.configured_key());
        let used = used.chain(egress_configs.iter().filter_map(|entry| entry.local_key.as_deref()));
        for name in used.map(|key| &key.name).collect::<BTreeSet<_>>() {
            section.warn(
                "files",
                format_args!("key {name} is used for egress, but with no [[grant]] whoever holds it may also update and transfer every zone here; add grants"),
            );
        }
    }
    let mut tsig = root.section("tsig");
    let overlap = section.get("overlap", values::duration("0s", "365d")).unwrap_or_default();
    let backup_key = section.file("backup_key_file", store::sealing_key);
    let upstream_key = known.name(upstream, "key").map(|name| keys.get(&name).cloned().ok_or(name));
    let md5_keys = named.map(|named| server::md5_keys(named, &keys)).unwrap_or_default();
    let mut rules = Rules {
        overlap,
        timeout: settings.timeout,
        replay_guard: tsig.get("replay_guard", values::boolean).unwrap_or(true),
        upstream_key,
        window: window(tsig, authorizes),
        keyring: Keyring::new(keys, signers).with_signing_keys(md5_keys),
        sig0_reply_key: sig0_key.map(Arc::new),
        algorithms,
        tkey,
        policy,
        egress_configs,
        ..Rules::default()
    };
    if rules.tkey.acceptor.is_some() {
        rules.keyring.add_root(RootCredential::KEYTAB);
    }
    (rules, backup_key)
}

fn window(mut section: SettingsTable<'_>, authorizes: bool) -> TimeWindow {
    // A server accepts whatever fudge its client chooses, so the proxy does too when the server
    // authorizes.
    let default = if authorizes {
        TimeWindow { max_fudge: u16::MAX, monotonic: false }
    } else {
        TimeWindow::default()
    };
    let max_fudge = section.get("max_fudge", values::duration("1s", "18h"));
    TimeWindow {
        max_fudge: max_fudge.map_or(default.max_fudge, |fudge| fudge.as_secs() as u16),
        monotonic: section.get("monotonic_time", values::boolean).unwrap_or(default.monotonic),
    }
}

fn unsigned(mut section: SettingsTable<'_>, authorizes: bool) -> UnsignedAccess {
    let default = if authorizes { UnsignedAccess::open() } else { UnsignedAccess::default() };
    let mut configured = Vec::new();
    let mut networks = |key, default| {
        let list = section.list(key, Networks::from_str).inspect(|_| configured.push(key));
        list.map_or(default, Networks::from_iter)
    };
    UnsignedAccess {
        query: networks("query", default.query),
        recursion: networks("recursion", default.recursion),
        transfer: networks("transfer", default.transfer),
        update: networks("update", default.update),
        notify: networks("notify", default.notify),
        configured,
    }
}

/// Reads the grants that are enforced, and those on trial.
fn grants(root: &mut SettingsTable<'_>, known: &KnownKeys<'_>, issuers: &[String]) -> [Grants; 2] {
    let mut grants = <[Grants; 2]>::default();
    for section in root.sections("grant") {
        let place = section.place();
        if let Some((grantee, grant)) = grant(section, known, issuers) {
            grants[usize::from(grant.is_trial)].add(grantee, grant, place);
        }
    }
    grants
}

fn grant(
    mut section: SettingsTable<'_>,
    known: &KnownKeys<'_>,
    issuers: &[String],
) -> Option<(Grantee, Grant)> {
    let is_unsigned = section.flag("unsigned");
    if !is_unsigned {
        section.require_present("identity");
    } else if !section.has("from") {
        section.error("unsigned", "a client without a key is known only by its address; add from");
    }
    let issuer = section.get("issuer", |name| {
        issuers.iter().find(|it| *it == name).ok_or("no [[issuer]] has this name")
    });
    let has_issuer = section.was_set("issuer");
    let identity = section.get("identity", |text| match issuer {
        _ if !has_issuer => text.parse(),
        _ if text.is_empty() => Err("it is empty"),
        issuer => Ok(Glob::of_subjects(issuer.map_or("", |name| name), text)),
    });
    if is_unsigned && has_issuer {
        section.error("issuer", "give either issuer or unsigned = true");
    }
    section.require_present("allow");
    let grant = Grant::read(&mut GrantTable { section: &mut section, known });
    if is_unsigned && section.was_set("identity") {
        section.error("identity", "give either identity or unsigned = true");
    }
    if is_unsigned && grant.allow.iter().any(|right| right.ends_at_proxy()) {
        section.error("allow", "tkey and delegate need a client that signs");
    }
    let grantee = if is_unsigned { Grantee::Unsigned } else { Grantee::Identity(identity?) };
    grant.review(&grantee, |field, what| section.warn(field, what));
    Some((grantee, grant))
}

/// A `[[grant]]`, whose errors are reported with their lines.
struct GrantTable<'a, 'b> {
    section: &'a mut SettingsTable<'b>,
    known: &'a KnownKeys<'a>,
}

impl GrantFields for GrantTable<'_, '_> {
    fn list<T, E: Display>(
        &mut self,
        field: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<Vec<T>> {
        self.section.list(field, parse)
    }

    fn filter<T, E: Display>(
        &mut self,
        field: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<Vec<T>> {
        self.section.non_empty_list(field, parse)
    }

    fn key_name(&mut self, field: &'static str) -> Option<Name> {
        self.known.name(self.section, field)
    }

    fn value<T, E: Display>(
        &mut self,
        field: &'static str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Option<T> {
        self.section.get(field, parse)
    }

    fn flag(&mut self, field: &'static str) -> Option<bool> {
        self.section.get(field, values::boolean)
    }
}
