//! The chains that redirect the server's traffic, as data. Start at [`Layout::chains`].
//! `docs/in-place.md` follows a packet through them.
//!
//! Ordinary queries and their replies are nearly all packets, so they leave each chain first.

use std::collections::BTreeSet;

use super::kernel::{Family, Hook, LOOPBACK, NftChain, NftRule, PacketField, Protocol, RejectKind};
use super::packet::{
    DESTINATION_PORT, DnsRule, EndpointFields, SOURCE_PORT, Tag, checksum_offset,
    drop_hidden_headers, from_loopback, from_port, link_local, of, over, to_port,
};
use super::sets::{
    ADDRESSES, ASKED, BLOCKED, FOREIGN, HANDOVER, LEASE, OTHERS, OWN, SERVED, SHARING_PORT,
    UPSTREAM_PORTS, VACANT,
};
use super::{loopback, ordinary, same_ports, tracking};
use crate::config::FailClosed;

/// The input chain runs after the host's firewall and connection tracking, so that they see packets
/// unchanged.
pub(super) const INPUT_PRIORITY: i32 = 300;

/// The output chain runs before the host's firewall and connection tracking, so that they see
/// replies as coming from the server's port.
pub(super) const OUTPUT_PRIORITY: i32 = -350;

/// A port of the server's, and the proxy's ports that take its place.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Redirect {
    pub(super) server: u16,
    /// The port of the proxy's listener. There is none in a table that only tests paths.
    pub(super) listener: Option<u16>,
    pub(super) test: u16,
}

/// How much of the server's traffic the proxy takes.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum RedirectPhase {
    /// It takes all but the connections in [`FOREIGN`].
    #[default]
    Serving,
    /// It takes only the connections in [`OWN`], and the server's last replies over UDP.
    Draining,
    /// Its UDP sockets are closed, so their ports may be another program's by now.
    DrainingTcp,
}

/// All that the rules depend on, apart from the elements of sets.
#[derive(Clone, Default, PartialEq)]
pub(super) struct Layout {
    pub(super) redirects: Vec<Redirect>,
    pub(super) phase: RedirectPhase,
    pub(super) direct_queries: bool,
    /// Whether the proxy may refuse an unsigned NOTIFY.
    pub(super) guards_notify: bool,
    pub(super) fail_closed: FailClosed,
    pub(super) takes_local: bool,
    /// The ports on which the server also gets what is sent to a loopback address that no interface has.
    pub(super) loopback_wildcards: BTreeSet<(u16, Protocol)>,
    pub(super) host_tracks: bool,
    pub(super) host_has_nat: bool,
    pub(super) lacks_zones: bool,
}

impl Layout {
    pub(super) fn chains(&self) -> Vec<NftChain> {
        let mut chains = vec![
            NftChain::new("input", self.input()).at(Hook::Input, INPUT_PRIORITY),
            NftChain::new("own_input", self.own_input()),
            NftChain::new("output", self.output()).at(Hook::Output, OUTPUT_PRIORITY),
            NftChain::new("own_output", self.own_output()),
            NftChain::new("from_server", self.server_output()),
        ];
        for (server, listener) in self.listeners() {
            chains.push(NftChain::new(format!("to_{server}"), self.server_input(server, listener)));
        }
        chains.extend(loopback::chains());
        chains.extend(same_ports::chains(self.host_tracks && !self.lacks_zones));
        if self.direct_queries {
            chains.extend(ordinary::last_checks(self.guards_notify));
        }
        if self.host_has_nat {
            chains.extend(tracking::nat_chains(&self.ports()));
        }
        chains
    }

    /// Each redirected port of the server's, with the port of its listener.
    pub(super) fn listeners(&self) -> impl Iterator<Item = (u16, u16)> {
        self.redirects.iter().filter_map(|redirect| Some((redirect.server, redirect.listener?)))
    }

    /// The redirected ports of the server's.
    pub(super) fn ports(&self) -> Vec<u16> {
        self.listeners().map(|(port, _)| port).collect()
    }

