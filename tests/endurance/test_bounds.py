"""One party saturates each bound, and a verified bystander is served all the same.

tests/peers/test_fairness.py has the UDP table, the connections to the server, the replay guard and the
transfers.
"""

import contextlib
import itertools
import json
import os
import resource
import socket
import subprocess
import time
from types import SimpleNamespace

import gssapi
import pytest
from lab import tkey, wire
from lab.clients import addition, ask, query
from lab.egress import toward
from lab.kerberos import Context, Kdc
from lab.keys import CLIENT, Key
from lab.load import meanwhile
from lab.process import eventually, free_port
from lab.redis import ENCRYPTION_KEY, Redis
from lab.saturation import (
    BYSTANDER,
    Contested,
    StockBind,
    await_cause,
    bystander_is_served,
    datagrams,
    empty_updates,
    many_sources,
    signed,
    unread_connections,
)
from lab.servers import BINARY, ZONE, cli
from lab.sig0 import Pair
from lab.tkey import Ecdh, accepts

QUERY = query().to_wire()
SOURCES = pytest.mark.parametrize("sources", [["127.0.0.1"], many_sources()], ids=["one address", "many"])


@pytest.fixture(scope="module")
def bind(start_shared):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    return start_shared(StockBind)


@pytest.fixture(scope="module")
def kdc(start_shared):
    return start_shared(Kdc)


def negotiations(record=None):
    """A function that returns another signed ECDH query each time, with `record` added."""
    agreement, numbers = Ecdh(), itertools.count()

    def make():
        agreement.query.data = next(numbers).to_bytes(16)
        message = agreement.query.to_wire()
        return signed(wire.append(message, record(agreement.query.data)) if record else message)

    return make


def gss_token(token):
    return tkey.Query(tkey.GSS, "stranger", "gss-tsig", data=token).to_wire()


@pytest.mark.parametrize("forms", [[], [bytes], [signed]], ids=["silent", "unsigned", "one key"])
@pytest.mark.parametrize("sources", [["127.0.0.1"] * 1500, many_sources(1500)], ids=["one address", "many"])
def test_client_connections(start, bind, sources, forms):
    proxy = start(Contested, bind)
    with wire.Connection.to(proxy) as kept:
        kept.send(signed(QUERY, BYSTANDER))
        assert wire.rcode(kept.receive()) == 0
        with unread_connections(proxy.port, sources, *(form(QUERY) for form in forms)):
            eventually(lambda: proxy.metric("tcp_evictions_total") > 400, "the evictions")
            bystander_is_served(proxy)
        kept.send(signed(QUERY, BYSTANDER))
        assert wire.rcode(kept.receive()) == 0, "the oldest connection was the bystander's"


def test_requests_that_must_keep_one_id(start, bind):
    proxy = start(Contested, bind)
    dropped = wire.message([wire.question("version.bind", 16, 3)], ident=0x1234)
    with datagrams(proxy, lambda: signed(dropped, Key("unknown")), 2000):
        await_cause(proxy, "overloaded")
        bystander_is_served(proxy)


@SOURCES
def test_the_negotiation_rate_and_the_keys_of_one_identity(start, bind, sources):
    proxy = start(Contested, bind, 'state_dir = "state"')
    kept = Ecdh().run(proxy, BYSTANDER)
    with datagrams(proxy, negotiations(), 4000, sources):
        await_cause(proxy, "rate_limited")
        eventually(lambda: proxy.metric("keys_removed_total", reason="evicted"), "the evictions")
        bystander_is_served(proxy)
    assert accepts(proxy, kept)


def test_the_table_of_negotiated_keys(start, bind):
    proxy = start(Contested, bind, "limits.negotiated_keys = 400")
    with datagrams(proxy, negotiations(), 500):
        await_cause(proxy, "table_full")
        bystander_is_served(proxy)


def test_the_memory_of_removed_keys(start, bind):
    proxy = start(Contested, bind, "limits.negotiation_rate = 100000\nlimits.keys_per_identity = 50")
    assert tkey.delete(proxy, deleted := Ecdh().run(proxy, BYSTANDER), BYSTANDER) == 0
    eventually(lambda: len(proxy.events(identity=BYSTANDER.name)) == 2, "the audit lines")
    with datagrams(proxy, negotiations(), 3000):
        eventually(lambda: proxy.metric("keys_removed_total") > 11_000, "the removals", 120)
        bystander_is_served(proxy)
    assert not accepts(proxy, deleted) and proxy.explains("removed_key", "deleted by its holder")


@SOURCES
def test_the_rate_of_sig0_checks(start, bind, tmp_path, sources):
    signer = Pair(tmp_path, "signer")
    proxy = start(Contested, bind, f'keys.public_files = ["{tmp_path}"]')
    forged = signer.chain().sign(QUERY)[:-8] + bytes(8)
    with datagrams(proxy, lambda: forged, 5000, sources):
        await_cause(proxy, "rate_limited")
        bystander_is_served(proxy)
        assert wire.rcode(wire.tcp(proxy, signer.chain().sign(QUERY))) == 0


