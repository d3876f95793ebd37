"""A legacy server's requests, sent on to a primary that demands TLS."""

import socket
import time
from types import SimpleNamespace

import pytest
from lab import wire
from lab.clients import ask, nsupdate, query
from lab.egress import Egress, toward
from lab.keys import CLIENT, UPSTREAM
from lab.process import eventually, free_port
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, cli
from lab.tls import HOST, Authority, TlsPort, TlsProxy

NAMES = "".join(f"h{n} A 192.0.2.1\n" for n in range(5000))
LONG = "".join(f'long TXT "{n:0200}"\n' for n in range(8))


@pytest.fixture
def authority(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def primary(start, authority):
    def primary(options="", pair=None):
        tls, (cert, key) = SimpleNamespace(port=free_port()), pair or authority.issue()
        zones = f"""tls ours {{ cert-file "{cert}"; key-file "{key}"; {options} }};
            zone "{ZONE}" {{ type primary; file "zone"; allow-update {{ key {CLIENT.name}; }};
                allow-transfer port {tls.port} transport tls {{ key {CLIENT.name}; }}; }};"""
        listen = f"listen-on port {tls.port} tls ours {{ 127.0.0.1; }};"
        bind = start(Bind, version="9.20", keys=[CLIENT], records=NAMES + LONG, options=listen, zones=zones)
        bind.tls = tls
        return bind

    return primary


def over_tls(server, authority, name=HOST, more="", **options):
    name = f'server_name = "{name}"' if name else ""
    return toward(server, more=f'tls = true\nca_file = "{authority.cert}"\n{name}\n{more}', **options)


def test_a_legacy_secondary_pulls_from_a_primary_that_demands_tls(start, primary, authority):
    bind = primary()
    egress = start(Egress, over_tls(bind.tls, authority))
    zone = f"""zone "{ZONE}" {{ type secondary; file "copy";
        primaries port {egress.door.port} {{ 127.0.0.1; }}; }};"""
    secondary = start(Bind, zones=zone)
    assert eventually(lambda: secondary.records(f"h4999.{ZONE}", "A"), egress.log) == ["192.0.2.1"]


def test_datagrams_go_over_one_kept_connection(start, primary, authority):
    bind = primary()
    egress = start(Egress, over_tls(bind.tls, authority))
    assert eventually(lambda: ask(egress.door, query()).answer, egress.log)
    before = egress.metric("egress_connects_total")
    for n in range(50):
        assert ask(egress.door, query(f"h{n}.{ZONE}", "A")).answer
    assert egress.metric("egress_connects_total") - before <= 1
    assert nsupdate(egress.door, f"update add new.{ZONE} 60 A 192.0.2.7").returncode == 0
    assert bind.records(f"new.{ZONE}", "A") == ["192.0.2.7"]

    long = wire.message([wire.question(f"long.{ZONE}", 16)])
    cut = wire.udp(egress.door, long)
    assert wire.flags(cut) & wire.TC and len(cut) <= 512
    assert sum(record.rdtype == 16 for record in wire.records(wire.tcp(egress.door, long))) == 8


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("name", "for another name"),
        ("no name", "for another name"),
        ("authority", "not from a trusted CA"),
        ("authority's own", "it may be a CA's own"),
        ("certificate version", "not X.509 version 3"),
        ("version", "TLS 1.3"),
        ("client", "demands a certificate"),
    ],
)
def test_a_server_that_cannot_be_trusted_gets_nothing(start, primary, authority, tmp_path, fault, words):
    options = {"version": "protocols { TLSv1.2; };", "client": f'ca-file "{authority.cert}";'}
    pairs = {
        "authority's own": (authority.cert, authority.key),
        "certificate version": authority.issue_version_1(),
    }
    bind = primary(options.get(fault, ""), pairs.get(fault))
    trusted = Authority(tmp_path, "other") if fault == "authority" else authority
    name = {"name": "other.test", "no name": None}.get(fault, HOST)
    egress = start(Egress, over_tls(bind.tls, trusted, name))
    for args in [], ["-v"]:
        assert "SERVFAIL" in nsupdate(egress.door, f"update add new.{ZONE} 60 A 192.0.2.7", args=args).stdout
    egress.explains("egress_tls", words)
    assert not bind.records(f"new.{ZONE}", "A")


