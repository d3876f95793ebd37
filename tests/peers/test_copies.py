"""One signed update that goes to several addresses, views and servers, or from a secondary to its primary."""

import socket

import pytest
from lab import wire
from lab.clients import addition, dig, nsupdate
from lab.in_place import CONTAINED, Interceptor, Named, simple
from lab.keys import CLIENT
from lab.netns import CLIENT_HOST, PARTNER, SECOND_ADDRESS, SERVER, SERVER6, STRANGER, STRANGER6
from lab.process import Server
from lab.redis import Redis
from lab.servers import APEX, ZONE, Bind, Proxy
from lab.versions import BIND_VERSIONS

PORT_53 = Server(None, 53)
NAME = f"a.{ZONE}"
OPTIONS = f'options {{ directory "@FOLDER@"; {CONTAINED} recursion no; notify no; }}; controls {{ }};'


def signed():
    return wire.Chain(CLIENT).sign(addition(f"{NAME}.").to_wire())


def holds(site, to=SERVER, source=STRANGER):
    with site.clients():
        return "192.0.2.1" in dig(PORT_53, "-b", source, "+short", NAME, host=to)


def remove(site, to=SERVER, source=STRANGER):
    with site.clients():
        result = nsupdate(PORT_53, f"local {source}", f"update delete {NAME}", key=CLIENT, host=to)
    assert result.returncode == 0, result.stdout


def two_views(rule, second=None):
    def zone(file):
        return f'type primary; file "{file}"; allow-update {{ key {CLIENT.name}; }};'

    views = f"""view one {{ {rule}; zone {ZONE} {{ {zone("one")} }}; }};
        view two {{ zone {ZONE} {{ {second or zone("two")} }}; }};"""
    return {"named.conf": OPTIONS + CLIENT.statement + views, "one": APEX, "two": APEX}


@pytest.mark.root
@pytest.mark.parametrize("version", BIND_VERSIONS)
@pytest.mark.parametrize(
    "rule, second",
    [
        (f"match-destinations {{ {SERVER}; }}", {"to": SECOND_ADDRESS}),
        (f"match-clients {{ {STRANGER}; }}", {"source": PARTNER}),
    ],
    ids=["destination", "client"],
)
@pytest.mark.parametrize("front", ["alone", "memory", "redis"])
def test_each_view_applies_a_copy_once(site, start, version, rule, second, front):
    named = start(Named, two_views(rule), version)
    if front != "alone":
        start(Interceptor, named, start(Redis).settings if front == "redis" else "")
    update = signed()
    for path, tcp in [({}, False), (second, True)]:
        assert not holds(site, **path)
        assert wire.rcode(site.ask(update, tcp=tcp, **path)) == 0 and holds(site, **path)
    remove(site), remove(site, **second)
    for path in [{}, second, {"source": STRANGER6, "to": SERVER6}]:
        assert wire.rcode(site.ask(update, **path)) == 0
        assert holds(site, **path) == (front == "alone")


@pytest.mark.root
def test_views_that_share_a_zone_apply_a_copy_once(site, start):
    start(Interceptor, start(Named, two_views(f"match-destinations {{ {SERVER}; }}", "in-view one;")))
    update = signed()
    assert wire.rcode(site.ask(update)) == 0 and holds(site, SECOND_ADDRESS)
    remove(site)
    assert wire.rcode(site.ask(update, to=SECOND_ADDRESS)) == 0 and not holds(site)


@pytest.mark.root
def test_without_named_conf_a_copy_to_another_address_hears_that_its_result_is_unknown(site, start):
    start(Named, two_views(f"match-destinations {{ {SERVER}; }}"))
    proxy, update = start(Interceptor, PORT_53, keys=[CLIENT]), signed()
    results = [wire.rcode(site.ask(update, to=to)) for to in (SERVER, SECOND_ADDRESS, SERVER)]
    assert results == [0, wire.SERVFAIL, 0] and holds(site) and not holds(site, SECOND_ADDRESS)
    proxy.explains("replay", "may not hold here")


@pytest.mark.root
def test_two_primaries_with_one_redis_each_apply_a_copy_once_even_after_a_restart(site, start):
    redis, addresses, update = start(Redis), (SERVER, SECOND_ADDRESS), signed()
    servers = [start(Named, simple(f"listen-on {{ {to}; }}; listen-on-v6 {{ none; }};")) for to in addresses]
    proxies = [start(Interceptor, named, redis.settings) for named in servers]
    for to in addresses:
        assert wire.rcode(site.ask(update, to=to)) == 0 and holds(site, to)
        remove(site, to)
        assert wire.rcode(site.ask(update, PARTNER, to)) == 0 and not holds(site, to)
    for proxy, to in zip(proxies, addresses, strict=True):
        proxy.stop()
        proxy.start()
        assert site.ask(update, to=to) and not holds(site, to)


def test_a_gate_before_another_primary_does_not_say_noerror(start):
    redis, update = start(Redis), signed()
    first, second = start(Bind), start(Bind)
    gates = [start(Proxy, bind, redis.settings) for bind in (first, second, first)]
    assert [wire.rcode(wire.udp(gate, update)) for gate in gates] == [0, wire.SERVFAIL, 0]
    assert first.records(NAME, "A") and not second.records(NAME, "A")
    assert nsupdate(gates[1], f"update add {NAME} 60 A 192.0.2.1", key=CLIENT).returncode == 0
    assert second.records(NAME, "A")


def test_replicas_that_name_one_server_differently_apply_a_copy_once(start):
    redis, bind, update = start(Redis), start(Bind), signed()
    first = start(Proxy, bind, redis.settings)
    second = start(Proxy, bind, f'{redis.settings}upstream.address = "[::1]:{bind.port}"')
    assert wire.rcode(wire.udp(first, update)) == 0
    assert nsupdate(bind, f"update delete {NAME}").returncode == 0
    assert wire.rcode(wire.udp(second, update)) == wire.SERVFAIL and not bind.records(NAME, "A")


@pytest.mark.root
@pytest.mark.parametrize("version", BIND_VERSIONS)
@pytest.mark.parametrize("has_named_conf", [True, False])
def test_a_secondary_forwards_an_update_to_a_primary_with_the_same_redis(
    site, start, version, has_named_conf
):
    """The primary is on the clients' host."""
    redis = start(Redis, f"bind 127.0.0.1 {SERVER}\nprotected-mode no")
    settings = redis.settings.replace("127.0.0.1", SERVER)

    def intercept(named):
        if has_named_conf:
            return start(Interceptor, named, settings)
        return start(Interceptor, PORT_53, settings, keys=[CLIENT])

    with site.clients():
        primary = start(Named, simple(), version)
        at_primary = intercept(primary)
    zone = f"""zone {ZONE} {{ type secondary; file "copy"; allow-update-forwarding {{ any; }};
        primaries {{ {CLIENT_HOST} key {CLIENT.name}; }}; }};"""
    secondary = start(Named, {"named.conf": OPTIONS + CLIENT.statement + zone}, version)
    secondary.await_log("transferred serial")
    intercept(secondary)

    update = signed()
    assert wire.rcode(site.ask(update)) == 0 and holds(site, CLIENT_HOST)
    remove(site)
    assert wire.rcode(site.ask(update, tcp=True)) == 0
    with wire.Connection(socket.create_connection((CLIENT_HOST, 53), 10)) as direct:
        direct.send(update)
        assert wire.rcode(direct.receive()) == 0
    assert not holds(site, CLIENT_HOST) and len(primary.changes()) == 2
    with site.clients():
        at_primary.explains("replay")
