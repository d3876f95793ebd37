"""Packet loops, which have broken other servers. The harness has the attacks that need no socket."""

import socket
from types import SimpleNamespace

from lab import tkey, wire
from lab.clients import addition, ask, query
from lab.keys import CLIENT
from lab.process import eventually, free_port
from lab.scripted import Scripted
from lab.servers import Bind, Proxy


def signed(message, **fields):
    return wire.Chain(CLIENT).sign(message, **fields)


def test_a_response_sent_as_a_request_is_never_answered(start):
    proxy = start(Proxy, start(Scripted, lambda request: [request.reply()]))
    responses = [
        wire.udp(proxy, signed(addition("a").to_wire(), cut=0)),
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
    assert ask(proxy, query(), CLIENT).rcode() == 0 and len(proxy.upstream.requests) == 1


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
