//! Which of the server's views an update reaches. Start at [`ServerViews::holder_of`].

use std::net::IpAddr;
use std::sync::Arc;

use crate::named::{Acl, Clause, Locality, NamedConf, Requester, View, ZoneKind};
use crate::util::digest;
use crate::wire::Name;

/// As much of the views of `named.conf` as decides where an update is applied.
pub struct ServerViews {
    views: Vec<ViewProfile>,
    /// A digest of the names of all views.
    pub names: [u8; 8],
}

struct ViewProfile {
    name: [u8; 8],
    clients: Option<Arc<Acl>>,
    destinations: Option<Arc<Acl>>,
    is_recursive_only: bool,
    /// The zones that the view is primary for, each with the view that defines it. That is another
    /// one for a zone that is shared by `in-view`.
    primary_zones: foldhash::HashMap<Name, [u8; 8]>,
}

/// What the server chooses a view by.
pub struct ViewChoice<'a> {
    pub client: IpAddr,
    pub destination: IpAddr,
    pub key: Option<&'a Name>,
    pub wants_recursion: bool,
}

/// What is certain about the zone that an update reaches.
#[derive(Clone, Copy)]
pub struct ZoneHolder {
    /// A digest of the name of the view that holds the zone.
    pub view: Option<[u8; 8]>,
    pub is_primary: bool,
}

impl ServerViews {
    /// There is no result if a part that could not be read may hold views. It cannot if there are zones
    /// outside any view.
    pub fn of(named: &NamedConf) -> Option<Self> {
        if named.has_gaps() && named.zones().all(|(view, _)| view.name.is_some()) {
            return None;
        }
        let views: Vec<_> = named.views.iter().map(ViewProfile::of).collect();
        let names: Vec<_> = views.iter().map(|view| &view.name[..]).collect();
        Some(Self { names: digest::of(&names), views })
    }

    /// Says what holds for `zone` in every view that the server may choose. There can be several, as
    /// the proxy does not evaluate `localhost`, `localnets` or `geoip`.
    pub fn holder_of(&self, zone: &Name, choice: &ViewChoice<'_>) -> ZoneHolder {
        let mut found: Option<ZoneHolder> = None;
        for view in &self.views {
            let matches = view.matches(choice);
            if matches == Some(false) {
                continue;
            }
            let primary = view.primary_zones.get(zone).copied();
            let holder = found
                .get_or_insert(ZoneHolder { view: primary.or(Some(view.name)), is_primary: true });
            holder.view.take_if(|name| *name != primary.unwrap_or(view.name));
            holder.is_primary &= primary.is_some();
            if matches == Some(true) {
                break;
            }
        }
        found.unwrap_or(ZoneHolder { view: None, is_primary: false })
    }
}

impl ViewProfile {
    fn of(view: &View) -> Self {
        let tag = |name: Option<&str>| digest::of(&[name.unwrap_or_default().as_bytes()]);
        let name = tag(view.name.as_deref());
        let acl = |clause| view.options.get(clause).map(|setting| setting.acl.clone());
        let primaries = view.zones.iter().filter(|zone| zone.kind == ZoneKind::Primary);
        let recursive_only = view.options.get(Clause::MatchRecursiveOnly);
        Self {
            name,
            clients: acl(Clause::MatchClients),
            destinations: acl(Clause::MatchDestinations),
            is_recursive_only: recursive_only.is_some_and(|setting| setting.enabled),
            primary_zones: primaries
                .map(|zone| {
                    let holder = zone.in_view.as_deref().map_or(name, |other| tag(Some(other)));
                    (zone.name.clone(), holder)
                })
                .collect(),
        }
    }

    /// Whether the view takes a request, or `None` if that cannot be told.
    fn matches(&self, choice: &ViewChoice<'_>) -> Option<bool> {
        let own = &[Locality::SameHost][..];
        let localities = if choice.client.is_loopback() { own } else { &Locality::ALL };
        let results = [
            admits(self.clients.as_deref(), choice.client, localities, choice.key),
            admits(self.destinations.as_deref(), choice.destination, own, choice.key),
            Some(choice.wants_recursion || !self.is_recursive_only),
        ];
        if results.contains(&Some(false)) {
            return Some(false);
        }
        (!results.contains(&None)).then_some(true)
    }
}

/// Whether `acl` admits an address, if that is the same for all of `localities`.
fn admits(
    acl: Option<&Acl>,
    address: IpAddr,
    localities: &[Locality],
    key: Option<&Name>,
) -> Option<bool> {
    let Some(acl) = acl else { return Some(true) };
    let mut results = localities
        .iter()
        .map(|&locality| acl.admits(&Requester { address, locality, key: key.cloned() }));
    let first = results.next()?;
    (!acl.is_opaque() && results.all(|other| other == first)).then_some(first)
}
