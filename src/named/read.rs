//! Builds a [`NamedConf`] from its statements. Start at [`configuration`].

use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use zeroize::Zeroizing;

use super::inherit::{self, TemplateUse};
use super::key_references::{KeyReferences, ReferenceReader, is_rule_for_key};
use super::lists::{ListReader, is_server_list};
use super::recovery::Recovery;
use super::source::{ConfFile, Error, Position};
use super::syntax::{self, Statement, all, first};
use super::unlisted::{self, UnlistedZones};
use super::{
    AclSetting, Clause, KeyStatement, NamedConf, Options, ServerLimits, SessionKey, UpdatePolicy,
    UpdateRule, View, Zone, ZoneKind, listeners,
};
use crate::wire::Name;

/// These statements end with their one block, so anything after it means that a semicolon is missing.
const SINGLE_BLOCK: [&str; 4] = ["controls", "logging", "server", "statistics-channels"];

/// Reads `main`, whose text is in `file`, and all that it includes.
pub(super) fn configuration(
    main: &Path,
    file: ConfFile,
    recovery: &mut Recovery<'_>,
) -> Result<NamedConf, Error> {
    // Without an `options` statement, the defaults are placed on the first line of the main file.
    let start = Position { file: PathBuf::from(main).into(), line: 1 };
    let mut reader = ConfReader::default();
    let is_blank = syntax::is_blank(&file.text);
    let top = &syntax::parse(main.into(), file, recovery, &mut |it, view| reader.take(it, view))?;
    // Loading a file with no statement would revoke every key.
    if is_blank && !recovery.has_faults() {
        return Err(start.error("the file has no statement, as if it were half written"));
    }
    let (position, options) = match first(top, "options") {
        Some(statement) => (statement.position.clone(), statement.block()?),
        None => (start, &[][..]),
    };
    for statement in all(top, "template") {
        reader.take_template(statement)?;
    }
    let mut conf = NamedConf {
        keys: std::mem::take(&mut reader.scopes.entry(None).or_default().keys),
        key_references: KeyReferences::default(),
        listeners: listeners::read(options, &position, &mut reader.lists, recovery.has_gaps())?,
        options: reader.options(options, &position)?,
        views: Vec::new(),
        acl_count: all(top, "acl").count(),
        undefined_acls: Vec::new(),
        limits: limits(top, options),
        session_key: None,
        negotiates_keys: first(options, "tkey-dhkey").is_some(),
        chroot: None,
        unread: Vec::new(),
    };
    for (number, statement) in all(top, "view").enumerate() {
        let position = &statement.position;
        let block = statement.block()?;
        let name = statement.word(1).ok_or_else(|| position.error("the view has no name"))?;
        conf.keys.append(&mut reader.scopes.entry(Some(number)).or_default().keys);
        let view_options = reader.options(block, position)?;
        if is_class_in(statement) {
            let (zones, unlisted) = reader.zones(Some(number), name, [block, options], recovery)?;
            conf.views.push(View {
                name: Some(view_name(name)),
                options: view_options,
                zones,
                unlisted,
            });
        }
    }
    if first(top, "view").is_none() {
        let (zones, unlisted) = reader.zones(None, "_default", [top, options], recovery)?;
        let options = reader.options(&[], &position)?;
        conf.views.push(View { name: None, options, zones, unlisted });
    }
    conf.undefined_acls = reader.lists.define(top)?;
    inherit::resolve_in_view_zones(&mut conf);
    for statement in top {
        if SINGLE_BLOCK.iter().any(|keyword| statement.is(keyword)) {
            statement.block()?;
        }
        reader.key_references.read(statement);
    }
    conf.key_references = reader.key_references.finish();
    conf.session_key = session_key(&conf, options);
    Ok(conf)
}

fn session_key(conf: &NamedConf, options: &[Statement]) -> Option<SessionKey> {
    let word = |keyword| first(options, keyword)?.word(1);
    let name = syntax::name(word("session-keyname").unwrap_or("local-ddns")).ok()?;
    let mut policies = conf.zones().filter_map(|(_, zone)| zone.update_policy.as_ref());
    let is_used = conf.uses_key(&name) || policies.any(|policy| policy.is_local);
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
    key_references: ReferenceReader,
    /// One copy of each list of `update-policy` rules.
    update_rules: foldhash::HashSet<Arc<[UpdateRule]>>,
    templates: inherit::Templates,
}

#[derive(Default)]
struct ZonesAndKeys {
    zones: Vec<Zone>,
    keys: Vec<KeyStatement>,
    /// The zones that name a template, by their index.
    template_uses: Vec<(usize, TemplateUse)>,
}

