"""Unsigned DNS in, signed DNS out."""

import itertools
import os
import socket
import time
from dataclasses import replace
from types import SimpleNamespace

import dns.query
import pytest
from lab import sig0, tkey, wire
from lab.clients import addition, ask, dig, nsupdate, query
from lab.egress import Egress, toward
from lab.kerberos import REALM, SERVICE, Kdc
from lab.keys import CLIENT, UPSTREAM, Key
from lab.load import meanwhile
from lab.process import eventually, free_port
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Knot, Proxy, cli

RECORDS = "".join(f'r{n} TXT "{"x" * 200}"\n' for n in range(2000))
NUMBERS = itertools.count()


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


def secondary(primary, more=""):
    return f'zone "{ZONE}" {{ type secondary; primaries {{ 127.0.0.1 port {primary.port} {more}; }}; }};'


def add_once(door, tcp=False):
    """An update that fails if it is applied twice."""
    update = addition(name := f"n{next(NUMBERS)}.{ZONE}.")
    update.absent(name)
    assert ask(door, update, tcp=tcp).rcode() == 0
    return name


def test_a_bind_with_no_keys_is_secondary_of_a_knot_that_demands_tsig(start):
    knot = start(Knot, CLIENT, RECORDS)
    egress = start(Egress, toward(knot))
    assert "failed" in dig(knot, ZONE, "AXFR")
    bind = start(Bind, zones=secondary(egress.door), options="allow-notify { localhost; };")
    eventually(lambda: bind.records(f"r1999.{ZONE}", "TXT"), "the AXFR")
    assert nsupdate(egress.door, f"update add new.{ZONE} 60 A 192.0.2.1").returncode == 0
    wire.udp(bind, wire.message([wire.question()], flags=4 << 11))
    eventually(lambda: bind.records(f"new.{ZONE}", "A"), "the IXFR")
    assert egress.metric("egress_requests_total", outcome="forwarded") >= 4 and egress.metric("egress_up")
    assert egress.metric("upstream_latency_seconds_count") == 0


def test_a_bind_with_no_keys_notifies_a_secondary_that_demands_tsig(start):
    primary_port, secondary_port = free_port(), free_port()
    egress = start(Egress, f'server = "127.0.0.1:{secondary_port}"\nkey = "{CLIENT.name}"')
    also = f"notify explicit; notify-delay 0; also-notify {{ 127.0.0.1 port {egress.door.port}; }};"
    primary = start(Bind, options=also, port=primary_port)
    # BIND takes any NOTIFY from its primary's address, so that has to be another.
    front = start(Proxy, primary, 'unsigned.transfer = ["any"]', listen=["127.0.0.2"])
    zones = secondary(front).replace("127.0.0.1", "127.0.0.2")
    strict = start(
        Bind,
        keys=[CLIENT],
        zones=zones,
        options=f"allow-notify {{ key {CLIENT.name}; }};",
        port=secondary_port,
    )
    eventually(lambda: strict.records(ZONE, "SOA"), "the first transfer")
    assert wire.rcode(wire.udp(strict, wire.message([wire.question()], flags=4 << 11))) == wire.REFUSED
    assert nsupdate(primary, f"update add new.{ZONE} 60 A 192.0.2.1").returncode == 0
    eventually(lambda: strict.records(f"new.{ZONE}", "A"), "the NOTIFY")


def test_each_entry_has_its_own_key_and_clients(start, bind):
    far, other, door = (
        start(Proxy, bind, keys=[CLIENT, UPSTREAM]),
        UPSTREAM,
        SimpleNamespace(port=free_port()),
    )
    second = f'[[egress]]\nlisten = "127.0.0.1:{door.port}"\n' + toward(
        far, other, more='from = ["127.0.0.9"]'
    )
    egress = start(Egress, toward(far) + second, keys=[CLIENT, other])
    assert ask(egress.door, query()).answer and ask(door, query(), source="127.0.0.9").answer
    assert [far.metric("identity_requests_total", identity=key.name) for key in (CLIENT, other)] == [1, 1]
    for tcp in (False, True):
        assert ask(door, query(), tcp=tcp).rcode() == wire.REFUSED
    assert egress.explains("egress_refused", "egress.from")["egress"] == f"127.0.0.1:{door.port}"
    for request in (wire.Chain(CLIENT).sign(query().to_wire()), tkey.Ecdh().query.to_wire()):
        assert wire.rcode(wire.udp(egress.door, request)) == wire.REFUSED
    with egress.reloading():
        egress.configure(egress.head + toward(far, other))
    assert (
        ask(egress.door, query()).answer and far.metric("identity_requests_total", identity=other.name) == 2
    )
    assert ask(door, query(), source="127.0.0.9").rcode() == wire.REFUSED


