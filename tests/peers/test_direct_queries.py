"""Ordinary queries go straight to the server, and nothing else does."""

import contextlib
import itertools
import os
import random
import re
import socket
import struct
from types import SimpleNamespace

import pytest
from lab import datagrams, wire
from lab.clients import addition, dig
from lab.in_place import MASQUERADE, PATHS, QUERY, Interceptor, Named, simple, soa_is_served
from lab.keys import CLIENT
from lab.netns import OFFICE, SERVER, SERVER6, STRANGER, STRANGER6, nft
from lab.process import Server, eventually, run
from lab.servers import ZONE, cli

pytestmark = pytest.mark.root

# More can be tried with, for example, DATAGRAMS=200000.
COUNT = int(os.environ.get("DATAGRAMS", "3000"))
ENDS = [(STRANGER, SERVER), (STRANGER6, SERVER6)]
FAMILIES = pytest.mark.parametrize(("source", "to"), ENDS, ids=["IPv4", "IPv6"])
UDP_SEGMENT, CLIENT_PORT = 103, 4053
NOTIFY = wire.message([wire.question("ab")], flags=datagrams.NOTIFY)


class Recorder(contextlib.ExitStack):
    """A server that shows what it gets, and from which port."""

    def __init__(self, site, source, to):
        super().__init__()
        self.to, family = to, socket.AF_INET6 if ":" in to else socket.AF_INET
        self.server = self.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        self.server.bind((to, 53))
        self.server.settimeout(10)
        self.client = self.enter_context(site.socket(socket.SOCK_DGRAM, source, CLIENT_PORT))
        self.client.connect((to, 53))
        self.source = source

    def proxy(self, start, settings=""):
        address = f"[{self.to}]" if ":" in self.to else self.to
        settings = f'upstream.address = "{address}:53"\n{settings}'
        proxy = start(Interceptor, SimpleNamespace(port=53), settings, [CLIENT], ready=False)
        assert proxy.metric("intercept_active") == 1, proxy.log
        return proxy

    def arrivals(self):
        """What the client has sent, each with its port. A last request marks the end on both paths."""
        self.client.send(end := wire.message([wire.question("end")], additional=[wire.soa(1)]))
        found = []
        while (arrival := self.server.recvfrom(65535))[0][2:] != end[2:]:
            message, sender = arrival
            if sender[0] == self.source:
                found.append((message, sender[1]))
                self.server.sendto(message[:2] + bytes([message[2] | 0x80]) + message[3:], sender)
        return found

    def went_direct(self, *messages):
        """Sends the messages, which must all arrive, and says for each arrival whether it came direct."""
        for message in messages:
            self.client.send(message)
        senders = (self.server.recvfrom(65535)[1] for _ in itertools.count())
        ports = (sender[1] for sender in senders if sender[0] == self.source)
        return [port == CLIENT_PORT for port in itertools.islice(ports, len(messages))]

    def direct(self):
        return [message for message, port in self.arrivals() if port == CLIENT_PORT]

    def send_together(self, octets, size):
        self.client.sendmsg([octets], [(socket.SOL_UDP, UDP_SEGMENT, struct.pack("H", size))])


def batches(items, size=50):
    return [items[at : at + size] for at in range(0, len(items), size)]


