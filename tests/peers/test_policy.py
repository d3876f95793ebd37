"""Closed by default: unsigned requests, keys that we do not hold, and grants."""

import pytest
from lab import wire
from lab.clients import addition, ask, dig, nsupdate, query
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import eventually
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Proxy
from lab.wire import BADKEY, NOERROR, NOTAUTH, REFUSED, Chain

THEIRS = Key("theirs.legacy")
UPDATE = addition("intruder").to_wire()
SIG0 = wire.record(b"\0", 24, bytes(18) + wire.name("signer") + bytes(64), 255, 0)
PRIVILEGED = {
    "update": UPDATE,
    "axfr": wire.message([wire.question(qtype=252)]),
    "ixfr": wire.message([wire.question(qtype=251)], authority=[wire.soa(0)]),
    "notify": wire.message([wire.question()], flags=4 << 11),
    "unknown opcode": wire.message([wire.question()], flags=9 << 11),
    "two questions": wire.message([wire.question(), wire.question(qtype=252)]),
    "update without a zone": wire.message(flags=5 << 11),
}


def echo(request):
    yield request.reply()


@pytest.mark.parametrize("send", [wire.udp, wire.tcp])
def test_nothing_privileged_reaches_the_upstream_without_our_key(start, send):
    proxy = start(Proxy, start(Scripted, echo), resign=True)
    for request in PRIVILEGED.values():
        assert wire.rcode(send(proxy, request)) == REFUSED
        assert wire.rcode(send(proxy, wire.append(request, SIG0))) == REFUSED
        reply, tsig = wire.split(send(proxy, Chain(THEIRS).sign(request)))
        assert (wire.rcode(reply), tsig.error, tsig.mac) == (NOTAUTH, BADKEY, b"")
    assert proxy.upstream.requests == []


def test_a_bind_that_trusts_localhost_is_not_opened(start):
    bind = start(Bind)
    proxy = start(Proxy, bind)
    command = f"update add a.{ZONE} 60 A 192.0.2.1"
    assert nsupdate(proxy, command).stdout == "update failed: REFUSED\n"
    assert "Transfer failed" in dig(proxy, ZONE, "AXFR")
    proxy.explains("unsigned", "[unsigned] does not allow update from this address")
    assert bind.records(f"a.{ZONE}", "A") == []
    assert nsupdate(bind, command).returncode == 0


@pytest.mark.parametrize(
    ("setting", "opened"), [("update", {"update"}), ("transfer", {"axfr", "ixfr"}), ("notify", {"notify"})]
)
def test_each_unsigned_list_opens_one_thing_to_its_networks_and_never_lends_our_key(start, setting, opened):
    proxy = start(Proxy, start(Scripted, echo), f'unsigned.{setting} = ["127.0.1.0/24"]', resign=True)
    for source, expected in [("127.0.1.5", opened), ("127.0.2.5", set())]:
        passed = {
            kind for kind, request in PRIVILEGED.items() if not wire.rcode(wire.tcp(proxy, request, source))
        }
        assert passed == expected
    assert [request.tsig for request in proxy.upstream.requests] == [None] * len(opened)


def test_a_query_with_the_upstreams_own_key_passes_and_an_unknown_one_is_explained(start):
    proxy = start(Proxy, start(Bind, keys=[THEIRS]))
    assert ask(proxy, query(), THEIRS).answer and ask(proxy, query(), THEIRS, tcp=True).answer
    assert wire.split(wire.udp(proxy, Chain(Key("typo")).sign(query().to_wire())))[1].error == BADKEY
    assert proxy.explains("unknown_key")["key"] == "typo"