def test_two_proxies_roll_3_second_keys_under_updates_and_lose_none(start, bind):
    far, names = start(Proxy, bind, 'tkey.max_lifetime = "3s"'), []
    egress = start(Egress, toward(far, negotiate="ecdh"))
    assert far.metric("keys", source="tkey") == 0
    with meanwhile(*(lambda tcp=tcp: names.append(add_once(egress.door, tcp)) for tcp in (False, True))):
        eventually(lambda: far.metric("keys_removed_total", reason="deleted") >= 4, "four rollovers")
    zone = {
        f"{rrset.name}"
        for message in dns.query.xfr("127.0.0.1", ZONE, port=bind.port, relativize=False)
        for rrset in message.answer
    }
    assert set(names) <= zone and len(far.events(audit="update")) <= len(names)
    assert far.metric("failures_total") == egress.metric("failures_total") == 0
    assert CLIENT.name not in {event["key"] for event in far.events(audit="update")}


@pytest.mark.parametrize("tcp", [False, True])
def test_no_request_fails_after_the_far_side_restarts(start, bind, tcp):
    far = start(Proxy, bind)
    egress = start(Egress, toward(far, negotiate="ecdh"))
    for action in (lambda: add_once(egress.door, tcp), lambda: ask(egress.door, query(), tcp=tcp).answer) * 2:
        assert action()
        far.restart()
    assert (
        egress.metric("failures_total") == 0 and egress.metric("egress_renewals_total", result="success") == 4
    )


def tampering(start, far, tamper):
    """Relays to `far`: each TKEY query twice, and other replies as `tamper` makes them."""

    def script(request):
        reply = (wire.udp if request.peer else wire.tcp)(far, request.data)
        yield wire.tcp(far, request.data) if request.question[-4:-2] == b"\0\xf9" else tamper(request, reply)

    return start(Scripted, script)


def badkey(request, _):
    return wire.append(
        request.reply(flags=wire.NOTAUTH), replace(request.tsig, mac=b"", error=wire.BADKEY).record()
    )


@pytest.mark.parametrize("tcp", [False, True])
def test_a_forged_badkey_does_not_get_an_update_applied_twice(start, bind, tcp):
    far = start(Proxy, bind)
    egress = start(Egress, toward(tampering(start, far, badkey), negotiate="ecdh"))
    assert ask(egress.door, addition(f"forged.{ZONE}."), tcp=tcp).rcode() == wire.SERVFAIL
    assert (
        egress.explains("egress_no_key", "does not confirm")
        and far.metric("requests_total", opcode="update") == 1
    )


def test_a_retransmitted_update_is_sent_once(start, bind):
    far = start(Proxy, bind)
    egress, update = start(Egress, toward(far, negotiate="ecdh")), addition(f"again.{ZONE}.").to_wire()
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(10)
        for copies in (2, 1):
            for _ in range(copies):
                sock.sendto(update, ("127.0.0.1", egress.door.port))
            assert [wire.rcode(sock.recv(512)) for _ in range(copies)] == [0] * copies
    assert far.metric("requests_total", opcode="update") == 1


def test_a_reload_that_leaves_the_entry_alone_keeps_its_key(start, bind):
    egress = start(Egress, entry := toward(start(Proxy, bind), negotiate="ecdh"))
    assert add_once(egress.door)
    with egress.reloading():
        egress.configure(f"{egress.head}{entry}# changed")
    assert add_once(egress.door) and egress.metric("egress_renewals_total") == 1


