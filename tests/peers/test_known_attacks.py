"""What has broken other servers, each by name."""

import socket
import struct
from dataclasses import replace
from types import SimpleNamespace

import pytest
from lab import tkey, wire
from lab.clients import addition, ask, query
from lab.keys import CLIENT
from lab.process import eventually, free_port
from lab.scripted import Scripted
from lab.servers import ZONE, Bind, Proxy

GRANT = f'[[grant]]\nidentity = "*"\nallow = ["update", "notify", "tkey"]\nnames = ["*.apps.{ZONE}"]'
QUERY = wire.message([wire.question()])
UPDATE = addition(f"a.apps.{ZONE}.").to_wire()
both_transports = pytest.mark.parametrize("send", [wire.udp, wire.tcp])


@pytest.fixture(scope="module")
def shared(start_shared):
    upstream = start_shared(Scripted, lambda request: [request.reply()])
    return start_shared(Proxy, upstream, 'tkey.modes = ["ecdh", "dh", "server-assigned"]\n' + GRANT)


@pytest.fixture
def proxy(shared):
    """Nothing that the test sends may reach the upstream, and the proxy must serve on."""
    yield shared
    assert ask(shared, query(), CLIENT).rcode() == 0 and len(shared.upstream.requests) == 1
    shared.upstream.requests.clear()


def signed(message=UPDATE, **fields):
    return wire.Chain(CLIENT).sign(message, **fields)


def update_of(owner):
    return wire.message([wire.question()], authority=[wire.record(owner, 1, bytes(4))], flags=5 << 11)


@both_transports
@pytest.mark.parametrize("length", [0, 1, 15, 33, 5000])
def test_an_empty_short_or_long_mac_gets_no_mac_back(proxy, send, length):
    reply = send(proxy, signed(cut=length))
    assert wire.rcode(reply) == wire.FORMERR and wire.split(reply)[1].mac == b""


@both_transports
def test_a_bad_mac_with_a_bad_time_gets_no_signed_badtime(proxy, send):
    tsig = wire.split(send(proxy, wire.Chain(replace(CLIENT, secret=bytes(32))).sign(UPDATE, skew=9999)))[1]
    assert (tsig.error, tsig.mac) == (wire.BADSIG, b"")


def test_a_response_sent_as_a_request_is_never_answered(proxy):
    responses = [
        wire.udp(proxy, signed(cut=0)),
        signed(wire.message([wire.question()], flags=wire.QR)),
        b"\0",
    ]
    ping = tkey.Query(tkey.PING).to_wire()
    with socket.socket(type=socket.SOCK_DGRAM) as sock, wire.Connection.to(proxy) as connection:
        sock.settimeout(10)
        for message in [*responses, ping]:
            sock.sendto(message, ("127.0.0.1", proxy.port))
            connection.send(message)
        assert tkey.Reply(sock.recv(512)).tkey and tkey.Reply(connection.receive()).tkey


@both_transports
@pytest.mark.parametrize("rdtype", [250, 249])
def test_a_tsig_or_tkey_with_empty_rdata(proxy, send, rdtype):
    empty = wire.record(wire.name(CLIENT.name), rdtype, b"", rdclass=255, ttl=0)
    request = wire.message([wire.question(qtype=249 if rdtype == 249 else 6)], additional=[empty])
    assert wire.rcode(send(proxy, request)) == wire.FORMERR


OWNER_AT = len(QUERY)
POINTERS = {
    "to itself": bytes([0xC0, OWNER_AT]),
    "to its own label": bytes([1, 97, 0xC0, OWNER_AT]),
    "into the header": b"\xc0\x02",
    "into the stripped TSIG": bytes([0xC0, OWNER_AT + 16]),
    "past the end": b"\xff\xff",
}


@both_transports
@pytest.mark.parametrize("pointer", POINTERS)
def test_compression_pointers_that_lead_astray(proxy, send, pointer):
    assert wire.rcode(send(proxy, signed(update_of(POINTERS[pointer])))) == wire.FORMERR


@pytest.mark.parametrize("opcode", [4, 5])
@pytest.mark.parametrize("zone_class", [254, 255])
def test_a_zone_or_notify_of_class_none_or_any(proxy, opcode, zone_class):
    request = wire.message([wire.question(qclass=zone_class)], flags=opcode << 11)
    assert wire.rcode(wire.udp(proxy, signed(request))) == wire.FORMERR


@pytest.mark.parametrize("name", ["", "apps.", "myapps.", "a.myapps.", "a\\.apps.", "a.apps.other."])
def test_a_grant_for_a_subdomain_reaches_no_sibling_or_parent(proxy, name):
    assert wire.rcode(tkey.exchange(proxy, update_of(wire.name(name + ZONE))).plain) == wire.REFUSED


# The header, the question, and the TKEY up to its mode.
MODE_AT = 12 + 5 + 11 + len(wire.name("hmac-sha256")) + 8


def test_a_signed_tkey_of_every_mode(proxy):
    expected = {1: wire.FORMERR, 2: wire.FORMERR, 5: wire.BADNAME, 6: wire.FORMERR, 8: 0}
    with wire.Connection.to(proxy) as connection:
        for first in range(0, 65536, 64):
            connection.send(
                *(signed(tkey.Query(mode).to_wire(edns=False)) for mode in range(first, first + 64))
            )
            for _ in range(64):
                mode, error = struct.unpack_from(">HH", connection.receive(), MODE_AT)
                assert error == expected.get(mode, wire.BADMODE), mode


def test_an_upstream_that_leads_back_to_us(start):
    first = start(Proxy, SimpleNamespace(port=(port := free_port())), ready=False)
    second = start(Proxy, first, port=port, ready=False)
    eventually(lambda: any("leads back" in proxy.http("/readyz")[1] for proxy in (first, second)), "a probe")
    assert ask(first, query(), CLIENT).rcode() == ask(second, query(), tcp=True).rcode() == wire.SERVFAIL
    assert first.metric("failures_total", cause="upstream_loop") + second.metric(
        "failures_total", cause="upstream_loop"
    )
    second.kill()
    start(Bind, port=port)
    eventually(lambda: ask(first, query(), CLIENT).answer, "service to resume")
