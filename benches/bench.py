"""Each scenario prints its rows of one Markdown table. benches/run.sh starts this."""

import argparse
import contextlib
import functools
import itertools
import os
import socket
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any

from lab import wire
from lab.clients import dig
from lab.in_place import Interceptor
from lab.kerberos import Context, Kdc
from lab.keys import CLIENT, Key
from lab.netns import Site
from lab.process import Server, free_port
from lab.servers import ZONE, Bind, Proxy
from lab.tkey import Ecdh
from lab.tls import Authority, TlsPort
from rig import EQUAL, FORWARDER_CORE, MIXED, SERVER_CORE, Floor, Load, Rig, cpu, find, on, peak_megabytes


def steady(target: Server, key: Key | None) -> Load:
    """On BIND's core, dnsperf would mostly measure its own wait for a turn."""
    return Load(target, key, options="-Q 5000 -c 4 -v", core=FORWARDER_CORE)


def ratio(work: str, ours: float, theirs: float, whose: str, unit: str = "µs") -> None:
    digits = 2 if ours < 10 else 1 if ours < 100 else 0
    cells = work, f"{ours:,.{digits}f} {unit}", f"{whose} {theirs:,.{digits}f}", f"{ours / theirs:.2f}"
    print(f"| {' | '.join(cells)} |", flush=True)


def figure(work: str, value: str, other: str = "") -> None:
    print(f"| {work} | {value} | {other} | |", flush=True)


def udp(rig: Rig) -> None:
    bind = rig.bind()
    proxy, dnsdist, floor = rig.proxy(bind), rig.dnsdist(bind), rig.start(Floor, bind)
    for kind, key in [("verified and re-signed", CLIENT), ("unsigned", None)]:
        ours, theirs, least = rig.micros(*(Load(target, key) for target in (proxy, dnsdist, floor)))
        ratio(f"CPU per query, {kind}", ours, theirs, "dnsdist")
        ratio("the same", ours, least, "bare relay")
        ours, theirs = rig.micros(
            *(Load(target, key, EQUAL, core=FORWARDER_CORE) for target in (proxy, dnsdist))
        )
        ratio("the same, in full batches of one length", ours, theirs, "dnsdist")
    figure(
        "peak memory under that load",
        f"{peak_megabytes(proxy):.1f} MB",
        f"dnsdist {peak_megabytes(dnsdist):.1f}",
    )


def intercept(rig: Rig) -> None:
    """This needs root. Each contender has its own hosts, so that the gate passes no rule of ours."""

    def in_place(clients: int) -> tuple[Site, Server, Server]:
        site, named = rig.site(clients)
        with site.server():
            return site, named, rig.start(Interceptor, named, port=53)

    site, named = rig.site(10_000)
    with site.server():
        gate = site, named, rig.proxy(named, listen=["0.0.0.0"])
    contenders = in_place(10_000), gate
    for kind, key in [("signed", CLIENT), ("unsigned", None)]:
        ours, theirs = rig.micros(*(Load(proxy, key, site=site) for site, _, proxy in contenders))
        ratio(f"CPU per {kind} query in place, over veth from 10,000 clients", ours, theirs, "gate")
    ours, theirs = rig.micros(
        *(Load(proxy, CLIENT, billed=[proxy, named], site=site) for site, named, proxy in contenders)
    )
    ratio("CPU of proxy and BIND per signed query there", ours, theirs, "gate")

    (site, _, many), few, sent = in_place(2**22), contenders[0][2], 0.0
    while sent < 1_000_000:
        sent += rig.run(Load(many, site=site)).rate * rig.seconds
    work = "in place, after a million client addresses"
    ratio(f"peak memory {work}", peak_megabytes(many), peak_megabytes(few), "10,000", "MB")
    ours, theirs = (len(os.listdir(f"/proc/{proxy.process.pid}/fd")) for proxy in (many, few))
    ratio("descriptors then", ours, theirs, "10,000", "open")


def strip(rig: Rig) -> None:
    proxy = rig.proxy(bind := rig.bind(), resign=False)
    ours, theirs = rig.micros(
        Load(proxy, CLIENT, billed=[proxy, bind]), Load(bind, CLIENT, core=FORWARDER_CORE)
    )
    ratio("CPU of proxy and BIND per signed query, stripping", ours, theirs, "BIND verifying")


def tcp(rig: Rig) -> None:
    bind = rig.bind()
    ours, theirs = rig.micros(
        *(
            Load(target, CLIENT, options="-m tcp -q 200 -c 4")
            for target in (rig.proxy(bind), rig.dnsdist(bind))
        )
    )
    ratio("CPU per signed query over pipelined TCP", ours, theirs, "dnsdist")


def tls(rig: Rig) -> None:
    bind, authority = rig.bind(), Authority(rig.folder)
    ours, theirs = TlsPort(authority), TlsPort(authority, authority.issue(days=21))
    listener = (
        f'addTLSLocal("127.0.0.1:{theirs.port}", "{theirs.cert}", "{theirs.key}", {{maxInFlight=1000}})'
    )
    contenders = (rig.proxy(bind, ours.settings), ours), (rig.dnsdist(bind, listener), theirs)
    micros = rig.micros(
        *(Load(target, CLIENT, options="-m dot -q 200 -c 4", tls=port) for target, port in contenders)
    )
    ratio("CPU per signed query over kept TLS connections", micros[0], micros[1], "dnsdist")