def test_forged_badkeys_cause_no_storm(start, bind):
    far = start(Proxy, bind)
    egress, began = start(Egress, toward(tampering(start, far, badkey), negotiate="ecdh")), time.monotonic()
    with meanwhile(*[lambda: ask(egress.door, query(), tcp=True)] * 20) as counts:
        eventually(lambda: sum(counts) > 60, "many requests")
    assert far.metric("tkey_requests_total", mode="ecdh") / 2 <= 1 + 2 * (time.monotonic() - began)
    assert egress.explains("egress_rejects_key")


def test_a_spontaneous_deletion_is_obeyed_and_not_passed_on(start):
    keys = []

    def script(request):
        if request.question[-4:-2] == b"\0\xf9":
            (record,) = [record for record in wire.records(request.plain) if record.rdtype == tkey.TKEY]
            asked = tkey.Reply(request.plain)
            if asked.tkey.mode == tkey.RESOLVER_ASSIGNED:
                keys.append(Key(asked.name, secret=tkey.unwrap(UPSTREAM, asked.tkey.key)))
            reply = request.reply([wire.record(record.owner.to_wire(), tkey.TKEY, record.rdata, 255, 0)])
        else:
            reply = request.reply(
                [wire.soa(1)], additional=[tkey.Query(tkey.DELETE, request.tsig.key).record()]
            )
        chain = wire.Chain(next(key for key in [UPSTREAM, *keys] if key.name == request.tsig.key))
        chain.verify(request.data)
        yield chain.sign(reply)

    entry = toward(start(Scripted, script), UPSTREAM, "resolver-assigned", 'wrap = "aes"')
    egress = start(Egress, entry, keys=[UPSTREAM])
    for count in (1, 2):
        reply = ask(egress.door, query())
        assert reply.answer and not reply.additional and len(keys) == count


def test_without_a_key_nothing_leaves_and_doctor_says_why(start, bind):
    far = start(
        Proxy, bind, f'unsigned.update = ["any"]\n[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update"]'
    )
    egress = start(Egress, toward(far, negotiate="ecdh"), upstream=bind)
    assert ask(egress.door, addition(f"never.{ZONE}.")).rcode() == wire.SERVFAIL
    assert egress.explains("egress_no_key", "REFUSED") and not egress.metric("egress_up")
    assert far.metric("requests_total", opcode="update") == 0
    result = cli("doctor", "--config", egress.config)
    assert result.returncode == 1 and "fail  egress" in result.stdout and "may not negotiate" in result.stdout
    with far.reloading():
        far.configure(f'[[grant]]\nidentity = "{CLIENT.name}"\nallow = ["update", "tkey"]')
    result = cli("doctor", "--config", egress.config)
    assert (
        result.returncode == 0 and "ok    egress" in result.stdout and far.metric("keys", source="tkey") == 0
    )
    assert add_once(egress.door)


@pytest.mark.parametrize("negotiate", [None, "ecdh"])
def test_a_host_name_is_looked_up_again_on_failure(start, bind, tmp_path, negotiate):
    old = start(Proxy, bind, listen=["127.0.0.2"])
    (hosts := tmp_path / "hosts").write_text("127.0.0.2 far.test\n")
    entry = toward(old, negotiate=negotiate, more='timeout = "500ms"').replace("127.0.0.1", "far.test")
    egress = start(Egress, entry, env={"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": str(hosts)})
    assert add_once(egress.door) and add_once(egress.door, tcp=True)
    old.kill()
    start(Proxy, bind, listen=["[::1]"], port=old.port)
    (tmp_path / "new").write_text("::1 far.test\n")
    (tmp_path / "new").replace(hosts)
    eventually(lambda: ask(egress.door, query()).answer, "the new address")
    assert add_once(egress.door, tcp=True) and egress.explains("egress_unreachable")


@pytest.mark.parametrize("negotiate", [None, "ecdh"])
def test_everything_leaves_from_the_source_address(start, bind, negotiate):
    rights = 'allow = ["update", "transfer", "tkey"]\nfrom = ["127.0.0.7"]'
    far = start(Proxy, bind, f'[[grant]]\nidentity = "{CLIENT.name}"\n{rights}')
    egress = start(Egress, toward(far, negotiate=negotiate, more='source = "127.0.0.7"'))
    assert add_once(egress.door) and add_once(egress.door, tcp=True)
    assert "XFR size" in dig(egress.door, ZONE, "AXFR")
    assert "ok    egress" in cli("doctor", "--config", egress.config).stdout

    for source, words in (("127.0.0.8", ""), ("192.0.2.99", "cannot send from 192.0.2.99")):
        with egress.reloading():
            egress.configure(egress.head + toward(far, negotiate=negotiate, more=f'source = "{source}"'))
        assert ask(egress.door, addition("elsewhere")).rcode() != wire.NOERROR
        far.explains("address_not_granted") if not words else egress.explains("egress_no_key", words)
    egress.configure(egress.head + toward(far, more='source = "::1"'))
    assert "both be IPv4 or both be IPv6" in cli("check", "--config", egress.config).stdout


