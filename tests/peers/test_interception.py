"""Taking over a server's traffic: what else is on the host, and how it starts and ends."""

import contextlib
import itertools
import os
import re
import signal
import socket
import struct

import pytest
from lab import wire
from lab.clients import dig
from lab.in_place import (
    FIREWALL,
    MANY_RECORDS,
    MASQUERADE,
    PATHS,
    QUERY,
    Interceptor,
    Named,
    Nsd,
    PowerDns,
    answered_by,
    is_served,
    simple,
    soa_is_served,
    transfers,
    who_answers,
)
from lab.keys import CLIENT, Key
from lab.load import meanwhile
from lab.netns import (
    CLIENT_HOST,
    CLIENT_HOST6,
    PARTNER,
    SECOND_ADDRESS,
    SERVER,
    SERVER6,
    STRANGER,
    STRANGER6,
    add_address,
    ip,
    nft,
    sysctl,
)
from lab.process import Server, eventually, program, run
from lab.servers import BINARY, ZONE, Knot

pytestmark = pytest.mark.root

SO_NO_CHECK = 11
FAIL_CLOSED = "upstream.fail_closed = true"


@pytest.fixture
def named(site, start):
    return start(Named, simple(records=MANY_RECORDS))


@pytest.fixture
def proxy(start, named):
    return start(Interceptor, named)


def kernel_state():
    commands = ["nft list ruleset", "ip rule", "ip -6 rule", "ip route show table all type local"]
    return [run(*command.split()).stdout for command in commands]


def fails_to_start(*command):
    result = run(*command, "run", "--intercept", "--http", "127.0.0.1:0")
    assert result.returncode == 1, result.stdout
    return result.stdout


def test_one_command_is_the_whole_set_up_and_stopping_leaves_nothing(site, start, named, tmp_path):
    before, proxy = kernel_state(), Server(tmp_path)
    assert answered_by(site) == {"server"}
    # It needs neither `nft` nor `ip`.
    proxy.env = {"PATH": "/nonexistent"}
    proxy.spawn(BINARY, "run", "--named-conf", named.conf, "--intercept")
    with contextlib.ExitStack() as stack:
        stack.callback(proxy.kill)
        proxy.await_log("passes through us")
        assert answered_by(site) == {"proxy"} and is_served(site) and transfers(site)
        proxy.process.terminate()
        assert proxy.process.wait(30) == 0
    assert answered_by(site) == {"server"} and kernel_state() == before


def test_the_server_answers_after_sigkill_and_the_next_start_works(site, proxy):
    rules = run("ip", "rule").stdout
    for _ in range(2):
        proxy.kill()
        assert answered_by(site) == {"server"} and is_served(site) and not nft("list ruleset")
        proxy.start()
        assert answered_by(site) == {"proxy"} and is_served(site)
    assert run("ip", "rule").stdout == rules


def test_no_query_is_lost_while_it_starts_and_stops(site, start, named):
    def ask(path):
        assert soa_is_served(site, CLIENT, **path)

    with meanwhile(*(lambda path=path: ask(path) for path in PATHS)):
        for _ in range(3):
            proxy = start(Interceptor, named)
            eventually(proxy.requests, "a request")
            proxy.stop()


def test_a_connection_from_before_the_start_stays_with_the_server(site, start, named):
    with site.connect() as old, site.connect(STRANGER6, SERVER6) as old6:
        proxy = start(Interceptor, named)
        for connection in (old, old6):
            connection.send(QUERY)
            assert wire.rcode(connection.receive()) == wire.NOERROR
        assert proxy.requests() == 0


def test_a_transfer_that_is_under_way_at_the_stop_is_finished(site, proxy):
    chain = wire.Chain(CLIENT)
    with site.connect() as connection:
        connection.send(chain.sign(wire.message([wire.question(ZONE, 252)])))
        messages = [connection.receive()]
        proxy.process.terminate()
        eventually(lambda: answered_by(site) == {"server"}, "the server to take over")
        messages += iter(connection.receive, None)
    assert sum(len(wire.records(chain.verify(message))) for message in messages) == 2004
    assert proxy.process.wait(30) == 0


