"""The scenarios that measure what a query costs, and how long it takes."""

import os
from dataclasses import replace
from types import SimpleNamespace

from lab.in_place import Interceptor
from lab.keys import CLIENT
from lab.netns import Site
from lab.process import Server, free_port
from lab.tls import Authority, TlsPort
from rig import EQUAL, FORWARDER_CORE, SERVER_CORE, UPSTREAM, Floor, Load, Median, Result, Rig, peak_megabytes
from table import added, figure, ratio

# The figures that are quoted most get this many times the rounds.
HEADLINE_REPEATS = 4
THROUGH_THE_PROXY = "upstream.direct_queries = false"


def udp(rig: Rig) -> None:
    bind = rig.bind()
    proxy, dnsdist, floor = rig.proxy(bind), rig.dnsdist(bind), rig.start(Floor, bind)
    for kind, key, repeats in [("verified and re-signed", CLIENT, HEADLINE_REPEATS), ("unsigned", None, 1)]:
        loads = (Load(target, key) for target in (proxy, dnsdist, floor))
        ours, theirs, least = rig.micros(*loads, repeats=repeats)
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


def veth(rig: Rig) -> None:
    """This needs root."""
    site, named = rig.site(10_000)
    with site.server():
        proxy, dnsdist = rig.proxy(named, listen=["0.0.0.0"]), rig.dnsdist(named, host="0.0.0.0")
    other_site, other_named = rig.site(10_000)
    with other_site.server():
        in_place = rig.start(Interceptor, other_named, THROUGH_THE_PROXY, port=53)
    for kind, key, repeats in [("signed", CLIENT, HEADLINE_REPEATS), ("unsigned", None, 1)]:
        gate, intercepting, theirs = rig.micros(
            Load(proxy, key, site=site),
            Load(in_place, key, site=other_site),
            Load(dnsdist, key, site=site),
            repeats=repeats,
        )
        ratio(f"CPU per {kind} query over veth from 10,000 clients, as a gate", gate, theirs, "dnsdist")
        ratio("the same, in place", intercepting, theirs, "dnsdist")
        ratio("the same, in place", intercepting, gate, "gate")
    ours, theirs = rig.micros(
        Load(in_place, CLIENT, billed=[in_place, other_named], site=other_site),
        Load(proxy, CLIENT, billed=[proxy, named], site=site),
    )
    ratio("CPU of proxy and BIND per signed query, in place", ours, theirs, "gate")


def direct(rig: Rig) -> None:
    """This needs root. One BIND serves every contender, and the proxy runs only for its own turns."""
    site, named = rig.site(10_000)
    with site.server():
        dnsdist = rig.dnsdist(named, host="0.0.0.0")

    def in_place(load: Load) -> Result:
        with site.server():
            proxy = rig.start(Interceptor, named, port=53)
            result = rig.run(load)
            assert proxy.metric("intercept_direct_total") >= result.rate * rig.seconds
        proxy.stop()
        return result

    def turns(options: str) -> list[tuple[Result, ...]]:
        load = Load(named, options=options, core=FORWARDER_CORE, site=site)
        rounds = []
        for number in range(HEADLINE_REPEATS * rig.rounds):
            # Whichever goes second may find the machine warmer, so the first two swap places.
            if number % 2:
                ours, alone = in_place(load), rig.run(load)
            else:
                alone, ours = rig.run(load), in_place(load)
            rounds.append((alone, ours, rig.run(replace(load, target=dnsdist))))
        return list(zip(*rounds, strict=True))

    for kind, edns in [("unsigned query", ""), ("query with EDNS and a cookie", f"-E 10:{'5a' * 8}")]:
        alone, ours, theirs = (Median([it.host_micros for it in row]) for row in turns(f"-q 200 -c 4 {edns}"))
        ratio(f"the host's CPU per {kind} over veth from 10,000 clients, in place", ours, alone, "BIND alone")
        ratio("the same, with dnsdist in the proxy's place", theirs, alone, "BIND alone")
    base, first, second = ([it.median_micros for it in row] for row in turns("-Q 5000 -c 4 -v"))
    added("added median latency of an unsigned query in place", base, first, second, "dnsdist")


def intercept(rig: Rig) -> None:
    """This needs root."""

    def in_place(clients: int) -> tuple[Site, Server]:
        site, named = rig.site(clients)
        with site.server():
            return site, rig.start(Interceptor, named, THROUGH_THE_PROXY, port=53)

    site, few = in_place(10_000)
    rig.run(Load(few, site=site))
    (site, many), sent = in_place(2**22), 0.0
    while sent < 1_000_000:
        sent += rig.run(Load(many, site=site)).rate * rig.seconds
    work = "in place, after a million client addresses"
    ratio(f"peak memory {work}", peak_megabytes(many), peak_megabytes(few), "10,000", "MB")
    ours, theirs = (len(os.listdir(f"/proc/{proxy.process.pid}/fd")) for proxy in (many, few))
    ratio("descriptors then", ours, theirs, "10,000", "open")


def strip(rig: Rig) -> None:
    proxy = rig.proxy(bind := rig.bind(), resign=False)
    ours, part, theirs = rig.micros(
        Load(proxy, CLIENT, billed=[proxy, bind]),
        Load(proxy, CLIENT, billed=[bind]),
        Load(bind, CLIENT, core=FORWARDER_CORE),
        repeats=HEADLINE_REPEATS,
    )
    ratio("CPU of proxy and BIND per signed query, stripping", ours, theirs, "BIND verifying")
    ratio("BIND's part of that", part, theirs, "BIND verifying")


def knot(rig: Rig) -> None:
    # dnsdist passes the client's signature on, so its Knot holds the client's key.
    ours, theirs = rig.proxy(rig.knot(UPSTREAM)), rig.dnsdist(direct := rig.knot(CLIENT))
    micros = rig.micros(Load(ours, CLIENT), Load(theirs, CLIENT))
    ratio("CPU per query, verified and re-signed, in front of Knot", micros[0], micros[1], "dnsdist")
    stripping = rig.proxy(direct, resign=False)
    micros = rig.micros(
        Load(stripping, CLIENT, billed=[stripping, direct]), Load(direct, CLIENT, core=FORWARDER_CORE)
    )
    ratio("CPU of proxy and Knot per signed query, stripping", micros[0], micros[1], "Knot verifying")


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


def workers(rig: Rig) -> None:
    bind = rig.bind()
    proxies = [rig.proxy(bind, f"workers = {count}", cores=[FORWARDER_CORE, SERVER_CORE]) for count in (2, 1)]
    ours, theirs = rig.medians(
        lambda proxy: rig.run(Load(proxy, options="-q 200 -c 16", core=FORWARDER_CORE)).rate, *proxies
    )
    ratio("unsigned queries with two workers", ours, theirs, "one worker", "a second")
