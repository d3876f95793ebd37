"""Messages by hand, for what no client will send. Written from RFC 8945."""

import hmac
import re
import socket
import struct
import time
from dataclasses import dataclass

import dns.name
import dns.wire

QR, AA, TC, RD, RA, AD = 0x8000, 0x400, 0x200, 0x100, 0x80, 0x20
NOERROR, FORMERR, SERVFAIL, NXDOMAIN, REFUSED, NOTAUTH = 0, 1, 2, 3, 5, 9
BADSIG, BADKEY, BADTIME, BADMODE, BADNAME, BADALG, BADTRUNC = range(16, 23)


def name(text):
    return dns.name.from_text(text).to_wire()


def sized(data):
    return struct.pack(">H", len(data)) + data


def record(owner, rdtype, rdata, rdclass=1, ttl=60):
    return owner + struct.pack(">HHI", rdtype, rdclass, ttl) + sized(rdata)


def question(qname="Example.test", qtype=6, qclass=1):
    return name(qname) + struct.pack(">HH", qtype, qclass)


def message(questions=(), answer=(), authority=(), additional=(), flags=0, ident=0x1234):
    sections = (questions, answer, authority, additional)
    return struct.pack(">6H", ident, flags, *map(len, sections)) + b"".join(map(b"".join, sections))


def opt(size=1232, options=b"", ttl=0):
    return record(b"\0", 41, options, rdclass=size, ttl=ttl)


def soa(serial, owner="example.test"):
    return record(name(owner), 6, b"\0\0" + struct.pack(">5I", serial, 1, 1, 1, 1))


def append(wire, additional):
    return wire[:10] + struct.pack(">H", int.from_bytes(wire[10:12], "big") + 1) + wire[12:] + additional


def proxy_header(client, fields=b""):
    """A PROXYv2 header for a request from `client` to loopback."""
    family, kind, asked = (
        (socket.AF_INET6, 0x21, "::1") if ":" in client else (socket.AF_INET, 0x11, "127.0.0.1")
    )
    ends = socket.inet_pton(family, client) + socket.inet_pton(family, asked) + struct.pack(">HH", 1024, 53)
    return b"\r\n\r\n\0\r\nQUIT\n" + bytes([0x21, kind]) + sized(ends + fields)


def flags(wire):
    return int.from_bytes(wire[2:4], "big")


def rcode(wire):
    return wire[3] & 15


@dataclass
class Record:
    section: int
    start: int
    owner: dns.name.Name
    rdtype: int
    rdclass: int
    ttl: int
    rdata: bytes


def records(wire):
    parser = dns.wire.Parser(wire)
    _, _, questions, *counts = parser.get_struct("!6H")
    for _ in range(questions):
        parser.get_name(decompress=True), parser.get_bytes(4)
    found = []
    for section, count in enumerate(counts):
        for _ in range(count):
            start, owner, fixed = parser.current, parser.get_name(decompress=True), parser.get_struct("!HHI")
            found.append(Record(section, start, owner, *fixed, parser.get_counted_bytes(2)))
    assert parser.remaining() == 0
    return found


@dataclass
class Tsig:
    key: str
    algorithm: str
    time: int
    fudge: int
    mac: bytes = b""
    original_id: int = 0
    error: int = 0
    other: bytes = b""

    def timers(self):
        return self.time.to_bytes(6, "big") + struct.pack(">H", self.fudge)

    def status(self):
        return struct.pack(">H", self.error) + sized(self.other)

    def variables(self):
        names = name(self.key.lower()) + b"\0\xff\0\0\0\0" + name(self.algorithm.lower())
        return names + self.timers() + self.status()

    def record(self, owner=None):
        identity = sized(self.mac) + struct.pack(">H", self.original_id)
        rdata = name(self.algorithm) + self.timers() + identity + self.status()
        return record(owner or name(self.key), 250, rdata, rdclass=255, ttl=0)


def without_last(wire, last):
    return wire[:10] + struct.pack(">H", int.from_bytes(wire[10:12], "big") - 1) + wire[12 : last.start]


def split(wire):
    """The message as it was before it was signed, and its TSIG if it has one."""
    last = (records(wire) or [None])[-1]
    if not last or last.rdtype != 250:
        return wire, None
    parser = dns.wire.Parser(last.rdata)
    names = last.owner.to_text(True), parser.get_name().to_text(True)
    timers = parser.get_uint48(), parser.get_uint16()
    mac, numbers, other = parser.get_counted_bytes(2), parser.get_struct("!HH"), parser.get_counted_bytes(2)
    return without_last(wire, last), Tsig(*names, *timers, mac, *numbers, other)


class Chain:
    """The MACs of one transaction, from either side."""

    def __init__(self, key):
        self.key, self.macs, self.unsigned = key, [], b""

    def covered(self, plain, tsig):
        data = sized(self.macs[-1]) if self.macs else b""
        data += self.unsigned + struct.pack(">H", tsig.original_id) + plain[2:]
        data += tsig.timers() if len(self.macs) > 1 else tsig.variables()
        self.unsigned = b""
        return data

    def _mac(self, plain, tsig):
        digest = re.search(r"md5|sha\d+", self.key.algorithm)[0]
        return hmac.digest(self.key.secret, self.covered(plain, tsig), digest)

    def _check(self, plain, tsig):
        assert self._mac(plain, tsig).startswith(tsig.mac), "wrong MAC"

    def sign(self, wire, skew=0, fudge=300, cut=None, owner=None, **fields):
        defaults = {"algorithm": self.key.wire_algorithm, "original_id": int.from_bytes(wire[:2], "big")}
        tsig = Tsig(self.key.name, time=int(time.time()) + skew, fudge=fudge, **defaults | fields)
        mac = self._mac(wire, tsig)
        tsig.mac = mac if cut is None else mac.ljust(cut, b"x")[:cut]
        self.macs.append(tsig.mac)
        return append(wire, tsig.record(owner))

    def skip(self, wire):
        self.unsigned += wire
        return wire

    def verify(self, wire):
        """Returns the message without its TSIG."""
        plain, tsig = split(wire)
        assert tsig and len(tsig.mac) >= 10, "not signed"
        self._check(plain, tsig)
        self.macs.append(tsig.mac)
        return plain


def udp(server, wire, source="127.0.0.1", timeout=10):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        sock.bind((source, 0))
        sock.settimeout(timeout)
        sock.sendto(wire, ("127.0.0.1", server.port))
        return sock.recv(65535)


class Connection:
    def __init__(self, sock):
        self.sock, self.file = sock, sock.makefile("rb")

    @classmethod
    def to(cls, server, source="127.0.0.1"):
        return cls(socket.create_connection(("127.0.0.1", server.port), 20, (source, 0)))

    def send(self, *messages):
        self.sock.sendall(b"".join(map(sized, messages)))

    def receive(self):
        """The next message, or None at the end of the stream."""
        length = self.file.read(2)
        return self.file.read(int.from_bytes(length, "big")) if length else None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.file.close()
        self.sock.close()


def tcp(server, wire, source="127.0.0.1"):
    with Connection.to(server, source) as connection:
        connection.send(wire)
        return connection.receive()


def stream(server, wire):
    """Every reply to one request. The proxy closes after the last, as we have half-closed."""
    with Connection.to(server) as connection:
        connection.send(wire)
        connection.sock.shutdown(socket.SHUT_WR)
        return list(iter(connection.receive, None))
