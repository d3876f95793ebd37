"""The scenarios for a server that is far from full load."""

import socket
import statistics
import struct
import time
from dataclasses import replace
from functools import partial

from lab import wire
from lab.clients import query
from lab.in_place import Interceptor
from lab.keys import CLIENT, Key
from lab.process import Server
from lab.servers import ZONE
from rig import FORWARDER_CORE, MIXED, SERVER_CORE, SLOW, Floor, Load, Median, Rig, cpu, on
from table import added, difference, figure, ratio

# The machine's speed drifts within seconds, so latency is measured in many short rounds.
SHORT_ROUND, SHORT_REPEATS = 0.25, 8


def steady(target: Server, key: Key | None, pace: str = "-Q 5000 -c 4") -> Load:
    """On BIND's core, dnsperf would mostly measure its own wait for a turn."""
    return Load(target, key, options=f"{pace} -v", core=FORWARDER_CORE)


def latency(rig: Rig) -> None:
    bind = rig.bind()
    targets = bind, rig.proxy(bind), rig.dnsdist(bind), rig.start(Floor, bind)
    for work, pace in [
        ("at 500 signed queries a second", "-Q 500 -c 4"),
        ("at 5,000 signed queries a second", "-Q 5000 -c 4"),
    ]:
        loads = [replace(steady(target, CLIENT, pace), seconds=SHORT_ROUND) for target in targets]
        results = rig.turns(*loads, repeats=SHORT_REPEATS)
        direct, ours, theirs, least = ([it.median_micros for it in row] for row in results)
        added(f"added median latency {work}", direct, ours, theirs, "dnsdist")
        added("the same, with the bare relay in the proxy's place", direct, least, theirs, "dnsdist")
        direct, ours, theirs, _ = ([it.p99_micros for it in row] for row in results)
        added("added p99 latency there", direct, ours, theirs, "dnsdist")
        _, our_cpu, their_cpu, least_cpu = (Median([it.micros for it in row]) for row in results)
        ratio("CPU per query there", our_cpu, their_cpu, "dnsdist")
        ratio("the same, with the bare relay in the proxy's place", least_cpu, their_cpu, "dnsdist")

    requests = [wire.Chain(CLIENT).sign(query(f"{name}.{ZONE}", "A").to_wire()) for name in MIXED[:500]]
    direct, ours, theirs, least = (
        list(median.rounds)
        for median in rig.medians(partial(one_in_flight, requests), *targets, repeats=4 * SHORT_REPEATS)
    )
    added("added median latency with one signed query in flight", direct, ours, theirs, "dnsdist")
    added("the same, with the bare relay in the proxy's place", direct, least, theirs, "dnsdist")


def one_in_flight(requests: list[bytes], target: Server) -> float:
    """The median round trip in microseconds. With `-q 1`, dnsperf stalls between its two threads."""
    times = []
    with on(FORWARDER_CORE), socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.connect(("127.0.0.1", target.port))
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", 5, 0))
        for request in requests:
            began = time.perf_counter()
            sock.send(request)
            reply = sock.recv(4096)
            times.append(time.perf_counter() - began)
            assert wire.rcode(reply) == wire.NOERROR
    return statistics.median(times) * 1e6


def slow(rig: Rig) -> None:
    """A dnsdist before BIND holds back some answers, as a resolver does with those that it has to look up."""
    delay = f'addAction(QNameSuffixRule("{SLOW}.{ZONE}"), DelayAction(200))'
    server = rig.dnsdist(rig.bind(f"*.{SLOW} A 192.0.2.1\n"), delay, cores=[SERVER_CORE])
    half_slow = [f"{name}.{SLOW}" if number % 2 else name for number, name in enumerate(MIXED)]
    proxy = rig.proxy(server)
    for rate in 500, 5000:
        load = replace(steady(proxy, CLIENT, f"-Q {rate} -c 4 -q 2000"), seconds=1)
        results = rig.turns(replace(load, names=half_slow), load, repeats=2)
        ours, base = ([it.median_micros for it in row] for row in results)
        work = f"median latency of the quick answers at {rate:,} a second, with half 200 ms slow"
        difference(work, ours, base, "none slow")


def idle(rig: Rig) -> None:
    """This needs root."""
    site, named = rig.site(1)
    with site.server():
        in_place = rig.start(Interceptor, named, 'state_dir = "state"', port=53)
    proxies = {"at a gate": rig.proxy(rig.bind(), 'state_dir = "state"'), "in place": in_place}
    time.sleep(3)
    before = {where: cpu(proxy) for where, proxy in proxies.items()}
    time.sleep(30)
    for where, proxy in proxies.items():
        figure(f"idle CPU {where}", f"{(cpu(proxy) - before[where]) / 0.3:.2f}% of a core")