impl ConfReader {
    /// Takes a `zone`, `key` or `acl` statement from the parser.
    fn take(&mut self, statement: &Statement, view: Option<usize>) -> Result<(), Error> {
        if statement.is("acl") {
            self.lists.declare(statement)?;
        } else if statement.is("key") {
            self.scopes.entry(view).or_default().keys.push(key(statement)?);
        } else {
            let zone = self.zone(name(statement)?, statement)?;
            self.key_references.read(statement);
            if is_class_in(statement) {
                let scope = self.scopes.entry(view).or_default();
                let used = TemplateUse::of(statement.block()?);
                scope.template_uses.extend(used.map(|used| (scope.zones.len(), used)));
                scope.zones.push(zone);
            }
        }
        Ok(())
    }

    fn take_template(&mut self, statement: &Statement) -> Result<(), Error> {
        let zone = self.zone(Name::root(), statement)?;
        let name = statement.word(1).unwrap_or_default();
        self.templates.add(name, zone, TemplateUse::of(statement.block()?));
        Ok(())
    }

    /// The zones of a view, with those that `rndc addzone` has added, and what may give it further ones.
    /// `blocks` are the view's statements and those of `options`.
    fn zones(
        &mut self,
        view: Option<usize>,
        view_name: &str,
        blocks: [&[Statement]; 2],
        recovery: &mut Recovery<'_>,
    ) -> Result<(Vec<Zone>, Vec<UnlistedZones>), Error> {
        let mut unlisted = unlisted::find(blocks, &mut self.lists);
        let sink = &mut |statement: &Statement, _| self.take(statement, view);
        unlisted.extend(unlisted::read_added_zones(view_name, blocks, recovery, sink)?);
        let ZonesAndKeys { mut zones, template_uses, .. } =
            self.scopes.remove(&view).unwrap_or_default();
        for (index, used) in template_uses {
            match self.templates.apply(&mut zones[index], &used) {
                // The template may be in the part that could not be read, and may serve any number of zones.
                Err(_) if recovery.has_gaps() => {}
                result => result?,
            }
        }
        Ok((zones, unlisted))
    }

    fn options(&mut self, block: &[Statement], position: &Position) -> Result<Options, Error> {
        let mut settings = Vec::new();
        for statement in block {
            let Some(clause) = statement.word(0).and_then(|word| word.parse().ok()) else {
                continue;
            };
            let (acl, enabled) = match clause {
                Clause::MatchRecursiveOnly | Clause::Recursion | Clause::RequireServerCookie => {
                    (Arc::default(), statement.boolean()?)
                }
                Clause::RateLimit => (Arc::default(), statement.block()?.iter().any(limits_a_rate)),
                // The proxy never reaches the server over TLS, and takes no request that would.
                Clause::AllowTransfer if is_only_over_tls(statement) => (Arc::default(), true),
                _ => (self.lists.list_in(statement)?, !statement.block()?.is_empty()),
            };
            let position = statement.position.clone();
            let port = statement.after("port").map(|text| listeners::port(text, statement));
            let port = port.transpose()?.and_then(NonZeroU16::new);
            settings.push(AclSetting { clause, position, acl, port, enabled });
        }
        // Of two statements for one clause, the later counts.
        settings.reverse();
        Ok(Options::new(position.clone(), settings))
    }

    fn zone(&mut self, name: Name, statement: &Statement) -> Result<Zone, Error> {
        let position = &statement.position;
        let block = statement.block()?;
        let kind = first(block, "type").map(Statement::value).transpose()?;
        let policy = first(block, "update-policy");
        let in_view = first(block, "in-view").and_then(|statement| statement.word(1));
        let zone = Zone {
            name,
            kind: match &*kind.unwrap_or_default().to_ascii_lowercase() {
                "primary" | "master" => ZoneKind::Primary,
                "secondary" | "slave" | "mirror" => ZoneKind::Secondary,
                _ => ZoneKind::Other,
            },
            options: self.options(block, position)?,
            primaries: self.lists.primaries(block.iter().filter(|it| is_server_list(it)), position),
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

/// Whether a view or a zone is of class IN, as it is when it names none.
fn is_class_in(statement: &Statement) -> bool {
    statement.word(2).is_none_or(|class| ["in", "class1"].contains(&&*class.to_ascii_lowercase()))
}

fn name(statement: &Statement) -> Result<Name, Error> {
    let name = statement.word(1).map_or(Err("expected a name after the keyword"), syntax::name);
    name.map_err(|what| statement.position.error(what))
}

fn is_only_over_tls(statement: &Statement) -> bool {
    statement.after("transport").is_some_and(|transport| transport.eq_ignore_ascii_case("tls"))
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
        Some(key) if is_rule_for_key(grant) => UpdateRule::Key(key),
        _ => UpdateRule::Principal,
    }
}
