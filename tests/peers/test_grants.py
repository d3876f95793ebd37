"""Patterns, exceptions, targets and unsigned grants, with stock clients and real servers."""

import itertools
import struct

import dns.update
import pytest
from lab import wire
from lab.clients import dig, nsupdate
from lab.keys import CLIENT, UPSTREAM, Key
from lab.servers import APEX, ZONE, Bind, Knot, Proxy, cli

PC, OTHER = Key(f"pc.{ZONE}"), Key(f"other.{ZONE}")
DHCID = "AAIBY2/AuCccgoJbsaxcQc9TUapptP69lOjxfNuVAA2kjEA="


def grant(identity, filters):
    return f'[[grant]]\nidentity = "{identity}"\nallow = ["update"]\n{filters}\n'


@pytest.fixture(params=["bind", "knot"])
def behind(request, start):
    """Starts a proxy in front of a server that has `records`."""

    def start_both(settings, records=""):
        if request.param == "bind":
            server = start(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}", records=records)
        else:
            server = start(Knot, UPSTREAM, records=records)
        return start(Proxy, server, settings, keys=[CLIENT, PC, OTHER], resign=True), server

    return start_both


def succeeds(proxy, key, *commands, args=()):
    result = nsupdate(proxy, *(f"update {command}" for command in commands), key=key, args=args)
    assert result.stdout in ("", "update failed: REFUSED\n") and bool(result.stdout) == bool(
        result.returncode
    )
    return result.returncode == 0


def test_a_star_in_the_middle_and_self_at_the_end(behind):
    acme = grant(CLIENT.name, f'names = ["_acme-challenge.*.{ZONE}"]\nexcept_names = ["*.www.{ZONE}"]')
    proxy, server = behind(
        acme + grant(PC.name, 'names = ["*.self"]') + grant(OTHER.name, 'names = ["_a.self"]')
    )
    for key, allowed, refused in [
        (
            CLIENT,
            "_acme-challenge.new _acme-challenge.a.b",
            "_dmarc x._acme-challenge.new _acme-challenge _acme-challenge.www",
        ),
        (PC, "a.pc a.b.pc", "pc a.other"),
        (OTHER, "_a.other", "other x._a.other"),
    ]:
        for label in f"{allowed} {refused}".split():
            expected = label in allowed.split()
            assert succeeds(proxy, key, f"add {label}.{ZONE} 60 TXT x") == expected, label
            assert bool(server.records(f"{label}.{ZONE}", "TXT")) == expected


@pytest.mark.parametrize("filters", ['types = ["A", "DHCID", "TYPE65280"]', 'except_types = ["MX"]'])
@pytest.mark.parametrize("args", [[], ["-v"]])
def test_deleting_a_name_leaves_the_types_that_are_not_granted(behind, filters, args):
    records = f"pc A 192.0.2.1\npc DHCID {DHCID}\npc MX 1 mail\nodd TYPE65280 \\# 1 00\n"
    proxy, server = behind(grant(CLIENT.name, filters), records)
    assert succeeds(proxy, CLIENT, f"delete pc.{ZONE}", f"delete odd.{ZONE}", args=args)
    left = [kind for kind in ("A", "DHCID", "MX") if server.records(f"pc.{ZONE}", kind)]
    assert left == ["MX"] and not server.records(f"odd.{ZONE}", "TYPE65280")
    assert server.records(ZONE, "SOA")[0].split()[2] == "2"


@pytest.mark.parametrize("args", [[], ["-v"]])
@pytest.mark.parametrize("filters", ['types = ["A", "CNAME"]', 'except_types = ["TXT"]'])
def test_a_name_becomes_an_alias_only_if_nothing_stays_in_the_way(behind, filters, args):
    proxy, server = behind(grant(CLIENT.name, filters), "a A 192.0.2.1\nb A 192.0.2.1\nb TXT x\n")

    def becomes_alias(name):
        return succeeds(proxy, CLIENT, f"delete {name}", f"add {name} 60 CNAME {PC.name}", args=args)

    assert becomes_alias(f"a.{ZONE}") and server.records(f"a.{ZONE}", "CNAME") == [f"{PC.name}."]
    assert not becomes_alias(f"b.{ZONE}") and server.records(f"b.{ZONE}", "A") == ["192.0.2.1"]
    assert f"b.{ZONE}" in proxy.log


TWELVE_TYPES = (
    'types = ["A", "AAAA", "CNAME", "MX", "TXT", "SRV", "CAA", "PTR", "TLSA", "SSHFP", "NAPTR", "HTTPS"]'
)


