"""TSIG keys in the forms that each peer takes."""

import base64
import hashlib
from dataclasses import dataclass

import dns.tsig


@dataclass(frozen=True)
class Key:
    name: str
    algorithm: str = "hmac-sha256"
    secret: bytes = None

    def __post_init__(self):
        if self.secret is None:
            object.__setattr__(self, "secret", hashlib.sha256(self.name.lower().encode()).digest())

    @property
    def base64(self):
        return base64.b64encode(self.secret).decode()

    @property
    def wire_algorithm(self):
        return "hmac-md5.sig-alg.reg.int" if self.algorithm == "hmac-md5" else self.algorithm

    @property
    def line(self):
        return f"{self.algorithm}:{self.name}:{self.base64}"

    @property
    def statement(self):
        return f'key "{self.name}" {{ algorithm {self.algorithm}; secret "{self.base64}"; }};\n'

    @property
    def dns(self):
        return dns.tsig.Key(self.name, self.secret, self.wire_algorithm)


CLIENT = Key("client.example.test")
UPSTREAM = Key("proxy-to-bind", "hmac-sha512")
