"""One party uses up a bound, while a verified bystander goes about its work."""

import contextlib
import itertools
import socket
import time
from pathlib import Path

from . import wire
from .clients import addition, ask, dig, query
from .keys import CLIENT, UPSTREAM, Key
from .load import meanwhile
from .process import eventually
from .servers import APEX, ZONE, Bind, Proxy
from .tkey import Ecdh, accepts

BYSTANDER, SMALL_ZONE = Key("bystander"), "small.test"
# Each party has a grant, and the greedy one's covers a single name.
GRANTS = f"""
[[grant]]
identity = "{BYSTANDER.name}"
allow = ["update", "transfer", "tkey"]
[[grant]]
identity = "{CLIENT.name}"
allow = ["update", "transfer", "tkey", "delegate"]
names = ["one.{ZONE}", "*.hosts.{ZONE}"]
"""
VERSION_QUERY = wire.message([wire.question("version.bind", 16, 3)])
LARGE_QUERY = query(f"large.{ZONE}", "TXT").to_wire()


class StockBind(Bind):
    """It has BIND's default limits, a zone too large for any buffer, and a small zone."""

    def __init__(self, folder, options=""):
        records = "".join(f'r{n} TXT "{"x" * 250}"\n' for n in range(100_000))
        records += "large TXT " + f'"{"x" * 250}" ' * 240 + "\n"
        (folder / "small").write_text(APEX)
        rights = (
            f"allow-update {{ key {UPSTREAM.name}; }}; allow-transfer {{ key {UPSTREAM.name}; localhost; }};"
        )
        zones = "".join(
            f'zone "{name}" {{ type primary; file "{file}"; {rights} }};'
            for name, file in [(ZONE, "zone"), (SMALL_ZONE, "small")]
        )
        super().__init__(folder, [UPSTREAM], records=records, options=options, zones=zones)


class Contested(Proxy):
    def __init__(self, folder, upstream, settings="", **options):
        self.settings = f"{settings}\n{GRANTS}"
        super().__init__(folder, upstream, self.settings, [CLIENT, BYSTANDER], resign=True, **options)


_labels = itertools.count()


def bystander_is_served(proxy, seconds=1.5):
    """Its updates, transfers and negotiations succeed and are audited, and the proxy stays ready."""
    before, until, rounds = len(proxy.events(identity=BYSTANDER.name)), time.monotonic() + seconds, 0
    while rounds < 2 or time.monotonic() < until:
        for tcp in (False, True):
            name = f"h{next(_labels)}.{SMALL_ZONE}."
            assert ask(proxy, addition(name, zone=SMALL_ZONE), BYSTANDER, tcp).rcode() == 0
        assert name in dig(proxy, SMALL_ZONE, "AXFR", "+tries=1", key=BYSTANDER)
        assert accepts(proxy, Ecdh().run(proxy, BYSTANDER))
        assert proxy.http("/readyz")[0] == 200
        rounds += 1
        time.sleep(0.2)

    def audited():
        lines = proxy.events(identity=BYSTANDER.name)[before:]
        return [(line.get("audit"), line.get("result")) for line in lines if len(lines) >= 4 * rounds]

    kinds = ["update", "update", "transfer", "negotiation"] * rounds
    assert eventually(audited, "the audit lines", 10) == [(kind, "NOERROR") for kind in kinds]
    assert not proxy.events(level="ERROR")


def _unread_octets(*servers):
    ports = tuple(f":{server.port:04X}" for server in servers)
    rows = map(str.split, Path("/proc/thread-self/net/udp").read_text().splitlines())
    return sum(int(row[4].split(":")[1], 16) for row in rows if row[1].endswith(ports))


@contextlib.contextmanager
def datagrams(proxy, make, each_second, sources=("127.0.0.1",)):
    """Sends what `make` returns at about this rate, from each of `sources` in turn, and reads nothing."""
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in sources]
        for sock, source in zip(sockets, sources, strict=True):
            sock.bind((source, 0))
        turns, began, sent = itertools.cycle(sockets), time.monotonic(), itertools.count()

        def send():
            # If either socket overflowed, the kernel would drop the bystander's datagrams too. BIND's
            # holds about 200,000 octets, and must also take what the proxy has read but not yet sent.
            if _unread_octets(proxy, proxy.upstream) > 50_000:
                return time.sleep(0.005)
            for _ in range(max(1, each_second // 200)):
                next(turns).sendto(make(), ("127.0.0.1", proxy.port))
                due = began + next(sent) / each_second
            time.sleep(max(0.001, due - time.monotonic()))

        with meanwhile(send):
            yield


def many_sources(count=500):
    return [f"127.1.{n // 250}.{n % 250 + 1}" for n in range(count)]


@contextlib.contextmanager
def unread_connections(port, sources, *messages):
    """Opens a connection from each of `sources`, sends `messages` on it, and never reads."""
    with contextlib.ExitStack() as stack:
        for source in sources:
            sock = stack.enter_context(socket.socket())
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            sock.bind((source, 0))
            sock.connect(("127.0.0.1", port))
            sock.sendall(b"".join(map(wire.sized, messages)))
        yield


def signed(message, key=CLIENT):
    return wire.Chain(key).sign(message)


def empty_updates(key=CLIENT):
    """A function that returns another signed update each time, which changes nothing."""
    numbers = itertools.count()

    def make():
        number = next(numbers)
        update = wire.message([wire.question(ZONE)], flags=5 << 11, ident=number % 65536)
        return wire.Chain(key).sign(update, fudge=300 + number // 65536)

    return make


def await_cause(proxy, cause, count=1):
    eventually(lambda: proxy.metric("failures_total", cause=cause) >= count, f"{count} of {cause}", 60)