def test_passthrough_leaves_a_key_to_the_upstream(start):
    other = Key("other")
    proxy = start(Proxy, start(Bind, keys=[THEIRS, other]), 'keys.passthrough = ["*.legacy"]')
    assert nsupdate(proxy, f"update add a.{ZONE} 60 A 192.0.2.1", key=THEIRS).returncode == 0
    assert f"a.{ZONE}" in dig(proxy, ZONE, "AXFR", key=THEIRS)
    assert "BADKEY" in nsupdate(proxy, f"update delete a.{ZONE}", key=other).stdout
    assert (
        "BADSIG" in nsupdate(proxy, f"update delete a.{ZONE}", key=Key(THEIRS.name, secret=b"guess")).stdout
    )
    proxy.explains("passed_on_rejected", "BADSIG")
    assert wire.split(wire.udp(proxy, Chain(THEIRS).sign(UPDATE, cut=0)))[1].error == BADKEY
    assert proxy.upstream.records(f"a.{ZONE}", "A") == ["192.0.2.1"]


def test_passthrough_ends_when_the_upstream_is_replaced_by_one_that_ignores_tsig(start):
    bind = start(Bind, keys=[THEIRS])
    proxy = start(Proxy, bind, f'keys.passthrough = ["{THEIRS.name}"]')
    assert proxy.metric("passthrough_active") == 1
    bind.kill()
    proxy.await_ready(503)
    careless = start(Scripted, echo, port=bind.port)
    proxy.await_log("passthrough is suspended")
    assert wire.split(wire.udp(proxy, Chain(THEIRS).sign(UPDATE)))[1].error == BADKEY
    proxy.explains("passthrough_suspended")
    assert careless.requests == []


APPS, HOST, SECONDARY, REMOTE, IDLE = map(Key, ["apps", f"pc1.hosts.{ZONE}", "secondary", "remote", "idle"])
GRANTS = f"""
[[grant]]
identity = "Apps."
allow = ["update"]
zones = ["{ZONE}"]
names = ["*.apps.{ZONE}"]
types = ["A", "txt"]

[[grant]]
identity = "apps"
allow = ["update"]
names = ["exact.{ZONE}"]

[[grant]]
identity = "*.hosts.{ZONE}"
allow = ["update"]
names = ["self"]

[[grant]]
identity = "secondary"
allow = ["transfer"]
zones = ["{ZONE}"]

[[grant]]
identity = "remote"
allow = ["update"]
from = ["127.0.1.0/24"]
"""


@pytest.fixture(scope="module")
def granted(start_shared):
    return start_shared(Proxy, start_shared(Bind), GRANTS, keys=[APPS, HOST, SECONDARY, REMOTE, IDLE])


@pytest.mark.parametrize(
    ("key", "change", "cause", "words"),
    [
        (APPS, "add a.b.APPS 60 A 192.0.2.1", None, None),
        (APPS, "add exact 60 MX 1 .", None, None),
        (HOST, "add pc1.hosts 60 AAAA ::1", None, None),
        (APPS, "add apps 60 A 192.0.2.1", "name_not_granted", f"no grant covers name apps.{ZONE}"),
        (APPS, "add a.myapps 60 A 192.0.2.1", "name_not_granted", "a.myapps"),
        (APPS, "add below.exact 60 A 192.0.2.1", "name_not_granted", "below.exact"),
        (APPS, "add c.apps 60 MX 1 .", "type_not_granted", f"no grant covers type MX at c.apps.{ZONE}"),
        (HOST, "add pc2.hosts 60 AAAA ::1", "name_not_granted", "pc2.hosts"),
        (SECONDARY, "add d 60 A 192.0.2.1", "no_grant", "no grant allows update"),
        (IDLE, "add d 60 A 192.0.2.1", "no_grant", "no grant allows update"),
        (REMOTE, "add d 60 A 192.0.2.1", "address_not_granted", "from this address"),
    ],
)
def test_an_update_needs_a_grant_that_covers_it(granted, key, change, cause, words):
    _, label, ttl, rdtype, *data = change.split()
    result = nsupdate(granted, f"update add {label}.{ZONE} {ttl} {rdtype} {' '.join(data)}", key=key)
    assert (result.returncode, result.stdout) == ((2, "update failed: REFUSED\n") if cause else (0, ""))
    assert granted.upstream.records(f"{label}.{ZONE}", rdtype) == ([] if cause else [" ".join(data)])
    if cause:
        assert granted.explains(cause, words)["identity"] == key.name


