//! Which of its zones the server is only a secondary for. Start at [`ZoneRoles`].

use foldhash::HashSet;

use crate::named::{NamedConf, ZoneKind};
use crate::wire::Name;

/// Tells the zones that the server transfers from a primary, and is the primary of in no view.
#[derive(Default)]
pub struct ZoneRoles {
    secondaries: HashSet<Name>,
    /// This is set if there can be secondaries that `named.conf` does not list.
    unlisted: Option<UnlistedSecondaries>,
}

struct UnlistedSecondaries {
    listed_primaries: HashSet<Name>,
    /// Whether there can be primaries too that are not listed.
    is_mixed: bool,
}

impl ZoneRoles {
    pub fn of(named: &NamedConf) -> Self {
        let listed = |kind| {
            named.zones().filter(move |(_, zone)| zone.kind == kind).map(|(_, zone)| &zone.name)
        };
        let has_unlisted = |kind| {
            let mut examples = named.unlisted_zones().flat_map(|(_, zones)| &zones.examples);
            named.has_gaps() || examples.any(|zone| zone.kind == kind)
        };
        let mut secondaries: HashSet<_> = listed(ZoneKind::Secondary).cloned().collect();
        for zone in listed(ZoneKind::Primary) {
            secondaries.remove(zone);
        }
        let unlisted = has_unlisted(ZoneKind::Secondary).then(|| UnlistedSecondaries {
            listed_primaries: listed(ZoneKind::Primary).cloned().collect(),
            is_mixed: has_unlisted(ZoneKind::Primary),
        });
        Self { secondaries, unlisted }
    }

    pub fn may_have_secondaries(&self) -> bool {
        !self.secondaries.is_empty() || self.unlisted.is_some()
    }

    /// Whether `zone` is a secondary, if the server has it at all. There is no result if it could be either.
    pub fn is_secondary(&self, zone: &Name) -> Option<bool> {
        match &self.unlisted {
            _ if self.secondaries.contains(zone) => Some(true),
            Some(unlisted) if !unlisted.listed_primaries.contains(zone) => {
                (!unlisted.is_mixed).then_some(true)
            }
            _ => Some(false),
        }
    }
}
