"""Transfer streams that real servers will not produce on demand."""

import itertools
import time

import dns.message
import pytest
from lab import wire
from lab.clients import dig
from lab.keys import CLIENT
from lab.process import eventually
from lab.scripted import HANG_UP, Scripted
from lab.servers import ZONE, Proxy
from lab.wire import NOERROR, SERVFAIL, Chain, Connection, soa

AXFR = wire.message([wire.question(qtype=252)])
A = wire.record(wire.name(f"a.{ZONE}"), 1, bytes(4))


def pull(proxy):
    chain = Chain(CLIENT)
    return [chain.verify(message) for message in wire.stream(proxy, chain.sign(AXFR))]


def answers(messages):
    return sum(int.from_bytes(message[6:8], "big") for message in messages)


def sparse(unsigned, change=lambda message: message, end=lambda request, last: [request.signed(last)]):
    def script(request):
        yield request.signed(request.reply([soa(1)]))
        for _ in range(unsigned):
            yield change(request.chain.skip(request.reply([A], question=False)))
        yield from end(request, request.reply([soa(1)], question=False))

    return script


def test_99_unsigned_messages_are_accepted_and_each_goes_out_signed(start):
    proxy = start(Proxy, start(Scripted, sparse(99)), resign=True)
    messages = pull(proxy)
    assert len(messages) == answers(messages) == 101
    assert "XFR size: 101 records" in dig(proxy, ZONE, "AXFR", key=CLIENT)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (sparse(100), "upstream_unsigned"),
        (sparse(3, change=lambda message: message[:-1] + b"\1"), "upstream_bad_signature"),
        (sparse(3, end=lambda _, last: [last]), "upstream_unsigned"),
        (sparse(3, end=lambda *_: [HANG_UP]), "upstream_unreachable"),
        (sparse(3, end=lambda *_: []), "upstream_timeout"),
        (sparse(0, end=lambda request, last: [request.signed(last)[:-30]]), "upstream_bad_reply"),
    ],
    ids=["too sparse", "tampered", "unsigned end", "cut", "stalled", "malformed"],
)
def test_a_broken_stream_ends_in_an_error_and_nothing_unverified_is_signed(start, script, cause):
    proxy = start(Proxy, start(Scripted, script), 'limits.transfer_idle = "1s"', resign=True)
    messages = pull(proxy)
    assert [wire.rcode(message) for message in messages] == [NOERROR, SERVFAIL]
    assert answers(messages) == 1
    proxy.explains(cause)
    assert "Transfer failed" in dig(proxy, ZONE, "AXFR", key=CLIENT)


def full_message(request, first, last):
    """65,535 octets, whose last records point back at the first and at one another."""
    tail = [
        wire.record(b"\2mx\xc0\x0c", 15, b"\0" + bytes([n]) + b"\4mail\xc0\x0c") for n in range(12)
    ] + last
    size = len(request.reply([*first, wire.record(b"\xc0\x0c", 65280, b""), *tail], additional=[wire.opt()]))
    filler = wire.record(b"\xc0\x0c", 65280, bytes(65535 - size))
    return request.reply([*first, filler, *tail], additional=[wire.opt()])


def test_a_full_message_is_split_to_make_room_for_the_signature(start):
    sent = []

    def script(request):
        sent[:] = full_message(request, [soa(1)], []), full_message(request, [], [soa(1)])
        yield from sent

    def content(messages):
        parsed = [dns.message.from_wire(message, one_rr_per_rrset=True) for message in messages]
        return [rrset.to_text() for message in parsed for rrset in message.answer]

    proxy = start(Proxy, start(Scripted, script), 'unsigned.transfer = ["any"]')
    messages = pull(proxy)
    assert len(messages) > 2 and content(messages) == content(sent)
    assert dns.message.from_wire(messages[0]).edns == 0
    assert "XFR size: 28 records" in dig(proxy, ZONE, "AXFR", "+noanswer", key=CLIENT)
    assert [message[2:] for message in wire.stream(proxy, AXFR)] == [message[2:] for message in sent]


def test_a_client_that_stops_reading_stops_the_upstream_and_no_one_else(start):
    total, counter = 4000, itertools.count(1)
    sent = [0]

    def script(request):
        if request.question != wire.question(qtype=252):
            yield request.reply()
            return
        yield request.reply([soa(1)])
        for _ in range(total):
            yield request.reply([wire.record(b"\0", 65280, bytes(60000))])
            sent[0] = next(counter)
        yield request.reply([soa(1)])

    def stalled():
        before = sent[0]
        time.sleep(0.5)
        return 0 < before == sent[0]

    proxy = start(Proxy, start(Scripted, script), 'limits.transfers = 1\nupstream.timeout = "1s"')
    chain = Chain(CLIENT)
    with Connection.to(proxy) as connection:
        connection.send(chain.sign(AXFR))
        eventually(stalled, "back-pressure")
        # What is missing sits in the kernel's socket buffers.
        assert sent[0] < total / 2
        assert wire.rcode(wire.tcp(proxy, wire.message([wire.question()]))) == NOERROR
        assert [wire.rcode(message) for message in pull(proxy)] == [SERVFAIL]
        proxy.explains("overloaded", "limits.transfers")
        time.sleep(1)
        assert answers(chain.verify(connection.receive()) for _ in range(total + 2)) == total + 2


def test_a_client_that_never_reads_is_reset(start):
    def script(request):
        yield request.reply([soa(1)])
        yield from itertools.repeat(request.reply([wire.record(b"\0", 65280, bytes(60000))]), 4000)

    proxy = start(Proxy, start(Scripted, script), 'limits.transfer_idle = "500ms"')
    with Connection.to(proxy) as connection:
        connection.send(Chain(CLIENT).sign(AXFR))
        proxy.explains("client_gone")
        with pytest.raises(ConnectionResetError):
            list(iter(connection.receive, None))
    assert proxy.metric("transfers_active") == 0
