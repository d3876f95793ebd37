"""SIG(0) by hand, written from RFC 2931, with key pairs from dnssec-keygen."""

import base64
import struct
import time

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa, utils

from . import wire
from .process import run

ALGORITHMS = ["ED25519", "ECDSAP256SHA256", "ECDSAP384SHA384", "RSASHA256", "RSASHA512"]
HASHES = {8: hashes.SHA256(), 10: hashes.SHA512(), 13: hashes.SHA256(), 14: hashes.SHA384()}


def keygen(folder, name, algorithm, *args):
    """Returns the paths of the public and the private file."""
    result = run("dnssec-keygen", "-q", "-K", folder, "-T", "KEY", "-n", "HOST", "-a", algorithm, *args, name)
    assert result.returncode == 0, result.stdout
    stem = result.stdout.split()[-1]
    return folder / f"{stem}.key", folder / f"{stem}.private"


class Pair:
    """`server` is the pair that replies must be signed with."""

    def __init__(self, folder, name, algorithm="ED25519", server=None, args=()):
        self.name, self.server = name, server
        self.public_file, self.private_file = keygen(folder, name, algorithm, *args)
        self.number, self.tag = map(int, self.public_file.stem.split("+")[1:])
        lines = dict(line.split(": ") for line in self.private_file.read_text().splitlines())
        raw = lambda field: base64.b64decode(lines[field])  # noqa: E731
        number = lambda field: int.from_bytes(raw(field), "big")  # noqa: E731
        if self.number == 15:
            self.private = ed25519.Ed25519PrivateKey.from_private_bytes(raw("PrivateKey"))
        elif self.number in (13, 14):
            curve = ec.SECP256R1() if self.number == 13 else ec.SECP384R1()
            self.private = ec.derive_private_key(number("PrivateKey"), curve)
        else:
            public = rsa.RSAPublicNumbers(number("PublicExponent"), number("Modulus"))
            fields = "Prime1 Prime2 PrivateExponent Exponent1 Exponent2 Coefficient".split()
            self.private = rsa.RSAPrivateNumbers(*map(number, fields), public).private_key()

    def chain(self):
        return Chain(self)

    def _scheme(self):
        if self.number == 15:
            return ()
        return (
            (ec.ECDSA(HASHES[self.number]),)
            if self.number > 10
            else (padding.PKCS1v15(), HASHES[self.number])
        )

    def sign(self, data):
        signature = self.private.sign(data, *self._scheme())
        if self.number in (13, 14):
            size = self.private.key_size // 8
            return b"".join(half.to_bytes(size, "big") for half in utils.decode_dss_signature(signature))
        return signature

    def verify(self, signature, data):
        if self.number in (13, 14):
            halves = signature[: len(signature) // 2], signature[len(signature) // 2 :]
            signature = utils.encode_dss_signature(*(int.from_bytes(half, "big") for half in halves))
        self.private.public_key().verify(signature, data, *self._scheme())


class Chain:
    """One request and its replies."""

    def __init__(self, pair):
        self.pair, self.seen = pair, []

    def sign(self, message, inception=-300, expiration=300):
        times = [(int(time.time()) + offset) % 2**32 for offset in (expiration, inception)]
        pair = self.pair
        rdata = struct.pack(">HBBIIIH", 0, pair.number, 0, 0, *times, pair.tag) + wire.name(pair.name)
        record = wire.record(b"\0", 24, rdata + pair.sign(rdata + message), rdclass=255, ttl=0)
        self.seen.append(wire.append(message, record))
        return self.seen[-1]

    def verify(self, reply):
        """Returns the reply without its SIG."""
        server, last = self.pair.server, wire.records(reply)[-1]
        assert (last.rdtype, last.rdclass, last.ttl, last.owner.to_text()) == (24, 255, 0, ".")
        covered, number, _, _, expiration, inception, tag = struct.unpack(">HBBIIIH", last.rdata[:18])
        assert (covered, number, tag) == (0, server.number, server.tag)
        assert inception < time.time() < expiration <= inception + 600
        end = 18 + len(wire.name(server.name))
        plain = wire.without_last(reply, last)
        parts = [self.seen[0], plain] if len(self.seen) == 1 else [plain, self.seen[-1]]
        server.verify(last.rdata[end:], last.rdata[:end] + b"".join(parts))
        self.seen.append(reply)
        return plain
