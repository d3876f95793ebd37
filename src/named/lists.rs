//! Reads address match lists and lists of servers. Start at [`ListReader`].

use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, OnceLock};

use foldhash::{HashMap, HashSet};
use indexmap::IndexMap;
use ipnet::IpNet;

use super::acl::{Acl, AclElement, AclTest, NamedList};
use super::source::{Error, Position};
use super::syntax::{self, MAX_DEPTH, Statement, StatementPart};

/// The most elements that one list may have, counting those of the lists that it names.
const MAX_ELEMENTS: usize = 1_000_000;

/// The names that BIND has had for a list of servers.
const SERVER_LISTS: [&str; 3] = ["primaries", "masters", "remote-servers"];

/// How many entries are read for one list of servers, with those that it names.
const MAX_PRIMARIES: usize = 256;

/// Lists by their names in lower case, each with the position at which it was first named.
type ListsByName = IndexMap<String, (Arc<NamedList>, Position)>;

/// Statements by the name that they define, in lower case.
type StatementsByName<'a> = HashMap<String, &'a Statement>;

/// Reads lists, and keeps one copy of those that are equal.
///
/// A list may name one that is defined later. It is complete only after [`Self::define`].
#[derive(Default)]
pub(super) struct ListReader {
    acls: ListsByName,
    server_lists: ListsByName,
    /// Each list that has been read, with the position of its first copy.
    shared: IndexMap<Arc<Acl>, Position, foldhash::fast::RandomState>,
}

impl ListReader {
    /// Reads the list that `statement` ends with.
    pub(super) fn list_in(&mut self, statement: &Statement) -> Result<Arc<Acl>, Error> {
        let acl = self.list(statement.block()?)?;
        Ok(self.share(acl, &statement.position))
    }

    /// A list that admits the primaries that the statements in `lists` name.
    pub(super) fn primaries<'a>(
        &mut self,
        lists: impl Iterator<Item = &'a Statement>,
        position: &Position,
    ) -> Arc<Acl> {
        let words = lists.flat_map(Statement::children).filter_map(|entry| entry.word(0));
        let acl = Acl::of(words.take(MAX_PRIMARIES).map(|word| match network(word) {
            Some(network) => AclTest::Network(network.addr().into()),
            None => AclTest::Named(named(&mut self.server_lists, word, position)),
        }));
        self.share(acl, position)
    }

    /// Makes the name of an ACL known, so that its list is read even if nothing names it.
    pub(super) fn declare(&mut self, acl: &Statement) -> Result<(), Error> {
        let name = acl.word(1).ok_or_else(|| acl.position.error("the ACL has no name"))?;
        named(&mut self.acls, name, &acl.position);
        Ok(())
    }

    /// Gives each name its list from the top-level statements, and checks all lists. Returns where
    /// each ACL that has no statement is first named.
    pub(super) fn define(mut self, top: &[Statement]) -> Result<Vec<Position>, Error> {
        let mut statements = StatementsByName::default();
        for statement in top.iter().filter(|statement| statement.is("acl")) {
            let name = statement.word(1).unwrap_or_default().to_lowercase();
            if let Some(first) = statements.insert(name, statement) {
                let what = format!("this ACL is also defined at {}", first.position.place());
                return Err(statement.position.error(what));
            }
        }
        for (list, used) in self.acls.values().cloned().collect::<Vec<_>>() {
            self.define_acl(&list, &used, &statements, &mut Vec::new())?;
        }
        self.define_server_lists(top);
        self.shared.iter().try_for_each(|(acl, position)| check_size(acl, position))?;
        let undefined = self.acls.into_iter().filter(|(name, _)| !statements.contains_key(name));
        Ok(undefined.map(|(_, (_, used))| used).collect())
    }

    fn share(&mut self, acl: Acl, position: &Position) -> Arc<Acl> {
        if let Some((first, _)) = self.shared.get_key_value(&acl) {
            return first.clone();
        }
        let acl = Arc::new(acl);
        self.shared.insert(acl.clone(), position.clone());
        acl
    }

    /// Defines the ACL that is named at `used`, after the ACLs that it names. `outer` has the ACLs
    /// that wait for this one.
    fn define_acl(
        &mut self,
        list: &Arc<NamedList>,
        used: &Position,
        statements: &StatementsByName<'_>,
        outer: &mut Vec<Arc<NamedList>>,
    ) -> Result<(), Error> {
        if list.definition.get().is_some() {
            return Ok(());
        } else if outer.contains(list) {
            return Err(used.error("this ACL contains itself"));
        } else if outer.len() > MAX_DEPTH {
            return Err(used.error(format_args!("ACLs nest over {MAX_DEPTH} deep")));
        }
        let Some(statement) = statements.get(&list.name) else {
            list.define(Acl::of([AclTest::Opaque]), used.clone());
            return Ok(());
        };
        let block = statement.block()?;
        let acl = self.list(block)?;
        outer.push(list.clone());
        let mut unvisited = vec![(&acl, block)];
        while let Some((acl, block)) = unvisited.pop() {
            for (element, written) in acl.elements.iter().zip(block) {
                match (&element.test, written.parts.last()) {
                    (AclTest::Named(inner), _) => {
                        self.define_acl(inner, &written.position, statements, outer)?
                    }
                    (AclTest::Nested(inner), Some(StatementPart::Block(block))) => {
                        unvisited.push((inner, block))
                    }
                    _ => {}
                }
            }
        }
        outer.pop();
        check_size(&acl, &statement.position)?;
        list.define(acl, statement.position.clone());
        Ok(())
    }

    /// Defines the lists of servers that zones name. One that has no statement admits nobody.
    fn define_server_lists(&self, top: &[Statement]) {
        let lists = top.iter().filter(|statement| is_server_list(statement));
        let statements: StatementsByName<'_> =
            lists.filter_map(|list| Some((list.word(1)?.to_lowercase(), list))).collect();
        for (name, (list, _)) in &self.server_lists {
            let Some(&statement) = statements.get(name) else { continue };
            let mut unread = vec![statement];
            let mut seen = HashSet::from_iter([name.clone()]);
            let mut tests = Vec::new();
            let mut budget = 0..MAX_PRIMARIES;
            while let Some(next) = unread.pop() {
                for (word, _) in next.children().filter_map(|entry| entry.word(0)).zip(&mut budget)
                {
                    match network(word) {
                        Some(network) => tests.push(AclTest::Network(network.addr().into())),
                        None if seen.insert(word.to_lowercase()) => {
                            unread.extend(statements.get(&word.to_lowercase()))
                        }
                        None => {}
                    }
                }
            }
            list.define(Acl::of(tests), statement.position.clone());
        }
    }

    fn list(&mut self, block: &[Statement]) -> Result<Acl, Error> {
        let mut elements = Vec::with_capacity(block.len());
        for statement in block {
            elements.push(self.element(statement)?);
        }
        Ok(Acl { elements: elements.into() })
    }

    fn element(&mut self, statement: &Statement) -> Result<AclElement, Error> {
        let position = &statement.position;
        let negations =
            statement.parts.iter().take_while(|part| matches!(part, StatementPart::Not)).count();
        let mut negated = negations > 0;
        let test = match &statement.parts[negations..] {
            [StatementPart::Block(block)] => AclTest::Nested(self.list(block)?),
            [keyword, StatementPart::Word(name)] if keyword.is("key") => {
                AclTest::Key(syntax::name(name).map_err(|what| position.error(what))?.into())
            }
            [keyword, ..] if keyword.is("geoip") => AclTest::Opaque,
            [StatementPart::Word(word)] => match &*word.to_ascii_lowercase() {
                "any" => AclTest::Any,
                "localhost" => AclTest::Localhost,
                "localnets" => AclTest::Localnets,
                "none" => {
                    negated = !negated;
                    AclTest::Any
                }
                word => match network(word) {
                    Some(network) if !self.acls.contains_key(word) => AclTest::Network(network),
                    _ => AclTest::Named(named(&mut self.acls, word, position)),
                },
            },
            parts => AclTest::Network(spaced_network(parts).ok_or_else(|| {
                position.error("expected an address, a key or an ACL's name, and then \";\"")
            })?),
        };
        Ok(AclElement { negated, test })
    }
}