@SOURCES
def test_the_rate_of_gss_tokens(start, bind, kdc, sources):
    proxy = start(Contested, bind, kdc.settings)
    with datagrams(proxy, lambda: gss_token(os.urandom(64)), 5000, sources):
        await_cause(proxy, "rate_limited")
        bystander_is_served(proxy)
        assert Context(kdc.login("alice")).establish(proxy, wire.tcp).works(proxy)


def test_the_queue_and_the_threads_for_computing(start, bind, kdc):
    def der(tag, body):
        return bytes([tag, 0x82]) + wire.sized(body)

    mechanisms = der(0xA0, der(0x30, b"\6\1\1" * 20000))
    slow = gss_token(der(0x60, bytes.fromhex("06062b0601050502") + der(0xA0, der(0x30, mechanisms))))
    proxy = start(Contested, bind, kdc.settings)
    with datagrams(proxy, lambda: slow, 200, many_sources()):
        await_cause(proxy, "overloaded")
        bystander_is_served(proxy)


def test_gss_contexts_and_unfinished_handshakes(start, bind, kdc):
    three_legs = [gssapi.RequirementFlag.dce_style]
    proxy = start(Contested, bind, kdc.settings + "limits.gss_contexts = 100\nlimits.gss_rate = 100000")
    alice, carol = kdc.login("alice"), kdc.login("carol")
    idle, unfinished = Context(carol).establish(proxy), Context(carol, flags=three_legs)
    unfinished.query.data = unfinished.gss.step(unfinished.query.send(proxy, None, wire.tcp).tkey.key)
    assert all(Context(alice).error(proxy) == 0 for _ in range(300))
    assert all(Context(alice, flags=three_legs).error(proxy) == 0 for _ in range(2000))
    bystander_is_served(proxy)
    assert idle.works(proxy) and unfinished.establish(proxy, wire.tcp).works(proxy)


def test_copies_that_wait_for_an_update(start, bind):
    """A stranger has captured one of the bystander's updates, which the server never answers."""
    with socket.socket(type=socket.SOCK_DGRAM) as mute:
        mute.bind(("127.0.0.1", 0))
        proxy = start(Contested, bind)
        captured = signed(addition(f"captured.{ZONE}.").to_wire(), BYSTANDER)
        # A reload sends this one update to a server that is silent, and all later ones to BIND.
        with proxy.reloading():
            proxy.configure(f'upstream.address = "127.0.0.1:{mute.getsockname()[1]}"\n' + proxy.settings)
        with datagrams(proxy, lambda: captured, 3000, many_sources()):
            await_cause(proxy, "overloaded")
            with proxy.reloading():
                proxy.configure(proxy.settings)
            proxy.await_ready()
            for tcp in (False, True):
                assert ask(proxy, addition(f"{tcp}.{ZONE}."), BYSTANDER, tcp).rcode() == 0
            assert accepts(proxy, Ecdh().run(proxy, BYSTANDER))
            assert proxy.metric("upstream_in_flight") >= 1, "the first copy is still waiting"


@SOURCES
def test_catching_up_with_redis(start, bind, sources):
    proxy, names = start(Contested, bind, start(Redis).settings), itertools.count()
    unknown = signed(addition(f"a.{ZONE}.").to_wire(), Key("0" * 8))
    with datagrams(proxy, lambda: unknown.replace(b"0" * 8, b"%08d" % next(names)), 20_000, sources):
        await_cause(proxy, "unknown_key", 20_000)
        bystander_is_served(proxy)


def test_writes_to_redis(start, bind):
    proxy = start(Contested, bind, start(Redis).settings + "limits.negotiation_rate = 100000")
    with datagrams(proxy, negotiations(), 4000), datagrams(proxy, empty_updates(), 1000):
        eventually(lambda: proxy.metric("keys_removed_total") > 2000, "the churn")
        bystander_is_served(proxy)


def test_kx_look_ups(start, bind, tmp_path):
    (tmp_path / "anchor").write_text(f"{ZONE}. IN DNSKEY 257 3 15 {ENCRYPTION_KEY}")
    with socket.create_server(("127.0.0.1", 0), backlog=1000) as mute:
        kx = f'kx.resolver = "127.0.0.1:{mute.getsockname()[1]}"\nkx.trust_anchor_file = "{tmp_path}/anchor"'
        proxy = start(Contested, bind, kx)
        on_behalf = negotiations(
            lambda data: wire.record(wire.name(f"{data.hex()}.hosts.{ZONE}"), 36, bytes(3))
        )
        with datagrams(proxy, on_behalf, 800):
            await_cause(proxy, "overloaded")
            bystander_is_served(proxy)