def test_a_connection_is_reset_after_sigkill_and_does_not_hang(site, proxy):
    with site.connect() as connection:
        connection.send(QUERY)
        assert connection.receive()
        proxy.kill()
        with contextlib.suppress(ConnectionError):
            connection.send(QUERY)
            assert connection.receive() is None


def test_behind_a_stateful_firewall_with_strict_reverse_path_filtering(site, start, named):
    nft(FIREWALL)
    for device in ("all", "lo", "eth0"):
        sysctl(f"ipv4/conf/{device}/rp_filter", 1)
    start(Interceptor, named)
    assert answered_by(site) == {"proxy"} and is_served(site) and transfers(site) and transfers(site, SERVER6)
    assert not any(site.ask(QUERY, PARTNER, tcp=tcp, timeout=0.5) for tcp in (False, True))


@pytest.mark.parametrize("has_firewall", [False, True])
@pytest.mark.parametrize("source, to", [(STRANGER, SERVER), (STRANGER6, SERVER6)])
def test_a_client_may_use_the_port_of_our_connection_to_the_server(site, start, source, to, has_firewall):
    """A NAT gateway does not know which of its ports the proxy has taken."""
    if has_firewall:
        nft(FIREWALL)
    proxy = start(Interceptor, named := start(Named, simple("querylog yes;")))

    def is_answered(connection):
        connection.send(QUERY)
        return wire.rcode(connection.receive()) == wire.NOERROR

    with site.connect(source, to) as first:
        assert is_answered(first)
        port = int(re.search(rf" {source}#(\d+)", named.log)[1])
        with site.connect(source, to, source_port=port) as second:
            assert all(map(is_answered, [second, first, second]))
        assert is_answered(first) and proxy.requests() == 5


@pytest.mark.parametrize("is_nat_first", [True, False])
def test_masquerading_does_not_make_clients_look_like_the_host(site, start, is_nat_first):
    named = start(Named, simple(f"allow-query {{ !{SERVER}; !{SERVER6}; !localhost; any; }};"))
    if is_nat_first:
        nft(MASQUERADE)
    start(Interceptor, named)
    if not is_nat_first:
        nft(MASQUERADE)
        eventually(lambda: "keep_source" in nft("list ruleset"), "the chains against NAT")
    assert is_served(site)


def test_a_saved_ruleset_loads_and_brings_no_rule_of_ours(site, start, named):
    nft(FIREWALL + "\n" + MASQUERADE)
    before, proxy = nft("list ruleset"), start(Interceptor, named, "upstream.intercept_local = true")
    saved = eventually(lambda: "notrack" in (rules := nft("list ruleset")) and rules, "every rule")
    proxy.stop()
    nft("flush ruleset\n" + saved)
    assert "tsig_proxy_0" in saved and nft("list ruleset") == before


def test_checksums_are_right_when_the_network_checks_them(site, proxy):
    for host in (site.server, site.clients):
        with host():
            assert run("ethtool", "-K", "eth0", "tx", "off", "rx", "off").returncode == 0
    assert answered_by(site) == {"proxy"} and is_served(site) and transfers(site) and transfers(site, SERVER6)
    with site.socket(socket.SOCK_DGRAM) as unchecked:
        unchecked.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)
        unchecked.sendto(QUERY, (SERVER, 53))
        assert unchecked.recvfrom(512)[1] == (SERVER, 53)


@pytest.mark.parametrize("path", PATHS[::2], ids=["IPv4", "IPv6"])
def test_datagrams_that_travel_in_fragments(site, start, path):
    records = "".join(f'big TXT "{number:0200}"\n' for number in range(15))
    proxy = start(Interceptor, start(Named, simple("max-udp-size 4096;", records=records)))
    padding = struct.pack(">H", 12) + wire.sized(bytes(2000))
    query = wire.message([wire.question(f"big.{ZONE}", 16)], additional=[wire.opt(4096, padding)])
    assert len(site.ask(query, **path)) > 3000
    eventually(proxy.requests, "a count of the request")


