"""The scenarios that measure updates and negotiations."""

import contextlib
import functools
import itertools
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from lab import wire
from lab.in_place import Interceptor
from lab.kerberos import Context, Kdc
from lab.keys import CLIENT
from lab.netns import Site
from lab.process import Server
from lab.servers import Proxy
from lab.tkey import Ecdh
from latency import steady
from rig import FORWARDER_CORE, SERVER_CORE, Load, Rig, on
from table import figure, ratio


def updates(rig: Rig) -> None:
    """This needs root. The proxy has its audit log, and saves the record of use."""
    settings, fresh = 'state_dir = "state"', itertools.count()

    def rate(target: Server, site: Site | None = None) -> float:
        names = [f"u{next(fresh)}" for _ in range(20_000 * rig.seconds)]
        line = "{zone}\nadd {name} 60 A 192.0.2.1\nsend\n"
        return rig.run(Load(target, CLIENT, names, "-u -q 20", FORWARDER_CORE, line=line, site=site)).rate

    proxy = rig.proxy(bind := rig.bind(), settings)
    ours, theirs = rig.medians(rate, proxy, bind, repeats=2)
    ratio("signed updates at a gate", ours, theirs, "BIND alone", "a second")

    site, named = rig.site(1)

    def over_veth(is_in_place: bool) -> float:
        if not is_in_place:
            return rate(named, site)
        with site.server():
            proxy = rig.start(Interceptor, named, settings, port=53)
            result = rate(named, site)
            assert proxy.metric("requests_total", opcode="update") >= result * rig.seconds
        proxy.stop()
        return result

    ours, theirs = rig.medians(over_veth, True, False, repeats=2)
    ratio("signed updates in place", ours, theirs, "BIND alone", "a second")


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