    /// The protocols for which the proxy still has sockets.
    fn protocols(&self) -> &'static [Protocol] {
        match self.phase {
            RedirectPhase::Serving | RedirectPhase::Draining => &Protocol::BOTH,
            RedirectPhase::DrainingTcp => &[Protocol::Tcp],
        }
    }

    /// The rules for packets that have passed the host's firewall.
    fn input(&self) -> Vec<NftRule> {
        let mut rules = Vec::new();
        if self.phase == RedirectPhase::Draining {
            rules.extend(Family::BOTH.map(note_sharing_port));
        }
        for port in self.ports() {
            if self.fail_closed == FailClosed::All {
                // These clients are not intercepted, so the ports stay closed to their queries too.
                let client = link_local(EndpointFields::inbound(Family::V6).client);
                rules.push(client.if_equal(DESTINATION_PORT, port.to_be_bytes()).accept());
            }
            rules.extend(self.direct_queries(to_port(port).if_remote()));
        }
        rules.push(Tag::test_any_own().go_to("own_input"));
        rules.extend(self.listeners().map(|(port, _)| to_port(port).jump(format!("to_{port}"))));
        // The firewall has not checked a packet for one of the proxy's ports as one for the server.
        for (server, listener) in self.listeners() {
            let unchecked = |&protocol| to_port(listener).if_protocol(protocol).drop();
            rules.extend(self.protocols().iter().map(unchecked));
            rules.extend(Family::BOTH.map(|family| too_big(family, server, listener)));
        }
        rules.push(from_loopback().accept());
        rules.push(over(Protocol::Udp).if_in(UPSTREAM_PORTS, &[DESTINATION_PORT]).drop());
        rules.extend(drop_hidden_headers());
        rules
    }

    /// The rules that leave to the server the ordinary queries among what `start` matches.
    fn direct_queries(&self, mut start: NftRule) -> Vec<NftRule> {
        if !self.direct_queries || self.phase != RedirectPhase::Serving {
            return Vec::new();
        }
        // With `fail_closed = true`, no query may reach the server once the proxy's lease has lapsed.
        if self.fail_closed == FailClosed::All {
            start = start.if_in(LEASE, &[DESTINATION_PORT]);
        }
        let for_family = |family| {
            // The reply to a client that has one of the proxy's own ports would be taken for the proxy's.
            ordinary::candidate(start.clone(), family)
                .if_in(ADDRESSES.of(family), &[EndpointFields::inbound(family).server])
                .if_not_in(UPSTREAM_PORTS, &[SOURCE_PORT])
                .jump(ordinary::ENTRY)
        };
        Family::BOTH.map(for_family).into()
    }

    /// The rules for a proxy's requests and the server's replies to them, as they arrive.
    fn own_input(&self) -> Vec<NftRule> {
        let mut rules = vec![NftRule::new().jump(loopback::RESTORE)];
        for &Redirect { test, .. } in &self.redirects {
            rules.extend(Protocol::BOTH.map(|protocol| {
                from_port(test).if_protocol(protocol).set_port(DESTINATION_PORT, test, protocol)
            }));
        }
        rules
    }

    /// The rules for a client's packet to a port of the server's.
    fn server_input(&self, server: u16, listener: u16) -> Vec<NftRule> {
        let mut rules = vec![NftRule::new().if_not_in(LEASE, &[DESTINATION_PORT]).accept()];
        if self.phase != RedirectPhase::Serving {
            rules.extend(Family::BOTH.into_iter().flat_map(|family| finish(family, listener)));
            return rules;
        }
        if self.takes_local {
            rules.extend(self.direct_queries(from_loopback()));
        } else {
            rules.push(from_loopback().accept());
        }
        rules.push(link_local(EndpointFields::inbound(Family::V6).client).accept());
        for family in Family::BOTH {
            if self.host_tracks {
                rules.extend(tracking::note_tracking(family));
            }
            rules.extend(redirect(family, listener));
        }
        for &(_, protocol) in self.loopback_wildcards.iter().filter(|(port, _)| *port == server) {
            rules.extend(to_listener(unlisted_loopback(), protocol, listener));
        }
        rules.extend(Family::BOTH.into_iter().flat_map(refuse_vacant));
        rules
    }

    /// The rules for packets from this host, before its connection tracking and firewall see them.
    fn output(&self) -> Vec<NftRule> {
        let mut rules = Vec::new();
        for port in self.ports() {
            let to_client = from_port(port).if_not_in(UPSTREAM_PORTS, &[DESTINATION_PORT]);
            rules.push(to_client.if_datagram(true).accept());
            rules.push(from_port(port).go_to("from_server"));
        }
        for (server, listener) in self.listeners() {
            rules.extend(self.protocols().iter().map(|&protocol| {
                let reply = from_port(listener).if_protocol(protocol);
                reply.set_port(SOURCE_PORT, server, protocol).accept()
            }));
        }
        for &Redirect { server, test, .. } in &self.redirects {
            let renewal = from_port(test).if_tag(Tag::Renewal);
            let in_time = renewal.clone().if_in(LEASE, &[DESTINATION_PORT]);
            rules.push(in_time.add_to(LEASE, &[DESTINATION_PORT]));
            rules.push(renewal.drop());
            rules.extend(Protocol::BOTH.map(|protocol| {
                let reply = from_port(test).if_equal(DESTINATION_PORT, test.to_be_bytes());
                let reply = reply.if_protocol(protocol).set_port(SOURCE_PORT, server, protocol);
                reply.set_tag(Tag::Reply).accept()
            }));
        }
        rules.push(Tag::Own.test().go_to("own_output"));
        rules
    }

    /// The rules for a proxy's requests, as they leave.
    fn own_output(&self) -> Vec<NftRule> {
        let mut rules = Vec::new();
        for family in Family::BOTH {
            let fields = EndpointFields::inbound(family);
            let opening = of(family).if_opening();
            let handed_over = opening.clone().if_in(HANDOVER.of(family), &fields.endpoint());
            rules.push(handed_over.add_to(OWN.of(family), &fields.connection()));
            // An earlier connection between the same ports is over when a new one opens.
            rules.push(opening.remove_from(FOREIGN.of(family), &fields.connection()));
            if self.host_tracks {
                rules.push(tracking::follow_tracking(family));
            }
        }
        rules
    }

    /// The rules for what the server sends from one of its ports. They tag its replies to the proxy.
    fn server_output(&self) -> Vec<NftRule> {
        let mut rules = Vec::from(Family::BOTH.map(note_asked));
        rules.extend([
            NftRule::new().if_equal(PacketField::OutputInterface, LOOPBACK.to_ne_bytes()).accept(),
            NftRule::new().if_not_in(LEASE, &[SOURCE_PORT]).accept(),
            link_local(EndpointFields::outbound(Family::V6).client).accept(),
        ]);
        for family in Family::BOTH {
            let fields = EndpointFields::outbound(family);
            let served = of(family)
                .if_in(SERVED.of(family), &fields.endpoint())
                .if_not_in(BLOCKED.of(family), &fields.path());
            // The server may open a connection from its own port.
            let opening = of(family).if_opening().add_to(FOREIGN.of(family), &fields.connection());
            let tcp = served.clone().if_protocol(Protocol::Tcp);
            let tcp = match self.phase {
                RedirectPhase::Serving => tcp.if_not_in(FOREIGN.of(family), &fields.connection()),
                _ => tcp.if_in(OWN.of(family), &fields.connection()),
            };
            let udp = served.if_not_in(SHARING_PORT.of(family), &fields.client_end());
            rules.extend([
                udp.if_datagram(true).set_tag(Tag::Reply).accept(),
                opening.accept(),
                tcp.set_tag(Tag::Reply).accept(),
            ]);
        }
        rules
    }
}