@FAMILIES
@pytest.mark.flood
def test_the_kernel_passes_only_what_the_core_would_pass_unchanged(site, start, source, to):
    messages = list(itertools.islice(datagrams.generate(random.Random(source)), COUNT))
    with Recorder(site, source, to) as recorder:
        proxy, direct = recorder.proxy(start), []
        for batch in batches(messages):
            for message in batch:
                recorder.client.send(message)
            direct += recorder.direct()
        assert direct == [message for message in messages if datagrams.is_ordinary(message)]
        assert COUNT / 20 < len(direct) == proxy.direct_queries()
        # What the last request has overtaken must not count among the next proxy's arrivals.
        assert not recorder.direct()
        proxy.kill()

        core = recorder.proxy(start, "upstream.direct_queries = false")
        for batch in batches(direct):
            for message in batch:
                recorder.client.send(message)
            # The proxy sends from several sockets, so the last request may overtake others.
            arrived = recorder.arrivals() + recorder.arrivals()
            assert sorted(message[2:] for message, _ in arrived) == sorted(sent[2:] for sent in batch)
        assert core.direct_queries() == 0 and core.metric("transfers_total") == 0
        assert core.metric("identity_requests_total") == 0 and "tkey_requests" not in core.http("/metrics")[1]
        assert {event["cause"] for event in core.events() if "cause" in event} <= {"unanswered"}


@FAMILIES
def test_no_request_hides_behind_a_query_in_one_packet(site, start, source, to):
    """With UDP_SEGMENT, several datagrams cross a veth link and the firewall as one."""
    update = addition("w", zone="ab").to_wire()
    with Recorder(site, source, to) as recorder:
        proxy = recorder.proxy(start)

        def hide(hidden):
            for first in (
                QUERY,
                wire.append(QUERY, wire.opt()),
                wire.message([wire.question()], flags=wire.QR),
            ):
                for size in range(max(len(first), len(hidden)), 250):
                    recorder.send_together(first.ljust(size, b"\xff") + hidden, size)
                    assert not recorder.direct()
            for size in range(len(hidden), 70):
                inside = datagrams.label(b"x" * (size - 14) + b"\xff" + hidden)
                if len(inside) <= 64:
                    recorder.send_together(wire.message([inside + b"\0\0\1\0\1"]), size)
                    assert not recorder.direct()

        hide(update)
        hide(wire.Chain(CLIENT).sign(QUERY))
        with proxy.reloading():
            proxy.configure(f'upstream.address = "{to}"\nunsigned.notify = []')
        hide(NOTIFY)
        recorder.client.send(QUERY)
        assert recorder.direct() == [QUERY]
        proxy.kill()
        recorder.send_together(QUERY.ljust(60) + update, 60)
        assert recorder.direct() == [QUERY.ljust(60), update], "the link does carry them"


@FAMILIES
def test_options_extension_headers_and_fragments_hide_nothing(site, start, source, to):
    padded = wire.append(QUERY, wire.opt(options=struct.pack(">H", 12) + wire.sized(bytes(2000))))
    with Recorder(site, source, to) as recorder:
        recorder.proxy(start)
        assert recorder.went_direct(padded, wire.Chain(CLIENT).sign(padded)) == [False, False]
        if ":" in to:
            recorder.client.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_DSTOPTS, b"\0\0\1\4\0\0\0\0")
        else:
            recorder.client.setsockopt(socket.IPPROTO_IP, socket.IP_OPTIONS, b"\1" * 12)
        messages = QUERY, wire.Chain(CLIENT).sign(QUERY), addition("www").to_wire()
        assert recorder.went_direct(*messages) == [":" not in to, False, False]


def test_a_client_keeps_its_port_and_one_with_a_port_of_ours_is_served_too(site, start):
    named = start(Named, simple("querylog yes;"))
    proxy = start(Interceptor, named)
    ours = int(re.search(r"elements = \{ (\d+)", nft("list set inet tsig_proxy_0 uplinks"))[1])
    for port, (source, to) in itertools.product([CLIENT_PORT, ours], ENDS):
        with site.socket(socket.SOCK_DGRAM, source, port) as sock:
            sock.sendto(QUERY, (to, 53))
            assert b"hostmaster" in sock.recv(512)
    for source, _ in ENDS:
        named.await_log(f"{source}#{CLIENT_PORT} ")
    assert proxy.direct_queries() == 2


def test_a_query_has_one_entry_in_connection_tracking(site, start):
    nft(MASQUERADE)
    start(Interceptor, start(Named, simple()))
    assert site.ask(QUERY, OFFICE)
    with open("/proc/thread-self/net/nf_conntrack") as table:
        (entry,) = [line for line in table if OFFICE in line]
    assert "UNREPLIED" not in entry


