//! Builds a [`NamedConf`] from its statements. Start at [`configuration`].

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use zeroize::Zeroizing;

use super::acl::{Acl, AclTest};
use super::lists::ListReader;
use super::syntax::{self, ConfFiles, Position, Statement, StatementPart};
use super::{
    AclSetting, Clause, Error, KeyStatement, ListenStatement, NamedConf, Options, ServerLimits,
    SessionKey, UpdatePolicy, UpdateRule, View, Zone, ZoneKind,
};
use crate::wire::Name;

/// These statements end with their one block, so anything after it means that a semicolon is missing.
const SINGLE_BLOCK: [&str; 4] = ["controls", "logging", "server", "statistics-channels"];

/// Reads `main` and all that it includes from `files`.
pub(super) fn configuration(main: PathBuf, files: &mut dyn ConfFiles) -> Result<NamedConf, Error> {
    // Without an `options` statement, the defaults are placed on the first line of the main file.
    let start = Position { file: main.clone().into(), line: 1 };
    let mut reader = ConfReader::default();
    let top = &syntax::parse(main, files, &mut |statement, view| reader.take(statement, view))?;
    let (position, options) = match first(top, "options") {
        Some(statement) => (statement.position.clone(), statement.block()?),
        None => (start, &[][..]),
    };
    let outside_views = reader.scopes.remove(&None).unwrap_or_default();
    let mut conf = NamedConf {
        keys: outside_views.keys,
        control_keys: HashSet::new(),
        listeners: reader.listeners(options, &position)?,
        options: reader.options(options, &position)?,
        used_keys: std::mem::take(&mut reader.used_keys),
        views: Vec::new(),
        acls: all(top, "acl").count(),
        limits: limits(top, options),
        session_key: None,
        chroot: None,
    };
    for (number, statement) in all(top, "view").enumerate() {
        let position = &statement.position;
        let block = statement.block()?;
        let name = statement.word(1).ok_or_else(|| position.error("the view has no name"))?;
        let ZonesAndKeys { zones, keys } = reader.scopes.remove(&Some(number)).unwrap_or_default();
        conf.keys.extend(keys);
        let options = reader.options(block, position)?;
        if is_class_in(statement) {
            conf.views.push(View { name: Some(view_name(name)), options, zones });
        }
    }
    if first(top, "view").is_none() {
        let options = reader.options(&[], &position)?;
        conf.views.push(View { name: None, options, zones: outside_views.zones });
    }
    reader.lists.define(top)?;
    resolve_in_view_zones(&mut conf);
    for statement in top {
        if SINGLE_BLOCK.iter().any(|keyword| statement.is(keyword)) {
            statement.block()?;
        }
        let names =
            if statement.is("controls") { &mut conf.control_keys } else { &mut conf.used_keys };
        statement.children().for_each(|child| key_references(child, names));
    }
    conf.session_key = session_key(&conf, options);
    Ok(conf)
}

fn session_key(conf: &NamedConf, options: &[Statement]) -> Option<SessionKey> {
    let word = |keyword| first(options, keyword)?.word(1);
    let name = syntax::name(word("session-keyname").unwrap_or("local-ddns")).ok()?;
    let mut policies = conf.zones().filter_map(|(_, zone)| zone.update_policy.as_ref());
    let is_used = conf.used_keys.contains(&name) || policies.any(|policy| policy.is_local);
    // The default is where the packages of Debian, Red Hat and ISC have it.
    let file = word("session-keyfile").unwrap_or("/run/named/session.key");
    let path = Path::new(word("directory").unwrap_or_default()).join(file);
    (is_used && !file.eq_ignore_ascii_case("none")).then_some(SessionKey { name, file: path })
}

/// Reads the limits. BIND refuses a value that is no number, so such a value is passed over here.
fn limits(top: &[Statement], options: &[Statement]) -> ServerLimits {
    let number = |block, keyword| first(block, keyword)?.word(1)?.parse::<usize>().ok();
    let default = ServerLimits::DEFAULT;
    let global = number(options, "max-udp-size").unwrap_or(default.max_udp_size.into());
    let views =
        all(top, "view").filter(|view| is_class_in(view)).filter_map(|view| view.block().ok());
    let smallest = views.map(|view| number(view, "max-udp-size").unwrap_or(global)).min();
    ServerLimits {
        tcp_clients: number(options, "tcp-clients").unwrap_or(default.tcp_clients),
        recursive_clients: number(options, "recursive-clients")
            .unwrap_or(default.recursive_clients),
        transfers: number(options, "transfers-out").unwrap_or(default.transfers),
        updates: match number(options, "update-quota").unwrap_or(default.updates) {
            // BIND takes zero to mean no limit.
            0 => 1 << 20,
            quota => quota,
        },
        max_udp_size: smallest.unwrap_or(global).clamp(512, 4096) as u16,
    }
}