/// The rules that redirect requests for served endpoints to the proxy's port.
fn redirect(family: Family, listener: u16) -> Vec<NftRule> {
    let fields = EndpointFields::inbound(family);
    let endpoint = fields.endpoint();
    let connection = fields.connection();
    let handover = HANDOVER.of(family);
    let foreign = FOREIGN.of(family);
    let taken = of(family)
        .if_in(SERVED.of(family), &endpoint)
        .if_not_in(BLOCKED.of(family), &fields.path());
    let opening = || of(family).if_opening();
    let mut rules = vec![
        accept_asked(family),
        of(family).if_protocol(Protocol::Udp).if_in(handover, &endpoint).accept(),
    ];
    rules.extend(to_listener(taken.clone(), Protocol::Udp, listener));
    rules.extend([
        opening().remove_from(foreign, &connection),
        // These connections stay with the server when the proxy later takes their endpoint or client.
        opening().if_in(handover, &endpoint).add_to(foreign, &connection),
        opening().if_in(BLOCKED.of(family), &fields.path()).add_to(foreign, &connection),
    ]);
    rules.extend(to_listener(taken.if_not_in(foreign, &connection), Protocol::Tcp, listener));
    rules
}

/// Matches a request to an address such as 127.0.0.2, where only a wildcard socket listens.
fn unlisted_loopback() -> NftRule {
    let fields = EndpointFields::inbound(Family::V4);
    of(Family::V4)
        .if_bits(fields.server, [0xff, 0, 0, 0], [127, 0, 0, 0])
        .if_not(fields.server, [127, 0, 0, 1])
        .if_not_in(SERVED.of(Family::V4), &fields.endpoint())
        .if_not_in(OTHERS.of(Family::V4), &fields.endpoint())
}