def test_grants_add_up_and_an_update_is_all_or_nothing(granted):
    both = [f"update add e.apps.{ZONE} 60 TXT one", f"update add exact.{ZONE} 60 TXT two"]
    assert nsupdate(granted, *both, f"update delete ns1.{ZONE} A", key=APPS).returncode == 2
    assert granted.upstream.records(f"e.apps.{ZONE}", "TXT") == []
    assert nsupdate(granted, f"prereq yxdomain ns1.{ZONE}", *both, key=APPS).returncode == 0
    assert granted.upstream.records(f"e.apps.{ZONE}", "TXT") == ['"one"']


def test_deleting_every_type_needs_a_grant_without_types(granted):
    assert nsupdate(granted, f"update delete f.apps.{ZONE} A", key=APPS).returncode == 0
    assert nsupdate(granted, f"update delete exact.{ZONE}", key=APPS).returncode == 0
    assert nsupdate(granted, f"update delete f.apps.{ZONE}", key=APPS).returncode == 2
    granted.explains("type_not_granted", "deleting every type")


def test_glue_in_the_additional_section_needs_a_grant_too(granted):
    chain = Chain(APPS)
    update = wire.append(addition("g.apps").to_wire(), wire.record(wire.name(f"ns1.{ZONE}"), 1, bytes(4)))
    assert wire.rcode(chain.verify(wire.udp(granted, chain.sign(update)))) == REFUSED


def test_zones_addresses_and_operations(granted):
    assert ask(granted, addition("h"), REMOTE, source="127.0.1.1").rcode() == NOERROR
    assert ask(granted, query(), IDLE).answer
    assert "XFR size" in dig(granted, ZONE, "AXFR", key=SECONDARY)
    assert "Transfer failed" in dig(granted, ZONE, "AXFR", key=APPS)
    assert "Transfer failed" in dig(granted, f"sub.{ZONE}", "AXFR", key=SECONDARY)
    granted.explains("zone_not_granted", f"no grant allows transfer of zone sub.{ZONE}")
    for kind in ("notify", "unknown opcode", "two questions"):
        chain = Chain(SECONDARY)
        assert wire.rcode(chain.verify(wire.tcp(granted, chain.sign(PRIVILEGED[kind])))) == REFUSED


def test_an_unsigned_list_gives_a_key_nothing(start):
    proxy = start(Proxy, start(Bind), 'unsigned.update = ["any"]\n' + GRANTS, keys=[IDLE])
    assert ask(proxy, addition("a"), IDLE).rcode() == REFUSED
    assert ask(proxy, addition("a")).rcode() == NOERROR


def test_upstream_key_keeps_the_upstreams_views_and_update_policy_at_work(start):
    inner = Key("inner")
    views = f"""
        view inner {{ match-clients {{ key inner; }}; zone "{ZONE}" {{ type primary; file "zone";
            update-policy {{ grant inner subdomain apps.{ZONE} A; }}; }}; }};
        view outer {{ match-clients {{ any; }}; }};"""
    settings = f"""
        [[grant]]
        identity = "apps"
        allow = ["update"]
        names = ["*.apps.{ZONE}"]
        upstream_key = "inner"
        [[grant]]
        identity = "apps"
        allow = ["update"]
        names = ["outside.{ZONE}"]"""
    proxy = start(
        Proxy, start(Bind, keys=[inner, UPSTREAM], zones=views), settings, [APPS, CLIENT, inner], True
    )
    assert ask(proxy, addition("a.apps"), APPS).rcode() == NOERROR
    assert ask(proxy, addition("a.apps", "TXT", "no"), APPS).rcode() == REFUSED
    assert ask(proxy, query(f"a.apps.{ZONE}", "A"), APPS).answer
    assert ask(proxy, query(f"a.apps.{ZONE}", "A"), CLIENT).rcode() == REFUSED
    assert proxy.metric("failures_total") == 0

    mixed = addition("b.apps")
    mixed.add("outside", 60, "A", "192.0.2.1")
    assert ask(proxy, mixed, APPS).rcode() == REFUSED
    proxy.explains("no_grant", "different upstream keys")
    eventually(lambda: proxy.metric("upstream_key_accepted") == 2, "a probe with each key")