/// Replaces each `in-view` zone with a copy of the zone that it names, including the lists that the
/// original inherits.
fn resolve_in_view_zones(conf: &mut NamedConf) {
    let named: HashSet<_> = conf.zones().filter_map(|(_, zone)| zone.in_view.as_deref()).collect();
    let mut defined = HashMap::new();
    for view in &conf.views {
        if let Some(name) = view.name.as_deref().filter(|name| named.contains(name)) {
            let zones = view.zones.iter().filter(|zone| zone.in_view.is_none());
            defined.extend(zones.map(|zone| ((name, &zone.name), (view, zone))));
        }
    }
    let copy = |zone: &Zone| {
        let &(view, original) = defined.get(&(zone.in_view.as_deref()?, &zone.name))?;
        let inherited = view.options.settings.iter().chain(&conf.options.settings);
        let inherited = inherited.filter(|setting| setting.clause.is_inherited_by_zones());
        let settings = original.options.settings.iter().chain(inherited).cloned().collect();
        let options = Options::new(original.options.position.clone(), settings);
        Some(Box::new(Zone { options, in_view: zone.in_view.clone(), ..original.clone() }))
    };
    let copies: Vec<_> = conf.zones().map(|(_, zone)| copy(zone)).collect();
    for (zone, copy) in conf.views.iter_mut().flat_map(|view| &mut view.zones).zip(copies) {
        if let Some(copy) = copy {
            *zone = *copy;
        }
    }
}

/// Escapes the name of a view, so that it is safe to print.
fn view_name(word: &str) -> String {
    word.escape_debug().to_string()
}

/// Reads blocks, and collects the zones and keys as the parser finds them.
#[derive(Default)]
struct ConfReader {
    lists: ListReader,
    /// What stands outside the views, and in each view by its number.
    scopes: foldhash::HashMap<Option<usize>, ZonesAndKeys>,
    /// The keys that zones name.
    used_keys: HashSet<Name>,
    /// One copy of each list of `update-policy` rules.
    update_rules: foldhash::HashSet<Arc<[UpdateRule]>>,
}

#[derive(Default)]
struct ZonesAndKeys {
    zones: Vec<Zone>,
    keys: Vec<KeyStatement>,
}

impl ConfReader {
    /// Takes a `zone`, `key` or `acl` statement from the parser.
    fn take(&mut self, statement: &Statement, view: Option<usize>) -> Result<(), Error> {
        if statement.is("acl") {
            self.lists.declare(statement)?;
        } else if statement.is("key") {
            self.scopes.entry(view).or_default().keys.push(key(statement)?);
        } else {
            let zone = self.zone(statement)?;
            statement.children().for_each(|child| key_references(child, &mut self.used_keys));
            if is_class_in(statement) {
                self.scopes.entry(view).or_default().zones.push(zone);
            }
        }
        Ok(())
    }

    fn listeners(
        &mut self,
        options: &[Statement],
        position: &Position,
    ) -> Result<Vec<ListenStatement>, Error> {
        let port_of = |keyword, default| match first(options, keyword) {
            Some(statement) => port(statement.value()?, statement),
            None => Ok(default),
        };
        let default_port = port_of("port", 53)?;
        let https_port = port_of("https-port", 443)?;
        let tls_port = port_of("tls-port", 853)?;
        let http_port = port_of("http-port", 80)?;
        let mut listeners = Vec::new();
        for (keyword, ipv6) in [("listen-on", false), ("listen-on-v6", true)] {
            for statement in all(options, keyword) {
                let tls =
                    statement.after("tls").is_some_and(|name| !name.eq_ignore_ascii_case("none"));
                let http = statement.after("http").is_some();
                let port = match (statement.after("port"), tls, http) {
                    (Some(text), ..) => port(text, statement)?,
                    (None, true, true) => https_port,
                    (None, true, false) => tls_port,
                    (None, false, true) => http_port,
                    (None, false, false) => default_port,
                };
                listeners.push(ListenStatement {
                    ipv6,
                    port,
                    addresses: self.lists.list_in(statement)?,
                    plain: !tls && !http && statement.after("proxy").is_none(),
                    position: statement.position.clone(),
                });
            }
            if first(options, keyword).is_none() {
                listeners.push(ListenStatement {
                    ipv6,
                    port: default_port,
                    addresses: Acl::of([AclTest::Any]).into(),
                    plain: true,
                    position: position.clone(),
                });
            }
        }
        Ok(listeners)
    }

    fn options(&mut self, block: &[Statement], position: &Position) -> Result<Options, Error> {
        let mut settings = Vec::new();
        for statement in block {
            let Some(clause) = statement.word(0).and_then(|word| word.parse().ok()) else {
                continue;
            };
            let (acl, enabled) = match clause {
                Clause::MatchRecursiveOnly | Clause::Recursion | Clause::RequireServerCookie => {
                    (Arc::default(), boolean(statement)?)
                }
                Clause::RateLimit => (Arc::default(), statement.block()?.iter().any(limits_a_rate)),
                _ => (self.lists.list_in(statement)?, !statement.block()?.is_empty()),
            };
            let position = statement.position.clone();
            settings.push(AclSetting { clause, position, acl, enabled });
        }
        // Of two statements for one clause, the later counts.
        settings.reverse();
        Ok(Options::new(position.clone(), settings))
    }

