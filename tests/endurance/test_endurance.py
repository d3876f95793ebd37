"""Floods and faults. After each, an honest client is served and everything is within its bounds."""

import contextlib
import glob
import itertools
import re
import resource
import socket
import time
from collections import Counter

import pytest
from lab import wire
from lab.clients import addition, ask, dig, query
from lab.endurance import PING, damaged, descriptors, flood, megabytes, series, served
from lab.keys import CLIENT, UPSTREAM, Key
from lab.load import meanwhile
from lab.process import eventually
from lab.servers import ZONE, Bind, Proxy
from lab.tkey import Ecdh, accepts

CAP, BOUND = 256 << 20, 40


class Capped(Proxy):
    def start(self):
        super().start()
        self.began = time.monotonic()
        resource.prlimit(self.process.pid, resource.RLIMIT_DATA, (CAP, CAP))


def zone(server, key):
    records = map(str.split, dig(server, "+noall", "+answer", ZONE, "AXFR", key=key).splitlines())
    return {" ".join(record) for record in records if record[3] not in ("SOA", "TSIG")}


@pytest.fixture(scope="module")
def bind(start_shared):
    records = "".join(f'r{n} TXT "{"x" * 250}"\n' for n in range(100_000))
    return start_shared(Bind, keys=[UPSTREAM], records=records)


@pytest.fixture
def watched(start, request):
    proxies = []

    def start_proxy(upstream, settings="", **options):
        proxies.append(start(Capped, upstream, "log.audit = false\n" + settings, resign=True, **options))
        return proxies[0]

    yield start_proxy
    (proxy,) = proxies
    served(proxy)
    lines = proxy.events(level="WARN")
    # Each cause has one line a second, and a verified client two more.
    allowance = 23 + 3 * (time.monotonic() - proxy.began)
    assert all(
        sum(line.get("cause") == cause for line in lines) <= allowance
        for cause in {line.get("cause") for line in lines}
    )
    assert megabytes(proxy, "VmHWM") < BOUND
    # Only a key that has signed may have series of its own: five, one for each outcome.
    own = Counter(re.findall(r'identity="(.*?)"', "\n".join(series(proxy))))
    assert set(own) <= {CLIENT.name, "(other)"}
    assert max(own.values()) == 5 and len(series(proxy)) - own.total() < 300
    requests, peak = proxy.metric("requests_total"), megabytes(proxy, "VmHWM")
    print(f"\n{request.node.name}: {requests:,.0f} requests, peak {peak:.1f} MB, {len(lines)} warnings")


def test_a_million_damaged_packets(watched, bind):
    proxy, before = watched(bind), zone(bind, UPSTREAM)
    with meanwhile(lambda: (served(proxy), time.sleep(0.1))):
        flood(proxy, damaged(1_000_000))
    assert proxy.metric("requests_total") > 1_000_000
    # Damage to the header's ID alone leaves the signed update valid.
    assert zone(bind, UPSTREAM) ^ before <= {f"a.{ZONE}. 60 IN A 192.0.2.1"}


def test_no_error_amplifies(watched, bind):
    proxy, growth = watched(bind, "unsigned.query = []"), 0
    for packet in damaged(30_000):
        if len(packet) >= 12 and not wire.flags(packet) & wire.QR:
            reply = wire.udp(proxy, packet)
            if wire.rcode(reply):
                growth = max(growth, len(reply) - len(packet))
    print(f"\nthe largest error outgrew its request by {growth} octets")
    assert growth <= 48


def test_a_flood_of_unknown_key_names(watched, bind):
    proxy, request = watched(bind), wire.Chain(Key("0" * 8)).sign(addition(f"a.{ZONE}.").to_wire())
    flood(proxy, (request.replace(b"0" * 8, b"%08d" % n) for n in range(500_000)))
    assert proxy.metric("failures_total", cause="unknown_key") == 500_000


def connections(stack, proxy, count, opening=b""):
    for n in range(count):
        sock = stack.enter_context(socket.create_connection(("127.0.0.1", proxy.port), 10))
        sock.send(opening)
        if n % 100 == 0:
            served(proxy)


@pytest.mark.parametrize("opening", [b"", b"\xff\xff" + bytes(100)], ids=["idle", "slow"])
def test_10000_connections(watched, bind, opening):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    proxy = watched(bind)
    with contextlib.ExitStack() as stack:
        connections(stack, proxy, 10_000, opening)
        served(proxy)
        assert proxy.metric("tcp_connections") <= 1024 and descriptors(proxy) < 1100


def test_transfer_clients_that_never_read(watched, bind):
    proxy = watched(bind, 'limits.transfer_idle = "5s"')
    with contextlib.ExitStack() as stack:
        for _ in range(8):
            stack.enter_context(wire.Connection.to(proxy)).send(
                wire.Chain(CLIENT).sign(query(rdtype="AXFR").to_wire())
            )
        eventually(lambda: proxy.metric("transfers_active") == 8, "the transfers")
        served(proxy)
        eventually(lambda: proxy.metric("failures_total", cause="client_gone") == 8, "their end")
    whole = zone(bind, UPSTREAM)
    assert len(whole) > 100_000 and zone(proxy, CLIENT) == whole


def test_running_out_of_descriptors(watched, bind):
    proxy = watched(bind)
    resource.prlimit(proxy.process.pid, resource.RLIMIT_NOFILE, (100, 100))
    with contextlib.ExitStack() as stack:
        connections(stack, proxy, 500)
        time.sleep(5)
        served(proxy)
        assert proxy.http("/readyz")[0] == 200 and proxy.metric("tcp_evictions_total")


def test_an_upstream_that_is_killed_hangs_and_returns(watched, start):
    proxy = watched(bind := start(Bind, keys=[UPSTREAM]))
    for fail, recover in [(bind.kill, bind.start), (bind.freeze, bind.thaw)] * 2:
        fail()
        flood(proxy, itertools.repeat(wire.Chain(CLIENT).sign(query().to_wire()), 100_000))
        assert ask(proxy, query(), CLIENT, tcp=True).rcode() == wire.SERVFAIL
        proxy.await_ready(503)
        recover()
        proxy.await_ready()
        eventually(lambda: proxy.metric("upstream_in_flight") == 0, "the backlog")
        served(proxy)


def test_clock_steps(watched, bind, tmp_path):
    def step(seconds):
        (tmp_path / "next").write_text(f"{seconds:+}")
        (tmp_path / "next").replace(tmp_path / "offset")

    step(0)
    (library,) = glob.glob("/usr/lib/*/faketime/libfaketimeMT.so.1")
    env = {
        "LD_PRELOAD": library,
        "FAKETIME_TIMESTAMP_FILE": f"{tmp_path}/offset",
        "FAKETIME_NO_CACHE": "1",
        "FAKETIME_DONT_FAKE_MONOTONIC": "1",
    }
    proxy = watched(bind, env=env)
    with meanwhile(lambda: ask(proxy, query()).answer[0], lambda: ask(proxy, query(), tcp=True).answer[0]):
        for seconds in (86400, -86400, 10 * 365 * 86400):
            step(seconds)
            assert wire.split(wire.udp(proxy, wire.Chain(CLIENT).sign(PING)))[1].error == wire.BADTIME
            time.sleep(2)
            step(0)
            assert accepts(proxy, Ecdh().run(proxy))
