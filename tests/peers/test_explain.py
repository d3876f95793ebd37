"""Telling people why: Extended DNS Errors, the `explain` command and its route."""

import subprocess

import dns.edns
import pytest
from lab.clients import addition, ask, dig
from lab.keys import CLIENT, UPSTREAM
from lab.servers import BINARY, ZONE, Bind, Proxy
from lab.tkey import Ecdh

SETTINGS = f"""state_dir = "state"
[[grant]]
identity = "{CLIENT.name}"
allow = ["notify"]
from = ["10.0.0.0/8"]

[[grant]]
identity = "{CLIENT.name}"
allow = ["update", "tkey"]
zones = ["{ZONE}"]
names = ["a.{ZONE}"]
types = ["TXT"]

[[grant]]
unsigned = true
from = ["192.0.2.1"]
allow = ["transfer"]
"""


@pytest.fixture(scope="module")
def bind(start_shared):
    return start_shared(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}")


@pytest.fixture(scope="module")
def proxy(start_shared, bind):
    return start_shared(Proxy, bind, SETTINGS, resign=True)


def explain(proxy, words):
    command = [BINARY, "explain", "--config", proxy.config, *words.split()]
    return subprocess.run(command, capture_output=True, text=True)


def place(proxy, index):
    lines = proxy.config.read_text().splitlines()
    return f"{proxy.config}:{[n for n, line in enumerate(lines, 1) if line == '[[grant]]'][index]}"


@pytest.mark.parametrize("tcp", [False, True])
def test_dnspython_reads_the_reason_under_the_signature(proxy, bind, tcp):
    update = addition("b", "TXT", "x")
    update.use_edns()
    (error,) = ask(proxy, update, CLIENT, tcp).options
    assert error.code == dns.edns.EDECode.PROHIBITED
    assert error.text == f"name_not_granted: no grant covers name b.{ZONE} (type TXT)"
    update = addition("b", "TXT", "x")
    update.use_edns()
    assert not ask(proxy, update, tcp=tcp).options and not bind.records(f"b.{ZONE}", "TXT")


def test_dig_and_kdig_show_the_reason(proxy):
    text = "address_not_granted: no grant allows notify from this address"
    assert f"EDE: 18 (Prohibited): ({text})" in dig(proxy, "+opcode=notify", ZONE, "SOA", key=CLIENT)
    assert text in dig(proxy, "+edns", ZONE, "NOTIFY", key=CLIENT, tool="kdig")
    assert "no_grant: no grant allows transfer" in dig(proxy, "+comments", ZONE, "AXFR", key=CLIENT)
    assert "EDE" not in dig(proxy, "+opcode=notify", ZONE, "SOA")


@pytest.mark.parametrize(
    ("words", "cause", "grant"),
    [
        (f"-i {CLIENT.name} update --zone {ZONE} a.{ZONE} TXT", None, 1),
        (f"-i {CLIENT.name.upper()}. update A.{ZONE}. txt --delete", None, 1),
        (f"-i {CLIENT.name} update a.{ZONE}", None, 1),
        (f"-i {CLIENT.name} update --zone {ZONE} b.{ZONE} TXT", "name_not_granted", 1),
        (f"-i {CLIENT.name} update --zone {ZONE} a.{ZONE} A", "type_not_granted", 1),
        (f"-i {CLIENT.name} update --zone other.test", "zone_not_granted", 1),
        (f"-i {CLIENT.name} notify {ZONE}", "address_not_granted", 0),
        (f"-i {CLIENT.name} --from 10.1.1.1 notify --zone {ZONE}", None, 0),
        (f"-i {CLIENT.name} tkey", None, 1),
        (f"-i {CLIENT.name} delegate host.{ZONE}", "no_grant", 1),
        (f"-i {CLIENT.name} query www.{ZONE} A", None, None),
        (f"-i nobody transfer {ZONE}", "no_grant", None),
        (f"-i host/a.{ZONE}@EXAMPLE.TEST update a.{ZONE} TXT", "unknown_key", None),
        (f"--from 192.0.2.1 transfer {ZONE}", None, 2),
        (f"--from 192.0.2.2 transfer {ZONE}", "unsigned", 2),
        ("--from 192.0.2.2 recursion example.org", "recursion", 2),
        ("--from 10.0.0.1 recursion example.org", None, None),
    ],
)
def test_the_command_gives_the_grant_or_the_cause(proxy, words, cause, grant):
    result = explain(proxy, words)
    assert (result.returncode, result.stderr) == (1 if cause else 0, ""), result
    assert result.stdout.startswith("refused" if cause else "allowed")
    assert not cause or f"cause: {cause}: " in result.stdout
    assert (
        f"grant: {place(proxy, grant)}\n" in result.stdout
        if grant is not None
        else ".toml" not in result.stdout
    )


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("update", "update needs a zone"),
        (f"update --zone {ZONE} www TXT", "write the whole name"),
        (f"transfer {ZONE} A", "transfer takes none"),
        (f"update a.{ZONE} AXFR", "a zone cannot hold it"),
        (f"update a.{ZONE} A --target b", "PTR or SRV"),
        ("fly", "expected one of query"),
        ("query --keys /no/such/file", "/no/such/file"),
    ],
)
def test_an_error_is_not_taken_for_a_refusal(proxy, words, error):
    result = explain(proxy, words)
    assert (result.returncode, result.stdout) == (2, "") and error in result.stderr, result


def test_the_route_knows_the_live_table_and_changes_nothing(proxy):
    grants = [{"allow": ["tkey"]}, {"allow": ["update"], "names": ["self"]}]
    key = proxy.create(f"live.{ZONE}", grants=grants)
    negotiated, requests = Ecdh().run(proxy, key), proxy.metric("failures_total")
    for identity in key.name, negotiated.name:
        route = f"/explain?identity={identity}&operation=update&zone={ZONE}&type=A&name="
        allowed, refused = (proxy.api("GET", route + name) for name in (key.name, f"b.{ZONE}"))
        assert (allowed["allowed"], allowed["cause"], allowed["upstream_key"]) == (True, None, UPSTREAM.name)
        assert (refused["allowed"], refused["cause"]) == (False, "name_not_granted")
        for answer in allowed, refused:
            assert (answer["grant"], answer["grant_place"]) == (grants[1], f"grants[1] of API key {key.name}")
    assert proxy.api("GET", f"/keys/{negotiated.name}")["last_used"] is None
    assert proxy.metric("failures_total") == requests
    answer = proxy.api("GET", f"/explain?identity={CLIENT.name}&operation=tkey")
    assert answer["grant_place"] == place(proxy, 1)
    proxy.create("deep", grants=[{"allow": ["update"], "zones": [f"sub.{ZONE}"]}])
    answer = proxy.api("GET", f"/explain?identity=deep&operation=update&name=a.b.sub.{ZONE}")
    assert answer["allowed"] and f"in zone sub.{ZONE}" in answer["request"]
    assert proxy.api("GET", "/explain?operation=query&from=x", expect=400)["field"] == "from"
