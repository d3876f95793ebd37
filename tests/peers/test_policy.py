"""Closed by default: unsigned requests, keys that we do not hold, and grants."""

import pytest
from lab import wire
from lab.clients import addition, ask, dig, nsupdate, query
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import eventually
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Proxy
from lab.wire import BADKEY, NOERROR, REFUSED, Chain

THEIRS = Key("theirs.legacy")
UPDATE = addition("intruder").to_wire()


def echo(request):
    yield request.reply()


def test_a_bind_that_trusts_localhost_is_not_opened(start):
    bind = start(Bind)
    proxy = start(Proxy, bind)
    command = f"update add a.{ZONE} 60 A 192.0.2.1"
    assert nsupdate(proxy, command).stdout == "update failed: REFUSED\n"
    assert "Transfer failed" in dig(proxy, ZONE, "AXFR")
    proxy.explains("unsigned", "[unsigned] does not allow update from this address")
    assert bind.records(f"a.{ZONE}", "A") == []
    assert nsupdate(bind, command).returncode == 0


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


APPS = Key("apps")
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
"""


def test_grants_add_up_and_an_update_is_all_or_nothing(start):
    granted = start(Proxy, start(Bind), GRANTS, keys=[APPS])
    both = [f"update add e.apps.{ZONE} 60 TXT one", f"update add exact.{ZONE} 60 TXT two"]
    assert nsupdate(granted, *both, f"update delete ns1.{ZONE} A", key=APPS).returncode == 2
    assert granted.upstream.records(f"e.apps.{ZONE}", "TXT") == []
    assert nsupdate(granted, f"prereq yxdomain ns1.{ZONE}", *both, key=APPS).returncode == 0
    assert granted.upstream.records(f"e.apps.{ZONE}", "TXT") == ['"one"']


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
    assert proxy.metric("failures_total") == proxy.metric("failures_total", cause="server_refused") == 1

    mixed = addition("b.apps")
    mixed.add("outside", 60, "A", "192.0.2.1")
    assert ask(proxy, mixed, APPS).rcode() == REFUSED
    proxy.explains("no_grant", "different upstream keys")
    eventually(lambda: proxy.metric("upstream_key_accepted") == 2, "a probe with each key")


@pytest.mark.parametrize("inner_grant", ["", 'upstream_key = "inner"'], ids=["default key", "named key"])
def test_a_name_to_update_in_the_inner_view_shows_no_other_name_there(start, inner_grant):
    guest, inner = Key("guest"), Key("inner")
    keys = f"key inner; key {UPSTREAM.name};"
    views = f"""
        view inner {{ match-clients {{ {keys} }};
            zone "{ZONE}" {{ type primary; file "zone"; allow-update {{ {keys} }}; }}; }};
        view guest {{ match-clients {{ any; }}; }};"""
    grants = [
        f'allow = ["update"]\nnames = ["own.{ZONE}"]\n{inner_grant}',
        'allow = ["notify"]\nupstream_key = "guest"',
    ]
    # A named key would get every query if its grant came first.
    settings = "".join(f'[[grant]]\nidentity = "apps"\n{it}\n' for it in grants[:: -1 if inner_grant else 1])
    bind = start(Bind, keys=[guest, inner, UPSTREAM], zones=views, records="secret A 192.0.2.66\n")
    proxy = start(Proxy, bind, settings, [APPS, guest, inner], True)

    def update(*commands):
        return nsupdate(proxy, *commands, key=APPS)

    for prerequisite in ["yxdomain secret", "nxdomain secret", "yxdomain absent", "nxdomain absent"]:
        assert "REFUSED" in update(f"prereq {prerequisite}.{ZONE}").stdout
    proxy.explains("name_not_granted", "a prerequisite tests")
    assert update(f"prereq nxdomain own.{ZONE}", f"update add own.{ZONE} 60 TXT mine").returncode == 0
    assert bool(ask(proxy, query(f"own.{ZONE}", "TXT"), APPS).answer) == (not inner_grant)

    seen = set()
    for record, rdtype in [("CNAME secret", "A"), ("CNAME absent", "A"), ("MX 1 secret", "MX")]:
        changes = [f"update delete own.{ZONE}", f"update add own.{ZONE} 60 {record}.{ZONE}."]
        assert update(*changes).returncode == 0
        reply = ask(proxy, query(f"own.{ZONE}", rdtype), APPS)
        assert "192.0.2.66" not in reply.to_text()
        seen.add((reply.rcode(), *map(len, reply.sections[1:])))
    assert seen == {(REFUSED, 0, 0, 0) if inner_grant else (NOERROR, 1, 0, 0)}
