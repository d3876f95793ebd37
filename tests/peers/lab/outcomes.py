"""Bursts, pauses, slow answers, many connections and slow readers, each with what came of it.

Each function takes a site and its BIND, and gives the same result whether or not the proxy is there.
"""

import collections
import contextlib
import functools
import resource
import select
import socket
import struct
import threading
import time
from concurrent.futures import ThreadPoolExecutor

from . import wire
from .clients import addition
from .hangs import stopped
from .in_place import QUERY, Interceptor, Named, Port53, simple
from .keys import CLIENT
from .netns import OFFICE, PARTNER, SERVER, STRANGER, Site, ip, sysctl
from .servers import ZONE

RD, AXFR, SO_RCVBUFFORCE, IP_PKTINFO = 0x0100, 252, 33, 8
IGNORED = "100.64.0.0/10"
RESOLVER = f"""forward only; forwarders {{ 127.0.0.1 port 5353; }}; allow-recursion {{ any; }};
    recursive-clients 10000; resolver-query-timeout 30000; blackhole {{ {IGNORED}; }};"""

# A transfer of this zone fits in no buffer on its way.
LARGE_ZONE = f'$GENERATE 1-40000 r$ TXT "{"x" * 250}"\n'
LARGE_ZONE_RECORDS = 40004

resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)


def resolver():
    files = simple(RESOLVER)
    return files | {"named.conf": files["named.conf"].replace("recursion no;", "")}


def outcomes(start, version, files, scenario, settings="", has_named_conf=True):
    """What comes of `scenario` at BIND alone, and with the proxy in place."""

    def run(site, named):
        with site.server():
            return scenario(site, named)

    with contextlib.closing(Site()) as alone, contextlib.closing(Site()) as in_place:
        with alone.server():
            servers = [start(Named, files, version)]
        with in_place.server():
            servers.append(named := start(Named, files, version))
            if has_named_conf:
                start(Interceptor, named, settings)
            else:
                start(Interceptor, Port53, settings, keys=[CLIENT])
        with ThreadPoolExecutor(2) as pool:
            return list(pool.map(run, [alone, in_place], servers))


def signed(message):
    return wire.Chain(CLIENT).sign(message)


def recursive_query(number, ident=None):
    question = wire.question(f"n{number}.slow.test", 1)
    return wire.message([question], flags=RD, ident=number if ident is None else ident)


def udp_client(site, source=STRANGER):
    sock = site.socket(socket.SOCK_DGRAM, source)
    sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 32 << 20)
    sock.connect((SERVER, 53))
    return sock


def send_in_step(site, sock, messages):
    """Sends no faster than the server reads, so that no socket's buffer overflows."""
    for count, message in enumerate(messages, 1):
        sock.sendmsg(*message) if isinstance(message, tuple) else sock.send(message)
        if count % 50 == 0:
            assert site.ask(QUERY, OFFICE)


def results(sock, count, patience=10):
    """The result code for each ID, until there are `count` or the server has fallen silent."""
    found = {}
    sock.settimeout(patience)
    with contextlib.suppress(TimeoutError):
        while len(found) < count:
            reply = sock.recv(65535)
            found[int.from_bytes(reply[:2])] = wire.rcode(reply)
    return found


def successes(sock, count):
    return list(results(sock, count).values()).count(wire.NOERROR)


def resolved(sock, count):
    """How many recursive queries get an answer. On a busy host, BIND may give up on its forwarder."""
    return len(results(sock, count, patience=35))


def is_answered(connection):
    with contextlib.suppress(OSError):
        return bool(reply := connection.receive()) and wire.rcode(reply) == wire.NOERROR
    return False


def records_in(connection, expected, between=lambda: None):
    """How many records a signed transfer brings before it is complete or breaks."""
    count = 0
    with contextlib.suppress(OSError):
        while count < expected and (message := connection.receive()):
            count += int.from_bytes(message[6:8])
            between()
    return count


@contextlib.contextmanager
def slow_forwarder():
    """A server on loopback that answers nothing until the function which this yields is called."""
    released, stop, held = threading.Event(), threading.Event(), {}

    def serve():
        while not stop.is_set():
            while select.select([sock], [], [], 0.02)[0]:
                request, peer = sock.recvfrom(512)
                held[request[12 : request.index(0, 12) + 5]] = request, peer
                if released.is_set():
                    break
            while released.is_set() and held:
                question, (request, peer) = held.popitem()
                answer = wire.record(b"\xc0\x0c", 1, bytes(4))
                ident = int.from_bytes(request[:2])
                sock.sendto(wire.message([question], [answer], flags=0x8180, ident=ident), peer)
                time.sleep(0.001)

    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock, ThreadPoolExecutor(1) as pool:
        sock.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 32 << 20)
        sock.bind(("127.0.0.1", 5353))
        serving = pool.submit(serve)
        try:
            yield released.set
        finally:
            stop.set()
        serving.result()


