//! Reads `upstream.named_conf`, for the keys and zones that the proxy takes from the server's own
//! files. Start at [`profile_from_named_conf`].

use std::sync::Arc;

use super::table::SettingsTable;
use crate::key::{Algorithm, AllowedAlgorithms, Key, Keys, Secret};
use crate::named::{KeyStatement, NamedConf, SessionKey, ZoneKind};
use crate::policy::{ServerProfile, ServerViews};
use crate::util::text::Diagnostics;
use crate::wire::Name;

/// Loads the server's configuration. There is no result if it is not set or has an error.
pub(super) fn named_conf(upstream: &mut SettingsTable<'_>) -> Option<NamedConf> {
    let (path, chroot) =
        (upstream.unwatched_path("named_conf"), upstream.unwatched_path("named_chroot"));
    if chroot.is_some() && path.is_none() {
        upstream.error("named_chroot", "this needs upstream.named_conf");
    }
    let diagnostics = &mut *upstream.diagnostics.borrow_mut();
    let loaded = NamedConf::load(&path?, chroot.as_deref(), &mut diagnostics.files);
    loaded.map_err(|error| diagnostics.error(&error.place, error.what)).ok()
}

/// Adds BIND's session key to the keys of `named`, so that `nsupdate -l` is verified like any client.
/// BIND writes the file at each start, for its own user alone.
pub(super) fn add_session_key(named: &mut NamedConf, upstream: &mut SettingsTable<'_>) {
    let Some(SessionKey { name, file }) = &named.session_key else { return };
    let diagnostics = &mut *upstream.diagnostics.borrow_mut();
    match NamedConf::load(file, named.chroot.as_deref(), &mut diagnostics.files) {
        Ok(session) => named.keys.extend(session.keys.into_iter().filter(|key| key.name == *name)),
        Err(error) => diagnostics.warn(
            &error.place,
            format_args!(
                "{}; until this file can be read, key {name} is left to the server, and grants can \
                 refuse its updates but not narrow them",
                error.what
            ),
        ),
    }
}

/// Warns of each listener whose traffic the proxy cannot read, and so does not intercept.
pub(super) fn warn_of_other_listeners(named: &NamedConf, diagnostics: &mut Diagnostics) {
    for listener in named.listeners.iter().filter(|listener| !listener.plain) {
        diagnostics.warn(
            &listener.position.place(),
            "TLS, HTTP and PROXYv2 are not intercepted, so no grant, replay guard or audit log covers this listener",
        );
    }
}

/// Describes a server whose files the proxy does not have. If the server authorizes, it is assumed
/// to hold all of `keys`.
pub(super) fn assumed_profile(keys: &Keys, authorizes: bool) -> ServerProfile {
    let shared = keys.iter().filter(|_| authorizes);
    let shared_keys = shared.map(|key| (key.owner.identity.clone(), key.name.clone())).collect();
    ServerProfile { shared_keys, has_unlisted_keys: true, ..ServerProfile::default() }
}

/// Describes the server of `named`, and adds to `keys` those of its keys that the proxy can use.
pub(super) fn profile_from_named_conf(
    named: &NamedConf,
    keys: &mut Keys,
    authorizes: bool,
    allowed: AllowedAlgorithms,
    diagnostics: &mut Diagnostics,
) -> ServerProfile {
    let zones_of =
        |kind| named.zones().filter(move |(_, zone)| zone.kind == kind).map(|(_, zone)| &zone.name);
    let mut server = ServerProfile {
        secondary_zones: zones_of(ZoneKind::Secondary).cloned().collect(),
        probe_zone: zones_of(ZoneKind::Primary).next().cloned(),
        listeners: named.listeners.clone(),
        max_udp_size: Some(named.limits.max_udp_size),
        views: Some(ServerViews::of(named)),
        blackhole: named
            .blackhole()
            .setting
            .map(|setting| setting.acl.clone())
            .filter(|acl| !acl.is_opaque()),
        ..ServerProfile::default()
    };
    for zone in zones_of(ZoneKind::Primary) {
        server.secondary_zones.remove(zone);
    }
    if let Some(SessionKey { name, .. }) = &named.session_key
        && authorizes
        && keys.get(name).is_none()
        && named.keys.iter().all(|key| key.name != *name)
    {
        server.server_only_keys.insert(name.clone());
        server.unread_session_key = Some(name.clone());
    }
    for statements in by_name(&named.keys) {
        let KeyStatement { name, position, .. } = statements[0];
        let place = position.place();
        let usable = usable_key(&statements, allowed);
        match (usable, keys.get(name)) {
            (Ok(key), Some(ours)) if key.material != ours.material => {
                diagnostics
                    .error(&place, format_args!("key {name} is defined differently in keys.files"));
            }
            (Err(why), Some(_)) if authorizes => diagnostics.error(
                &place,
                format_args!(
                    "key {name} must be left to the server, so take it out of keys.files: {why}"
                ),
            ),
            (Ok(_), None) if named.is_control_key(name) => {
                server.server_only_keys.extend(authorizes.then(|| name.clone()))
            }
            (Ok(key), _) => {
                server.shared_keys.insert(key.owner.identity.clone(), name.clone());
                if keys.get(name).is_none() {
                    keys.insert(Arc::new(key));
                }
            }
            (Err(why), _) => {
                let how = match authorizes || named.is_control_key(name) {
                    true => "",
                    false => ", where keys.passthrough lists it",
                };
                diagnostics
                    .warn(&place, format_args!("key {name} is left to the server{how}: {why}"));
                server.server_only_keys.extend(authorizes.then(|| name.clone()));
            }
        }
    }
    server
}

/// Groups the statements that define one name, as several views may.
fn by_name(statements: &[KeyStatement]) -> Vec<Vec<&KeyStatement>> {
    let (mut groups, mut index) = (Vec::new(), foldhash::HashMap::<&Name, usize>::default());
    for statement in statements {
        let at = *index.entry(&statement.name).or_insert(groups.len());
        groups.resize(groups.len().max(at + 1), Vec::new());
        groups[at].push(statement);
    }
    groups
}

/// The one key that all of `statements` define, or why the proxy cannot verify with it.
fn usable_key(statements: &[&KeyStatement], allowed: AllowedAlgorithms) -> Result<Key, String> {
    let parse = |statement: &KeyStatement| {
        let algorithm: Algorithm = statement.algorithm.parse()?;
        if !allowed.contains(algorithm) {
            return Err("it is hmac-md5, and keys.allow_md5 is off".to_owned());
        }
        let mut key = Key::new(&statement.name, algorithm, Secret::from_base64(&statement.secret)?);
        key.file = Some(statement.position.file.clone());
        Ok(key)
    };
    let key = parse(statements[0])?;
    match statements[1..]
        .iter()
        .find(|other| !parse(other).is_ok_and(|other| other.material == key.material))
    {
        Some(other) => Err(format!("it is defined differently at {}", other.position.place())),
        None => Ok(key),
    }
}
