//! Builds a [`NamedConf`] from the tree of statements. Start at [`configuration`].

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;

use zeroize::Zeroizing;

use super::acl::{self, Acl, AclDefinitions};
use super::syntax::{self, Position, Statement, StatementPart};
use super::{
    AclSetting, Clause, Error, KeyStatement, ListenStatement, NamedConf, Options, ServerLimits,
    SessionKey, UpdatePolicy, UpdateRule, View, Zone, ZoneKind,
};
use crate::wire::Name;

/// The names that BIND has had for a list of servers.
const SERVER_LISTS: [&str; 3] = ["primaries", "masters", "remote-servers"];

/// How many entries of server lists are read for one zone. This also ends a list that names itself.
const MAX_PRIMARIES: usize = 256;

/// Reads the top-level statements. `start` is the first line of the main file, which is the
/// position given to defaults when there is no `options` statement.
pub(super) fn configuration(top: &[Statement], start: Position) -> Result<NamedConf, Error> {
    let lists = top.iter().filter(|statement| is_server_list(statement));
    let server_lists =
        lists.filter_map(|list| Some((list.word(1)?.to_lowercase(), list))).collect();
    let mut reader = ConfReader { acls: AclDefinitions::read(top)?, server_lists };
    let (position, options) = match all(top, "options").next() {
        Some(statement) => (statement.position.clone(), statement.block()?),
        None => (start, &[][..]),
    };
    let mut conf = NamedConf {
        keys: all(top, "key").map(key).collect::<Result<_, _>>()?,
        control_keys: HashSet::new(),
        used_keys: HashSet::new(),
        listeners: reader.listeners(options, &position)?,
        options: reader.options(options, &position)?,
        views: Vec::new(),
        acls: reader.acls.len(),
        limits: limits(top, options),
        session_key: None,
        chroot: None,
    };
    for statement in all(top, "view") {
        let (position, block) = (&statement.position, statement.block()?);
        let name = statement.word(1).ok_or_else(|| position.error("the view has no name"))?;
        conf.keys.extend(all(block, "key").map(key).collect::<Result<Vec<_>, _>>()?);
        let (options, zones) = (reader.options(block, position)?, reader.zones(block)?);
        if is_class_in(statement) {
            conf.views.push(View { name: Some(view_name(name)), options, zones });
        }
    }
    if all(top, "view").next().is_none() {
        let options = reader.options(&[], &position)?;
        conf.views.push(View { name: None, options, zones: reader.zones(top)? });
    }
    resolve_in_view_zones(&mut conf);
    for statement in top {
        // These statements end with their one block, so anything after it means that a semicolon is
        // missing.
        if ["controls", "logging", "server", "statistics-channels"]
            .iter()
            .any(|keyword| statement.is(keyword))
        {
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
    let word = |keyword| all(options, keyword).next()?.word(1);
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
    let number = |block, keyword| all(block, keyword).next()?.word(1)?.parse::<usize>().ok();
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
    let defined = conf.zones().filter(|(_, zone)| zone.in_view.is_none());
    let defined: HashMap<_, _> =
        defined.map(|(view, zone)| ((&view.name, &zone.name), (view, zone))).collect();
    let copy = |zone: &Zone| {
        zone.in_view.as_ref()?;
        let &(view, original) = defined.get(&(&zone.in_view, &zone.name))?;
        let mut copy = Zone { in_view: zone.in_view.clone(), ..original.clone() };
        for (clause, setting) in view.options.iter().chain(conf.options.iter()) {
            if clause.is_inherited_by_zones() {
                copy.options.settings.entry(clause).or_insert_with(|| setting.clone());
            }
        }
        Some(copy)
    };
    let copies: Vec<_> = conf.zones().map(|(_, zone)| copy(zone)).collect();
    for (zone, copy) in conf.views.iter_mut().flat_map(|view| &mut view.zones).zip(copies) {
        if let Some(copy) = copy {
            *zone = copy;
        }
    }
}

/// Escapes the name of a view, so that it is safe to print.
fn view_name(word: &str) -> String {
    word.escape_debug().to_string()
}

/// Reads blocks, and resolves the names of ACLs and server lists in them.
struct ConfReader<'a> {
    acls: AclDefinitions<'a>,
    server_lists: HashMap<String, &'a Statement>,
}

impl ConfReader<'_> {
    fn listeners(
        &mut self,
        options: &[Statement],
        position: &Position,
    ) -> Result<Vec<ListenStatement>, Error> {
        let port_of = |keyword, default| {
            let statement = all(options, keyword).next();
            statement.map_or(Ok(default), |statement| port(statement.value()?, statement))
        };
        let default_port = port_of("port", 53)?;
        let mut listeners = Vec::new();
        for (keyword, ipv6) in [("listen-on", false), ("listen-on-v6", true)] {
            for statement in all(options, keyword) {
                let tls =
                    statement.after("tls").is_some_and(|name| !name.eq_ignore_ascii_case("none"));
                let http = statement.after("http").is_some();
                let port = match (statement.after("port"), tls, http) {
                    (Some(text), ..) => port(text, statement)?,
                    (None, true, true) => port_of("https-port", 443)?,
                    (None, true, false) => port_of("tls-port", 853)?,
                    (None, false, true) => port_of("http-port", 80)?,
                    (None, false, false) => default_port,
                };
                listeners.push(ListenStatement {
                    ipv6,
                    port,
                    addresses: Some(Arc::new(self.acls.list_in(statement)?)),
                    plain: !tls && !http && statement.after("proxy").is_none(),
                    position: statement.position.clone(),
                });
            }
            if all(options, keyword).next().is_none() {
                let position = position.clone();
                listeners.push(ListenStatement {
                    ipv6,
                    port: default_port,
                    addresses: None,
                    plain: true,
                    position,
                });
            }
        }
        Ok(listeners)
    }

    fn options(&mut self, block: &[Statement], position: &Position) -> Result<Options, Error> {
        let mut settings = HashMap::new();
        for statement in block {
            let Some(clause) = statement.word(0).and_then(|word| word.parse().ok()) else {
                continue;
            };
            let (acl, enabled) = match clause {
                Clause::MatchRecursiveOnly | Clause::Recursion | Clause::RequireServerCookie => {
                    (Acl::default(), boolean(statement)?)
                }
                Clause::RateLimit => (Acl::default(), statement.block()?.iter().any(limits_a_rate)),
                _ => (self.acls.list_in(statement)?, !statement.block()?.is_empty()),
            };
            let (position, named_acls) =
                (statement.position.clone(), self.acls.named_in(statement).into());
            settings.insert(clause, AclSetting { position, acl: acl.into(), named_acls, enabled });
        }
        Ok(Options { position: position.clone(), settings })
    }

    fn zones(&mut self, block: &[Statement]) -> Result<Vec<Zone>, Error> {
        let mut zones = Vec::new();
        for statement in all(block, "zone") {
            let (position, block) = (&statement.position, statement.block()?);
            let kind = all(block, "type").next().map(Statement::value).transpose()?;
            let zone = Zone {
                name: name(statement)?,
                kind: match &*kind.unwrap_or_default().to_ascii_lowercase() {
                    "primary" | "master" => ZoneKind::Primary,
                    "secondary" | "slave" | "mirror" => ZoneKind::Secondary,
                    _ => ZoneKind::Other,
                },
                options: self.options(block, position)?,
                primaries: Acl::of(self.primaries(block)).into(),
                update_policy: all(block, "update-policy")
                    .next()
                    .map(update_policy)
                    .transpose()?
                    .map(Arc::new),
                in_view: all(block, "in-view").next().and_then(|it| it.word(1)).map(view_name),
            };
            // A file's name is one word, so anything after it means that a semicolon is missing.
            all(block, "file").try_for_each(|file| file.value().map(drop))?;
            zones.extend(is_class_in(statement).then_some(zone));
        }
        Ok(zones)
    }

    /// The addresses of a zone's primaries, with named server lists expanded.
    fn primaries(&self, zone: &[Statement]) -> Vec<IpAddr> {
        let mut lists: Vec<_> = zone.iter().filter(|statement| is_server_list(statement)).collect();
        let (mut addresses, mut budget) = (Vec::new(), 0..MAX_PRIMARIES);
        while let Some(list) = lists.pop() {
            for (word, _) in list.children().filter_map(|entry| entry.word(0)).zip(&mut budget) {
                match acl::network(word) {
                    Some(network) => addresses.push(network.addr()),
                    None => lists.extend(self.server_lists.get(&word.to_lowercase())),
                }
            }
        }
        addresses
    }
}