    fn zone(&mut self, statement: &Statement) -> Result<Zone, Error> {
        let position = &statement.position;
        let block = statement.block()?;
        let kind = first(block, "type").map(Statement::value).transpose()?;
        let policy = first(block, "update-policy");
        let in_view = first(block, "in-view").and_then(|statement| statement.word(1));
        let zone = Zone {
            name: name(statement)?,
            kind: match &*kind.unwrap_or_default().to_ascii_lowercase() {
                "primary" | "master" => ZoneKind::Primary,
                "secondary" | "slave" | "mirror" => ZoneKind::Secondary,
                _ => ZoneKind::Other,
            },
            options: self.options(block, position)?,
            primaries: self.lists.primaries(block, position),
            update_policy: policy.map(|it| self.update_policy(it)).transpose()?.map(Arc::new),
            in_view: in_view.map(|word| view_name(word).into()),
        };
        // A file's name is one word, so anything after it means that a semicolon is missing.
        all(block, "file").try_for_each(|file| file.value().map(drop))?;
        Ok(zone)
    }

    fn update_policy(&mut self, statement: &Statement) -> Result<UpdatePolicy, Error> {
        // `update-policy local` admits only the server's session key, from the server's own host.
        let is_local = statement.word(1).is_some() && statement.parts.len() == 2;
        let block = if is_local { &[] } else { statement.block()? };
        let rules: Arc<[_]> = all(block, "grant").map(update_rule).collect();
        let rules = self.update_rules.get(&rules).cloned().unwrap_or(rules);
        self.update_rules.insert(rules.clone());
        Ok(UpdatePolicy { position: statement.position.clone(), rules, is_local })
    }
}

/// The statements of `block` that begin with `keyword`.
fn all<'a>(block: &'a [Statement], keyword: &'a str) -> impl Iterator<Item = &'a Statement> {
    block.iter().filter(move |statement| statement.is(keyword))
}

fn first<'a>(block: &'a [Statement], keyword: &str) -> Option<&'a Statement> {
    block.iter().find(|statement| statement.is(keyword))
}

/// Whether a view or a zone is of class IN, as it is when it names none.
fn is_class_in(statement: &Statement) -> bool {
    statement.word(2).is_none_or(|class| class.eq_ignore_ascii_case("in"))
}

fn name(statement: &Statement) -> Result<Name, Error> {
    let name = statement.word(1).map_or(Err("expected a name after the keyword"), syntax::name);
    name.map_err(|what| statement.position.error(what))
}

fn port(text: &str, statement: &Statement) -> Result<u16, Error> {
    text.parse().map_err(|_| statement.position.error("expected a port, up to 65535"))
}

fn boolean(statement: &Statement) -> Result<bool, Error> {
    match &*statement.value()?.to_ascii_lowercase() {
        "yes" | "true" | "1" => Ok(true),
        "no" | "false" | "0" => Ok(false),
        _ => Err(statement.position.error("expected yes or no")),
    }
}

fn limits_a_rate(statement: &Statement) -> bool {
    statement.word(0).is_some_and(|word| word.to_ascii_lowercase().ends_with("-per-second"))
        && statement.word(1) != Some("0")
}

fn key(statement: &Statement) -> Result<KeyStatement, Error> {
    let position = &statement.position;
    let block = statement.block()?;
    let field = |keyword| match first(block, keyword) {
        Some(field) => field.value(),
        None => Err(position.error(format_args!("the key has no {keyword}"))),
    };
    Ok(KeyStatement {
        name: name(statement)?,
        algorithm: field("algorithm")?.into(),
        secret: Zeroizing::new(field("secret")?.into()),
        position: position.clone(),
    })
}

fn update_rule(grant: &Statement) -> UpdateRule {
    let kind = grant.word(2).unwrap_or_default().to_ascii_lowercase();
    match grant.word(1).and_then(|identity| syntax::name(identity).ok()) {
        _ if matches!(&*kind, "tcp-self" | "6to4-self") => UpdateRule::Address,
        Some(key) if !["krb5-", "ms-", "external"].iter().any(|start| kind.starts_with(start)) => {
            UpdateRule::Key(key)
        }
        _ => UpdateRule::Principal,
    }
}

/// Adds to `names` the keys that `statement` refers to. Defining a key is not a reference.
fn key_references(statement: &Statement, names: &mut HashSet<Name>) {
    let mut add = |word: Option<&str>| names.extend(word.and_then(|word| syntax::name(word).ok()));
    if statement.is("key") && statement.block().is_ok() {
        return;
    }
    for pair in statement.parts.windows(2) {
        let is = |keyword| pair[0].is(keyword);
        match &pair[1] {
            StatementPart::Word(name) if is("key") || is("keys") || is("grant") => add(Some(name)),
            StatementPart::Block(list) if is("keys") => list.iter().for_each(|it| add(it.word(0))),
            _ => {}
        }
    }
    statement.children().for_each(|child| key_references(child, names));
}
