"""What crosses the proxy, octet for octet, and what a hostile upstream can make it do."""

import socket
import threading
import time

import pytest
from lab import wire
from lab.keys import CLIENT, UPSTREAM, Key
from lab.process import eventually
from lab.scripted import HANG_UP, Scripted
from lab.servers import Proxy
from lab.wire import AA, AD, BADSIG, NOERROR, RA, SERVFAIL, Chain, Connection

QNAME = b"\xc0\x0c"
ODD_OPT = wire.opt(4096, b"\xfd\xe9\0\3odd", ttl=0x4001)
QUERY = wire.message([wire.question("MiXed.eXample.TEST", 36)], additional=[ODD_OPT], flags=0x130)
PLAIN = wire.message([wire.question()])
ODD_ANSWERS = [
    wire.record(QNAME, 36, b"\0\1" + wire.name("Gate.Example.Test")),
    wire.record(wire.name("mixed.EXAMPLE.test"), 65280, b"\xc0\x0c\xff"),
    wire.record(QNAME, 15, b"\0\1\2Mx\xc0\x12", ttl=0xFFFFFFFF),
]
GOOD, EVIL = (wire.record(QNAME, 16, b"\4" + text) for text in (b"good", b"evil"))
both_transports = pytest.mark.parametrize("send", [wire.udp, wire.tcp])


def odd(request):
    return request.reply(ODD_ANSWERS, AA | RA | AD, additional=[ODD_OPT])


def exchange(proxy, send, request=PLAIN):
    chain = Chain(CLIENT)
    return chain.verify(send(proxy, chain.sign(request)))


@both_transports
def test_unsigned_is_never_signed_and_gets_an_id_of_ours(start, send):
    proxy = start(Proxy, start(Scripted, lambda request: [odd(request)]), resign=True)
    replies = {send(proxy, QUERY) for _ in range(20)}
    seen = proxy.upstream.requests
    assert {request.data[2:] for request in seen} == {QUERY[2:]}
    assert replies == {QUERY[:2] + odd(seen[0])[2:]}
    ids = [int.from_bytes(request.data[:2], "big") for request in seen]
    assert len({b - a for a, b in zip(ids, ids[1:], strict=False)}) > 15


@both_transports
def test_a_signature_that_is_not_ours_crosses_untouched(start, send):
    theirs = Key("theirs")
    sent = []

    def script(request):
        sent.append(Chain(theirs).sign(odd(request)))
        yield sent[-1]

    proxy = start(Proxy, start(Scripted, script), resign=True)
    sig0 = wire.record(b"\0", 24, bytes(18) + wire.name("Signer") + bytes(64), 255, 0)
    for request in (Chain(theirs).sign(QUERY), wire.append(QUERY, sig0)):
        assert send(proxy, request) == sent[-1]
        assert proxy.upstream.requests[-1].data == request


def test_requests_that_must_keep_the_same_id_all_get_their_own_reply(start):
    proxy = start(Proxy, start(Scripted, lambda request: [time.sleep(0.1) or request.reply()]))
    questions = [wire.question(f"q{index}.test") for index in range(4)]
    requests = [Chain(Key("theirs")).sign(wire.message([question])) for question in questions]
    with Connection.to(proxy) as connection, socket.socket(type=socket.SOCK_DGRAM) as sock:
        connection.send(*requests)
        assert [connection.receive()[12:] for _ in requests] == questions
        sock.settimeout(10)
        for request in requests:
            sock.sendto(request, ("127.0.0.1", proxy.port))
        assert sorted(sock.recv(512)[12:] for _ in requests) == questions


@both_transports
def test_forged_replies_are_dropped_and_the_wait_goes_on(start, send):
    def script(request):
        evil = request.reply([EVIL])

        def forge(reply, key=UPSTREAM, **options):
            chain = Chain(key)
            chain.macs = request.chain.macs[:1]
            return chain.sign(reply, **options)

        yield evil
        yield evil[:20]
        yield forge(evil, Key(UPSTREAM.name, UPSTREAM.algorithm, b"guess"))
        yield forge(evil, CLIENT)
        yield forge(evil, cut=0)
        yield forge(evil, cut=32)
        yield Chain(UPSTREAM).sign(evil)
        yield forge(evil.replace(b"Example", b"Another"))
        yield forge(bytes([evil[0] ^ 1]) + evil[1:])
        yield request.data
        if request.transport == "udp":
            yield forge(request.reply(flags=wire.NOTAUTH), cut=0, error=BADSIG)
        yield forge(request.reply([GOOD]))

    proxy = start(Proxy, start(Scripted, script), resign=True)
    assert exchange(proxy, send).endswith(GOOD)
    assert proxy.metric("upstream_ignored_replies_total") == (11 if send is wire.udp else 10)
    assert proxy.metric("failures_total") == 0