def test_what_real_clients_send_goes_direct_and_is_counted(site, start):
    proxy = start(Interceptor, start(Named, simple()))
    reverse = ".".join("0123456789abcdef" * 2) + ".ip6.arpa"
    forms = ["+noedns", "+edns", "+dnssec +nsid +expire", "+subnet=2001:db8::/56", f"+cookie={'1234' * 12}"]
    direct = 21
    with site.clients():
        for host, form in itertools.product([SERVER, SERVER6], forms):
            for name, rdtype, expected in [(ZONE, "SOA", "hostmaster"), (reverse, "PTR", "REFUSED")]:
                output = dig(Server(None, 53), name, rdtype, *form.split(), host=host)
                assert expected in output
                # BIND 9.20 rejects the made-up cookie, and dig asks again.
                direct += output.count("BADCOOKIE, retrying")
        assert "hostmaster" in dig(Server(None, 53), ZONE, "SOA", "+padding=150", tool="kdig", host=SERVER)
    assert soa_is_served(site, CLIENT) and soa_is_served(site, tcp=True)
    assert proxy.direct_queries() == direct
    forwarded = {"transport": "udp", "opcode": "query", "outcome": "forwarded"}
    counts = direct + 1, direct + 2
    eventually(lambda: (proxy.metric("requests_total", **forwarded), proxy.requests()) == counts, "counts")
    status = proxy.api("GET", "/status")
    assert status["history"][-1]["requests"] == direct + 2 and all(check["ok"] for check in status["checks"])
    assert proxy.metric("upstream_up") == 1 and proxy.metric("failures_total") == 0


@pytest.mark.parametrize(
    "narrowing",
    [
        f'unsigned.query = ["{OFFICE}"]',
        f'unsigned.recursion = ["{OFFICE}"]',
        "upstream.direct_queries = false",
        f'[[grant]]\nunsigned = true\nfrom = ["{OFFICE}"]\nallow = ["update"]\n'
        f'upstream_key = "{CLIENT.name}"',
    ],
)
def test_it_is_on_only_while_the_proxy_decides_nothing(site, start, narrowing):
    kept = '\n[[grant]]\nidentity = "other"\nallow = ["update"]'
    proxy = start(Interceptor, start(Named, simple()), narrowing + kept)
    assert soa_is_served(site, source=OFFICE) and proxy.direct_queries() == 0
    for settings in ["", narrowing, "unsigned.update = []"]:
        before = proxy.direct_queries()
        with proxy.reloading():
            proxy.configure(settings + kept)
        assert soa_is_served(site, source=OFFICE)
        assert proxy.direct_queries() - before == (settings != narrowing)


def test_asking_for_it_where_it_would_open_something_is_an_error(tmp_path):
    def check(settings):
        (tmp_path / "c.toml").write_text(settings)
        result = cli("check", "--config", tmp_path / "c.toml")
        return result.returncode, result.stdout

    narrowed = "upstream.intercept = true\nunsigned.query = []\n"
    for settings, why in [("", "upstream.intercept is off"), (narrowed, "unsigned.query leaves")]:
        status, text = check(settings + "upstream.direct_queries = true")
        assert status == 1 and why in text, text
    status, text = check(narrowed + 'upstream.fail_closed = "signed"')
    assert status == 0 and "none is answered while the proxy is down" in text, text


def test_another_daemons_queries_are_not_counted(site, start):
    proxy = start(Interceptor, start(Named, simple(f"listen-on {{ 127.0.0.1; {SERVER}; }};")))
    assert site.ask(QUERY, to="192.0.2.54") is None and run("dig", "@127.0.0.1", ZONE).returncode == 0
    assert all(soa_is_served(site, **path) for path in PATHS) and proxy.direct_queries() == 2
