"""Generated and damaged queries, and a model of which ones are ordinary. Written from the manual."""

import re
import struct

from . import wire
from .keys import CLIENT

TKEY, AXFR, SIG, UPDATE, NOTIFY = 249, 252, 24, 5 << 11, 4 << 11
MAX_NAME, MAX_QUERY = 128, 247
OPT_START = b"\0\0\x29"
REQUEST_COUNTS = re.compile(rb"\0\x01\0.\0.\0", re.S)


def is_ordinary(message, shortest=28):
    """`shortest` is the length of the shortest request that must not hide in the message."""
    if not 17 <= len(message) <= MAX_QUERY or message[2] & 0xF8:
        return False
    questions, answers, authority, additional = struct.unpack(">4H", message[4:12])
    at = 12
    while at < len(message) and 0 < message[at] < 64:
        at += 1 + message[at]
    rest = message[at:]
    return (
        (questions, answers, authority) == (1, 0, 0)
        and at - 12 < MAX_NAME
        and len(rest) >= 5
        and rest[0] == 0
        and not TKEY <= int.from_bytes(rest[1:3]) <= AXFR
        and (additional == 0 or (additional == 1 and rest[5:8] == OPT_START))
        and not any(
            REQUEST_COUNTS.match(message, start + 4) for start in range(shortest, len(message) - shortest + 1)
        )
    )


def label(octets):
    return bytes([len(octets)]) + octets


def names(chance):
    """One name of each kind, with its final octets."""

    def text(length):
        return bytes(chance.choices(b"abcXYZ019-", k=length))

    def labels(count, longest):
        return b"".join(label(text(chance.randint(1, longest))) for _ in range(count))

    def of_length(length):
        start = label(text(chance.randint(1, 63))) + label(text(60))
        while len(start) > length - 3:
            start = label(text(chance.randint(1, 63)))
        while len(start) < length - 1:
            room = length - len(start) - 2
            start += label(text(room if room <= 63 else 40))
        return start + b"\0"

    # To a scan for the first zero, this label ends the name and is followed by an OPT.
    decoy = label(text(chance.randint(0, 9)) + b"\0\0\x01\0\x01" + OPT_START + text(3))
    return [
        labels(chance.randint(0, 6), 12) + b"\0",
        labels(chance.randint(1, 3), 63) + b"\0",
        labels(chance.randint(61, 65), 1) + b"\0",
        of_length(chance.choice([MAX_NAME - 1, MAX_NAME, MAX_NAME + 1, 255, 256])),
        labels(chance.randint(0, 4), 9) + decoy + b"\0",
        labels(chance.randint(0, 4), 9) + label(chance.randbytes(chance.randint(1, 63))) + b"\0",
        labels(chance.randint(0, 4), 9) + bytes([chance.choice([0xC0, 0x40, 0x80]), chance.choice([4, 12])]),
    ]


def with_records(chance, question):
    """The query in each of its forms."""
    plain, cookie = wire.message([question]), struct.pack(">H", 10) + wire.sized(chance.randbytes(24))
    padding = struct.pack(">H", 12) + wire.sized(bytes(chance.choice([0, 90, 150, 200, 470])))
    edns = wire.append(plain, wire.opt(options=chance.choice([b"", cookie, cookie + padding])))
    signed = wire.Chain(CLIENT).sign(plain)
    sig0 = wire.record(b"\0", SIG, bytes(18) + wire.name("signer") + bytes(64), rdclass=255, ttl=0)
    return [
        plain,
        edns,
        signed,
        wire.Chain(CLIENT).sign(edns),
        wire.append(plain, sig0),
        # Each of these signatures begins as an OPT does, or has one behind it.
        wire.Chain(CLIENT).sign(plain, owner=label(OPT_START[1:] + b"x") + b"\0"),
        wire.Chain(CLIENT).sign(plain, owner=b"\0"),
        signed + wire.opt(),
        wire.append(signed, wire.opt()),
        plain + signed[len(plain) :],
        wire.append(plain, wire.record(b"\0", 1, bytes(4))),
        wire.message([question], authority=[wire.soa(1)]),
        wire.message([question], flags=chance.choice([UPDATE, NOTIFY, wire.QR, 1 << 11, wire.RD | wire.AD])),
        wire.message([question] * chance.choice([0, 2])),
    ]


def damaged(chance, message):
    at = chance.randrange(2, len(message))
    changed = message[:at] + bytes([chance.choice([0, 1, 0x29, 0xC0, 0xFA, chance.randrange(256)])])
    return chance.choice([message[:at], changed + message[at + 1 :], changed + message[at:]])


def generate(chance):
    """An endless stream of datagrams."""
    while True:
        for name in names(chance):
            qtype = chance.choice([1, 1, 1, 6, 28, 41, 248, 249, 250, 251, 252, 253, 255, 257, 0xF900])
            for message in with_records(chance, name + struct.pack(">HH", qtype, chance.choice([1, 3, 255]))):
                yield message
                yield damaged(chance, message)
