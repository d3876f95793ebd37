"""KX records, in zones that BIND's tools sign."""

import re
import time
from dataclasses import replace
from types import SimpleNamespace
from urllib.parse import quote

import pytest
from lab import tkey, wire
from lab.clients import addition, ask
from lab.egress import Egress
from lab.kerberos import REALM, Context, Kdc
from lab.keys import CLIENT, Key
from lab.process import eventually
from lab.scripted import Scripted
from lab.servers import APEX, ZONE, Bind, Proxy, cli
from lab.zones import sign

GATEWAY, STRANGER = Key(f"first.{ZONE}"), Key(f"stranger.{ZONE}")
RECORDS = """
host KX 20 alias
host KX 10 FiRsT
host KX 30 Ab.unsigned
host A 127.0.0.4
first A 127.0.0.2
alias CNAME second
second AAAA ::1
nickname CNAME host
lone A 127.0.0.4
to-lone CNAME lone
*.wild KX 1 first
tampered KX 1 second
stripped KX 1 first
hidden KX 1 first
hidden A 127.0.0.4
unsigned NS ns1
expired NS ns1
child NS ns1
"""


@pytest.fixture(scope="module", params=[[], ["-3", "-"]], ids=["nsec", "nsec3"])
def world(request, start_shared, tmp_path_factory):
    folder, children = tmp_path_factory.mktemp("zones"), f"host KX 1 first.{ZONE}.\nab A 127.0.0.4\n"
    sign(folder, f"expired.{ZONE}", children, "-s", "now-7200", "-e", "now-3600")
    sign(folder, f"child.{ZONE}", children, "-e", "now+1800")
    (folder / f"unsigned.{ZONE}.signed").write_text(APEX + children)
    anchor, signed = sign(folder, ZONE, RECORDS, *request.param), folder / f"{ZONE}.signed"
    text = re.sub(r"(?m)^(tampered\S+\s.*\sKX\s+1) second", r"\1 first", signed.read_text())
    signed.write_text(
        re.sub(r"(?m)^(stripped\S+\s.*RRSIG\s+KX|hidden\S+\s+\d+ IN (RRSIG\s+)?KX)\s.*\n", "", text)
    )
    files = list(folder.glob("*.signed"))
    zones = "".join(f'zone "{file.stem}" {{ type primary; file "{file.name}"; }};' for file in files)
    bind = start_shared(Bind, zones=zones, files=files)
    return SimpleNamespace(
        bind=bind,
        nsec3=bool(request.param),
        anchor=anchor,
        flags=["--resolver", f"127.0.0.1:{bind.port}", "--trust-anchor", anchor],
        settings=f'[kx]\nresolver = "127.0.0.1:{bind.port}"\ntrust_anchor_file = "{anchor}"\n',
    )


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind)


REFUSALS = [
    ("host.unsigned", "is unsigned", "kx_unsigned"),
    ("ab.unsigned", "is unsigned", "kx_unsigned"),
    ("host.expired", "is bogus", "kx_bogus"),
    ("tampered", "does not verify", "kx_bogus"),
    ("stripped", "has no signature", "kx_bogus"),
    ("hidden", "is bogus", "kx_bogus"),
]


def test_the_command_prints_exchangers_and_their_state(world):
    def kx(host):
        result = cli("kx", host, *world.flags)
        return result.returncode, result.stdout.splitlines()

    for host in ("host", "HOST", "nickname"):
        code, (state, *lines) = kx(f"{host}.{ZONE}")
        assert code == 0 and state.startswith("secure"), state
        assert (
            lines[:2] == [f"10 first.{ZONE} 127.0.0.2", f"20 alias.{ZONE} ::1"] and "is unsigned" in lines[2]
        )
    assert world.nsec3 or "its wildcard" in kx(f"a.wild.{ZONE}")[1][0], "hickory's limit, as documented"
    for host in ["host.child"] + ["a.wild"] * world.nsec3:
        assert (lines := kx(f"{host}.{ZONE}")[1])[1:] == [f"1 first.{ZONE} 127.0.0.2"], lines
    for host in ("lone", "to-lone", "absent"):
        assert kx(f"{host}.{ZONE}") == (
            0,
            [f"secure: {host}.{ZONE} has no KX, and so is its own key exchanger"],
        )
    for host, words, _ in REFUSALS:
        code, lines = kx(f"{host}.{ZONE}")
        assert code == 1 and words in lines[0], lines
    assert "no trust anchor covers it" in kx("elsewhere.test")[1][0]


