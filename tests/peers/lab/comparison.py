"""Sends the same requests to two sites, and lists where their answers differ."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

import dns.message

from . import wire
from .configurations import HOST, PRIVATE_ZONE, REMOTE_ZONE
from .keys import Key
from .netns import (
    CLIENT_HOST,
    CLIENT_HOST6,
    OFFICE,
    PARTNER,
    SECOND_ADDRESS,
    SERVER,
    SERVER6,
    STRANGER,
    STRANGER6,
)
from .servers import ZONE

PATHS = [
    *itertools.product([CLIENT_HOST, PARTNER, STRANGER, OFFICE], [SERVER, SECOND_ADDRESS]),
    *itertools.product([CLIENT_HOST6, STRANGER6], [SERVER6]),
]
A, SOA, TXT, IXFR, AXFR, CHAOS = 1, 6, 16, 251, 252, 3
NOTIFY, UPDATE, UNKNOWN_OPCODE = 4 << 11, 5 << 11, 9 << 11


@dataclass
class Request:
    what: str
    source: str
    to: str
    tcp: bool
    key: Key = field(repr=False)
    signing: dict
    message: bytes = field(repr=False)


@dataclass
class Answer:
    """A reply. `signature` has the TSIG's fields but for the time, and whether its MAC is right."""

    plain: bytes
    signature: tuple

    @property
    def rcode(self):
        return wire.rcode(self.plain)

    def content(self):
        """BIND shuffles records, and counts down the TTLs of its cache."""
        message = dns.message.from_wire(self.plain, one_rr_per_rrset=True)
        is_cached = not wire.flags(self.plain) & wire.AA
        sections = [
            sorted(f"{rrset.name} {is_cached or rrset.ttl} {rrset.rdtype} {list(rrset)}" for rrset in section)
            for section in message.sections
        ]
        return self.plain[:12].hex(), sections, message.ednsflags, message.payload, message.options

    def __eq__(self, other):
        is_same = lambda: self.plain == other.plain or self.content() == other.content()  # noqa: E731
        return other is not None and self.signature == other.signature and is_same()

    def __repr__(self):
        return f"{self.content()} {self.signature}"


def signers(keys):
    """Every key, no key, and signatures that are wrong in each way."""
    first = keys[0]
    wrong = [Key(first.name, first.algorithm, b"wrong" * 8), Key("unknown"), Key(first.name, "hmac-sha384")]
    return [(key, {}) for key in [None, *keys, *wrong]] + [(first, {"skew": -900}), (first, {"cut": 16})]


def changes(number):
    """Updates whose order does not matter, as each adds a record of its own."""
    address, text = bytes([192, 0, number >> 8, number & 255]), wire.name(str(number))[:-1]
    for zone, owner, rdtype, rdata in [
        (ZONE, f"n{number}.{ZONE}", A, address),
        (ZONE, HOST.name, A, address),
        (ZONE, f"_acme-challenge.{ZONE}", TXT, text),
        (PRIVATE_ZONE, f"n{number}.{PRIVATE_ZONE}", TXT, text),
    ]:
        record = wire.record(wire.name(owner), rdtype, rdata)
        update = wire.message([wire.question(zone)], authority=[record], flags=UPDATE)
        yield f"update {owner}", number % 3 == 0, update


def questions(number):
    def query(name, rdtype=TXT, rdclass=1, **parts):
        return wire.message([wire.question(name, rdtype, rdclass)], **parts)

    either = number % 2 == 0
    for zone in (ZONE, PRIVATE_ZONE):
        yield f"query {zone}", either, query(zone, additional=[wire.opt()])
        yield f"AXFR {zone}", True, query(zone, AXFR)
        yield f"NOTIFY {zone}", not either, query(zone, SOA, flags=NOTIFY | wire.AA)
    yield "recursion", either, query(REMOTE_ZONE, flags=wire.RD | wire.AD)
    yield "IXFR", False, query(ZONE, IXFR, authority=[wire.soa(0)])
    yield "large answer", False, query(f"big.{ZONE}", additional=[wire.opt(4096)])
    yield "no such name", not either, query(f"Absent.{ZONE}", flags=wire.RD)
    yield "version", True, query("version.bind", rdclass=CHAOS)
    yield "EDNS version 1", either, query(ZONE, additional=[wire.opt(ttl=1 << 16)])
    yield "unknown opcode", either, query(ZONE, flags=UNKNOWN_OPCODE)
    yield "two questions", not either, wire.message([wire.question()] * 2)


def cached_questions(number):
    yield "cache", number % 2 == 0, wire.message([wire.question(REMOTE_ZONE, TXT)])


def requests(kinds, keys):
    idents = itertools.count(1)
    for number, ((source, to), signer) in enumerate(itertools.product(PATHS, signers(keys))):
        for what, tcp, message in kinds(number):
            yield Request(what, source, to, tcp, *signer, next(idents).to_bytes(2, "big") + message[2:])


def _answer(reply, chain):
    plain, tsig = wire.split(reply)
    if tsig is None:
        return Answer(plain, None)
    try:
        is_valid = bool(chain.verify(reply))
    except AssertionError:
        is_valid = False
    fields = (
        tsig.key,
        tsig.algorithm,
        tsig.error,
        tsig.original_id == int.from_bytes(reply[:2], "big"),
        len(tsig.mac),
        len(tsig.other),
    )
    return Answer(plain, (*fields, is_valid))


def send(site, request, timeout):
    """The zones are small enough for a transfer to be one message."""
    chain = wire.Chain(request.key)
    message = chain.sign(request.message, **request.signing) if request.key else request.message
    reply = site.ask(message, request.source, request.to, tcp=request.tcp, timeout=timeout)
    return reply and _answer(reply, chain)


class Comparison:
    def __init__(self, alone, proxied):
        self.sites, self.outcomes = (alone, proxied), []

    def run(self, keys, settle):
        """Each kind of request sees all that the kinds before it have done, once `settle` returns."""
        with ThreadPoolExecutor(24) as threads:
            for kinds in (changes, questions, cached_questions):
                self.outcomes += threads.map(self._compare, requests(kinds, keys))
                settle()
        return self

    def _compare(self, request):
        answers = [send(site, request, timeout=1.2) for site in self.sites]
        # On a busy machine, silence may only be slowness.
        if answers.count(None) == 1:
            answers = [
                answer or send(site, request, 10) for site, answer in zip(self.sites, answers, strict=True)
            ]
        return request, *answers

    def differences(self):
        return [
            f"{request} {request.key and request.key.line[:30]}\n  alone:   {alone}\n  proxied: {proxied}"
            for request, alone, proxied in self.outcomes
            if alone != proxied
        ]

    def answers(self):
        return [proxied for _, _, proxied in self.outcomes if proxied]
