//! The places where a configuration names each key. Start at [`KeyReferences`].

use std::sync::Arc;

use smallvec::SmallVec;

use super::source::Position;
use super::syntax::{self, Statement, StatementPart};
use crate::wire::Name;

/// How many references are kept for one key, which may be named by each of a million zones.
const MAX_REFERENCES: usize = 16;

/// The statements that only hold others.
const SCOPES: [&str; 4] = ["options", "view", "zone", "template"];

/// The statements under which the server signs its own requests to another host.
const OUTBOUND: [&str; 7] = [
    "also-notify",
    "catalog-zones",
    "masters",
    "parental-agents",
    "primaries",
    "remote-servers",
    "server",
];

/// The statements that test a client's signature.
const INBOUND: [&str; 16] = [
    "acl",
    "allow-notify",
    "allow-query",
    "allow-query-cache",
    "allow-recursion",
    "allow-transfer",
    "allow-update",
    "allow-update-forwarding",
    "controls",
    "dns64",
    "match-clients",
    "match-destinations",
    "no-case-compress",
    "rate-limit",
    "response-padding",
    "update-policy",
];

/// A place where a statement names a key.
#[derive(Clone, Debug, PartialEq)]
pub struct KeyReference {
    pub position: Position,
    /// The statement's keyword, such as `allow-update`. An unknown one is given as `other`, because any
    /// word of a broken file could be a secret.
    pub statement: &'static str,
    /// Whether the server signs with the key toward another host. The proxy does not see such use.
    pub is_outbound: bool,
}

/// The references to each key, apart from its own `key` statement. It is cheap to clone.
#[derive(Clone, Default)]
pub struct KeyReferences(Arc<foldhash::HashMap<Name, ReferenceList>>);

impl KeyReferences {
    /// Up to 16 references to `key`, in order of file and line. If there is any outbound one, then one is
    /// among them, and likewise for one outside `controls`.
    pub fn of(&self, key: &Name) -> &[KeyReference] {
        self.0.get(key).map_or(&[], |list| &list.kept)
    }

    /// How many references to `key` are missing from [`Self::of`].
    pub fn left_out(&self, key: &Name) -> usize {
        self.0.get(key).map_or(0, |list| list.left_out)
    }
}

#[derive(Clone, Default)]
struct ReferenceList {
    kept: SmallVec<[KeyReference; 1]>,
    left_out: usize,
}

impl ReferenceList {
    /// Adds `new`. A full list makes room for a keyword that it lacks, at the cost of one that it repeats.
    fn push(&mut self, new: KeyReference) {
        if self.kept.len() < MAX_REFERENCES {
            return self.kept.push(new);
        }
        self.left_out += 1;
        let count = |keyword| self.kept.iter().filter(|it| it.statement == keyword).count();
        if count(new.statement) > 0 {
            return;
        }
        match self.kept.iter().rposition(|it| count(it.statement) > 1) {
            Some(repeated) => self.kept[repeated] = new,
            None if new.is_outbound => self.kept[MAX_REFERENCES - 1] = new,
            None => {}
        }
    }
}

/// Collects the references as the statements are read.
#[derive(Default)]
pub(super) struct ReferenceReader(foldhash::HashMap<Name, ReferenceList>);

impl ReferenceReader {
    /// Reads a statement that stands at the top, or in `options`, a view or a zone.
    pub(super) fn read(&mut self, statement: &Statement) {
        let find = |keywords: &[&'static str]| keywords.iter().copied().find(|it| statement.is(it));
        if find(&SCOPES).is_some() {
            return statement.children().for_each(|child| self.read(child));
        }
        // The `keys` of a `dnssec-policy` are for signing zones.
        if statement.is("key") || statement.is("dnssec-policy") {
            return;
        }
        visit_keys(statement, &mut |word, position| {
            let Ok(key) = syntax::name(word) else { return };
            let outbound = find(&OUTBOUND);
            let keyword = match outbound.or_else(|| find(&INBOUND)) {
                Some("catalog-zones") => "default-primaries",
                known => known.unwrap_or("other"),
            };
            self.0.entry(key).or_default().push(KeyReference {
                position: position.clone(),
                statement: keyword,
                is_outbound: outbound.is_some(),
            });
        });
    }

    pub(super) fn finish(mut self) -> KeyReferences {
        for list in self.0.values_mut() {
            list.kept.sort_by(|a, b| a.position.cmp(&b.position));
            list.kept.shrink_to_fit();
        }
        KeyReferences(Arc::new(self.0))
    }
}

/// Passes each word that names a key, in `statement` and all within it, to `found`.
fn visit_keys(statement: &Statement, found: &mut impl FnMut(&str, &Position)) {
    if statement.is("grant") || statement.is("deny") {
        let is_exact = |identity: &&str| *identity != "*" && !identity.starts_with("*.");
        if statement.is("grant")
            && is_rule_for_key(statement)
            && let Some(identity) = statement.word(1).filter(is_exact)
        {
            found(identity, &statement.position);
        }
        return;
    }
    for pair in statement.parts.windows(2) {
        match &pair[1] {
            StatementPart::Word(key) if pair[0].is("key") || pair[0].is("keys") => {
                found(key, &statement.position)
            }
            StatementPart::Block(list) if pair[0].is("keys") => {
                for entry in list {
                    entry.word(0).inspect(|key| found(key, &entry.position));
                }
            }
            _ => {}
        }
    }
    statement.children().for_each(|child| visit_keys(child, found));
}

/// Whether the identity in a rule of an `update-policy` is a key's name, and not an address, a realm or a
/// program's socket.
pub(super) fn is_rule_for_key(rule: &Statement) -> bool {
    let kind = rule.word(2).unwrap_or_default().to_ascii_lowercase();
    !["tcp-self", "6to4-self", "krb5-", "ms-", "external"].iter().any(|it| kind.starts_with(it))
}