def is_answered_in_fragments(site, hides_header=False):
    """The first fragment ends after the UDP header, or even before it."""
    udp, routing, fragment, options = 17, 43, 44, 60
    ends = b"".join(socket.inet_pton(socket.AF_INET6, address) for address in (STRANGER6, SERVER6))
    with site.clients():
        raw = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_RAW)
    with raw, site.socket(socket.SOCK_DGRAM, STRANGER6, timeout=2) as sock:
        header = struct.pack(">HHH", sock.getsockname()[1], 53, 8 + len(QUERY))
        summed = ends + struct.pack(">HH", 8 + len(QUERY), udp) + header + QUERY + bytes(len(QUERY) % 2)
        payload = header + (-int.from_bytes(summed) % 0xFFFF).to_bytes(2) + QUERY
        if hides_header:
            payload = bytes([routing, 0, 1, 4, 0, 0, 0, 0, udp, 0, 253, 0, 0, 0, 0, 0]) + payload
        for offset_and_more, part in (1, payload[:8]), (8, payload[8:]):
            part = struct.pack(">BxH", options if hides_header else udp, offset_and_more) + header[:4] + part
            raw.sendto(struct.pack(">IHBB", 6 << 28, len(part), fragment, 64) + ends + part, (SERVER6, 0))
        with contextlib.suppress(TimeoutError):
            return bool(sock.recv(512))
    return False


def test_a_tiny_ipv6_fragment_gets_around_neither_the_proxy_nor_fail_closed(site, start, named):
    assert is_answered_in_fragments(site)
    proxy = start(Interceptor, named, FAIL_CLOSED)
    assert is_answered_in_fragments(site)
    eventually(proxy.requests, "a count of the request")
    assert not proxy.direct_queries()
    proxy.kill()
    assert not is_answered_in_fragments(site)


def test_ipv6_fragments_that_hide_their_port_are_dropped(site, start, named):
    """Some kernels refuse these after the input hook, so a later chain shows whether they get that far."""

    def arrived():
        is_answered_in_fragments(site, hides_header=True)
        return nft("list table ip6 late").split("packets ")[1].split()[0]

    nft("table ip6 late { chain in { type filter hook input priority 400; ip6 nexthdr 44 counter; }; }")
    assert arrived() == "2"
    proxy = start(Interceptor, named)
    assert arrived() == "2"
    proxy.stop()
    start(Interceptor, named, FAIL_CLOSED).kill()
    assert arrived() == "2"


@pytest.mark.parametrize("path", PATHS[1::2], ids=["IPv4", "IPv6"])
def test_a_router_can_make_our_segments_smaller(site, proxy, path):
    """The test plays the router, by quoting a segment that it has seen."""
    is_v6, port = ":" in path["to"], 40053
    family, ether_type, icmp = (socket.AF_INET6, 0x86DD, 58) if is_v6 else (socket.AF_INET, 0x800, 1)
    with site.clients():
        capture = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(ether_type))
        router = socket.socket(family, socket.SOCK_RAW, icmp)
        # The segment is lost before the client has it, as it would be at the router.
        loss = f"tcp dport {port} tcp flags psh drop"
        nft(f"table inet lossy {{ chain input {{ type filter hook input priority 0; {loss}; }}; }}")
    with capture, router, site.socket(socket.SOCK_STREAM, path["source"], port) as sock:
        sock.connect((path["to"], 53))
        sock.sendall(wire.sized(QUERY))
        capture.settimeout(10)
        packets = iter(lambda: capture.recv(2000), None)
        segment = next(packet for packet in packets if b"hostmaster" in packet)
        message = struct.pack(">BBHI", *((2, 0) if is_v6 else (3, 4)), 0, 1300) + segment[:96]
        checksum = -sum(struct.unpack(f">{len(message) // 2}H", message)) % 0xFFFF
        router.sendto(message[:2] + checksum.to_bytes(2, "big") + message[4:], (path["to"], 0))
        route = lambda: run("ip", "route", "get", path["source"]).stdout  # noqa: E731
        eventually(lambda: "mtu 1300" in route(), "the smaller MTU", 10)