@pytest.mark.parametrize("count", [65, 200])
@pytest.mark.parametrize("filters", [TWELVE_TYPES, 'except_types = ["MX"]'], ids=["types", "except_types"])
def test_one_update_makes_many_aliases(behind, filters, count):
    names = [f"host{number}.{ZONE}" for number in range(count)]
    proxy, server = behind(grant(CLIENT.name, filters), "".join(f"{it}. A 192.0.2.1\n" for it in names[::2]))
    commands = [command for it in names for command in (f"delete {it}", f"add {it} 60 CNAME {PC.name}")]
    assert succeeds(proxy, CLIENT, *commands)
    assert all(server.records(it, "CNAME") == [f"{PC.name}."] for it in names[:2] + names[-2:])
    assert server.records(ZONE, "SOA")[0].split()[2] == "2"


@pytest.mark.parametrize("what", ["", "NS", "NS ns.elsewhere.test"])
def test_a_delegation_keeps_its_ds_unless_that_is_granted(behind, what):
    records = f"plain NS ns.elsewhere.test.\nsigned NS ns.elsewhere.test.\nsigned DS 1 13 2 {'ab' * 32}\n"
    proxy, server = behind(grant(CLIENT.name, 'types = ["NS", "A"]'), records)
    assert not succeeds(proxy, CLIENT, f"delete signed.{ZONE} {what}")
    assert server.records(f"signed.{ZONE}", "DS")
    assert succeeds(proxy, CLIENT, f"delete plain.{ZONE} {what}")
    assert "NXDOMAIN" in dig(server, f"plain.{ZONE}", "NS")


def test_a_set_too_large_for_a_datagram_is_deleted_over_udp(behind):
    targets = [f"{letter * 60}.{PC.name}." for letter in "abcdefghijklmnopqrst"]
    records = "".join(f"_x._tcp SRV 0 0 1 {target}\n" for target in targets)
    proxy, server = behind(grant(PC.name, 'types = ["SRV"]\ntargets = ["*.self"]'), records)
    assert succeeds(proxy, PC, f"delete _x._tcp.{ZONE} SRV")
    assert not server.records(f"_x._tcp.{ZONE}", "SRV")


@pytest.mark.parametrize("wildcard", ["generic", "pc"])
def test_a_ptr_moves_in_one_update_beside_a_wildcard(behind, wildcard):
    filters = f'names = ["*.rev.{ZONE}"]\ntypes = ["PTR"]\ntargets = ["self"]'
    proxy, server = behind(grant(PC.name, filters), f"*.rev PTR {wildcard}\n7.rev PTR pc\n7.rev TXT x\n")
    assert succeeds(proxy, PC, f"delete 7.rev.{ZONE} PTR", f"add 8.rev.{ZONE} 60 PTR {PC.name}.")
    assert [server.records(f"{it}.rev.{ZONE}", "PTR") for it in (7, 8)] == [[], [f"{PC.name}."]]


def test_deleting_the_apex_under_exceptions_leaves_the_zone_whole(behind):
    proxy, server = behind(grant(CLIENT.name, 'except_types = ["MX"]'), "@ TXT x\n@ MX 1 mail\n")
    assert succeeds(proxy, CLIENT, f"delete {ZONE}")
    assert [kind for kind in ("SOA", "NS", "MX", "TXT") if server.records(ZONE, kind)] == ["SOA", "NS", "MX"]


@pytest.mark.parametrize("args", [[], ["-v"]])
@pytest.mark.parametrize("wildcard", ["generic", "pc"])
def test_a_host_writes_its_own_ptr_and_no_other(behind, args, wildcard):
    filters = f'names = ["*.rev.{ZONE}"]\ntypes = ["PTR"]\ntargets = ["self"]'
    proxy, server = behind(grant(f"*.{ZONE}", filters), f"*.rev PTR {wildcard}\n")
    address = f"7.rev.{ZONE}"

    def point(key, target, *first):
        return succeeds(proxy, key, *first, f"add {address} 60 PTR {target.name}.", args=args)

    assert not point(PC, OTHER)
    proxy.explains("target_not_granted", f"the target of the PTR record at {address}")
    assert point(PC, PC) and point(PC, PC) and point(PC, PC, f"delete {address} PTR")
    assert not point(OTHER, OTHER) and not point(OTHER, OTHER, f"delete {address} PTR")
    for what in ("", "PTR", f"PTR {PC.name}."):
        assert not succeeds(proxy, OTHER, f"delete {address} {what}", args=args)
    assert server.records(address, "PTR") == [f"{PC.name}."]
    assert succeeds(proxy, PC, f"delete {address}", args=args) and point(OTHER, OTHER)
    assert server.records(address, "PTR") == [f"{OTHER.name}."]


def test_pipelined_updates_that_need_look_ups_keep_their_order(behind):
    proxy, server = behind(grant(f"*.{ZONE}", 'types = ["PTR"]\ntargets = ["self"]'))

    ids = itertools.count(1)

    def change(key, verb, *args):
        update = dns.update.UpdateMessage(ZONE, id=next(ids))
        getattr(update, verb)("7", *args)
        return wire.Chain(key).sign(update.to_wire())

    turns = [(key, f"{key.name}.") for key in (PC, OTHER)] * 5
    steps = [
        step
        for key, host in turns
        for step in (change(key, "replace", 60, "PTR", host), change(key, "delete", "PTR", host))
    ]
    with wire.Connection.to(proxy) as connection:
        connection.send(*steps[:-1])
        assert [wire.rcode(connection.receive()) for _ in steps[:-1]] == [wire.NOERROR] * 19
    assert server.records(f"7.{ZONE}", "PTR") == [f"{OTHER.name}."]