def test_requests_that_wait_for_an_egress_key(start, bind):
    with socket.create_server(("127.0.0.1", 0), backlog=1000) as mute:
        remote = SimpleNamespace(port=mute.getsockname()[1])
        door = SimpleNamespace(port=free_port(), upstream=remote)
        entry = f'[[egress]]\nlisten = "127.0.0.1:{door.port}"\n' + toward(remote, negotiate="ecdh")
        proxy = start(Contested, bind, entry)
        with datagrams(door, lambda: QUERY, 20_000):
            await_cause(proxy, "overloaded")
            bystander_is_served(proxy)


def test_the_rate_of_audit_and_failure_lines(start, bind):
    proxy, refused = start(Contested, bind), signed(addition(f"not-granted.{ZONE}.").to_wire())
    with datagrams(proxy, lambda: refused, 6000, many_sources(20)):
        eventually(
            lambda: any("suppressed" in line for line in proxy.events(audit="update")), "a dropped line"
        )
        bystander_is_served(proxy)
        assert ask(proxy, addition(f"not-granted.{ZONE}."), CLIENT).rcode() == wire.REFUSED


class SlowLog(Contested):
    """Its log is read at 500 lines a second."""

    def start(self):
        reader = "import sys, time\nfor line in sys.stdin: print(line, end='', flush=True); time.sleep(0.002)"
        with open(self.folder / "log", "w") as log:
            self.reader = subprocess.Popen(["python", "-c", reader], stdin=subprocess.PIPE, stdout=log)
        self.process = subprocess.Popen([BINARY, "run", "--config", self.config], stderr=self.reader.stdin)
        self.reader.stdin.close()
        self.await_log("listening")
        self.await_ready()

    def kill(self):
        super().kill()
        self.reader.kill()
        self.reader.wait()


def test_the_queue_of_log_lines(start, bind):
    proxy, refused = start(SlowLog, bind), signed(addition(f"not-granted.{ZONE}.").to_wire())
    with datagrams(proxy, lambda: refused, 1900):
        time.sleep(8)
        bystander_is_served(proxy)
    suppressed = sum(line.get("suppressed", 0) for line in proxy.events(audit="update"))
    assert proxy.metric("log_lines_dropped_total") >= suppressed > 0


def test_the_list_of_recent_failures(start, bind):
    proxy = start(Contested, bind)
    wire.udp(proxy, wire.Chain(BYSTANDER).sign(addition(f"a.{ZONE}.").to_wire()[:2] + b"\x30" + QUERY[3:]))
    failing = [
        signed(QUERY, Key(CLIENT.name, secret=bytes(32))),
        QUERY[:-3],
        addition(f"a.{ZONE}.").to_wire(),
    ]
    failing += [
        b"\0",
        signed(addition(f"a.{ZONE}.").to_wire(), Key("unknown")),
        signed(QUERY, Key(CLIENT.name, "hmac-sha1")),
    ]
    failing += [
        wire.Chain(CLIENT).sign(QUERY, skew=1000),
        wire.Chain(CLIENT).sign(QUERY, cut=16),
        wire.Chain(CLIENT).sign(QUERY, cut=2),
    ]
    with datagrams(proxy, itertools.cycle(failing).__next__, 2000, many_sources()):
        eventually(lambda: len(proxy.events(level="WARN")) > 300, "more lines than the list holds", 60)
        bystander_is_served(proxy)
    assert BYSTANDER.name in [line["identity"] for line in proxy.api("GET", "/failures")["failures"]]


def test_side_port_connections(start, bind):
    proxy = start(Contested, bind)

    def flood():
        with contextlib.suppress(OSError), unread_connections(proxy.http_port, ["127.0.0.9"] * 300):
            time.sleep(0.1)

    with meanwhile(flood), socket.create_connection(("127.0.0.1", proxy.http_port), 10) as slow_probe:
        bystander_is_served(proxy)
        slow_probe.sendall(b"GET /readyz HTTP/1.0\r\n\r\n")
        assert b" 200 " in slow_probe.recv(100)


def test_a_backup_of_a_full_table(start, bind, tmp_path):
    (tmp_path / "key").write_text(ENCRYPTION_KEY)
    settings = f'keys.backup_key_file = "{tmp_path}/key"\nlimits.negotiation_rate = 100000\n'
    settings += "limits.keys_per_identity = 100000\nlimits.negotiated_keys = 134000\n"
    source = start(Contested, bind, settings)
    with datagrams(source, negotiations(), 4000):
        eventually(lambda: source.metric("keys", source="tkey") >= 100_000, "the keys", 300)
    for store in (start(Redis).settings, 'state_dir = "state"\n'):
        target, began = start(Contested, bind, store + settings), time.monotonic()
        assert cli("keys", "--config", source.config, "export", tmp_path / "backup").returncode == 0
        exported = time.monotonic()
        result = cli("keys", "--config", target.config, "--json", "import", tmp_path / "backup")
        print(f"export {exported - began:.1f} s, import {time.monotonic() - exported:.1f} s")
        assert json.loads(result.stdout)["imported"] == source.metric("keys", source="tkey")
        target.restart()
        bystander_is_served(target)
