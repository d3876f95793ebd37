//! Address match lists. [`AclDefinitions`] reads them, and [`Acl::admits`] evaluates one.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use ipnet::IpNet;

use super::Error;
use super::syntax::{self, MAX_DEPTH, Position, Statement, StatementPart};
use crate::wire::Name;

/// The most elements that one list may have, counting those of the lists that it names.
const MAX_ELEMENTS: usize = 1_000_000;

/// An address and a key, as the server sees them in a request.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Requester {
    pub address: IpAddr,
    pub locality: Locality,
    pub key: Option<Name>,
}

/// Where an address is, seen from the server's host. This decides `localhost` and `localnets`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Locality {
    SameHost,
    SameNetwork,
    Remote,
}

impl Locality {
    pub const ALL: [Self; 3] = [Self::SameHost, Self::SameNetwork, Self::Remote];
}

/// An address match list, with the ACLs that it names resolved.
#[derive(Debug, Default, PartialEq)]
pub struct Acl {
    elements: Vec<AclElement>,
    /// The number of elements, counting those of nested lists.
    size: usize,
    depth: usize,
}

#[derive(Debug, PartialEq)]
struct AclElement {
    negated: bool,
    test: AclTest,
}

#[derive(Debug, PartialEq)]
enum AclTest {
    Any,
    Localhost,
    Localnets,
    Network(IpNet),
    Key(Name),
    Nested(Arc<Acl>),
    /// An element that the proxy cannot evaluate, such as `geoip`. It is taken to match nobody.
    Opaque,
}

impl Acl {
    /// A list that admits just these addresses.
    pub(super) fn of(addresses: impl IntoIterator<Item = IpAddr>) -> Self {
        let element =
            |address: IpAddr| AclElement { negated: false, test: AclTest::Network(address.into()) };
        let elements: Vec<_> = addresses.into_iter().map(element).collect();
        Self { size: elements.len(), depth: 0, elements }
    }

    /// Whether the list admits `requester`. The first element that matches decides, and a nested
    /// list matches only those whom it admits.
    pub fn admits(&self, requester: &Requester) -> bool {
        let matches = |element: &&AclElement| match &element.test {
            AclTest::Any => true,
            AclTest::Localhost => requester.locality == Locality::SameHost,
            AclTest::Localnets => requester.locality != Locality::Remote,
            AclTest::Network(network) => network.contains(&requester.address),
            AclTest::Key(name) => requester.key.as_ref() == Some(name),
            AclTest::Nested(acl) => acl.admits(requester),
            AclTest::Opaque => false,
        };
        self.elements.iter().find(matches).is_some_and(|element| !element.negated)
    }

    /// The networks that the list names, at any depth.
    pub fn networks(&self) -> Vec<IpNet> {
        let mut networks = Vec::new();
        self.visit(&mut |test| {
            if let AclTest::Network(network) = test {
                networks.push(*network);
            }
        });
        networks
    }

    /// The keys that the list names, at any depth.
    pub fn keys(&self) -> Vec<Name> {
        let mut keys = Vec::new();
        self.visit(&mut |test| {
            if let AclTest::Key(name) = test {
                keys.push(name.clone());
            }
        });
        keys
    }

    /// Whether the list has an element that [`Self::admits`] cannot evaluate.
    pub fn is_opaque(&self) -> bool {
        let mut opaque = false;
        self.visit(&mut |test| opaque |= *test == AclTest::Opaque);
        opaque
    }

    fn visit(&self, visitor: &mut dyn FnMut(&AclTest)) {
        for element in &self.elements {
            match &element.test {
                AclTest::Nested(acl) => acl.visit(visitor),
                test => visitor(test),
            }
        }
    }
}

/// The `acl` statements. A list may name one that is defined before it or after it.
pub(super) struct AclDefinitions<'a> {
    statements: HashMap<String, &'a Statement>,
    /// The lists that have been read, by name. An entry is `None` while its list is being read,
    /// which reveals a cycle.
    read: HashMap<String, Option<Arc<Acl>>>,
}

impl<'a> AclDefinitions<'a> {
    pub(super) fn read(top: &'a [Statement]) -> Result<Self, Error> {
        let mut all = Self { statements: HashMap::new(), read: HashMap::new() };
        let mut names = Vec::new();
        for statement in top.iter().filter(|statement| statement.is("acl")) {
            let position = &statement.position;
            let name = statement.word(1).ok_or_else(|| position.error("the ACL has no name"))?;
            if let Some(first) = all.statements.insert(name.to_lowercase(), statement) {
                let first = first.position.place();
                return Err(position.error(format_args!("this ACL is also defined at {first}")));
            }
            names.push((name, position));
        }
        for (name, position) in names {
            all.named(name, position, 0)?;
        }
        Ok(all)
    }

