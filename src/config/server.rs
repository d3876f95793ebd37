//! Reads `upstream.named_conf`, for the keys and zones that the proxy takes from the server's own
//! files. Start at [`profile`].

use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::table::SettingsTable;
use super::{ClientAddress, Upstream};
use crate::key::{Algorithm, AllowedAlgorithms, Hash, Key, Keys, Secret};
use crate::named::{KeptFiles, KeyStatement, NamedConf, SessionKey, ZoneKind};
use crate::policy::{SeenAddresses, ServerProfile, ServerViews, ZoneRoles};
use crate::util::text::{Diagnostics, Place};
use crate::wire::Name;

/// Loads the server's configuration, and returns it with the files that the next reading may fall back on.
/// There is no result if it is not set or not there.
pub(super) fn named_conf(
    section: &mut SettingsTable<'_>,
    earlier: &KeptFiles,
) -> Option<(NamedConf, KeptFiles)> {
    let path = section.unwatched_path("named_conf");
    let chroot = section.unwatched_path("named_chroot");
    if chroot.is_some() && path.is_none() {
        section.error("named_chroot", "this needs upstream.named_conf");
    }
    let path = path?;
    let diagnostics = &mut *section.diagnostics();
    let loaded = NamedConf::load(&path, chroot.as_deref(), earlier, &mut diagnostics.files);
    let (named, kept) =
        loaded.map_err(|error| diagnostics.error(&Place::File(path), error)).ok()?;
    if !named.has_gaps() {
        for position in &named.undefined_acls {
            let what = "this is neither an address, a network nor the name of an ACL";
            diagnostics.warn(&position.place(), what);
        }
    }
    Some((named, kept))
}

/// Adds BIND's session key to the keys of `named`, so that `nsupdate -l` is verified like any client.
/// BIND writes the key's file at each start and for its own user alone, so the proxy may well be
/// unable to read it. That is only a warning.
pub(super) fn add_session_key(named: &mut NamedConf, diagnostics: &mut Diagnostics) {
    let Some(SessionKey { name, file }) = &named.session_key else { return };
    let loaded = NamedConf::load(
        file,
        named.chroot.as_deref(),
        &KeptFiles::default(),
        &mut diagnostics.files,
    );
    let (place, what) = match loaded {
        Ok((session, _)) => match session.unread.into_iter().next() {
            Some(part) => (part.error.place, part.error.what),
            None => {
                return named.keys.extend(session.keys.into_iter().filter(|it| it.name == *name));
            }
        },
        Err(error) => (Place::File(file.clone()), error.to_string()),
    };
    diagnostics.warn(
        &place,
        format_args!(
            "{what}; until this file can be read, key {name} is left to the server, and grants can \
             refuse its updates but not narrow them"
        ),
    );
}

/// Warns of each listener whose traffic the proxy cannot read, and so does not intercept.
pub(super) fn warn_of_other_listeners(named: &NamedConf, diagnostics: &mut Diagnostics) {
    for listener in named.listeners.iter().filter(|listener| !listener.is_plain) {
        diagnostics.warn(
            &listener.position.place(),
            "TLS, HTTP and PROXYv2 are not intercepted, so no grant, replay guard or audit log covers this listener",
        );
    }
}

/// Describes the server, and adds to `keys` those of its keys that the proxy can use.
pub(super) fn profile(
    section: &mut SettingsTable<'_>,
    upstream: &Upstream,
    named: Option<&NamedConf>,
    keys: &mut Keys,
    allowed: AllowedAlgorithms,
    has_grants: bool,
) -> ServerProfile {
    let mut server = ServerProfile { has_unlisted_keys: named.is_none(), ..Default::default() };
    if let Some(named) = named {
        server = zones_and_listeners(named);
        server.has_same_clock_and_keys = upstream.client_address() == ClientAddress::Transparent;
        let authorizes = upstream.authorizes();
        let settings = KeySettings { authorizes, allowed, has_grants };
        add_keys(&mut server, named, keys, settings, &mut section.diagnostics());
    } else if upstream.authorizes() {
        // Without its files, a server that authorizes is assumed to hold all of the proxy's keys.
        let shared = keys.iter().map(|key| (key.owner.identity.clone(), key.name.clone()));
        server.shared_keys = shared.collect();
    }
    server.seen_addresses = match upstream.client_address() {
        ClientAddress::None | ClientAddress::ProxyV2Udp => SeenAddresses::Neither,
        ClientAddress::Transparent if upstream.intercept().is_none() => SeenAddresses::Client,
        ClientAddress::Transparent | ClientAddress::ProxyV2 => SeenAddresses::Both,
    };
    server.forwards_updates_to_proxy = section.flag("forwards_updates_to_proxy");
    server
}