def balanced(rig: Rig) -> None:
    """Each contender stands behind a dnsdist that adds the header, and whose time is not counted."""
    bind, door = rig.bind(), SimpleNamespace(port=free_port())
    settings = f'proxy_protocol.listen = ["127.0.0.1:{door.port}"]\nproxy_protocol.from = ["127.0.0.1"]'
    proxy, dnsdist = rig.proxy(bind, settings), rig.dnsdist(bind, 'setProxyProtocolACL({"127.0.0.1"})')
    ours, theirs = rig.micros(
        *(
            Load(rig.dnsdist(target, sends_header=True, cores=[SERVER_CORE]), CLIENT, billed=[billed])
            for target, billed in [(door, proxy), (dnsdist, dnsdist)]
        )
    )
    ratio("CPU per signed query with a PROXYv2 header", ours, theirs, "dnsdist")


def latency(rig: Rig) -> None:
    bind = rig.bind()
    targets = rig.proxy(bind), rig.dnsdist(bind)
    for kind, key in [("signed", CLIENT), ("unsigned", None)]:
        ours, theirs = rig.medians(
            lambda load: rig.run(load).p99_micros, *(steady(target, key) for target in targets)
        )
        ratio(f"p99 latency at 5,000 {kind} queries a second", ours, theirs, "dnsdist")


def zone_of(rig: Rig, records: int) -> Bind:
    return rig.bind("".join(f"r{n} A 192.0.2.1\n" for n in range(records - len(MIXED))))


def seconds_to_transfer(server: Server, records: int) -> float:
    began = time.monotonic()
    with on(FORWARDER_CORE):
        report = dig(server, "+noall", "+stats", ZONE, "AXFR", key=CLIENT)
    assert int(find(r"XFR size: (\d+)", report)) > records
    return time.monotonic() - began


def transfer(rig: Rig) -> None:
    proxy = rig.proxy(bind := zone_of(rig, 1_000_000))
    ours, theirs = rig.medians(lambda server: seconds_to_transfer(server, 1_000_000), proxy, bind)
    ratio("signed AXFR of 1,000,000 records", ours, theirs, "BIND direct", "s")
    figure("peak memory during it", f"{peak_megabytes(proxy):.1f} MB")


def keys(rig: Rig) -> None:
    bind = rig.bind()
    many, few = rig.proxy(bind, keys=100_000), rig.proxy(bind)
    ours, theirs = rig.micros(Load(many, many.keys[77777]), Load(few, CLIENT))
    ratio("CPU per query with 100,000 keys", ours, theirs, "10 keys")
    figure("peak memory with 100,000 keys", f"{peak_megabytes(many):.1f} MB")

    def start_up(proxy: Proxy) -> float:
        proxy.kill()
        began = time.monotonic()
        proxy.start()
        return (time.monotonic() - began) * 1000

    small, large = rig.medians(start_up, few, many)
    figure("start to ready, to within 20 ms", f"{small:.0f} ms", f"100,000 keys {large:.0f}")
    before = cpu(few)
    time.sleep(10)
    figure("idle CPU", f"{(cpu(few) - before) * 10:.2f}% of a core")


def globs(rig: Rig) -> None:
    """The client's own grant comes last, and has a glob of the same shape."""
    bind = rig.bind()

    def granting(identities: list[str]) -> Load:
        grants = "".join(f'[[grant]]\nidentity = "{glob}"\nallow = ["update"]\n' for glob in identities)
        return Load(rig.proxy(bind, grants), CLIENT)

    for shape, own in [
        ("*.team{}.test", "*.example.test"),
        ("team{}-*", "client*"),
        ("*-team{}-*", "*.example.*"),
    ]:
        many = granting([shape.format(n) for n in range(10_000)] + [own])
        ours, theirs = rig.micros(many, granting([CLIENT.name]))
        ratio(
            f"CPU per signed query with 10,000 identities like {shape.format('N')}", ours, theirs, "one name"
        )


def growth(rig: Rig) -> None:
    """Ten times the work should take at most ten times as much."""
    bind = rig.bind()

    def load(keys: int, grants: int) -> Proxy:
        grant = '[[grant]]\nidentity = "key{}.{}"\nallow = ["update"]\nnames = ["self"]\n'
        return rig.proxy(bind, "".join(grant.format(n, ZONE) for n in range(grants)), keys)

    for what, large, small in [
        ("500,000 keys", load(500_000, 0), load(50_000, 0)),
        ("50,000 grants", load(10, 50_000), load(10, 5000)),
    ]:
        ratio(f"CPU to load {what}", cpu(large), cpu(small), "a tenth as many", "s")
        ratio("peak memory with them", peak_megabytes(large), peak_megabytes(small), "a tenth as many", "MB")
        ours, theirs = rig.micros(Load(large, CLIENT), Load(small, CLIENT))
        ratio("CPU per query with them", ours, theirs, "a tenth as many")

    def millis(zone: tuple[Proxy, int]) -> float:
        before = cpu(zone[0])
        seconds_to_transfer(*zone)
        return (cpu(zone[0]) - before) * 1000

    zones = [(rig.proxy(zone_of(rig, records)), records) for records in (1_000_000, 100_000)]
    ours, theirs = rig.medians(millis, *zones)
    ratio("CPU to relay 1,000,000 records", ours, theirs, "a tenth as many", "ms")
    ours, theirs = (peak_megabytes(proxy) for proxy, _ in zones)
    ratio("peak memory with them", ours, theirs, "a tenth as many", "MB")