    pub(super) fn len(&self) -> usize {
        self.statements.len()
    }

    /// Reads the list that `statement` ends with.
    pub(super) fn list_in(&mut self, statement: &Statement) -> Result<Acl, Error> {
        self.list(statement.block()?, 0)
    }

    /// The name and position of each `acl` statement that the list of `statement` names directly.
    pub(super) fn named_in(&self, statement: &Statement) -> Vec<(String, Position)> {
        let named = |element: &Statement| {
            let name = element.parts.last()?.word()?.to_lowercase();
            let definition = self.statements.get(&name).filter(|_| !element.is("key"))?;
            Some((name.escape_debug().to_string(), definition.position.clone()))
        };
        statement.children().filter_map(named).collect()
    }

    fn list(&mut self, block: &[Statement], depth: usize) -> Result<Acl, Error> {
        let mut acl = Acl::default();
        for statement in block {
            let too_deep =
                || statement.position.error(format_args!("ACLs nest over {MAX_DEPTH} deep"));
            if depth > MAX_DEPTH {
                return Err(too_deep());
            }
            let element = self.element(statement, depth)?;
            if let AclTest::Nested(nested) = &element.test {
                acl.size += nested.size;
                acl.depth = acl.depth.max(nested.depth + 1);
            }
            acl.size += 1;
            if acl.depth > MAX_DEPTH {
                return Err(too_deep());
            } else if acl.size > MAX_ELEMENTS {
                let what = format_args!("the ACL has over {MAX_ELEMENTS} elements");
                return Err(statement.position.error(what));
            }
            acl.elements.push(element);
        }
        Ok(acl)
    }

    fn element(&mut self, statement: &Statement, depth: usize) -> Result<AclElement, Error> {
        let position = &statement.position;
        let negations =
            statement.parts.iter().take_while(|part| matches!(part, StatementPart::Not)).count();
        let mut negated = negations > 0;
        let test = match &statement.parts[negations..] {
            [StatementPart::Block(block)] => {
                AclTest::Nested(Arc::new(self.list(block, depth + 1)?))
            }
            [StatementPart::Word(keyword), StatementPart::Word(name)]
                if keyword.eq_ignore_ascii_case("key") =>
            {
                AclTest::Key(syntax::name(name).map_err(|what| position.error(what))?)
            }
            [StatementPart::Word(keyword), ..] if keyword.eq_ignore_ascii_case("geoip") => {
                AclTest::Opaque
            }
            [StatementPart::Word(word)] => match &*word.to_ascii_lowercase() {
                "any" => AclTest::Any,
                "localhost" => AclTest::Localhost,
                "localnets" => AclTest::Localnets,
                "none" => {
                    negated = !negated;
                    AclTest::Any
                }
                word => match network(word) {
                    Some(network) if !self.statements.contains_key(word) => {
                        AclTest::Network(network)
                    }
                    _ => AclTest::Nested(self.named(word, position, depth + 1)?),
                },
            },
            // The slash of a prefix may have spaces around it.
            parts => {
                let joined = parts.iter().map(StatementPart::word).collect::<Option<String>>();
                let spaced = |part: &StatementPart| {
                    part.word().is_some_and(|word| word.starts_with('/') || word.ends_with('/'))
                };
                let network =
                    joined.filter(|_| parts.iter().any(spaced)).and_then(|text| network(&text));
                AclTest::Network(network.ok_or_else(|| {
                    position.error("expected an address, a key or an ACL's name, and then \";\"")
                })?)
            }
        };
        Ok(AclElement { negated, test })
    }

    /// Returns the ACL called `name`, and reads it on first use. Errors are reported at `used`.
    fn named(&mut self, name: &str, used: &Position, depth: usize) -> Result<Arc<Acl>, Error> {
        let name = name.to_lowercase();
        if let Some(read) = self.read.get(&name) {
            return read.clone().ok_or_else(|| used.error("this ACL contains itself"));
        }
        let statement = *self.statements.get(&name).ok_or_else(|| {
            used.error("this is neither an address, a network nor the name of an ACL")
        })?;
        self.read.insert(name.clone(), None);
        let acl = Arc::new(self.list(statement.block()?, depth)?);
        self.read.insert(name, Some(acl.clone()));
        Ok(acl)
    }
}

/// Reads an address with or without a scope, or a network, of which `10/8` is a short form.
pub(super) fn network(text: &str) -> Option<IpNet> {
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
