"""A TKEY resolver, written from RFC 2930 and draft-rfc2930bis-tkey-02."""

import hashlib
import itertools
import os
import re
import struct
import time
from dataclasses import dataclass, field, replace

import dns.message
import dns.name
import dns.rdata
from cryptography.hazmat.decrepit.ciphers.algorithms import TripleDES
from cryptography.hazmat.primitives import hashes, keywrap, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding
from cryptography.hazmat.primitives.ciphers import Cipher, modes
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from . import wire
from .keys import CLIENT, Key

SERVER_ASSIGNED, DH, GSS, RESOLVER_ASSIGNED, DELETE, ECDH, PING = 1, 2, 3, 4, 5, 6, 8
TKEY, KEY = 249, 25


def octets(number, length=None):
    return number.to_bytes(length or (number.bit_length() + 7) // 8, "big")


def key_rdata(algorithm, material):
    return struct.pack(">HBB", 512, 3, algorithm) + material


def rsa_rdata(private):
    numbers = private.public_key().public_numbers()
    return key_rdata(8, bytes([len(octets(numbers.e))]) + octets(numbers.e) + octets(numbers.n))


@dataclass
class Query:
    mode: int
    name: str = "."
    algorithm: str = "hmac-sha256"
    data: bytes = b""
    key: bytes = None
    inception: int = field(default_factory=lambda: int(time.time()))
    lifetime: int = 3600
    other: bytes = b""
    error: int = 0

    def rdata(self):
        times = [seconds % 2**32 for seconds in (self.inception, self.inception + self.lifetime)]
        algorithm = wire.name(Key("", self.algorithm).wire_algorithm)
        numbers = struct.pack(">IIHH", *times, self.mode, self.error)
        return algorithm + numbers + wire.sized(self.data) + wire.sized(self.other)

    def record(self, ttl=0, extra=b""):
        return wire.record(wire.name(self.name), TKEY, self.rdata() + extra, rdclass=255, ttl=ttl)

    def question(self):
        return wire.question(self.name, TKEY, 255)

    def to_wire(self, edns=True, flags=0):
        key = [wire.record(wire.name("resolver.test"), KEY, self.key, rdclass=255, ttl=0)] if self.key else []
        additional = [self.record(), *key, *([wire.opt(4096)] if edns else [])]
        return wire.message([self.question()], additional=additional, flags=flags)

    def send(self, server, signer=CLIENT, send=wire.udp, **options):
        return exchange(server, self.to_wire(**options), signer, send)


class Reply:
    def __init__(self, plain):
        self.plain, self.records = plain, wire.records(plain)
        self.tkey = self.name = self.error = None
        for record in self.records:
            if record.rdtype == TKEY:
                assert self.tkey is None and (record.rdclass, record.ttl) == (255, 0)
                self.tkey = dns.rdata.from_wire(255, TKEY, record.rdata, 0, len(record.rdata))
                self.name, self.error, self.section = (
                    record.owner.to_text(True),
                    self.tkey.error,
                    record.section,
                )

    def keys(self, section):
        return [record.rdata for record in self.records if (record.rdtype, record.section) == (KEY, section)]


def exchange(server, message, signer=CLIENT, send=wire.udp):
    """The reply, whose signature has verified if there is a `signer`."""
    if signer is None:
        plain, tsig = wire.split(send(server, message))
        assert tsig is None
        return Reply(plain)
    chain = signer.chain() if hasattr(signer, "chain") else wire.Chain(signer)
    signed = send(server, chain.sign(message))
    if isinstance(signer, Key):
        dns.message.from_wire(signed, keyring=signer.dns, request_mac=chain.macs[0])
    return Reply(chain.verify(signed))


class Agreement:
    """`query` is what to send, and `secret` derives the key from the reply."""

    def key(self, reply):
        assert wire.rcode(reply.plain) == 0 and reply.error == 0, reply.error
        assert (reply.section, reply.tkey.mode) == (0, self.query.mode)
        assert reply.keys(2) == ([self.query.key] if self.query.key else [])
        algorithm = reply.tkey.algorithm.to_text(True).removesuffix(".sig-alg.reg.int")
        return Key(reply.name, algorithm, self.secret(reply))

    def run(self, server, signer=CLIENT, send=wire.udp):
        self.reply = self.query.send(server, signer, send)
        return self.key(self.reply)

    def error(self, server, signer=CLIENT, **changes):
        query = replace(self.query, **changes)
        reply = query.send(server, signer)
        assert wire.rcode(reply.plain) == 0 and reply.section == 0
        assert not reply.error or dns.name.from_text(reply.name) == dns.name.from_text(query.name)
        return reply.error


class Ecdh(Agreement):
    def __init__(self, curve=ec.SECP256R1, **fields):
        self.private = ec.generate_private_key(curve())
        point = self.private.public_key().public_bytes(
            serialization.Encoding.X962, serialization.PublicFormat.UncompressedPoint
        )
        key = key_rdata({256: 13, 384: 14}[curve.key_size], point[1:])
        self.query = Query(ECDH, **{"data": os.urandom(16), "key": key} | fields)

    def secret(self, reply):
        (theirs,) = reply.keys(0)
        assert theirs[3] == self.query.key[3]
        point = ec.EllipticCurvePublicKey.from_encoded_point(self.private.curve, b"\4" + theirs[4:])
        length = hashlib.new(re.search(r"md5|sha\d+", self.query.algorithm)[0]).digest_size
        hkdf = HKDF(hashes.SHA256(), length, self.query.data + reply.tkey.key, b"IETF-TKEY-ECDH")
        return hkdf.derive(self.private.exchange(ec.ECDH(), point))


def _pi(bits):
    """Pi times 2**bits, by Machin's formula."""

    def arctan_of_one_over(x):
        one = 1 << bits + 64
        return sum((-1) ** n * (one // x ** (2 * n + 1) // (2 * n + 1)) for n in range(bits // 4))

    return 16 * arctan_of_one_over(5) - 4 * arctan_of_one_over(239) >> 64


def oakley_prime(bits):
    """From the formulas of RFC 2539 and RFC 3526."""
    offset = {768: 149686, 1024: 129093, 1536: 741804, 2048: 124476, 4096: 240904}[bits]
    return 2**bits - 2 ** (bits - 64) - 1 + 2**64 * (_pi(bits - 130) + offset)


class Dh(Agreement):
    def __init__(self, bits=1024, index=2, public=None, prime=None, **fields):
        self.prime, self.private = prime or oakley_prime(bits), int.from_bytes(os.urandom(32), "big")
        group = [bytes([index]), b""] if index else [octets(self.prime), b"\2"]
        self.group = b"".join(map(wire.sized, group))
        public = pow(2, self.private, self.prime) if public is None else public
        key = key_rdata(2, self.group + wire.sized(octets(public)))
        self.query = Query(DH, data=os.urandom(16), key=key, **fields)

    def secret(self, reply):
        (theirs,) = set(reply.keys(0)) - {self.query.key}
        assert self.query.key in reply.keys(0), "BIND looks for its own key here"
        assert theirs[4:].startswith(self.group)
        value = octets(pow(int.from_bytes(theirs[6 + len(self.group) :], "big"), self.private, self.prime))
        mask = b"".join(hashlib.md5(nonce + value).digest() for nonce in (self.query.data, reply.tkey.key))
        return bytes(a ^ b for a, b in itertools.zip_longest(value, mask, fillvalue=0))


def _kek(signer, length=None):
    length = length or next((size for size in (16, 24) if len(signer.secret) <= size), 32)
    return (signer.secret * length)[:length]


def _cbc(signer, iv):
    return Cipher(TripleDES(_kek(signer, 24)), modes.CBC(iv))


OUTER_IV = bytes.fromhex("4adda22c79e82105")


def wrap(cipher, signer, secret):
    if cipher == "aes":
        return b"\2" + keywrap.aes_key_wrap_with_padding(_kek(signer), secret)
    iv = os.urandom(8)
    inner = _cbc(signer, iv).encryptor().update(secret + hashlib.sha1(secret).digest()[:8])
    return b"\1" + _cbc(signer, OUTER_IV).encryptor().update((iv + inner)[::-1])


def unwrap(signer, data):
    if data[0] == 2:
        return keywrap.aes_key_unwrap_with_padding(_kek(signer), data[1:])
    assert data[0] == 1
    outer = _cbc(signer, OUTER_IV).decryptor().update(data[1:])[::-1]
    inner = _cbc(signer, outer[:8]).decryptor().update(outer[8:])
    assert hashlib.sha1(inner[:-8]).digest()[:8] == inner[-8:]
    return inner[:-8]


class ServerAssigned(Agreement):
    """Encrypted to the RSA key `private`, or else wrapped with the secret of `signer`."""

    def __init__(self, private=None, signer=CLIENT, **fields):
        self.private, self.signer = private, signer
        self.query = Query(SERVER_ASSIGNED, data=os.urandom(16), key=private and rsa_rdata(private), **fields)

    def secret(self, reply):
        if self.private:
            return self.private.decrypt(reply.tkey.key, padding.PKCS1v15())
        return unwrap(self.signer, reply.tkey.key)


class ResolverAssigned(Agreement):
    """Encrypted to the public half of `to`, or wrapped if that names a cipher."""

    def __init__(self, to, signer=CLIENT, length=32, name=None, **fields):
        self.chosen, key = os.urandom(length), None
        if isinstance(to, str):
            data = wrap(to, signer, self.chosen)
        else:
            room = to.key_size // 8 - 11
            parts = [self.chosen[start : start + room] for start in range(0, length, room)]
            data, key = (
                b"".join(to.public_key().encrypt(part, padding.PKCS1v15()) for part in parts),
                rsa_rdata(to),
            )
        self.query = Query(
            RESOLVER_ASSIGNED, name or f"{os.urandom(8).hex()}.Test", data=data, key=key, **fields
        )

    def secret(self, reply):
        assert reply.name == self.query.name and reply.tkey.key == b""
        return self.chosen


def delete(server, key, signer, send=wire.udp, **times):
    times = times or {"inception": int(time.time()) - 600, "lifetime": 10**6}
    return Query(DELETE, key.name, key.algorithm, **times).send(server, signer, send).error


def accepts(server, key):
    """Whether `key` works. If not, the reply must say so with an unsigned TSIG error."""
    chain = wire.Chain(key)
    reply = wire.udp(server, chain.sign(Query(PING).to_wire()))
    if wire.rcode(reply) == wire.NOTAUTH:
        assert wire.split(reply)[1].error in (wire.BADKEY, wire.BADSIG) and not wire.split(reply)[1].mac
        return False
    return Reply(chain.verify(reply)).error == 0