@pytest.mark.parametrize("has_named_conf", [True, False])
def test_another_daemon_keeps_its_addresses(site, start, tmp_path, has_named_conf):
    named = start(Named, simple(f"listen-on {{ 127.0.0.1; {SERVER}; }};"))
    other = Server(tmp_path)
    other.spawn(
        program("dnsmasq"),
        *"--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces".split(),
        *f"--listen-address={SECOND_ADDRESS} --listen-address=127.0.0.53 --txt-record={ZONE},other".split(),
    )
    with contextlib.ExitStack() as stack:
        stack.callback(other.kill)
        other.await_log("started")
        server, keys = (named, ()) if has_named_conf else (other, [CLIENT])
        proxy = start(Interceptor, server, FAIL_CLOSED, keys)
        query = wire.message([wire.question(ZONE, 16)])
        ask_other = lambda: [site.ask(query, to=SECOND_ADDRESS, tcp=tcp)[-5:] for tcp in (False, True)]  # noqa: E731
        assert ask_other() == [b"other"] * 2 and proxy.requests() == 0
        assert answered_by(site) == {"proxy"}
        proxy.kill()
        assert ask_other() == [b"other"] * 2


def test_what_the_server_sends_from_port_53_goes_out_and_is_answered(site, proxy):
    # BIND refuses to send from its listener's port, so the test sends as an older server would.
    with site.socket(socket.SOCK_DGRAM, PARTNER, 53) as secondary:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            sock.settimeout(10)
            sock.bind((SERVER, 53))
            sock.connect((PARTNER, 53))
            sock.send(QUERY)
            assert secondary.recvfrom(512) == (QUERY, (SERVER, 53))
            secondary.sendto(reply := wire.message([wire.question(ZONE)], flags=wire.QR), (SERVER, 53))
            assert sock.recv(512) == reply
    with site.socket(socket.SOCK_STREAM, PARTNER, 53) as primary, socket.socket() as sock:
        primary.listen()
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        sock.settimeout(10)
        sock.bind((SERVER, 53))
        sock.connect((PARTNER, 53))
        with primary.accept()[0] as accepted:
            accepted.sendall(b"hello")
            assert sock.recv(5) == b"hello"


def test_a_client_cannot_reach_the_ports_of_the_proxy_itself(site, proxy):
    sockets = run("ss", "-Hlnptu").stdout.splitlines()
    ports = {
        int(line.split()[4].rsplit(":", 1)[1]) for line in sockets if f"pid={proxy.process.pid}," in line
    }
    assert len(ports - {proxy.http_port}) > 1
    for port, tcp in itertools.product(ports, (False, True)):
        assert site.ask(QUERY, port=port, tcp=tcp, timeout=0.05) is None
    assert proxy.requests() == 0


def test_local_and_link_local_clients_talk_to_the_server(site, start):
    add_address("fe80::53/64")
    proxy = start(Interceptor, named := start(Named, simple()))
    for transport in ("+notcp", "+tcp"):
        assert all("hostmaster" in dig(named, ZONE, "SOA", transport, host=host) for host in ("::1", SERVER))
    with site.clients():
        add_address("fe80::9/64")
        for transport in ("+notcp", "+tcp"):
            assert "hostmaster" in dig(named, ZONE, "SOA", transport, host="fe80::53%eth0")
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.settimeout(10)
            sock.bind(("fe80::9", 0, 0, socket.if_nametoindex("eth0")))
            sock.sendto(QUERY, (SERVER6, 53))
            assert b"hostmaster" in sock.recv(512)
    assert proxy.requests() == proxy.direct_queries() == 1


def test_addresses_that_come_and_go(site, named, proxy):
    for _ in range(2):
        ip("address add 192.0.2.55/24 dev eth0")
        # The proxy remembers the address, and so can answer there before BIND has its socket back.
        eventually(lambda: soa_is_served(site, to="192.0.2.55", timeout=0.2), "BIND's new socket")
        eventually(lambda: who_answers(site, to="192.0.2.55", timeout=0.2) == "proxy", "the new address")
        assert soa_is_served(site, CLIENT, to="192.0.2.55")
        ip("address del 192.0.2.55/24 dev eth0")
        named.await_log("no longer listening on 192.0.2.55")
        assert answered_by(site) == {"proxy"} and proxy.http("/readyz")[0] == 200


