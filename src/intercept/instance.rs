//! The names of the tables of the proxies on one host. Start at [`Instance::candidates`].

use std::{fmt, io};

use super::closed::{FailClosedTable, TableMatch};
use super::kernel::{Netlink, nftables};
use super::sets::{DRAINING, SERVED, STOPPING};
use super::survey::SocketSurvey;

/// How many servers on one host can have a proxy.
const SERVERS: u32 = 8;

/// How many proxies one server can have, of which all but one are finishing their transfers.
const GENERATIONS: u32 = 8;

/// One running proxy. It prints as the name of its table.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Instance {
    /// The number of the proxy's server, which a successor takes over.
    server: u32,
    generation: u32,
}

impl Instance {
    /// Lists the names that a new proxy for the server of `survey` may take, the best first.
    pub(super) fn candidates(
        netlink: &mut Netlink,
        survey: &SocketSurvey,
    ) -> io::Result<Vec<Self>> {
        let mut free: Vec<_> = (0..SERVERS).collect();
        for other in Self::running(netlink)? {
            let served = SERVED.read(netlink, &other.to_string())?;
            if served.iter().any(|it| survey.endpoints.contains(it)) {
                return Ok(Self::of_server(other.server).collect());
            }
            if !other.has_announced(netlink, STOPPING)? {
                free.retain(|&server| server != other.server);
            }
        }
        // A proxy replaces or removes the fail-closed table that has its number.
        let mut matches = Vec::new();
        for server in free {
            let closed_table = Self { server, generation: 0 }.closed_table();
            matches.push((FailClosedTable::match_server(netlink, &closed_table, survey)?, server));
        }
        let best = matches.into_iter().filter(|(it, _)| *it != TableMatch::OtherServer).min();
        Ok(best.into_iter().flat_map(|(_, server)| Self::of_server(server)).collect())
    }

    pub(super) fn running(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        let tables = nftables::tables(netlink)?;
        let all = (0..SERVERS).flat_map(Self::of_server);
        Ok(all.filter(|instance| tables.contains(&instance.to_string())).collect())
    }

    /// The other proxies of this one's server that are draining, or else those that are not.
    pub(super) fn siblings(self, netlink: &mut Netlink, draining: bool) -> io::Result<Vec<Self>> {
        let mut siblings = Vec::new();
        for other in Self::running(netlink)? {
            if other != self
                && other.server == self.server
                && other.has_announced(netlink, DRAINING)? == draining
            {
                siblings.push(other);
            }
        }
        Ok(siblings)
    }

    /// Whether the proxy has filled [`STOPPING`] or [`DRAINING`].
    pub(super) fn has_announced(self, netlink: &mut Netlink, set: &str) -> io::Result<bool> {
        Ok(!nftables::elements(netlink, &self.to_string(), set)?.is_empty())
    }

    pub(super) fn closed_table(self) -> String {
        format!("tsig_proxy_{}_closed", self.server)
    }

    fn of_server(server: u32) -> impl Iterator<Item = Self> {
        (0..GENERATIONS).map(move |generation| Self { server, generation })
    }
}

impl fmt::Display for Instance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.generation {
            0 => write!(f, "tsig_proxy_{}", self.server),
            generation => write!(f, "tsig_proxy_{}_{generation}", self.server),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_servers_proxies_have_their_own_tables_and_share_the_closed_one() {
        let names: Vec<_> = Instance::of_server(2).take(3).map(|it| it.to_string()).collect();
        assert_eq!(names, ["tsig_proxy_2", "tsig_proxy_2_1", "tsig_proxy_2_2"]);
        assert!(Instance::of_server(2).all(|it| it.closed_table() == "tsig_proxy_2_closed"));
    }
}