def test_a_reply_from_another_socket_is_not_taken(start):
    with socket.socket(type=socket.SOCK_DGRAM) as other:

        def script(request):
            other.sendto(request.reply([EVIL]), request.peer)
            yield request.reply([GOOD])

        assert exchange(start(Proxy, start(Scripted, script)), wire.udp).endswith(GOOD)


def test_tcp_is_pipelined_out_of_order_and_survives_a_half_close(start):
    others_answered = threading.Event()

    def script(request):
        if b"slow" in request.question:
            others_answered.wait(10)
        yield request.signed(request.reply())

    proxy = start(Proxy, start(Scripted, script), 'upstream.timeout = "20s"', resign=True)
    chains = [Chain(CLIENT) for _ in range(400)]
    names = ["slow.test"] + ["fast.test"] * 399
    with Connection.to(proxy) as connection:
        connection.send(
            *(chains[n].sign(wire.message([wire.question(names[n])], ident=n)) for n in range(400))
        )
        connection.sock.shutdown(socket.SHUT_WR)
        replies = [connection.receive() for _ in range(399)]
        others_answered.set()
        replies += list(iter(connection.receive, None))
    ids = [int.from_bytes(reply[:2], "big") for reply in replies]
    assert ids[-1] == 0 and sorted(ids) == list(range(400))
    assert {wire.rcode(chains[n].verify(reply)) for n, reply in zip(ids, replies, strict=True)} == {NOERROR}


def test_a_request_may_arrive_an_octet_at_a_time(start):
    with Connection.to(start(Proxy, start(Scripted, lambda request: [request.reply([GOOD])]))) as connection:
        connection.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for octet in wire.sized(PLAIN):
            connection.sock.send(bytes([octet]))
            time.sleep(0.002)
        assert connection.receive().endswith(GOOD)


def test_upstream_connections_are_reused(start):
    proxy = start(Proxy, start(Scripted, lambda request: [request.reply()]))
    assert {wire.rcode(exchange(proxy, wire.tcp)) for _ in range(20)} == {NOERROR}
    assert proxy.upstream.connections == proxy.metric("upstream_connects_total") == 1


@pytest.mark.parametrize(("opcode", "rcode", "attempts"), [(0, NOERROR, 2), (5, SERVFAIL, 1)])
def test_when_the_upstream_hangs_up_a_query_is_sent_again_but_never_an_update(start, opcode, rcode, attempts):
    def script(request):
        yield HANG_UP if len(upstream.requests) == 2 else request.reply()

    upstream = start(Scripted, script)
    proxy = start(Proxy, upstream)
    exchange(proxy, wire.tcp)
    assert wire.rcode(exchange(proxy, wire.tcp, wire.message([wire.question()], flags=opcode << 11))) == rcode
    assert len(upstream.requests) == 1 + attempts


def test_idle_connections_give_way_and_time_out(start):
    settings = 'limits.tcp_connections = 4\nlimits.tcp_idle = "2s"'
    proxy = start(Proxy, start(Scripted, lambda request: [request.reply()]), settings)
    idle = [Connection.to(proxy) for _ in range(10)]
    assert wire.rcode(exchange(proxy, wire.tcp)) == NOERROR
    assert proxy.metric("tcp_evictions_total") >= 6
    assert [connection.receive() for connection in idle] == [None] * 10
    eventually(lambda: proxy.metric("tcp_connections") == 0, "the connections to close")


def test_a_full_udp_table_gives_up_old_queries_but_never_an_update(start):
    proxy = start(Proxy, start(Scripted, lambda _: []), 'limits.udp_in_flight = 4\nupstream.timeout = "30s"')
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.settimeout(10)
        for ident, opcode in enumerate([0, 5, 5, 5]):
            request = wire.message([wire.question()], flags=opcode << 11, ident=ident)
            sock.sendto(wire.Chain(CLIENT).sign(request), ("127.0.0.1", proxy.port))
        failed = [sock.recv(999) for _ in range(2)]
    assert [(reply[1], wire.rcode(reply)) for reply in failed] == [(0, SERVFAIL), (3, SERVFAIL)]
    proxy.explains("overloaded", "limits.udp_in_flight")
    assert proxy.metric("upstream_in_flight") == 2