/// The rules that give the proxy's port to what `start` matches.
fn to_listener(start: NftRule, protocol: Protocol, listener: u16) -> Vec<NftRule> {
    let start = start.if_protocol(protocol);
    let mut rules = Vec::new();
    if protocol == Protocol::Udp {
        // A checksum of zero means that there is none, and must stay so.
        let checksum = PacketField::Transport(checksum_offset(protocol), 2);
        let unchecked = start.clone().if_equal(checksum, [0, 0]);
        rules.push(unchecked.write(DESTINATION_PORT, listener.to_be_bytes(), None).accept());
    }
    rules.push(start.set_port(DESTINATION_PORT, listener, protocol).accept());
    rules
}

/// The rules that redirect only the connections which a proxy that stops has yet to finish.
fn finish(family: Family, listener: u16) -> [NftRule; 2] {
    let own = OWN.of(family);
    let connection = EndpointFields::inbound(family).connection();
    let tcp = of(family).if_protocol(Protocol::Tcp).if_in(own, &connection);
    [
        of(family).if_opening().remove_from(own, &connection),
        tcp.set_port(DESTINATION_PORT, listener, Protocol::Tcp).accept(),
    ]
}

/// The rule that notes a client whose port is one of the upstream ports of a proxy that drains. Its
/// request goes to the server or to the successor, so the reply is not for this proxy.
fn note_sharing_port(family: Family) -> NftRule {
    let fields = EndpointFields::inbound(family);
    over(Protocol::Udp)
        .if_in(UPSTREAM_PORTS, &[SOURCE_PORT])
        .if_remote()
        .if_family(family)
        .add_to(SHARING_PORT.of(family), &fields.client_end())
}

/// The rule that notes a request which the server sends from its own port.
pub(super) fn note_asked(family: Family) -> NftRule {
    let ends = EndpointFields::outbound(family).connection();
    of(family).if_datagram(false).add_to(ASKED.of(family), &ends).accept()
}

/// The rule that lets the server have the responses to such a request. Anyone else's "response" could
/// have a request behind it in the same packet, as [`ordinary`] describes.
pub(super) fn accept_asked(family: Family) -> NftRule {
    let ends = EndpointFields::inbound(family).connection();
    of(family).if_datagram(true).if_in(ASKED.of(family), &ends).accept()
}