def updates(rig: Rig) -> None:
    proxy, fresh = rig.proxy(bind := rig.bind()), itertools.count()

    def rate(target: Server) -> float:
        names = [f"u{next(fresh)}" for _ in range(20_000 * rig.seconds)]
        return rig.run(
            Load(
                target,
                CLIENT,
                names,
                "-u -q 20",
                FORWARDER_CORE,
                line="{zone}\nadd {name} 60 A 192.0.2.1\nsend\n",
            )
        ).rate

    ours, theirs = rig.medians(rate, proxy, bind)
    ratio("signed updates", ours, theirs, "BIND direct", "a second")


def workers(rig: Rig) -> None:
    bind = rig.bind()
    proxies = [rig.proxy(bind, f"workers = {count}", cores=[FORWARDER_CORE, SERVER_CORE]) for count in (2, 1)]
    ours, theirs = rig.medians(
        lambda proxy: rig.run(Load(proxy, options="-q 200 -c 16", core=FORWARDER_CORE)).rate, *proxies
    )
    ratio("unsigned queries with two workers", ours, theirs, "one worker", "a second")


def negotiate_all(proxy: Proxy, requests: list[bytes], stop: threading.Event) -> int:
    """Keeps 16 in flight, and returns how many it sent."""
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(5)
        sock.connect(("127.0.0.1", proxy.port))
        for sent, request in enumerate(requests):
            if stop.is_set():
                return sent
            sock.send(request)
            if sent >= 16:
                sock.recv(4096)
    return len(requests)


def negotiations(rig: Rig) -> None:
    kdc, bind = rig.start(Kdc), rig.bind()
    proxy = rig.proxy(bind, kdc.settings + "limits.negotiation_rate = 1000000\nlimits.gss_rate = 1000000")
    login, agreement, fresh = kdc.login("alice"), Ecdh(), itertools.count()

    def ecdh() -> bytes:
        agreement.query.data = next(fresh).to_bytes(16)
        return wire.Chain(CLIENT).sign(agreement.query.to_wire())

    def rate(contender: tuple[str, Callable[[], bytes]]) -> float:
        made = functools.partial(proxy.metric, "tkey_requests_total", mode=contender[0], result="noerror")
        requests, before, began = [contender[1]() for _ in range(3000)], made(), time.monotonic()
        with on(SERVER_CORE):
            negotiate_all(proxy, requests, threading.Event())
        return (made() - before) / (time.monotonic() - began)

    agreement.run(proxy)
    for mode, each_second in zip(
        ["ECDH", "GSS"],
        rig.medians(rate, ("ecdh", ecdh), ("gss", lambda: Context(login).query.to_wire())),
        strict=True,
    ):
        figure(f"{mode} negotiations, with the quota lifted", f"{each_second:,.0f} a second")

    @contextlib.contextmanager
    def burst() -> Iterator[None]:
        stop, requests = threading.Event(), [ecdh() for _ in range(12_000 * rig.seconds)]
        with on(SERVER_CORE):
            thread = threading.Thread(target=negotiate_all, args=(proxy, requests, stop))
            thread.start()
        yield
        stop.set()
        thread.join()

    def p99(background: Any) -> float:
        with background():
            return rig.run(steady(proxy, None)).p99_micros

    ours, theirs = rig.medians(p99, burst, contextlib.nullcontext)
    ratio("p99 latency while ECDH fills the proxy's core", ours, theirs, "without")


def main() -> None:
    scenarios = {
        run.__name__: run
        for run in (
            udp,
            intercept,
            strip,
            tcp,
            tls,
            balanced,
            latency,
            transfer,
            keys,
            globs,
            growth,
            updates,
            negotiations,
            workers,
        )
    }
    parser = argparse.ArgumentParser(prog="benches/run.sh")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seconds", type=int, default=3)
    parser.add_argument("scenario", nargs="*", help=", ".join(scenarios))
    args = parser.parse_args()
    if unknown := set(args.scenario) - set(scenarios):
        parser.error(f"unknown scenario: {', '.join(unknown)}")

    print("| work | tsig-proxy | against | ratio |\n|---|---|---|---|")
    tally: Counter[str] = Counter()
    for name in args.scenario or scenarios:
        with Rig(args.rounds, args.seconds) as rig:
            scenarios[name](rig)
            tally.update(rig.tally)
    print("\n" + "\n".join(f"{what}: {count:,}" for what, count in sorted(tally.items())))


if __name__ == "__main__":
    main()
