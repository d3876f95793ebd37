"""A secondary behind a proxy, whose primary is behind another."""

import pytest
from lab import wire
from lab.clients import addition, nsupdate
from lab.keys import CLIENT, UPSTREAM
from lab.process import eventually, free_port
from lab.redis import Redis
from lab.servers import ZONE, Bind, Proxy

GRANTS = f"""
[[grant]]
identity = "{CLIENT.name}"
allow = ["update"]
names = ["*.apps.{ZONE}"]
types = ["A"]
[[grant]]
identity = "{UPSTREAM.name}"
allow = ["transfer"]
"""


def secondary_of(start, port):
    zone = f"""zone "{ZONE}" {{ type secondary; file "copy"; allow-update-forwarding {{ any; }};
        primaries {{ 127.0.0.1 port {port} key {UPSTREAM.name}; }}; }};"""
    return start(Bind, keys=[UPSTREAM], zones=zone)


def primary(start, settings="", **options):
    bind = start(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}", records="a.apps MX 1 mail\n")
    return start(Proxy, bind, settings + GRANTS, resign=True, **options)


@pytest.mark.parametrize("has_store", [False, True])
def test_an_update_reaches_the_primary_under_its_clients_grants_and_only_once(start, has_store):
    store = start(Redis).settings if has_store else ""
    main = primary(start, store)
    settings = (
        f'upstream.forwards_updates_to_proxy = true\nupstream.ready_zones = ["{ZONE}"]\n{store}{GRANTS}'
    )
    edge = start(Proxy, secondary_of(start, main.port), settings, resign=True)
    name = f"a.apps.{ZONE}"

    signed = wire.Chain(CLIENT).sign(addition("a.apps").to_wire())
    assert wire.rcode(wire.udp(edge, signed)) == wire.NOERROR and main.upstream.records(name, "A")
    assert nsupdate(edge, f"update delete {name}", key=CLIENT).returncode == 0
    assert wire.rcode(wire.udp(edge, signed)) == wire.NOERROR
    assert not main.upstream.records(name, "A") and main.upstream.records(name, "MX")
    main.explains("replay")

    assert "REFUSED" in nsupdate(edge, f"update add www.{ZONE} 60 A 192.0.2.1", key=CLIENT).stdout
    edge.explains("name_not_granted")
    assert {event["identity"] for event in main.events(audit="update")} == {CLIENT.name}


def test_the_proxy_is_not_ready_until_the_secondary_has_its_zone(start):
    port = free_port()
    secondary = secondary_of(start, port)
    edge = start(Proxy, secondary, f'upstream.ready_zones = ["{ZONE}"]', ready=False)
    eventually(lambda: f"has not loaded zone {ZONE}" in edge.http("/readyz")[1], "the reason")
    primary(start, port=port)
    secondary.kill()
    secondary.start()
    edge.await_ready()
    assert edge.records(ZONE, "SOA")


@pytest.mark.parametrize("forwards_to_proxy", [False, True])
def test_a_successor_updates_through_a_secondary_once_the_old_key_is_revoked(start, forwards_to_proxy):
    store = start(Redis).settings
    main = primary(start, store)
    settings = f"upstream.forwards_updates_to_proxy = {str(forwards_to_proxy).lower()}\n{store}{GRANTS}"
    edge = start(
        Proxy, secondary_of(start, main.port), f'upstream.ready_zones = ["{ZONE}"]\n{settings}', resign=True
    )
    successor = main.create("new", replaces=CLIENT.name)
    main.api("PUT", f"/keys/{CLIENT.name}/revocation", {})
    result = nsupdate(edge, f"update add b.apps.{ZONE} 60 A 192.0.2.1", key=successor)
    assert (result.returncode == 0) == bool(main.upstream.records(f"b.apps.{ZONE}", "A")) == forwards_to_proxy
