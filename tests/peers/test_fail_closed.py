"""The table of `fail_closed` stays with its server, through changes of address and through a lapse."""

import contextlib
import re
import socket
import time

import pytest
from lab import wire
from lab.chart import ROOT
from lab.clients import addition, query
from lab.hangs import await_lapse, one_udp_worker_stuck
from lab.in_place import Interceptor, Named, simple, soa_is_served
from lab.keys import CLIENT
from lab.netns import CLIENT_HOST6, OFFICE, SECOND_ADDRESS, SERVER, SERVER6, add_address, ip, nft
from lab.process import eventually

pytestmark = pytest.mark.root

SIGNED, ALL = 'upstream.fail_closed = "signed"\n', "upstream.fail_closed = true\n"
NARROW = f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update"]\nnames = ["*.apps.example.test"]\n'


def update(site):
    """The rcode of an update that the server would apply and the grant forbids, or None."""
    reply = site.ask(wire.Chain(CLIENT).sign(addition("forbidden").to_wire()), timeout=0.5)
    return reply and wire.rcode(reply)


def only_at(address):
    return simple(f"listen-on {{ {address}; }}; listen-on-v6 {{ none; }};")


def test_losing_the_upstream_address_opens_nothing(site, start):
    named = start(Named, simple())
    proxy = start(Interceptor, named, ALL + f'upstream.address = "{SECOND_ADDRESS}:53"\n' + NARROW)
    ip(f"address del {SECOND_ADDRESS}/24 dev eth0")
    named.await_log("no longer listening")
    # An endpoint is given up after two surveys.
    time.sleep(1.5)
    assert update(site) == wire.REFUSED and soa_is_served(site)
    proxy.kill()
    assert update(site) is None
    proxy.ready = False
    proxy.start()
    proxy.await_log("no DNS server was found")
    assert update(site) is None and not named.changes()


@pytest.mark.parametrize("setting", ["", SIGNED], ids=["off", "signed"])
def test_a_proxy_knows_its_table_though_the_server_has_another_daemons_address_now(site, start, setting):
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind((SECOND_ADDRESS, 53))
        named = start(Named, simple(f"listen-on {{ 127.0.0.1; {SERVER}; }};"))
        start(Interceptor, named, ALL).stop()
    named.kill()
    proxy = start(Interceptor, start(Named, simple()), setting)
    assert "tsig_proxy_1" not in nft("list tables") and soa_is_served(site)
    proxy.stop()
    assert soa_is_served(site)


def test_the_proxy_of_a_later_server_on_the_same_port_leaves_the_table_alone(site, start):
    first = start(Named, only_at(SERVER))
    start(Interceptor, first, ALL + f'upstream.address = "{SERVER}:53"\n' + NARROW).kill()
    start(Interceptor, start(Named, only_at(SECOND_ADDRESS)), f'upstream.address = "{SECOND_ADDRESS}:53"')
    assert update(site) is None and not first.changes()


def test_the_table_is_repaired_and_follows_a_reload_while_a_worker_is_stuck(site, start):
    named = start(Named, simple())
    proxy = start(Interceptor, named, SIGNED + "workers = 2\n" + NARROW)
    with one_udp_worker_stuck(proxy):
        await_lapse()
        nft("flush ruleset")
        proxy.await_log("restored the table")
        assert update(site) is None and soa_is_served(site)
        with proxy.reloading():
            proxy.configure(SIGNED + f'workers = 2\nunsigned.query = ["{OFFICE}"]')
        eventually(lambda: not soa_is_served(site, timeout=0.5), "the narrower rule", 5)


def test_a_standby_that_starts_without_its_floating_address_is_closed(site, start):
    named = start(Named, simple())
    proxy = start(Interceptor, named, ALL + 'upstream.address = "192.0.2.99:53"\n' + NARROW, ready=False)
    proxy.await_log("no DNS server was found")
    assert update(site) is None and not named.changes()


def test_a_daemon_may_take_an_address_of_a_server_that_is_down(site, start):
    named = start(Named, simple())
    proxy = start(Interceptor, named, ALL)
    named.kill()
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind((SECOND_ADDRESS, 53))
        eventually(lambda: SECOND_ADDRESS in nft("list set inet tsig_proxy_0_closed others4"), "an exception")
        proxy.stop()
        start(Interceptor, named, ready=False).await_log("no DNS server was found")
        assert "closed" not in nft("list tables")


@pytest.mark.parametrize("setting", [SIGNED, ALL], ids=["signed", "all"])
def test_a_table_that_is_saved_as_the_manual_says_outlasts_a_flush(site, start, setting):
    named = start(Named, only_at(SERVER))
    proxy = start(Interceptor, named, setting + NARROW)
    [command] = re.findall(r"nft (list table .*) >", (ROOT / "docs/in-place.md").read_text())
    reload = f"flush ruleset\n{nft(command)}"
    proxy.kill()
    nft(reload)
    assert update(site) is None and not soa_is_served(site, tcp=True, timeout=0.5)
    assert soa_is_served(site, timeout=0.5) == (setting == SIGNED)

    # The saved table knows nothing of this daemon, so a running proxy must put its own in its place.
    proxy.start()
    ip("address add 192.0.2.60/24 dev eth0")
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind(("192.0.2.60", 53))
        for _ in range(2):
            eventually(lambda: "192.0.2.60" in nft(command), "the exception")
            nft(reload)
    assert update(site) == wire.REFUSED and not named.changes()


@pytest.mark.parametrize(
    "source, to", [("fe80::9", "fe80::53"), ("fe80::9", SERVER6), (CLIENT_HOST6, "fe80::53")]
)
def test_link_local_addresses_lead_past_no_grant(site, start, source, to):
    add_address("fe80::53/64")
    with site.clients():
        add_address("fe80::9/64")
        link = socket.if_nametoindex("eth0")
    named = start(Named, simple())
    start(Interceptor, named, SIGNED + NARROW)

    def is_answered(message, kind=socket.SOCK_DGRAM):
        with site.clients(), socket.socket(socket.AF_INET6, kind) as sock, contextlib.suppress(TimeoutError):
            sock.settimeout(1)
            sock.bind((source, 0, 0, link))
            sock.connect((to, 53, 0, link))
            return kind == socket.SOCK_STREAM or sock.send(message) and sock.recv(512)

    eventually(lambda: is_answered(query().to_wire()), "an answer to an ordinary query")
    assert not is_answered(wire.Chain(CLIENT).sign(addition("forbidden").to_wire()))
    assert not is_answered(b"", socket.SOCK_STREAM) and not named.changes()
