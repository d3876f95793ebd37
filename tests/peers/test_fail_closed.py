"""The table of `fail_closed` stays with its server, through changes of address and through a lapse."""

import contextlib
import re
import shlex
import signal
import socket
import time

import pytest
from lab import wire
from lab.chart import ROOT
from lab.clients import addition, query
from lab.hangs import await_lapse, one_udp_worker_stuck
from lab.in_place import Interceptor, Named, Port53, simple, soa_is_served
from lab.keys import CLIENT
from lab.netns import (
    CLIENT_HOST6,
    OFFICE,
    SECOND_ADDRESS,
    SERVER,
    SERVER6,
    STRANGER,
    STRANGER6,
    add_address,
    ip,
    nft,
)
from lab.process import eventually, run
from lab.servers import ZONE
from lab.versions import debian_13_program

pytestmark = pytest.mark.root

SIGNED, ALL = 'upstream.fail_closed = "signed"\n', "upstream.fail_closed = true\n"
FLOATING = "192.0.2.99"
NARROW = f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update"]\nnames = ["*.apps.example.test"]\n'


def update(site, **path):
    """The rcode of an update that the server would apply and the grant forbids, or None."""
    reply = site.ask(wire.Chain(CLIENT).sign(addition("forbidden").to_wire()), timeout=0.5, **path)
    return reply and wire.rcode(reply)


def only_at(address):
    return simple(f"listen-on {{ {address}; }}; listen-on-v6 {{ none; }};")


def start_without_server(start, named, settings):
    proxy = start(Interceptor, named, settings, ready=False)
    proxy.await_log("no DNS server was found")
    return proxy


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
    start_without_server(start, named, ALL + f'upstream.address = "{FLOATING}:53"\n' + NARROW)
    assert update(site) is None and not named.changes()


@pytest.mark.parametrize("restarts", [False, True])
def test_a_standby_stays_closed_until_bind_listens_at_the_floating_address(site, start, restarts):
    named = start(Named, simple("automatic-interface-scan no;"))
    settings = ALL + f'upstream.address = "{FLOATING}:53"\n' + NARROW
    proxy = start_without_server(start, named, settings)
    add_address(f"{FLOATING}/24")
    if restarts:
        proxy.stop()
        start_without_server(start, named, settings)
    assert [update(site) for _ in range(4)] == [None] * 4
    named.process.send_signal(signal.SIGHUP)
    eventually(lambda: update(site) == wire.REFUSED, "interception")
    assert not named.changes()


def test_a_host_that_becomes_a_standby_closes_its_own_bind_and_not_the_neighbour(site, start):
    add_address(f"{FLOATING}/24")
    start(Named, only_at(SERVER))
    own = start(Named, only_at(f"!{SERVER}; !127.0.0.1; any"))
    own.kill()
    add_address("192.0.2.60/24")
    with socket.socket(type=socket.SOCK_DGRAM) as daemon:
        daemon.bind(("192.0.2.60", 53))
        own.start()
        proxy = start(Interceptor, Port53(), ALL + f'upstream.address = "{FLOATING}:53"\n')
        own.kill()
        ip(f"address del {FLOATING}/24 dev eth0")
        proxy.await_log("no DNS server was found")
    own.start()
    eventually(lambda: "192.0.2.60" not in nft("list set inet tsig_proxy_0_closed others4"), "no exception")
    assert [update(site, to="192.0.2.60") for _ in range(4)] == [None] * 4
    assert soa_is_served(site) and not own.changes()


def test_a_restart_without_the_server_leaves_a_neighbour_open(site, start):
    start(Named, only_at(SERVER))
    settings = ALL + f'upstream.address = "{SECOND_ADDRESS}:53"'
    for _ in range(2):
        proxy = start_without_server(start, Port53(), settings)
        assert soa_is_served(site)
        proxy.stop()


def test_a_daemon_may_take_an_address_of_a_server_that_is_down(site, start):
    named = start(Named, simple())
    proxy = start(Interceptor, named, ALL)
    named.kill()
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind((SECOND_ADDRESS, 53))
        eventually(lambda: SECOND_ADDRESS in nft("list set inet tsig_proxy_0_closed others4"), "an exception")
        proxy.stop()
        start_without_server(start, named, "")
        assert "closed" not in nft("list tables")


def test_a_standby_closes_no_bind_that_its_named_conf_does_not_describe(site, start):
    other, own = start(Named, only_at(SERVER)), start(Named, only_at(f"{SECOND_ADDRESS}; {FLOATING}"))
    start_without_server(start, own, ALL + f'upstream.address = "{FLOATING}:53"')
    assert soa_is_served(site) and update(site, to=SECOND_ADDRESS) is None
    assert update(site) == wire.NOERROR and other.changes() and not own.changes()


@pytest.mark.parametrize("was_standby", [False, True])
def test_a_standby_finds_its_table_again(site, start, was_standby):
    named, floating = start(Named, simple()), f'upstream.address = "{FLOATING}:53"\n'
    (
        start_without_server(start, named, ALL + floating) if was_standby else start(Interceptor, named, ALL)
    ).kill()
    assert update(site) is None
    start_without_server(start, named, floating)
    assert soa_is_served(site) and "closed" not in nft("list tables")