def test_the_apis_grants_take_the_same_fields_and_outlast_a_restart(start):
    bind = start(Bind, records=f"pc A 192.0.2.1\npc MX 1 mail\n7 PTR {OTHER.name}.\n")
    proxy = start(Proxy, bind, 'state_dir = "state"')
    fields = {
        "allow": ["update"],
        "names": [f"*.{ZONE}"],
        "except_names": ["_a.*.self"],
        "except_types": ["MX"],
        "targets": ["self"],
    }
    key = proxy.create(PC.name, grants=[fields])
    proxy.restart()
    assert proxy.api("GET", f"/keys/{key.name}")["grants"] == [fields]
    assert succeeds(proxy, key, f"delete pc.{ZONE}", f"add 8.{ZONE} 60 PTR {PC.name}.")
    assert not bind.records(f"pc.{ZONE}", "A") and bind.records(f"pc.{ZONE}", "MX")
    assert not succeeds(proxy, key, f"delete 7.{ZONE}") and not succeeds(
        proxy, key, f"add _a.x.pc.{ZONE} 60 TXT x"
    )
    bad = {"name": "bad", "grants": [{"allow": ["update"], "targets": ["a*b"]}]}
    assert "targets[0]" in str(proxy.api("POST", "/keys", bad, expect=400))


@pytest.mark.parametrize("lends_key", [False, True])
def test_a_secondary_without_a_key_transfers_one_zone(start, tmp_path, lends_key):
    (tmp_path / "second").write_text(APEX)
    acl = f"allow-transfer {{ {f'key {UPSTREAM.name}' if lends_key else 'localhost'}; }};"
    zones = "".join(
        f'zone "{zone}" {{ type primary; file "{file}"; {acl} }};'
        for zone, file in [(ZONE, "zone"), ("second.test", "second")]
    )
    bind = start(Bind, keys=[UPSTREAM], zones=zones, files=[tmp_path / "second"])
    settings = f'[[grant]]\nunsigned = true\nfrom = ["127.0.0.5"]\nallow = ["transfer"]\nzones = ["{ZONE}"]\n'
    proxy = start(Proxy, bind, settings + f'upstream_key = "{UPSTREAM.name}"' * lends_key, resign=True)
    assert "XFR size: 4" in dig(proxy, "-b", "127.0.0.5", ZONE, "AXFR")
    assert "Transfer failed" in dig(proxy, "-b", "127.0.0.5", "second.test", "AXFR")
    assert "Transfer failed" in dig(proxy, "-b", "127.0.0.6", ZONE, "AXFR")
    assert cli("check", "--config", proxy.config).returncode == 0


def change(label, rtype, rclass, ttl, data):
    owner = label if label.endswith(".") else f"{label}.{ZONE}"
    return wire.name(owner) + struct.pack(">HHI", rtype, rclass, ttl) + wire.sized(data)


FAULTY_CHANGES = {
    "an address of three octets": change("a", 1, 1, 60, b"abc"),
    "a name outside the zone": change("a.other.test.", 1, 1, 60, b"abcd"),
    "an added ANY": change("a", 255, 1, 60, b""),
    "a deletion of a name with a TTL": change("a", 255, 255, 60, b""),
    "a deletion of a set with a TTL": change("a", 16, 255, 60, b""),
    "a deletion of AXFR": change("a", 252, 255, 0, b""),
    "a deletion of a record with a TTL": change("a", 16, 254, 60, b"\1x"),
}


@pytest.mark.parametrize("send", [wire.udp, wire.tcp])
@pytest.mark.parametrize("filters", ["", f'names = ["*.{ZONE}"]\ntypes = ["A"]'], ids=["open", "narrow"])
def test_a_faulty_update_gets_the_result_that_bind_gives(start, filters, send):
    server = start(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}")
    settings = 'upstream.timeout = "1m"\n' + grant(CLIENT.name, filters)
    proxy = start(Proxy, server, settings, keys=[CLIENT], resign=True)
    for what, record in FAULTY_CHANGES.items():
        update = struct.pack(">6H", 7, 5 << 11, 1, 0, 1, 0) + wire.question(ZONE, 6) + record
        alone = wire.rcode(send(server, wire.Chain(UPSTREAM).sign(update)))
        chain = wire.Chain(CLIENT)
        reply = chain.verify(send(proxy, chain.sign(update)))
        assert wire.rcode(reply) == alone and alone in (1, 10), what
    assert "cannot parse the request" in proxy.log and server.records(ZONE, "SOA")[0].split()[2] == "1"