def test_it_may_start_before_the_server_and_follows_its_restart(site, start, tmp_path):
    named = Named(tmp_path, simple())
    proxy = start(Interceptor, named, ready=False)
    with contextlib.ExitStack() as stack:
        stack.callback(named.kill)
        for _ in range(2):
            proxy.await_ready(503)
            eventually(lambda: "no DNS server" in proxy.http("/readyz")[1], "the reason")
            assert proxy.metric("intercept_active") == 0 and not site.ask(QUERY, timeout=0.3)
            named.start()
            proxy.await_ready()
            assert answered_by(site) == {"proxy"} and is_served(site)
            named.kill()


def test_the_ports_of_a_server_that_has_ended_are_closed(site, named, proxy):
    named.kill()
    eventually(lambda: proxy.metric("intercept_endpoints") == 0, "the proxy to notice")
    for path in PATHS:
        with site.socket(socket.SOCK_STREAM if path["tcp"] else socket.SOCK_DGRAM, path["source"]) as sock:
            with pytest.raises(ConnectionRefusedError):
                sock.connect((path["to"], 53))
                sock.send(QUERY)
                sock.recv(512)
    proxy.freeze()
    named.start()
    assert answered_by(site) == {None}, "nothing gets around the proxy while it has yet to look"
    proxy.thaw()
    proxy.await_ready()
    assert answered_by(site) == {"proxy"}


def test_a_listener_for_tls_is_left_alone_and_does_not_hide_the_plain_one(site, start):
    named = start(Named, simple("listen-on tls ephemeral { any; }; listen-on { any; };"))
    proxy = start(Interceptor, named)
    with site.clients():
        assert "hostmaster" in dig(Server(None, 853), "+tls", ZONE, "SOA", host=SERVER)
    assert proxy.requests() == 0 and answered_by(site) == {"proxy"}
    proxy.await_log("are not intercepted")


def test_fragments_over_ipv6_fit_any_path(site, start):
    records = "".join(f'big TXT "{number:0200}"\n' for number in range(10))
    start(Interceptor, start(Named, simple("max-udp-size 4096;", records=records)))
    with site.clients():
        hook = "type filter hook prerouting priority -500"
        nft(f"table ip6 path {{ chain in {{ {hook}; meta length > 1280 drop; }}; }}")
    query = wire.message([wire.question(f"big.{ZONE}", 16)], additional=[wire.opt(4096)])
    assert len(site.ask(query, STRANGER6, SERVER6)) > 2000


def test_a_server_on_several_ports(site, start):
    named = start(Named, simple(f"listen-on {{ any; }}; listen-on port 5300 {{ {SERVER}; }};"))
    start(Interceptor, named)
    for tcp, port in itertools.product((False, True), (53, 5300)):
        assert who_answers(site, port=port, tcp=tcp) == "proxy" and soa_is_served(site, port=port, tcp=tcp)


def test_flushing_the_ruleset_changes_nothing(site, proxy):
    nft("flush ruleset")
    assert answered_by(site) == {"proxy"} and is_served(site) and proxy.http("/readyz")[0] == 200


def test_two_proxies_serve_two_servers_but_never_the_same(site, start):
    keys = {SERVER: CLIENT, SECOND_ADDRESS: Key("second")}
    servers = [
        start(Named, simple(f"listen-on {{ {address}; }}; listen-on-v6 {{ none; }};", keys=[key]))
        for address, key in keys.items()
    ]
    first, _ = [start(Interceptor, named) for named in servers]

    def state():
        assert all(
            soa_is_served(site, key, to=to, tcp=tcp) for to, key in keys.items() for tcp in (False, True)
        )
        return [who_answers(site, key, to=address) for address, key in keys.items()]

    assert state() == ["proxy", "proxy"]
    third = run(BINARY, "run", "--named-conf", servers[0].conf, "--intercept")
    assert third.returncode == 1 and f"another tsig-proxy intercepts {SERVER}:53" in third.stdout
    assert state() == ["proxy", "proxy"]
    first.stop()
    assert state() == ["server", "proxy"]


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL])
def test_fail_closed_keeps_the_port_closed_until_it_is_turned_off(site, start, named, ending):
    proxy = start(Interceptor, named, FAIL_CLOSED)
    assert answered_by(site) == {"proxy"} and is_served(site)
    nft("flush ruleset")
    proxy.await_log("restored the table")
    proxy.process.send_signal(ending)
    proxy.process.wait(30)
    assert answered_by(site, timeout=0.3) == {None} and named.records(ZONE, "SOA")
    proxy.start()
    assert answered_by(site) == {"proxy"}
    proxy.stop()
    start(Interceptor, named).stop()
    assert answered_by(site) == {"server"} and not nft("list ruleset")