/// The rules that refuse requests while the server is gone. Clients then try another server at
/// once, and none reaches this one before the proxy has seen it return.
fn refuse_vacant(family: Family) -> [NftRule; 2] {
    let endpoint = EndpointFields::inbound(family).endpoint();
    let vacant = |protocol| of(family).if_protocol(protocol).if_in(VACANT.of(family), &endpoint);
    [
        vacant(Protocol::Udp).reject(RejectKind::PortUnreachable),
        vacant(Protocol::Tcp).reject(RejectKind::TcpReset),
    ]
}

/// The rule that writes the proxy's port into the segment that a router quotes when it asks for
/// smaller packets. The kernel would otherwise not find the connection, and a transfer would stall.
///
/// No quoted field is looked up in a set, as `nft` could then not load a ruleset that it had saved.
fn too_big(family: Family, server: u16, listener: u16) -> NftRule {
    const QUOTE: usize = 8;
    const ICMP_CHECKSUM: usize = 2;
    let (icmp, kind, protocol_at, header_len): (u8, &[u8], _, _) = match family {
        Family::V4 => (1, &[3, 4], 9, 20),
        Family::V6 => (58, &[2, 0], 6, 40),
    };
    let port = PacketField::Transport(QUOTE + header_len, 2);
    NftRule::new()
        .if_equal(PacketField::Protocol, [icmp])
        .if_family(family)
        .if_equal(PacketField::Transport(0, 2), kind)
        .if_equal(PacketField::Transport(QUOTE + protocol_at, 1), [Protocol::Tcp as u8])
        .if_equal(port, server.to_be_bytes())
        .if_in(ADDRESSES.of(family), &[EndpointFields::inbound(family).server])
        .write(port, listener.to_be_bytes(), Some(ICMP_CHECKSUM))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn layout(phase: RedirectPhase) -> Layout {
        let redirects = vec![
            Redirect { server: 53, listener: Some(4000), test: 4001 },
            Redirect { server: 54, listener: None, test: 4002 },
        ];
        Layout { redirects, phase, ..Layout::default() }
    }

    fn rules_in(layout: &Layout, name: &str) -> Option<usize> {
        layout.chains().iter().find(|chain| chain.name == name).map(|chain| chain.rules.len())
    }

    #[test]
    fn only_a_port_with_a_listener_has_a_chain() {
        assert!(rules_in(&layout(RedirectPhase::Serving), "to_53").is_some());
        assert_eq!(rules_in(&layout(RedirectPhase::Serving), "to_54"), None);
    }

    #[test]
    fn a_draining_proxy_redirects_only_its_own_connections() {
        // One rule checks the lease, and each family has the two rules of `finish`.
        assert_eq!(rules_in(&layout(RedirectPhase::Draining), "to_53"), Some(5));
        assert_eq!(rules_in(&layout(RedirectPhase::DrainingTcp), "to_53"), Some(5));
        assert!(rules_in(&layout(RedirectPhase::Serving), "to_53") > Some(5));
    }

    #[test]
    fn the_udp_port_is_rewritten_until_its_socket_is_closed() {
        let output = |phase| rules_in(&layout(phase), "output").unwrap();
        assert_eq!(output(RedirectPhase::Draining), output(RedirectPhase::Serving));
        assert_eq!(output(RedirectPhase::DrainingTcp), output(RedirectPhase::Serving) - 1);
    }

    #[test]
    fn queries_are_sorted_only_while_the_proxy_serves() {
        for (phase, added) in [
            (RedirectPhase::Serving, 2),
            (RedirectPhase::Draining, 0),
            (RedirectPhase::DrainingTcp, 0),
        ] {
            let direct = Layout { direct_queries: true, ..layout(phase) };
            assert_eq!(direct.input().len(), layout(phase).input().len() + added);
        }
    }
}
