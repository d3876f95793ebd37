"""The replay guard, and the audit log."""

import threading
import time

import pytest
from cryptography.hazmat.primitives.asymmetric import ec
from lab import tkey, wire
from lab.clients import addition, ask, dig, nsupdate, query
from lab.keys import CLIENT, Key
from lab.process import eventually
from lab.redis import Redis
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Proxy
from lab.sig0 import Pair

SHORT = Key("short", "hmac-sha256-128")


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


def signed(host="a", key=CLIENT, **options):
    chain = wire.Chain(key)
    return chain.sign(addition(f"{host}.{ZONE}.").to_wire(), **options), chain


def remove(bind, host):
    assert nsupdate(bind, f"update delete {host}.{ZONE}").returncode == 0


@pytest.mark.parametrize("guard", [True, False])
def test_a_replayed_update_is_not_applied_again(start, bind, guard):
    proxy = start(Proxy, bind, "" if guard else "tsig.replay_guard = false", keys=[SHORT])
    request, chain = signed(f"guard{guard}", SHORT, algorithm="hmac-sha256")
    first = chain.verify(wire.udp(proxy, request))
    assert wire.rcode(first) == 0 and bind.records(f"guard{guard}.{ZONE}", "A")
    plain, tsig = wire.split(request)
    shortened = wire.append(plain, tkey.replace(tsig, mac=tsig.mac[:16], key="SHORT").record())
    for replay in (request, b"\0\7" + request[2:], shortened):
        for send in (wire.udp, wire.tcp):
            remove(bind, f"guard{guard}")
            chain.macs = [wire.split(replay)[1].mac]
            assert chain.verify(send(proxy, replay)) == replay[:2] + first[2:]
            assert bool(bind.records(f"guard{guard}.{ZONE}", "A")) != guard
    assert proxy.metric("failures_total", cause="replay") == (6 if guard else 0)
    assert ask(proxy, addition(f"guard{guard}.{ZONE}."), Key("short")).rcode() == 0
    assert bind.records(f"guard{guard}.{ZONE}", "A"), "the same change, signed anew"


def test_a_failed_prerequisite_stays_failed(start, bind):
    proxy, update = start(Proxy, bind), addition(f"after.{ZONE}.")
    update.present(f"before.{ZONE}.")
    request = wire.Chain(CLIENT).sign(update.to_wire())
    assert wire.rcode(wire.udp(proxy, request)) == wire.NXDOMAIN
    ask(proxy, addition(f"before.{ZONE}."), CLIENT)
    assert wire.rcode(wire.udp(proxy, request)) == wire.NXDOMAIN and not bind.records(f"after.{ZONE}", "A")


def test_a_negated_ecdsa_signature_is_the_same_update(start, bind, tmp_path):
    signer = Pair(tmp_path, "signer", "ECDSAP256SHA256")
    proxy = start(
        Proxy, bind, f'keys.public_files = ["{tmp_path}"]\n[[grant]]\nidentity = "*"\nallow = ["update"]'
    )
    request = signer.chain().sign(addition(f"ecdsa.{ZONE}.").to_wire())
    negated = request[:-32] + (ec.SECP256R1().group_order - int.from_bytes(request[-32:], "big")).to_bytes(
        32, "big"
    )
    assert wire.rcode(wire.udp(proxy, request)) == 0
    remove(bind, "ecdsa")
    assert wire.rcode(wire.udp(proxy, negated)) == 0 and not bind.records(f"ecdsa.{ZONE}", "A")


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
    (first, second), (request, _) = doors(upstream, 'upstream.timeout = "20s"'), signed()
    with wire.Connection.to(first) as original, wire.Connection.to(second) as copy:
        original.send(request)
        eventually(lambda: upstream.requests, "the update")
        copy.send(request, tkey.Query(tkey.PING).to_wire())
        assert tkey.Reply(copy.receive()).tkey
        released.set()
        assert [wire.rcode(connection.receive()) for connection in (original, copy)] == [8, 8]
    assert wire.rcode(wire.udp(second, request)) == 8 and len(upstream.requests) == 1


def test_a_retry_after_a_timeout_or_servfail_succeeds(start, doors):
    results = [0, wire.SERVFAIL, None]
    upstream = start(
        Scripted, lambda request: [] if (rcode := results.pop()) is None else [request.reply(flags=rcode)]
    )
    proxies, (request, _) = doors(upstream, 'upstream.timeout = "500ms"'), signed()
    assert [wire.rcode(wire.udp(proxies[n % 2], request)) for n in range(4)] == [wire.SERVFAIL] * 2 + [0] * 2
    assert len(upstream.requests) == 3


def test_hanging_up_on_the_answer_earns_no_second_try(start, doors):
    upstream = start(Scripted, lambda request: [])
    (first, second), (request, _) = (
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
    proxy, (before, _), (during, _) = start(Proxy, bind, redis.settings), signed("restart"), signed("outage")
    assert wire.rcode(wire.udp(proxy, before)) == 0
    eventually(lambda: len(redis("GET", *redis("KEYS", "*replay*"))) == 31, "the answer in Redis")
    assert 290 < redis("TTL", *redis("KEYS", "*replay*")) <= 306
    proxy.restart()
    remove(bind, "restart")
    assert wire.rcode(wire.udp(proxy, before)) == 0 and not bind.records(f"restart.{ZONE}", "A")
    redis.kill()
    assert wire.rcode(wire.udp(proxy, during)) == 0 and bind.records(f"outage.{ZONE}", "A")
    remove(bind, "outage")
    assert wire.rcode(wire.udp(proxy, during)) == 0 and not bind.records(f"outage.{ZONE}", "A")


def test_a_full_guard_refuses_rather_than_forgets(start, bind):
    proxy = start(Proxy, bind, "limits.replay_entries = 2")
    (lasting, _), (brief, _), (third, _) = signed("lasting"), signed("brief", fudge=2), signed("third")
    assert [wire.rcode(wire.udp(proxy, request)) for request in (lasting, brief, third)] == [
        0,
        0,
        wire.SERVFAIL,
    ]
    proxy.explains("overloaded", "limits.replay_entries")
    assert not bind.records(f"third.{ZONE}", "A") and ask(proxy, query(), CLIENT).answer
    remove(bind, "lasting")
    eventually(lambda: time.sleep(0.2) or wire.rcode(wire.udp(proxy, third)) == 0, "room")
    assert wire.rcode(wire.udp(proxy, brief)) == wire.NOTAUTH
    assert wire.rcode(wire.udp(proxy, lasting)) == 0 and not bind.records(f"lasting.{ZONE}", "A")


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