/// The statements of `block` that begin with `keyword`.
fn all<'a>(block: &'a [Statement], keyword: &'a str) -> impl Iterator<Item = &'a Statement> {
    block.iter().filter(move |statement| statement.is(keyword))
}

fn is_server_list(statement: &Statement) -> bool {
    SERVER_LISTS.iter().any(|keyword| statement.is(keyword))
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
    let (position, block) = (&statement.position, statement.block()?);
    let field = |keyword| match all(block, keyword).next() {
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

fn update_policy(statement: &Statement) -> Result<UpdatePolicy, Error> {
    let position = statement.position.clone();
    // `update-policy local` admits only the server's session key, from the server's own host.
    if statement.value().is_ok() {
        return Ok(UpdatePolicy { position, rules: Vec::new(), is_local: true });
    }
    let rule = |rule: &Statement| {
        let kind = rule.word(2).unwrap_or_default().to_ascii_lowercase();
        match rule.word(1).and_then(|identity| syntax::name(identity).ok()) {
            _ if matches!(&*kind, "tcp-self" | "6to4-self") => UpdateRule::Address,
            Some(key)
                if !["krb5-", "ms-", "external"].iter().any(|start| kind.starts_with(start)) =>
            {
                UpdateRule::Key(key)
            }
            _ => UpdateRule::Principal,
        }
    };
    let rules = all(statement.block()?, "grant").map(rule).collect();
    Ok(UpdatePolicy { position, rules, is_local: false })
}

/// Adds to `names` the keys that `statement` refers to. Defining a key is not a reference.
fn key_references(statement: &Statement, names: &mut HashSet<Name>) {
    let mut add = |word: Option<&str>| names.extend(word.and_then(|word| syntax::name(word).ok()));
    if statement.is("key") && statement.block().is_ok() {
        return;
    }
    for pair in statement.parts.windows(2) {
        match (pair[0].word().map(str::to_ascii_lowercase).as_deref(), &pair[1]) {
            (Some("key" | "keys" | "grant"), StatementPart::Word(name)) => add(Some(name)),
            (Some("keys"), StatementPart::Block(list)) => {
                list.iter().for_each(|entry| add(entry.word(0)))
            }
            _ => {}
        }
    }
    statement.children().for_each(|child| key_references(child, names));
}
