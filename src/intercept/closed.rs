//! The table of `upstream.fail_closed`, which stays when the proxy exits. Start at
//! [`FailClosedTable::install`].
//!
//! It drops the requests that are still bound for the server after the proxy's own chains. While the
//! proxy works there are none, as those chains have redirected or tagged each.

use std::collections::BTreeSet;
use std::io;

use super::kernel::{
    Endpoint, Family, Hook, KeyPart, Netlink, NftChain, NftRule, NftTable, Protocol, SetKind,
    nftables,
};
use super::ordinary;
use super::packet::{
    DnsRule, EndpointFields, Tag, drop_hidden_headers, from_loopback, from_port, of, to_port,
};
use super::rules::{INPUT_PRIORITY, OUTPUT_PRIORITY, accept_asked, note_asked};
use super::sets::{ASKED, CLOSED_PORTS, OTHERS, SERVED};
use super::survey::SocketSurvey;

const INPUT: &str = "input";

/// What `upstream.fail_closed` keeps closed.
#[derive(PartialEq)]
pub(super) struct FailClosedTable {
    pub(super) ports: Vec<u16>,
    /// The endpoints at which the server was last seen, and `upstream.address`. No rule uses them, but
    /// they tell whose table this is.
    pub(super) server_endpoints: BTreeSet<Endpoint>,
    /// The endpoints on those ports that stay open, such as those of other programs.
    pub(super) exceptions: BTreeSet<Endpoint>,
    pub(super) closes_local: bool,
    pub(super) passes_ordinary: bool,
}

/// How well the table of some name fits a server. The best comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum TableMatch {
    /// The table lists one of the server's endpoints.
    Certain,
    /// It lists none, but nothing shows that it is another server's.
    Likely,
    NoTable,
    OtherServer,
}

/// A [`FailClosedTable`] that this proxy has put in the kernel.
pub(super) struct InstalledTable {
    pub(super) content: FailClosedTable,
    handle: Option<u64>,
}

impl InstalledTable {
    /// Whether the kernel still has it. A reload of the firewall can empty it, remove it, or put a
    /// copy in its place that was saved long ago.
    pub(super) fn is_intact(&self, netlink: &mut Netlink, table: &str) -> io::Result<bool> {
        Ok(nftables::table_handle(netlink, table)? == self.handle
            && nftables::rule_counters(netlink, table, INPUT)?.len() == self.content.input().len())
    }
}

impl FailClosedTable {
    /// Replaces the table in one step.
    pub(super) fn install(self, netlink: &mut Netlink, table: &str) -> io::Result<InstalledTable> {
        let output = self.ports.iter().map(|&port| from_port(port).go_to("from_server"));
        let chains = [
            NftChain::new("to_server", self.server_input()),
            NftChain::new(INPUT, self.input()).at(Hook::Input, INPUT_PRIORITY + 10),
            NftChain::new("from_server", Family::BOTH.map(note_asked).into()),
            NftChain::new("output", output.collect()).at(Hook::Output, OUTPUT_PRIORITY),
        ];
        NftTable::open(table.into())?.change(|batch| {
            batch.delete_table();
            batch.add_table();
            batch.add_set(CLOSED_PORTS, &[KeyPart::Port], SetKind::Growing);
            batch.add_ports(CLOSED_PORTS, &self.ports);
            ASKED.declare(batch);
            SERVED.declare(batch);
            SERVED.add(batch, &self.server_endpoints);
            OTHERS.declare(batch);
            OTHERS.add(batch, &self.exceptions);
            if self.passes_ordinary {
                ordinary::add_chains(batch, false);
                ordinary::last_checks(true).iter().for_each(|chain| batch.set_rules(chain));
            }
            chains.iter().for_each(|chain| batch.add_whole_chain(chain));
        })?;
        Ok(InstalledTable { content: self, handle: nftables::table_handle(netlink, table)? })
    }

    /// How well `table` fits the server of `survey`.
    pub(super) fn match_server(
        netlink: &mut Netlink,
        table: &str,
        survey: &SocketSurvey,
    ) -> io::Result<TableMatch> {
        if nftables::rule_counters(netlink, table, INPUT)?.is_empty() {
            return Ok(TableMatch::NoTable);
        }
        let server_endpoints = Self::read_server_endpoints(netlink, table)?;
        let known = survey.known_endpoints();
        if !server_endpoints.is_disjoint(&known) {
            return Ok(TableMatch::Certain);
        }
        // The server is down, or has new addresses. The table of an earlier release lists neither those nor ports.
        let ports = nftables::elements(netlink, table, CLOSED_PORTS)?;
        let has_port = ports.is_empty() || ports.contains(&survey.ports[0].to_be_bytes().into());
        let leaves_open = !Self::read_exceptions(netlink, table)?.is_disjoint(&known);
        let may_be_ours = has_port && !leaves_open && !survey.is_other_server(&server_endpoints);
        Ok(if may_be_ours { TableMatch::Likely } else { TableMatch::OtherServer })
    }

    /// Reads [`Self::server_endpoints`], as this run or an earlier one has left it.
    pub(super) fn read_server_endpoints(
        netlink: &mut Netlink,
        table: &str,
    ) -> io::Result<BTreeSet<Endpoint>> {
        Ok(SERVED.read(netlink, table)?.into_iter().collect())
    }

    /// Reads [`Self::exceptions`], as an earlier run has left it.
    pub(super) fn read_exceptions(
        netlink: &mut Netlink,
        table: &str,
    ) -> io::Result<BTreeSet<Endpoint>> {
        Ok(OTHERS.read(netlink, table)?.into_iter().collect())
    }

    /// Removes the table, if an earlier run has left it.
    pub(super) fn remove(netlink: &mut Netlink, table: &str) -> io::Result<()> {
        if nftables::rule_counters(netlink, table, INPUT)?.is_empty() {
            return Ok(());
        }
        NftTable::open(table.into())?.change(|batch| batch.delete_table())
    }

    fn input(&self) -> Vec<NftRule> {
        let local = if self.closes_local { Tag::test_any_own() } else { from_loopback() };
        let mut rules = vec![Tag::Ordinary.test().accept(), local.accept()];
        rules.extend(self.ports.iter().map(|&port| to_port(port).jump("to_server")));
        rules.extend(drop_hidden_headers());
        rules
    }

    fn server_input(&self) -> Vec<NftRule> {
        let mut rules = Vec::new();
        for family in Family::BOTH {
            let endpoint = EndpointFields::inbound(family).endpoint();
            rules.push(of(family).if_in(OTHERS.of(family), &endpoint).accept());
            if self.passes_ordinary {
                rules.push(ordinary::candidate_to_save(family).jump(ordinary::ENTRY));
            }
            rules.push(accept_asked(family));
        }
        rules.push(NftRule::new().if_protocol(Protocol::Udp).drop());
        rules.push(NftRule::new().if_opening().drop());
        rules
    }
}