/// The part of the server's profile that does not concern its keys.
fn zones_and_listeners(named: &NamedConf) -> ServerProfile {
    let primary = named.zones().find(|(_, zone)| zone.kind == ZoneKind::Primary);
    let blackhole = named.blackhole().setting.map(|setting| setting.acl.clone());
    ServerProfile {
        has_unlisted_keys: named.has_gaps(),
        session_key: named.session_key.as_ref().map(|key| key.name.clone()),
        negotiates_keys: named.negotiates_keys,
        key_references: named.key_references.clone(),
        zone_roles: ZoneRoles::of(named),
        probe_zone: primary.map(|(_, zone)| zone.name.clone()),
        listeners: named.listeners.clone(),
        // There are no listeners if `options` could not be read.
        max_udp_size: (!named.listeners.is_empty()).then_some(named.limits.max_udp_size),
        views: ServerViews::of(named),
        blackhole: blackhole.filter(|acl| !acl.is_opaque()),
        ..ServerProfile::default()
    }
}

/// The settings that decide which of the server's keys the proxy takes.
struct KeySettings {
    authorizes: bool,
    allowed: AllowedAlgorithms,
    has_grants: bool,
}

/// Sorts the keys of `named` into those that the proxy verifies too, which it adds to `keys`, and
/// those that are left to the server: rndc's keys, and any that the proxy cannot use.
fn add_keys(
    server: &mut ServerProfile,
    named: &NamedConf,
    keys: &mut Keys,
    KeySettings { authorizes, allowed, has_grants }: KeySettings,
    diagnostics: &mut Diagnostics,
) {
    let may_have_unseen_uses = named.has_gaps() || named.unlisted_zones().next().is_some();
    let by_name = statements_by_name(named);
    if let Some(SessionKey { name, .. }) = &named.session_key
        && authorizes
        && keys.get(name).is_none()
        && !by_name.contains_key(name)
    {
        server.server_only_keys.insert(name.clone());
        server.unread_session_key = Some(name.clone());
    }
    for (name, statements) in by_name {
        let place = statements[0].position.place();
        match (usable_key(&statements, allowed), keys.get(name)) {
            (Ok(key), Some(ours)) if key.material != ours.material => {
                let what = format!("key {name} is defined differently in keys.files");
                diagnostics.error(&place, what);
            }
            (Err(why), Some(_)) if authorizes => {
                let what = "must be left to the server, so take it out of keys.files";
                diagnostics.error(&place, format_args!("key {name} {what}: {why}"));
            }
            (Ok(_), None) if named.is_control_key(name) => {
                if authorizes {
                    server.server_only_keys.insert(name.clone());
                } else if may_have_unseen_uses {
                    let what = "is taken to be for rndc alone, and gets no rights here; if a zone that the proxy cannot see uses it, add its file to keys.files";
                    diagnostics.warn(&place, format_args!("key {name} {what}"));
                }
            }
            // The part that could not be read may give this key to rndc, and a gate without grants would
            // let it do everything.
            (Ok(_), None)
                if named.has_gaps() && !named.uses_key(name) && !authorizes && !has_grants =>
            {
                let what = "gets no rights here, as nothing that could be read says what it is for";
                diagnostics.warn(&place, format_args!("key {name} {what}"));
            }
            (Ok(key), ours) => {
                server.shared_keys.insert(key.owner.identity.clone(), name.clone());
                if ours.is_none() {
                    keys.insert(Arc::new(key));
                }
            }
            (Err(why), _) => {
                let needs_listing = !authorizes && !named.is_control_key(name);
                let how = if needs_listing { ", where keys.passthrough lists it" } else { "" };
                diagnostics.warn(&place, format!("key {name} is left to the server{how}: {why}"));
                server.server_only_keys.extend(authorizes.then(|| name.clone()));
            }
        }
    }
}

/// The hmac-md5 keys of `named` that are not among `keys`, and that clients of the server can use.
pub(super) fn md5_keys(named: &NamedConf, keys: &Keys) -> Keys {
    let is_left_out = |name| keys.get(name).is_none() && !named.is_control_key(name);
    let by_name = statements_by_name(named).into_iter().filter(|(name, _)| is_left_out(name));
    let usable =
        by_name.filter_map(|(_, all)| usable_key(&all, AllowedAlgorithms { md5: true }).ok());
    let is_md5 = |key: &Key| key.material.algorithm().is_some_and(|it| it.hash == Hash::Md5);
    usable.filter(is_md5).map(Arc::new).collect()
}

/// Several views may each define a key of the same name.
fn statements_by_name(named: &NamedConf) -> IndexMap<&Name, Vec<&KeyStatement>, RandomState> {
    let mut by_name = IndexMap::<_, Vec<_>, _>::default();
    for statement in &named.keys {
        by_name.entry(&statement.name).or_default().push(statement);
    }
    by_name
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
    for other in &statements[1..] {
        if !parse(other).is_ok_and(|other| other.material == key.material) {
            return Err(format!("it is defined differently at {}", other.position.place()));
        }
    }
    Ok(key)
}