def pause(site, named, seconds, key=CLIENT):
    """Requests of every kind arrive while the server is stopped."""
    with contextlib.ExitStack() as stack:
        sock = stack.enter_context(udp_client(site))
        with stopped(named):
            connections = [stack.enter_context(site.connect()) for _ in range(4)]
            requests = [QUERY, signed(QUERY), signed(addition("tcp").to_wire())]
            requests.append(signed(wire.message([wire.question(ZONE, AXFR)])))
            for connection, request in zip(connections, requests, strict=True):
                connection.send(request)
            for number in range(90):
                query = wire.message([wire.question(ZONE)], ident=number)
                (update := addition(f"udp{number}")).id = number
                kinds = [query, signed(query), wire.Chain(key).sign(update.to_wire())]
                sock.send(kinds[number % 3])
                time.sleep(seconds / 90)
        return successes(sock, 90), [*map(is_answered, connections)], len(named.changes())


def slow_answers(site, _, count, sign=lambda message: message):
    """One address has `count` recursive queries at the server at once."""
    with slow_forwarder() as release, udp_client(site) as sock:
        send_in_step(site, sock, (sign(recursive_query(number)) for number in range(count)))
        release()
        return resolved(sock, count)


def slow_answers_beside_ignored_queries(site, _, ignored):
    with site.clients():
        ip(f"route add local {IGNORED} dev lo")

    def from_ignored(number):
        source = struct.pack("=i", 0) + (0x64400001 + number * 97).to_bytes(4) + bytes(4)
        return [recursive_query(0)], [(socket.IPPROTO_IP, IP_PKTINFO, source)]

    with slow_forwarder() as release, udp_client(site) as sock, udp_client(site, "0.0.0.0") as flood:
        send_in_step(site, sock, map(recursive_query, range(1000, 1300)))
        send_in_step(site, flood, map(from_ignored, range(ignored)))
        release()
        return resolved(sock, 300)


def retransmissions(site, _, sign):
    """BIND lets ten clients wait for one answer. An impatient one must not count as thirty."""
    query = sign(recursive_query(1))
    with slow_forwarder() as release, udp_client(site) as first, udp_client(site, PARTNER) as second:
        send_in_step(site, first, [query] * 50)
        send_in_step(site, second, [query] * 50)
        release()
        return resolved(first, 1), resolved(second, 1)


def same_query_again_and_again(site, _):
    """A client may have many copies on their way, and expect an answer to each."""
    with udp_client(site) as sock:
        for _ in range(100):
            sock.send(QUERY)
        return sum(bool(results(sock, 1)) for _ in range(100))


def many_connections(site, _, count):
    """How many of `count` open connections get a first answer, and then a second."""
    with contextlib.ExitStack() as stack:
        connections, answers = [], collections.Counter()
        for number in range(count):
            connections.append(connection := stack.enter_context(site.connect()))
            connection.send(signed(QUERY) if number % 2 else QUERY)
            answers["first"] += is_answered(connection)
        for connection in connections:
            with contextlib.suppress(OSError):
                connection.send(QUERY)
            answers["second"] += is_answered(connection)
        return answers["first"], answers["second"]


def idle_connection(site, _, seconds):
    keepalive = wire.message([wire.question(ZONE)], additional=[wire.opt(options=b"\0\x0b\0\0")])
    with site.connect() as connection:
        connection.send(keepalive)
        advertised = int.from_bytes(connection.receive()[-2:]) // 10
        time.sleep(seconds)
        with contextlib.suppress(OSError):
            connection.send(keepalive)
        return advertised, is_answered(connection)


def begin_transfer(site, stack, source=PARTNER):
    with site.clients():
        sysctl("ipv4/tcp_rmem", "4096 65536 65536")
    connection = stack.enter_context(site.connect(source, timeout=30))
    connection.send(signed(wire.message([wire.question(ZONE, AXFR)])))
    connection.sock.recv(1, socket.MSG_PEEK)
    return connection


def slow_readers_and_a_stranger(site, _):
    """Ten secondaries take all of `transfers-out`, and a stranger asks for a transfer too."""
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(10) as pool:
        has_asked = threading.Event()
        read = functools.partial(records_in, expected=LARGE_ZONE_RECORDS, between=lambda: has_asked.wait(0.3))
        transfers = [pool.submit(read, begin_transfer(site, stack)) for _ in range(10)]
        time.sleep(2)
        refusal = site.ask(wire.message([wire.question(ZONE, AXFR)]), STRANGER, tcp=True)
        has_asked.set()
        return refusal and int.from_bytes(refusal[6:8]), [transfer.result() for transfer in transfers]


def paused_reader(site, _, seconds):
    with contextlib.ExitStack() as stack:
        connection = begin_transfer(site, stack)
        time.sleep(seconds)
        return records_in(connection, LARGE_ZONE_RECORDS)


def serial(named):
    return int(named.records(ZONE, "SOA")[0].split()[2])


def update_burst(site, named, count, sign=lambda _, message: signed(message)):
    """A DHCP server sends `count` updates at once, and the unanswered ones again, unchanged."""
    unanswered, codes = {}, collections.Counter()
    for number in range(count):
        (update := addition(f"host{number}")).id = number
        unanswered[number] = sign(number, update.to_wire())
    with udp_client(site) as sock:
        for _ in range(60):
            for update in unanswered.values():
                sock.send(update)
            for number, code in results(sock, len(unanswered), patience=0.7).items():
                codes[code] += bool(unanswered.pop(number, None))
    return codes[wire.NOERROR], serial(named) - 1
