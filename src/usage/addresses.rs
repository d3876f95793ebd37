//! A bounded set of client addresses. Start at [`AddressSet::add`].

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// How many addresses and networks a set holds.
const MAX_NETWORKS: usize = 32;

/// Addresses and networks that do not overlap, in order.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct AddressSet(Box<[IpNet]>);

impl AddressSet {
    /// Adds `new`. In a set that is full, the two nearest entries then become one network.
    #[inline]
    pub(super) fn add(&mut self, new: IpNet) {
        if !self.contains(new) {
            self.insert(new);
        }
    }

    fn insert(&mut self, new: IpNet) {
        let others = self.iter().filter(|old| !new.contains(old));
        let mut all: Vec<_> = others.chain([new]).collect();
        all.sort();
        self.0 = all.into();
        if self.0.len() > MAX_NETWORKS {
            let joined = self.0.windows(2).filter_map(|pair| common_network(pair[0], pair[1]));
            let host_bits = |network: &IpNet| network.max_prefix_len() - network.prefix_len();
            if let Some(smallest) = joined.min_by_key(host_bits) {
                self.insert(smallest);
            }
        }
    }

    pub(super) fn contains(&self, network: IpNet) -> bool {
        self.0.iter().any(|own| own.contains(&network))
    }

    pub fn iter(&self) -> impl Iterator<Item = IpNet> + Clone {
        self.0.iter().copied()
    }

    /// Whether a network stands for addresses that no longer fitted.
    pub fn is_generalized(&self) -> bool {
        self.iter().any(|network| network.prefix_len() < network.max_prefix_len())
    }
}

impl FromIterator<IpNet> for AddressSet {
    fn from_iter<I: IntoIterator<Item = IpNet>>(networks: I) -> Self {
        let mut set = Self::default();
        networks.into_iter().for_each(|network| set.add(network));
        set
    }
}

/// The smallest network that has both, if they are of one family.
fn common_network(one: IpNet, other: IpNet) -> Option<IpNet> {
    std::iter::successors(Some(one), IpNet::supernet).find(|network| network.contains(&other))
}

/// Writes a single address without its prefix length.
pub fn address_text(network: IpNet) -> String {
    if network.prefix_len() == network.max_prefix_len() {
        network.addr().to_string()
    } else {
        network.to_string()
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use super::*;

    #[test]
    fn a_full_set_joins_its_nearest_addresses_and_leaves_the_others_exact() {
        let pool = (0..=255).map(|host| IpAddr::from([10, 0, 0, host]));
        let others = ["192.0.2.1", "2001:db8::1"].map(|text| text.parse().unwrap());
        let set: AddressSet = others.into_iter().chain(pool.clone()).map(IpNet::from).collect();
        assert!(set.iter().count() <= MAX_NETWORKS && set.is_generalized());
        assert!(pool.into_iter().all(|address| set.contains(address.into())));
        let last: Vec<_> = set.iter().skip(set.iter().count() - 2).map(address_text).collect();
        assert_eq!(last, ["192.0.2.1", "2001:db8::1"]);
        assert!(!set.contains(IpAddr::from([10, 0, 1, 0]).into()));
    }
}