def test_net_admin_is_the_one_capability_that_it_needs(site, start, named):
    without = fails_to_start("setpriv", "--bounding-set=-all", "--inh-caps=-all", BINARY)
    assert without.count("\n") == 1 and "CAP_NET_ADMIN" in without
    start(Interceptor, named, wrapper=[program("setpriv"), "--bounding-set=-all,+net_admin"])
    assert answered_by(site) == {"proxy"} and is_served(site)


def test_a_kernel_that_refuses_its_rules_in_a_user_namespace_is_named():
    namespaces = ["unshare", "--map-root-user", "--net"]
    rewrite = "table inet t { chain c { type filter hook input priority 0; udp dport set 5; }; }"
    is_refused = "not permitted" in run(*namespaces, "nft", rewrite).stdout
    result = run(*namespaces, "timeout", "3", BINARY, "run", "--intercept", "--http", "0.0.0.0:0")
    assert ("user namespace" if is_refused else "listening") in result.stdout, result.stdout


@pytest.mark.parametrize("kind", [Knot, Nsd, PowerDns])
def test_other_servers_with_keys_from_a_file(site, start, kind):
    options = {"port": 53, "server": f"listen: [{SERVER}@53, {SERVER6}@53]"} if kind is Knot else {}
    server = start(kind, CLIENT, **options)

    def outcomes():
        found = []
        keys = [None, CLIENT, Key(CLIENT.name, secret=b"wrong"), Key("unknown")]
        for key, source in itertools.product(keys, [PARTNER, CLIENT_HOST, CLIENT_HOST6]):
            for rdtype, tcp in [(6, False), (6, True), (252, True)]:
                chain, query = wire.Chain(key), wire.message([wire.question(ZONE, rdtype)])
                to = SERVER6 if ":" in source else SERVER
                reply = site.ask(chain.sign(query) if key else query, source, to, tcp=tcp, timeout=3)
                plain, tsig = wire.split(reply) if reply else (None, None)
                if tsig and tsig.mac and key == CLIENT:
                    chain.verify(reply)
                found.append((key and key.line, source, rdtype, plain, tsig and tsig.error))
        return found

    eventually(lambda: soa_is_served(site), "the zone")
    alone = outcomes()
    proxy = start(Interceptor, server, f'upstream.probe_zone = "{ZONE}"', keys=[CLIENT])
    assert outcomes() == alone and answered_by(site) == {"proxy"}
    assert {bool(plain and wire.records(plain)) for _, _, rdtype, plain, _ in alone if rdtype == 252} == {
        True,
        False,
    }
    assert proxy.requests() >= len(alone)


def test_many_clients_take_no_descriptors(site, start, named):
    proxy = start(Interceptor, named, "upstream.direct_queries = false")
    with site.clients():
        ip("route add local 10.128.0.0/9 dev lo")
    count = lambda: len(os.listdir(f"/proc/{proxy.process.pid}/fd"))  # noqa: E731
    before = count()
    for number in range(3000):
        assert site.ask(QUERY, f"10.128.{number >> 8}.{number & 255}")
    assert count() <= before + 4


def test_a_server_with_many_addresses_is_intercepted_at_each(site, start):
    addresses = [f"10.200.{number >> 8}.{number & 255}" for number in range(1, 501)]
    commands = "".join(f"address add {address}/32 dev eth0\n" for address in addresses)
    assert run("ip", "-batch", "-", stdin=commands).returncode == 0
    with site.clients():
        ip(f"route add 10.200.0.0/16 via {SERVER}")
    start(Interceptor, start(Named, simple()))
    for address, tcp in itertools.product(addresses[::83], [False, True]):
        assert who_answers(site, to=address, tcp=tcp) == "proxy"