/// The list called `name`, which is added to `lists` if `used` is the first place to name it.
fn named(lists: &mut ListsByName, name: &str, used: &Position) -> Arc<NamedList> {
    let (list, _) = lists.entry(name.to_lowercase()).or_insert_with_key(|name| {
        (Arc::new(NamedList { name: name.clone(), definition: OnceLock::new() }), used.clone())
    });
    list.clone()
}

/// Refuses the list at `position` if it is too large.
fn check_size(acl: &Acl, position: &Position) -> Result<(), Error> {
    let summary = acl.summary();
    if summary.depth > MAX_DEPTH {
        Err(position.error(format_args!("ACLs nest over {MAX_DEPTH} deep")))
    } else if summary.elements > MAX_ELEMENTS {
        Err(position.error(format_args!("the ACL has over {MAX_ELEMENTS} elements")))
    } else {
        Ok(())
    }
}

pub(super) fn is_server_list(statement: &Statement) -> bool {
    SERVER_LISTS.iter().any(|keyword| statement.is(keyword))
}

/// Reads a network that has spaces around its slash, and so is several words.
fn spaced_network(parts: &[StatementPart]) -> Option<IpNet> {
    let words: Vec<_> = parts.iter().map(StatementPart::word).collect::<Option<_>>()?;
    let is_split = words.iter().any(|word| word.starts_with('/') || word.ends_with('/'));
    if is_split { network(&words.concat()) } else { None }
}

/// Reads an address with or without a scope, or a network, of which `10/8` is a short form.
fn network(text: &str) -> Option<IpNet> {
    let (address, prefix) = text.split_once('/').map_or((text, None), |(a, p)| (a, Some(p)));
    let address = address.split('%').next()?;
    let Some(prefix) = prefix else { return address.parse::<IpAddr>().ok().map(IpNet::from) };
    let padded = || {
        let zeros = ".0".repeat(3_usize.checked_sub(address.matches('.').count())?);
        format!("{address}{zeros}").parse::<Ipv4Addr>().ok().map(IpAddr::from)
    };
    // Old versions of BIND accept host bits, and ignore them.
    let network = IpNet::new(address.parse().ok().or_else(padded)?, prefix.parse().ok()?).ok()?;
    Some(network.trunc())
}