def test_there_is_no_fallback_to_plain_text(start, primary, authority):
    bind = primary()
    egress = start(Egress, over_tls(bind, authority, more='timeout = "1s"'))
    for args in [], ["-v"]:
        assert "SERVFAIL" in nsupdate(egress.door, f"update add new.{ZONE} 60 A 192.0.2.7", args=args).stdout
    assert not bind.records(f"new.{ZONE}", "A")


def test_datagrams_for_a_stalled_primary_keep_to_the_limit_on_connections(start, primary, authority):
    bind = primary()
    egress = start(Egress, over_tls(bind.tls, authority, more="[limits]\nupstream_connections = 4"))
    assert ask(egress.door, query()).answer
    before = egress.metric("egress_connects_total")
    bind.freeze()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(20)
        for n in range(40):
            message = wire.message([wire.question(f"h{n}.{ZONE}", 1)], ident=n)
            sock.sendto(message, ("127.0.0.1", egress.door.port))
            time.sleep(0.04)
        assert egress.metric("egress_connects_total") - before <= 4
        bind.thaw()
        assert [wire.rcode(sock.recv(512)) for _ in range(40)] == [wire.NOERROR] * 40


def test_an_entry_shows_its_own_certificate(start, primary, authority):
    bind, (cert, key) = primary(f'ca-file "{authority.cert}";'), authority.issue("secondary")
    egress = start(Egress, over_tls(bind.tls, authority, more=f'cert_file = "{cert}"\nkey_file = "{key}"'))
    assert ask(egress.door, query()).answer


def test_an_entry_negotiates_its_keys_over_tls(start, authority):
    grant = f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update", "tkey"]\nrequire_tls = true'
    remote = start(TlsProxy, start(Bind), TlsPort(authority), grant)
    egress = start(Egress, over_tls(remote.tls, authority, negotiate="ecdh"))
    assert nsupdate(egress.door, f"update add new.{ZONE} 60 A 192.0.2.7").returncode == 0, egress.log
    assert remote.upstream.records(f"new.{ZONE}", "A") and remote.metric("keys", source="tkey") == 1


def test_an_entry_takes_a_transfer_with_messages_that_are_only_padding(start):
    padding = [wire.opt(options=b"\0\x0c" + wire.sized(bytes(400)))]
    address = wire.record(wire.name(f"www.{ZONE}"), 1, bytes(4))

    def script(request):
        for records in [wire.soa(1)], [], [address], [], [wire.soa(1)]:
            yield request.signed(request.reply(records, additional=padding))

    egress = start(Egress, toward(start(Scripted, script), UPSTREAM), keys=[UPSTREAM])
    replies = wire.stream(egress.door, wire.message([wire.question(ZONE, 252)], additional=[wire.opt()]))
    assert {wire.rcode(reply) for reply in replies} == {wire.NOERROR}
    assert [r.rdtype for reply in replies for r in wire.records(reply) if r.section == 0] == [6, 1, 6]


@pytest.mark.parametrize("name", [HOST, "other.test"])
def test_doctor_tries_an_entry_over_tls(start, primary, authority, name):
    egress = start(Egress, over_tls(primary().tls, authority, name), upstream=start(Bind))
    result = cli("doctor", "--config", egress.config)
    assert (result.returncode == 0) == (name == HOST), result.stdout
    assert ("for another name" in result.stdout) == (name != HOST)


def test_a_reload_that_turns_tls_on_ends_plain_text_at_once(start, primary, authority):
    bind = primary()
    egress = start(Egress, toward(bind))
    assert all(ask(egress.door, query(), tcp=tcp).answer for tcp in (False, True))
    assert wire.rcode(wire.tcp(egress.door, wire.message([wire.question(ZONE, 252)]))) == wire.REFUSED
    for name, rcode in (HOST, wire.NOERROR), ("other.test", wire.SERVFAIL):
        with egress.reloading():
            egress.configure(egress.head + over_tls(bind.tls, authority, name))
        assert wire.rcode(wire.tcp(egress.door, wire.message([wire.question(ZONE, 252)]))) == rcode
        assert ask(egress.door, query()).rcode() == rcode
