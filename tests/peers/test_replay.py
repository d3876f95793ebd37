"""The replay guard, and the audit log."""

import threading

import pytest
from lab import tkey, wire
from lab.clients import addition, ask, dig, nsupdate
from lab.keys import CLIENT
from lab.process import eventually
from lab.redis import Redis
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Proxy


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


def signed(host="a"):
    return wire.Chain(CLIENT).sign(addition(f"{host}.{ZONE}.").to_wire())


def remove(bind, host):
    assert nsupdate(bind, f"update delete {host}.{ZONE}").returncode == 0


@pytest.fixture(params=["one", "replicas"])
def doors(request, start):
    """Starts the proxy that an update goes to first, and the one that its copy goes to."""

    def make(upstream, settings=""):
        if request.param == "one":
            return [start(Proxy, upstream, settings)] * 2
        shared = start(Redis).settings
        return [start(Proxy, upstream, shared + settings) for _ in range(2)]

    return make


def test_a_copy_waits_for_the_first_answer(start, doors):
    released = threading.Event()
    upstream = start(Scripted, lambda request: [released.wait() and request.reply(flags=8)])
    (first, second), request = doors(upstream, 'upstream.timeout = "20s"'), signed()
    with wire.Connection.to(first) as original, wire.Connection.to(second) as copy:
        original.send(request)
        eventually(lambda: upstream.requests, "the update")
        copy.send(request, tkey.Query(tkey.PING).to_wire())
        assert tkey.Reply(copy.receive()).tkey
        released.set()
        assert [wire.rcode(connection.receive()) for connection in (original, copy)] == [8, 8]
    assert wire.rcode(wire.udp(second, request)) == 8 and len(upstream.requests) == 1


@pytest.mark.parametrize("answers", [False, True], ids=["timeout", "servfail"])
def test_an_update_that_may_have_been_applied_is_not_sent_again(start, doors, answers):
    upstream = start(Scripted, lambda request: [request.reply(flags=wire.SERVFAIL)] * answers)
    proxies, request = doors(upstream, 'upstream.timeout = "500ms"'), signed()
    assert [wire.rcode(wire.udp(proxies[n % 2], request)) for n in range(4)] == [wire.SERVFAIL] * 4
    assert len(upstream.requests) == 1


def test_hanging_up_on_the_answer_earns_no_second_try(start, doors):
    upstream = start(Scripted, lambda request: [])
    (first, second), request = (
        doors(upstream, 'upstream.timeout = "20s"\nlimits.tcp_connections = 1'),
        signed(),
    )
    with wire.Connection.to(first) as connection:
        connection.send(request)
        eventually(lambda: upstream.requests, "the update")
        with wire.Connection.to(first):
            first.explains("client_gone")
    assert wire.rcode(wire.udp(second, request)) == wire.SERVFAIL and len(upstream.requests) == 1


def test_with_redis_down_each_replica_still_guards_and_with_it_a_restart_forgets_nothing(start, bind):
    redis = start(Redis)
    proxy, before, during = start(Proxy, bind, redis.settings), signed("restart"), signed("outage")
    assert wire.rcode(wire.udp(proxy, before)) == 0
    eventually(lambda: len(redis("GET", *redis("KEYS", "*replay*"))) == 31, "the answer in Redis")
    assert 350 < redis("TTL", *redis("KEYS", "*replay*")) <= 366
    proxy.restart()
    remove(bind, "restart")
    assert wire.rcode(wire.udp(proxy, before)) == 0 and not bind.records(f"restart.{ZONE}", "A")
    redis.kill()
    assert wire.rcode(wire.udp(proxy, during)) == 0 and bind.records(f"outage.{ZONE}", "A")
    remove(bind, "outage")
    assert wire.rcode(wire.udp(proxy, during)) == 0 and not bind.records(f"outage.{ZONE}", "A")


def test_the_audit_log(start, bind):
    proxy = start(Proxy, bind, 'state_dir = "state"\nunsigned.update = ["127.0.0.2"]')
    key = proxy.create("auditor", grants=[{"allow": ["update", "transfer", "tkey"], "types": ["A", "TXT"]}])
    child = tkey.Ecdh().run(proxy, key)
    nsupdate(proxy, f"update add x\\010y.{ZONE} 60 TXT hi", f"update delete old.{ZONE} A", key=child)
    nsupdate(proxy, f"prereq yxdomain nowhere.{ZONE}", key=child)
    ask(proxy, addition(f"mx.{ZONE}.", "MX", "0 ."), child)
    ask(proxy, addition(f"trusted.{ZONE}."), source="127.0.0.2")
    ask(proxy, addition(f"stranger.{ZONE}."))
    dig(proxy, ZONE, "AXFR", key=key), dig(proxy, ZONE, key=key), tkey.accepts(proxy, child)
    tkey.delete(proxy, child, child), proxy.rotate(key), proxy.revoke(key)
    proxy.await_log('"action":"delete"')
    expected = [
        {"audit": "admin", "action": "create", "name": "auditor", "result": "ok"},
        {
            "audit": "negotiation",
            "identity": "auditor",
            "mode": "ecdh",
            "name": child.name,
            "result": "NOERROR",
        },
        {
            "identity": "auditor",
            "key": child.name,
            "zone": ZONE,
            "changes": f"add x\\010y.{ZONE}/TXT, delete old.{ZONE}/A",
        },
        {"audit": "update", "result": "NXDOMAIN"},
        {"changes": f"add mx.{ZONE}/MX", "result": "REFUSED"},
        {"changes": f"add trusted.{ZONE}/A", "result": "NOERROR"},
        {"audit": "transfer", "identity": "auditor", "zone": ZONE, "form": "AXFR", "result": "NOERROR"},
        {"audit": "negotiation", "mode": "delete", "name": child.name},
        {"action": "rotate"},
        {"action": "delete"},
    ]
    lines = [line for line in proxy.events() if "audit" in line]
    assert [
        {field: line.get(field) for field in wanted} for line, wanted in zip(lines, expected, strict=True)
    ] == expected
    assert all(line["client"].startswith("127.0.0.") for line in lines) and child.base64 not in proxy.log