def test_a_proxy_knows_its_table_though_named_conf_has_given_an_address_to_a_daemon(site, start):
    named = start(Named, only_at(f"{SERVER}; {SECOND_ADDRESS}"))
    start(Interceptor, named, ALL).stop()
    named.kill()
    named.conf.write_text(named.conf.read_text().replace(f"{SECOND_ADDRESS};", ""))
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind((SECOND_ADDRESS, 53))
        start_without_server(start, named, "")
        assert "closed" not in nft("list tables")


@pytest.mark.parametrize("settings", ["", ALL, f'upstream.address = "{FLOATING}:53"'])
def test_a_proxy_without_a_server_leaves_the_table_of_one_that_runs(site, start, settings):
    absent = start(Named, only_at(FLOATING))
    absent.kill()
    named = start(Named, only_at(SERVER))
    start(Interceptor, named, ALL + NARROW).kill()
    start_without_server(start, absent, settings)
    assert update(site) is None and not named.changes()


def test_a_proxy_leaves_the_table_of_another_server_while_both_are_down(site, start):
    first, second = start(Named, only_at(SERVER)), start(Named, only_at(SECOND_ADDRESS))
    start(Interceptor, first, ALL + f'upstream.address = "{SERVER}:53"\n' + NARROW).kill()
    first.kill()
    second.kill()
    start_without_server(start, second, f'upstream.address = "{SECOND_ADDRESS}:53"')
    first.start()
    assert update(site) is None and not first.changes()


def test_a_proxy_prefers_the_table_that_lists_its_server(site, start):
    first, second = start(Named, only_at(SERVER)), start(Named, only_at(SECOND_ADDRESS))
    at_first, at_second = (f'upstream.address = "{it}:53"\n' for it in (SERVER, SECOND_ADDRESS))
    proxies = [start(Interceptor, first, ALL + at_first), start(Interceptor, second, ALL + at_second)]
    second.kill()
    eventually(lambda: SECOND_ADDRESS not in nft("list table inet tsig_proxy_0_closed"), "no exception")
    for stopped in *proxies, first:
        stopped.kill()
    start_without_server(start, second, at_second)
    assert re.findall(r"\w+_closed", nft("list tables")) == ["tsig_proxy_0_closed"]
    first.start()
    assert update(site) is None and not first.changes()


def saved_table(folder):
    """What the manual's commands put into the file."""
    commands = re.search(r"```sh\n(table=[^`]*)```", (ROOT / "docs/in-place.md").read_text())[1]
    result = run("sh", "-ec", "PATH=$PATH:/usr/sbin\n" + commands.replace("/etc/", f"{folder}/"))
    assert result.returncode == 0, result.stdout
    return (folder / "nftables.tsig-proxy").read_text()


@pytest.fixture(params=["system", "1.1"])
def either_nft(request, tmp_path, monkeypatch):
    if request.param == "1.1":
        command = shlex.join(map(str, debian_13_program("NFT_1_1", "nft")))
        (tmp_path / "nft").write_text(f'#!/bin/sh\nexec {command} "$@"\n')
        (tmp_path / "nft").chmod(0o755)
        monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
        assert "v1.1" in run("nft", "--version").stdout


@pytest.mark.usefixtures("either_nft")
@pytest.mark.parametrize("setting", [SIGNED, ALL], ids=["signed", "all"])
def test_a_table_that_is_saved_as_the_manual_says_outlasts_a_flush(site, start, tmp_path, setting):
    named = start(Named, simple())
    proxy = start(Interceptor, named, setting + NARROW)
    saved = saved_table(tmp_path)
    proxy.kill()
    questions = [ZONE, f"www.{ZONE}", f"a.b.c.d.e.{ZONE}", f"{'x' * 60}.{'y' * 40}.{ZONE}"]
    queries = [wire.message([wire.question(name)]) for name in questions]
    queries += [wire.append(message, wire.opt()) for message in queries]
    for reload in "flush ruleset\n" + saved, saved:
        nft(reload)
        assert saved_table(tmp_path).count("\n") == saved.count("\n")
        for path in {"source": STRANGER, "to": SERVER}, {"source": STRANGER6, "to": SERVER6}:
            assert update(site, **path) is None and not soa_is_served(site, tcp=True, timeout=0.2, **path)
            if setting == SIGNED:
                assert all(site.ask(message, **path) for message in queries)
            else:
                assert not soa_is_served(site, timeout=0.2, **path)
    assert not named.changes()


def test_a_running_proxy_replaces_a_saved_table_with_its_own(site, start, tmp_path):
    proxy = start(Interceptor, start(Named, only_at(SERVER)), ALL)
    saved = saved_table(tmp_path)
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        other.bind((SECOND_ADDRESS, 53))
        for _ in range(2):
            eventually(
                lambda: SECOND_ADDRESS in nft("list set inet tsig_proxy_0_closed others4"), "an exception"
            )
            nft(saved)
    proxy.await_log("restored the table")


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
