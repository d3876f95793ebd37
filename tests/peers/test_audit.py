"""The audit lines of an update say all that it changed."""

import re

import dns.rdata
import dns.update
import pytest
from lab import wire
from lab.clients import addition, ask, nsupdate
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import eventually
from lab.servers import ZONE, Bind, Proxy

OTHER = Key("other")
RECORDS = [
    ("A", "192.0.2.1"),
    ("AAAA", "2001:db8::1"),
    ("TXT", r'"a \"quoted\"; add x. 1 A 1.1.1.1\010\027[2J\255 result=NOERROR" ""'),
    ("MX", f"10 ns1.{ZONE}."),
    ("SRV", f"0 5 443 ns1.{ZONE}."),
    ("PTR", r"a\010b.example."),
    ("HINFO", '"a b" c'),
    ("NAPTR", r'1 2 "u" "E2U+sip" "!^.*$!sip:a@b!" .'),
    ("CAA", '0 issue "ca.example; account=1"'),
    ("SSHFP", "4 2 " + "ab" * 32),
    ("TLSA", "3 1 1 " + "cd" * 32),
    ("DHCID", "AAIBY2/AuCccgoJbsaxcQc9TUapptP69lOjxfNuVAA2kjEA="),
    ("URI", '1 1 "https://example.test/"'),
    ("HTTPS", "1 . alpn=h2"),
    ("TYPE65280", r"\# 2 00ff"),
]


@pytest.fixture
def bind(start):
    return start(Bind, keys=[UPSTREAM], acl=f"key {UPSTREAM.name}")


def last_line(proxy):
    return eventually(lambda: [it for it in proxy.events(audit="update") if "more" not in it], "a line")[-1]


def test_nsupdate_can_repeat_an_update_from_its_audit_line(start, bind):
    proxy, update = start(Proxy, bind, resign=True), dns.update.UpdateMessage(ZONE)
    for number, (rdtype, data) in enumerate(RECORDS):
        update.add(f"r{number}", 100 + number, rdtype, data)
    assert ask(proxy, update, CLIENT, tcp=True).rcode() == 0
    line = last_line(proxy)
    assert "part" not in line and line["records"].startswith(f"add r0.{ZONE}. 100 A 192.0.2.1; add r1.")
    copy = start(Bind)
    result = nsupdate(copy, *line["records"].split("; "))
    assert result.returncode == 0, result.stdout
    for number, (rdtype, data) in enumerate(RECORDS):
        expected = [dns.rdata.from_text("IN", rdtype, data).to_text()]
        assert copy.records(f"r{number}.{ZONE}", rdtype) == expected


@pytest.mark.parametrize("log_format", ["json", "text"])
def test_a_large_update_is_named_whole_in_bounded_lines(start, bind, log_format):
    proxy = start(Proxy, bind, f'log.format = "{log_format}"\n', resign=True)
    update = dns.update.UpdateMessage(ZONE)
    update.add("big", 60, "TXT", " ".join(['"' + r"\010" * 255 + '"'] * 40))
    for number in range(2000):
        update.add(f"h{number}", 60, "A", "192.0.2.1")
    assert ask(proxy, update, CLIENT, tcp=True).rcode() == 0
    proxy.await_log(f"add h1999.{ZONE}. 60 A 192.0.2.1")
    lines = proxy.log.splitlines()
    assert all(len(line) < 10_000 and line.isprintable() and re.match(r"\d{4}-|\{", line) for line in lines)
    assert re.findall(r"add h(\d+)\.[\w.]+/A", proxy.log) == [str(number) for number in range(2000)]
    if log_format == "json":
        parts = proxy.events(audit="update", update_id=last_line(proxy)["update_id"], identity=CLIENT.name)
        assert [part["part"] for part in parts] == list(range(1, len(parts) + 1))
        records = "".join(part["records"] for part in parts).split("; ")
        assert len(records) == 2001 and records[0].count(r"\010") == 255 * 40


def test_an_update_that_expands_uses_up_only_its_senders_share(start, bind):
    grants = "".join(
        f'[[grant]]\nidentity = "{key.name}"\nallow = ["update"]\ntypes = ["A"]\n' for key in (CLIENT, OTHER)
    )
    proxy = start(Proxy, bind, grants, keys=[CLIENT, OTHER], resign=True)
    zone = wire.question(".".join([r"\000" * 60] * 4))
    records = [wire.record(b"\xc0\x0c", 17, b"\xc0\x0c" * 2)] * 4000
    update = wire.message([zone], authority=records, flags=0x2800)
    assert wire.rcode(wire.tcp(proxy, wire.Chain(CLIENT).sign(update))) == wire.REFUSED
    assert ask(proxy, addition("honest"), OTHER).rcode() == 0
    eventually(lambda: proxy.metric("log_lines_dropped_total"), "the rest to be dropped")
    eventually(lambda: proxy.events(identity=OTHER.name, changes=f"add honest.{ZONE}/A"), "the other's line")
    parts = proxy.events(audit="update", identity=CLIENT.name)
    assert 10 < len(parts) < 2000 and all(part["more"] for part in parts)
    assert max(map(len, proxy.log.splitlines())) < 16_000