def test_an_address_leads_to_its_host_through_a_signed_reverse_tree(start, tmp_path):
    v4, v6, unsigned = "2.0.192.in-addr.arpa", "8.b.d.0.1.0.0.2.ip6.arpa", "100.51.198.in-addr.arpa"
    pointers = f"1 PTR HoSt.{ZONE}.\n2 CNAME 2.part\n2.part PTR lone.{ZONE}.\n3 PTR lone.{ZONE}.\n"
    anchors = [
        sign(tmp_path, ZONE, "host KX 10 first\nfirst A 127.0.0.2\nlone A 127.0.0.4\n"),
        sign(tmp_path, v4, pointers),
        sign(tmp_path, v6, f"1{'.0' * 23} PTR host.{ZONE}.\n"),
    ]
    (tmp_path / "anchors").write_text("".join(anchor.read_text() for anchor in anchors))
    (tmp_path / f"{unsigned}.signed").write_text(APEX + pointers)
    signed = tmp_path / f"{v4}.signed"
    signed.write_text(re.sub(r"(?m)^(3\.\S+\s.*\sPTR\s+)lone", r"\1host", signed.read_text()))
    files = list(tmp_path.glob("*.signed"))
    zones = "".join(f'zone "{file.stem}" {{ type primary; file "{file.name}"; }};' for file in files)
    flags = ["--resolver", f"127.0.0.1:{start(Bind, zones=zones, files=files).port}"]

    for address, code, expected in [
        ("192.0.2.1", 0, f"10 first.{ZONE} 127.0.0.2"),
        ("2001:db8::1", 0, f"secure: 2001:db8::1 is host.{ZONE}"),
        ("192.0.2.2", 0, f"lone.{ZONE} has no KX"),
        ("192.0.2.3", 1, "the PTR of 192.0.2.3 is bogus"),
        ("192.0.2.4", 1, "there is none"),
        ("198.51.100.1", 1, "is unsigned"),
    ]:
        result = cli("kx", address, *flags, "--trust-anchor", tmp_path / "anchors")
        assert result.returncode == code and expected in result.stdout, result.stdout


def test_neither_another_anchor_nor_an_ad_bit_is_enough(start, world, tmp_path):
    def vouch(request):
        reply = wire.tcp(world.bind, request.data)
        yield reply[:3] + bytes([reply[3] | wire.AD]) + reply[4:]

    resolver = ["--resolver", f"127.0.0.1:{start(Scripted, vouch).port}"]
    for host, anchor in [("tampered", world.anchor), ("host", sign(tmp_path, ZONE, ""))]:
        result = cli("kx", f"{host}.{ZONE}", *resolver, "--trust-anchor", anchor)
        assert result.returncode == 1 and "is bogus" in result.stdout


def test_a_key_of_another_class_is_no_anchor(start, world, tmp_path):
    sign(tmp_path, ZONE, "host KX 1 planted\n")
    zones = f'zone "{ZONE}" {{ type primary; file "{ZONE}.signed"; }};'
    other = start(Bind, zones=zones, files=[tmp_path / f"{ZONE}.signed"])

    def plant(request):
        reply = wire.tcp(other, request.data)
        if not planted and request.question[-4:-2] == b"\0\x30":
            genuine = wire.records(wire.tcp(world.bind, request.data))
            planted.extend(
                replace(record, rdclass=3) for record in wire.records(reply) if record.rdtype == 48
            )
            records = [record for record in genuine + planted if record.section == 0]
            reply = request.reply(
                [wire.record(wire.name(ZONE), r.rdtype, r.rdata, r.rdclass) for r in records]
            )
        yield reply

    planted = []
    result = cli(
        "kx", f"host.{ZONE}", "--resolver", f"127.0.0.1:{start(Scripted, plant).port}", *world.flags[2:]
    )
    assert result.returncode == 1 and "another class" in result.stdout


@pytest.fixture
def exchangers(start, bind):
    first = start(Proxy, bind, listen=["127.0.0.2"])
    return [first, *(start(Proxy, bind, listen=[host], port=first.port) for host in ("[::1]", "127.0.0.4"))]


def test_exchangers_are_tried_by_preference_and_the_host_only_on_a_denial(world, exchangers):
    first, second, itself = exchangers

    def negotiate(host):
        target = ["--via-kx", f"{host}.{ZONE}:{first.port}", "--key", first.folder / "keys"]
        return cli("tkey", "negotiate", *target, *world.flags)

    assert "at 127.0.0.2:" in negotiate("host").stdout and first.metric("keys", source="tkey") == 1
    first.kill()
    assert "at [::1]:" in negotiate("host").stdout
    second.kill()
    assert [negotiate(host).returncode for host in ("host", "hidden", "ab.unsigned")] == [1, 1, 1]
    assert itself.metric("requests_total") == 0 and "at 127.0.0.4:" in negotiate("lone").stdout


def test_an_egress_entry_finds_its_exchanger_and_fails_over(start, bind, world, exchangers):
    first, second, _ = exchangers
    entry = (
        f'via_kx = "host.{ZONE}:{first.port}"\nkey = "{CLIENT.name}"\nnegotiate = "ecdh"\ntimeout = "500ms"\n'
    )
    egress = start(Egress, entry + world.settings)
    assert ask(egress.door, addition(f"via.{ZONE}.")).rcode() == 0 and bind.records(f"via.{ZONE}", "A")
    assert second.metric("requests_total") == 0
    first.kill()
    eventually(lambda: ask(egress.door, addition(f"via.{ZONE}.")).rcode() == 0, "the second exchanger")
    assert second.metric("requests_total", opcode="update") == 1


