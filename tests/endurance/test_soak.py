"""An hour of mixed work for a gate, a proxy that signs for it, and a proxy in place.

SOAK_MINUTES sets another length. It should be 40 or more, as the tables of the first half still fill.
"""

import itertools
import os
import time

import pytest
from lab import wire
from lab.clients import addition, ask, dig, query
from lab.egress import Egress, toward
from lab.endurance import damaged, descriptors, every, flood, megabytes, series, served
from lab.in_place import Interceptor, Named, sender, simple, soa_is_served
from lab.keys import CLIENT, UPSTREAM
from lab.load import meanwhile
from lab.netns import SERVER, SERVER6, STRANGER, STRANGER6
from lab.servers import ZONE, Bind
from lab.tkey import Ecdh, accepts
from lab.tls import HOST, Authority, TlsPort, TlsProxy

MINUTES = int(os.environ.get("SOAK_MINUTES", 60))
# A short fudge and few keys let the replay guard and the key table reach their size early.
SETTINGS = 'state_dir = "state"\ntsig.max_fudge = "30s"\nlimits.keys_per_identity = 100\n'
PATHS = [
    {"source": source, "to": to, "tcp": tcp}
    for source, to in [(STRANGER, SERVER), (STRANGER6, SERVER6)]
    for tcp in (False, True)
]


def signed(send, message, key=CLIENT):
    chain = wire.Chain(key)
    return chain.verify(send(chain.sign(message.to_wire())))


def gate_clients(gate, egress):
    keys, names = (itertools.cycle(f"{letter}{n}" for n in range(50)) for letter in "ku")

    # The proxy remembers each deletion, so memory can be level only once they have ended.
    last_deletion, lasting = time.monotonic() + (MINUTES // 2) * 60, gate.create("lasting")

    def administer():
        key = gate.create(next(keys)) if time.monotonic() < last_deletion else lasting
        rotated = gate.rotate(key, overlap=2)
        assert accepts(gate, rotated) and accepts(gate, Ecdh().run(gate, rotated))
        assert gate.api("GET", f"/explain?operation=tkey&identity={key.name}")["allowed"]
        assert gate.api("GET", "/status")["history"] and gate.api("GET", "/keys")["keys"]
        if key is not lasting:
            gate.revoke(key)
        gate.keys = gate.keys[:2]

    def update():
        assert ask(egress.door, addition(f"{next(names)}.{ZONE}.")).rcode() == 0

    def negotiate():
        assert accepts(gate, Ecdh().run(gate))

    def use_tls():
        assert wire.records(signed(gate.tls.ask, query()))

    return [
        every(0.1, lambda: served(gate)),
        # A client at the same address could be given the flood's port, and then read a late reply to it.
        every(1, lambda: flood(gate, damaged(400), source="127.0.0.2")),
        every(2, lambda: dig(gate, ZONE, "AXFR", key=CLIENT)),
        every(2, lambda: os.utime(gate.folder / "keys")),
        every(1, administer),
        every(0.2, update),
        every(0.05, negotiate),
        every(0.2, use_tls),
    ]


def in_place_clients(site, proxy, named):
    paths, names = itertools.cycle(PATHS), itertools.cycle(range(50))

    def ask_all():
        assert all(soa_is_served(site, key, **path) for key in (None, CLIENT) for path in PATHS)

    def negotiate_and_update():
        path = next(paths)
        key = Ecdh().run(proxy, send=sender(site, **path))
        update = addition(f"u{next(names)}.{ZONE}.")
        assert wire.rcode(signed(lambda message: site.ask(message, **path), update, key)) == 0

    return [every(0.2, ask_all), every(0.05, negotiate_and_update), every(2, lambda: os.utime(named.conf))]


@pytest.mark.root
@pytest.mark.timeout(MINUTES * 60 + 600)
def test_soak(site, start, tmp_path):
    authority = Authority(tmp_path)
    gate = start(TlsProxy, start(Bind, keys=[UPSTREAM]), TlsPort(authority), SETTINGS, resign=True)
    over_tls = f'lifetime = "4s"\ntls = true\nca_file = "{authority.cert}"\nserver_name = "{HOST}"'
    egress = start(Egress, toward(gate.tls, negotiate="ecdh", more=over_tls))
    named = start(Named, simple())
    in_place = start(Interceptor, named, SETTINGS)
    proxies, samples = {"gate": gate, "egress": egress, "in place": in_place}, []

    print("\nEach minute, for each proxy: MB of data, MB of mapped files, descriptors and metric series")
    with meanwhile(*gate_clients(gate, egress), *in_place_clients(site, in_place, named)) as counts:
        for minute in range(1, MINUTES + 1):
            time.sleep(60)
            sample = {
                name: (megabytes(it, "RssAnon"), megabytes(it, "RssFile"), descriptors(it), len(series(it)))
                for name, it in proxies.items()
            }
            samples.append(sample)
            print(minute, sample, counts, flush=True)
    for name, proxy in proxies.items():
        print(name, {metric: proxy.metric(metric) for metric in ("requests_total", "reloads_total")})
        (data, _, files, lines), (data_then, _, files_then, lines_then) = (
            samples[index][name] for index in (-1, MINUTES // 2)
        )
        assert data <= 1.1 * data_then + 1 and files <= files_then + 10 and lines <= lines_then + 5, name
    assert all(proxy.metric("reloads_total", result="success") > MINUTES for proxy in (gate, in_place))
