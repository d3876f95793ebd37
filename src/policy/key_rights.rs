//! Whether `named.conf` gives a key a right of its own in a zone. Start at [`KeyRights::has_right`].
//!
//! BIND's `allow-update { 192.0.2.7; }` admits that address whatever key it signs with. So a signature must
//! not free the address from its `unsigned = true` grant, unless the key is what the server goes by.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use super::Operation;
use crate::named::{
    Acl, Action, Clause, Locality, NamedConf, Requester, UpdatePolicy, UpdateRule, View, Zone,
};
use crate::wire::Name;

/// An address that no list names, from the block that is reserved for future use.
const NOBODY: IpAddr = IpAddr::V4(Ipv4Addr::new(240, 0, 0, 1));

/// The lists of `named.conf` that can name a key for an update, a transfer or a NOTIFY, view by view.
pub struct KeyRights(Vec<ViewLists>);

struct ViewLists {
    clients: Option<Arc<Acl>>,
    /// Whether the view takes every request that `clients` admits.
    is_by_client_alone: bool,
    zones: foldhash::HashMap<Name, ZoneLists>,
}

struct ZoneLists {
    update: Option<Arc<Acl>>,
    update_policy: Option<Arc<UpdatePolicy>>,
    transfer: Option<Arc<Acl>>,
    notify: Option<Arc<Acl>>,
}

impl KeyRights {
    pub fn of(named: &NamedConf) -> Self {
        Self(named.views.iter().map(|view| ViewLists::of(named, view)).collect())
    }

    /// Whether `key` has a right to `operation` in `zone`, in every view that it may reach from `client`.
    /// Without a key, the sender is a Kerberos principal. There is no result for a zone that is not in the
    /// files, such as one from `rndc addzone`.
    pub fn has_right(
        &self,
        key: Option<&Name>,
        client: IpAddr,
        operation: Operation,
        zone: &Name,
    ) -> Option<bool> {
        let client = client.to_canonical();
        let mut has_right = None;
        for view in &self.0 {
            let matches = |key| match &view.clients {
                Some(clients) => {
                    Locality::ALL.map(|locality| admits(clients, client, locality, key))
                }
                None => [true; 3],
            };
            if !matches(key).contains(&true) {
                continue;
            }
            if let Some(lists) = view.zones.get(zone) {
                let is_chosen_by_key = !matches(None).contains(&true);
                *has_right.get_or_insert(true) &=
                    lists.give_right(key, client, operation, is_chosen_by_key);
            }
            if view.is_by_client_alone && !matches(key).contains(&false) {
                break;
            }
        }
        has_right
    }
}

impl ViewLists {
    fn of(named: &NamedConf, view: &View) -> Self {
        let lists = |zone: &Zone| {
            let list =
                |action| Some(named.checks(view, Some(zone), action).first()?.setting?.acl.clone());
            ZoneLists {
                update: list(Action::Update),
                update_policy: zone.update_policy.clone(),
                transfer: list(Action::Transfer),
                notify: list(Action::Notify),
            }
        };
        let other_tests = [Clause::MatchDestinations, Clause::MatchRecursiveOnly];
        Self {
            clients: view.options.get(Clause::MatchClients).map(|setting| setting.acl.clone()),
            is_by_client_alone: other_tests
                .iter()
                .all(|&clause| view.options.get(clause).is_none()),
            zones: view.zones.iter().map(|zone| (zone.name.clone(), lists(zone))).collect(),
        }
    }
}

impl ZoneLists {
    /// `is_chosen_by_key` says that only the key leads to the zone's view. A list there that admits anyone then
    /// admits the key, and not the client's address.
    fn give_right(
        &self,
        key: Option<&Name>,
        client: IpAddr,
        operation: Operation,
        is_chosen_by_key: bool,
    ) -> bool {
        let list = match (operation, &self.update_policy, key) {
            (Operation::Update, Some(policy), Some(key)) => return policy.has_rule_for(key),
            (Operation::Update, Some(policy), None) => {
                return policy.rules.contains(&UpdateRule::Principal);
            }
            (Operation::Update, None, _) => &self.update,
            (Operation::Transfer, ..) => &self.transfer,
            (Operation::Notify, ..) => &self.notify,
            (Operation::Query | Operation::Tkey | Operation::Other, ..) => return false,
        };
        // The list may name the key beside the client's address, or only together with it.
        let needs_key = |list: &Acl, address| {
            admits(list, address, Locality::Remote, key)
                && !admits(list, address, Locality::Remote, None)
        };
        let Some(list) = list else { return is_chosen_by_key };
        needs_key(list, NOBODY)
            || needs_key(list, client)
            || is_chosen_by_key && admits(list, NOBODY, Locality::Remote, key)
    }
}

fn admits(list: &Acl, address: IpAddr, locality: Locality, key: Option<&Name>) -> bool {
    list.admits(&Requester { address, locality, key: key.cloned() })
}