class OnBehalf(tkey.Ecdh):
    def __init__(self, host):
        super().__init__(lifetime=10**5)
        self.message = wire.append(
            self.query.to_wire(), wire.record(wire.name(f"{host}.{ZONE}"), 36, bytes(3))
        )

    def send(self, server, signer):
        return tkey.exchange(server, self.message, signer)


GRANTS = f"""
[[grant]]
identity = "*.{ZONE}"
allow = ["update", "tkey"]
names = ["self"]
[[grant]]
identity = "{STRANGER.name}"
allow = ["delegate"]
"""


def test_a_gateway_gets_a_key_with_the_identity_of_a_host_that_names_it(start, bind, world, tmp_path):
    proxy = start(Proxy, bind, 'state_dir = "state"\n' + world.settings + GRANTS, keys=[CLIENT])
    grants = [
        {"allow": ["delegate"], "names": [f"*.child.{ZONE}"]},
        {"allow": ["update"], "names": [f"own.{ZONE}"]},
    ]
    gateway, agreement = proxy.create(GATEWAY.name, grants=grants), OnBehalf("Host.child")
    key = agreement.key(reply := agreement.send(proxy, gateway))
    assert reply.tkey.expiration <= time.time() + 1800, "no longer than the signature"
    proxy.restart()
    results = [
        ask(proxy, addition(f"{name}.{ZONE}."), key).rcode() for name in ("host.child", "first", "own")
    ]
    assert results == [0, wire.REFUSED, wire.REFUSED] and bind.records(f"host.child.{ZONE}", "A")
    listed = proxy.api("GET", f"/keys/{key.name}")
    assert (listed["identity"], listed["gateway"]) == (f"host.child.{ZONE}", GATEWAY.name)
    assert OnBehalf("host").send(proxy, gateway).error == wire.REFUSED and proxy.explains(
        "no_grant", "delegate"
    )
    assert tkey.Ecdh().error(proxy, key) == wire.REFUSED and tkey.delete(proxy, key, gateway) == 0

    (tmp_path / "gateway").write_text(gateway.statement)
    target = ["--server", f"127.0.0.1:{proxy.port}", "--key", tmp_path / "gateway"]
    assert cli("tkey", "negotiate", *target, "--on-behalf-of", f"host.child.{ZONE}").returncode == 0
    eventually(lambda: proxy.events(audit="negotiation", on_behalf_of=f"host.child.{ZONE}"), "the audit line")
    assert len(proxy.listing("source=tkey")) == 1
    proxy.revoke(gateway)
    assert proxy.listing("source=tkey") == []


def test_delegation_is_refused_with_the_reason(start, bind, world):
    grants = GRANTS + f'[[grant]]\nidentity = "{GATEWAY.name}"\nallow = ["delegate"]\n'
    proxy = start(Proxy, bind, world.settings + grants, keys=[GATEWAY, STRANGER, CLIENT])
    assert OnBehalf("host").send(proxy, GATEWAY).error == 0, "the exchanger's case does not matter"
    for host, words, cause in [*REFUSALS, ("lone", "names this identity", "kx_not_named")]:
        assert OnBehalf(host).send(proxy, GATEWAY).error == wire.REFUSED and proxy.explains(cause, words)
    for signer, cause in [(STRANGER, "kx_not_named"), (CLIENT, "no_grant")]:
        assert OnBehalf("host").send(proxy, signer).error == wire.REFUSED and proxy.explains(
            cause, f"host.{ZONE}"
        )
    with proxy.reloading():
        proxy.configure(grants)
    assert OnBehalf("host").send(proxy, GATEWAY).error == wire.REFUSED and proxy.explains("kx_lookup")
    assert proxy.metric("keys", source="tkey") == 1


def test_a_delegated_key_ends_with_the_principal_that_has_negotiated_it(start, bind, tmp_path):
    anchor = sign(tmp_path, ZONE, "host KX 10 first\nfirst A 127.0.0.2\n")
    zone = f'zone "{ZONE}" {{ type primary; file "{ZONE}.signed"; }};'
    resolver, kdc = start(Bind, zones=zone, files=[tmp_path / f"{ZONE}.signed"]), start(Kdc)
    gateway = f"host/first.{ZONE}"
    settings = f"""state_dir = "state"
        {kdc.settings}
        [kx]
        resolver = "127.0.0.1:{resolver.port}"
        trust_anchor_file = "{anchor}"
        [[grant]]
        identity = "{gateway}@{REALM}"
        allow = ["delegate"]
        [[grant]]
        identity = "host.{ZONE}"
        allow = ["update"]"""
    proxy, agreement = start(Proxy, bind, settings), OnBehalf("host")
    key = agreement.key(agreement.send(proxy, Context(kdc.login(gateway)).establish(proxy)))
    assert tkey.accepts(proxy, key)
    proxy.api("PUT", f"/keys/{quote(gateway, safe='')}@{REALM}/revocation", {})
    assert not tkey.accepts(proxy, key)
    proxy.restart()
    assert not tkey.accepts(proxy, key)
