//! All grants of the settings, indexed by whom they are for. Start at [`Grants::of`].

use std::net::IpAddr;

use smallvec::SmallVec;

use super::glob_index::GlobIndex;
use super::{Glob, Grant, Identity, NamePattern};
use crate::util::text::Place;
use crate::wire::Name;

/// Whom a grant of the settings is for.
pub enum Grantee {
    Identity(Glob),
    /// Clients that do not sign, and that the grant knows by their address.
    Unsigned,
}

/// Some grants, in the order in which they are tried.
pub type GrantList<'a> = SmallVec<[&'a Grant; 2]>;

/// All grants of the settings. A request is checked only against those for its sender.
#[derive(Default)]
pub struct Grants {
    /// The grants for identities, in the order of the file. The next three fields refer to these.
    signed: Vec<Grant>,
    grantees: Vec<Glob>,
    literal: foldhash::HashMap<Box<str>, SmallVec<[usize; 2]>>,
    globs: GlobIndex,
    unsigned: Vec<Grant>,
    /// The file or variable that the grants are from. They are one list, so there is only one.
    source: Option<Place>,
}

impl Grants {
    /// Adds a grant that was written at `place`.
    pub fn add(&mut self, grantee: Grantee, mut grant: Grant, place: Place) {
        if let Place::Line(_, line) = place {
            grant.line = line as u32;
        }
        self.source = Some(place);
        let Grantee::Identity(glob) = grantee else { return self.unsigned.push(grant) };
        let number = self.signed.len();
        match glob.literal() {
            Some(identity) => self.literal.entry(identity.into()).or_default().push(number),
            None => self.globs.insert(&glob, number),
        }
        self.signed.push(grant);
        self.grantees.push(glob);
    }

    /// Where one of these grants was written.
    pub fn place_of(&self, grant: &Grant) -> Option<Place> {
        Some(match self.source.clone()? {
            Place::Line(file, _) => Place::Line(file, grant.line as usize),
            whole => whole,
        })
    }

    pub fn is_empty(&self) -> bool {
        self.signed.is_empty() && self.unsigned.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &Grant> {
        self.signed.iter().chain(&self.unsigned)
    }

    /// The grants for clients that sign, each with whom it names.
    pub fn for_identities(&self) -> impl Iterator<Item = (&Glob, &Grant)> {
        self.grantees.iter().zip(&self.signed)
    }

    /// The grants for clients that do not sign.
    pub fn unsigned(&self) -> &[Grant] {
        &self.unsigned
    }

    /// The grants for a client at this address that does not sign.
    pub fn for_address(&self, client: IpAddr) -> GrantList<'_> {
        self.unsigned.iter().filter(|grant| grant.admits(client)).collect()
    }

    /// The zones that grants name without a wildcard, sorted and without duplicates.
    pub fn zones(&self) -> Vec<Name> {
        let patterns = self.iter().flat_map(|grant| grant.zones.iter().flatten());
        let exact = patterns.filter_map(NamePattern::exact).map(Name::to_lowercase);
        let mut zones: Vec<_> = exact.collect();
        zones.sort();
        zones.dedup();
        zones
    }

    /// Whether any grant in the settings names `identity`.
    pub fn any_for(&self, identity: &Identity) -> bool {
        !self.of(identity, &[]).is_empty()
    }

    /// The grants that apply to `identity`: first those of `own` that are enforced, then those that name it,
    /// then wildcards.
    pub fn of<'a>(&'a self, identity: &Identity, own: &'a [Grant]) -> GrantList<'a> {
        let mut grants = GrantList::new();
        own.iter().filter(|grant| !grant.is_trial).for_each(|grant| grants.push(grant));
        if !self.signed.is_empty() {
            let literal = self.literal.get(identity.as_str()).into_iter().flatten().copied();
            let numbers = literal.chain(self.globs.matching(identity));
            grants.extend(numbers.map(|number| &self.signed[number]));
        }
        grants
    }
}

/// Keeps the grants that pass `keep`, and returns `None` if none is left.
pub(super) fn narrow(grants: &mut GrantList<'_>, keep: impl Fn(&Grant) -> bool) -> Option<()> {
    grants.retain(|grant| keep(grant));
    (!grants.is_empty()).then_some(())
}