def test_a_host_name_is_followed_before_any_request_is_lost(start, bind, tmp_path):
    old = start(Proxy, bind, listen=["127.0.0.2"])
    new = start(Proxy, bind, listen=["127.0.0.3"], port=old.port)
    (hosts := tmp_path / "hosts").write_text("127.0.0.2 far.test\n")
    entry = toward(old).replace("127.0.0.1", "far.test")
    egress = start(Egress, entry, env={"LD_PRELOAD": "libnss_wrapper.so", "NSS_WRAPPER_HOSTS": str(hosts)})
    assert add_once(egress.door)
    old.freeze()
    hosts.write_text("127.0.0.3 far.test\n")
    # The wrapper reads the file again only if its time differs by a whole second.
    os.utime(hosts, (1, 1))
    egress.await_log("127.0.0.3")
    assert add_once(egress.door) and new.metric("identity_requests_total") == 1


def test_a_sig0_key_bootstraps(start, bind, tmp_path):
    server = sig0.Pair(tmp_path, "server.test", "ED25519")
    client = sig0.Pair(tmp_path, "site.test", "ED25519")
    settings = f'keys.public_files = ["{client.public_file}"]\nsig0.key_file = "{server.private_file}"\n'
    far = start(Proxy, bind, settings + '[[grant]]\nidentity = "site.test"\nallow = ["update", "tkey"]')
    more = f'sig0_key_file = "{client.private_file}"\nserver_key_files = ["{server.public_file}"]'
    assert add_once(start(Egress, toward(far, None, "server-assigned", more)).door)


def test_a_keytab_bootstraps_toward_binds_own_gss(start):
    kdc = start(Kdc)
    policy = f"update-policy {{ grant site@{REALM} zonesub ANY; }};"
    zones = f'zone "{ZONE}" {{ type primary; file "zone"; {policy} }};'
    far = start(Bind, options=f'tkey-gssapi-keytab "{kdc.keytab}";', zones=zones)
    more = f'keytab = "{kdc.add("site")}"\nservice = "{SERVICE}"\nlifetime = "3s"'
    egress = start(Egress, toward(far, None, "gss", more))
    with meanwhile(lambda: add_once(egress.door)):
        eventually(lambda: egress.metric("egress_renewals_total", result="success") >= 3, "two rollovers")
    assert egress.metric("failures_total") == 0
    kdc.add(SERVICE).replace(kdc.keytab)
    eventually(lambda: egress.metric("egress_renewals_total", result="failure"), "the stale ticket")
    assert add_once(egress.door)


@pytest.mark.parametrize(
    "entry, words",
    [
        ('server = "192.0.2.1"', "egress.key: this setting is required"),
        ('key = "a"', "either server or via_kx"),
        ('server = "127.0.0.1:5401"\nkey = "a"', "listens there"),
        ('via_kx = "host.test"\nkey = "a"\nnegotiate = "ecdh"', "kx.resolver"),
        ('server = "192.0.2.1"\nnegotiate = "gss"', "egress.service"),
        ('server = "192.0.2.1"\nkey = "a"\nnegotiate = "resolver-assigned"', "RSA key"),
        ('server = "192.0.2.1"\nkey = "a"\nlifetime = "1h"', "lifetime"),
    ],
)
def test_a_bad_entry_is_named(tmp_path, entry, words):
    (tmp_path / "keys").write_text(Key("a").statement)
    (tmp_path / "c.toml").write_text(f'keys.files = ["keys"]\n[[egress]]\nlisten = "127.0.0.1:5401"\n{entry}')
    result = cli("check", "--config", tmp_path / "c.toml")
    assert result.returncode == 1 and words in result.stdout, result.stdout
