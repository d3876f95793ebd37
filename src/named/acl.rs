//! Address match lists. Start at [`Acl::admits`].

use std::hash::{Hash, Hasher};
use std::net::IpAddr;
use std::ptr;
use std::sync::{Arc, OnceLock};

use ipnet::IpNet;

use super::source::Position;
use crate::wire::Name;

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

/// An address match list.
#[derive(Debug, Default, PartialEq, Eq, Hash)]
pub struct Acl {
    pub(super) elements: Box<[AclElement]>,
}

#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) struct AclElement {
    pub(super) negated: bool,
    pub(super) test: AclTest,
}

/// What an element of a list tests a request for.
#[derive(Debug, PartialEq, Eq, Hash)]
pub(super) enum AclTest {
    Any,
    Localhost,
    Localnets,
    Network(IpNet),
    Key(Box<Name>),
    Nested(Acl),
    Named(Arc<NamedList>),
    /// An element that the proxy cannot evaluate, such as `geoip`. It is taken to match nobody.
    Opaque,
}

/// An ACL or a list of servers. A zone may name one before the statement that defines it.
#[derive(Debug)]
pub(super) struct NamedList {
    pub(super) name: String,
    pub(super) definition: OnceLock<ListDefinition>,
}

#[derive(Debug)]
pub(super) struct ListDefinition {
    acl: Acl,
    position: Position,
    /// The summary of `acl`, kept so that the lists which name this one need not walk it again.
    summary: AclSummary,
}

impl NamedList {
    /// Gives the name its list. Every list that `acl` names must have been defined.
    pub(super) fn define(&self, acl: Acl, position: Position) {
        self.definition.get_or_init(|| ListDefinition { summary: acl.summary(), acl, position });
    }
}

// A configuration has one `NamedList` for each list, so its address identifies it.
impl PartialEq for NamedList {
    fn eq(&self, other: &Self) -> bool {
        ptr::eq(self, other)
    }
}

impl Eq for NamedList {}

impl Hash for NamedList {
    fn hash<H: Hasher>(&self, state: &mut H) {
        ptr::hash(self, state);
    }
}

/// The size of a list, together with the lists in it.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct AclSummary {
    pub(super) elements: usize,
    pub(super) depth: usize,
    /// Whether any of those elements is [`AclTest::Opaque`].
    is_opaque: bool,
}

impl AclTest {
    /// The list that this element stands for, if it is a nested or a named one.
    fn inner(&self) -> Option<&Acl> {
        match self {
            Self::Nested(acl) => Some(acl),
            Self::Named(list) => Some(&list.definition.get()?.acl),
            _ => None,
        }
    }
}

impl Acl {
    /// A list that admits whoever passes one of `tests`.
    pub(super) fn of(tests: impl IntoIterator<Item = AclTest>) -> Self {
        let elements = tests.into_iter().map(|test| AclElement { negated: false, test });
        Self { elements: elements.collect() }
    }

    pub(super) fn summary(&self) -> AclSummary {
        let mut summary = AclSummary { elements: self.elements.len(), ..AclSummary::default() };
        for element in &self.elements {
            summary.is_opaque |= element.test == AclTest::Opaque;
            let inner = match &element.test {
                AclTest::Nested(acl) => acl.summary(),
                AclTest::Named(list) if let Some(defined) = list.definition.get() => {
                    defined.summary
                }
                _ => continue,
            };
            summary.elements = summary.elements.saturating_add(inner.elements);
            summary.depth = summary.depth.max(inner.depth + 1);
            summary.is_opaque |= inner.is_opaque;
        }
        summary
    }

    /// The name and position of each `acl` statement that the list names directly.
    pub fn named_lists(&self) -> impl Iterator<Item = (&str, &Position)> {
        self.elements.iter().filter_map(|element| match &element.test {
            AclTest::Named(list) => Some((&*list.name, &list.definition.get()?.position)),
            _ => None,
        })
    }

    /// Whether the list admits `requester`. The first element that matches decides.
    ///
    /// A nested list matches only those whom it admits. So in `{ { !10/8; }; any; }` the inner
    /// refusal of 10.0.0.1 is no match, and `any` then admits that client.
    pub fn admits(&self, requester: &Requester) -> bool {
        let matches = |element: &&AclElement| match &element.test {
            AclTest::Any => true,
            AclTest::Localhost => requester.locality == Locality::SameHost,
            AclTest::Localnets => requester.locality != Locality::Remote,
            AclTest::Network(network) => network.contains(&requester.address),
            AclTest::Key(name) => requester.key.as_ref() == Some(name),
            AclTest::Nested(_) | AclTest::Named(_) => {
                element.test.inner().is_some_and(|acl| acl.admits(requester))
            }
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
                keys.push(Name::clone(name));
            }
        });
        keys
    }

    /// Whether the list has an element that [`Self::admits`] cannot evaluate.
    pub fn is_opaque(&self) -> bool {
        self.summary().is_opaque
    }

    /// Calls `visitor` with each test at any depth, other than those that stand for a list.
    fn visit(&self, visitor: &mut dyn FnMut(&AclTest)) {
        for element in &self.elements {
            match element.test.inner() {
                Some(acl) => acl.visit(visitor),
                None => visitor(&element.test),
            }
        }
    }
}
